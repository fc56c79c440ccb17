//! C-VISIT over each event's own candidates. An agent knows the answer with a chance that is drawn towards its
//! community's, and otherwise guesses. A report costs the same for any number of labels.

mod agents;
mod guessing;

use agents::{Pass, Purpose};

use super::calibration::{self, Calibration};
use super::membership::Membership;
use crate::error::Result;
use crate::math::{self, fixed};
use crate::model::blocs::Voice;
use crate::model::events::{self, Totals};
use crate::model::{
    Board, Column, Communities, Habits, IN_CONCERT, Model, Outcome, Per, Pool, Revisable, Step, Sums, variants,
};
use crate::settings::Values;
use crate::shard::Shard;

/// The chance of knowing, and that two guesses coincide, before any report is seen.
const FIRST_SKILL: f32 = 0.6;
const FIRST_COINCIDENCE: f32 = 0.1;

pub struct ClaimsVisit {
    membership: Membership,
    /// Each report's log odds for its candidate, were it a whole voice.
    weights: Vec<f32>,
    /// Each report's part of a voice: less than 1 where others of its bloc say the same in concert.
    parts: Vec<f32>,
    in_concert: Vec<u8>,
    /// Each community's chance of knowing.
    skill: Vec<f32>,
    /// The chance that a guess gives some particular label of its event.
    coincidence: f32,
    /// The sum of the parts for each own candidate.
    voices: Vec<f32>,
}

fn weight(skill: f32, coincidence: f32) -> f32 {
    (skill / ((1.0 - skill) * coincidence)).ln_1p()
}

impl ClaimsVisit {
    pub fn new(values: &Values, shard: &Shard, board: &mut Board) -> Self {
        let (reports, communities) = (shard.reports.len(), values.communities);
        // Communities start unlike each other, so that reports can tell them apart.
        let skill =
            (0..communities).map(|k| FIRST_SKILL + 0.4 * ((k as f32 + 0.5) / communities as f32 - 0.5)).collect();
        Self {
            membership: Membership::new(values, shard, board),
            weights: vec![weight(FIRST_SKILL, FIRST_COINCIDENCE); reports],
            parts: vec![1.0; reports],
            in_concert: vec![0; reports],
            skill,
            coincidence: FIRST_COINCIDENCE,
            voices: vec![0.0; shard.own_cells().len()],
        }
    }

    fn pass(&mut self, Step { shard, board, round }: Step<'_>, purpose: Purpose) -> Sums {
        let (field, width) = (self.membership.field(round), self.membership.width);
        math::dispatch(width, 0, Pass { model: self, shard, board, field, purpose })
    }

    /// The log odds of a label that no one gave. About half of the labels that an event could have are such.
    fn unclaimed(&self) -> f32 {
        (0.5 / self.coincidence).ln()
    }

    fn send_parts(&self, shard: &Shard, board: &mut Board) {
        self.parts
            .iter()
            .enumerate()
            .for_each(|(report, &part)| board.evidence[shard.cell(report)] += fixed::from_evidence(part));
    }

    fn take_voices(&mut self, shard: &Shard, board: &Board) {
        self.voices = board.evidence[shard.own_cells()].iter().map(|&sum| fixed::to_evidence(sum)).collect();
    }
}

impl Revisable for ClaimsVisit {
    fn send(&mut self, Step { shard, board, .. }: Step<'_>) {
        for (report, (weight, part)) in self.weights.iter().zip(&self.parts).enumerate() {
            board.evidence[shard.cell(report)] += fixed::from_evidence(weight * part);
        }
    }

    fn pull(&self, shard: &Shard, report: usize, towards: usize, against: Option<usize>) -> f32 {
        variants::pull(shard, report, towards, against) * self.weights[report] * self.parts[report]
    }

    fn in_concert(&self) -> &[u8] {
        &self.in_concert
    }

    fn discount(&mut self, _: &Shard, voices: &[Voice]) -> Vec<u32> {
        let mut voices = voices.iter().peekable();
        let changes = |&report: &usize| {
            let voice = voices.next_if(|voice| voice.report as usize == report);
            let new = (voice.map_or(1.0, |voice| voice.part), voice.is_some().into());
            (std::mem::replace(&mut self.parts[report], new.0), std::mem::replace(&mut self.in_concert[report], new.1))
                != new
        };
        (0..self.weights.len()).filter(changes).map(|report| report as u32).collect()
    }

    fn rebuild(&mut self, Step { shard, board, round }: Step<'_>, pool: &mut dyn Pool) -> Result<()> {
        board.evidence.fill(0);
        self.send_parts(shard, board);
        pool.total_evidence(board)?;
        self.take_voices(shard, board);
        board.evidence.fill(0);
        self.send(Step { shard, board, round });
        pool.total_evidence(board)?;
        self.events(Step { shard, board, round });
        Ok(())
    }
}

impl Model for ClaimsVisit {
    fn agents(&mut self, Step { shard, board, round }: Step<'_>, _: &[i64]) -> Sums {
        let mut sums = if round == 0 {
            self.send_parts(shard, board);
            vec![0; 2 * self.skill.len() + self.membership.sums()]
        } else {
            self.pass(Step { shard, board, round }, Purpose::Learn)
        };
        sums.extend(self.membership.census(shard, &vec![0; self.in_concert.len()]));
        self.membership.speak_all(Step { shard, board, round });
        sums
    }

    fn events(&mut self, Step { shard, board, round }: Step<'_>) -> Sums {
        if round == 0 {
            self.take_voices(shard, board);
            let first = f64::from(weight(FIRST_SKILL, FIRST_COINCIDENCE));
            board.evidence[shard.own_cells()].iter_mut().for_each(|sum| *sum = (*sum as f64 * first) as i64);
        }
        let unclaimed = self.unclaimed();
        let mut sums = events::settle_candidates(Step { shard, board, round }, |evidence, row| {
            events::softmax(evidence, unclaimed, row)
        });
        sums.extend(guessing::coincidences(shard, board, &self.voices));
        sums
    }

    fn globals(&mut self, round: i32, agents: &[i64], events: &[i64]) -> Outcome {
        let (communities, worth) = (self.skill.len(), self.membership.values.c_visit.prior_weight);
        let (counts, rest) = agents.split_at(2 * communities);
        for (k, skill) in self.skill.iter_mut().enumerate().filter(|_| round > 0) {
            let [known, all] = [k, communities + k].map(|place| fixed::to_real(counts[place]));
            *skill = ((known + worth * f64::from(FIRST_SKILL)) / (all + worth)).clamp(0.01, 0.99) as f32;
        }
        let [alike, pairs] = [events[3], events[4]].map(fixed::to_real);
        self.coincidence = ((alike + 10.0 * f64::from(FIRST_COINCIDENCE)) / (pairs + 10.0)).clamp(0.002, 0.5) as f32;
        Outcome { phase: self.membership.learn(round, rest), ..Totals(events).outcome() }
    }

    fn calibrate(
        &mut self,
        Step { shard, board, round }: Step<'_>,
        pool: &mut dyn Pool,
    ) -> Result<Option<Calibration>> {
        let correlation = calibration::correlation(&pool.sum(&guessing::moments(shard, board, &self.voices))?);
        // Copiers are discounted already, so only the pairs of reports that both count by themselves need more.
        let alone = pool.sum(&[self.in_concert.iter().filter(|&&mark| mark == 0).count() as i64])?[0];
        let correlation = correlation * (alone as f32 / shard.sizes.reports as f32).powi(2);
        board.evidence.fill(0);
        self.send(Step { shard, board, round });
        pool.total_evidence(board)?;
        Ok(Some(Calibration::new(correlation, &[], 1.0 / self.coincidence, Some(self.unclaimed()))))
    }

    fn revisable(&mut self) -> Option<&mut dyn Revisable> {
        Some(self)
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        let mut columns = self.membership.state();
        columns.extend([
            Column::new("weight", Per::Report, &mut self.weights),
            Column::new("part", Per::Report, &mut self.parts),
            Column::new(IN_CONCERT, Per::Report, &mut self.in_concert),
            Column::new("voices", Per::Candidate, &mut self.voices),
            Column::new("skill", Per::Job, &mut self.skill),
            Column::new("coincidence", Per::Job, std::slice::from_mut(&mut self.coincidence)),
        ]);
        columns
    }

    fn restored(&mut self, step: Step<'_>) {
        self.membership.speak_all(step);
    }

    fn communities(&self) -> Option<Communities> {
        let worth = self.membership.values.c_visit.concentration as f32;
        let accuracies = self.skill.iter().map(|skill| (skill + (1.0 - skill) * self.coincidence, worth)).collect();
        Some(Communities { habits: Habits::Accuracies(accuracies), density: self.membership.density() })
    }

    fn graph_trust(&self) -> Option<f64> {
        self.membership.graph_trust()
    }

    fn labels_owed_to_links(
        &mut self,
        Step { shard, board, round }: Step<'_>,
        pool: &mut dyn Pool,
    ) -> Result<Option<u64>> {
        if !self.membership.has_graph() {
            return Ok(None);
        }
        board.evidence.fill(0);
        self.pass(Step { shard, board, round }, Purpose::Unlinked);
        pool.total_evidence(board)?;
        calibration::labels_turned(shard, board, &[], pool).map(Some)
    }

    fn weights(&self, _: &Shard, agent: usize, weights: &mut [f32]) {
        self.membership.weights(agent, weights);
    }
}
