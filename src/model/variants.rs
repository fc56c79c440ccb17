//! Two simpler models of the same reports, for comparison with C-VISIT: a plain vote, and one accuracy for each agent.
//!
//! In both, a report adds log odds only to the label that it gives. A coordinated report keeps the log odds that
//! C-VISIT gave it. No report's weight depends on the verdict on its own event, so gold events are a fair test of them.
//!
//! An agent's *skill* is the chance that it knows the label. Otherwise it guesses.

use corroborate_core::error::Result;
use corroborate_core::math::{fixed, prefetch};
use corroborate_core::shard::{Accumulator, Shard};
use serde::{Deserialize, Serialize};

use super::events::settle_by_softmax;
use super::tables::AHEAD;
use super::{Collectives, Revisable, SharedTables, Sums};

/// An agent's skill is shrunk towards the mean skill, which is worth this many of its reports.
pub const PRIOR_TOTAL: f32 = 10.0;
const FIRST_SKILL: f32 = 0.5;

/// A model that can give the labels. The names are stored in `summary.json`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Variant {
    CVisit,
    OneSkill,
    Voting,
}

impl Variant {
    pub const ALL: [Self; 3] = [Self::CVisit, Self::OneSkill, Self::Voting];

    pub fn name(self) -> &'static str {
        ["c-visit", "one skill for each agent", "voting"][self as usize]
    }

    /// The bonus that this variant gets when the variants are compared on gold, in events.
    ///
    /// The `favourite` is best on most data, so it starts about one event ahead. That lead shrinks to zero once five
    /// gold events are `disputed`, and a tie then goes to the simpler variants.
    pub fn head_start(self, favourite: Self, disputed: u64) -> f64 {
        let lead = if self == favourite { (1.2 - 0.25 * disputed as f64).max(0.0) } else { 0.0 };
        lead + [0.0, 0.1, 0.05][self as usize]
    }
}

/// Compares two positions in an event's row. A vote for `towards` counts 1, a vote for `against` counts -1, and any
/// other counts 0.
pub fn sign_of_vote(position: usize, towards: usize, against: Option<usize>) -> f32 {
    f32::from(i8::from(position == towards) - i8::from(Some(position) == against))
}

/// The factor by which a report raises the odds of its label, if an event has `choices` possible labels.
fn odds(choices: f32, skill: f32) -> f32 {
    1.0 + choices * skill / (1.0 - skill)
}

/// The log odds of one report in a vote, before any accuracy is known.
pub fn weight_of_vote(choices: f32) -> f32 {
    odds(choices, FIRST_SKILL).ln()
}

/// What a plain vote is computed from.
#[derive(Clone, Copy)]
pub struct Ballots<'a> {
    /// The number of reports in each local cell.
    pub counts: &'a [u32],
    /// Whether any report of the job is coordinated.
    pub has_coordinated: bool,
}

/// Computes the evidence of the two simpler variants.
pub struct VoteWeigher<'a> {
    shard: &'a Shard,
    model: &'a dyn Revisable,
    coordinated: &'a [u8],
    /// The effective number of labels that an event can have.
    choices: f32,
}

impl<'a> VoteWeigher<'a> {
    pub fn new(shard: &'a Shard, model: &'a dyn Revisable, choices: f32) -> Self {
        Self { shard, model, coordinated: model.coordinated(), choices }
    }

    /// The log odds of a local report, which are `if_independent` unless it is coordinated.
    #[inline(always)]
    fn weight_of(&self, report: usize, if_independent: f32) -> f32 {
        if self.coordinated[report] == 0 {
            return if_independent;
        }
        self.model.report_weight(self.shard, report, self.shard.reports.labels[report].into(), None)
    }

    /// Adds a report to the evidence, and prefetches the cell of a later report.
    #[inline(always)]
    fn send(&self, evidence: &mut Accumulator, report: usize, weight: f32, weights: &mut Option<&mut Vec<f32>>) {
        let shard = self.shard;
        if report + AHEAD < shard.reports.len() {
            evidence.prefetch(shard.cell(report + AHEAD));
        }
        let weight = self.weight_of(report, weight);
        evidence.add(shard.cell(report), fixed::from_evidence(weight));
        weights.iter_mut().for_each(|weights| weights.push(weight));
    }

    /// The total evidence if all agents have the same skill. It appends each local report's log odds to `weights`.
    ///
    /// The totals follow from the counts. Only the coordinated reports have to be sent, to correct their weights.
    pub fn vote(
        &self,
        ballots: Ballots<'_>,
        skill: Option<f32>,
        weights: Option<&mut Vec<f32>>,
        peers: &mut dyn Collectives,
    ) -> Result<Sums> {
        let reports = 0..self.shard.reports.len();
        let weight = odds(self.choices, skill.unwrap_or(FIRST_SKILL)).ln();
        if let Some(weights) = weights {
            weights.extend(reports.clone().map(|report| self.weight_of(report, weight)));
        }
        let unit = fixed::from_evidence(weight);
        let correct = &mut |evidence: &mut Accumulator| {
            for report in reports.clone().filter(|&report| self.coordinated[report] != 0) {
                evidence.add(self.shard.cell(report), fixed::from_evidence(self.weight_of(report, weight)) - unit);
            }
        };
        let mut totals =
            if ballots.has_coordinated { peers.sum_by_cell(correct)? } else { vec![0; ballots.counts.len()] };
        totals.iter_mut().zip(ballots.counts).for_each(|(total, &count)| *total += unit * i64::from(count));
        Ok(totals)
    }

    /// Fits a skill for each agent in some `passes`, starting from the `totals` of [`Self::vote`]. It overwrites
    /// `totals` and nu, and returns the mean skill.
    pub fn learn(
        &self,
        tables: &mut SharedTables,
        totals: &mut Sums,
        passes: usize,
        mut weights: Option<&mut Vec<f32>>,
        peers: &mut dyn Collectives,
    ) -> Result<f32> {
        let shard = self.shard;
        let mut skills = vec![FIRST_SKILL; shard.local_agents()];
        let mut mean = FIRST_SKILL;
        for pass in 1..=passes {
            settle_by_softmax(shard, &mut tables.nu.local, &std::mem::take(totals), f32::NEG_INFINITY);
            peers.share_nu(tables)?;
            let is_last = pass == passes;
            // A weight that leaves its own report out costs more, and is needed only for a fair test on gold.
            let leaves_out = is_last && passes > QUICK;
            let mut sums = [0; 2];
            *totals = peers.sum_by_cell(&mut |evidence| {
                let weights = weights.as_deref_mut().filter(|_| is_last);
                sums = self.relearn(&tables.nu, &mut skills, mean, leaves_out, evidence, weights);
            })?;
            let sums = peers.sum(&sums)?;
            mean = (sums[0] as f64 / sums[1].max(1) as f64).clamp(0.01, 0.99) as f32;
        }
        Ok(mean)
    }

    /// One pass over the local agents. Returns the expected number of reports whose agents knew the label, and the
    /// number of all independent reports.
    fn relearn(
        &self,
        nu: &[f32],
        skills: &mut [f32],
        mean: f32,
        leaves_out: bool,
        evidence: &mut Accumulator,
        mut weights: Option<&mut Vec<f32>>,
    ) -> [i64; 2] {
        let shard = self.shard;
        let coordinated = self.coordinated;
        let mut sums = [0; 2];
        let mut knew = Vec::new();
        for (agent, skill) in skills.iter_mut().enumerate() {
            let reports = shard.reports.of(agent);
            let old_odds = odds(self.choices, *skill);
            // The chance that the agent knew the label, judging by the event's other reports.
            let of_report = |report: usize| {
                prefetch(nu, shard.cell((report + AHEAD).min(shard.reports.len() - 1)));
                let nu = nu[shard.cell(report)];
                let right = *skill * nu / (nu + old_odds * (1.0 - nu));
                if coordinated[report] == 0 { right / (right + (1.0 - *skill) / self.choices) } else { 0.0 }
            };
            knew.clear();
            knew.extend(reports.clone().map(of_report));
            let known = knew.iter().sum::<f32>();
            let count = coordinated[reports.clone()].iter().filter(|&&mark| mark == 0).count() as f32;
            let from =
                |known: f32, count: f32| ((PRIOR_TOTAL * mean + known) / (PRIOR_TOTAL + count)).clamp(0.01, 0.99);
            *skill = from(known, count);
            let shared = odds(self.choices, *skill).ln();
            for (report, knew) in reports.zip(&knew) {
                let weight = if leaves_out { odds(self.choices, from(known - knew, count - 1.0)).ln() } else { shared };
                self.send(evidence, report, weight, &mut weights);
            }
            fixed::add(&mut sums, &[known, count].map(|sum| fixed::from_real(sum.into())));
        }
        sums
    }
}

/// The number of passes that is enough to see where the variants disagree.
pub const QUICK: usize = 2;
/// The number of passes for a variant that may be chosen.
pub const THOROUGH: usize = 5;
