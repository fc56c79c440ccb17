//! A model in memory, which takes batches of changes.

use std::rc::Rc;
use std::sync::Arc;

use super::saved::{About, Place};
use crate::dataflow::update::{self, Applied, Changed, Changes, Verdicts};
use crate::dataflow::{Engine, Mesh, Pace};
use crate::error::Result;
use crate::job::run::{Fitted, Phases, fit};
use crate::model::Calibration;
use crate::output::Log;
use crate::settings::Settings;

/// The globals are worked out afresh once this share of the rows has changed. They are means over all agents, so
/// until then they are off by about as little.
const STALE: f64 = 0.001;
/// Once this share has changed since the last fit from the start, the model is fitted again.
const OUTGROWN: f64 = 0.5;
/// The most rounds that a model over candidates takes from where it was, after any change.
const CANDIDATE_ROUNDS: i32 = 10;

/// What a batch came to.
#[derive(Default)]
pub struct Done {
    pub applied: Applied,
    /// Of own events.
    pub changed: Vec<Changed>,
    /// The globals were worked out afresh.
    pub refreshed: bool,
    pub warnings: Vec<String>,
}

/// All that it takes to update an engine.
pub struct Upkeep {
    pub about: About,
    settings: Settings,
    verdicts: Verdicts,
    /// Kept up only where changed events are to have a confidence.
    pub calibration: Option<Calibration>,
    log: Arc<Log>,
}

impl Upkeep {
    pub fn new(mesh: &mut Mesh<'_>, engine: &mut Engine, about: About, log: &Arc<Log>) -> Result<Self> {
        engine.total_evidence(mesh)?;
        Ok(Self {
            verdicts: engine.verdicts(mesh)?,
            settings: about.settings()?,
            about,
            calibration: None,
            log: Arc::clone(log),
        })
    }

    /// The engine that follows the `old` one, which stays as it is; or none, if nothing changes. All workers have the
    /// inner error. Results can be written only after a batch that `is_last`.
    pub fn apply(
        &mut self,
        mesh: &mut Mesh<'_>,
        old: &mut Engine,
        changes: &Changes,
        is_last: bool,
    ) -> Result<Result<(Option<Engine>, Done)>> {
        let sizes = old.data.shard.sizes;
        let until_stale = ((STALE * (sizes.reports + sizes.links) as f64) as u64).saturating_sub(self.about.stale_rows);
        let screen_at = if is_last || !self.about.is_screened { 0 } else { until_stale + 1 };
        let (engine, applied) = match update::apply(mesh, old, &self.settings, changes, screen_at)? {
            Ok(outcome) => outcome,
            Err(error) => return Ok(Err(error)),
        };
        let counted = [
            (applied.reports_not_found, "reports to remove that are not in the model"),
            (applied.links_not_found, "links to remove that are not in the model"),
            (applied.reports_already_there, "reports to add that the model has already"),
            (applied.gold_not_found, "gold rows for events that are not in the model, not used"),
            (applied.links_already_there, "links to add that the model has already"),
            (
                engine.as_ref().map_or(0, |engine| engine.data.counts.unused_group_rows),
                "rows of groups for agents that are not in the model, not used",
            ),
        ];
        let warnings =
            counted.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}")).collect();
        let mut done = Done { applied, warnings, ..Done::default() };
        let Some(mut engine) = engine else { return Ok(Ok((None, done))) };

        let (about, rows) = (&mut self.about, (engine.data.shard.sizes.reports + engine.data.shard.sizes.links) as f64);
        about.is_screened |= done.applied.screened;
        about.stale_rows += done.applied.rows();
        about.changed_rows += done.applied.rows();
        done.applied.refitted |= about.changed_rows as f64 > OUTGROWN * rows;
        let has_candidates = engine.data.candidates.is_some();
        done.refreshed = done.applied.refitted
            || has_candidates && done.applied.rows() + done.applied.reports_reweighed > 0
            || about.stale_rows as f64 > STALE * rows;
        if done.applied.refitted {
            let data = Arc::clone(&{ engine }.data);
            let fitted = fit(mesh, data, &self.settings, None, &self.log, &mut Phases::start())?;
            (engine, about.converged, about.changed_rows) = (fitted.engine, fitted.converged, 0);
        } else if done.refreshed {
            engine.allow_rounds(if has_candidates { CANDIDATE_ROUNDS } else { 1 });
            engine = engine.run(mesh, Pace { pause_after: None, on_round: Rc::new(|_| {}) })?.0;
        }
        if done.refreshed {
            about.stale_rows = 0;
            self.calibration = self.calibration.take().map(|_| engine.calibration(mesh)).transpose()?;
        }
        let verdicts = engine.verdicts(mesh)?;
        done.changed = engine.changed(&verdicts, &old.data, &self.verdicts, self.calibration.as_ref());
        self.verdicts = verdicts;
        Ok(Ok((Some(engine), done)))
    }

    /// The latest engine as a fit.
    pub fn fitted(&self, engine: Engine) -> Fitted {
        Fitted {
            engine,
            settings: self.settings.clone(),
            converged: self.about.converged,
            resumed_from: None,
            warnings: Vec::new(),
        }
    }
}

pub struct Live {
    pub engine: Engine,
    pub upkeep: Upkeep,
}

impl Live {
    pub fn open(mesh: &mut Mesh<'_>, place: &Place, log: &Arc<Log>) -> Result<Self> {
        log.phase("reading the model");
        let (mut engine, about, entries) = place.read(mesh)?;
        let mut live = Self { upkeep: Upkeep::new(mesh, &mut engine, about, log)?, engine };
        for entry in entries {
            let (reports, links): (Vec<_>, Vec<_>) =
                entry.changes.into_iter().map(|part| (part.reports, part.links)).unzip();
            live.apply(
                mesh,
                &Changes { reports: reports.concat(), links: links.concat(), ..Changes::default() },
                false,
            )??;
            live.upkeep.about.last_claim = Some(entry.claim);
        }
        Ok(live)
    }

    /// After the inner error the model is as it was; see [`Upkeep::apply`].
    pub fn apply(&mut self, mesh: &mut Mesh<'_>, changes: &Changes, is_last: bool) -> Result<Result<Done>> {
        Ok(self.upkeep.apply(mesh, &mut self.engine, changes, is_last)?.map(|(engine, done)| {
            engine.into_iter().for_each(|engine| self.engine = engine);
            done
        }))
    }

    /// The model as it stands, as a fit.
    pub fn finish(mut self, mesh: &mut Mesh<'_>) -> Result<(Fitted, About)> {
        self.apply(mesh, &Changes::default(), true)??;
        Ok((self.upkeep.fitted(self.engine), self.upkeep.about))
    }

    pub fn save(&mut self, mesh: &mut Mesh<'_>, place: &Place) -> Result<()> {
        place.write(mesh, &mut self.engine, self.upkeep.about.clone())
    }
}
