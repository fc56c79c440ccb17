//! Reads the rows of a graph.

use std::collections::HashMap;

use corroborate_core::error::quoted;
use corroborate_core::remedy::{AS_ADJACENCY, GRAPH};

use super::sink::{AnswerSink, Cells};
use crate::formats::json;
use crate::layouts::layout::{Layout, Links, RowKind, Weight};
use crate::layouts::links::{neighbours, weight};
use crate::tables::{FileKey, Node, Waiting};

/// Reads the rows of a graph in any of its tabular layouts.
pub struct GraphRowReader {
    file: FileKey,
    /// The number of nodes of a matrix or a METIS graph.
    size: u32,
    /// The position of each node of a matrix that has names.
    positions: HashMap<String, u32>,
    /// The number of entries read so far. It is compared with the number that the top of the file promises.
    pub rows: u64,
}

#[inline(always)]
fn is_link(sink: &mut AnswerSink<'_>, cell: &[u8], column: Weight) -> bool {
    let is_plainly_positive = matches!(cell, [] | [b'1'..=b'9', ..]);
    is_plainly_positive
        || weight(&String::from_utf8_lossy(cell))
            .filter(|&x| x != 0.0 || column.zero_is_no_link)
            .is_none_or(|x| sink.tables.weighs_as_link(x))
}

impl GraphRowReader {
    pub fn new(layout: &Layout, file: FileKey) -> Self {
        let size = layout.nodes.as_ref().and_then(|nodes| nodes.size).unwrap_or(0);
        let names = if let RowKind::Links(Links::Matrix { names, .. }) = &layout.shape { &names[..] } else { &[] };
        Self { file, size, positions: names.iter().cloned().zip(0..).collect(), rows: 0 }
    }

    fn edge(&self, sink: &mut AnswerSink<'_>, ends: [u32; 2]) -> Result<(), String> {
        sink.tables.wait(Waiting::Edge(self.file, ends.map(Node::Place)))
    }

    /// Converts a node's number, which counts from 1, to its position.
    fn position(&self, number: &[u8]) -> Result<u32, String> {
        let size = self.size;
        let position = str::from_utf8(number).ok().and_then(|number| number.parse::<u32>().ok()?.checked_sub(1));
        position
            .filter(|&position| position < size)
            .ok_or_else(|| format!("{} is no number from 1 to {size}, as the top of the file promises", quoted(number)))
    }

    #[inline(always)]
    pub fn row<'c>(&mut self, sink: &mut AnswerSink<'_>, length: usize, cell: impl Cells<'c>) -> Result<(), String> {
        let layout = sink.layout;
        let RowKind::Links(Links::Pairs { ends: [a, b], weight }) = &layout.shape else {
            return self.other_row(sink, length, &cell);
        };
        self.rows += 1;
        let from_path = |column: usize| layout.from_path.get(column.checked_sub(layout.names.len())?);
        let cell = |column: usize| from_path(column).map_or_else(|| cell(column), |(_, value)| value.as_bytes());
        if weight.is_some_and(|weight| !is_link(sink, cell(weight.column), weight)) {
            return Ok(());
        }
        if layout.nodes.is_some() {
            return self.edge(sink, [self.position(cell(*a))?, self.position(cell(*b))?]);
        }
        let a = sink.cleaner.bytes(cell(*a))?;
        let b = sink.cleaner.bytes(cell(*b))?;
        let is_json = || b.ends_with(b":") || json::nested(&String::from_utf8_lossy(&b)).is_some();
        if matches!(b.first(), Some(b'[' | b'{')) && is_json() {
            let remedy = format!("for a list of neighbours, pass {AS_ADJACENCY}");
            return Err(format!("the agent {} is a JSON list or object; {remedy}", quoted(&b)));
        }
        sink.tables.link(&a, &b)
    }

    #[inline(never)]
    fn other_row<'c>(&mut self, sink: &mut AnswerSink<'_>, length: usize, cell: &dyn Cells<'c>) -> Result<(), String> {
        let remedy = || format!("give {GRAPH} a list of pairs");
        match &sink.layout.shape {
            RowKind::Links(Links::Adjacency { separators, columns }) => {
                let columns = columns.map_or_else(|| (0..length).collect(), Vec::from);
                if let Some(&c) = columns.iter().find(|&&c| cell(c).starts_with(b"{\"")) {
                    let object = quoted(cell(c));
                    return Err(format!("{object} is a JSON object, and no list of neighbours; {}", remedy()));
                }
                let cells = columns.into_iter().map(|c| sink.cleaner.text(cell(c))).collect::<Result<Vec<_>, _>>()?;
                let mut ids = neighbours(cells.iter().map(|cell| &**cell), separators);
                let agent = ids.next().unwrap_or_default();
                let marks = &sink.layout.missing;
                ids.filter(|id| !marks.contains(id))
                    .try_for_each(|other| sink.tables.link(agent.as_bytes(), other.as_bytes()))?;
            }
            &RowKind::Links(Links::Matrix { has_row_names, ref names }) => {
                let size = self.size;
                let name = sink.cleaner.text(cell(0))?;
                let first = usize::from(has_row_names);
                let next_row = Some(self.rows as u32).filter(|&row| row < size);
                let row = if has_row_names { self.positions.get(&*name).copied() } else { next_row };
                let Some(row) = row.filter(|_| length == first + size as usize) else {
                    let name = quoted(&*name);
                    return Err(format!("the row {name} does not fit a square matrix of {size} agents; {}", remedy()));
                };
                let values = (0..size).map(|column| (column, cell(first + column as usize)));
                for (column, value) in values.filter(|cell| !matches!(cell.1, b"" | b"0")) {
                    let text = String::from_utf8_lossy(value);
                    let value = weight(&text).or(text.eq_ignore_ascii_case("true").then_some(1.0));
                    let value = value.ok_or_else(|| format!("{} is no number, as a matrix has", quoted(&*text)))?;
                    if value == 0.0 || value.is_nan() || !sink.tables.weighs_as_link(value) {
                        continue;
                    }
                    match names.get(row as usize).zip(names.get(column as usize)) {
                        Some((a, b)) => sink.tables.link(a.as_bytes(), b.as_bytes())?,
                        None => self.edge(sink, [row, column])?,
                    }
                }
                self.rows += 1;
            }
            &RowKind::Links(Links::Metis { before, stride }) => {
                sink.number += 1;
                let node = self.position(sink.number.to_string().as_bytes())?;
                for column in (before..length).step_by(stride) {
                    self.edge(sink, [node, self.position(cell(column))?])?;
                    self.rows += 1;
                }
            }
            _ => {}
        }
        Ok(())
    }
}
