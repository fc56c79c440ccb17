//! Detects the layout of a graph that is stored as a table: a list of pairs, an adjacency list, a matrix, or METIS.

use std::collections::HashSet;

use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::{AS_ADJACENCY, AS_PAIRS, AS_WEIGHTED, GRAPH, GRAPH_COLUMNS, GRAPH_FORMAT, GROUPS};

use super::column::repeats;
use super::layout::{Detected, Layout, Links, RowError, RowKind, Weight};
use super::missing::Marks;
use super::names;
use super::sample_table::{SampleTable, column, filled, numbered};
use crate::formats::{Sample, count_distinct, is_comment_row, is_number, mostly};
use crate::options::{GraphFormat, ReadOptions};
use crate::tables::{ChosenBy, ColumnSample, IdEvidence, Unplaced};

/// The characters that may separate the ids in one cell of an adjacency list.
const ID_SEPARATORS: &str = ",;|\t";
/// The words that signed graphs use in place of a negative weight.
const DISTRUST: &str = "- distrust distrusts foe enemy negative neg block blocks blocked oppose dislike";

/// Returns the end of a message about a graph that has two kinds of node.
fn no_agents() -> String {
    let remedy = format!("If it says who is in which group, give rows of agent, group to {GROUPS}");
    format!("so it is a bipartite graph, and none of agents. {remedy}")
}

/// Parses a cell as a weight. A word for distrust counts as -1, and `false` as 0.
pub fn weight(cell: &str) -> Option<f64> {
    let cell = cell.trim_end_matches([',', '}']);
    let is_distrust = || DISTRUST.split(' ').any(|word| cell.eq_ignore_ascii_case(word));
    let number = cell.parse().or_else(|_| cell.replace(',', ".").parse()).ok();
    number.or_else(|| is_distrust().then_some(-1.0)).or(cell.eq_ignore_ascii_case("false").then_some(0.0))
}

/// Returns the ids in a row of an adjacency list. The first is the agent itself.
pub fn neighbours<'a>(cells: impl Iterator<Item = &'a str>, separators: &'a str) -> impl Iterator<Item = &'a str> {
    let parts = cells.flat_map(move |cell| cell.split(move |c| separators.contains(c)));
    parts
        .map(move |part| if separators.is_empty() { part } else { part.trim_matches([' ', '[', ']', '"', '\'']) })
        .filter(|part| !part.is_empty())
}

fn found(sample: &Sample, first_row: usize, links: Links, nodes: Option<Unplaced>) -> Option<Detected> {
    let names = if sample.is_named { sample.rows[0].clone() } else { Vec::new() };
    let layout = Layout { names, shape: RowKind::Links(links), nodes, ..Layout::default() };
    Some(Detected { layout, first_row, ..Detected::default() })
}

/// Describes the nodes of a graph that has `size` of them. `rows_due` is the number of entries that the file promises.
fn nodes(format: &str, size: usize, rows_due: usize, is_named: bool) -> Unplaced {
    let rows_due = Some(rows_due as u64);
    Unplaced { format: format.into(), size: Some(size as u32), is_named, rows_due, ..Unplaced::default() }
}

pub fn is_matrix_market(banner: &str) -> bool {
    banner.starts_with('%') && banner.to_lowercase().trim_start_matches(['%', ' ']).starts_with("matrixmarket")
}

pub fn is_konect(banner: &str) -> bool {
    ["sym ", "asym "].iter().any(|word| banner.trim_start_matches(['%', ' ']).starts_with(word))
}

fn matrix_market(sample: &Sample, options: &ReadOptions) -> Result<Option<Detected>, RowError> {
    let banner = sample.banner.to_lowercase();
    if !banner.contains("coordinate") {
        return Err((0, format!("this Matrix Market file is a dense array; write it in coordinate form for {GRAPH}")));
    }
    let row = sample.rows.iter().position(|row| !row[0].starts_with('%')).unwrap_or(0);
    let numbers =
        |words: &mut dyn Iterator<Item = &str>| words.map(|word| word.parse().ok()).collect::<Option<Vec<u64>>>();
    // Some files of Network Repository have their sizes only in a comment, with the number of entries first.
    let comment = numbers(&mut sample.comment.split_whitespace().skip(1));
    let (height, width, entries, first_row) =
        match (numbers(&mut sample.rows[row].iter().map(|cell| &**cell)).as_deref(), comment.as_deref()) {
            (Some(&[height @ ..=0xffff_ffff, width, entries]), _) => (height, width, entries, row + 1),
            (Some(&[_, _]), Some(&[entries, height @ ..=0xffff_ffff, width])) => (height, width, entries, row),
            _ => {
                return Err((row, "a Matrix Market file has its rows, columns and entries here; mend the line".into()));
            }
        };
    if height != width {
        return Err((row, format!("the matrix is {height} by {width}, which is not square, {}", no_agents())));
    }
    let has_weights = !banner.contains("pattern") && options.graph_format != Some(GraphFormat::Pairs);
    let weight = has_weights.then_some(Weight { column: 2, zero_is_no_link: true });
    let nodes = Some(nodes("a Matrix Market file", height as usize, entries as usize, false));
    Ok(found(sample, first_row, Links::Pairs { ends: [0, 1], weight }, nodes))
}

/// Recognises an adjacency matrix. Here and below, `is_forced` means that the user has named the format.
fn matrix(sample: &Sample, is_forced: bool) -> Result<Option<Detected>, RowError> {
    let rows = &sample.rows[..];
    let is_value =
        |cell: &String| cell.is_empty() || is_number(cell) || ["true", "false"].contains(&&*cell.to_lowercase());
    let is_flag = |cell: &String| cell.is_empty() || weight(cell).is_none_or(|x| x == 0.0 || x.abs() == 1.0);
    let width = rows[rows.len() - 1].len();
    if width < 3 && !is_forced || !rows.iter().skip(1).all(|row| row.len() == width && row[1..].iter().all(is_value)) {
        return Ok(None);
    }
    let top = &rows[0][rows[0].len().saturating_sub(width - 1)..];
    let body = &rows[1..];
    if body.len() > 1
        && column(body, 0).all(|name| top.iter().any(|other| other == name || other.strip_prefix('X') == Some(name)))
        && count_distinct(column(body, 0)) == body.len()
        && count_distinct(top) == top.len()
        && (body.len() == top.len() || !sample.is_whole)
        && (top.len() > 3 || !is_number(&rows[0][0]))
    {
        // R puts an X before a column's name that is a number.
        let is_prefixed = |rest: &&str| is_number(rest) && is_number(&body[0][0]);
        let names = top.iter().map(|name| name.strip_prefix('X').filter(is_prefixed).unwrap_or(name).into()).collect();
        let nodes = nodes("an adjacency matrix", top.len(), top.len(), true);
        return Ok(found(sample, 1, Links::Matrix { has_row_names: true, names }, Some(nodes)));
    }
    let has_names =
        sample.is_named || !rows[0].iter().all(is_value) || count_distinct(&rows[0]) == width && body.len() == width;
    let values = &rows[usize::from(has_names)..];
    let are_flags = |from: usize| values.iter().all(|row| row.iter().skip(from).all(is_flag));
    let is_symmetric = || (0..values.len()).all(|a| (0..a).all(|b| values[a].get(b) == values[b].get(a)));
    let has_diagonal = || {
        values.iter().enumerate().all(|(a, row)| row.get(a).is_some_and(|cell| is_flag(cell) && *cell == values[0][0]))
    };
    let is_square = (values.len() == width || !sample.is_whole && values.len() < width) && rows[0].len() == width;
    let looks_like_one = || are_flags(0) || width > 3 && has_diagonal() && (is_symmetric() || width > 5);
    if is_square && values.iter().flatten().all(is_value) && (is_forced || looks_like_one()) {
        let nodes = nodes("an adjacency matrix", width, width, has_names);
        let names = if has_names { rows[0].clone() } else { Vec::new() };
        return Ok(found(sample, has_names.into(), Links::Matrix { has_row_names: false, names }, Some(nodes)));
    }
    if is_forced || values.len() > 3 && width > 3 && are_flags(1) {
        let problem =
            format!("this matrix is not square, or its rows and columns have different names, {}", no_agents());
        return Err((0, problem));
    }
    Ok(None)
}

/// Recognises a METIS graph. Its first line has the numbers of nodes and edges, and each further line has the
/// neighbours of one node.
fn metis(sample: &Sample, is_forced: bool) -> Result<Option<Detected>, RowError> {
    let rows = sample.rows.iter().filter(|row| !row[0].starts_with('%'));
    let numbers: Option<Vec<Vec<u32>>> = rows.map(|row| row.iter().map(|cell| cell.parse().ok()).collect()).collect();
    let read = |numbers: Vec<Vec<u32>>| {
        let (first, lines) = numbers.split_first()?;
        let [size, edges, ref rest @ ..] = first[..] else { return None };
        let code = rest.first().copied().unwrap_or(0);
        let count = rest.get(1).copied().unwrap_or(1);
        let before = (code / 100 + code / 10 % 10 * count.min(1000)) as usize;
        let stride = 1 + code as usize % 10;
        let ends: Vec<u32> = lines.iter().flat_map(|line| line.iter().skip(before).step_by(stride).copied()).collect();
        let lengths = count_distinct(lines.iter().map(Vec::len));
        // If every line has two numbers, the file is more likely a list of pairs.
        let are_long = lines.iter().all(|line| line.len() > rest.len() + 3)
            || lines.len() == size as usize && lines.iter().all(|line| line.len() == 3);
        let adds_up = match sample.is_whole {
            true => ends.len() as u64 == 2 * u64::from(edges) && (lengths > 1 || are_long),
            false => lengths > 2 || are_long,
        };
        let fits = [0, 1, 10, 11, 100, 101, 110, 111].contains(&code) && rest.len() < 3 && lines.len() <= size as usize;
        let is_metis = is_forced || fits && adds_up && ends.iter().all(|end| (1..=size).contains(end));
        let nodes = nodes("a METIS graph", size as usize, 2 * edges as usize, false);
        is_metis.then_some((Links::Metis { before, stride }, nodes))
    };
    let problem = "a METIS graph starts with the numbers of its nodes and edges, and holds whole numbers only";
    match numbers.and_then(read) {
        Some((links, nodes)) => Ok(found(sample, 1, links, Some(nodes))),
        None if is_forced => Err((0, problem.into())),
        None => Ok(None),
    }
}

/// Returns the characters that separate the ids inside the cells of an adjacency list, if any do.
fn separators(rows: &[Vec<String>]) -> String {
    let is_list = |cell: &String| cell.contains(|c| ID_SEPARATORS.contains(c)) || cell.starts_with('[');
    if mostly(rows, |row| row[0].ends_with(':') || row[0].contains(": ")) {
        format!("{ID_SEPARATORS}: ")
    } else if mostly(rows, |row| row.len() == 2 && row[1].contains(' ') && row[1].split(' ').all(is_number)) {
        format!("{ID_SEPARATORS} ")
    } else if mostly(rows, |row| row.iter().take(2).any(is_list)) {
        ID_SEPARATORS.into()
    } else {
        String::new()
    }
}

/// Recognises an adjacency list, in which a row is an agent followed by its neighbours.
fn adjacency(sample: &Sample, is_forced: bool) -> Result<Option<Detected>, RowError> {
    let first = &sample.rows[0];
    let is_plural = |name: &String| names::is_neighbours(name);
    let agent = first.iter().position(|name| names::is_link_end(name) && !is_plural(name));
    let list = first.iter().position(is_plural);
    let columns = agent.zip(list).filter(|_| first.len() > 2).map(<[usize; 2]>::from);
    // Names in a header take precedence over any guess from the shape of the rows.
    let ends = first.iter().filter(|name| names::is_link_end(name) && !names::is_index(name)).count();
    let names_two_ends = ends == 2 && !first.iter().any(|name| is_number(name));
    let has_index = first[0].is_empty() || names::is_row_number(&first[0]);
    if !is_forced && columns.is_none() && first.len() > 2 && (names_two_ends || has_index) {
        return Ok(None);
    }
    let starts_with_agent = first.len() > 1 && first[0].len() > 1 && names::is_link_end(&first[0]);
    let has_names = starts_with_agent && (is_plural(&first[1]) || names::is_link_end(&first[1]));
    let are_numbered = first.len() > 2
        && !is_number(&first[1])
        && count_distinct(first[1..].iter().map(|name| names::pattern(name))) == 1
        && sample.rows[1..].iter().flatten().all(|cell| names::pattern(cell) != names::pattern(&first[1]));
    let has_header = sample.is_named || columns.is_some() || has_names || are_numbered;
    let narrowed = |row: &Vec<String>| {
        columns.map_or_else(|| row.clone(), |columns| columns.map(|c| row.get(c).cloned().unwrap_or_default()).into())
    };
    let rows = sample.rows[usize::from(has_header)..].iter().filter(|row| !is_comment_row(row) && filled(row) > 0);
    let rows: Vec<Vec<String>> = rows.map(narrowed).collect();
    let separators = separators(&rows);
    let lists = rows.iter().map(|row| neighbours(row.iter().map(String::as_str), &separators).collect::<Vec<_>>());
    let lists: Vec<_> = lists.filter(|list| !list.is_empty()).collect();
    let heads = count_distinct(lists.iter().map(|list| list[0]));
    let further: Vec<&str> = lists.iter().flat_map(|list| list.iter().skip(2).copied()).collect();
    let ids: HashSet<&str> = lists.iter().flat_map(|list| list.iter().take(2).copied()).collect();
    let lengths = count_distinct(lists.iter().map(Vec::len));
    let are_ids = mostly(&further, |cell| ids.contains(cell));
    // The first row may be a header with unknown names.
    let are_numbers = lists.iter().skip(1).flat_map(|list| list.iter().skip(2)).all(|cell| is_number(cell));
    let has_own_rows = heads == lists.len() && lists.len() > 2 && !further.iter().any(|cell| cell.starts_with('{'));
    let is_sure = has_own_rows
        && (are_ids && (lengths > 2 || !are_numbers || !separators.is_empty())
            || lengths > 3 && (are_numbers || !sample.is_whole)
            || has_header
                && (columns.is_some() || sample.is_keyed || first.len() == 2 && is_plural(&first[1]))
                && !further.is_empty());
    if is_forced || is_sure {
        let at = |position: usize| {
            ColumnSample::new((position + 1).to_string(), lists.iter().filter_map(|list| list.get(position).copied()))
        };
        let evidence = IdEvidence {
            ids: [0, 1].map(|position| ColumnSample { is_counter: false, ..at(position) }).into(),
            chosen: if is_forced { ChosenBy::User } else { ChosenBy::Place },
            further: Some(ColumnSample::new(String::new(), further.iter().copied())),
            ..IdEvidence::default()
        };
        let mut found = found(sample, has_header.into(), Links::Adjacency { separators, columns }, None);
        // A table with columns such as `friend1` to `friend5` has gaps, which may be written as `NA`.
        let missing = if are_numbered { Marks::of(&ReadOptions::default()) } else { Marks::default() };
        found.iter_mut().for_each(|found| {
            (found.layout.evidence, found.layout.missing) = (Some(evidence.clone()), missing.clone())
        });
        return Ok(found);
    }
    if has_own_rows && are_ids && !has_header && lists.len() >= 10 && 2 * count_distinct(&further) > lists.len() {
        let cause = "a row may be an agent and all its neighbours, or one link and its weight";
        return Err((0, format!("{cause}; say which with {AS_ADJACENCY} or {AS_WEIGHTED}")));
    }
    Ok(None)
}

/// Returns the layout of a graph that is not a list of pairs. Returns `None` if it should be read as pairs.
pub fn find_other(sample: &Sample, options: &ReadOptions) -> Result<Option<Detected>, RowError> {
    let said = options.graph_format;
    if is_matrix_market(&sample.banner) {
        return matrix_market(sample, options);
    }
    if said.is_none() && sample.banner.trim_start_matches(['%', ' ']).starts_with("bip ") {
        return Err((0, format!("KONECT marks this as having two kinds of node, {}", no_agents())));
    }
    if options.graph_columns.is_some() && said != Some(GraphFormat::Adjacency) {
        return Ok(None);
    }
    let not_matrix =
        || (0, format!("{} is no row of a matrix; leave out {GRAPH_FORMAT}", quoted(sample.rows[0].join(" "))));
    match said {
        Some(GraphFormat::Matrix) => matrix(sample, true)?.ok_or_else(not_matrix).map(Some),
        Some(GraphFormat::Metis) => metis(sample, true),
        Some(GraphFormat::Adjacency) => adjacency(sample, true),
        None if !is_konect(&sample.banner) => {
            [matrix, metis, adjacency].iter().find_map(|find| find(sample, false).transpose()).transpose()
        }
        _ => Ok(None),
    }
}

/// Finds the column that says how much one agent trusts another. The columns in `taken` already have a role.
fn find_weight(table: &SampleTable<'_>, taken: &[usize], banner: &str) -> Option<Weight> {
    let values = |c: usize| column(table.rows, c).filter_map(weight);
    let free = || (0..table.width).filter(|c| !taken.contains(c));
    let is_sign = |&c: &usize| values(c).any(|x| x < 0.0) && values(c).all(|x| x.abs() == 1.0 || x == 0.0);
    // NetworkX writes an edge's attributes as `{'weight': 2}`. Splitting at blanks puts the weight in the cell after
    // its key.
    let is_key = |cell: &String| cell.strip_suffix("':").is_some_and(names::is_weight);
    let after_key = || table.rows.iter().find_map(|row| row.iter().position(is_key)).map(|key| key + 1);
    let by_name = || free().find(|&c| table.names.get(c).is_some_and(|name| names::is_weight(name) || name == "Freq"));
    let named = free().find(is_sign).or_else(by_name).or_else(after_key);
    let said = table.context.options.graph_format;
    let next = free().next().filter(|_| table.names.is_empty() || said.is_some());
    let column = named.or(next).filter(|_| said != Some(GraphFormat::Pairs))?;
    let is_weight = named.is_some()
        || banner.contains("signed")
        || values(column).all(|x| x.abs() <= 1.0)
        || values(column).any(|x| x < 0.0);
    // A column of only zeros is usually not a weight. But in a partitioned table, one file may hold all the zeros.
    let has_others = values(column).any(|x| x != 0.0) || named.is_some() && table.context.has_siblings;
    Some(Weight { column, zero_is_no_link: said.is_some() || is_weight && has_others })
}

/// Counts the cells of a column that hold one of these weights.
fn count_weights(table: &SampleTable<'_>, c: usize, weights: &[f64]) -> usize {
    column(table.rows, c).filter_map(weight).filter(|x| weights.contains(x)).count()
}

/// If the rows of a list of pairs seem to be something other than one link each, returns the message for that.
fn other_rows(table: &SampleTable<'_>, ends: [usize; 2], weighed: Option<Weight>) -> Option<String> {
    let rows = table.rows.len();
    if rows == 2 && table.names.is_empty() && table.width > 8 {
        return Some(format!(
            "the two rows may be all sources and all targets; transpose them, or pass {AS_ADJACENCY}"
        ));
    }
    let pattern = names::pattern(&table.field(ends[1]).name);
    let alike: Vec<&String> = table.names.iter().filter(|name| names::pattern(name) == pattern).collect();
    if alike.len() > 2 && pattern.contains(char::is_alphabetic) {
        let remedy = format!("If a row is an agent and only its neighbours, pass {AS_ADJACENCY}");
        return Some(format!("{} may each name a neighbour. {remedy}, or else {GRAPH_COLUMNS}", listed(alike, 4)));
    }
    // In a table of all pairs of agents, some column says which of them are linked.
    let is_flag = |c: &usize| !ends.contains(c) && (rows / 4..rows).contains(&count_weights(table, *c, &[0.0]));
    let flag = (0..table.width).find(is_flag).filter(|_| weighed.is_none_or(|weight| !weight.zero_is_no_link))?;
    let [a, b] = ends.map(|c| table.column(&table.field(c)));
    let (fewest, product) = (a.distinct().min(b.distinct()), a.distinct() * b.distinct());
    let is_full = 10 * rows >= 9 * product || a.distinct() == b.distinct() && 2 * rows >= product;
    let all = [a.name.clone(), b.name.clone(), table.field(flag).name];
    let cause = format!("nearly every pair of agents has a row, and {} is often 0", quoted(&all[2]));
    let remedy = format!("If 0 means no link, pass {}, or else {AS_PAIRS}", GRAPH_COLUMNS.of(&all.join(",")));
    (fewest >= 5 && is_full && repeats(&[&a, &b]) == 0).then(|| format!("{cause}. {remedy}"))
}

/// Returns the layout of a list of pairs. `change` is the column that marks rows as added or removed.
pub fn pairs(table: &SampleTable<'_>, change: Option<usize>, banner: &str) -> Result<Layout, String> {
    let matching = |wanted: &dyn Fn(&str) -> bool| {
        (0..table.names.len()).filter(|&c| Some(c) != change && wanted(&table.names[c])).collect::<Vec<_>>()
    };
    let known = matching(&|name| names::is_link_end(name) && names::plain(name) != "id");
    let given = table.context.options.graph_columns.as_ref();
    let column_of = |name: &String| {
        let found = table.given(name)?.first().and_then(|field| field.plain());
        found.ok_or_else(|| format!("{} is no plain column; choose one with {GRAPH_COLUMNS}", quoted(name)))
    };
    let usable = matching(&|name| !name.is_empty() && !names::is_row_number(name));
    let is_filled = |c: usize| !column(table.rows, c).any(str::is_empty);
    let (ends, chosen) = match (given, &known[..], &usable[..]) {
        (Some(given), ..) => ([column_of(&given.ends[0])?, column_of(&given.ends[1])?], ChosenBy::User),
        _ if table.names.is_empty() => ([0, 1], ChosenBy::Place),
        (_, &[a, b], _) => ([a, b], ChosenBy::Name),
        (_, &[a, b, ..], _) | (_, _, &[a, b, ..]) if table.width == 2 || is_filled(a) && is_filled(b) => {
            ([a, b], ChosenBy::Place)
        }
        _ => {
            return Err(format!(
                "choose the two ends of a link among {} with {GRAPH_COLUMNS}",
                listed(table.names, 20)
            ));
        }
    };
    let is_of_flags = |c: usize| 10 * count_weights(table, c, &[0.0, 1.0]) > 8 * table.rows.len();
    let is_large = table.rows.len() > 5 && table.width > 5;
    if is_large && (1..table.width.min(20)).all(is_of_flags) && table.context.options.graph_format.is_none() {
        let cause = "this looks like an adjacency matrix, with a title, a total or a cell that is no number";
        return Err(format!("{cause}; remove those, or pass {AS_PAIRS}"));
    }
    // Without a header, a column before the ends is probably an index or a time, and not a weight.
    let before = (0..ends[0].max(ends[1])).filter(|_| table.names.is_empty());
    let taken: Vec<usize> = ends.into_iter().chain(change).chain(before).collect();
    let weight = match given.and_then(|given| given.weight.as_ref()) {
        Some(name) => Some(Weight { column: column_of(name)?, zero_is_no_link: true }),
        None => find_weight(table, &taken, banner),
    };
    if given.is_none_or(|given| given.is_guessed) && table.context.options.graph_format.is_none() {
        other_rows(table, ends, weight).map_or(Ok(()), Err)?;
    }
    let sample = |c: usize| {
        let name = Some(table.field(c).name).filter(|name| numbered(name).is_none() && !name.contains([',', '+', '=']));
        ColumnSample::new(name.unwrap_or((c + 1).to_string()), column(table.rows, c))
    };
    let in_path = table.context.partitions().filter(|(name, _)| !table.names.contains(name));
    let in_path = in_path.map(|(name, value)| ColumnSample::new(name.clone(), [&**value].into_iter()));
    let others = (0..table.width.min(12)).filter(|c| !ends.contains(c) && Some(*c) != change);
    let others = others.map(sample).chain(in_path).collect();
    Ok(Layout {
        evidence: Some(IdEvidence { ids: ends.map(sample).into(), chosen, others, further: None }),
        names: table.names.into(),
        shape: RowKind::Links(Links::Pairs { ends, weight }),
        ..Layout::default()
    })
}
