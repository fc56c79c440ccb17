//! From blocs to the reports that were made in concert. Turnouts are judged by the owners of their events.

use super::find;
use crate::dataflow::{Loaded, Mesh, assemble};
use crate::error::Result;
use crate::math::fixed;
use crate::math::random::Random;
use crate::model::blocs::concert::{Concerted, Hearing, Suspicion};
use crate::model::blocs::{Crowd, Finding, Keyed, NO_BLOC, Turnouts, Voice, Vote, add, company, membership, pair};
use crate::shard::build::Collector;

/// The most times that blocs are merged for the company that they keep, and that their members are revised.
const MERGES: u64 = 4;
const REVISIONS: usize = 3;
/// The passes in which blocs' suspicion settles.
const PASSES: usize = 5;
/// How many blocs in concert are expected before any is seen, and the chance above which one is flagged.
const EXPECTED: f64 = 0.02;
const SURE: f64 = 0.8;
/// The reports that a worker sends at a time.
const CHUNK: usize = 1 << 18;

/// Takes each report, with its agent's bloc, to the owner of its event.
pub fn gather(mesh: &mut Mesh<'_>, data: &Loaded, blocs: &[u32]) -> Result<Turnouts> {
    let (shard, mut agent) = (&data.shard, 0);
    let chunks = (0..shard.reports.len()).step_by(CHUNK).map(|start| {
        let row = |report: usize| {
            while shard.reports.of(agent).end <= report {
                agent += 1;
            }
            [
                shard.events.global[shard.reports.events[report] as usize],
                blocs[agent],
                shard.reports.labels[report].into(),
            ]
        };
        (start..shard.reports.len().min(start + CHUNK)).map(row).collect()
    });
    let mut votes = Collector::new(data.events.partition.range(mesh.index()));
    let accept = |&[event, bloc, label]: &[u32; 3]| votes.push(event, Vote { bloc, label });
    assemble::shuffle(mesh, &data.events.partition, chunks, |row| row[0], accept)?;
    votes.finish(|sorted, kept| kept.extend_from_slice(sorted)).map(Turnouts)
}

/// Merges the blocs that keep company, and returns the turnouts of the merged ones.
fn merge_companions(mesh: &mut Mesh<'_>, data: &Loaded, blocs: &mut [u32], random: Random) -> Result<Turnouts> {
    for level in 0..MERGES {
        let turnouts = gather(mesh, data, blocs)?;
        let mut activity = company::activity(&turnouts);
        mesh.sum_by_key(&mut activity)?;
        let mut met = company::meetings(&turnouts, data.shard.events.first, &activity, random.keyed(u64::MAX - level));
        mesh.sum_by_key(&mut met.blocs)?;
        mesh.sum_by_key(&mut met.pairs)?;
        if !find::merge(mesh, company::mergers(&met, data.shard.sizes.reports), blocs)? {
            return Ok(turnouts);
        }
    }
    gather(mesh, data, blocs)
}

/// The turnouts in concert on own events, each with the log odds of its one voice.
fn judge(mesh: &mut Mesh<'_>, data: &Loaded, turnouts: &Turnouts) -> Result<Vec<(Concerted, f32)>> {
    let crowd = Crowd::new(&mesh.sum(&Crowd::tally(&data.shard, turnouts))?);
    let hearing = Hearing::new(&data.shard, turnouts, &crowd);
    let (mut suspicion, mut habits) = (Suspicion::default(), Keyed::default());
    let mut flagged = foldhash::HashSet::default();
    for pass in 0..=PASSES {
        let mut evidence = hearing.evidence(&suspicion, &habits);
        let own: Vec<f64> = mesh.sum_by_key(&mut evidence)?.values().map(|sums| Finding::of(sums).log_factor).collect();
        let findings = evidence.iter().map(|(&bloc, sums)| (bloc as u32, Finding::of(sums)));
        let findings: Vec<(u32, Finding)> = findings.collect();

        // A bloc must stand out among all that were tested, but less so where others plainly do.
        let [tested] = mesh.count([own.len() as u64])?;
        let chance = |log_factor: f64, expected: f64| 1.0 / (1.0 + tested as f64 / expected * (-log_factor).exp());
        let plain = own.iter().map(|&log_factor| fixed::from_real(chance(log_factor, EXPECTED))).sum();
        let plain = fixed::to_real(mesh.sum(&[plain])?[0]);
        let is_sure =
            |log_factor: f64| chance(log_factor, EXPECTED + (plain - chance(log_factor, EXPECTED)).max(0.0)) > SURE;
        flagged = findings.iter().filter(|row| is_sure(row.1.log_factor)).map(|row| row.0).collect();
        if pass < PASSES {
            suspicion = findings.into_iter().map(|(bloc, finding)| (bloc, finding.rates)).collect();
        }
        if pass + 1 == PASSES {
            // A bloc that is flagged for its turnouts on another worker's events may have lone reports here.
            let mut suspects: Keyed<2> = flagged.iter().map(|&bloc| (bloc.into(), [1, 0])).collect();
            if mesh.count([suspects.len() as u64])? == [0] {
                return Ok(Vec::new());
            }
            turnouts.0.values.iter().for_each(|vote| add(&mut suspects, vote.bloc, [0, 1]));
            mesh.sum_by_key(&mut suspects)?;
            suspects.retain(|_, [flags, _]| *flags > 0);
            let share = |bloc: u32| Some(suspects.get(&bloc.into())?[1] as f64 / data.shard.sizes.reports as f64);
            habits = hearing.habits(&suspicion, share);
            mesh.sum_by_key(&mut habits)?;
        }
    }
    let (found, mut records) = hearing.records(&suspicion, |bloc| flagged.contains(&bloc));
    mesh.sum_by_key(&mut records)?;
    Ok(found.into_iter().map(|found| (found, crowd.voice(records[&found.bloc.into()], found.line))).collect())
}

/// Lets the reports decide who belongs to the blocs in concert. Returns whether anyone has moved.
fn revise_members(mesh: &mut Mesh<'_>, data: &Loaded, blocs: &mut [u32], found: &[(Concerted, f32)]) -> Result<bool> {
    let shard = &data.shard;
    let mut lines = vec![[NO_BLOC, 0]; shard.events.len()];
    for on_event in found.chunk_by(|a, b| a.0.event == b.0.event) {
        let contrary = on_event.iter().map(|row| row.0).filter(|turnout| turnout.is_contrary);
        if let Some(turnout) = contrary.max_by_key(|turnout| (turnout.size, turnout.bloc)) {
            lines[shard.events.own.start + turnout.event as usize] = [turnout.bloc, turnout.line];
        }
    }
    data.event_routes.update(mesh, lines.as_flattened_mut(), 2)?;
    let mut totals = membership::tally(shard, blocs, &lines);
    mesh.sum_by_key(&mut totals)?;
    let moved = membership::revise(shard, blocs, &lines, &totals, |agent| data.group_of(agent).is_some());
    Ok(mesh.count([moved])? != [0])
}

/// The own reports that are part of a turnout in concert, and the blocs of own agents that have any.
fn voices(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    blocs: &[u32],
    found: &[(Concerted, f32)],
) -> Result<(Vec<Voice>, Keyed<1>)> {
    let (shard, mut flagged, mut turnouts) = (&data.shard, Keyed::default(), Keyed::default());
    for (turnout, weight) in found {
        add(&mut flagged, turnout.bloc, [1]);
        let parts =
            [weight / turnout.following as f32, 1.0 / turnout.following as f32].map(|part| part.to_bits().into());
        turnouts.insert(
            pair(shard.events.first + turnout.event, turnout.bloc),
            [1, turnout.line.into(), parts[0], parts[1]],
        );
    }
    blocs.iter().for_each(|&bloc| add(&mut flagged, bloc, [0]));
    mesh.sum_by_key(&mut flagged)?;
    flagged.retain(|_, count| count[0] > 0);
    let members = || blocs.iter().enumerate().filter(|row| flagged.contains_key(&(*row.1).into()));
    let key =
        |report: usize, bloc: u32| (report, pair(shard.events.global[shard.reports.events[report] as usize], bloc));
    let reports = || members().flat_map(|(agent, &bloc)| shard.reports.of(agent).map(move |report| key(report, bloc)));
    reports().for_each(|(_, key)| add(&mut turnouts, key, [0; 4]));
    mesh.sum_by_key(&mut turnouts)?;
    let voice = |(report, key): (usize, u64)| {
        let [is_found, line, weight, part] = turnouts[&key];
        let follows = line == i64::from(shard.reports.labels[report]);
        let [weight, part] = [weight, part].map(|bits| if follows { f32::from_bits(bits as u32) } else { 0.0 });
        (is_found > 0).then_some(Voice { report: report as u32, part, weight })
    };
    let voices = reports().filter_map(voice).collect();
    Ok((voices, flagged))
}

/// `heads` has the blocs of own agents, as the links and the known groups make them, and is left with the final ones.
/// `blocs` has their cores, which are tested.
pub fn screen(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    heads: &mut Vec<u32>,
    mut blocs: Vec<u32>,
    random: Random,
) -> Result<(Vec<Concerted>, Vec<Voice>)> {
    if data.shard.sizes.labels == 1 {
        return Ok(Default::default());
    }
    let turnouts = merge_companions(mesh, data, &mut blocs, random)?;
    let mut found = judge(mesh, data, &{ turnouts })?;
    if mesh.count([found.len() as u64])? == [0] {
        return Ok(Default::default());
    }
    for _ in 0..REVISIONS {
        if !revise_members(mesh, data, &mut blocs, &found)? {
            break;
        }
        let turnouts = gather(mesh, data, &blocs)?;
        found = judge(mesh, data, &turnouts)?;
    }
    let (voices, flagged) = voices(mesh, data, &blocs, &found)?;

    // Merged and revised blocs stay only where they have proved to act in concert.
    let key = |(&bloc, &head): (&u32, &u32)| match flagged.contains_key(&bloc.into()) {
        true => Some(pair(1, bloc)),
        false => (head != NO_BLOC).then_some(head.into()),
    };
    let keys: Vec<Option<u64>> = blocs.iter().zip(&*heads).map(key).collect();
    let head_of = find::heads(mesh, data, &keys, found.iter().map(|row| pair(1, row.0.bloc)))?;
    *heads = keys.into_iter().map(|key| key.map_or(NO_BLOC, |key| head_of[&key])).collect();
    let concerted = found.iter().map(|row| Concerted { bloc: head_of[&pair(1, row.0.bloc)], ..row.0 });
    // An agent that gives an event two labels may be all that is left of a bloc.
    let concerted = concerted.filter(|turnout| turnout.bloc != NO_BLOC).collect();
    Ok((concerted, voices))
}
