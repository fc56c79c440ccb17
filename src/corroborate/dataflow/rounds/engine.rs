//! One worker's state of inference, and the ways to create it.

use std::sync::Arc;

use corroborate_core::error::Result;
use corroborate_core::math::KernelSet;
use corroborate_core::shard::Replicated;
use corroborate_mesh::Mesh;
use corroborate_model::blocs::start::AMPLE;
use corroborate_model::blocs::{Blocs, CoordinatedWeight, EarlierBlocs, Member, Progress, Screened, SearchStage};
use corroborate_model::settings::Settings;
use corroborate_model::starts::min_bloc_reports;
use corroborate_model::{Column, Model, NeighbourSums, Per, SharedTables, Step};

use super::{Round, starts};
use crate::dataflow::WorkerData;
use crate::dataflow::blocs::{self, AfterStage};

/// A model with its data and its shared tables. Every worker has one.
pub struct Engine {
    pub data: Arc<WorkerData>,
    pub settings: Settings,
    pub model: Box<dyn Model>,
    pub tables: SharedTables,
    /// The blocs that the last search found in this data. It is `None` if there was no search, or nothing to search in.
    pub blocs: Option<Blocs>,
    /// The number of reports that are coordinated according to only one of those blocs and the model's state. It is 0
    /// unless an earlier release began the fit.
    pub misjudged: u64,
    pub trace: Vec<Round>,
    /// The last round that was completed. See [`corroborate_model::Stage`] for the numbering.
    pub round: i32,
    /// The round after which the run stops even if it has not converged.
    pub last_round: i32,
}

/// Whether the fit looks for coordinated reports and discounts them.
fn discounts_blocs(settings: &Settings) -> bool {
    settings.descriptor().is_revisable && !settings.values().independent
}

impl Engine {
    /// Creates an engine with a new model. The caller then sets its state, for example from a snapshot.
    pub fn new(mesh: &mut Mesh, data: Arc<WorkerData>, settings: &Settings) -> Result<Self> {
        let agents = &data.shard.agents;
        let slots = if mesh.local_workers().start == mesh.index() { agents.len() as u64 } else { 0 };
        let has_many_replicas = mesh.processes() as u64 > NeighbourSums::MIN_REPLICAS_PER_AGENT
            && mesh.total(slots)? > (1 + NeighbourSums::MIN_REPLICAS_PER_AGENT) * data.shard.sizes.agents;
        Self::build(mesh, data, settings, has_many_replicas)
    }

    /// Like [`Self::new`], for a model that will be updated. An update revises a few agents at a time, so it always
    /// keeps replicas of their neighbours' beliefs.
    pub fn with_replicas(mesh: &mut Mesh, data: Arc<WorkerData>, settings: &Settings) -> Result<Self> {
        Self::build(mesh, data, settings, false)
    }

    fn build(mesh: &mut Mesh, data: Arc<WorkerData>, settings: &Settings, may_stream: bool) -> Result<Self> {
        KernelSet::selected()?;
        let descriptor = settings.descriptor();
        let by_event = if descriptor.needs_event_reports { data.reports_by_event(mesh)? } else { Vec::new() };
        let mut model = (descriptor.build)(settings.values(), &data.shard, by_event);
        let widths = model.widths();
        let streams = may_stream && descriptor.sums_beliefs && widths.belief > 0;
        let mut beliefs = if streams {
            Replicated::private(data.shard.local_agents(), widths.belief)
        } else {
            data.agent_routes.table(mesh, widths.belief)?
        };
        beliefs.used = widths.belief_used;
        let tables = SharedTables {
            beliefs,
            neighbour_sums: streams.then(|| NeighbourSums::zeros(&data.shard, widths.belief)),
            has_new_beliefs: false,
            nu: data.cell_routes().table(mesh, data.shard.cells().1)?,
            event_parameters: data.event_routes.table(mesh, widths.event_parameters)?,
        };
        Ok(Self {
            round: model.first_round() - 1,
            last_round: settings.rounds() as i32,
            settings: settings.clone(),
            blocs: None,
            misjudged: 0,
            trace: Vec::new(),
            data,
            model,
            tables,
        })
    }

    /// Whether [`Self::start`] searches for blocs, which can take a while.
    pub fn starts_with_blocs(data: &WorkerData, settings: &Settings) -> bool {
        discounts_blocs(settings) || min_bloc_reports(settings.values(), &data.shard).is_some()
    }

    /// Creates an engine that is ready for its first round. The blocs are found before the model is built, so the two
    /// do not need memory at the same time.
    ///
    /// The search for them goes on from its earlier `progress`, and calls `after_stage` whenever it has made more.
    pub fn start(
        mesh: &mut Mesh,
        data: Arc<WorkerData>,
        settings: &Settings,
        mut progress: Progress,
        after_stage: AfterStage<'_>,
    ) -> Result<Self> {
        let values = settings.values();
        let mut search_until = |mesh: &mut Mesh, progress: &mut Progress, stage: SearchStage| {
            blocs::search_until(mesh, &data, values, progress, stage, after_stage)
        };
        if discounts_blocs(settings) {
            search_until(mesh, &mut progress, SearchStage::Complete)?;
        }
        let mut start = None;
        if let Some(min_reports) = min_bloc_reports(values, &data.shard) {
            search_until(mesh, &mut progress, SearchStage::Propagated)?;
            let unmerged = progress.unmerged_blocs(&data.shard);
            start = blocs::start_from(mesh, &data, &unmerged, values.communities, AMPLE)?;
            if start.is_none() && min_reports < AMPLE && !discounts_blocs(settings) {
                search_until(mesh, &mut progress, SearchStage::Merged)?;
                let linked = progress.linked_blocs().unwrap_or(&unmerged);
                start = blocs::start_from(mesh, &data, linked, values.communities, min_reports)?;
            }
        }
        let screened = { progress }.found;
        let (blocs, weights) = screened.map(|Screened { blocs, weights }| (blocs, weights)).unzip();
        let weights = weights.unwrap_or_default();
        let mut engine = Self::new(mesh, data, settings)?;
        if let Some(model) = engine.model.revisable().filter(|_| !weights.is_empty()) {
            model.discount(&engine.data.shard, &weights);
        }
        let needs_draw = start.is_none() && engine.model.graph_model().is_some();
        let draw = if needs_draw { starts::best_draw(mesh, &engine, &weights)? } else { 0 };
        match (engine.model.graph_model(), start) {
            (Some(model), Some(start)) => model.start_from_blocs(&start),
            (Some(model), None) => model.start_from_draw(draw),
            (None, _) => {}
        }
        engine.round = engine.model.first_round() - 1;
        Ok(Self { blocs, ..engine })
    }

    /// Sets [`Self::blocs`], and returns the weights of the local reports that are coordinated. Returns `None` if the
    /// method or the settings ignore blocs.
    fn find_blocs(&mut self, mesh: &mut Mesh) -> Result<Option<Vec<CoordinatedWeight>>> {
        if !discounts_blocs(&self.settings) {
            return Ok(None);
        }
        let mut progress = Progress::default();
        let values = self.settings.values();
        blocs::search_until(mesh, &self.data, values, &mut progress, SearchStage::Complete, &mut |_, _| Ok(()))?;
        let screened = progress.found;
        let weights;
        (self.blocs, weights) = screened.map(|Screened { blocs, weights }| (blocs, weights)).unzip();
        Ok(Some(weights.unwrap_or_default()))
    }

    /// Finds the blocs, and has the model discount their coordinated reports. Returns the local reports whose weight
    /// has changed.
    pub fn screen(&mut self, mesh: &mut Mesh) -> Result<Vec<u32>> {
        let found = self.find_blocs(mesh)?.zip(self.model.revisable());
        Ok(found.map_or(Vec::new(), |(weights, model)| model.discount(&self.data.shard, &weights)))
    }

    /// Finds the blocs for the results, but leaves the model's state as it is. This sets [`Self::misjudged`].
    pub fn name_blocs(&mut self, mesh: &mut Mesh) -> Result<()> {
        let (Some(weights), Some(model)) = (self.find_blocs(mesh)?, self.model.revisable()) else {
            return Ok(());
        };
        let marks = model.coordinated();
        let marked = marks.iter().filter(|&&mark| mark != 0).count();
        let both = weights.iter().filter(|weight| marks[weight.report as usize] != 0).count();
        self.misjudged = mesh.total((marked + weights.len() - 2 * both) as u64)?;
        // Nobody is flagged whose reports the model still believes.
        let is_discounted = self.discounted_agents();
        self.blocs
            .iter_mut()
            .for_each(|blocs| blocs.members.retain(|member| is_discounted.get(member.agent as usize) == Some(&true)));
        Ok(())
    }

    /// Returns a local agent's flag and its evidence. All fields are zero if it is in no flagged bloc.
    #[inline]
    pub fn flag_of(&self, agent: usize) -> Member {
        self.blocs.as_ref().and_then(|blocs| blocs.member(agent)).copied().unwrap_or_default()
    }

    /// The serials of the local agents' blocs. If this data has not been searched, they are those from before.
    pub fn bloc_serials(&self) -> &[u32] {
        self.blocs.as_ref().map_or(&self.data.earlier_blocs.serials, |blocs| &blocs.serials)
    }

    /// The highest serial that any bloc of this model has ever had.
    pub fn last_bloc_serial(&self, mesh: &mut Mesh) -> Result<u32> {
        mesh.all_reduce(
            self.bloc_serials().iter().copied().fold(self.data.earlier_blocs.last_serial, u32::max),
            u32::max,
        )
    }

    /// Returns whether each local agent has a report that the model discounts as coordinated. The list is empty if none
    /// has.
    pub fn discounted_agents(&mut self) -> Vec<bool> {
        let shard = &self.data.shard;
        let marks = self.model.revisable().map(|model| model.coordinated()).filter(|marks| marks.contains(&1));
        let of_agents =
            |marks: &[u8]| (0..shard.local_agents()).map(|agent| marks[shard.reports.of(agent)].contains(&1)).collect();
        marks.map_or(Vec::new(), of_agents)
    }

    /// What the search after an update must know of the present blocs.
    pub fn blocs_for_update(&mut self, mesh: &mut Mesh) -> Result<EarlierBlocs> {
        let mut was_flagged = Vec::new();
        for member in self.blocs.iter().flat_map(|blocs| &blocs.members) {
            was_flagged.resize(member.agent as usize, false);
            was_flagged.push(member.is_flagged);
        }
        let (serials, last_serial) = (self.bloc_serials().into(), self.last_bloc_serial(mesh)?);
        Ok(EarlierBlocs { serials, last_serial, was_member: self.discounted_agents(), was_flagged })
    }

    /// Everything that must be saved between two rounds: the model's state, and nu and the further parameters of the
    /// local events.
    pub fn columns(&mut self) -> Vec<Column<'_>> {
        columns_of(&mut *self.model, &mut self.tables, self.data.cells_per())
    }

    /// Shares the tables again, after the columns have been overwritten with the state at the end of `round`.
    pub fn resume(&mut self, mesh: &mut Mesh, round: i32) -> Result<()> {
        let Self { data, tables, .. } = self;
        self.round = round;
        if let Some(model) = self.model.graph_model() {
            model.publish_beliefs(Step { shard: &data.shard, tables, round });
        }
        data.cell_routes().share(mesh, &mut tables.nu)?;
        data.event_routes.share(mesh, &mut tables.event_parameters)?;
        self.share_new_beliefs(mesh)
    }

    /// Brings the beliefs that have just been published, if any, to the agents' neighbours.
    pub(super) fn share_new_beliefs(&mut self, mesh: &mut Mesh) -> Result<()> {
        let Self { data, tables, .. } = self;
        if !std::mem::take(&mut tables.has_new_beliefs) {
            return Ok(());
        }
        let Some(sums) = &mut tables.neighbour_sums else { return data.agent_routes.share(mesh, &mut tables.beliefs) };
        sums.clear();
        let add = |slots, beliefs: &[f32]| sums.add(&data.shard, slots, beliefs);
        data.agent_routes.stream(mesh, &data.agents.partition, &tables.beliefs, add)
    }
}

/// See [`Engine::columns`]. `cells_per` is [`WorkerData::cells_per`].
pub fn columns_of<'a>(model: &'a mut dyn Model, tables: &'a mut SharedTables, cells_per: Per) -> Vec<Column<'a>> {
    let mut columns = model.state();
    columns.push(Column::new("nu", cells_per, &mut tables.nu.local));
    if tables.event_parameters.width > 0 {
        columns.push(Column::new("traits", Per::Event, &mut tables.event_parameters.local));
    }
    columns
}
