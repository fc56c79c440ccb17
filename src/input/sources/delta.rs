//! The files that make up a Delta Lake table, by its log. The folder also holds those of earlier versions.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use parquet::file::reader::SerializedFileReader;
use parquet::record::{Field, Row};
use serde_json::Value;

use super::partitions::{self, Constants};
use crate::error::{panic_text, printable, quoted};
use crate::input::options::MAX_RECORD;

pub const LOG: &str = "_delta_log";
/// The reader features that change nothing here, or whose use shows elsewhere in the log.
const HARMLESS: [&str; 7] = [
    "timestampNtz",
    "vacuumProtocolCheck",
    "typeWidening",
    "variantType",
    "deletionVectors",
    "columnMapping",
    "v2Checkpoint",
];

type Checked<T> = Result<T, String>;

/// The table at one version.
#[derive(Default)]
struct State {
    /// By path, and the id of the deletion vector if there is one.
    files: BTreeMap<(String, Option<String>), Constants>,
    protocol: Value,
    metadata: Value,
}

fn lacking(feature: &str) -> String {
    format!("this Delta table uses {feature}, which is not read; export it as plain Parquet")
}

impl State {
    fn apply(&mut self, mut action: Value) -> Checked<()> {
        let key = |file: &Value| -> Checked<_> {
            let path = file["path"].as_str().ok_or("the Delta log has a file without a path")?;
            let vector = Some(&file["deletionVector"]).filter(|vector| !vector.is_null());
            let id = vector.map(|vector| format!("{}@{}", vector["pathOrInlineDv"], vector["offset"]));
            Ok((partitions::unescape(path), id))
        };
        if action["add"].is_object() {
            let values = action["add"]["partitionValues"].as_object().into_iter().flatten();
            let values = values.map(|(name, value)| (name.clone(), value.as_str().unwrap_or_default().into()));
            self.files.insert(key(&action["add"])?, values.collect());
        } else if action["remove"].is_object() {
            self.files.remove(&key(&action["remove"])?);
        } else if action["protocol"].is_object() {
            self.protocol = action["protocol"].take();
        } else if action["metaData"].is_object() {
            self.metadata = action["metaData"].take();
        } else if action["sidecar"].is_object() {
            return Err(lacking("checkpoints of version 2"));
        }
        Ok(())
    }

    fn read_commit(&mut self, path: &Path) -> Checked<()> {
        let (mut reader, mut line) =
            (BufReader::new(std::fs::File::open(path).map_err(|e| damaged(path, e))?), Vec::new());
        while reader.by_ref().take(MAX_RECORD as u64).read_until(b'\n', &mut line).map_err(|e| damaged(path, e))? > 0 {
            if !line.trim_ascii().is_empty() {
                self.apply(serde_json::from_slice(&line).map_err(|cause| damaged(path, cause))?)?;
            }
            line.clear();
        }
        Ok(())
    }

    fn read_checkpoint(&mut self, path: &Path) -> Checked<()> {
        // The decoder meets some kinds of damage with a panic.
        let read = AssertUnwindSafe(|| {
            let rows = SerializedFileReader::try_from(path).map_err(|cause| damaged(path, cause))?;
            // Its removals are of files that are gone already.
            let mut actions = rows.into_iter().map(|row| row.map(|row| object(&row)).map_err(|e| damaged(path, e)));
            actions.try_for_each(|action| {
                action.and_then(|a| if a["remove"].is_object() { Ok(()) } else { self.apply(a) })
            })
        });
        catch_unwind(read).unwrap_or_else(|panic| Err(damaged(path, panic_text(&*panic))))
    }

    /// What the schema says of every file: a column that it lacks is empty, and a decimal has its present scale.
    fn columns(&self) -> Constants {
        let schema: Value =
            serde_json::from_str(self.metadata["schemaString"].as_str().unwrap_or_default()).unwrap_or_default();
        let mut found = Constants::new();
        for field in schema["fields"].as_array().into_iter().flatten() {
            let name = field["name"].as_str().unwrap_or_default();
            let scale = field["type"].as_str().and_then(|kind| kind.strip_prefix("decimal(")?.split([',', ')']).nth(1));
            found.extend(scale.map(|scale| (format!("{}{name}", partitions::SCALE), scale.trim().into())));
            found.push((name.into(), String::new()));
        }
        found
    }

    fn check(&self) -> Checked<()> {
        let version = self.protocol["minReaderVersion"].as_u64().ok_or("the Delta log names no protocol")?;
        let mut features = self.protocol["readerFeatures"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let mapping = self.metadata["configuration"]["delta.columnMapping.mode"].as_str().unwrap_or("none");
        match features.find(|feature| !HARMLESS.contains(feature)) {
            _ if version > 3 => Err(lacking(&format!("reader version {version}"))),
            Some(feature) => Err(lacking(&format!("the feature {}", quoted(feature)))),
            None if mapping != "none" => Err(lacking("column mapping (columnMapping)")),
            None if self.files.keys().any(|key| key.1.is_some()) => Err(lacking("deletion vectors (deletionVectors)")),
            None => Ok(()),
        }
    }
}

fn damaged(path: &Path, cause: impl std::fmt::Display) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    printable(&format!("{name} of the Delta log cannot be read ({cause}); check that the table is whole"))
}

/// A row of a checkpoint, as the JSON of a commit has it.
fn object(row: &Row) -> Value {
    fn value(field: &Field) -> Value {
        match field {
            Field::Str(text) => text.as_str().into(),
            Field::Int(number) => (*number).into(),
            Field::Long(number) => (*number).into(),
            Field::Group(row) => object(row),
            Field::ListInternal(list) => list.elements().iter().map(value).collect(),
            Field::MapInternal(map) => map
                .entries()
                .iter()
                .filter_map(|(key, field)| Some((value(key).as_str()?.to_owned(), value(field))))
                .collect(),
            _ => Value::Null,
        }
    }
    row.get_column_iter().map(|(name, field)| (name.clone(), value(field))).collect()
}

/// The files of the newest version, each with its partition's values.
pub fn files(table: &Path) -> Checked<Vec<(PathBuf, Constants)>> {
    let log = table.join(LOG);
    // A checkpoint is known by its version and its number of parts.
    let (mut commits, mut checkpoints, mut newest) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new(), None);
    for entry in log.read_dir().map_err(|cause| damaged(&log, cause))? {
        let path = entry.map_err(|cause| damaged(&log, cause))?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let words: Vec<&str> = name.split('.').collect();
        let Ok(version) = words[0].parse::<u64>() else { continue };
        match words[1..] {
            // A writer that was killed leaves an empty checkpoint.
            ["checkpoint", ..] if path.metadata().is_ok_and(|about| about.len() == 0) => continue,
            ["json"] => drop(commits.insert(version, path)),
            ["checkpoint", "parquet"] => checkpoints.entry((version, 1)).or_default().push(path),
            ["checkpoint", _, parts, "parquet"] => {
                checkpoints.entry((version, parts.parse().unwrap_or(0))).or_default().push(path);
            }
            ["checkpoint", ..] => {}
            _ => continue,
        }
        newest = newest.max(Some(version));
    }
    let newest = newest.ok_or("the Delta log is empty; check that the table is whole")?;
    let (mut state, mut next) = (State::default(), 0);
    if let Some(((version, _), parts)) = checkpoints.iter().rfind(|(key, parts)| key.1 == parts.len()) {
        parts.iter().try_for_each(|part| state.read_checkpoint(part))?;
        next = version.saturating_add(1);
    }
    for version in next..=newest {
        let gap = || {
            format!(
                "the Delta log lacks version {version}, or has it only in a checkpoint of version 2 (v2Checkpoint), which is not read; export the table as plain Parquet"
            )
        };
        state.read_commit(commits.get(&version).ok_or_else(gap)?)?;
    }
    state.check()?;
    let columns = state.columns();
    let with_columns = |values: Constants| {
        let others = columns.iter().filter(|(name, _)| values.iter().all(|(other, _)| other != name));
        values.iter().chain(others).cloned().collect()
    };
    let place = |((path, _), values): ((String, _), Constants)| match path.strip_prefix("file:") {
        None if path.contains("://") => Err(lacking("files in remote storage")),
        local => Ok((table.join(local.unwrap_or(&path)), with_columns(values))),
    };
    state.files.into_iter().map(place).collect()
}
