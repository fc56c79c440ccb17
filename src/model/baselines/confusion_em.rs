//! Two methods with an independent confusion matrix for each agent: Dawid and Skene's EM (1979), and the mean-field
//! form of Kim and Ghahramani's Bayesian classifier combination (BCC, 2012).
//!
//! The matrices are not stored. Each round recounts them from nu, one agent at a time.

use corroborate_core::kernel;
use corroborate_core::math::{self, Lanes, slices};
use corroborate_core::shard::{Accumulator, PriorCount, Shard};

use crate::confusion::ConfusionTable;
use crate::events::{EventSums, LabelPrior, SumMode};
use crate::reliability::nu_of_event;
use crate::settings::Values;
use crate::tables::{Lookahead, add_evidence};
use crate::{
    Column, Descriptor, Estimates, Evidence, Footprint, Model, Outcome, Packed, SharedTables, Statistics, Step, Sums,
};

pub const DAWID_SKENE: Descriptor = Descriptor {
    min_rounds: 0,
    takes_past_counts: true,
    ..Descriptor::new(|values, shard, _| Box::new(ConfusionEm::new(values, shard, false)), Footprint::minimal)
};

pub const BCC: Descriptor =
    Descriptor::new(|values, shard, _| Box::new(ConfusionEm::new(values, shard, true)), Footprint::minimal);

/// The smallest count and the smallest prior probability, as in crowd-kit.
const MIN_COUNT: f32 = 1e-10;

/// BCC's pseudo-count of a label. With more than six labels, the count of the right label grows so that it keeps its
/// share.
pub fn prior_count(is_right: bool, labels: usize) -> f32 {
    if is_right { f32::max(2.0, 0.4 * (labels - 1) as f32) } else { 1.0 }
}

struct ConfusionEm {
    /// Whether this is BCC.
    is_bayesian: bool,
    adds_past: bool,
    /// Whether any round has run after the initial vote.
    has_begun: bool,
    label_prior: LabelPrior,
}

impl ConfusionEm {
    fn new(values: &Values, shard: &Shard, is_bayesian: bool) -> Self {
        Self {
            is_bayesian,
            adds_past: values.dawid_skene.add_past,
            has_begun: false,
            label_prior: LabelPrior::new(values.state_prior, shard.sizes.labels),
        }
    }

    /// An agent's matrix for the first round, by true and then reported label. It comes from the `past` counts that the
    /// user gave. The current votes count too if the settings say so, or if the agent has no past counts.
    fn first_matrix(&self, shard: &Shard, tables: &SharedTables, agent: usize, past: &[PriorCount]) -> Vec<f64> {
        let labels = shard.sizes.labels;
        let mut counts = vec![None::<f64>; labels * labels];
        let mut add = |truth: usize, label: u16, count: f32| {
            *counts[truth * labels + usize::from(label)].get_or_insert(0.0) += f64::from(count);
        };
        past.iter().for_each(|past| add(past.truth.into(), past.label, past.count));
        let counts_votes = self.adds_past || past.is_empty();
        for report in shard.reports.of(agent) {
            for (truth, &share) in nu_of_event(shard, &tables.nu, report).iter().enumerate() {
                add(truth, shard.reports.labels[report], if counts_votes { share } else { 0.0 });
            }
        }
        // A label that the agent has never given gets probability 0.
        let mut matrix: Vec<f64> =
            counts.iter().map(|count| count.map_or(0.0, |count| count.max(MIN_COUNT.into()))).collect();
        for row in matrix.chunks_exact_mut(labels) {
            let total: f64 = row.iter().sum();
            row.iter_mut().for_each(|cell| *cell /= total);
        }
        matrix
    }

    /// Adds the evidence of the first round, in which the matrices come from the agents' past counts.
    fn start_from_past(&self, step: Step<'_>, past: &[Vec<PriorCount>], evidence: &mut Accumulator) {
        let Step { shard, tables, .. } = step;
        let labels = shard.sizes.labels;
        for (agent, past) in past.iter().enumerate() {
            let matrix = self.first_matrix(shard, tables, agent, past);
            for report in shard.reports.of(agent) {
                let chances = matrix[shard.reports.labels[report].into()..].iter().step_by(labels);
                let logs: Vec<f32> = chances.map(|chance| chance.ln() as f32).collect();
                evidence.add_evidence(shard.reports.events[report] as usize * labels, &logs);
            }
        }
    }
}

impl Model for ConfusionEm {
    fn agents(&mut self, step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        self.has_begun = true;
        let evidence = &mut evidence.cells;
        let labels = step.shard.sizes.labels;
        match &step.shard.prior_counts.counts {
            Some(past) if step.round == 1 => self.start_from_past(step, past, evidence),
            _ => math::dispatch(math::NARROW, labels, pass(step, evidence, self.is_bayesian)),
        }
        Packed::default()
    }

    fn events(&mut self, step: Step<'_>, evidence: &Evidence<Sums>) -> Packed {
        let mode = if self.is_bayesian { SumMode::Plain } else { SumMode::AllEvents };
        self.label_prior.settle(step, &evidence.cells, mode).pack()
    }

    fn globals(&mut self, _: i32, _: Packed, events: Packed) -> Outcome {
        let events: EventSums = events.unpack();
        match self.is_bayesian {
            true => self.label_prior.learn_expected_logs(&events.events_by_label()),
            false => self.label_prior.learn(&events.events_by_label(), MIN_COUNT.into()),
        }
        events.outcome()
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        vec![self.label_prior.column()]
    }
}

impl Estimates for ConfusionEm {
    /// Before the first round, this is the matrix from the agent's past counts. Afterwards there are none.
    fn agent_parameters(&self, shard: &Shard, tables: &SharedTables, agent: usize) -> Vec<f64> {
        let past = shard.prior_counts.counts.as_ref().filter(|_| !self.has_begun);
        past.map(|past| self.first_matrix(shard, tables, agent, &past[agent])).unwrap_or_default()
    }
}

kernel!(
    /// Estimates each local agent's confusion matrix from nu, and adds the evidence of its reports.
    fn pass<L: Lanes, const R: usize>(step: Step<'_>, evidence: &mut Accumulator, is_bayesian: bool) {
        let Step { shard, tables, .. } = step;
        let labels = math::labels::<R>(shard.sizes.labels);
        // `rows` first holds nu for each report, and is then overwritten with the agent's counts of the reported label.
        // `totals` gets the agent's counts of all labels.
        let mut counts = ConfusionTable::<f32>::new(labels);
        let mut rows = Vec::new();
        let mut totals = Vec::new();
        let mut blocks = shard.batches().peekable();
        while let Some(block) = blocks.next() {
            let mut ahead = Lookahead::new(shard, tables, evidence, shard.sizes.labels, &block, blocks.peek());
            let span = shard.reports.of_all(block.clone());
            tables.gather_nu(shard, span.clone(), labels, &mut rows);
            totals.resize(rows.len(), 0.0);
            for agent in block {
                let reports = shard.reports.of(agent);
                let reported = &shard.reports.labels[reports.clone()];
                let first = reports.start - span.start;
                for (i, &label) in reported.iter().enumerate() {
                    ahead.first_half();
                    let (cells, totals) = counts.touch::<R>(label.into(), labels);
                    slices::add::<R>(cells, &rows[(first + i) * labels..][..labels]);
                    slices::add::<R>(totals, &rows[(first + i) * labels..][..labels]);
                }
                // Counts are raised to at least `MIN_COUNT`. That changes a total only if all the counts in its row are
                // tiny.
                if !is_bayesian && counts.totals[..labels].iter().any(|&total| total < 1e6 * MIN_COUNT) {
                    raise_totals::<R>(&mut counts, reported, labels);
                }
                for (i, &label) in reported.iter().enumerate() {
                    ahead.second_half();
                    rows[(first + i) * labels..][..labels].copy_from_slice(counts.of(label.into(), labels));
                    totals[(first + i) * labels..][..labels].copy_from_slice(&counts.totals[..labels]);
                }
                counts.clear::<R>(labels);
            }
            if is_bayesian {
                for (row, &label) in rows.chunks_exact_mut(labels).zip(&shard.reports.labels[span.clone()]) {
                    row.iter_mut()
                        .enumerate()
                        .for_each(|(truth, count)| *count += prior_count(truth == usize::from(label), labels));
                }
                let prior_total = prior_count(true, labels) + (labels - 1) as f32 * prior_count(false, labels);
                totals.iter_mut().for_each(|total| *total += prior_total);
                slices::digamma::<L>(&mut rows);
                slices::digamma::<L>(&mut totals);
                rows.iter_mut().zip(&totals).for_each(|(cell, total)| *cell -= total);
            } else {
                rows.iter_mut().zip(&totals).for_each(|(cell, total)| *cell = Lanes::max(*cell, MIN_COUNT) / total);
                slices::ln::<L>(&mut rows);
            }
            add_evidence(evidence, shard, span, labels, &rows);
        }
    }
);

/// Recomputes the totals from the labels that the agent has used, with each count raised to at least `MIN_COUNT`.
#[inline(always)]
fn raise_totals<const R: usize>(counts: &mut ConfusionTable<f32>, reported: &[u16], labels: usize) {
    let used = if R == 0 { 0 } else { reported.iter().fold(0, |used, label| used | 1 << label) };
    let totals = &mut counts.totals[..labels];
    totals.fill(0.0);
    for label in (0..R).filter(|label| used >> label & 1 == 1).chain(counts.touched.iter().copied()) {
        for (total, &count) in totals.iter_mut().zip(&counts.cells[label * labels..]) {
            *total += Lanes::max(count, MIN_COUNT);
        }
    }
}
