//! Settles what no worker can tell from its own rows.

use std::collections::BTreeSet;

use crate::dataflow::Mesh;
use crate::error::{Error, Result, listed};
use crate::input::{self, FileNote, Kind, ReadOptions, Tables, Unplaced};

/// The most options that answers may pick from.
const MOST_OPTIONS: usize = 1000;

/// An answer that picks some options says no to all the others that any agent has picked.
pub fn selections(mesh: &mut Mesh, tables: &mut Tables, options: &ReadOptions) -> Result<()> {
    if options.multi_select.is_none() {
        return Ok(());
    }
    let picked = tables.pending.selections.iter().filter(|selection| selection.kind == Kind::Reports);
    let own: BTreeSet<_> = picked
        .flat_map(|selection| selection.chosen.iter().map(|option| [selection.question.clone(), option.clone()]))
        .collect();
    let few = |options: BTreeSet<[String; 2]>| options.into_iter().take(MOST_OPTIONS + 1).collect::<BTreeSet<_>>();
    let all = mesh.all_reduce(few(own), |all, more| few(&all | &more))?;
    if all.len() > MOST_OPTIONS {
        return Err(Error::data(format!(
            "the answers have more than {MOST_OPTIONS} options, so they may be free text; leave out --multi-select"
        )));
    }
    let failed = tables.expand_selections(&all.into_iter().collect::<Vec<_>>()).err();
    mesh.first_error(failed.map(|problem| (0, Error::data(problem))))
}

/// A file of known labels with one column has a row for each row of the wide table.
pub fn known_by_row(mesh: &mut Mesh, tables: &mut Tables, notes: &[FileNote]) -> Result<()> {
    let (files, own) = (std::mem::take(&mut tables.pending.by_row), std::mem::take(&mut tables.pending.row_events));
    let sizes = files.iter().map(|file| (file.path.clone(), file.labels.last().map_or(0, |row| row.0 + 1), file.rows));
    let sizes = mesh.all_gather(sizes)?;
    let Some((path, ..)) = sizes.first() else { return Ok(()) };
    let reports: Vec<_> = notes.iter().filter(|note| note.kind == Kind::Reports).collect();
    if !matches!(reports[..], [note] if note.is_wide) {
        let problem = "it has one column, which goes by row only beside one table that is read with --wide; add a column of events";
        return Err(Error::file(path.as_ref(), problem));
    }
    // Rows without a number come in the order of the workers, who have the parts of a text in order.
    let mut events = mesh.all_gather(own)?;
    events.iter_mut().zip(0..).filter(|(row, _)| row.0 == u64::MAX).for_each(|(row, place)| row.0 = place);
    events.sort();
    let table_rows = events.last().map_or(0, |row| row.0 + 1);
    for (path, ..) in &sizes {
        let (labelled, rows) = sizes
            .iter()
            .filter(|file| file.0 == *path)
            .fold((0, 0), |most, file| (file.1.max(most.0), file.2.max(most.1)));
        if rows < table_rows || labelled > table_rows && reports[0].numbers.is_none() {
            let problem = format!(
                "it has {labelled} labels in one column, for the {table_rows} rows that --wide has read; give one for each row, or add a column of events"
            );
            return Err(Error::file(path.as_ref(), problem));
        }
    }
    let failed = files.iter().find_map(|file| {
        let mut take = |(row, label): &(u64, String)| {
            let event = events
                .binary_search_by_key(row, |event| event.0)
                .map_or(row.to_string(), |place| events[place].1.clone());
            tables.known(file.kind, event.as_bytes(), label.as_bytes())
        };
        file.labels.iter().find_map(|row| Some((0, Error::line(file.path.as_ref(), row.0 + 1, take(row).err()?))))
    });
    mesh.first_error(failed)
}

/// The id of each node of a graph.
enum Naming {
    /// One of its namings.
    Listed(usize),
    /// Its place, plus this.
    From(u32),
}

fn place(mesh: &mut Mesh, graph: &Unplaced, tables: &Tables, options: &ReadOptions) -> Result<Naming> {
    let mut known = |ids: &[String]| -> Result<Vec<bool>> {
        let own: Vec<i64> = ids.iter().map(|id| tables.agents.contains(id.as_bytes()).into()).collect();
        Ok(mesh.sum(&own)?.iter().map(|&workers| workers > 0).collect())
    };
    if !graph.namings.is_empty() {
        let matches = graph
            .namings
            .iter()
            .map(|ids| Ok(known(ids)?.into_iter().filter(|&is| is).count()))
            .collect::<Result<Vec<_>>>()?;
        let most = matches.iter().copied().max().unwrap_or(0);
        return Ok(Naming::Listed(matches.iter().position(|&count| 2 * count >= most).unwrap_or(0)));
    }
    match (options.graph_from, &known(&["0".into(), graph.size.to_string()])?[..]) {
        (Some(first), _) => Ok(Naming::From(first)),
        (None, [true, false]) => Ok(Naming::From(0)),
        (None, [false, true]) => Ok(Naming::From(1)),
        _ => Err(Error::file(
            graph.path.as_ref(),
            format!(
                "{} only numbers its {} nodes, and the agents' ids do not show whether the first is 0 or 1; say which with --graph-from 0 or --graph-from 1",
                graph.format, graph.size
            ),
        )),
    }
}

/// Matches the nodes of graphs that have their own ids with the agents, and adds their links.
pub fn graphs(mesh: &mut Mesh, tables: &mut Tables, options: &ReadOptions) -> Result<()> {
    let own = std::mem::take(&mut tables.pending.graphs);
    let mut all = mesh.all_gather(own.iter().map(|graph| graph.0.clone()))?;
    all.sort_by(|a, b| a.path.cmp(&b.path));
    let mut placed = Vec::new();
    for parts in all.chunk_by(|a, b| a.path == b.path) {
        let (graph, rows) = (&parts[0], parts.iter().map(|part| part.rows).sum::<u64>());
        // A file of changes is read twice, and gives its rows once.
        if rows == 0 && graph.rows_due.is_some() && options.removals.is_some() {
            continue;
        }
        if let Some(due) = graph.rows_due.filter(|&due| due != rows && (due == 0 || rows == 0 || rows % due != 0)) {
            return Err(Error::file(
                graph.path.as_ref(),
                format!(
                    "{} should have {due} entries, and has {rows}; check that the file is whole, and the matrix square",
                    graph.format
                ),
            ));
        }
        placed.push((&graph.path, place(mesh, graph, tables, options)?));
    }
    let mut failed = None;
    for (graph, pairs) in own {
        let Some((_, ids)) = placed.iter().find(|placed| *placed.0 == graph.path) else { continue };
        let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
        let added = pairs.into_iter().try_for_each(|[a, b]| match *ids {
            Naming::Listed(naming) => {
                tables.link(graph.namings[naming][a as usize].as_bytes(), graph.namings[naming][b as usize].as_bytes())
            }
            Naming::From(from) => tables.link(first.format(a + from).as_bytes(), second.format(b + from).as_bytes()),
        });
        failed = failed.or(added.err().map(|problem| (0, Error::file(graph.path.as_ref(), problem))));
    }
    mesh.first_error(failed)
}

/// A first row whose ids occur nowhere else is a header, if it looks like one.
pub fn doubts(mesh: &mut Mesh, tables: &mut Tables, notes: &[FileNote], options: &ReadOptions) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    let doubts: Vec<_> =
        notes.iter().filter_map(|note| Some((note.kind, note.path.clone(), note.doubt.clone()?))).collect();
    let occurs = |kind: Kind, [a, b]: &[String; 2]| match kind {
        Kind::Graph => [tables.agents.contains(a.as_bytes()), tables.agents.contains(b.as_bytes())],
        Kind::Groups => [tables.agents.contains(a.as_bytes()), false],
        _ => [tables.events.contains(a.as_bytes()), false],
    };
    let seen = mesh.sum(
        &doubts.iter().flat_map(|(kind, _, doubt)| occurs(*kind, &doubt.cells).map(i64::from)).collect::<Vec<_>>(),
    )?;
    let has_all_ids = !mesh.any(tables.sketches.is_some())?;
    for ((kind, path, doubt), seen) in doubts.iter().zip(seen.chunks(2)) {
        let (seen, [a, b]) = (seen.iter().filter(|&&workers| workers > 0).count(), &doubt.cells);
        // A file of changes has few ids to go by, so there only the look of the row counts.
        let is_data = if options.allow_empty { doubt.needs == 0 } else { seen >= doubt.needs };
        if options.removals.is_some_and(|removals| removals != input::removes_by_name(path.as_ref(), &options.batch)) {
            continue;
        }
        if has_all_ids && seen == 0 && !(is_data && options.allow_empty) && !doubt.has_known_names {
            let taken =
                if is_data { "a link; if it is a header, call the columns source and target" } else { "a header" };
            warnings.push(format!(
                "{path}: the first row ({}) names nothing that occurs elsewhere, and is taken as {taken}",
                listed([a, b], 2)
            ));
        }
        if is_data && mesh.index() == 0 {
            let taken = tables.pair(*kind, a.as_bytes(), b.as_bytes());
            taken.map_err(|problem| Error::line(path.as_ref(), 1, problem))?;
        }
    }
    Ok(warnings)
}
