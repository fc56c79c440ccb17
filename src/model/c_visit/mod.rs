//! C-VISIT: the paper's report model with each agent's confusion matrix integrated out, and a degree-corrected
//! neighbour field in place of its link model. `docs/methods.md` has the equations.

mod agents;
mod calibration;
mod claims;
mod field;
mod membership;
pub(super) mod pooling;
mod reports;
mod trust;

use std::ops::Range;

pub use calibration::{Calibration, log_odds};
pub use claims::ClaimsVisit;

use super::blocs::Voice;
use super::blocs::start::Start;
use super::events::{self, LabelPrior, Tally, Totals};
use super::{
    Board, Column, Communities, Confusions, Habits, IN_CONCERT, Local, Model, Outcome, Per, Pool, Revisable, Step, Sums,
};
use crate::error::Result;
use crate::math::{self, fixed};
use crate::settings::Values;
use crate::shard::{BATCH, Shard, Sizes};
use agents::{Pass, Purpose, Send};
use membership::Membership;
pub use membership::gain;

fn all(shard: &Shard) -> Vec<Range<usize>> {
    shard.batches().collect()
}

pub struct CVisit {
    membership: Membership,
    sizes: Sizes,
    /// Each report's likelihood under each true label.
    messages: Vec<f32>,
    /// For each report, 1 if it was made in concert with others of a bloc.
    in_concert: Vec<u8>,
    mu: Confusions,
    label_prior: LabelPrior,
}

impl CVisit {
    pub fn new(values: &Values, shard: &Shard, board: &mut Board) -> Self {
        let labels = shard.sizes.labels;
        let accuracy = pooling::prior_accuracy(&values.c_visit, labels);
        let first_message =
            |label: usize| (0..labels).map(|truth| pooling::one_coin(accuracy, truth, label, labels) as f32).collect();
        let first_messages: Vec<Vec<f32>> = (0..labels).map(first_message).collect();
        let mut messages = vec![0.0; shard.reports.len() * labels];
        for (message, &label) in messages.chunks_exact_mut(labels).zip(&shard.reports.labels) {
            message.iter_mut().zip(&first_messages[label as usize]).for_each(|(out, &value)| *out = value);
        }
        Self {
            membership: Membership::new(values, shard, board),
            sizes: shard.sizes,
            messages,
            in_concert: vec![0; shard.reports.len()],
            mu: pooling::start(values, labels),
            label_prior: LabelPrior::new(values.state_prior, labels),
        }
    }

    fn pass(&mut self, Step { shard, board, round }: Step<'_>, purpose: Purpose, batches: &[Range<usize>]) -> Sums {
        let field = self.membership.field(round);
        math::dispatch(
            self.membership.width,
            self.sizes.labels,
            Pass { model: self, shard, board, field, purpose, batches },
        )
    }

    /// Adds some own agents' messages to the evidence, times `sign`.
    fn add_messages(&self, shard: &Shard, board: &mut Board, batches: &[Range<usize>], sign: f32) {
        math::dispatch(
            self.membership.width,
            self.sizes.labels,
            Send { messages: &self.messages, shard, board, batches, sign },
        );
    }
}

impl Local for CVisit {
    fn log_prior(&self) -> &[f32] {
        &self.label_prior.logs
    }

    fn revise(&mut self, Step { shard, board, round }: Step<'_>, agents: &[u32]) {
        let runs = agents.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(BATCH));
        let batches: Vec<Range<usize>> = runs.map(|run| run[0] as usize..run[0] as usize + run.len()).collect();
        self.add_messages(shard, board, &batches, -1.0);
        self.pass(Step { shard, board, round }, Purpose::Revise, &batches);
        self.membership.speak(Step { shard, board, round }, &batches);
    }
}

impl Revisable for CVisit {
    fn send(&mut self, Step { shard, board, .. }: Step<'_>) {
        self.add_messages(shard, board, &all(shard), 1.0);
    }

    fn local(&mut self) -> Option<&mut dyn Local> {
        Some(self)
    }

    fn pull(&self, _: &Shard, report: usize, towards: usize, against: Option<usize>) -> f32 {
        let message = &self.messages[report * self.sizes.labels..][..self.sizes.labels];
        (message[towards] / against.map_or_else(|| message.iter().copied().fold(1.0, f32::min), |label| message[label]))
            .ln()
    }

    fn in_concert(&self) -> &[u8] {
        &self.in_concert
    }

    fn discount(&mut self, shard: &Shard, voices: &[Voice]) -> Vec<u32> {
        let (labels, mut voices) = (self.sizes.labels, voices.iter().peekable());
        let accuracy = pooling::prior_accuracy(&self.membership.values.c_visit, labels);
        let mut changed = Vec::new();
        for (report, in_concert) in self.in_concert.iter_mut().enumerate() {
            let voice = voices.next_if(|voice| voice.report as usize == report);
            if voice.is_none() && *in_concert == 0 {
                continue;
            }
            let (label, row) = (usize::from(shard.reports.labels[report]), report * labels..(report + 1) * labels);
            let message = |truth: usize| match voice {
                Some(_) if truth == label => 1.0,
                Some(voice) => (-voice.weight).exp(),
                None => pooling::one_coin(accuracy, truth, label, labels) as f32,
            };
            let moved = self.messages[row].iter_mut().enumerate().fold(0.0, |moved: f32, (truth, old)| {
                moved.max((std::mem::replace(old, message(truth)) - message(truth)).abs())
            });
            if std::mem::replace(in_concert, voice.is_some().into()) != *in_concert || moved > 0.0 {
                changed.push(report as u32);
            }
        }
        changed
    }
}

impl Model for CVisit {
    fn start_from(&mut self, start: &Start) {
        self.membership.start_from(start);
        let (labels, mut counts) = (self.sizes.labels, vec![0; self.mu.sums()]);
        for (k, truth) in self.mu.rows() {
            (0..labels).for_each(|label| {
                counts[self.mu.cell(k, truth, label)] = fixed::from_real(start.tables[k][label * labels + truth])
            });
        }
        pooling::update(&mut self.mu, &counts, &self.membership.values.c_visit);
    }

    fn agents(&mut self, Step { shard, board, round }: Step<'_>, _: &[i64]) -> Sums {
        let mut sums = if round == 0 {
            self.send(Step { shard, board, round });
            vec![0; self.mu.sums() + self.membership.sums()]
        } else {
            self.pass(Step { shard, board, round }, Purpose::Learn, &all(shard))
        };
        sums.extend(self.membership.census(shard, &self.in_concert));
        self.restored(Step { shard, board, round });
        sums
    }

    fn events(&mut self, step: Step<'_>) -> Sums {
        events::settle(step, self.label_prior.rule(), Tally::Plain)
    }

    fn globals(&mut self, round: i32, agents: &[i64], events: &[i64]) -> Outcome {
        let (counts, rest) = agents.split_at(self.mu.sums());
        let (phase, c) = (self.membership.learn(round, rest), &self.membership.values.c_visit);
        if round > 0 {
            pooling::update(&mut self.mu, counts, c);
            self.label_prior.learn(&Totals(events), 0.5 + c.label_smoothing * Totals(events).evenness());
        }
        Outcome { phase, ..Totals(events).outcome() }
    }

    fn calibrate(
        &mut self,
        Step { shard, board, round }: Step<'_>,
        pool: &mut dyn Pool,
    ) -> Result<Option<Calibration>> {
        board.evidence.fill(0);
        self.pass(Step { shard, board, round }, Purpose::Residuals, &all(shard));
        pool.total_evidence(board)?;
        let correlation = calibration::correlation(&pool.sum(&calibration::moments(shard, board))?);
        board.evidence.fill(0);
        self.send(Step { shard, board, round });
        pool.total_evidence(board)?;
        Ok(Some(Calibration::new(correlation, &self.label_prior.logs, self.sizes.labels as f32, None)))
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        let mut columns = self.membership.state();
        columns.extend([
            Column::new("messages", Per::Report, &mut self.messages),
            Column::new(IN_CONCERT, Per::Report, &mut self.in_concert),
            Column::new("mu", Per::Job, &mut self.mu.counts),
            self.label_prior.column(),
        ]);
        columns
    }

    fn restored(&mut self, step: Step<'_>) {
        self.membership.speak_all(step);
    }

    fn revisable(&mut self) -> Option<&mut dyn Revisable> {
        Some(self)
    }

    fn communities(&self) -> Option<Communities> {
        Some(Communities { habits: Habits::Confusions(self.mu.clone()), density: self.membership.density() })
    }

    fn labels_owed_to_links(&mut self, step: Step<'_>, pool: &mut dyn Pool) -> Result<Option<u64>> {
        if !self.membership.has_graph() {
            return Ok(None);
        }
        let Step { shard, board, round } = step;
        board.evidence.fill(0);
        self.pass(Step { shard, board, round }, Purpose::Unlinked, &all(shard));
        pool.total_evidence(board)?;
        calibration::labels_turned(shard, board, &self.label_prior.logs, pool).map(Some)
    }

    fn graph_trust(&self) -> Option<f64> {
        self.membership.graph_trust()
    }

    fn weights(&self, _: &Shard, agent: usize, weights: &mut [f32]) {
        self.membership.weights(agent, weights);
    }
}

#[cfg(test)]
#[path = "../../../tests/bench/sweep.rs"]
mod bench;
