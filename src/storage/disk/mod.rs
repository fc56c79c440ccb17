//! Storage on a file system. A file or folder is written under a hidden name, synced, and then renamed.

mod lock;
mod shared;

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use corroborate_core::error::Result;
use corroborate_core::system::boot_id;

use super::if_found;
use super::interface::{
    Change, Contents, DRAFT_SUFFIX, Draft, Entry, EntryKind, Lock, MANIFEST, Ranges, Sealed, SharedDraft, Stamp,
    Storage, Stream, Version, changed,
};
use super::undo::Undo;

pub struct Disk;

/// Makes the entries of a folder survive a loss of power, if the file system supports that.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    // `PermissionDenied` is harmless too: a folder that is writable but not readable cannot be opened.
    let harmless = [ErrorKind::InvalidInput, ErrorKind::Unsupported, ErrorKind::PermissionDenied];
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(cause) if harmless.contains(&cause.kind()) => Ok(()),
        other => other,
    }
}

/// A hash of the kernel, the mount namespace and the working directory. Two processes with the same viewpoint find the
/// same file at the same path.
static VIEWPOINT: LazyLock<u64> =
    LazyLock::new(|| match (boot_id(), fs::read_link("/proc/self/ns/mnt"), std::env::current_dir()) {
        (Some(boot), Ok(mounts), Ok(folder)) => {
            xxhash_rust::xxh3::xxh3_64(format!("{boot}{}{}", mounts.display(), folder.display()).as_bytes())
        }
        _ => getrandom::u64().unwrap_or(std::process::id().into()),
    });

fn version(about: &Metadata) -> Version {
    let stamp = Stamp { viewpoint: *VIEWPOINT, inode: about.ino(), modified: (about.mtime(), about.mtime_nsec()) };
    Version { size: about.len(), tag: None, stamp: Some(stamp) }
}

/// Whether a file may still be the version that was listed. If another host has listed it, only the size can tell.
fn may_be(listed: &Version, about: &Metadata) -> bool {
    match &listed.stamp {
        Some(stamp) if stamp.viewpoint == *VIEWPOINT => *listed == version(about),
        _ => listed.size == about.len(),
    }
}

fn form(path: &Path, about: &Metadata) -> EntryKind {
    // A path such as `/dev/fd/3` means a different file in each process, so it never counts as a regular file.
    let is_descriptor = ["/dev/stdin", "/dev/fd", "/proc/self/fd"].iter().any(|prefix| path.starts_with(prefix));
    if about.is_dir() {
        EntryKind::Folder
    } else if about.is_file() && !is_descriptor {
        EntryKind::File(version(about))
    } else {
        EntryKind::Other
    }
}

/// Reads at its own position, so that many readers can share one descriptor. The position is `None` for a pipe.
#[derive(Clone)]
struct FileReader {
    file: Arc<File>,
    position: Option<u64>,
}

impl Read for FileReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let Some(position) = &mut self.position else { return (&*self.file).read(out) };
        let count = self.file.read_at(out, *position)?;
        *position += count as u64;
        Ok(count)
    }
}

impl Ranges for FileReader {
    fn stream(&self, expected: Range<u64>) -> Stream {
        Box::new(Self { file: Arc::clone(&self.file), position: self.position.map(|_| expected.start) })
    }
}

/// A draft on a disk.
struct HiddenFile {
    /// `None` once the draft is finished.
    file: Option<File>,
    hidden: PathBuf,
    target: PathBuf,
    removal: Undo,
}

impl Write for HiddenFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.as_ref().ok_or(ErrorKind::BrokenPipe)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Draft for HiddenFile {
    fn finish(&mut self) -> io::Result<()> {
        self.file.take().map_or(Ok(()), |file| file.sync_all())
    }

    fn share(&mut self) -> io::Result<Option<SharedDraft>> {
        Ok(self.file.as_ref().and_then(|file| shared::describe(file, &self.hidden)))
    }
}

impl Change for HiddenFile {
    fn publish(&mut self) -> io::Result<()> {
        if let Some(inner) = self.target.parent().filter(|&folder| Some(folder) != self.hidden.parent()) {
            fs::create_dir_all(inner)?;
        }
        fs::rename(&self.hidden, &self.target)?;
        self.removal.cancel();
        Ok(())
    }
}

struct Removal(PathBuf);

impl Change for Removal {
    fn publish(&mut self) -> io::Result<()> {
        Disk.remove(&self.0)
    }
}

/// The prefix of the names of one kind of staging folder.
fn staging_prefix(kind: &str) -> String {
    format!(".{kind}-draft-")
}

impl Storage for Disk {
    fn about(&self, path: &Path) -> io::Result<EntryKind> {
        Ok(form(path, &path.metadata()?))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<Entry>> {
        let mut paths: Vec<PathBuf> = match fs::read_dir(folder) {
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Vec::new(),
            entries => entries?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?,
        };
        paths.sort();
        Ok(paths.into_iter().map(|path| Entry { form: self.about(&path).unwrap_or(EntryKind::Other), path }).collect())
    }

    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        path.canonicalize().ok()
    }

    fn open(&self, path: &Path, listed: Option<&Version>) -> io::Result<Arc<dyn Ranges>> {
        let file = match File::open(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound && listed.is_some() => return Err(changed(path).into()),
            other => other?,
        };
        let about = file.metadata()?;
        if listed.is_some_and(|listed| !may_be(listed, &about)) {
            return Err(changed(path).into());
        }
        let position = about.is_file().then_some(0);
        Ok(Arc::new(FileReader { file: Arc::new(file), position }))
    }

    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir_all(folder)
    }

    fn draft(&self, folder: &Path, name: &str, _: u64) -> io::Result<Box<dyn Draft>> {
        let hidden = folder.join(format!(".{}.{:016x}{DRAFT_SUFFIX}", name.replace('/', "-"), getrandom::u64()?));
        let file = Some(File::create_new(&hidden)?);
        let path = hidden.clone();
        let removal = Undo::new(move || drop(fs::remove_file(&path)));
        Ok(Box::new(HiddenFile { file, hidden, target: folder.join(name), removal }))
    }

    fn write_shared(
        &self,
        folder: &Path,
        name: &str,
        draft: &SharedDraft,
        offset: u64,
        chunks: &[&[u8]],
    ) -> io::Result<Vec<String>> {
        shared::evict(&folder.join(name), offset, chunks.iter().map(|chunk| chunk.len() as u64).sum());
        shared::write(&folder.join(&draft.id), offset, chunks).map(|()| Vec::new())
    }

    fn create(&self, folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut draft = self.draft(folder, name, bytes.len() as u64)?;
        draft.write_all(bytes)?;
        draft.finish()?;
        draft.publish()
    }

    fn removal(&self, path: &Path, _: bool) -> io::Result<Box<dyn Change>> {
        Ok(Box::new(Removal(path.into())))
    }

    fn sync(&self, folder: &Path) -> io::Result<()> {
        sync_folder(folder)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if_found(fs::remove_file(path)).map(drop)
    }

    fn remove_empty_folder(&self, folder: &Path) {
        let _ = fs::remove_dir(folder);
    }

    fn discard_drafts(&self, folder: &Path, _: &dyn Fn(&str) -> bool, _: &dyn Lock) {
        for entry in self.list(folder).unwrap_or_default() {
            if entry.name().ends_with(DRAFT_SUFFIX) {
                let _ = fs::remove_file(&entry.path);
            }
        }
    }

    fn lock(&self, folder: &Path, contents: Contents) -> Result<Box<dyn Lock>> {
        Ok(Box::new(lock::FolderLock::take(folder, contents)?))
    }

    fn staging(&self, folder: &Path, attempt: u64) -> PathBuf {
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let kind = name.split('-').next().unwrap_or_default();
        folder.with_file_name(format!("{}{attempt:016x}", staging_prefix(kind)))
    }

    fn seal(&self, folder: &Path, attempt: u64, manifest: &[u8], _: &dyn Lock) -> io::Result<()> {
        let staging = self.staging(folder, attempt);
        let mut file = File::create(staging.join(MANIFEST))?;
        file.write_all(manifest)?;
        file.sync_all()?;
        sync_folder(&staging)?;
        fs::rename(&staging, folder)?;
        sync_folder(&folder.join(".."))
    }

    fn sealed(&self, parent: &Path, kind: &str) -> io::Result<Vec<Sealed>> {
        let names = self.list(parent)?.into_iter().map(|entry| entry.name().into_owned());
        Ok(names.filter(|name| name.starts_with(&format!("{kind}-"))).map(|name| Sealed { name, tag: None }).collect())
    }

    fn unseal(&self, parent: &Path, folder: &Sealed) -> io::Result<()> {
        let folder = parent.join(&folder.name);
        fs::rename(&folder, self.staging(&folder, getrandom::u64()?))
    }

    fn discard_staged(&self, parent: &Path, kind: &str, _: &dyn Lock) {
        for entry in self.list(parent).unwrap_or_default() {
            if entry.name().starts_with(&staging_prefix(kind)) {
                let _ = fs::remove_dir_all(&entry.path);
            }
        }
    }
}
