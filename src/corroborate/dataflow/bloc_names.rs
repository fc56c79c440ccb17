//! Gives the blocs their names. A known group keeps its own, and any other bloc is `bloc-` and its serial.

use corroborate_core::error::Result;
use corroborate_mesh::{Json, Mesh};
use corroborate_model::blocs::Blocs;
use foldhash::HashMap;

use super::WorkerData;

/// Returns the name of each of the `wanted` blocs, by its id.
pub fn bloc_names(mesh: &mut Mesh, data: &WorkerData, blocs: &Blocs, wanted: Vec<u32>) -> Result<HashMap<u32, String>> {
    // The prefix must not clash with the name of any known group.
    let mut prefix = String::from("bloc-");
    while mesh.any(data.groups.local.iter().any(|(_, name)| name.starts_with(&prefix)))? {
        prefix.insert_str(0, "found-");
    }
    // A bloc's id is its first member, whose owner knows the name.
    let name = |first: usize| {
        Json(data.group_of(first).map_or_else(|| format!("{prefix}{}", blocs.serials[first]), String::from))
    };
    let names = mesh.fetch(&data.agents.partition, wanted.iter().copied(), name)?;
    Ok(wanted.into_iter().zip(names.into_iter().map(|Json(name)| name)).collect())
}
