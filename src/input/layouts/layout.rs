//! The description of a file's layout: which columns hold what, and how to interpret them.

use std::collections::BTreeSet;

use corroborate_core::error::{quoted, shown};
use serde::{Deserialize, Serialize};

use super::fields::{Field, spelled};
use super::missing::Marks;
use super::optional::PerOptional;
use crate::options::{DateOrder, Kind};
use crate::sources::{InputFile, PathColumns};
use crate::tables::{Doubt, FileNote, IdEvidence, Unplaced};

/// How to turn the records of one file into reports, links or known labels.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// The header. It is empty if the file has none.
    pub names: Vec<String>,
    pub shape: RowKind,
    /// A row with text beyond this many fields is an error. It usually has an unquoted separator in a value.
    pub max_fields: Option<usize>,
    /// In a file of changes, the column that says whether a row is added or removed.
    pub change: Option<usize>,
    /// A row is skipped as rejected if one of these fields has one of the listed values, ignoring case.
    pub rejections: Vec<(Field, Vec<String>)>,
    /// The marks that mean "no label", such as `NA`.
    pub missing: Marks,
    pub nested: JsonLabels,
    /// Blank lines are only spacing, so they do not count as rows.
    pub is_double_spaced: bool,
    pub platform: Option<String>,
    /// Why some roles of the reports have no column. The judge then refuses the file, and no row is read.
    pub unclear: Option<String>,
    pub evidence: Option<IdEvidence>,
    /// The nodes of a matrix or a METIS graph. They are matched with the agents after all files have been read.
    pub nodes: Option<Unplaced>,
    /// For a graph, the path columns that are used. They are numbered after the columns of the header.
    pub from_path: PathColumns,
    pub warnings: Vec<String>,
}

/// How to treat a label that is a JSON list or object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum JsonLabels {
    /// The label is the single value inside it.
    Unwrapped,
    #[default]
    Refused,
    /// The JSON text itself is the label, as when the user has named the column.
    Kept,
}

/// What one row of a file stands for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum RowKind {
    Long(Long),
    Grid(Grid),
    Links(Links),
    /// A single column of known labels. Each row belongs to the same row of a wide table of reports.
    #[default]
    ByRow,
}

/// Why some fields were chosen for a role.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Basis {
    /// The user has named these fields. Together they play the role.
    Given,
    /// A platform's rule names these fields. For an id they play the role together, and for a label they are
    /// alternatives.
    Platform,
    /// The names of these fields suit the role. They are alternatives.
    Name,
    /// The table has no header, so its columns are taken in order.
    Position,
}

/// The layout of a long table, in which a row has ids and a label for them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Long {
    /// The fields that make up each id, in the order of [`Kind::roles`]. The last role is in `labels`.
    pub ids: Vec<Vec<Field>>,
    /// The label's field. If there are several, each is a separate question, unless they are one-hot.
    pub labels: Vec<Field>,
    /// Why the fields of each role were chosen.
    pub bases: Vec<Basis>,
    /// If the label's fields are one-hot, the label that each of them stands for.
    pub one_hot: Option<Vec<String>>,
    /// The field of each optional column, if the user has named one.
    pub optional: PerOptional<Field>,
    /// The votes have no agents, and an event has several rows. So each vote is named after its row.
    pub numbers_votes: bool,
    pub dates: Option<DateOrder>,
    pub has_dates: Option<bool>,
    /// Fields that identify a platform's question, each with the only value that it may have.
    pub questions: Vec<(Field, String)>,
    /// Columns of flags that older rows set in place of a label, each with the label that it stands for.
    pub legacy_flags: Vec<(usize, String)>,
}

impl Long {
    /// Returns the fields of a report's agent, event and label.
    pub fn roles(&self) -> [&[Field]; 3] {
        [&self.ids[0], &self.ids[1], &self.labels]
    }

    pub fn time(&self) -> Option<&Field> {
        let [time, ..] = &self.optional;
        time.as_ref()
    }

    /// Returns the fields that a row must have: the ids, the labels, the optional columns and the questions.
    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        let questions = self.questions.iter().map(|question| &question.0);
        self.ids.iter().flatten().chain(&self.labels).chain(self.optional.iter().flatten()).chain(questions)
    }
}

/// The layout of a grid, in which every cell is a label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grid {
    /// A row is an agent and a column is an event. Otherwise it is the other way round.
    pub by_agent: bool,
    /// The fields of a row's id. If there are none, rows are numbered from 0.
    pub id: Vec<Field>,
    pub columns: Vec<usize>,
    /// The user has not chosen the columns, so all of them hold labels.
    pub takes_all: bool,
    /// The labels in the sample, if they are few. They tell a row of totals from an agent or event called `all`.
    pub scale: Option<BTreeSet<String>>,
}

impl Grid {
    /// Whether a row's name says that it sums up the other rows.
    pub fn is_total(&self, row: &[String]) -> bool {
        self.id.iter().filter_map(|id| row.get(id.column()?)).any(|name| super::names::is_total(name))
    }
}

/// The layout of a graph that is stored as a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Links {
    /// Each row is one link. If [`Layout::nodes`] is set, the ends are positions counted from 1, and not ids.
    Pairs { ends: [usize; 2], weight: Option<Weight> },
    /// Each row is an agent and its neighbours. A cell may hold several ids, with any of the `separators` between them.
    Adjacency {
        separators: String,
        /// The columns of the agent and of its neighbours, if the table also has other columns.
        columns: Option<[usize; 2]>,
    },
    Matrix {
        has_row_names: bool,
        /// The names of the columns, if they have any.
        names: Vec<String>,
    },
    /// Each line lists the neighbours of one node. The first `before` numbers are skipped, and each neighbour takes
    /// `stride` numbers.
    Metis { before: usize, stride: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Weight {
    pub column: usize,
    /// A weight of 0 means no link. This is false if the column might be something else, such as a time or a type.
    pub zero_is_no_link: bool,
}

/// The outcome of detecting a layout: the layout, and where in the sample the data starts.
#[derive(Default)]
pub struct Detected {
    pub layout: Layout,
    /// How many rows at the top are titles.
    pub titles: usize,
    /// The first row that is certainly data.
    pub first_row: usize,
    pub doubt: Option<Doubt>,
}

/// An error in a sample: the index of the row, and the message.
pub type RowError = (usize, String);

impl Layout {
    /// Returns the given columns without those that come from the file's path.
    fn in_file(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        columns.into_iter().filter(|&column| self.from_path.is_empty() || column < self.names.len()).collect()
    }

    /// Returns the columns that every row must have.
    pub fn needed(&self) -> Vec<usize> {
        match &self.shape {
            RowKind::Long(long) => long.fields().filter_map(Field::column).collect(),
            RowKind::Grid(grid) => grid.id.iter().filter_map(Field::column).collect(),
            RowKind::Links(Links::Pairs { ends, .. }) => self.in_file(*ends),
            _ => Vec::new(),
        }
    }

    /// Returns every column of the file that is read.
    pub fn used(&self) -> Vec<usize> {
        let others: Vec<usize> = match &self.shape {
            RowKind::Long(long) => long.legacy_flags.iter().map(|(column, _)| *column).collect(),
            RowKind::Links(Links::Adjacency { columns: Some(columns), .. }) => columns.into(),
            RowKind::Grid(grid) => grid.columns.clone(),
            RowKind::Links(Links::Pairs { weight, .. }) => self.in_file(weight.map(|weight| weight.column)),
            _ => (0..self.names.len()).collect(),
        };
        let rejections = self.rejections.iter().filter_map(|rejection| rejection.0.column());
        self.needed().into_iter().chain(others).chain(rejections).chain(self.change).collect()
    }

    /// Whether a row's meaning depends on its position in the file. Such text cannot be divided by byte range.
    pub fn counts_rows(&self) -> bool {
        match &self.shape {
            RowKind::Long(long) => long.numbers_votes,
            RowKind::Grid(grid) => grid.id.is_empty(),
            RowKind::ByRow | RowKind::Links(Links::Matrix { .. } | Links::Metis { .. }) => true,
            _ => false,
        }
    }

    /// Describes the chosen columns for the log, as in `agent = "worker", event = "task"`.
    pub fn describe(&self, kind: Kind) -> String {
        let names = || self.names.iter().chain(self.from_path.iter().map(|(name, _)| name));
        let name = |column: usize| names().nth(column).map_or(format!("column {}", column + 1), quoted);
        let shown = |fields: &[Field]| match fields {
            [] => "row number".into(),
            [field] if field.plain().is_some() => name(field.plain().unwrap_or(0)),
            _ => quoted(spelled(fields)),
        };
        let mut said: Vec<String> = match &self.shape {
            RowKind::Long(long) => {
                let fields = long.ids.iter().chain([&long.labels]).map(|fields| &fields[..]);
                let optional = kind.optional_roles().zip(long.optional.iter().map(Option::as_slice));
                let roles = kind.roles().iter().copied().zip(fields).chain(optional.filter(|role| !role.1.is_empty()));
                let mut said: Vec<String> = roles.map(|(role, fields)| format!("{role} = {}", shown(fields))).collect();
                let several = if long.one_hot.is_some() { "one-hot" } else { "an event for each question" };
                said.extend((long.labels.len() > 1).then(|| several.into()));
                said
            }
            RowKind::Grid(grid) => {
                let [row, column] = if grid.by_agent { ["agent", "event"] } else { ["event", "agent"] };
                vec![format!("{row} = {}, and {} columns of {column}s", shown(&grid.id), grid.columns.len())]
            }
            RowKind::Links(Links::Pairs { ends, weight }) => {
                let weight = weight.map(|weight| format!("weight = {}", name(weight.column)));
                ends.iter().map(|&end| format!("agent = {}", name(end))).chain(weight).collect()
            }
            RowKind::Links(Links::Adjacency { .. }) => vec!["an adjacency list: an agent, then its neighbours".into()],
            RowKind::Links(Links::Matrix { .. } | Links::Metis { .. }) => {
                let sized = |nodes: &Unplaced| format!("{} of {} agents", nodes.format, nodes.size.unwrap_or(0));
                self.nodes.iter().map(sized).collect()
            }
            RowKind::ByRow => vec!["a label for each row of the reports".into()],
        };
        said.extend(self.rejections.iter().map(|(field, _)| format!("status = {}", quoted(&field.name))));
        said.join(", ")
    }

    /// Returns the record of how a file with this layout is read. `format` is the name of the file's format.
    pub fn note(&self, file: &InputFile, format: &str) -> FileNote {
        let kind = file.kind;
        let format = self.platform.as_ref().map_or(format.into(), |platform| format!("{platform}, {format}"));
        let columns = self.describe(kind);
        let mut note = FileNote { path: shown(&file.path), kind, format, columns, ..FileNote::default() };
        note.has_header = !self.names.is_empty();
        (note.evidence, note.warnings) = (self.evidence.clone(), self.warnings.clone());
        match &self.shape {
            RowKind::Long(long) if kind == Kind::Reports => {
                note.positions = long.ids.iter().flatten().chain(&long.labels).filter_map(Field::column).collect();
                note.is_one_hot = (long.labels.len() > 1).then_some(long.one_hot.is_some());
                note.has_dates = long.has_dates;
            }
            RowKind::Grid(grid) => {
                note.is_wide = !grid.by_agent;
                note.numbers = grid.id.is_empty().then(|| if grid.by_agent { "agent" } else { "event" }.into());
            }
            _ => {}
        }
        note
    }
}
