//! Answers that are more than one plain value: JSON, sets of options, and one-hot columns.

use std::collections::BTreeSet;

use corroborate_core::error::quoted;
use corroborate_core::remedy::MULTI_SELECT;

use crate::formats::{MAX_DEPTH, json};

/// The characters that separate the options in an answer, unless the user gives others.
pub const SEPARATORS: &str = "|;,\n";

/// Parses a cell of a one-hot column. Returns `None` if it is neither true nor false.
pub fn flag(cell: &str) -> Option<bool> {
    match &*cell.to_lowercase() {
        "true" | "1" | "1.0" | "on" | "x" => Some(true),
        "false" | "0" | "0.0" | "off" | "" => Some(false),
        _ => None,
    }
}

/// Returns the choices in a JSON answer. They are the elements of a list, the true keys of an object of flags, or the
/// choices inside an object's only member.
///
/// For example, `["a"]`, `{"a": true, "b": false}` and `{"choices": ["a"]}` all give the one choice `a`.
pub fn choices(json: &str) -> Result<Vec<String>, String> {
    fn collect(json: &str, depth: usize, found: &mut Vec<String>) -> Result<(), String> {
        match (json::elements(json), json::members(json)) {
            _ if depth > MAX_DEPTH => Err(format!("the label is JSON that is nested more than {MAX_DEPTH} deep")),
            (Some(list), _) => list.iter().try_for_each(|element| collect(element, depth + 1, found)),
            (_, Some(members)) if json::are_flags(&members) => {
                found.extend(members.into_iter().filter(|member| member.1 == "true").map(|member| member.0.into()));
                Ok(())
            }
            (_, Some(members)) if members.len() == 1 => collect(members[0].1, depth + 1, found),
            (_, Some(_)) => Err(format!("the label {} is a JSON object with several values", quoted(json))),
            _ => json::cell(json)
                .map(|value| found.extend(Some(value.trim().to_owned()).filter(|value| !value.is_empty()))),
        }
    }
    let mut found = Vec::new();
    collect(json, 0, &mut found).map(|()| found)
}

/// Returns the error message for a label that holds several choices.
pub fn several(cell: &str) -> String {
    format!("the label {} holds several choices. If one agent picked them all, pass {MULTI_SELECT}", quoted(cell))
}

/// Returns the options that a multi-select answer picks. The answer is either JSON or text with separators.
pub fn options(cell: &str, separators: &str) -> Result<Vec<String>, String> {
    json::nested(cell).map_or_else(|| Ok(split_values(cell, separators)), |json| choices(&json))
}

/// Splits a text at each of the characters in `separators`. The parts are trimmed, and empty ones are dropped.
pub fn split_values(text: &str, separators: &str) -> Vec<String> {
    text.split(|c| separators.contains(c)).map(str::trim).filter(|part| !part.is_empty()).map(String::from).collect()
}

/// If the labels look like sets of a few options, as `a`, `b` and `a|b` do, returns an example of such a set.
pub fn find_option_set<'a>(labels: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let (lists, singles): (BTreeSet<&str>, BTreeSet<&str>) =
        labels.partition(|label| label.contains(|c| SEPARATORS.contains(c)));
    let is_of_singles = |list: &&&str| list.split(|c| SEPARATORS.contains(c)).all(|part| singles.contains(part.trim()));
    // A number with a decimal comma, such as `1,5`, is not a list.
    let is_decimal = |list: &&&str| {
        list.matches(',').count() == 1 && list.replace(',', ".").parse::<f64>().is_ok() && list.ends_with([',', '5'])
    };
    let count = lists.iter().filter(is_of_singles).count();
    (singles.len() <= 30 && 2 * count > lists.len() && !lists.iter().all(|list| is_decimal(&list)))
        .then(|| lists.iter().find(is_of_singles).copied())?
}

/// Returns the labels that one-hot columns stand for, by removing the words that all their names start or end with. For
/// example, `is_cat` and `is_dog` give `cat` and `dog`.
pub fn one_hot_labels(names: &[&str]) -> Vec<String> {
    const BREAKS: [char; 7] = ['.', '_', ':', '=', ' ', '/', '-'];
    let mut rests = names.to_vec();
    while let Some(start) = rests[0].find(BREAKS).map(|at| &rests[0][..=at])
        && rests.iter().all(|rest| rest.len() > start.len() && rest.starts_with(start))
    {
        rests.iter_mut().for_each(|rest| *rest = &rest[start.len()..]);
    }
    while let Some(end) = rests[0].rfind(BREAKS).map(|at| &rests[0][at..])
        && rests.iter().all(|rest| rest.len() > end.len() && rest.ends_with(end))
    {
        rests.iter_mut().for_each(|rest| *rest = &rest[..rest.len() - end.len()]);
    }
    // MTurk writes a button's name and then its value. They are often the same, as in `cat.cat`.
    let label =
        |rest: &str| rest.split_once('.').filter(|(name, value)| name == value).map_or(rest, |pair| pair.0).into();
    rests.into_iter().map(label).collect()
}
