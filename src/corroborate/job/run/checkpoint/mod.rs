//! Saves the state of a run, and resumes from the newest checkpoint that is intact.
//!
//! There are two kinds of checkpoint. The rounds are saved at intervals, together with the blocs. Before them, the
//! [`search`] for blocs is saved after each of its stages.

mod search;

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use corroborate_core::error::{Error, Result};
use corroborate_core::json::differences;
use corroborate_mesh::Mesh;
use corroborate_model::Column;
use corroborate_model::blocs::Blocs;
use corroborate_model::settings::Settings;
use corroborate_storage::snapshot::{Fault, Manifest, Section, SnapshotStore};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::fingerprint::fingerprint;
use super::snapshot::ColumnReader;
use super::{migrations, snapshot};
use crate::dataflow::load::EarlierRules;
use crate::dataflow::{Engine, Halt, Round, WorkerData};
use crate::output::Log;

const REMEDY: &str = "Give --checkpoint another folder, or empty this one to start again";

/// The folder of checkpoints, and how often to write one.
pub struct Checkpoints {
    pub snapshots: SnapshotStore,
    /// The checkpoints of the search. They are numbered by their stage.
    searches: SnapshotStore,
    pub every: Duration,
    /// What [`Self::rules`] has returned. Every later checkpoint of the run records it.
    earlier: OnceLock<EarlierRules>,
}

impl Checkpoints {
    pub fn new(folder: PathBuf, every: Duration) -> Self {
        let snapshots = SnapshotStore::new(folder, "checkpoint");
        Self { searches: snapshots.beside("search"), snapshots, every, earlier: OnceLock::new() }
    }

    /// Removes the checkpoints of the search, once the run has ended. A short run then leaves the folder empty.
    pub fn clear_search(&self, mesh: &mut Mesh) -> Result<()> {
        mesh.broadcast(|| {
            self.searches.clear();
            Ok(())
        })
    }

    /// The rules by which the data must be loaded, so that it matches the state of the newest checkpoint.
    pub fn rules(&self, mesh: &mut Mesh) -> Result<EarlierRules> {
        let rules = mesh.broadcast(|| {
            for round in self.snapshots.numbers()? {
                if let Ok(manifest) = self.snapshots.manifest::<CheckpointMetadata>(round)? {
                    let CheckpointMetadata { job, earlier_rules, .. } = manifest.about;
                    return Ok(earlier_rules.unwrap_or_else(|| migrations::rules_of_checkpoint(&job)));
                }
            }
            Ok(EarlierRules::default())
        })?;
        Ok(*self.earlier.get_or_init(|| rules))
    }
}

/// What a checkpoint's manifest records. The field names are part of the format.
#[derive(Clone, Serialize, Deserialize)]
struct CheckpointMetadata {
    /// The settings and a fingerprint of the data. The result depends on nothing else.
    job: serde_json::Value,
    /// Whether the run has converged. `None` if it has not ended yet.
    converged: Option<bool>,
    trace: Vec<Round>,
    /// `None` in the formats 1 to 3.
    earlier_rules: Option<EarlierRules>,
    /// The last round that was completed, if it is negative. Such a checkpoint has the number 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    start_round: Option<i32>,
    /// See [`Engine::misjudged`].
    #[serde(default)]
    misjudged: u64,
}

/// A value, or a description of the damage that kept it from being read.
type OrDamage<T> = std::result::Result<T, String>;

/// Calls `read` with a reader of a snapshot's columns. It stops at the first damage that any worker finds.
fn read_columns<T>(
    mesh: &mut Mesh,
    (store, number): (&SnapshotStore, u64),
    sections: &[Section],
    read: impl FnOnce(&mut ColumnReader<'_>) -> Result<T>,
) -> Result<OrDamage<T>> {
    let damage = RefCell::new(None);
    let fill = |mesh: &mut Mesh, columns: Vec<Column<'_>>| {
        let Some(found) = snapshot::fill_columns(mesh, store, number, sections, columns)? else { return Ok(()) };
        Err(Error::data(damage.borrow_mut().insert(found).clone()))
    };
    let read = read(&mut ColumnReader { mesh, sections, fill: &fill });
    damage.take().map_or(read.map(Ok), |damage| Ok(Err(damage)))
}

/// Names the point of a run at which a checkpoint of the rounds is taken.
pub fn round_name(round: i32) -> String {
    if round > 0 { format!("round {round}") } else { "the starting communities".into() }
}

/// Reads and writes the checkpoints of one run.
pub struct Checkpointer<'a> {
    checkpoints: &'a Checkpoints,
    settings: &'a Settings,
    log: &'a Log,
    job: serde_json::Value,
    /// The newest checkpoint of the rounds, and of the search, that is known to be intact.
    last: Option<u64>,
    last_search: Option<u64>,
    pub warnings: Vec<String>,
}

impl<'a> Checkpointer<'a> {
    pub fn new(
        mesh: &mut Mesh,
        checkpoints: &'a Checkpoints,
        data: &WorkerData,
        settings: &'a Settings,
        log: &'a Log,
    ) -> Result<Self> {
        let job = json!({ "settings": settings.to_json(), "inputs": fingerprint(mesh, data)? });
        Ok(Self { checkpoints, settings, log, job, last: None, last_search: None, warnings: Vec::new() })
    }

    fn warn(&mut self, warning: String) {
        self.log.warn(&warning);
        self.warnings.push(warning);
    }

    /// Loads the newest checkpoint that is intact. Also returns whether the run had ended there.
    pub fn resume(&mut self, mesh: &mut Mesh, data: &Arc<WorkerData>) -> Result<Option<(Engine, Halt)>> {
        let numbers = mesh.broadcast(|| self.checkpoints.snapshots.numbers())?;
        for &round in &numbers {
            let damage = match self.load(mesh, data, round)? {
                Ok(resumed) => return Ok(Some(resumed)),
                Err(damage) => damage,
            };
            let is_oldest = Some(&round) == numbers.last();
            let next = if is_oldest { "starting from the beginning" } else { "falling back to the one before" };
            self.warn(format!("the checkpoint of {} is damaged ({damage}); {next}", round_name(round as i32)));
        }
        Ok(None)
    }

    /// Loads the checkpoint of one round. A checkpoint of another job is an error, but a damaged one is not.
    fn load(&mut self, mesh: &mut Mesh, data: &Arc<WorkerData>, round: u64) -> Result<OrDamage<(Engine, Halt)>> {
        let snapshots = &self.checkpoints.snapshots;
        let refuse = |why: String| Err(Error::file(&snapshots.path(round), format!("this checkpoint {why}. {REMEDY}")));
        let Manifest { mut about, sections } = match mesh
            .broadcast(|| snapshots.manifest::<CheckpointMetadata>(round))?
        {
            Err(Fault::Newer(format)) => return refuse(format!("has format {format}, which needs a later release")),
            Err(Fault::Damaged(damage)) => return Ok(Err(damage)),
            Ok(manifest) => manifest,
        };
        if about.trace.len() as u64 != round {
            return Ok(Err("its name is not that of its round".into()));
        }
        migrations::update_checkpoint_job(&mut about.job, &self.job, about.earlier_rules.is_none());
        let found = differences(&about.job, &self.job);
        if !found.is_empty() {
            return refuse(format!("is of other inputs or settings: {}", found[..found.len().min(5)].join("; ")));
        }
        let mut engine = Engine::new(mesh, Arc::clone(data), self.settings)?;
        if let Some(damage) = snapshot::fill_columns(mesh, snapshots, round, &sections, engine.columns())? {
            return Ok(Err(damage));
        }
        match read_columns(mesh, (snapshots, round), &sections, |columns| Blocs::load(columns, &data.shard))? {
            Ok(None) => engine.name_blocs(mesh)?,
            Ok(blocs) => (engine.blocs, engine.misjudged) = (blocs, about.misjudged),
            Err(damage) => return Ok(Err(damage)),
        }
        if let differing @ 1.. = engine.misjudged {
            self.warn(format!(
                "a new run would judge {differing} reports differently when it looks for coordinated groups. This run \
                 keeps the judgement in the checkpoint, which an earlier release began; to use the current one, empty \
                 the checkpoint folder"
            ));
        }
        engine.resume(mesh, about.start_round.unwrap_or(round as i32))?;
        (engine.trace, self.last) = (about.trace, Some(round));
        self.log.note(format_args!("going on from the checkpoint of {}", round_name(engine.round)));
        let ended = |converged| if converged { Halt::Converged } else { Halt::OutOfRounds };
        Ok(Ok((engine, about.converged.map_or(Halt::Pause, ended))))
    }

    /// Whether to save at this halt. The end of a run is saved only if every round is, because writing the results is
    /// just as fast.
    pub fn wants(&self, halt: Halt) -> bool {
        matches!(halt, Halt::Pause | Halt::Signal { .. }) || self.checkpoints.every.is_zero()
    }

    /// Saves a checkpoint, and returns whether that succeeded. A failure is only a warning, because the run may well
    /// reach its end.
    pub fn save(&mut self, mesh: &mut Mesh, engine: &mut Engine, halt: Halt) -> Result<bool> {
        let converged = matches!(halt, Halt::Converged | Halt::OutOfRounds).then_some(halt == Halt::Converged);
        let round = engine.round.max(0) as u64;
        let name = round_name(engine.round);
        let earlier_rules = Some(self.checkpoints.earlier.get().copied().unwrap_or_default());
        let about = CheckpointMetadata {
            job: self.job.clone(),
            converged,
            trace: engine.trace.clone(),
            earlier_rules,
            start_round: Some(engine.round).filter(|&round| round < 0),
            misjudged: engine.misjudged,
        };
        let started = Instant::now();
        let blocs = engine.blocs.as_ref().map(|blocs| blocs.columns(&engine.data.shard)).unwrap_or_default();
        let state = engine.columns();
        let columns = snapshot::to_write(mesh, &blocs, &state);
        let keep = |other| Some(other) == self.last;
        let written = snapshot::write(mesh, &self.checkpoints.snapshots, round, &about, &columns, &keep)?;
        match &written {
            Ok(()) if self.checkpoints.every.is_zero() => {}
            Ok(()) => self.log.note(format_args!("saved {name} in {:.1?}", started.elapsed())),
            Err(error) => self.warn(format!("{name} is not saved: {error}")),
        }
        self.last = written.is_ok().then_some(round).or(self.last);
        Ok(written.is_ok())
    }
}
