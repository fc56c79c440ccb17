//! A file that is to be read, and the way to its bytes.

use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::partitions::Constants;
use crate::error::{Error, Result};
use crate::input::options::Kind;
use crate::storage::{self, Ranges, Stream, Version};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct File {
    #[serde(with = "any_path")]
    pub path: PathBuf,
    pub kind: Kind,
    /// `None` for standard input or a pipe, which can be read only once and only where the job was started.
    pub version: Option<Version>,
    /// It was found in a folder, where an empty part is no fault.
    pub is_part: bool,
    /// Other files of its kind are read with it.
    pub has_siblings: bool,
    /// The columns that its path gives it.
    pub constants: Constants,
    /// The first failure of its store. A decoder would take that for damage, or pass over it.
    #[serde(skip)]
    outage: Arc<OnceLock<Error>>,
}

/// Paths as bytes, since they need not be UTF-8.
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

pub fn unreadable(path: &Path, cause: io::Error) -> Error {
    let usual = || Error::file(path, format!("cannot be read: {cause}; check the path, and that the file is whole"));
    Error::within(&cause).unwrap_or_else(usual)
}

/// Notes the failures of a store as they pass.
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

impl File {
    pub fn new(path: PathBuf, kind: Kind, version: Option<Version>, is_part: bool, constants: Constants) -> Self {
        Self { path, kind, version, is_part, has_siblings: false, constants, outage: Arc::default() }
    }

    /// One of the sheets of this workbook.
    pub fn sheet(&self, constants: Constants, has_siblings: bool) -> Self {
        Self { constants, has_siblings, ..self.clone() }
    }

    pub fn size(&self) -> Option<u64> {
        self.version.as_ref().map(|version| version.size)
    }

    /// Whether it comes from a store, which keeps no cache from which to read it a second time.
    pub fn is_remote(&self) -> bool {
        self.version.as_ref().is_some_and(|version| version.tag.is_some())
    }

    pub fn open(&self) -> Result<Arc<dyn Ranges>> {
        let inner = storage::of(&self.path)?.open(&self.path, self.version.as_ref());
        let inner = inner.map_err(|cause| unreadable(&self.path, cause))?;
        Ok(Arc::new(Watched { inner, outage: Arc::clone(&self.outage) }))
    }

    /// What came of reading the file, unless its store has failed meanwhile.
    pub fn checked<T>(&self, outcome: Result<T>) -> Result<T> {
        self.outage.get().cloned().map_or(outcome, Err)
    }
}
