//! Writes the encoded chunks of a table to one file, or to standard output.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use corroborate_core::error::{Error, Result};

use super::encoder::Encoder;
use super::folder::Folder;
use super::parquet::ParquetWriter;
use super::stdout::{Stdout, not_printed};
use super::table::{Format, TableSchema};

type Sink = Box<dyn Write + Send>;

enum FormatWriter {
    /// CSV and JSON Lines, whose chunks are written as they are.
    Text(Sink),
    Parquet(Box<ParquetWriter<Sink>>),
}

pub struct TableWriter {
    writer: FormatWriter,
    /// The file to name in an error. It is `None` for standard output.
    path: Option<PathBuf>,
}

fn failed(path: Option<&Path>, cause: io::Error) -> Error {
    match path {
        Some(path) => Error::writing(path, cause),
        None => not_printed(cause),
    }
}

impl TableWriter {
    /// Starts the draft `name` in `folder`, or writes to standard output if there is no folder. `max_bytes` is a
    /// generous estimate of the file's size.
    pub fn new(folder: Option<&mut Folder>, name: &str, table: &TableSchema, max_bytes: u64) -> Result<Self> {
        let (path, mut sink): (_, Sink) = match folder {
            Some(folder) => (Some(folder.path.join(name)), Box::new(folder.create(name, max_bytes)?)),
            None => (None, Box::new(Stdout)),
        };
        let writer = match table.style.format {
            Format::Parquet => ParquetWriter::new(table, sink).map(|writer| FormatWriter::Parquet(writer.into())),
            Format::Csv | Format::Jsonl => sink.write_all(&Encoder::header(table)).map(|()| FormatWriter::Text(sink)),
        };
        Ok(Self { writer: writer.map_err(|cause| failed(path.as_deref(), cause))?, path })
    }

    /// Writes a chunk of whole rows from an [`Encoder`].
    pub fn write(&mut self, chunk: &[u8]) -> Result<()> {
        match &mut self.writer {
            FormatWriter::Text(sink) => sink.write_all(chunk),
            FormatWriter::Parquet(writer) => writer.write(chunk),
        }
        .map_err(|cause| failed(self.path.as_deref(), cause))
    }

    /// Appends a row group from [`RowGroups`](super::RowGroups) to a Parquet file.
    pub fn write_row_group(&mut self, group: Vec<u8>) -> Result<()> {
        let FormatWriter::Parquet(writer) = &mut self.writer else {
            return Err(Error::internal("only Parquet has row groups"));
        };
        writer.append(group).map_err(|cause| failed(self.path.as_deref(), cause))
    }

    /// Writes whatever ends the file.
    pub fn finish(self) -> Result<()> {
        let FormatWriter::Parquet(writer) = self.writer else { return Ok(()) };
        writer.finish().map_err(|cause| failed(self.path.as_deref(), cause))
    }
}
