//! Brings the rows of all workers into files. A table becomes either [one file](super::one_file), or a folder of
//! *parts*.
//!
//! Parts are cut at fixed numbers of rows, so they do not depend on the number of workers. Each part is written by the
//! worker that has its first row. A worker therefore sends only the rows before its first cut, which complete a part of
//! an earlier worker.

use std::path::{Path, PathBuf};

use corroborate_core::error::{Error, Result};
use corroborate_input::FileNote;
use corroborate_mesh::Mesh;
use serde_json::{Map, Value};

use super::chunks::{chunks, max_bytes};
use super::one_file::OneFile;
use super::tables::TableRows;
use crate::job::run::snapshot;
use crate::output::{Folder, Log, Prepared, Style, TableSchema, TableWriter};

fn part_name(part: u64, parts: u64, table: &TableSchema) -> String {
    // All names have the same length, so that they sort in the order of their rows.
    let digits = (parts - 1).to_string().len().max(5);
    format!("{}/part-{part:0digits$}.{}", table.name, table.extension())
}

/// Where the results go, and which of them the user has asked for.
#[derive(Clone, Default)]
pub struct Destination {
    /// Without a folder, the truths go to standard output.
    pub folder: Option<PathBuf>,
    pub style: Style,
    pub with_confusion: bool,
    /// The number of rows in each part, if the large tables are written in parts.
    pub part_rows: Option<u64>,
    /// How many labels to list for each event in `candidates`. This replaces the column for every label in `truths`.
    pub top: Option<u32>,
    /// How many events to list for review.
    pub review: usize,
    /// The files of gold labels. One of them may be the `review.csv` that this run replaces.
    pub gold: Vec<PathBuf>,
    /// The flags that are not part of the [`corroborate_model::settings::Settings`]. The summary records them too.
    pub flags: Map<String, Value>,
}

/// One worker's part in writing the results of a run, until they are committed.
pub struct Delivery<'a> {
    pub(super) destination: &'a Destination,
    pub(super) log: &'a Log,
    /// Worker 0 has the folder. So does every other worker if tables are written in parts. If the run has no folder,
    /// the truths go to standard output.
    folder: Option<Folder>,
    /// Whether a table has been written in parts, so that any worker may have drafts.
    is_parted: bool,
}

impl<'a> Delivery<'a> {
    /// Opens the folder of results.
    pub fn open(mesh: &mut Mesh, destination: &'a Destination, log: &'a Log) -> Result<Self> {
        let path = destination.folder.as_deref();
        let mut folder = None;
        mesh.broadcast(|| path.map(|path| Folder::open(path, log)).transpose().map(|opened| folder = opened))?;
        if let Some(path) = path.filter(|_| destination.part_rows.is_some()) {
            let checked = snapshot::check_shared(mesh, path, path);
            let explain = |error| folder.iter().fold(error, |error, folder| folder.explain(error));
            mesh.first_error(checked.err().map(|error| (mesh.index(), explain(error))))?;
            folder = Some(folder.map_or_else(|| Folder::join(path), Ok)?);
        }
        Ok(Self { destination, log, folder, is_parted: false })
    }

    /// Returns the folder on worker 0, and `None` on the others.
    pub fn lead(&mut self, mesh: &Mesh) -> Option<&mut Folder> {
        self.folder.as_mut().filter(|_| mesh.index() == 0)
    }

    fn one_file(&mut self, mesh: &Mesh, max_rows: u64) -> OneFile<'_> {
        OneFile { path: self.destination.folder.as_deref(), folder: self.lead(mesh), max_rows }
    }

    /// Writes a table that is usually short as one file. `max_rows` is an upper bound on its rows over all workers.
    pub fn write(&mut self, mesh: &mut Mesh, mut rows: TableRows<'_>, max_rows: u64) -> Result<()> {
        let (table, items) = (rows.table.clone(), 0..rows.items);
        self.one_file(mesh, max_rows).write_in_order(mesh, &table, chunks(&mut rows, items))
    }

    /// Writes a table in parts if the user has asked for them, and otherwise as one file.
    pub fn write_large(&mut self, mesh: &mut Mesh, mut rows: TableRows<'_>, max_rows: u64) -> Result<()> {
        let (Some(part_rows), Some(folder)) = (self.destination.part_rows, &mut self.folder) else {
            return self.one_file(mesh, max_rows).write(mesh, rows);
        };
        let size = (part_rows / rows.item_rows.max(1)).max(1);
        let workers = mesh.partition_by_lengths(rows.items)?.ok_or_else(|| Error::internal("a table is too long"))?;
        let range = workers.range(mesh.index());
        let (first, end) = (u64::from(range.start), u64::from(range.end));
        let parts = workers.total().div_ceil(size).max(1);
        let local = |item: u64| (item.min(end) - first) as usize;
        // A table without rows still has a part, for its header.
        let min_parts = u64::from(mesh.index() == 0 && workers.total() == 0);
        let local_parts = first.div_ceil(size)..end.div_ceil(size).max(min_parts);
        // An item can have far more rows than assumed. For example, an event may have many candidates.
        let max_bytes = max_bytes(&rows.table, max_rows.min(100 * part_rows.max(rows.item_rows)));
        let mut open: Option<TableWriter> = None;
        for part in local_parts.clone() {
            open.take().map_or(Ok(()), TableWriter::finish)?;
            let name = part_name(part, parts, &rows.table);
            let output = open.insert(TableWriter::new(Some(folder), &name, &rows.table, max_bytes)?);
            let mut chunks = chunks(&mut rows, local(part * size)..local((part + 1) * size));
            chunks.try_for_each(|chunk| mesh.control.check().and_then(|()| output.write(&chunk)))?;
        }
        let before_cut = 0..local(local_parts.start * size);
        let writer = if before_cut.is_empty() { 0 } else { workers.owner((first / size * size) as u32) };
        let append = |chunk: &[u8]| open.iter_mut().try_for_each(|part| part.write(chunk));
        mesh.hand_back(writer, chunks(&mut rows, before_cut), append)?;
        self.is_parted = true;
        open.map_or(Ok(()), TableWriter::finish)
    }

    /// Writes the summary, which must be the last file. It lists the other files. The commit will then remove the files
    /// of earlier runs, except for any that are among this run's `inputs`.
    pub fn write_summary(&mut self, mesh: &mut Mesh, summary: Value, inputs: &[FileNote]) -> Result<()> {
        let mut others = Vec::new();
        if self.is_parted {
            let folder = self.folder.as_mut().filter(|_| mesh.index() > 0);
            others = mesh.gather(folder.map_or(Ok(Prepared::default()), Folder::prepare))?;
        }
        mesh.broadcast(|| {
            let Some(folder) = &mut self.folder else { return Ok(()) };
            let inputs: Vec<&Path> = inputs.iter().map(|note| note.path.as_ref()).collect();
            let others: Result<Vec<Prepared>> = others.into_iter().collect();
            folder.write_summary(summary, others.map_err(|error| folder.explain(error))?, &inputs, self.log)
        })
    }

    /// Publishes all drafts. No worker returns before the results are complete.
    pub fn commit(self, mesh: &mut Mesh) -> Result<()> {
        if !self.is_parted {
            return mesh.broadcast(|| self.folder.map_or(Ok(()), Folder::commit));
        }
        let Some(mut folder) = self.folder else { return Ok(()) };
        mesh.broadcast(|| folder.begin_commit())?;
        let published = if mesh.index() > 0 { folder.publish_drafts() } else { Ok(()) };
        let published = mesh.first_error(published.err().map(|error| (mesh.index(), error)));
        mesh.broadcast(|| published.map_err(|error| folder.explain(error)).and_then(|()| folder.end_commit()))
    }
}
