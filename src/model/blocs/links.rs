//! Suggests blocs from the links between agents and from the known groups.
//!
//! 1. Label propagation finds the clusters of the graph of agents.
//! 2. An agent in a known group is put into that group's bloc instead. Groups that share an agent become one bloc.
//! 3. Members with far fewer links inside their bloc than the average are left out of its core. Otherwise a few busy
//!    agents with a link or two into a ring would drown the ring's reports in their own.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::fixed;
use corroborate_core::math::random::Random;

use super::NO_BLOC;
use super::graph::Graph;
use super::merge::later;
use super::propagation::Propagation;
use super::scope::Scope;
use super::search::{BlocPeers, Search, sum_by_bloc};

/// An agent's links inside its bloc are counted up to this limit.
const MAX_LINKS_INSIDE: u32 = 8;
/// A member of the core has at least 1/5 of the bloc's mean links inside, and 1/8 of its mean links for each report.
const LINKS_SLACK: i64 = 5;
const LINKS_PER_REPORT_SLACK: i64 = 8;

/// Blocs that have not been tested yet.
#[derive(Clone)]
pub struct Suggested {
    /// The id of each local agent's bloc.
    pub ids: Vec<u32>,
    /// The bloc that each local agent is tested with. It is [`NO_BLOC`] for an agent outside the core.
    pub cores: Vec<u32>,
}

/// How tightly some agents are tied to their bloc.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Cohesion {
    /// The sum of their links inside the bloc, in fixed point.
    links: i64,
    /// The same, with each agent's links divided by its number of reports.
    links_per_report: i64,
    members: i64,
}

impl Cohesion {
    #[inline]
    fn of_agent(links_inside: u32, reports: usize) -> Self {
        let [links, links_per_report] = [1, reports.max(1)]
            .map(|count| fixed::from_real(f64::from(links_inside.min(MAX_LINKS_INSIDE)) / count as f64));
        Self { links, links_per_report, members: 1 }
    }

    #[inline]
    fn is_in_core_of(&self, bloc: &Self) -> bool {
        LINKS_SLACK * self.links >= bloc.links / bloc.members
            && LINKS_PER_REPORT_SLACK * self.links_per_report >= bloc.links_per_report / bloc.members
    }
}

impl<'a, P: BlocPeers> Search<'a, P> {
    fn propagation_on_agents<'s>(&self, scope: Option<&'s Scope>, random: Random) -> Propagation<'s, P>
    where
        'a: 's,
    {
        let graph = Graph::of_agents(self.shard, &self.keys.agents);
        Propagation { graph: scope.map_or(graph, |scope| scope.confine(graph)), routes: self.agent_routes, random }
    }

    /// Runs the first sweeps of label propagation on the graph of agents. Returns each local agent's bloc.
    pub(super) fn unmerged(&mut self, random: Random) -> Result<Vec<u32>> {
        let scope = self.scope.clone();
        let propagation = self.propagation_on_agents(scope.as_deref(), random);
        let Some(scope) = &scope else { return Ok(propagation.first_sweeps(self)?.local) };
        let initial = self.peers.replicate(self.agent_routes, scope.initial_blocs.clone(), 1)?;
        Ok(propagation.first_sweeps_from(self, initial)?.local)
    }

    /// Goes on from the result of [`Self::unmerged`].
    pub(super) fn suggest_by_links(&mut self, unmerged: Vec<u32>, random: Random) -> Result<Suggested> {
        let (shard, scope) = (self.shard, self.scope.clone());
        let propagation = self.propagation_on_agents(scope.as_deref(), random);
        let mut blocs = self.peers.replicate(self.agent_routes, unmerged, 1)?;
        propagation.merge_levels(self, &mut blocs)?;
        let mut keys: Vec<u64> = propagation.graph.blocs_of_linked(&blocs).into_iter().map(u64::from).collect();
        if self.has_groups {
            let members: Vec<_> = self.groups.iter().copied().filter(|row| self.takes_part(row.0 as usize)).collect();
            for (agent, group) in self.join_overlapping(&members)? {
                keys[agent as usize] = later(group);
            }
        }
        let (ids, _) = self.assign_ids(&keys, &[])?;

        let inside = propagation.graph.links_inside(&blocs);
        let cohesion = |agent: usize| Cohesion::of_agent(inside[agent], shard.reports.of(agent).len());
        let totals = self.peers.totals_by_key(sum_by_bloc(&ids, cohesion))?;
        let core = |(agent, &id): (usize, &u32)| match totals.get(id) {
            Some(bloc) if cohesion(agent).is_in_core_of(bloc) || self.is_in_known_group(agent) => id,
            _ => NO_BLOC,
        };
        Ok(Suggested { cores: ids.iter().enumerate().map(core).collect(), ids })
    }
}
