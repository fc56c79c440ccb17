//! Brings the rows of all workers into files: a table as one file by way of worker 0, or as a folder of parts.
//!
//! Parts are cut at fixed numbers of rows, so they do not depend on the workers. Each is written by the worker that has
//! its first row. Only the rows before a worker's first cut travel, to the worker whose part they complete.

use std::io::{self, IsTerminal, Write};
use std::ops::Range;
use std::path::Path;

use super::tables::Rows;
use crate::dataflow::Mesh;
use crate::error::{Error, Result, printable_lines};
use crate::job::run::snapshot;
use crate::output::{Encoder, Folder, Log, Table, TableWriter};

const CHUNK_BYTES: usize = 1 << 17;

/// Passes on what is written until the reader has gone, as `head` does. That is no error.
struct Stdout;

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut stdout = io::stdout().lock();
        // A file or a pipe gets the exact bytes, and a terminal gets nothing that could steer it.
        let shown = stdout.is_terminal().then(|| printable_lines(String::from_utf8_lossy(bytes).into()));
        match stdout.write_all(shown.as_ref().map_or(bytes, String::as_bytes)).and_then(|()| stdout.flush()) {
            Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(cause),
            _ => Ok(bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn not_printed(cause: io::Error) -> Error {
    Error::system("write to standard output", cause)
}

/// Writes text to standard output.
pub fn print(text: impl AsRef<[u8]>) -> Result<()> {
    Stdout.write_all(text.as_ref()).map_err(not_printed)
}

/// The rows of some of this worker's items, a chunk at a time.
fn chunks<'a>(rows: &'a mut Rows<'_>, mut items: Range<usize>) -> impl Iterator<Item = Vec<u8>> + 'a {
    let mut encoder = Encoder::new(&rows.table);
    let encode: &mut dyn FnMut(usize, &mut Encoder) = &mut *rows.encode;
    std::iter::from_fn(move || {
        while encoder.chunk.len() < CHUNK_BYTES
            && let Some(item) = items.next()
        {
            encode(item, &mut encoder);
        }
        let room = if items.is_empty() { 0 } else { CHUNK_BYTES + CHUNK_BYTES / 16 };
        Some(std::mem::replace(&mut encoder.chunk, Vec::with_capacity(room))).filter(|chunk| !chunk.is_empty())
    })
}

/// A table that is being written to a draft, or to standard output.
struct Output {
    writer: TableWriter,
    path: Option<std::path::PathBuf>,
}

impl Output {
    fn new(folder: Option<&mut Folder>, name: &str, table: &Table) -> Result<Self> {
        let path = folder.as_ref().map(|folder| folder.path().join(name));
        let sink: Box<dyn Write + Send> = match folder {
            Some(folder) => Box::new(folder.create(name)?),
            None => Box::new(Stdout),
        };
        let writer = TableWriter::new(table, sink).map_err(|cause| Self::failed(path.as_deref(), cause))?;
        Ok(Self { writer, path })
    }

    fn failed(path: Option<&Path>, cause: io::Error) -> Error {
        match path {
            Some(path) => Error::writing(path, cause),
            None => not_printed(cause),
        }
    }

    fn write(&mut self, chunk: &[u8]) -> Result<()> {
        self.writer.write(chunk).map_err(|cause| Self::failed(self.path.as_deref(), cause))
    }

    fn finish(self) -> Result<()> {
        self.writer.finish().map_err(|cause| Self::failed(self.path.as_deref(), cause))
    }
}

/// A table that has been written in parts.
struct Parted {
    folder: &'static str,
    /// The name that it has as one file.
    whole: String,
    parts: u64,
}

fn part_name(part: u64, parts: u64, table: &Table) -> String {
    // All names have one length, so that their order is that of the rows.
    let digits = (parts - 1).to_string().len().max(5);
    format!("{}/part-{part:0digits$}.{}", table.name, table.extension())
}

/// One worker's hold on the results of a run, until they are committed.
pub struct Delivery {
    /// Worker 0 has it, and with parts every worker. Without one, the truths go to standard output.
    folder: Option<Folder>,
    part_rows: Option<u64>,
    parted: Vec<Parted>,
}

impl Delivery {
    /// With `part_rows`, large tables are written in parts of so many rows.
    pub fn open(mesh: &mut Mesh, path: Option<&Path>, part_rows: Option<u64>, log: &Log) -> Result<Self> {
        let mut folder = None;
        mesh.broadcast(|| path.map(Folder::open).transpose().map(|opened| folder = opened))?;
        folder.iter().filter_map(Folder::warning).for_each(|warning| log.warn(warning));
        if let Some(path) = path.filter(|_| part_rows.is_some()) {
            let checked = snapshot::check_shared(mesh, path, path);
            folder.iter().for_each(Folder::discard_drafts);
            mesh.first_error(checked.err().map(|error| (0, error)))?;
            folder = Some(folder.map_or_else(|| Folder::join(path), Ok)?);
        }
        Ok(Self { folder, part_rows, parted: Vec::new() })
    }

    /// The folder, on worker 0.
    pub fn lead(&mut self, mesh: &Mesh) -> Option<&mut Folder> {
        self.folder.as_mut().filter(|_| mesh.index() == 0)
    }

    /// Writes a table as one file.
    pub fn write(&mut self, mesh: &mut Mesh, mut rows: Rows<'_>) -> Result<()> {
        let open = || Output::new(self.folder.as_mut(), &rows.table.file_name(), &rows.table);
        let mut output = (mesh.index() == 0).then(open).transpose()?;
        let items = 0..rows.items;
        mesh.in_order(chunks(&mut rows, items), |chunk| output.iter_mut().try_for_each(|output| output.write(chunk)))?;
        output.map_or(Ok(()), Output::finish)
    }

    /// Writes a table in parts, if those are asked for. `item_rows` is how many rows an item counts for.
    pub fn write_large(&mut self, mesh: &mut Mesh, mut rows: Rows<'_>, item_rows: u64) -> Result<()> {
        let (Some(part_rows), Some(folder)) = (self.part_rows, &mut self.folder) else { return self.write(mesh, rows) };
        let size = (part_rows / item_rows.max(1)).max(1);
        let workers = mesh.partition_by_lengths(rows.items)?.ok_or_else(|| Error::internal("a table is too long"))?;
        let own = workers.range(mesh.index());
        let first = u64::from(own.start);
        let end = u64::from(own.end);
        let parts = workers.total().div_ceil(size).max(1);
        let local = |item: u64| (item.min(end) - first) as usize;
        // A table without rows still has a part, for its header.
        let own_parts =
            first.div_ceil(size)..end.div_ceil(size).max(u64::from(mesh.index() == 0 && workers.total() == 0));
        let mut open: Option<Output> = None;
        for part in own_parts.clone() {
            open.take().map_or(Ok(()), Output::finish)?;
            let output = open.insert(Output::new(Some(folder), &part_name(part, parts, &rows.table), &rows.table)?);
            let mut chunks = chunks(&mut rows, local(part * size)..local((part + 1) * size));
            chunks.try_for_each(|chunk| mesh.control.check().and_then(|()| output.write(&chunk)))?;
        }
        let head = 0..local(own_parts.start * size);
        let writer = if head.is_empty() { 0 } else { workers.owner((first / size * size) as u32) };
        mesh.hand_back(writer, chunks(&mut rows, head), |chunk| {
            open.iter_mut().try_for_each(|part| part.write(chunk))
        })?;
        self.parted.push(Parted { folder: rows.table.name, whole: rows.table.file_name(), parts });
        open.map_or(Ok(()), Output::finish)
    }

    /// No worker returns before the results stand.
    pub fn commit(mut self, mesh: &mut Mesh) -> Result<()> {
        if !self.parted.is_empty() {
            self.publish_parts(mesh)?;
        }
        mesh.broadcast(|| self.folder.map_or(Ok(()), Folder::commit))
    }

    /// Replaces the parts of an earlier run, once all new ones are written and its summary has gone.
    fn publish_parts(&mut self, mesh: &mut Mesh) -> Result<()> {
        let Some(folder) = &mut self.folder else { return Ok(()) };
        let parts_in = |folder: &Folder, table: &Parted| {
            folder.names_in(table.folder).map(|names| names.into_iter().filter(|name| name.starts_with("part-")))
        };
        mesh.first_error(folder.finish().err().map(|error| (mesh.index(), error)))?;
        mesh.broadcast(|| {
            folder.withdraw_last()?;
            self.parted.iter().try_for_each(|table| {
                folder.remove(&table.whole)?;
                parts_in(folder, table)?.try_for_each(|name| folder.remove(&format!("{}/{name}", table.folder)))
            })
        })?;
        mesh.first_error(folder.publish(|name| name.contains('/')).err().map(|error| (mesh.index(), error)))?;
        mesh.broadcast(|| {
            self.parted.iter().try_for_each(|table| match parts_in(folder, table)?.count() as u64 {
                found if found == table.parts => Ok(()),
                found => {
                    let cause =
                        format!("rank 0 sees {found} of its {} parts; use a folder that all hosts share", table.parts);
                    Err(folder.failed(table.folder, io::Error::other(cause)))
                }
            })
        })
    }
}
