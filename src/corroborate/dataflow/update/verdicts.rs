//! Finds each event's label after an update, and lists the labels that the update has changed.

use corroborate_core::error::{Error, Result};
use corroborate_core::math::argmax;
use corroborate_core::shard::Ids;
use corroborate_mesh::Mesh;
use corroborate_model::runaway::log_odds_sparing;
use corroborate_model::selection::check_against_votes;
use corroborate_model::{Calibrated, Calibration, Collectives, Model, Revisable, Step, Sums};
use serde::{Deserialize, Serialize};

use crate::dataflow::peers::Peers;
use crate::dataflow::rounds::rare_confidence;
use crate::dataflow::{Engine, EventResults, WorkerData};

/// The model as one that can be updated. The callers have already refused every other method.
pub(super) fn revisable(model: &mut Box<dyn Model>) -> Result<&mut dyn Revisable> {
    model.revisable().ok_or_else(|| Error::internal("this method cannot be updated"))
}

/// An event whose label has changed. `before` is `None` for a new event, and `after` is `None` for an event that has
/// lost all its reports.
#[derive(Serialize, Deserialize)]
pub struct Changed {
    pub event: String,
    pub before: Option<String>,
    pub after: Option<String>,
    pub confidence: Option<f32>,
}

/// The label of each local event, as a position in its row.
pub struct Verdicts {
    positions: Vec<u16>,
    /// The confidence of each label. It is empty unless the labels came from [`EventResults`].
    confidences: Vec<f32>,
}

/// The ids and the labels of the local events as text, so that they can be compared after the old data has been freed.
pub struct NamedVerdicts {
    events: Ids,
    /// All labels, concatenated. The label of event `i` runs from `bounds[i]` to `bounds[i + 1]`.
    labels: String,
    bounds: Vec<usize>,
}

impl Verdicts {
    pub fn named(&self, data: &WorkerData) -> NamedVerdicts {
        let mut named = NamedVerdicts { events: data.events.ids.clone(), labels: String::new(), bounds: vec![0] };
        for (event, &position) in self.positions.iter().enumerate() {
            named.labels.push_str(data.label_name(event, position.into()));
            named.bounds.push(named.labels.len());
        }
        named
    }
}

impl Engine {
    /// The total evidence of the local cells, summed over the messages of all reports.
    pub fn total_evidence(&mut self, mesh: &mut Mesh) -> Result<Sums> {
        let model = revisable(&mut self.model)?;
        model.total_evidence(&self.data.shard, &mut Peers { mesh, data: &self.data })
    }

    /// Recomputes the state of the candidates from that of the reports, and shares nu.
    pub fn rebuild(&mut self, mesh: &mut Mesh) -> Result<()> {
        let step = Step { shard: &self.data.shard, tables: &mut self.tables, round: self.round + 1 };
        let mut peers = Peers { mesh, data: &self.data };
        revisable(&mut self.model)?.rebuild(step, &mut peers)?;
        peers.share_nu(&mut self.tables)
    }

    /// Measures how to turn total evidence into confidences.
    pub fn calibrate(&mut self, mesh: &mut Mesh) -> Result<Calibrated> {
        let step = Step { shard: &self.data.shard, tables: &mut self.tables, round: self.round + 1 };
        revisable(&mut self.model)?.calibrate(step, false, &mut Peers { mesh, data: &self.data })
    }

    /// The label of each local event.
    ///
    /// Usually the labels follow directly from the total `evidence`. If there is gold, or if they contradict the votes,
    /// another variant may be chosen, which needs the full [`EventResults`]. Pass `results` if they exist already.
    /// Otherwise they are computed here.
    pub fn verdicts(&mut self, mesh: &mut Mesh, evidence: &[i64], results: Option<&EventResults>) -> Result<Verdicts> {
        if !mesh.any(!self.data.shard.gold.is_empty())? {
            let data = &*self.data;
            let model = revisable(&mut self.model)?;
            let shard = &data.shard;
            let mut logs = Vec::new();
            let log_prior = model.log_prior();
            let keeps_meaning = self.settings.values().c_visit.keep_meaning;
            let best = |event: usize| {
                logs.resize(shard.row(event).len(), 0.0);
                let lone = keeps_meaning && shard.event_reports[event] == 1;
                log_odds_sparing(&evidence[shard.row(event)], log_prior, lone, &mut logs);
                argmax(&logs) as u16
            };
            let mut positions: Vec<u16> = (0..shard.events.local.len()).map(best).collect();
            if !keeps_meaning || check_against_votes(shard, model, &positions, &mut Peers { mesh, data })?.is_none() {
                for event in data.set_aside.events() {
                    positions[event] = data.rare_winner(event).map_or(positions[event], |position| position as u16);
                }
                return Ok(Verdicts { positions, confidences: Vec::new() });
            }
        }
        let results = match results {
            Some(results) => results,
            None => &self.conclude(mesh)?,
        };
        let verdict = |event: usize| (argmax(results.of(event)) as u16, results.verdict(event).1);
        let (positions, confidences) = (0..self.data.shard.events.local.len()).map(verdict).unzip();
        Ok(Verdicts { positions, confidences })
    }

    /// The local events whose label differs between `verdicts` and `old`, which are the verdicts before the update.
    pub fn changed(
        &self,
        verdicts: &Verdicts,
        evidence: &[i64],
        old: &NamedVerdicts,
        calibration: Option<&Calibration>,
    ) -> Vec<Changed> {
        let data = &*self.data;
        let mut changed = Vec::new();
        let calibrated = |event: usize| {
            let evidence = &evidence[data.shard.row(event)];
            let mut p = vec![0.0; evidence.len()];
            calibration?.apply(evidence, data.shard.event_reports[event], &mut p);
            Some(rare_confidence(data, event, &p).unwrap_or_else(|| p[usize::from(verdicts.positions[event])]))
        };
        let confidence = |event: usize| verdicts.confidences.get(event).copied().or_else(|| calibrated(event));
        let mut before = old.events.iter().enumerate().peekable();
        let mut after = data.events.ids.iter().enumerate().peekable();
        while let Some(id) = before.peek().into_iter().chain(after.peek()).map(|row| row.1).min() {
            let was =
                before.next_if(|row| row.1 == id).map(|row| &old.labels[old.bounds[row.0]..old.bounds[row.0 + 1]]);
            let event = after.next_if(|row| row.1 == id).map(|row| row.0);
            let now = event.map(|event| data.label_name(event, verdicts.positions[event].into()));
            if was != now {
                let confidence = event.and_then(confidence);
                let [before, after] = [was, now].map(|label| label.map(String::from));
                changed.push(Changed { event: id.to_string(), before, after, confidence });
            }
        }
        changed
    }
}
