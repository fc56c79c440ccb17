//! Turns a finished fit into the probabilities and labels that are reported.

use std::borrow::Cow;
use std::sync::Arc;

use corroborate_core::error::Result;
use corroborate_core::math::{argmax, fixed};
use corroborate_core::shard::Replicated;
use corroborate_mesh::Mesh;
use corroborate_model::reliability::{FitView, Population};
use corroborate_model::runaway::{self, Contradiction, Votes};
use corroborate_model::selection::{Selected, Selection, select_variant};
use corroborate_model::{Calibration, Collectives, Revisable, Step, add_votes, count_votes};

use super::Engine;
use super::rare_rows::{self, RareRow};
use crate::dataflow::WorkerData;
use crate::dataflow::peers::Peers;

/// The results for each local event. A *position* is an index into an event's row.
pub struct EventResults {
    data: Arc<WorkerData>,
    probabilities: Vec<f32>,
    votes: Vec<u32>,
    /// The rows of the events that have reports of rare labels, in the order of the events. They extend the fit's rows
    /// by those labels.
    rare_rows: Vec<RareRow>,
    /// If a simpler variant gives the labels, its probabilities for all cells that the shard reads. They replace the
    /// engine's nu.
    variant_nu: Option<Replicated<f32>>,
    /// Where the method contradicts the votes, if it does.
    pub contradiction: Option<Contradiction>,
    pub calibration: Option<Calibration>,
    /// About how many events of the job would get another label if the communities ignored the graph.
    pub owed_to_links: Option<u64>,
    /// Which variant gave the labels. Only C-VISIT has variants.
    pub selection: Option<Selection>,
}

impl EventResults {
    /// The probability of each label in the event's row. In the candidates form they sum to less than 1, and the rest
    /// belongs to labels that no one gave.
    pub fn of(&self, event: usize) -> &[f32] {
        self.rare_row(event).map_or_else(|| self.of_fit(event), |row| &row.probabilities)
    }

    /// The probabilities that the fit gives the event, before any rare label is considered.
    pub fn of_fit(&self, event: usize) -> &[f32] {
        &self.probabilities[self.data.shard.row(event)]
    }

    fn rare_row(&self, event: usize) -> Option<&RareRow> {
        self.data.set_aside.find(event).map(|found| &self.rare_rows[found])
    }

    /// The probabilities against which agents are judged, including replicas. They come from the variant that gave the
    /// labels.
    pub fn nu<'a>(&'a self, engine: &'a Engine) -> &'a [f32] {
        self.variant_nu.as_ref().unwrap_or(&engine.tables.nu)
    }

    /// The likeliest label, and its probability.
    pub fn verdict(&self, event: usize) -> (&str, f32) {
        let best = argmax(self.of(event));
        (self.data.label_name(event, best), self.of(event)[best])
    }

    /// The positions in the event's row, sorted from the likeliest label to the least likely.
    pub fn ranked(&self, event: usize) -> Vec<usize> {
        let row = self.of(event);
        let mut positions: Vec<usize> = (0..row.len()).collect();
        positions.sort_by(|&a, &b| row[b].total_cmp(&row[a]));
        positions
    }

    /// The position of the label that another variant prefers. If there is none, it is that of the second likeliest
    /// label.
    pub fn rival(&self, event: usize) -> Option<usize> {
        let of_variant = self.selection.as_ref().and_then(|selection| selection.rival(event));
        of_variant.or_else(|| self.ranked(event).get(1).copied())
    }

    /// The probability of every label in the job's list of labels.
    ///
    /// In the candidates form, the labels that are not candidates share the remaining probability equally. A rare label
    /// that no one gave this event gets 0.
    pub fn by_label(&self, event: usize) -> Cow<'_, [f32]> {
        let row = self.of(event);
        let labels = &self.data.labels;
        if self.data.matrix.names.len() == labels.names.len() && !labels.names.is_empty() {
            return row.into();
        }
        let left = if self.data.candidates.is_some() { (1.0 - row.iter().sum::<f32>()).max(0.0) } else { 0.0 };
        let rest = left / labels.names.len().saturating_sub(row.len()).max(1) as f32;
        let mut all = vec![rest.min(row[argmax(row)]); labels.names.len()];
        for (position, &p) in row.iter().enumerate() {
            let by_name = || labels.find(self.data.label_name(event, position)).map(usize::from);
            if let Some(position) = self.data.matrix_positions.get(position).copied().or_else(by_name) {
                all[position] = p;
            }
        }
        all.into()
    }

    /// The likeliest label of every event that the shard reads, including replicas, as an index in the vocabulary.
    pub fn shared_verdicts(&self, mesh: &mut Mesh) -> Result<Replicated<u32>> {
        let labels =
            (0..self.data.shard.events.local.len()).map(|event| self.data.label_at(event, argmax(self.of(event))));
        self.data.event_routes.replicate(mesh, labels.collect(), 1)
    }

    /// How many reports give each label.
    pub fn votes(&self, event: usize) -> &[u32] {
        self.rare_row(event).map_or_else(|| &self.votes[self.data.shard.row(event)], |row| &row.votes)
    }
}

impl Engine {
    /// Measures how the agents report in general. `shares` has each label's share of the events.
    pub fn population(&self, mesh: &mut Mesh, results: &EventResults, shares: Vec<f64>) -> Result<Population> {
        let peers = &mut Peers { mesh, data: &self.data };
        let fit = FitView { model: &*self.model, shard: &self.data.shard, nu: results.nu(self) };
        Population::new(fit, results.variant_nu.is_some(), self.settings.descriptor().has_one_accuracy, shares, peers)
    }

    /// Ends the fit. It computes the probabilities that are reported, checks them against the votes, and counts the
    /// votes.
    pub fn conclude(&mut self, mesh: &mut Mesh) -> Result<EventResults> {
        let data = &*self.data;
        let tables = &mut self.tables;
        let shard = &data.shard;
        let round = self.round + 1;
        let peers = &mut Peers { mesh, data };
        self.model.finish(Step { shard, tables, round }, peers)?;
        let tries_unlinked = shard.sizes.links > 0;
        let calibrate =
            |model: &mut dyn Revisable| model.calibrate(Step { shard, tables, round }, tries_unlinked, peers);
        let calibrated = self.model.revisable().map(calibrate).transpose()?;
        let owed_to_links = calibrated.as_ref().and_then(|calibrated| calibrated.owed_to_links);
        let totals = peers.sum_by_cell(&mut |evidence| add_votes(evidence, shard))?;
        let votes = count_votes(&totals);
        let (probabilities, contradiction, calibration, selection, nu) = match self.model.revisable().zip(calibrated) {
            Some((model, calibrated)) => {
                drop(totals);
                let keeps_meaning = self.settings.values().c_visit.keep_meaning;
                let Selected { selection, calibration, probabilities, nu } =
                    select_variant(shard, tables, model, calibrated, &votes, keeps_meaning, peers)?;
                (probabilities, selection.contradiction, Some(calibration), Some(selection), nu)
            }
            None => {
                let verdict = |event: usize| argmax(&tables.nu.local[shard.row(event)]);
                let contradiction = match shard.prior_counts.skills {
                    // Skills that the user has given may rightly overrule any majority, so there is nothing to check.
                    Some(_) => None,
                    None => runaway::check(
                        shard,
                        verdict,
                        Votes { totals: &totals, unit: fixed::from_evidence(1.0) },
                        peers,
                    )?,
                };
                (tables.nu.local.clone(), contradiction, None, None, None)
            }
        };
        let is_plain_vote = self.settings.descriptor().is_plain_vote && shard.prior_counts.skills.is_none();
        let rare_row = |event: usize| {
            rare_rows::extend(data, event, &probabilities[shard.row(event)], &votes[shard.row(event)], is_plain_vote)
        };
        Ok(EventResults {
            data: Arc::clone(&self.data),
            rare_rows: data.set_aside.events().map(rare_row).collect(),
            variant_nu: nu.map(|nu| data.cell_routes().replicate(mesh, nu, shard.cells().1)).transpose()?,
            probabilities,
            votes,
            contradiction,
            calibration,
            owed_to_links,
            selection,
        })
    }
}
