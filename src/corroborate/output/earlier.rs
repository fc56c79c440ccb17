//! Finds the files that earlier runs have left in a folder of results, and tells them from the user's own files.
//!
//! A file may be removed only if a run has listed it and its content has not changed since. The list is in
//! `summary.json`. There is no summary while a commit is replacing the files, so the commit first writes a *pending
//! list* of both the old and the new files. If the job is killed, the next run reads that list instead.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use corroborate_core::error::{Error, Result, shown};
use corroborate_storage::{EntryKind, Storage, TOMBSTONE, Version};
use serde::Deserialize;
use serde_json::Value;

use super::checksum::Digest;
use super::inventory::{ListedFile, OUTPUTS, SUMMARY, TableFile};
use crate::concurrent;

/// The start of a pending list's name. A random number follows it, so that no two jobs use the same name.
pub const PENDING_PREFIX: &str = ".results-pending-";
/// Reading this many bytes shows a file's first columns, or that the file is a tombstone.
const HEAD_BYTES: u64 = 64;

/// What a commit must do about the files of earlier runs.
#[derive(Default)]
pub struct EarlierRuns {
    /// Every file that an earlier run has listed, and that is still there.
    pub listed: Vec<ListedFile>,
    /// The pending lists of commits that never ended.
    pub pending_lists: Vec<PathBuf>,
    /// The files to remove.
    pub stale: Vec<String>,
    /// A warning for each listed file that must stay.
    pub warnings: Vec<String>,
}

/// Lists the files in a folder and in the subfolders of its tables, by their relative paths.
fn files_in(storage: &dyn Storage, folder: &Path) -> io::Result<BTreeMap<String, Version>> {
    let mut files = BTreeMap::new();
    let mut folders = vec![String::new()];
    while let Some(inner) = folders.pop() {
        let entries = match storage.list(&folder.join(&inner)) {
            // A folder may be writable but not readable. It is then treated as empty.
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Vec::new(),
            other => other?,
        };
        for entry in entries {
            let name = format!("{inner}{}", entry.name());
            match entry.form {
                EntryKind::File(version) => drop(files.insert(name, version)),
                EntryKind::Folder if TableFile::parse(&format!("{name}.csv")).is_some() => folders.push(name + "/"),
                _ => {}
            }
        }
    }
    Ok(files)
}

/// Returns whether the run that wrote `summary` would have written `file`. This is for summaries from old releases,
/// which have no list of files. Their settings show which tables there were, and in which format.
fn is_implied(summary: &Value, file: &TableFile<'_>) -> bool {
    let settings = &summary["settings"];
    let has_table = match file.table {
        "candidates" => !settings["top"].is_null() || summary["labels"].as_array().is_some_and(Vec::is_empty),
        "confusion" => settings["confusion"] == true,
        "changes" => summary.get("update").is_some(),
        "flag_changes" => summary["update"].get("agents_flagged").is_some(),
        _ => true,
    };
    let is_in_parts =
        !settings["parts"].is_null() && !["blocs", "swayed", "changes", "flag_changes"].contains(&file.table);
    let is_summary = ["version", "method", "rounds", "settings"].iter().all(|key| summary.get(key).is_some());
    let format = settings["format"].as_str().unwrap_or("csv");
    is_summary && has_table && file.is_part == is_in_parts && file.extension == format
}

/// Returns whether `head`, the start of a file, looks like the table that the file is named after.
fn starts_like(head: &[u8], file: &TableFile<'_>) -> bool {
    match file.extension {
        "csv" => head.starts_with(file.columns.join(",").as_bytes()),
        "jsonl" => head.is_empty() || head.starts_with(format!("{{\"{}\":", file.columns[0]).as_bytes()),
        _ => head.starts_with(b"PAR1"),
    }
}

/// Returns whether a file still has the content that one of its entries in `lists` records.
fn is_unchanged(storage: &dyn Storage, path: &Path, version: &Version, lists: &[ListedFile]) -> io::Result<bool> {
    let opened = storage.open(path, Some(version))?;
    let mut head = Vec::new();
    opened.stream(0..HEAD_BYTES).take(HEAD_BYTES).read_to_end(&mut head)?;
    let is_plausible = |listed: &ListedFile| {
        listed.content.is_none() && TableFile::parse(&listed.path).is_some_and(|file| starts_like(&head, &file))
    };
    if head.starts_with(TOMBSTONE) || lists.iter().any(is_plausible) {
        return Ok(true);
    }
    let contents = || lists.iter().filter_map(|listed| listed.content.as_ref());
    if contents().all(|content| content.bytes != version.size) {
        return Ok(false);
    }
    let found = Digest::of(blake3::Hasher::new().update_reader(opened.stream(0..version.size))?);
    Ok(contents().any(|content| *content == found))
}

/// Returns whether a file that could not be read has been removed in the meantime. A delayed request from the previous
/// job can do that.
fn is_gone(path: &Path) -> bool {
    matches!(corroborate_storage::exists(path), Ok(false))
}

/// Reads a JSON file. The result is null if the file is malformed, unreadable or gone.
fn read_json(path: &Path) -> Result<Value> {
    match corroborate_storage::read(path, u64::MAX) {
        Ok(bytes) => Ok(serde_json::from_slice(&bytes).unwrap_or_default()),
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied || is_gone(path) => Ok(Value::Null),
        Err(cause) => Err(Error::reading(path, cause)),
    }
}

impl EarlierRuns {
    /// Decides what to remove from `folder`. `new` are the files that this run is about to publish. `inputs` are those
    /// that it has read, which are never removed.
    pub fn find(storage: &dyn Storage, folder: &Path, new: &[ListedFile], inputs: &[&Path]) -> Result<Self> {
        let present = files_in(storage, folder).map_err(|cause| Error::reading(folder, cause))?;
        let mut earlier = Self::default();
        earlier.read_lists(folder, &present)?;

        let new_names: BTreeSet<&str> = new.iter().map(|listed| listed.path.as_str()).collect();
        let table_of_part = |name: &str| TableFile::parse(name).filter(|file| file.is_part).map(|file| file.table);
        let new_folders: BTreeSet<&str> = new_names.iter().filter_map(|name| table_of_part(name)).collect();
        // A table in parts is replaced as a whole, like a table in one file. A leftover part would add rows to it.
        let is_surplus = |name: &str| table_of_part(name).is_some_and(|table| new_folders.contains(table));
        let others = present.keys().filter(|name| !new_names.contains(name.as_str()));
        earlier.stale = others.filter(|name| is_surplus(name)).cloned().collect();

        let is_leftover =
            |lists: &&[ListedFile]| !new_names.contains(lists[0].path.as_str()) && !is_surplus(&lists[0].path);
        let leftovers: Vec<&[ListedFile]> =
            earlier.listed.chunk_by(|a, b| a.path == b.path).filter(is_leftover).collect();
        if leftovers.is_empty() {
            return Ok(earlier);
        }
        let inputs: BTreeSet<PathBuf> = inputs.iter().filter_map(|path| corroborate_storage::resolve(path)).collect();
        let judged = concurrent::map(leftovers, |lists| {
            let name = lists[0].path.clone();
            let path = folder.join(&name);
            if corroborate_storage::resolve(&path).is_some_and(|path| inputs.contains(&path)) {
                return Ok((name, Some("this run has read it")));
            }
            match is_unchanged(storage, &path, &present[&name], lists) {
                Ok(is_unchanged) => Ok((name, (!is_unchanged).then_some("it has been changed since"))),
                Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok((name, Some("it cannot be read"))),
                Err(_) if is_gone(&path) => Ok((name, None)),
                Err(cause) => Err(Error::reading(&path, cause)),
            }
        })?;
        for (name, reason) in judged {
            match reason {
                None => earlier.stale.push(name),
                Some(reason) => {
                    let path = shown(&folder.join(name));
                    earlier.warnings.push(format!("{path} is from an earlier run, and is kept because {reason}"));
                }
            }
        }
        Ok(earlier)
    }

    /// Reads the summary and the pending lists. Only entries that name a table are kept, so that an edited list cannot
    /// cause any other file to be removed.
    fn read_lists(&mut self, folder: &Path, present: &BTreeMap<String, Version>) -> Result<()> {
        let entries = |list: &Value| Vec::<ListedFile>::deserialize(list).unwrap_or_default();
        if present.contains_key(SUMMARY) {
            let summary = read_json(&folder.join(SUMMARY))?;
            let implied =
                present.keys().filter(|name| TableFile::parse(name).is_some_and(|file| is_implied(&summary, &file)));
            let implied = implied.map(|name| ListedFile { path: name.clone(), content: None });
            self.listed = summary.get(OUTPUTS).map_or_else(|| implied.collect(), entries);
        }
        for name in present.keys().filter(|name| name.starts_with(PENDING_PREFIX)) {
            let path = folder.join(name);
            self.listed.extend(entries(&read_json(&path)?));
            self.pending_lists.push(path);
        }
        self.listed.retain(|listed| present.contains_key(&listed.path) && TableFile::parse(&listed.path).is_some());
        self.listed.sort();
        self.listed.dedup();
        Ok(())
    }
}
