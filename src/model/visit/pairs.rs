//! Solves equations (19) and (20) for both sides of a pair of agents. phi is never stored, because there are N² pairs.

use corroborate_core::kernel;
use corroborate_core::math::Lanes;
use corroborate_core::math::special::digamma;
use corroborate_core::shard::Shard;

use super::Visit;
use crate::SharedTables;

/// The two sides of a pair are updated in turn, at most this many times.
const ALTERNATIONS: usize = 12;
/// A pair is solved once no lane of its second side moves by this much.
const SETTLED: f32 = 1e-3;
/// The number of pairs that are solved together.
const AT_ONCE: usize = 64;
/// S-VISIT does not alternate at all if the coupling is smaller than this in every community.
const WEAK: f32 = 0.005;

/// Equation (23): E log pi from gamma. Unused lanes are 0.
#[inline(always)]
pub fn expected_logs<L: Lanes>(gamma: L, lane_mask: L) -> L {
    ((gamma + (L::splat(1.0) - lane_mask)).digamma() - L::splat(gamma.sum()).digamma()) * lane_mask
}

/// Sums over some of one agent's pairs.
#[derive(Clone, Copy)]
pub struct PairSums<L> {
    /// phi of this agent's side.
    pub phi: L,
    /// The product of both sides' phi, which is the chance that both act in the community.
    pub together: L,
    /// phi log phi of this agent's side. Only VISIT computes it.
    pub negentropy: L,
}

impl<L: Lanes> PairSums<L> {
    #[inline(always)]
    pub fn new() -> Self {
        Self { phi: L::zero(), together: L::zero(), negentropy: L::zero() }
    }
}

/// Replaces each row by its softmax, as [`Lanes::softmax`] would.
///
/// A softmax is a long chain of dependent instructions. Doing each part of it for all rows before the next lets the
/// processor work on several rows at once.
#[inline(always)]
pub fn softmax_each<L: Lanes>(rows: &mut [L], lane_mask: L) {
    let padding = (lane_mask - L::splat(1.0)).scale(1e30);
    for row in &mut *rows {
        *row = *row + padding;
        *row = *row - L::splat(row.largest());
    }
    for row in &mut *rows {
        *row = row.exp() * lane_mask;
    }
    for row in rows {
        *row = row.normalised();
    }
}

/// A pair that is being solved. The agent with the lower index is always updated first, so the workers of both agents
/// reach the same answer.
#[derive(Clone, Copy)]
struct Pair<L> {
    /// E log pi of each side.
    lower: L,
    upper: L,
    /// phi of the lower side and of the upper side.
    first: L,
    second: L,
}

/// The local agent for which a pair is solved.
#[derive(Clone, Copy)]
pub struct Side {
    /// The position of the agent's [`PairSums`].
    pub position: usize,
    pub is_lower: bool,
}

/// A solver for one kind of pair: either links or non-links.
pub struct Pairs<L> {
    linked: bool,
    /// E log beta - log epsilon for links, and E log (1 - beta) - log (1 - epsilon) for non-links.
    coupling: L,
    lane_mask: L,
    with_entropy: bool,
    /// The pairs that wait to be solved, and whose they are.
    pairs: Vec<Pair<L>>,
    sides: Vec<Side>,
    /// The positions in `pairs` of those that have not converged yet, and a row of scratch space for each.
    open: Vec<usize>,
    rows: Vec<L>,
}

impl<L: Lanes> Pairs<L> {
    #[inline(always)]
    pub fn new(model: &Visit, linked: bool) -> Self {
        let epsilon = model.values.prior.epsilon;
        let (side, apart) = if linked { (0, epsilon.ln()) } else { (1, (-epsilon).ln_1p()) };
        let of_community = |lambda: &[f64; 2]| (digamma(lambda[side]) - digamma(lambda[0] + lambda[1]) - apart) as f32;
        Self {
            linked,
            coupling: L::padded(&model.lambda.iter().map(of_community).collect::<Vec<_>>(), 0.0),
            lane_mask: L::first(model.lambda.len()),
            with_entropy: !model.is_stochastic,
            pairs: Vec::new(),
            sides: Vec::new(),
            open: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Whether the two sides of a pair hardly affect each other. That holds for the non-links of a sparse graph.
    #[inline(always)]
    pub fn is_weak(&self) -> bool {
        self.coupling.max(L::zero() - self.coupling).largest() < WEAK
    }

    /// Solves `count` weak pairs of one agent at once. `others` is the sum of the other sides' community weights.
    ///
    /// Each other side's phi is taken to be its weights, and the agent's phi is that towards their mean. The relative
    /// error of phi is of the order of the squared coupling.
    #[inline(always)]
    pub fn solve_weak(&self, own: L, others: L, count: usize) -> PairSums<L> {
        let phi = others.scale(1.0 / count.max(1) as f32).mul_add(self.coupling, own).softmax(self.lane_mask);
        PairSums { phi: phi.scale(count as f32), together: phi * others, negentropy: L::zero() }
    }

    /// Adds a pair, given E log pi of both agents. Returns whether enough pairs are waiting to call [`Self::solve`].
    #[inline(always)]
    pub fn add(&mut self, own: L, other: L, side: Side) -> bool {
        let (lower, upper) = if side.is_lower { (own, other) } else { (other, own) };
        self.pairs.push(Pair { lower, upper, first: L::zero(), second: L::zero() });
        self.sides.push(side);
        self.pairs.len() == AT_ONCE
    }

    /// Solves the waiting pairs and adds them to their agents' `sums`.
    ///
    /// A linked pair starts from the guess that both act in the same community. An unlinked pair starts from the upper
    /// agent's own weights.
    #[inline(always)]
    pub fn solve(&mut self, sums: &mut [PairSums<L>]) {
        let Self { pairs, open, rows, .. } = self;
        let (coupling, lane_mask) = (self.coupling, self.lane_mask);
        open.clear();
        open.extend(0..pairs.len());
        rows.clear();
        for pair in &*pairs {
            rows.push(if self.linked { pair.lower + pair.upper + coupling } else { pair.upper });
        }
        softmax_each(rows, lane_mask);
        for _ in 0..ALTERNATIONS {
            // Each row holds phi of the upper side, then that of the lower side, and then the new one of the upper.
            for (row, &position) in rows.iter_mut().zip(&*open) {
                pairs[position].second = *row;
                *row = row.mul_add(coupling, pairs[position].lower);
            }
            softmax_each(rows, lane_mask);
            for (row, &position) in rows.iter_mut().zip(&*open) {
                pairs[position].first = *row;
                *row = row.mul_add(coupling, pairs[position].upper);
            }
            softmax_each(rows, lane_mask);
            let mut count = 0;
            for turn in 0..open.len() {
                let (position, new) = (open[turn], rows[turn]);
                let old = std::mem::replace(&mut pairs[position].second, new);
                (open[count], rows[count]) = (position, new);
                count += usize::from((new - old).max(old - new).largest() >= SETTLED);
            }
            open.truncate(count);
            rows.truncate(count);
            if count == 0 {
                break;
            }
        }
        for (pair, side) in pairs.iter().zip(&self.sides) {
            let sums = &mut sums[side.position];
            let phi = if side.is_lower { pair.first } else { pair.second };
            sums.phi = sums.phi + phi;
            sums.together = pair.first.mul_add(pair.second, sums.together);
            if self.with_entropy {
                sums.negentropy = phi.mul_add(phi.max(L::splat(1e-30)).ln(), sums.negentropy);
            }
        }
        pairs.clear();
        self.sides.clear();
    }
}

kernel!(
    /// Publishes E log pi of all local agents.
    pub fn publish_beliefs<L: Lanes>(model: &Visit, shard: &Shard, tables: &mut SharedTables) {
        let lane_mask = L::first(model.values.communities);
        for agent in 0..shard.local_agents() {
            expected_logs(L::row(&model.gamma, agent), lane_mask).set_row(&mut tables.beliefs.local, agent);
        }
        tables.has_new_beliefs = true;
    }
);
