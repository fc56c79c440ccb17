//! Gives each id that a process reads a 32-bit handle, until the ids of all processes can be ranked.
//!
//! The threads of a process share one dictionary, so an id is held once however many of them meet it. A small number is
//! its own handle, and only sets a bit. Any other id goes by its hash to one of many stripes, each behind a lock.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use hashbrown::HashTable;

use crate::shard::{BitSet, Id, Ids, RankSet, set_shared_bit};

/// A number below this is its own handle, which spares the usual ids a hash table.
const SMALL: u32 = 1 << 27;
/// The small numbers on one page of bits. A page takes room only once it has a number.
const PAGE: u32 = 1 << 18;
/// With so many stripes for each thread, a lock is seldom taken.
const STRIPES_PER_THREAD: usize = 8;

/// Its clones are the same dictionary.
#[derive(Clone)]
pub struct Dictionary {
    pages: Arc<[OnceLock<Box<[AtomicU64]>>]>,
    /// A power of two of them.
    stripes: Arc<[Locked]>,
    hasher: foldhash::fast::RandomState,
}

/// No two locks are on one line of the cache.
#[derive(Default)]
#[repr(align(128))]
struct Locked(Mutex<Stripe>);

#[derive(Default)]
struct Stripe {
    /// Places in `ends`.
    table: HashTable<u32>,
    ends: Vec<usize>,
    bytes: Vec<u8>,
}

fn entry<'a>(ends: &[usize], bytes: &'a [u8], place: u32) -> &'a [u8] {
    &bytes[place.checked_sub(1).map_or(0, |before| ends[before as usize])..ends[place as usize]]
}

impl Stripe {
    #[inline(always)]
    fn find(&self, hash: u64, text: &[u8]) -> Option<u32> {
        self.table.find(hash, |&place| entry(&self.ends, &self.bytes, place) == text).copied()
    }

    fn id(&self, place: u32) -> Id<'_> {
        Id::parse(entry(&self.ends, &self.bytes, place))
    }
}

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

/// The stripe of a handle that is no small number, and its place there.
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
        let stripes = if threads == 1 { 1 } else { (STRIPES_PER_THREAD * threads).next_power_of_two() };
        Self {
            pages: (0..SMALL / PAGE).map(|_| OnceLock::new()).collect(),
            stripes: (0..stripes).map(|_| Locked::default()).collect(),
            hasher: foldhash::fast::RandomState::default(),
        }
    }

    fn lock(&self, stripe: usize) -> MutexGuard<'_, Stripe> {
        self.stripes[stripe].0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A hash table goes by the lowest and the highest bits of a hash, so the stripe goes by some between them.
    fn stripe_of(&self, hash: u64) -> usize {
        (hash >> 40) as usize & (self.stripes.len() - 1)
    }

    /// `None` if there are no handles left.
    #[inline(always)]
    pub fn handle(&self, text: &[u8]) -> Option<u32> {
        let Some(value) = small(text) else { return self.hashed(text) };
        let empty = || (0..PAGE / 64).map(|_| AtomicU64::new(0)).collect();
        set_shared_bit(&self.pages[(value / PAGE) as usize].get_or_init(empty)[(value % PAGE / 64) as usize], value);
        Some(value)
    }

    fn hashed(&self, text: &[u8]) -> Option<u32> {
        let hash = self.hasher.hash_one(text);
        let number = self.stripe_of(hash);
        let handle = |place: usize| u32::try_from(SMALL as usize + place * self.stripes.len() + number).ok();
        let mut stripe = self.lock(number);
        if let Some(place) = stripe.find(hash, text) {
            return handle(place as usize);
        }
        let Stripe { table, ends, bytes } = &mut *stripe;
        let place = ends.len();
        let handle = handle(place)?;
        bytes.extend_from_slice(text);
        ends.push(bytes.len());
        table.insert_unique(hash, place as u32, |&place| self.hasher.hash_one(entry(ends, bytes, place)));
        Some(handle)
    }

    /// Parts from the other clones, and keeps only the small numbers, which take next to no room.
    pub fn forget_text(&mut self) {
        self.stripes = Arc::new([Locked::default()]);
    }

    /// The handle of an id that is there.
    pub fn find(&self, text: &[u8]) -> Option<u32> {
        let Some(value) = small(text) else {
            let hash = self.hasher.hash_one(text);
            let (stripe, stripes) = (self.stripe_of(hash), self.stripes.len() as u32);
            return self.lock(stripe).find(hash, text).map(|place| SMALL + place * stripes + stripe as u32);
        };
        let page = self.pages[(value / PAGE) as usize].get()?;
        (page[(value % PAGE / 64) as usize].load(Ordering::Relaxed) >> (value % 64) & 1 == 1).then_some(value)
    }

    pub fn contains(&self, text: &[u8]) -> bool {
        self.find(text).is_some()
    }

    /// Calls `with` on the id that has a handle.
    pub fn with_id<T>(&self, handle: u32, with: impl FnOnce(Id<'_>) -> T) -> T {
        if handle < SMALL {
            return with(Id::Number(handle.into()));
        }
        let (stripe, place) = locate(handle, self.stripes.len());
        with(self.lock(stripe).id(place))
    }

    pub fn text(&self, handle: u32) -> String {
        self.with_id(handle, |id| id.to_string())
    }

    /// The pages that have numbers, in one of some `parts` of the dictionary.
    fn pages_of(&self, part: usize, parts: usize) -> impl Iterator<Item = (usize, BitSet)> {
        self.pages.iter().enumerate().skip(part).step_by(parts).filter_map(|(number, page)| {
            Some((number, BitSet::of_words(page.get()?.iter().map(|word| word.load(Ordering::Relaxed)).collect())))
        })
    }

    /// Shows `look` each id in such a part.
    pub fn for_each_in_part(&self, part: usize, parts: usize, mut look: impl FnMut(Id<'_>)) {
        for (number, members) in self.pages_of(part, parts) {
            members.iter().for_each(|member| look(Id::Number((number as u32 * PAGE + member).into())));
        }
        for stripe in (part..self.stripes.len()).step_by(parts).map(|number| self.lock(number)) {
            (0..stripe.ends.len() as u32).for_each(|place| look(stripe.id(place)));
        }
    }

    /// The ids in order, and the way from a handle to its place among them.
    pub fn sorted(self) -> (Ids, Numbering) {
        self.sorted_part(0, 1)
    }

    /// The same for one of some `parts`, once no more ids are added. Each clone may take out another.
    pub fn sorted_part(self, part: usize, parts: usize) -> (Ids, Numbering) {
        let mut ids = Ids::default();
        let mut numbering = Numbering {
            pages: self.pages.iter().map(|_| Page::default()).collect(),
            stripes: vec![Vec::new(); self.stripes.len()],
        };
        for (number, members) in self.pages_of(part, parts) {
            let first = ids.len() as u32;
            ids.extend(members.iter().map(|member| Id::Number((number as u32 * PAGE + member).into())));
            numbering.pages[number] = Page { members: members.ranked(), numbers: (first..ids.len() as u32).collect() };
        }
        let take =
            |number: usize| (number, Stripe { table: HashTable::new(), ..std::mem::take(&mut *self.lock(number)) });
        let stripes: Vec<(usize, Stripe)> = (part..self.stripes.len()).step_by(parts).map(take).collect();
        let mut others = Vec::with_capacity(stripes.iter().map(|(_, stripe)| stripe.ends.len()).sum());
        for (number, stripe) in &stripes {
            numbering.stripes[*number] = vec![0; stripe.ends.len()];
            others.extend((0..stripe.ends.len() as u32).map(|place| (stripe.id(place), *number as u32, place)));
        }
        others.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (id, stripe, place) in others {
            numbering.stripes[stripe as usize][place as usize] = ids.len() as u32;
            ids.push(id);
        }
        (ids, numbering)
    }
}

#[derive(Default)]
struct Page {
    members: RankSet,
    numbers: Vec<u32>,
}

/// A number for each handle.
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
        let (stripe, place) = locate(handle, self.stripes.len());
        self.stripes[stripe][place as usize]
    }

    /// Replaces each number by the one at that place.
    pub fn renumber(&mut self, numbers: &[u32]) {
        let all = self.pages.iter_mut().map(|page| &mut page.numbers).chain(&mut self.stripes).flatten();
        all.for_each(|number| *number = numbers[*number as usize]);
    }

    /// With the handles of another part of the same dictionary.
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
