//! From links and known groups to blocs. A sweep or a level of merging reads each link once, and their number is
//! bounded.

use super::groups;
use crate::dataflow::{Loaded, Mesh};
use crate::error::Result;
use crate::math::random::{Random, mix};
use crate::model::blocs::{Keyed, NO_BLOC, Offers, add, links, pair};

/// The most sweeps at the start, and after each level of merging.
const SWEEPS: [u64; 2] = [15, 4];
const LEVELS: u64 = 5;
/// The links between blocs are counted for some blocs at a time, which bounds the table: in so many passes if every
/// link leads out of a leaky bloc.
const MOST_PASSES: u64 = 16;
/// Sweeps end when at most one in this many agents moves.
const SETTLED: u64 = 5000;

/// The head of each own agent's bloc; and the same without the agents who only hang on to theirs.
pub fn find(mesh: &mut Mesh<'_>, data: &Loaded, random: Random) -> Result<[Vec<u32>; 2]> {
    let shard = &data.shard;
    let mut blocs = shard.agents.global.clone();
    if shard.sizes.links > 0 {
        propagate(mesh, data, &mut blocs, SWEEPS[0], random.keyed(0))?;
        for level in 1..=LEVELS {
            if !merge_leaky(mesh, data, &mut blocs)? {
                break;
            }
            propagate(mesh, data, &mut blocs, SWEEPS[1], random.keyed(level))?;
        }
    }
    let is_linked = |agent: usize| !shard.link_ends(agent).is_empty();
    let mut keys: Vec<Option<u64>> = blocs[shard.agents.own.clone()]
        .iter()
        .enumerate()
        .map(|(agent, &bloc)| is_linked(agent).then_some(bloc.into()))
        .collect();
    groups::components(mesh, data)?.into_iter().for_each(|(agent, group)| keys[agent as usize] = Some(pair(1, group)));
    let heads = heads(mesh, data, &keys, [])?;
    let heads: Vec<u32> = keys.into_iter().map(|key| key.map_or(NO_BLOC, |key| heads[&key])).collect();

    let (ties, mut totals) = (links::ties(shard, &blocs), Keyed::default());
    heads.iter().zip(&ties).for_each(|(&head, tie)| add(&mut totals, head, [tie[0].into(), tie[1].into(), 1]));
    mesh.sum_by_key(&mut totals)?;
    let core = |(agent, (&head, tie)): (usize, (&u32, _))| {
        if links::is_core(tie, totals[&head.into()]) || data.group_of(agent).is_some() { head } else { NO_BLOC }
    };
    let cores = heads.iter().zip(ties).enumerate().map(core).collect();
    Ok([heads, cores])
}

/// The head of the agents that have each key, for own agents' keys and some more. One agent alone is no bloc.
pub fn heads(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    keys: &[Option<u64>],
    more: impl IntoIterator<Item = u64>,
) -> Result<foldhash::HashMap<u64, u32>> {
    let fold = |held: &mut [i64; 2], other: &[i64; 2]| *held = [held[0].min(other[0]), held[1] + other[1]];
    let mut table: Keyed<2> = more.into_iter().map(|key| (key, [i64::MAX, 0])).collect();
    for (agent, key) in keys.iter().enumerate().filter_map(|(agent, key)| Some((agent, (*key)?))) {
        let rank = pair(data.group_of(agent).is_none().into(), data.shard.agent_index(agent) as u32);
        fold(table.entry(key).or_insert([i64::MAX, 0]), &[rank as i64, 1]);
    }
    mesh.fold_by_key(&mut table, fold)?;
    Ok(table.into_iter().map(|(key, [rank, agents])| (key, if agents > 1 { rank as u32 } else { NO_BLOC })).collect())
}

/// Sweeps until next to no agent moves. Merging makes up for those that still would.
fn propagate(mesh: &mut Mesh<'_>, data: &Loaded, blocs: &mut [u32], sweeps: u64, random: Random) -> Result<()> {
    let shard = &data.shard;
    for random in (0..sweeps).map(|sweep| random.keyed(sweep)) {
        let sample = links::sample(shard, blocs, random.keyed(0));
        let heavy = links::heavy(shard, &mesh.all_to_all(|_| &sample)?.concat());
        let next = links::sweep(shard, blocs, &heavy, random.keyed(1));
        let own = blocs[shard.agents.own.clone()].iter_mut().zip(next);
        let moved = own.map(|(bloc, next)| u64::from(std::mem::replace(bloc, next) != next)).sum();
        data.agent_routes.update(mesh, blocs, 1)?;
        if mesh.count([moved])?[0] * SETTLED <= shard.sizes.agents {
            break;
        }
    }
    Ok(())
}

/// Returns whether any blocs have merged.
fn merge_leaky(mesh: &mut Mesh<'_>, data: &Loaded, blocs: &mut [u32]) -> Result<bool> {
    let shard = &data.shard;
    let mut volumes = links::volumes(shard, blocs);
    blocs[..shard.agents.own.start]
        .iter()
        .chain(&blocs[shard.agents.own.end..])
        .for_each(|&bloc| add(&mut volumes, bloc, [0; 2]));
    let leaking =
        mesh.sum_by_key(&mut volumes)?.values().filter(|bloc| links::is_leaky(bloc)).map(|bloc| bloc[1] as u64).sum();
    let (passes, mut offers) =
        ((MOST_PASSES * mesh.count([leaking])?[0]).div_ceil(2 * shard.sizes.links), Offers::default());
    for pass in 0..passes {
        let mut leaks = links::leaks(shard, blocs, &volumes, |bloc| mix(bloc.into()) % passes == pass);
        mesh.sum_by_key(&mut leaks)?;
        offers.0.extend(links::mergers(shard, &leaks, &volumes).0);
    }
    drop(volumes);
    let has_merged = merge(mesh, offers, &mut blocs[shard.agents.own.clone()])?;
    data.agent_routes.update(mesh, blocs, 1).map(|()| has_merged)
}

/// Has each bloc of own agents take the best offer of any worker, and follows the chains that this makes, which
/// must have no circle. Returns whether there was any offer.
pub fn merge(mesh: &mut Mesh<'_>, Offers(mut targets): Offers, blocs: &mut [u32]) -> Result<bool> {
    if mesh.count([targets.len() as u64])? == [0] {
        return Ok(false);
    }
    blocs.iter().filter(|&&bloc| bloc != NO_BLOC).for_each(|&bloc| add(&mut targets, bloc, [0]));
    mesh.max_by_key(&mut targets)?;
    targets.retain(|_, offer| Offers::target(offer[0]).is_some());
    loop {
        let (mut table, mut moved) = (targets.clone(), 0);
        targets.values().filter_map(|offer| Offers::target(offer[0])).for_each(|target| add(&mut table, target, [0]));
        mesh.max_by_key(&mut table)?;
        for offer in targets.values_mut() {
            let onward = Offers::target(offer[0]).map_or(0, |target| table[&target.into()][0]);
            if Offers::target(onward).is_some() {
                (*offer, moved) = ([onward], moved + 1);
            }
        }
        if mesh.count([moved])? == [0] {
            break;
        }
    }
    for bloc in blocs {
        *bloc = targets.get(&(*bloc).into()).and_then(|offer| Offers::target(offer[0])).unwrap_or(*bloc);
    }
    Ok(true)
}
