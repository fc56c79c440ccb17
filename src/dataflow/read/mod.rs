//! Has every worker read its share of the files, and settles what no worker can tell alone.

mod settle;

use std::path::PathBuf;
use std::sync::Arc;

use super::Mesh;
use crate::error::{Error, Result};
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

/// Fills the tables of one worker, given its index and the number of workers.
pub type Generator = dyn Fn(&mut Tables, usize, usize) -> Result<()> + Send + Sync;

/// Rows in memory, and files.
#[derive(Clone, Default)]
pub struct Source {
    pub memory: Option<Arc<Generator>>,
    pub paths: Vec<(Kind, PathBuf)>,
    pub options: ReadOptions,
}

impl Source {
    pub fn files(paths: Vec<(Kind, PathBuf)>, options: ReadOptions) -> Self {
        Self { memory: None, paths, options }
    }

    pub fn memory(generate: Arc<Generator>) -> Self {
        Self { memory: Some(generate), ..Self::default() }
    }

    /// This worker's rows, with the notes on all files. Anything that the user should know is added to `warnings`.
    pub fn read(&self, mesh: &mut Mesh<'_>, warnings: &mut Vec<String>) -> Result<Tables> {
        let mut tables = Tables { room: self.options.most_rows, ..Tables::default() };
        // These come first, since a graph's file may need the agents to tell how it numbers its nodes.
        if let Some(generate) = &self.memory {
            let failed = generate(&mut tables, mesh.index(), mesh.workers()).err();
            mesh.agree(failed.map(|error| (mesh.index(), error)))?;
        }
        if self.paths.is_empty() { Ok(tables) } else { read(mesh, &self.paths, &self.options, tables, warnings) }
    }
}

fn read(
    mesh: &mut Mesh<'_>,
    paths: &[(Kind, PathBuf)],
    options: &ReadOptions,
    mut tables: Tables,
    warnings: &mut Vec<String>,
) -> Result<Tables> {
    let (worker, workers) = (mesh.index(), mesh.workers());
    let options = &ReadOptions { keeps_rows: paths.iter().any(|path| path.0.is_known_labels()), ..options.clone() };
    let files = mesh.lead(|| input::list(paths))?;
    let probes = share(mesh, (worker..files.len()).step_by(workers), |file| input::probe(&files[file], options))?;
    let pieces = input::pieces(&files, &probes, workers);
    let own = || (0..pieces.len()).filter(|&piece| pieces[piece].worker == worker);
    let starts = input::starts(&pieces, &share(mesh, own(), |piece| pieces[piece].survey())?);

    let failed =
        own().find_map(|piece| Some((piece, pieces[piece].read(starts[piece].clone(), options, &mut tables).err()?)));
    mesh.agree(failed)?;
    tables.notes = mesh.all_gather(&tables.notes)?.concat();
    tables.notes.sort_by_cached_key(|note| (note.kind as usize, note.path.clone()));
    check_alike(&tables.notes)?;
    settle::selections(mesh, &mut tables, options)?;
    settle::known_by_row(mesh, &mut tables)?;
    settle::graphs(mesh, &mut tables, options)?;
    settle::doubts(mesh, &mut tables, options, warnings)?;

    let counts = &tables.counts;
    let rows =
        mesh.count([counts.report_rows, counts.link_rows, counts.truth_rows, counts.gold_rows, counts.group_rows])?;
    if let Some((kind, path)) = paths.iter().find(|(kind, _)| rows[*kind as usize] == 0 && !options.allow_empty) {
        let remedy =
            if *kind == Kind::Reports { "give a file with reports" } else { "give one that has, or leave it out" };
        return Err(Error::line(path, 1, format!("no rows of data follow; {remedy}")));
    }
    let of_files =
        tables.notes.iter().flat_map(|note| note.warnings.iter().map(|warning| format!("{}: {warning}", note.path)));
    warnings.extend(of_files.take(50));
    Ok(tables)
}

/// Refuses files that would be misread side by side.
fn check_alike(notes: &[FileNote]) -> Result<()> {
    let reports = || notes.iter().filter(|note| note.kind == Kind::Reports);
    if let Some((note, role)) =
        reports().find_map(|note| Some((note, note.numbers.as_ref()?))).filter(|_| reports().count() > 1)
    {
        let problem =
            format!("its {role}s would be row numbers, which mean nothing across files; add a column called {role}");
        return Err(Error::file(note.path.as_ref(), problem));
    }
    let unlike = |of: fn(&FileNote) -> Option<bool>| {
        Some([reports().find(|note| of(note) == Some(true))?, reports().find(|note| of(note) == Some(false))?])
    };
    if let Some([one, other]) = unlike(|note| note.is_one_hot) {
        let problem = format!(
            "its label columns are one-hot, and those of {} are not; pass --multi-select for an event for each",
            other.path
        );
        return Err(Error::file(one.path.as_ref(), problem));
    }
    if let Some([one, other]) = unlike(|note| note.has_dates) {
        let problem = format!(
            "its times are dates, and those of {} are numbers in another unit than seconds since 1970; write them alike",
            other.path
        );
        return Err(Error::file(one.path.as_ref(), problem));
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
