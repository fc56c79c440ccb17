//! Decides which results a run writes, and in which order.

use corroborate_core::error::{Error, Result};
use corroborate_core::shard::Sizes;
use corroborate_mesh::Mesh;
use serde_json::{Value, json};

use super::review::{self, Review};
use super::{Delivery, Description, Destination, report, summary, tables};
use crate::dataflow::{Engine, WorkerData};
use crate::job::run::Fitted;
use crate::output::{Format, Log, Style};

impl Destination {
    /// Fails if the data cannot give the results that were asked for. Call this before the fit, so that no work is
    /// wasted.
    pub fn admit(&self, data: &WorkerData) -> Result<()> {
        if self.with_confusion && data.labels.names.is_empty() {
            let message =
                format!("{} labels are too many for confusion matrices; leave out --confusion", data.sizes.labels);
            return Err(Error::settings(message));
        }
        Ok(())
    }

    /// Chooses the rows of `review.csv`, and keeps a copy of the old file if someone has written in it.
    ///
    /// If this run has read the old file as gold, its answers are appended to the new rows. So the user can go on
    /// filling in the same file, and pass it as gold again.
    fn review_rows(&self, mesh: &mut Mesh, engine: &Engine, described: &Description, log: &Log) -> Result<Vec<Review>> {
        let data = &*engine.data;
        let path = self.folder.clone().unwrap_or_default();
        let mut rows = review::choose(mesh, data, &described.results, self.review, engine.settings.values().seed)?;
        let is_gold = mesh.broadcast(|| Ok(review::is_gold(&path, &self.gold)))?;
        if is_gold {
            rows.extend(review::answered(data, &described.results));
        }
        if let Some(kept) = mesh.broadcast(|| review::keep_answers(&path))? {
            if is_gold { log.note(kept) } else { log.warn(kept) }
        }
        Ok(rows)
    }
}

impl Delivery<'_> {
    /// Writes the results as drafts, which the caller must commit. `update` is the summary's record of an update.
    pub fn publish(&mut self, mesh: &mut Mesh, fitted: &mut Fitted, update: Option<Value>) -> Result<()> {
        let Self { destination, log, .. } = *self;
        destination.admit(&fitted.engine.data)?;
        log.phase("writing");
        let described = Description::of(mesh, fitted)?;
        let engine = &fitted.engine;
        let method = engine.settings.values().method;
        if fitted.converged && engine.trace.len() > 1 {
            log.note(format_args!("{method} converged in {} rounds", engine.trace.len()));
        }
        if let Some(score) = &described.score {
            log.note(format_args!("accuracy {:.4} on {} events", score.accuracy, score.events));
        }
        described.graph_effect.iter().chain(&described.choice).for_each(|effect| log.note(effect));
        described.warnings.iter().for_each(|warning| log.warn(warning));
        if destination.folder.is_none() {
            log.close();
        }
        let (data, style) = (&*engine.data, destination.style);
        let Sizes { agents, events, labels, reports, .. } = data.shard.sizes;
        let has_label_columns = destination.top.is_none() && !data.labels.names.is_empty();
        self.write_large(mesh, tables::truths(engine, &described, has_label_columns, style), events)?;
        if destination.folder.is_none() {
            return Ok(());
        }
        if !has_label_columns {
            let top = destination.top.map_or(usize::MAX, |top| top as usize);
            let rows = if data.candidates.is_some() { reports + events } else { events * labels.min(top) as u64 };
            self.write_large(mesh, tables::candidates(engine, &described, top, style), rows)?;
        }
        self.write_large(mesh, tables::agents(engine, &described, style), agents)?;
        self.write(mesh, tables::blocs(&described, style), agents)?;
        self.write(mesh, tables::swayed(engine, &described, style), events)?;
        let to_review = destination.review_rows(mesh, engine, &described, log)?;
        // This table is always CSV, because a person fills it in with a spreadsheet.
        self.write(mesh, tables::review(&to_review, Style { format: Format::Csv, ..style }), events)?;
        if destination.with_confusion {
            let cells = data.labels.names.len().pow(2) as u64;
            self.write_large(mesh, tables::confusion(engine, &described, style), agents * cells)?;
        }
        let page = report::page(mesh, fitted, &described)?;
        fitted.phases.end(mesh, "output")?;
        let mut summary = summary::of(mesh, fitted, &described, &destination.flags)?;
        if let Some(update) = update {
            summary["update"] = update;
        }
        if let Some(folder) = self.lead(mesh) {
            let communities = described.communities.iter().map(|one| one.with_matrix(data, destination.top.is_none()));
            let communities = json!({ "labels": data.labels.names, "communities": communities.collect::<Vec<_>>() });
            folder.write_json("communities.json", &communities)?;
            folder.write("report.html", page)?;
        }
        self.write_summary(mesh, summary, &fitted.account.notes)
    }
}
