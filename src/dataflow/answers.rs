//! The exchanges that follow the last round.

use std::borrow::Cow;
use std::sync::Arc;

use super::contest::{self, Contest};
use super::pool::Workers;
use super::{Engine, Loaded, Mesh};
use crate::error::Result;
use crate::math::{argmax, fixed};
use crate::model::{Calibration, Pool, Step};

/// What a fit says of each own event.
pub struct Answers {
    data: Arc<Loaded>,
    probabilities: Vec<f32>,
    votes: Vec<u32>,
    pub calibration: Option<Calibration>,
    /// About how many events of the job would get another label if agents were placed by their reports alone.
    pub owed_to_links: Option<u64>,
    /// For a method that has variants.
    pub contest: Option<Contest>,
}

impl Answers {
    /// The probability of each label in the event's row. What candidates leave of 1 is that of a label that no one gave.
    pub fn of(&self, event: usize) -> &[f32] {
        &self.probabilities[self.data.shard.row(event)]
    }

    /// The likeliest label, and its probability.
    pub fn verdict(&self, event: usize) -> (&str, f32) {
        let best = argmax(self.of(event));
        (self.data.label_name(event, best), self.of(event)[best])
    }

    /// The places in the row, the likeliest first.
    pub fn ranked(&self, event: usize) -> Vec<usize> {
        let (row, mut places) = (self.of(event), (0..self.of(event).len()).collect::<Vec<_>>());
        places.sort_by(|&a, &b| row[b].total_cmp(&row[a]));
        places
    }

    /// The place of the label that another variant prefers, or else of the second likeliest.
    pub fn rival(&self, event: usize) -> Option<usize> {
        self.contest.as_ref().and_then(|contest| contest.rival(event)).or_else(|| self.ranked(event).get(1).copied())
    }

    /// The probability of each listed label. Those that are no candidates share what the candidates leave.
    pub fn by_label(&self, event: usize) -> Cow<'_, [f32]> {
        let (row, labels) = (self.of(event), &self.data.labels);
        if self.data.candidates.is_none() {
            return row.into();
        }
        let rest =
            (1.0 - row.iter().sum::<f32>()).max(0.0) / labels.names.len().saturating_sub(row.len()).max(1) as f32;
        let mut all = vec![rest.min(row[argmax(row)]); labels.names.len()];
        for (place, &p) in row.iter().enumerate() {
            labels.find(self.data.label_name(event, place)).into_iter().for_each(|label| all[usize::from(label)] = p);
        }
        all.into()
    }

    /// The place of the likeliest label of every local event, copies too.
    pub fn shared_verdicts(&self, mesh: &mut Mesh<'_>) -> Result<Vec<u32>> {
        let (events, mut places) = (&self.data.shard.events, vec![0; self.data.shard.events.len()]);
        places[events.own.clone()]
            .iter_mut()
            .enumerate()
            .for_each(|(event, place)| *place = argmax(self.of(event)) as u32);
        self.data.event_routes.update(mesh, &mut places, 1).map(|()| places)
    }

    /// How many reports give each label.
    pub fn votes(&self, event: usize) -> &[u32] {
        &self.votes[self.data.shard.row(event)]
    }
}

impl Engine {
    /// Ends the fit: settles the probabilities that are reported, and counts the votes.
    pub fn conclude(&mut self, mesh: &mut Mesh<'_>) -> Result<Answers> {
        let (data, board) = (&*self.data, &mut self.board);
        let (shard, mut pool) = (&data.shard, Workers { mesh, data });
        let owed_to_links = self.model.labels_owed_to_links(Step { shard, board, round: self.round + 1 }, &mut pool)?;
        let mut calibration = self.model.calibrate(Step { shard, board, round: self.round + 1 }, &mut pool)?;
        let own = shard.own_cells();
        let mut probabilities = board.nu[own.clone()].to_vec();
        let contest = match (&mut calibration, self.model.revisable()) {
            (Some(calibration), Some(model)) => {
                Some(contest::hold(shard, board, model, calibration, &mut probabilities, &mut pool)?)
            }
            _ => None,
        };
        board.evidence.fill(0);
        board.add_votes(shard);
        pool.total_evidence(board)?;
        let votes = board.evidence[own].iter().map(|total| (total / fixed::from_evidence(1.0)) as u32).collect();
        Ok(Answers { data: Arc::clone(&self.data), probabilities, votes, calibration, owed_to_links, contest })
    }
}
