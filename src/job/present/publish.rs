//! Delivers results. All workers encode their rows, and worker 0 writes them a chunk at a time, in order.

use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;

use super::tables::{self, Rows};
use super::{Description, report, review, summary};
use crate::dataflow::{Mesh, WorkerData};
use crate::error::{Error, Result};
use crate::job::run::{Fitted, Phases};
use crate::output::{Encoder, Folder, Log, Style, TableWriter};

const CHUNK_BYTES: usize = 1 << 17;

#[derive(Clone, Default)]
pub struct Destination {
    /// Without a folder, the truths go to standard output.
    pub folder: Option<PathBuf>,
    pub style: Style,
    pub with_confusion: bool,
    /// The labels to list for each event, in place of a column for every label.
    pub top: Option<u32>,
    /// How many events to list for review, and the files of gold, one of which may be the review that is replaced.
    pub review: usize,
    pub gold: Vec<PathBuf>,
    /// The flags that are no [`crate::Settings`], for the summary.
    pub flags: serde_json::Map<String, serde_json::Value>,
}

/// Passes on what is written until the reader has gone, as `head` does. That is no error.
struct Stdout;

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut stdout = io::stdout().lock();
        match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
            Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(cause),
            _ => Ok(bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes text to standard output.
pub fn print(text: impl AsRef<[u8]>) -> Result<()> {
    Stdout.write_all(text.as_ref()).map_err(|cause| Error::system("write to standard output", cause))
}

/// Worker 0 has the folder, or writes to standard output.
pub fn write_table(mesh: &mut Mesh, folder: &mut Option<Folder>, mut rows: Rows<'_>) -> Result<()> {
    let name = rows.table.file_name();
    let sink: Option<Box<dyn Write + Send>> = match folder {
        Some(folder) => Some(Box::new(folder.create(&name)?)),
        None => (mesh.index() == 0).then(|| Box::new(Stdout) as _),
    };
    let failed = |cause: io::Error| match &*folder {
        Some(folder) => folder.failed(&name, cause),
        None => Error::system("write to standard output", cause),
    };
    let mut writer = sink.map(|sink| TableWriter::new(&rows.table, sink)).transpose().map_err(failed)?;
    let (mut encoder, mut items) = (Encoder::new(&rows.table), 0..rows.items);
    let chunks = std::iter::from_fn(|| {
        while let Some(item) = (encoder.chunk.len() < CHUNK_BYTES).then(|| items.next()).flatten() {
            (rows.encode)(item, &mut encoder);
        }
        let room = if items.is_empty() { 0 } else { CHUNK_BYTES + CHUNK_BYTES / 16 };
        Some(std::mem::replace(&mut encoder.chunk, Vec::with_capacity(room))).filter(|chunk| !chunk.is_empty())
    });
    mesh.in_order(chunks, |chunk| writer.iter_mut().try_for_each(|writer| writer.write(chunk)).map_err(failed))?;
    writer.map_or(Ok(()), TableWriter::finish).map_err(failed)
}

impl Destination {
    /// Only worker 0 gets the folder.
    pub fn open(&self, mesh: &mut Mesh) -> Result<Option<Folder>> {
        let mut folder = None;
        mesh.broadcast(|| self.folder.as_deref().map(Folder::open).transpose().map(|opened| folder = opened))?;
        Ok(folder)
    }

    /// Refuses, before any work is done, results that the data cannot give.
    pub fn admit(&self, data: &WorkerData) -> Result<()> {
        match self.with_confusion && data.labels.names.is_empty() {
            true => Err(Error::settings(format!(
                "{} labels are too many for confusion matrices; leave out --confusion",
                data.shard.sizes.labels
            ))),
            false => Ok(()),
        }
    }

    /// Writes the results as drafts. `more` goes into the summary.
    pub fn publish(
        &self,
        mesh: &mut Mesh,
        folder: &mut Option<Folder>,
        fitted: &mut Fitted,
        log: &Log,
        mut phases: Phases,
        more: serde_json::Map<String, serde_json::Value>,
    ) -> Result<()> {
        self.admit(&fitted.engine.data)?;
        log.phase("writing");
        let described = Description::of(mesh, fitted)?;
        let (engine, method) = (&fitted.engine, fitted.settings.values().method);
        if fitted.converged && engine.trace.len() > 1 {
            log.note(format_args!("{method} converged in {} rounds", engine.trace.len()));
        }
        described
            .score
            .iter()
            .for_each(|score| log.note(format_args!("accuracy {:.4} on {} events", score.accuracy, score.events)));
        described.graph_effect.iter().chain(&described.choice).for_each(|effect| log.note(effect));
        described.warnings.iter().for_each(|warning| log.warn(warning));
        self.folder.is_none().then(|| log.close());
        let listed = if self.top.is_none() { &engine.data.labels.names[..] } else { &[] };
        write_table(mesh, folder, tables::truths(engine, &described, !listed.is_empty(), self.style))?;
        if self.folder.is_none() {
            return Ok(());
        }
        if listed.is_empty() {
            write_table(
                mesh,
                folder,
                tables::candidates(engine, &described, self.top.map_or(usize::MAX, |top| top as usize), self.style),
            )?;
        }
        write_table(mesh, folder, tables::agents(engine, &described, self.style))?;
        write_table(mesh, folder, tables::blocs(&described, self.style))?;
        write_table(mesh, folder, tables::swayed(engine, &described, self.style))?;
        self.write_review(mesh, folder, fitted, &described, log)?;
        if self.with_confusion {
            write_table(mesh, folder, tables::confusion(engine, &described, self.style))?;
        }
        let page = report::page(mesh, fitted, &described)?;
        phases.end("output");
        let mut summary = summary::of(mesh, fitted, &described, &phases, &self.flags)?;
        summary.extend(more);
        folder.as_mut().map_or(Ok(()), |folder| {
            let communities: Vec<_> =
                described.communities.iter().map(|community| community.with_matrix(listed.len())).collect();
            folder.write_json(
                "communities.json",
                &json!({ "labels": engine.data.labels.names, "communities": communities }),
            )?;
            folder.write("report.html", page)?;
            folder.write_json("summary.json", &summary.into())
        })
    }

    /// Answers in the review that is replaced are never lost. Those that this run has read stay at its end, so that
    /// the same file serves again.
    fn write_review(
        &self,
        mesh: &mut Mesh,
        folder: &mut Option<Folder>,
        fitted: &Fitted,
        described: &Description,
        log: &Log,
    ) -> Result<()> {
        let (data, path) = (&*fitted.engine.data, self.folder.clone().unwrap_or_default());
        let mut rows = review::choose(mesh, data, &described.answers, self.review, fitted.settings.values().seed)?;
        let is_gold = mesh.broadcast(|| Ok(review::is_gold(&path, &self.gold)))?;
        if is_gold {
            rows.extend(review::answered(data, &described.answers));
        }
        mesh.broadcast(|| review::keep_answers(&path))?
            .into_iter()
            .for_each(|kept| if is_gold { log.note(kept) } else { log.warn(kept) });
        write_table(mesh, folder, tables::review(&rows, self.style))
    }

    /// No worker returns before the results stand.
    pub fn commit(&self, mesh: &mut Mesh, folder: Option<Folder>) -> Result<()> {
        mesh.broadcast(|| folder.map_or(Ok(()), Folder::commit))
    }
}
