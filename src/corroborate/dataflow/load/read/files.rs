//! Divides the files among the workers and reads them. Then it resolves the rows whose meaning depends on what other
//! workers have read.

use std::path::PathBuf;
use std::sync::Arc;

use corroborate_core::Portable;
use corroborate_core::error::{Error, Result, quoted};
use corroborate_core::remedy::MULTI_SELECT;
use corroborate_core::table::Report;
use corroborate_input::{self as input, Counts, FileNote, FileSample, Kind, Known, Piece, Probe, ReadOptions, Tables};
use corroborate_mesh::Mesh;

use super::judging::judge;
use super::pieces::flush;
use super::{by_row, deferred, nodes, pieces};
use crate::dataflow::load::account::Account;
use crate::dataflow::load::ids::EXAMPLES;

/// The maximum number of warnings about individual files that are shown.
const MAX_WARNINGS: usize = 50;

/// Runs this worker's `tasks`. Every worker gets the results of all workers' tasks in order, or else the error of the
/// first task that failed.
fn share_out<T: Portable>(
    mesh: &mut Mesh,
    tasks: impl Iterator<Item = usize>,
    mut task: impl FnMut(usize) -> Result<T>,
) -> Result<Arc<Vec<T>>> {
    let mut done = Vec::new();
    let mut failed = None;
    for index in tasks {
        match task(index) {
            Ok(result) => done.push((index, result)),
            Err(error) => failed = failed.or(Some((index, error))),
        }
    }
    mesh.first_error(failed)?;
    let all = mesh.all_gather_once(done, |(index, _)| *index)?;
    mesh.team().share(|| all.iter().map(|(_, result)| result.clone()).collect())
}

/// The rows that one worker has read, with handles in place of ids. The threads of a process share the dictionaries of
/// agents and events.
pub struct RawRows {
    pub tables: Tables,
    /// So far it has the notes and warnings for all workers' files.
    pub account: Account,
}

impl RawRows {
    /// Describes the first few rows of each kind as they were understood. Each comes after a phrase for its kind.
    pub fn examples(&self, mesh: &mut Mesh) -> Result<Vec<(&'static str, String)>> {
        let Tables { agents, events, labels, rows, truth, gold, groups, .. } = &self.tables;
        let mut found = Vec::new();
        let mut add = |kind: &'static str, rows: &mut dyn Iterator<Item = String>| {
            mesh.first_of_all(EXAMPLES, rows).map(|rows| found.extend(rows.into_iter().map(|row| (kind, row))))
        };
        let agent = |agent: u32| quoted(agents.text(agent));
        let report = |row: &Report| {
            let (event, label) = (quoted(events.text(row.event)), quoted(&labels.counted[row.label as usize].0));
            format!("agent {}, event {event}, label {label}", agent(row.agent))
        };
        add("a report", &mut rows.reports().map(report))?;
        add("a link", &mut rows.links().map(|&[a, b]| format!("{} with {}", agent(a), agent(b))))?;
        for (kind, Known { events, labels, rows }) in [("a truth", truth), ("a gold row", gold)] {
            let row = |&[event, label]: &[u32; 2]| {
                format!("event {}, label {}", quoted(events.text(event)), quoted(&labels.counted[label as usize].0))
            };
            add(kind, &mut rows.iter().map(row))?;
        }
        let member = |[agent, group]: &[String; 2]| format!("agent {}, group {}", quoted(agent), quoted(group));
        add("a member", &mut groups.iter().map(member))?;
        Ok(found)
    }
}

/// Reads the files into `tables`. `samples` are those of the reports in memory, which are judged with the files.
///
/// With `may_guess`, workers guess where the records in their pieces of a text file start, which saves a pass over the
/// file. A line break within quotes can make the guess wrong. The result is then `None`, and the caller must read again
/// without guessing.
pub(super) fn read_files(
    mesh: &mut Mesh,
    paths: &[(Kind, PathBuf)],
    options: &ReadOptions,
    may_guess: bool,
    mut tables: Tables,
    mut samples: Vec<FileSample>,
) -> Result<Option<RawRows>> {
    let worker = mesh.index();
    let workers = mesh.workers();
    let options = &ReadOptions { keeps_rows: paths.iter().any(|path| path.0.is_known_labels()), ..options.clone() };
    let files = &share_out(mesh, (worker == 0).then_some(0).into_iter(), |_| input::list(paths))?[0];
    // Worker 0 has all the other single tasks, so in each process the files are dealt out from the last thread down.
    let local_workers = mesh.local_workers();
    let first = local_workers.start + (local_workers.end - 1 - worker);
    let probes = share_out(mesh, (first..files.len()).step_by(workers), |file| {
        input::probe(&files[file], options, &mut samples)
    })?;
    let is_early = Probe::can_be_judged(files, &probes);
    let judged = is_early.then(|| judge(mesh, std::mem::take(&mut samples), options)).transpose()?;
    let pieces = input::pieces(files, &probes, workers);
    let local = (0..pieces.len()).filter(|&piece| pieces[piece].worker == worker);
    let can_repeat = files.iter().all(|file| file.version.is_some());
    let is_guess = may_guess && can_repeat && pieces.iter().any(Piece::is_worth_a_guess);
    let starts = input::starts(&pieces, &share_out(mesh, local, |piece| pieces[piece].survey(is_guess))?);

    let read = match pieces::read_pieces(mesh, &pieces, &starts, is_guess, options, &mut tables, &mut samples) {
        Err(Error::Input { line: Some(_), .. }) if is_guess => return Ok(None),
        read @ (Ok(()) | Err(Error::Input { line: Some(_), .. })) => read,
        Err(error) => return Err(error),
    };
    // A wrong choice of columns explains an error in a row, so the judge comes first.
    let judged = judged.map_or_else(|| judge(mesh, samples, options), Ok)?;
    read?;
    // Worker 0 listed the files. If they are still unchanged there, every host has read the same versions.
    mesh.broadcast(|| files.iter().try_for_each(|file| file.check_unchanged()))?;
    deferred::expand_selections(mesh, &mut tables, options)?;
    flush(mesh, &mut tables)?;
    nodes::link_all(mesh, &mut tables, options)?;
    let notes =
        mesh.all_gather_once(std::mem::take(&mut tables.notes), |note| (note.kind as usize, note.path.clone()))?;
    check_alike(&notes)?;
    by_row::join(mesh, &mut tables, &notes)?;
    let mut warnings = deferred::resolve_first_rows(mesh, &mut tables, &notes, options)?;
    flush(mesh, &mut tables)?;

    // Files of skills are counted as files of groups.
    let Counts { report_rows, link_rows, truth_rows, gold_rows, group_rows, .. } = tables.counts;
    let rows: [u64; Kind::COUNT] =
        mesh.count([report_rows, link_rows, truth_rows, gold_rows, group_rows, group_rows])?;
    if let Some((kind, path)) = paths.iter().find(|(kind, _)| rows[*kind as usize] == 0 && !options.allow_empty) {
        let remedy =
            if *kind == Kind::Reports { "give a file with reports" } else { "give one that has, or leave it out" };
        return Err(Error::line(path, 1, format!("no rows of data follow; {remedy}")));
    }
    let of_files =
        notes.iter().flat_map(|note| note.warnings.iter().map(|warning| format!("{}: {warning}", note.path)));
    warnings.extend(of_files.take(MAX_WARNINGS));
    warnings.extend(judged.warnings.iter().take(MAX_WARNINGS).cloned());
    let mut named_labels = vec![Kind::Truth, Kind::Gold];
    named_labels.retain(|&kind| options.given(kind, "label").is_some());
    let account = Account { notes, warnings, named_labels, ..judged };
    Ok(Some(RawRows { tables, account }))
}

/// Refuses report files that are each valid, but would be misread in combination.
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
    if let Some([one, FileNote { path: other, .. }]) = unlike(|note| note.is_one_hot) {
        let problem = format!(
            "its label columns are one-hot, and those of {other} are not; pass {MULTI_SELECT} for an event for each"
        );
        return Err(Error::file(one.path.as_ref(), problem));
    }
    if let Some([one, FileNote { path: other, .. }]) = unlike(|note| note.has_dates) {
        let problem = format!(
            "its times are dates, and those of {other} are numbers in another unit than seconds since 1970; write them alike"
        );
        return Err(Error::file(one.path.as_ref(), problem));
    }
    if let Some(bare) = reports().find(|note| !note.has_header)
        && let Some(FileNote { path: other, .. }) = reports().find(|note| note.positions != bare.positions)
    {
        let problem = format!(
            "it has no header, and that of {other} puts the columns in another order; give every part the header"
        );
        return Err(Error::line(bare.path.as_ref(), 1, problem));
    }
    Ok(())
}
