//! Suggests blocs from who reports on which events. A ring need not link its accounts, but they share their targets.
//!
//! 1. Sample pairs of events that one agent has reported on.
//! 2. Link two events if they are paired more often than chance explains.
//! 3. Find the event clusters of that graph by label propagation.
//! 4. Put each agent that reports mainly on one cluster into that cluster's bloc.
//!
//! Clustering the bipartite graph of agents and events would work too. But it is just as slow on data without any
//! structure, for which the graph of events is nearly empty.
//!
//! Labels play no part here. Agents who were chosen because they agree would look coordinated by construction.

use bytemuck::{Pod, Zeroable};
use corroborate_core::csr::Csr;
use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::Shard;
use corroborate_core::shard::keyed::Lookup;

use super::NO_BLOC;
use super::graph::Graph;
use super::propagation::Propagation;
use super::search::{BlocPeers, Search, log_likelihood_ratio, sum_by_bloc};

/// Each of an agent's events is paired with this many others.
const PARTNERS: usize = 2;
/// Two events are linked only if they have been paired this often. If once were enough, the graph would be as large as
/// the data.
const MIN_PAIRINGS: usize = 2;
/// The log-likelihood ratio against chance that a link needs.
const MIN_LINK_EVIDENCE: f64 = 2.0;
/// The limit on the weight of a link.
const MAX_LINK_WEIGHT: f64 = 8.0;
/// The smallest cluster that can have a bloc. Some agents share one or two events in any data.
const MIN_EVENTS: i64 = 3;
/// The share of its reports that a member must make in its cluster, and the log-likelihood ratio against chance that
/// this needs. Both are low, because a ring also reports elsewhere for cover, and bystanders are removed later.
const MIN_SHARE: f64 = 0.25;
const MIN_MEMBER_EVIDENCE: f64 = 1.0;

/// Samples pairs of events, as global indices, that one local agent has reported on.
///
/// An agent with few events gives all of its pairs. The events of any other are shuffled into a circle, and each is
/// paired with the next few. So the cost of a report does not grow with the activity of its agent.
fn sample_pairs(shard: &Shard, random: Random) -> impl Iterator<Item = [u32; 2]> {
    let mut agents = 0..shard.local_agents();
    let mut events = Vec::new();
    let mut pairs = Vec::new();
    std::iter::from_fn(move || {
        while pairs.is_empty() {
            let agent = agents.next()?;
            events.clear();
            events.extend(shard.reports.of(agent).map(|report| shard.event_of_prefetching(report)));
            events.dedup();
            let count = events.len();
            if count <= 2 * PARTNERS + 1 {
                (0..count).for_each(|i| pairs.extend(events[..i].iter().map(|&other| [other, events[i]])));
                continue;
            }
            let mut order = random.keyed(shard.agent_index(agent));
            (1..count).for_each(|i| events.swap(i, order.below(i as u64 + 1) as usize));
            events.extend_from_within(..PARTNERS);
            for next in events.windows(PARTNERS + 1) {
                pairs.extend(next[1..].iter().map(|&other| [other.min(next[0]), other.max(next[0])]));
            }
        }
        pairs.pop()
    })
}

/// An event that another has been paired with, and how often.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct Partner {
    event: u32,
    pairings: u32,
}

/// Returns the weight of the link between two events, or 0 for no link. The test is a Poisson likelihood ratio.
/// `shares` are the two events' shares of all reports.
#[inline]
fn link_weight(pairings: u32, shares: [f64; 2], all_pairings: u64) -> usize {
    let seen = f64::from(pairings);
    let by_chance = 2.0 * all_pairings as f64 * (shares[0] * shares[1]);
    let excess = seen - by_chance;
    let evidence = seen * (seen / by_chance).ln() - excess;
    if excess > 0.0 && evidence >= MIN_LINK_EVIDENCE { excess.ceil().min(MAX_LINK_WEIGHT) as usize } else { 0 }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ClusterSize {
    events: i64,
    reports: i64,
}

/// Chooses for each local agent the cluster in which its share of reports is hardest to explain by chance, or
/// [`NO_BLOC`]. `clusters` has the cluster of the event in each slot.
fn main_clusters(shard: &Shard, clusters: &[u32], sizes: &Lookup<ClusterSize>) -> Vec<u32> {
    let mut visited = Vec::new();
    let choose = |agent: usize| {
        let events = &shard.reports.events[shard.reports.of(agent)];
        visited.clear();
        visited.extend(events.iter().map(|&event| clusters[event as usize]).filter(|&cluster| cluster != NO_BLOC));
        visited.sort_unstable();
        let mut best = (MIN_MEMBER_EVIDENCE, NO_BLOC);
        for visits in visited.chunk_by(|a, b| a == b) {
            let share = visits.len() as f64 / events.len() as f64;
            if share < MIN_SHARE || visits.len() < events.len().min(2) {
                continue;
            }
            let size = sizes[visits[0]];
            let chance = size.reports as f64 / shard.sizes.reports as f64;
            let evidence = log_likelihood_ratio(events.len() as f64, share, chance);
            if size.events >= MIN_EVENTS && share > chance && evidence > best.0 {
                best = (evidence, visits[0]);
            }
        }
        best.1
    };
    (0..shard.local_agents()).map(choose).collect()
}

impl<P: BlocPeers> Search<'_, P> {
    /// Step 1. Returns each local event's frequent partners, and the number of pairs that all workers have sampled.
    fn partners(&mut self, random: Random) -> Result<(Csr<Partner>, u64)> {
        let mut count = 0;
        // The owner of one of its events counts a pair. If it were always the first, the first workers would do most.
        let pairs = sample_pairs(self.shard, random).map(|[a, b]| if (a ^ b) & 1 == 0 { (a, b) } else { (b, a) });
        let frequent = self.collect_by_event(pairs.inspect(|_| count += 1))?.finish(|sorted, kept| {
            let often = sorted.chunk_by(|a, b| a == b).filter(|same| same.len() >= MIN_PAIRINGS);
            kept.extend(often.map(|same| Partner { event: same[0], pairings: same.len() as u32 }));
        })?;
        let events = &self.shard.events;
        let both_ways = (0..events.local.len()).zip(events.first..).flat_map(|(row, event)| {
            frequent.row(row).iter().flat_map(move |&other| [(event, other), (other.event, Partner { event, ..other })])
        });
        let partners = self.collect_by_event(both_ways)?.finish(|sorted, kept| kept.extend_from_slice(sorted))?;
        Ok((partners, self.peers.count(count)?))
    }

    /// Steps 1 to 3. Returns the cluster of each local event, or [`NO_BLOC`].
    fn event_clusters(&mut self, random: Random) -> Result<Vec<u32>> {
        let shard = self.shard;
        let (partners, all_pairings) = self.partners(random.keyed(0))?;
        let mut slots: Vec<u32> = partners.values.iter().map(|partner| partner.event).collect();
        let (routes, space) = self.peers.routes_to_events(&mut slots)?;
        let reports = self.peers.replicate(&routes, shard.event_reports.clone(), 1)?;
        let mut links = Csr::default();
        let mut slots = slots.into_iter();
        for (event, &count) in shard.event_reports.iter().enumerate() {
            for (partner, slot) in partners.row(event).iter().zip(&mut slots) {
                let shares = [count, reports[slot as usize]].map(|count| f64::from(count) / shard.sizes.reports as f64);
                links.values.extend(std::iter::repeat_n(slot, link_weight(partner.pairings, shares, all_pairings)));
            }
            links.starts.push(links.values.len() as u32);
        }
        drop((partners, slots, reports));
        let nodes = links.starts.windows(2).filter(|row| row[0] < row[1]).count();
        let [nodes, ends] = self.peers.counts([nodes, links.values.len()])?;
        let graph = Graph { space: &space, starts: &links.starts, neighbours: &links.values, nodes, ends };
        let propagation = Propagation { graph, routes: &routes, random: random.keyed(1) };
        let mut clusters = propagation.first_sweeps(self)?;
        propagation.merge_levels(self, &mut clusters)?;
        Ok(propagation.graph.blocs_of_linked(&clusters))
    }

    /// Returns the number of each local agent's bloc, which is that of its event cluster, or [`NO_BLOC`].
    pub(super) fn suggest_by_attendance(&mut self, random: Random) -> Result<Vec<u32>> {
        let clusters = self.event_clusters(random)?;
        let size = |event: usize| ClusterSize { events: 1, reports: self.shard.event_reports[event].into() };
        let sizes = self.peers.sum_by_key(sum_by_bloc(&clusters, size))?;
        let clusters = self.peers.replicate(self.event_routes, clusters, 1)?;
        let sizes = self.peers.look_up(sizes, || clusters.iter().copied())?;
        Ok(main_clusters(self.shard, &clusters, &sizes))
    }
}
