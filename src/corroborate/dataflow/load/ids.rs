//! Gives every id its global index, which is its position in the sorted list of all workers' ids.
//!
//! This is a sample sort. Each worker sorts the ids that it has read, and a sample of them divides the ids into one
//! range for each worker. That worker merges the ids in its range, and sends their indices back.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use corroborate_core::Portable;
use corroborate_core::error::{Error, Result, listed, quoted};
use corroborate_core::shard::{Id, Ids, Partition};
use corroborate_core::table::UnsortedTable;
use corroborate_input::{Dictionary, Numbering, RemoteIds, Role, renumber};
use corroborate_mesh::{Json, Mesh};
use serde::{Deserialize, Serialize};

/// The number of ids that are sampled for each worker, to choose the ranges.
const SAMPLES: u64 = 64;

/// How many ids or rows a message gives as examples.
pub const EXAMPLES: usize = 3;

/// The sorted ids of a job: each worker holds one range of them.
#[derive(Clone)]
pub struct PartitionedIds {
    pub ids: Ids,
    pub partition: Partition,
}

/// Tells which worker owns an id. For an id that is not in the data, it tells which worker would own it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Directory {
    /// The workers that own any ids, in order, and the first id of each. An id below all of these goes to the first.
    workers: Vec<usize>,
    firsts: Ids,
}

impl Directory {
    pub fn owner(&self, id: Id<'_>) -> usize {
        let position = self.firsts.find(id).unwrap_or_else(|| self.firsts.count_below(id).saturating_sub(1));
        self.workers.get(position).copied().unwrap_or(0)
    }

    /// Splits a sorted list of ids into the range that belongs to each worker.
    fn ranges(&self, ids: &Ids, workers: usize) -> Vec<Range<usize>> {
        let mut ranges = vec![0..0; workers];
        let mut start = 0;
        let ends = self.firsts.iter().skip(1).map(|first| ids.count_below(first)).chain([ids.len()]);
        for (position, end) in ends.enumerate() {
            ranges[self.workers.get(position).copied().unwrap_or(0)] = start..end;
            start = end;
        }
        ranges
    }
}

/// Sends each worker its range of `ids`. Returns the ids that arrived here, in one list for each sender.
pub fn send_ids(mesh: &mut Mesh, ids: &Ids, ranges: &[Range<usize>]) -> Result<Vec<Ids>> {
    let step = (mesh.chunk_bytes() * ids.len() / ids.size().max(1)).max(1);
    let chunks = (mesh.index()..mesh.workers()).chain(0..mesh.index()).flat_map(|to| {
        ranges[to].clone().step_by(step).map(move |start| (to, ids.encode(start..ranges[to].end.min(start + step))))
    });
    let mut received = vec![Ids::default(); mesh.workers()];
    mesh.shuffle_chunks(chunks, |from, bytes| {
        received[from].append(&Ids::decode(bytes).ok_or_else(|| Error::internal("a peer has sent malformed ids"))?);
        Ok(())
    })?;
    Ok(received)
}

/// Merges sorted lists without repeats. Also returns, for each list, the positions of its ids in the merged list.
fn merge(lists: &[Ids]) -> (Ids, Vec<Vec<u32>>) {
    let mut positions: Vec<Vec<u32>> = lists.iter().map(|list| Vec::with_capacity(list.len())).collect();
    let firsts = lists.iter().enumerate().filter_map(|(source, list)| Some(Reverse((list.iter().next()?, source))));
    let (mut heap, mut union, mut last): (BinaryHeap<_>, Ids, Option<Id<'_>>) =
        (firsts.collect(), Ids::default(), None);
    while let Some(mut top) = heap.peek_mut() {
        let Reverse((id, source)) = *top;
        if last.replace(id) != Some(id) {
            union.push(id);
        }
        positions[source].push(union.len() as u32 - 1);
        if positions[source].len() < lists[source].len() {
            top.0.0 = lists[source].get(positions[source].len());
        } else {
            PeekMut::pop(top);
        }
    }
    (union, positions)
}

/// Divides the ids of all workers into ranges of about equal length, based on a sample.
fn cut_evenly(mesh: &mut Mesh, ids: &Ids) -> Result<Directory> {
    let workers = mesh.workers();
    let stride = (mesh.total(ids.len() as u64)? / (SAMPLES * workers as u64) + 1) as usize;
    // Each worker starts at a different offset. Otherwise workers with the same ids would all sample the same few.
    let samples: Ids =
        (mesh.index() * stride / workers..ids.len()).step_by(stride).map(|position| ids.get(position)).collect();
    let (samples, _) = merge(&mesh.gather(samples)?);
    mesh.broadcast(|| {
        let shares = workers.min(samples.len());
        let firsts = (0..shares).map(|share| samples.get(share * samples.len() / shares)).collect();
        Ok(Directory { workers: (0..shares).collect(), firsts })
    })
}

/// Sorts the ids of all workers together. On entry, `numbering` maps handles to positions in `ids`. On return, it maps
/// them to global indices.
fn index_sorted(mesh: &mut Mesh, ids: Ids, numbering: &mut Numbering) -> Result<PartitionedIds> {
    if mesh.workers() == 1 {
        return Ok(PartitionedIds { partition: Partition::even(ids.len() as u64, 1), ids });
    }
    let ranges = cut_evenly(mesh, &ids)?.ranges(&ids, mesh.workers());
    let received = send_ids(mesh, &{ ids }, &ranges)?;
    let (held, positions) = merge(&{ received });
    let indexed = PartitionedIds::new(mesh, held)?;
    let first = indexed.partition.range(mesh.index()).start;
    let mut positions: Vec<_> = positions.into_iter().enumerate().collect();
    positions.rotate_left(mesh.index());
    let indices = positions
        .into_iter()
        .flat_map(|(to, positions)| positions.into_iter().map(move |position| (to, first + position)));
    numbering.renumber(&mesh.shuffled(indices)?);
    Ok(indexed)
}

/// Indexes the ids in a dictionary that only this worker uses. The numbering gives each handle's global index.
pub fn index_private(mesh: &mut Mesh, dictionary: Dictionary) -> Result<(Numbering, PartitionedIds)> {
    let (ids, mut numbering) = dictionary.sorted();
    let indexed = index_sorted(mesh, ids, &mut numbering)?;
    Ok((numbering, indexed))
}

/// Answers the questions that other processes have asked this worker about ids. Returns the answers to its own.
fn exchange_answers(mesh: &mut Mesh, remote: &mut RemoteIds, role: Role, numbering: &Numbering) -> Result<Vec<u32>> {
    let answers = remote.answers(role, numbering);
    remote.in_order(role, mesh.among_counterparts(answers)?).ok_or_else(|| Error::internal("an id has got no index"))
}

/// Indexes the ids in a dictionary that the threads of a process share, and puts their indices into the `rows` in the
/// given `roles`. Each thread sorts one part of the dictionary.
pub fn index_shared(
    mesh: &mut Mesh,
    dictionary: Dictionary,
    mut remote: Option<&mut RemoteIds>,
    rows: &mut UnsortedTable,
    roles: &[Role],
) -> Result<PartitionedIds> {
    mesh.team().wait()?;
    let (ids, mut numbering) = dictionary.sorted_part(mesh.team().thread, mesh.threads);
    let indexed = index_sorted(mesh, ids, &mut numbering)?;
    let join = |parts: Vec<Numbering>| parts.into_iter().reduce(Numbering::join).unwrap_or_default();
    let numbering = mesh.team().combine(numbering, join)?;
    for &role in roles {
        let answers = remote.as_mut().map(|remote| exchange_answers(mesh, remote, role, &numbering)).transpose()?;
        renumber(rows, role, &numbering, answers.as_deref());
    }
    Ok(indexed)
}

impl PartitionedIds {
    /// Each worker passes its own sorted ids, which must come after those of the previous worker.
    pub fn new(mesh: &mut Mesh, ids: Ids) -> Result<Self> {
        let too_many = || Error::data(format!("there are more than {} agents or events; split the job", u32::MAX - 1));
        Ok(Self { partition: mesh.partition_by_lengths(ids.len())?.ok_or_else(too_many)?, ids })
    }

    /// Moves the ids to the workers that another partition names.
    pub fn moved(self, mesh: &mut Mesh, partition: Partition) -> Result<Self> {
        if partition == self.partition {
            return Ok(self);
        }
        let held = self.partition.range(mesh.index());
        let position = |index: u32| (index.clamp(held.start, held.end) - held.start) as usize;
        let ranges: Vec<_> = (0..mesh.workers())
            .map(|to| position(partition.range(to).start)..position(partition.range(to).end))
            .collect();
        let parts = send_ids(mesh, &{ self.ids }, &ranges)?;
        Ok(Self { ids: Ids::concat(parts), partition })
    }

    pub fn directory(&self, mesh: &mut Mesh) -> Result<Directory> {
        let firsts: Ids = self.ids.iter().take(1).collect();
        mesh.all_reduce(Directory { workers: vec![mesh.index(); firsts.len()], firsts }, |mut all, later| {
            all.workers.extend(later.workers);
            all.firsts.append(&later.firsts);
            all
        })
    }

    /// Splits a sorted list of ids into the range that each worker owns, or would own.
    pub fn ranges(&self, mesh: &mut Mesh, ids: &Ids) -> Result<Vec<Range<usize>>> {
        Ok(self.directory(mesh)?.ranges(ids, mesh.workers()))
    }

    /// Sends each row to the owner of its id. Returns the rows that arrived, with local indices in place of ids. Also
    /// returns the number of rows, over all workers, whose id is not in the data.
    pub fn send_to_owners<T: Portable>(&self, mesh: &mut Mesh, rows: Vec<(String, T)>) -> Result<(Vec<(u32, T)>, u64)> {
        let directory = self.directory(mesh)?;
        let mut local = Vec::new();
        let mut unused = 0;
        let rows = rows.into_iter().map(|row| (directory.owner(Id::parse(row.0.as_bytes())), Json(row)));
        mesh.shuffle(rows, |Json((id, value))| match self.ids.find(Id::parse(id.as_bytes())) {
            Some(index) => local.push((index as u32, value)),
            None => unused += 1,
        })?;
        Ok((local, mesh.total::<u64>(unused)?))
    }

    /// The id with a local index, for a message.
    pub fn quoted(&self, index: usize) -> String {
        self.ids.get(index).as_text(|id| quoted(id))
    }

    /// The first few ids of the job, for a message.
    pub fn examples(&self, mesh: &mut Mesh) -> Result<String> {
        Ok(listed(mesh.first_of_all(EXAMPLES, self.ids.iter().map(|id| id.to_string()))?, EXAMPLES))
    }
}
