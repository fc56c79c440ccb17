//! How a fit compares with the truth. Gold events are left out, since the method was told their labels.

use serde::{Deserialize, Serialize};

use crate::dataflow::{Answers, Loaded, Mesh};
use crate::error::Result;
use crate::math::{argmax, fixed};

const BINS: usize = 10;
/// A probability counts as at least this in the log loss, which is the precision of the outputs.
const LEAST: f32 = 1e-6;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Score {
    pub events: u64,
    pub accuracy: f64,
    /// Wilson's 95% interval.
    pub interval: [f64; 2],
    /// The mean over the labels that are true or chosen at least once.
    pub macro_f1: f64,
    pub log_loss: f64,
    /// Expected calibration error, over ten equal bins of confidence.
    pub calibration_error: f64,
}

pub fn wilson(share: f64, count: f64) -> [f64; 2] {
    let z2 = 1.959_964f64.powi(2);
    let spread = (z2 * (share * (1.0 - share) / count + z2 / (4.0 * count * count))).sqrt();
    [-spread, spread].map(|side| ((share + z2 / (2.0 * count) + side) / (1.0 + z2 / count)).clamp(0.0, 1.0))
}

impl Score {
    /// `None` if no event has a truth to score.
    pub fn of(mesh: &mut Mesh<'_>, data: &Loaded, answers: &Answers) -> Result<Option<Self>> {
        let (shard, labels) = (&data.shard, data.shard.sizes.labels);
        // The loss, the gap in each bin, and for each label (and one for all unreported ones): hits, truths, choices.
        let mut sums = vec![0; 1 + BINS + 3 * (labels + 1)];
        for &(event, truth) in data.truth.iter().filter(|row| shard.gold_of(row.0 as usize).is_none()) {
            let (nu, truth) = (answers.of(event as usize), truth.map_or(labels, usize::from));
            let chosen = argmax(nu);
            sums[0] -= fixed::from_real(f64::from(nu.get(truth).map_or(LEAST, |p| p.max(LEAST))).ln());
            sums[1 + ((nu[chosen] * BINS as f32) as usize).min(BINS - 1)] +=
                fixed::from_share(nu[chosen] - f32::from(u8::from(chosen == truth)));
            let by_label = &mut sums[1 + BINS..];
            by_label[3 * truth] += i64::from(chosen == truth);
            by_label[3 * truth + 1] += 1;
            by_label[3 * chosen + 2] += 1;
        }
        let sums = mesh.sum(&sums)?;
        let by_label: Vec<[f64; 3]> =
            sums[1 + BINS..].as_chunks().0.iter().map(|counts: &[i64; 3]| counts.map(|count| count as f64)).collect();
        let events: f64 = by_label.iter().map(|counts| counts[1]).sum();
        let accuracy = by_label.iter().map(|counts| counts[0]).sum::<f64>() / events;
        let f1: Vec<f64> = by_label
            .iter()
            .filter(|[_, truths, choices]| truths + choices > 0.0)
            .map(|[hits, truths, choices]| 2.0 * hits / (truths + choices))
            .collect();
        Ok((events > 0.0).then(|| Self {
            events: events as u64,
            accuracy,
            interval: wilson(accuracy, events),
            macro_f1: f1.iter().sum::<f64>() / f1.len() as f64,
            log_loss: fixed::to_real(sums[0]) / events,
            calibration_error: sums[1..=BINS].iter().map(|&gap| fixed::to_real(gap).abs()).sum::<f64>() / events,
        }))
    }
}
