//! Chooses among several random starts on small data.
//!
//! With a few thousand reports, the random start of C-VISIT's community matrices can decide which of two quite
//! different fits it reaches. So the data is fitted from several random *draws*, and the real run starts from the draw
//! that explains the reports best.
//!
//! Each trial is a separate job on one thread, with a copy of all the data. Running the trials on the job's own workers
//! would multiply its rounds, and on small data many workers spend nearly all of a round waiting for each other. A fit
//! does not depend on the number of workers, so the real run ends exactly where its trial did.

use std::sync::Arc;

use corroborate_core::error::Result;
use corroborate_core::shard::{Id, Partition};
use corroborate_core::table::ReportTable;
use corroborate_input::Labels;
use corroborate_mesh::exchange::cpu_time;
use corroborate_mesh::{Mesh, Workers, execute};
use corroborate_model::blocs::CoordinatedWeight;
use corroborate_model::settings::{Form, Settings, SettingsBuilder, Values};
use corroborate_model::starts;
use serde::{Deserialize, Serialize};

use super::{Engine, Schedule};
use crate::dataflow::WorkerData;
use crate::dataflow::load::{Groups, PartitionedIds, RareLabels, SortedData, Vocabulary};

/// One worker's reports and links. A label is a position in the matrix.
#[derive(Clone, Serialize, Deserialize)]
struct WorkerRows {
    worker: usize,
    table: ReportTable,
    weights: Vec<CoordinatedWeight>,
}

/// The data of all workers, gathered on every process.
struct GatheredData {
    rows: Arc<Vec<WorkerRows>>,
    /// The global index of each gold event, with its label.
    gold: Arc<Vec<(u32, u32)>>,
    /// This worker's own data, for the labels and sizes of the whole job.
    local: Arc<WorkerData>,
}

impl GatheredData {
    fn gather(mesh: &mut Mesh, data: &Arc<WorkerData>, weights: &[CoordinatedWeight]) -> Result<Self> {
        let shard = &data.shard;
        let table = shard.to_table(0..shard.local_agents(), shard.global_indices(), |report| shard.label_of(report));
        let rows = vec![WorkerRows { worker: mesh.index(), table, weights: weights.into() }];
        let gold = shard.gold.iter().map(|&(event, label)| (shard.events.first + event, label.into())).collect();
        Ok(Self {
            rows: mesh.all_gather_once(rows, |rows| rows.worker)?,
            gold: mesh.all_gather_once(gold, |&gold| gold)?,
            local: Arc::clone(data),
        })
    }

    /// Joins the workers' rows into the data of a job with one worker. Also returns the weights of the coordinated
    /// reports.
    fn join(&self) -> (SortedData, Vec<CoordinatedWeight>) {
        let (mut table, mut weights) = (ReportTable::default(), Vec::new());
        for rows in self.rows.iter() {
            let first = table.labels.len() as u32;
            let shifted = |&weight: &CoordinatedWeight| CoordinatedWeight { report: first + weight.report, ..weight };
            weights.extend(rows.weights.iter().map(shifted));
            table.append(&rows.table);
        }
        let numbered =
            |count| PartitionedIds { ids: (0..count).map(Id::Number).collect(), partition: Partition::even(count, 1) };
        let sorted = SortedData {
            agents: numbered(self.local.sizes.agents),
            events: numbered(self.local.sizes.events),
            vocabulary: Vocabulary::Listed(Labels::of_names(&self.local.matrix.names)),
            block_size: self.local.shard.block_size as u32,
            table,
            gold: self.gold.to_vec(),
            groups: Groups::default(),
        };
        (sorted, weights)
    }

    /// Fits the data once from each draw. Returns the draws with the log-likelihoods that they reach.
    fn try_draws(&self, alone: &mut Mesh, settings: &Settings, draws: &[u32]) -> Result<Vec<(u32, f64)>> {
        let (sorted, weights) = self.join();
        let data = Arc::new(WorkerData::new(alone, sorted, Some(RareLabels::default()), &|_| Ok(Form::Matrix))?);
        let mut reached = Vec::new();
        for &draw in draws {
            let mut engine = Engine::new(alone, Arc::clone(&data), settings)?;
            if let Some(model) = engine.model.revisable() {
                model.discount(&data.shard, &weights);
            }
            if let Some(model) = engine.model.graph_model() {
                model.start_from_draw(draw);
            }
            let (engine, _) = engine.run(alone, Schedule::default())?;
            let likelihood = engine.model.log_likelihood(&data.shard).filter(|value| value.is_finite());
            reached.extend(likelihood.map(|value| (draw, value)));
        }
        Ok(reached)
    }
}

/// Returns the draw to start from, which is the same on every worker. `weights` are those of this worker's coordinated
/// reports.
pub(super) fn best_draw(mesh: &mut Mesh, engine: &Engine, weights: &[CoordinatedWeight]) -> Result<u32> {
    let Engine { data, settings, .. } = engine;
    let count = starts::count(settings.values(), &data.shard);
    if count == 1 {
        return Ok(0);
    }
    let gathered = GatheredData::gather(mesh, data, weights)?;
    // The trials use the default stopping rule, so that the user's limit on rounds does not change the start.
    let usual = Values::default();
    let values = Values { rounds: usual.rounds, tolerance: usual.tolerance, ..settings.values().clone() };
    let settings = SettingsBuilder(values).build()?;
    let local: Vec<u32> = (mesh.index() as u32..count).step_by(mesh.workers()).collect();
    let mut reached = Vec::new();
    if !local.is_empty() {
        let trials =
            move |alone: &mut Mesh| Ok((gathered.try_draws(alone, &settings, &local)?, cpu_time::of_this_thread()));
        for (draws, time) in execute(Workers::local(1), trials)? {
            reached = draws;
            cpu_time::add_delegated(time);
        }
    }
    Ok(starts::choose(&mesh.all_gather(reached)?, data.shard.sizes.reports))
}
