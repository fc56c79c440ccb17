//! Finds the candidate columns for each role. It uses the user's flags first, then the platform's rules, and then the
//! names in the header.

use super::fields::Field;
use super::layout::Basis;
use super::names;
use super::platforms::Platform;
use super::sample_table::{FileContext, SampleTable, numbered};
use crate::options::Kind;
use crate::sources::PathColumns;

/// Returns the fields that could play a role, and why they were chosen.
pub fn candidates(table: &SampleTable<'_>, platform: &Platform, role: &str) -> Result<(Vec<Field>, Basis), String> {
    let FileContext { kind, options, .. } = table.context;
    let look_up = |spelling: &&str| table.look_up(spelling, false).unwrap_or_default();
    let all = |spellings: &[&str]| spellings.iter().flat_map(look_up).collect::<Vec<_>>();
    if let Some(given) = options.given(kind, role) {
        return Ok((table.given(given)?, Basis::Given));
    }
    if kind.is_known_labels() && role == "label" {
        let mut truths = [table.called(names::is_truth), all(platform.truth)].concat();
        // If there are truths for several questions, prefer that of the question whose answers are being read.
        let question = |field: &Field| field.name.trim_start_matches("GOLDEN:").trim_end_matches("_gold").to_owned();
        let is_read = |field: &Field| {
            options.columns.of(role).is_some_and(|given| given.trim_start_matches("OUTPUT:") == question(field))
        };
        if truths.iter().any(is_read) {
            truths.retain(is_read);
        }
        if !truths.is_empty() {
            return Ok((truths, Basis::Name));
        }
    }
    // A column that `--columns` names for the reports is also used in other files that have it.
    let fields = options.columns.of(role).map(|given| look_up(&given)).unwrap_or_default();
    if !fields.is_empty() && fields.iter().all(|field| field.column().is_some()) {
        return Ok((fields, Basis::Given));
    }
    // Prefer the first rule that names exactly one field, and then the first that names any.
    let best = |spellings: &[&str]| {
        let found = spellings.iter().map(look_up).filter(|fields| !fields.is_empty());
        found.min_by_key(|fields| fields.len() > 1).unwrap_or_default()
    };
    let by_rule = match role {
        "label" if kind == Kind::Reports && !platform.bookkeeping.is_empty() => {
            let is_bookkeeping = |name: &str| {
                name.starts_with('@')
                    || platform.bookkeeping.iter().any(|bookkeeping| names::matches(name, bookkeeping))
            };
            return Ok((table.called(|name| !is_bookkeeping(name)), Basis::Platform));
        }
        "label" => all(platform.label),
        "agent" => best(platform.agent),
        "event" => best(platform.event),
        _ => Vec::new(),
    };
    let basis = if by_rule.is_empty() { Basis::Name } else { Basis::Platform };
    let mut found = if by_rule.is_empty() { table.called(|name| names::suits(name, role)) } else { by_rule };
    // A column called `id` often just numbers the rows. It is taken for the event only beside an annotator, or in a
    // file other than reports.
    let has = |name: &str| !look_up(&name).is_empty();
    let id_is_event = || has("annotation_id") || found.is_empty() && (has("annotator") || kind != Kind::Reports);
    if role == "event" && basis == Basis::Name && has("id") && id_is_event() {
        found = look_up(&"id");
    }
    if kind == Kind::Reports {
        let taken: Vec<Field> = options.columns.given().flat_map(|given| look_up(&given)).collect();
        found.retain(|field| !taken.contains(field));
    }
    Ok((found, basis))
}

/// Counts the roles for which a row has a suitable name. A high count suggests that the row is the header.
pub fn known_roles(row: &[String], context: FileContext<'_>) -> usize {
    let row = &row[..row.len().min(2000)];
    if context.kind == Kind::Graph {
        let is_end = |name: &&String| match &context.options.graph_columns {
            Some(given) if given.ends.iter().all(|end| numbered(end).is_none()) => {
                given.ends.iter().any(|end| end.eq_ignore_ascii_case(name))
            }
            _ => names::is_link_end(name),
        };
        let in_row = row.iter().filter(is_end).count();
        let in_path =
            context.path_columns.iter().map(|(name, _)| name).filter(|name| in_row > 0 && !row.contains(name));
        return (in_row + in_path.filter(is_end).count()).min(2);
    }
    let named = |path_columns: &PathColumns| {
        let table = SampleTable::plain(FileContext { path_columns, ..context }, row, &[]);
        let platform = Platform::of(&table);
        let is_known = |role: &&&str| match context.options.given(context.kind, role) {
            // A column's number is no name, although a cell of data may have the same text.
            Some(given) if given.starts_with(|c: char| c.is_ascii_digit()) && !given.contains(char::is_alphabetic) => {
                let name = numbered(given).and_then(|column| row.get(column));
                name.is_some_and(|name| names::suits(name, role) || names::is_truth(name) || names::is_index(name))
            }
            Some(given) => table.look_up(given, false).map_or(true, |fields| !fields.is_empty()),
            None => candidates(&table, &platform, role).is_ok_and(|found| !found.0.is_empty()),
        };
        context.kind.roles().iter().filter(is_known).count()
    };
    // In a file with two roles, a path column may supply one of them.
    match named(&PathColumns::new()) {
        1 if context.kind != Kind::Reports => named(context.path_columns),
        count => count,
    }
}
