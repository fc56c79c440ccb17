//! Which worker owns which indices.

use std::ops::Range;
use std::sync::Arc;

/// The largest number of agents that a kernel processes at once. It is also the largest [`block_size`].
pub const BATCH: usize = 64;

/// Divides the indices `0..total` into one contiguous range for each worker. A range may be empty.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(from = "Vec<u32>", into = "Vec<u32>")]
pub struct Partition {
    bounds: Vec<u32>,
    /// The owner of each multiple of `2^shift`, from which the search for an owner starts.
    guide: Arc<[u32]>,
    shift: u32,
}

/// The fewest entries for each worker in a partition's guide.
const GUIDE_PER_WORKER: usize = 16;
/// The fewest entries in a guide. With so many, an entry nearly always names the owner itself, and no search is needed.
const MIN_GUIDE: usize = 1 << 11;

/// Takes the first index of each worker, followed by the total.
impl From<Vec<u32>> for Partition {
    fn from(bounds: Vec<u32>) -> Self {
        let total = bounds[bounds.len() - 1];
        let shift = (total as usize / (GUIDE_PER_WORKER * bounds.len()).max(MIN_GUIDE)).max(1).ilog2();
        let owner = |index: u32| bounds[1..bounds.len() - 1].partition_point(|&bound| bound <= index) as u32;
        Self { guide: (0..=total >> shift).map(|cell| owner(cell << shift)).collect(), bounds, shift }
    }
}

impl From<Partition> for Vec<u32> {
    fn from(partition: Partition) -> Self {
        partition.bounds
    }
}

/// The number of consecutive agents whose statistics are summed in floating point before the sum is rounded to fixed
/// point. Such a run of agents is a *block*.
///
/// Floating-point sums depend on the order of their terms. A partition never cuts a block, and the size depends only on
/// the data, so the result does not depend on the number of workers.
pub fn block_size(agents: u64) -> u32 {
    (agents / 1024).next_power_of_two().min(BATCH as u64) as u32
}

/// An amount of work that the owner of an index has to do.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub index: u32,
    pub work: u32,
}

/// A binary search over `0..count`. Returns the first number for which `is_before` is false, or else `count`.
#[inline]
pub(crate) fn partition_point(count: usize, is_before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, count);
    while low < high {
        let middle = low.midpoint(high);
        if is_before(middle) { low = middle + 1 } else { high = middle }
    }
    low
}

impl Partition {
    /// Divides a stretch of the indices so that the workers get about equal work in all. Returns how many of these
    /// `indices` each worker gets. The sums over all stretches are the lengths of a partition.
    ///
    /// Every index costs `base`. The `loads`, sorted by index, add to the cost of some. `work` has the cost of all
    /// indices before the stretch, and of all indices. The stretch starts at a multiple of `block`, and each block goes
    /// to the worker whose share of the total work contains the block's midpoint.
    pub fn balanced_lengths(
        indices: Range<u32>,
        block: u32,
        base: u64,
        loads: &[Workload],
        work: [u64; 2],
        workers: usize,
    ) -> Vec<i64> {
        let [earlier, total] = work;
        let mut before = vec![earlier];
        loads.iter().for_each(|load| before.push(before[before.len() - 1] + u64::from(load.work)));
        let offset = |number: usize| (number * block as usize).min(indices.len());
        let work_before = |number: usize| {
            let index = indices.start + offset(number) as u32;
            u128::from(base * offset(number) as u64 + before[loads.partition_point(|load| load.index < index)])
        };
        let blocks = indices.len().div_ceil(block as usize);
        let mut lengths = vec![0; workers];
        let owner = |number: usize| {
            let centre = work_before(number) + work_before(number + 1);
            ((centre * workers as u128).saturating_sub(1) / (2 * u128::from(total)).max(1)) as usize
        };
        let mut first = 0;
        while first < blocks {
            let worker = owner(first);
            let end = partition_point(blocks, |number| owner(number) <= worker);
            lengths[worker] = (offset(end) - offset(first)) as i64;
            first = end;
        }
        lengths
    }

    /// Ranges whose lengths differ by at most one.
    pub fn even(count: u64, workers: usize) -> Self {
        Vec::from_iter((0..=workers as u64).map(|worker| (count * worker / workers as u64) as u32)).into()
    }

    /// Ranges of the given lengths.
    pub fn from_lengths(lengths: impl IntoIterator<Item = u32>) -> Self {
        let mut bounds = vec![0];
        for length in lengths {
            bounds.push(bounds[bounds.len() - 1] + length);
        }
        bounds.into()
    }

    /// The number of indices.
    #[inline]
    pub fn total(&self) -> u64 {
        self.bounds[self.bounds.len() - 1].into()
    }

    /// The indices that a worker owns.
    #[inline]
    pub fn range(&self, worker: usize) -> Range<u32> {
        self.range_of_all(worker..worker + 1)
    }

    /// The indices that some consecutive workers own together.
    #[inline]
    pub fn range_of_all(&self, workers: Range<usize>) -> Range<u32> {
        self.bounds[workers.start]..self.bounds[workers.end]
    }

    /// The worker that owns an index. An index past the end goes to the last worker.
    #[inline(always)]
    pub fn owner(&self, index: u32) -> usize {
        let (guide, bounds) = (&*self.guide, self.bounds.as_slice());
        // Handling this case first spares the loop a test for the last worker, which would often be mispredicted.
        if index >= bounds[bounds.len() - 1] {
            return bounds.len() - 2;
        }
        let mut worker = guide[(index >> self.shift) as usize] as usize;
        while bounds[worker + 1] <= index {
            worker += 1;
        }
        worker
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Balances the indices in stretches of every length, which must all give the same partition.
    fn balanced(count: u32, block: u32, base: u64, loads: &[Workload], workers: usize) -> Partition {
        let work_before = |index: u32| {
            let earlier = loads.iter().filter(|load| load.index < index);
            base * u64::from(index) + earlier.map(|load| u64::from(load.work)).sum::<u64>()
        };
        let in_stretches = |length: u32| {
            let mut sums = vec![0; workers];
            for start in (0..count).step_by(length as usize) {
                let indices = start..count.min(start + length);
                let loads: Vec<_> = loads.iter().copied().filter(|load| indices.contains(&load.index)).collect();
                let work = [start, count].map(work_before);
                let lengths = Partition::balanced_lengths(indices, block, base, &loads, work, workers);
                sums.iter_mut().zip(lengths).for_each(|(sum, length)| *sum += length as u32);
            }
            Partition::from_lengths(sums)
        };
        let whole = in_stretches(count);
        assert!((1..=count / block).all(|blocks| in_stretches(blocks * block) == whole));
        whole
    }

    #[test]
    fn a_heavy_index_gets_a_worker_to_itself() {
        let partition = balanced(7, 1, 1, &[Workload { index: 3, work: 2 }], 3);
        assert_eq!(partition.bounds, [0, 3, 4, 7]);
        assert_eq!([0, 2, 3, 4, 6].map(|index| partition.owner(index)), [0, 0, 1, 2, 2]);
    }

    #[test]
    fn no_block_is_cut() {
        let loads: Vec<Workload> = (90..100).map(|index| Workload { index, work: 10 }).collect();
        assert_eq!(balanced(100, 8, 1, &loads, 4).bounds, [0, 48, 88, 96, 100]);
    }

    #[test]
    fn spare_workers_get_empty_ranges() {
        let partition = balanced(1, 1, 5, &[], 4);
        assert_eq!(partition.range(partition.owner(0)), 0..1);
        assert_eq!((0..4).map(|worker| partition.range(worker).len()).sum::<usize>(), 1);
    }
}
