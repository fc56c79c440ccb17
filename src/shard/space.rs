//! Local indices.

use std::ops::Range;

use super::rank_set::BitSet;

/// The agents, events or candidates that a worker touches, its own and its copies of others', under local indices.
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
    pub fn covering(own: Range<u32>, indices: &mut [u32]) -> Self {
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
