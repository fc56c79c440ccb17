//! The kinds of input file, and the options with which the user says how to read them.

use std::path::PathBuf;
use std::str::FromStr;

use corroborate_core::error::printable;
use corroborate_core::remedy::{COLUMNS, Remedy};
use corroborate_core::table::OPTIONAL_COLUMNS;
use serde::{Deserialize, Serialize};

/// The longest record that is read, in bytes. The limit stops an unclosed quote from filling the memory.
pub const MAX_RECORD: usize = 16 << 20;

/// In `--columns`, this stands for the name of a workbook's sheet.
pub const SHEET: &str = "@sheet";
/// In `--columns`, this gives each label in a list a new agent.
pub const ANONYMOUS: &str = "@anonymous";

/// What a file holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    #[default]
    Reports,
    Graph,
    Truth,
    Gold,
    Groups,
    Skills,
}

impl Kind {
    pub const COUNT: usize = Self::Skills as usize + 1;
    pub(crate) const ALL: [Self; Self::COUNT] =
        [Self::Reports, Self::Graph, Self::Truth, Self::Gold, Self::Groups, Self::Skills];

    /// Returns the name that messages use for this kind.
    pub(crate) fn name(self) -> &'static str {
        ["reports", "graph", "truth", "gold", "groups", "skills"][self as usize]
    }

    /// Returns the roles of the columns that are read. A file without a header has them in this order.
    pub(super) fn roles(self) -> &'static [&'static str] {
        match self {
            Self::Reports => &["agent", "event", "label"],
            Self::Graph => &["agent", "agent"],
            Self::Truth | Self::Gold => &["event", "label"],
            Self::Groups => &["agent", "group"],
            Self::Skills => &["agent", "skill"],
        }
    }

    /// Returns the roles of the columns that are read only if the user names them.
    pub(super) fn optional_roles(self) -> impl Iterator<Item = &'static str> {
        OPTIONAL_COLUMNS.iter().filter(move |_| self == Self::Reports).map(|column| column.name)
    }

    /// Returns the flag that names the columns of this kind of file.
    pub fn flag(self) -> Remedy<'static> {
        let flags = ["columns", "graph-columns", "truth-columns", "gold-columns", "groups-columns", "skills-columns"];
        Remedy::reading(flags[self as usize])
    }

    /// Whether a row is an agent and one fact about it. Skills are stored in the same table as groups.
    pub fn is_about_agents(self) -> bool {
        matches!(self, Self::Groups | Self::Skills)
    }

    /// Whether a row is an event and its known label.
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

/// How to read the input files. The fields that serde skips are set by the program, and not by the user.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadOptions {
    pub columns: ColumnNames,
    pub graph_columns: Option<GraphColumns>,
    pub truth_columns: ColumnNames,
    pub gold_columns: ColumnNames,
    pub group_columns: ColumnNames,
    pub skill_columns: ColumnNames,
    /// The reports are a grid with a row for each event and a column for each agent.
    pub wide: bool,
    /// The reports are a grid with a row for each agent and a column for each event.
    pub by_agent: bool,
    /// Keep a leading apostrophe, which is otherwise removed where it protects a cell from running as a formula.
    pub verbatim: bool,
    /// Whether files of reports start with a header. If this is `None`, the reader works it out.
    pub header: Option<bool>,
    /// The marks that mean "no label". They replace the default ones, such as `NA`.
    pub missing: Option<Vec<String>>,
    /// If set, an answer is a set of options that are separated by any of these characters.
    pub multi_select: Option<String>,
    pub encoding: Option<String>,
    pub sheet: Option<String>,
    pub dates: Option<DateOrder>,
    pub graph_format: Option<GraphFormat>,
    /// The id of the first agent, for a graph whose nodes have only numbers.
    pub graph_from: Option<u32>,
    /// A file without rows is accepted.
    #[serde(skip)]
    pub allow_empty: bool,
    /// All rows are to be removed from a model.
    #[serde(skip)]
    pub are_removals: bool,
    /// For files of changes: read only the rows that remove data (`true`), or only those that add data (`false`).
    #[serde(skip)]
    pub removals: Option<bool>,
    /// For files of changes: the folder that holds them. Only the names below it say what a file holds.
    #[serde(skip)]
    pub batch: PathBuf,
    /// Record the event of each row of a wide table. A truth or gold file with one column is matched to those rows.
    #[serde(skip)]
    pub keeps_rows: bool,
    /// If a worker reads more rows than this, it discards them and keeps only sketches that count their ids.
    #[serde(skip)]
    pub most_rows: Option<u64>,
    /// The bytes of memory that a process may use. If the user gives none, loading fills in what the system allows.
    #[serde(skip)]
    pub memory_limit: Option<u64>,
}

impl ReadOptions {
    /// Returns the columns that the user has named for a role in a kind of file.
    pub fn given(&self, kind: Kind, role: &str) -> Option<&str> {
        match kind {
            Kind::Reports => self.columns.of(role),
            Kind::Truth => self.truth_columns.of(role),
            Kind::Gold => self.gold_columns.of(role),
            Kind::Groups => self.group_columns.of(role),
            Kind::Skills => self.skill_columns.of(role),
            Kind::Graph => None,
        }
    }

    /// Whether files of this kind are grids, which have a label in every cell.
    pub fn is_grid(&self, kind: Kind) -> bool {
        kind == Kind::Reports && (self.wide || self.by_agent)
    }
}

/// Declares [`ColumnNames`] and its look-up by name from one list of roles.
macro_rules! roles {
    ($($role:ident),*) => {
        /// The columns that `--columns` or a similar flag names for each role, as the user wrote them.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        pub struct ColumnNames {
            $(pub $role: Option<String>,)*
        }

        impl ColumnNames {
            pub(super) const ROLES: &[&str] = &[$(stringify!($role)),*];

            pub(super) fn entry(&mut self, role: &str) -> Option<&mut Option<String>> {
                [$(&mut self.$role),*].into_iter().nth(Self::ROLES.iter().position(|known| *known == role)?)
            }

            pub(super) fn of(&self, role: &str) -> Option<&str> {
                [$(&self.$role),*][Self::ROLES.iter().position(|known| *known == role)?].as_deref()
            }
        }
    };
}

// Every role that a column can have, in any kind of file. Each of the reports' optional columns is one.
roles!(agent, event, label, time, group, skill);

/// The columns that `--graph-columns` names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GraphColumns {
    pub ends: [String; 2],
    pub weight: Option<String>,
    /// The reader has found these columns by their ids, and the user has not named them.
    #[serde(skip)]
    pub is_guessed: bool,
}

impl FromStr for GraphColumns {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut names: [Option<String>; 3] = Default::default();
        let malformed = || "write it as SOURCE,TARGET[,WEIGHT], or as source=NAME,target=NAME[,weight=NAME]".to_owned();
        for (position, part) in text.split(',').enumerate() {
            let role =
                |(role, name)| Some((["source", "target", "weight"].iter().position(|known| *known == role)?, name));
            let (position, name) = part.trim().split_once('=').and_then(role).unwrap_or((position, part));
            let entry = names.get_mut(position).filter(|entry| entry.is_none() && !name.trim().is_empty());
            *entry.ok_or_else(malformed)? = Some(name.trim().into());
        }
        let [Some(source), Some(target), weight] = names else { return Err(malformed()) };
        Ok(Self { ends: [source, target], weight, is_guessed: false })
    }
}

impl ColumnNames {
    /// Parses pairs such as `agent=who,event=what`. Only the roles of that `kind` of file are allowed.
    pub(super) fn parse(text: &str, kind: Kind) -> Result<Self, String> {
        let roles: Vec<&str> = kind.roles().iter().copied().chain(kind.optional_roles()).collect();
        let mut names = Self::default();
        let mut last = "";
        for part in text.split(',') {
            let (role, name) = part.split_once('=').unwrap_or(("", part));
            let role = if role.trim() == "truth" && !roles.contains(&"agent") { "label" } else { role.trim() };
            match (names.entry(role).filter(|_| roles.contains(&role)), name.trim()) {
                (Some(entry @ None), name) if !name.is_empty() => (*entry, last) = (Some(name.into()), role),
                // A part without `=` continues the previous name, which contains a comma.
                (None, _) if role.is_empty() && !last.is_empty() => {
                    names.entry(last).into_iter().flatten().for_each(|name| *name = format!("{name},{part}"));
                }
                _ => {
                    let required = kind.roles().join("=NAME,");
                    let optional: String = kind.optional_roles().map(|role| format!("[,{role}=NAME]")).collect();
                    return Err(format!("write it as {required}=NAME{optional}, each role at most once"));
                }
            }
        }
        Ok(names)
    }

    /// Whether any role uses a term, as `agent=@sheet+user` uses `@sheet`.
    pub(super) fn mention(&self, term: &str) -> bool {
        self.given().any(|given| given.split('+').any(|one| one.trim() == term))
    }

    /// Writes a `--columns` flag with these names and some `new` ones, ready to paste into a shell.
    pub(super) fn flag_with(&self, new: &[(&str, String)]) -> String {
        let written = |role: &&str| {
            let name = new.iter().find(|named| named.0 == *role).map(|named| &*named.1).or(self.of(role))?;
            Some(format!("{role}={}", printable(name)))
        };
        COLUMNS.of(&Self::ROLES.iter().filter_map(written).collect::<Vec<_>>().join(",")).to_string()
    }

    /// Returns what the user wrote for each role that they named.
    pub(super) fn given(&self) -> impl Iterator<Item = &str> {
        Self::ROLES.iter().filter_map(|role| self.of(role))
    }
}
