//! One worker's part of the data: its agents, with their links and reports, and its events.

pub mod build;
pub mod formula;
mod ids;
mod partition;
mod rank_set;

use std::ops::Range;

pub use ids::{Id, Ids};
pub use partition::{Partition, block_size};
pub use rank_set::{BitSet, RankSet};
use serde::{Deserialize, Serialize};
use sprs::{CsMatI, IndPtr};

use crate::error::{Error, Result};
use build::Rows;

/// The most labels that a data set can have.
pub const MAX_LABELS: usize = 1000;

/// The most agents in a batch, and in a block.
pub const BATCH: usize = 64;

/// The size of the whole data set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sizes {
    pub agents: u64,
    pub events: u64,
    pub labels: usize,
    pub reports: u64,
    pub links: u64,
}

/// The agents or events that a worker touches, its own and its copies of others', under local indices.
///
/// Local order is global order. So the copies from one owner are contiguous, and a sum over a CSR row has the
/// same order of terms under any partition.
#[derive(Debug)]
pub struct Space {
    /// The global index of each.
    pub global: Vec<u32>,
    /// The local indices of the worker's own.
    pub own: Range<usize>,
    /// The global index of the first of those.
    pub first: u32,
}

impl Space {
    /// The space of `own` and `indices`, which are rewritten from global to local.
    fn covering(own: Range<u32>, indices: &mut [u32]) -> Self {
        let mut set = BitSet::of(indices);
        own.clone().for_each(|index| set.insert(index));
        let global: Vec<u32> = set.iter().collect();
        if global.last().is_some_and(|&last| last as usize >= global.len()) {
            let ranks = set.ranked();
            indices.iter_mut().for_each(|index| *index = ranks.rank(*index));
        }
        let start = global.partition_point(|&index| index < own.start);
        Self { global, own: start..start + own.len(), first: own.start }
    }

    pub fn len(&self) -> usize {
        self.global.len()
    }

    /// The local indices of those within a global range.
    pub fn within(&self, range: Range<u32>) -> Range<usize> {
        self.global.partition_point(|&i| i < range.start)..self.global.partition_point(|&i| i < range.end)
    }

    /// The place of the worker's own rows in a table with `width` values for each local index.
    pub fn own_rows(&self, width: usize) -> Range<usize> {
        self.own.start * width..self.own.end * width
    }
}

/// Reports as CSR by agent, sorted by event and label.
///
/// They are no `CsMat`, which allows one entry per cell: an agent may give one event two labels.
#[derive(Debug)]
pub struct Reports {
    starts: IndPtr<u32>,
    /// Local indices.
    pub events: Vec<u32>,
    pub labels: Vec<u16>,
}

impl Reports {
    /// The reports of a range of own agents.
    #[inline(always)]
    pub fn of_all(&self, agents: Range<usize>) -> Range<usize> {
        let starts = self.starts.raw_storage();
        starts[agents.start] as usize..starts[agents.end] as usize
    }

    /// The own agent that has made a report, given one that is not after it.
    pub fn agent_of(&self, report: usize, earliest: usize) -> usize {
        let ends = &self.starts.raw_storage()[earliest + 1..];
        let reach = (0..)
            .map(|power| 1 << power)
            .find(|&reach| ends.get(reach).is_none_or(|&end| end as usize > report))
            .unwrap_or(0);
        earliest + ends[..reach.min(ends.len())].partition_point(|&end| end as usize <= report)
    }

    /// The reports of an own agent.
    #[inline(always)]
    pub fn of(&self, agent: usize) -> Range<usize> {
        self.of_all(agent..agent + 1)
    }

    pub fn len(&self) -> usize {
        self.events.len()
    }
}

/// What a method sees. "Own agent `n`" and "own event `e`" count from the worker's first.
#[derive(Debug)]
pub struct Shard {
    pub sizes: Sizes,
    pub agents: Space,
    pub events: Space,
    /// Own agents by local agents.
    pub links: CsMatI<(), u32, u32>,
    pub reports: Reports,
    /// The number of reports on each own event, from all shards. Until they are summed, this shard's on each local one.
    pub event_reports: Vec<u32>,
    /// See [`block_size`]. It is 1 where the shards are not cut between blocks.
    pub block_size: usize,
    /// The value of each label, if all are numbers.
    pub label_values: Vec<f64>,
    /// Own events whose label is known, in ascending order, with that label.
    pub gold: Vec<(u32, u16)>,
}

impl Shard {
    /// Takes the rows of own agents, in global indices: their neighbours, and their reports' events and labels.
    pub fn new(
        sizes: Sizes,
        [own_agents, own_events]: [Range<u32>; 2],
        mut links: Rows<u32>,
        mut events: Rows<u32>,
        labels: Vec<u16>,
    ) -> Result<Self> {
        let agents = Space::covering(own_agents, &mut links.values);
        let space = Space::covering(own_events, &mut events.values);
        let entries = vec![(); links.values.len()];
        let links = CsMatI::try_new((agents.own.len(), agents.len()), links.starts, links.values, entries)
            .map_err(|(.., error)| Error::internal(error))?;
        let starts = IndPtr::new_checked(events.starts).map_err(|(_, error)| Error::internal(error))?;
        let mut event_reports = vec![0; space.len()];
        events.values.iter().for_each(|&event| event_reports[event as usize] += 1);
        let reports = Reports { starts, events: events.values, labels };
        Ok(Self {
            sizes,
            agents,
            events: space,
            links,
            reports,
            event_reports,
            block_size: block_size(sizes.agents) as usize,
            label_values: Vec::new(),
            gold: Vec::new(),
        })
    }

    pub fn own_agents(&self) -> usize {
        self.agents.own.len()
    }

    /// The known label of an own event.
    pub fn gold_of(&self, event: usize) -> Option<u16> {
        self.gold.binary_search_by_key(&(event as u32), |gold| gold.0).ok().map(|place| self.gold[place].1)
    }

    /// The global index of an own agent.
    #[inline(always)]
    pub fn agent_index(&self, agent: usize) -> u64 {
        u64::from(self.agents.first) + agent as u64
    }

    /// The place of an own agent's neighbours in `links.indices()`.
    #[inline(always)]
    pub fn link_ends(&self, agent: usize) -> Range<usize> {
        self.link_ends_of_all(agent..agent + 1)
    }

    #[inline(always)]
    pub fn link_ends_of_all(&self, agents: Range<usize>) -> Range<usize> {
        let starts = self.links.indptr().into_raw_storage();
        starts[agents.start] as usize..starts[agents.end] as usize
    }

    /// The local indices of an own agent's neighbours.
    #[inline(always)]
    pub fn neighbours(&self, agent: usize) -> &[u32] {
        &self.links.indices()[self.link_ends(agent)]
    }

    /// The own agents in batches of a size that suits kernels. A batch holds whole blocks.
    pub fn batches(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.own_agents();
        (0..count).step_by(BATCH).map(move |start| start..count.min(start + BATCH))
    }

    /// Whether a block ends with this own agent.
    #[inline(always)]
    pub fn ends_block(&self, agent: usize) -> bool {
        (agent + 1) & (self.block_size - 1) == 0 || agent + 1 == self.own_agents()
    }

    /// The own agents, block by block; see [`block_size`].
    pub fn blocks(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let (count, size) = (self.own_agents(), self.block_size);
        (0..count).step_by(size).map(move |start| start..count.min(start + size))
    }
}
