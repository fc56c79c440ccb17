//! What a model needs in order to be updated, explained and calibrated. Only C-VISIT implements these traits.

use corroborate_core::error::Result;
use corroborate_core::math::argmax;
use corroborate_core::shard::{Accumulator, Shard};

use crate::blocs::CoordinatedWeight;
use crate::runaway::log_odds;
use crate::{Calibrated, Collectives, Step, Sums};

/// A model that stores a *message* for each report, which is that report's evidence. Because an event's evidence is
/// the sum of its messages, reports can be added, removed or discounted one by one.
pub trait Revisable {
    /// Adds the message of every local report to the evidence.
    fn send(&self, shard: &Shard, evidence: &mut Accumulator);

    /// The log odds that a local report adds for one position in its event's row against another. If `against` is
    /// `None`, the comparison is with a label that no one gave.
    fn report_weight(&self, shard: &Shard, report: usize, towards: usize, against: Option<usize>) -> f32;

    /// For each local report, 1 if it is coordinated and so counts only as a part of its bloc's vote, and otherwise 0.
    fn coordinated(&self) -> &[u8];

    /// Marks the reports in `weights` as coordinated, and all others as independent. `weights` must be sorted by
    /// report. Returns the reports whose messages have changed.
    fn discount(&mut self, shard: &Shard, weights: &[CoordinatedWeight]) -> Vec<u32>;

    /// After the last round, measures how to turn total evidence into the probabilities that are reported. With
    /// `tries_unlinked`, it also measures [`Calibrated::owed_to_links`]. It leaves the model unchanged.
    fn calibrate(&mut self, step: Step<'_>, tries_unlinked: bool, peers: &mut dyn Collectives) -> Result<Calibrated>;

    /// The logarithm of each label's prior probability. It is empty if the model has no label prior.
    fn log_prior(&self) -> &[f32] {
        &[]
    }

    /// This model, if it can update a few agents at a time. Otherwise an update runs whole rounds.
    fn local_update(&mut self) -> Option<&mut dyn LocalUpdate> {
        None
    }

    /// Recomputes the state that the model keeps for each candidate, from the state of the reports.
    fn rebuild(&mut self, _step: Step<'_>, _peers: &mut dyn Collectives) -> Result<()> {
        Ok(())
    }

    /// The total evidence for each local cell, summed over the messages of all shards.
    fn total_evidence(&self, shard: &Shard, peers: &mut dyn Collectives) -> Result<Sums> {
        peers.sum_by_cell(&mut |evidence| self.send(shard, evidence))
    }
}

/// Counts the events of the job that would get another label if the communities ignored the graph. `unlinked` gives a
/// local event's total evidence in that case.
pub(crate) fn labels_owed_to_links<'a>(
    shard: &Shard,
    nu: &[f32],
    log_prior: &[f32],
    unlinked: impl Fn(usize) -> &'a [i64],
    peers: &mut dyn Collectives,
) -> Result<u64> {
    let mut logs = Vec::new();
    let changes_label = |&event: &usize| {
        logs.resize(shard.row(event).len(), 0.0);
        log_odds(unlinked(event), log_prior, &mut logs);
        logs[argmax(&nu[shard.row(event)])] < logs[argmax(&logs)] && shard.gold_of(event).is_none()
    };
    peers.count((0..shard.events.local.len()).filter(changes_label).count())
}

/// A [`Revisable`] model that can recompute some agents without running a whole round.
pub trait LocalUpdate {
    /// Recomputes the given local agents, which must be sorted, while the global parameters stay fixed. It adds the
    /// change in their messages to the evidence, and publishes their new beliefs.
    fn revise(&mut self, step: Step<'_>, evidence: &mut Accumulator, agents: &[u32]);
}
