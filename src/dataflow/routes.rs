//! Who keeps copies of which rows. It is worked out once, so that rounds send values without keys.

use std::ops::Range;

use bytemuck::Pod;

use super::Mesh;
use super::wire::{Outbox, Parcel};
use crate::error::Result;
use crate::shard::{BitSet, Partition, Space};

/// Added to the topic of [`Routes::contribute`] where the sums need 64 bits.
pub const WIDE: usize = 16;

/// The routes of agents, or of events.
pub struct Routes {
    /// For each other worker, the local indices of our copies of its rows.
    copies: Vec<Range<usize>>,
    /// For each other worker, the local indices of our own rows that it keeps copies of, in its order.
    shared: Vec<Vec<u32>>,
}

impl Routes {
    pub fn new(mesh: &mut Mesh<'_>, space: &Space, partition: &Partition) -> Result<Self> {
        let of = |worker: usize| if worker == mesh.index() { 0..0 } else { space.within(partition.range(worker)) };
        let copies: Vec<Range<usize>> = (0..mesh.workers()).map(of).collect();
        let mut shared = mesh.all_to_all(|owner| &space.global[copies[owner].clone()])?;
        shared.iter_mut().flatten().for_each(|index| *index = *index - space.first + space.own.start as u32);
        Ok(Self { copies, shared })
    }

    /// Sends own rows of a table to the workers that keep copies: the first `used` of each row's `width` values.
    pub(super) fn publish(&self, outbox: &mut Outbox, topic: usize, table: &[f32], width: usize, used: usize) {
        for (to, rows) in self.shared.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            outbox.rows(to, topic, rows.len(), used, |first, part: &mut [f32]| {
                part.chunks_exact_mut(used)
                    .zip(&rows[first..])
                    .for_each(|(out, &row)| copy(&table[row as usize * width..][..used], out));
            });
        }
    }

    /// Overwrites copies with what their owner has published.
    pub(super) fn refresh(&self, parcel: &Parcel, table: &mut [f32], width: usize, used: usize) {
        let rows = table[(self.copies[parcel.from].start + parcel.offset / used) * width..].chunks_exact_mut(width);
        parcel.values().chunks_exact(used).zip(rows).for_each(|(values, row)| copy(values, &mut row[..used]));
    }

    /// Brings all copies in a table up to date, in an exchange of its own.
    pub(super) fn update(&self, mesh: &mut Mesh<'_>, table: &mut [u32], width: usize) -> Result<()> {
        let (mut outbox, table) = (mesh.outbox(), bytemuck::cast_slice_mut(table));
        self.publish(&mut outbox, 0, table, width, width);
        mesh.exchange(outbox)?.iter().for_each(|parcel| self.refresh(parcel, table, width, width));
        Ok(())
    }

    /// Sends the sums that have gathered in copies to their owners: in 32 bits where all fit, as they mostly do.
    pub(super) fn contribute(&self, outbox: &mut Outbox, topic: usize, table: &[i64], width: usize) {
        for (to, rows) in self.copies.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let (sums, before, mut lost) = (&table[rows.start * width..rows.end * width], outbox.parcels.len(), 0);
            outbox.rows(to, topic, rows.len(), width, |first, part: &mut [i32]| {
                for (out, &sum) in part.iter_mut().zip(&sums[first * width..]) {
                    (*out, lost) = (sum as i32, lost | sum.wrapping_add(1 << 31) >> 32);
                }
            });
            if lost != 0 {
                outbox.parcels.truncate(before);
                outbox.table(to, topic + WIDE, width, sums);
            }
        }
    }

    /// The totals of own rows, from every worker's count for each of its local rows.
    pub(super) fn total(&self, mesh: &mut Mesh<'_>, mut counts: Vec<u32>, space: &Space) -> Result<Vec<u32>> {
        for (terms, rows) in mesh.all_to_all(|to| &counts[self.copies[to].clone()])?.iter().zip(&self.shared) {
            terms
                .iter()
                .zip(rows)
                .for_each(|(&term, &row)| counts[row as usize] = counts[row as usize].saturating_add(term));
        }
        Ok(counts[space.own.clone()].into())
    }

    /// Adds another worker's contribution to own rows.
    pub(super) fn absorb(&self, parcel: &Parcel, table: &mut [i64], width: usize) {
        fn add<T: Pod + Into<i64>>(terms: &[T], rows: &[u32], table: &mut [i64], width: usize) {
            for (terms, &row) in terms.chunks_exact(width).zip(rows) {
                table[row as usize * width..]
                    .iter_mut()
                    .zip(terms)
                    .for_each(|(sum, &term)| *sum = sum.wrapping_add(term.into()));
            }
        }
        let rows = &self.shared[parcel.from][parcel.offset / width..];
        if parcel.topic < WIDE {
            add::<i32>(parcel.values(), rows, table, width)
        } else {
            add::<i64>(parcel.values(), rows, table, width)
        }
    }

    /// Sends a few words about each of some copies, given in order, to its owner. Returns what has come, each with
    /// the local index of the own row that it is about.
    pub(super) fn tell_owners<T: Pod>(
        &self,
        mesh: &mut Mesh<'_>,
        copies: &[u32],
        width: usize,
        mut words: impl FnMut(usize, &mut Vec<T>),
    ) -> Result<(Vec<u32>, Vec<T>)> {
        let mut outbox = mesh.outbox();
        for (to, range) in self.copies.iter().enumerate() {
            let [start, end] =
                [range.start, range.end].map(|bound| copies.partition_point(|&row| (row as usize) < bound));
            let mut values = Vec::new();
            copies[start..end].iter().for_each(|&row| words(row as usize, &mut values));
            outbox.table(to, 0, 1, &copies[start..end].iter().map(|row| row - range.start as u32).collect::<Vec<_>>());
            outbox.table(to, 1, width.max(1), &values);
        }
        Ok(unpack(mesh.exchange(outbox)?, |from, place| self.shared[from][place as usize]))
    }

    /// The other way: about each of some own rows, to the workers that keep copies of it.
    pub(super) fn tell_copies(
        &self,
        mesh: &mut Mesh<'_>,
        rows: &BitSet,
        width: usize,
        words: impl Fn(usize, &mut Vec<f32>),
    ) -> Result<(Vec<u32>, Vec<f32>)> {
        let mut outbox = mesh.outbox();
        for (to, shared) in self.shared.iter().enumerate() {
            let (places, mut values): (Vec<u32>, _) =
                ((0..shared.len() as u32).filter(|&place| rows.contains(shared[place as usize])).collect(), Vec::new());
            places.iter().for_each(|&place| words(shared[place as usize] as usize, &mut values));
            outbox.table(to, 0, 1, &places);
            outbox.table(to, 1, width, &values);
        }
        Ok(unpack(mesh.exchange(outbox)?, |from, place| self.copies[from].start as u32 + place))
    }
}

fn unpack<T: Pod>(parcels: Vec<Parcel>, local: impl Fn(usize, u32) -> u32) -> (Vec<u32>, Vec<T>) {
    let (mut rows, mut values) = (Vec::new(), Vec::new());
    for parcel in parcels {
        match parcel.topic {
            0 => rows.extend(parcel.values().iter().map(|&place| local(parcel.from, place))),
            _ => values.extend_from_slice(parcel.values()),
        }
    }
    (rows, values)
}

/// The usual widths get a copy of known size in place of a call.
#[inline(always)]
fn copy(from: &[f32], to: &mut [f32]) {
    match from.len() {
        1 => to[..1].copy_from_slice(from),
        2 => to[..2].copy_from_slice(from),
        3 => to[..3].copy_from_slice(from),
        4 => to[..4].copy_from_slice(from),
        _ => to.copy_from_slice(from),
    }
}
