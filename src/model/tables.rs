//! The tables through which shards see each other's agents and events, and helpers for reading them quickly.

use std::ops::Range;

use corroborate_core::math::{fixed, prefetch};
use corroborate_core::shard::{Accumulator, Replicated, Shard};

use crate::NeighbourSums;

/// When a loop reads scattered rows, it prefetches the row that it will need this many iterations later.
pub(super) const AHEAD: usize = 32;

/// The number of values in a row of each optional table. A width of 0 means that the method does not use the table.
#[derive(Clone, Copy, Default)]
pub struct Widths {
    /// The 32-bit words in a published belief.
    pub belief: usize,
    /// How many of those words can be other than 0. The rest are padding, and are not sent to other processes.
    pub belief_used: usize,
    /// See [`SharedTables::event_parameters`].
    pub event_parameters: usize,
    /// See [`Evidence::tallies`].
    pub tallies: usize,
}

impl Widths {
    /// The widths of a method that publishes beliefs. Without a graph nobody would read them, so they take no room.
    pub(super) fn of_beliefs(has_graph: bool, belief: usize, belief_used: usize) -> Self {
        if has_graph { Self { belief, belief_used, ..Self::default() } } else { Self::default() }
    }
}

/// The tables that all shards share.
///
/// A step can read every slot, and sees it as the previous step left it. It writes only the `local` rows, and other
/// shards see those from the next step on.
pub struct SharedTables {
    /// The belief that each agent publishes to its neighbours. Only the method knows what the words mean.
    pub beliefs: Replicated<f32>,
    /// If the beliefs are streamed, these sums take the place of the shared part of `beliefs`, which is then empty.
    pub neighbour_sums: Option<NeighbourSums>,
    /// A step sets this when it has published beliefs, so that the driver shares them. It must do so on all shards or
    /// on none.
    pub has_new_beliefs: bool,
    /// Each event's probability of each label.
    pub nu: Replicated<f32>,
    /// Further parameters of each event, such as its difficulty in GLAD. They are shared at the same time as nu.
    pub event_parameters: Replicated<f32>,
}

/// What the reports say about the events, in fixed point.
///
/// In the agents' step, `T` is an [`Accumulator`] that the model adds to. In the events' step, `T` holds the totals of
/// the local events.
#[derive(Default)]
pub struct Evidence<T> {
    /// A sum for each cell.
    pub cells: T,
    /// Further sums for each event, from which a method can update its [`SharedTables::event_parameters`].
    pub tallies: T,
}

impl SharedTables {
    /// Fills `rows` with one row for each of the `reports`, which holds nu of that report's event.
    #[inline(always)]
    pub(super) fn gather_nu(&self, shard: &Shard, reports: Range<usize>, labels: usize, rows: &mut Vec<f32>) {
        let events = &shard.reports.events[..];
        let nu = &self.nu[..];
        rows.resize(reports.len() * labels, 0.0);
        for (report, row) in reports.zip(rows.chunks_exact_mut(labels)) {
            if let Some(&later) = events.get(report + AHEAD) {
                prefetch(nu, later as usize * labels);
            }
            row.copy_from_slice(&nu[events[report] as usize * labels..][..labels]);
        }
    }
}

/// Adds the evidence of some reports to their events. `rows` has one row for each report.
#[inline(always)]
pub(super) fn add_evidence(
    evidence: &mut Accumulator,
    shard: &Shard,
    reports: Range<usize>,
    labels: usize,
    rows: &[f32],
) {
    let events = &shard.reports.events[..];
    for (report, row) in reports.zip(rows.chunks_exact(labels)) {
        if let Some(&later) = events.get(report + AHEAD) {
            evidence.prefetch(later as usize * labels);
        }
        evidence.add_evidence(events[report] as usize * labels, row);
    }
}

/// Adds one unit of evidence for the label of each report.
pub fn add_votes(evidence: &mut Accumulator, shard: &Shard) {
    for report in 0..shard.reports.len() {
        if report + AHEAD < shard.reports.len() {
            evidence.prefetch(shard.cell(report + AHEAD));
        }
        evidence.add(shard.cell(report), fixed::from_evidence(1.0));
    }
}

/// Converts the totals of [`add_votes`] to numbers of reports.
pub fn count_votes(totals: &[i64]) -> Vec<u32> {
    totals.iter().map(|total| (total / fixed::from_evidence(1.0)) as u32).collect()
}

/// Prefetches rows while a batch of agents is being processed, so that waiting for memory overlaps with computing.
///
/// It fetches the evidence that this batch will add to, and the nu and beliefs that the next batch will read. The
/// requests are spread over two loops through the batch's reports, a few at a time.
pub(super) struct Lookahead<'a> {
    nu: &'a [f32],
    beliefs: &'a [f32],
    belief_words: usize,
    evidence: &'a Accumulator,
    /// The number of sums for each event in `evidence`.
    width: usize,
    labels: usize,
    /// The events of the reports in this batch, and in the next one.
    now: std::slice::Iter<'a, u32>,
    later: std::slice::Iter<'a, u32>,
    neighbours: std::slice::Chunks<'a, u32>,
}

impl<'a> Lookahead<'a> {
    #[inline(always)]
    pub fn new(
        shard: &'a Shard,
        tables: &'a SharedTables,
        evidence: &'a Accumulator,
        width: usize,
        block: &Range<usize>,
        next: Option<&Range<usize>>,
    ) -> Self {
        let next = next.cloned().unwrap_or(0..0);
        let [now, later] =
            [block.clone(), next.clone()].map(|block| shard.reports.events[shard.reports.of_all(block)].iter());
        let nu = &tables.nu[..];
        let beliefs = &tables.beliefs[..];
        let belief_words = tables.beliefs.width;
        let neighbours = if beliefs.is_empty() { &[] } else { &shard.links.indices()[shard.link_ends_of_all(next)] };
        let neighbours = neighbours.chunks(neighbours.len().div_ceil(2 * now.len().max(1)).clamp(1, 8));
        Self { nu, beliefs, belief_words, evidence, width, labels: shard.sizes.labels, now, later, neighbours }
    }

    /// Call this once for each report in the first loop over the batch.
    #[inline(always)]
    pub fn first_half(&mut self) {
        if let Some(&event) = self.later.next() {
            prefetch(self.nu, event as usize * self.labels);
        }
        self.beliefs();
    }

    /// Call this once for each report in the second loop, which computes the evidence.
    #[inline(always)]
    pub fn second_half(&mut self) {
        if let Some(&event) = self.now.next() {
            self.evidence.prefetch(event as usize * self.width);
        }
        self.beliefs();
    }

    #[inline(always)]
    fn beliefs(&mut self) {
        for &agent in self.neighbours.next().unwrap_or_default() {
            prefetch(self.beliefs, agent as usize * self.belief_words);
        }
    }
}
