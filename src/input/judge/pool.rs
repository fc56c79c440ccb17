//! Joins the samples of several files into one table, which is what the judge looks at.

use corroborate_core::error::shown;
use serde::{Deserialize, Serialize};

use super::fault::{AGENT, EVENT, LABEL, MARKS};
use crate::formats::{SAMPLE_ROWS, Sample};
use crate::layouts::{Basis, Column, Detected, Field, FileContext, Layout, Origin, RowKind, SampleTable, spelled};
use crate::options::{Kind, ReadOptions};
use crate::sources::{InputFile, PathColumns, SCALE};

/// The most columns that are tried or listed.
pub const MAX_COLUMNS: usize = 200;
/// The most bytes that the rows of a sample have on average.
const ROW_BYTES: usize = 4096;

/// Replaces the end of a long text by its hash. JSON stays whole, because values are looked up in it.
fn shortened(cell: &String) -> String {
    let is_long = cell.len() > 1024 && !cell.starts_with(['[', '{']);
    if is_long { format!("{cell:.200} {}", xxhash_rust::xxh3::xxh3_64(cell.as_bytes())) } else { cell.clone() }
}

/// The first rows of one table of reports, with its proposed layout.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FileSample {
    /// `None` for a table in memory.
    path: Option<String>,
    path_columns: PathColumns,
    layout: Layout,
    rows: Vec<Vec<String>>,
    is_whole: bool,
}

impl FileSample {
    /// Returns the sample of a file of reports. A file that is not pooled is judged alone, on a sample of full size. If
    /// its layout is unclear, the files that are pooled explain that better, so it gives no rows.
    pub(crate) fn of(file: &InputFile, sample: &Sample, found: &Detected) -> Option<Self> {
        let alone = if found.layout.unclear.is_some() { 0 } else { SAMPLE_ROWS };
        let limit = Some(file.pooled_rows.unwrap_or(alone)).filter(|_| file.kind == Kind::Reports)?;
        let data = &sample.rows[found.first_row.min(sample.rows.len())..];
        // In the pool, every row is as wide as the header.
        let (mut room, empty_row) = (limit * ROW_BYTES, 8 * found.layout.names.len());
        let fits = |row: &Vec<String>| {
            room = room.saturating_sub(empty_row + row.iter().map(String::len).sum::<usize>());
            room > 0
        };
        let rows = data.iter().take(limit).map(|row| row.iter().map(shortened).collect());
        let rows: Vec<Vec<String>> = rows.take_while(fits).collect();
        Some(Self {
            path: Some(shown(&file.path)),
            path_columns: file.path_columns.iter().filter(|(name, _)| !name.starts_with(SCALE)).cloned().collect(),
            layout: found.layout.clone(),
            is_whole: sample.is_whole && rows.len() == data.len(),
            rows,
        })
    }

    /// Returns the sample of a table in memory. Its `rows` have an agent, an event, a label and perhaps a time.
    pub fn in_memory(rows: Vec<Vec<String>>, options: &ReadOptions) -> Self {
        Self { layout: Layout::of_memory(rows.first().map_or(0, Vec::len), options), rows, ..Self::default() }
    }
}

/// The samples of the files that have the same reading. Their columns are matched by name. If there are several files,
/// their path columns are added, such as `@file`.
pub struct Pool {
    /// The first file, for messages.
    pub path: Option<String>,
    /// The first file's layout.
    pub layout: Layout,
    pub options: ReadOptions,
    names: Vec<String>,
    rows: Vec<Vec<String>>,
    /// The number of files.
    pub files: usize,
    /// The rows are all that the files have.
    pub is_whole: bool,
}

impl Pool {
    pub fn of_each_reading(mut samples: Vec<FileSample>, options: &ReadOptions) -> Vec<Self> {
        let reading = |FileSample { path, layout, .. }: &FileSample| match &layout.shape {
            RowKind::Long(long) => (path.is_some(), long.roles().map(spelled).to_vec()),
            _ => (path.is_some(), layout.names.clone()),
        };
        samples.sort_by_cached_key(|sample| (reading(sample), sample.path.clone()));
        samples.chunk_by_mut(|a, b| reading(a) == reading(b)).map(|alike| Self::new(alike, options)).collect()
    }

    fn new(samples: &mut [FileSample], options: &ReadOptions) -> Self {
        let (mut names, mut rows, files) = (Vec::<String>::new(), Vec::new(), samples.len());
        for (file, FileSample { layout, path_columns, rows: own_rows, .. }) in samples.iter_mut().enumerate() {
            let mut own = layout.names.clone();
            let longest = own_rows.iter().map(Vec::len).max().unwrap_or(0);
            own.resize(layout.max_fields.unwrap_or(0).min(longest).max(own.len()), String::new());
            path_columns.retain(|(name, _)| files > 1 && !own.contains(name));
            let mut places = Vec::new();
            for name in own.iter().chain(path_columns.iter().map(|(name, _)| name)) {
                // Names can repeat, so a column keeps its position if the pool has its name there.
                let known = match places.len() {
                    _ if file == 0 => None,
                    c if names.get(c) == Some(name) => Some(c),
                    _ => names.iter().position(|other| other == name),
                };
                places.push(known.unwrap_or(names.len()));
                names.extend(known.is_none().then(|| name.clone()));
            }
            for mut cells in std::mem::take(own_rows) {
                cells.resize(own.len(), String::new());
                cells.extend(path_columns.iter().map(|(_, value)| value.clone()));
                let mut row = vec![String::new(); names.len()];
                places.iter().zip(cells).for_each(|(&place, cell)| row[place] = cell);
                rows.push(row);
            }
        }
        rows.iter_mut().for_each(|row| row.resize(names.len(), String::new()));
        let (path, mut layout) = (samples[0].path.take(), std::mem::take(&mut samples[0].layout));
        // A role that comes from the path, such as `agent=@file`, now has a column of its own.
        if let RowKind::Long(long) = &mut layout.shape {
            for field in long.ids.iter_mut().flatten().chain(&mut long.labels) {
                let place = names.iter().position(|name| *name == field.name).filter(|_| field.column().is_none());
                field.origin = place.map_or(field.origin.clone(), Origin::Column);
            }
        }
        let is_whole = samples.iter().all(|sample| sample.is_whole);
        Self { path, layout, options: options.clone(), names, rows, files, is_whole }
    }

    /// Puts the first file's path before a warning.
    pub fn with_path(&self, warning: String) -> String {
        self.path.as_ref().map(|path| format!("{path}: {warning}")).unwrap_or(warning)
    }

    pub fn table(&self) -> SampleTable<'_> {
        SampleTable::plain(FileContext::of_reports(&self.options), &self.names, &self.rows)
    }

    /// Returns the fields of each role. They are empty for a role that is unclear, and for a grid.
    pub fn roles(&self) -> [&[Field]; 3] {
        if let RowKind::Long(long) = &self.layout.shape { long.roles() } else { [&[]; 3] }
    }

    pub fn basis(&self, role: usize) -> Basis {
        match &self.layout.shape {
            _ if role == MARKS && self.path.is_some() => Basis::Name,
            RowKind::Long(long) if role != MARKS => long.bases[role],
            RowKind::Grid(grid) if grid.takes_all => Basis::Name,
            _ => Basis::Given,
        }
    }

    pub fn is_guessed(&self, role: usize) -> bool {
        self.basis(role) != Basis::Given
    }

    /// Whether some columns were taken for their position, because there is no header.
    pub fn is_positional(&self) -> bool {
        (0..3).any(|role| self.basis(role) == Basis::Position)
    }

    pub fn has_times(&self) -> bool {
        matches!(&self.layout.shape, RowKind::Long(long) if long.time().is_some())
    }

    /// Returns the agent, the event and the label of each report, and then a column for each of the `others`.
    pub fn reports(&self, others: &[Field]) -> Vec<Column> {
        let table = self.table();
        let mut columns = if let RowKind::Grid(grid) = &self.layout.shape {
            let is_filled = |&&c: &&usize| c < self.names.len() && self.rows.iter().any(|row| !row[c].is_empty());
            let used: Vec<(usize, String)> =
                grid.columns.iter().filter(is_filled).map(|&c| (c, table.field(c).name)).collect();
            let rows = || self.rows.iter().filter(|row| !grid.is_total(row));
            let numbers: Vec<String> = (0..rows().count()).map(|number| number.to_string()).collect();
            let mut columns = vec![
                Column::new("the columns", rows().flat_map(|_| used.iter().map(|(_, name)| name))),
                Column::new("the rows", numbers.iter().flat_map(|number| std::iter::repeat_n(number, used.len()))),
                Column::new("labels", rows().flat_map(|row| used.iter().map(|(c, _)| &row[*c]))),
            ];
            if grid.by_agent {
                columns.swap(AGENT, EVENT);
            }
            columns
        } else {
            table.columns(&self.roles().into_iter().chain(others.chunks(1)).collect::<Vec<_>>()).1
        };
        columns[LABEL] = columns[LABEL].as_labels(&self.layout.missing);
        columns
    }

    /// Returns the columns of a long table that have values and are not read. Path columns count if `with_paths`.
    pub fn unused(&self, with_paths: bool) -> Vec<Field> {
        if self.roles()[EVENT].is_empty() {
            return Vec::new();
        }
        let width = if with_paths { usize::MAX } else { self.layout.max_fields.unwrap_or(0) }.min(self.names.len());
        let used = self.layout.used();
        let is_unused = |c: &usize| !used.contains(c) && self.rows.iter().any(|row| !row[*c].is_empty());
        (0..width).filter(is_unused).take(MAX_COLUMNS).map(|c| self.table().field(c)).collect()
    }
}
