//! What every format gives: a sample of its first records, and then all of them, one by one.

use std::collections::HashMap;

/// The first rows of a table; at least one.
#[derive(Default)]
pub struct Sample {
    pub rows: Vec<Vec<String>>,
    /// The format itself says that the first row names the columns.
    pub is_named: bool,
    /// There are no more rows.
    pub is_whole: bool,
    /// Lists and objects are values of the format, and no text.
    pub is_json: bool,
    /// A row is a member of one JSON object: its key and its value.
    pub is_keyed: bool,
    /// The column that the format says names the rows.
    pub index: Option<usize>,
    /// The first line, if it is a comment.
    pub banner: String,
}

/// Takes records. An error is what is wrong with the record.
pub trait Sink {
    /// The columns' names, for a format that has keys.
    fn names(&self) -> &[String];

    /// The columns that it reads.
    fn used(&self) -> &[usize];

    /// Whether a key that is not among the names would be data that is lost.
    fn takes_every_column(&self) -> bool;

    /// The next record has this number, from 0.
    fn seek(&mut self, number: u64);

    fn record<'c>(&mut self, length: usize, cell: impl Fn(usize) -> &'c [u8]) -> Result<(), String>;

    /// A line with no text, but perhaps with separators.
    fn blank(&mut self, has_separators: bool);
}

pub fn commonest(values: impl Iterator<Item = usize>) -> usize {
    let mut counts = HashMap::new();
    values.for_each(|value| *counts.entry(value).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(value, count)| (count, usize::MAX - value)).map_or(0, |(value, _)| value)
}

pub fn is_number(cell: &str) -> bool {
    cell.bytes().any(|byte| byte.is_ascii_digit()) && cell.parse::<f64>().is_ok()
}
