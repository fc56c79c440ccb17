//! Solves equations (19) and (20) for both sides of a pair of agents. phi is never stored, because there are N² pairs.

use std::ops::RangeInclusive;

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
pub const AT_ONCE: usize = 64;
/// S-VISIT does not alternate at all if the coupling is smaller than this in every community.
const WEAK: f32 = 0.005;

/// Within this range of couplings, no exponent of an alternation is too large or too small for [`Lanes::exp`].
const MODERATE: RangeInclusive<f32> = -20.0..=60.0;
/// No phi is smaller than this, so that the product of two is not subnormal.
const MIN_PHI: f32 = 4e-18;

/// Subtracts from a row its largest value in the lanes of `lane_mask`. The other lanes become 0.
#[inline(always)]
fn less_largest<L: Lanes>(row: L, lane_mask: L) -> L {
    let padded = (lane_mask - L::splat(1.0)).mul_add(L::splat(1e30), row);
    (row - L::splat(padded.largest())) * lane_mask
}

/// Equation (23): E log pi(k) = Ψ(gamma(k)) - Ψ(Σ gamma). Unused lanes are 0.
///
/// The result is shifted so that its largest value is 0. It is used only inside a softmax, which ignores a shift.
#[inline(always)]
pub fn expected_logs<L: Lanes>(gamma: L, lane_mask: L) -> L {
    less_largest((gamma + (L::splat(1.0) - lane_mask)).digamma(), lane_mask)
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
    for row in &mut *rows {
        *row = less_largest(*row, lane_mask);
    }
    softmax_moderate(rows, lane_mask);
}

/// Like [`softmax_each`], for rows whose largest value lies in [`MODERATE`].
#[inline(always)]
fn softmax_moderate<L: Lanes>(rows: &mut [L], lane_mask: L) {
    for row in &mut *rows {
        *row = row.exp() * lane_mask;
    }
    let min = lane_mask.scale(MIN_PHI);
    let (fours, rest) = rows.as_chunks_mut::<4>();
    for four in fours {
        let sums = L::sum_each(*four);
        for (row, sum) in four.iter_mut().zip(sums) {
            *row = row.scale(1.0 / sum).max(min);
        }
    }
    for row in rest {
        *row = row.normalised().max(min);
    }
}

/// A pair that is being solved. Each array has the side of the agent with the lower index first. That side is always
/// updated first, so the workers of both agents reach the same answer.
#[derive(Clone, Copy)]
struct Pair<L> {
    log_pi: [L; 2],
    phi: [L; 2],
}

/// The local agent for which a pair is solved.
#[derive(Clone, Copy)]
pub struct Side {
    /// The position of the agent's [`PairSums`].
    pub position: u32,
    pub is_lower: bool,
}

impl Side {
    /// The agent's index in the arrays of a [`Pair`]. Indexing avoids a branch, which would often be mispredicted.
    #[inline(always)]
    fn own(self) -> usize {
        usize::from(!self.is_lower)
    }
}

/// A solver for one kind of pair: either links or non-links.
pub struct Pairs<L> {
    linked: bool,
    /// E log beta - log epsilon for links, and E log (1 - beta) - log (1 - epsilon) for non-links.
    coupling: L,
    /// Whether it lies in [`MODERATE`] in every community.
    is_moderate: bool,
    lane_mask: L,
    with_entropy: bool,
    /// The pairs that wait to be solved, and whose they are. Only as many `pairs` are in use as there are `sides`.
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
        let coupling: Vec<f32> = model.lambda.iter().map(of_community).collect();
        Self {
            linked,
            coupling: L::padded(&coupling, 0.0),
            is_moderate: coupling.iter().all(|value| MODERATE.contains(value)),
            lane_mask: L::first(model.lambda.len()),
            with_entropy: !model.is_stochastic,
            pairs: vec![Pair { log_pi: [L::zero(); 2], phi: [L::zero(); 2] }; AT_ONCE],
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
        let log_pi = &mut self.pairs[self.sides.len()].log_pi;
        (log_pi[side.own()], log_pi[1 - side.own()]) = (own, other);
        self.sides.push(side);
        self.sides.len() == AT_ONCE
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
        open.extend(0..self.sides.len());
        rows.clear();
        for &Pair { log_pi: [lower, upper], .. } in &pairs[..open.len()] {
            rows.push(if self.linked { lower + upper + coupling } else { upper });
        }
        softmax_each(rows, lane_mask);
        for _ in 0..ALTERNATIONS {
            // Each row holds phi of the upper side, then that of the lower side, and then the new one of the upper.
            for (known, next) in [(1, 0), (0, 1)] {
                for (row, &position) in rows.iter_mut().zip(&*open) {
                    pairs[position].phi[known] = *row;
                    *row = row.mul_add(coupling, pairs[position].log_pi[next]);
                }
                if !self.is_moderate {
                    for row in &mut *rows {
                        *row = less_largest(*row, lane_mask);
                    }
                }
                softmax_moderate(rows, lane_mask);
            }
            let mut count = 0;
            for turn in 0..open.len() {
                let (position, new) = (open[turn], rows[turn]);
                let old = std::mem::replace(&mut pairs[position].phi[1], new);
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
            let sums = &mut sums[side.position as usize];
            let phi = pair.phi[side.own()];
            sums.phi = sums.phi + phi;
            sums.together = pair.phi[0].mul_add(pair.phi[1], sums.together);
            if self.with_entropy {
                sums.negentropy = phi.mul_add(phi.max(L::splat(1e-30)).ln(), sums.negentropy);
            }
        }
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
