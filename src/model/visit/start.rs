//! The starting point of VISIT and S-VISIT, which has a large effect on the result.
//!
//! Each agent starts with a *belief*, which here is its probability of each community. Beliefs come from the blocs if
//! those are large enough, and are otherwise random. Sweeps over the graph then make neighbours agree. Finally the
//! beliefs become the first psi, lambda and gamma.
//!
//! To save memory, the beliefs are kept in the table `gamma` until [`count_pairs`] turns them into the real gamma.

use corroborate_core::kernel;
use corroborate_core::math::random::Random;
use corroborate_core::math::{self, Lanes, fixed, prefetch, slices};
use corroborate_core::shard::Shard;

use super::Visit;
use super::agents::PairCounts;
use crate::blocs::start::Start;
use crate::settings::Values;
use crate::tables::AHEAD;
use crate::{SharedTables, Sums, c_visit};

/// The number of sweeps after a random start.
pub const SWEEPS: i32 = 30;
/// After a start from the blocs, sweeps are needed only to place the agents that are in no bloc.
const SWEEPS_AFTER_BLOCS: i32 = 2;
/// The share of agents that update in a sweep. If all did, neighbours could swap their communities for ever.
const SWEEP_SHARE: f64 = 0.6;

/// A row of nearly equal, random probabilities for each local agent.
pub fn random_beliefs(values: &Values, shard: &Shard, width: usize) -> Vec<f32> {
    let noise = Random::new(values.seed, "belief");
    let mut beliefs = vec![0.0; shard.local_agents() * width];
    for (agent, row) in beliefs.chunks_exact_mut(width).enumerate() {
        let mut noise = noise.keyed(shard.agent_index(agent));
        let row = &mut row[..values.communities];
        row.fill_with(|| 0.5 + noise.uniform() as f32);
        slices::normalise(row);
    }
    beliefs
}

/// Takes the beliefs of the blocs' members, and adds the blocs' reports to mu without changing the totals of its rows.
pub fn from_blocs(model: &mut Visit, start: &Start) {
    for (agent, row) in model.gamma.chunks_exact_mut(model.width).enumerate() {
        row.iter_mut().zip(start.belief(agent).unwrap_or_default()).for_each(|(belief, &chance)| *belief = chance);
    }
    for (k, truth) in model.mu.rows() {
        let prior_total = model.mu.row(k, truth).sum::<f64>();
        let seen = start.confusions.row(k, truth);
        let row: Vec<f64> = model.mu.row(k, truth).zip(seen).map(|(prior, count)| prior + count).collect();
        let total: f64 = row.iter().sum();
        model.mu.set_row(k, truth, row.iter().map(|count| count * prior_total / total).collect());
    }
    model.sweeps = SWEEPS_AFTER_BLOCS;
}

/// Takes the totals of [`sweep`].
pub fn set_link_share(model: &mut Visit, link_ends: Sums) {
    let all = 2.0 * model.sizes.links as f64;
    model.link_share = link_ends.into_iter().map(|sum| (fixed::to_real(sum) / all) as f32).collect();
}

/// Takes the totals of [`adopt_beliefs`].
pub fn set_community_sizes(model: &mut Visit, sizes: Sums) {
    model.community_sizes = sizes.into_iter().map(|size| fixed::to_real(size) as f32).collect();
}

/// The sum of the rows that a local agent's neighbours have published.
#[inline(always)]
fn sum_neighbours<L: Lanes>(shard: &Shard, tables: &SharedTables, agent: usize) -> L {
    let neighbours = shard.links.indices();
    let mut neighbour_sum = L::zero();
    for end in shard.link_ends(agent) {
        if let Some(&later) = neighbours.get(end + AHEAD) {
            prefetch(&tables.beliefs, later as usize * L::WIDTH);
        }
        neighbour_sum = neighbour_sum + L::row(&tables.beliefs, neighbours[end] as usize);
    }
    neighbour_sum
}

/// The coupling strength of the sweeps, which is the one that C-VISIT's field reaches by default.
fn coupling_strength(model: &Visit) -> f32 {
    c_visit::coupling_strength(1.0, model.link_share.len())
}

/// One sweep over the graph, in which some agents adopt the communities of their neighbours. Sweeps have negative
/// numbers, and the last is -1. Returns the expected link ends of each community.
pub fn sweep(model: &mut Visit, shard: &Shard, tables: &mut SharedTables, number: i32) -> Sums {
    // In the first sweep nothing has been published yet, so no agent updates.
    if number != -model.sweeps {
        math::dispatch(model.width, 0, follow_neighbours(model, shard, tables, number));
    }
    math::dispatch(model.width, 0, publish(model, shard, tables, number))
}

kernel!(
    fn follow_neighbours<L: Lanes>(model: &mut Visit, shard: &Shard, tables: &SharedTables, number: i32) {
        let lane_mask = L::first(model.link_share.len());
        let chance = (L::padded(&model.link_share, 0.0).scale(coupling_strength(model)) + L::splat(1.0)).ln();
        let draws = Random::new(model.values.seed, "start").keyed(number as u64);
        for agent in 0..shard.local_agents() {
            let degree = shard.link_ends(agent).len();
            if degree > 0 && draws.keyed(shard.agent_index(agent)).uniform() < SWEEP_SHARE {
                let field = sum_neighbours::<L>(shard, tables, agent) - chance.scale(degree as f32);
                field.softmax(lane_mask).set_row(&mut model.gamma, agent);
            }
        }
    }
);

kernel!(
    /// Publishes the beliefs after a [`sweep`], and returns its result. The last sweep publishes the plain beliefs,
    /// which [`count_pairs`] needs.
    pub fn publish<L: Lanes>(model: &Visit, shard: &Shard, tables: &mut SharedTables, number: i32) -> Sums {
        let (coupling_strength, one) = (coupling_strength(model), L::splat(1.0));
        let mut sums = vec![0; model.link_share.len()];
        for agent in 0..shard.local_agents() {
            let belief = L::row(&model.gamma, agent);
            let published = if number == -1 { belief } else { (belief.scale(coupling_strength) + one).ln() };
            published.set_row(&mut tables.beliefs.local, agent);
            fixed::add_lanes(belief.scale(shard.link_ends(agent).len() as f32), &mut sums);
        }
        tables.has_new_beliefs = true;
        sums
    }
);

/// Sets psi of each report to its agent's belief. Returns the expected number of local agents in each community.
pub fn adopt_beliefs(model: &mut Visit, shard: &Shard) -> Sums {
    let communities = model.values.communities;
    let mut sizes = vec![0; communities];
    for (agent, row) in model.gamma.chunks_exact(model.width).enumerate() {
        for report in shard.reports.of(agent) {
            model.psi[report * communities..][..communities].copy_from_slice(&row[..communities]);
        }
        sizes.iter_mut().zip(row).for_each(|(size, &belief)| *size += fixed::from_share(belief));
    }
    sizes
}

kernel!(
    /// Counts the links and non-links inside each community for the first lambda, with the agents' probabilities in
    /// place of phi. It then turns those probabilities into the first gamma.
    pub fn count_pairs<L: Lanes>(model: &mut Visit, shard: &Shard, tables: &SharedTables) -> PairCounts {
        let communities = model.values.communities;
        let agents = shard.sizes.agents as f32;
        let sizes = L::padded(&model.community_sizes, 0.0);
        let mut sums = PairCounts::zeros(communities);
        let alpha = L::first(communities).scale((model.values.prior.alpha / communities as f64) as f32);
        for agent in 0..shard.local_agents() {
            let belief = L::row(&model.gamma, agent);
            let mut draws = shard.reports.of(agent).len() as f32;
            if model.has_graph() {
                let neighbours: L = sum_neighbours(shard, tables, agent);
                let others = (sizes - belief - neighbours).max(L::zero());
                fixed::add_lanes(belief * neighbours, &mut sums.links);
                fixed::add_lanes((belief * others).scale(1.0 / agents), &mut sums.non_links);
                draws += agents - 1.0;
            }
            (alpha + belief.scale(draws)).set_row(&mut model.gamma, agent);
        }
        sums
    }
);
