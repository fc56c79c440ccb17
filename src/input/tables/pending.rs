//! Rows whose meaning depends on other files, or on other workers' parts of the same one.

use serde::{Deserialize, Serialize};

use crate::input::options::Kind;

#[derive(Clone, Default)]
pub struct Pending {
    /// With the links that this worker has read, between places from 0.
    pub graphs: Vec<(Unplaced, Vec<[u32; 2]>)>,
    pub selections: Vec<Selection>,
    pub by_row: Vec<ByRow>,
    /// The events of a wide table, each with its row's number within the piece that this worker has read.
    pub row_events: Vec<(u64, String)>,
}

/// A graph whose nodes have yet to be matched with the agents.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Unplaced {
    pub path: String,
    pub format: String,
    pub size: u32,
    /// Ways to name every node, the likeliest first. Without one, the ids are the nodes' places from 0 or from 1.
    pub namings: Vec<Vec<String>>,
    /// The rows that this worker has read, and those that the file should have.
    pub rows: u64,
    pub rows_due: Option<u64>,
}

/// An answer that picks any number of options.
#[derive(Clone)]
pub struct Selection {
    pub kind: Kind,
    pub agent: String,
    pub event: String,
    pub question: String,
    pub chosen: Vec<String>,
    pub time: Option<i128>,
}

/// A file of known labels that has one column.
#[derive(Clone)]
pub struct ByRow {
    pub path: String,
    pub kind: Kind,
    pub labels: Vec<(u64, String)>,
    /// Its rows, with the blank ones.
    pub rows: u64,
}

/// One id from several values. No two lists of values give the same.
pub fn joined<'a>(values: impl IntoIterator<Item = &'a str>) -> String {
    values.into_iter().map(|value| value.replace('\\', "\\\\").replace('|', "\\|")).collect::<Vec<_>>().join("|")
}
