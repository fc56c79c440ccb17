//! Identifies a job's data, so that a checkpoint is never resumed on other data.
//!
//! The fingerprint covers the data as it was understood, so the order, format and number of the files make no
//! difference. Truth files have no part in it. It is stored, so the formula of an existing checksum must not change.

use std::ops::Range;

use corroborate_core::error::Result;
use corroborate_core::math::random::{Random, mix};
use corroborate_core::shard::Ids;
use corroborate_core::table::{Checksums, OPTIONAL_COLUMNS};
use corroborate_mesh::Mesh;
use serde_json::{Value, json};

use crate::dataflow::WorkerData;

/// The table is copied out of the shard for this many agents at a time, so that the copy takes little memory.
const AGENTS_AT_ONCE: usize = 1 << 10;

/// The number of ids that are hashed side by side.
const IDS_AT_ONCE: usize = 6;

fn extend(hash: Random, text: &[u8]) -> Random {
    text.iter().fold(hash, |hash, &byte| hash.keyed(byte.into()))
}

fn hash_of_text(index: u64, text: &[u8]) -> u64 {
    extend(Random::new(index, ""), text).bits()
}

/// Yields [`hash_of_text`] for the ids at some `positions`. The id at position 0 has the global index `first`.
///
/// Each byte of a hash has to wait for the one before, so the processor is given several ids to work on at once.
fn hashes_of_ids(ids: &Ids, first: u32, positions: Range<usize>) -> impl Iterator<Item = u64> {
    let mut texts: [Vec<u8>; IDS_AT_ONCE] = Default::default();
    positions.clone().step_by(IDS_AT_ONCE).flat_map(move |start| {
        let mut hashes: [Random; IDS_AT_ONCE] = std::array::from_fn(|lane| {
            let position = (start + lane).min(positions.end - 1);
            ids.get(position).as_text(|text| text.clone_into(&mut texts[lane]));
            Random::new(u64::from(first) + position as u64, "")
        });
        let shortest = texts.iter().map(Vec::len).min().unwrap_or(0);
        for byte in 0..shortest {
            for (hash, text) in hashes.iter_mut().zip(&texts) {
                *hash = hash.keyed(text[byte].into());
            }
        }
        let finish = |lane: usize| extend(hashes[lane], &texts[lane][shortest..]).bits();
        std::array::from_fn::<_, IDS_AT_ONCE, _>(finish).into_iter().take(positions.end - start)
    })
}

fn sum(hashes: impl Iterator<Item = u64>) -> u64 {
    hashes.fold(0, u64::wrapping_add)
}

fn of_table(data: &WorkerData) -> Checksums {
    let shard = &data.shard;
    let mut sums = Checksums::default();
    for first in (0..shard.local_agents()).step_by(AGENTS_AT_ONCE) {
        let agents = first..shard.local_agents().min(first + AGENTS_AT_ONCE);
        let ids: Vec<u64> = hashes_of_ids(&data.agents.ids, shard.agents.first, agents.clone()).collect();
        // With a matrix, a label counts by its index in the vocabulary, so it makes no difference which labels are
        // rare. With candidates, it counts by its position among its event's.
        let table = match data.candidates {
            None => data.to_table(agents, shard.global_indices(), |label| label),
            Some(_) => shard.to_table(agents, shard.global_indices(), |report| shard.reports.labels[report].into()),
        };
        table.checksums(|agent| ids[agent], &mut sums);
    }
    sums
}

/// A checksum of the ids of the local events, and of the names of labels that are not in the list of all labels.
fn of_names(data: &WorkerData) -> u64 {
    let [first_event, first_cell] = [&data.shard.events, data.shard.cells().0].map(|space| u64::from(space.first));
    let events = hashes_of_ids(&data.events.ids, data.shard.events.first, 0..data.events.ids.len());
    let candidates = data.candidates.iter().flat_map(|names| {
        (0..data.shard.local_cells()).map(|cell| hash_of_text(first_cell + cell as u64, names.name(cell).as_bytes()))
    });
    let rare = data.set_aside.events().filter(|_| data.labels.names.is_empty()).flat_map(|event| {
        let hash = move |name: &str| hash_of_text(first_event + event as u64, name.as_bytes());
        data.set_aside.on_event(event).iter().map(move |rare| hash(&rare.name))
    });
    sum(events.chain(candidates).chain(rare))
}

/// The sizes and checksums of all workers' data.
pub fn fingerprint(mesh: &mut Mesh, data: &WorkerData) -> Result<Value> {
    let shard = &data.shard;
    let gold = shard.gold.iter().map(|&(event, position)| {
        let label = data.matrix.indices.get(usize::from(position)).copied().unwrap_or(position.into());
        mix((u64::from(shard.events.first + event) + 1) << 16 ^ u64::from(label))
    });
    let groups =
        data.groups.local.iter().map(|(agent, name)| hash_of_text(shard.agent_index(*agent as usize), name.as_bytes()));
    let (table, [names, gold, groups]) =
        (mesh.total(of_table(data))?, mesh.count([of_names(data), sum(gold), sum(groups)])?);

    let hex = |sum: u64| Value::from(format!("{sum:016x}"));
    let labels = if data.labels.names.is_empty() { &data.matrix.names } else { &data.labels.names };
    let mut checksums = json!({
        "reports": hex(table.reports.wrapping_add(names)),
        "links": hex(table.links),
        "gold": hex(gold),
        "labels": blake3::hash(labels.join("\0").as_bytes()).to_hex()[..16],
    });
    if data.groups.are_known {
        checksums["groups"] = hex(groups);
    }
    for (column, sum) in OPTIONAL_COLUMNS.iter().zip(table.optional).filter(|&(_, sum)| sum != 0) {
        checksums[column.name] = hex(sum);
    }
    Ok(json!({ "sizes": data.sizes, "checksums": checksums }))
}

#[cfg(test)]
mod tests {
    use corroborate_core::shard::Id;

    use super::*;

    #[test]
    fn ids_have_the_same_hashes_side_by_side_as_alone() {
        let numbers = (0..9).map(|digits| 7u64.pow(2 * digits).to_string());
        let texts: Vec<String> = numbers.chain((1..9).map(|length| "id".repeat(length * length % 7 + 1))).collect();
        let mut ids = Ids::default();
        texts.iter().for_each(|text| ids.push(Id::parse(text.as_bytes())));
        for positions in [0..0, 0..texts.len(), 2..3, 4..16] {
            let alone =
                positions.clone().map(|position| hash_of_text(50 + position as u64, texts[position].as_bytes()));
            assert!(hashes_of_ids(&ids, 50, positions).eq(alone));
        }
    }
}
