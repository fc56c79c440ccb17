//! Finds clusters in a graph by label propagation. The nodes are agents or events, and both kinds of cluster are called
//! blocs here.
//!
//! 1. Every node starts in a bloc of its own.
//! 2. In each *sweep*, a node joins the commonest bloc among its neighbours. As in modularity, the links that a large
//!    bloc would attract by chance are subtracted first.
//! 3. Sweeps tend to leave a large cluster in pieces. So each *leaky* bloc, which has many links leading out, merges
//!    into a larger one, and a few more sweeps follow. This step is repeated a few times.
//!
//! Each sweep and each level of merging reads every link once, and their number is bounded.
//!
//! A bloc's *volume* is the number of link ends at its members.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::random::{Random, mix};
use corroborate_core::shard::keyed::{Frequent, Keyed, Lookup, add, pair, unpair};
use corroborate_core::shard::{Accumulator, Replicated};

use super::graph::{Graph, other_than};
use super::merge::Offers;
use super::search::{BlocPeers, Search, both_halves};
use super::sweep::{LargeBlocs, sample_volumes, sweep};
use crate::Statistics;

/// The limits on the sweeps at the start, on the sweeps after each level of merging, and on the levels.
const FIRST_SWEEPS: u64 = 15;
const LATER_SWEEPS: u64 = 4;
const MAX_LEVELS: u64 = 5;
/// Sweeps stop when at most one node in this many moves.
const SETTLED_ONE_IN: u64 = 200;
/// They also stop when at most one node in this many moves, and that is hardly fewer than in the sweep before. Such
/// nodes are tied equally to two blocs, and would never settle.
const STALLED_ONE_IN: u64 = 30;
/// A bloc is large if it has one link end in this many. Smaller blocs attract too few links by chance to matter.
const LARGE_ONE_IN: u64 = 256;
/// A bloc is leaky if at least this share of its link ends lead out of it.
const LEAKY_SHARE: f64 = 0.3;
/// Two blocs merge only if the links between them are this many times what chance would give.
const MIN_LIFT: f64 = 2.0;
/// The links between blocs are counted for some of the blocs at a time, to bound the size of the table. This many
/// passes are used if every link leads out of a leaky bloc.
const MAX_PASSES: u64 = 16;
/// One pass may always count this many pairs of blocs for each worker.
const MIN_PAIRS_PER_PASS: u64 = 1 << 15;
/// The nodes that have moved tell their neighbours, if they have at most one link end in this many. Otherwise it is
/// cheaper to forget all leads.
const TELLING_ONE_IN: u64 = 5;

/// The number of a bloc's link ends, and how many of them lead to other blocs.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Volume {
    all: i64,
    outward: i64,
}

impl Volume {
    /// Returns the number of outward link ends if the bloc is leaky, and otherwise 0.
    #[inline]
    fn leak(&self) -> usize {
        if self.outward as f64 >= LEAKY_SHARE * self.all as f64 { self.outward as usize } else { 0 }
    }
}

fn volumes(graph: &Graph<'_>, blocs: &[u32]) -> Keyed<Volume> {
    let mut sums = Keyed::default();
    for ((node, bloc), inside) in graph.local_nodes(blocs).zip(graph.links_inside(blocs)) {
        let all = graph.link_ends(node).len() as i64;
        if all > 0 {
            add(&mut sums, bloc, Volume { all, outward: all - i64::from(inside) });
        }
    }
    sums
}

/// Spreads the leaky blocs over some passes, and returns the local members of those in each pass.
fn leaky_nodes(graph: &Graph<'_>, blocs: &[u32], volumes: &Lookup<Volume>, passes: u64) -> Vec<Vec<u32>> {
    let mut nodes = vec![Vec::new(); passes as usize];
    for (node, bloc) in graph.local_nodes(blocs) {
        if !graph.link_ends(node).is_empty() && volumes[bloc].leak() > 0 {
            nodes[(mix(bloc.into()) % passes) as usize].push(node as u32);
        }
    }
    nodes
}

/// Counts the links from some local `nodes` to other blocs, by the pair of blocs.
fn leaks(graph: &Graph<'_>, blocs: &[u32], nodes: &[u32]) -> Keyed<i64> {
    let mut sums = Keyed::default();
    graph.visit(blocs, nodes, |node, around| {
        let bloc = blocs[graph.space.local.start + node];
        other_than(around, bloc).iter().for_each(|&other| *sums.entry(pair(bloc, other)).or_default() += 1);
    });
    sums
}

/// Adds 1 for each link to the neighbours of the nodes that have `moved`.
fn tell_neighbours(graph: &Graph<'_>, moved: &[u32], sums: &mut Accumulator) {
    for &node in moved {
        let neighbours = &graph.neighbours[graph.link_ends(node as usize)];
        neighbours.iter().for_each(|&slot| sums.add(slot as usize, 1));
    }
}

/// Offers each leaky bloc the larger blocs with which it has more links than chance explains.
///
/// The score is the excess of links over the square root of the other bloc's volume. With the excess alone, as in
/// modularity, the largest blocs would swallow the pieces of a ring.
fn add_offers(graph: &Graph<'_>, leaks: &Keyed<i64>, volumes: &Lookup<Volume>, offers: &mut Offers) {
    for (&key, &links) in leaks {
        let (bloc, other) = unpair(key);
        // In a confined search, the other bloc may have no member that takes part.
        let [Some(ours), Some(theirs)] = [bloc, other].map(|bloc| Some(volumes.get(bloc)?.all)) else { continue };
        let excess = links as f64 - MIN_LIFT * ours as f64 * theirs as f64 / graph.ends as f64;
        if excess > 0.0 && (theirs, other) > (ours, bloc) {
            offers.add(bloc, other, (excess / (theirs as f64).sqrt()) as f32);
        }
    }
}

/// What all workers learn between two sweeps.
struct Survey {
    large: LargeBlocs,
    /// The number of nodes that have moved in the last sweep, and of their link ends.
    moved_nodes: u64,
    moved_ends: u64,
}

/// Label propagation on one graph. The caller keeps the table of blocs between the steps.
pub struct Propagation<'a, P: BlocPeers> {
    pub graph: Graph<'a>,
    pub routes: &'a P::Routes,
    pub random: Random,
}

impl<P: BlocPeers> Propagation<'_, P> {
    /// Runs steps 1 and 2. A node without links stays alone in its bloc.
    pub fn first_sweeps(&self, search: &mut Search<'_, P>) -> Result<Replicated<u32>> {
        let alone = search.peers.global_indices(self.routes)?;
        self.first_sweeps_from(search, alone)
    }

    /// Runs step 2 from some given blocs.
    pub fn first_sweeps_from(&self, search: &mut Search<'_, P>, mut blocs: Replicated<u32>) -> Result<Replicated<u32>> {
        if self.graph.ends > 0 {
            self.sweep_until_settled(search, &mut blocs, 0)?;
        }
        Ok(blocs)
    }

    /// Runs step 3.
    pub fn merge_levels(&self, search: &mut Search<'_, P>, blocs: &mut Replicated<u32>) -> Result<()> {
        for level in 1..=MAX_LEVELS {
            if self.graph.ends == 0 || !self.merge_leaky(search, blocs)? {
                break;
            }
            self.sweep_until_settled(search, blocs, level)?;
        }
        Ok(())
    }

    /// Finds the large blocs for the next sweep. The same exchange counts the nodes that have `moved` in the last one.
    fn survey(&self, peers: &mut P, local_blocs: &[u32], moved: &[u32], random: Random) -> Result<Survey> {
        let graph = &self.graph;
        let moved_ends = moved.iter().map(|&node| graph.link_ends(node as usize).len() as u64).sum();
        let terms =
            Frequent { keys: sample_volumes(graph, local_blocs, random), counts: [moved.len() as u64, moved_ends] };
        let totals = peers.frequent_keys(terms, graph.ends.div_ceil(LARGE_ONE_IN))?;
        let [moved_nodes, moved_ends] = totals.counts;
        Ok(Survey { large: LargeBlocs::new(&totals.keys, graph.ends), moved_nodes, moved_ends })
    }

    /// Sweeps until hardly any node moves. Merging makes up for the few that still would.
    ///
    /// Each sweep is followed by two exchanges: the survey, and one that shares the new blocs and tells the neighbours.
    fn sweep_until_settled(&self, search: &mut Search<'_, P>, blocs: &mut Replicated<u32>, level: u64) -> Result<()> {
        let (graph, peers) = (&self.graph, &mut search.peers);
        let Graph { nodes, ends, .. } = *graph;
        let random = |number: u64| self.random.keyed(level).keyed(number);
        let sweeps = if level == 0 { FIRST_SWEEPS } else { LATER_SWEEPS };
        let mut leads = vec![0u32; blocs.local.len()];
        let mut moves = peers.accumulator(self.routes)?;
        let mut survey = self.survey(peers, &blocs.local, &[], random(0).keyed(0))?;
        let mut moved_before = u64::MAX;
        for number in 0..sweeps {
            let next = sweep(graph, blocs, &survey.large, &mut leads, random(number).keyed(1));
            let moved = graph.linked_nodes(|node| next[node] != blocs.local[node]);
            blocs.local = next;
            blocs.close();
            survey = self.survey(peers, &blocs.local, &moved, random(number + 1).keyed(0))?;

            let count = survey.moved_nodes;
            let has_stalled = count * STALLED_ONE_IN <= nodes && count > moved_before - moved_before / 5;
            moved_before = count;
            let is_last = number + 1 == sweeps || count * SETTLED_ONE_IN <= nodes || has_stalled;
            if is_last || survey.moved_ends * TELLING_ONE_IN > ends {
                peers.refresh(self.routes, blocs, None)?;
                leads.fill(0);
            } else {
                tell_neighbours(graph, &moved, &mut moves);
                let moves = peers.refresh(self.routes, blocs, Some(&mut moves))?;
                let lowered = |lead: u32, moves: i64| (i64::from(lead) - 2 * moves).max(0) as u32;
                leads.iter_mut().zip(moves).for_each(|(lead, moves)| *lead = lowered(*lead, moves));
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }

    /// Merges each leaky bloc into a larger one, if it has a good offer. Returns whether any blocs have merged.
    fn merge_leaky(&self, search: &mut Search<'_, P>, blocs: &mut Replicated<u32>) -> Result<bool> {
        let (graph, peers) = (&self.graph, &mut search.peers);
        let (volumes, senders) = peers.sum_for_reply(volumes(graph, blocs))?;
        let volumes = Arc::new(volumes);
        let terms = vec![volumes.values().map(Volume::leak).sum::<usize>() as i64, volumes.len() as i64, 1];
        let totals = terms.total(peers)?;
        let [leaking, count, workers] = [0, 1, 2].map(|position| totals[position] as u64);
        // No worker can meet more pairs of blocs than there are.
        let pairs = leaking.min(count.saturating_mul(count).saturating_mul(workers));
        let passes = pairs.div_ceil((graph.ends / MAX_PASSES).max(workers * MIN_PAIRS_PER_PASS));
        let of_local_nodes = peers.reply(senders, Arc::clone(&volumes))?;
        let mut offers = Offers::default();
        for nodes in leaky_nodes(graph, blocs, &of_local_nodes, passes) {
            let leaks = peers.sum_by_key(leaks(graph, blocs, &nodes))?;
            add_offers(graph, &leaks, &peers.look_up(Arc::clone(&volumes), || both_halves(&leaks))?, &mut offers);
        }
        drop((volumes, of_local_nodes));
        blocs.close();
        let has_merged = search.merge(offers, &mut blocs.local)?;
        if has_merged {
            search.peers.refresh(self.routes, blocs, None)?;
        } else {
            blocs.open();
        }
        Ok(has_merged)
    }
}
