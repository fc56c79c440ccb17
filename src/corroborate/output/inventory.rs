//! The names of the files that this program writes, and the list in `summary.json` that records them.

use serde::{Deserialize, Serialize};

use super::checksum::Digest;

pub const SUMMARY: &str = "summary.json";
/// The key under which a summary lists the other files of its run.
pub const OUTPUTS: &str = "outputs";

/// The tables whose presence and format depend on a run's flags, each with its first columns. A later run may have to
/// remove these.
pub const TABLES: [(&str, &[&str]); 8] = [
    ("truths", &["event", "label", "confidence"]),
    ("candidates", &["event", "label", "probability"]),
    ("agents", &["agent", "reports", "links"]),
    ("confusion", &["agent", "truth", "label"]),
    ("blocs", &["bloc", "agents", "reports"]),
    ("swayed", &["event", "label", "bloc"]),
    ("changes", &["event", "before", "after"]),
    ("flag_changes", &["agent", "change", "bloc"]),
];
/// The other files that each command writes, without their extensions.
const OTHER_FILES: [&[&str]; 3] = [
    // `infer`, `update` and `compare`
    &["review", "communities", "report", "summary", "comparison"],
    // `simulate`
    &["reports", "edges", "truth", "members", "rings"],
    // `reproduce`
    &["accuracy-stay", "accuracy-switch", "mse-stay", "mse-switch", "graph", "rumour"],
];

/// The parsed name of a table's file or of one of its parts, such as `truths.csv` or `truths/part-00000.csv`.
pub struct TableFile<'a> {
    pub table: &'static str,
    pub columns: &'static [&'static str],
    pub extension: &'a str,
    pub is_part: bool,
}

impl<'a> TableFile<'a> {
    pub fn parse(name: &'a str) -> Option<Self> {
        let (stem, extension) = name.rsplit_once('.')?;
        let (stem, number) = stem.split_once("/part-").map_or((stem, None), |(stem, number)| (stem, Some(number)));
        let &(table, columns) = TABLES.iter().find(|(table, _)| *table == stem)?;
        let is_number = |number: &str| number.len() >= 5 && number.bytes().all(|byte| byte.is_ascii_digit());
        let is_valid = ["csv", "jsonl", "parquet"].contains(&extension) && number.is_none_or(is_number);
        is_valid.then_some(Self { table, columns, extension, is_part: number.is_some() })
    }
}

/// Returns whether this program writes files of this name. In a bucket, only unfinished uploads with such names may be
/// cleared away.
pub fn is_our_name(name: &str) -> bool {
    let (stem, extension) = name.split_once('.').unwrap_or_default();
    let is_other = OTHER_FILES.concat().contains(&stem) && ["csv", "json", "html", "svg"].contains(&extension);
    is_other || TableFile::parse(name).is_some()
}

/// A file that a run has written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ListedFile {
    /// The path within the folder of results.
    pub path: String,
    /// This is `None` for a file from an old release, which recorded no checksums.
    #[serde(flatten)]
    pub content: Option<Digest>,
}
