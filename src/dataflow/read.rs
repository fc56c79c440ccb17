//! Has every worker read its share of the files, and settles what no worker can tell alone.

use std::path::PathBuf;

use super::Mesh;
use crate::error::{Error, Result, listed};
use crate::input::{self, FileNote, Kind, ReadOptions, Tables};

/// Does each of this worker's tasks, and gives all workers all results, or the error of the first task that failed.
fn share<T: serde::Serialize + serde::de::DeserializeOwned>(
    mesh: &mut Mesh<'_>,
    tasks: impl Iterator<Item = usize>,
    task: impl Fn(usize) -> Result<T>,
) -> Result<Vec<T>> {
    let own: Vec<(usize, Result<T>)> = tasks.map(|index| (index, task(index))).collect();
    let mut all: Vec<_> = mesh.all_gather(&own)?.into_iter().flatten().collect();
    all.sort_by_key(|done| done.0);
    all.into_iter().map(|done| done.1).collect()
}

/// This worker's rows, with the notes on all files. Anything that the user should know is added to `warnings`.
pub fn read(
    mesh: &mut Mesh<'_>,
    paths: &[(Kind, PathBuf)],
    options: &ReadOptions,
    warnings: &mut Vec<String>,
) -> Result<Tables> {
    let (worker, workers) = (mesh.index(), mesh.workers());
    let files = mesh.lead(|| input::list(paths))?;
    let probes = share(mesh, (worker..files.len()).step_by(workers), |file| input::probe(&files[file], options))?;
    let pieces = input::pieces(&files, &probes, workers);
    let own = || (0..pieces.len()).filter(|&piece| pieces[piece].worker == worker);
    let starts = input::starts(&pieces, &share(mesh, own(), |piece| pieces[piece].survey())?);

    let mut tables = Tables::default();
    let failed =
        own().find_map(|piece| Some((piece, pieces[piece].read(starts[piece].clone(), options, &mut tables).err()?)));
    mesh.agree(failed)?;
    tables.notes = mesh.all_gather(&tables.notes)?.concat();
    tables.notes.sort_by_cached_key(|note| (note.kind as usize, note.path.clone()));
    check_alike(&tables.notes)?;
    settle_doubts(mesh, &mut tables, options, warnings)?;

    let counts = &tables.counts;
    let rows =
        mesh.count([counts.report_rows, counts.link_rows, counts.truth_rows, counts.gold_rows, counts.group_rows])?;
    if let Some((kind, path)) = paths.iter().find(|(kind, _)| rows[*kind as usize] == 0 && !options.allow_empty) {
        let remedy =
            if *kind == Kind::Reports { "give a file with reports" } else { "give one that has, or leave it out" };
        return Err(Error::line(path, 1, format!("no rows of data follow; {remedy}")));
    }
    for note in tables.notes.iter().filter(|note| !note.titles.is_empty()) {
        warnings.push(format!("{}: taken as a title and skipped: {}", note.path, note.titles.join(", ")));
    }
    Ok(tables)
}

/// Refuses files that would be misread side by side.
fn check_alike(notes: &[FileNote]) -> Result<()> {
    let reports = || notes.iter().filter(|note| note.kind == Kind::Reports);
    if let Some(note) = reports().find(|note| note.numbers_events).filter(|_| reports().count() > 1) {
        let problem = "its events would be row numbers, which mean nothing across files; add a column called event";
        return Err(Error::file(note.path.as_ref(), problem));
    }
    if let Some(bare) = reports().find(|note| !note.has_header)
        && let Some(named) = reports().find(|note| note.positions != bare.positions)
    {
        let problem = format!(
            "it has no header, and that of {} puts the columns in another order; give every part the header",
            named.path
        );
        return Err(Error::line(bare.path.as_ref(), 1, problem));
    }
    Ok(())
}

/// A first row whose ids occur nowhere else is a header, if it looks like one.
fn settle_doubts(
    mesh: &mut Mesh<'_>,
    tables: &mut Tables,
    options: &ReadOptions,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let doubts: Vec<_> =
        tables.notes.iter().filter_map(|note| Some((note.kind, note.path.clone(), note.doubt.clone()?))).collect();
    let occurs = |kind: Kind, [a, b]: &[String; 2]| match kind {
        Kind::Graph => [tables.agents.contains(a.as_bytes()), tables.agents.contains(b.as_bytes())],
        Kind::Groups => [tables.agents.contains(a.as_bytes()), false],
        _ => [tables.events.contains(a.as_bytes()), false],
    };
    let seen = mesh.sum(
        &doubts.iter().flat_map(|(kind, _, doubt)| occurs(*kind, &doubt.cells).map(i64::from)).collect::<Vec<_>>(),
    )?;
    for ((kind, path, doubt), seen) in doubts.iter().zip(seen.chunks(2)) {
        let (seen, [a, b]) = (seen.iter().filter(|&&workers| workers > 0).count(), &doubt.cells);
        // A file of changes has few ids to go by, so there only the look of the row counts.
        let is_data = if options.allow_empty { doubt.needs == 0 } else { seen >= doubt.needs };
        if options.removals.is_some_and(|removals| removals != input::removes_by_name(path.as_ref())) {
            continue;
        }
        if seen == 0 && !(is_data && options.allow_empty) && !doubt.has_known_names {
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
    Ok(())
}
