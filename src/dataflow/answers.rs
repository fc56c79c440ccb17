//! The exchanges that follow the last round.

use super::{Engine, Loaded, Mesh};
use crate::error::Result;
use crate::math::fixed;
use crate::model::{Board, Calibration, Pool, Step};

/// What a fit says of each own event.
pub struct Answers {
    labels: usize,
    probabilities: Vec<f32>,
    votes: Vec<u32>,
    pub calibration: Option<Calibration>,
    /// About how many events of the job would get another label if agents were placed by their reports alone.
    pub owed_to_links: Option<u64>,
}

impl Answers {
    /// The probability of each label.
    pub fn of(&self, event: usize) -> &[f32] {
        &self.probabilities[event * self.labels..][..self.labels]
    }

    /// How many reports give each label.
    pub fn votes(&self, event: usize) -> &[u32] {
        &self.votes[event * self.labels..][..self.labels]
    }
}

pub(super) struct Workers<'a, 'w> {
    pub mesh: &'a mut Mesh<'w>,
    pub data: &'a Loaded,
}

impl Pool for Workers<'_, '_> {
    fn sum(&mut self, terms: &[i64]) -> Result<Vec<i64>> {
        self.mesh.sum(terms)
    }

    fn total_evidence(&mut self, board: &mut Board) -> Result<()> {
        let (routes, labels, mut outbox) = (&self.data.event_routes, self.data.shard.sizes.labels, self.mesh.outbox());
        routes.contribute(&mut outbox, &board.evidence, labels);
        self.mesh.exchange(outbox)?.iter().for_each(|parcel| routes.absorb(parcel, &mut board.evidence, labels));
        Ok(())
    }
}

impl Engine {
    /// Ends the fit: settles the probabilities that are reported, and counts the votes.
    pub fn conclude(&mut self, mesh: &mut Mesh<'_>) -> Result<Answers> {
        let (data, board) = (&*self.data, &mut self.board);
        let (shard, labels, mut pool) = (&data.shard, data.shard.sizes.labels, Workers { mesh, data });
        let owed_to_links = self.model.labels_owed_to_links(Step { shard, board, round: self.round + 1 }, &mut pool)?;
        let calibration = self.model.calibrate(Step { shard, board, round: self.round + 1 }, &mut pool)?;
        let own = shard.events.own_rows(labels);
        let mut probabilities = board.nu[own.clone()].to_vec();
        if let Some(calibration) = &calibration {
            let mut gold = shard.gold.iter().map(|gold| gold.0 as usize).peekable();
            for (event, (row, evidence)) in
                probabilities.chunks_exact_mut(labels).zip(board.evidence[own.clone()].chunks_exact(labels)).enumerate()
            {
                if gold.next_if_eq(&event).is_none() {
                    calibration.apply(evidence, shard.event_reports[event], row);
                }
            }
        }
        board.evidence.fill(0);
        board.add_votes(shard);
        pool.total_evidence(board)?;
        let votes = board.evidence[own].iter().map(|total| (total / fixed::from_evidence(1.0)) as u32).collect();
        Ok(Answers { labels, probabilities, votes, calibration, owed_to_links })
    }
}
