//! The library's input: single rows, whole tables in the caller's memory, and files.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;

use corroborate_core::error::{Error, Result, quoted};
use corroborate_core::table::OPTIONAL_COLUMNS;
use corroborate_input::{ChosenBy, ColumnSample, FileSample, IdEvidence, Kind, Marks, ReadOptions, Reading, Tables};

use crate::dataflow::Source;
use crate::dataflow::load::{NamedCount, PriorCountsSource};
use crate::job::run::threads;

/// The number of a table's first rows that are checked against the other inputs.
const SAMPLE: usize = 2000;
/// The number of tables of reports whose first rows go to the judge of readings.
const JUDGED_TABLES: usize = 4;
/// A table of reports has these columns: agent, event and label. The optional columns follow, and the time is the
/// first.
const REQUIRED_COLUMNS: usize = 3;
const MAX_COLUMNS: usize = REQUIRED_COLUMNS + OPTIONAL_COLUMNS.len();

/// What a file or a table holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Input {
    /// Agent, event and label, and optionally a time. With times, an agent's latest label for an event counts.
    Reports,
    /// Two agents, and optionally a weight. A row whose weight is 0 or less is skipped.
    Links,
    /// Event and known label.
    Gold,
    /// Agent and group.
    Groups,
    /// Event and true label, to score against. It never influences the result.
    Truth,
}

impl Input {
    fn kind(self) -> Kind {
        [Kind::Reports, Kind::Graph, Kind::Gold, Kind::Groups, Kind::Truth][self as usize]
    }

    /// Chooses a table's columns by their `names`, as the command does for files. Returns their positions, in the order
    /// in which the variant lists them.
    pub fn columns(self, names: &[&str]) -> Result<Vec<usize>> {
        corroborate_input::columns_of(self.kind(), names)
    }

    /// Adds one row. `marks` are the labels that the user has declared to be missing.
    fn add_row(self, tables: &mut Tables, cells: &[&[u8]], marks: Option<&Marks>) -> std::result::Result<(), String> {
        let is_mark = |label: &[u8]| marks.is_some_and(|marks| marks.contains(&String::from_utf8_lossy(label)));
        match (self, cells) {
            (Self::Reports, &[_, _, label, ..]) if is_mark(label) => {
                tables.skip_marked_report();
                Ok(())
            }
            (Self::Gold | Self::Truth, &[event, label]) if is_mark(label) => tables.pair(self.kind(), event, b""),
            (Self::Reports, &[agent, event, label, ref optional @ ..]) => {
                let optional =
                    std::array::from_fn(|column| optional.get(column).copied().filter(|_| !label.is_empty()));
                tables.report(agent, event, label, corroborate_input::parse_optional(optional, None)?)
            }
            (Self::Links, &[a, b, weight]) => {
                let number = str::from_utf8(weight).ok().and_then(|text| text.parse().ok());
                let number = number.or(weight.is_empty().then_some(1.0));
                let number = number.ok_or_else(|| format!("the weight {} is no number", quoted(weight)))?;
                if tables.weighs_as_link(number) { tables.link(a, b) } else { Ok(()) }
            }
            (Self::Links | Self::Gold | Self::Groups | Self::Truth, &[a, b]) => tables.pair(self.kind(), a, b),
            _ => Err(format!("{} columns do not fit", cells.len())),
        }
    }

    /// Adds one worker's share of a table's rows.
    fn add_share(
        self,
        rows: &dyn Rows,
        tables: &mut Tables,
        marks: Option<&Marks>,
        (worker, workers): (usize, usize),
    ) -> Result<()> {
        let (count, width) = rows.size();
        let mut scratch = [const { String::new() }; MAX_COLUMNS];
        if worker == 0 && matches!(self, Self::Reports | Self::Links) && width > 1 {
            let sample = |column: usize| {
                let cells: Vec<String> =
                    (0..count.min(SAMPLE)).map(|row| rows.cell(row, column, &mut String::new()).into()).collect();
                ColumnSample::new((column + 1).to_string(), cells.iter().map(String::as_str))
            };
            // The caller has chosen these columns, so a failed check is only a warning.
            let evidence =
                IdEvidence { ids: vec![sample(0), sample(1)], chosen: ChosenBy::User, ..IdEvidence::default() };
            tables.evidence.push((self.kind(), evidence));
        }
        (count * worker / workers..count * (worker + 1) / workers).try_for_each(|row| {
            let mut cells: [&[u8]; MAX_COLUMNS] = Default::default();
            for (column, (cell, scratch)) in cells.iter_mut().zip(&mut scratch).enumerate().take(width) {
                scratch.clear();
                *cell = rows.cell(row, column, scratch).as_bytes();
            }
            let taken = cells.get(..width).ok_or_else(|| format!("{width} columns do not fit"));
            taken.and_then(|cells| self.add_row(tables, cells, marks)).map_err(|problem| {
                let what = ["report", "link", "gold label", "group", "true label"][self as usize];
                Error::data(format!("{what} {}: {problem}", row + 1))
            })
        })
    }
}

/// A table that stays in the caller's own data structure, such as a data frame. All threads read it at the same time.
pub trait Rows: Debug + Send + Sync + RefUnwindSafe {
    /// The number of rows and the number of columns.
    fn size(&self) -> (usize, usize);

    /// Returns a cell as text, or an empty text if it has no value. A value that is not stored as text can be formatted
    /// into `scratch`, which is empty on entry.
    fn cell<'a>(&'a self, row: usize, column: usize, scratch: &'a mut String) -> &'a str;
}

/// Rows that were added one at a time.
#[derive(Clone, Debug, Default)]
struct AddedRows<const N: usize>(Vec<[Box<str>; N]>);

impl<const N: usize> Rows for AddedRows<N> {
    fn size(&self) -> (usize, usize) {
        (self.0.len(), N)
    }

    fn cell<'a>(&'a self, row: usize, column: usize, _: &'a mut String) -> &'a str {
        &self.0[row][column]
    }
}

/// The input of a fit: reports, links, known labels and groups. Ids and labels can be any text, and are not trimmed.
/// Clones share their rows.
///
/// As in files, a repeated row counts once, and a row with an empty label is skipped. Labels that differ only by case
/// are the same label, and so are `1` and `1.0`.
#[derive(Clone, Debug, Default)]
pub struct Dataset(Arc<DatasetContents>);

#[derive(Clone, Debug, Default)]
struct DatasetContents {
    reports: AddedRows<3>,
    links: AddedRows<2>,
    gold: AddedRows<2>,
    groups: AddedRows<2>,
    tables: Vec<(Input, Arc<dyn Rows>)>,
    paths: Vec<(Kind, PathBuf)>,
    options: ReadOptions,
    past: PriorCountsSource,
}

impl DatasetContents {
    /// All tables in memory that have any rows.
    fn in_memory(&self) -> impl Iterator<Item = (Input, &dyn Rows)> {
        let listed: [(Input, &dyn Rows); 4] = [
            (Input::Reports, &self.reports),
            (Input::Links, &self.links),
            (Input::Groups, &self.groups),
            (Input::Gold, &self.gold),
        ];
        let tables = self.tables.iter().map(|(input, rows)| (*input, &**rows));
        listed.into_iter().chain(tables).filter(|table| table.1.size().0 > 0)
    }
}

fn text(value: impl ToString) -> Box<str> {
    value.to_string().into()
}

impl Dataset {
    /// An empty data set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Estimates the size of the data as plain text, if that can be done without reading it.
    pub(super) fn bytes(&self) -> Option<u64> {
        let rows: usize = self.0.in_memory().map(|(_, rows)| rows.size().0).sum();
        Some(rows as u64 * threads::BYTES_PER_ROW + threads::bytes_of_inputs(&self.0.paths)?)
    }

    /// Adds a report: `agent` gives `label` for `event`.
    pub fn report(&mut self, agent: impl ToString, event: impl ToString, label: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).reports.0.push([text(agent), text(event), text(label)]);
        self
    }

    /// Adds a link between two agents. It has no direction.
    pub fn link(&mut self, a: impl ToString, b: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).links.0.push([text(a), text(b)]);
        self
    }

    /// Fixes an event's label at one that is known to be true. The method learns from it which agents are reliable.
    pub fn gold(&mut self, event: impl ToString, label: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).gold.0.push([text(event), text(label)]);
        self
    }

    /// Puts `agent` in a group whose members may act together, such as the accounts that share an address.
    pub fn group(&mut self, agent: impl ToString, group: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).groups.0.push([text(agent), text(group)]);
        self
    }

    /// Gives an agent's vote a weight, under [`crate::Method::Majority`].
    pub fn skill(&mut self, agent: impl ToString, skill: f64) -> &mut Self {
        Arc::make_mut(&mut Arc::make_mut(&mut self.0).past.skills).push((agent.to_string(), skill));
        self
    }

    /// Records that in earlier work, `agent` gave `label` `count` times when the true label was `truth`.
    /// [`crate::Method::DawidSkene`] starts from these counts.
    pub fn past(&mut self, agent: impl ToString, truth: impl ToString, label: impl ToString, count: f64) -> &mut Self {
        let count = NamedCount { truth: truth.to_string(), label: label.to_string(), count };
        Arc::make_mut(&mut Arc::make_mut(&mut self.0).past.counts).push((agent.to_string(), count));
        self
    }

    /// Adds all rows of a table, without copying them.
    pub fn table(&mut self, input: Input, rows: impl Rows + 'static) -> &mut Self {
        Arc::make_mut(&mut self.0).tables.push((input, Arc::new(rows)));
        self
    }

    /// Adds a file or a folder, in any form that the command reads. It is read when the data set is used.
    pub fn file(&mut self, input: Input, path: impl Into<PathBuf>) -> &mut Self {
        Arc::make_mut(&mut self.0).paths.push((input.kind(), path.into()));
        self
    }

    /// Sets how the files are read. It takes the command's flags, such as `--wide` and `--columns=agent=rater`.
    /// `docs/input.md` lists them all. `--missing` also applies to the rows in memory.
    pub fn reading(&mut self, flags: impl IntoIterator<Item = impl Into<String>>) -> Result<&mut Self> {
        Arc::make_mut(&mut self.0).options = Reading::parse(flags.into_iter().map(Into::into))?.options();
        Ok(self)
    }

    pub(super) fn has(&self, input: Input) -> bool {
        self.0.in_memory().any(|table| table.0 == input) || self.0.paths.iter().any(|path| path.0 == input.kind())
    }

    /// The rows to fit or to add. Either all reports must have times, or none.
    pub(super) fn source(&self) -> Result<Source> {
        let DatasetContents { paths, options, .. } = &*self.0;
        let tables = || self.0.in_memory().filter(|table| table.0 == Input::Reports);
        let names_time = options.columns.time.is_some();
        let has_times = names_time || tables().any(|(_, rows)| rows.size().1 > REQUIRED_COLUMNS);
        let lacks_times = tables().any(|(_, rows)| rows.size().1 <= REQUIRED_COLUMNS)
            || !names_time && paths.iter().any(|(kind, _)| *kind == Kind::Reports);
        if has_times && lacks_times {
            let problem = "some of the reports have no times; give times for all of them, or name no time";
            return Err(Error::settings(problem));
        }
        Ok(self.unchecked_source())
    }

    /// The same without the check, for rows to remove from a model. Any of those may lack a time.
    pub(super) fn unchecked_source(&self) -> Source {
        let contents = Arc::clone(&self.0);
        let DatasetContents { paths, options, past, .. } = &*self.0;
        let marks = options.missing.as_ref().map(Marks::new);
        let sample = |rows: &dyn Rows| {
            let (count, width) = rows.size();
            let row = |row: usize| (0..width).map(|column| rows.cell(row, column, &mut String::new()).into()).collect();
            FileSample::in_memory((0..count.min(SAMPLE)).map(row).collect(), options)
        };
        let reports = self.0.in_memory().filter(|(input, rows)| {
            *input == Input::Reports && (REQUIRED_COLUMNS..=MAX_COLUMNS).contains(&rows.size().1)
        });
        let samples = Arc::new(reports.take(JUDGED_TABLES).map(|(_, rows)| sample(rows)).collect());
        let fill = move |tables: &mut Tables, worker: usize, workers: usize| {
            contents
                .in_memory()
                .try_for_each(|(input, rows)| input.add_share(rows, tables, marks.as_ref(), (worker, workers)))
        };
        Source {
            memory: Some(Arc::new(fill)),
            samples,
            paths: paths.clone(),
            options: options.clone(),
            past: past.clone(),
        }
    }
}
