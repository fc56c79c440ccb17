//! Steps 1 to 3 of C-VISIT in the candidates form.

use corroborate_core::kernel;
use corroborate_core::math::{Lanes, fixed, prefetch};
use corroborate_core::shard::Accumulator;

use super::{CandidatesVisit, weight};
use crate::c_visit::field::{NeighbourField, link_ends_by_community};
use crate::c_visit::membership::MembershipSums;
use crate::c_visit::outliers::Mixer;
use crate::neighbour_sums::sum_neighbours;
use crate::statistics::statistics;
use crate::tables::AHEAD;
use crate::{Step, Sums};

statistics! {
    /// The statistics of the agents' step.
    pub struct AgentSums {
        /// For each community, the expected number of reports whose agents knew the answer.
        known: Sums,
        /// For each community, the expected number of all its reports.
        reports: Sums,
        membership: MembershipSums,
    }
}

impl AgentSums {
    pub fn zeros(communities: usize) -> Self {
        let membership = MembershipSums::zeros(communities);
        Self { known: vec![0; communities], reports: vec![0; communities], membership }
    }
}

/// Step 1: the chance that a report's label is true, judging by the event's other reports.
#[inline(always)]
fn without_own_weight(nu: f32, weight: f32) -> f32 {
    let odds = nu * (-weight).exp();
    odds / (odds + (1.0 - nu).max(1e-7))
}

kernel!(
    /// A pass over all local agents. Unless it `learns`, it changes nothing, and adds the weights that the reports would
    /// have if no agent had a link.
    pub fn pass<L: Lanes>(
        model: &mut CandidatesVisit,
        step: Step<'_>,
        evidence: &mut Accumulator,
        learns: bool,
    ) -> AgentSums {
        let Step { shard, tables, round } = step;
        let neighbours = NeighbourField::<L>::new(&model.membership, round);
        let mut mixer = Mixer::new(model.membership.outliers, neighbours.sizes());
        let settings = &model.membership.values.c_visit;
        let prior_total = settings.concentration as f32;
        let damping = if learns { settings.damping as f32 } else { 0.0 };
        let skill = L::padded(&model.skill, 0.5);
        let mut sums = AgentSums::zeros(model.skill.len());
        let guess = (L::splat(1.0) - skill).scale(model.coincidence);
        // The terms of `sums` since the end of the last block.
        let [mut block_known, mut block_reports, mut block_inside] = [L::zero(); 3];
        let mut cavities = Vec::new();
        for agent in 0..shard.local_agents() {
            let reports = shard.reports.of(agent);
            let degree = if learns { shard.link_ends(agent).len() } else { 0 };
            let mut logs = L::zero();
            let mut product = L::splat(1.0);
            cavities.clear();
            for report in reports.clone() {
                prefetch(&tables.nu, shard.cell((report + AHEAD).min(shard.reports.len() - 1)));
                let cavity = without_own_weight(tables.nu[shard.cell(report)], model.weights[report]);
                product = product * skill.mul_add(L::splat(cavity), guess);
                cavities.push(cavity);
                if cavities.len() % 6 == 0 {
                    (logs, product) = (logs + product.ln(), L::splat(1.0));
                }
            }
            let neighbour_sum: L = if degree > 0 { sum_neighbours(shard, tables, agent) } else { L::zero() };
            // Step 2: phi, from the neighbours and from how well the reports fit each community.
            let belief = mixer.belief(
                neighbours.field(neighbour_sum, degree).softmax(neighbours.lane_mask),
                (logs + product.ln()).relative_exp(neighbours.lane_mask),
            );

            // Step 3: a report's new weight comes from its agent's skill, which is estimated from the community and
            // from the agent's other reports. `knew` is the chance that the agent knew one answer.
            let count = cavities.len() as f32;
            let knew = |cavity: f32, skill: f32| skill * cavity / (skill * cavity + (1.0 - skill) * model.coincidence);
            let own_skill = |weight: f32| 1.0 - 1.0 / (1.0 + weight.exp_m1() * model.coincidence);
            let old_weights = cavities.iter().zip(&model.weights[reports.clone()]);
            let known: f32 = old_weights.map(|(&cavity, &weight)| knew(cavity, own_skill(weight))).sum();
            for (report, &cavity) in reports.zip(&cavities) {
                let fit = skill.mul_add(L::splat(cavity), guess).rough_recip();
                let old = model.weights[report];
                let part = model.parts[report];
                let without = (belief * fit).normalised();
                let prior = (without * skill).sum();
                let own = (prior_total * prior + known - knew(cavity, own_skill(old))) / (prior_total + count - 1.0);
                let new = damping * old + (1.0 - damping) * weight(own.clamp(0.01, 0.99), model.coincidence);
                evidence.add(shard.cell(report), fixed::from_evidence(new * part));
                block_known = (belief * skill * fit).mul_add(L::splat(cavity * part), block_known);
                block_reports = belief.mul_add(L::splat(part), block_reports);
                model.weights[report] = if learns { new } else { old };
            }

            let stored = &mut model.membership.belief;
            block_inside =
                L::byte_row(stored, agent).mul_add(link_ends_by_community(neighbour_sum, degree), block_inside);
            if learns && (degree == 0 || neighbours.chooses(shard, agent)) {
                belief.scale(255.0).set_byte_row(stored, agent);
            }
            if shard.ends_block(agent) {
                fixed::add_lanes(block_known, &mut sums.known);
                fixed::add_lanes(block_reports, &mut sums.reports);
                fixed::add_lanes(block_inside, &mut sums.membership.inner_link_ends);
                [block_known, block_reports, block_inside] = [L::zero(); 3];
                mixer.flush(&mut sums.membership.outliers);
            }
        }
        sums
    }
);
