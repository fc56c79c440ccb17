//! From the paths that the user gave to the files that are read.

use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::delta;
use super::partitions::{self, Constants};
use crate::error::{Error, Result, shown};
use crate::input::options::Kind;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct File {
    #[serde(with = "any_path")]
    pub path: PathBuf,
    pub kind: Kind,
    /// `None` for standard input or a pipe, which can be read only once and only where the job was started.
    pub size: Option<u64>,
    /// It was found in a folder, where an empty part is no fault.
    pub is_part: bool,
    /// Other files of its kind are read with it.
    pub has_siblings: bool,
    /// The columns that its path gives it.
    pub constants: Constants,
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

pub fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::file(path, format!("cannot be read: {cause}; check the path, and that the file is whole"))
}

/// Expands folders, in order of name, passing over what starts with `.` or `_`, checksums, and Excel's lock files.
/// A file that is named twice is listed once.
pub fn list(paths: &[(Kind, PathBuf)]) -> Result<Vec<File>> {
    if paths.iter().filter(|(_, path)| path == Path::new("-")).count() > 1 {
        return Err(Error::settings("standard input (-) can be read only once; put the other input in a file"));
    }
    let mut files = Vec::new();
    for (kind, path) in paths {
        let before = files.len();
        add(*kind, path, 0, &mut files)?;
        if files.len() == before {
            return Err(Error::file(path, "the folder holds no data files"));
        }
    }
    // Read twice, a file's answers would outvote those of the same agents in other files.
    let mut seen = std::collections::HashSet::new();
    files.retain(|file| {
        let path = file.path.canonicalize().ok().filter(|_| file.size.is_some());
        path.is_none_or(|path| seen.insert((file.kind as usize, path, file.constants.clone())))
    });
    let mut counts = [0; 5];
    files.iter().for_each(|file| counts[file.kind as usize] += 1);
    files.iter_mut().for_each(|file| file.has_siblings = counts[file.kind as usize] > 1);
    Ok(files)
}

/// Refuses a table whose folder holds more than its present rows, and whose log is not read.
fn refuse_other_tables(folder: &Path) -> Result<()> {
    let mut metadata = folder.join("metadata").read_dir().into_iter().flatten().flatten();
    let name = match metadata.any(|entry| entry.file_name().to_string_lossy().ends_with("metadata.json")) {
        true => "Iceberg",
        false if folder.join(".hoodie").is_dir() => "Hudi",
        false => return Ok(()),
    };
    Err(Error::file(folder, format!("this is an Apache {name} table, which is not read; export it as plain Parquet")))
}

/// The files of a Delta table, or of one of its partitions.
fn delta_files(folder: &Path, depth: usize) -> Result<Option<Vec<(PathBuf, Constants)>>> {
    // A path such as `.` does not show the folders above it.
    let is_hidden =
        |part: std::path::Component<'_>| part.as_os_str().to_string_lossy().contains('=') || part.as_os_str().len() < 3;
    let whole = folder
        .canonicalize()
        .ok()
        .filter(|_| depth == 0 && folder.components().all(is_hidden) && !folder.join(delta::LOG).is_dir());
    let folder = whole.as_deref().unwrap_or(folder);
    let is_inner = |name: &std::ffi::OsStr| name == "data" || name.to_string_lossy().contains('=');
    let inner = folder.ancestors().take_while(|folder| depth == 0 && folder.file_name().is_some_and(is_inner)).count();
    for table in folder.ancestors().take(inner + 1) {
        refuse_other_tables(table)?;
        if table.join(delta::LOG).is_dir() {
            let mut files = delta::files(table).map_err(|problem| Error::file(table, problem))?;
            files.retain(|file| table == folder || file.0.starts_with(folder));
            return Ok(Some(files));
        }
    }
    Ok(None)
}

fn add(kind: Kind, path: &Path, depth: usize, files: &mut Vec<File>) -> Result<()> {
    let constants = [partitions::of_folders(path), partitions::of_name(path)].concat();
    let mut file = File { path: path.into(), kind, size: None, is_part: depth > 0, has_siblings: false, constants };
    if path != Path::new("-") {
        let about = path.metadata().map_err(|cause| unreadable(path, cause))?;
        if about.is_dir() && depth == 8 {
            return Err(Error::file(path, "folders are nested more than 8 deep; name the one that holds the parts"));
        }
        if about.is_dir()
            && let Some(parts) = delta_files(path, depth)?
        {
            for (path, values) in parts {
                let size = Some(path.metadata().map_err(|cause| unreadable(&path, cause))?.len());
                let constants = [values, partitions::of_name(&path)].concat();
                files.push(File { path, kind, size, is_part: true, has_siblings: false, constants });
            }
            return Ok(());
        }
        if about.is_dir() {
            let entries = path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            let mut entries: Vec<PathBuf> = entries.map_err(|cause| unreadable(path, cause))?;
            entries.sort();
            entries.retain(|entry| {
                let name = entry.file_name().unwrap_or_default().to_string_lossy();
                let is_partition = name.contains('=') && entry.is_dir();
                (is_partition || !name.starts_with(['.', '_'])) && !name.starts_with("~$") && !name.ends_with(".crc")
            });
            return entries.iter().try_for_each(|entry| add(kind, entry, depth + 1, files));
        }
        // A descriptor's path means another file in every process, even if it leads to a plain one.
        let is_descriptor = ["/dev/stdin", "/dev/fd", "/proc/self/fd"].iter().any(|prefix| path.starts_with(prefix));
        file.size = (about.is_file() && !is_descriptor).then_some(about.len());
    }
    files.push(file);
    Ok(())
}

/// What peers compare before they join: each file's size and checksum. Past 64 MiB, 64 pieces stand for a file.
pub fn signature(paths: &[(Kind, PathBuf)]) -> Result<serde_json::Value> {
    const PIECE: u64 = 1 << 20;
    let mut all = serde_json::Map::new();
    for File { path, size, kind, .. } in list(paths)? {
        let checksum = |size: u64| -> std::io::Result<String> {
            let (file, mut hasher) = (std::fs::File::open(&path)?, blake3::Hasher::new());
            if size <= 64 * PIECE {
                hasher.update_reader(file.take(size))?;
            } else {
                let mut piece = vec![0; PIECE as usize];
                for i in 0..64 {
                    file.read_exact_at(&mut piece, (size - PIECE) * i / 63)?;
                    hasher.update(&piece);
                }
            }
            Ok(format!("{size} bytes with checksum {}", &hasher.finalize().to_hex()[..16]))
        };
        let about = size.map(checksum).transpose().map_err(|cause| unreadable(&path, cause))?;
        let name = format!("{} {}", format!("{kind:?}").to_lowercase(), shown(&path));
        all.insert(name, about.unwrap_or("a stream".into()).into());
    }
    Ok(all.into())
}
