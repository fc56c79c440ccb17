//! Results as columns, for a data frame.

use corroborate_core::error::{Error, Result};
use corroborate_core::shard::Ids;

use crate::job::present::tables::TableRows;
use crate::output::{Column, Encoder, Format, Style};

/// The style of rows whose cells are neither quoted nor escaped.
pub(super) const PLAIN: Style = Style { format: Format::Parquet, verbatim: true };

/// Selects a table of results. Where the command writes the same table, the columns are those of its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Each event's label.
    Truths,
    /// The probability of each label that an event can have.
    Candidates,
    /// Each agent's reliability, communities, bloc and flag.
    Agents,
    /// Each agent's confusion matrix. It takes at most 1,000 labels.
    Confusion,
    /// The blocs.
    Blocs,
    /// The events whose label a bloc would have changed.
    Swayed,
    /// The given number of events that are most worth checking by hand.
    Review(usize),
    /// The events whose label the last update has changed.
    Changes,
    /// The columns `agent` and `agreement`: the share of the agent's reports that give their event's inferred label.
    Records,
    /// The columns `id`, `index` and `value`: the method's own parameters for each agent. `docs/library.md` lists them.
    AgentParameters,
    /// The same for each event.
    EventParameters,
    /// The agents that the last update has flagged or cleared.
    FlagChanges,
}

/// A table of results, as named columns of equal length.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Table {
    /// Their names, in order.
    pub names: Vec<String>,
    /// The columns' values, in consecutive batches of rows. There is at least one batch.
    pub batches: Vec<Vec<Column>>,
}

impl Table {
    /// Builds a table with one batch, from one worker's rows. Their style must be [`PLAIN`].
    pub(super) fn of(mut rows: TableRows<'_>) -> Result<Self> {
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

    /// Builds a table with one batch, which has a row for every parameter of every id.
    pub(super) fn of_parameters(ids: &Ids, parameters_of: impl Fn(usize) -> Vec<f64>) -> Self {
        let mut text = String::new();
        let mut offsets = vec![0];
        let mut indices = Vec::new();
        let mut values = Vec::new();
        for (item, id) in ids.iter().enumerate() {
            for (index, value) in (0..).zip(parameters_of(item)) {
                text += &id.to_string();
                offsets.push(text.len() as i64);
                indices.push(index);
                values.push(value);
            }
        }
        let columns = vec![Column::Text { text, offsets }, Column::Count(indices), Column::Real(values)];
        Self { names: ["id", "index", "value"].map(String::from).into(), batches: vec![columns] }
    }

    pub(super) fn join(parts: Vec<Self>) -> Self {
        let names = parts.first().map(|part| part.names.clone()).unwrap_or_default();
        Self { names, batches: parts.into_iter().flat_map(|part| part.batches).collect() }
    }
}
