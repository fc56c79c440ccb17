//! Suggests blocs from who reports on which events. A ring need not link its accounts, but they share their targets.
//!
//! 1. Link the events that the same agents report on, as [`super::event_graph`] describes.
//! 2. Find the event clusters of that graph by label propagation. Add those of large rings, which
//!    [`super::backers`] finds.
//! 3. Put each agent that reports mainly on one cluster into that cluster's bloc.
//!
//! Clustering the bipartite graph of agents and events would work too. But it is just as slow on data without any
//! structure, for which the graph of events is sparse.
//!
//! An agent's own labels play no part here. Agents who were chosen because they agree would look coordinated by
//! construction.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::Shard;
use corroborate_core::shard::keyed::Lookup;

use super::NO_BLOC;
use super::search::{BlocPeers, Search, log_likelihood_ratio, sum_by_bloc};

/// The smallest cluster that can have a bloc. Some agents share one or two events in any data.
const MIN_EVENTS: i64 = 3;
/// The share of its reports that a member must make in its cluster, and the log-likelihood ratio against chance that
/// this needs. Both are low, because a ring also reports elsewhere for cover, and bystanders are removed later.
const MIN_SHARE: f64 = 0.25;
const MIN_MEMBER_EVIDENCE: f64 = 1.0;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ClusterSize {
    events: i64,
    reports: i64,
}

/// Chooses for each local agent that takes part the cluster in which its share of reports is hardest to explain by
/// chance, or [`NO_BLOC`]. `clusters` has the cluster of the event in each slot.
fn main_clusters(
    shard: &Shard,
    clusters: &[u32],
    sizes: &Lookup<ClusterSize>,
    takes_part: impl Fn(usize) -> bool,
) -> Vec<u32> {
    let mut visited = Vec::new();
    let choose = |agent: usize| {
        let events = if takes_part(agent) { &shard.reports.events[shard.reports.of(agent)] } else { &[] };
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
    /// Returns the number of each local agent's bloc, which is that of its event cluster, or [`NO_BLOC`].
    pub(super) fn suggest_by_attendance(&mut self, random: Random) -> Result<Vec<u32>> {
        let graph = self.event_graph(random.keyed(0))?;
        let mut clusters = self.clusters_of(&{ graph }, 0, random.keyed(1))?;
        self.add_backed_clusters(&mut clusters, random.keyed(2))?;
        let size = |event: usize| ClusterSize { events: 1, reports: self.shard.event_reports[event].into() };
        let sizes = self.peers.sum_by_key(sum_by_bloc(&clusters, size))?;
        let clusters = self.peers.replicate(self.event_routes, clusters, 1)?;
        let sizes = self.peers.look_up(sizes, || clusters.iter().copied())?;
        Ok(main_clusters(self.shard, &clusters, &sizes, |agent| self.takes_part(agent)))
    }
}
