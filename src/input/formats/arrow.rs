//! Reads Arrow IPC files and streams, including Feather files, one record batch at a time.

use std::collections::HashMap;
use std::io::{self, BufReader, Chain, Cursor, Read};
use std::path::Path;

use arrow_ipc::reader::StreamReader;
use corroborate_core::error::{Error, Result};

use super::arrow_cells::ArrowCells;
use super::arrow_file;
use super::arrow_sizes::SizeCheck;
use super::pandas::{self, PandasIndex};
use super::records::{RecordSink, Sample};
use super::scan::ScanError;
use super::text::explain;
use crate::budget::MemoryBudget;
use crate::options::MAX_RECORD;
use crate::sources::{HEAD_BYTES, HEAD_LINES, catch_panic, unreadable};

type Stream = Chain<Cursor<Vec<u8>>, BufReader<Box<dyn Read>>>;

/// The rows of an Arrow stream. Like a text file's errors, its errors give a line number, which is the row's number.
pub struct ArrowRows<'a> {
    path: &'a Path,
    batches: StreamReader<SizeCheck<Stream>>,
    /// The source is an IPC file, so a footer must follow its last batch.
    has_footer: bool,
    index: Option<PandasIndex>,
    /// The name of each column that is read, and its index in a batch.
    columns: Vec<(String, usize)>,
    batch: ArrowCells,
    row_in_batch: usize,
    rows_read: u64,
    /// The cells of the current row.
    cells: Vec<String>,
}

/// Runs a step of the decoder, which panics on some kinds of damage.
fn guarded<T, E: ToString>(path: &Path, decode: impl FnOnce() -> std::result::Result<T, E>) -> Result<T> {
    let decoded = catch_panic(decode).and_then(|done| done.map_err(|cause| cause.to_string()));
    decoded.map_err(|cause| unreadable(path, io::Error::other(format!("Arrow: {cause}"))))
}

/// Whether this many bytes and rows would fill the head of a text file, from which its sample is taken.
fn is_head_full(bytes: usize, rows: u64) -> bool {
    bytes >= HEAD_BYTES && rows >= HEAD_LINES as u64 || bytes > MAX_RECORD
}

impl<'a> ArrowRows<'a> {
    /// `is_grid` says that the table has a label in every cell.
    pub fn open(path: &'a Path, source: Box<dyn Read>, is_grid: bool, budget: MemoryBudget) -> Result<Self> {
        let mut source = BufReader::new(source);
        let start = arrow_file::open(&mut source).map_err(|cause| unreadable(path, cause))?;
        let has_footer = start.is_some();
        let source = Cursor::new(start.unwrap_or_default()).chain(source);
        let batches = guarded(path, || StreamReader::try_new(SizeCheck::new(source, budget), None))?;
        // If several columns have one name, the last one is read, in the position of the first.
        let names: Vec<String> = batches.schema().fields().iter().map(|field| field.name().clone()).collect();
        let mut last: HashMap<&String, usize> = names.iter().zip(0..).collect();
        let columns: Vec<_> = names.iter().filter_map(|name| Some((name.clone(), last.remove(name)?))).collect();
        let description = batches.schema().metadata().get(pandas::KEY).cloned();
        let index = description.and_then(|text| PandasIndex::new(&text, names.iter().map(String::as_str), is_grid));
        let (batch, row_in_batch, rows_read, cells) = Default::default();
        Ok(Self { path, batches, has_footer, index, columns, batch, row_in_batch, rows_read, cells })
    }

    /// Loads the next row into `cells`. Returns its size as a line of JSON, roughly, or `None` at the end.
    fn advance(&mut self) -> Result<Option<usize>> {
        while self.row_in_batch == self.batch.size().0 {
            // Free the finished batch first, so that only one is in memory.
            (self.batch, self.row_in_batch) = Default::default();
            let Some(batch) = guarded(self.path, || self.batches.next().transpose())? else {
                let footer = self.has_footer.then(|| arrow_file::check_footer(self.batches.get_mut().rest()));
                return footer.transpose().map(|_| None).map_err(|cause| unreadable(self.path, cause));
            };
            self.batch = ArrowCells::new(&batch);
        }
        let mut bytes = 0;
        let mut scratch = String::new();
        self.cells.resize(self.columns.len(), String::new());
        guarded(self.path, || {
            for ((name, column), cell) in self.columns.iter().zip(&mut self.cells) {
                scratch.clear();
                self.batch.cell(self.row_in_batch, *column, &mut scratch).clone_into(cell);
                bytes += name.len() + cell.len() + r#""":"","#.len();
            }
            io::Result::Ok(())
        })?;
        self.cells.extend(self.index.as_ref().and_then(|index| index.at(self.rows_read)));
        self.row_in_batch += 1;
        self.rows_read += 1;
        if bytes > MAX_RECORD {
            let problem = explain(&ScanError::Unfinished { in_quotes: false }, false);
            return Err(Error::line(self.path, self.rows_read, problem));
        }
        Ok(Some(bytes))
    }

    /// Reads about as many rows as the sample of a JSON file has. Returns `None` if there are no rows or no columns.
    pub fn sample(&mut self) -> Result<Option<Sample>> {
        let mut names: Vec<String> = self.columns.iter().map(|(name, _)| name.clone()).collect();
        names.extend(self.index.iter().filter(|index| index.range.is_some()).map(|index| index.name.clone()));
        let index = self.index.as_ref().and_then(|index| names.iter().position(|name| *name == index.name));
        let mut sample = Sample { rows: vec![names], is_named: true, is_json: true, index, ..Sample::default() };
        let mut bytes = 0;
        while sample.has_room(self.rows_read as usize * self.columns.len()) && !is_head_full(bytes, self.rows_read) {
            let Some(size) = self.advance()? else {
                sample.is_whole = true;
                break;
            };
            sample.rows.push(self.cells.clone());
            bytes += size;
        }
        Ok(Some(sample).filter(|sample| sample.rows.len() > 1 && !self.columns.is_empty()))
    }

    /// Gives the sink the rows of the sample, and then the rest of the stream.
    pub fn read(mut self, sample: Sample, sink: &mut impl RecordSink) -> Result<()> {
        let width = if sink.takes_every_column() { sample.rows[0].len() } else { sink.names().len() };
        let mut give = |line: u64, cells: &[String]| {
            sink.record(width, |column| cells[column].as_bytes())
                .map_err(|problem| Error::line(self.path, line, problem))
        };
        sample.rows[1..].iter().zip(1..).try_for_each(|(cells, line)| give(line, cells))?;
        while !sample.is_whole && self.advance()?.is_some() {
            give(self.rows_read, &self.cells)?;
        }
        Ok(())
    }
}
