//! The entry point of layout detection. It tells titles, a header and data apart in the first rows of a table.

use corroborate_core::error::listed;
use corroborate_core::remedy::{HEADER, NO_HEADER};

use super::fields::Field;
use super::layout::{Detected, Layout, Links, RowError, RowKind};
use super::missing::Marks;
use super::roles::known_roles;
use super::sample_table::{FileContext, SampleTable, column, filled, numbered};
use super::{grid, links, long, names};
use crate::formats::dialect::MAX_TITLES;
use crate::formats::{Sample, count_distinct, is_comment_row, is_number, json};
use crate::options::{ColumnNames, GraphFormat, Kind, ReadOptions};
use crate::sources::PathColumns;
use crate::tables::Doubt;

fn has_digit(cell: &str) -> bool {
    cell.bytes().any(|byte| byte.is_ascii_digit())
}

/// Counts the given columns in which a row's cell occurs again further down. Data recurs, but the names in a header do
/// not.
fn recurring(rows: &[Vec<String>], row: usize, columns: &[usize]) -> usize {
    let recurs = |c: usize| {
        rows[row].get(c).is_some_and(|cell| !cell.is_empty() && column(&rows[row + 1..], c).any(|below| below == cell))
    };
    columns.iter().filter(|&&c| recurs(c)).count()
}

/// Whether the first row has a word in a column where all other rows have numbers, or ids with digits.
fn stands_out(rows: &[Vec<String>], columns: &[usize]) -> bool {
    let unlike = |c: usize, like: fn(&str) -> bool| {
        !like(&rows[0][c])
            && !rows[0][c].is_empty()
            && column(&rows[1..], c).any(|cell| !cell.is_empty())
            && column(&rows[1..], c).all(|cell| cell.is_empty() || like(cell))
    };
    rows.len() > 1 && columns.iter().any(|&c| unlike(c, has_digit) || unlike(c, is_number))
}

/// Counts the title rows at the top. A title is a comment, or a single cell of text above fuller rows.
fn count_titles(rows: &[Vec<String>], kind: Kind) -> usize {
    let last = &rows[rows.len() - 1];
    let has_marked_ids = is_comment_row(last)
        || rows.iter().skip_while(|row| is_comment_row(row)).flatten().any(|cell| cell.starts_with(['#', '%']));
    let is_title = |row: &Vec<String>| {
        filled(row) == 1 || is_comment_row(row) && (row.len() != last.len() || kind == Kind::Graph && !has_marked_ids)
    };
    rows.iter().take(MAX_TITLES).position(|row| !is_title(row)).unwrap_or(0)
}

/// Finds a row near the top that has known column names. `top` is the number of title rows.
fn known_header(rows: &[Vec<String>], top: usize, context: FileContext<'_>) -> Option<usize> {
    let kind = context.kind;
    let named = |row: usize| known_roles(&rows[row], context);
    let positions: Vec<usize> = (0..kind.roles().len()).collect();
    let is_header = |&row: &usize| match kind {
        Kind::Reports => named(row) == 3 || named(row) == 2 && recurring(rows, row, &positions) < 2,
        Kind::Graph => named(row) == 2 && rows[row].iter().all(|cell| !is_number(cell)),
        _ => named(row) == 2,
    };
    let looks_like_data = |row: usize| {
        recurring(rows, row, &positions) > 0 || rows[row].iter().take(positions.len()).all(|cell| is_number(cell))
    };
    // In a graph without a header, ids such as `a` and `b` can look like names by chance. So a row of a graph counts as
    // a title only if its length differs from the next row's.
    let can_be_title = |&row: &usize| {
        row < top
            || !looks_like_data(row)
                && (kind != Kind::Graph || rows.get(row + 1).is_some_and(|next| next.len() != rows[row].len()))
    };
    let reach = (0..rows.len().min(MAX_TITLES)).take_while(can_be_title).count();
    (0..rows.len().min(reach + 1)).filter(is_header).max_by_key(|&row| (named(row), usize::MAX - row))
}

/// Recognises a truth or gold file with a single column, whose rows match the rows of a wide table.
fn by_row(sample: &Sample, context: FileContext<'_>) -> Option<Detected> {
    let rows = &sample.rows;
    let is_label = |name: &String| !name.starts_with('@') && (names::is_truth(name) || names::suits(name, "label"));
    let has_role = |name: &String| is_label(name) || context.has_siblings && names::suits(name, "event");
    let is_in_path = context.path_columns.iter().any(|(name, _)| has_role(name) && !rows[0].contains(name));
    (context.kind.is_known_labels() && !is_in_path && rows.iter().all(|row| filled(row) <= 1)).then(|| {
        let is_named = names::is_truth(&rows[0][0]) || names::suits(&rows[0][0], "label");
        let has_header =
            sample.is_named || is_named || stands_out(rows, &[0]) && !Marks::of(context.options).contains(&rows[0][0]);
        let names = if has_header { rows[0].clone() } else { Vec::new() };
        let layout = Layout { names, max_fields: Some(1), missing: Marks::of(context.options), ..Layout::default() };
        Detected { layout, titles: 0, first_row: has_header.into(), doubt: None }
    })
}

/// Returns the path columns that are an end or the weight of a graph's links, and that its header lacks.
fn graph_columns_in_path(header: &[String], context: FileContext<'_>) -> PathColumns {
    let has_ends = header.iter().filter(|name| names::is_link_end(name) && !names::is_index(name)).count() > 1;
    let given = context.options.graph_columns.iter().flat_map(|given| given.ends.iter().chain(&given.weight));
    let is_wanted = |name: &String| {
        names::is_weight(name) || names::is_link_end(name) && !has_ends || given.clone().any(|given| given == name)
    };
    let lacking = context.partitions().filter(|(name, _)| !header.is_empty() && !header.contains(name));
    lacking.filter(|(name, _)| is_wanted(name)).cloned().collect()
}

/// Whether the keys of a single JSON object are ids, and not the column names of one record. Each of the `members` is a
/// key and its value.
pub fn has_keys_for_ids(members: &[Vec<String>], context: FileContext<'_>) -> bool {
    let keys: Vec<String> = members.iter().map(|member| member[0].clone()).collect();
    let table = SampleTable::plain(context, &keys, &[]);
    let mut given = ColumnNames::ROLES.iter().filter_map(|role| context.options.given(context.kind, role));
    let has_column = |found: Vec<Field>| found.iter().any(|field| field.column().is_some());
    let is_named = given.any(|given| table.look_up(given, false).is_ok_and(has_column));
    let starts = |mark: char| members.iter().all(|member| member[1].starts_with(mark));
    // Lists are the rows of a grid if they are equally long. With a key such as `item`, they are a table's columns.
    let lengths = || count_distinct(members.iter().map(|member| json::elements(&member[1]).map(|list| list.len())));
    let are_rows = || lengths() == 1 && context.options.multi_select.is_none() && known_roles(&keys, context) == 0;
    let is_alike = starts('{')
        || starts('[') && (!context.options.is_grid(context.kind) || are_rows())
        || context.kind != Kind::Reports;
    keys.len() > 1 && is_alike && !is_named && known_roles(&keys, context) < 2
}

/// Returns the layout of a grid that is an object of objects or of lists. The outer keys are its rows, and the inner
/// keys or positions its columns.
fn keyed_grid(sample: &Sample, context: FileContext<'_>) -> Result<Detected, RowError> {
    let mut options = ReadOptions { wide: false, by_agent: false, ..context.options.clone() };
    let outer = Some("key".into());
    let inner = Some("value{}".into());
    (options.columns.agent, options.columns.event) =
        if context.options.by_agent { (outer, inner) } else { (inner, outer) };
    options.columns.label.get_or_insert("value[]".into());
    lay_out(sample, FileContext { options: &options, ..context }, 0, true)
}

/// Returns the layout of a table that starts at `row`. That row is the header if `has_header`, and otherwise data.
fn lay_out(sample: &Sample, context: FileContext<'_>, row: usize, has_header: bool) -> Result<Detected, RowError> {
    let names = if has_header { &sample.rows[row][..] } else { &[] };
    let first_row = row + usize::from(has_header);
    let table = SampleTable::of(sample, context, names, &sample.rows[first_row..]);
    let is_change =
        |name: &String| context.options.removals.is_some() && names::is_one_of(name, "op action change diff");
    let change = names.iter().rposition(is_change);
    let layout = match context.kind {
        Kind::Graph => {
            let from_path = graph_columns_in_path(names, context);
            let widened = |row: &Vec<String>| {
                let mut row = row.clone();
                row.resize(if from_path.is_empty() { row.len() } else { names.len() }, String::new());
                row.into_iter().chain(from_path.iter().map(|(_, value)| value.clone())).collect()
            };
            let all: Vec<String> = names.iter().chain(from_path.iter().map(|(name, _)| name)).cloned().collect();
            let rows: Vec<Vec<String>> = table.rows.iter().map(widened).collect();
            let table = SampleTable { names: &all, rows: &rows, width: table.width + from_path.len(), ..table };
            let layout = links::pairs(&table, change, &sample.banner);
            layout.map(|layout| Layout { names: names.into(), from_path, ..layout })
        }
        _ => long::find(&table),
    };
    let layout = Layout { change, ..layout.map_err(|problem| (row, problem))? };
    Ok(Detected { layout, titles: row, first_row, doubt: None })
}

/// Returns the layout of reports whose first row has no known names. If that row still looks like a header,
/// the layout is marked as unclear.
fn bare_reports(sample: &Sample, context: FileContext<'_>, top: usize) -> Result<Detected, RowError> {
    let options = context.options;
    let below = &sample.rows[top..];
    let table = SampleTable::of(sample, context, &[], below);
    if options.header.is_none() && options.columns.given().any(|given| table.given(given).is_err()) {
        return lay_out(sample, context, top, true);
    }
    let choices = long::positions(&table).map_err(|problem| (top, problem))?;
    let columns: Vec<usize> = choices.iter().flat_map(|choice| &choice.0).filter_map(Field::column).collect();
    if options.header.is_some() || columns.iter().any(|&c| below[0].get(c).is_none_or(|cell| is_number(cell))) {
        return lay_out(sample, context, top, false);
    }
    // If values recur in the table at all, then the agent, the event or the label of a first row of data should recur
    // too.
    let repeats = |&c: &usize| (1..below.len().min(200)).any(|row| recurring(below, row, &[c]) > 0);
    let is_wordy = columns.iter().all(|&c| !has_digit(&below[0][c]));
    let is_odd = stands_out(below, &columns)
        || known_roles(&below[0], context) > 0
        || columns.iter().filter(|c| repeats(c)).count() > usize::from(!is_wordy) * 2;
    // R and pandas leave the name of the first column empty.
    let has_corner = below[0][0].is_empty() && below[0][1..].iter().all(|cell| !cell.is_empty());
    if !has_corner && (recurring(below, 0, &columns) > 0 || !is_odd) {
        return lay_out(sample, context, top, false);
    }
    let mut found = lay_out(sample, context, top, true)?;
    let cause = format!("the first row ({}) looks like a header, but its names are not known", listed(&below[0], 4));
    if found.layout.unclear.is_none() {
        return Err((top, format!("{cause}. If the row is data, pass {NO_HEADER}, or else {HEADER}")));
    }
    if known_roles(&below[0], context) == 0 {
        found.layout.unclear = Some(format!("{cause}.\nIf that row is data, pass {NO_HEADER}"));
    }
    Ok(found)
}

/// Returns the layout of links, groups or known labels whose first row has no known names.
///
/// Whether that row is a header may become clear only when all ids are known. The row is then set aside as a [`Doubt`].
fn bare_pairs(sample: &Sample, context: FileContext<'_>, top: usize) -> Result<Detected, RowError> {
    let kind = context.kind;
    let below = &sample.rows[top..];
    // There is a header if the user has named a column, or if a column has a word above numbers.
    let graph = context.options.graph_columns.iter().filter(|_| kind == Kind::Graph);
    let graph = graph.flat_map(|given| given.ends.iter().map(String::as_str));
    let given: Vec<&str> =
        graph.chain(kind.roles().iter().filter_map(|role| context.options.given(kind, role))).collect();
    let numbers: Option<Vec<usize>> = given.iter().map(|name| numbered(name).filter(|&c| c < below[0].len())).collect();
    let is_wide_header = below[0].len() > 2
        && below[0].iter().all(|cell| links::weight(cell).is_none() && !Marks::of(context.options).contains(cell))
        && below.len() > 5
        && recurring(below, 0, &[0, 1]) == 0
        && stands_out(below, &(0..below[0].len()).collect::<Vec<_>>());
    if is_wide_header || numbers.as_ref().is_none_or(|columns| stands_out(below, columns)) {
        return lay_out(sample, context, top, true);
    }
    let mut found = lay_out(sample, context, top, false)?;
    if given.len() > 1 {
        return Ok(found);
    }
    let counts_up = |pair: &[Vec<String>]| {
        pair[0][0].parse::<u64>().is_ok_and(|number| pair[1][0] == number.saturating_add(1).to_string())
    };
    let is_unique = count_distinct(column(below, 1)) == below.len();
    if kind != Kind::Graph && filled(&below[0]) > 2 && below.len() >= 4 && is_unique && below.windows(2).all(counts_up)
    {
        let roles = kind.roles();
        let choice = kind.flag().of(&format!("{}=2,{}=3", roles[0], roles[1])).to_string();
        return Err((top, format!("the first column may number the rows; choose the columns, as with {choice}")));
    }
    if let (Kind::Graph, [nodes, links]) = (kind, &below[0][..])
        && let (Ok(max), Ok(count @ 3..)) = (nodes.parse::<u64>(), links.parse::<u64>())
        && below[1..].iter().flat_map(|row| row.iter().take(2)).all(|id| id.parse::<u64>().is_ok_and(|id| id <= max))
    {
        let cells = [nodes.clone(), links.clone()];
        found.doubt = Some(Doubt { cells, needs: 0, has_known_names: true, links: Some(count) });
        found.first_row += 1;
    }
    if (0..2).any(|c| below[0].get(c).is_none_or(|cell| is_number(cell))) {
        return Ok(found);
    }
    if below[0][0].is_empty() && below[0].len() > 2 {
        return lay_out(sample, context, top, true);
    }
    if !below[0][0].is_empty() && !below[0][1].is_empty() {
        let is_odd = stands_out(below, &[0, 1]) || kind != Kind::Graph && recurring(below, 0, &[1]) == 0;
        let is_mark = found.layout.missing.contains(&below[0][1]);
        if kind != Kind::Graph && known_roles(&below[0], context) == 1 && is_odd {
            return lay_out(sample, context, top, true);
        }
        let is_weighed = kind == Kind::Graph && below[0].get(2).and_then(|cell| links::weight(cell)).is_some();
        let are_words = kind == Kind::Graph && !below[0][..2].iter().any(|cell| has_digit(cell));
        if !is_mark && !is_weighed && (is_odd || are_words) {
            let cells = [0, 1].map(|c| below[0][c].clone());
            found.doubt = Some(Doubt { cells, needs: usize::from(is_odd), has_known_names: false, links: None });
            found.first_row += 1;
        }
    }
    Ok(found)
}

/// Whether the first of these rows looks like a second header: it differs in kind from all other rows in two columns,
/// and none of its values recurs.
fn is_second_header(rows: &[Vec<String>]) -> bool {
    let [first, rest @ ..] = rows else { return false };
    let is_unlike = |&c: &usize| {
        let mut others = column(rest, c).filter(|cell| !cell.is_empty()).peekable();
        let is_phrase = first[c].contains(' ');
        let is_wordy = first[c].contains(char::is_alphabetic) && !has_digit(&first[c]);
        others.peek().is_some()
            && (is_phrase && others.clone().all(|cell| !cell.contains(' ')) || is_wordy && others.all(is_number))
    };
    let columns: Vec<usize> = (0..first.len()).collect();
    let is_mark = |c: &usize| Marks::of(&ReadOptions::default()).contains(&first[*c]);
    rest.len() >= 4
        && recurring(rows, 0, &columns) == 0
        && columns.iter().filter(|c| is_unlike(c) && !is_mark(c)).count() >= 2
}

/// Whether these rows begin with two headers. The first is easy to miss, because the second makes it look less unusual.
fn has_two_headers(rows: &[Vec<String>]) -> bool {
    let [first, _, data @ ..] = rows else { return false };
    let columns: Vec<usize> = (0..first.len()).collect();
    is_second_header(&rows[1..])
        && recurring(rows, 0, &columns) == 0
        && stands_out(&[std::slice::from_ref(first), data].concat(), &columns)
}

/// Returns the position of a second header among the rows that were taken for data.
fn second_header(found: &Detected, rows: &[Vec<String>]) -> Option<usize> {
    let has_header = !found.layout.names.is_empty() || found.doubt.is_some();
    let is_list = matches!(found.layout.shape, RowKind::Links(Links::Adjacency { .. }));
    if has_header && !is_list && is_second_header(rows) {
        return Some(0);
    }
    has_two_headers(rows).then_some(1)
}

/// Works out the layout of a table from its first rows.
pub fn find(sample: &Sample, context: FileContext<'_>) -> Result<Detected, RowError> {
    let mut found = guess(sample, context)?;
    let rows = &sample.rows[found.first_row.min(sample.rows.len())..];
    let Some(row) = second_header(&found, rows) else { return Ok(found) };
    let options = context.options;
    let kind = context.kind;
    let cause = format!("the row {} is unlike all others, as a second header is", listed(&rows[row], 4));
    let is_called_a_list = options.graph_format == Some(GraphFormat::Adjacency);
    let is_chosen = kind.roles().iter().any(|role| options.given(kind, role).is_some())
        || kind == Kind::Graph && (options.graph_columns.is_some() || is_called_a_list);
    if !is_chosen {
        let remedy = format!("remove it, or if it is data, name the columns with {}", kind.flag());
        return Err((found.first_row + row, format!("{cause}; {remedy}")));
    }
    found.layout.warnings.push(cause + ", and is read as data");
    Ok(found)
}

/// Chooses the family of layout, and decides which row is the header.
fn guess(sample: &Sample, context: FileContext<'_>) -> Result<Detected, RowError> {
    let rows = &sample.rows[..];
    let kind = context.kind;
    let options = context.options;
    if kind == Kind::Reports && !options.by_agent && grid::import_ids(rows).is_some() {
        return Err((0, grid::survey_advice("it has the three header rows of Qualtrics")));
    }
    if options.is_grid(kind) {
        return if sample.is_keyed { keyed_grid(sample, context) } else { grid::find(sample, context) };
    }
    if kind == Kind::Reports && links::is_matrix_market(&sample.banner) {
        // The first row after the comments has the sizes of the matrix.
        let first_row = rows.iter().position(|row| !is_comment_row(row)).map_or(0, |row| row + 1);
        return lay_out(sample, context, first_row, false);
    }
    let other = match kind {
        Kind::Graph if sample.is_named && !graph_columns_in_path(&rows[0], context).is_empty() => None,
        Kind::Graph => links::find_other(sample, options)?,
        _ => by_row(sample, context),
    };
    if let Some(found) = other {
        return Ok(found);
    }
    if sample.is_named {
        return lay_out(sample, context, 0, true);
    }
    let said = options.header.filter(|_| kind == Kind::Reports);
    let top = count_titles(rows, kind);
    match (said, known_header(rows, top, context)) {
        (None | Some(true), Some(row)) => {
            let mut found = lay_out(sample, context, row, true)?;
            if matches!(found.layout.shape, RowKind::Links(Links::Pairs { ends: [0, 1], .. })) && rows[row].len() > 1 {
                let cells = [0, 1].map(|c| rows[row][c].clone());
                // `a,b` and `user1,user2` could well be ids, so one match elsewhere makes them data. `source,target`
                // needs two.
                let needs = if cells.iter().all(|cell| cell.len() > 1 && !has_digit(cell)) { 2 } else { 1 };
                found.doubt = Some(Doubt { cells, needs, has_known_names: true, links: None });
            }
            Ok(found)
        }
        (Some(true), None) => lay_out(sample, context, top, true),
        _ if kind == Kind::Reports => bare_reports(sample, context, top),
        _ => bare_pairs(sample, context, top),
    }
}
