//! A folder of results, in which the files of a run appear together or not at all.
//!
//! Every file is first written as a *draft*, which readers cannot see. The *last file* that a run writes, usually
//! `summary.json`, marks the results as complete. A commit has four steps:
//!
//! 1. Remove the old version of the last file.
//! 2. Publish all other drafts.
//! 3. Remove the files that earlier runs have left.
//! 4. Publish the last file.
//!
//! So whenever the last file is present, all the other files belong to its run.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use corroborate_core::error::{Error, Result, shown};
use corroborate_storage::{self as storage, Change, Contents, Draft, Lock, SharedDraft, Storage, Ticket};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Log;
use super::checksum::Digest;
use super::earlier::{EarlierRuns, PENDING_PREFIX};
use super::inventory::{ListedFile, OUTPUTS, SUMMARY, is_our_name};
use crate::concurrent;

/// The limit on warnings about files of earlier runs that could not be removed.
const MAX_WARNINGS: usize = 10;

struct DraftFile {
    draft: Box<dyn Draft>,
    hasher: blake3::Hasher,
    /// Takes the place of the hasher's result, if the workers have written the draft together.
    shared: Option<Digest>,
}

/// Writes to a draft and computes its checksum. The folder keeps a clone, so that it can publish the draft later.
#[derive(Clone)]
pub struct DraftWriter(Arc<Mutex<DraftFile>>);

impl DraftWriter {
    fn file(&self) -> MutexGuard<'_, DraftFile> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Finishes the draft, and returns the ticket that the lock needs for it. Calling this again does no harm.
    fn finish(&self) -> io::Result<Option<Ticket>> {
        let draft = &mut self.file().draft;
        draft.finish().and_then(|()| draft.ticket())
    }
}

impl Write for DraftWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut file = self.file();
        let count = file.draft.write(bytes)?;
        file.hasher.write(&bytes[..count])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What the committing worker needs to know about the finished drafts of another worker.
#[derive(Default, Serialize, Deserialize)]
pub struct Prepared {
    files: Vec<(String, Digest)>,
    tickets: Vec<Ticket>,
}

/// Lists the distinct subfolders in some files' names, such as `truths` for `truths/part-00000.csv`. A file at the top
/// gives an empty string.
fn inner_folders(names: &[impl AsRef<str>]) -> impl Iterator<Item = &str> {
    names.iter().map(|name| name.as_ref().split_once('/').unwrap_or_default().0).collect::<BTreeSet<_>>().into_iter()
}

/// One worker's handle on a folder of results. Dropping it removes the drafts that have not been published.
pub struct Folder {
    pub path: PathBuf,
    storage: Arc<dyn Storage>,
    drafts: Vec<(String, DraftWriter)>,
    /// The drafts of the other workers, which they publish themselves.
    others: Vec<Prepared>,
    /// The files of earlier runs, and those of this run that replace them. Only a run with a summary keeps track of
    /// this.
    replacement: Option<(EarlierRuns, Vec<ListedFile>)>,
    /// The removals that are waiting to be carried out during a commit.
    removals: Vec<(String, Box<dyn Change>)>,
    /// Only the worker that has opened the folder holds the lock.
    lock: Option<Box<dyn Lock>>,
}

impl Folder {
    /// Creates the folder, locks it, and tries a draft in it. So a job that could not write its results fails at once.
    pub fn open(path: &Path, log: &Log) -> Result<Self> {
        let mut folder = Self::join(path)?;
        let lock = folder.lock.insert(folder.storage.lock(path, Contents::Results)?);
        let tried = folder.storage.make_folder(path).and_then(|()| folder.storage.draft(path, "trial", 0));
        let refusal = |cause| Error::settings(format!("cannot write in {}: {cause}; name another folder", shown(path)));
        tried.map_err(refusal)?;
        lock.warning().iter().for_each(|warning| log.warn(warning));
        folder.discard_drafts();
        Ok(folder)
    }

    /// Returns a handle on a folder that another worker has opened.
    pub fn join(path: &Path) -> Result<Self> {
        let (path, storage) = (path.into(), storage::of(path)?);
        Ok(Self { path, storage, drafts: vec![], others: vec![], replacement: None, removals: vec![], lock: None })
    }

    /// Removes all unpublished drafts, including those of other workers and of earlier runs.
    fn discard_drafts(&self) {
        if let Some(lock) = &self.lock {
            self.storage.discard_drafts(&self.path, &is_our_name, lock.as_ref());
        }
    }

    /// Replaces an error by its real cause, if that is that another job has taken over the lock.
    pub fn explain(&self, error: Error) -> Error {
        self.lock.iter().fold(error, |error, lock| lock.explain(error))
    }

    fn failed(&self, name: &str, cause: io::Error) -> Error {
        self.explain(Error::writing(&self.path.join(name), cause))
    }

    /// Starts a draft. `max_bytes` is a generous estimate of its size.
    pub fn create(&mut self, name: &str, max_bytes: u64) -> Result<DraftWriter> {
        // Close the previous draft if its writer has been dropped, so that few files are open at a time.
        if let Some((name, last)) = self.drafts.last().filter(|(_, last)| Arc::strong_count(&last.0) == 1) {
            last.finish().map_err(|cause| self.failed(name, cause))?;
        }
        let draft = self.storage.draft(&self.path, name, max_bytes).map_err(|cause| self.failed(name, cause))?;
        let sink = DraftWriter(Arc::new(Mutex::new(DraftFile { draft, hasher: blake3::Hasher::new(), shared: None })));
        self.drafts.push((name.into(), sink.clone()));
        Ok(sink)
    }

    /// Starts a draft of a known size that all workers can write to. Returns `None`, and leaves no draft, if the storage
    /// does not allow that.
    ///
    /// The caller must then call [`Self::end_shared`] before it starts another draft.
    pub fn begin_shared(&mut self, name: &str, bytes: u64) -> Result<Option<SharedDraft>> {
        let shared = self.create(name, bytes)?.file().draft.share().map_err(|cause| self.failed(name, cause))?;
        if shared.is_none() {
            self.end_shared(None);
        }
        Ok(shared)
    }

    /// Completes the shared draft with the receipts of its writes and its checksum, or else discards it.
    pub fn end_shared(&mut self, written: Option<(Vec<String>, Digest)>) {
        if let Some(((name, sink), (receipts, digest))) = self.drafts.pop().zip(written) {
            sink.file().draft.accept(receipts);
            sink.file().shared = Some(digest);
            self.drafts.push((name, sink));
        }
    }

    pub fn write(&mut self, name: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        let bytes = bytes.as_ref();
        self.create(name, bytes.len() as u64)?.write_all(bytes).map_err(|cause| self.failed(name, cause))
    }

    pub fn write_json(&mut self, name: &str, value: &Value) -> Result<()> {
        self.write(name, format!("{value:#}\n"))
    }

    /// Finishes all drafts of this worker.
    pub fn prepare(&mut self) -> Result<Prepared> {
        let mut prepared = Prepared::default();
        for (name, sink) in &self.drafts {
            prepared.tickets.extend(sink.finish().map_err(|cause| self.failed(name, cause))?);
            let file = sink.file();
            prepared.files.push((name.clone(), file.shared.clone().unwrap_or_else(|| Digest::of(&file.hasher))));
        }
        Ok(prepared)
    }

    /// Writes the summary as the last file, and lists in it the files of this worker and of the `others`. The commit
    /// will then remove the files of earlier runs, except for any that are among this run's `inputs`.
    pub fn write_summary(
        &mut self,
        mut summary: Value,
        others: Vec<Prepared>,
        inputs: &[&Path],
        log: &Log,
    ) -> Result<()> {
        let local = self.prepare()?;
        let files = others.iter().chain([&local]).flat_map(|prepared| prepared.files.iter().cloned());
        let mut files: Vec<ListedFile> =
            files.map(|(path, content)| ListedFile { path, content: Some(content) }).collect();
        files.sort();
        let earlier =
            EarlierRuns::find(&*self.storage, &self.path, &files, inputs).map_err(|error| self.explain(error))?;
        for warning in earlier.warnings.iter().take(MAX_WARNINGS) {
            log.warn(warning);
            if let Some(Value::Array(warnings)) = summary.get_mut("warnings") {
                warnings.push(warning.as_str().into());
            }
        }
        summary[OUTPUTS] = json!(files);
        self.others = others;
        self.replacement = Some((earlier, files));
        self.write_json(SUMMARY, &summary)
    }

    fn held_lock(&self) -> Result<&dyn Lock> {
        self.lock.as_deref().ok_or_else(|| Error::internal("results are committed without their lock"))
    }

    /// Makes the changes to the named files durable, by syncing each subfolder once.
    fn sync(&self, names: &[impl AsRef<str>]) -> Result<()> {
        let sync = |inner| self.storage.sync(&self.path.join(inner)).map_err(|cause| self.failed(inner, cause));
        inner_folders(names).try_for_each(sync)
    }

    /// Prepares the removal of the old version of the last file, followed by those of the stale files. Appends their
    /// tickets to `tickets`.
    fn prepare_removals(&self, last: &str, tickets: &mut Vec<Ticket>) -> Result<Vec<(String, Box<dyn Change>)>> {
        let stale = self.replacement.iter().flat_map(|(earlier, _)| &earlier.stale).map(String::as_str);
        let (storage, folder) = (&self.storage, &self.path);
        let prepared = concurrent::map(std::iter::once(last).chain(stale).collect(), |name| {
            let path = folder.join(name);
            // A summary is unique: it holds timings, so no other job could write the same bytes.
            let prepared =
                storage.removal(&path, name == SUMMARY).and_then(|mut removal| Ok((removal.ticket()?, removal)));
            let (ticket, removal) = prepared.map_err(|cause| Error::writing(&path, cause))?;
            Ok((ticket, (name.to_owned(), removal)))
        });
        let (more, removals): (Vec<_>, _) = prepared.map_err(|error| self.explain(error))?.into_iter().unzip();
        tickets.extend(more.into_iter().flatten());
        Ok(removals)
    }

    /// Lists the files of this run and of earlier ones, for the time during which there is no summary. Returns the path
    /// of the list.
    fn write_pending_list(&mut self) -> Result<Option<PathBuf>> {
        let Some((earlier, files)) = &self.replacement else { return Ok(None) };
        let number = getrandom::u64().map_err(|cause| Error::system("draw a random number", cause))?;
        let name = format!("{PENDING_PREFIX}{number:016x}");
        let list = json!(earlier.listed.iter().chain(files).collect::<Vec<_>>()).to_string();
        self.storage.create(&self.path, &name, list.as_bytes()).map_err(|cause| self.failed(&name, cause))?;
        self.sync(&[&name])?;
        Ok(Some(self.path.join(name)))
    }

    /// Runs step 1 of the commit. A failure before the last file is removed leaves the earlier results as they were.
    pub fn begin_commit(&mut self) -> Result<()> {
        let Some(last) = self.drafts.last().map(|(name, _)| name.clone()) else { return Ok(()) };
        let mut tickets = self.prepare()?.tickets;
        tickets.extend(self.others.iter_mut().flat_map(|other| std::mem::take(&mut other.tickets)));
        self.removals = self.prepare_removals(&last, &mut tickets)?;
        let pending_list = self.write_pending_list()?;
        if let Err(error) = self.held_lock()?.permit(tickets) {
            pending_list.iter().for_each(|path| drop(self.storage.remove(path)));
            return Err(error);
        }
        self.replacement.iter_mut().for_each(|(earlier, _)| earlier.pending_lists.extend(pending_list.clone()));
        self.removals.remove(0).1.publish().map_err(|cause| self.failed(&last, cause))?;
        self.sync(&[""])
    }

    /// Publishes changes to the named files concurrently, and makes them durable. Returns the names.
    fn publish_all<T: Send>(
        &self,
        changes: Vec<(String, T)>,
        publish: impl Fn(T) -> io::Result<()> + Sync,
    ) -> Result<Vec<String>> {
        let folder = &self.path;
        let publish = |(name, change): (String, T)| {
            publish(change).map_err(|cause| Error::writing(&folder.join(&name), cause)).map(|()| name)
        };
        let names = concurrent::map(changes, publish).map_err(|error| self.explain(error))?;
        self.sync(&names)?;
        Ok(names)
    }

    /// Publishes this worker's drafts. The commit must have begun.
    pub fn publish_drafts(&mut self) -> Result<()> {
        let drafts = std::mem::take(&mut self.drafts);
        self.publish_all(drafts, |sink| sink.file().draft.publish()).map(drop)
    }

    fn remove_stale_files(&mut self) -> Result<()> {
        let removals = std::mem::take(&mut self.removals);
        let names = self.publish_all(removals, |mut removal| removal.publish())?;
        let emptied = inner_folders(&names).filter(|inner| !inner.is_empty());
        emptied.for_each(|inner| self.storage.remove_empty_folder(&self.path.join(inner)));
        Ok(())
    }

    /// Fails if a part that another worker has published cannot be seen from here.
    fn check_others(&self) -> Result<()> {
        let names: Vec<&String> = self.others.iter().flat_map(|other| &other.files).map(|(name, _)| name).collect();
        let mut seen = BTreeSet::new();
        for inner in inner_folders(&names) {
            let entries = self.storage.list(&self.path.join(inner)).map_err(|cause| self.failed(inner, cause))?;
            seen.extend(entries.into_iter().map(|entry| entry.path));
        }
        let cause = || io::Error::other("rank 0 cannot see this part; use a folder that all hosts share");
        let unseen = names.into_iter().find(|name| !seen.contains(&self.path.join(name)));
        unseen.map_or(Ok(()), |name| Err(self.failed(name, cause())))
    }

    /// Runs steps 2 to 4. The other workers must have published their drafts already.
    pub fn end_commit(mut self) -> Result<()> {
        let last = self.drafts.pop();
        self.check_others()?;
        self.publish_drafts()?;
        self.remove_stale_files()?;
        self.drafts.extend(last);
        self.publish_drafts()?;
        self.held_lock()?.forget_permits();
        // It does no harm if a pending list cannot be removed. The next run tries again.
        let pending_lists = self.replacement.iter().flat_map(|(earlier, _)| &earlier.pending_lists);
        pending_lists.for_each(|path| drop(self.storage.remove(path)));
        self.discard_drafts();
        Ok(())
    }

    /// Runs the whole commit. Use this if no other worker has drafts.
    pub fn commit(mut self) -> Result<()> {
        self.begin_commit()?;
        self.end_commit()
    }
}
