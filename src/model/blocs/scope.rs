//! Confines a repeated search to the surroundings of the suspicious blocs, so that it is cheap on large data.
//!
//! The agents who *take part* are
//!
//! - the members of the blocs that the first search found suspicious, and of those that were flagged before an update,
//! - their neighbours,
//! - everyone who reports on an event where those members make a good share of the reports, and
//! - the rest of any known group that one of these is in.
//!
//! Labels play no part in this choice. Only these agents are sorted into blocs again. All others keep the blocs of the
//! first search, which their neighbours can join. The test sees all reports on the events that these agents report on.

use std::rc::Rc;

use corroborate_core::csr::Csr;
use corroborate_core::error::Result;
use corroborate_core::shard::Shard;

use super::NO_BLOC;
use super::graph::Graph;
use super::search::{BlocPeers, Owner, Search};
use super::typical::TypicalAgent;

/// An event's reporters take part if suspicious agents make one of its reports in this many. So a popular event on
/// which a ring reports for cover does not draw in everybody.
const SUSPICIOUS_ONE_IN: u32 = 10;

/// One worker's part of the data that a search is confined to.
pub struct Scope {
    /// Whether each local agent takes part.
    takes_part: Vec<bool>,
    /// The number of agents who take part, over all workers.
    agents: u64,
    /// The graph of agents, in which only those who take part have a row.
    links: Csr<u32>,
    /// The local reports that the test needs, in ascending order.
    reports: Vec<u32>,
    /// The bloc in which each local agent starts label propagation.
    pub(super) initial_blocs: Vec<u32>,
    /// The most blocs that one test of the first search has judged.
    pub(super) blocs_in_all: u64,
}

impl Scope {
    #[inline]
    pub(super) fn has_agent(&self, agent: usize) -> bool {
        self.takes_part[agent]
    }

    /// Lists the local reports that the test needs, each with its agent.
    pub(super) fn agents_and_reports(&self, shard: &Shard) -> impl Iterator<Item = (usize, usize)> {
        self.reports.iter().scan(0, |agent, &report| {
            *agent = shard.reports.agent_of(report as usize, *agent);
            Some((*agent, report as usize))
        })
    }

    /// Returns the graph of agents without the rows of those who do not take part, so that they never move.
    pub(super) fn confine<'a>(&'a self, graph: Graph<'a>) -> Graph<'a> {
        Graph { starts: &self.links.starts, neighbours: &self.links.values, nodes: self.agents, ..graph }
    }
}

impl<P: BlocPeers> Search<'_, P> {
    /// Whether a local agent is within the scope of the search.
    #[inline]
    pub(super) fn takes_part(&self, agent: usize) -> bool {
        self.scope.as_ref().is_none_or(|scope| scope.has_agent(agent))
    }

    /// Counts the reports of the `chosen` agents on each local event.
    pub(super) fn reports_by(&mut self, chosen: &[bool]) -> Result<Vec<i64>> {
        let reports = &self.shard.reports;
        self.peers.sum_by_event(1, &mut |sums| {
            let of_chosen = (0..chosen.len()).filter(|&agent| chosen[agent]).flat_map(|agent| reports.of(agent));
            of_chosen.for_each(|report| sums.add(reports.events[report] as usize, 1));
        })
    }

    /// Returns whether each local agent takes part in a search around the suspicious agents. `blocs` has the ids of
    /// the first search's blocs.
    pub(super) fn surroundings(&mut self, is_suspicious: &[bool], blocs: &[u32]) -> Result<Vec<bool>> {
        let shard = self.shard;
        let counts = self.reports_by(is_suspicious)?;
        let is_target = |(&count, &all): (&i64, &u32)| u32::from(count * i64::from(SUSPICIOUS_ONE_IN) >= all.into());
        let targets = counts.iter().zip(&shard.event_reports).map(is_target).collect();
        let targets = self.peers.replicate(self.event_routes, targets, 1)?;
        let visits_target =
            |agent| shard.reports.events[shard.reports.of(agent)].iter().any(|&slot| targets[slot as usize] != 0);
        let agents = 0..shard.local_agents();
        let mut takes_part: Vec<bool> =
            agents.clone().map(|agent| is_suspicious[agent] || visits_target(agent)).collect();
        let neighbours = agents.filter(|&agent| is_suspicious[agent]).flat_map(|agent| shard.neighbours(agent));
        self.peers.send(Owner::OfAgent, neighbours.map(|&slot| (shard.agents.index_of(slot), 0u32)), |agent, _| {
            takes_part[(agent - shard.agents.first) as usize] = true;
        })?;
        let mut is_left_out: Vec<u8> = takes_part.into_iter().map(|takes_part| (!takes_part).into()).collect();
        self.unite_groups(blocs, &mut is_left_out)?;
        Ok(is_left_out.into_iter().map(|is_left_out| is_left_out == 0).collect())
    }

    /// Confines all later steps to the agents who take part. `first_blocs` has the ids of the first search's blocs.
    pub(super) fn confine(&mut self, takes_part: &[bool], first_blocs: &[u32], blocs_in_all: u64) -> Result<()> {
        let shard = self.shard;
        let mut events: Vec<u32> = self.reports_by(takes_part)?.into_iter().map(|count| (count > 0).into()).collect();
        TypicalAgent::sample(shard, &self.keys.events).for_each(|event| events[event] = 1);
        let events = self.peers.replicate(self.event_routes, events, 1)?;
        let mut links = Csr::default();
        for (agent, &takes_part) in takes_part.iter().enumerate() {
            links.values.extend_from_slice(if takes_part { shard.neighbours(agent) } else { &[] });
            links.starts.push(links.values.len() as u32);
        }
        let initial = |(agent, &bloc): (usize, &u32)| match takes_part[agent] || bloc == NO_BLOC {
            true => shard.agent_index(agent) as u32,
            false => bloc,
        };
        self.scope = Some(Rc::new(Scope {
            takes_part: takes_part.into(),
            agents: self.peers.count(takes_part.iter().filter(|&&takes_part| takes_part).count())?,
            links,
            reports: (0..)
                .zip(&shard.reports.events)
                .filter(|(_, slot)| events[**slot as usize] != 0)
                .map(|row| row.0)
                .collect(),
            initial_blocs: first_blocs.iter().enumerate().map(initial).collect(),
            blocs_in_all,
        }));
        Ok(())
    }
}
