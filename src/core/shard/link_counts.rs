//! Counts the links between groups of agents.

use super::Shard;
use crate::math::prefetch;

/// How many link ends ahead a neighbour's group is prefetched.
const AHEAD: usize = 32;

impl Shard {
    /// Counts the local link ends by the groups of their two agents. `groups` has the group of the agent in each slot,
    /// which must be below `count`. The cell `a * count + b` of the result counts the ends that lead from `a` to `b`.
    pub fn link_ends_between(&self, groups: &[u32], count: usize) -> Vec<i64> {
        let mut cells = vec![0; count * count];
        let neighbours = self.links.indices();
        for (agent, &group) in groups[self.agents.local.clone()].iter().enumerate() {
            let row = &mut cells[group as usize * count..][..count];
            for end in self.link_ends(agent) {
                neighbours.get(end + AHEAD).inspect(|&&later| prefetch(groups, later as usize));
                row[groups[neighbours[end] as usize] as usize] += 1;
            }
        }
        cells
    }
}
