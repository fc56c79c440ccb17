//! Finds the agents, events or candidates of which this process needs replicas, and assigns the slots.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use corroborate_core::error::Result;
use corroborate_core::shard::{BitSet, Partition, SharedTable, Space, set_shared_bit};
use corroborate_mesh::Mesh;
use corroborate_mesh::exchange::Routes;

/// The slots are found with a bitmap over all indices of the job, if there are at most this many for each index that
/// the process names. The bitmap then takes no more memory than the names do. Otherwise the names are sorted.
const DENSE: u64 = 16;

/// Gives a slot to every index that this process owns, or that any of its workers has in `indices`. It rewrites
/// `indices` from global indices to slots, and returns the routes between the replicas and their owners.
pub fn routes_covering(mesh: &mut Mesh, partition: &Partition, indices: &mut [u32]) -> Result<Routes> {
    let local = partition.range_of_all(mesh.local_workers());
    let global = if mesh.processes() == 1 {
        mesh.team().fill_table(local.len(), count_up)?
    } else {
        let named = *mesh.team().combine(indices.len(), |counts| counts.iter().sum::<usize>())? + local.len();
        match partition.total() <= DENSE * named as u64 {
            true => by_bitmap(mesh, partition, indices)?,
            false => by_sorting(mesh, local, indices)?,
        }
    };
    Routes::new(mesh, Space::new(&global, partition.range(mesh.index())), partition)
}

/// Sets the global index of some slots to the slot itself.
fn count_up(slots: Range<usize>, indices: &mut [u32]) {
    indices.iter_mut().zip(slots).for_each(|(index, slot)| *index = slot as u32);
}

fn by_bitmap(mesh: &Mesh, partition: &Partition, indices: &mut [u32]) -> Result<Arc<SharedTable<u32>>> {
    let words =
        mesh.team().share(|| (0..partition.total().div_ceil(64)).map(|_| AtomicU64::new(0)).collect::<Vec<_>>())?;
    let named = indices.iter().copied().chain(partition.range(mesh.index()));
    named.for_each(|index| set_shared_bit(&words[index as usize / 64], index));
    let found = mesh.team().share(|| {
        let members =
            BitSet::of_words(words.iter().map(|word| word.load(std::sync::atomic::Ordering::Relaxed)).collect());
        (SharedTable::collect(members.iter().count(), members.iter()), members.indexed())
    })?;
    let (global, members) = &*found;
    indices.iter_mut().for_each(|index| *index = members.rank(*index));
    Ok(Arc::clone(global))
}

fn by_sorting(mesh: &Mesh, local: Range<u32>, indices: &mut [u32]) -> Result<Arc<SharedTable<u32>>> {
    let distinct = |mut indices: Vec<u32>| {
        // The stable sort is fast on runs that are already in order.
        indices.sort();
        indices.dedup();
        indices.shrink_to_fit();
        indices
    };
    let union = |lists: Vec<Vec<u32>>| {
        let all = distinct(lists.into_iter().flatten().chain(local).collect());
        SharedTable::collect(all.len(), all)
    };
    let table = Arc::unwrap_or_clone(mesh.team().combine(distinct(indices.to_vec()), union)?);
    let global = table.read();
    indices.iter_mut().for_each(|index| *index = global.partition_point(|other| other < index) as u32);
    Ok(table)
}
