//! Notes on how each file was read, and on what remains to be checked after all files have been read.

use serde::{Deserialize, Serialize};

use super::id_samples::IdEvidence;
use crate::options::Kind;

/// The first row of a graph, truth or gold file, when it could be either a header or data. It is set aside until all
/// other ids are known.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Doubt {
    pub cells: [String; 2],
    /// The row is data if at least this many of its cells occur elsewhere as ids.
    pub needs: usize,
    /// The cells are common column names, so no warning is needed if the row turns out to be a header.
    pub has_known_names: bool,
    /// The row may hold the numbers of nodes and links. It is skipped if exactly this many links follow.
    pub links: Option<u64>,
}

/// A record of how one file was read. It is logged, and is used for the checks that need all files.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FileNote {
    pub path: String,
    pub kind: Kind,
    pub format: String,
    pub columns: String,
    pub has_header: bool,
    /// For reports, the indices of the columns that hold the ids and the label.
    pub positions: Vec<usize>,
    /// For a grid without ids, the role whose ids are the row numbers.
    pub numbers: Option<String>,
    /// The file is a grid with a row for each event.
    pub is_wide: bool,
    /// Set if the label has several columns. They are one-hot (`true`), or each is a separate question (`false`).
    pub is_one_hot: Option<bool>,
    /// Set if the times are dates (`true`), or numbers that cannot be seconds since 1970 (`false`).
    pub has_dates: Option<bool>,
    pub doubt: Option<Doubt>,
    pub evidence: Option<IdEvidence>,
    pub warnings: Vec<String>,
}
