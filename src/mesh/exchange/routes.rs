//! Records which processes keep replicas of which rows. This is worked out once, so rows can travel without their keys.
//!
//! A worker talks only to its *counterparts*: the workers with the same thread number in the other processes. It sends
//! each of them the local rows of which that process keeps replicas. It writes the rows that it receives into the table
//! that all threads of its own process read. Sums that have accumulated in replicas travel the other way, to their
//! owners.
//!
//! A row is not sent if it has not changed, or if all its sums are zero. So each row in a parcel is preceded by the
//! number of rows that were skipped before it.

use std::ops::Range;

use corroborate_core::error::Result;
use corroborate_core::math::fixed;
use corroborate_core::shard::{Accumulator, BitSet, Partition, Replicated, SharedTable, Space, Stripes, Word};

use super::Mesh;
use super::flow_control::parcel_bytes;
use super::packing::specialised;
use super::wire::Parcel;

/// What this worker exchanges with one of its counterparts.
struct Route {
    worker: usize,
    /// The slots of this process's replicas of that worker's rows.
    replicas: Range<usize>,
    /// The local indices of this worker's rows of which that worker's process keeps replicas, in ascending order.
    shared: Vec<u32>,
}

/// The routes for one kind of row: agents, events or candidates.
pub struct Routes {
    pub space: Space,
    /// Sorted by worker.
    peers: Vec<Route>,
}

/// How far a transfer to one counterpart has got.
pub struct Cursor {
    pub to: usize,
    topic: usize,
    position: usize,
}

// The topics of the parcels. One exchange can carry both rows and sums.
const ROWS: usize = 0;
const SUMS: usize = 1;

/// The number of words in a table's rows, and how many of those are sent.
#[derive(Clone, Copy)]
pub(super) struct RowSize {
    width: usize,
    used: usize,
}

impl RowSize {
    pub fn of<T>(table: &Replicated<T>) -> Self {
        Self { width: table.width, used: table.used }
    }
}

/// Copies the rows in a parcel to the `replicas` of all rows that its sender shares.
pub(super) fn unpack_rows(parcel: &Parcel, size: RowSize, replicas: &mut [u32]) {
    let mut position = parcel.offset;
    specialised(
        size.used,
        #[inline(always)]
        |used| {
            for row in parcel.values::<u32>().chunks_exact(1 + used) {
                position += row[0] as usize;
                replicas[position * size.width..][..used].copy_from_slice(&row[1..]);
                position += 1;
            }
        },
    );
}

/// Returns the positions in `rows` of the first few that have `changed`, up to `most` of them, and the number of rows
/// that it has looked at. If `changed` is `None`, all rows count.
fn first_changed(rows: &[u32], changed: Option<&BitSet>, most: usize) -> (Vec<u32>, usize) {
    let Some(changed) = changed else { return ((0..most.min(rows.len()) as u32).collect(), most.min(rows.len())) };
    let mut positions = vec![0u32; most];
    let (mut count, mut seen) = (0, 0);
    // Every position is written, and then kept or overwritten. A branch would often be mispredicted.
    for &row in rows {
        let Some(position) = positions.get_mut(count) else { break };
        *position = seen;
        count += usize::from(changed.contains(row));
        seen += 1;
    }
    positions.truncate(count);
    (positions, seen as usize)
}

/// Appends the rows of `sums` that are not all zero to `words`, each after the number of rows `skipped` before it.
#[inline(always)]
fn append_unless_zero(sums: &[i64], width: usize, skipped: &mut i64, words: &mut Vec<i64>) {
    let mut end = words.len();
    words.resize(end + sums.len() / width * (1 + width), 0);
    // Every row is written, and a row of zeros is then overwritten by the next. That needs no branch.
    for row in sums.chunks_exact(width) {
        words[end] = *skipped;
        words[end + 1..][..width].copy_from_slice(row);
        let is_sent = row.iter().fold(0, |bits, sum| bits | sum) != 0;
        end += usize::from(is_sent) * (1 + width);
        *skipped = (*skipped + 1) * i64::from(!is_sent);
    }
    words.truncate(end);
}

impl Routes {
    /// Tells the owners which of their rows this process keeps replicas of. All workers must call it.
    pub fn new(mesh: &mut Mesh, space: Space, partition: &Partition) -> Result<Self> {
        let others = (mesh.team.thread..mesh.workers()).step_by(mesh.threads).filter(|&to| to != mesh.index());
        let peer =
            |worker: usize| Route { worker, replicas: space.within(partition.range(worker)), shared: Vec::new() };
        let mut routes = Self { peers: others.map(peer).collect(), space };
        if !routes.peers.is_empty() {
            let global = &routes.space.global;
            let wanted =
                routes.peers.iter().flat_map(|peer| global[peer.replicas.clone()].iter().map(|&i| (peer.worker, i)));
            let mut shared = vec![Vec::new(); mesh.processes()];
            let threads = mesh.threads;
            mesh.shuffle_from(wanted, |from, index| shared[from / threads].push(index - routes.space.first))?;
            for peer in &mut routes.peers {
                peer.shared = std::mem::take(&mut shared[peer.worker / threads]);
                peer.shared.shrink_to_fit();
            }
        }
        Ok(routes)
    }

    fn peer(&self, worker: usize) -> &Route {
        &self.peers[self.peers.partition_point(|peer| peer.worker < worker)]
    }

    /// The slots of this process's replicas of a counterpart's rows.
    pub(super) fn replicas_from(&self, worker: usize) -> Range<usize> {
        self.peer(worker).replicas.clone()
    }

    /// A cursor at the start of the transfer to each counterpart.
    pub fn cursors(&self) -> Vec<Cursor> {
        self.peers.iter().map(|peer| Cursor { to: peer.worker, topic: ROWS, position: 0 }).collect()
    }

    /// Makes a table of zeros with `width` values in each row. The threads of this process share it.
    pub fn table<T: Word>(&self, mesh: &Mesh, width: usize) -> Result<Replicated<T>> {
        let table = mesh.team.share(|| SharedTable::zeros(self.space.len() * width))?;
        Ok(Replicated::new(table, &self.space, width))
    }

    /// Makes a table that holds the global index of each slot.
    pub fn global_indices(&self, mesh: &Mesh) -> Result<Replicated<u32>> {
        let table =
            mesh.team.fill_table(self.space.len(), |slots, out| out.copy_from_slice(&self.space.global[slots]))?;
        Ok(Replicated::new(table, &self.space, 1))
    }

    /// Makes a table from every worker's `local` rows, and fills in the replicas.
    pub fn replicate<T: Word>(&self, mesh: &mut Mesh, local: Vec<T>, width: usize) -> Result<Replicated<T>> {
        let table = mesh.team.share(|| SharedTable::zeros(self.space.len() * width))?;
        let mut table = Replicated::closed(table, &self.space, width, local);
        self.share_closed(mesh, &mut table, None)?;
        Ok(table)
    }

    /// Copies the local rows into the shared table, which all threads must have closed. Returns the rows that have
    /// changed, if there is another process to send them to.
    pub fn commit<T: Word>(&self, table: &Replicated<T>) -> BitSet {
        let changed = if self.peers.is_empty() { BitSet::default() } else { table.changed() };
        table.commit();
        changed
    }

    /// Returns the next parcel of `changed` local rows for a counterpart, or `None` once all have been sent.
    pub fn changed_rows<T: Word>(
        &self,
        table: &Replicated<T>,
        changed: &BitSet,
        cursor: &mut Cursor,
    ) -> Option<Parcel> {
        self.next_rows(bytemuck::cast_slice(&table.local), RowSize::of(table), Some(changed), cursor)
    }

    /// Does the work of [`Self::changed_rows`]. If `changed` is `None`, all rows are sent.
    pub(super) fn next_rows(
        &self,
        local: &[u32],
        size: RowSize,
        changed: Option<&BitSet>,
        cursor: &mut Cursor,
    ) -> Option<Parcel> {
        let offset = cursor.position;
        let shared = &self.peer(cursor.to).shared[offset..];
        let row_bytes = (1 + size.used) * size_of::<u32>();
        let most = (parcel_bytes(self.peers.len()) / row_bytes).clamp(1, shared.len().max(1));
        let (positions, seen) = first_changed(shared, changed, most);
        cursor.position += seen;
        let bytes = positions.len() * row_bytes;
        let mut words = vec![0u64; bytes.div_ceil(size_of::<u64>())];
        let mut next = 0;
        specialised(
            size.used,
            #[inline(always)]
            |used| {
                let rows = bytemuck::cast_slice_mut::<u64, u32>(&mut words).chunks_exact_mut(1 + used);
                for (sent, &position) in rows.zip(&positions) {
                    sent[0] = position - std::mem::replace(&mut next, position + 1);
                    sent[1..].copy_from_slice(&local[shared[position as usize] as usize * size.width..][..used]);
                }
            },
        );
        (bytes > 0)
            .then_some(Parcel { offset, ..Parcel::of_words(cursor.to, ROWS, words, bytes).in_rows_of(row_bytes) })
    }

    /// Overwrites replicas with the rows that their owner has sent. The table must be closed.
    pub fn refresh<T: Word>(&self, parcel: &Parcel, table: &Replicated<T>) {
        let mut replicas = table.write(self.replicas_from(parcel.from));
        unpack_rows(parcel, RowSize::of(table), bytemuck::cast_slice_mut(&mut replicas));
    }

    /// Publishes every worker's local rows to the other threads of its process, and to their replicas in other
    /// processes.
    pub fn share<T: Word>(&self, mesh: &mut Mesh, table: &mut Replicated<T>) -> Result<()> {
        table.close();
        mesh.team.wait()?;
        self.share_closed(mesh, table, None).map(drop)
    }

    /// Does the rest of [`Self::share`], if all threads have closed the table and have passed a barrier since.
    ///
    /// If there is an accumulator with one sum for each slot, it is added up in the same exchange, and the result has
    /// the totals of the local rows. The accumulator is left at zero, and can be used again after the next barrier.
    pub fn share_closed<T: Word>(
        &self,
        mesh: &mut Mesh,
        table: &mut Replicated<T>,
        mut sums: Option<&mut Accumulator>,
    ) -> Result<Vec<i64>> {
        let changed = self.commit(table);
        let totals = sums.as_deref_mut().map(|sums| self.take_local(mesh, sums, 1)).transpose()?;
        let mut totals = totals.unwrap_or_default();
        let next = |cursor: &mut Cursor| {
            if cursor.topic == ROWS {
                if let Some(rows) = self.changed_rows(table, &changed, cursor) {
                    return Some(rows);
                }
                (cursor.topic, cursor.position) = (SUMS, 0);
            }
            self.gathered_sums(sums.as_deref_mut()?, 1, cursor)
        };
        self.transfer(mesh, next, |parcel| match parcel.topic {
            ROWS => self.refresh(parcel, table),
            _ => self.absorb(parcel, &mut totals, 1),
        })?;
        // In a job of one process, nothing has been written since the barrier for the sums.
        if sums.is_none() || !self.peers.is_empty() {
            mesh.team.wait()?;
        }
        table.open();
        Ok(totals)
    }

    /// Makes an accumulator of zeros with `width` sums for each slot. The threads of this process share it.
    pub fn accumulator(&self, mesh: &Mesh, width: usize) -> Result<Accumulator> {
        let cells = self.space.len() * width;
        if mesh.threads == 1 {
            return Ok(Accumulator::alone(cells));
        }
        let stripes = mesh.team.share(|| Stripes::zeros(cells, mesh.threads))?;
        Ok(Accumulator::shared(stripes, cells, mesh.threads))
    }

    /// Takes the next parcel of sums for a counterpart out of the replicas, or returns `None` once all have been sent.
    /// All threads must have flushed their terms.
    pub fn gathered_sums(&self, sums: &mut Accumulator, width: usize, cursor: &mut Cursor) -> Option<Parcel> {
        let replicas = &self.peer(cursor.to).replicas;
        let offset = cursor.position;
        let full = parcel_bytes(self.peers.len()) / size_of::<i64>();
        let mut words = Vec::new();
        let mut skipped = 0;
        while cursor.position < replicas.len() && words.len() < full / 2 && width > 0 {
            let rows = (full / (1 + width)).clamp(1, replicas.len() - cursor.position);
            let first = replicas.start + cursor.position;
            let taken = sums.take(first * width..(first + rows) * width);
            specialised(
                width,
                #[inline(always)]
                |width| append_unless_zero(&taken, width, &mut skipped, &mut words),
            );
            cursor.position += rows;
        }
        let bytes = size_of_val(&words[..]);
        let parcel = Parcel::of_words(cursor.to, SUMS, bytemuck::cast_vec(words), bytes);
        (bytes > 0).then_some(Parcel { offset, ..parcel.in_rows_of((1 + width) * size_of::<i64>()) })
    }

    /// Adds the sums that another process has sent to the `totals` of the local rows.
    pub fn absorb(&self, parcel: &Parcel, totals: &mut [i64], width: usize) {
        let shared = &self.peer(parcel.from).shared;
        let mut position = parcel.offset;
        specialised(
            width,
            #[inline(always)]
            |width| {
                for row in parcel.values::<i64>().chunks_exact(1 + width) {
                    position += row[0] as usize;
                    fixed::add(&mut totals[shared[position] as usize * width..][..width], &row[1..]);
                    position += 1;
                }
            },
        );
    }

    /// Waits until all threads of this process have added their terms, and takes the sums of the local rows.
    fn take_local(&self, mesh: &Mesh, sums: &mut Accumulator, width: usize) -> Result<Vec<i64>> {
        sums.flush();
        mesh.team.wait()?;
        Ok(sums.take(self.space.local_rows(width)))
    }

    /// Lets every worker `add` terms to any slots, and returns the totals of this worker's local rows.
    pub fn total(&self, mesh: &mut Mesh, width: usize, add: impl FnOnce(&mut Accumulator)) -> Result<Vec<i64>> {
        let mut sums = self.accumulator(mesh, width)?;
        add(&mut sums);
        let mut totals = self.take_local(mesh, &mut sums, width)?;
        let next = |cursor: &mut Cursor| self.gathered_sums(&mut sums, width, cursor);
        self.transfer(mesh, next, |parcel| self.absorb(parcel, &mut totals, width))?;
        Ok(totals)
    }

    /// Sends one parcel to each counterpart in turn, until `next` has no more for any of them.
    pub(super) fn transfer(
        &self,
        mesh: &mut Mesh,
        mut next: impl FnMut(&mut Cursor) -> Option<Parcel>,
        mut take: impl FnMut(&Parcel),
    ) -> Result<()> {
        if self.peers.is_empty() {
            return Ok(());
        }
        let mut take = |parcel: Parcel| {
            take(&parcel);
            Ok(())
        };
        let exchange = mesh.open();
        let mut cursors = std::collections::VecDeque::from(self.cursors());
        while let Some(mut cursor) = cursors.pop_front() {
            if let Some(parcel) = next(&mut cursor) {
                exchange.send(parcel, &mut take)?;
                cursors.push_back(cursor);
            }
        }
        exchange.finish(&mut take)
    }
}
