//! A label must keep its meaning.
//!
//! With many reports on an event, a model of confusion can turn into a clustering of events, and hang a label on a
//! cluster that the crowd calls by another. The sign of that needs no truth: over the events that were given the label,
//! another has the greater mean share of the votes, by more than the luck of who has voted explains.

use serde::Serialize;

use super::Collectives;
use crate::error::Result;
use crate::math::fixed;
use crate::shard::Shard;

/// A label that fewer events have, in number or as a share of all, may rightly be won against the votes every time.
const FEWEST_EVENTS: i64 = 5;
const LEAST_SHARE: f64 = 0.02;

/// A label that has lost its meaning.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Drift {
    pub label: usize,
    /// The events that were given it, and its mean share of their votes.
    pub events: u64,
    pub share: f64,
    /// The label with the greatest share there.
    pub rival: usize,
    pub rival_share: f64,
}

/// The label that is furthest behind on its own events, if any is. `verdict` gives the label of an own event, and `votes`
/// has the weight of each own cell's reports. Candidates have no meaning across events, so only a matrix is looked at.
pub fn drift(
    shard: &Shard,
    verdict: impl Fn(usize) -> usize,
    votes: &[i64],
    peers: &mut dyn Collectives,
) -> Result<Option<Drift>> {
    let Some(labels) = shard.matrix_labels() else { return Ok(None) };
    let mut given = vec![0; labels];
    (0..shard.events.own.len()).for_each(|event| given[verdict(event)] += 1);
    let given = peers.sum(&given)?;
    let is_common = |events: i64| events >= FEWEST_EVENTS && events as f64 >= LEAST_SHARE * shard.sizes.events as f64;
    let common: Vec<usize> = (0..labels).filter(|&label| is_common(given[label])).collect();

    // A row has the sums of each label's shares, and then the sum of one over the events' reports.
    let mut sums = vec![0; common.len() * (labels + 1)];
    for (event, votes) in votes.chunks_exact(labels).enumerate() {
        let Ok(row) = common.binary_search(&verdict(event)) else { continue };
        let row = &mut sums[row * (labels + 1)..];
        let total = votes.iter().sum::<i64>().max(1) as f32;
        row.iter_mut().zip(votes).for_each(|(share, &votes)| *share += fixed::from_share(votes as f32 / total));
        row[labels] += fixed::from_share(1.0 / shard.event_reports[event].max(1) as f32);
    }
    let sums = peers.sum(&sums)?;
    let behind = common.iter().zip(sums.chunks_exact(labels + 1)).filter_map(|(&label, sums)| {
        let rival = (0..labels).max_by_key(|&other| sums[other])?;
        let events = given[label] as f64;
        let [share, rival_share, variance] = [label, rival, labels].map(|place| fixed::to_real(sums[place]) / events);
        let standard_error = ((share + rival_share) * variance / events).sqrt();
        (rival_share - share > standard_error).then_some(Drift {
            label,
            events: events as u64,
            share,
            rival,
            rival_share,
        })
    });
    Ok(behind.max_by(|a, b| (a.rival_share - a.share).total_cmp(&(b.rival_share - b.share))))
}
