//! MACE (Hovy, Berg-Kirkpatrick, Vaswani and Hovy, 2013). An agent either knows the label, or spams with one from its
//! own distribution. It is fitted by variational Bayes, with a uniform prior over labels.

use super::confusion_em::settle;
use crate::math::fixed;
use crate::math::special::digamma;
use crate::model::events::{LabelPrior, Tally, Totals};
use crate::model::{Column, Evidence, Model, Outcome, Per, Step, Sums, add_votes};
use crate::settings::StatePrior;
use crate::shard::{Accumulator, Shard};

/// The pseudo-counts of knowing and of spamming, and of each label in spam.
const COMPETENCE_PRIOR: f64 = 0.5;
const SPAM_PRIOR: f64 = 10.0;

pub struct Mace {
    /// For each report, the odds of its agent knowing, against spamming with that label.
    odds: Vec<f32>,
    uniform: LabelPrior,
}

impl Mace {
    pub fn new(shard: &Shard) -> Self {
        Self {
            odds: vec![shard.sizes.labels as f32; shard.reports.len()],
            uniform: LabelPrior::new(StatePrior::Uniform, shard.sizes.labels),
        }
    }
}

impl Model for Mace {
    fn agents(
        &mut self,
        Step { shard, tables, round }: Step<'_>,
        evidence: &mut Evidence<Accumulator>,
        _: &[i64],
    ) -> Sums {
        if round == 0 {
            add_votes(&mut evidence.cells, shard);
            return Sums::new();
        }
        let (labels, label) = (shard.sizes.labels, |report: usize| usize::from(shard.reports.labels[report]));
        let mut spam = vec![0.0; labels];
        for reports in
            (0..shard.own_agents()).map(|agent| shard.reports.of(agent)).filter(|reports| !reports.is_empty())
        {
            let mut known = 0.0;
            for report in reports.clone() {
                let knew = f64::from(tables.nu[shard.cell(report)] * self.odds[report] / (1.0 + self.odds[report]));
                (known, spam[label(report)]) = (known + knew, spam[label(report)] + 1.0 - knew);
            }
            let spammed = reports.len() as f64 - known;
            let log_odds = digamma(known + COMPETENCE_PRIOR) - digamma(spammed + COMPETENCE_PRIOR)
                + digamma(spammed + SPAM_PRIOR * labels as f64);
            for report in reports.clone() {
                self.odds[report] = (log_odds - digamma(spam[label(report)] + SPAM_PRIOR)).exp() as f32;
                evidence.cells.add(shard.cell(report), fixed::from_evidence(self.odds[report].ln_1p()));
            }
            reports.for_each(|report| spam[label(report)] = 0.0);
        }
        Sums::new()
    }

    fn events(&mut self, step: Step<'_>, evidence: &Evidence<Sums>) -> Sums {
        settle(step, &evidence.cells, &self.uniform, Tally::Plain)
    }

    fn globals(&mut self, _: i32, _: &[i64], events: &[i64]) -> Outcome {
        Totals(events).outcome()
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        vec![Column::new("odds", Per::Report, &mut self.odds)]
    }
}
