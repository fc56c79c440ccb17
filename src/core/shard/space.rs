//! The mapping between slots and global indices.

use std::ops::Range;
use std::sync::Arc;

use super::shared::{ReadGuard, SharedTable};
use crate::math::prefetch;

/// The agents, events or candidates for which a process has a row: those that its workers own, and replicas of those
/// that it needs from other processes. Their row numbers are *slots*, and all its threads use the same ones.
///
/// Slots are in the order of the global indices. So the replicas from one owner are contiguous, and a sum over an
/// agent's neighbours adds its terms in the same order under any partition.
#[derive(Clone, Debug)]
pub struct Space {
    /// The global index of each slot.
    pub global: Arc<ReadGuard<u32>>,
    /// The slots that this worker owns.
    pub local: Range<usize>,
    /// The global index of the first slot that this worker owns.
    pub first: u32,
}

impl Space {
    /// `global` must be sorted, and contain all of the range `local` that this worker owns.
    pub fn new(global: &Arc<SharedTable<u32>>, local: Range<u32>) -> Self {
        let global = Arc::new(global.read());
        let start = global.partition_point(|&index| index < local.start);
        Self { global, local: start..start + local.len(), first: local.start }
    }

    /// The slots of a job with one worker, which equal the global indices.
    pub fn whole(count: usize) -> Self {
        Self::new(&SharedTable::collect(count, 0..), 0..count as u32)
    }

    #[expect(clippy::len_without_is_empty, reason = "no caller asks")]
    #[inline]
    pub fn len(&self) -> usize {
        self.global.len()
    }

    /// The global indices that this worker owns.
    pub fn owned(&self) -> Range<u32> {
        self.first..self.first + self.local.len() as u32
    }

    /// The global index of a slot. It saves a read from memory if the slots are the global indices, as they are in a
    /// job of one process.
    #[inline(always)]
    pub fn index_of(&self, slot: u32) -> u32 {
        if self.is_whole() { slot } else { self.global[slot as usize] }
    }

    /// Prepares for a call of [`Self::index_of`].
    #[inline(always)]
    pub fn prefetch_index(&self, slot: u32) {
        if !self.is_whole() {
            prefetch(&self.global, slot as usize);
        }
    }

    #[inline(always)]
    fn is_whole(&self) -> bool {
        self.global.last().is_some_and(|&last| last as usize + 1 == self.global.len())
    }

    /// The slots whose global indices lie in a range.
    pub fn within(&self, range: Range<u32>) -> Range<usize> {
        self.global.partition_point(|&i| i < range.start)..self.global.partition_point(|&i| i < range.end)
    }

    /// The range that holds this worker's rows in a table with `width` values for each slot.
    #[inline]
    pub fn local_rows(&self, width: usize) -> Range<usize> {
        self.local.start * width..self.local.end * width
    }
}
