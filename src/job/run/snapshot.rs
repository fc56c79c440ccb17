//! Writes and reads an engine's state with all workers at once. A column does not remember how it was cut.

use serde::Serialize;

use crate::dataflow::Mesh;
use crate::error::{Error, Result, shown};
use crate::model::{Column, FROM_BLOCS, IN_CONCERT, Per};
use crate::store::{self, Manifest, Section, Shelf};

/// The columns that earlier formats lack. They stay as they are where a snapshot does not have them.
const OPTIONAL: [&str; 4] = [IN_CONCERT, FROM_BLOCS, "group_length", "tally_length"];

/// Fails now if some worker could not write to the shelf later.
pub fn try_shelf(mesh: &mut Mesh, shelf: &Shelf) -> Result<()> {
    let refused = |cause: &dyn std::fmt::Display| {
        Error::settings(format!("{cause}; name a folder that every host can write to, by the same path"))
    };
    let attempt = mesh.broadcast(|| shelf.begin().map_err(|error| refused(&error)))?;
    let missing = !shelf.draft(attempt).is_dir();
    let unseen = missing.then(|| {
        (
            0,
            refused(&format_args!(
                "rank {} sees another {} than rank 0",
                mesh.index() / mesh.threads,
                shown(&shelf.folder)
            )),
        )
    });
    let agreed = mesh.first_error(unseen);
    (mesh.index() == 0).then(|| shelf.discard_drafts());
    agreed
}

/// What this worker is to write of some columns.
pub fn to_write<'a>(mesh: &Mesh, columns: &'a [Column<'_>]) -> Vec<(&'a str, &'a [u8])> {
    columns
        .iter()
        .filter(|column| column.per != Per::Job || mesh.index() == 0)
        .map(|column| (column.name, &*column.bytes))
        .collect()
}

/// Writes a snapshot, and removes the others that are not to be kept. The inner error is one of writing, and all workers have it.
pub fn write(
    mesh: &mut Mesh,
    shelf: &Shelf,
    number: u64,
    about: &impl Serialize,
    columns: &[(&str, &[u8])],
    keep: &dyn Fn(u64) -> bool,
) -> Result<Result<()>> {
    let attempt = match mesh.broadcast(|| Ok(shelf.begin()))? {
        Ok(attempt) => attempt,
        Err(error) => return Ok(Err(error)),
    };
    let written = store::write_part(&shelf.draft(attempt), mesh.index(), columns);
    let parts: Result<Vec<Vec<Section>>> = mesh.gather(written)?.into_iter().collect();
    mesh.broadcast(|| {
        let committed =
            parts.and_then(|parts| shelf.commit(attempt, number, &Manifest { about, sections: parts.concat() }, keep));
        shelf.discard_drafts();
        Ok(committed)
    })
}

/// Fills columns from a snapshot. Returns the first damage that any worker has found.
pub fn read(
    mesh: &mut Mesh,
    shelf: &Shelf,
    number: u64,
    sections: &[Section],
    mut columns: Vec<Column<'_>>,
) -> Result<Option<String>> {
    columns.retain(|column| {
        !OPTIONAL.contains(&column.name) || sections.iter().any(|section| section.column == column.name)
    });
    let own: Vec<u64> =
        columns.iter().map(|column| if column.per == Per::Job { 0 } else { column.bytes.len() as u64 }).collect();
    let starts = mesh.before(own)?;
    let damage = columns.iter_mut().zip(starts).find_map(|(column, start)| {
        store::read_column(&shelf.path(number), sections, column.name, start, column.bytes).err()
    });
    mesh.all_reduce(damage, Option::or)
}
