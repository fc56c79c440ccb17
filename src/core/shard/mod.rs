//! One worker's part of the data: its agents, with their links and reports, and its events.

mod accumulator;
mod candidates;
mod form;
mod ids;
mod indexed_set;
pub mod keyed;
mod link_counts;
mod prior_counts;
mod replicated;
#[allow(unsafe_code)]
mod shared;
mod space;
pub mod spreadsheet_guard;

use std::ops::Range;

pub use accumulator::{Accumulator, FEW_THREADS, Stripes, Terms};
pub use candidates::{Candidates, MAX_CANDIDATES};
pub use form::Form;
pub use ids::{Id, Ids};
pub use indexed_set::{BitSet, IndexedSet, set_shared_bit};
pub use prior_counts::{PriorCount, PriorCounts};
pub use replicated::{Replicated, Word};
use serde::{Deserialize, Serialize};
pub use shared::{SharedTable, Zeroed};
pub use space::Space;
use sprs::{CsMatI, IndPtr};

use crate::csr::Csr;
use crate::error::{Error, Result};
pub use crate::partition::{BATCH, Partition, Workload, block_size};
use crate::table::{OptionalValues, ReportTable};

/// The most labels that a confusion matrix can cover. Up to this number, every worker also has a list of all labels.
pub const MAX_LABELS: usize = 1000;

/// The size of the whole data set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sizes {
    pub agents: u64,
    pub events: u64,
    pub labels: usize,
    pub reports: u64,
    pub links: u64,
}

/// The reports of the local agents, in compressed sparse rows. An agent's reports are sorted by event and label.
///
/// This cannot be an `sprs` matrix, which allows one entry for each row and column: an agent may give an event two
/// labels.
#[derive(Debug)]
pub struct Reports {
    starts: IndPtr<u32>,
    /// The slot of each report's event.
    pub events: Vec<u32>,
    /// The position of each report's label in its event's row.
    pub labels: Vec<u16>,
    pub optional: OptionalValues,
}

impl Reports {
    /// `events` has a row for each local agent. `labels` has one entry for each value of `events`.
    pub fn new(events: Csr<u32>, labels: Vec<u16>) -> Result<Self> {
        let starts = IndPtr::new_checked(events.starts).map_err(|(_, error)| Error::internal(error))?;
        Ok(Self { starts, events: events.values, labels, optional: OptionalValues::default() })
    }

    /// The reports of a range of local agents.
    #[inline(always)]
    pub fn of_all(&self, agents: Range<usize>) -> Range<usize> {
        let starts = self.starts.raw_storage();
        starts[agents.start] as usize..starts[agents.end] as usize
    }

    /// Finds the local agent that made a report. The search starts at the agent `earliest` and doubles its reach, so it
    /// is fast when reports are visited in order.
    pub fn agent_of(&self, report: usize, earliest: usize) -> usize {
        let ends = &self.starts.raw_storage()[earliest + 1..];
        let reach = (0..)
            .map(|power| 1 << power)
            .find(|&reach| ends.get(reach).is_none_or(|&end| end as usize > report))
            .unwrap_or(0);
        earliest + ends[..reach.min(ends.len())].partition_point(|&end| end as usize <= report)
    }

    /// The reports of a local agent.
    #[inline(always)]
    pub fn of(&self, agent: usize) -> Range<usize> {
        self.of_all(agent..agent + 1)
    }

    #[expect(clippy::len_without_is_empty, reason = "no caller asks")]
    #[inline]
    pub fn len(&self) -> usize {
        self.events.len()
    }
}

/// One worker's part of the data, which is all that a method sees.
///
/// Unless a comment says otherwise, an `agent` or `event` argument is a local index, and a `report` is a position in
/// [`Self::reports`].
#[derive(Debug)]
pub struct Shard {
    pub sizes: Sizes,
    /// The number of labels without the rare ones. With a matrix it equals `sizes.labels`.
    pub common_labels: usize,
    /// The slots of the agents.
    pub agents: Space,
    /// The slots of the events.
    pub events: Space,
    /// The social graph, with a row for each local agent and a column for each agent slot.
    pub links: CsMatI<(), u32, u32>,
    pub reports: Reports,
    /// The number of reports on each local event, from all shards.
    pub event_reports: Vec<u32>,
    /// See [`block_size`]. It is 1 for a saved or updated model, whose partition may cut anywhere.
    pub block_size: usize,
    /// The numeric value of each label, or with [`Candidates`] of each local candidate. The unit is the smallest gap
    /// between two values. It is empty unless all labels are numbers.
    pub label_values: Vec<f64>,
    /// `None` if the shard has the matrix form.
    pub candidates: Option<Candidates>,
    /// The local events that have a gold label, in ascending order, each with that label's position in its row.
    pub gold: Vec<(u32, u16)>,
    pub prior_counts: PriorCounts,
}

/// Builds [`Shard::links`] from the slots of each local agent's neighbours.
pub fn link_matrix(agents: &Space, neighbours: Csr<u32>) -> Result<CsMatI<(), u32, u32>> {
    let entries = vec![(); neighbours.values.len()];
    CsMatI::try_new((agents.local.len(), agents.len()), neighbours.starts, neighbours.values, entries)
        .map_err(|(.., error)| Error::internal(error))
}

/// The indices that [`Shard::to_table`] gives to agents and events, for each slot.
#[derive(Clone, Copy)]
pub struct SlotIndices<'a> {
    pub agents: &'a [u32],
    pub events: &'a [u32],
}

/// Copies some rows of a CSR matrix. `value` gives the new value for each position in the old matrix.
fn copy_rows(starts: &[u32], rows: &Range<usize>, value: impl Fn(usize) -> u32) -> Csr<u32> {
    let starts = &starts[rows.start..=rows.end];
    let positions = starts[0] as usize..starts[rows.len()] as usize;
    // Spare room costs no memory until it is used, and lets a small batch be merged without a second copy.
    let mut values = Vec::with_capacity(positions.len() + positions.len() / 16);
    values.extend(positions.map(value));
    Csr { starts: starts.iter().map(|start| start - starts[0]).collect(), values }
}

impl Shard {
    /// The global index of every slot.
    pub fn global_indices(&self) -> SlotIndices<'_> {
        SlotIndices { agents: &self.agents.global, events: &self.events.global }
    }

    /// The reports and links of some local agents as a table, without any history. `label` gives each report's label.
    pub fn to_table(
        &self,
        agents: Range<usize>,
        indices: SlotIndices<'_>,
        label: impl Fn(usize) -> u32,
    ) -> ReportTable {
        let Reports { starts, events, optional, labels: _ } = &self.reports;
        let neighbours = self.links.indices();
        ReportTable {
            neighbours: copy_rows(self.links.indptr().raw_storage(), &agents, |end| {
                indices.agents[neighbours[end] as usize]
            }),
            events: copy_rows(starts.raw_storage(), &agents, |report| indices.events[events[report] as usize]),
            labels: copy_rows(starts.raw_storage(), &agents, label).values,
            optional: optional.slice(self.reports.of_all(agents)),
            history: Default::default(),
        }
    }

    pub fn form(&self) -> Form {
        if self.candidates.is_some() { Form::Candidates } else { Form::Matrix }
    }

    #[inline]
    pub fn local_agents(&self) -> usize {
        self.agents.local.len()
    }

    /// The layout of a table with one value for each cell: its slots, and the number of values in each. In the matrix
    /// form a slot is an event, with a value for every label. Otherwise a slot is a single candidate.
    #[inline]
    pub fn cells(&self) -> (&Space, usize) {
        self.candidates.as_ref().map_or((&self.events, self.sizes.labels), |candidates| (&candidates.cells, 1))
    }

    /// The number of local cells.
    pub fn local_cells(&self) -> usize {
        self.cells().0.local.len() * self.cells().1
    }

    /// The number of labels in every event's row, if the shard has the matrix form.
    pub fn matrix_labels(&self) -> Option<usize> {
        self.candidates.is_none().then_some(self.sizes.labels)
    }

    /// The values of the labels in a local event's row, if all labels are numbers.
    pub fn values_in(&self, event: usize) -> Option<&[f64]> {
        let row = if self.candidates.is_some() { self.row(event) } else { 0..self.sizes.labels };
        self.label_values.get(row)
    }

    /// The local indices of a local event's cells.
    #[inline(always)]
    pub fn row(&self, event: usize) -> Range<usize> {
        match &self.candidates {
            Some(candidates) => candidates.starts[event] as usize..candidates.starts[event + 1] as usize,
            None => event * self.sizes.labels..(event + 1) * self.sizes.labels,
        }
    }

    /// The cell of a report's event and label, as an offset in a table with the layout of [`Self::cells`].
    #[inline(always)]
    pub fn cell(&self, report: usize) -> usize {
        match &self.candidates {
            Some(candidates) => candidates.of_report[report] as usize,
            None => self.reports.events[report] as usize * self.sizes.labels + usize::from(self.reports.labels[report]),
        }
    }

    /// The global index of a local report's event.
    #[inline(always)]
    pub fn event_of(&self, report: usize) -> u32 {
        self.events.index_of(self.reports.events[report])
    }

    /// Like [`Self::event_of`], for a loop over the reports in their order. It prefetches what a later call will need.
    #[inline(always)]
    pub fn event_of_prefetching(&self, report: usize) -> u32 {
        const AHEAD: usize = 24;
        self.reports.events.get(report + AHEAD).inspect(|&&later| self.events.prefetch_index(later));
        self.event_of(report)
    }

    /// A local agent's reports on one event, which is given by its global index.
    pub fn reports_on(&self, agent: usize, event: u32) -> impl Iterator<Item = usize> {
        let reports = self.reports.of(agent);
        let before = self.reports.events[reports.clone()].partition_point(|&e| self.events.global[e as usize] < event);
        reports.skip(before).take_while(move |&report| self.event_of(report) == event)
    }

    /// A local agent's reports without repeats. Repeats exist only under the setting `count_repeats`.
    pub fn distinct_reports(&self, agent: usize) -> impl Iterator<Item = usize> {
        let reports = self.reports.of(agent);
        let first = reports.start;
        reports.filter(move |&report| report == first || self.cell(report) != self.cell(report - 1))
    }

    /// Yields `(agent, report)` for every local report.
    pub fn agents_and_reports(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..self.local_agents()).flat_map(|agent| self.reports.of(agent).map(move |report| (agent, report)))
    }

    /// The index of a local report's label among all labels.
    #[inline(always)]
    pub fn label_of(&self, report: usize) -> u32 {
        self.candidates
            .as_ref()
            .map_or_else(|| self.reports.labels[report].into(), |candidates| candidates.report_labels[report])
    }

    /// The index among all labels of the label at a position in a local event's row.
    #[inline]
    pub fn label_at(&self, event: usize, position: usize) -> u32 {
        self.candidates
            .as_ref()
            .map_or(position as u32, |candidates| candidates.labels[self.row(event).start + position])
    }

    /// The position of a local event's gold label in its row, if it has one.
    #[inline]
    pub fn gold_of(&self, event: usize) -> Option<u16> {
        self.gold.binary_search_by_key(&(event as u32), |gold| gold.0).ok().map(|position| self.gold[position].1)
    }

    /// The global index of a local agent.
    #[inline(always)]
    pub fn agent_index(&self, agent: usize) -> u64 {
        u64::from(self.agents.first) + agent as u64
    }

    /// The range of `links.indices()` that holds a local agent's neighbours.
    #[inline(always)]
    pub fn link_ends(&self, agent: usize) -> Range<usize> {
        self.link_ends_of_all(agent..agent + 1)
    }

    #[inline(always)]
    pub fn link_ends_of_all(&self, agents: Range<usize>) -> Range<usize> {
        let starts = self.links.indptr().into_raw_storage();
        starts[agents.start] as usize..starts[agents.end] as usize
    }

    /// The slots of a local agent's neighbours.
    #[inline(always)]
    pub fn neighbours(&self, agent: usize) -> &[u32] {
        &self.links.indices()[self.link_ends(agent)]
    }

    fn chunks(&self, size: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.local_agents();
        (0..count).step_by(size).map(move |start| start..count.min(start + size))
    }

    /// The local agents in batches of a size that suits the kernels. A batch consists of whole blocks.
    #[inline]
    pub fn batches(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        self.chunks(BATCH)
    }

    /// Whether a block ends with this local agent.
    #[inline(always)]
    pub fn ends_block(&self, agent: usize) -> bool {
        (agent + 1) & (self.block_size - 1) == 0 || agent + 1 == self.local_agents()
    }

    /// The local agents, block by block; see [`block_size`].
    pub fn blocks(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        self.chunks(self.block_size)
    }
}
