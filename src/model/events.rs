//! The events' step, which turns total evidence into nu, and the label prior that is learned from nu.
//!
//! To *settle* an event is to set its nu from its evidence. Nearly every method does so with [`settle`].

use corroborate_core::kernel;
use corroborate_core::math::special::digamma;
use corroborate_core::math::{self, Lanes, fixed, slices};
use corroborate_core::shard::Shard;

use crate::settings::StatePrior;
use crate::statistics::statistics;
use crate::{Column, Outcome, Per, Stage, Step, Sums};

/// How an event's total evidence becomes its probabilities.
#[derive(Clone, Copy)]
pub enum Rule<'a> {
    /// The probabilities are proportional to the evidence, which must not be negative. This suits votes.
    Shares,
    /// The probabilities move towards softmax(`scale` * evidence + `log_prior`). A `step` of 1 goes all the way.
    Softmax { log_prior: &'a [f32], scale: f32, step: f32 },
}

/// Options for the statistics that [`settle`] returns.
#[derive(Clone, Copy, PartialEq)]
pub enum SumMode {
    Plain,
    /// Also computes [`EventSums::log_normaliser`], which the evidence lower bound needs.
    WithNormaliser,
    /// Also counts the events with only one report in [`EventSums::mass`].
    AllEvents,
}

statistics! {
    /// The statistics of the events' step.
    #[derive(Default)]
    pub struct EventSums {
        /// The expected number of events with each label.
        ///
        /// Events with only one report are left out, unless the mode is [`SumMode::AllEvents`]. Such an event cannot
        /// tell a rare label from a mistake, and a prior learned from it would overrule the report that it came from.
        mass: Sums,
        events: i64,
        /// The probability that moved from one label to another, summed over the events.
        moved: i64,
        /// The logarithm of the softmax's normaliser, summed over the events. It needs [`SumMode::WithNormaliser`].
        log_normaliser: i64,
    }
}

impl EventSums {
    pub fn outcome(&self) -> Outcome {
        Outcome { change: fixed::to_real(self.moved) / self.events as f64, ..Outcome::default() }
    }

    /// The field `mass` as real numbers.
    pub fn events_by_label(&self) -> Vec<f64> {
        self.mass.iter().copied().map(fixed::to_real).collect()
    }
}

/// Overwrites an event's probabilities. Returns how much probability moved from one label to another.
pub fn replace_row(nu: &mut [f32], new: impl Iterator<Item = f32>) -> f32 {
    0.5 * nu.iter_mut().zip(new).map(|(old, new)| (new - std::mem::replace(old, new)).abs()).sum::<f32>()
}

/// Sets nu of the local events from their total evidence. A gold event gets probability 1 for its given label.
///
/// In the candidates form, a softmax has no prior, scale or step, and only `events` and `moved` are summed.
pub fn settle(step: Step<'_>, evidence: &[i64], rule: Rule<'_>, mode: SumMode) -> EventSums {
    match (&step.shard.candidates, rule) {
        (None, _) => math::dispatch(math::NARROW, step.shard.sizes.labels, settle_matrix(step, evidence, rule, mode)),
        (Some(_), Rule::Shares) => settle_rows(step.shard, &mut step.tables.nu.local, evidence, |evidence, row| {
            row.iter_mut().zip(evidence).for_each(|(weight, &sum)| *weight = sum as f32);
            slices::normalise(row);
        }),
        (Some(_), Rule::Softmax { .. }) => {
            settle_by_softmax(step.shard, &mut step.tables.nu.local, evidence, f32::NEG_INFINITY)
        }
    }
}

/// [`LabelPrior::settle`] for a method in which all labels are equally likely in advance.
pub fn settle_without_prior(step: Step<'_>, evidence: &[i64]) -> EventSums {
    LabelPrior::new(StatePrior::Uniform, step.shard.sizes.labels).settle(step, evidence, SumMode::Plain)
}

/// Sets nu of the local events to the softmax of their evidence. `unclaimed` is the log odds of a label that no one
/// gave, which takes its share of the probability too. Pass minus infinity if there is no such label.
pub fn settle_by_softmax(shard: &Shard, nu: &mut [f32], evidence: &[i64], unclaimed: f32) -> EventSums {
    settle_rows(shard, nu, evidence, |evidence, row| {
        let base = evidence.iter().copied().max().unwrap_or(0);
        row.iter_mut().zip(evidence).for_each(|(odds, &sum)| *odds = fixed::to_evidence(sum - base).exp());
        let total = row.iter().sum::<f32>() + (unclaimed - fixed::to_evidence(base)).min(60.0).exp();
        row.iter_mut().for_each(|odds| *odds /= total);
    })
}

/// The plain version of [`settle`], for rows of any length. `rule` turns an event's evidence into its probabilities.
fn settle_rows(shard: &Shard, nu: &mut [f32], evidence: &[i64], rule: impl Fn(&[i64], &mut [f32])) -> EventSums {
    let mut moved = 0;
    let mut gold = shard.gold.iter().peekable();
    let mut new = Vec::new();
    for event in 0..shard.events.local.len() {
        new.clear();
        new.resize(shard.row(event).len(), 0.0);
        match gold.next_if(|gold| gold.0 as usize == event) {
            Some(gold) => new[usize::from(gold.1)] = 1.0,
            None => rule(&evidence[shard.row(event)], &mut new),
        }
        moved += fixed::from_share(replace_row(&mut nu[shard.row(event)], new.iter().copied()));
    }
    EventSums { events: shard.events.local.len() as i64, moved, ..EventSums::default() }
}

/// Sets one event's nu to the softmax of its evidence and the prior. Returns how much probability has moved.
pub fn settle_one(evidence: &[i64], log_prior: &[f32], nu: &mut [f32], scratch: &mut Vec<f32>) -> f32 {
    let base = evidence.iter().copied().max().unwrap_or(0);
    scratch.clear();
    scratch.extend(evidence.iter().zip(log_prior).map(|(&sum, log)| fixed::to_evidence(sum - base) + log));
    slices::softmax(scratch);
    replace_row(nu, scratch.iter().copied())
}

kernel!(
    /// The fast version of [`settle`], for rows that all have a cell for each label.
    fn settle_matrix<L: Lanes, const R: usize>(
        step: Step<'_>,
        evidence: &[i64],
        rule: Rule<'_>,
        mode: SumMode,
    ) -> EventSums {
        const BATCH: usize = 128;
        let Step { shard, tables, .. } = step;
        let labels = math::labels::<R>(shard.sizes.labels);
        let mut moved = 0;
        let mut normalisers = 0;
        let mut mass = vec![0; labels];
        let mut gold = shard.gold.iter().peekable();
        let mut weights = vec![0.0; BATCH * labels];
        let mut event = 0;
        let batches = evidence.chunks(BATCH * labels).zip(tables.nu.local.chunks_mut(BATCH * labels));
        for (evidence, nu) in batches {
            let weights = &mut weights[..evidence.len()];
            let mut step_size = 1.0;
            if let Rule::Softmax { log_prior, scale, step } = rule {
                let log_prior = &log_prior[..labels];
                for (sums, row) in evidence.chunks_exact(labels).zip(weights.chunks_exact_mut(labels)) {
                    // The largest sum is subtracted while the sums are still integers, so no precision is lost however
                    // many reports there are.
                    let base = sums.iter().fold(i64::MIN, |a, &b| a.max(b));
                    let mut top = f32::MIN;
                    for label in 0..labels {
                        row[label] = fixed::to_evidence(sums[label] - base) * scale + log_prior[label];
                        top = Lanes::max(top, row[label]);
                    }
                    row.iter_mut().for_each(|value| *value -= top);
                    if mode == SumMode::WithNormaliser {
                        normalisers += fixed::from_real(f64::from(top) + f64::from(fixed::to_evidence(base)));
                    }
                }
                slices::exp::<L>(weights);
                step_size = step;
            } else {
                weights.iter_mut().zip(evidence).for_each(|(weight, &sum)| *weight = sum as f32);
                // An event has no evidence if all its reports gave rare labels. Its labels are then equally likely.
                let empty_rows = weights.chunks_exact_mut(labels).filter(|row| row.iter().all(|&weight| weight == 0.0));
                empty_rows.for_each(|row| row.fill(1.0));
            }
            for (row, nu) in weights.chunks_exact_mut(labels).zip(nu.chunks_exact_mut(labels)) {
                let known = gold.next_if(|gold| gold.0 == event).map(|gold| usize::from(gold.1));
                let total: f32 = row.iter().sum();
                if mode == SumMode::WithNormaliser {
                    normalisers += fixed::from_real(f64::from(known.map_or(total, |label| row[label])).ln());
                }
                let counts_in_mass =
                    mode == SumMode::AllEvents || known.is_some() || shard.event_reports[event as usize] > 1;
                let mut change = 0.0;
                for label in 0..labels {
                    let new = match known {
                        Some(known) => f32::from(u8::from(label == known)),
                        None => (1.0 - step_size) * nu[label] + step_size * (row[label] / total),
                    };
                    change += (new - std::mem::replace(&mut nu[label], new)).abs();
                    mass[label] += if counts_in_mass { fixed::from_share(new) } else { 0 };
                }
                moved += fixed::from_share(0.5 * change);
                event += 1;
            }
        }
        EventSums { mass, events: event.into(), moved, log_normaliser: normalisers }
    }
);

/// How common each label is taken to be before any report is seen.
pub struct LabelPrior {
    /// If this is false, the prior stays uniform.
    learned: bool,
    /// The logarithm of each label's probability.
    pub logs: Vec<f32>,
}

impl LabelPrior {
    pub fn new(kind: StatePrior, labels: usize) -> Self {
        Self { learned: kind == StatePrior::Learned, logs: vec![-(labels as f32).ln(); labels] }
    }

    /// The rule that applies this prior to the evidence.
    pub fn rule(&self) -> Rule<'_> {
        Rule::Softmax { log_prior: &self.logs, scale: 1.0, step: 1.0 }
    }

    /// Sets nu from the shares of the votes in [`Stage::Initialise`], and later from the evidence and this prior.
    pub fn settle(&self, step: Step<'_>, evidence: &[i64], mode: SumMode) -> EventSums {
        let rule = if step.stage() == Stage::Initialise { Rule::Shares } else { self.rule() };
        settle(step, evidence, rule, mode)
    }

    /// Sets the logarithms to E log p under the Dirichlet posterior, with a pseudo-count of 1 for each label.
    pub fn learn_expected_logs(&mut self, events_by_label: &[f64]) {
        if self.learned {
            let of_all = digamma(events_by_label.iter().map(|events| events + 1.0).sum());
            self.logs = events_by_label.iter().map(|events| (digamma(events + 1.0) - of_all) as f32).collect();
        }
    }

    /// Sets the prior to each label's share of the events, after adding `smoothing` events to each.
    pub fn learn(&mut self, events_by_label: &[f64], smoothing: f64) {
        if self.learned {
            let all: f64 = events_by_label.iter().map(|events| events + smoothing).sum();
            self.logs = events_by_label.iter().map(|events| ((events + smoothing) / all).ln() as f32).collect();
        }
    }

    /// Like [`Self::learn`], but each label's probability moves only towards an equal share, and never past it.
    pub fn learn_towards_uniform(&mut self, events_by_label: &[f64]) {
        let old = self.logs.clone();
        let uniform = -(old.len() as f32).ln();
        self.learn(events_by_label, 1.0);
        self.logs.iter_mut().zip(old).for_each(|(log, old)| *log = log.clamp(old.min(uniform), old.max(uniform)));
    }

    pub fn column(&mut self) -> Column<'_> {
        Column::new("label_prior", Per::Job, &mut self.logs)
    }
}
