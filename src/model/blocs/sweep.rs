//! One sweep of label propagation, in which each node joins the bloc that gains the most:
//!
//! ```text
//! gain(bloc) = the node's links to the bloc - its degree * the bloc's share of all link ends
//! ```
//!
//! The second term is what the bloc would attract by chance. It is left out unless the bloc is large.
//!
//! After a few sweeps, most nodes have a bloc that is far ahead of all others. So each node keeps a lower bound on its
//! *lead*: its links to its own bloc, less the most that it has to any other. A neighbour's move lowers the lead by at
//! most 2. A node whose lead exceeds what chance explains cannot move, so it is skipped without changing the result.

use corroborate_core::math::random::Random;
use corroborate_core::shard::keyed::{Keyed, add, pair};

use super::NO_BLOC;
use super::graph::{Graph, count_of, other_than};

/// The share of the nodes that may move in one sweep. If all could move, two neighbours could swap blocs for ever.
const MOVING_SHARE: f64 = 0.85;
/// A hub chooses its bloc by a sample of this many neighbours. Otherwise all workers would wait for its owner.
const MAX_NEIGHBOURS: usize = 1 << 11;
/// About how many link ends are sampled to estimate the volumes of the large blocs.
const SAMPLE_SIZE: u64 = 1 << 14;

/// Estimates this worker's part of each bloc's volume, from nodes that are sampled in proportion to their degree.
/// `local_blocs` has the bloc of each local node. The result has each bloc with its volume.
pub fn sample_volumes(graph: &Graph<'_>, local_blocs: &[u32], random: Random) -> Vec<[u64; 2]> {
    let unit = graph.ends.div_ceil(SAMPLE_SIZE);
    let mut volumes = Keyed::default();
    for (node, &bloc) in local_blocs.iter().enumerate() {
        let degree = graph.link_ends(node).len() as u64;
        if degree > 0 && random.keyed(graph.key(node)).below(unit) < degree {
            add(&mut volumes, bloc, degree.max(unit) as i64);
        }
    }
    volumes.into_iter().map(|(bloc, volume)| [bloc, volume as u64]).collect()
}

/// The position of a bloc in a hash table whose `size` is a power of two.
#[inline(always)]
fn home(bloc: u32, size: usize) -> usize {
    (u64::from(bloc).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize & (size - 1)
}

/// Each large bloc's share of all link ends. It is a hash table that is kept almost empty, so that a look-up rarely
/// needs a second probe.
pub struct LargeBlocs(Vec<(u32, f32)>);

impl LargeBlocs {
    /// Takes each large bloc with its volume, and the number of all link ends.
    pub fn new(volumes: &[[u64; 2]], ends: u64) -> Self {
        let mut table = Self(vec![(NO_BLOC, 0.0); (16 * volumes.len()).next_power_of_two()]);
        for &[bloc, volume] in volumes {
            let position = table.position(bloc as u32);
            table.0[position] = (bloc as u32, volume as f32 / ends as f32);
        }
        table
    }

    #[inline(always)]
    fn position(&self, bloc: u32) -> usize {
        let mut position = home(bloc, self.0.len());
        while (self.0[position].0 ^ bloc).min(self.0[position].0 ^ NO_BLOC) != 0 {
            position = (position + 1) & (self.0.len() - 1);
        }
        position
    }

    /// Returns 0 for a bloc that is not large.
    #[inline(always)]
    fn share(&self, bloc: u32) -> f32 {
        self.0[self.position(bloc)].1
    }
}

/// Counts one node's neighbours by bloc. It is reused from node to node.
#[derive(Default)]
struct BlocCounter {
    /// A hash table with linear probing. Each bucket holds a bloc and its count.
    buckets: Vec<[u32; 2]>,
    /// The buckets that are in use, so that they can be read and cleared without a scan.
    used: Vec<u32>,
}

impl BlocCounter {
    /// Calls `take` with each distinct bloc and its count, in the order of their first appearance.
    #[inline]
    fn count(&mut self, blocs: &[u32], mut take: impl FnMut(u32, u32)) {
        let size = (4 * blocs.len()).next_power_of_two().max(512);
        self.buckets.resize(size.max(self.buckets.len()), [0; 2]);
        self.used.resize(self.used.len().max(blocs.len() + 1), 0);
        let mut distinct = 0;
        for &bloc in blocs {
            let mut bucket = home(bloc, size);
            // The product is 0 if the bucket is empty or holds this bloc. Two tests would often be mispredicted.
            while u64::from(self.buckets[bucket][1]) * u64::from(self.buckets[bucket][0] ^ bloc) != 0 {
                bucket = (bucket + 1) & (size - 1);
            }
            let count = self.buckets[bucket][1];
            (self.buckets[bucket], self.used[distinct]) = ([bloc, count + 1], bucket as u32);
            distinct += usize::from(count == 0);
        }
        for &bucket in &self.used[..distinct] {
            let [bloc, count] = std::mem::take(&mut self.buckets[bucket as usize]);
            take(bloc, count);
        }
    }
}

/// Returns each local node's next bloc. Ties are broken at random.
///
/// `leads` has each local node's lead, or 0 if it is not known. Afterwards they are the leads of the new blocs, but
/// they do not reflect the moves of the neighbours yet.
pub fn sweep(graph: &Graph<'_>, blocs: &[u32], large: &LargeBlocs, leads: &mut [u32], random: Random) -> Vec<u32> {
    let mut next = blocs[graph.space.local.clone()].to_vec();
    let draw = |node: usize| random.keyed(graph.key(node)).bits();
    let movable = graph.linked_nodes(|node| {
        // The factor leaves a margin for rounding.
        let by_chance = graph.link_ends(node).len() as f32 * (1.001 * large.share(next[node]) + 1e-6);
        (leads[node] as f32 <= by_chance) & (draw(node) <= (MOVING_SHARE * u64::MAX as f64) as u64)
    });
    let mut counter = BlocCounter::default();
    graph.visit_at_most(MAX_NEIGHBOURS, blocs, &movable, |node, around| {
        let (current, degree) = (next[node], around.len() as f32);
        let inside = count_of(around, current);
        let outside = around.len() as u32 - inside;
        // A node's own links are no part of what its bloc attracts by chance.
        let share = large.share(current);
        let by_chance = if share > 0.0 { degree * (share - degree / graph.ends as f32) } else { 0.0 };
        let gain = (inside as f32 - by_chance).max(0.0);
        if gain > outside as f32 {
            leads[node] = inside.saturating_sub(outside);
            return;
        }
        let draw = draw(node);
        // A tie is broken by a bloc's position among those of the neighbours, who are sorted by id. The bloc's number
        // would not do, because it changes whenever a node is added anywhere before it.
        // Multiplying by an odd number is one to one, so no two positions get the same score.
        let shuffled =
            |position: u32| (position.wrapping_mul(0x9e37_79b9) ^ draw as u32).wrapping_mul((draw >> 24) as u32 | 1);
        let score = |gain: f32, position: u32| pair(gain.to_bits(), shuffled(position));
        let mut best = (if inside > 0 { score(gain, 0) } else { 0 }, current, inside);
        let (mut most, mut second) = (inside, 0);
        let mut position = 0;
        counter.count(other_than(around, current), |bloc, count| {
            position += 1;
            (most, second) = (most.max(count), second.max(most.min(count)));
            if (count as f32).to_bits() >= (best.0 >> 32) as u32 {
                let score = score((count as f32 - degree * large.share(bloc)).max(0.0), position);
                best = if score > best.0 { (score, bloc, count) } else { best };
            }
        });
        next[node] = best.1;
        leads[node] = if best.2 == most { most - second } else { 0 };
    });
    next
}

#[cfg(test)]
mod tests {
    use corroborate_core::csr::CsrBuilder;
    use corroborate_core::shard::Space;

    use super::*;

    #[test]
    fn skipping_the_nodes_with_a_lead_changes_no_sweep() {
        const NODES: u32 = 600;
        for seed in 0..5 {
            let mut random = Random::new(seed, "graph");
            let mut links = CsrBuilder::new(0..NODES);
            for _ in 0..10 * NODES {
                let [a, other] = [(); 2].map(|()| random.below(NODES.into()) as u32);
                let b = if random.below(4) == 0 { other } else { other / 12 * 12 + a % 12 };
                links.push(a, b);
                links.push(b, a);
            }
            let links = links.finish(|sorted, kept| kept.extend_from_slice(sorted)).unwrap();
            let (space, ends) = (Space::whole(NODES as usize), links.values.len() as u64);
            let keys: &Vec<u32> = &(0..NODES).collect();
            let (starts, neighbours) = (&links.starts, &links.values);
            let graph = Graph { space: &space, starts, neighbours, keys, nodes: NODES.into(), ends };
            let (mut blocs, mut leads): (Vec<u32>, _) = ((0..NODES).collect(), vec![0; NODES as usize]);
            let mut with_lead = 0;
            for number in 0..15 {
                let large = LargeBlocs::new(&sample_volumes(&graph, &blocs, random.keyed(number)), ends);
                let run = |leads: &mut [u32]| sweep(&graph, &blocs, &large, leads, random.keyed(number));
                with_lead += leads.iter().filter(|&&lead| lead > 2).count();
                let next = run(&mut leads);
                assert_eq!(next, run(&mut [0; NODES as usize]));
                let moved = (0..next.len()).filter(|&node| next[node] != blocs[node]);
                for &neighbour in moved.flat_map(|node| links.row(node)) {
                    leads[neighbour as usize] = leads[neighbour as usize].saturating_sub(2);
                }
                blocs = next;
            }
            // Otherwise the test would show nothing.
            assert!(with_lead > NODES as usize, "{with_lead}");
        }
    }
}
