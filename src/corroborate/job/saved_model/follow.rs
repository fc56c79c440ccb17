//! `update --follow`: applies each file that is moved into a folder exactly once, even if the job is killed.
//!
//! A file is first *claimed*: it is moved into a subfolder with a random name. The model records that name in the same
//! commit as the file's changes. So when a job starts and finds a claim, the file has been applied if and only if the
//! model has that name.

use std::path::Path;
use std::time::Instant;

use corroborate_core::error::{Error, Result, printable_json, quoted, shown, shown_bytes};
use corroborate_input::{Kind, ReadOptions, kind_of_change, list};
use corroborate_mesh::Mesh;
use corroborate_mesh::cluster::stopped_by;
use corroborate_storage::{self as storage, Contents};
use serde_json::json;

use super::batch::ChangeBatch;
use super::inbox::{CLAIMED, Inbox, REJECTED};
use super::live::{AcceptedBatch, Live};
use super::options::Update;
use super::saved::ModelFolder;
use crate::dataflow::Source;
use crate::dataflow::update::{AgentFlag, Changed, count_flag_changes};
use crate::job::present::findings;
use crate::job::run::memory;
use crate::output::print;

/// A journal of this length is replaced by a new snapshot, so that a restart has little to replay.
const MAX_ENTRIES: usize = 50;
/// A batch with more rows is saved as a snapshot at once, because a single worker writes and reads the journal.
const MAX_JOURNAL_ROWS: u64 = 10_000;
/// The log names at most this many of the agents that one batch has flagged or cleared.
const MAX_NAMED_AGENTS: usize = 100;
const LINES_IN_CHUNK: usize = 1 << 10;

/// Prints a JSON line for each event whose label the file `name` has changed, in order of id. Returns their number.
fn print_changes(mesh: &mut Mesh, name: &str, changed: &[Changed]) -> Result<u64> {
    let line = |changed: &Changed| {
        let confidence = changed.confidence.map(|p| (f64::from(p) * 1e6).round() / 1e6);
        let line = json!({ "file": name, "event": changed.event, "before": changed.before, "after": changed.after, "confidence": confidence });
        (printable_json(&line) + "\n").into_bytes()
    };
    let chunks = changed.chunks(LINES_IN_CHUNK).map(|events| events.iter().flat_map(line).collect());
    mesh.in_order(chunks, |lines| print(lines))?;
    mesh.total(changed.len() as u64)
}

impl Update {
    /// Reads a claimed file or folder, and checks it against the model.
    fn read_claim(&self, mesh: &mut Mesh, live: &mut Live, claimed: &Path) -> Result<(AcceptedBatch, ChangeBatch)> {
        let files = mesh.broadcast(|| list(&[(Kind::Reports, claimed.into())]))?;
        if let Some(file) = files.iter().find(|file| file.version.is_none()) {
            return Err(Error::file(&file.path, "this is no plain file; move in a file or a folder of files"));
        }
        let paths: Vec<_> = files.into_iter().map(|file| (kind_of_change(&file.path, claimed), file.path)).collect();
        let sources = [false, true].map(|removals| {
            let options = ReadOptions { removals: Some(removals), batch: claimed.into(), ..self.options.clone() };
            Source::files(paths.clone(), options)
        });
        let batch = ChangeBatch::read(mesh, &live.engine.data, sources)?;
        Ok((live.accept(mesh, &batch.changes)?, batch))
    }

    /// Applies and commits a claimed file. If the file is refused, it returns the reason, and the model is unchanged.
    fn apply_claim(
        &self,
        mesh: &mut Mesh,
        (live, store): (&mut Live, &ModelFolder),
        inbox: &Inbox<'_>,
        claim: &str,
    ) -> Result<Option<Error>> {
        let (started, log, claimed) = (Instant::now(), self.log(mesh), inbox.claim_folder(claim));
        let is_applied = live.updater.metadata.last_claim.as_deref() == Some(claim);
        let Some(name) = inbox.run(mesh, |inbox| inbox.file_name(claim))?.filter(|_| !is_applied) else {
            return Ok(None);
        };
        let (accepted, ChangeBatch { changes, warnings, .. }) = match self.read_claim(mesh, live, &claimed) {
            Ok(read) => read,
            Err(error) => {
                // If the job itself has failed, the file is not to blame.
                mesh.control.check()?;
                let error = Error::data(error.to_string().replace(&format!("{}/", shown(&claimed)), ""));
                log.warn(format_args!("{name} is set aside in {REJECTED}: {error}"));
                return Ok(Some(error));
            }
        };
        let outcome = live.apply(mesh, accepted)?;
        let applied = &outcome.applied;
        // The changes are printed before the commit. If the job is killed in between, they are printed again, not lost.
        let changed = print_changes(mesh, &name, &outcome.changed)?;
        let millis = started.elapsed().as_millis();

        inbox.run(mesh, |inbox| inbox.sync(claim))?;
        live.updater.metadata.last_claim = Some(claim.into());
        let is_large = mesh.total((changes.reports.len() + changes.links.len()) as u64)? > MAX_JOURNAL_ROWS;
        // The id of an agent that was removed must not remain in the journal or in the old snapshot.
        let needs_snapshot = applied.agents_gone > 0 || applied.refitted || is_large;
        if needs_snapshot || store.append_to_journal(mesh, claim, &changes)? >= MAX_ENTRIES {
            live.save(mesh, store)?;
        }

        warnings.iter().chain(&outcome.warnings).for_each(|warning| log.warn(format_args!("{name}: {warning}")));
        if let count @ 1.. = applied.reports_reweighed {
            log.warn(format!("{name}: {count} reports have come to count as made in concert by a bloc, or ceased to"));
        }
        let counts = count_flag_changes(mesh, &outcome.flag_changes)?;
        if counts != [0, 0] {
            let change = |one: &AgentFlag| format!("{} {}", one.change(), quoted(&one.agent));
            let first = mesh.first_of_all(MAX_NAMED_AGENTS, outcome.flag_changes.iter().map(change))?;
            let more = if counts[0] + counts[1] > first.len() as u64 { ", ..." } else { "" };
            log.warn(format_args!("{name}: {}: {}{more}", findings::flag_changes(counts), first.join(", ")));
        }
        let rows = applied.rows();
        let memory = memory::resident().map_or(String::new(), |bytes| format!(", holding {}", shown_bytes(bytes)));
        log.note(format!("applied {name}: {rows} rows and {changed} labels changed, answered in {millis} ms{memory}"));
        Ok(None)
    }

    /// Follows a folder until a signal arrives. Returns the model, which has been saved, and the error that reports the
    /// signal.
    pub(super) fn follow(&self, mesh: &mut Mesh, folder: &Path) -> Result<(Live, Error)> {
        storage::require_disk(folder, "--follow")?;
        let (inbox, log) = (Inbox(folder), self.log(mesh));
        let refused = |cause| Error::file(folder, format!("cannot be followed: {cause}"));
        mesh.broadcast(|| std::fs::create_dir_all(folder.join(CLAIMED)).map_err(refused))?;
        let (mut live, store) = self.open_to_follow(mesh)?;
        live.updater.calibration = Some(live.engine.calibrate(mesh)?.calibration);
        // Two jobs that follow one folder would each get only some of its files.
        let mut lock = None;
        mesh.broadcast(|| storage::of(folder)?.lock(folder, Contents::Inbox).map(|taken| lock = Some(taken)))?;
        lock.iter().filter_map(|lock| lock.warning()).for_each(|warning| log.warn(warning));
        mesh.control.defer_signals(true);
        log.close();
        log.note(format_args!("following {}", shown(folder)));
        loop {
            // This keeps the workers' records of their barriers short.
            mesh.measure_cpu_time()?;
            if let Some(signal) = mesh.all_reduce(mesh.control.signal(), Option::or)? {
                live.save(mesh, &store)?;
                return Ok((live, Error::interrupted(format!("{}, and saved the model", stopped_by(signal)))));
            }
            if let Some(claim) = inbox.run(mesh, Inbox::next_claim)? {
                let refusal = self.apply_claim(mesh, (&mut live, &store), &inbox, &claim)?;
                inbox.run(mesh, |inbox| inbox.release(&claim, refusal.as_ref()))?;
            }
        }
    }
}
