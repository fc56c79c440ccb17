//! An array of integer sums that all threads of a process add to. The process holds it only once.
//!
//! An atomic addition for each term would be slow, especially on the popular events that every thread adds to. Instead,
//! the cells are dealt out in blocks to a few *stripes*, each behind its own lock. A thread collects its terms in one
//! list for each stripe, and adds a whole list while it holds the lock. Integer sums do not depend on the order of
//! their terms, so the result is the same in every run.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::shared::{SharedTable, WriteGuard, Zeroed};
use crate::math::{fixed, prefetch};

/// The number of consecutive cells that go to the same stripe.
const BLOCK: usize = 1 << 9;
/// The minimum and maximum number of stripes. Within them there are two for each thread, so threads seldom wait.
const STRIPES: [usize; 2] = [16, 128];
/// With up to this many threads, each can afford a private copy of all cells.
pub const FEW_THREADS: usize = 2;
/// The total size of one thread's lists, in 64-bit words. It is small enough for them to stay in the cache.
const LISTED_WORDS: usize = 1 << 15;
/// The room in a list for the row that takes it over its limit.
const SPARE_WORDS: usize = 16;

/// The sums that the threads of a process share.
pub struct Stripes(Vec<Mutex<WriteGuard<i64>>>);

impl Stripes {
    pub fn zeros(cells: usize, threads: usize) -> Self {
        let blocks = cells.div_ceil(BLOCK);
        let count = (2 * threads).clamp(STRIPES[0], STRIPES[1]).min(blocks).next_power_of_two();
        let length = blocks.div_ceil(count) * BLOCK;
        let table = Arc::new(SharedTable::zeros(count * length));
        Self((0..count).map(|stripe| Mutex::new(table.write(stripe * length..(stripe + 1) * length))).collect())
    }

    /// Returns the stripe that holds a cell, and the cell's position in it.
    #[inline(always)]
    fn locate(&self, cell: usize) -> (usize, usize) {
        let block = cell / BLOCK;
        (block & (self.0.len() - 1), (block >> self.0.len().trailing_zeros()) * BLOCK + cell % BLOCK)
    }

    fn lock(&self, stripe: usize) -> MutexGuard<'_, WriteGuard<i64>> {
        self.0[stripe].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a list of terms to a stripe, and empties the list.
    #[inline(never)]
    fn add(&self, stripe: usize, terms: &mut Terms) {
        let mut sums = self.lock(stripe);
        let sums = &mut sums[..];
        // Finding each row from the length of the one before is slow, so equal lengths get a faster loop.
        let is_added = match terms.iter().next().map_or(0, |(_, row)| row.len()) {
            1 => terms.add_if_all::<2>(sums),
            2 => terms.add_if_all::<3>(sums),
            3 => terms.add_if_all::<4>(sums),
            4 => terms.add_if_all::<5>(sums),
            _ => false,
        };
        if !is_added {
            terms.iter().for_each(|(first, _)| prefetch(sums, first));
            terms.iter().for_each(|(first, row)| fixed::add(&mut sums[first..][..row.len()], row));
        }
        terms.0.clear();
    }
}

/// Rows of terms that have not been added yet. Each row is preceded by a word that packs its first cell and its length.
#[derive(Clone, Default)]
pub struct Terms(Vec<i64>);

impl Terms {
    const LENGTH_BITS: u32 = 20;

    #[inline(always)]
    fn push<T: Copy>(&mut self, first: usize, row: &[T], term: impl Fn(T) -> i64) {
        self.0.push((first << Self::LENGTH_BITS | row.len()) as i64);
        // `extend` would remain a call, which costs more than a short row does.
        for &value in row {
            self.0.push(term(value));
        }
    }

    /// Adds the rows to `sums`, if each takes `WORDS` words with its head. Returns whether they do.
    #[inline(always)]
    fn add_if_all<const WORDS: usize>(&self, sums: &mut [i64]) -> bool {
        let (rows, rest) = self.0.as_chunks::<WORDS>();
        let mut are_equal = rest.is_empty();
        for row in rows {
            are_equal &= row[0] as usize % (1 << Self::LENGTH_BITS) == WORDS - 1;
            prefetch(sums, row[0] as usize >> Self::LENGTH_BITS);
        }
        for row in if are_equal { rows } else { &[] } {
            fixed::add(&mut sums[row[0] as usize >> Self::LENGTH_BITS..][..WORDS - 1], &row[1..]);
        }
        are_equal
    }

    /// Yields the first cell and the terms of each row.
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = (usize, &[i64])> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let head = *rest.split_off_first()? as usize;
            Some((head >> Self::LENGTH_BITS, rest.split_off(..head % (1 << Self::LENGTH_BITS))?))
        })
    }
}

/// One worker's handle for adding to the sums. The variants are strategies for different numbers of threads.
pub enum Accumulator {
    /// The process has only one thread, which adds directly.
    Alone(Zeroed<i64>),
    /// With few threads, each adds to a private copy, which is faster than lists. [`Self::flush`] adds the copy to the
    /// stripes.
    Private { private: Zeroed<i64>, stripes: Arc<Stripes> },
    /// With many threads, each keeps a list for every stripe. A list is added once it has `max_words` words.
    Shared { stripes: Arc<Stripes>, lists: Vec<Terms>, max_words: usize },
    /// The terms are only recorded. For the few terms of an update, that is cheaper than a pass over all cells.
    Listed(Terms),
}

impl Accumulator {
    pub fn alone(cells: usize) -> Self {
        Self::Alone(Zeroed::new(cells))
    }

    pub fn shared(stripes: Arc<Stripes>, cells: usize, threads: usize) -> Self {
        if threads <= FEW_THREADS {
            return Self::Private { private: Zeroed::new(cells), stripes };
        }
        let count = stripes.0.len();
        Self::Shared { stripes, lists: vec![Terms::default(); count], max_words: LISTED_WORDS / count - SPARE_WORDS }
    }

    #[inline(always)]
    pub fn add(&mut self, cell: usize, term: i64) {
        self.add_row(cell, &[term]);
    }

    /// Adds the terms to consecutive cells, starting at `first`.
    #[inline(always)]
    pub fn add_row(&mut self, first: usize, terms: &[i64]) {
        match self {
            Self::Alone(sums) | Self::Private { private: sums, .. } => {
                fixed::add(&mut sums[first..][..terms.len()], terms)
            }
            _ => self.list(first, terms, |term| term),
        }
    }

    /// Converts log odds to fixed point, and adds them to consecutive cells, starting at `first`.
    #[inline(always)]
    pub fn add_evidence(&mut self, first: usize, logs: &[f32]) {
        match self {
            Self::Alone(sums) | Self::Private { private: sums, .. } => {
                fixed::add_evidence(&mut sums[first..][..logs.len()], logs)
            }
            _ => self.list(first, logs, fixed::from_evidence),
        }
    }

    #[inline(always)]
    fn list<T: Copy>(&mut self, first: usize, row: &[T], term: impl Fn(T) -> i64) {
        match self {
            Self::Shared { .. } if first % BLOCK + row.len() > BLOCK => {
                self.list_in_parts(first, &row.iter().map(|&value| term(value)).collect::<Vec<_>>());
            }
            Self::Shared { stripes, lists, max_words } => {
                let (stripe, position) = stripes.locate(first);
                let list = &mut lists[stripe];
                if list.0.capacity() == 0 {
                    list.0.reserve_exact(*max_words + SPARE_WORDS);
                }
                list.push(position, row, term);
                if list.0.len() >= *max_words {
                    stripes.add(stripe, list);
                }
            }
            Self::Listed(list) => list.push(first, row, term),
            Self::Alone(_) | Self::Private { .. } => unreachable!("its terms are added at once"),
        }
    }

    /// Adds a row that spans several blocks, and so several stripes.
    #[cold]
    fn list_in_parts(&mut self, first: usize, row: &[i64]) {
        for part in by_block(first..first + row.len()) {
            self.add_row(part.start, &row[part.start - first..part.end - first]);
        }
    }

    /// Prefetches a cell that will soon be added to.
    #[inline(always)]
    pub fn prefetch(&self, cell: usize) {
        if let Self::Alone(sums) | Self::Private { private: sums, .. } = self {
            prefetch(sums, cell);
        }
    }

    /// Adds all pending terms to the stripes. Every thread must call this before any thread calls [`Self::take`].
    pub fn flush(&mut self) {
        match self {
            Self::Private { private, stripes } => {
                for part in by_block(0..private.len()) {
                    let (stripe, position) = stripes.locate(part.start);
                    fixed::add(&mut stripes.lock(stripe)[position..][..part.len()], &private[part.clone()]);
                    private[part].fill(0);
                }
            }
            Self::Shared { stripes, lists, .. } => {
                let pending = lists.iter_mut().enumerate().filter(|(_, list)| !list.0.is_empty());
                pending.for_each(|(stripe, list)| stripes.add(stripe, list));
            }
            Self::Alone(_) | Self::Listed(_) => {}
        }
    }

    /// The terms that [`Self::Listed`] has recorded. The other variants have none.
    pub fn into_terms(self) -> Terms {
        if let Self::Listed(terms) = self { terms } else { Terms::default() }
    }

    /// Returns the sums of some cells, and resets them to 0.
    pub fn take(&mut self, cells: Range<usize>) -> Vec<i64> {
        let mut taken = Vec::with_capacity(cells.len());
        let mut take = |sums: &mut [i64]| taken.extend(sums.iter_mut().map(std::mem::take));
        match self {
            Self::Alone(sums) => take(&mut sums[cells]),
            Self::Shared { stripes, .. } | Self::Private { stripes, .. } => {
                for part in by_block(cells) {
                    let (stripe, position) = stripes.locate(part.start);
                    take(&mut stripes.lock(stripe)[position..][..part.len()]);
                }
            }
            Self::Listed(_) => unreachable!("it has no sums"),
        }
        taken
    }
}

/// Splits a range of cells at the boundaries between blocks.
fn by_block(mut cells: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let part = cells.start..cells.end.min((cells.start + 1).next_multiple_of(BLOCK));
        cells.start = part.end;
        Some(part).filter(|part| !part.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(corroborate_testing::seeded(60))]

        #[test]
        fn threads_reach_the_plain_sums(
            rows in prop::collection::vec((0..20_000usize, prop_oneof![1..6usize, 500..1200usize], -9..9i64), 0..200),
            threads in 1..5usize,
        ) {
            const CELLS: usize = 21_200;
            let terms = |&(_, length, from): &(usize, usize, i64)| (from..).take(length).collect::<Vec<_>>();
            let stripes = Arc::new(Stripes::zeros(CELLS, threads));
            std::thread::scope(|scope| {
                for _ in 0..threads {
                    scope.spawn(|| {
                        let mut sums = Accumulator::shared(Arc::clone(&stripes), CELLS, threads);
                        rows.iter().for_each(|row| sums.add_row(row.0, &terms(row)));
                        sums.flush();
                    });
                }
            });
            let mut plain = vec![0; CELLS];
            rows.iter().cycle().take(threads * rows.len()).for_each(|row| fixed::add(&mut plain[row.0..], &terms(row)));
            let mut sums = Accumulator::shared(stripes, CELLS, threads);
            prop_assert_eq!([sums.take(0..777), sums.take(777..CELLS)].concat(), plain);
            prop_assert_eq!(sums.take(0..CELLS), vec![0; CELLS]);
        }
    }
}
