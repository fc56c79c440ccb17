//! Each event's label as the evidence has it, and which labels a batch has changed.

use serde::{Deserialize, Serialize};

use crate::dataflow::answers::Workers;
use crate::dataflow::{Engine, Loaded, Mesh};
use crate::error::{Error, Result};
use crate::math::argmax;
use crate::model::{Calibration, Pool, Step, log_odds};
use crate::shard::Id;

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
        let own = data.shard.events.own_rows(data.shard.sizes.labels);
        board.evidence[..own.start].fill(0);
        board.evidence[own.end..].fill(0);
        Ok(())
    }

    /// Measures how far evidence is to be discounted. It leaves own events' totals on the board.
    pub fn calibration(&mut self, mesh: &mut Mesh<'_>) -> Result<Calibration> {
        let step = Step { shard: &self.data.shard, board: &mut self.board, round: self.round + 1 };
        self.model.calibrate(step, &mut Workers { mesh, data: &self.data })?.ok_or_else(not_revisable)
    }

    /// The label of each own event, from the totals on the board.
    pub fn verdicts(&mut self) -> Result<Vec<u16>> {
        let (shard, log_prior) = (&self.data.shard, self.model.revisable().ok_or_else(not_revisable)?.log_prior());
        let mut logs = vec![0.0; log_prior.len()];
        let best = |evidence: &[i64]| {
            log_odds(evidence, log_prior, &mut logs);
            argmax(&logs) as u16
        };
        let mut verdicts: Vec<u16> = self.board.evidence[shard.events.own_rows(log_prior.len())]
            .chunks_exact(log_prior.len())
            .map(best)
            .collect();
        shard.gold.iter().for_each(|&(event, label)| verdicts[event as usize] = label);
        Ok(verdicts)
    }

    /// The own events whose verdicts differ from those on the data that this was spliced from.
    pub fn changed(
        &self,
        verdicts: &[u16],
        old: &Loaded,
        old_verdicts: &[u16],
        calibration: Option<&Calibration>,
    ) -> Vec<Changed> {
        let (data, labels, mut changed) = (&*self.data, self.data.shard.sizes.labels, Vec::new());
        let confidence = |event: usize| {
            let (evidence, mut p) =
                (&self.board.evidence[(data.shard.events.own.start + event) * labels..][..labels], vec![0.0; labels]);
            calibration?.apply(evidence, data.shard.event_reports[event], &mut p);
            Some(p[usize::from(verdicts[event])])
        };
        let (mut before, mut after) =
            (old.events.ids.iter().zip(old_verdicts).peekable(), data.events.ids.iter().enumerate().peekable());
        let same_label: Vec<Option<u16>> = old.labels.names.iter().map(|name| data.labels.find(name)).collect();
        while let Some(id) = before.peek().map(|row| row.0).into_iter().chain(after.peek().map(|row| row.1)).min() {
            let was = before.next_if(|row: &(Id<'_>, _)| row.0 == id).map(|row| usize::from(*row.1));
            let event = after.next_if(|row| row.1 == id).map(|row| row.0);
            if was.and_then(|label| same_label[label]) != event.map(|event| verdicts[event]) {
                changed.push(Changed {
                    event: id.to_string(),
                    before: was.map(|label| old.labels.names[label].clone()),
                    after: event.map(|event| data.labels.names[usize::from(verdicts[event])].clone()),
                    confidence: event.and_then(confidence),
                });
            }
        }
        changed
    }
}
