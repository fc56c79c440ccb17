//! The interface between formats and layouts. A format first provides a [`Sample`], from which the layout is worked
//! out. It then gives every record to a [`RecordSink`].

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

/// The most rows of data in a sample that layouts are judged by.
pub const SAMPLE_ROWS: usize = 2000;
/// The most cells in a sample of a text or an Arrow file. It limits the sample of a very wide table.
pub const SAMPLE_CELLS: usize = 200_000;

/// The first rows of a table. There is at least one.
#[derive(Default)]
pub struct Sample {
    pub rows: Vec<Vec<String>>,
    /// The format itself names the columns, as Parquet does. The first row holds those names.
    pub is_named: bool,
    /// The table has no more rows than these.
    pub is_whole: bool,
    /// The format has lists and objects as values, so a cell that holds JSON is not just text that looks like it.
    pub is_json: bool,
    /// Each row is a member of one JSON object, and holds its key and its value.
    pub is_keyed: bool,
    /// The column that identifies the rows according to the format, such as a pandas index.
    pub index: Option<usize>,
    /// The first line of the file, if it is a comment. Some graph formats identify themselves there.
    pub banner: String,
    /// The second line of the file, if that is a comment too.
    pub comment: String,
}

impl Sample {
    /// Whether a sample that starts with a row of names, and has this many cells of data, may take another row.
    pub(super) fn has_room(&self, cells: usize) -> bool {
        self.rows.len() <= SAMPLE_ROWS && cells < SAMPLE_CELLS
    }
}

/// Receives the records of a file. An error describes the record, and the caller adds the file and the line.
pub trait RecordSink {
    /// Returns the names of the columns, which a format with keys needs to put values in order.
    fn names(&self) -> &[String];

    /// Returns the columns that the sink reads. A format may leave the others empty.
    fn used(&self) -> &[usize];

    /// Whether every column is data, so that ignoring an unknown key would lose reports.
    fn takes_every_column(&self) -> bool;

    /// Sets the number of the next record in the file, counting from 0.
    fn seek(&mut self, number: u64);

    /// Takes a record of `length` cells. `cell` returns the bytes in a column.
    fn record<'c>(&mut self, length: usize, cell: impl Fn(usize) -> &'c [u8]) -> Result<(), String>;

    /// Takes a line that has no text, although it may have separators.
    fn blank(&mut self, has_separators: bool);
}

pub fn count_distinct<T: Eq + Hash>(values: impl IntoIterator<Item = T>) -> usize {
    values.into_iter().collect::<HashSet<_>>().len()
}

/// Whether more than half of the values pass the test.
pub fn mostly<T>(values: &[T], test: impl Fn(&T) -> bool) -> bool {
    2 * values.iter().filter(|value| test(value)).count() > values.len()
}

/// Whether a row starts with `#` or `%`, so that it may be a comment.
pub fn is_comment_row(row: &[String]) -> bool {
    row[0].starts_with(['#', '%'])
}

/// Returns the most frequent value, or the smallest of those that tie. Returns 0 if there are no values.
pub fn commonest(values: impl Iterator<Item = usize>) -> usize {
    let mut counts = HashMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(value, count)| (count, usize::MAX - value)).map_or(0, |(value, _)| value)
}

pub fn is_number(cell: &str) -> bool {
    cell.bytes().any(|byte| byte.is_ascii_digit()) && cell.parse::<f64>().is_ok()
}
