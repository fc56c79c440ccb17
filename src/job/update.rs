//! The command `update`.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use serde_json::json;

use super::saved::{About, Place};
use super::{Destination, Fitted, Phases, follow, publish, tables};
use crate::dataflow::update::{self, Applied, Changed, Changes, Verdicts};
use crate::dataflow::{self, Engine, Mesh, Pace};
use crate::error::{Error, Result};
use crate::input::{Counts, FileNote, Kind, ReadOptions};
use crate::model::Calibration;
use crate::output::{Folder, Log};
use crate::settings::Settings;

/// The globals are worked out afresh once this share of the rows has changed. They are means over all agents, so
/// until then they are off by about as little.
const STALE: f64 = 0.001;
/// Once this share has changed since the last fit from the start, the model is fitted again.
const OUTGROWN: f64 = 0.5;
/// The most rounds that a model over candidates takes from where it was, after any change.
const CANDIDATE_ROUNDS: i32 = 10;

pub struct Update {
    pub model: PathBuf,
    pub added: Vec<(Kind, PathBuf)>,
    pub removed: Vec<(Kind, PathBuf)>,
    pub follow: Option<PathBuf>,
    pub truth: Option<PathBuf>,
    pub options: ReadOptions,
    pub destination: Destination,
    pub save: Option<PathBuf>,
    pub log: Arc<Log>,
}

/// A batch of changes, as it was read.
#[derive(Default)]
pub(super) struct Batch {
    pub changes: Changes,
    notes: Vec<FileNote>,
    pub warnings: Vec<String>,
}

impl Batch {
    pub fn read(
        &mut self,
        mesh: &mut Mesh<'_>,
        paths: &[(Kind, PathBuf)],
        options: &ReadOptions,
        removed: bool,
    ) -> Result<()> {
        let tables =
            dataflow::read(mesh, paths, &ReadOptions { allow_empty: true, ..options.clone() }, &mut self.warnings)?;
        let counts = Counts {
            link_rows: 0,
            ..bytemuck::cast(mesh.count::<{ size_of::<Counts>() / 8 }>(bytemuck::cast(tables.counts))?)
        };
        self.changes.take(&tables, removed);
        if paths.iter().any(|path| path.0 == Kind::Groups) {
            self.changes.groups = Some(tables.groups);
        }
        self.warnings.extend(counts.warnings(&Default::default()));
        self.notes.extend(tables.notes);
        Ok(())
    }
}

/// A model in memory.
pub(super) struct Live {
    pub engine: Engine,
    pub about: About,
    settings: Settings,
    verdicts: Verdicts,
    /// Kept up only where changed events are to have a confidence.
    pub calibration: Option<Calibration>,
    log: Arc<Log>,
}

/// What a batch came to.
#[derive(Default)]
pub(super) struct Done {
    pub applied: Applied,
    /// Of own events.
    pub changed: Vec<Changed>,
    /// The globals were worked out afresh.
    pub refreshed: bool,
    pub warnings: Vec<String>,
}

impl Live {
    pub fn open(mesh: &mut Mesh<'_>, place: &Place, log: &Arc<Log>) -> Result<Self> {
        log.phase("reading the model");
        let (mut engine, about, entries) = place.read(mesh)?;
        engine.total_evidence(mesh)?;
        let mut live = Self {
            verdicts: engine.verdicts(mesh)?,
            settings: about.settings()?,
            engine,
            about,
            calibration: None,
            log: Arc::clone(log),
        };
        for entry in entries {
            let (reports, links): (Vec<_>, Vec<_>) =
                entry.changes.into_iter().map(|part| (part.reports, part.links)).unzip();
            live.apply(
                mesh,
                &Changes { reports: reports.concat(), links: links.concat(), ..Changes::default() },
                false,
            )??;
            live.about.last_claim = Some(entry.claim);
        }
        Ok(live)
    }

    /// After the inner error, which all workers have, the model is as it was. Results can be written only after a
    /// batch that `is_last`.
    pub fn apply(&mut self, mesh: &mut Mesh<'_>, changes: &Changes, is_last: bool) -> Result<Result<Done>> {
        let sizes = self.engine.data.shard.sizes;
        let until_stale = ((STALE * (sizes.reports + sizes.links) as f64) as u64).saturating_sub(self.about.stale_rows);
        let screen_at = if is_last || !self.about.is_screened { 0 } else { until_stale + 1 };
        let (engine, applied) = match update::apply(mesh, &mut self.engine, &self.settings, changes, screen_at)? {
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
        let Some(mut engine) = engine else { return Ok(Ok(done)) };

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
            let data = Rc::clone(&{ engine }.data);
            let fitted = super::fit(mesh, data, &self.settings, None, &self.log, &mut Phases::start())?;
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
        done.changed = engine.changed(&verdicts, &self.engine.data, &self.verdicts, self.calibration.as_ref());
        (self.engine, self.verdicts) = (engine, verdicts);
        Ok(Ok(done))
    }

    fn into_fitted(self) -> Fitted {
        Fitted {
            engine: self.engine,
            settings: self.settings,
            converged: self.about.converged,
            resumed_from: None,
            warnings: Vec::new(),
        }
    }

    pub fn save(&mut self, mesh: &mut Mesh<'_>, place: &Place) -> Result<()> {
        place.write(mesh, &mut self.engine, self.about.clone())
    }
}

/// A saved model as a fit.
pub fn open(mesh: &mut Mesh<'_>, model: &Path) -> Result<Fitted> {
    let mut live = Live::open(mesh, &Place::new(model), &Arc::default())?;
    live.apply(mesh, &Changes::default(), true)??;
    Ok(live.into_fitted())
}

impl Update {
    pub fn run(&self, mesh: &mut Mesh<'_>) -> Result<()> {
        let (log, mut phases) =
            (if mesh.index() == 0 { Arc::clone(&self.log) } else { Arc::default() }, Phases::start());
        let mut folder = self.destination.open(mesh)?;
        if let Some(inbox) = &self.follow {
            let (mut live, stop) = follow::follow(mesh, self, inbox, &log)?;
            if self.destination.folder.is_some() {
                live.apply(mesh, &Changes::default(), true)??;
                phases.end("follow");
                let mut fitted = self.fitted(mesh, live, Batch::default())?;
                self.destination.publish(mesh, &mut folder, &mut fitted, &log, phases, serde_json::Map::new())?;
            }
            return self.destination.commit(mesh, folder).and(Err(stop));
        }
        let target = self.save.as_deref().map(|folder| Place::claim(mesh, folder, &self.log)).transpose()?;
        let mut batch = Batch::default();
        batch.read(mesh, &self.added, &self.options, false)?;
        batch.read(mesh, &self.removed, &self.options, true)?;
        let mut live = Live::open(mesh, &Place::new(&self.model), &log)?;
        phases.end("load");
        log.phase("applying the changes");
        let done = live.apply(mesh, &batch.changes, true)??;
        phases.end("update");
        batch.warnings.extend(done.warnings.iter().cloned());
        batch.warnings.iter().for_each(|warning| log.warn(warning));

        let about = live.about.clone();
        let mut fitted = self.fitted(mesh, live, batch)?;
        self.publish(mesh, &mut folder, &mut fitted, &done, &log, phases)?;
        // The model comes last. If the job dies before, the same command gives the same results again.
        self.destination.commit(mesh, folder)?;
        target.map_or(Ok(()), |target| target.write(mesh, &mut fitted.engine, about))
    }

    /// The model as a fit, with the truth if there is one.
    fn fitted(&self, mesh: &mut Mesh<'_>, live: Live, batch: Batch) -> Result<Fitted> {
        let mut fitted = live.into_fitted();
        let data = Rc::get_mut(&mut fitted.engine.data).ok_or_else(|| Error::internal("the data is still in use"))?;
        (data.notes, data.warnings) = (batch.notes, batch.warnings);
        self.truth.iter().try_for_each(|path| data.read_truth(mesh, path, &self.options))?;
        Ok(fitted)
    }

    fn publish(
        &self,
        mesh: &mut Mesh<'_>,
        folder: &mut Option<Folder>,
        fitted: &mut Fitted,
        done: &Done,
        log: &Log,
        phases: Phases,
    ) -> Result<()> {
        let ([changed], applied) = (mesh.count([done.changed.len() as u64])?, &done.applied);
        log.note(format_args!(
            "added {} reports and {} links, and removed {} and {}; the labels of {changed} events have changed",
            applied.reports_added, applied.links_added, applied.reports_removed, applied.links_removed
        ));
        if self.destination.folder.is_some() {
            publish::write_table(mesh, folder, tables::changes(&done.changed, self.destination.style))?;
        }
        let mut record = json!(applied);
        (record["labels_changed"], record["globals_refreshed"]) = (changed.into(), done.refreshed.into());
        self.destination.publish(
            mesh,
            folder,
            fitted,
            log,
            phases,
            [("update".to_owned(), record)].into_iter().collect(),
        )
    }
}
