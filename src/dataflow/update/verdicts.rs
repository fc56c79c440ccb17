//! Each event's label as the evidence has it, and which labels a batch has changed.

use serde::{Deserialize, Serialize};

use crate::dataflow::pool::Workers;
use crate::dataflow::{Engine, Loaded, Mesh};
use crate::error::{Error, Result};
use crate::math::argmax;
use crate::model::{Calibration, Pool, Step, log_odds};

pub(super) fn not_revisable() -> Error {
    Error::internal("this method cannot be updated")
}

/// An event whose label is another than before. A new event had none, and one without reports has none.
#[derive(Serialize, Deserialize)]
pub struct Changed {
    pub event: String,
    pub before: Option<String>,
    pub after: Option<String>,
    pub confidence: Option<f32>,
}

/// For each own event, the place of its label; and the confidence, where that has been worked out.
pub struct Verdicts {
    places: Vec<u16>,
    confidences: Vec<f32>,
}

impl Engine {
    /// Sums the messages afresh: own events get their totals, and copies are left at 0.
    pub fn total_evidence(&mut self, mesh: &mut Mesh<'_>) -> Result<()> {
        let (data, board) = (&*self.data, &mut self.board);
        board.evidence.fill(0);
        self.model.revisable().ok_or_else(not_revisable)?.send(Step {
            shard: &data.shard,
            board,
            round: self.round + 1,
        });
        Workers { mesh, data }.total_evidence(board)?;
        let own = data.shard.own_cells();
        board.evidence[..own.start].fill(0);
        board.evidence[own.end..].fill(0);
        Ok(())
    }

    /// Works out the candidates' state from the reports', everywhere.
    pub fn rebuild(&mut self, mesh: &mut Mesh<'_>) -> Result<()> {
        let (step, mut pool) = (
            Step { shard: &self.data.shard, board: &mut self.board, round: self.round + 1 },
            Workers { mesh, data: &self.data },
        );
        self.model.revisable().ok_or_else(not_revisable)?.rebuild(step, &mut pool)?;
        pool.share_nu(&mut self.board)
    }

    /// Measures how far evidence is to be discounted. It leaves own events' totals on the board.
    pub fn calibration(&mut self, mesh: &mut Mesh<'_>) -> Result<Calibration> {
        let step = Step { shard: &self.data.shard, board: &mut self.board, round: self.round + 1 };
        self.model.calibrate(step, &mut Workers { mesh, data: &self.data })?.ok_or_else(not_revisable)
    }

    /// The label of each own event: from the totals on the board, or with gold by the variant that it chooses.
    pub fn verdicts(&mut self, mesh: &mut Mesh<'_>) -> Result<Verdicts> {
        if mesh.count([self.data.shard.gold.len() as u64])? != [0] {
            let (answers, events) = (self.conclude(mesh)?, 0..self.data.shard.events.own.len());
            let (places, confidences) =
                events.map(|event| (argmax(answers.of(event)) as u16, answers.verdict(event).1)).unzip();
            return Ok(Verdicts { places, confidences });
        }
        let (shard, local) = (&self.data.shard, self.model.revisable().ok_or_else(not_revisable)?.local());
        let (log_prior, mut logs) = (local.map_or(&[][..], |model| model.log_prior()), Vec::new());
        let best = |event: usize| {
            logs.resize(shard.row(event).len(), 0.0);
            log_odds(&self.board.evidence[shard.own_cells()][shard.row(event)], log_prior, &mut logs);
            argmax(&logs) as u16
        };
        Ok(Verdicts { places: (0..shard.events.own.len()).map(best).collect(), confidences: Vec::new() })
    }

    /// The own events whose verdicts differ from those on the data that this was spliced from.
    pub fn changed(
        &self,
        verdicts: &Verdicts,
        old: &Loaded,
        old_verdicts: &Verdicts,
        calibration: Option<&Calibration>,
    ) -> Vec<Changed> {
        let (data, mut changed) = (&*self.data, Vec::new());
        let confidence = |event: usize| {
            let evidence = &self.board.evidence[data.shard.own_cells()][data.shard.row(event)];
            let mut p = vec![0.0; evidence.len()];
            calibration?.apply(evidence, data.shard.event_reports[event], &mut p);
            Some(p[usize::from(verdicts.places[event])])
        };
        let (mut before, mut after) =
            (old.events.ids.iter().enumerate().peekable(), data.events.ids.iter().enumerate().peekable());
        while let Some(id) = before.peek().into_iter().chain(after.peek()).map(|row| row.1).min() {
            let was =
                before.next_if(|row| row.1 == id).map(|row| old.label_name(row.0, old_verdicts.places[row.0].into()));
            let event = after.next_if(|row| row.1 == id).map(|row| row.0);
            let now = event.map(|event| data.label_name(event, verdicts.places[event].into()));
            if was != now {
                let (before, after) = (was.map(String::from), now.map(String::from));
                changed.push(Changed {
                    event: id.to_string(),
                    before,
                    after,
                    confidence: event
                        .and_then(|event| verdicts.confidences.get(event).copied().or_else(|| confidence(event))),
                });
            }
        }
        changed
    }
}
