//! Adds up the beliefs of each agent's neighbours, for a method whose beliefs are bytes and which needs only that sum.
//!
//! A process can look each neighbour up in its replicas. Or it can keep a sum for each of its own agents, and add the
//! neighbours' beliefs as they arrive. That takes less memory once there are many replicas for each agent. The sums are
//! integers, so both ways give the same result, whatever the order of the terms.

use std::ops::Range;

use corroborate_core::kernel;
use corroborate_core::math::{self, Lanes, prefetch};
use corroborate_core::shard::Shard;

use crate::SharedTables;
use crate::tables::AHEAD;

/// A sum of this many bytes is exact in `f32`.
const EXACT: usize = 1 << 16;
/// The largest number of bytes in a belief.
const MAX_WIDTH: usize = 64;

/// For each local agent, and each byte of a belief, the sum over the neighbours that have arrived so far.
pub struct NeighbourSums {
    sums: Vec<u32>,
    width: usize,
}

impl NeighbourSums {
    /// The sums are kept instead of replicas, if a job has at least this many replicas for each agent. A sum is four
    /// times the size of a belief, and streaming cannot leave out the beliefs that have not changed.
    pub const MIN_REPLICAS_PER_AGENT: u64 = 8;

    /// Makes zeros for beliefs of so many 32-bit `words`.
    pub fn zeros(shard: &Shard, words: usize) -> Self {
        let width = words * size_of::<u32>();
        Self { sums: vec![0; shard.local_agents() * width], width }
    }

    pub fn clear(&mut self) {
        self.sums.fill(0);
    }

    /// Adds the `beliefs` of a range of slots to the sums of their neighbours.
    pub fn add(&mut self, shard: &Shard, slots: Range<usize>, beliefs: &[f32]) {
        math::dispatch(self.width, 0, add_window(&mut self.sums, shard, slots, bytemuck::cast_slice(beliefs)));
    }
}

/// Adds a belief to a row of sums. Only an agent with over 16 million links can reach the limit of the type.
#[inline(always)]
fn add_bytes<L: Lanes>(sums: &mut [u32], beliefs: &[u8], row: usize) {
    for (sum, &byte) in sums[..L::WIDTH].iter_mut().zip(&beliefs[row * L::WIDTH..][..L::WIDTH]) {
        *sum = sum.saturating_add(byte.into());
    }
}

#[inline(always)]
fn to_lanes<L: Lanes>(sums: &[u32]) -> L {
    let mut row = [0.0; MAX_WIDTH];
    row.iter_mut().zip(&sums[..L::WIDTH]).for_each(|(value, &sum)| *value = sum as f32);
    L::load(&row)
}

kernel!(
    fn add_window<L: Lanes>(sums: &mut [u32], shard: &Shard, slots: Range<usize>, beliefs: &[u8]) {
        // The links of a batch are listed first, so that their rows are fetched from memory at the same time.
        let mut links: Vec<(usize, usize)> = Vec::new();
        for batch in shard.batches() {
            links.clear();
            for agent in batch {
                let neighbours = shard.neighbours(agent);
                let before = neighbours.partition_point(|&slot| (slot as usize) < slots.start);
                for &slot in neighbours[before..].iter().take_while(|&&slot| (slot as usize) < slots.end) {
                    let row = slot as usize - slots.start;
                    prefetch(beliefs, row * L::WIDTH);
                    links.push((agent, row));
                }
            }
            for &(agent, row) in &links {
                add_bytes::<L>(&mut sums[agent * L::WIDTH..], beliefs, row);
            }
        }
    }
);

/// The sum of the beliefs that a local agent's neighbours have published.
#[inline(always)]
pub(crate) fn sum_neighbours<L: Lanes>(shard: &Shard, tables: &SharedTables, agent: usize) -> L {
    if let Some(streamed) = &tables.neighbour_sums {
        return to_lanes(&streamed.sums[agent * L::WIDTH..]);
    }
    let beliefs: &[u8] = bytemuck::cast_slice(&tables.beliefs);
    let ends = shard.link_ends(agent);
    let neighbours = shard.links.indices();
    if ends.len() > EXACT {
        let mut sums = [0; MAX_WIDTH];
        neighbours[ends].iter().for_each(|&slot| add_bytes::<L>(&mut sums, beliefs, slot as usize));
        return to_lanes(&sums);
    }
    let mut sum = L::zero();
    for end in ends {
        if let Some(&later) = neighbours.get(end + AHEAD) {
            prefetch(beliefs, later as usize * L::WIDTH);
        }
        sum = sum + L::byte_row(beliefs, neighbours[end] as usize);
    }
    sum
}
