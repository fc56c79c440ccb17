//! The graph that label propagation runs on. Its nodes are agents or events.
//!
//! A link has two *ends*, and is listed at both. The slice `blocs` always has the bloc of the node in each slot.

use std::ops::Range;

use corroborate_core::math::prefetch;
use corroborate_core::shard::{Shard, Space};

use super::NO_BLOC;
use crate::tables::AHEAD;

/// The blocs at about this many link ends are fetched together.
const ENDS_AT_ONCE: usize = 1 << 11;

/// One worker's part of a graph.
#[derive(Clone, Copy)]
pub struct Graph<'a> {
    pub space: &'a Space,
    /// The slots of each local node's neighbours, as CSR rows. A neighbour that is listed twice counts twice.
    pub starts: &'a [u32],
    pub neighbours: &'a [u32],
    /// The key of each local node's random numbers. See [`super::IdKeys`].
    pub keys: &'a [u32],
    /// The number of nodes and of link ends in the whole graph, over all workers.
    pub nodes: u64,
    pub ends: u64,
}

impl<'a> Graph<'a> {
    pub fn of_agents(shard: &'a Shard, keys: &'a [u32]) -> Self {
        let starts = shard.links.indptr().into_raw_storage();
        let neighbours = shard.links.indices();
        Self { space: &shard.agents, starts, neighbours, keys, nodes: shard.sizes.agents, ends: 2 * shard.sizes.links }
    }

    /// Lists each local node with its bloc.
    #[inline(always)]
    pub fn local_nodes(&self, blocs: &[u32]) -> impl Iterator<Item = (usize, u32)> {
        blocs[self.space.local.clone()].iter().copied().enumerate()
    }

    /// Returns each local node's bloc, or [`NO_BLOC`] if the node has no links.
    pub fn blocs_of_linked(&self, blocs: &[u32]) -> Vec<u32> {
        let bloc = |(node, bloc)| if self.link_ends(node).is_empty() { NO_BLOC } else { bloc };
        self.local_nodes(blocs).map(bloc).collect()
    }

    #[inline(always)]
    pub fn key(&self, node: usize) -> u64 {
        self.keys[node].into()
    }

    /// The positions of a local node's neighbours in `neighbours`.
    #[inline(always)]
    pub fn link_ends(&self, node: usize) -> Range<usize> {
        self.starts[node] as usize..self.starts[node + 1] as usize
    }

    /// Calls `visit` with each of some local `nodes`, and the blocs of its neighbours. It may overwrite those.
    ///
    /// The blocs are fetched for many nodes in one loop, so that the waits for memory overlap.
    #[inline(always)]
    pub fn visit(&self, blocs: &[u32], nodes: &[u32], visit: impl FnMut(usize, &mut [u32])) {
        self.visit_at_most(u32::MAX as usize, blocs, nodes, visit);
    }

    /// Like [`Self::visit`], but shows only an evenly spaced sample of a node's neighbours if it has more than `most`.
    #[inline(always)]
    pub fn visit_at_most(
        &self,
        most: usize,
        blocs: &[u32],
        mut nodes: &[u32],
        mut visit: impl FnMut(usize, &mut [u32]),
    ) {
        let mut around = Vec::new();
        while !nodes.is_empty() {
            around.clear();
            let mut count = 0;
            while count < nodes.len() && around.len() < ENDS_AT_ONCE {
                if let Some(&later) = nodes.get(count + 8) {
                    prefetch(self.neighbours, self.starts[later as usize] as usize);
                }
                let neighbours = &self.neighbours[self.link_ends(nodes[count] as usize)];
                if neighbours.len() <= most {
                    around.extend_from_slice(neighbours);
                } else {
                    around.extend((0..most).map(|sample| neighbours[sample * neighbours.len() / most]));
                }
                count += 1;
            }
            for end in 0..around.len() {
                around.get(end + AHEAD).inspect(|&&later| prefetch(blocs, later as usize));
                around[end] = blocs[around[end] as usize];
            }
            let mut start = 0;
            for &node in nodes.split_off(..count).unwrap_or_default() {
                let end = start + self.link_ends(node as usize).len().min(most);
                visit(node as usize, &mut around[start..end]);
                start = end;
            }
        }
    }

    /// Lists the local nodes that have links and pass a `test`.
    #[inline(always)]
    pub fn linked_nodes(&self, test: impl Fn(usize) -> bool) -> Vec<u32> {
        let mut nodes = vec![0; self.space.local.len()];
        let mut count = 0;
        // The test is often random, so a branch on it would be mispredicted.
        for node in (0..self.space.local.len()).filter(|&node| !self.link_ends(node).is_empty()) {
            nodes[count] = node as u32;
            count += usize::from(test(node));
        }
        nodes.truncate(count);
        nodes
    }

    /// Counts each local node's links to its own bloc.
    pub fn links_inside(&self, blocs: &[u32]) -> Vec<u32> {
        let local = &blocs[self.space.local.clone()];
        let mut inside = vec![0; local.len()];
        self.visit(blocs, &self.linked_nodes(|_| true), |node, around| inside[node] = count_of(around, local[node]));
        inside
    }
}

/// Counts how often a bloc occurs in a list.
#[inline(always)]
pub fn count_of(blocs: &[u32], bloc: u32) -> u32 {
    blocs.iter().map(|&other| u32::from(other == bloc)).sum()
}

/// Moves all blocs other than `bloc` to the front of a list, and returns them.
#[inline(always)]
pub fn other_than(blocs: &mut [u32], bloc: u32) -> &[u32] {
    let mut count = 0;
    for position in 0..blocs.len() {
        let other = blocs[position];
        blocs[count] = other;
        count += usize::from(other != bloc);
    }
    &blocs[..count]
}
