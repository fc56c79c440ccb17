//! What loading records besides the data: how the inputs were read, and the true labels to score against. The methods
//! never see any of it.

use std::sync::Arc;

use corroborate_core::error::Result;
use corroborate_core::table::{MergeCounts, Time};
use corroborate_input::{Counts, FileNote, Judge, Kind};
use corroborate_mesh::Mesh;

use super::data::WorkerData;

/// When each local agent first reported.
pub struct FirstReports {
    pub times: Vec<f64>,
    /// Whether the times are seconds since 1970, as opposed to numbers in some other unit.
    pub are_dates: bool,
}

impl FirstReports {
    /// Takes the times from a model's data, if it has any. An agent without a time gets NaN.
    pub fn of(mesh: &mut Mesh, data: &WorkerData, are_dates: bool) -> Result<Option<Self>> {
        let first = |agent| data.times_of(agent).min().map_or(f64::NAN, Time::seconds);
        let has_times = mesh.any(data.shard.reports.optional.has_times())?;
        Ok(has_times.then(|| Self { times: (0..data.shard.local_agents()).map(first).collect(), are_dates }))
    }
}

/// The true label of a local event.
#[derive(Clone, Copy)]
pub struct TrueLabel {
    pub event: u32,
    /// The label's position in the event's row, if it is there.
    pub position: Option<u16>,
    /// The label's [`label_key`](super::label_key).
    pub key: u64,
}

/// The record of how the data was loaded. Reading starts it, and each later step adds to it. In the end, all fields but
/// `truth` and `first_reports` are the same on every worker.
#[derive(Clone, Default)]
pub struct Account {
    pub counts: Counts,
    /// How each file was read.
    pub notes: Arc<Vec<FileNote>>,
    pub warnings: Vec<String>,
    /// The number of spellings that were merged into another spelling of the same label, such as "Yes" into "yes".
    pub merged_spellings: usize,
    /// The true labels of local events, sorted by event.
    pub truth: Vec<TrueLabel>,
    /// `None` if the reports have no times.
    pub first_reports: Option<Arc<FirstReports>>,
    /// The judge of how the reports were read. Only worker 0 has it, and only until the totals have been checked.
    pub(super) judge: Option<Arc<Judge>>,
    /// Those of [`Kind::Truth`] and [`Kind::Gold`] whose label column the user has named.
    pub(super) named_labels: Vec<Kind>,
}

impl Account {
    /// The first file of a kind, for a message.
    pub(super) fn file_of(&self, kind: Kind) -> Option<String> {
        self.notes.iter().find(|note| note.kind == kind).map(|note| note.path.clone())
    }
}

/// Adds the results of merging repeated answers to the counts from reading.
pub fn with_merged(mut counts: Counts, merged: MergeCounts) -> Counts {
    counts.repeated_reports = merged.repeated;
    counts.superseded_reports = merged.superseded;
    counts.conflicting_reports = merged.conflicting;
    counts.outvoted_reports = merged.outvoted;
    counts
}
