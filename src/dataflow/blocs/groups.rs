//! Joins the groups that the user knows of, where they overlap.

use crate::dataflow::{Loaded, Mesh};
use crate::error::Result;
use crate::model::blocs::Keyed;

/// The own agents that are in a group, each with the last agent that it is joined to. Groups that share an agent
/// are one.
pub fn components(mesh: &mut Mesh<'_>, data: &Loaded) -> Result<Vec<(u32, u32)>> {
    // Groups have the upper half of the keys, and agents the lowest.
    let key =
        |name: &str| bytemuck::pod_read_unaligned::<u64>(&blake3::hash(name.as_bytes()).as_bytes()[..8]) | 1 << 63;
    let members: Vec<(u32, Vec<u64>)> = (data.groups.chunk_by(|a, b| a.0 == b.0))
        .map(|rows| (rows[0].0, rows.iter().map(|row| key(&row.1)).collect()))
        .collect();
    join(mesh, data, &members)
}

/// The same for own agents, each with the keys of its groups, which have the highest bit set.
pub fn join(mesh: &mut Mesh<'_>, data: &Loaded, members: &[(u32, Vec<u64>)]) -> Result<Vec<(u32, u32)>> {
    let mut last: Vec<u64> = members.iter().map(|member| data.shard.agent_index(member.0 as usize)).collect();
    loop {
        // Asking for the last agent's own last one halves a chain in each turn.
        let (mut table, mut moved) = (Keyed::default(), 0);
        for ((agent, groups), &last) in members.iter().zip(&last) {
            for &key in groups.iter().chain(&[data.shard.agent_index(*agent as usize), last]) {
                let [most] = table.entry(key).or_insert([0]);
                *most = (last as i64).max(*most);
            }
        }
        mesh.max_by_key(&mut table)?;
        for ((_, groups), last) in members.iter().zip(&mut last) {
            let most = groups.iter().chain([&*last]).map(|key| table[key][0] as u64).max().unwrap_or(*last);
            moved += u64::from(std::mem::replace(last, most) != most);
        }
        if mesh.count([moved])? == [0] {
            return Ok(members.iter().zip(last).map(|(member, last)| (member.0, last as u32)).collect());
        }
    }
}
