//! Steps 1 to 3 of C-VISIT, which are one pass over the local agents. Each value of type `L` has a lane for each
//! community.

use std::ops::Range;

use corroborate_core::kernel;
use corroborate_core::math::{self, Lanes, fixed, slices};
use corroborate_core::shard::{Accumulator, BATCH, Shard};

use super::CVisit;
use super::field::{NeighbourField, link_ends_by_community};
use super::membership::MembershipSums;
use super::outliers::Mixer;
use super::reports::{AgentReports, Scorer};
use crate::neighbour_sums::sum_neighbours;
use crate::statistics::statistics;
use crate::tables::{Lookahead, add_evidence};
use crate::{SharedTables, Step, Sums};

statistics! {
    /// The statistics of the agents' step.
    pub struct AgentSums {
        /// The expected reports by community, true label and reported label, indexed by [`crate::Confusions::cell`].
        confusions: Sums,
        membership: MembershipSums,
    }
}

impl AgentSums {
    pub fn zeros(model: &CVisit) -> Self {
        Self { confusions: vec![0; model.mu.sums()], membership: MembershipSums::zeros(model.mu.communities) }
    }
}

/// Why a pass over the agents is run.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// A round: update phi and the messages, and add the messages to the evidence.
    Learn,
    /// An update of a saved model: the same, but without damping or statistics.
    Revise,
    /// Change nothing, and add some measurements in place of evidence.
    Calibrate(Measurements),
}

/// What a pass for calibration adds up. Each event has a row of sums for each measurement that is taken, in this order.
#[derive(Clone, Copy, PartialEq)]
pub struct Measurements {
    /// The [`super::calibration::packed`] residuals.
    pub residuals: bool,
    /// The messages that the reports would have if no agent had a link.
    pub unlinked: bool,
}

impl Purpose {
    /// The number of sums that the pass keeps for each event.
    pub fn sums_per_event(self, labels: usize) -> usize {
        match self {
            Self::Calibrate(Measurements { residuals: true, unlinked: true }) => 2 * labels,
            _ => labels,
        }
    }
}

kernel!(
    /// Runs steps 1 to 3 on some batches of local agents. A batch has at most [`BATCH`] agents.
    pub fn pass<L: Lanes, const R: usize>(
        model: &mut CVisit,
        step: Step<'_>,
        evidence: &mut Accumulator,
        purpose: Purpose,
        batches: &[Range<usize>],
    ) -> AgentSums {
        let Step { shard, tables, round } = step;
        let mut steps = Steps::<L, R>::new(model, shard, round, purpose);
        let width = purpose.sums_per_event(shard.sizes.labels);
        for (index, batch) in batches.iter().enumerate() {
            steps.leave_reports_out(tables, batch.clone());
            let mut ahead = Lookahead::new(shard, tables, evidence, width, batch, batches.get(index + 1));
            steps.update_communities(tables, &mut ahead);
            if let Purpose::Calibrate(measurements) = purpose {
                steps.measure(measurements, &mut ahead);
                steps.send_measurements(measurements, evidence);
            } else {
                steps.update_messages(&mut ahead);
                steps.send_messages(evidence);
            }
        }
        steps.sums
    }
);

/// The steps, each of which processes a whole batch of agents.
///
/// Their loops are short, and no iteration depends on the one before, so the processor can overlap the work on several
/// agents.
struct Steps<'a, L, const R: usize> {
    model: &'a mut CVisit,
    shard: &'a Shard,
    purpose: Purpose,
    neighbours: NeighbourField<L>,
    mixer: Mixer<L>,
    scorer: Scorer<L>,
    batch: AgentBatch,
    /// For each agent of the batch, first log h and later phi.
    beliefs: [L; BATCH],
    /// For each agent of the batch, the likelihood of its reports in each community.
    fits: [L; BATCH],
    /// The link ends inside each community, since the end of the last block.
    inside: L,
    /// The results of [`Self::measure`], with a row for each report of the batch.
    residuals: Vec<i64>,
    unlinked: Vec<f32>,
    sums: AgentSums,
}

/// A range of agents. Each vector has a row for each of their reports, with a value for each label.
#[derive(Default)]
struct AgentBatch {
    agents: Range<usize>,
    reports: Range<usize>,
    nu: Vec<f32>,
    /// q of step 1.
    cavity: Vec<f32>,
}

impl AgentBatch {
    /// The range of the vectors that belongs to one agent's reports.
    #[inline(always)]
    fn rows(&self, shard: &Shard, agent: usize, labels: usize) -> Range<usize> {
        let agent_reports = shard.reports.of(agent);
        (agent_reports.start - self.reports.start) * labels..(agent_reports.end - self.reports.start) * labels
    }

    #[inline(always)]
    fn of<'a>(&'a self, shard: &'a Shard, coordinated: &'a [u8], agent: usize, labels: usize) -> AgentReports<'a> {
        let agent_reports = shard.reports.of(agent);
        let rows = self.rows(shard, agent, labels);
        AgentReports {
            labels: &shard.reports.labels[agent_reports.clone()],
            coordinated: &coordinated[agent_reports],
            nu: &self.nu[rows.clone()],
            cavity: &self.cavity[rows],
        }
    }
}

impl<'a, L: Lanes, const R: usize> Steps<'a, L, R> {
    #[inline(always)]
    fn new(model: &'a mut CVisit, shard: &'a Shard, round: i32, purpose: Purpose) -> Self {
        let neighbours = NeighbourField::<L>::new(&model.membership, round);
        Self {
            mixer: Mixer::new(model.membership.outliers, neighbours.sizes()),
            scorer: Scorer::new(model, math::labels::<R>(shard.sizes.labels)),
            sums: AgentSums::zeros(model),
            batch: AgentBatch::default(),
            beliefs: [L::zero(); BATCH],
            fits: [L::zero(); BATCH],
            inside: L::zero(),
            residuals: Vec::new(),
            unlinked: Vec::new(),
            model,
            shard,
            purpose,
            neighbours,
        }
    }

    #[inline(always)]
    fn labels(&self) -> usize {
        math::labels::<R>(self.shard.sizes.labels)
    }

    /// Whether to add the floating-point sums to the fixed-point statistics after this agent. That happens at the end
    /// of each block, and a block is never split between workers. So the result does not depend on the number of
    /// workers.
    #[inline(always)]
    fn flushes(&self, agent: usize) -> bool {
        self.purpose == Purpose::Learn && self.shard.ends_block(agent)
    }

    /// Step 1: removes each report's own message from its event, so that no report can confirm itself.
    ///
    /// ```text
    /// q[i](r) = nu(r) / m[i](r)
    /// ```
    ///
    /// q is called the *cavity*. This step also makes `agents` the current batch.
    #[inline(always)]
    fn leave_reports_out(&mut self, tables: &SharedTables, agents: Range<usize>) {
        let labels = self.labels();
        let batch = &mut self.batch;
        (batch.reports, batch.agents) = (self.shard.reports.of_all(agents.clone()), agents);
        let messages = &self.model.messages[batch.reports.start * labels..batch.reports.end * labels];
        tables.gather_nu(self.shard, batch.reports.clone(), labels, &mut batch.nu);
        batch.cavity.resize(batch.nu.len(), 0.0);
        for ((cavity, nu), message) in batch.cavity.iter_mut().zip(&batch.nu).zip(messages) {
            *cavity = nu / message;
        }
    }

    /// Step 2: each agent's community, from its neighbours and from its reports.
    ///
    /// ```text
    /// h(k)    ∝ Π_neighbours (1 + g phi'(k)) / (1 + g s(k))
    /// f[i](k) = Σ_r q[i](r) M[k](r, y[i])
    /// phi(k)  ∝ ((1 - eta) h(k) + eta z(k)) Π_i f[i](k)
    /// ```
    ///
    /// phi' is a neighbour's phi, and g is the coupling strength. s is a community's share of the link ends and z its
    /// share of the agents. eta is the share of outliers.
    #[inline(always)]
    fn update_communities(&mut self, tables: &SharedTables, ahead: &mut Lookahead<'_>) {
        self.find_fields(tables);
        let labels = self.labels();
        let lane_mask = self.neighbours.lane_mask;
        for (agent, fit) in self.batch.agents.clone().zip(&mut self.fits) {
            *fit = self.scorer.log_fit::<R>(&self.batch.of(self.shard, &self.model.coordinated, agent, labels), ahead);
        }
        for (field, fit) in self.beliefs[..self.batch.agents.len()].iter_mut().zip(&mut self.fits) {
            (*field, *fit) = (field.softmax(lane_mask), fit.relative_exp(lane_mask));
        }
        for (agent, position) in self.batch.agents.clone().zip(0..BATCH) {
            self.beliefs[position] = self.mixer.belief(self.beliefs[position], self.fits[position]);
            if self.flushes(agent) {
                self.mixer.flush(&mut self.sums.membership.outliers);
            }
        }
    }

    /// Sets `beliefs` to log h of step 2, and counts the link ends inside each community.
    #[inline(always)]
    fn find_fields(&mut self, tables: &SharedTables) {
        for (agent, neighbour_sum) in self.batch.agents.clone().zip(&mut self.beliefs) {
            *neighbour_sum = sum_neighbours(self.shard, tables, agent);
        }
        for (agent, position) in self.batch.agents.clone().zip(0..BATCH) {
            let neighbour_sum = self.beliefs[position];
            let degree = self.shard.link_ends(agent).len();
            let link_ends = link_ends_by_community(neighbour_sum, degree);
            self.inside = L::byte_row(&self.model.membership.belief, agent).mul_add(link_ends, self.inside);
            self.beliefs[position] = self.neighbours.field(neighbour_sum, degree);
            if self.flushes(agent) {
                let inside = std::mem::replace(&mut self.inside, L::zero());
                fixed::add_lanes(inside, &mut self.sums.membership.inner_link_ends);
            }
        }
    }

    /// Step 3: each report's new message, which is its likelihood under each true label.
    ///
    /// ```text
    /// psi[i](k) ∝ phi(k) / f[i](k)
    /// m[i](r)   = (c Σ_k psi[i](k) M[k](r, y[i]) + n(r, y[i])) / (c + Σ_y n(r, y))
    /// ```
    ///
    /// c is the setting `concentration`, and n(r, y) is the sum of nu(r) over the agent's other reports of y. A share
    /// `damping` of the old message is kept. This step also stores the new phi of some agents.
    #[inline(always)]
    fn update_messages(&mut self, ahead: &mut Lookahead<'_>) {
        let shard = self.shard;
        let labels = self.labels();
        let damping =
            if self.purpose == Purpose::Learn { self.model.membership.values.c_visit.damping as f32 } else { 0.0 };
        let first = self.batch.reports.start * labels;
        for (agent, position) in self.batch.agents.clone().zip(0..BATCH) {
            let belief = self.beliefs[position];
            let reports = self.batch.of(shard, &self.model.coordinated, agent, labels);
            self.scorer.count::<R>(&reports);
            let messages = &mut self.model.messages[first..][self.batch.rows(shard, agent, labels)];
            self.scorer.rescore::<R>(&reports, belief, damping, messages, ahead);
            self.scorer.counts.clear::<R>(labels);
            self.store_belief(agent, belief);
            if self.flushes(agent) {
                self.scorer.mu_sums.flush::<R>(labels, self.model.mu.communities, &mut self.sums.confusions);
            }
        }
    }

    /// Stores an agent's new phi, if it is among the agents that publish a new belief in this round.
    #[inline(always)]
    fn store_belief(&mut self, agent: usize, belief: L) {
        let is_stored = (self.purpose == Purpose::Revise)
            | self.shard.link_ends(agent).is_empty()
            | self.neighbours.chooses(self.shard, agent);
        // The choice is random, so a branch would often be mispredicted. It is made by arithmetic instead.
        let new = f32::from(u8::from(is_stored));
        let old = L::byte_row(&self.model.membership.belief, agent);
        (belief.scale(255.0 * new) + old.scale(1.0 - new)).set_byte_row(&mut self.model.membership.belief, agent);
    }

    /// Adds the logarithms of the batch's messages to the evidence.
    #[inline(always)]
    fn send_messages(&mut self, evidence: &mut Accumulator) {
        let labels = self.labels();
        let AgentBatch { reports, nu: logs, .. } = &mut self.batch;
        take_logs::<L>(&self.model.messages[reports.start * labels..reports.end * labels], logs);
        add_evidence(evidence, self.shard, reports.clone(), labels, logs);
    }

    /// Takes the place of step 3 when the pass is for calibration.
    #[inline(always)]
    fn measure(&mut self, Measurements { residuals, unlinked }: Measurements, ahead: &mut Lookahead<'_>) {
        let labels = self.labels();
        let without_links = self.neighbours.field(L::zero(), 0).softmax(self.neighbours.lane_mask);
        self.residuals.clear();
        if unlinked {
            let reports = &self.batch.reports;
            self.model.messages[reports.start * labels..reports.end * labels].clone_into(&mut self.unlinked);
        }
        for (agent, position) in self.batch.agents.clone().zip(0..BATCH) {
            let reports = self.batch.of(self.shard, &self.model.coordinated, agent, labels);
            self.scorer.count::<R>(&reports);
            if residuals {
                self.scorer.residuals::<R>(&reports, self.beliefs[position], &mut self.residuals, ahead);
            }
            if unlinked {
                let belief = self.mixer.belief(without_links, self.fits[position]);
                let messages = &mut self.unlinked[self.batch.rows(self.shard, agent, labels)];
                self.scorer.rescore::<R>(&reports, belief, 0.0, messages, ahead);
            }
            self.scorer.counts.clear::<R>(labels);
        }
    }

    #[inline(always)]
    fn send_measurements(&mut self, Measurements { residuals, unlinked }: Measurements, sums: &mut Accumulator) {
        let labels = self.labels();
        let width = self.purpose.sums_per_event(labels);
        slices::ln::<L>(&mut self.unlinked);
        for (position, &event) in self.shard.reports.events[self.batch.reports.clone()].iter().enumerate() {
            if residuals {
                sums.add_row(event as usize * width, &self.residuals[position * labels..][..labels]);
            }
            if unlinked {
                sums.add_evidence((event as usize + 1) * width - labels, &self.unlinked[position * labels..][..labels]);
            }
        }
    }
}

#[inline(always)]
fn take_logs<L: Lanes>(messages: &[f32], logs: &mut Vec<f32>) {
    messages.clone_into(logs);
    slices::ln::<L>(logs);
}

kernel!(
    /// Adds the stored messages of some agents to the evidence if `sign` is 1, and subtracts them if it is -1.
    pub fn send<L: Lanes, const R: usize>(
        messages: &[f32],
        shard: &Shard,
        evidence: &mut Accumulator,
        batches: &[Range<usize>],
        sign: f32,
    ) {
        let labels = math::labels::<R>(shard.sizes.labels);
        let mut logs = Vec::new();
        for batch in batches {
            let reports = shard.reports.of_all(batch.clone());
            take_logs::<L>(&messages[reports.start * labels..reports.end * labels], &mut logs);
            logs.iter_mut().for_each(|log| *log *= sign);
            add_evidence(evidence, shard, reports, labels, &logs);
        }
    }
);
