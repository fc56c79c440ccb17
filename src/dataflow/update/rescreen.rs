//! Looks for blocs in the changed data, exactly as a fresh run does, and adds what that disturbs.

use super::splice::Spliced;
use super::verdicts::not_revisable;
use crate::dataflow::Mesh;
use crate::error::Result;
use crate::settings::Settings;

/// The most comparisons between neighbours' reports that are made to spare the search.
const MOST_QUESTIONS: u64 = 1 << 20;
/// A fit that has counted this share of the reports otherwise than they now count is made again.
const MISLED: f64 = 0.005;

/// Whether a batch may have to do with a bloc in concert: the model has one, a disturbed agent is in a known group,
/// or it gives an event the same label as one of its neighbours does.
pub fn is_called_for(mesh: &mut Mesh<'_>, spliced: &mut Spliced) -> Result<bool> {
    let Spliced { engine, agents, .. } = spliced;
    let has_concert = engine.model.revisable().ok_or_else(not_revisable)?.in_concert().contains(&1);
    let (data, agents) = (&*engine.data, || agents.iter().map(|&agent| agent as usize));
    let shard = &data.shard;
    let is_suspect = has_concert || agents().any(|agent| data.group_of(agent).is_some());
    let count = agents().map(|agent| (shard.link_ends(agent).len() * shard.reports.of(agent).len()) as u64).sum();
    let [suspects, count] = mesh.count([is_suspect.into(), count])?;
    if suspects > 0 || count > MOST_QUESTIONS {
        return Ok(true);
    }
    let said = |report: usize| {
        [shard.events.global[shard.reports.events[report] as usize], shard.reports.labels[report].into()]
    };
    let mut questions = vec![Vec::new(); mesh.workers()];
    for agent in agents() {
        for other in shard.neighbours(agent).iter().map(|&other| shard.agents.global[other as usize]) {
            let asked = shard.reports.of(agent).map(said).map(|[event, label]| [other, event, label]);
            questions[data.agents.partition.owner(other)].extend(asked);
        }
    }
    let agrees = |&[agent, event, label]: &[u32; 3]| {
        let reports = shard.reports.of((agent - shard.agents.first) as usize);
        let before =
            shard.reports.events[reports.clone()].partition_point(|&e| shard.events.global[e as usize] < event);
        reports.skip(before).map(said).take_while(|row| row[0] == event).any(|row| row[1] == label)
    };
    let has_echo = mesh.all_to_all(|to| &questions[to])?.iter().flatten().any(agrees);
    Ok(mesh.count([has_echo.into()])? != [0])
}

/// Returns how many reports now count otherwise.
pub fn rescreen(mesh: &mut Mesh<'_>, spliced: &mut Spliced, settings: &Settings) -> Result<u64> {
    let marks = spliced.engine.model.revisable().ok_or_else(not_revisable)?.in_concert().to_vec();
    let changed = spliced.engine.screen(mesh, settings)?;
    let (data, now) = (&*spliced.engine.data, spliced.engine.model.revisable().ok_or_else(not_revisable)?.in_concert());
    let (shard, mut agent) = (&data.shard, 0);
    let (mut events, mut counts) = (vec![Vec::new(); mesh.workers()], [0; 2]);
    for report in changed.into_iter().map(|report| report as usize) {
        let event = shard.events.global[shard.reports.events[report] as usize];
        events[data.events.partition.owner(event)].push(event);
        if marks[report] != now[report] {
            agent = shard.reports.agent_of(report, agent);
            spliced.agents.push(agent as u32);
            counts = [counts[0] + 1, counts[1] + u64::from(spliced.old_reports.contains(report as u32))];
        }
    }
    spliced.events.extend(mesh.all_to_all(|to| &events[to])?.iter().flatten().map(|event| event - shard.events.first));
    let [reweighed, old] = mesh.count(counts)?;
    spliced.refitted = data.candidates.is_none() && old as f64 > MISLED * shard.sizes.reports as f64;
    Ok(reweighed)
}
