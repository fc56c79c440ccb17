//! Writes and reads snapshots with all workers at once.
//!
//! A snapshot consists of named columns, and each worker writes its part of each. The parts form one sequence of bytes,
//! so a job with another number of workers can read them.

use std::path::Path;

use bytemuck::Pod;
use corroborate_core::error::{Error, Result, shown};
use corroborate_core::table::{ColumnSource, StoredColumn};
use corroborate_mesh::Mesh;
use corroborate_model::{Column, Per};
use corroborate_storage::snapshot::{self, Manifest, Section, SnapshotStore};
use corroborate_storage::{self as storage, Contents};
use serde::Serialize;

use super::migrations::is_newer_column;
use crate::output::Log;

/// The number that is used to test whether a folder can be written. No real snapshot gets it.
const TRIAL: u64 = 99_999_999;

/// Checks that every process sees a file that worker 0 writes to `folder`, and can write there itself. Messages call
/// the folder `named`.
pub fn check_shared(mesh: &mut Mesh, folder: &Path, named: &Path) -> Result<()> {
    let refused = |cause: &dyn std::fmt::Display| {
        Error::settings(format!("{cause}; name a folder that every host can write to, by the same path"))
    };
    let failed =
        |cause: std::io::Error| Error::within(&cause).unwrap_or_else(|| refused(&Error::writing(named, cause)));
    let write = || -> std::io::Result<String> {
        let name = format!(".trial.{:016x}{}", getrandom::u64()?, storage::DRAFT_SUFFIX);
        storage::write(folder, &name, b"").map(|()| name)
    };
    // No other job uses these names, so they can be removed even after the lock has been lost.
    let remove = |name: &str| drop(storage::of(folder).map(|storage| storage.remove(&folder.join(name))));
    let name = mesh.broadcast(|| write().map_err(failed))?;
    let rank = mesh.process();
    let check = || match storage::exists(&folder.join(&name)).map_err(failed)? {
        true => write().map(|local| remove(&local)).map_err(failed),
        false => Err(refused(&format_args!("rank {rank} sees another {} than rank 0", shown(named)))),
    };
    let error = if rank > 0 && mesh.index().is_multiple_of(mesh.threads) { check().err() } else { None };
    let checked = mesh.first_error(error.map(|error| (rank, error)));
    if mesh.index() == 0 {
        remove(&name);
    }
    checked
}

/// Locks a folder for writing. It fails at once if some worker would be unable to write there later.
pub fn claim(mesh: &mut Mesh, snapshots: &SnapshotStore, contents: Contents, log: &Log) -> Result<()> {
    let attempt = mesh.broadcast(|| {
        snapshots.lock(contents)?;
        snapshots.warning().iter().for_each(|warning| log.warn(warning));
        let refused = |error| Error::settings(format!("{error}; name a folder that every host can write to"));
        snapshots.begin(TRIAL).map_err(refused)
    })?;
    let checked = check_shared(mesh, &snapshots.staging(&attempt)?, &snapshots.folder);
    if mesh.index() == 0 {
        snapshots.discard_staged();
    }
    checked.map_err(|error| snapshots.explain(error))
}

/// The names and bytes of the columns that this worker writes. Only worker 0 writes the `state` that is the same on all.
pub fn to_write<'a>(mesh: &Mesh, data: &'a [StoredColumn], state: &'a [Column<'_>]) -> Vec<(&'a str, &'a [u8])> {
    let state = state.iter().filter(|column| column.per != Per::Job || mesh.index() == 0);
    data.iter()
        .map(|column| (column.name, &*column.bytes))
        .chain(state.map(|column| (column.name, &*column.bytes)))
        .collect()
}

/// Writes a snapshot, and then removes the other snapshots unless `keep` accepts their numbers.
///
/// The inner error is a failure to write. All workers get it, so the job can go on. The outer error ends the job.
pub fn write(
    mesh: &mut Mesh,
    snapshots: &SnapshotStore,
    number: u64,
    about: &impl Serialize,
    columns: &[(&str, &[u8])],
    keep: &dyn Fn(u64) -> bool,
) -> Result<Result<()>> {
    let attempt = match mesh.broadcast(|| Ok(snapshots.begin(number)))? {
        Ok(attempt) => attempt,
        Err(error) => return Ok(Err(error)),
    };
    let written = snapshot::write_part(&snapshots.staging(&attempt)?, mesh.index(), columns);
    let parts: Result<Vec<Vec<Section>>> = mesh.gather(written)?.into_iter().collect();
    mesh.broadcast(|| {
        let committed =
            parts.and_then(|parts| snapshots.commit(&attempt, Manifest { about, sections: parts.concat() }, keep));
        snapshots.discard_staged();
        Ok(committed.map_err(|error| snapshots.explain(error)))
    })
}

/// Fills this worker's part of some columns from a snapshot. Returns the first damage that any worker has found.
pub fn fill_columns(
    mesh: &mut Mesh,
    snapshots: &SnapshotStore,
    number: u64,
    sections: &[Section],
    mut columns: Vec<Column<'_>>,
) -> Result<Option<String>> {
    columns
        .retain(|column| !is_newer_column(column.name) || sections.iter().any(|section| section.column == column.name));
    let local: Vec<u64> =
        columns.iter().map(|column| if column.per == Per::Job { 0 } else { column.bytes.len() as u64 }).collect();
    let starts = mesh.before(local)?;
    let found = columns.iter_mut().zip(starts).find_map(|(column, start)| {
        snapshot::read_column(&snapshots.path(number), sections, column.name, start, column.bytes).transpose()
    });
    mesh.all_reduce(found, Option::or)?.transpose()
}

/// Reads the columns of one snapshot.
pub struct ColumnReader<'a> {
    pub mesh: &'a mut Mesh,
    pub sections: &'a [Section],
    /// Fills this worker's part of some columns.
    pub fill: &'a dyn Fn(&mut Mesh, Vec<Column<'_>>) -> Result<()>,
}

impl ColumnSource for ColumnReader<'_> {
    fn has(&self, name: &str) -> bool {
        self.sections.iter().any(|section| section.column == name)
    }

    fn read<T: Pod>(&mut self, name: &'static str, count: usize) -> Result<Vec<T>> {
        let mut values = bytemuck::zeroed_vec(count);
        (self.fill)(self.mesh, vec![Column::new(name, Per::Agent, &mut values)])?;
        Ok(values)
    }
}
