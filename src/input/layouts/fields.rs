//! Fields, which say where in a row a value is found.
//!
//! A field starts at a column or a path column, and may continue along a path into JSON. For example, `votes[].by` is
//! the member `by` of each element of the list in the column `votes`.

use std::borrow::Cow;

use corroborate_core::error::quoted;
use corroborate_core::remedy::{COLUMNS, MISSING};
use serde::{Deserialize, Serialize};

use crate::formats::{MAX_DEPTH, json};

/// One step of a path into JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    /// `.key`: a member of an object.
    Key(String),
    /// `[0]`: one element of a list.
    Index(usize),
    /// `[]`: each element of a list, or each value of an object.
    Each,
    /// `{}`: each key of an object, or each position in a list, counted from 0.
    Keys,
    /// `[key=value]`: each element whose member `key` has this value.
    Where(String, String),
}

/// Where a field starts: in a column of the row, or in a value that is the same for the whole file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    Column(usize),
    Fixed(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Field {
    /// The field as it would be written in `--columns`.
    pub name: String,
    pub origin: Origin,
    pub path: Vec<Step>,
}

impl Field {
    /// Returns the field for a whole cell or path column, with no path into it.
    pub fn new(name: &str, origin: Origin) -> Self {
        Self { name: name.into(), origin, path: Vec::new() }
    }
    pub fn column(&self) -> Option<usize> {
        if let Origin::Column(column) = self.origin { Some(column) } else { None }
    }

    /// Returns the field's column, if the field is a whole cell with no path into it.
    pub fn plain(&self) -> Option<usize> {
        self.column().filter(|_| self.path.is_empty())
    }

    /// Returns this field extended by more steps, such as `[].by`. Returns `None` if the steps are malformed.
    pub fn inside(&self, steps: &str) -> Option<Self> {
        let mut field = Self { name: format!("{}{steps}", self.name), ..self.clone() };
        let mut rest = steps;
        while !rest.is_empty() && field.path.len() < MAX_DEPTH {
            let step;
            (step, rest) = if let Some(rest) = rest.strip_prefix("{}") {
                (Step::Keys, rest)
            } else if let Some(rest) = rest.strip_prefix('.') {
                let (key, rest) = rest.split_at(rest.find(['.', '[', '{']).unwrap_or(rest.len()));
                (Step::Key(key.into()), rest)
            } else {
                match rest.strip_prefix('[')?.split_once(']')? {
                    ("" | "*", rest) => (Step::Each, rest),
                    (inside, rest) => match inside.split_once('=') {
                        Some((key, value)) => (Step::Where(key.into(), value.into()), rest),
                        None => (Step::Index(inside.parse().ok()?), rest),
                    },
                }
            };
            field.path.push(step);
        }
        rest.is_empty().then_some(field)
    }
}

/// Writes several fields as in `--columns`, such as `query+url`.
pub fn spelled(fields: &[Field]) -> String {
    fields.iter().map(|field| &*field.name).collect::<Vec<_>>().join("+")
}

type Emit<'e> = dyn FnMut(&[Cow<'_, str>]) -> Result<(), String> + 'e;

/// The progress along one field's path: the JSON reached so far, and the remaining steps. The JSON is `None` for a
/// field without a path.
type PathCursor<'a> = (Option<&'a str>, &'a [Step]);

/// Calls `emit` with the values of the fields in one row. `cells` holds the cell at which each field starts.
///
/// If the paths lead through lists, `emit` is called once for each element, and several lists are walked side by side.
/// An empty list gives one call with empty values, so that the row is still counted.
pub fn expand(fields: &[Field], cells: &[Cow<'_, str>], emit: &mut Emit<'_>) -> Result<(), String> {
    if fields.iter().all(|field| field.path.is_empty()) {
        return emit(cells);
    }
    let mut texts: Vec<Cow<'_, str>> = Vec::new();
    for (field, cell) in fields.iter().zip(cells) {
        let not_json = || {
            let cause =
                format!("{} leads into {}, which is no JSON list or object", quoted(&field.name), quoted(&**cell));
            format!("{cause}; if that value means no label, list it in {MISSING}")
        };
        texts.push(if field.path.is_empty() || cell.is_empty() {
            "".into()
        } else if field.path == [Step::Each] {
            json::as_list(cell).ok_or_else(not_json)?
        } else {
            json::nested(cell).ok_or_else(not_json)?
        });
    }
    let start =
        fields.iter().zip(&texts).map(|(field, text)| ((!field.path.is_empty()).then_some(&**text), &field.path[..]));
    walk(start.collect(), cells, emit)
}

/// Returns the JSON of each value that a branching step leads to. A single value counts as a list of one.
fn branches<'a>(json: &'a str, step: &Step, may_split: bool) -> Result<Vec<Cow<'a, str>>, String> {
    const SEPARATORS: [char; 3] = ['|', ';', ','];
    let members = || json::members(json).into_iter().flatten();
    let string = |text: &str| serde_json::json!(text).to_string().into();
    Ok(match json::elements(json) {
        Some(list) if *step == Step::Keys => (0..list.len()).map(|position| position.to_string().into()).collect(),
        _ if *step == Step::Keys => members().map(|(key, _)| string(&key)).collect(),
        Some(list) => list.into_iter().map(Cow::Borrowed).collect(),
        None if json.starts_with('{') || ["", "null"].contains(&json) => members().map(|pair| pair.1.into()).collect(),
        None if may_split && json.starts_with('"') && json.contains(SEPARATORS) => {
            json::cell(json)?.split(SEPARATORS).map(str::trim).map(string).collect()
        }
        None => vec![json.into()],
    })
}

/// Follows all paths up to their next list, and then recurses once for each element of those lists.
fn walk(mut cursors: Vec<PathCursor<'_>>, cells: &[Cow<'_, str>], emit: &mut Emit<'_>) -> Result<(), String> {
    for (json, steps) in &mut cursors {
        while let (Some(text), [step, rest @ ..]) = (*json, *steps) {
            *json = Some(match step {
                Step::Key(key) => json::member(text, key).unwrap_or(""),
                Step::Index(index) => json::elements(text).and_then(|list| list.get(*index).copied()).unwrap_or(""),
                _ => break,
            });
            *steps = rest;
        }
    }
    if cursors.iter().all(|cursor| cursor.1.is_empty()) {
        let values =
            cursors.iter().zip(cells).map(|(cursor, cell)| cursor.0.map_or(Ok(Cow::Borrowed(&**cell)), json::cell));
        return emit(&values.collect::<Result<Vec<_>, _>>()?);
    }
    let mut lists: Vec<(usize, Vec<Cow<'_, str>>)> = Vec::new();
    for (position, &(json, steps)) in cursors.iter().enumerate().filter(|(_, cursor)| !cursor.1.is_empty()) {
        // Beside another list, a JSON string such as "a|b" counts as a list too.
        let may_split = steps == [Step::Each] && cursors.iter().filter(|cursor| !cursor.1.is_empty()).count() > 1;
        lists.push((position, branches(json.unwrap_or_default(), &steps[0], may_split)?));
    }
    let length = lists[0].1.len();
    if lists.iter().any(|list| list.1.len() != length) {
        return Err(format!(
            "the paths of {COLUMNS} lead through lists of different lengths, so their elements cannot be paired"
        ));
    }
    let has_member = |object: &str, key: &str, value: &str| {
        json::cell(json::member(object, key).unwrap_or("")).is_ok_and(|found| found == value)
    };
    let is_wanted = |&index: &usize| {
        lists.iter().all(|(position, list)| match &cursors[*position].1[0] {
            Step::Where(key, value) => has_member(&list[index], key, value),
            _ => true,
        })
    };
    let mut wanted: Vec<usize> = (0..length).filter(is_wanted).collect();
    wanted.extend(wanted.is_empty().then_some(length));
    for index in wanted {
        let mut inner = cursors.clone();
        lists.iter().for_each(|(position, list)| {
            inner[*position] = (Some(list.get(index).map_or("", |json| json)), &cursors[*position].1[1..])
        });
        walk(inner, cells, emit)?;
    }
    Ok(())
}
