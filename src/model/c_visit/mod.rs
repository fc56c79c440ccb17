//! C-VISIT: the paper's report model with each agent's confusion matrix integrated out, and a degree-corrected
//! neighbour field in place of its link model. `docs/methods.md` has the equations.

mod agents;
mod calibration;
mod field;
pub(super) mod pooling;
mod reports;
mod trust;

use std::ops::Range;

pub use calibration::{Calibration, log_odds};

use super::blocs::Voice;
use super::events::{self, LabelPrior, Tally, Totals};
use super::{
    Board, Column, Communities, Confusions, IN_CONCERT, Model, Outcome, Per, Phase, Pool, Revisable, Step, Sums,
};
use crate::error::Result;
use crate::math::random::Random;
use crate::math::{self, fixed};
use crate::settings::Values;
use crate::shard::{BATCH, Shard, Sizes};
use agents::{Pass, Purpose, Send};
use field::{Census, Field, Speak};

/// The gain of the neighbour field. A neighbour sways an agent by gain over K, so past ten communities it grows.
pub fn gain(coupling: f32, communities: usize) -> f32 {
    coupling.exp_m1() * (communities as f32 / 10.0).max(1.0)
}

fn all(shard: &Shard) -> Vec<Range<usize>> {
    shard.batches().collect()
}

pub struct CVisit {
    values: Values,
    sizes: Sizes,
    /// The lanes in a row of `belief`.
    width: usize,
    /// phi: each agent's probability of each community, in 255ths.
    belief: Vec<u8>,
    /// Each report's likelihood under each true label.
    messages: Vec<f32>,
    /// For each report, 1 if it was made in concert with others of a bloc.
    in_concert: Vec<u8>,
    mu: Confusions,
    label_prior: LabelPrior,
    /// Each community's share of the link ends.
    share: Vec<f32>,
    /// The logarithm of each community's share of the agents with reports.
    log_size: Vec<f32>,
    /// The mean of lambda.
    density: Vec<f64>,
    /// eta: the share of agents whose neighbours say nothing of their community.
    strays: f32,
}

impl CVisit {
    pub fn new(values: &Values, shard: &Shard, board: &mut Board) -> Self {
        let (communities, labels) = (values.communities, shard.sizes.labels);
        let width = math::width(communities);
        board.give_voices(shard, width / 4, communities.div_ceil(4));
        let even: Vec<u8> = (0..width).map(|k| if k < communities { (255 / communities) as u8 } else { 0 }).collect();
        let accuracy = pooling::prior_accuracy(&values.c_visit, labels);
        let first_message =
            |label: usize| (0..labels).map(|truth| pooling::one_coin(accuracy, truth, label, labels) as f32).collect();
        let first_messages: Vec<Vec<f32>> = (0..labels).map(first_message).collect();
        let mut messages = vec![0.0; shard.reports.len() * labels];
        for (message, &label) in messages.chunks_exact_mut(labels).zip(&shard.reports.labels) {
            message.iter_mut().zip(&first_messages[label as usize]).for_each(|(out, &value)| *out = value);
        }
        Self {
            values: values.clone(),
            sizes: shard.sizes,
            width,
            belief: even.repeat(shard.own_agents()),
            messages,
            in_concert: vec![0; shard.reports.len()],
            mu: pooling::start(values, labels),
            label_prior: LabelPrior::new(values.state_prior, labels),
            share: vec![0.0; communities],
            log_size: vec![0.0; communities],
            density: vec![0.0; communities],
            strays: trust::FEWEST,
        }
    }

    fn has_graph(&self) -> bool {
        self.sizes.links > 0
    }

    /// log(1 + gain) in a round.
    fn coupling(&self, round: i32) -> f32 {
        let c = &self.values.c_visit;
        let scheduled = (c.start_coupling + c.ramp * f64::from(round.max(1) - 1)).min(c.max_coupling);
        gain(scheduled as f32, self.values.communities).ln_1p()
    }

    fn pass(&mut self, Step { shard, board, round }: Step<'_>, purpose: Purpose, batches: &[Range<usize>]) -> Sums {
        let field = Field {
            coupling: self.coupling(round),
            share: self.share.clone(),
            log_size: self.log_size.clone(),
            draws: Random::new(self.values.seed, "sweep").keyed(round as u64),
            sweep_share: self.values.c_visit.sweep_share,
        };
        math::dispatch(self.width, self.sizes.labels, Pass { model: self, shard, board, field, purpose, batches })
    }

    /// Adds some own agents' messages to the evidence, times `sign`.
    fn add_messages(&self, shard: &Shard, board: &mut Board, batches: &[Range<usize>], sign: f32) {
        math::dispatch(self.width, self.sizes.labels, Send { messages: &self.messages, shard, board, batches, sign });
    }

    /// Writes the voices of some own agents for `round`.
    fn speak(&self, Step { shard, board, round }: Step<'_>, agents: &[Range<usize>]) {
        if self.has_graph() {
            let voices = bytemuck::cast_slice_mut(&mut board.voices[shard.agents.own_rows(board.voice_words)]);
            math::dispatch(
                self.width,
                0,
                Speak { agents, belief: &self.belief, voices, coupling: self.coupling(round) },
            );
        }
    }
}

impl Revisable for CVisit {
    fn log_prior(&self) -> &[f32] {
        &self.label_prior.logs
    }

    fn send(&mut self, Step { shard, board, .. }: Step<'_>) {
        self.add_messages(shard, board, &all(shard), 1.0);
    }

    fn revise(&mut self, Step { shard, board, round }: Step<'_>, agents: &[u32]) {
        let runs = agents.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(BATCH));
        let batches: Vec<Range<usize>> = runs.map(|run| run[0] as usize..run[0] as usize + run.len()).collect();
        self.add_messages(shard, board, &batches, -1.0);
        self.pass(Step { shard, board, round }, Purpose::Revise, &batches);
        self.speak(Step { shard, board, round }, &batches);
    }

    fn in_concert(&self) -> &[u8] {
        &self.in_concert
    }

    fn discount(&mut self, shard: &Shard, voices: &[Voice]) -> Vec<u32> {
        let (labels, mut voices) = (self.sizes.labels, voices.iter().peekable());
        let accuracy = pooling::prior_accuracy(&self.values.c_visit, labels);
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
    fn agents(&mut self, Step { shard, board, round }: Step<'_>, _: &[i64]) -> Sums {
        let mut sums = if round == 0 {
            self.send(Step { shard, board, round });
            vec![0; self.mu.sums() + trust::SUMS + self.values.communities]
        } else {
            self.pass(Step { shard, board, round }, Purpose::Learn, &all(shard))
        };
        sums.extend(math::dispatch(
            self.width,
            0,
            Census { shard, belief: &self.belief, in_concert: &self.in_concert, communities: self.values.communities },
        ));
        self.restored(Step { shard, board, round });
        sums
    }

    fn events(&mut self, step: Step<'_>) -> Sums {
        events::settle(step, self.label_prior.rule(), Tally::Plain)
    }

    fn globals(&mut self, round: i32, agents: &[i64], events: &[i64]) -> Outcome {
        let (c, communities) = (&self.values.c_visit, self.values.communities);
        let (counts, rest) = agents.split_at(self.mu.sums());
        let (straying, rest) = rest.split_at(trust::SUMS);
        for k in 0..communities {
            let [inside, link_ends, size, reporters] =
                [0, 1, 2, 3].map(|part| fixed::to_real(rest[part * communities + k]));
            self.share[k] = (link_ends / (2 * self.sizes.links).max(1) as f64) as f32;
            self.log_size[k] = (reporters + 1.0).ln() as f32;
            self.density[k] = (inside / (size * (size - 1.0)).max(1.0)).min(1.0);
        }
        if round > 0 {
            self.strays = trust::step(self.strays, straying, c.stray_penalty);
            pooling::update(&mut self.mu, counts, c);
            self.label_prior.learn(&Totals(events), 0.5 + c.label_smoothing * Totals(events).evenness());
        }
        let is_rising = self.has_graph() && self.coupling(round) < self.coupling(i32::MAX);
        Outcome { phase: if is_rising { Phase::Warming } else { Phase::Settling }, ..Totals(events).outcome() }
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
        Calibration::new(correlation, &self.label_prior.logs).fitted_to_gold(shard, board, pool).map(Some)
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        vec![
            Column::new("belief", Per::Agent, &mut self.belief),
            Column::new("messages", Per::Report, &mut self.messages),
            Column::new(IN_CONCERT, Per::Report, &mut self.in_concert),
            Column::new("mu", Per::Job, &mut self.mu.counts),
            Column::new("share", Per::Job, &mut self.share),
            Column::new("log_size", Per::Job, &mut self.log_size),
            Column::new("density", Per::Job, &mut self.density),
            Column::new("strays", Per::Job, std::slice::from_mut(&mut self.strays)),
            self.label_prior.column(),
        ]
    }

    fn restored(&mut self, Step { shard, board, round }: Step<'_>) {
        self.speak(Step { shard, board, round: round + 1 }, &all(shard));
        board.voices_changed = self.has_graph();
    }

    fn revisable(&mut self) -> Option<&mut dyn Revisable> {
        Some(self)
    }

    fn communities(&self) -> Option<Communities<'_>> {
        let density = if self.has_graph() { self.density.clone() } else { Vec::new() };
        Some(Communities { confusions: &self.mu, density })
    }

    fn labels_owed_to_links(&mut self, step: Step<'_>, pool: &mut dyn Pool) -> Result<Option<u64>> {
        if !self.has_graph() {
            return Ok(None);
        }
        let Step { shard, board, round } = step;
        board.evidence.fill(0);
        self.pass(Step { shard, board, round }, Purpose::Unlinked, &all(shard));
        pool.total_evidence(board)?;
        let (labels, own) = (self.sizes.labels, shard.events.own_rows(self.sizes.labels));
        let rows = board.evidence[own.clone()].chunks_exact(labels).zip(board.nu[own].chunks_exact(labels));
        let mut logs = vec![0.0; labels];
        let turns = |&(event, (evidence, nu)): &(usize, (&[i64], &[f32]))| {
            calibration::log_odds(evidence, &self.label_prior.logs, &mut logs);
            logs[math::argmax(nu)] < logs[math::argmax(&logs)] && shard.gold_of(event).is_none()
        };
        Ok(Some(pool.sum(&[rows.enumerate().filter(turns).count() as i64])?[0] as u64))
    }

    fn graph_trust(&self) -> Option<f64> {
        self.has_graph().then(|| (1e3 * (1.0 - f64::from(self.strays))).round() / 1e3)
    }

    fn weights(&self, _: &Shard, agent: usize, weights: &mut [f32]) {
        weights
            .iter_mut()
            .zip(&self.belief[agent * self.width..])
            .for_each(|(weight, &belief)| *weight = belief.into());
    }
}

#[cfg(test)]
#[path = "../../../tests/bench/sweep.rs"]
mod bench;
