//! The options that messages tell the user to set, independent of the interface that the user has.
//!
//! The same option is `--rounds` on the command line and `n_iter` in Python. So a message does not spell out a flag. It
//! formats a [`Remedy`], such as [`ROUNDS`], and the current [`Wording`] chooses the text. The wording is stored in a
//! thread-local variable, so the code that finds a problem does not need it as a parameter.

use std::cell::Cell;
use std::fmt;

/// What kind of thing a remedy names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Means {
    /// A flag that says how to read files.
    Reading,
    /// A setting of the method.
    Setting,
    /// An input beside the reports.
    Input,
    /// A table of results.
    Table,
    /// Saving a model.
    Save,
}

/// An option that the user can set, or a result that they can look at. It has the name that the command uses.
#[derive(Clone, Copy, Debug)]
pub struct Remedy<'a> {
    /// Its kind.
    pub means: Means,
    /// Its name, such as `graph-format`.
    pub name: &'static str,
    /// The value to give, if the message has one.
    pub value: Option<&'a str>,
}

/// Writes a remedy in the terms of one interface, such as the command line or Python.
pub type Wording = fn(&Remedy<'_>) -> String;

thread_local! {
    static WORDING: Cell<Wording> = const { Cell::new(for_command) };
}

/// Sets the wording of all messages that this thread formats from now on.
pub fn word_as(wording: Wording) {
    WORDING.set(wording);
}

/// Quotes a flag's value if a shell would need that.
fn for_shell(value: &str) -> String {
    match value.chars().all(|c| c.is_alphanumeric() || "=,._-+:@/".contains(c)) {
        true => value.into(),
        false if value.contains('\'') => format!("\"{value}\""),
        false => format!("'{value}'"),
    }
}

/// The default wording, which is that of the command line.
fn for_command(&Remedy { means, name, value }: &Remedy<'_>) -> String {
    match (means, value) {
        (Means::Table, _) => format!("{name}.csv"),
        (Means::Save, _) => "`infer --save`".into(),
        (_, None) => format!("--{name}"),
        // A marker for missing values may start with a dash. Without the `=`, it would be taken for a flag.
        (_, Some(value)) if name == MISSING.name => format!("--{name}={}", for_shell(value)),
        (_, Some(value)) => format!("--{name} {}", for_shell(value)),
    }
}

impl Remedy<'_> {
    const fn new(means: Means, name: &'static str) -> Self {
        Self { means, name, value: None }
    }

    #[doc(hidden)]
    pub const fn reading(name: &'static str) -> Self {
        Self::new(Means::Reading, name)
    }

    /// This remedy, with the value to give.
    #[doc(hidden)]
    pub const fn of(self, value: &str) -> Remedy<'_> {
        Remedy { means: self.means, name: self.name, value: Some(value) }
    }
}

impl fmt::Display for Remedy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&WORDING.get()(self))
    }
}

/// A remedy whose value, if it has one, is a constant.
type Fixed = Remedy<'static>;

pub const COLUMNS: Fixed = Fixed::reading("columns");
pub const LABEL_COLUMN: Fixed = COLUMNS.of("label=NAME");
pub const AGENT_BY_SHEET: Fixed = COLUMNS.of("agent=@sheet");
pub const GRAPH_COLUMNS: Fixed = Fixed::reading("graph-columns");
pub const GRAPH_FORMAT: Fixed = Fixed::reading("graph-format");
pub const AS_PAIRS: Fixed = GRAPH_FORMAT.of("pairs");
pub const AS_WEIGHTED: Fixed = GRAPH_FORMAT.of("weighted");
pub const AS_ADJACENCY: Fixed = GRAPH_FORMAT.of("adjacency");
pub const FROM_0: Fixed = Fixed::reading("graph-from").of("0");
pub const FROM_1: Fixed = Fixed::reading("graph-from").of("1");
pub const WIDE: Fixed = Fixed::reading("wide");
pub const BY_AGENT: Fixed = Fixed::reading("by-agent");
pub const MULTI_SELECT: Fixed = Fixed::reading("multi-select");
pub const HEADER: Fixed = Fixed::reading("header");
pub const NO_HEADER: Fixed = Fixed::reading("no-header");
pub const MISSING: Fixed = Fixed::reading("missing");
pub const ENCODING: Fixed = Fixed::reading("encoding");
pub const ONE_SHEET: Fixed = Fixed::reading("sheet").of("NAME");
pub const MONTH_FIRST: Fixed = Fixed::reading("dates").of("month-first");
pub const DAY_FIRST: Fixed = Fixed::reading("dates").of("day-first");

pub const ROUNDS: Fixed = Fixed::new(Means::Setting, "rounds");
pub const FORM: Fixed = Fixed::new(Means::Setting, "form");
pub const METHOD: Fixed = Fixed::new(Means::Setting, "method");
pub const INDEPENDENT: Fixed = Fixed::new(Means::Setting, "independent");

pub const GRAPH: Fixed = Fixed::new(Means::Input, "graph");
pub const GROUPS: Fixed = Fixed::new(Means::Input, "groups");
pub const GOLD: Fixed = Fixed::new(Means::Input, "gold");
pub const SKILLS: Fixed = Fixed::new(Means::Input, "skills");

pub const REVIEW: Fixed = Fixed::new(Means::Table, "review");
pub const TRUTHS: Fixed = Fixed::new(Means::Table, "truths");
pub const AGENTS: Fixed = Fixed::new(Means::Table, "agents");
pub const BLOCS: Fixed = Fixed::new(Means::Table, "blocs");
pub const SWAYED: Fixed = Fixed::new(Means::Table, "swayed");
pub const SAVE: Fixed = Fixed::new(Means::Save, "save");
