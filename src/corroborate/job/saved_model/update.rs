//! The command `update`.

use std::sync::Arc;

use corroborate_core::error::{Result, shown};
use corroborate_mesh::Mesh;
use serde_json::json;

use super::batch::ChangeBatch;
use super::live::{Finished, Live};
use super::options::Update;
use super::saved::ModelFolder;
use crate::dataflow::Source;
use crate::dataflow::update::count_flag_changes;
use crate::job::present::{Delivery, findings, tables};
use crate::job::run::{Fitted, Phases};

impl Update {
    pub fn run(&self, mesh: &mut Mesh) -> Result<()> {
        let log = self.log(mesh);
        let mut phases = Phases::start(mesh);
        let mut delivery = Delivery::open(mesh, &self.destination, &log)?;
        if let Some(inbox) = &self.follow {
            let (live, stop) = self.follow(mesh, inbox)?;
            if self.destination.folder.is_some() {
                let mut fitted = Fitted { phases, ..live.finish(mesh)?.fitted };
                fitted.saved_model = Some(shown(&self.model));
                fitted.phases.end(mesh, "follow")?;
                self.read_truth(mesh, &mut fitted)?;
                delivery.publish(mesh, &mut fitted, None)?;
            }
            return delivery.commit(mesh).and(Err(stop));
        }

        let target = self.save.as_deref().map(|folder| ModelFolder::claim(mesh, folder, &self.log)).transpose()?;
        let live = Live::open(mesh, &ModelFolder::new(&self.model), self.options.memory_limit, &log)?;
        let sources = [&self.added, &self.removed].map(|paths| Source::files(paths.clone(), self.options.clone()));
        let ChangeBatch { changes, notes, warnings } = ChangeBatch::read(mesh, &live.engine.data, sources)?;
        phases.end(mesh, "load")?;
        log.phase("applying the changes");
        let Finished { mut fitted, metadata, outcome } = live.finish_with(mesh, &{ changes })?;
        phases.end(mesh, "update")?;
        (fitted.phases, fitted.saved_model) = (phases, Some(shown(&self.model)));
        fitted.account.notes = Arc::new(notes);
        fitted.account.warnings = [warnings, outcome.warnings].concat();
        fitted.account.warnings.iter().for_each(|warning| log.warn(warning));
        self.read_truth(mesh, &mut fitted)?;

        let (applied, changed) = (&outcome.applied, mesh.total(outcome.changed.len() as u64)?);
        log.note(format_args!(
            "added {} reports and {} links, and removed {} and {}; the labels of {changed} events have changed",
            applied.reports_added, applied.links_added, applied.reports_removed, applied.links_removed
        ));
        let flag_changes = fitted.flag_changes.as_deref().unwrap_or_default();
        let counts @ [flagged, cleared] = count_flag_changes(mesh, flag_changes)?;
        if flagged + cleared > 0 {
            log.note(findings::flag_changes(counts));
        }
        if self.destination.folder.is_some() {
            delivery.write(mesh, tables::changes(&outcome.changed, self.destination.style), changed)?;
            delivery.write(mesh, tables::flag_changes(flag_changes, self.destination.style), flagged + cleared)?;
        }
        let mut record = json!(applied);
        (record["agents_flagged"], record["agents_cleared"]) = (flagged.into(), cleared.into());
        (record["labels_changed"], record["globals_refreshed"]) = (changed.into(), outcome.refreshed.into());
        delivery.publish(mesh, &mut fitted, Some(record))?;
        // The model is saved last. If the job dies before that, the same command gives the same results again.
        delivery.commit(mesh)?;
        target.map_or(Ok(()), |target| target.write(mesh, &mut fitted.engine, metadata))
    }

    /// Reads the true labels to score against, if the user has given any.
    fn read_truth(&self, mesh: &mut Mesh, fitted: &mut Fitted) -> Result<()> {
        self.truth.iter().try_for_each(|path| fitted.account.read_truth(mesh, &fitted.engine.data, path, &self.options))
    }
}
