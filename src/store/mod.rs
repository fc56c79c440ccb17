//! The stored form of checkpoints and saved models. `docs/storage.md` states the format.
//!
//! A shelf is a folder of numbered snapshots. A snapshot is a folder with a manifest and a part from each worker.
//! It is written under another name and renamed once it is whole.

mod lock;
mod part;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub use lock::Lock;
pub use part::{Section, read_column, write_part};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::error::{Error, Result, shown};

#[cfg(target_endian = "big")]
compile_error!("stored columns are little-endian, and are read without conversion");

/// The version of the format that is written. It differs from the earlier ones only by what it adds.
const FORMAT: u32 = 3;
const MANIFEST: &str = "manifest.json";

#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest<T> {
    pub about: T,
    pub sections: Vec<Section>,
}

#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    format: u32,
    /// BLAKE3 of the version, a line feed, and the body as it stands in the file.
    checksum: String,
    #[serde(borrow)]
    body: &'a RawValue,
}

fn checksum(format: u32, body: &RawValue) -> String {
    blake3::hash(format!("{format}\n{}", body.get()).as_bytes()).to_string()
}

/// Why a snapshot cannot be used.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fault {
    Damaged(String),
    /// It is whole, but of this later version of the format.
    Newer(u32),
}

#[derive(Clone, Debug)]
pub struct Shelf {
    pub folder: PathBuf,
    /// What snapshots' names start with. Nothing else in the folder is ever touched.
    kind: &'static str,
}

/// Makes the entries of a folder last through a loss of power, where the file system can.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    match fs::File::open(folder)?.sync_all() {
        Err(cause) if matches!(cause.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => Ok(()),
        other => other,
    }
}

impl Shelf {
    pub fn new(folder: impl Into<PathBuf>, kind: &'static str) -> Self {
        Self { folder: folder.into(), kind }
    }

    pub fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{}-{number:08}", self.kind))
    }

    /// Where a snapshot is written. No two attempts share a place, so a rank left from an old one can do no harm.
    pub fn draft(&self, attempt: u64) -> PathBuf {
        self.folder.join(format!(".{}-draft-{attempt:016x}", self.kind))
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }

    /// The numbers of the snapshots, newest first.
    pub fn numbers(&self) -> Vec<u64> {
        let number = |name: &String| {
            name.strip_prefix(self.kind)?
                .strip_prefix('-')?
                .parse()
                .ok()
                .filter(|&number| self.path(number).ends_with(name))
        };
        let mut numbers: Vec<u64> = self.names().iter().filter_map(number).collect();
        numbers.sort_unstable_by(|a, b| b.cmp(a));
        numbers
    }

    /// Makes an empty draft, and returns its attempt.
    pub fn begin(&self) -> Result<u64> {
        let attempt = getrandom::u64().map_err(|cause| Error::system("draw a random number", cause))?;
        fs::create_dir_all(self.draft(attempt)).map_err(|cause| Error::writing(&self.folder, cause))?;
        Ok(attempt)
    }

    /// Removes all drafts. One that stays only takes up room, and is tried again next time.
    pub fn discard_drafts(&self) {
        let prefix = format!(".{}-draft-", self.kind);
        self.names()
            .iter()
            .filter(|name| name.starts_with(&prefix))
            .for_each(|name| drop(fs::remove_dir_all(self.folder.join(name))));
    }

    /// Removes every snapshot. One that stays is older than what has replaced it, and is passed over.
    pub fn clear(&self) {
        self.numbers().into_iter().for_each(|number| drop(fs::remove_dir_all(self.path(number))));
    }

    /// Turns a draft whose parts are written into a snapshot, and removes the others that are not to be kept.
    pub fn commit<T: Serialize>(
        &self,
        attempt: u64,
        number: u64,
        manifest: &Manifest<T>,
        keep: &dyn Fn(u64) -> bool,
    ) -> Result<()> {
        let draft = self.draft(attempt);
        if let Some(section) = manifest.sections.iter().find(|section| !draft.join(section.file()).exists()) {
            let problem = format!(
                "worker {} wrote its part where rank 0 cannot see it; use a folder that all hosts share",
                section.part
            );
            return Err(Error::file(&self.folder, problem));
        }
        // A snapshot leaves by a rename too, so that half of one is never found.
        let retire =
            |number: u64| fs::rename(self.path(number), self.draft(attempt.wrapping_add(number).wrapping_add(1)));
        let commit = || -> io::Result<()> {
            let body = serde_json::value::to_raw_value(manifest)?;
            let mut file = fs::File::create(draft.join(MANIFEST))?;
            file.write_all(&serde_json::to_vec(&Envelope {
                format: FORMAT,
                checksum: checksum(FORMAT, &body),
                body: &body,
            })?)?;
            file.sync_all()?;
            sync_folder(&draft)?;
            self.path(number).exists().then(|| retire(number)).transpose()?;
            fs::rename(&draft, self.path(number))?;
            sync_folder(&self.folder)?;
            self.numbers().into_iter().filter(|&other| other != number && !keep(other)).try_for_each(retire)
        };
        let done = commit().map_err(|cause| Error::writing(&self.path(number), cause));
        self.discard_drafts();
        done
    }

    pub fn manifest<T: DeserializeOwned>(&self, number: u64) -> std::result::Result<Manifest<T>, Fault> {
        let path = self.path(number).join(MANIFEST);
        let damaged = |cause: &dyn std::fmt::Display| Fault::Damaged(format!("{}: {cause}", shown(&path)));
        let text = fs::read(&path).map_err(|cause| damaged(&cause))?;
        let envelope: Envelope<'_> = serde_json::from_slice(&text).map_err(|cause| damaged(&cause))?;
        match envelope.format {
            format if envelope.checksum != checksum(format, envelope.body) => Err(damaged(&"its checksum is wrong")),
            1..=FORMAT => serde_json::from_str(envelope.body.get()).map_err(|cause| damaged(&cause)),
            format => Err(Fault::Newer(format)),
        }
    }
}
