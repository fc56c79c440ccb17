//! Reads and writes files on a disk or in an S3 bucket, behind one interface.
//!
//! The other crates pass a [`Path`] in both cases, such as `results` or `s3://bucket/results`. [`of`] returns the
//! [`Storage`] that has the path. A bucket has no rename and no file locks, so the interface does not mirror system
//! calls. It offers a few guarantees instead, which each kind of storage keeps in its own way.
//!
//! # Terms and main types
//!
//! - A **storage** ([`Storage`]) is a place where files are kept: a file system or a bucket. It tells the [`EntryKind`] of a
//!   path (file, folder or other), and lists a folder as [`Entry`] values.
//! - An open file is a [`Ranges`]. Several threads can each read a [`Stream`] from it at once.
//! - A **change** ([`Change`]) is the replacement or removal of one file. It is prepared first, and takes effect in one
//!   step when it is *published*.
//! - A **draft** ([`Draft`]) is the change that writes a new file. No reader sees the file until it is whole. On a disk
//!   it is a hidden file that is renamed. In a bucket it is a multipart upload that is completed.
//! - A **version** ([`Version`]) identifies the content of a file when it was listed. Reading fails if the file has
//!   changed since.
//! - A **lock** ([`Lock`]) keeps a second job from writing to a folder. On a disk it is a POSIX lock. In a bucket it is
//!   a *lease*: an object that its holder keeps rewriting, and that another job may take over if it stops. A folder
//!   has one lock for each kind of [`Contents`], such as results or checkpoints.
//! - A **ticket** ([`Ticket`]) identifies a change that is about to be published. The lease lists the tickets, so a job
//!   that takes over can cancel the changes of a suspended one.
//! - A folder of several files is first **staged**, which means written where no reader looks. It is then **sealed** by
//!   adding its manifest, which makes it appear whole.
//! - A **snapshot** is such a folder that holds a checkpoint or a saved model. See [`snapshot::SnapshotStore`].
//!
//! # Errors
//!
//! Most functions return an [`io::Error`], which may wrap one of corroborate's own errors with a better message.
//! Convert it with `Error::reading` or `Error::writing`, which keep the wrapped error if there is one.
//!
//! # Modules
//!
//! | module | job |
//! | --- | --- |
//! | `interface` | the traits that every kind of storage implements |
//! | `address` | tells a path on a disk from an `s3://` address |
//! | `disk` | local and network file systems |
//! | `bucket` | S3 and compatible stores, with the Cargo feature `s3` |
//! | [`snapshot`] | checkpoints and saved models, on top of either |
//! | `undo` | removes drafts and releases locks when the process ends early |
//!
//! To add a kind of storage, implement [`Storage`], and add its scheme to `address` and to [`of`].

mod address;
#[cfg(feature = "s3")]
mod bucket;
mod disk;
mod interface;
pub mod snapshot;
mod undo;

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use address::Address;
use corroborate_core::error::{Error, Result};
pub use disk::sync_folder;
pub use interface::{
    Change, Contents, DRAFT_SUFFIX, Draft, Entry, EntryKind, Lock, MANIFEST, Ranges, Sealed, SharedDraft, Storage,
    Stream, TOMBSTONE, Ticket, Version, changed,
};
pub use undo::undo_all;

/// Returns the storage that has this path. An address with any scheme other than `s3` is an error.
pub fn of(path: &Path) -> Result<Arc<dyn Storage>> {
    match Address::of(path)? {
        None => Ok(Arc::new(disk::Disk)),
        #[cfg(feature = "s3")]
        Some(address) => Ok(Arc::new(bucket::Bucket::named(address.bucket)?)),
        #[cfg(not(feature = "s3"))]
        Some(_) => Err(Error::settings("this build cannot use s3://; build it with the feature s3")),
    }
}

/// Fails if the path is not on a file system. `user` names the feature that needs one, such as `--follow`.
pub fn require_disk(path: &Path, user: &str) -> Result<()> {
    match Address::of(path)? {
        None => Ok(()),
        Some(_) => Err(Error::settings(format!("{user} cannot use s3://; name a folder on a disk"))),
    }
}

/// Reads a file, up to `limit` bytes.
pub fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    of(path)?.open(path, None)?.stream(0..limit).take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Writes a small file atomically. The name must not be in use.
pub fn write(folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    of(folder)?.create(folder, name, bytes)
}

/// The canonical form of a path, so that two names of one file or folder compare equal.
pub fn resolve(path: &Path) -> Option<PathBuf> {
    of(path).ok()?.resolve(path)
}

/// Whether there is anything at a path.
pub fn exists(path: &Path) -> io::Result<bool> {
    Ok(if_found(of(path)?.about(path))?.is_some())
}

/// Turns the error `NotFound` into `None`.
fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
