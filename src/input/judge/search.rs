//! Tries every other reading of a long table on its sample, and returns those that have all the signs of a right one.

use super::fault::{AGENT, EVENT, LABEL};
use super::pool::{MAX_COLUMNS, Pool};
use super::values;
use crate::layouts::{Agreement, Basis, Column, Field, names, repeats};
use crate::options::{ANONYMOUS, Kind};

/// A reading that passes.
pub struct Reading {
    /// The column of each role.
    pub names: [String; 3],
    /// For each role, whether its column differs from the proposed one.
    pub is_new: [bool; 3],
    /// For each role, whether the column has a usual name for it, or was chosen by the user or a platform's rule.
    pub is_named: [bool; 3],
    pub kappa: f64,
}

/// Whether two columns mostly have the same values, as those of a grid do.
pub fn share_values(a: &Column, b: &Column) -> bool {
    let is_in = |a: &Column, b: &Column| {
        let is_shared: Vec<bool> = a.values.iter().map(|value| !value.is_empty() && b.values.contains(value)).collect();
        2 * a.codes.iter().filter(|&&code| is_shared[code as usize]).count() > a.cells().count()
    };
    a.name != b.name && [a, b].iter().all(|one| (2..=100).contains(&one.distinct())) && is_in(a, b) && is_in(b, a)
}

/// Whether `other` tells apart nearly all the rows in which an agent reports on an event again.
pub fn splits(agent: &Column, event: &Column, other: &Column) -> bool {
    let is_category = 4 * other.distinct() <= other.codes.len() && !other.is_measure();
    is_category && 20 * repeats(&[agent, event, other]) <= repeats(&[agent, event])
}

/// Whether agents agree clearly more if `part` is a part of the event, so that its values are different questions.
pub fn is_part_of_event(event: &Column, part: &Column, label: &Column) -> bool {
    let joined = Agreement::of(&event.joined(part), label);
    joined.is_above_chance() && joined.kappa > 1.3 * Agreement::of(event, label).kappa
}

/// Returns each field that could have a role, including the values inside JSON. A column comes after the row of each of
/// its cells, because a list gives several cells for one row.
pub fn all_columns(pool: &Pool) -> Vec<(Vec<usize>, Column)> {
    let table = pool.table();
    let read = |field: Field| {
        // Text such as "a,b" is split only if there is a list beside it, so the field is read beside itself.
        let (rows, mut columns) = table.columns(&[std::slice::from_ref(&field); 2]);
        let is_filled = |column: &Column| field.path.is_empty() || 2 * column.cells().count() > column.codes.len();
        let is_useful = |column: &Column| column.distinct() > usize::from(field.name.starts_with('@'));
        Some((rows, columns.pop().filter(is_filled).filter(is_useful)?))
    };
    let fields = table.fields().flat_map(|field| [vec![field.clone()], table.leaves(&field)].concat());
    fields.filter_map(read).take(MAX_COLUMNS).collect()
}

/// Whether a column's name suits a role. For a path, the last key is the name.
fn suits(column: &Column, role: usize) -> bool {
    let name = column.name.trim_end_matches("[]").rsplit('.').next().unwrap_or_default();
    [name, name.trim_end_matches('s')].iter().any(|name| names::suits(name, Kind::Reports.roles()[role]))
}

/// Returns the columns whose values could have a role, after the `proposed` one. Of columns that differ only by a
/// renaming of their values, it keeps the first, because they give the same reading.
fn candidates(pool: &Pool, role: usize, columns: &[Column], proposed: &Option<Column>) -> Vec<Column> {
    let fits = |column: &Column| {
        let is_id = 20 * column.cells().count() >= 19 * column.codes.len() && !column.has_json();
        let is_id =
            is_id && (!column.is_measure() && !column.has_timestamps(1990) || names::plain(&column.name) == "date");
        match role {
            AGENT => is_id && !column.mostly(|value| value.split_whitespace().nth(5).is_some()),
            EVENT => is_id && columns.iter().filter(|other| share_values(column, other)).count() < 2,
            _ => column.may_be_labels() && !column.name.starts_with('@'),
        }
    };
    let prepared =
        |column: &Column| if role == LABEL { column.as_labels(&pool.layout.missing) } else { column.clone() };
    let mut others: Vec<Column> = columns.iter().map(prepared).filter(fits).collect();
    others.sort_by_key(|column| (!suits(column, role), column.example().len() > 40));
    let mut found: Vec<Column> = Vec::new();
    for column in proposed.iter().map(prepared).chain(others) {
        let is_new = found.iter().all(|other| other.codes != column.codes);
        found.extend((is_new && column.distinct() > 1 && !column.is_more_varied_than(0.98)).then_some(column));
    }
    found
}

/// Finds the readings among columns of equal length. `proposed` has the column of each role that is not unclear.
fn among(pool: &Pool, columns: &[Column], proposed: &[Option<Column>; 3], one_change: bool) -> Vec<Reading> {
    let [agents, events, labels] = [AGENT, EVENT, LABEL].map(|role| candidates(pool, role, columns, &proposed[role]));
    let is_new = |role: usize, column: &Column| proposed[role].as_ref().is_none_or(|old| old.name != column.name);
    let is_named =
        |role, column: &Column| suits(column, role) || !is_new(role, column) && pool.basis(role) != Basis::Position;
    let reading = |roles @ [agent, event, label]: [&Column; 3]| {
        let agreement = Agreement::of(event, label);
        let agrees = agreement.is_above_chance() && !agreement.is_fixed() && !Agreement::of(agent, label).is_fixed();
        let fault = || values::in_labels(pool, roles).or(values::in_ids(agent, event));
        (agrees && !share_values(event, label) && fault().is_none()).then(|| Reading {
            names: roles.map(|column| column.name.clone()),
            is_new: [AGENT, EVENT, LABEL].map(|role| is_new(role, roles[role])),
            is_named: [AGENT, EVENT, LABEL].map(|role| is_named(role, roles[role])),
            kappa: agreement.kappa,
        })
    };
    // An agent reports on an event about once, unless a column numbers its samples or gives their times.
    let is_once = |ids: &[&Column]| {
        let (rows, combinations) = (ids[0].codes.len(), ids.iter().map(|id| id.distinct()).product::<usize>());
        50 * combinations >= 49 * rows && 50 * repeats(ids) <= rows
    };
    let mut found = Vec::new();
    for event in &events {
        let is_near = |agent: bool, label: bool| {
            !one_change || [agent, is_new(EVENT, event), label].iter().filter(|&&is_new| is_new).count() < 2
        };
        let agrees =
            |label: &&Column| is_near(false, is_new(LABEL, label)) && Agreement::of(event, label).is_above_chance();
        let (agreed, again) = (Vec::from_iter(labels.iter().filter(agrees)), repeats(&[event]));
        let is_worth_trying =
            |agent: &&Column| (!agreed.is_empty() || is_named(EVENT, event)) && is_near(is_new(AGENT, agent), false);
        for agent in agents.iter().filter(is_worth_trying).filter(|agent| repeats(&[agent, event]) < again) {
            let is_sample = |other: &Column| names::is_sample(&other.name) && splits(agent, event, other);
            if is_once(&[agent, event]) || pool.has_times() && !is_new(AGENT, agent) || columns.iter().any(is_sample) {
                found.extend(agreed.iter().filter_map(|label| reading([agent, event, label])));
            } else if is_named(EVENT, event) && !one_change {
                // A named event may need a second column. Two named ones are tried in one order.
                let is_second = |part: &&Column| !is_named(EVENT, part) || part.distinct() < event.distinct();
                let is_needed = |part: &&Column| is_once(&[agent, event, part]) && !is_once(&[agent, part]);
                for part in events.iter().filter(is_second).filter(is_needed).filter(|part| splits(agent, event, part))
                {
                    let labels = labels.iter().filter(|label| is_part_of_event(event, part, label));
                    found.extend(labels.filter_map(|label| reading([agent, &event.joined(part), label])));
                }
            }
        }
        // If only the label varies within an event, no column can be the agent.
        let varying = columns.iter().filter(|other| repeats(&[event, other]) < again);
        if proposed[AGENT].is_none() && varying.take(2).count() == 1 {
            let anonymous = Column::new(ANONYMOUS, event.codes.iter().map(|_| ""));
            found.extend(agreed.iter().filter_map(|label| reading([&anonymous, event, label])));
        }
    }
    found
}

/// Returns the readings that pass, other than the proposed one. With `one_change`, it mostly tries those that differ
/// from it in just one role, which is much faster.
pub fn passing(pool: &Pool, one_change: bool) -> Vec<Reading> {
    let all = if pool.options.is_grid(Kind::Reports) { Vec::new() } else { all_columns(pool) };
    let proposed = pool.roles().map(|fields| pool.table().columns(&[fields]));
    // Each way to expand the rows' lists is searched by itself. The other columns repeat for each element.
    let search = |shape: &Vec<usize>| {
        let aligned = |rows: &Vec<usize>, column: &Column| {
            let repeated = || Column::new(&column.name, shape.iter().map(|&row| column.cell(row)));
            if rows == shape { Some(column.clone()) } else { rows.iter().copied().eq(0..rows.len()).then(repeated) }
        };
        let columns: Vec<Column> = all.iter().filter_map(|(rows, column)| aligned(rows, column)).collect();
        let proposed = proposed.each_ref().map(|(rows, own)| aligned(rows, &own[0]).filter(|own| own.distinct() > 0));
        among(pool, &columns, &proposed, one_change)
    };
    let shapes: std::collections::BTreeSet<&Vec<usize>> = all.iter().map(|(rows, _)| rows).collect();
    shapes.into_iter().flat_map(search).filter(|reading| reading.is_new.contains(&true)).collect()
}

/// Returns the readings that use an unused column and have a kappa above `bar`. Where names have chosen the proposed
/// columns, only one of them may change.
pub fn better(pool: &Pool, bar: f64) -> Vec<Reading> {
    let is_better = |reading: &Reading| {
        let is_used = |name: &String| pool.roles().concat().iter().any(|field| field.name == *name);
        let is_near = pool.is_positional() || reading.is_new.iter().filter(|&&is_new| is_new).count() == 1;
        reading.kappa > bar && is_near && !reading.names.iter().all(is_used)
    };
    if pool.unused(true).is_empty() {
        Vec::new()
    } else {
        passing(pool, !pool.is_positional()).into_iter().filter(is_better).collect()
    }
}
