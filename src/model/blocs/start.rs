//! Initialises a method's communities from the blocs.
//!
//! One agent has too few reports to show how it behaves, but a large bloc has enough. So whole blocs are sorted into
//! communities first, and each agent starts from the probabilities of its bloc:
//!
//! 1. Take the majority vote on each event as its truth.
//! 2. Count each large bloc's reports by their label and that truth.
//! 3. Fit a mixture of confusion matrices to those counts by expectation maximisation, with one component for each
//!    community. Each new component starts from the bloc that the earlier ones explain worst.
//!
//! The result is used only if the large blocs have most of the reports, and the mixture fits them clearly better than a
//! single matrix does.

use std::collections::BTreeMap;

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::{fixed, prefetch};
use corroborate_core::shard::Shard;
use corroborate_core::shard::keyed::{Keyed, add, pair, unpair};

use super::search::{BlocPeers, Owner, Search, sum_by_bloc};
use crate::statistics::statistics;
use crate::tables::AHEAD;
use crate::{Collectives, Confusions, Statistics, Sums, add_votes, count_votes};

/// With this many reports for each cell of its confusion matrix, a bloc shows clearly how it behaves.
pub const AMPLE: f64 = 20.0;
/// The iterations of expectation maximisation.
const ITERATIONS: usize = 12;
/// The share of all reports that the large blocs must have.
const MIN_SHARE: f64 = 0.8;
/// How much the mixture must raise the log-likelihood of the average report, compared with a single matrix.
const MIN_GAIN: f64 = 0.02;
/// Stands in for the truth of an event without a clear majority.
const NO_MAJORITY: u32 = u32::MAX;
/// Stands in for the row of an agent that is in no large bloc.
const NO_ROW: u32 = u32::MAX;

/// A square of report counts. The cell `label * labels + truth` counts the reports of `label` on events with `truth`.
type ConfusionCounts = Vec<f64>;

/// A starting point for the communities.
pub struct Start {
    /// For each local agent, the row of its bloc in `beliefs`, or `u32::MAX` if it is in no large bloc.
    pub rows: Vec<u32>,
    /// For each of those blocs, the probability of each community.
    pub beliefs: Vec<Vec<f32>>,
    /// For each community, the expected reports of its blocs.
    pub confusions: Confusions,
}

impl Start {
    /// Returns a local agent's probability of each community, if it is in a large bloc.
    pub fn belief(&self, agent: usize) -> Option<&[f32]> {
        self.beliefs.get(self.rows[agent] as usize).map(Vec::as_slice)
    }
}

/// Returns the label with the most votes, provided that it has two or more and there is no tie.
fn majority(votes: &[u32]) -> u32 {
    let max = votes.iter().copied().max().unwrap_or(0);
    let mut leading = (0..).zip(votes).filter(|&(_, &count)| count == max && max > 1);
    leading.next().filter(|_| leading.next().is_none()).map_or(NO_MAJORITY, |(label, _)| label)
}

/// Counts the local reports of the `large` blocs, by the pair of bloc and cell. `rows` has each local agent's position
/// in `large`, and `truths` has the majority label of the event in each slot.
fn count_cells(shard: &Shard, large: &[u32], rows: &[u32], truths: &[u32]) -> Keyed<i64> {
    let labels = shard.sizes.labels;
    let cell_of = |report: usize| match truths[shard.reports.events[report] as usize] {
        NO_MAJORITY => NO_MAJORITY,
        truth => u32::from(shard.reports.labels[report]) * labels as u32 + truth,
    };
    let cells: Vec<u32> = (0..shard.reports.len()).map(cell_of).collect();
    // One bloc is counted at a time, so a worker needs room only for the cells in which it has reports.
    let member = |agent: usize| (rows[agent], shard.reports.of(agent).start as u32, shard.reports.of(agent).end as u32);
    let mut members: Vec<_> =
        (0..rows.len()).map(member).filter(|&(row, start, end)| row != NO_ROW && start < end).collect();
    members.sort_by_key(|member| member.0);
    let mut sums = Keyed::default();
    let mut counts = vec![0i64; labels * labels];
    let mut used = Vec::new();
    for members in members.chunk_by(|a, b| a.0 == b.0) {
        // Cell 0 is always sent, so that every large bloc gets counts even if none of its events has a majority.
        used.push(0);
        for (position, &(_, start, end)) in members.iter().enumerate() {
            members.get(position + AHEAD).inspect(|later| prefetch(&cells, later.1 as usize));
            for cell in cells[start as usize..end as usize].iter().filter(|&&cell| cell != NO_MAJORITY) {
                used.extend((counts[*cell as usize] == 0).then_some(*cell as usize));
                counts[*cell as usize] += 1;
            }
        }
        let bloc = large[members[0].0 as usize];
        used.drain(..).for_each(|cell| add(&mut sums, pair(bloc, cell as u32), std::mem::take(&mut counts[cell])));
    }
    sums
}

/// Returns the log probability of each cell's label given its truth, with add-one smoothing.
fn log_confusion(counts: &[f64], labels: usize) -> Vec<f64> {
    let total = |truth: usize| counts.iter().skip(truth).step_by(labels).sum::<f64>() + labels as f64;
    let totals: Vec<f64> = (0..labels).map(total).collect();
    counts.iter().zip(totals.iter().cycle()).map(|(count, total)| ((count + 1.0) / total).ln()).collect()
}

fn dot(counts: &[f64], logs: &[f64]) -> f64 {
    counts.iter().zip(logs).map(|(count, log)| count * log).sum()
}

/// One confusion matrix of the mixture.
struct Component {
    log_confusion: Vec<f64>,
    log_prior: f64,
}

statistics! {
    /// The result of an E step, in fixed point.
    struct MixtureSums {
        /// The expected [`ConfusionCounts`] of each component, one after another.
        counts: Sums,
        /// The expected number of blocs in each component.
        blocs: Sums,
        /// The log-likelihood of all counts.
        log_likelihood: i64,
    }
}

struct Mixture {
    labels: usize,
    components: Vec<Component>,
}

impl Mixture {
    /// Adds a component that behaves as one bloc does.
    fn add(&mut self, counts: &[f64]) {
        self.components.push(Component { log_confusion: log_confusion(counts, self.labels), log_prior: 0.0 });
    }

    /// Returns how much better a bloc's own confusion matrix explains its counts than the nearest component does.
    fn misfit(&self, counts: &[f64]) -> f64 {
        let nearest = self.components.iter().map(|one| dot(counts, &one.log_confusion)).fold(f64::MIN, f64::max);
        dot(counts, &log_confusion(counts, self.labels)) - nearest
    }

    /// Returns a bloc's probability of each component, and the log-likelihood of its counts.
    fn posterior(&self, counts: &[f64]) -> (Vec<f64>, f64) {
        let logs: Vec<f64> =
            self.components.iter().map(|one| dot(counts, &one.log_confusion) + one.log_prior).collect();
        let top = logs.iter().copied().fold(f64::MIN, f64::max);
        let total: f64 = logs.iter().map(|log| (log - top).exp()).sum();
        (logs.iter().map(|log| (log - top).exp() / total).collect(), top + total.ln())
    }

    /// The E step. Each worker passes the counts of the blocs that it holds.
    fn expect(&self, blocs: &BTreeMap<u32, ConfusionCounts>, peers: &mut dyn Collectives) -> Result<MixtureSums> {
        let cells = self.labels * self.labels;
        let components = self.components.len();
        let mut sums =
            MixtureSums { counts: vec![0; components * cells], blocs: vec![0; components], log_likelihood: 0 };
        for counts in blocs.values() {
            let (chances, log_likelihood) = self.posterior(counts);
            for (k, chance) in chances.into_iter().enumerate().filter(|&(_, chance)| chance > 1e-9) {
                let expected = &mut sums.counts[k * cells..];
                expected.iter_mut().zip(counts).for_each(|(sum, count)| *sum += fixed::from_real(chance * count));
                sums.blocs[k] += fixed::from_real(chance);
            }
            sums.log_likelihood += fixed::from_real(log_likelihood);
        }
        sums.total(peers)
    }

    /// The M step.
    fn maximise(&mut self, sums: &MixtureSums) {
        let all_blocs: f64 = sums.blocs.iter().map(|&blocs| fixed::to_real(blocs) + 1.0).sum();
        for (k, counts) in sums.counts.chunks_exact(self.labels * self.labels).enumerate() {
            let counts: ConfusionCounts = counts.iter().copied().map(fixed::to_real).collect();
            let log_prior = ((fixed::to_real(sums.blocs[k]) + 1.0) / all_blocs).ln();
            self.components[k] = Component { log_confusion: log_confusion(&counts, self.labels), log_prior };
        }
    }
}

/// The total of one cell of a bloc's counts.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct CellTotal {
    cell: u64,
    reports: i64,
}

impl<P: BlocPeers> Search<'_, P> {
    /// Steps 1 and 2. A bloc's counts end up on the worker that owns the agent with the bloc's number.
    fn confusion_counts(&mut self, large: &[u32], rows: &[u32]) -> Result<BTreeMap<u32, ConfusionCounts>> {
        let (shard, labels) = (self.shard, self.shard.sizes.labels);
        let votes = count_votes(&self.peers.sum_by_cell(&mut |evidence| add_votes(evidence, shard))?);
        let truths = self.peers.replicate(self.event_routes, votes.chunks_exact(labels).map(majority).collect(), 1)?;
        let cells =
            self.peers.sum_by_key(count_cells(shard, large, rows, &truths))?.into_iter().map(|(key, reports)| {
                let (bloc, cell) = unpair(key);
                (bloc, CellTotal { cell: cell.into(), reports })
            });
        let mut counts = BTreeMap::new();
        self.peers.send(Owner::OfAgent, cells, |bloc, CellTotal { cell, reports }| {
            counts.entry(bloc).or_insert_with(|| vec![0.0; labels * labels])[cell as usize] = reports as f64;
        })?;
        Ok(counts)
    }

    /// Sorts the large blocs into `communities`, or returns `None` if that would not be a useful start.
    ///
    /// `blocs` has the bloc of each local agent. A bloc is large if it has `min_per_cell` reports for each cell of its
    /// confusion matrix.
    pub fn start(&mut self, blocs: &[u32], communities: usize, min_per_cell: f64) -> Result<Option<Start>> {
        let (shard, labels) = (self.shard, self.shard.sizes.labels);
        let cells = labels * labels;
        let sizes = sum_by_bloc(blocs, |agent| shard.reports.of(agent).len() as i64);
        let mut large: Vec<u32> = sizes.keys().map(|&bloc| bloc as u32).collect();
        let (mut sizes, senders) = self.peers.sum_for_reply(sizes)?;
        sizes.retain(|_, reports| *reports as f64 >= min_per_cell * cells.max(16) as f64);
        let [large_blocs, large_reports] = self.peers.counts([sizes.len(), sizes.values().sum::<i64>() as usize])?;
        let large_reports = large_reports as f64;
        if labels < 2 || large_blocs <= communities as u64 || large_reports < MIN_SHARE * shard.sizes.reports as f64 {
            return Ok(None);
        }
        let sizes = self.peers.reply(senders, sizes)?;
        large.retain(|&bloc| sizes.get(bloc).is_some());
        let row_of: foldhash::HashMap<u32, u32> = large.iter().copied().zip(0..).collect();
        let rows: Vec<u32> = blocs.iter().map(|bloc| row_of.get(bloc).copied().unwrap_or(NO_ROW)).collect();
        let counts = self.confusion_counts(&large, &rows)?;

        // Step 3. The first component is fitted to all blocs.
        let mut mixture = Mixture { labels, components: Vec::new() };
        mixture.add(&vec![0.0; cells]);
        mixture.maximise(&mixture.expect(&counts, &mut self.peers)?);
        let mut sums = mixture.expect(&counts, &mut self.peers)?;
        let of_single_matrix = sums.log_likelihood;
        for _ in 1..communities {
            let worst = counts.iter().map(|(&bloc, counts)| (fixed::from_real(mixture.misfit(counts)), bloc)).max();
            let worst = worst.map(|(misfit, bloc)| ((misfit, bloc), counts[&bloc].clone()));
            let worst = self.peers.all_reduce(worst, |a, b| a.into_iter().chain(b).max_by_key(|bloc| bloc.0))?;
            worst.iter().for_each(|(_, counts)| mixture.add(counts));
        }
        for _ in 0..ITERATIONS {
            sums = mixture.expect(&counts, &mut self.peers)?;
            mixture.maximise(&sums);
        }
        // Each further parameter would fit even pure noise a little better, so the gain must also pay for those.
        let needed = MIN_GAIN * large_reports + (communities * cells) as f64;
        if fixed::to_real(sums.log_likelihood - of_single_matrix) < needed {
            return Ok(None);
        }

        let keys = |bloc: u32| (0..communities as u32).map(move |community| pair(bloc, community));
        let chances = counts.iter().flat_map(|(&bloc, counts)| keys(bloc).zip(mixture.posterior(counts).0));
        let chances = chances.map(|(key, chance)| (key, chance as f32));
        let chances = self.share_records(chances, large.iter().flat_map(|&bloc| keys(bloc)))?;
        let beliefs = large.iter().map(|&bloc| keys(bloc).map(|key| chances[key]).collect()).collect();
        let count = |k, truth, label| fixed::to_real(sums.counts[k * cells + label * labels + truth]);
        Ok(Some(Start { rows, beliefs, confusions: Confusions::new(communities, labels, count) }))
    }
}
