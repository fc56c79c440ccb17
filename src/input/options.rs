//! What the user has said about the files.

use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The longest record, in bytes.
pub const MAX_RECORD: usize = 16 << 20;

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
    pub(super) fn roles(self) -> &'static [&'static str] {
        match self {
            Self::Reports => &["agent", "event", "label"],
            Self::Graph => &["agent", "agent"],
            Self::Truth | Self::Gold => &["event", "label"],
            Self::Groups => &["agent", "group"],
        }
    }

    pub fn is_known_labels(self) -> bool {
        matches!(self, Self::Truth | Self::Gold)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum DateOrder {
    /// 8/15/2018
    MonthFirst,
    /// 15/8/2018
    DayFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum GraphFormat {
    /// Every row is a link between two agents, whatever else it holds
    Pairs,
    /// A row is two agents and a weight, and a link if that is above 0
    Weighted,
    /// A row is an agent and all its neighbours
    Adjacency,
    /// A square table with a row and a column for each agent
    Matrix,
    /// The format of the METIS partitioner
    Metis,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadOptions {
    pub columns: ColumnNames,
    /// A row is an event, and a column an agent.
    pub wide: bool,
    /// A row is an agent, and a column an event.
    pub by_agent: bool,
    /// Leave a leading apostrophe alone.
    pub verbatim: bool,
    /// Whether report files start with a header, where that is not to be worked out.
    pub header: Option<bool>,
    /// The marks that mean no label, in place of the usual ones.
    pub missing: Option<Vec<String>>,
    /// Answers are sets of options, with any of these characters between them.
    pub multi_select: Option<String>,
    pub encoding: Option<String>,
    pub sheet: Option<String>,
    pub dates: Option<DateOrder>,
    pub graph_format: Option<GraphFormat>,
    /// The id of the first agent in a graph that only numbers them.
    pub graph_from: Option<u32>,
    /// A file may have no rows.
    #[serde(skip)]
    pub allow_empty: bool,
    /// In files of changes, take only the rows that remove (`true`) or only those that add.
    #[serde(skip)]
    pub removals: Option<bool>,
    /// The folder below which the names of files of changes, and of their folders, say what they hold.
    #[serde(skip)]
    pub batch: PathBuf,
    /// Note the event of each row of a wide table, for known labels that go by row.
    #[serde(skip)]
    pub keeps_rows: bool,
    /// A worker that reads more rows keeps only sketches of them.
    #[serde(skip)]
    pub most_rows: Option<u64>,
}

impl ReadOptions {
    /// Whether a file is a table with a label in every cell.
    pub(super) fn is_grid(&self, kind: Kind) -> bool {
        kind == Kind::Reports && (self.wide || self.by_agent)
    }
}

/// The columns that `--columns` names, as the user wrote them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ColumnNames {
    pub agent: Option<String>,
    pub event: Option<String>,
    pub label: Option<String>,
    pub time: Option<String>,
}

impl FromStr for ColumnNames {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut names, mut last) = (Self::default(), "");
        for part in text.split(',') {
            let (role, name) = part.split_once('=').unwrap_or(("", part));
            match (names.slot(role.trim()), name.trim()) {
                (Some(slot @ None), name) if !name.is_empty() => (*slot, last) = (Some(name.into()), role.trim()),
                // A name may itself hold a comma.
                (None, _) if role.is_empty() && !last.is_empty() => {
                    names.slot(last).into_iter().flatten().for_each(|name| *name = format!("{name},{part}"));
                }
                _ => {
                    return Err(
                        "write it as agent=NAME,event=NAME,label=NAME[,time=NAME], each role at most once".into()
                    );
                }
            }
        }
        Ok(names)
    }
}

impl ColumnNames {
    pub(super) const ROLES: [&str; 4] = ["agent", "event", "label", "time"];

    fn slot(&mut self, role: &str) -> Option<&mut Option<String>> {
        match role {
            "agent" => Some(&mut self.agent),
            "event" => Some(&mut self.event),
            "label" => Some(&mut self.label),
            "time" => Some(&mut self.time),
            _ => None,
        }
    }

    pub(super) fn of(&self, role: &str) -> Option<&str> {
        match role {
            "agent" => self.agent.as_deref(),
            "event" => self.event.as_deref(),
            "label" => self.label.as_deref(),
            "time" => self.time.as_deref(),
            _ => None,
        }
    }
}
