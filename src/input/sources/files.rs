//! Expands the paths that the user gave into the list of files to read.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use corroborate_core::error::{Error, Result, shown};
use corroborate_storage::{Entry, EntryKind, Storage, Version};

use super::delta;
use super::file::{InputFile, unreadable};
use super::partitions::{self, PathColumns};
use crate::options::Kind;

/// The judge of readings pools rows from at most this many files, and at most this many rows in all.
const JUDGED_FILES: usize = 64;
const JUDGED_ROWS: usize = 8000;

/// The most levels of folders to search. The limit also ends a loop of symbolic links.
const MAX_FOLDER_DEPTH: usize = 8;

/// Lists the files that the paths stand for. A file that is named twice is listed once.
///
/// Folders are expanded in order of name. Names that start with `.` or `_`, checksum files and Excel's lock files are
/// skipped.
pub fn list(paths: &[(Kind, PathBuf)]) -> Result<Vec<InputFile>> {
    if paths.iter().filter(|(_, path)| path == Path::new("-")).count() > 1 {
        return Err(Error::settings("standard input (-) can be read only once; put the other input in a file"));
    }
    let mut files = Vec::new();
    for (kind, path) in paths {
        let storage = corroborate_storage::of(path)?;
        let form = if path == Path::new("-") { Ok(EntryKind::Other) } else { storage.about(path) };
        let entry = Entry { path: path.clone(), form: form.map_err(|cause| unreadable(path, cause))? };
        let found = files_at(&*storage, *kind, entry, 0)?;
        if found.is_empty() {
            return Err(Error::file(path, "the folder holds no data files"));
        }
        files.extend(found);
    }
    // If a file were read twice, its answers would outvote the same agents' answers in other files.
    let mut seen = std::collections::HashSet::new();
    files.retain(|file| {
        let path = file.version.as_ref().and_then(|_| corroborate_storage::resolve(&file.path));
        path.is_none_or(|path| seen.insert((file.kind as usize, path, file.path_columns.clone())))
    });
    let mut counts = [0; Kind::COUNT];
    files.iter().for_each(|file| counts[file.kind as usize] += 1);
    files.iter_mut().for_each(|file| file.has_siblings = counts[file.kind as usize] > 1);
    let judged = counts[Kind::Reports as usize].clamp(4, JUDGED_FILES);
    let reports = files.iter_mut().filter(|file| file.kind == Kind::Reports);
    reports.take(judged).for_each(|file| file.pooled_rows = Some(JUDGED_ROWS / judged));
    Ok(files)
}

/// Lists a folder, and treats one that we have no permission to list as empty.
fn visible(storage: &dyn Storage, folder: &Path) -> Result<Vec<Entry>> {
    match storage.list(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(Vec::new()),
        other => other.map_err(|cause| unreadable(folder, cause)),
    }
}

/// Whether a folder with these entries is a Delta table.
///
/// An Iceberg or Hudi table is an error. Its folder also holds outdated rows, and we cannot read its log to exclude
/// them.
fn is_delta(storage: &dyn Storage, folder: &Path, entries: &[Entry]) -> Result<bool> {
    let has = |name: &str| entries.iter().any(|entry| entry.form == EntryKind::Folder && entry.name() == name);
    let metadata = if has("metadata") { visible(storage, &folder.join("metadata"))? } else { Vec::new() };
    let name = if metadata.iter().any(|entry| entry.name().ends_with("metadata.json")) {
        "Iceberg"
    } else if has(".hoodie") {
        "Hudi"
    } else {
        return Ok(has(delta::LOG));
    };
    Err(Error::file(folder, format!("this is an Apache {name} table, which is not read; export it as plain Parquet")))
}

/// If a folder is a partition of a Delta table, returns the table's current files in that folder.
fn partition_files(storage: &dyn Storage, folder: &Path) -> Result<Option<Vec<(PathBuf, PathColumns)>>> {
    // A path such as `.` or `day=1` does not show the folders above it, so it must be resolved first.
    let is_hidden =
        |part: std::path::Component<'_>| part.as_os_str().to_string_lossy().contains('=') || part.as_os_str().len() < 3;
    let whole = storage.resolve(folder).filter(|_| folder.components().all(is_hidden));
    let folder = whole.as_deref().unwrap_or(folder);
    let is_inner = |name: &std::ffi::OsStr| name == "data" || name.to_string_lossy().contains('=');
    let inner = folder.ancestors().take_while(|folder| folder.file_name().is_some_and(is_inner)).count();
    // A bucket has no parent folder.
    for table in folder.ancestors().skip(1).take(inner).filter(|table| !table.ends_with("s3:")) {
        let listed = if table.as_os_str().is_empty() { Path::new(".") } else { table };
        if is_delta(storage, table, &visible(storage, listed)?)? {
            let mut files = delta::files(storage, table)?;
            files.retain(|file| file.0.starts_with(folder));
            return Ok(Some(files));
        }
    }
    Ok(None)
}

/// Returns the files that a Delta log names. Each of their folders is listed once, which is faster than asking about
/// each file.
fn logged_files(kind: Kind, logged: Vec<(PathBuf, PathColumns)>) -> Result<Vec<InputFile>> {
    let mut files = Vec::new();
    let mut known = std::collections::HashMap::new();
    for (path, values) in logged {
        let storage = corroborate_storage::of(&path)?;
        if !known.contains_key(&path) {
            let entries = visible(&*storage, path.parent().unwrap_or(&path))?;
            known.extend(entries.into_iter().map(|entry| (entry.path, entry.form)));
        }
        let form = known.get(&path).cloned().map_or_else(|| storage.about(&path), Ok);
        let EntryKind::File(version) = form.map_err(|cause| unreadable(&path, cause))? else {
            let problem = "the Delta log names this, but it is no file; check that the table is whole";
            return Err(Error::file(&path, problem));
        };
        files.push(InputFile::new(path, kind, Some(version), true, values));
    }
    Ok(files)
}

/// Returns the files that an entry stands for. `depth` counts the folders between it and the path that the user gave.
fn files_at(storage: &dyn Storage, kind: Kind, entry: Entry, depth: usize) -> Result<Vec<InputFile>> {
    let Entry { path, form } = entry;
    let version = match form {
        EntryKind::Folder => return files_in_folder(storage, kind, &path, depth),
        EntryKind::File(version) => Some(version),
        // A broken symbolic link is listed as `Other`, so check that the path exists.
        EntryKind::Other if depth > 0 => {
            storage.about(&path).map(|_| None).map_err(|cause| unreadable(&path, cause))?
        }
        EntryKind::Other => None,
    };
    let partitions = partitions::of_folders(&path);
    Ok(vec![InputFile::new(path, kind, version, depth > 0, partitions)])
}

fn files_in_folder(storage: &dyn Storage, kind: Kind, folder: &Path, depth: usize) -> Result<Vec<InputFile>> {
    if depth == MAX_FOLDER_DEPTH {
        let problem =
            format!("folders are nested more than {MAX_FOLDER_DEPTH} deep; name the one that holds the parts");
        return Err(Error::file(folder, problem));
    }
    let mut entries = storage.list(folder).map_err(|cause| unreadable(folder, cause))?;
    if is_delta(storage, folder, &entries)? {
        return logged_files(kind, delta::files(storage, folder)?);
    } else if depth == 0
        && let Some(logged) = partition_files(storage, folder)?
    {
        return logged_files(kind, logged);
    }
    entries.retain(|entry| {
        let name = entry.name();
        let is_partition = name.contains('=') && entry.form == EntryKind::Folder;
        (is_partition || !name.starts_with(['.', '_'])) && !name.starts_with("~$") && !name.ends_with(".crc")
    });
    let mut files = Vec::new();
    for entry in entries {
        files.extend(files_at(storage, kind, entry, depth + 1)?);
    }
    Ok(files)
}

/// Describes a file by its size and a checksum.
///
/// The checksum is of the storage's tag if there is one, and otherwise of the content. For a file over 64 MiB, it
/// covers 64 evenly spaced blocks.
fn checksum(file: &InputFile, version: &Version) -> Result<String> {
    const PIECE: u64 = 1 << 20;
    const PIECES: u64 = 64;
    let size = version.size;
    let mut hasher = blake3::Hasher::new();
    if let Some(tag) = &version.tag {
        hasher.update(tag.as_bytes());
    } else {
        let opened = file.open()?;
        for piece in 0..size.div_ceil(PIECE).min(PIECES) {
            let start = if size <= PIECES * PIECE { piece * PIECE } else { (size - PIECE) * piece / (PIECES - 1) };
            let stream = opened.stream(start..start + PIECE).take(PIECE.min(size - start));
            hasher.update_reader(stream).map_err(|cause| unreadable(&file.path, cause))?;
        }
    }
    Ok(format!("{size} bytes with checksum {}", &hasher.finalize().to_hex()[..16]))
}

/// Returns each file's size and checksum. The processes of a cluster compare these to make sure that they see the same
/// input.
pub fn signature(paths: &[(Kind, PathBuf)]) -> Result<serde_json::Value> {
    let mut all = serde_json::Map::new();
    for file in list(paths)? {
        let about = file.version.as_ref().map(|version| checksum(&file, version)).transpose()?;
        let name = format!("{} {}", file.kind.name(), shown(&file.path));
        all.insert(name, about.unwrap_or("a stream".into()).into());
    }
    Ok(all.into())
}
