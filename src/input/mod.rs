//! Files in. Reports, graphs, truth and gold share one reader; `docs/input.md` says what it accepts.
//!
//! Reading has three steps, so that workers can share it: [`list`] and [`probe`] the files, survey
//! each byte range for quoted line breaks, and read each piece into [`Tables`].

mod changes;
mod columns;
mod counts;
mod dialect;
mod dictionary;
mod files;
mod header;
mod jsonl;
mod labels;
mod parquet;
mod piece;
mod rows;
mod scan;
mod stream;
mod tables;
mod text;
mod time;
mod wide;

pub use changes::{kind_of_change, removes_by_name};
pub use columns::ColumnNames;
pub use counts::Counts;
pub use dictionary::{Dictionary, Numbering};
pub use files::{File, list, signature};
pub use labels::Labels;
pub use piece::{pieces, probe, starts};
use serde::{Deserialize, Serialize};
pub use tables::{FileNote, Known, Tables};

/// The longest record, in bytes.
const MAX_RECORD: usize = 16 << 20;

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Reports,
    Graph,
    Truth,
    Gold,
    Groups,
}

impl Kind {
    /// What the columns that are read mean, in the order that a file without a header has them.
    fn roles(self) -> &'static [&'static str] {
        match self {
            Self::Reports => &["agent", "event", "label"],
            Self::Graph => &["agent", "agent"],
            Self::Truth | Self::Gold => &["event", "label"],
            Self::Groups => &["agent", "group"],
        }
    }
}

/// What the user has said about the files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadOptions {
    pub columns: ColumnNames,
    pub wide: bool,
    /// Leave a leading apostrophe alone.
    pub verbatim: bool,
    /// Whether report files start with a header, where that is not to be worked out.
    pub header: Option<bool>,
    /// A file may have no rows.
    #[serde(skip)]
    pub allow_empty: bool,
    /// In files of changes, take only the rows that remove (`true`) or only those that add.
    #[serde(skip)]
    pub removals: Option<bool>,
}

#[cfg(test)]
mod tests;
