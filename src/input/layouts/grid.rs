//! Detects the layout of a grid, which has a label in every cell.
//!
//! A wide grid has a row for each event and a column for each agent. A grid by agent, such as a survey, is the
//! transpose.

use std::collections::{BTreeSet, HashSet};

use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::{BY_AGENT, COLUMNS, HEADER, NO_HEADER, WIDE};

use super::column::MIN_ROWS;
use super::fields::Field;
use super::layout::{Detected, Grid, JsonLabels, Layout, RowError, RowKind};
use super::missing::Marks;
use super::names;
use super::sample_table::{FileContext, SampleTable, column, counts_up, filled, numbered};
use crate::formats::dialect::MAX_TITLES;
use crate::formats::{Sample, commonest, count_distinct, is_number, json};
use crate::options::ANONYMOUS;
use crate::tables::fold;

/// The most labels that a grid's layout lists.
const MAX_SCALE: usize = 200;

fn all_distinct<'a>(mut cells: impl Iterator<Item = &'a str>, marks: &Marks) -> bool {
    let mut seen = HashSet::new();
    cells.all(|cell| !cell.is_empty() && !marks.contains(cell) && seen.insert(cell))
}

/// Returns the distinct labels in some rows. The first column is left out, because it may hold ids.
fn labels(rows: &[Vec<String>]) -> HashSet<String> {
    rows.iter().flat_map(|row| row.iter().skip(1)).map(|cell| fold(cell)).collect()
}

/// Whether the first row is a header: its cells all differ, and do not occur below as labels. Fails if that is unclear.
fn has_header(rows: &[Vec<String>], marks: &Marks) -> Result<bool, String> {
    let first = &rows[0][..filled(&rows[0])];
    if first
        .iter()
        .find(|name| !name.is_empty())
        .is_some_and(|name| names::suits(name, "event") || names::is_respondent(name))
    {
        return Ok(true);
    }
    if first.len() < 2 || !all_distinct(first[1..].iter().map(String::as_str), marks) {
        return Ok(false);
    }
    let labels = labels(&rows[1..]);
    let new = first[1..].iter().filter(|cell| !labels.contains(&fold(cell))).count();
    let names = &first[usize::from(first[0].is_empty())..];
    let are_numbered = counts_up(names.iter().map(String::as_str));
    let shown = listed(first, 8);
    match new {
        0 if !are_numbered => Ok(false),
        1.. if new == first.len() - 1 && (rows.len() > 1 || !is_number(&first[1])) || are_numbered => Ok(true),
        _ => Err(format!("the first row ({shown}) could be names or labels; say which with {HEADER} or {NO_HEADER}")),
    }
}

/// Returns the third header row of a Qualtrics export, which has each column's id as JSON.
pub fn import_ids(rows: &[Vec<String>]) -> Option<&[String]> {
    let row = rows.get(2)?;
    row.iter().any(|cell| cell.starts_with('{') && cell.contains("ImportId")).then_some(row)
}

/// Whether the first row under a survey's header holds the texts of the questions. Those never occur as answers.
fn has_subtitles(rows: &[Vec<String>]) -> bool {
    let is_new = |c: usize| column(&rows[1..], c).all(|cell| cell != rows[0][c]);
    let repeating = |&c: &usize| 2 * count_distinct(column(&rows[1..], c)) <= rows.len();
    rows.len() > 5 && {
        let columns: Vec<usize> = (0..rows[0].len()).filter(|&c| !rows[0][c].is_empty()).filter(repeating).collect();
        columns.len() > 2 && columns.into_iter().all(is_new)
    }
}

/// Finds the column that holds the ids of the rows, for when the user has not named it.
fn find_id(table: &SampleTable<'_>, marks: &Marks) -> Option<usize> {
    let rows = table.rows;
    let by_agent = table.context.options.by_agent;
    let labels = labels(rows);
    let new = column(rows, 0).filter(|cell| !labels.contains(&fold(cell))).count();
    let are_ids = 2 * new > rows.len() || rows.len() > 3 && counts_up(column(rows, 0));
    let first_has_ids = table.width > 1 && rows.len() > 1 && all_distinct(column(rows, 0), marks) && are_ids;
    let is_id = |name: &String| {
        names::is_index(name) || if by_agent { names::is_respondent(name) } else { names::suits(name, "event") }
    };
    let has_index = table.names.first().is_some_and(String::is_empty) && column(rows, 0).any(|cell| !cell.is_empty());
    // A Markdown table starts each row with a separator, so its first column is empty.
    let second_has_ids =
        !has_index && column(rows, 0).all(str::is_empty) && rows.len() > 1 && all_distinct(column(rows, 1), marks);
    // A name that suits the role, such as `item`, is preferred to a generic one, such as `index`.
    let is_role = |name: &String| is_id(name) && !names::is_index(name);
    (table.names.iter().position(is_role).filter(|&c| all_distinct(column(rows, c), marks)))
        .or(table.names.iter().position(is_id))
        .or(table.index)
        .or(second_has_ids.then_some(1))
        .or((has_index || first_has_ids).then_some(0))
}

pub fn survey_advice(why: &str) -> String {
    format!(
        "{why}, so this is a survey, with a row for each agent and a column for each event; read it with {BY_AGENT}"
    )
}

/// Chooses the id column and the label columns of a grid.
fn lay_out(table: &SampleTable<'_>, import_ids: Option<&[String]>) -> Result<Layout, String> {
    let options = table.context.options;
    let names = table.names;
    let [of_rows, of_columns] = if options.by_agent { ["agent", "event"] } else { ["event", "agent"] };
    let marks = Marks::of(options);
    let id = match options.columns.of(of_rows) {
        Some(given) => table.given(given)?,
        None => find_id(table, &marks).map(|c| table.field(c)).into_iter().collect(),
    };
    if id.iter().any(|field| !field.path.is_empty()) {
        return Err(format!("the {of_rows} of a grid cannot be a path into JSON; name a plain column with {COLUMNS}"));
    }
    let is_of_people = |field: &&Field| {
        names::is_respondent(&field.name) && !names::is_one_of(&field.name, "source")
            || names::plain(&field.name) == "timestamp" && names.iter().any(|name| name.contains('?'))
    };
    if let Some(field) = id.iter().find(is_of_people).filter(|_| !options.by_agent && options.columns.event.is_none()) {
        let advice = survey_advice(&format!("its rows are named by {}", quoted(&field.name)));
        return Err(advice + ", or name that column as the event");
    }
    // An unnamed first column beside the column of ids is a row index, and holds no labels.
    let is_free = |&c: &usize| {
        id.iter().all(|field| field.column() != Some(c)) && !(c == 0 && names.first().is_some_and(String::is_empty))
    };
    let is_question = |&c: &usize| {
        import_ids.is_none_or(|ids| ids.get(c).is_some_and(|id| id.contains("QID") && !id.contains("_TEXT")))
    };
    let given = options.columns.of(of_columns).map(|given| table.given(given)).transpose()?;
    if given.iter().flatten().any(|field| !field.path.is_empty()) {
        return Err(format!(
            "the {of_columns}s of a grid cannot be paths into JSON; for a list of labels, leave out {WIDE} and name it as label=NAME[], with agent={ANONYMOUS}"
        ));
    }
    let columns: Vec<usize> = match &given {
        Some(fields) => fields.iter().filter_map(Field::plain).filter(is_free).collect(),
        None => (0..table.width).filter(is_free).filter(is_question).collect(),
    };
    let choice = COLUMNS.of(&format!("{of_columns}=NAME")).to_string();
    let mut seen = HashSet::new();
    if let Some(&c) = columns.iter().find(|&&c| !names.is_empty() && (names[c].is_empty() || !seen.insert(&names[c]))) {
        let remedy = format!("give each {of_columns}'s column one, or choose the columns with {choice}");
        return Err(format!("column {} has no name of its own; {remedy}", c + 1));
    }
    let mut grid = Grid { by_agent: options.by_agent, id, columns, takes_all: given.is_none(), scale: None };
    let rows = table.rows.iter().filter(|row| !grid.is_total(row));
    let cells = rows.flat_map(|row| grid.columns.iter().filter_map(|&c| row.get(c)));
    let values: foldhash::HashSet<&str> = cells.map(String::as_str).collect();
    let scale = Some(values.iter().map(|value| fold(value)).collect::<BTreeSet<_>>());
    grid.scale = scale.filter(|scale| scale.len() <= MAX_SCALE && table.rows.len() * grid.columns.len() >= MIN_ROWS);
    let has_json = values.iter().any(|value| json::nested(value).is_some());
    let missing = marks.with_dot(values.iter().copied(), options);
    let previews = ["survey preview", "survey test", "spam", "1", "2", "8", "9"].map(String::from).to_vec();
    let status = table.called(|name| import_ids.is_some() && name == "Status");
    let max_fields = Some(table.width.max(grid.columns.iter().max().map_or(0, |c| c + 1)));
    Ok(Layout {
        names: names.into(),
        max_fields,
        rejections: status.into_iter().map(|field| (field, previews.clone())).collect(),
        platform: import_ids.map(|_| "Qualtrics".into()),
        shape: RowKind::Grid(grid),
        missing,
        nested: if table.is_json || has_json { JsonLabels::Unwrapped } else { JsonLabels::Refused },
        ..Layout::default()
    })
}

/// Finds the titles and the header of a grid, and returns its layout.
pub fn find(sample: &Sample, context: FileContext<'_>) -> Result<Detected, RowError> {
    let options = context.options;
    let marks = Marks::of(context.options);
    let usual = commonest(sample.rows.iter().map(Vec::len));
    let is_short = |row: &&Vec<String>| row.len() == 1 && usual > 1 && !sample.is_named;
    let mut titles = sample.rows.iter().take(MAX_TITLES).take_while(is_short).count();
    // A spreadsheet pads a title to the table's width. Such a title can be recognised only by the header below it.
    if let [first, rest @ ..] = &sample.rows[titles..]
        && !sample.is_named
        && filled(first) == 1
        && rest.len() > 1
        && has_header(rest, &marks) == Ok(true)
    {
        titles += 1;
    }
    if let [above, names, below, rows @ ..] = &sample.rows[titles..]
        && above.len() > 2
        && above[0].is_empty()
        && above[1..].iter().all(|cell| *cell == above[1] && !cell.is_empty())
        && all_distinct(names[1..].iter().map(String::as_str), &marks)
        && filled(below) == 1
    {
        // A pivot table from pandas has three header rows: the name of its values, the names of its columns, and the
        // name of its index.
        let names = [&below[..1], &names[1..]].concat();
        let layout =
            lay_out(&SampleTable::of(sample, context, &names, rows), None).map_err(|problem| (titles, problem))?;
        return Ok(Detected { layout, titles, first_row: titles + 3, doubt: None });
    }
    let rows = &sample.rows[titles..];
    let is_number = |term: &str| numbered(term).is_some() || term.starts_with('@');
    let mut given = options.columns.agent.iter().chain(&options.columns.event);
    let by_name = given.any(|given| !given.split('+').flat_map(|term| term.split("..")).all(is_number));
    let header = match options.header {
        _ if sample.is_named || by_name || import_ids(rows).is_some() => true,
        Some(said) => said,
        None => has_header(rows, &marks).map_err(|problem| (titles, problem))?,
    };
    let header_rows = match import_ids(rows) {
        Some(_) => 3,
        None => usize::from(header) + usize::from(header && !sample.is_named && has_subtitles(&rows[1..])),
    };
    let names = if header { &rows[0][..filled(&rows[0])] } else { &[] };
    let table = SampleTable::of(sample, context, names, &rows[header_rows..]);
    let mut layout = lay_out(&table, import_ids(rows)).map_err(|problem| (titles, problem))?;
    layout
        .warnings
        .extend((header_rows == 2).then(|| format!("taken as a second header and skipped: {}", listed(&rows[1], 4))));
    Ok(Detected { layout, titles, first_row: titles + header_rows, doubt: None })
}
