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
