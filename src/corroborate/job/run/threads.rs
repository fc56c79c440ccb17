//! Decides how many threads an input can keep busy, for a job that has not been given a number.
//!
//! With W workers, each has 1/W of the work, but must hear from W others at every barrier. So the best number of
//! workers grows with the square root of the work. Further threads would only take the cores from other programs.

use std::path::{Path, PathBuf};

use corroborate_input::Kind;
use corroborate_model::settings::Settings;
use corroborate_storage::{self as storage, EntryKind};

/// An input of this many bytes keeps one thread busy. It takes four times as many for two, and nine times for three.
const BYTES_FOR_ONE_THREAD: u64 = 32 << 10;
/// The size that is assumed for a row in memory.
pub const BYTES_PER_ROW: u64 = 16;
/// A file in any format but plain text is assumed to be compressed by this factor.
const COMPRESSION: u64 = 5;
const PLAIN_TEXT: [&str; 5] = ["csv", "tsv", "txt", "json", "jsonl"];

/// The most threads that are worth starting for so many `bytes` of input. There is no limit if the size is unknown.
pub fn useful(bytes: Option<u64>) -> usize {
    bytes.map_or(usize::MAX, |bytes| (bytes / BYTES_FOR_ONE_THREAD).isqrt().max(1) as usize)
}

/// Like [`useful`], for a fit with these settings.
pub fn useful_for_fit(bytes: Option<u64>, settings: &Settings) -> usize {
    useful(bytes.filter(|_| !settings.descriptor().visits_all_pairs))
}

/// Whether a path can be measured without a request to a bucket.
fn is_on_disk(path: &Path) -> bool {
    storage::require_disk(path, "").is_ok()
}

/// Estimates the size of some inputs as plain text. It is `None` if one is a pipe, is in a bucket, or cannot be listed.
pub fn bytes_of_inputs(paths: &[(Kind, PathBuf)]) -> Option<u64> {
    let files = paths.iter().all(|(_, path)| is_on_disk(path)).then(|| corroborate_input::list(paths))?.ok()?;
    let is_plain =
        |path: &Path| path.extension().is_some_and(|extension| PLAIN_TEXT.iter().any(|&plain| extension == plain));
    files.iter().map(|file| Some(file.size()? * if is_plain(&file.path) { 1 } else { COMPRESSION })).sum()
}

/// The size of the snapshots in the folder of a saved model. It is `None` in a bucket, or if they cannot be listed.
pub fn bytes_of_model(folder: &Path) -> Option<u64> {
    let storage = storage::of(Some(folder).filter(|folder| is_on_disk(folder))?).ok()?;
    let mut bytes = 0;
    for snapshot in storage.list(folder).ok()?.into_iter().filter(|entry| entry.form == EntryKind::Folder) {
        for entry in storage.list(&snapshot.path).ok()? {
            bytes += if let EntryKind::File(version) = entry.form { version.size } else { 0 };
        }
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_threads_grow_with_the_square_root_of_the_input() {
        assert_eq!([0, 100 << 10, 8 << 20, 512 << 20].map(Some).map(super::useful), [1, 1, 16, 128]);
    }
}
