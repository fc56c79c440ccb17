//! Summarises when the members of a bloc made their first reports. The accounts of a ring tend to start together.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_mesh::Mesh;
use serde::{Deserialize, Serialize};

use crate::dataflow::WorkerData;
use crate::dataflow::load::FirstReports;

const SECONDS_IN_A_DAY: f64 = 86_400.0;

/// Formats a time as a date in UTC, or as a number in the unit of the time column.
pub fn shown_time(time: f64, is_date: bool) -> String {
    match chrono::DateTime::from_timestamp(time as i64, 0).filter(|_| is_date) {
        Some(date) => date.naive_utc().to_string(),
        None => time.to_string(),
    }
}

/// When the members of a bloc first reported. The times are dates in UTC, or numbers in the unit of the time column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Onset {
    /// When the first member started.
    pub earliest: String,
    /// When half of them had started.
    pub median: String,
    /// When the last one started.
    pub latest: String,
    /// The length of the shortest period in which half of the members started.
    pub half_within: String,
}

impl Onset {
    /// `times` must be sorted, and must not be empty.
    fn of(times: &[f64], are_dates: bool) -> Self {
        let shown = |time: f64| shown_time(time, are_dates);
        let halves = times.windows(times.len().div_ceil(2));
        let span = halves.map(|half| half[half.len() - 1] - half[0]).fold(f64::INFINITY, f64::min);
        Self {
            earliest: shown(times[0]),
            median: shown(times[(times.len() - 1) / 2]),
            latest: shown(times[times.len() - 1]),
            half_within: if are_dates { format!("{:.2} days", span / SECONDS_IN_A_DAY) } else { span.to_string() },
        }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct FirstReport {
    bloc: u64,
    time: f64,
}

/// Returns the onset of each of a few blocs, on every worker. There are `blocs` of them, and `position` says which one
/// a local agent is in, if any.
pub fn of_blocs(
    mesh: &mut Mesh,
    data: &WorkerData,
    first: &FirstReports,
    blocs: usize,
    position: impl Fn(usize) -> Option<usize>,
) -> Result<Vec<Option<Onset>>> {
    let workers = mesh.workers();
    let has_time = |&agent: &usize| !data.shard.reports.of(agent).is_empty() && !first.times[agent].is_nan();
    let members = (0..data.shard.local_agents()).filter(has_time);
    let starts =
        members.filter_map(|agent| Some(FirstReport { bloc: position(agent)? as u64, time: first.times[agent] }));
    let mut times = vec![Vec::new(); blocs];
    mesh.shuffle(starts.map(|start| (start.bloc as usize % workers, start)), |FirstReport { bloc, time }| {
        times[bloc as usize].push(time);
    })?;
    // Each bloc's times are on one worker, and the other workers have `None` for it.
    let onsets = times.into_iter().map(|mut times| {
        times.sort_unstable_by(f64::total_cmp);
        (!times.is_empty()).then(|| Onset::of(&times, first.are_dates))
    });
    mesh.all_reduce(onsets.collect(), |all: Vec<_>, more| all.into_iter().zip(more).map(|(a, b)| a.or(b)).collect())
}
