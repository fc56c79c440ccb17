//! The traits that every kind of storage implements, and the types that they use.
//!
//! An `io::Error` from these traits may wrap one of corroborate's own errors, which has a more specific message than
//! the caller could give.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use corroborate_core::error::{Error, Result, shown};
use serde::{Deserialize, Serialize};

/// The suffix of the names of unfinished files.
pub const DRAFT_SUFFIX: &str = ".corroborate-draft";
/// The file that seals a staged folder.
pub const MANIFEST: &str = "manifest.json";
/// In a bucket, a file is replaced by a short marker just before it is removed. The marker starts with this text.
pub const TOMBSTONE: &[u8] = b"\0corroborate is removing this file ";

/// Identifies the content of a file at the time when it was listed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub size: u64,
    /// In a bucket, the object's ETag.
    pub tag: Option<String>,
    /// On a disk, the file's inode and time of modification.
    pub stamp: Option<Stamp>,
}

/// The identity of a file on a disk, which changes when the file is written to or replaced.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// Identifies the host and the working directory. Stamps from two viewpoints cannot be compared, since each host of
    /// a cluster may have its own copy of a file.
    pub viewpoint: u64,
    pub inode: u64,
    /// The time of the last write, in seconds and nanoseconds.
    pub modified: (i64, i64),
}

/// The error for a file that is no longer the version that was listed.
pub fn changed(path: &Path) -> Error {
    Error::file(path, "it has changed while it was being read; run again when nothing writes to it")
}

/// What is found at a path.
#[derive(Clone, Debug, PartialEq)]
pub enum EntryKind {
    Folder,
    File(Version),
    /// A pipe, or anything else that can be read at most once.
    Other,
}

/// An item in the listing of a folder.
pub struct Entry {
    pub path: PathBuf,
    pub form: EntryKind,
}

impl Entry {
    pub fn name(&self) -> std::borrow::Cow<'_, str> {
        self.path.file_name().unwrap_or_default().to_string_lossy()
    }
}

/// A reader of a file's bytes from some position on.
pub type Stream = Box<dyn Read + Send>;

/// An open file, from which several streams can read at once.
pub trait Ranges: Send + Sync {
    /// Returns a stream from the start of `expected` to the end of the file. A bucket prefetches the `expected` range,
    /// and fetches the bytes after it only on demand.
    fn stream(&self, expected: Range<u64>) -> Stream;
}

/// Identifies a prepared [`Change`], so that another job can cancel it.
///
/// It names a multipart upload. The aliases are the names in a bucket's listing of uploads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ticket {
    #[serde(alias = "Key")]
    pub(super) key: String,
    #[serde(alias = "UploadId")]
    pub(super) upload: String,
}

/// A change to one file, which has no effect until it is published. Dropping it before that cancels it.
pub trait Change: Send {
    /// Prepares the change in such a way that another job can cancel it, and returns the ticket for
    /// [`Lock::permit`]. A disk needs no ticket, since no job can lose its lock there.
    fn ticket(&mut self) -> io::Result<Option<Ticket>> {
        Ok(None)
    }

    /// Makes the change visible in one step.
    fn publish(&mut self) -> io::Result<()>;
}

/// A new file, which replaces any other of its name when it is published.
pub trait Draft: Change + Write {
    /// Ends the writing, and makes what was written durable. It must be called before the methods of [`Change`].
    fn finish(&mut self) -> io::Result<()>;

    /// Lets any process fill this empty draft with [`Storage::write_shared`]. Returns `None` if that is not safe here.
    fn share(&mut self) -> io::Result<Option<SharedDraft>>;

    /// Takes the receipts of all those writes, in the order of their offsets.
    fn accept(&mut self, _receipts: Vec<String>) {}
}

/// Tells other workers how to write into a [`Draft`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedDraft {
    /// The name of the hidden file, or the id of the multipart upload.
    pub(super) id: String,
    /// The file consists of blocks of this size. Each block must be written by only one worker.
    pub block_bytes: u64,
}

impl SharedDraft {
    /// The size of a block is a multiple of this. A network file system may send whole pages to its server, so two
    /// hosts must never write to the same page. This is larger than any page.
    pub const BLOCK_UNIT: u64 = 1 << 18;
}

/// A folder that has been sealed.
pub struct Sealed {
    pub name: String,
    /// In a bucket, the tag of its manifest.
    pub tag: Option<String>,
}

/// The kinds of contents that a job can lock a folder for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contents {
    Results,
    Checkpoints,
    Model,
    /// The folder that `update --follow` takes files from.
    Inbox,
}

impl Contents {
    /// The error for a job that finds the folder locked.
    pub fn busy_error(self, folder: &Path) -> Error {
        let what = match self {
            Self::Results => "writing these results",
            Self::Checkpoints => "writing these checkpoints",
            Self::Model => "writing this model",
            Self::Inbox => "following this folder",
        };
        Error::file(folder, format!("another job is {what}; wait for it, or stop it"))
    }

    /// The name of the lock's file or object. Each kind of contents has its own, so all kinds can share a folder.
    pub(super) fn lock_name(self) -> String {
        format!(".{self:?}-lock").to_lowercase()
    }

    /// The warning for a lock that does not reach other hosts.
    pub(super) fn unlocked_warning(folder: &Path, cause: &str) -> String {
        format!(
            "{} cannot be locked against other hosts ({cause}); make sure that no other job writes it",
            shown(folder)
        )
    }
}

/// Keeps other writers out until it is dropped, or its process ends.
///
/// In a bucket, a job that is suspended loses its lock to the next job, and a request that it has sent may arrive at
/// any later time. Two rules make such a request harmless:
///
/// - A file whose name another job may use too is changed only after its [`Ticket`] has been given to [`Self::permit`].
/// - Any other file is removed only if it was listed before a call to [`Self::confirm`] or [`Self::permit`].
pub trait Lock: Send + Sync {
    /// Fails if another job has taken over.
    fn confirm(&self) -> Result<()> {
        self.permit(Vec::new())
    }

    /// Records changes that are about to be published, and fails if another job has taken over. A job that takes over
    /// later cancels them before it reads or writes anything.
    fn permit(&self, _tickets: Vec<Ticket>) -> Result<()> {
        Ok(())
    }

    /// Forgets the permitted changes, once all of them have been published.
    fn forget_permits(&self) {}

    /// Cancels the permitted changes, after a failure that leaves it unknown whether they will take effect.
    fn revoke_permits(&self) -> Result<()> {
        Ok(())
    }

    /// A warning for the user, if this lock cannot keep out every other job.
    fn warning(&self) -> Option<&str>;

    /// Returns the real cause of a failed write. If another job has taken over, then it has cancelled the write, and
    /// the error should say that.
    fn explain(&self, error: Error) -> Error {
        error
    }
}

/// A place where files are kept: a file system or a bucket.
pub trait Storage: Send + Sync {
    /// Tells what is at a path. Fails with `NotFound` if there is nothing.
    fn about(&self, path: &Path) -> io::Result<EntryKind>;

    /// Lists a folder, sorted by name. A folder that does not exist is empty.
    fn list(&self, folder: &Path) -> io::Result<Vec<Entry>>;

    /// The canonical form of a path.
    fn resolve(&self, path: &Path) -> Option<PathBuf>;

    /// Opens a file. If a `version` is given and the file is found to have changed, opening or reading fails.
    fn open(&self, path: &Path, version: Option<&Version>) -> io::Result<Arc<dyn Ranges>>;

    /// Creates a folder and its parents, if this kind of storage needs that.
    fn make_folder(&self, folder: &Path) -> io::Result<()>;

    /// Starts a draft of the file `name`, which may include a subfolder. `max_bytes` is a generous estimate of its
    /// size, from which a bucket chooses the size of the upload's parts.
    fn draft(&self, folder: &Path, name: &str, max_bytes: u64) -> io::Result<Box<dyn Draft>>;

    /// Writes `chunks` into a shared draft of the file `name`, makes them durable, and returns the receipts for
    /// [`Draft::accept`]. They must start at the start of a block, and end at the end of a block or of the file.
    fn write_shared(
        &self,
        folder: &Path,
        name: &str,
        draft: &SharedDraft,
        offset: u64,
        chunks: &[&[u8]],
    ) -> io::Result<Vec<String>>;

    /// Writes a small file atomically. The name must not be in use.
    fn create(&self, folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()>;

    /// Prepares to remove the file that is at this path now, and not one that a later job puts there. It is not an
    /// error if there is no such file.
    ///
    /// Set `is_unique` if no other job could write the same bytes there. A bucket then needs fewer requests.
    fn removal(&self, path: &Path, is_unique: bool) -> io::Result<Box<dyn Change>>;

    /// Makes the files that were published or removed in a folder survive a loss of power.
    fn sync(&self, folder: &Path) -> io::Result<()>;

    /// Removes a file whose name will never be used again. It is not an error if there is no such file.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Removes a folder if it is empty.
    fn remove_empty_folder(&self, folder: &Path);

    /// Removes the drafts that killed jobs have left. Failures are ignored, since the next job tries again.
    ///
    /// In a bucket, drafts look like the unfinished uploads of other programs. Only those whose name `is_ours` are
    /// removed.
    fn discard_drafts(&self, folder: &Path, is_ours: &dyn Fn(&str) -> bool, lock: &dyn Lock);

    /// Locks a folder for one kind of contents, or fails if another job has locked it.
    fn lock(&self, folder: &Path, contents: Contents) -> Result<Box<dyn Lock>>;

    /// Returns the place where an attempt stages the files of `folder`, whose name must have the form `KIND-NUMBER`.
    /// Each attempt has its own place, so a rank that is left over from an earlier one can do no harm.
    fn staging(&self, folder: &Path, attempt: u64) -> PathBuf;

    /// Adds the [`MANIFEST`] to the files that an attempt has staged, which makes `folder` appear. There must be no
    /// sealed folder of that name yet.
    fn seal(&self, folder: &Path, attempt: u64, manifest: &[u8], lock: &dyn Lock) -> io::Result<()>;

    /// Lists the sealed folders of one kind.
    fn sealed(&self, parent: &Path, kind: &str) -> io::Result<Vec<Sealed>>;

    /// Makes a sealed folder disappear atomically, unless another job has sealed it again since it was listed. Its
    /// files stay until [`Self::discard_staged`] removes them.
    fn unseal(&self, parent: &Path, folder: &Sealed) -> io::Result<()>;

    /// Removes all files of this kind of folder that do not belong to a sealed one. Failures are ignored.
    fn discard_staged(&self, parent: &Path, kind: &str, lock: &dyn Lock);
}
