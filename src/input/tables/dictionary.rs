//! Gives each id that a process reads a 32-bit handle. Handles stand in for ids until the ids of all processes have
//! been sorted and have their global indices.
//!
//! The threads of a process share one dictionary, so each id is stored once. There are two cases:
//!
//! - A small number is its own handle. Recording it only sets a bit.
//! - Any other id is looked up in the [`Index`], one [`Batch`] at a time. A new id is appended to one of many lists,
//!   called stripes, each of which has its own lock. The handle encodes the stripe and the position in it.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use corroborate_core::math::random::mix;
use corroborate_core::shard::{BitSet, Id, Ids, IndexedSet, set_shared_bit};

use super::index::{Index, Key};

/// A number below this is its own handle, so the most common ids need no hash table.
pub const SMALL: u32 = 1 << 27;
/// The number of small ids in one page of bits. A page is allocated when its first id is seen.
const PAGE: u32 = 1 << 18;
/// With this many stripes for each thread, two threads rarely want the same lock.
const STRIPES_PER_THREAD: usize = 8;
/// How many ids ahead a batch prefetches the entries of the index.
pub const AHEAD: usize = 24;

/// A set of ids, each with a handle. Clones share the same set.
#[derive(Clone)]
pub struct Dictionary {
    pages: Arc<[OnceLock<Box<[AtomicU64]>>]>,
    /// The number of stripes is a power of two. The even stripes hold numbers, and the odd ones hold texts.
    stripes: Arc<[Stripe]>,
    /// The index is locked for writing only to swap in a larger table. Inserting needs just the read lock.
    index: Arc<RwLock<Index>>,
    /// The number of ids in the index, plus the most that the batches in progress can add.
    reserved: Arc<AtomicUsize>,
    seed: u64,
}

/// One stripe: ids in order of arrival. The alignment keeps two locks from sharing a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Stripe(Mutex<Ids>);

/// Ids that are waiting to be looked up together.
#[derive(Default)]
pub struct Batch {
    pub(super) keys: Vec<Key>,
    /// Where the text of each id ends in `bytes`. A number has no text.
    ends: Vec<usize>,
    bytes: Vec<u8>,
    pub(super) handles: Vec<u32>,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Removes the ids, but keeps their handles.
    pub(super) fn clear(&mut self) {
        self.keys.clear();
        self.ends.clear();
        self.bytes.clear();
    }

    pub(super) fn id(&self, position: usize) -> Id<'_> {
        match self.keys[position] {
            Key { check: 0, bits } => Id::Number(bits),
            _ => Id::Text(
                &self.bytes[position.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[position]],
            ),
        }
    }
}

/// Parses an id that is a number below [`SMALL`], written without a sign or leading zeros.
#[inline(always)]
fn small(text: &[u8]) -> Option<u32> {
    if !matches!((text.len(), text.first()), (1, _) | (2..=9, Some(b'1'..))) {
        return None;
    }
    let mut value = 0;
    for byte in text {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        value = value * 10 + u32::from(digit);
    }
    (value < SMALL).then_some(value)
}

pub fn is_own_handle(text: &[u8]) -> bool {
    small(text).is_some()
}

/// Returns the stripe of a handle that is not a small number, and its position in that stripe.
#[inline(always)]
fn locate(handle: u32, stripes: usize) -> (usize, u32) {
    ((handle - SMALL) as usize & (stripes - 1), (handle - SMALL) >> stripes.trailing_zeros())
}

impl Default for Dictionary {
    fn default() -> Self {
        Self::for_threads(1)
    }
}

impl Dictionary {
    pub fn for_threads(threads: usize) -> Self {
        let stripes = if threads == 1 { 2 } else { (STRIPES_PER_THREAD * threads).next_power_of_two() };
        let seed = foldhash::quality::RandomState::default().hash_one(0);
        Self {
            pages: (0..SMALL / PAGE).map(|_| OnceLock::new()).collect(),
            stripes: (0..stripes).map(|_| Stripe::default()).collect(),
            index: Arc::new(RwLock::new(Index::new(seed))),
            reserved: Arc::default(),
            seed,
        }
    }

    fn lock(&self, stripe: usize) -> MutexGuard<'_, Ids> {
        self.stripes[stripe].0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn index(&self) -> RwLockReadGuard<'_, Index> {
        let index = self.index.read().unwrap_or_else(PoisonError::into_inner);
        index.finish_growing();
        index
    }

    #[inline(always)]
    fn key(&self, id: Id<'_>) -> Key {
        match id {
            Id::Number(bits) => Key { bits, check: 0 },
            Id::Text(text) => {
                let hash = xxhash_rust::xxh3::xxh3_128_with_seed(text, self.seed);
                Key { bits: hash as u64, check: (hash >> 64) as u32 | 1 }
            }
        }
    }

    #[inline(always)]
    fn note_small(&self, value: u32) -> u32 {
        let empty = || (0..PAGE / 64).map(|_| AtomicU64::new(0)).collect();
        set_shared_bit(&self.pages[(value / PAGE) as usize].get_or_init(empty)[(value % PAGE / 64) as usize], value);
        value
    }

    /// Like [`Self::own_handle`], for an id that has been staged.
    #[inline(always)]
    pub(super) fn own_handle_of(&self, key: Key) -> Option<u32> {
        (key.check == 0 && key.bits < SMALL.into()).then(|| self.note_small(key.bits as u32))
    }

    /// If an id is a small number, records it and returns it as its own handle.
    #[inline(always)]
    pub fn own_handle(&self, text: &[u8]) -> Option<u32> {
        small(text).map(|value| self.note_small(value))
    }

    /// Adds an id to a batch. [`Self::resolve`] later returns its handle.
    #[inline(always)]
    pub fn stage(&self, batch: &mut Batch, text: &[u8]) {
        self.stage_id(batch, Id::parse(text));
    }

    #[inline(always)]
    pub(super) fn stage_id(&self, batch: &mut Batch, id: Id<'_>) {
        let key = self.key(id);
        if let Id::Text(text) = id {
            batch.bytes.extend_from_slice(text);
        }
        batch.keys.push(key);
        batch.ends.push(batch.bytes.len());
    }

    /// Adds an id, unless another thread has just added it. Returns its handle, and whether it is new.
    #[inline(never)]
    fn insert(&self, index: &Index, key: Key, id: Id<'_>) -> Option<(u32, bool)> {
        let number = ((mix(key.bits) as usize) << 1 | usize::from(key.check != 0)) & (self.stripes.len() - 1);
        let mut stripe = self.lock(number);
        if let Some(handle) = index.find(key) {
            return Some((handle, false));
        }
        let handle = u32::try_from(SMALL as usize + stripe.len() * self.stripes.len() + number).ok()?;
        stripe.try_push(id)?;
        index.insert(key, handle);
        Some((handle, true))
    }

    /// Returns the handles of a batch's ids, and empties the batch. Returns `None` if the handles or the memory run
    /// out.
    pub fn resolve<'b>(&self, batch: &'b mut Batch) -> Option<&'b [u32]> {
        let needed = self.reserved.fetch_add(batch.len(), Ordering::Relaxed) + batch.len();
        if !self.index().has_room_for(needed) {
            self.index.write().unwrap_or_else(PoisonError::into_inner).make_room_for(needed)?;
        }
        let index = self.index();
        let mut added = 0;
        batch.handles.clear();
        batch.keys.iter().take(AHEAD).for_each(|&key| index.prefetch(key));
        for (position, &key) in batch.keys.iter().enumerate() {
            batch.keys.get(position + AHEAD).inspect(|&&later| index.prefetch(later));
            let handle = if let Some(handle) = self.own_handle_of(key).or_else(|| index.find(key)) {
                handle
            } else {
                let (handle, is_new) = self.insert(&index, key, batch.id(position))?;
                added += usize::from(is_new);
                handle
            };
            batch.handles.push(handle);
        }
        self.reserved.fetch_sub(batch.len() - added, Ordering::Relaxed);
        batch.clear();
        Some(&batch.handles)
    }

    /// Returns the handle of one id, and adds the id if it is new. Returns `None` if the handles or the memory run out.
    pub fn handle(&self, text: &[u8]) -> Option<u32> {
        self.own_handle(text).or_else(|| self.find(text)).or_else(|| {
            let mut batch = Batch::default();
            self.stage(&mut batch, text);
            Some(self.resolve(&mut batch)?[0])
        })
    }

    /// Detaches this clone from the others and forgets all ids except the small numbers, which take almost no memory.
    pub fn forget_text(&mut self) {
        *self = Self { pages: Arc::clone(&self.pages), ..Self::default() };
    }

    /// Returns the handle of an id without adding it.
    pub fn find(&self, text: &[u8]) -> Option<u32> {
        let Some(value) = small(text) else { return self.index().find(self.key(Id::parse(text))) };
        let page = self.pages[(value / PAGE) as usize].get()?;
        (page[(value % PAGE / 64) as usize].load(Ordering::Relaxed) >> (value % 64) & 1 == 1).then_some(value)
    }

    pub fn contains(&self, text: &[u8]) -> bool {
        self.find(text).is_some()
    }

    /// Returns the stripes in one of `parts` parts. Each part gets stripes of both numbers and texts.
    fn stripes_of(&self, part: usize, parts: usize) -> impl Iterator<Item = usize> {
        (0..self.stripes.len()).filter(move |stripe| stripe / 2 % parts == part)
    }

    /// Calls `with` on the id that a handle stands for.
    pub fn with_id<T>(&self, handle: u32, with: impl FnOnce(Id<'_>) -> T) -> T {
        if handle < SMALL {
            return with(Id::Number(handle.into()));
        }
        let (stripe, position) = locate(handle, self.stripes.len());
        with(self.lock(stripe).get(position as usize))
    }

    pub fn text(&self, handle: u32) -> String {
        self.with_id(handle, |id| id.to_string())
    }

    /// Returns the allocated pages in one of `parts` parts.
    fn pages_of(&self, part: usize, parts: usize) -> impl Iterator<Item = (usize, BitSet)> {
        self.pages.iter().enumerate().skip(part).step_by(parts).filter_map(|(number, page)| {
            Some((number, BitSet::of_words(page.get()?.iter().map(|word| word.load(Ordering::Relaxed)).collect())))
        })
    }

    /// Calls `look` on each id in one of `parts` parts of the dictionary.
    pub fn for_each_in_part(&self, part: usize, parts: usize, mut look: impl FnMut(Id<'_>)) {
        for (number, members) in self.pages_of(part, parts) {
            members.iter().for_each(|member| look(Id::Number((number as u32 * PAGE + member).into())));
        }
        self.stripes_of(part, parts).for_each(|stripe| self.lock(stripe).iter().for_each(&mut look));
    }

    /// Returns the ids in sorted order, and the mapping from each handle to its id's position in that order.
    pub fn sorted(self) -> (Ids, Numbering) {
        self.sorted_part(0, 1)
    }

    /// Like [`Self::sorted`], but takes out only one of `parts` parts, so that each thread can sort a different one. No
    /// ids may be added afterwards.
    pub fn sorted_part(self, part: usize, parts: usize) -> (Ids, Numbering) {
        let mut ids = Ids::default();
        let mut numbering = Numbering {
            pages: self.pages.iter().map(|_| Page::default()).collect(),
            stripes: vec![Vec::new(); self.stripes.len()],
        };
        for (number, members) in self.pages_of(part, parts) {
            let first = ids.len() as u32;
            ids.extend(members.iter().map(|member| Id::Number((number as u32 * PAGE + member).into())));
            numbering.pages[number] = Page { members: members.indexed(), numbers: (first..ids.len() as u32).collect() };
        }
        *self.index.write().unwrap_or_else(PoisonError::into_inner) = Index::default();
        let take = |number: usize| (number, std::mem::take(&mut *self.lock(number)));
        let stripes: Vec<(usize, Ids)> = self.stripes_of(part, parts).map(take).collect();
        let (mut numbers, mut texts) = (Vec::new(), Vec::new());
        for (number, stripe) in &stripes {
            numbering.stripes[*number] = vec![0; stripe.len()];
            for (id, position) in stripe.iter().zip(0u32..) {
                match id {
                    Id::Number(value) => numbers.push((value, *number as u32, position)),
                    Id::Text(text) => texts.push((Id::order_of_text(text), *number as u32, position)),
                }
            }
        }
        numbers.sort_unstable_by_key(|row| row.0);
        texts.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let numbers = numbers.into_iter().map(|(value, stripe, position)| (Id::Number(value), stripe, position));
        let texts = texts.into_iter().map(|((_, text), stripe, position)| (Id::Text(text), stripe, position));
        for (id, stripe, position) in numbers.chain(texts) {
            numbering.stripes[stripe as usize][position as usize] = ids.len() as u32;
            ids.push(id);
        }
        (ids, numbering)
    }
}

#[derive(Default)]
struct Page {
    members: IndexedSet,
    numbers: Vec<u32>,
}

/// Maps each handle to a number, such as its id's global index.
#[derive(Default)]
pub struct Numbering {
    pages: Vec<Page>,
    stripes: Vec<Vec<u32>>,
}

impl Numbering {
    #[inline(always)]
    pub fn of(&self, handle: u32) -> u32 {
        if handle < SMALL {
            let page = &self.pages[(handle / PAGE) as usize];
            return page.numbers[page.members.rank(handle % PAGE) as usize];
        }
        let (stripe, position) = locate(handle, self.stripes.len());
        self.stripes[stripe][position as usize]
    }

    /// Replaces each number `n` with `numbers[n]`.
    pub fn renumber(&mut self, numbers: &[u32]) {
        let all = self.pages.iter_mut().map(|page| &mut page.numbers).chain(&mut self.stripes).flatten();
        all.for_each(|number| *number = numbers[*number as usize]);
    }

    /// Combines this with the numbering of another part of the same dictionary.
    pub fn join(mut self, other: Self) -> Self {
        for (page, other) in self.pages.iter_mut().zip(other.pages).filter(|(_, other)| !other.numbers.is_empty()) {
            *page = other;
        }
        for (stripe, other) in self.stripes.iter_mut().zip(other.stripes).filter(|(_, other)| !other.is_empty()) {
            *stripe = other;
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_get_one_handle_for_an_id_and_their_parts_cover_all() {
        let texts: Vec<String> =
            (0..3000u64).flat_map(|n| [(n * 997).to_string(), (n << 30 | 1).to_string(), format!("id-{n}")]).collect();
        let dictionary = Dictionary::for_threads(3);
        let handles = || texts.iter().map(|text| dictionary.handle(text.as_bytes()).unwrap()).collect::<Vec<_>>();
        let all =
            std::thread::scope(|scope| [(); 3].map(|()| scope.spawn(handles)).map(|thread| thread.join().unwrap()));
        assert!(all[0] == all[1] && all[0] == all[2]);
        assert!(texts.iter().zip(&all[0]).all(|(text, &handle)| dictionary.text(handle) == *text));
        assert!(dictionary.contains(b"997") && dictionary.contains(b"id-7") && !dictionary.contains(b"998"));

        let mut listed: Vec<String> = Vec::new();
        let part = |part: usize| {
            let (ids, mut numbering) = dictionary.clone().sorted_part(part, 3);
            assert!(ids.iter().is_sorted());
            numbering.renumber(&(listed.len() as u32..).take(ids.len()).collect::<Vec<_>>());
            listed.extend(ids.iter().map(|id| id.to_string()));
            numbering
        };
        let numbering = (0..3).map(part).reduce(Numbering::join).unwrap();
        assert_eq!(listed.len(), texts.len());
        assert!(texts.iter().zip(&all[0]).all(|(text, &handle)| listed[numbering.of(handle) as usize] == *text));
    }
}
