//! The typical agent, whom blocs are compared with.
//!
//! It knows an event's truth with the probability `skill`. Otherwise it guesses, and picks each label in proportion to
//! that label's share of all votes. Two such agents agree beyond chance with the probability `skill²`. So the skill is
//! estimated as the square root of Fleiss' kappa. Each vote set counts as one rater in it, so that a large bloc cannot
//! inflate the agreement.

use bytemuck::{Pod, Zeroable};
use corroborate_core::math::fixed;
use corroborate_core::shard::Shard;

use super::votes::{EventVotes, VoteSet};
use crate::statistics::{Sums, statistics};

/// The lowest skill of a bloc's single vote, as a share of the typical agent's skill. It is positive, so the vote never
/// counts against its own label.
const MIN_SKILL: f64 = 0.05;
/// The share that is assumed for every label if each event has its own candidates. A label is then only a position
/// among them, so its share of all votes would mean nothing.
const CANDIDATE_SHARE: f64 = 0.1;

pub struct TypicalAgent {
    pub skill: f64,
    /// An entry for each label. It is empty if the events have candidates, which are all like `candidate`.
    labels: Vec<TypicalLabel>,
    candidate: TypicalLabel,
}

/// A label's share of all votes, with the logarithms that follow from it.
struct TypicalLabel {
    share: f64,
    ln_share: f64,
    weight: f64,
}

/// Returns the log odds that one report adds to a label with this `share`, if its agent has the given `skill`.
fn weight(skill: f64, share: f64) -> f64 {
    (skill / ((1.0 - skill) * share)).ln_1p()
}

statistics! {
    /// The sums that the typical agent is estimated from, in fixed point.
    pub struct AgreementSums {
        /// The votes for each label, where each set has one vote in total.
        label_votes: Sums,
        /// The number of vote sets that share their event with another set.
        sets: i64,
        /// The sum over those sets of the probability that a vote agrees with a vote from another set on the event.
        agreement: i64,
    }
}

/// How often a bloc's coordinated reports are right, in fixed point.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct TrackRecord {
    /// The number that are expected to be right, judging by the other reports on their events.
    pub right: i64,
    /// The number that guessing would get right.
    pub by_chance: i64,
    pub reports: i64,
}

/// Fills `by_label` with the votes for each label on an event, sorted by label. Each vote set has one vote in total.
pub fn weigh_labels(votes: &EventVotes, event: usize, by_label: &mut Vec<(u32, f64)>) {
    by_label.clear();
    for set in votes.sets(event) {
        by_label.extend(set.counts().map(|(label, count)| (label, count as f64 / set.size() as f64)));
    }
    by_label.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    by_label.dedup_by(|next, kept| {
        kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
        next.0 == kept.0
    });
}

impl TypicalAgent {
    /// Lists the local events that the typical agent is estimated from. If there are many events, this is a sample,
    /// which is drawn by their `keys`.
    pub fn sample(shard: &Shard, keys: &[u32]) -> impl Iterator<Item = usize> {
        let wanted = (1 << 15).max(8 * shard.matrix_labels().unwrap_or(0) as u64);
        let limit = (wanted << u32::BITS) / shard.sizes.events.max(1);
        (0..keys.len()).filter(move |&event| u64::from(keys[event]) < limit)
    }

    /// Computes this worker's sums over some local `events`.
    pub fn sums(shard: &Shard, votes: &EventVotes, events: impl Iterator<Item = usize>) -> AgreementSums {
        let labels = shard.matrix_labels().unwrap_or(0);
        let mut sums = AgreementSums { sets: 0, agreement: 0, label_votes: vec![0; labels] };
        let mut by_label = Vec::new();
        let squares = |set: VoteSet<'_>| set.counts().map(|(_, n)| (n as f64 / set.size() as f64).powi(2)).sum::<f64>();
        for event in events {
            weigh_labels(votes, event, &mut by_label);
            for &(label, weight) in by_label.iter().filter(|_| labels > 0) {
                sums.label_votes[label as usize] += fixed::from_real(weight);
            }
            let sets = votes.sets(event).count() as f64;
            if sets > 1.0 {
                let all_pairs: f64 = by_label.iter().map(|(_, weight)| weight * weight).sum();
                let within_sets: f64 = votes.sets(event).map(squares).sum();
                sums.sets += fixed::from_real(sets);
                sums.agreement += fixed::from_real((all_pairs - within_sets) / (sets - 1.0));
            }
        }
        sums
    }

    /// Estimates the typical agent from the sums of all workers.
    pub fn new(totals: &AgreementSums) -> Self {
        let votes = || totals.label_votes.iter().map(|&sum| fixed::to_real(sum) + 0.5);
        let all: f64 = votes().sum();
        let shares: Vec<f64> = votes().map(|votes| votes / all).collect();
        let agreement = totals.agreement as f64 / totals.sets.max(1) as f64;
        let chance = if shares.is_empty() { CANDIDATE_SHARE } else { shares.iter().map(|p| p * p).sum() };
        let skill = ((agreement - chance) / (1.0 - chance)).clamp(0.04, 0.9).sqrt();
        let label = |share: f64| TypicalLabel { share, ln_share: share.ln(), weight: weight(skill, share) };
        Self { skill, labels: shares.into_iter().map(label).collect(), candidate: label(CANDIDATE_SHARE) }
    }

    fn label(&self, label: u32) -> &TypicalLabel {
        self.labels.get(label as usize).unwrap_or(&self.candidate)
    }

    /// Returns a label's share of all votes.
    pub fn share(&self, label: u32) -> f64 {
        self.label(label).share
    }

    pub fn ln_share(&self, label: u32) -> f64 {
        self.label(label).ln_share
    }

    /// Returns the probability of reporting `label`. A `truth` of `None` is some other label.
    pub fn chance(&self, truth: Option<u32>, label: u32) -> f64 {
        (1.0 - self.skill) * self.share(label) + if truth == Some(label) { self.skill } else { 0.0 }
    }

    /// Returns the log odds that one report adds to its label.
    pub fn weight(&self, label: u32) -> f64 {
        self.label(label).weight
    }

    /// Returns the log odds that a flagged bloc's single vote adds to `label`. The bloc's skill comes from its track
    /// record, and is at most that of the typical agent.
    pub fn weight_of_bloc(&self, TrackRecord { right, by_chance, reports }: TrackRecord, label: u32) -> f32 {
        let skill = (right - by_chance) as f64 / (reports - by_chance).max(1) as f64;
        weight(skill.clamp(MIN_SKILL * self.skill, self.skill), self.share(label)) as f32
    }
}
