//! Lets several workers, perhaps on several hosts, write different parts of one file.
//!
//! That is safe only on some file systems. Others, such as those that present a bucket as a folder, upload each host's
//! copy of the whole file, so that the last one replaces the rest. So only the file systems in [`COHERENT`] are used.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::interface::SharedDraft;

/// The types that Linux's `statfs` gives for the file systems that keep the writes of all processes.
const COHERENT: [u32; 12] = [
    0x0000_ef53, // ext2, ext3 and ext4
    0x5846_5342, // XFS
    0x9123_683e, // Btrfs
    0x2fc1_2fc1, // ZFS
    0xf2f5_2010, // F2FS
    0x0102_1994, // tmpfs
    0x794c_7630, // OverlayFS
    0x0000_6969, // NFS
    0x0bd0_0bd0, // Lustre
    0x4750_4653, // GPFS
    0x1983_0326, // BeeGFS
    0x00c3_6400, // CephFS
];

fn is_coherent(file: &File) -> bool {
    cfg!(target_os = "linux") && rustix::fs::fstatfs(file).is_ok_and(|about| COHERENT.contains(&(about.f_type as u32)))
}

/// Describes the draft that is open as `file`, if several workers can write to it.
pub fn describe(file: &File, path: &Path) -> Option<SharedDraft> {
    let id = path.file_name()?.to_str()?.into();
    is_coherent(file).then_some(SharedDraft { id, block_bytes: SharedDraft::BLOCK_UNIT })
}

/// Writes `chunks` one after another, starting at `offset`.
///
/// It never creates the file. A draft has a random name, so this fails on a host that has another folder at this path.
pub fn write(path: &Path, mut offset: u64, chunks: &[&[u8]]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    if !is_coherent(&file) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    for chunk in chunks {
        file.write_all_at(chunk, offset)?;
        offset += chunk.len() as u64;
    }
    file.sync_data()
}

/// Drops a range of the file at `path` from the page cache, if there is such a file. Its contents do not change.
///
/// The worker that replaces an earlier result would otherwise free all its pages alone, while the others wait.
#[cfg(target_os = "linux")]
pub fn evict(path: &Path, offset: u64, bytes: u64) {
    use rustix::fs::{Advice, Mode, OFlags, fadvise, open};

    // The flags keep this from blocking or following a link, should the path change after the check.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    if bytes > 0 && path.symlink_metadata().is_ok_and(|about| about.is_file()) {
        let _ = open(path, flags, Mode::empty())
            .and_then(|file| fadvise(file, offset, bytes.try_into().ok(), Advice::DontNeed));
    }
}

#[cfg(not(target_os = "linux"))]
pub fn evict(_: &Path, _: u64, _: u64) {}
