//! Has each id stored by only one process, in a job of several.
//!
//! A process meets far more than its share of the ids, because the rows of a popular agent are spread over all pieces
//! of a file. So a worker does not put the ids that it reads into its own process's dictionary. It sends each as a
//! *question* to the process that a hash of the id chooses, and uses the question's number as its handle.
//!
//! The owner enters the id in its dictionary, and keeps the handle. Nothing is sent back while the files are read. Once
//! all ids have been sorted, the owner answers each question with the id's global index.
//!
//! A small cache of recent questions keeps a popular id from being sent again and again. Small numbers are never sent,
//! because they are their own handles.

use std::hint::select_unpredictable;

use corroborate_core::math::prefetch;
use corroborate_core::math::random::mix;
use corroborate_core::shard::Id;
use corroborate_core::table::UnsortedTable;

use super::dictionary::{AHEAD, Batch, Dictionary, Numbering, SMALL};
use super::index::Key;

/// The number of entries in the caches of a process's threads together, and the fewest that one thread gets.
const CACHE_ENTRIES: usize = 1 << 18;
const MIN_CACHE_ENTRIES: usize = 1 << 14;

// In a parcel, each id starts with a byte. Apart from these two values, the byte is the length of a text that follows.
const NUMBER: u8 = 0;
const LONG_TEXT: u8 = u8::MAX;

/// The place in a row at which an id was read. The questions of each role are numbered separately.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Reporter,
    Event,
    LinkEnd,
}

impl Role {
    const ALL: [Self; 3] = [Self::Reporter, Self::Event, Self::LinkEnd];
}

/// An id that was asked about recently, with its handle. An empty entry has the handle 0.
#[derive(Clone, Copy, Default)]
struct Recent {
    bits: u64,
    check: u32,
    handle: u32,
}

/// The questions of one role that this worker has asked, and those that it has received.
#[derive(Default)]
struct Questions {
    cache: Vec<Recent>,
    /// The process that was asked each question.
    owners: Vec<u16>,
    /// For each process, the parcel that is being filled. A parcel starts with a byte for the role.
    parcels: Vec<Vec<u8>>,
    /// For each process, the handles in this process's dictionary of the ids that it has asked about, in order.
    received: Vec<Vec<u32>>,
}

/// One worker's questions. It exchanges them only with the workers that have its thread number in each process.
pub struct RemoteIds {
    roles: [Questions; 3],
    processes: usize,
    cache_entries: usize,
    parcel_bytes: usize,
    /// The parcels that are ready to be sent, each with its process.
    pub(super) ready: Vec<(usize, Vec<u8>)>,
    /// Scratch space for the ids of a parcel that has arrived.
    batch: Batch,
    /// Scratch space for the positions in a batch of the ids that are not in the cache.
    misses: Vec<u32>,
}

#[inline(always)]
fn owner_of(id: Id<'_>, processes: usize) -> usize {
    let hash = match id {
        Id::Number(value) => mix(value),
        Id::Text(text) => xxhash_rust::xxh3::xxh3_64(text),
    };
    (((hash >> 32) * processes as u64) >> 32) as usize
}

#[inline(always)]
fn put(id: Id<'_>, parcel: &mut Vec<u8>) {
    match id {
        Id::Number(value) => {
            let mut bytes = [NUMBER; 9];
            bytes[1..].copy_from_slice(&value.to_le_bytes());
            parcel.extend_from_slice(&bytes);
        }
        Id::Text(text) => {
            match u8::try_from(text.len()) {
                Ok(length) if length != NUMBER && length != LONG_TEXT => parcel.push(length),
                _ => parcel.extend([LONG_TEXT].into_iter().chain((text.len() as u32).to_le_bytes())),
            }
            parcel.extend_from_slice(text);
        }
    }
}

/// Removes the first id from a parcel. Returns `None` if it is malformed.
fn take<'a>(parcel: &mut &'a [u8]) -> Option<Id<'a>> {
    let length = match *parcel.split_off_first()? {
        NUMBER => return Some(Id::Number(u64::from_le_bytes(*parcel.split_off(..8)?.first_chunk()?))),
        LONG_TEXT => u32::from_le_bytes(*parcel.split_off(..4)?.first_chunk()?) as usize,
        length => length.into(),
    };
    parcel.split_off(..length).map(Id::Text)
}

impl RemoteIds {
    /// A parcel is sent once it has `parcel_bytes`.
    pub fn new(processes: usize, threads: usize, parcel_bytes: usize) -> Self {
        let questions = |_| Questions {
            parcels: vec![Vec::new(); processes],
            received: vec![Vec::new(); processes],
            ..Questions::default()
        };
        let cache_entries = (CACHE_ENTRIES / threads.next_power_of_two()).max(MIN_CACHE_ENTRIES);
        Self {
            roles: Role::ALL.map(questions),
            processes,
            cache_entries,
            parcel_bytes,
            ready: Vec::new(),
            batch: Batch::default(),
            misses: Vec::new(),
        }
    }

    /// Takes the place of [`Dictionary::resolve`]. Returns `None` if the handles run out.
    pub(super) fn ask<'b>(&mut self, role: Role, dictionary: &Dictionary, batch: &'b mut Batch) -> Option<&'b [u32]> {
        let Questions { cache, owners, parcels, .. } = &mut self.roles[role as usize];
        if batch.len() > 0 {
            cache.resize(self.cache_entries, Recent::default());
        }
        let position_of = |key: Key| mix(key.bits) as usize & (self.cache_entries - 1);
        batch.keys.iter().take(AHEAD).for_each(|&key| prefetch(cache, position_of(key)));
        let first = SMALL as usize + owners.len();
        u32::try_from(first + batch.len()).ok()?;
        // Hits and misses of the cache alternate at random, so this loop only lists the misses, without a branch.
        self.misses.resize(batch.len(), 0);
        batch.handles.resize(batch.len(), 0);
        let mut missed = 0;
        for (position, (&key, handle)) in batch.keys.iter().zip(&mut batch.handles).enumerate() {
            batch.keys.get(position + AHEAD).inspect(|&&later| prefetch(cache, position_of(later)));
            *handle = dictionary.own_handle_of(key).unwrap_or_else(|| {
                let recent = &mut cache[position_of(key)];
                let is_miss = (recent.bits ^ key.bits) | u64::from(recent.check ^ key.check) != 0;
                let handle = select_unpredictable(is_miss, (first + missed) as u32, recent.handle);
                *recent = Recent { bits: key.bits, check: key.check, handle };
                self.misses[missed] = position as u32;
                missed += usize::from(is_miss);
                handle
            });
        }
        for &position in &self.misses[..missed] {
            let id = batch.id(position as usize);
            let owner = owner_of(id, self.processes);
            owners.push(owner as u16);
            let parcel = &mut parcels[owner];
            if parcel.is_empty() {
                parcel.push(role as u8);
            }
            put(id, parcel);
            if parcel.len() >= self.parcel_bytes {
                self.ready.push((owner, parcel.clone()));
                parcel.clear();
            }
        }
        batch.clear();
        Some(&batch.handles)
    }

    /// Removes and returns all parcels that have not been sent, each with its process. It also frees the caches.
    pub fn take_unsent(&mut self) -> Vec<(usize, Vec<u8>)> {
        for Questions { cache, parcels, .. } in &mut self.roles {
            *cache = Vec::new();
            self.ready
                .extend(parcels.iter_mut().map(std::mem::take).enumerate().filter(|(_, parcel)| !parcel.is_empty()));
        }
        std::mem::take(&mut self.ready)
    }

    /// Enters the ids of a parcel from another process in the dictionary of agents or of events. Returns `None` if the
    /// parcel is malformed, or the dictionary is full.
    pub(super) fn receive(&mut self, from: usize, mut parcel: &[u8], [agents, events]: [&Dictionary; 2]) -> Option<()> {
        let role = *Role::ALL.get(usize::from(*parcel.split_off_first()?))?;
        let dictionary = if role == Role::Event { events } else { agents };
        while !parcel.is_empty() {
            dictionary.stage_id(&mut self.batch, take(&mut parcel)?);
        }
        self.roles[role as usize].received[from].extend_from_slice(dictionary.resolve(&mut self.batch)?);
        Some(())
    }

    /// The handles in this process's dictionary of the ids that any process has asked this worker about.
    pub(super) fn received(&self, role: Role) -> impl Iterator<Item = u32> {
        self.roles[role as usize].received.iter().flatten().copied()
    }

    /// Returns for each process the answers to its questions. `numbering` is that of this process's dictionary.
    pub fn answers(&mut self, role: Role, numbering: &Numbering) -> Vec<Vec<u32>> {
        let mut answers = std::mem::take(&mut self.roles[role as usize].received);
        answers.iter_mut().for_each(|handles| handles.iter_mut().for_each(|handle| *handle = numbering.of(*handle)));
        answers
    }

    /// Puts the `answers` of each process into the order in which this worker has asked. Returns `None` if one is
    /// missing.
    pub fn in_order(&mut self, role: Role, answers: Vec<Vec<u32>>) -> Option<Vec<u32>> {
        let mut answers: Vec<_> = answers.into_iter().map(Vec::into_iter).collect();
        let owners = std::mem::take(&mut self.roles[role as usize].owners);
        let mut ordered = Vec::with_capacity(owners.len());
        for owner in owners {
            ordered.push(answers[usize::from(owner)].next()?);
        }
        Some(ordered)
    }
}

/// Replaces the handles of one role in the rows by global indices.
///
/// `numbering` is that of this process's dictionary. `answers` comes from [`RemoteIds::in_order`], if the worker has
/// asked other processes.
pub fn renumber(rows: &mut UnsortedTable, role: Role, numbering: &Numbering, answers: Option<&[u32]>) {
    let index = |handle: u32| match answers {
        Some(answers) if handle >= SMALL => answers[(handle - SMALL) as usize],
        _ => numbering.of(handle),
    };
    match role {
        Role::Reporter => rows.edit_reports(|report| report.agent = index(report.agent)),
        Role::Event => rows.edit_reports(|report| report.event = index(report.event)),
        Role::LinkEnd => rows.renumber_links(index),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_of_any_length_survive_a_parcel() {
        let texts: Vec<Vec<u8>> = [1, 254, 255, 256, 1 << 16].map(|length| vec![b'x'; length]).into();
        let ids: Vec<Id<'_>> = texts.iter().map(|text| Id::Text(text)).chain([Id::Number(u64::MAX)]).collect();
        let mut parcel = Vec::new();
        ids.iter().for_each(|&id| put(id, &mut parcel));
        let mut rest = &parcel[..];
        assert_eq!(std::iter::from_fn(|| take(&mut rest)).collect::<Vec<_>>(), ids);
    }
}
