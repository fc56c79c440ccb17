//! The exchanges that follow the last round.

use std::borrow::Cow;
use std::sync::Arc;

use super::Engine;
use crate::dataflow::peers::Peers;
use crate::dataflow::{Mesh, WorkerData};
use crate::error::Result;
use crate::math::argmax;
use crate::model::selection::{Selected, Selection, select_variant};
use crate::model::{Calibration, Collectives, Step, add_votes, count_votes};
use crate::shard::Replicated;

/// What a fit says of each own event.
pub struct Answers {
    data: Arc<WorkerData>,
    probabilities: Vec<f32>,
    votes: Vec<u32>,
    pub calibration: Option<Calibration>,
    /// About how many events of the job would get another label if agents were placed by their reports alone.
    pub owed_to_links: Option<u64>,
    /// For a method that has variants.
    pub selection: Option<Selection>,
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
        let row = self.of(event);
        let mut places = (0..self.of(event).len()).collect::<Vec<_>>();
        places.sort_by(|&a, &b| row[b].total_cmp(&row[a]));
        places
    }

    /// The place of the label that another variant prefers, or else of the second likeliest.
    pub fn rival(&self, event: usize) -> Option<usize> {
        self.selection
            .as_ref()
            .and_then(|selection| selection.rival(event))
            .or_else(|| self.ranked(event).get(1).copied())
    }

    /// The probability of each listed label. Those that are no candidates share what the candidates leave.
    pub fn by_label(&self, event: usize) -> Cow<'_, [f32]> {
        let row = self.of(event);
        let labels = &self.data.labels;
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
    pub fn shared_verdicts(&self, mesh: &mut Mesh) -> Result<Replicated<u32>> {
        let places = (0..self.data.shard.events.own.len()).map(|event| argmax(self.of(event)) as u32);
        self.data.event_routes.replicate(mesh, places.collect(), 1)
    }

    /// How many reports give each label.
    pub fn votes(&self, event: usize) -> &[u32] {
        &self.votes[self.data.shard.row(event)]
    }
}

impl Engine {
    /// Ends the fit: settles the probabilities that are reported, and counts the votes.
    pub fn conclude(&mut self, mesh: &mut Mesh) -> Result<Answers> {
        let data = &*self.data;
        let tables = &mut self.tables;
        let shard = &data.shard;
        let round = self.round + 1;
        let peers = &mut Peers { mesh, data };
        let owed_to_links = self.model.labels_owed_to_links(Step { shard, tables, round }, peers)?;
        let calibrated = self.model.calibrate(Step { shard, tables, round }, peers)?;
        let (probabilities, calibration, selection) = match (calibrated, self.model.revisable()) {
            (Some(calibrated), Some(model)) => {
                let Selected { selection, calibration, probabilities } =
                    select_variant(shard, tables, model, calibrated, self.keeps_meaning, peers)?;
                (probabilities, Some(calibration), Some(selection))
            }
            _ => (tables.nu.own.clone(), None, None),
        };
        let votes = count_votes(&peers.sum_by_cell(&mut |evidence| add_votes(evidence, shard))?);
        Ok(Answers { data: Arc::clone(&self.data), probabilities, votes, calibration, owed_to_links, selection })
    }
}
