//! C-VISIT in the candidates form, in which an event considers only the labels that its reports give.
//!
//! There is no confusion matrix. An agent knows the answer with some chance, called its *skill*, and otherwise guesses.
//! Its skill is shrunk towards that of its community. A report's message is a single number, its *weight*, so a report
//! costs the same for any number of labels.

mod agents;
mod guessing;

use agents::AgentSums;
use corroborate_core::error::Result;
use corroborate_core::math::{self, fixed};
use corroborate_core::shard::{Accumulator, Shard};

use super::calibration::{self, Calibrated, Calibration};
use super::membership::Membership;
use crate::blocs::CoordinatedWeight;
use crate::events::{self, EventSums};
use crate::revisable::labels_owed_to_links;
use crate::settings::Values;
use crate::statistics::statistics;
use crate::{
    COORDINATED, Collectives, Column, Communities, Estimates, Evidence, GraphModel, Model, Outcome, Packed, Per,
    ReportModel, Revisable, Stage, Statistics, Step, Sums, Widths, variants,
};

/// The values of `skill` and `coincidence` before any report is seen.
const FIRST_SKILL: f32 = 0.6;
const FIRST_COINCIDENCE: f32 = 0.1;

statistics! {
    /// The statistics of the events' step.
    struct GuessSums {
        nu: EventSums,
        /// The expected pairs of wrong votes on one event that give the same label, and all pairs of wrong votes.
        agreeing_pairs: i64,
        pairs: i64,
    }
}

/// The state of C-VISIT on one shard, in the candidates form.
pub struct CandidatesVisit {
    membership: Membership,
    /// The log odds that each report would add to its candidate if it counted as a whole vote.
    weights: Vec<f32>,
    /// The part of a vote that each report counts as. It is less than 1 for a coordinated report.
    parts: Vec<f32>,
    coordinated: Vec<u8>,
    /// The skill of each community.
    skill: Vec<f32>,
    /// The chance that a guess gives one particular label, and so the chance that two guesses coincide.
    coincidence: f32,
    /// The sum of `parts` for each local candidate.
    votes: Vec<f32>,
}

/// The log odds that a report adds to its candidate.
fn weight(skill: f32, coincidence: f32) -> f32 {
    (skill / ((1.0 - skill) * coincidence)).ln_1p()
}

impl CandidatesVisit {
    pub fn new(values: &Values, shard: &Shard) -> Self {
        let reports = shard.reports.len();
        let communities = values.communities;
        // Communities start unlike each other, so that reports can tell them apart.
        let skill =
            (0..communities).map(|k| FIRST_SKILL + 0.4 * ((k as f32 + 0.5) / communities as f32 - 0.5)).collect();
        Self {
            membership: Membership::new(values, shard),
            weights: vec![weight(FIRST_SKILL, FIRST_COINCIDENCE); reports],
            parts: vec![1.0; reports],
            coordinated: vec![0; reports],
            skill,
            coincidence: FIRST_COINCIDENCE,
            votes: vec![0.0; shard.local_cells()],
        }
    }

    fn pass(&mut self, step: Step<'_>, evidence: &mut Accumulator, learns: bool) -> AgentSums {
        math::dispatch(self.membership.width, 0, agents::pass(self, step, evidence, learns))
    }

    /// The log odds of a label that no one gave. We assume that no one gave about half of an event's possible labels.
    fn unclaimed(&self) -> f32 {
        (0.5 / self.coincidence).ln()
    }

    /// Adds each report's part of a vote to the evidence.
    fn send_parts(&self, shard: &Shard, evidence: &mut Accumulator) {
        for (report, &part) in self.parts.iter().enumerate() {
            evidence.add(shard.cell(report), fixed::from_evidence(part));
        }
    }

    fn end_pass(&self, step: Step<'_>, mut sums: AgentSums) -> Packed {
        // In this form a coordinated report still says something about its agent, so the census counts all reports.
        self.membership.end_pass(step, &vec![0; self.coordinated.len()], &mut sums.membership);
        sums.pack()
    }

    /// Takes the totals of [`Self::send_parts`].
    fn take_votes(&mut self, totals: &[i64]) {
        self.votes = totals.iter().map(|&sum| fixed::to_evidence(sum)).collect();
    }
}

impl Revisable for CandidatesVisit {
    fn send(&self, shard: &Shard, evidence: &mut Accumulator) {
        for (report, (weight, part)) in self.weights.iter().zip(&self.parts).enumerate() {
            evidence.add(shard.cell(report), fixed::from_evidence(weight * part));
        }
    }

    fn report_weight(&self, shard: &Shard, report: usize, towards: usize, against: Option<usize>) -> f32 {
        let position = shard.reports.labels[report].into();
        variants::sign_of_vote(position, towards, against) * self.weights[report] * self.parts[report]
    }

    fn coordinated(&self) -> &[u8] {
        &self.coordinated
    }

    fn discount(&mut self, _: &Shard, weighed: &[CoordinatedWeight]) -> Vec<u32> {
        let mut weighed = weighed.iter().peekable();
        let changes = |&report: &usize| {
            let weight = weighed.next_if(|weight| weight.report as usize == report);
            let new = (weight.map_or(1.0, |weight| weight.part), weight.is_some().into());
            (std::mem::replace(&mut self.parts[report], new.0), std::mem::replace(&mut self.coordinated[report], new.1))
                != new
        };
        (0..self.weights.len()).filter(changes).map(|report| report as u32).collect()
    }

    fn calibrate(&mut self, step: Step<'_>, tries_unlinked: bool, peers: &mut dyn Collectives) -> Result<Calibrated> {
        let Step { shard, tables, round } = step;
        let mut owed_to_links = None;
        if tries_unlinked {
            let totals = peers.sum_by_cell(&mut |sums| _ = self.pass(Step { shard, tables, round }, sums, false))?;
            let unlinked = |event: usize| &totals[shard.row(event)];
            owed_to_links = Some(labels_owed_to_links(shard, &tables.nu.local, &[], unlinked, peers)?);
        }
        let correlation = calibration::correlation(vec![guessing::moments(shard, tables, &self.votes)], peers)?;
        // Copiers are discounted already, so only the pairs of reports that both count by themselves need more.
        let alone = peers.count(self.coordinated.iter().filter(|&&mark| mark == 0).count())?;
        let correlation = correlation * (alone as f32 / shard.sizes.reports as f32).powi(2);
        let calibration = Calibration::new(correlation, &[], 1.0 / self.coincidence, Some(self.unclaimed()));
        Ok(Calibrated { calibration, evidence: self.total_evidence(shard, peers)?, owed_to_links })
    }

    fn rebuild(&mut self, Step { shard, tables, .. }: Step<'_>, peers: &mut dyn Collectives) -> Result<()> {
        let votes = peers.sum_by_cell(&mut |sums| self.send_parts(shard, sums))?;
        self.take_votes(&votes);
        let evidence = self.total_evidence(shard, peers)?;
        events::settle_by_softmax(shard, &mut tables.nu.local, &evidence, self.unclaimed());
        Ok(())
    }
}

impl Model for CandidatesVisit {
    fn widths(&self) -> Widths {
        self.membership.widths()
    }

    /// Counts the votes. The events' step then gives them all the same weight.
    fn initialise(&mut self, step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        self.send_parts(step.shard, &mut evidence.cells);
        self.end_pass(step, AgentSums::zeros(self.skill.len()))
    }

    fn agents(&mut self, mut step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        let sums = self.pass(step.reborrow(), &mut evidence.cells, true);
        self.end_pass(step, sums)
    }

    fn events(&mut self, step: Step<'_>, evidence: &Evidence<Sums>) -> Packed {
        let weighted: Option<Sums> = (step.stage() == Stage::Initialise).then(|| {
            self.take_votes(&evidence.cells);
            let first = f64::from(weight(FIRST_SKILL, FIRST_COINCIDENCE));
            evidence.cells.iter().map(|&votes| (votes as f64 * first) as i64).collect()
        });
        let evidence = weighted.as_ref().unwrap_or(&evidence.cells);
        let nu = events::settle_by_softmax(step.shard, &mut step.tables.nu.local, evidence, self.unclaimed());
        let [agreeing_pairs, pairs] = guessing::coincidences(step.shard, step.tables, &self.votes);
        GuessSums { nu, agreeing_pairs, pairs }.pack()
    }

    fn globals(&mut self, round: i32, agents: Packed, events: Packed) -> Outcome {
        let agents: AgentSums = agents.unpack();
        let events: GuessSums = events.unpack();
        let prior_total = self.membership.values.c_visit.prior_weight;
        for (k, skill) in self.skill.iter_mut().enumerate().filter(|_| Stage::of(round) == Stage::Iterate) {
            let [known, all] = [agents.known[k], agents.reports[k]].map(fixed::to_real);
            *skill = ((known + prior_total * f64::from(FIRST_SKILL)) / (all + prior_total)).clamp(0.01, 0.99) as f32;
        }
        let [alike, pairs] = [events.agreeing_pairs, events.pairs].map(fixed::to_real);
        self.coincidence = ((alike + 10.0 * f64::from(FIRST_COINCIDENCE)) / (pairs + 10.0)).clamp(0.002, 0.5) as f32;
        Outcome { convergence: self.membership.learn(round, &agents.membership), ..events.nu.outcome() }
    }

    fn graph_model(&mut self) -> Option<&mut dyn GraphModel> {
        Some(&mut self.membership)
    }

    fn revisable(&mut self) -> Option<&mut dyn Revisable> {
        Some(self)
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        let mut columns = self.membership.state();
        columns.extend([
            Column::new("weight", Per::Report, &mut self.weights),
            Column::new("part", Per::Report, &mut self.parts),
            Column::new(COORDINATED, Per::Report, &mut self.coordinated),
            Column::new("voices", Per::Candidate, &mut self.votes),
            Column::new("skill", Per::Job, &mut self.skill),
            Column::new("coincidence", Per::Job, std::slice::from_mut(&mut self.coincidence)),
        ]);
        columns
    }
}

impl Estimates for CandidatesVisit {
    fn communities(&self) -> Option<Communities<'_>> {
        let prior_total = self.membership.values.c_visit.concentration as f32;
        let accuracies =
            self.skill.iter().map(|skill| (skill + (1.0 - skill) * self.coincidence, prior_total)).collect();
        Some(self.membership.communities(ReportModel::Accuracies(accuracies)))
    }
}
