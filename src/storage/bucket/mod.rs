//! Storage in S3 and compatible stores, through the crate `object_store`.
//!
//! A folder is a prefix of keys that ends in a slash. Each attempt to write a sealed folder stages its files under a
//! prefix of its own inside that folder. The folder counts as sealed once its manifest exists.
//!
//! A job that has lost its lock may still have requests in flight. So an object whose name another job may use too is
//! always written as a multipart upload, however small it is. The lock lists the uploads that are about to be
//! completed, and a job that takes over the lock aborts them first. A condition on the old object's ETag would not be
//! enough, because an ETag is a hash of the content, and two runs often write the same bytes.
//!
//! | module | job |
//! | --- | --- |
//! | `connect`, `credentials` | set up the client from the `AWS_*` variables |
//! | `client`, `fault`, `http` | single requests, with retries and error messages |
//! | `runtime` | runs the asynchronous requests for synchronous callers |
//! | `download`, `upload`, `removal` | read, write and remove one object |
//! | `lease`, `probe`, `unfinished` | the lock, the check of permissions, and uploads that were never completed |

mod client;
mod connect;
mod credentials;
mod download;
mod fault;
mod http;
mod lease;
mod probe;
mod removal;
mod runtime;
mod unfinished;
mod upload;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use client::{Client, Listing, prefix, version};
use corroborate_core::error::{Error, Result};
use object_store::path::Path as Key;
use object_store::{ObjectMeta, PutMode};
use removal::Removal;
use runtime::{Task, run};
use upload::Upload;

use super::address::Address;
use super::interface::{
    Change, Contents, DRAFT_SUFFIX, Draft, Entry, EntryKind, Lock, MANIFEST, Ranges, Sealed, SharedDraft, Storage,
    Ticket, Version,
};

/// Hadoop marks a folder with an empty object whose name has this suffix.
const HADOOP_MARKER: &str = "_$folder$";

pub struct Bucket(&'static Client);

fn key(path: &Path) -> io::Result<Key> {
    let address = Address::of(path)?.ok_or(io::ErrorKind::InvalidInput)?;
    Key::parse(address.key).map_err(io::Error::other)
}

/// The rest of a key after the folder, or `None` if the key is not in that folder.
fn within<'a>(folder: &Key, key: &'a str) -> Option<&'a str> {
    if folder.is_root() { Some(key) } else { key.strip_prefix(folder.as_ref())?.strip_prefix('/') }
}

/// Splits a name such as `KIND-00000007/rest` into its numbered folder and the rest. Returns `None` for any other name.
fn staged<'a>(kind: &str, name: &'a str) -> Option<(&'a str, &'a str)> {
    let (folder, rest) = name.split_once('/')?;
    let number = folder.strip_prefix(kind)?.strip_prefix('-')?;
    (number.len() >= 8 && number.bytes().all(|byte| byte.is_ascii_digit())).then_some((folder, rest))
}

impl Bucket {
    pub fn named(name: &str) -> Result<Self> {
        Client::of(name).map(Self)
    }

    /// Lists all objects under a folder whose names begin with `start`.
    fn objects(&self, folder: &Key, start: &str) -> io::Result<Vec<ObjectMeta>> {
        Ok(run(self.0.list(folder.clone(), start.into(), Listing::Recursive))?.objects)
    }

    /// The unfinished uploads in a folder whose names are ours.
    fn uploads(&self, folder: &Key, is_ours: &dyn Fn(&str) -> bool) -> Vec<Ticket> {
        let listed = unfinished::list(self.0, prefix(folder, ""));
        let mut uploads = run(async { Ok(listed.await.unwrap_or_default()) }).unwrap_or_default();
        uploads.retain(|upload| within(folder, &upload.key).is_some_and(is_ours));
        uploads
    }

    /// Deletes objects and aborts uploads, ignoring failures. It does nothing if the lock has been lost, since they may
    /// then belong to the job that has taken over.
    fn discard(&self, keys: Vec<Key>, uploads: Vec<Ticket>, lock: &dyn Lock) {
        if keys.is_empty() && uploads.is_empty() || lock.confirm().is_err() {
            return;
        }
        let tasks: Vec<Task<()>> = keys.into_iter().flat_map(|key| Task::start(self.0.delete(key))).collect();
        tasks.into_iter().for_each(|task| drop(task.wait()));
        let _ = run(unfinished::abort_all(self.0, uploads));
    }
}

impl Storage for Bucket {
    fn about(&self, path: &Path) -> io::Result<EntryKind> {
        let key = key(path)?;
        let is_prefix = key.is_root() || path.to_string_lossy().ends_with('/');
        let object = if is_prefix { Ok(None) } else { run(self.0.head(key.clone())) };
        // The path may still be a folder in two cases. An empty object may just be a folder's marker. And a policy may
        // deny access to a prefix's bare name, but allow the keys under it.
        let object = match object {
            Ok(Some(version)) if version.size > 0 => return Ok(EntryKind::File(version)),
            Err(cause) if cause.kind() != io::ErrorKind::PermissionDenied => return Err(cause),
            other => other,
        };
        match run(self.0.list(key, String::new(), Listing::First)) {
            Ok(listed) if !listed.objects.is_empty() => Ok(EntryKind::Folder),
            listed => match object? {
                Some(version) => Ok(EntryKind::File(version)),
                None => listed.and(Err(fault::absent(path))),
            },
        }
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<Entry>> {
        let key = key(folder)?;
        let listed = run(self.0.list(key.clone(), String::new(), Listing::Children))?;
        let name = |inner: &Key| within(&key, inner.as_ref()).filter(|name| !name.is_empty()).map(String::from);
        let folders: BTreeSet<String> = listed.common_prefixes.iter().filter_map(name).collect();
        let mut forms: BTreeMap<String, EntryKind> =
            folders.iter().map(|name| (name.clone(), EntryKind::Folder)).collect();
        for object in listed.objects {
            let Some(name) = name(&object.location) else { continue };
            if object.size == 0 && (folders.contains(&name) || name.ends_with(HADOOP_MARKER)) {
                continue;
            } else if folders.contains(&name) {
                return Err(self.0.problem(&object.location, "it is both an object and a prefix; rename one of them"));
            }
            forms.insert(name, EntryKind::File(version(object)));
        }
        Ok(forms.into_iter().map(|(name, form)| Entry { path: folder.join(name), form }).collect())
    }

    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        key(path).ok().map(|key| self.0.path(&key))
    }

    fn open(&self, path: &Path, version: Option<&Version>) -> io::Result<Arc<dyn Ranges>> {
        let key = key(path)?;
        let version = match version {
            Some(version) => version.clone(),
            None => run(self.0.head(key.clone()))?.ok_or_else(|| fault::absent(path))?,
        };
        Ok(Arc::new(download::Object { client: self.0, key, version }))
    }

    fn make_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn draft(&self, folder: &Path, name: &str, max_bytes: u64) -> io::Result<Box<dyn Draft>> {
        Ok(Box::new(Upload::new(self.0, key(&folder.join(name))?, max_bytes)))
    }

    fn write_shared(
        &self,
        folder: &Path,
        name: &str,
        draft: &SharedDraft,
        offset: u64,
        chunks: &[&[u8]],
    ) -> io::Result<Vec<String>> {
        upload::write_shared(self.0, &key(&folder.join(name))?, draft, offset, chunks)
    }

    fn create(&self, folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
        let key = key(&folder.join(name))?;
        let tag = run(self.0.put_if(key.clone(), Bytes::copy_from_slice(bytes), PutMode::Create))?;
        tag.map(drop).ok_or_else(|| self.0.problem(&key, "another job has written this meanwhile"))
    }

    fn removal(&self, path: &Path, is_unique: bool) -> io::Result<Box<dyn Change>> {
        Ok(Box::new(Removal::new(self.0, key(path)?, is_unique)?))
    }

    fn sync(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        run(self.0.delete(key(path)?))
    }

    fn remove_empty_folder(&self, _: &Path) {}

    fn discard_drafts(&self, folder: &Path, is_ours: &dyn Fn(&str) -> bool, lock: &dyn Lock) {
        let Ok(folder) = key(folder) else { return };
        let hidden = run(self.0.list(folder.clone(), ".".into(), Listing::Children));
        let hidden = hidden.into_iter().flat_map(|listed| listed.objects).map(|object| object.location);
        let drafts = hidden.filter(|key| key.as_ref().ends_with(DRAFT_SUFFIX)).collect();
        self.discard(drafts, self.uploads(&folder, is_ours), lock);
    }

    fn lock(&self, folder: &Path, contents: Contents) -> Result<Box<dyn Lock>> {
        let lease = key(folder).and_then(|key| lease::Lease::take(self.0, &key, contents));
        Ok(Box::new(lease.map_err(|cause| Error::writing(folder, cause))?))
    }

    fn staging(&self, folder: &Path, attempt: u64) -> PathBuf {
        folder.join(format!("{attempt:016x}"))
    }

    fn seal(&self, folder: &Path, attempt: u64, manifest: &[u8], lock: &dyn Lock) -> io::Result<()> {
        let mut upload = Upload::new(self.0, key(&folder.join(MANIFEST))?, manifest.len() as u64);
        upload.write_all(manifest)?;
        let ticket = upload.ticket()?;
        let folder = key(folder)?;
        let subfolder = format!("{attempt:016x}/");
        let listed = self.objects(&folder, "")?;
        lock.permit(ticket.into_iter().collect())?;
        upload.publish()?;
        lock.forget_permits();
        let is_kept = |name: &str| name == MANIFEST || name.starts_with(&subfolder);
        let is_leftover = |key: &Key| within(&folder, key.as_ref()).is_some_and(|name| !is_kept(name));
        self.discard(listed.into_iter().map(|object| object.location).filter(is_leftover).collect(), Vec::new(), lock);
        Ok(())
    }

    fn sealed(&self, parent: &Path, kind: &str) -> io::Result<Vec<Sealed>> {
        let parent = key(parent)?;
        let objects = self.objects(&parent, &format!("{kind}-"))?;
        let sealed = |object: ObjectMeta| {
            let (folder, rest) = staged(kind, within(&parent, object.location.as_ref())?)?;
            (rest == MANIFEST).then(|| Sealed { name: folder.into(), tag: object.e_tag })
        };
        Ok(objects.into_iter().filter_map(sealed).collect())
    }

    fn unseal(&self, parent: &Path, folder: &Sealed) -> io::Result<()> {
        // The tag is enough of a condition, since no two manifests are the same bytes. Each names its attempt, or the
        // claim of its batch.
        run(self.0.delete_version(key(&parent.join(&folder.name).join(MANIFEST))?, folder.tag.clone()))
    }

    fn discard_staged(&self, parent: &Path, kind: &str, lock: &dyn Lock) {
        // The upload of a manifest may have got no answer. Abort it first, or it could appear after its parts have been
        // removed.
        let Ok(()) = lock.revoke_permits() else { return };
        let Ok(parent) = key(parent) else { return };
        let Ok(objects) = self.objects(&parent, &format!("{kind}-")) else { return };
        let keys = objects.iter().map(|object| &object.location);
        let files = keys.filter_map(|key| Some((key, staged(kind, within(&parent, key.as_ref())?)?)));
        let manifests = files.clone().filter(|(_, (_, rest))| *rest == MANIFEST);
        let sealed: BTreeSet<&str> = manifests.map(|(_, (folder, _))| folder).collect();
        let unsealed = files.filter(|(_, (folder, _))| !sealed.contains(folder)).map(|(key, _)| key.clone());
        self.discard(unsealed.collect(), self.uploads(&parent, &|name| staged(kind, name).is_some()), lock);
    }
}
