//! Applies a layout to every record of a file, whatever the file's format.

mod cleaner;
mod grid;
mod links;
mod long;
mod sink;

pub use cleaner::CellCleaner;
use corroborate_core::error::shown;
use sink::{AnswerSink, Cells};

use super::changes::ChangeFilter;
use super::layout::{Layout, RowKind};
use crate::formats::RecordSink;
use crate::formats::dialect::is_decoration;
use crate::options::ReadOptions;
use crate::sources::{BYTE_ORDER_MARK, InputFile};
use crate::tables::{FileKey, OneColumn, RowLabel, Tables, Unplaced, Waiting, file_key};

/// The sink for a file's records. It checks each record, and adds its data to the tables.
pub struct RowReader<'a> {
    pub sink: AnswerSink<'a>,
    filter: Option<ChangeFilter>,
    /// The number of fields that a row must have.
    min_fields: usize,
    used: Vec<usize>,
    long: long::LongRowReader,
    links: links::GraphRowReader,
    path: String,
    file: FileKey,
    /// For a file with one column: the number of rows up to the last one that has a label.
    labelled: u64,
}

impl<'a> RowReader<'a> {
    pub fn new(tables: &'a mut Tables, source: &InputFile, layout: &'a Layout, options: &'a ReadOptions) -> Self {
        let file = file_key(&shown(&source.path), source.kind);
        Self {
            sink: AnswerSink::new(tables, source.kind, layout, options),
            min_fields: layout.needed().into_iter().max().map_or(0, |column| column + 1),
            used: layout.used(),
            long: long::LongRowReader::new(
                layout,
                if source.has_siblings { format!("@{file:x}") } else { String::new() },
            ),
            links: links::GraphRowReader::new(layout, file),
            filter: ChangeFilter::new(&source.path, options),
            path: shown(&source.path),
            file,
            labelled: 0,
        }
    }

    /// Completes the counts, and registers the file if its rows are pending until other files have been read.
    pub fn finish(self) {
        let path = self.path;
        let AnswerSink { tables, layout, kind, number: rows, .. } = self.sink;
        tables.counts.windows_1252_cells += self.sink.cleaner.windows_1252_cells;
        if layout.shape == RowKind::ByRow {
            tables.pending.one_column.push(OneColumn { path, kind, labelled: self.labelled, rows });
        } else if let Some(nodes) = &layout.nodes {
            tables.pending.graphs.push(Unplaced { path, rows: self.links.rows, ..nodes.clone() });
        }
    }

    /// Whether a row repeats the header, as happens when files are joined with `cat`.
    #[inline(always)]
    fn is_header_again<'c>(&self, cell: &impl Cells<'c>, length: usize) -> bool {
        let name = |c: usize| self.sink.layout.names.get(c).filter(|_| c < length).map(String::as_bytes);
        let is_name =
            |&c: &usize| name(c).is_some_and(|name| cell(c).strip_prefix(BYTE_ORDER_MARK).unwrap_or(cell(c)) == name);
        // Comparing one byte rules out nearly every row.
        let ends_alike = |&c: &usize| name(c).is_some_and(|name| cell(c).last() == name.last());
        self.used.first().is_some_and(ends_alike) && self.used.iter().all(is_name)
    }
}

impl RecordSink for RowReader<'_> {
    fn names(&self) -> &[String] {
        &self.sink.layout.names
    }

    fn used(&self) -> &[usize] {
        &self.used
    }

    fn takes_every_column(&self) -> bool {
        matches!(&self.sink.layout.shape, RowKind::Grid(grid) if grid.takes_all)
    }

    fn seek(&mut self, number: u64) {
        (self.sink.number, self.sink.is_numbered_in_file) = (number, true);
    }

    #[inline]
    fn record<'c>(&mut self, length: usize, cell: impl Fn(usize) -> &'c [u8]) -> Result<(), String> {
        let layout = self.sink.layout;
        if length == 1 && layout.max_fields != Some(1) && is_decoration(cell(0)) {
            return Ok(());
        }
        if length < self.min_fields {
            let cause = format!("the row has {length} of the {} fields that it needs", self.min_fields);
            return Err(format!("{cause} ({}); complete or remove it", layout.describe(self.sink.kind)));
        }
        if let Some(max) = layout.max_fields.filter(|&max| (max..length).any(|c| !cell(c).is_empty())) {
            return Err(format!(
                "the row has {length} fields and the others {max}; put quotes around a value that holds the separator"
            ));
        }
        if self.is_header_again(&cell, length) {
            self.sink.tables.counts.repeated_headers += 1;
            return Ok(());
        }
        let cell = |column: usize| if column < length { cell(column) } else { b"" };
        if let Some(filter) = self.filter
            && !filter.takes(layout.change.map(cell))?
        {
            return Ok(());
        }
        match &layout.shape {
            RowKind::Long(long) => self.long.row(&mut self.sink, long, cell),
            RowKind::Links(_) => self.links.row(&mut self.sink, length, cell),
            RowKind::Grid(grid) => grid::row(&mut self.sink, grid, cell),
            RowKind::ByRow => {
                let label = self.sink.cleaner.text(cell(0))?;
                let row = self.sink.number;
                self.sink.number += 1;
                if self.sink.is_mark(label.as_bytes()) {
                    return Ok(());
                }
                self.labelled = row + 1;
                self.sink.tables.wait(Waiting::RowLabel(RowLabel { file: self.file, row, label: label.into() }))
            }
        }
    }

    fn blank(&mut self, has_separators: bool) {
        let layout = self.sink.layout;
        self.sink.number += u64::from(layout.counts_rows() && (has_separators || !layout.is_double_spaced));
    }
}
