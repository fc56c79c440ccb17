//! The tables that shards share. Each has a row for every local index: own rows, and copies of others'.

use std::ops::Range;

use crate::math::{Aligned, fixed, prefetch};
use crate::shard::Shard;

/// How many rows ahead a scattered access is announced to the cache.
pub(super) const AHEAD: usize = 32;

pub struct Board {
    /// What each agent shows its neighbours: `voice_words` words that only the method interprets.
    pub voices: Aligned<f32>,
    pub voice_words: usize,
    /// How many of them are ever other than 0, and need to be sent.
    pub used_words: usize,
    /// Set by a step that wrote own voices, on all shards or on none.
    pub voices_changed: bool,
    /// Each event's probability of each label.
    pub nu: Aligned<f32>,
    /// Each event's evidence for each label, in fixed point: this shard's part, and then for own events the total.
    pub evidence: Aligned<i64>,
    /// Further rows for each event, for a method that needs them: `traits` go where nu does, and `tallies` are
    /// summed as evidence is.
    pub traits: Aligned<f32>,
    pub tallies: Aligned<i64>,
    pub trait_width: usize,
    pub tally_width: usize,
}

impl Board {
    pub(super) fn new(shard: &Shard) -> Self {
        let cells = shard.cells().0.len() * shard.cells().1;
        Self {
            voices: Aligned::default(),
            voice_words: 0,
            used_words: 0,
            voices_changed: false,
            nu: Aligned::zeros(cells),
            evidence: Aligned::zeros(cells),
            traits: Aligned::default(),
            tallies: Aligned::default(),
            trait_width: 0,
            tally_width: 0,
        }
    }

    pub(super) fn give_traits(&mut self, shard: &Shard, traits: usize, tallies: usize) {
        (self.traits, self.tallies) =
            (Aligned::zeros(shard.events.len() * traits), Aligned::zeros(shard.events.len() * tallies));
        (self.trait_width, self.tally_width) = (traits, tallies);
    }

    /// Makes room for voices, if there is a graph to speak over.
    pub(super) fn give_voices(&mut self, shard: &Shard, words: usize, used: usize) {
        if shard.sizes.links > 0 {
            (self.voice_words, self.used_words) = (words, used);
            self.voices = Aligned::zeros(shard.agents.len() * words);
        }
    }

    /// Copies nu of the events of some reports into `rows`.
    #[inline(always)]
    pub(super) fn gather_nu(&self, shard: &Shard, reports: Range<usize>, labels: usize, rows: &mut Vec<f32>) {
        let (events, nu) = (&shard.reports.events[..], &self.nu[..]);
        rows.resize(reports.len() * labels, 0.0);
        for (report, row) in reports.zip(rows.chunks_exact_mut(labels)) {
            if let Some(&later) = events.get(report + AHEAD) {
                prefetch(nu, later as usize * labels);
            }
            row.copy_from_slice(&nu[events[report] as usize * labels..][..labels]);
        }
    }

    /// Adds a row of evidence for each of some reports to its event.
    #[inline(always)]
    pub(super) fn add_evidence(&mut self, shard: &Shard, reports: Range<usize>, labels: usize, rows: &[f32]) {
        let (events, evidence) = (&shard.reports.events[..], &mut self.evidence[..]);
        for (report, row) in reports.zip(rows.chunks_exact(labels)) {
            if let Some(&later) = events.get(report + AHEAD) {
                prefetch(evidence, later as usize * labels);
            }
            fixed::add_evidence(&mut evidence[events[report] as usize * labels..][..labels], row);
        }
    }

    /// Adds one unit of evidence for the label of each report.
    pub fn add_votes(&mut self, shard: &Shard) {
        let evidence = &mut self.evidence[..];
        (0..shard.reports.len()).for_each(|report| evidence[shard.cell(report)] += fixed::from_evidence(1.0));
    }
}

/// Asks for rows of the board a few at a time while a block of agents is being worked on, so that waiting for
/// memory and computing overlap: the block's own evidence, and the next block's nu and voices.
pub(super) struct Lookahead<'a> {
    board: &'a Board,
    labels: usize,
    now: std::slice::Iter<'a, u32>,
    next: std::slice::Iter<'a, u32>,
    neighbours: std::slice::Chunks<'a, u32>,
}

impl<'a> Lookahead<'a> {
    #[inline(always)]
    pub fn new(shard: &'a Shard, board: &'a Board, block: &Range<usize>, next: Option<&Range<usize>>) -> Self {
        let next = next.cloned().unwrap_or(0..0);
        let [now, later] =
            [block.clone(), next.clone()].map(|block| &shard.reports.events[shard.reports.of_all(block)]);
        let neighbours = if board.voice_words > 0 { &shard.links.indices()[shard.link_ends_of_all(next)] } else { &[] };
        let neighbours = neighbours.chunks(neighbours.len().div_ceil(2 * now.len().max(1)).clamp(1, 8));
        Self { board, labels: shard.sizes.labels, now: now.iter(), next: later.iter(), neighbours }
    }

    /// To be called once for each of the block's reports.
    #[inline(always)]
    pub fn first_half(&mut self) {
        if let Some(&event) = self.next.next() {
            prefetch(&self.board.nu, event as usize * self.labels);
        }
        self.voices();
    }

    /// Likewise, later.
    #[inline(always)]
    pub fn second_half(&mut self) {
        if let Some(&event) = self.now.next() {
            prefetch(&self.board.evidence, event as usize * self.labels);
        }
        self.voices();
    }

    #[inline(always)]
    fn voices(&mut self) {
        for &agent in self.neighbours.next().unwrap_or_default() {
            prefetch(&self.board.voices, agent as usize * self.board.voice_words);
        }
    }
}
