//! Detects the layout of a long table, which has a row for each report, known label, or member of a group.

use corroborate_core::error::listed;
use corroborate_core::remedy::COLUMNS;

use super::column::{Agreement, Column};
use super::fields::{Field, Origin, Step, spelled};
use super::layout::{Basis, JsonLabels, Layout, Long, RowKind};
use super::missing::Marks;
use super::platforms::{PLAIN, Platform};
use super::sample_table::{FileContext, SampleTable};
use super::{answers, names, roles, time};
use crate::formats::count_distinct;
use crate::options::{ANONYMOUS, Kind};
use crate::tables::{ChosenBy, ColumnSample, IdEvidence};

/// Until July 2021, Community Notes set one of these columns in place of `helpfulnessLevel`. Each comes with the label
/// that it stands for.
const LEGACY_FLAGS: [(&str, &str); 2] = [("helpful", "HELPFUL"), ("notHelpful", "NOT_HELPFUL")];

/// For each role, its fields and the reason why they were chosen.
type Choices = Vec<(Vec<Field>, Basis)>;

/// Whether these fields are one-hot: no row has two of them set, and nearly every row has one.
fn is_one_hot(table: &SampleTable<'_>, fields: &[Field]) -> bool {
    fields.len() > 1 && table.context.options.multi_select.is_none() && {
        let (rows, columns) = table.columns(&fields.chunks(1).collect::<Vec<_>>());
        let flag = |column: &Column, row: usize| answers::flag(column.cell(row));
        let set = |row: usize| columns.iter().map(|column| flag(column, row).map(usize::from)).sum::<Option<usize>>();
        let counts: Option<Vec<usize>> = (0..rows.len()).map(|row| set(row).filter(|&count| count <= 1)).collect();
        counts.is_some_and(|counts| 10 * counts.iter().sum::<usize>() >= 9 * counts.len())
    }
}

/// Chooses the label among the candidates in `found`, given the fields of the agent and the event. The result is one
/// field or a set of one-hot fields, or `None` if the values do not settle it.
fn narrow(table: &SampleTable<'_>, platform: &Platform, found: &[Field], ids: [&[Field]; 2]) -> Option<Vec<Field>> {
    if found.len() == 1 && platform.bookkeeping.is_empty() {
        return Some(found.into());
    }
    let is_free = |field: &Field| !ids.concat().contains(field);
    let pool: Vec<Field> = if found.is_empty() { table.fields().filter(is_free).collect() } else { found.into() };
    let measure = |field: &Field| {
        let mut columns = table.columns(&[ids[1], std::slice::from_ref(field)]).1;
        (Agreement::of(&columns[0], &columns[1]), columns.swap_remove(1))
    };
    let measured: Vec<_> = pool.iter().map(measure).collect();
    let select = |test: &dyn Fn(&Agreement, &Column) -> bool| -> Vec<Field> {
        pool.iter().zip(&measured).filter(|(_, (of, column))| test(of, column)).map(|pair| pair.0.clone()).collect()
    };
    let has_flags = |column: &Column| column.distinct() > 0 && column.cells().all(|cell| answers::flag(cell).is_some());
    let flags = select(&|_, column| has_flags(column));
    let rivals = select(&|agreement, column| !has_flags(column) && column.may_be_labels() && !agreement.is_fixed());
    if (table.rows.len() >= 5 || !found.is_empty()) && rivals.is_empty() && is_one_hot(table, &flags) {
        return Some(flags);
    }
    if platform.bookkeeping.is_empty() || found.is_empty() {
        return None;
    }
    // A column of the task's own data is the same in all rows of an event, but answers vary. If all agents agree, the
    // label is the column with far fewer values than there are events.
    let varying = select(&|agreement, _| agreement.alike < agreement.pairs).len();
    let has_label = found.iter().any(|field| names::plain(&field.name) == "label");
    let events = table.columns(&[ids[1]]).1[0].distinct();
    let chosen = select(&|agreement, column| match varying {
        0 if has_label => names::plain(&column.name) == "label",
        0 => agreement.is_fixed() && (2..=events / 3).contains(&column.distinct()),
        _ if agreement.alike == agreement.pairs => false,
        _ => names::suits(&column.name, "label") || varying == 1 && (column.may_be_labels() || column.has_json()),
    });
    (chosen.len() == 1).then_some(chosen)
}

/// Returns the layout of a long table. Its columns are chosen by name if it has a header, and otherwise by position.
pub fn find(table: &SampleTable<'_>) -> Result<Layout, String> {
    if table.names.is_empty() { finish(table, &PLAIN, positions(table)?) } else { by_name(table) }
}

/// Returns the layout of a table with a header. A role of the reports may stay unclear.
fn by_name(table: &SampleTable<'_>) -> Result<Layout, String> {
    let kind = table.context.kind;
    let platform = Platform::of(table);
    let roles = kind.roles();
    let mut choices =
        roles.iter().map(|role| roles::candidates(table, &platform, role)).collect::<Result<Choices, _>>()?;
    let last = roles.len() - 1;
    let is_settled = |index: usize, (fields, basis): &(Vec<Field>, Basis)| match basis {
        Basis::Given => true,
        Basis::Platform if index < last => !fields.is_empty(),
        _ => fields.len() == 1,
    };
    let mut open: Vec<usize> = (0..=last).filter(|&index| !is_settled(index, &choices[index])).collect();
    if kind != Kind::Reports && table.width == 2 && !open.is_empty() {
        let at = |index: usize, column: usize| choices[index].0 == [table.field(column)];
        let swapped = at(0, 1) || at(1, 0);
        (choices, open) =
            ([swapped, !swapped].map(|second| (vec![table.field(second.into())], Basis::Name)).into(), Vec::new());
    }
    if kind == Kind::Reports && choices[last].1 != Basis::Given {
        open.retain(|&index| index != last);
        let ids = [0, 1].map(|index| if open.contains(&index) { &[][..] } else { &choices[index].0 });
        match narrow(table, &platform, &choices[last].0, ids) {
            Some(fields) => choices[last].0 = fields,
            None => open.push(last),
        }
    }
    let Some(&first) = open.first() else { return finish(table, &platform, choices) };
    let mut cause = match &choices[first].0[..] {
        [_] | [] => format!("no column's name says that it holds the {}", roles[first]),
        several => format!("{} could each be the {}", listed(several.iter().map(|field| &field.name), 8), roles[first]),
    };
    if kind != Kind::Reports {
        let (names, choice) = (listed(table.names, 20), roles.join("=NAME,") + "=NAME");
        return Err(format!("{cause}. The columns are {names}; choose with {}", kind.flag().of(&choice)));
    }
    if !platform.name.is_empty() {
        cause = format!("in this export of {}, {cause}", platform.name);
    }
    open.into_iter().for_each(|index| choices[index].0.clear());
    let (shape, missing) = (RowKind::Long(long_of(choices)), Marks::of(table.context.options));
    Ok(Layout { names: table.names.into(), shape, missing, unclear: Some(cause), ..Layout::default() })
}

fn long_of(choices: Choices) -> Long {
    let (mut ids, bases): (Vec<_>, Vec<_>) = choices.into_iter().unzip();
    Long { labels: ids.pop().unwrap_or_default(), ids, bases, ..Long::default() }
}

/// Chooses the fields of a table without a header. The user or the file's path may name some, and the rest are taken in
/// order.
pub fn positions(table: &SampleTable<'_>) -> Result<Choices, String> {
    let FileContext { kind, options, .. } = table.context;
    let mut choices = Choices::new();
    let mut next = 0;
    for role in kind.roles() {
        let in_path = table.called(|name| table.width < kind.roles().len() && names::suits(name, role));
        let choice = match options.given(kind, role) {
            Some(given) => (table.given(given)?, Basis::Given),
            None if in_path.len() == 1 => (in_path, Basis::Name),
            None => (vec![table.field(next)], Basis::Position),
        };
        next += usize::from(!matches!(choice.0[0].origin, Origin::Fixed(_)));
        choices.push(choice);
    }
    Ok(choices)
}

/// Builds the layout from the chosen fields.
fn finish(table: &SampleTable<'_>, platform: &Platform, choices: Choices) -> Result<Layout, String> {
    let FileContext { kind, options, .. } = table.context;
    let mut long = long_of(choices);
    if is_one_hot(table, &long.labels) {
        long.one_hot = Some(answers::one_hot_labels(&long.labels.iter().map(|field| &*field.name).collect::<Vec<_>>()));
    }
    for (field, role) in long.optional.iter_mut().zip(kind.optional_roles()) {
        // Rows that are to be removed need no optional columns.
        let given = options.columns.of(role).filter(|given| !table.context.removes || table.given(given).is_ok());
        *field = given.map(|given| table.given(given)).transpose()?.map(|mut fields| fields.swap_remove(0));
    }
    if let Some(times) = long.time().map(|field| table.column(field).cells().map(String::from).collect::<Vec<_>>()) {
        long.dates = time::date_order(&times, options.dates, platform.is_month_first)?;
        long.has_dates = time::are_dates(&times);
    }
    if long.labels.len() == 1 && names::plain(&long.labels[0].name) == "helpfulnesslevel" {
        let column = |name: &str| table.names.iter().position(|other| other == name);
        long.legacy_flags =
            LEGACY_FLAGS.iter().filter_map(|&(name, label)| Some((column(name)?, label.into()))).collect();
    }
    let fields: Vec<&Field> = long.fields().collect();
    if let Some(index) = (1..fields.len()).find(|&index| fields[..index].contains(&fields[index])) {
        let name = fields[index].column().map_or(fields[index].name.clone(), |column| (column + 1).to_string());
        return Err(format!("column {name} has two roles; give each its own with {COLUMNS}"));
    }
    let has_path = long.labels.iter().any(|label| !label.path.is_empty());
    let nested = match long.bases[long.ids.len()] {
        _ if table.is_json || !platform.name.is_empty() || has_path => JsonLabels::Unwrapped,
        Basis::Platform | Basis::Name | Basis::Position if kind == Kind::Reports => JsonLabels::Refused,
        _ => JsonLabels::Kept,
    };
    let last_column = long.fields().filter_map(Field::column).max().map_or(0, |column| column + 1);
    let mut layout = Layout {
        names: table.names.into(),
        max_fields: Some(table.width.max(last_column)),
        missing: Marks::of(options),
        nested,
        platform: Some(platform.name.to_owned()).filter(|name| !name.is_empty()),
        ..Layout::default()
    };
    if kind == Kind::Reports {
        layout.rejections = platform.rejections(table, &long.labels[0]);
        long.questions = platform.one_question(table, &long)?;
        let (rows, columns) = table.columns(&long.roles());
        layout.missing = layout.missing.with_dot(columns[2].values.iter().map(String::as_str), options);
        // Ids such as `7.0` are looked up later, because other inputs may have them as `7`.
        let ids = long.ids.iter().zip(&columns).map(|(fields, ids)| ColumnSample::new(spelled(fields), ids.cells()));
        let chosen = if long.bases[..2] == [Basis::Given; 2] { ChosenBy::User } else { ChosenBy::Name };
        let has_floats = columns[..2].iter().any(|ids| ids.example().ends_with(".0"));
        layout.evidence = has_floats.then(|| IdEvidence { ids: ids.collect(), chosen, ..IdEvidence::default() });
        let warning = "the labels have no agents' names, so each is a vote, and no one's skill can be learned";
        if long.ids[0][0].name == ANONYMOUS {
            layout.warnings.push(warning.into());
            let has_lists = long.labels.iter().all(|label| label.path.contains(&Step::Each));
            long.numbers_votes =
                !has_lists || count_distinct(rows.iter().zip(&columns[1].codes)) > columns[1].distinct();
        }
    }
    Ok(Layout { shape: RowKind::Long(long), ..layout })
}
