//! Results as columns, for a data frame.

use crate::error::{Error, Result};
use crate::job::present::tables::Rows;
use crate::output::{Column, Encoder, Format, Style};

/// That of rows whose cells are plain.
pub(super) const PLAIN: Style = Style { format: Format::Parquet, verbatim: true };

/// A table of results. But for the last, each has the columns of the command's file of that name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Each event's label.
    Truths,
    /// The probability of every label in each event's state.
    Candidates,
    /// Each agent's reliability, communities and bloc.
    Agents,
    /// Each agent's confusion matrix. It takes at most 1,000 labels.
    Confusion,
    /// The blocs.
    Blocs,
    /// The events that a bloc would have turned.
    Swayed,
    /// So many of the events that are most worth checking.
    Review(usize),
    /// The events whose label the last update has changed.
    Changes,
    /// `agent`, and `agreement`: the share of its reports that give their event's label.
    Records,
}

/// Named columns of one length.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Table {
    /// Their names, in order.
    pub names: Vec<String>,
    /// Their values, in batches of rows that follow each other. There is at least one batch.
    pub batches: Vec<Vec<Column>>,
}

impl Table {
    /// One worker's batch.
    pub(super) fn of(mut rows: Rows<'_>) -> Result<Self> {
        rows.table.style = PLAIN;
        let mut encoder = Encoder::new(&rows.table);
        let (names, mut columns): (_, Vec<_>) =
            rows.table.columns.into_iter().map(|(name, cell)| (name, Column::new(cell))).unzip();
        for item in 0..rows.items {
            (rows.encode)(item, &mut encoder);
            let mut chunk = &encoder.chunk[..];
            while !chunk.is_empty() {
                Column::take_row(&mut columns, &mut chunk).map_err(Error::internal)?;
            }
            encoder.chunk.clear();
        }
        Ok(Self { names, batches: vec![columns] })
    }

    pub(super) fn join(parts: Vec<Self>) -> Self {
        let names = parts.first().map(|part| part.names.clone()).unwrap_or_default();
        Self { names, batches: parts.into_iter().flat_map(|part| part.batches).collect() }
    }
}
