//! What every kind of storage must do.
//!
//! An `io::Error` here may carry one of the crate's own errors, which then says more than the caller could.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, shown};

/// What the names of unfinished files end with.
pub const DRAFT_SUFFIX: &str = ".corroborate-draft";
/// The file that seals a staged folder.
pub const MANIFEST: &str = "manifest.json";

/// A file as it was when it was listed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub size: u64,
    /// The tag by which a bucket tells one content from another.
    pub tag: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Form {
    Folder,
    File(Version),
    /// A pipe, or anything else that can be read at most once.
    Other,
}

pub struct Entry {
    pub path: PathBuf,
    pub form: Form,
}

impl Entry {
    pub fn name(&self) -> std::borrow::Cow<'_, str> {
        self.path.file_name().unwrap_or_default().to_string_lossy()
    }
}

pub type Stream = Box<dyn Read + Send>;

/// An open file.
pub trait Ranges: Send + Sync {
    /// Reads from the start of `expected` to the end of the file. What is expected may be fetched ahead.
    fn stream(&self, expected: Range<u64>) -> Stream;
}

/// A file that no one sees until it is published. Dropping it before that removes it.
pub trait Draft: Write + Send {
    /// Ends the writing, and makes what was written last.
    fn finish(&mut self) -> io::Result<()>;

    /// Gives the finished file its name, in place of any that had it.
    fn publish(&mut self) -> io::Result<()>;
}

/// What a job writes to a folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contents {
    Results,
    Checkpoints,
    Model,
}

impl Contents {
    /// The error for a second writer.
    pub fn are_busy(self, folder: &Path) -> Error {
        let what = match self {
            Self::Results => "these results",
            Self::Checkpoints => "these checkpoints",
            Self::Model => "this model",
        };
        Error::file(folder, format!("another job is writing {what}; wait for it, or stop it"))
    }

    /// The warning for a lock that does not reach other hosts.
    pub(super) fn are_unlocked(folder: &Path, cause: &str) -> String {
        format!(
            "{} cannot be locked against other hosts ({cause}); make sure that no other job writes it",
            shown(folder)
        )
    }
}

/// Keeps other writers out until it is dropped, or its process ends.
pub trait Lock: Send + Sync {
    /// Fails if another job has taken over since, as it may while this one is suspended.
    fn confirm(&self) -> Result<()> {
        Ok(())
    }

    /// Why another host would not be kept out.
    fn warning(&self) -> Option<&str>;
}

pub trait Storage: Send + Sync {
    /// Fails with `NotFound` if nothing is there.
    fn about(&self, path: &Path) -> io::Result<Form>;

    /// What a folder holds, in order of name. One that does not exist holds nothing.
    fn list(&self, folder: &Path) -> io::Result<Vec<Entry>>;

    /// One spelling for all paths that lead to the same place.
    fn resolve(&self, path: &Path) -> Option<PathBuf>;

    /// Reading fails if the file can be told to be no longer of the `version` that is given.
    fn open(&self, path: &Path, version: Option<&Version>) -> io::Result<Arc<dyn Ranges>>;

    fn make_folder(&self, folder: &Path) -> io::Result<()>;

    /// Starts a file in a folder. Its `name` may have a folder of its own before it.
    fn draft(&self, folder: &Path, name: &str) -> io::Result<Box<dyn Draft>>;

    /// Makes what was published or removed in a folder last through a loss of power.
    fn sync(&self, folder: &Path) -> io::Result<()>;

    /// It is no error if the file is not there.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Removes the drafts that killed jobs have left. Where those look like other programs' unfinished files, it goes
    /// by whether a name `is_ours`. One that stays only takes up room, and is tried again next time.
    fn discard_drafts(&self, folder: &Path, is_ours: &dyn Fn(&str) -> bool);

    fn lock(&self, folder: &Path, contents: Contents) -> Result<Box<dyn Lock>>;

    /// Where an attempt writes the files of a folder that is called `KIND-NUMBER`, and that is to appear whole. No two
    /// attempts share a place, so a rank left from an old one can do no harm.
    fn staging(&self, folder: &Path, attempt: u64) -> PathBuf;

    /// Adds the [`MANIFEST`] to what an attempt has staged, and makes the folder appear. Fails if it is there already.
    fn seal(&self, folder: &Path, attempt: u64, manifest: &[u8]) -> io::Result<()>;

    /// The names of the sealed folders of one kind.
    fn sealed(&self, parent: &Path, kind: &str) -> io::Result<Vec<String>>;

    /// Makes a sealed folder vanish at one stroke. Its files go with [`Self::discard_staged`].
    fn unseal(&self, folder: &Path) -> io::Result<()>;

    /// Removes all files of one kind of folder that are in no sealed one, as far as it can.
    fn discard_staged(&self, parent: &Path, kind: &str);
}
