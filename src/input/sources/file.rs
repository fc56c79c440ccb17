//! An input file, and access to its bytes that detects changes to the file and failures of its storage.

use std::io::{self, Read};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use corroborate_core::error::{Error, Result, panic_text};
use corroborate_storage::{EntryKind, Ranges, Stream, Version};
use serde::{Deserialize, Serialize};

use super::partitions::{self, PathColumns};
use crate::options::Kind;

/// A file to read. One worker lists the files, and sends them to the others.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InputFile {
    #[serde(with = "any_path")]
    pub path: PathBuf,
    pub kind: Kind,
    /// The version that was listed. It is `None` for standard input or a pipe, which can be read only once, and only by
    /// the process that started the job.
    pub version: Option<Version>,
    /// The file was found in a folder, so it is allowed to be empty.
    pub is_part: bool,
    /// Other files of the same kind are read with this one.
    pub has_siblings: bool,
    /// How many of the first rows are judged together with those of other files of reports, if any are.
    pub pooled_rows: Option<usize>,
    /// The columns that come from the file's path.
    pub path_columns: PathColumns,
    /// The first failure of the file's storage. It is kept because a decoder would report it as damage, or ignore it.
    #[serde(skip)]
    outage: Arc<OnceLock<Error>>,
    /// The version of a file on disk when this process first opened it. Another host may have its own copy of the file,
    /// whose timestamps differ from those in `version`.
    #[serde(skip)]
    first_seen: Arc<OnceLock<Option<Version>>>,
}

/// Serialises a path as bytes, because a path need not be UTF-8.
mod any_path {
    use std::ffi::OsString;
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
        path.as_os_str().serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
        OsString::deserialize(deserializer).map(PathBuf::from)
    }
}

/// Converts an I/O error on a file. An error of ours that is wrapped inside it is returned unchanged.
pub fn unreadable(path: &Path, cause: io::Error) -> Error {
    let usual = || Error::file(path, format!("cannot be read: {cause}; check the path, and that the file is whole"));
    Error::within(&cause).unwrap_or_else(usual)
}

/// Runs a third-party decoder that may panic on a damaged file. The error is the panic's message.
pub fn catch_panic<T>(decode: impl FnOnce() -> T) -> std::result::Result<T, String> {
    catch_unwind(AssertUnwindSafe(decode)).map_err(|panic| panic_text(&*panic))
}

/// Wraps a file or a stream, and records the first failure of its storage.
struct Watched<T> {
    inner: T,
    outage: Arc<OnceLock<Error>>,
}

impl Ranges for Watched<Arc<dyn Ranges>> {
    fn stream(&self, expected: Range<u64>) -> Stream {
        Box::new(Watched { inner: self.inner.stream(expected), outage: Arc::clone(&self.outage) })
    }
}

impl Read for Watched<Stream> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.inner.read(out).inspect_err(|cause| {
            if let Some(error) = Error::within(cause) {
                self.outage.get_or_init(|| error);
            }
        })
    }
}

impl InputFile {
    /// Describes a file. Its path columns are those of its `partition`, followed by `@file` and `@folder`.
    pub fn new(path: PathBuf, kind: Kind, version: Option<Version>, is_part: bool, partition: PathColumns) -> Self {
        let path_columns = [partition, partitions::of_name(&path)].concat();
        let (outage, first_seen) = Default::default();
        Self { path, kind, version, is_part, has_siblings: false, pooled_rows: None, path_columns, outage, first_seen }
    }

    pub fn size(&self) -> Option<u64> {
        self.version.as_ref().map(|version| version.size)
    }

    /// Whether the file is in an object store, where a second read is a second download.
    pub fn is_remote(&self) -> bool {
        self.version.as_ref().is_some_and(|version| version.tag.is_some())
    }

    /// Opens the file. Fails if it is no longer the version that was listed.
    pub fn open(&self) -> Result<Arc<dyn Ranges>> {
        let storage = corroborate_storage::of(&self.path)?;
        let open = |version| storage.open(&self.path, version).map_err(|cause| unreadable(&self.path, cause));
        let mut inner = open(self.version.as_ref())?;
        if self.is_on_disk() {
            let look = || match storage.about(&self.path) {
                Ok(EntryKind::File(version)) => Some(version),
                _ => None,
            };
            let seen =
                self.first_seen.get_or_init(look).as_ref().ok_or_else(|| corroborate_storage::changed(&self.path))?;
            if Some(seen) != self.version.as_ref() {
                // Either the file has just changed, or this host has its own copy. Opening the listed version again
                // fails in the first case.
                open(self.version.as_ref())?;
                inner = open(Some(seen))?;
            }
        }
        Ok(Arc::new(Watched { inner, outage: Arc::clone(&self.outage) }))
    }

    fn is_on_disk(&self) -> bool {
        self.version.as_ref().is_some_and(|version| version.stamp.is_some())
    }

    /// Fails if a file on disk has been written to, replaced or removed since it was listed. A bucket checks that
    /// with every request.
    pub fn check_unchanged(&self) -> Result<()> {
        if self.is_on_disk() { self.open().map(drop) } else { Ok(()) }
    }

    /// Returns the outcome of reading the file. If the file has changed or its storage has failed in the meantime, that
    /// error is returned instead, because it is the real cause of whatever the decoder saw.
    pub fn checked<T>(&self, outcome: Result<T>) -> Result<T> {
        self.check_unchanged()?;
        self.outage.get().cloned().map_or(outcome, Err)
    }
}
