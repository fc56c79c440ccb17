//! The hash table of a dictionary. All threads of a process read it and add to it at once.
//!
//! A look-up costs one cache miss, which a batch hides by prefetching. To avoid a second miss, an entry holds the key
//! itself and not a pointer to the id. The key of a number is the number. The key of a text is 95 bits of its hash,
//! with a new seed in each run. Among a billion texts, the chance that two share a key is about one in 10¹¹.
//!
//! To grow, one thread swaps in a larger, empty table. All threads that then want to use it share the work of moving
//! the old entries.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use bytemuck::Zeroable;
use corroborate_core::math::prefetch;
use corroborate_core::math::random::mix;
use corroborate_core::shard::Zeroed;

/// Marks an entry whose key is still being written. No handle in the index is this small.
const CLAIMED: u64 = 1;
/// The number of old buckets that a thread moves at a time.
const CHUNK: usize = 1 << 12;

#[derive(Clone, Copy, PartialEq)]
pub struct Key {
    pub bits: u64,
    /// This is 0 for a number. For a text it is odd, and holds 31 more bits of the hash.
    pub check: u32,
}

#[derive(Zeroable)]
#[repr(align(16))]
struct Bucket {
    /// This is 0 if the entry is empty. Otherwise the high half is the key's `check`, and the low half is the handle.
    entry: AtomicU64,
    bits: AtomicU64,
}

/// The buckets of a table that has been replaced, while their entries are being moved.
struct OldTable {
    buckets: Zeroed<Bucket>,
    /// The first chunk that no thread has taken on yet.
    next: AtomicUsize,
    moved: Vec<Once>,
}

/// A hash table with open addressing and linear probing. It is never full, and nothing is ever removed.
#[derive(Default)]
pub struct Index {
    buckets: Zeroed<Bucket>,
    seed: u64,
    old: Mutex<Option<Arc<OldTable>>>,
    is_growing: AtomicBool,
}

impl Index {
    pub fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    pub fn has_room_for(&self, keys: usize) -> bool {
        4 * keys < 3 * self.buckets.len()
    }

    /// Starts to grow the table if it is too small for this many keys. Returns `None` if there is not enough memory.
    ///
    /// Each thread must call [`Self::finish_growing`] before it uses the table again.
    pub fn make_room_for(&mut self, keys: usize) -> Option<()> {
        if !self.has_room_for(keys) {
            self.finish_growing();
            let larger = Zeroed::try_new((2 * keys).max(64))?;
            let buckets = std::mem::replace(&mut self.buckets, larger);
            let moved = buckets.chunks(CHUNK).map(|_| Once::new()).collect();
            *self.old() = Some(Arc::new(OldTable { buckets, next: AtomicUsize::new(0), moved }));
            *self.is_growing.get_mut() = true;
        }
        Some(())
    }

    fn old(&self) -> MutexGuard<'_, Option<Arc<OldTable>>> {
        self.old.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Helps to move the old table's entries, if there are any, and returns when all have been moved.
    ///
    /// Keys have the same order in a table of any size, so each chunk is written almost sequentially.
    pub fn finish_growing(&self) {
        let Some(old) = self.is_growing.load(Ordering::Acquire).then(|| self.old().clone()).flatten() else { return };
        let move_chunk = |chunk: usize| {
            for bucket in old.buckets[chunk * CHUNK..].iter().take(CHUNK) {
                let entry = bucket.entry.load(Ordering::Relaxed);
                if entry != 0 {
                    self.insert(
                        Key { bits: bucket.bits.load(Ordering::Relaxed), check: (entry >> 32) as u32 },
                        entry as u32,
                    );
                }
            }
        };
        // A thread first takes on chunks that no other has. It then waits for those that others are still moving.
        let untaken = std::iter::repeat_with(|| old.next.fetch_add(1, Ordering::Relaxed));
        let chunks = untaken.take_while(|&chunk| chunk < old.moved.len()).chain(0..old.moved.len());
        chunks.for_each(|chunk| old.moved[chunk].call_once(|| move_chunk(chunk)));
        self.old().take();
        self.is_growing.store(false, Ordering::Release);
    }

    #[inline(always)]
    fn home(&self, bits: u64) -> usize {
        ((u128::from(mix(bits ^ self.seed)) * self.buckets.len() as u128) >> 64) as usize
    }

    #[inline(always)]
    fn positions(&self, bits: u64) -> impl Iterator<Item = usize> + use<> {
        let home = self.home(bits);
        (home..self.buckets.len()).chain(0..home)
    }

    #[inline(always)]
    pub fn prefetch(&self, key: Key) {
        prefetch(&self.buckets, self.home(key.bits));
    }

    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<u32> {
        let mut position = self.home(key.bits);
        loop {
            let bucket = self.buckets.get(position)?;
            let entry = bucket.entry.load(Ordering::Acquire);
            if entry > CLAIMED && (entry >> 32) as u32 == key.check && bucket.bits.load(Ordering::Relaxed) == key.bits {
                return Some(entry as u32);
            } else if entry == 0 {
                return None;
            }
            position = if position + 1 == self.buckets.len() { 0 } else { position + 1 };
        }
    }

    /// Adds a key. The key must be absent, and no other thread may be adding the same key.
    pub fn insert(&self, key: Key, handle: u32) {
        let claim = |bucket: &&Bucket| {
            bucket.entry.load(Ordering::Relaxed) == 0
                && bucket.entry.compare_exchange(0, CLAIMED, Ordering::Relaxed, Ordering::Relaxed).is_ok()
        };
        if let Some(bucket) = self.positions(key.bits).map(|position| &self.buckets[position]).find(claim) {
            bucket.bits.store(key.bits, Ordering::Relaxed);
            bucket.entry.store(u64::from(key.check) << 32 | u64::from(handle), Ordering::Release);
        }
    }
}
