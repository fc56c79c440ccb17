//! The updates that belong to one agent: phi, psi, gamma and xi. Each value of type `L` has a lane for each community.

use corroborate_core::kernel;
use corroborate_core::math::special::ln_beta;
use corroborate_core::math::{self, Lanes, fixed, prefetch};
use corroborate_core::shard::{Accumulator, Shard};

use super::Visit;
use super::pairs::{AT_ONCE, PairSums, Pairs, Side, expected_logs, softmax_each};
use super::sample::Sample;
use crate::confusion::ConfusionTable;
use crate::statistics::statistics;
use crate::tables::{AHEAD, add_evidence};
use crate::xi::Xi;
use crate::{SharedTables, Step, Sums};

statistics! {
    /// What the agents contribute to lambda, mu and the lower bound.
    pub struct AgentSums {
        /// The statistics of mu. See [`Xi::add_statistics`].
        confusions: Sums,
        pairs: PairCounts,
        /// The terms of the evidence lower bound that belong to the agents. S-VISIT leaves it at 0.
        bound: i64,
    }
}

statistics! {
    /// For each community, the expected pairs in which both agents act in it. Each pair is counted from both sides.
    pub struct PairCounts {
        links: Sums,
        /// This is divided by the number of agents, because the count itself could overflow.
        non_links: Sums,
    }
}

impl PairCounts {
    pub fn zeros(communities: usize) -> Self {
        Self { links: vec![0; communities], non_links: vec![0; communities] }
    }
}

kernel!(
    /// The inner loop of Algorithms 1 and 2, over the sampled local agents. It also publishes their new beliefs.
    pub fn pass<L: Lanes>(model: &mut Visit, step: Step<'_>, evidence: &mut Accumulator, sample: &Sample) -> AgentSums {
        let Step { shard, tables, round } = step;
        let labels = shard.sizes.labels;
        let communities = model.values.communities;
        let mut sums =
            AgentSums { confusions: vec![0; model.mu.sums()], pairs: PairCounts::zeros(communities), bound: 0 };
        let mut confusions = ConfusionTable::<L>::new(labels);
        let mut updates = Updates::<L>::new(model, shard, sample, round);
        let mut agents = Vec::new();
        for block in shard.blocks() {
            agents.clear();
            agents.extend(block.filter(|&agent| sample.has(shard.agent_index(agent))));
            updates.start_block(tables, &agents);
            updates.update_phi(&tables.beliefs, &agents, &mut sums.pairs);
            for (position, &agent) in agents.iter().enumerate() {
                let phi = updates.phi[position];
                updates.update_psi(tables, agent, updates.log_pi[position]);
                let gamma = updates.update_gamma(agent, &phi);
                updates.update_xi(agent);

                updates.xi.add_statistics(&mut confusions, updates.model.pools_mu());
                if !updates.model.is_stochastic {
                    sums.bound += fixed::from_real(updates.bound(gamma, &phi));
                }
                updates.send_evidence(agent, evidence);
            }
            // Neighbours see the new beliefs only in the next round.
            for &agent in if updates.model.has_graph() { &agents[..] } else { &[] } {
                let belief = expected_logs(L::row(&updates.model.gamma, agent), updates.lane_mask);
                belief.set_row(&mut tables.beliefs.local, agent);
            }
            confusions.flush::<0>(labels, communities, &mut sums.confusions);
        }
        tables.has_new_beliefs = model.has_graph();
        sums
    }
);

kernel!(
    /// Adds the stored contribution of every local report to the evidence.
    pub fn send_contributions<L: Lanes, const R: usize>(
        contributions: &[f32],
        shard: &Shard,
        evidence: &mut Accumulator,
    ) {
        add_evidence(evidence, shard, 0..shard.reports.len(), math::labels::<R>(shard.sizes.labels), contributions);
    }
);

/// An agent's phi, summed over its pairs.
#[derive(Clone, Copy)]
struct Phi<L> {
    links: L,
    /// The sum over the sampled non-links, scaled up to all of the agent's non-links.
    non_links: L,
    /// The sum of phi log phi. Only VISIT computes it.
    negentropy: L,
}

/// The updates of the sampled agents in one block, with the buffers that they reuse.
struct Updates<'a, L> {
    model: &'a mut Visit,
    shard: &'a Shard,
    sample: &'a Sample,
    rho: f32,
    /// alpha / K, the prior count of each community.
    alpha: f64,
    /// 1 in the lanes of the communities, and 0 in the rest.
    lane_mask: L,
    links: Pairs<L>,
    non_links: Pairs<L>,
    /// See [`Sample::pool_slots`].
    pool_slots: Vec<u32>,
    /// The community weights of the agents in the pool. It is empty unless the non-links are solved as weak pairs.
    pool_weights: Vec<L>,
    /// E log pi and phi of each sampled agent of the block.
    log_pi: Vec<L>,
    phi: Vec<Phi<L>>,
    /// The slots of their neighbours, each with the side that the sampled agent is on.
    neighbours: Vec<(u32, Side)>,
    /// The current agent's sampled non-links, as positions in the pool.
    partners: Vec<usize>,
    /// For each of the current agent's reports, nu of its event and its psi.
    nu: Vec<f32>,
    psi: Vec<L>,
    /// psi without its unused lanes, as it is stored.
    packed: Vec<f32>,
    xi: Xi<L>,
}

impl<'a, L: Lanes> Updates<'a, L> {
    #[inline(always)]
    fn new(model: &'a mut Visit, shard: &'a Shard, sample: &'a Sample, round: i32) -> Self {
        let lane_mask = L::first(model.values.communities);
        let non_links = Pairs::<L>::new(model, false);
        let mut pool_weights = Vec::new();
        if model.is_stochastic && non_links.is_weak() {
            for partner in 0..sample.pool.len() {
                pool_weights.push(L::row(&model.pool, partner));
            }
            softmax_each(&mut pool_weights, lane_mask);
        }
        Self {
            rho: model.step_size(round) as f32,
            alpha: model.values.prior.alpha / model.values.communities as f64,
            lane_mask,
            links: Pairs::new(model, true),
            non_links,
            pool_slots: sample.pool_slots(shard),
            pool_weights,
            log_pi: Vec::new(),
            phi: Vec::new(),
            neighbours: Vec::new(),
            partners: Vec::new(),
            nu: Vec::new(),
            psi: Vec::new(),
            packed: Vec::new(),
            xi: Xi::new(model.mu.table(), shard.sizes.labels),
            model,
            shard,
            sample,
        }
    }

    /// Computes E log pi of the sampled `agents` of a block, and prefetches the rows that their updates will need.
    #[inline(always)]
    fn start_block(&mut self, tables: &SharedTables, agents: &[usize]) {
        let (shard, model) = (self.shard, &*self.model);
        for &agent in agents {
            let report = shard.reports.of(agent).start;
            prefetch(&model.gamma, agent * L::WIDTH);
            prefetch(&tables.beliefs.local, agent * L::WIDTH);
            prefetch(shard.links.indices(), shard.link_ends(agent).start);
            prefetch(&model.psi, report * model.values.communities);
            prefetch(&model.psi, report * model.values.communities + 16);
            prefetch(&model.contributions, report * shard.sizes.labels);
        }
        self.log_pi.clear();
        for &agent in agents {
            for &event in shard.reports.events[shard.reports.of(agent)].iter().take(AHEAD) {
                prefetch(&tables.nu, event as usize * shard.sizes.labels);
            }
            self.log_pi.push(expected_logs(L::row(&model.gamma, agent), self.lane_mask));
        }
    }

    /// Equations (19) and (20): the community that agent n acts in towards agent m.
    ///
    /// ```text
    /// link:      phi[n→m](k) ∝ exp(E log pi[n](k) + phi[m→n](k) (E log beta[k]       - log epsilon))
    /// non-link:  phi[n→m](k) ∝ exp(E log pi[n](k) + phi[m→n](k) (E log (1 - beta[k]) - log (1 - epsilon)))
    /// ```
    ///
    /// Each side of a pair depends on the other, and [`Pairs`] solves the two together. Only sums of phi are kept:
    /// those for gamma go into [`Self::phi`], and those for lambda are added to `counts`.
    #[inline(always)]
    fn update_phi(&mut self, beliefs: &[f32], agents: &[usize], counts: &mut PairCounts) {
        self.phi.clear();
        if !self.model.has_graph() {
            return self
                .phi
                .resize(agents.len(), Phi { links: L::zero(), non_links: L::zero(), negentropy: L::zero() });
        }
        let shard = self.shard;
        let mut linked = vec![PairSums::new(); agents.len()];
        let mut unlinked = linked.clone();
        self.list_neighbours(beliefs, agents);
        let weights = self.solve_non_links(agents, &mut unlinked);
        self.solve_links(beliefs, &mut linked);

        let (mut links, mut non_links) = (L::zero(), L::zero());
        for ((linked, unlinked), weight) in linked.into_iter().zip(unlinked).zip(weights) {
            links = links + linked.together;
            non_links = non_links + unlinked.together.scale(weight / shard.sizes.agents as f32);
            let negentropy = linked.negentropy + unlinked.negentropy;
            self.phi.push(Phi { links: linked.phi, non_links: unlinked.phi.scale(weight), negentropy });
        }
        fixed::add_lanes(links, &mut counts.links);
        fixed::add_lanes(non_links, &mut counts.non_links);
    }

    /// Fills [`Self::neighbours`], and prefetches the beliefs for the first pairs.
    #[inline(always)]
    fn list_neighbours(&mut self, beliefs: &[f32], agents: &[usize]) {
        self.neighbours.clear();
        for (&agent, position) in agents.iter().zip(0..) {
            let slot = (self.shard.agents.local.start + agent) as u32;
            let with_side = |&other: &u32| (other, Side { position, is_lower: slot < other });
            self.neighbours.extend(self.shard.neighbours(agent).iter().map(with_side));
        }
        self.neighbours.iter().take(AT_ONCE).for_each(|&(other, _)| prefetch(beliefs, other as usize * L::WIDTH));
    }

    #[inline(always)]
    fn solve_links(&mut self, beliefs: &[f32], sums: &mut [PairSums<L>]) {
        for (index, &(other, side)) in self.neighbours.iter().enumerate() {
            if let Some(&(later, _)) = self.neighbours.get(index + AT_ONCE) {
                prefetch(beliefs, later as usize * L::WIDTH);
            }
            let is_full = self.links.add(self.log_pi[side.position as usize], L::row(beliefs, other as usize), side);
            if is_full || index + 1 == self.neighbours.len() {
                self.links.solve(sums);
            }
        }
    }

    /// Solves a sample of each agent's non-links. Returns how many non-links each of the sampled ones stands for.
    #[inline(always)]
    fn solve_non_links(&mut self, agents: &[usize], sums: &mut [PairSums<L>]) -> Vec<f32> {
        let shard = self.shard;
        let mut weights = Vec::with_capacity(agents.len());
        for (position, &agent) in agents.iter().enumerate() {
            self.sample.non_links(shard, &self.pool_slots, agent, &mut self.partners);
            let all = shard.sizes.agents - 1 - shard.link_ends(agent).len() as u64;
            weights.push(all as f32 / self.partners.len().max(1) as f32);
            if !self.pool_weights.is_empty() {
                let mut others = L::zero();
                for &partner in &self.partners {
                    others = others + self.pool_weights[partner];
                }
                sums[position] = self.non_links.solve_weak(self.log_pi[position], others, self.partners.len());
                continue;
            }
            for (index, &partner) in self.partners.iter().enumerate() {
                let is_lower = shard.agent_index(agent) < self.sample.pool[partner].into();
                let side = Side { position: position as u32, is_lower };
                let is_full = self.non_links.add(self.log_pi[position], L::row(&self.model.pool, partner), side);
                if is_full || index + 1 == self.partners.len() {
                    self.non_links.solve(sums);
                }
            }
        }
        weights
    }

    /// Equation (21): the community that agent n acts in when it gives event l the label y.
    ///
    /// ```text
    /// psi[n,l](k) ∝ exp(E log pi[n](k) + Σ_r nu[l](r) E log omega[n,k](r, y))
    /// ```
    #[inline(always)]
    fn update_psi(&mut self, tables: &SharedTables, agent: usize, log_pi: L) {
        let labels = self.shard.sizes.labels;
        let communities = self.model.values.communities;
        let reports = self.shard.reports.of(agent);
        let reported = &self.shard.reports.labels[reports.clone()];
        let stored = reports.start * communities..reports.end * communities;
        tables.gather_nu(self.shard, reports, labels, &mut self.nu);

        // E log omega comes from xi, which is not stored. So xi is first rebuilt from the previous psi.
        self.psi.clear();
        for start in stored.clone().step_by(communities) {
            self.psi.push(match self.model.psi.get(start..start + L::WIDTH) {
                Some(row) => L::load(row) * self.lane_mask,
                None => L::padded(&self.model.psi[start..][..communities], 0.0),
            });
        }
        self.xi.count(reported, &self.psi, &self.nu);

        for ((psi, &label), nu) in self.psi.iter_mut().zip(reported).zip(self.nu.chunks_exact(labels)) {
            *psi = log_pi;
            for (truth, &p) in nu.iter().enumerate() {
                *psi = self.xi.expected_log(truth, label).mul_add(L::splat(p), *psi);
            }
        }
        softmax_each(&mut self.psi, self.lane_mask);
        // Each row overwrites the unused lanes of the one before.
        self.packed.resize(self.packed.len().max(stored.len() + L::WIDTH), 0.0);
        for (report, psi) in self.psi.iter().enumerate() {
            psi.store(&mut self.packed[report * communities..]);
        }
        self.model.psi[stored.clone()].copy_from_slice(&self.packed[..stored.len()]);
    }

    /// Equation (22): an agent's weight for a community counts how often it has acted in that community.
    ///
    /// ```text
    /// gamma[n](k) = alpha / K + Σ_m phi[n→m](k) + Σ_l psi[n,l](k)
    /// ```
    ///
    /// In equations (34) and (35), S-VISIT moves gamma towards this value by rho. Returns the new gamma.
    #[inline(always)]
    fn update_gamma(&mut self, agent: usize, phi: &Phi<L>) -> L {
        let mut target = self.lane_mask.scale(self.alpha as f32) + phi.links + phi.non_links;
        for &psi in &self.psi {
            target = target + psi;
        }
        let gamma = L::row(&self.model.gamma, agent).scale(1.0 - self.rho) + target.scale(self.rho);
        gamma.set_row(&mut self.model.gamma, agent);
        gamma
    }

    /// Equation (28): an agent's confusion counts are those of the community, plus its own expected reports.
    ///
    /// ```text
    /// xi[n,k](r, y) = mu[k](r, y) + Σ_{l where n reported y} psi[n,l](k) nu[l](r)
    /// ```
    #[inline(always)]
    fn update_xi(&mut self, agent: usize) {
        self.xi.count(&self.shard.reports.labels[self.shard.reports.of(agent)], &self.psi, &self.nu);
    }

    /// The current agent's terms of the evidence lower bound.
    #[inline(always)]
    fn bound(&self, gamma: L, phi: &Phi<L>) -> f64 {
        let communities = self.model.values.communities;
        let mut negentropy = phi.negentropy;
        for &psi in &self.psi {
            negentropy = psi.mul_add(psi.max(L::splat(1e-30)).ln(), negentropy);
        }
        let gamma = gamma.to_array().map(f64::from).into_iter().take(communities);
        let of_weights = ln_beta(gamma) - ln_beta((0..communities).map(|_| self.alpha));
        of_weights - f64::from(negentropy.sum()) - self.xi.divergence(communities)
    }

    /// Computes each report's term of equation (26), and either stores it or adds it to the evidence.
    #[inline(always)]
    fn send_evidence(&mut self, agent: usize, evidence: &mut Accumulator) {
        let labels = self.shard.sizes.labels;
        let reports = self.shard.reports.of(agent);
        // The copies of nu are no longer needed, so their buffer is reused.
        let rows = &mut self.nu;
        for (i, (report, row)) in reports.clone().zip(rows.chunks_exact_mut(labels)).enumerate() {
            let label = self.shard.reports.labels[report];
            for (truth, term) in row.iter_mut().enumerate() {
                *term = (self.psi[i] * self.xi.expected_log(truth, label)).sum();
            }
        }
        if self.model.keeps_contributions() {
            self.model.contributions[reports.start * labels..reports.end * labels].copy_from_slice(rows);
        } else {
            add_evidence(evidence, self.shard, reports, labels, rows);
        }
    }
}
