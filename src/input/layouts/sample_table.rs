//! A view of a sample as a table with a header. It resolves the names in `--columns` to fields, and reads their values.

use std::borrow::Cow;

use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::COLUMNS;

use super::column::Column;
use super::fields::{self, Field, Origin, spelled};
use super::names;
use crate::formats::{SAMPLE_ROWS, Sample, commonest, count_distinct, json};
use crate::options::{ANONYMOUS, Kind, ReadOptions};
use crate::sources::PathColumns;

/// The most cells that are taken from one column. Lists can make them more than the rows.
const MAX_CELLS: usize = 5 * SAMPLE_ROWS;

/// What is known of a file before it is opened.
#[derive(Clone, Copy)]
pub struct FileContext<'a> {
    pub kind: Kind,
    pub options: &'a ReadOptions,
    pub path_columns: &'a PathColumns,
    pub has_siblings: bool,
    /// Whether the file holds rows to remove. Such a file need not have the time column.
    pub removes: bool,
}

impl<'a> FileContext<'a> {
    /// Returns the context of reports that have no path.
    pub fn of_reports(options: &'a ReadOptions) -> Self {
        Self { kind: Kind::Reports, options, path_columns: const { &Vec::new() }, has_siblings: false, removes: false }
    }

    /// Returns the path columns that come from partitions, which excludes `@file` and the like.
    pub fn partitions(self) -> impl Iterator<Item = &'a (String, String)> {
        self.path_columns.iter().filter(|(name, _)| !name.starts_with('@'))
    }
}

/// The rows of data in a sample, with their header.
#[derive(Clone, Copy)]
pub struct SampleTable<'a> {
    pub context: FileContext<'a>,
    /// The header. It is empty if the table has none.
    pub names: &'a [String],
    pub rows: &'a [Vec<String>],
    pub width: usize,
    pub is_json: bool,
    /// The column that identifies the rows according to the format, such as a pandas index.
    pub index: Option<usize>,
}

/// Returns the length of a row without the empty cells at its end.
pub fn filled(row: &[String]) -> usize {
    row.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

pub fn column(rows: &[Vec<String>], index: usize) -> impl Iterator<Item = &str> + Clone {
    rows.iter().filter_map(move |row| row.get(index).map(String::as_str))
}

/// Converts a column number, which counts from 1, to an index. Returns `None` if the name is not such a number.
pub fn numbered(name: &str) -> Option<usize> {
    name.parse::<usize>().ok()?.checked_sub(1)
}

/// Whether the cells are `0, 1, 2...` or `1, 2, 3...`.
pub fn counts_up<'a>(cells: impl Iterator<Item = &'a str> + Clone) -> bool {
    (0..2).any(|from: usize| cells.clone().zip(from..).all(|(cell, number)| cell == number.to_string()))
}

impl<'a> SampleTable<'a> {
    /// Returns a view of some rows of a sample under the header `names`, which is empty if there is no header.
    pub fn of(sample: &Sample, context: FileContext<'a>, names: &'a [String], rows: &'a [Vec<String>]) -> Self {
        let Sample { is_json, index, .. } = *sample;
        let width = if names.is_empty() { commonest(rows.iter().map(Vec::len)) } else { names.len() };
        Self { context, names, rows: &rows[..rows.len().min(SAMPLE_ROWS)], width, is_json, index }
    }

    /// Returns a view of any number of rows that come from no particular format.
    pub fn plain(context: FileContext<'a>, names: &'a [String], rows: &'a [Vec<String>]) -> Self {
        Self { context, names, rows, width: names.len(), is_json: false, index: None }
    }

    pub fn field(&self, column: usize) -> Field {
        let name = self.names.get(column).filter(|name| !name.is_empty());
        Field::new(name.unwrap_or(&(column + 1).to_string()), Origin::Column(column))
    }

    pub fn fields(&self) -> impl Iterator<Item = Field> {
        (0..self.width).map(|column| self.field(column))
    }

    /// Returns the columns whose names are `wanted`. If there are none, returns the matching path columns.
    pub fn called(&self, wanted: impl Fn(&str) -> bool) -> Vec<Field> {
        let columns = (0..self.names.len()).filter(|&column| wanted(&self.names[column]));
        let mut found: Vec<Field> = columns.map(|column| self.field(column)).collect();
        if found.is_empty() {
            let path_columns = self.context.path_columns.iter().filter(|constant| wanted(&constant.0));
            found.extend(path_columns.map(|(name, value)| Field::new(name, Origin::Fixed(value.clone()))));
        }
        found
    }

    /// Returns the column with a name. Case is ignored unless there is an exact match, and several matches are an
    /// error.
    fn named(&self, name: &str) -> Result<Option<Field>, String> {
        let exact = self.called(|other| other == name);
        let mut found =
            if exact.is_empty() { self.called(|other| other.to_lowercase() == name.to_lowercase()) } else { exact };
        if found.len() > 1 {
            let cause = format!("{} columns are called {}", found.len(), quoted(name));
            return Err(format!("{cause}; choose one by its number from 1 in {COLUMNS}"));
        }
        Ok(found.pop())
    }

    /// Resolves one term of `--columns`: a name, a number from 1, a range `A..B`, a pattern with `*`, or a name with a
    /// path.
    fn term(&self, term: &str, takes_numbers: bool) -> Result<Vec<Field>, String> {
        let single = |name: &str| -> Result<Option<Field>, String> {
            let number = numbered(name)
                .filter(|&column| takes_numbers && (column < self.width || self.names.is_empty() && column < 1 << 20));
            Ok(self.named(name)?.or(number.map(|column| self.field(column))))
        };
        if let Some(field) = single(term)? {
            return Ok(vec![field]);
        }
        if let Some((first, last)) = term.split_once("..")
            && let [Some(start), Some(end)] = [single(first)?, single(last)?].map(|field| field?.column())
        {
            // Columns can have numbers for names. If one end is a position, a number at the other end is one too.
            let is_mixed = self.named(first)?.is_some() != self.named(last)?.is_some();
            let (start, end) = numbered(first)
                .zip(numbered(last))
                .filter(|ends| is_mixed && ends.1 < self.width)
                .unwrap_or((start, end));
            return Ok((start..=end).map(|column| self.field(column)).collect());
        }
        if term == ANONYMOUS {
            return Ok(vec![Field::new(term, Origin::Fixed(String::new()))]);
        }
        // Parquet stores a list of objects as one list for each key, so `votes[].by` is the column `votes.by`.
        if term.contains("[].")
            && let Some(field) = self.named(&term.replacen("[].", ".", 1))?.and_then(|field| field.inside("[]"))
        {
            return Ok(vec![Field { name: term.into(), ..field }]);
        }
        for (at, _) in term.rmatch_indices(['.', '[', '{']) {
            if let Some(field) = single(&term[..at])?.and_then(|field| field.inside(&term[at..])) {
                return Ok(vec![field]);
            }
        }
        Ok(self.called(|name| !name.starts_with('@') && term.contains('*') && names::matches(name, term)))
    }

    /// Resolves terms that are joined by `+`. The result is empty if any term matches nothing.
    pub fn look_up(&self, spelling: &str, takes_numbers: bool) -> Result<Vec<Field>, String> {
        if let Some(field) = self.named(spelling)? {
            return Ok(vec![field]);
        }
        let terms =
            spelling.split('+').map(|term| self.term(term.trim(), takes_numbers)).collect::<Result<Vec<_>, _>>()?;
        Ok(if terms.iter().any(Vec::is_empty) { Vec::new() } else { terms.concat() })
    }

    /// Resolves what the user wrote for a role. It is an error if that matches nothing.
    pub fn given(&self, spelling: &str) -> Result<Vec<Field>, String> {
        let flag = self.context.kind.flag();
        let unknown = || match self.names {
            [] => format!("without a header, {flag} takes numbers from 1, such as agent=2"),
            names => format!(
                "no column is called {}. The columns are {}; choose among them with {flag}",
                quoted(spelling),
                listed(names, 20)
            ),
        };
        Some(self.look_up(spelling, true)?).filter(|fields| !fields.is_empty()).ok_or_else(unknown)
    }

    /// Reads a column for each group of fields, and returns them after the row that each of their cells comes from. A
    /// row with a list gives several cells. A row in which the fields cannot be read gives empty ones.
    pub fn columns(&self, groups: &[&[Field]]) -> (Vec<usize>, Vec<Column>) {
        let fields = groups.concat();
        let (mut rows, mut cells) = (Vec::new(), vec![Vec::new(); groups.len()]);
        for (number, row) in self.rows.iter().enumerate() {
            let cell = |field: &'_ Field| match &field.origin {
                Origin::Column(column) => Cow::Borrowed(row.get(*column).map_or("", String::as_str)),
                Origin::Fixed(value) => Cow::Owned(value.clone()),
            };
            let mut keep = |mut values: &[Cow<'_, str>]| {
                if rows.len() >= MAX_CELLS {
                    return Ok(());
                }
                rows.push(number);
                for (group, cells) in groups.iter().zip(&mut cells) {
                    cells.push(values.split_off(..group.len()).unwrap_or_default().join("|"));
                }
                Ok(())
            };
            // The error for such a row is reported later, when the row is read.
            let _ =
                fields::expand(&fields, &fields.iter().map(cell).collect::<Vec<_>>(), &mut keep).or_else(|_| keep(&[]));
            if rows.len() >= MAX_CELLS {
                break;
            }
        }
        let column = |(group, cells): (&&[Field], Vec<String>)| {
            Column::new(&spelled(group), cells.iter().map(|cell| cell.trim()))
        };
        (rows, groups.iter().zip(cells).map(column).collect())
    }

    pub fn column(&self, field: &Field) -> Column {
        self.columns(&[std::slice::from_ref(field)]).1.swap_remove(0)
    }

    /// Returns the fields of the plain values inside a field that holds JSON or lists such as `a,b`.
    pub fn leaves(&self, field: &Field) -> Vec<Field> {
        fn walk(json: &str, path: String, found: &mut Vec<String>) {
            // An object of flags counts as one value.
            match (json::elements(json), json::members(json).filter(|members| !json::are_flags(members))) {
                _ if found.len() >= 100 || path.len() > 120 => {}
                (Some(list), _) => list.iter().take(5).for_each(|element| walk(element, format!("{path}[]"), found)),
                (_, Some(members)) => {
                    // If values repeat or are all objects, the keys may be ids.
                    let values = || members.iter().map(|member| member.1);
                    if count_distinct(values()) < members.len()
                        || members.len() > 1 && values().all(|value| value.starts_with('{'))
                    {
                        walk("", format!("{path}{{}}"), found);
                        values().take(5).for_each(|value| walk(value, format!("{path}[]"), found));
                    }
                    members.iter().take(20).for_each(|(key, value)| walk(value, format!("{path}.{key}"), found))
                }
                _ if json.contains([',', ';', '|']) && !json.contains(' ') && !json.starts_with('{') => {
                    walk("", path + "[]", found)
                }
                _ => found.extend(Some(path).filter(|path| !found.contains(path))),
            }
        }
        let mut found = Vec::new();
        for cell in
            field.column().into_iter().flat_map(|c| column(self.rows, c).filter(|cell| !cell.is_empty()).take(30))
        {
            walk(&json::nested(cell).unwrap_or(cell.into()), String::new(), &mut found);
        }
        found.iter().filter(|path| !path.is_empty()).filter_map(|path| field.inside(path)).collect()
    }
}
