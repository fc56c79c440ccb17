//! From the reports alone to blocs of agents who copy each other. Their reports of one label are one voice.

use std::collections::BTreeMap;

use super::{find, groups, screen};
use crate::dataflow::{Loaded, Mesh};
use crate::error::Result;
use crate::math::random::{Random, mix};
use crate::model::blocs::concert::Concerted;
use crate::model::blocs::copying::{self, Sorting};
use crate::model::blocs::{Keyed, NO_BLOC, Turnouts, Voice, add, pair, unpair};

/// The totals of [`copying::meetings`] for the pairs that are put together here.
fn meetings(mesh: &mut Mesh<'_>, reports: &Turnouts, sorting: Sorting<'_>) -> Result<Keyed<3>> {
    let mut shared = copying::shared(reports, sorting);
    mesh.sum_by_key(&mut shared)?;
    let mut suspects: Keyed<1> = copying::suspects(&{ shared }).map(|agent| (agent.into(), [1])).collect();
    if mesh.count([suspects.len() as u64])? == [0] {
        return Ok(Keyed::default());
    }
    reports.0.values.iter().for_each(|vote| add(&mut suspects, vote.bloc, [0]));
    mesh.sum_by_key(&mut suspects)?;
    mesh.sum_by_key(&mut copying::meetings(reports, |agent| suspects[&agent.into()][0] > 0, sorting))
}

/// The own agents who have an `excess` of odd labels in common with others, each with a number that its bloc shares.
fn tie(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    met: &Keyed<3>,
    excess: f64,
    is_free: &dyn Fn(usize) -> bool,
) -> Result<Vec<(u32, u32)>> {
    let mut ties = vec![Vec::new(); mesh.workers()];
    for (&key, _) in met.iter().filter(|row| copying::is_copying(*row.1, excess)) {
        <[u32; 2]>::from(unpair(key))
            .into_iter()
            .for_each(|agent| ties[data.agents.partition.owner(agent)].push([agent.into(), mix(key) | 1 << 63]));
    }
    let mut members: BTreeMap<u32, Vec<u64>> = BTreeMap::new();
    for [agent, tie] in mesh.all_to_all(|to| &ties[to])?.into_iter().flatten() {
        members.entry(agent as u32 - data.shard.agents.first).or_default().push(tie);
    }
    members.retain(|&agent, _| is_free(agent as usize));
    groups::join(mesh, data, &members.into_iter().collect::<Vec<_>>())
}

fn find_copiers(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    is_free: impl Fn(usize) -> bool,
    order: Random,
) -> Result<Vec<(u32, u32)>> {
    let shard = &data.shard;
    let reports = screen::gather(mesh, data, &shard.agents.global[shard.agents.own.clone()])?;
    let mut met = meetings(mesh, &reports, Sorting { order, blocs: &Keyed::default() })?;
    let plain = tie(mesh, data, &met, copying::PLAIN_EXCESS, &|_| true)?;
    if mesh.count([plain.len() as u64])? != [0] {
        let mut blocs: Keyed<1> =
            plain.iter().map(|&(agent, bloc)| (shard.agent_index(agent as usize), [i64::from(bloc) + 1])).collect();
        reports.0.values.iter().for_each(|vote| add(&mut blocs, vote.bloc, [0]));
        mesh.max_by_key(&mut blocs)?;
        blocs.retain(|_, bloc| bloc[0] > 0);
        met = meetings(mesh, &reports, Sorting { order, blocs: &blocs })?;
    }
    tie(mesh, data, &met, copying::LEAST_EXCESS, &is_free)
}

/// Adds the blocs of copiers to those that were found otherwise, whose members stay where they are if in concert.
pub fn add_copiers(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    heads: &mut Vec<u32>,
    concerted: &mut Vec<Concerted>,
    voices: &mut Vec<Voice>,
    random: Random,
) -> Result<()> {
    let (shard, mut flagged) = (&data.shard, Keyed::default());
    concerted.iter().for_each(|turnout| add(&mut flagged, turnout.bloc, [1]));
    heads.iter().for_each(|&head| add(&mut flagged, head, [0]));
    mesh.sum_by_key(&mut flagged)?;
    let copiers = find_copiers(mesh, data, |agent| flagged[&heads[agent].into()] == [0], random)?;
    if mesh.count([copiers.len() as u64])? == [0] {
        return Ok(());
    }
    let mut keys: Vec<Option<u64>> = heads.iter().map(|&head| (head != NO_BLOC).then_some(head.into())).collect();
    copiers.iter().for_each(|&(agent, bloc)| keys[agent as usize] = Some(pair(1, bloc)));
    let head_of = find::heads(mesh, data, &keys, [])?;
    *heads = keys.into_iter().map(|key| key.map_or(NO_BLOC, |key| head_of[&key])).collect();

    let mut blocs = vec![NO_BLOC; heads.len()];
    copiers.iter().for_each(|&(agent, _)| blocs[agent as usize] = heads[agent as usize]);
    let turnouts = screen::gather(mesh, data, &blocs)?;
    for event in 0..turnouts.events() {
        for turnout in turnouts.on(event) {
            let (bloc, size) = (turnout.bloc(), turnout.size() as u32);
            let with = |(line, following): (u32, usize)| Concerted {
                event: event as u32,
                bloc,
                line,
                size,
                following: following as u32,
                is_contrary: false,
            };
            concerted.extend(turnout.counts().filter(|row| row.1 > 1).map(with));
        }
    }
    concerted.sort_by_key(|turnout| (turnout.event, turnout.bloc, turnout.line));

    let key = |report: usize, bloc: u32| (report as u32, pair(shard.cells().0.global[shard.cell(report)], bloc));
    let members = || blocs.iter().enumerate().filter(|row| *row.1 != NO_BLOC);
    let reports = || members().flat_map(|(agent, &bloc)| shard.reports.of(agent).map(move |report| key(report, bloc)));
    let mut alike = Keyed::default();
    reports().for_each(|(_, key)| add(&mut alike, key, [1]));
    mesh.sum_by_key(&mut alike)?;
    let voice = |(report, key): (u32, u64)| {
        Some(Voice { report, part: 1.0 / alike[&key][0] as f32, weight: 0.0 }).filter(|voice| voice.part < 1.0)
    };
    voices.extend(reports().filter_map(voice));
    voices.sort_by_key(|voice| voice.report);
    Ok(())
}
