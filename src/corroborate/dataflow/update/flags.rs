//! Lists the agents that an update has flagged or cleared.

use corroborate_core::error::Result;
use corroborate_core::shard::Id;
use corroborate_mesh::Mesh;
use serde::{Deserialize, Serialize};

use crate::dataflow::{Engine, bloc_names};

/// An agent with its flag.
#[derive(Clone, Serialize, Deserialize)]
pub struct AgentFlag {
    pub agent: String,
    pub is_flagged: bool,
    /// The name of its bloc. For an agent that has been cleared, this is the bloc that it was flagged in.
    pub bloc: String,
    pub evidence: f32,
}

impl AgentFlag {
    /// The word for what an update has done to the agent.
    pub fn change(&self) -> &'static str {
        if self.is_flagged { "flagged" } else { "cleared" }
    }
}

/// Counts the agents that have been flagged, and those that have been cleared, over all workers.
pub fn count_flag_changes(mesh: &mut Mesh, changes: &[AgentFlag]) -> Result<[u64; 2]> {
    mesh.count([true, false].map(|is_flagged| changes.iter().filter(|one| one.is_flagged == is_flagged).count() as u64))
}

impl Engine {
    /// The local agents that are flagged, in order of id.
    pub fn flagged_agents(&mut self, mesh: &mut Mesh) -> Result<Vec<AgentFlag>> {
        let flag = |agent: usize, bloc: String, evidence: f32, engine: &Self| AgentFlag {
            agent: engine.data.agents.ids.get(agent).to_string(),
            is_flagged: true,
            bloc,
            evidence,
        };
        let Some(blocs) = &self.blocs else {
            // Up to format 3 a model has not stored its blocs, and all members of a flagged bloc counted as flagged.
            let agents = self.discounted_agents().into_iter().enumerate().filter(|&(_, is_discounted)| is_discounted);
            return Ok(agents.map(|(agent, _)| flag(agent, String::new(), 0.0, self)).collect());
        };
        let flagged = || blocs.members.iter().filter(|member| member.is_flagged);
        let mut wanted: Vec<u32> = flagged().map(|member| blocs.of_agents[member.agent as usize]).collect();
        wanted.sort_unstable();
        wanted.dedup();
        let names = bloc_names(mesh, &self.data, blocs, wanted)?;
        let with_name = |agent: usize, evidence| flag(agent, names[&blocs.of_agents[agent]].clone(), evidence, self);
        Ok(flagged().map(|member| with_name(member.agent as usize, member.evidence)).collect())
    }

    /// The local agents that are flagged now and were not `before`, or the reverse, in order of id. An update keeps
    /// every id on its worker.
    pub fn flag_changes(&mut self, mesh: &mut Mesh, before: Vec<AgentFlag>) -> Result<Vec<AgentFlag>> {
        fn id(flag: &AgentFlag) -> Id<'_> {
            Id::parse(flag.agent.as_bytes())
        }
        let now = self.flagged_agents(mesh)?;
        let lacks =
            |flags: &[AgentFlag], flag: &AgentFlag| flags.binary_search_by(|one| id(one).cmp(&id(flag))).is_err();
        let cleared = |flag: &AgentFlag| {
            let evidence = self.data.agents.ids.find(id(flag)).map_or(0.0, |agent| self.flag_of(agent).evidence);
            AgentFlag { is_flagged: false, evidence, ..flag.clone() }
        };
        let mut changes: Vec<AgentFlag> = before.iter().filter(|flag| lacks(&now, flag)).map(cleared).collect();
        changes.extend(now.into_iter().filter(|flag| lacks(&before, flag)));
        changes.sort_by(|a, b| id(a).cmp(&id(b)));
        Ok(changes)
    }
}
