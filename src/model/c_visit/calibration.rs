//! Turns total evidence into confidences that match how often the labels are right.
//!
//! The model assumes that reports are independent given the true label. Real reports are not, because an event that
//! misleads one agent also misleads others. After the fit, we measure the correlation between the *residuals* of two
//! reports on one event. A residual is 1 if the report is right and 0 if not, minus the chance of that under the model.
//!
//! The evidence is then discounted in two ways. It is divided by a *temperature*, and a small probability, the *floor*,
//! is spread over all labels.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::{argmax, fixed, slices};
use corroborate_core::shard::Shard;
use serde::{Deserialize, Serialize};

use crate::runaway::log_odds_sparing;
use crate::{Collectives, Statistics, Sums};

/// A packed residual is stored in units of 1 / `UNIT`.
const UNIT: f32 = 1024.0;
/// Events with more reports than this are skipped, because their packed residuals could overflow.
const MAX_REPORTS: u32 = 1 << 19;
/// How fast the temperature rises with the correlation and an event's reports.
const WARMING: f32 = 5.0;
/// How fast the floor rises with the correlation.
const FLOOR_SLOPE: f32 = 4.0;
const MAX_FLOOR: f32 = 0.4;
/// An event with this many reports has half the floor.
const FLOOR_REPORTS: f32 = 10.0;
/// If both other variants prefer another label, the best label loses this share of its lead.
const DISSENT: f32 = 0.1;
/// Below this correlation, [`DISSENT`] is scaled down. There the model fits, and the simpler variants are merely worse.
const MISFIT: f32 = 0.03;
/// The prior standard deviations of how far gold moves the logarithm of the temperature, and the floor.
const SPREADS: [f32; 2] = [0.7, 0.3];

/// Packs a residual into the low half of a word and its square into the high half, so that one exchange sums both.
#[inline(always)]
pub fn packed(residual: f32) -> i64 {
    let whole = |value: f32| fixed::from_share(value * (UNIT / (1 << 20) as f32));
    whole(residual) + (whole(residual * residual) << 32)
}

/// Sums over events from which the correlation between two residuals on one event follows.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Moments {
    /// The products of two different residuals. An event's are divided by its reports less one, so that it counts by
    /// its reports and not by their pairs.
    products: i64,
    squares: i64,
    residuals: i64,
    reports: i64,
}

impl Moments {
    /// Adds one event with a `weight`.
    pub fn add(&mut self, weight: f64, products: f64, squares: f64, residuals: f64, reports: f64) {
        self.products += fixed::from_real(weight * (products / (reports - 1.0)));
        self.squares += fixed::from_real(weight * squares);
        self.residuals += fixed::from_real(weight * residuals);
        self.reports += fixed::from_real(weight * reports);
    }
}

/// The moments for each true label, from the totals of [`packed`] residuals. An event counts by its nu.
///
/// `residuals` has a row of `width` sums for each local event, which starts with those totals.
pub fn moments(shard: &Shard, nu: &[f32], residuals: &[i64], width: usize) -> Vec<Moments> {
    let labels = shard.sizes.labels;
    let mut sums = vec![Moments::default(); labels];
    let events = residuals.chunks_exact(width).zip(nu.chunks_exact(labels)).zip(&shard.event_reports);
    for ((packed, nu), &reports) in events.filter(|(_, reports)| (2..=MAX_REPORTS).contains(reports)) {
        for ((&packed, &nu), sums) in packed.iter().zip(nu).zip(&mut sums) {
            let low = i64::from(packed as i32);
            let [total, squares] = [low, (packed - low) >> 32].map(|sum| sum as f64 / f64::from(UNIT));
            sums.add(nu.into(), total * total - squares, squares, total, reports.into());
        }
    }
    sums
}

/// The correlation between two residuals on one event, over all shards.
pub fn correlation(moments: Vec<Moments>, peers: &mut dyn Collectives) -> Result<f32> {
    // The two constants in the variance keep the result near 0 if there are few reports or almost no errors.
    let mut covariance = 0.0;
    let mut variance = 10.0;
    for sums in moments.total(peers)? {
        let [products, squares, total, reports] =
            [sums.products, sums.squares, sums.residuals, sums.reports].map(fixed::to_real);
        let of_mean = total * total / reports.max(1e-6);
        covariance += products - of_mean;
        variance += (squares - of_mean).max(0.0) + 0.01 * reports;
    }
    Ok((covariance / variance).clamp(0.0, 0.3) as f32)
}

/// A calibration, with the total evidence of the local cells that it applies to.
pub struct Calibrated {
    pub calibration: Calibration,
    pub evidence: Sums,
    /// About how many events of the job would get another label if the communities ignored the graph.
    pub owed_to_links: Option<u64>,
}

/// How total evidence becomes the reported probabilities. It appears in `summary.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    /// The correlation between the residuals of two reports on one event.
    pub correlation: f32,
    /// A factor on the temperature, which gold labels may have moved from 1.
    pub temperature: f32,
    /// The probability that is spread over all labels, for an event with very few reports.
    pub floor: f32,
    log_prior: Vec<f32>,
    /// In the candidates form, the log odds of a label that no one gave. That label also gets the whole floor.
    #[serde(skip_serializing_if = "Option::is_none")]
    unclaimed: Option<f32>,
    /// The effective number of labels that an event can have.
    #[serde(skip)]
    pub choices: f32,
    /// See [`log_odds_sparing`].
    #[serde(skip)]
    pub spares_lone: bool,
}

impl Calibration {
    pub fn new(correlation: f32, log_prior: &[f32], choices: f32, unclaimed: Option<f32>) -> Self {
        let floor = (FLOOR_SLOPE * correlation).min(MAX_FLOOR);
        let log_prior = log_prior.into();
        Self { correlation, temperature: 1.0, floor, log_prior, unclaimed, choices, spares_lone: false }
    }

    /// A copy for a variant that has no label prior.
    pub fn without_prior(&self) -> Self {
        Self { log_prior: vec![0.0; self.log_prior.len()], ..self.clone() }
    }

    /// Writes an event's log odds before the discount. `reports` is its number of reports.
    pub fn log_odds(&self, evidence: &[i64], reports: u32, out: &mut [f32]) {
        log_odds_sparing(evidence, &self.log_prior, self.spares_lone && reports == 1, out);
    }

    /// Writes an event's probabilities. The discount never changes the order of the labels.
    pub fn apply(&self, evidence: &[i64], reports: u32, out: &mut [f32]) {
        self.log_odds(evidence, reports, out);
        let reports = reports.max(1) as f32;
        let temperature = self.temperature * (1.0 + WARMING * self.correlation * (reports - 1.0).powf(2.0 / 3.0));
        let floor = self.floor * FLOOR_REPORTS / (FLOOR_REPORTS + reports);
        out.iter_mut().for_each(|log| *log /= temperature);
        let Some(unclaimed) = self.unclaimed else {
            slices::softmax(out);
            let spread = floor / out.len() as f32;
            return out.iter_mut().for_each(|p| *p = (1.0 - floor) * *p + spread);
        };
        let unclaimed = (unclaimed - fixed::to_evidence(evidence.iter().copied().max().unwrap_or(0))) / temperature;
        out.iter_mut().for_each(|log| *log = log.exp());
        let total = out.iter().sum::<f32>() + unclaimed.min(60.0).exp();
        out.iter_mut().for_each(|odds| *odds *= (1.0 - floor) / total);
    }

    /// Moves some probability from an event's best label to a `rival`, which a `share` of the other variants prefer.
    /// The best label stays the best.
    pub fn lower_for_dissent(&self, row: &mut [f32], rival: usize, share: f32) {
        let best = argmax(row);
        let moved = DISSENT * share * (self.correlation / MISFIT).min(1.0) * (row[best] - row[rival]) / 2.0;
        let second =
            (0..row.len()).filter(|&position| position != best).map(|position| row[position]).fold(0.0, f32::max);
        let moved = moved.min((row[best] - second) / 3.0);
        (row[best], row[rival]) = (row[best] - moved, row[rival] + moved);
    }

    /// Adjusts the temperature and the floor to the gold events.
    ///
    /// It tries a grid of nearby values, and averages them, each weighted by how well it predicts the gold labels. A
    /// disputed event counts half, because such events are picked for review and are not typical.
    pub fn fitted_to_gold(
        self,
        shard: &Shard,
        totals: &[i64],
        is_disputed: &[bool],
        peers: &mut dyn Collectives,
    ) -> Result<Self> {
        let moves: Vec<[f32; 2]> =
            (-6..=8).flat_map(|heat| (-4..=4).map(move |floor| [0.25 * heat as f32, 0.15 * floor as f32])).collect();
        let moved = |[heat, floor]: [f32; 2]| Self {
            temperature: heat.exp(),
            floor: (self.floor + floor).clamp(0.0, 0.9),
            ..self.clone()
        };
        let (choices, mut logs): (Vec<Self>, _) = (moves.iter().copied().map(moved).collect(), vec![0; moves.len()]);
        for (&(event, label), &is_disputed) in shard.gold.iter().zip(is_disputed) {
            let evidence = &totals[shard.row(event as usize)];
            let mut probabilities = vec![0.0; evidence.len()];
            let weight = if is_disputed { 0.5 } else { 1.0 };
            for (choice, log) in choices.iter().zip(&mut logs) {
                choice.apply(evidence, shard.event_reports[event as usize], &mut probabilities);
                *log += fixed::from_real(weight * f64::from(probabilities[usize::from(label)].max(1e-3)).ln());
            }
        }
        let totals = peers.sum(&logs)?;
        let best = totals.iter().copied().max().unwrap_or(0);
        let log = |(&total, &[heat, floor]): (&i64, &[f32; 2])| {
            fixed::to_real(total - best) as f32 - 0.5 * ((heat / SPREADS[0]).powi(2) + (floor / SPREADS[1]).powi(2))
        };
        let mut weights: Vec<f32> = totals.iter().zip(&moves).map(log).collect();
        slices::softmax(&mut weights);
        Ok(moved([0, 1].map(|side| weights.iter().zip(&moves).map(|(weight, step)| weight * step[side]).sum())))
    }
}
