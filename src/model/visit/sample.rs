//! Chooses the agents and the non-links that a round of S-VISIT looks at.
//!
//! A shard normally sees only the beliefs of its agents' neighbours, but a non-link can lead to any agent. So each
//! round draws a uniform *pool* of agents, whose beliefs are sent to every shard. All non-links of that round lead into
//! the pool.

use corroborate_core::math::random::Random;
use corroborate_core::shard::{Shard, Sizes};

use crate::settings::SVisit;
use crate::statistics::statistics;
use crate::{SharedTables, Sums};

/// The size of the pool.
const POOL: u64 = 1024;
/// Once the sample starts to grow, it doubles in this many rounds.
const DOUBLING: f64 = 10.0;
/// Up to this many neighbours are scanned, which is faster than a binary search.
const SCANNED: usize = 64;

/// The random choices of one round. Every shard computes the same ones.
pub struct Sample {
    draws: Random,
    /// The chance that an agent is sampled.
    share: f64,
    /// The global indices of the agents in the pool.
    pub pool: Vec<u32>,
    /// The number of non-links to sample for each agent, or `None` to take them all.
    non_links: Option<usize>,
}

impl Sample {
    /// The sample of S-VISIT with the given `settings`. Without them, it has all agents and all pairs, as in VISIT.
    pub fn new(seed: u64, settings: Option<&SVisit>, sizes: &Sizes, round: i32) -> Self {
        let draws = Random::new(seed, "sample").keyed(round as u64);
        let agents = if sizes.links > 0 { sizes.agents } else { 0 };
        let mut pool_draws = draws.keyed(u64::MAX - 1);
        let Some(s) = settings else {
            return Self { draws, share: 1.0, pool: (0..agents as u32).collect(), non_links: None };
        };
        let pool = if agents > POOL {
            (0..POOL).map(|_| pool_draws.below(agents) as u32).collect()
        } else {
            let mut all: Vec<u32> = (0..agents as u32).collect();
            all.sort_by_cached_key(|_| pool_draws.bits());
            all
        };
        // If a run has not converged by now, the cause is sampling noise, and only a larger sample reduces that.
        let late = if s.grow_after == 0 { 0.0 } else { (f64::from(round) - f64::from(s.grow_after)).max(0.0) };
        let share = (s.agent_share * (late / DOUBLING).exp2()).min(1.0);
        Self { draws, share, pool, non_links: Some(s.non_links as usize) }
    }

    /// Whether the agent with this global index is sampled.
    #[inline(always)]
    pub fn has(&self, agent: u64) -> bool {
        self.draws.keyed(agent).uniform() < self.share
    }

    /// The slot of each agent in the pool, or `u32::MAX` if the shard has no row for it.
    pub fn pool_slots(&self, shard: &Shard) -> Vec<u32> {
        self.pool
            .iter()
            .map(|index| shard.agents.global.binary_search(index).map_or(u32::MAX, |slot| slot as u32))
            .collect()
    }

    /// Lists a local agent's sampled non-links, as positions in the pool. `pool_slots` comes from [`Self::pool_slots`].
    pub fn non_links(&self, shard: &Shard, pool_slots: &[u32], agent: usize, positions: &mut Vec<usize>) {
        let slot = (shard.agents.local.start + agent) as u32;
        let neighbours = shard.neighbours(agent);
        let draw = || self.draws.keyed(shard.agent_index(agent)).keyed(0).below(self.pool.len() as u64) as usize;
        let start = self.non_links.map_or(0, |_| draw());
        positions.clear();
        for position in (start..self.pool.len()).chain(0..start) {
            if positions.len() == self.non_links.unwrap_or(usize::MAX) {
                break;
            }
            let other = pool_slots[position];
            let is_linked = match neighbours.len() <= SCANNED {
                true => neighbours.contains(&other),
                false => neighbours.binary_search(&other).is_ok(),
            };
            if other != slot && !is_linked {
                positions.push(position);
            }
        }
    }

    /// This shard's terms of the statistics that tell every shard about the sample.
    pub(super) fn publish(&self, shard: &Shard, tables: &SharedTables, communities: usize) -> SampleSums {
        let beliefs = &tables.beliefs;
        let mut pool = vec![0; self.pool.len() * communities];
        for (&index, row) in self.pool.iter().zip(pool.chunks_exact_mut(communities)) {
            let agent = index.wrapping_sub(shard.agents.first) as usize;
            if agent < shard.local_agents() {
                let belief = &beliefs.local[agent * beliefs.width..];
                row.iter_mut().zip(belief).for_each(|(sum, value)| *sum = value.to_bits().into());
            }
        }
        let agents = (0..shard.local_agents()).filter(|&agent| self.has(shard.agent_index(agent))).count() as i64;
        SampleSums { pool, agents }
    }
}

statistics! {
    /// What every shard needs to know about a round's sample.
    pub(super) struct SampleSums {
        /// The bits of E log pi of each agent in the pool. Its owner sends them and all other shards send zeros, so the
        /// sum is an exact copy.
        pool: Sums,
        /// The number of sampled agents.
        agents: i64,
    }
}

impl SampleSums {
    /// E log pi of the agents in the pool, as rows of `width` lanes.
    pub fn pool_rows(&self, communities: usize, width: usize) -> Vec<f32> {
        let rows = self.pool.chunks_exact(communities);
        rows.flat_map(|row| (0..width).map(|k| row.get(k).map_or(0.0, |&bits| f32::from_bits(bits as u32)))).collect()
    }
}
