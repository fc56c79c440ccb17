//! Tells the user how to choose the columns: with the only reading that passes, or else from a table of all columns.

use corroborate_core::error::printable;
use corroborate_core::remedy::{BY_AGENT, WIDE};

use super::fault::{AGENT, EVENT};
use super::pool::Pool;
use super::search::{Reading, all_columns, passing, share_values};
use crate::layouts::{Column, names, repeats};
use crate::options::Kind;

/// Lists every column with its number of distinct values and an example, after the `flag` that chooses among them.
pub fn table(pool: &Pool, flag: &str) -> String {
    let columns: Vec<Column> = all_columns(pool).into_iter().map(|(_, column)| column).collect();
    let short = |text: &str, limit: usize| printable(&text.chars().take(limit).collect::<String>());
    let width = columns.iter().map(|column| short(&column.name, 80).chars().count()).fold(6, usize::max);
    let note = if pool.is_whole { "" } else { " (only the first rows are counted)" };
    let mut text = format!("Choose among these columns with {flag}{note}:\n  {:width$}  distinct  example", "column");
    for column in &columns {
        let (name, example) = (short(&column.name, 80), short(column.example(), 30));
        text += &format!("\n  {name:width$}  {:8}  {example}", column.distinct());
    }
    // In a grid, most columns share their values, apart from those that name the rows.
    let repeating =
        columns.iter().filter(|a| repeats(&[a]) > 0 && pool.table().fields().any(|field| field.name == a.name));
    let (alike, others): (Vec<_>, Vec<_>) = repeating.partition(|a| columns.iter().any(|b| share_values(a, b)));
    let is_grid = alike.len() > 1 + others.len();
    let is_open = pool.is_positional() || pool.roles()[..2].iter().any(|fields| fields.is_empty());
    if is_grid && is_open && !pool.options.is_grid(Kind::Reports) {
        text += &format!(
            "\nIf each cell is a label, use {WIDE} (a row for each event) or {BY_AGENT} (a row for each agent)."
        );
    }
    text
}

/// Returns the one reading to suggest. Usual names decide between readings that pass, unless another agrees far more.
///
/// Agreement cannot tell the agent from the event, because real agents can be more consistent than events. So one of
/// their names must show that.
fn only(pool: &Pool) -> Option<Reading> {
    // The result is `true` if a name supports the choice of agent and event, `false` if names only speak against it,
    // and `None` if they say nothing.
    let direction = |reading: &Reading| {
        let side = |role: usize| {
            if reading.is_named[role] { Some(role == AGENT) } else { names::is_about_people(&reading.names[role]) }
        };
        [side(AGENT), side(EVENT).map(|is_agent| !is_agent)].into_iter().flatten().max()
    };
    let mut all = passing(pool, false);
    all.retain(|reading| {
        direction(reading) != Some(false) && (0..3).all(|role| !reading.is_new[role] || pool.is_guessed(role))
    });
    let named = |reading: &Reading| reading.is_named.iter().filter(|&&is_named| is_named).count();
    all.sort_by_key(named);
    let best = all.pop().filter(|best| direction(best).is_some())?;
    all.iter().all(|other| named(other) < named(&best) && other.kappa < 3.0 * best.kappa).then_some(best)
}

/// Returns the advice for an error in the columns of some `roles`.
pub fn on_columns(pool: &Pool, roles: &[usize]) -> String {
    let flag = |name: &dyn Fn(usize) -> Option<String>| {
        let named = (0..3).filter_map(|role| Some((Kind::Reports.roles()[role], name(role)?)));
        pool.options.columns.flag_with(&named.collect::<Vec<_>>())
    };
    let is_open = |role: usize| pool.is_guessed(role) && (roles.contains(&role) || pool.is_positional());
    let advice = match only(pool) {
        Some(only) => {
            let flag = flag(&|role| (only.is_new[role] || pool.is_positional()).then(|| only.names[role].clone()));
            format!("Only one reading fits the first rows. If it is right, also pass {flag}")
        }
        None => table(pool, &flag(&|role| is_open(role).then(|| "NAME".into()))),
    };
    if advice.contains("@file") { advice + "\nThe column @file is the file's name." } else { advice }
}
