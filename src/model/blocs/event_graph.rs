//! Links the events that the same agents report on.
//!
//! 1. Sample pairs of events that one agent has reported on.
//! 2. Link two events if they are paired at least twice, and more often than chance explains. If once were enough, the
//!    graph would be as large as the data.

use bytemuck::{Pod, Zeroable};
use corroborate_core::csr::Csr;
use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::{Shard, Space};

use super::graph::Graph;
use super::propagation::Propagation;
use super::search::{BlocPeers, Search};

/// Each of an agent's events is paired with this many others.
const PARTNERS: usize = 2;
const MIN_PAIRINGS: usize = 2;
/// The log-likelihood ratio against chance that a link needs.
const MIN_LINK_EVIDENCE: f64 = 2.0;
/// The limit on the weight of a link.
const MAX_LINK_WEIGHT: f64 = 8.0;

/// The number of pairs that [`sample_pairs`] gives for an agent with this many events.
fn pair_count(events: usize) -> usize {
    (events * events.saturating_sub(1) / 2).min(PARTNERS * events)
}

/// Samples pairs of events, as global indices, that one of some local `agents` has reported on. It uses only the events
/// whose slots pass a `test`. `order` gives the random numbers of an agent.
///
/// An agent with few events gives all of its pairs. The events of any other are shuffled into a circle, and each is
/// paired with the next few. So the cost of a report does not grow with the activity of its agent.
pub fn sample_pairs(
    shard: &Shard,
    mut agents: impl Iterator<Item = usize>,
    test: impl Fn(u32) -> bool,
    order: impl Fn(usize) -> Random,
) -> impl Iterator<Item = [u32; 2]> {
    let mut events = Vec::new();
    let mut pairs = Vec::new();
    std::iter::from_fn(move || {
        while pairs.is_empty() {
            let agent = agents.next()?;
            let reports = shard.reports.of(agent).filter(|&report| test(shard.reports.events[report]));
            events.clear();
            events.extend(reports.map(|report| shard.event_of_prefetching(report)));
            events.dedup();
            let count = events.len();
            if count <= 2 * PARTNERS + 1 {
                (0..count).for_each(|i| pairs.extend(events[..i].iter().map(|&other| [other, events[i]])));
                continue;
            }
            let mut order = order(agent);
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

/// One worker's part of a graph of events.
pub struct EventGraph<R> {
    /// The slots of each local event's neighbours. A link is listed as often as its weight says.
    pub links: Csr<u32>,
    pub routes: R,
    pub space: Space,
}

impl<P: BlocPeers> Search<'_, P> {
    /// Step 1. Returns each local event's frequent partners.
    fn partners(&mut self, random: Random) -> Result<Csr<Partner>> {
        let (shard, keys, scope) = (self.shard, self.keys, self.scope.clone());
        let agents =
            (0..shard.local_agents()).filter(|&agent| scope.as_ref().is_none_or(|scope| scope.has_agent(agent)));
        let pairs = sample_pairs(shard, agents, |_| true, |agent| random.keyed(keys.agents[agent].into()));
        // The owner of one of its events counts a pair. If it were always the first, the first workers would do most.
        let pairs = pairs.map(|[a, b]| if (a ^ b) & 1 == 0 { (a, b) } else { (b, a) });
        let frequent = self.collect_by_event(pairs)?.finish(|sorted, kept| {
            let often = sorted.chunk_by(|a, b| a == b).filter(|same| same.len() >= MIN_PAIRINGS);
            kept.extend(often.map(|same| Partner { event: same[0], pairings: same.len() as u32 }));
        })?;
        let both_ways = (0..shard.events.local.len()).zip(shard.events.first..).flat_map(|(row, event)| {
            frequent.row(row).iter().flat_map(move |&other| [(event, other), (other.event, Partner { event, ..other })])
        });
        self.collect_by_event(both_ways)?.finish(|sorted, kept| kept.extend_from_slice(sorted))
    }

    /// Steps 1 and 2.
    pub(super) fn event_graph(&mut self, random: Random) -> Result<EventGraph<P::Routes>> {
        let shard = self.shard;
        let partners = self.partners(random)?;
        let pairings = (0..shard.local_agents()).map(|agent| pair_count(shard.reports.of(agent).len()));
        let all_pairings = self.peers.count(pairings.sum())?;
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
        Ok(EventGraph { links, routes, space })
    }

    /// Finds the clusters of a graph of events by label propagation. Returns that of each local event, or
    /// [`super::NO_BLOC`] if it has no links.
    ///
    /// The links are taken to be part of a graph with at least `min_ends` link ends, when their chance is computed.
    pub(super) fn clusters_of(
        &mut self,
        graph: &EventGraph<P::Routes>,
        min_ends: u64,
        random: Random,
    ) -> Result<Vec<u32>> {
        let EventGraph { links: Csr { starts, values: neighbours }, routes, space } = graph;
        let nodes = starts.windows(2).filter(|row| row[0] < row[1]).count();
        let [nodes, ends] = self.peers.counts([nodes, neighbours.len()])?;
        let ends = if ends > 0 { ends.max(min_ends) } else { 0 };
        let graph = Graph { space, starts, neighbours, keys: &self.keys.events, nodes, ends };
        let propagation = Propagation { graph, routes, random };
        let mut clusters = propagation.first_sweeps(self)?;
        propagation.merge_levels(self, &mut clusters)?;
        Ok(graph.blocs_of_linked(&clusters))
    }
}
