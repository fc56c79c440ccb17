//! A folder of results, in which files appear whole or not at all.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::{Error, Result, shown};
use crate::storage::{self, Contents, Draft, Lock, Storage};

/// What the names of our large files start with. In a bucket, only their unfinished uploads are ours to clear away.
const LARGE: [&str; 14] = [
    "truths",
    "candidates",
    "agents",
    "confusion",
    "blocs",
    "swayed",
    "changes",
    "review",
    "communities",
    "reports",
    "edges",
    "truth",
    "members",
    "rings",
];

fn is_ours(name: &str) -> bool {
    match name.split_once(['.', '/']) {
        Some((stem, rest)) => LARGE.contains(&stem) && (!name.contains('/') || rest.starts_with("part-")),
        None => false,
    }
}

/// Writes to one of a folder's drafts.
pub struct Sink(Arc<Mutex<Box<dyn Draft>>>);

impl Sink {
    fn draft(&self) -> MutexGuard<'_, Box<dyn Draft>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.draft().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Files are written as drafts, and all get their names in [`Self::commit`]. Dropping this removes the drafts.
pub struct Folder {
    path: PathBuf,
    storage: Arc<dyn Storage>,
    drafts: Vec<(String, Sink)>,
    /// Only the worker that has opened the folder has it.
    lock: Option<Box<dyn Lock>>,
}

impl Folder {
    /// Makes the folder and tries it, so that a job fails at its start if it could not deliver.
    pub fn open(path: &Path) -> Result<Self> {
        let mut folder = Self::join(path)?;
        folder.lock = Some(folder.storage.lock(path, Contents::Results)?);
        let tried = folder.storage.make_folder(path).and_then(|()| folder.storage.draft(path, "trial"));
        tried.map_err(|cause| {
            Error::settings(format!("cannot write in {}: {cause}; name another folder", shown(path)))
        })?;
        folder.discard_drafts();
        Ok(folder)
    }

    /// A folder that another worker has opened.
    pub fn join(path: &Path) -> Result<Self> {
        Ok(Self { path: path.into(), storage: storage::of(path)?, drafts: Vec::new(), lock: None })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Why a second writer would not be kept out.
    pub fn warning(&self) -> Option<&str> {
        self.lock.as_ref()?.warning()
    }

    /// Removes the drafts of this or an earlier run, whoever has made them.
    pub fn discard_drafts(&self) {
        self.storage.discard_drafts(&self.path, &is_ours);
    }

    pub fn failed(&self, name: &str, cause: io::Error) -> Error {
        Error::writing(&self.path.join(name), cause)
    }

    pub fn create(&mut self, name: &str) -> Result<Sink> {
        // A file that no one writes to any longer need not stay open.
        if let Some((name, last)) = self.drafts.last().filter(|(_, last)| Arc::strong_count(&last.0) == 1) {
            last.draft().finish().map_err(|cause| self.failed(name, cause))?;
        }
        let draft = self.storage.draft(&self.path, name).map_err(|cause| self.failed(name, cause))?;
        let draft = Arc::new(Mutex::new(draft));
        self.drafts.push((name.into(), Sink(Arc::clone(&draft))));
        Ok(Sink(draft))
    }

    pub fn write(&mut self, name: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.create(name)?.write_all(bytes.as_ref()).map_err(|cause| self.failed(name, cause))
    }

    pub fn write_json(&mut self, name: &str, value: &serde_json::Value) -> Result<()> {
        self.write(name, format!("{value:#}\n"))
    }

    /// Ends the writing of all drafts. Until now, a failure has changed nothing.
    pub fn finish(&self) -> Result<()> {
        self.drafts.iter().try_for_each(|(name, sink)| sink.draft().finish().map_err(|cause| self.failed(name, cause)))
    }

    fn confirm(&self) -> Result<()> {
        self.lock.as_ref().map_or(Ok(()), |lock| lock.confirm())
    }

    fn sync(&self, inner: &str) -> Result<()> {
        self.storage.sync(&self.path.join(inner)).map_err(|cause| self.failed(inner, cause))
    }

    /// The names in one of its folders.
    pub fn names_in(&self, inner: &str) -> Result<Vec<String>> {
        let entries = self.storage.list(&self.path.join(inner)).map_err(|cause| self.failed(inner, cause))?;
        Ok(entries.iter().map(|entry| entry.name().into_owned()).collect())
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.storage.remove(&self.path.join(name)).map_err(|cause| self.failed(name, cause))
    }

    /// Removes the old version of the last draft. Where that file is present, all files are therefore of its run.
    pub fn withdraw_last(&self) -> Result<()> {
        self.confirm()?;
        self.drafts.last().map_or(Ok(()), |(name, _)| self.remove(name))?;
        self.sync("")
    }

    /// Names the finished drafts that are chosen, in the order in which they were made.
    pub fn publish(&mut self, is_chosen: impl Fn(&str) -> bool) -> Result<()> {
        let chosen: Vec<(String, Sink)> = self.drafts.extract_if(.., |(name, _)| is_chosen(name)).collect();
        for (name, sink) in &chosen {
            sink.draft().publish().map_err(|cause| self.failed(name, cause))?;
        }
        let mut inner: Vec<&str> = chosen.iter().map(|(name, _)| name.split_once('/').unwrap_or_default().0).collect();
        inner.dedup();
        inner.into_iter().try_for_each(|inner| self.sync(inner))
    }

    /// Names all drafts. The last appears only once the others stand.
    pub fn commit(mut self) -> Result<()> {
        self.finish()?;
        self.withdraw_last()?;
        let last = self.drafts.last().map(|(name, _)| name.clone());
        self.publish(|name| Some(name) != last.as_deref())?;
        self.confirm()?;
        self.publish(|_| true)?;
        self.discard_drafts();
        Ok(())
    }
}
