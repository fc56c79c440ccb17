//! Fixed-point numbers, stored in `i64`.
//!
//! Integer addition gives the same sum in any order, so results do not depend on how the data is split among workers.
//! There are two scales: a fine one for *statistics*, and a coarser one for the *evidence* of reports.

use super::Lanes;
use super::lanes::ROUNDER;

/// The value 1 in a statistic. A sum overflows at 8.8e12.
const STATISTIC: f64 = (1 << 20) as f64;
/// The value 1 in evidence.
const EVIDENCE: f32 = (1 << 14) as f32;

/// Rounds a number to the scale of statistics.
#[inline(always)]
pub fn from_real(value: f64) -> i64 {
    (value * STATISTIC + 0.5f64.copysign(value)) as i64
}

/// The inverse of [`from_real`].
#[inline(always)]
pub fn to_real(sum: i64) -> f64 {
    sum as f64 / STATISTIC
}

/// Adds each lane of a row to the statistic at the same position. Lanes beyond the end of `sums` are ignored.
#[inline(always)]
pub fn add_lanes<L: Lanes>(row: L, sums: &mut [i64]) {
    for (sum, value) in sums.iter_mut().zip(&row.to_array()) {
        *sum = sum.wrapping_add(from_real((*value).into()));
    }
}

/// Adds one vector of sums to another.
#[inline(always)]
pub fn add(sums: &mut [i64], terms: &[i64]) {
    // This is inlined into the top crate, where the constructor of `zip` would remain a call.
    for index in 0..sums.len().min(terms.len()) {
        sums[index] = sums[index].wrapping_add(terms[index]);
    }
}

/// Rounds one report's evidence for a label to the scale of evidence, after clamping it to ±250.
#[inline(always)]
pub fn from_evidence(value: f32) -> i64 {
    let bounded = Lanes::min(Lanes::max(value, -250.0), 250.0);
    ((bounded * EVIDENCE + ROUNDER).to_bits() as i32 - ROUNDER.to_bits() as i32).into()
}

/// Adds up vectors of sums that have the same length.
pub fn total(parts: Vec<Vec<i64>>) -> Vec<i64> {
    let mut parts = parts.into_iter();
    let mut sums = parts.next().unwrap_or_default();
    parts.for_each(|terms| add(&mut sums, &terms));
    sums
}

/// Adds one report's row of evidence to its event's sums. It takes four labels at a time, so that it compiles to vector
/// instructions.
#[inline(always)]
pub fn add_evidence(sums: &mut [i64], values: &[f32]) {
    let (sum_fours, sum_rest) = sums.as_chunks_mut::<4>();
    let (fours, rest) = values.as_chunks::<4>();
    for (sums, &values) in sum_fours.iter_mut().zip(fours) {
        let mut new = *sums;
        for i in 0..4 {
            new[i] += from_evidence(values[i]);
        }
        *sums = new;
    }
    sum_rest.iter_mut().zip(rest).for_each(|(sum, &value)| *sum += from_evidence(value));
}

/// The inverse of [`from_evidence`].
#[inline(always)]
pub fn to_evidence(sum: i64) -> f32 {
    sum as f32 / EVIDENCE
}

/// A faster [`from_real`] for a value between -4 and 4.
#[inline(always)]
pub fn from_share(value: f32) -> i64 {
    ((value * STATISTIC as f32 + ROUNDER).to_bits() as i32 - ROUNDER.to_bits() as i32).into()
}
