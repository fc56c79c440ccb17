//! C-VISIT, the default method.
//!
//! It keeps the paper's model of reports, but each agent belongs to one community and its confusion matrix is
//! integrated out. A *field* from the agent's neighbours replaces the paper's model of all pairs of agents.
//!
//! Each report i, with label y, stores a *message* m: its likelihood under each true label r. Each community k has a
//! confusion matrix M, which is mu with rows that sum to 1. Each agent has phi, its probability of being in each
//! community. A round has five steps, and each is a function under its equation:
//!
//! | step | function | file | computes |
//! | --- | --- | --- | --- |
//! | 1 | `leave_reports_out` | `agents.rs` | each report's event, as it would be without that report |
//! | 2 | `update_communities` | `agents.rs` | phi |
//! | 3 | `update_messages` | `agents.rs` | m |
//! | 4 | `update_events` | this one | nu |
//! | 5 | `update_globals` | this one | M, the label prior, the share of outliers and the link densities |
//!
//! `docs/methods.md` explains the same steps at length. The other modules hold their parts:
//!
//! - `field`, `membership` and `outliers`: what the graph says of an agent's community, and how far it is trusted.
//! - `reports`: the arithmetic of steps 2 and 3 for one agent's reports.
//! - `pooling`: the estimate of M.
//! - `calibration` and `likelihood`: measurements after the last round.
//! - `candidates`: the form of the model for data with many labels.

mod agents;
mod calibration;
mod candidates;
mod field;
mod likelihood;
mod membership;
mod outliers;
mod pooling;
mod reports;

use std::ops::Range;

use agents::{AgentSums, Measurements, Purpose};
pub use calibration::{Calibrated, Calibration};
use candidates::CandidatesVisit;
use corroborate_core::error::Result;
use corroborate_core::math::{self, fixed};
use corroborate_core::shard::{Accumulator, BATCH, Form, Shard};
use membership::Membership;
pub use membership::coupling_strength;

use crate::blocs::CoordinatedWeight;
use crate::blocs::start::{AMPLE, Start};
use crate::confusion::{one_coin, one_coin_matrix};
use crate::events::{self, EventSums, LabelPrior, SumMode};
use crate::revisable::labels_owed_to_links;
use crate::settings::Values;
use crate::{
    COORDINATED, Collectives, Column, Communities, Confusions, Descriptor, Dimensions, Estimates, EventReports,
    Evidence, Footprint, GraphModel, LocalUpdate, Model, Outcome, Packed, Per, ReportModel, Revisable, Stage,
    Statistics, Step, Sums, Widths, runaway,
};

pub const C_VISIT: Descriptor = Descriptor {
    takes_candidates: true,
    is_revisable: true,
    sums_beliefs: true,
    bloc_start: |values| values.c_visit.bloc_start.then_some(AMPLE),
    random_starts: |values| values.c_visit.starts,
    ..Descriptor::new(build, footprint)
};

/// With up to this many labels, an event's sums for both [`Measurements`] fit in one cache line.
const MAX_LABELS_IN_ONE_PASS: usize = 4;

fn build(values: &Values, shard: &Shard, _: EventReports) -> Box<dyn Model> {
    match shard.form() {
        Form::Candidates => Box::new(CandidatesVisit::new(values, shard)),
        _ => Box::new(CVisit::new(values, shard)),
    }
}

fn footprint(size: Dimensions) -> Footprint {
    let report = 4.0 * size.labels + 1.0;
    let (agent, belief) = (size.lanes + 4.0, size.belief_lanes);
    Footprint { agent, report, belief, ..Footprint::with_communities(size) }
}

/// All local agents, in batches.
fn all(shard: &Shard) -> Vec<Range<usize>> {
    shard.batches().collect()
}

/// The state of C-VISIT on one shard, in the matrix form.
struct CVisit {
    membership: Membership,
    /// The messages: for each local report, its likelihood under each true label.
    messages: Vec<f32>,
    /// See [`Revisable::coordinated`].
    coordinated: Vec<u8>,
    mu: Confusions,
    label_prior: LabelPrior,
}

impl CVisit {
    fn new(values: &Values, shard: &Shard) -> Self {
        let labels = shard.sizes.labels;
        let accuracy = pooling::prior_accuracy(&values.c_visit, labels);
        // The matrix is symmetric, so its row for a label is also that label's first message.
        let matrix: Vec<f32> = one_coin_matrix(accuracy, labels).map(|cell| cell as f32).collect();
        let mut messages = vec![0.0; shard.reports.len() * labels];
        for (message, &label) in messages.chunks_exact_mut(labels).zip(&shard.reports.labels) {
            message.iter_mut().zip(&matrix[usize::from(label) * labels..]).for_each(|(out, &value)| *out = value);
        }
        Self {
            membership: Membership::new(values, shard),
            messages,
            coordinated: vec![0; shard.reports.len()],
            mu: pooling::start(values, labels, 0),
            label_prior: LabelPrior::new(values.state_prior, labels),
        }
    }

    /// Runs steps 1 to 3 on some batches of local agents.
    fn pass(&mut self, step: Step<'_>, sums: &mut Accumulator, why: Purpose, batches: &[Range<usize>]) -> AgentSums {
        math::dispatch(self.membership.width, self.mu.labels, agents::pass(self, step, sums, why, batches))
    }

    /// Step 4: an event's probabilities are the label prior times the messages of its reports.
    ///
    /// ```text
    /// nu(r) ∝ prior(r) Π_i m[i](r)
    /// ```
    ///
    /// `evidence` holds the logarithm of the product. A gold event stays at its label.
    fn update_events(&self, step: Step<'_>, evidence: &[i64]) -> EventSums {
        events::settle(step, evidence, self.label_prior.rule(), SumMode::Plain)
    }

    /// Step 5: the parameters that all agents share.
    ///
    /// ```text
    /// M[k](r, y) ∝ Σ_{reports i of y} P(community k, truth r | i) + T plain[k](r, y)
    /// prior(r)   ∝ Σ_events nu(r) + smoothing
    /// eta        ← eta + (slope - penalty) / (2 (curvature + 10))
    /// ```
    ///
    /// [`pooling::update`] explains T and the plain matrix, and [`runaway::prior_smoothing`] the smoothing.
    /// [`Membership::learn`] updates eta, and the communities' sizes and link densities. In [`Stage::Initialise`] only
    /// those sizes and densities are set.
    fn update_globals(&mut self, round: i32, agents: AgentSums, events: EventSums) -> Outcome {
        let convergence = self.membership.learn(round, &agents.membership);
        if Stage::of(round) == Stage::Iterate {
            let settings = &self.membership.values.c_visit;
            pooling::update(&mut self.mu, &agents.confusions, settings);
            let mut events_by_label = events.events_by_label();
            runaway::prior_smoothing(&mut events_by_label, settings.label_smoothing);
            self.label_prior.learn(&events_by_label, 0.5);
        }
        Outcome { convergence, ..events.outcome() }
    }

    /// Adds the messages of some local agents to the evidence if `sign` is 1, and subtracts them if it is -1.
    fn add_messages(&self, shard: &Shard, evidence: &mut Accumulator, batches: &[Range<usize>], sign: f32) {
        let kernel = agents::send(&self.messages, shard, evidence, batches, sign);
        math::dispatch(self.membership.width, self.mu.labels, kernel);
    }
}

impl Model for CVisit {
    fn widths(&self) -> Widths {
        self.membership.widths()
    }

    /// Sends the first messages, in which every agent has the prior accuracy.
    fn initialise(&mut self, step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        self.send(step.shard, &mut evidence.cells);
        let mut sums = AgentSums::zeros(self);
        self.membership.end_pass(step, &self.coordinated, &mut sums.membership);
        sums.pack()
    }

    fn agents(&mut self, mut step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        let batches = all(step.shard);
        let mut sums = self.pass(step.reborrow(), &mut evidence.cells, Purpose::Learn, &batches);
        self.membership.end_pass(step, &self.coordinated, &mut sums.membership);
        sums.pack()
    }

    fn events(&mut self, step: Step<'_>, evidence: &Evidence<Sums>) -> Packed {
        self.update_events(step, &evidence.cells).pack()
    }

    fn globals(&mut self, round: i32, agents: Packed, events: Packed) -> Outcome {
        self.update_globals(round, agents.unpack(), events.unpack())
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        let mut columns = self.membership.state();
        columns.extend([
            Column::new("messages", Per::Report, &mut self.messages),
            Column::new(COORDINATED, Per::Report, &mut self.coordinated),
            Column::new("mu", Per::Job, &mut self.mu.counts),
            self.label_prior.column(),
        ]);
        columns
    }

    fn graph_model(&mut self) -> Option<&mut dyn GraphModel> {
        Some(self)
    }

    fn revisable(&mut self) -> Option<&mut dyn Revisable> {
        Some(self)
    }
}

impl GraphModel for CVisit {
    fn start_from_blocs(&mut self, start: &Start) {
        self.membership.start_from_blocs(start);
        let counts: Sums = start.confusions.counts.iter().copied().map(fixed::from_real).collect();
        pooling::update(&mut self.mu, &counts, &self.membership.values.c_visit);
    }

    fn start_from_draw(&mut self, draw: u32) {
        self.mu = pooling::start(&self.membership.values, self.mu.labels, draw);
    }

    fn publish_beliefs(&self, step: Step<'_>) {
        self.membership.publish_beliefs(step);
    }
}

impl Estimates for CVisit {
    fn communities(&self) -> Option<Communities<'_>> {
        Some(self.membership.communities(ReportModel::Confusions(self.mu.clone())))
    }

    fn log_likelihood(&self, shard: &Shard) -> Option<f64> {
        Some(likelihood::of_reports(self, shard))
    }
}

impl LocalUpdate for CVisit {
    fn revise(&mut self, Step { shard, tables, round }: Step<'_>, evidence: &mut Accumulator, agents: &[u32]) {
        let runs = agents.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(BATCH));
        let batches: Vec<Range<usize>> = runs.map(|run| run[0] as usize..run[0] as usize + run.len()).collect();
        self.add_messages(shard, evidence, &batches, -1.0);
        self.pass(Step { shard, tables, round }, evidence, Purpose::Revise, &batches);
        self.membership.publish(Step { shard, tables, round }, &batches);
    }
}

impl Revisable for CVisit {
    fn send(&self, shard: &Shard, evidence: &mut Accumulator) {
        self.add_messages(shard, evidence, &all(shard), 1.0);
    }

    fn calibrate(&mut self, step: Step<'_>, tries_unlinked: bool, peers: &mut dyn Collectives) -> Result<Calibrated> {
        let Step { shard, tables, round } = step;
        let labels = self.mu.labels;
        // One pass for both measurements is faster, but its table is twice as wide. That would raise the peak memory by
        // a tenth or more if there are many labels, or so many replicas that the beliefs are streamed.
        let is_table_large = labels > MAX_LABELS_IN_ONE_PASS || tables.neighbour_sums.is_some();
        let passes: &[_] = match tries_unlinked && is_table_large {
            true => &[(false, true), (true, false)],
            false => &[(true, tries_unlinked)],
        };
        let (mut moments, mut owed_to_links) = (Vec::new(), None);
        for &(residuals, unlinked) in passes {
            let purpose = Purpose::Calibrate(Measurements { residuals, unlinked });
            let width = purpose.sums_per_event(labels);
            let totals = peers.sum_by_event(width, &mut |sums| {
                self.pass(Step { shard, tables, round }, sums, purpose, &all(shard));
            })?;
            if residuals {
                moments = calibration::moments(shard, &tables.nu.local, &totals, width);
            }
            if unlinked {
                let evidence = |event: usize| &totals[event * width..][width - labels..width];
                owed_to_links = Some(labels_owed_to_links(shard, &tables.nu.local, self.log_prior(), evidence, peers)?);
            }
        }
        let correlation = calibration::correlation(moments, peers)?;
        let mut calibration = Calibration::new(correlation, &self.label_prior.logs, self.mu.labels as f32, None);
        calibration.spares_lone = self.membership.values.c_visit.keep_meaning;
        Ok(Calibrated { calibration, evidence: self.total_evidence(shard, peers)?, owed_to_links })
    }

    fn log_prior(&self) -> &[f32] {
        &self.label_prior.logs
    }

    fn local_update(&mut self) -> Option<&mut dyn LocalUpdate> {
        Some(self)
    }

    fn report_weight(&self, _: &Shard, report: usize, towards: usize, against: Option<usize>) -> f32 {
        let message = &self.messages[report * self.mu.labels..][..self.mu.labels];
        let lowest = || message.iter().copied().fold(1.0, f32::min);
        (message[towards] / against.map_or_else(lowest, |label| message[label])).ln()
    }

    fn coordinated(&self) -> &[u8] {
        &self.coordinated
    }

    fn discount(&mut self, shard: &Shard, weights: &[CoordinatedWeight]) -> Vec<u32> {
        let labels = self.mu.labels;
        let mut weights = weights.iter().peekable();
        let accuracy = pooling::prior_accuracy(&self.membership.values.c_visit, labels);
        let mut changed = Vec::new();
        for (report, coordinated) in self.coordinated.iter_mut().enumerate() {
            let weighed = weights.next_if(|weighed| weighed.report as usize == report);
            if weighed.is_none() && *coordinated == 0 {
                continue;
            }
            let label = usize::from(shard.reports.labels[report]);
            let row = report * labels..(report + 1) * labels;
            let message = |truth: usize| match weighed {
                Some(_) if truth == label => 1.0,
                Some(weighed) => (-weighed.weight).exp(),
                None => one_coin(accuracy, truth, label, labels) as f32,
            };
            let mut has_changed = std::mem::replace(coordinated, weighed.is_some().into()) != *coordinated;
            for (truth, old) in self.messages[row].iter_mut().enumerate() {
                has_changed |= std::mem::replace(old, message(truth)) != *old;
            }
            if has_changed {
                changed.push(report as u32);
            }
        }
        changed
    }
}

#[cfg(test)]
mod bench;
