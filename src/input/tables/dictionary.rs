//! Gives each id that a worker reads a 32-bit handle, until the ids of all workers can be ranked.

use std::hash::BuildHasher;

use hashbrown::HashTable;

use crate::shard::{BitSet, Id, Ids, RankSet};

/// A number below this is its own handle, which spares the usual ids a hash table.
const SMALL: u32 = 1 << 27;

#[derive(Clone, Default)]
pub struct Dictionary {
    small: BitSet,
    /// The places of the other ids in `ends`.
    table: HashTable<u32>,
    ends: Vec<usize>,
    bytes: Vec<u8>,
    hasher: foldhash::fast::RandomState,
}

fn entry<'a>(ends: &[usize], bytes: &'a [u8], place: u32) -> &'a [u8] {
    &bytes[place.checked_sub(1).map_or(0, |before| ends[before as usize])..ends[place as usize]]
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

impl Dictionary {
    /// `None` if there are no handles left.
    #[inline(always)]
    pub fn handle(&mut self, text: &[u8]) -> Option<u32> {
        let Some(value) = small(text) else { return self.hashed(text) };
        self.small.insert(value);
        Some(value)
    }

    fn hashed(&mut self, text: &[u8]) -> Option<u32> {
        let Self { table, ends, bytes, hasher, .. } = self;
        let hash = hasher.hash_one(text);
        if let Some(place) = table.find(hash, |&place| entry(ends, bytes, place) == text) {
            return Some(SMALL + place);
        }
        let handle = u32::try_from(ends.len()).ok()?.checked_add(SMALL)?;
        bytes.extend_from_slice(text);
        ends.push(bytes.len());
        table.insert_unique(hash, handle - SMALL, |&place| hasher.hash_one(entry(ends, bytes, place)));
        Some(handle)
    }

    /// Lets go of all ids but the small numbers, which take next to no room.
    pub fn forget_text(&mut self) {
        *self = Self { small: std::mem::take(&mut self.small), ..Self::default() };
    }

    pub fn contains(&self, text: &[u8]) -> bool {
        let hashed = || {
            self.table
                .find(self.hasher.hash_one(text), |&place| entry(&self.ends, &self.bytes, place) == text)
                .is_some()
        };
        small(text).map_or_else(hashed, |value| self.small.contains(value))
    }

    /// The id that has a handle.
    pub fn id(&self, handle: u32) -> Id<'_> {
        handle
            .checked_sub(SMALL)
            .map_or(Id::Number(handle.into()), |place| Id::parse(entry(&self.ends, &self.bytes, place)))
    }

    /// The ids in order, and the way from a handle to its place among them.
    pub fn sorted(mut self) -> (Ids, Numbering) {
        self.table = HashTable::new();
        let mut ids: Ids = self.small.iter().map(|value| Id::Number(value.into())).collect();
        let mut others: Vec<(Id<'_>, u32)> =
            (0..self.ends.len() as u32).map(|place| (self.id(SMALL + place), place)).collect();
        others.sort_unstable();
        let mut places = vec![0; others.len()];
        for (id, place) in others {
            places[place as usize] = ids.len() as u32;
            ids.push(id);
        }
        (ids, Numbering { small: self.small.ranked(), places })
    }
}

/// From handles to places in the sorted ids.
pub struct Numbering {
    small: RankSet,
    places: Vec<u32>,
}

impl Numbering {
    #[inline(always)]
    pub fn place(&self, handle: u32) -> usize {
        handle.checked_sub(SMALL).map_or_else(|| self.small.rank(handle), |place| self.places[place as usize]) as usize
    }
}
