//! Helpers for JSON, both in files and inside cells.
//!
//! In a file, the records may be one on each line, in an array, or one after another. An object's keys are the columns.
//! Values are kept as raw JSON text, so that a number such as `1.50` keeps its spelling.

use std::borrow::Cow;
use std::collections::BTreeMap;

use corroborate_core::error::quoted;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::records::Sample;
use super::splitter::Splitter;

/// A JSON string. It borrows from the input unless it has escapes.
#[derive(serde::Deserialize)]
struct JsonString<'a>(#[serde(borrow)] Cow<'a, str>);

/// The members of an object, in order, with their values unparsed.
struct Object<'a>(Vec<(Cow<'a, str>, &'a str)>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((JsonString(key), value)) = map.next_entry::<_, &RawValue>()? {
            self.0.push((key, value.get()));
        }
        Ok(self)
    }
}

/// Returns an object's keys, each with the JSON of its value. Returns `None` if the text is not an object.
pub fn members(json: &str) -> Option<Vec<(Cow<'_, str>, &str)>> {
    serde_json::from_str(json).ok().map(|Object(members)| members)
}

/// Returns the JSON of each element of a list. Returns `None` if the text is not a list.
pub fn elements(json: &str) -> Option<Vec<&str>> {
    Some(serde_json::from_str::<Vec<&RawValue>>(json).ok()?.into_iter().map(RawValue::get).collect())
}

/// Returns the JSON of an object's member, or `None` if there is no such key or the text is not an object.
pub fn member<'a>(json: &'a str, key: &str) -> Option<&'a str> {
    members(json)?.into_iter().find(|member| member.0 == key).map(|member| member.1)
}

/// Whether the value of every member is `true` or `false`, as in `{"red": true, "blue": false}`.
pub fn are_flags(members: &[(Cow<'_, str>, &str)]) -> bool {
    members.iter().all(|member| ["true", "false"].contains(&member.1))
}

/// Converts a JSON value to a cell. A string loses its quotes, null is empty, and anything else stays as it was
/// written.
pub fn cell(json: &str) -> Result<Cow<'_, str>, String> {
    let invalid = |_| format!("{} is not valid Unicode", quoted(json));
    match json.as_bytes().first() {
        Some(b'"') => serde_json::from_str(json).map(|JsonString(text)| text).map_err(invalid),
        Some(b'n') => Ok("".into()),
        _ => Ok(json.into()),
    }
}

/// If a cell holds a list or an object, returns it as JSON. Python's notation, such as `['a', 'b']`, is accepted too.
pub fn nested(cell: &str) -> Option<Cow<'_, str>> {
    let is_json = |text: &str| serde_json::from_str::<&RawValue>(text).is_ok();
    match cell.as_bytes() {
        [b'[', .., b']'] | [b'{', .., b'}'] if is_json(cell) => Some(cell.into()),
        [b'[', .., b']'] | [b'{', .., b'}'] if !cell.contains('"') => {
            let words = [("'", "\""), (": True", ": true"), (": False", ": false"), (": None", ": null")];
            let text = words.iter().fold(cell.to_owned(), |text, (python, json)| text.replace(python, json));
            is_json(&text).then(|| text.into())
        }
        _ => None,
    }
}

/// Like [`nested`], but also turns a plain cell such as `a|b`, `a;b` or `a,b` into a JSON list.
pub fn as_list(cell: &str) -> Option<Cow<'_, str>> {
    let parts = || cell.split(['|', ';', ',', '\n']).map(str::trim).collect::<serde_json::Value>().to_string().into();
    nested(cell).or_else(|| (!cell.starts_with(['[', '{'])).then(parts))
}

/// Python writes `NaN` for a missing number, although JSON has no such value. If a record has it outside strings, this
/// returns the record with `null` in its place.
pub(super) fn without_nan(record: &[u8]) -> Option<Vec<u8>> {
    memchr::memmem::find(record, b"NaN")?;
    let (mut fixed, mut in_string, mut is_escaped) = (Vec::new(), false, false);
    for &byte in record {
        in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        fixed.push(byte);
        if !in_string && fixed.ends_with(b"NaN") {
            fixed.splice(fixed.len() - 3.., *b"null");
        }
    }
    (fixed.len() > record.len()).then_some(fixed)
}

/// Whether a text starts like a file of JSON records.
pub fn is_json(text: &[u8]) -> bool {
    let mut marks = text.iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!([marks.next(), marks.next()], [Some(b'{'), Some(b'"')] | [Some(b'['), Some(b'{' | b'[' | b']')])
}

/// Whether the first line is a whole object, as in JSON Lines.
pub fn is_lines(text: &[u8]) -> bool {
    let line = text.split(|&byte| byte == b'\n' || byte == b'\r').next().unwrap_or_default();
    serde_json::from_slice::<Object<'_>>(without_nan(line).as_deref().unwrap_or(line)).is_ok()
}

/// Returns the cells of a record that is a list. Returns `None` for any other record.
pub(super) fn listed(record: &[u8]) -> Option<Vec<Cow<'_, str>>> {
    let list = record.starts_with(b"[").then(|| elements(str::from_utf8(record).ok()?))??;
    list.into_iter().map(|json| cell(json).ok()).collect()
}

/// Returns the first records as rows. If they are objects, the first row holds their keys. Returns `None` if there are
/// no records.
pub fn sample(text: &[u8], is_whole: bool) -> Result<Option<Sample>, String> {
    let mut splitter = Splitter::new(false);
    let mut at = 0;
    let mut cells = 0;
    let mut sample = Sample { rows: vec![Vec::new()], is_json: true, ..Sample::default() };
    let mut positions = BTreeMap::new();
    while sample.has_room(cells) {
        let rows = &mut sample.rows;
        let record = match splitter.next(text, &mut at, is_whole) {
            Ok(Some(record)) => &text[record],
            Err(problem) if rows.len() == 1 => return Err(problem),
            Ok(None) if rows.len() == 1 && !is_whole => return Err("no whole JSON record starts the file".into()),
            _ => break,
        };
        let fixed = without_nan(record);
        let record = fixed.as_deref().unwrap_or(record);
        let mut row: Vec<String> = listed(record).into_iter().flatten().map(String::from).collect();
        let members = match record_members(record) {
            Err(problem) if rows.len() == 1 && row.is_empty() => return Err(problem),
            members => members.unwrap_or_default(),
        };
        for (key, value) in members {
            let position = *positions.entry(key.to_string()).or_insert_with(|| {
                rows[0].push(key.to_string());
                rows[0].len() - 1
            });
            row.resize(row.len().max(position + 1), String::new());
            row[position] = cell(value).unwrap_or_default().into();
        }
        row.resize(row.len().max(rows[0].len()).max(1), String::new());
        cells += row.len();
        rows.push(row);
    }
    sample.is_named = !sample.rows[0].is_empty();
    sample.is_whole = is_whole && at == text.len();
    sample.rows.drain(..usize::from(!sample.is_named));
    Ok(Some(sample).filter(|sample| !sample.rows.is_empty()))
}

/// Returns the keys of a record that is an object, each with the JSON of its value.
pub(super) fn record_members(record: &[u8]) -> Result<Vec<(Cow<'_, str>, &str)>, String> {
    let invalid = |column| format!("this is not one whole JSON object (at column {column}); mend or remove it");
    serde_json::from_slice(record).map(|Object(members)| members).map_err(|error| invalid(error.column()))
}
