//! What the events say of wrong answers. `voices` has the voices for each own candidate.

use crate::math::fixed;
use crate::model::{SharedTables, Sums};
use crate::shard::Shard;

/// Each own event with more than one voice: their number, and each possible truth's probability and voices. The last
/// is a label that no one gave.
fn truths<'a>(
    shard: &'a Shard,
    tables: &'a SharedTables,
    voices: &'a [f32],
) -> impl Iterator<Item = (f64, impl Iterator<Item = [f64; 2]> + Clone)> {
    let of_event = move |event: usize| {
        let (nu, voices) = (&tables.nu.own[shard.row(event)], &voices[shard.row(event)]);
        let candidates = nu.iter().zip(voices).map(|(&p, &voices)| [p, voices].map(f64::from));
        (
            f64::from(voices.iter().sum::<f32>()),
            candidates.chain([[f64::from(1.0 - nu.iter().sum::<f32>()).max(0.0), 0.0]]),
        )
    };
    (0..shard.events.own.len()).map(of_event).filter(|event| event.0 > 1.5)
}

/// The expected pairs of wrong voices on one event that agree, and all such pairs. No event counts for more than
/// its voices would with a hundred partners each.
pub fn coincidences(shard: &Shard, tables: &SharedTables, voices: &[f32]) -> [i64; 2] {
    let (mut sums, pairs) = ([0; 2], |voices: f64| voices * (voices - 1.0).max(0.0));
    for (all, truths) in truths(shard, tables, voices) {
        let alike = truths.clone().map(|[p, voices]| (1.0 - p) * pairs(voices)).sum::<f64>();
        let wrong = truths.map(|[p, voices]| p * pairs(all - voices)).sum::<f64>();
        fixed::add(&mut sums, &[alike, wrong].map(|count| fixed::from_real(count * (100.0 / all).min(1.0))));
    }
    sums
}

/// As [`super::calibration::moments`] for one label, where a residual is whether a voice is right.
pub fn moments(shard: &Shard, tables: &SharedTables, voices: &[f32]) -> Sums {
    let mut sums = vec![0; 4];
    for (all, truths) in truths(shard, tables, voices) {
        let [right, pairs] =
            truths.fold([0.0; 2], |sums, [p, voices]| [sums[0] + p * voices, sums[1] + p * voices * (voices - 1.0)]);
        fixed::add(&mut sums, &[pairs / (all - 1.0), right, right, all].map(fixed::from_real));
    }
    sums
}
