//! A model in memory that takes batches of changes.
//!
//! [`update`] recomputes only the agents and events near a change. This module decides when that is no longer enough:
//! after some changes it runs a full round, and after many it fits the model again.

use std::sync::Arc;

use corroborate_core::error::{Error, Result};
use corroborate_core::remedy::COLUMNS;
use corroborate_core::shard::Sizes;
use corroborate_core::table::MergeCounts;
use corroborate_input::Counts;
use corroborate_mesh::Mesh;
use corroborate_model::Calibration;

use super::saved::{ModelFolder, ModelMetadata};
use crate::dataflow::load::{FirstReports, with_merged};
use crate::dataflow::update::{self, AgentFlag, Applied, Changed, Changes, OldEngine, PreparedBatch, Verdicts};
use crate::dataflow::{Account, Engine, EventResults, Schedule, WorkerData};
use crate::job::run::memory::{self, Topology};
use crate::job::run::{Fitted, Phases, estimate, fit};
use crate::output::Log;

/// The global parameters are recomputed once this share of the rows has changed. They are means over all agents, so
/// until then their error is about as small as this share.
const REFRESH_SHARE: f64 = 0.001;
/// The model is fitted again once this share of the rows has changed since its last full fit.
const REFIT_SHARE: f64 = 0.5;
/// After any change, a model in the candidates form continues for at most this many rounds.
const CANDIDATE_ROUNDS: i32 = 10;
/// The number of recent batches that are recognised if they come again, as when a scheduler repeats a job.
const REMEMBERED_BATCHES: usize = 100;

/// A batch that has passed all checks against a model. The model has not changed yet.
pub struct AcceptedBatch {
    applied: Applied,
    /// `None` if the batch changes nothing.
    prepared: Option<PreparedBatch>,
    /// See [`update::apply`].
    screen_at: u64,
    has_dates: Option<bool>,
    /// The batch's checksum, unless the model already remembers it.
    new_checksum: Option<String>,
}

/// The result of applying a batch.
#[derive(Default)]
pub struct BatchOutcome {
    pub applied: Applied,
    /// The local events whose label has changed.
    pub changed: Vec<Changed>,
    /// The local agents that have been flagged or cleared.
    pub flag_changes: Vec<AgentFlag>,
    /// Whether the global parameters were recomputed.
    pub refreshed: bool,
    pub warnings: Vec<String>,
}

/// A model after its last batch, from which results can be written.
pub struct Finished {
    pub fitted: Fitted,
    pub metadata: ModelMetadata,
    pub outcome: BatchOutcome,
}

/// Everything besides the engine that an update needs.
pub struct Updater {
    pub metadata: ModelMetadata,
    /// The current label of each local event, from which the changes are found.
    verdicts: Verdicts,
    /// It is kept only if changed events are to be reported with a confidence.
    pub calibration: Option<Calibration>,
    memory_limit: Option<u64>,
    log: Arc<Log>,
}

/// The warnings about rows of a batch that had no effect, or that conflict with other answers.
fn warnings_of(applied: &Applied, unused_groups: u64) -> Vec<String> {
    let counted = [
        (applied.reports_not_found, "reports to remove that are not in the model"),
        (applied.links_not_found, "links to remove that are not in the model"),
        (applied.reports_already_there, "reports to add that the model has already"),
        (applied.gold_not_found, "gold rows for events that are not in the model, not used"),
        (applied.links_already_there, "links to add that the model has already"),
        (unused_groups, "rows of groups for agents that are not in the model, not used"),
    ];
    let counted = counted.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}"));
    // Repeated answers are among the reports that the model has already.
    let conflicts = with_merged(Counts::default(), MergeCounts { repeated: 0, ..applied.conflicts });
    counted.chain(conflicts.warnings(&Default::default())).collect()
}

/// The warning that a model of an earlier release discounts other reports than a new run would.
fn warning_of_judgement(engine: &Engine) -> Option<String> {
    (engine.misjudged > 0).then(|| {
        format!(
            "a new run would judge {} reports differently when it looks for coordinated groups. The model keeps the \
             judgement of the release that saved it, until an update changes its data",
            engine.misjudged
        )
    })
}

/// The number of reports and links that the methods see.
fn rows_of(data: &WorkerData) -> f64 {
    (data.shard.sizes.reports + data.shard.sizes.links) as f64
}

impl Updater {
    /// `results` are the engine's final results, if they have been computed already.
    pub fn new(
        mesh: &mut Mesh,
        engine: &mut Engine,
        results: Option<&EventResults>,
        metadata: ModelMetadata,
        log: &Arc<Log>,
    ) -> Result<Self> {
        let evidence = engine.total_evidence(mesh)?;
        let verdicts = engine.verdicts(mesh, &evidence, results)?;
        Ok(Self { metadata, verdicts, calibration: None, memory_limit: None, log: Arc::clone(log) })
    }

    /// Refuses a batch whose times cannot be compared with the model's. Returns whether the batch's times are dates.
    fn check_times(&self, mesh: &mut Mesh, data: &WorkerData, changes: &Changes) -> Result<Option<bool>> {
        let has_dates = mesh.all_reduce(changes.has_dates, Option::or)?;
        let [in_batch, in_model] =
            mesh.count([changes.adds_times(), data.shard.reports.optional.has_times()].map(u64::from))?;
        let kind = |are_dates| if are_dates { "dates" } else { "numbers in another unit than seconds since 1970" };
        match (self.metadata.has_dates.map(kind), has_dates.map(kind)) {
            _ if in_batch > 0 && in_model == 0 => Err(Error::settings(format!(
                "the model's reports have no times, so it cannot tell whether a new report is later. Fit the model again \
                 with {}, or give the new reports no times and remove those that they replace",
                COLUMNS.of("time=NAME")
            ))),
            (Some(model), Some(batch)) if model != batch => Err(Error::data(format!(
                "the model's times are {model}, but those of the changes are {batch}; write them alike"
            ))),
            _ => Ok(has_dates),
        }
    }

    /// Refuses a batch that does not fit in memory beside the `old` model.
    fn check_memory(&self, mesh: &mut Mesh, old: &OldEngine<'_>, changes: &Changes) -> Result<()> {
        let Engine { data, settings, .. } = old.engine();
        let local =
            [data.agents.ids.text_bytes(), data.events.ids.text_bytes(), changes.reports.len(), changes.links.len()];
        let [agent_bytes, event_bytes, reports, links] = mesh.count(local.map(|count| count as u64))?;
        let has_optional = mesh.any(!data.shard.reports.optional.stored().is_empty())?;
        let shape = estimate::even_shape(data.shard.sizes, agent_bytes, event_bytes, has_optional);
        let topology = Topology::of(mesh);
        let keeps_old = matches!(old, OldEngine::Kept(_));
        let needed = estimate::of_update(settings, &shape, reports + 2 * links, keeps_old, topology);
        let sizes = Sizes { reports: shape.sizes.reports + reports, links: shape.sizes.links + links, ..shape.sizes };
        mesh.first_error(memory::admit(&sizes, needed, topology, self.memory_limit).err().map(|error| (0, error)))
    }

    /// Checks a batch against the model's data. If it `is_last`, it always leads to a new engine and a search for
    /// blocs, because the results need both.
    fn accept(&self, mesh: &mut Mesh, old: &OldEngine<'_>, changes: &Changes, is_last: bool) -> Result<AcceptedBatch> {
        let data = &old.engine().data;
        let has_dates = self.check_times(mesh, data, changes)?;
        self.check_memory(mesh, old, changes)?;
        let until_stale = ((REFRESH_SHARE * rows_of(data)) as u64).saturating_sub(self.metadata.stale_rows);
        let screen_at = if is_last || !self.metadata.is_screened { 0 } else { until_stale + 1 };
        let checksum = changes.checksum(mesh)?;
        let is_repeat = checksum.as_ref().is_some_and(|checksum| self.metadata.recent_batches.contains(checksum));
        let (applied, prepared) = update::prepare(mesh, data, changes, is_repeat, screen_at == 0)?;
        Ok(AcceptedBatch { applied, prepared, screen_at, has_dates, new_checksum: checksum.filter(|_| !is_repeat) })
    }

    /// Applies a batch. Returns the engine that replaces the `old` one, unless the batch changes nothing.
    fn apply(
        &mut self,
        mesh: &mut Mesh,
        mut old: OldEngine<'_>,
        batch: AcceptedBatch,
    ) -> Result<(Option<Engine>, BatchOutcome)> {
        let AcceptedBatch { mut applied, prepared, screen_at, has_dates, new_checksum } = batch;
        self.metadata.has_dates = self.metadata.has_dates.or(has_dates);
        let recent = &mut self.metadata.recent_batches;
        recent.extend(new_checksum);
        recent.drain(..recent.len().saturating_sub(REMEMBERED_BATCHES));
        let Some(prepared) = prepared else {
            return Ok((None, BatchOutcome { warnings: warnings_of(&applied, 0), applied, ..BatchOutcome::default() }));
        };

        let old_verdicts = self.verdicts.named(&old.engine().data);
        let old_flags = old.engine_mut().flagged_agents(mesh)?;
        let keeps_judgement = self.metadata.keeps_judgement && self.metadata.is_screened;
        let (engine, mut evidence) = update::apply(mesh, old, prepared, &mut applied, screen_at, keeps_judgement)?;
        self.metadata.keeps_judgement = engine.misjudged > 0;
        let mut warnings = warnings_of(&applied, engine.data.groups.unused);
        warnings.extend(warning_of_judgement(&engine));
        let (mut engine, refreshed) = self.refresh(mesh, engine, &mut applied)?;
        if refreshed && let Some(calibration) = &mut self.calibration {
            let calibrated = engine.calibrate(mesh)?;
            (*calibration, evidence) = (calibrated.calibration, calibrated.evidence);
        } else if refreshed {
            evidence = engine.total_evidence(mesh)?;
        }
        self.verdicts = engine.verdicts(mesh, &evidence, None)?;
        let changed = engine.changed(&self.verdicts, &evidence, &old_verdicts, self.calibration.as_ref());
        let flag_changes = engine.flag_changes(mesh, old_flags)?;
        Ok((Some(engine), BatchOutcome { applied, changed, flag_changes, refreshed, warnings }))
    }

    /// Fits the model again, or runs more rounds, if enough has changed. Also returns whether it has done either.
    fn refresh(&mut self, mesh: &mut Mesh, mut engine: Engine, applied: &mut Applied) -> Result<(Engine, bool)> {
        let metadata = &mut self.metadata;
        metadata.is_screened |= applied.screened;
        metadata.stale_rows += applied.rows();
        metadata.changed_rows += applied.rows();
        applied.refitted |= metadata.changed_rows as f64 > REFIT_SHARE * rows_of(&engine.data);
        let has_candidates = engine.data.candidates.is_some();
        let is_stale = has_candidates && applied.rows() + applied.reports_reweighed > 0
            || metadata.stale_rows as f64 > REFRESH_SHARE * rows_of(&engine.data);
        if applied.refitted {
            let settings = engine.settings.clone();
            // The old state is freed before the fit starts.
            let data = Arc::clone(&{ engine }.data);
            let phases = Phases::start(mesh);
            let fitted = fit(mesh, data, Account::default(), &settings, None, &self.log, phases)?;
            (engine, metadata.converged, metadata.changed_rows) = (fitted.engine, fitted.converged, 0);
        } else if is_stale {
            engine.last_round = engine.round + if has_candidates { CANDIDATE_ROUNDS } else { 1 };
            engine = engine.run(mesh, Schedule::default())?.0;
        } else {
            return Ok((engine, false));
        }
        metadata.stale_rows = 0;
        Ok((engine, true))
    }

    /// Applies a last batch, after which results can be written.
    pub fn finish(mut self, mesh: &mut Mesh, old: OldEngine<'_>, changes: &Changes) -> Result<Finished> {
        let batch = self.accept(mesh, &old, changes, true)?;
        let (engine, mut outcome) = self.apply(mesh, old, batch)?;
        let engine = engine.ok_or_else(|| Error::internal("the last batch has made no engine"))?;
        outcome.warnings.extend(engine.data.rare.warning(engine.data.shard.form()));
        let (phases, converged) = (Phases::start(mesh), self.metadata.converged);
        let mut account = Account::default().with_data(mesh, &engine.data)?;
        account.first_reports =
            FirstReports::of(mesh, &engine.data, self.metadata.has_dates != Some(false))?.map(Arc::new);
        let fitted = Fitted {
            engine,
            account,
            phases,
            converged,
            resumed_from: None,
            resumed_search: None,
            warnings: Vec::new(),
            saved_model: None,
            flag_changes: Some(std::mem::take(&mut outcome.flag_changes)),
        };
        Ok(Finished { fitted, metadata: self.metadata, outcome })
    }
}

/// An engine, together with everything that is needed to update it.
pub struct Live {
    pub engine: Engine,
    pub updater: Updater,
}

impl Live {
    /// Loads a model's snapshot, and replays its journal.
    pub fn open(mesh: &mut Mesh, store: &ModelFolder, memory_limit: Option<u64>, log: &Arc<Log>) -> Result<Self> {
        log.phase("reading the model");
        let (mut engine, metadata, entries) = store.load(mesh, memory_limit)?;
        let updater = Updater { memory_limit, ..Updater::new(mesh, &mut engine, None, metadata, log)? };
        let mut live = Self { engine, updater };
        for number in entries {
            let (claim, changes) = store.journal_entry(mesh, number)?;
            let batch = live.accept(mesh, &changes)?;
            live.apply(mesh, batch)?;
            live.updater.metadata.last_claim = Some(claim);
        }
        Ok(live)
    }

    /// Checks a batch against the model. All workers refuse a bad batch with the same error, and can then go on.
    pub fn accept(&mut self, mesh: &mut Mesh, changes: &Changes) -> Result<AcceptedBatch> {
        self.updater.accept(mesh, &OldEngine::Kept(&mut self.engine), changes, false)
    }

    /// Applies the batch that was accepted last.
    pub fn apply(&mut self, mesh: &mut Mesh, batch: AcceptedBatch) -> Result<BatchOutcome> {
        let (engine, mut outcome) = self.updater.apply(mesh, OldEngine::Kept(&mut self.engine), batch)?;
        if let Some(engine) = engine {
            let has_more_rare = engine.data.rare.reports > self.engine.data.rare.reports;
            outcome.warnings.extend(engine.data.rare.warning(engine.data.shard.form()).filter(|_| has_more_rare));
            self.engine = engine;
        }
        Ok(outcome)
    }

    /// Makes the model ready for results to be written, without changing its data.
    pub fn finish(self, mesh: &mut Mesh) -> Result<Finished> {
        let mut finished = self.finish_with(mesh, &Changes::default())?;
        finished.fitted.flag_changes = None;
        finished.fitted.warnings.extend(warning_of_judgement(&finished.fitted.engine));
        Ok(finished)
    }

    /// Applies a last batch. The old engine is freed as the new one is built.
    pub fn finish_with(self, mesh: &mut Mesh, changes: &Changes) -> Result<Finished> {
        self.updater.finish(mesh, OldEngine::Consumed(Box::new(self.engine)), changes)
    }

    pub fn save(&mut self, mesh: &mut Mesh, store: &ModelFolder) -> Result<()> {
        store.write(mesh, &mut self.engine, self.updater.metadata.clone())
    }
}
