//! Saves and loads a table as named columns, and fingerprints it. `docs/storage.md` lists the columns.

use bytemuck::{BoxBytes, Pod, Zeroable};

use super::answers::{Answer, History};
use super::optional::{OPTIONAL_COLUMNS, OptionalColumn, OptionalValues};
use super::{ReportTable, Transport};
use crate::csr::Csr;
use crate::error::{Error, Result};
use crate::math::random::mix;

/// The column with each agent's number of links.
pub const DEGREE: &str = "degree";
/// The column with each agent's number of reports.
pub const REPORT_COUNT: &str = "report_count";
const NEIGHBOUR: &str = "neighbour";
const REPORT_EVENT: &str = "report_event";
const REPORT_LABEL: [&str; 2] = ["report_label", "report_value"];
const HISTORY_LENGTH: &str = "tally_length";
const HISTORY: &str = "tally";

/// One worker's part of a column that is to be saved.
pub struct StoredColumn {
    pub name: &'static str,
    pub bytes: BoxBytes,
}

impl StoredColumn {
    pub fn new<T: Pod>(name: &'static str, values: Vec<T>) -> Self {
        Self { name, bytes: bytemuck::box_bytes_of(values.into_boxed_slice()) }
    }

    /// A column of labels. They take 16 bits under the first of the `names`, or if `is_wide`, 32 bits under the second.
    pub fn of_labels(names: [&'static str; 2], is_wide: bool, labels: Vec<u32>) -> Self {
        match is_wide {
            false => Self::new(names[0], labels.into_iter().map(|label| label as u16).collect()),
            true => Self::new(names[1], labels),
        }
    }
}

/// A saved set of columns. All workers read a column at once, and each gets the part after that of the worker before
/// it.
pub trait ColumnSource {
    fn has(&self, name: &str) -> bool;

    /// This worker's next `count` values of a column.
    fn read<T: Pod>(&mut self, name: &'static str, count: usize) -> Result<Vec<T>>;

    /// Reads what [`StoredColumn::of_labels`] has written. The largest 16-bit number becomes the largest 32-bit one.
    fn read_labels(&mut self, names: [&'static str; 2], is_wide: bool, count: usize) -> Result<Vec<u32>> {
        if is_wide {
            return self.read(names[1], count);
        }
        let widen = |label: u16| if label == u16::MAX { u32::MAX } else { label.into() };
        Ok(self.read(names[0], count)?.into_iter().map(widen).collect())
    }
}

fn read_csr(
    source: &mut impl ColumnSource,
    lengths: &'static str,
    values: &'static str,
    rows: usize,
) -> Result<Csr<u32>> {
    let starts = Csr::<u32>::starts_of(source.read(lengths, rows)?)?;
    Ok(Csr { values: source.read(values, starts[rows] as usize)?, starts })
}

/// The bytes of one optional column, for the first `rows` rows.
fn optional_bytes(column: &OptionalColumn, values: &OptionalValues, rows: usize) -> Vec<u8> {
    let mut bytes = vec![0; rows * column.bytes.len()];
    for (cell, optional) in bytes.chunks_exact_mut(column.bytes.len()).zip(values.stored()) {
        cell.copy_from_slice(&bytemuck::bytes_of(optional)[column.bytes.clone()]);
    }
    bytes
}

/// Reads those optional columns that were saved, under the names that `name_of` gives them.
fn read_optional(
    source: &mut impl ColumnSource,
    name_of: fn(&OptionalColumn) -> &'static str,
    rows: usize,
) -> Result<OptionalValues> {
    let mut values = OptionalValues::default();
    for column in OPTIONAL_COLUMNS {
        if !source.has(column.of_reports) {
            continue;
        }
        let bytes: Vec<u8> = source.read(name_of(column), rows * column.bytes.len())?;
        // From the last row to the first, so that the values are allocated once.
        for (row, cell) in bytes.chunks_exact(column.bytes.len()).enumerate().rev() {
            let mut optional = values.get(row);
            bytemuck::bytes_of_mut(&mut optional)[column.bytes.clone()].copy_from_slice(cell);
            values.set(row, optional);
        }
    }
    Ok(values)
}

/// Sums of a hash of every row. They do not depend on how the rows are split over tables or workers.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Checksums {
    pub reports: u64,
    pub links: u64,
    /// One for each of the [`OPTIONAL_COLUMNS`]. It is 0 if no report has a value there.
    pub optional: [u64; OPTIONAL_COLUMNS.len()],
}

impl ReportTable {
    /// The columns to save. An optional column is among them if a report on any worker has a value in it.
    pub fn into_columns(self, transport: &mut impl Transport, has_wide_labels: bool) -> Result<Vec<StoredColumn>> {
        // No `..` here, so that a new field cannot be left out.
        let Self { neighbours, events, labels, optional, history } = self;
        let mut columns = Vec::new();
        for column in OPTIONAL_COLUMNS {
            let mut values = optional.stored().iter().chain(history.optional.stored());
            if transport.on_any_worker(values.any(|optional| column.value(optional).is_some()))? {
                let of_history = optional_bytes(column, &history.optional, history.rows.len());
                columns.push(StoredColumn::new(column.of_reports, optional_bytes(column, &optional, labels.len())));
                columns.push(StoredColumn::new(column.of_history, of_history));
            }
        }
        let mut history_lengths = vec![0u32; events.rows()];
        history.iter().for_each(|(agent, _)| history_lengths[agent as usize] += 3);
        columns.extend([
            StoredColumn::new(DEGREE, neighbours.lengths()),
            StoredColumn::new(NEIGHBOUR, neighbours.values),
            StoredColumn::new(REPORT_COUNT, events.lengths()),
            StoredColumn::new(REPORT_EVENT, events.values),
            StoredColumn::of_labels(REPORT_LABEL, has_wide_labels, labels),
            StoredColumn::new(HISTORY_LENGTH, history_lengths),
            StoredColumn::new(HISTORY, history.rows),
        ]);
        Ok(columns)
    }

    /// Whether a saved table has any optional column. `has` says whether it has a column of some name.
    pub fn has_optional_columns(has: impl Fn(&str) -> bool) -> bool {
        OPTIONAL_COLUMNS.iter().any(|column| has(column.of_reports))
    }

    /// Loads the table of this worker's next `agents` agents.
    pub fn load(source: &mut impl ColumnSource, agents: usize, has_wide_labels: bool) -> Result<Self> {
        let neighbours = read_csr(source, DEGREE, NEIGHBOUR, agents)?;
        let events = read_csr(source, REPORT_COUNT, REPORT_EVENT, agents)?;
        let labels = source.read_labels(REPORT_LABEL, has_wide_labels, events.values.len())?;
        let optional = read_optional(source, |column| column.of_reports, labels.len())?;

        let words = read_csr(source, HISTORY_LENGTH, HISTORY, agents)?;
        let of_history = read_optional(source, |column| column.of_history, words.values.len() / 3)?;
        let mut history = History::default();
        for agent in 0..agents {
            for &[event, label, count] in
                bytemuck::try_cast_slice::<u32, [u32; 3]>(words.row(agent)).map_err(Error::internal)?
            {
                let optional = of_history.get(history.rows.len());
                history.push(agent as u32, Answer { event, label, optional, count });
            }
        }
        Ok(Self { neighbours, events, labels, optional, history })
    }

    /// Adds this table's rows to the checksums. `hash_of_agent` is a hash of the agent's id.
    ///
    /// The history has no part in them, because no method sees it. The formulas are fixed by the stored formats.
    pub fn checksums(&self, hash_of_agent: impl Fn(usize) -> u64, sums: &mut Checksums) {
        let add = |sum: &mut u64, hash: u64| *sum = sum.wrapping_add(hash);
        for agent in 0..self.events.rows() {
            let id = hash_of_agent(agent);
            self.neighbours.row(agent).iter().for_each(|&other| add(&mut sums.links, mix(id ^ u64::from(other))));
            for Answer { event, label, optional, .. } in self.events.positions(agent).map(|at| self.answer(at)) {
                let report = mix(id ^ u64::from(event) << 16 ^ u64::from(label));
                add(&mut sums.reports, report);
                if optional.is_empty() {
                    continue;
                }
                for (column, sum) in OPTIONAL_COLUMNS.iter().zip(&mut sums.optional) {
                    let Some(bytes) = column.value(&optional) else { continue };
                    add(sum, bytes.iter().fold(report, |hash, &byte| mix(hash ^ u64::from(byte))));
                }
            }
        }
    }
}
