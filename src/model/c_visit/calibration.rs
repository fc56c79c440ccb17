//! From evidence to confidences that can be trusted.
//!
//! The model takes reports to be independent given the truth. Real ones are not: an event that misleads one agent
//! misleads others. How far they are not is measured once the fit is done, and the evidence is discounted for it.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::math::{argmax, fixed, slices};
use crate::model::{Board, Pool, Sums};
use crate::shard::Shard;

/// The unit of a packed residual, and the most reports on an event whose residuals cannot overflow.
const UNIT: f32 = 1024.0;
const MOST_REPORTS: u32 = 1 << 19;
/// Shared errors that turn an event's verdict leave no residual, so what is measured is only a part.
const UNSEEN: f32 = 3.0;
const MOST_FLOOR: f32 = 0.1;
/// The choices that gold labels are asked about: a factor on the temperature, and a floor.
const LOG_FACTORS: std::ops::RangeInclusive<i32> = -6..=10;
const FLOORS: [f32; 6] = [0.0, 0.02, 0.05, 0.1, 0.2, 0.3];

/// Labels whose log odds are this close are tied. The random start leaves a gap of up to about half of it between
/// labels whose evidence is symmetric.
const TIE: f32 = 0.02;

/// Each label's log probability, up to a term. Labels that are tied for the first place get the same.
pub fn log_odds(evidence: &[i64], log_prior: &[f32], out: &mut [f32]) {
    let (base, mut top) = (evidence.iter().copied().max().unwrap_or(0), f32::MIN);
    for ((out, &sum), log_prior) in out.iter_mut().zip(evidence).zip(log_prior.iter().chain(std::iter::repeat(&0.0))) {
        *out = fixed::to_evidence(sum - base) + log_prior;
        top = top.max(*out);
    }
    out.iter_mut().filter(|log| top - **log < TIE).for_each(|log| *log = top);
}

/// The events of all shards to which the totals on the board give another label than nu does.
pub fn labels_turned(shard: &Shard, board: &Board, log_prior: &[f32], pool: &mut dyn Pool) -> Result<u64> {
    let (evidence, nu, mut logs) = (&board.evidence[shard.own_cells()], &board.nu[shard.own_cells()], Vec::new());
    let turns = |&event: &usize| {
        logs.resize(shard.row(event).len(), 0.0);
        log_odds(&evidence[shard.row(event)], log_prior, &mut logs);
        logs[argmax(&nu[shard.row(event)])] < logs[argmax(&logs)] && shard.gold_of(event).is_none()
    };
    Ok(pool.sum(&[(0..shard.events.own.len()).filter(turns).count() as i64])?[0] as u64)
}

/// A residual in the low half of a word and its square in the high half, so that one exchange sums both.
#[inline(always)]
pub fn packed(residual: f32) -> i64 {
    let whole = |value: f32| fixed::from_share(value * (UNIT / (1 << 20) as f32));
    whole(residual) + (whole(residual * residual) << 32)
}

/// For each true label, over own events weighted by nu: the products of two residuals, the squares, the residuals
/// and the reports. Each event counts by its reports, not by their pairs.
pub fn moments(shard: &Shard, board: &Board) -> Sums {
    let (labels, own) = (shard.sizes.labels, shard.events.own_rows(shard.sizes.labels));
    let mut sums = vec![[0; 4]; labels];
    let events = board.evidence[own.clone()]
        .chunks_exact(labels)
        .zip(board.nu[own].chunks_exact(labels))
        .zip(&shard.event_reports);
    for ((packed, nu), &reports) in events.filter(|(_, reports)| (2..=MOST_REPORTS).contains(reports)) {
        for ((&packed, &nu), sums) in packed.iter().zip(nu).zip(&mut sums) {
            let low = i64::from(packed as i32);
            let ([total, squares], reports) =
                ([low, (packed - low) >> 32].map(|sum| sum as f64 / f64::from(UNIT)), f64::from(reports));
            fixed::add(
                sums,
                &[(total * total - squares) / (reports - 1.0), squares, total, reports]
                    .map(|term| fixed::from_real(f64::from(nu) * term)),
            );
        }
    }
    sums.into_flattened()
}

/// The correlation of two residuals on one event, from the totals of [`moments`].
pub fn correlation(totals: &[i64]) -> f32 {
    // Few reports, or next to no errors, are no ground for a discount.
    let (mut covariance, mut variance) = (0.0, 10.0);
    for moments in totals.as_chunks::<4>().0 {
        let [products, squares, total, reports] = moments.map(fixed::to_real);
        let of_mean = total * total / reports.max(1e-6);
        covariance += products - of_mean;
        variance += (squares - of_mean).max(0.0) + 0.01 * reports;
    }
    (covariance / variance).clamp(0.0, 0.3) as f32
}

/// The discount that was found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    pub correlation: f32,
    /// A factor on the temperature, which gold labels may have moved from 1.
    pub temperature: f32,
    /// The probability that is spread over all labels.
    pub floor: f32,
    log_prior: Vec<f32>,
    /// Among candidates, the log odds of a label that no one gave. It also gets the floor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unclaimed: Option<f32>,
}

impl Calibration {
    pub fn new(correlation: f32, log_prior: &[f32]) -> Self {
        Self {
            correlation,
            temperature: 1.0,
            floor: (UNSEEN * correlation).min(MOST_FLOOR),
            log_prior: log_prior.into(),
            unclaimed: None,
        }
    }

    /// An event's probabilities. Their order is that of the evidence, whatever the discount.
    pub fn apply(&self, evidence: &[i64], reports: u32, out: &mut [f32]) {
        let temperature = self.temperature * (1.0 + UNSEEN * self.correlation * (reports.max(1) - 1) as f32);
        log_odds(evidence, &self.log_prior, out);
        out.iter_mut().for_each(|log| *log /= temperature);
        let Some(unclaimed) = self.unclaimed else {
            slices::softmax(out);
            let spread = self.floor / out.len() as f32;
            return out.iter_mut().for_each(|p| *p = (1.0 - self.floor) * *p + spread);
        };
        let unclaimed = (unclaimed - fixed::to_evidence(evidence.iter().copied().max().unwrap_or(0))) / temperature;
        out.iter_mut().for_each(|log| *log = log.exp());
        let total = out.iter().sum::<f32>() + unclaimed.min(60.0).exp();
        out.iter_mut().for_each(|odds| *odds *= (1.0 - self.floor) / total);
    }

    /// The discount under which the evidence of gold events best foretells their labels, held near this one.
    pub fn fitted_to_gold(self, shard: &Shard, board: &Board, pool: &mut dyn Pool) -> Result<Self> {
        let with_floors =
            |step: i32| FLOORS.map(|floor| Self { temperature: (0.25 * step as f32).exp(), floor, ..self.clone() });
        let choices: Vec<Self> = std::iter::once(self.clone()).chain(LOG_FACTORS.flat_map(with_floors)).collect();
        let mut logs = vec![0; choices.len()];
        for &(event, label) in &shard.gold {
            let evidence = &board.evidence[shard.own_cells()][shard.row(event as usize)];
            let mut probabilities = vec![0.0; evidence.len()];
            for (choice, log) in choices.iter().zip(&mut logs) {
                choice.apply(evidence, shard.event_reports[event as usize], &mut probabilities);
                *log += fixed::from_real(f64::from(probabilities[usize::from(label)].max(1e-3)).ln());
            }
        }
        let prior = |choice: &Self| {
            -0.5 * f64::from((choice.temperature.ln() / 0.5).powi(2) + ((choice.floor - self.floor) / 0.15).powi(2))
        };
        let scored = choices
            .into_iter()
            .zip(pool.sum(&logs)?)
            .map(|(choice, log)| (fixed::to_real(log) + prior(&choice), choice));
        Ok(scored.reduce(|best, next| if next.0 > best.0 { next } else { best }).map_or(self.clone(), |best| best.1))
    }
}
