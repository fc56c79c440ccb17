//! Keeps two jobs from writing to one folder, on one host or on several.

use std::fs::{File, TryLockError};
use std::path::Path;

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;

use crate::error::Result;
use crate::storage::interface::{Contents, Lock};

/// It stays in the folder: removing it would let two jobs each lock a file of their own.
const NAME: &str = ".lock";
/// The options of NFS, Lustre and CIFS with which a lock is granted but reaches no other host.
const LOCAL_ONLY: [&str; 6] = ["nolock", "local_lock=all", "local_lock=posix", "localflock", "noflock", "nobrl"];
/// The file systems that may do the same whatever their options say: BeeGFS by its client's settings, and those that
/// run under FUSE by their own choice.
const DOUBTFUL: [&str; 3] = ["beegfs", "fhgfs", "fuse"];

/// Both locks end with this value, or with the process.
#[derive(Default)]
pub struct Locks {
    /// A POSIX lock on a file that is open for writing, which is the kind that network file systems pass on.
    _file: Option<File>,
    /// That kind does not keep out another thread, nor the first release, which locks the folder.
    _folder: Option<File>,
    /// Why another host would not be kept out.
    warning: Option<String>,
}

/// Why the folder's mount may keep its locks on this host. `mounts` is as /proc/self/mounts has it.
fn local_only(folder: &Path, mounts: &str) -> Option<String> {
    let rows = mounts.lines().map(|line| line.split(' ').collect::<Vec<_>>()).filter(|row| row.len() > 3);
    let own = rows.filter(|row| folder.starts_with(row[1].replace("\\040", " "))).max_by_key(|row| row[1].len())?;
    let kind = own[2];
    let options = own[3];
    if let Some(option) = options.split(',').find(|option| LOCAL_ONLY.contains(option)) {
        return Some(format!("it is mounted with {option}"));
    }
    let family = kind.split(['.', '_']).next()?;
    DOUBTFUL.contains(&family).then(|| format!("a {kind} mount may keep locks on one host"))
}

impl Lock for Locks {
    fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }
}

impl Locks {
    pub fn take(folder: &Path) -> Result<Self> {
        let busy = || Contents::Model.are_busy(folder);
        // A folder that cannot be made or written to is reported by whoever writes next.
        let opened = std::fs::create_dir_all(folder).and_then(|()| File::open(folder)).ok();
        if matches!(opened.as_ref().map(File::try_lock), Some(Err(TryLockError::WouldBlock))) {
            return Err(busy());
        }
        let file = File::options().create(true).write(true).truncate(false).open(folder.join(NAME));
        let cause = match file.as_ref().map(|file| fcntl_lock(file, FlockOperation::NonBlockingLockExclusive)) {
            Ok(Err(Errno::AGAIN | Errno::ACCESS)) => return Err(busy()),
            Ok(Err(cause)) => Some(cause.to_string()),
            Err(cause) => Some(cause.to_string()),
            Ok(Ok(())) => {
                let mounts = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
                local_only(&folder.canonicalize().unwrap_or_default(), &mounts)
            }
        };
        let warning = cause.map(|cause| Contents::are_unlocked(folder, &cause));
        Ok(Self { _file: file.ok(), _folder: opened, warning })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_mount_says_whether_locks_travel() {
        let mounts = "/dev/a / ext4 rw 0 0\ns:/h /home nfs rw,nolock,local_lock=all 0 0\n\
                      s:/d /home/my\\040data nfs4 rw,local_lock=none 0 0\nm:/l /scratch lustre rw,localflock 0 0\n";
        let found =
            ["/homes", "/home/a", "/home/my data/m", "/scratch/m"].map(|path| local_only(Path::new(path), mounts));
        let with = |option: &str| Some(format!("it is mounted with {option}"));
        assert_eq!(found, [None, with("nolock"), None, with("localflock")]);
    }

    #[test]
    fn beegfs_and_fuse_are_doubted() {
        for (kind, is_doubted) in [("beegfs", true), ("fuse.sshfs", true), ("fuse", true), ("fuseblk", false)] {
            let mounts = format!("/dev/a / ext4 rw 0 0\nx /m {kind} rw 0 0\n");
            assert_eq!(local_only(Path::new("/m/model"), &mounts).is_some(), is_doubted, "{kind}");
        }
    }
}
