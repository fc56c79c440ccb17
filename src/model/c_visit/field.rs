//! The *field* h of step 2, which is what an agent's neighbours say about its community.
//!
//! An agent publishes log(1 + g phi) for each community, where g is the coupling strength. The value is scaled so that
//! its maximum is 255, and stored in a byte. The beliefs of a million agents then fit in the processor's last-level
//! cache.

use std::ops::Range;

use corroborate_core::kernel;
use corroborate_core::math::Lanes;
use corroborate_core::math::random::Random;
use corroborate_core::shard::Shard;

use super::membership::Membership;

/// The field is not used for an agent with more links than this. Such a hub sways the very neighbours that it follows,
/// and would oscillate.
const MAX_LINKS: usize = 10_000;

/// The parameters of the field in one round, with a lane for each community.
pub struct NeighbourField<L> {
    /// 1 in the lanes that stand for a community, and 0 in the padding.
    pub lane_mask: L,
    /// log(1 + g s), which is what a neighbour chosen at random would add.
    chance: L,
    log_size: L,
    /// The value of one step of a published byte.
    unit: f32,
    /// An agent publishes a new belief if its random draw is at most the threshold.
    draws: Random,
    threshold: u64,
}

impl<L: Lanes> NeighbourField<L> {
    #[inline(always)]
    pub fn new(membership: &Membership, round: i32) -> Self {
        let Membership { values, share, log_size, .. } = membership;
        let coupling = membership.coupling(round);
        Self {
            lane_mask: L::first(share.len()),
            chance: (L::padded(share, 0.0).scale(coupling.exp_m1()) + L::splat(1.0)).ln(),
            log_size: L::padded(log_size, 0.0),
            unit: coupling / 255.0,
            draws: Random::new(values.seed, "sweep").keyed(round as u64),
            threshold: (values.c_visit.sweep_share * u64::MAX as f64) as u64,
        }
    }

    /// Whether a local agent publishes its new belief in this round. Leaving some agents out stops oscillation.
    #[inline(always)]
    pub fn chooses(&self, shard: &Shard, agent: usize) -> bool {
        self.draws.keyed(shard.agent_index(agent)).bits() <= self.threshold
    }

    /// Each community's share of the agents (z).
    #[inline(always)]
    pub fn sizes(&self) -> L {
        self.log_size.softmax(self.lane_mask)
    }

    /// log h, from the sum of the neighbours' published beliefs. An agent with no links or too many gets the
    /// communities' sizes instead.
    #[inline(always)]
    pub fn field(&self, neighbour_sum: L, degree: usize) -> L {
        if (1..=MAX_LINKS).contains(&degree) {
            neighbour_sum.scale(self.unit) - self.chance.scale(degree as f32)
        } else {
            self.log_size
        }
    }
}

kernel!(
    /// Converts phi of some local agents into the bytes that their neighbours read.
    pub fn publish_beliefs<L: Lanes>(agents: &[Range<usize>], belief: &[u8], published: &mut [u8], coupling: f32) {
        let strength = L::splat(coupling.exp_m1() / 255.0);
        for batch in agents {
            for agent in batch.clone() {
                let row = L::byte_row(belief, agent).mul_add(strength, L::splat(1.0)).ln().scale(255.0 / coupling);
                row.min(L::splat(255.0)).set_byte_row(published, agent);
            }
        }
    }
);

/// Estimates how many of an agent's neighbours are in each community, from the sum of their published beliefs. The
/// result is divided by 255, so that it can be multiplied by the agent's stored phi.
#[inline(always)]
pub fn link_ends_by_community<L: Lanes>(neighbour_sum: L, degree: usize) -> L {
    neighbour_sum.scale(degree as f32 / (255.0 * Lanes::max(neighbour_sum.sum(), 1.0)))
}
