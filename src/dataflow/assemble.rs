//! Moves reports and links to the owners of their agents, and makes CSR rows of them there.

use std::cmp::Reverse;

use bytemuck::{Pod, Zeroable};

use super::Mesh;
use crate::error::Result;
use crate::input::Counts;
use crate::shard::Partition;
use crate::shard::build::{Collector, LinkEnd, Report, Rows};

/// The cost of an agent and of a report in a round, where a link end costs 1.
const AGENT_WORK: i64 = 16;
const REPORT_WORK: i64 = 8;

/// Cuts the agents so that all workers have about the same to do in a round.
pub fn balance(mesh: &mut Mesh<'_>, agents: u64, reports: &[Vec<Report>], links: &[Vec<LinkEnd>]) -> Result<Partition> {
    let size = Partition::bucket_size(agents);
    let (shift, mut work) = (size.ilog2(), vec![0; agents.div_ceil(size.into()) as usize]);
    reports.iter().flatten().for_each(|report| work[(report.agent >> shift) as usize] += REPORT_WORK);
    links.iter().flatten().flatten().for_each(|agent| work[(agent >> shift) as usize] += 1);
    let work: Vec<i64> = mesh.sum(&work)?.iter().map(|work| work + AGENT_WORK * i64::from(size)).collect();
    Ok(Partition::balanced(agents, &work, mesh.workers()))
}

/// Sends rows to the owners of their agents, or events, a chunk at a time, so that few are ever in flight.
pub(super) fn shuffle<Row: Pod>(
    mesh: &mut Mesh<'_>,
    partition: &Partition,
    mut chunks: impl ExactSizeIterator<Item = Vec<Row>>,
    agent: impl Fn(&Row) -> u32,
    mut accept: impl FnMut(&Row),
) -> Result<()> {
    let (worker, mut parts) = (mesh.index(), vec![Vec::new(); mesh.workers()]);
    for _ in 0..mesh.all_gather(&chunks.len())?.into_iter().max().unwrap_or(0) {
        chunks.next().into_iter().flatten().for_each(|row| parts[partition.owner(agent(&row))].push(row));
        let mut outbox = mesh.outbox();
        for (to, part) in parts.iter_mut().enumerate().filter(|(_, part)| !part.is_empty()) {
            if to == worker {
                part.iter().for_each(&mut accept)
            } else {
                outbox.table(to, 0, 1, part)
            }
            part.clear();
        }
        mesh.exchange(outbox)?.iter().flat_map(|parcel| parcel.values()).for_each(&mut accept);
    }
    Ok(())
}

/// Each own agent's distinct neighbours.
pub fn links(mesh: &mut Mesh<'_>, partition: &Partition, chunks: Vec<Vec<LinkEnd>>) -> Result<Rows<u32>> {
    let mut collector = Collector::new(partition.range(mesh.index()));
    let both_ends =
        |chunk: Vec<LinkEnd>| chunk.iter().map(|&[a, b]| [[a, b], [b, a]]).collect::<Vec<_>>().into_flattened();
    shuffle(
        mesh,
        partition,
        chunks.into_iter().map(both_ends),
        |end| end[0],
        |&[agent, other]| collector.push(agent, other),
    )?;
    collector.finish(|sorted, kept| kept.extend(sorted.chunk_by(|a, b| a == b).map(|same| same[0])))
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Timed(Report, [u32; 4]);

/// Each own agent's distinct reports: their events, and their labels. With times, only the latest on an event.
pub fn reports(
    mesh: &mut Mesh<'_>,
    partition: &Partition,
    chunks: Vec<Vec<Report>>,
    times: Vec<Vec<i128>>,
    counts: &mut Counts,
) -> Result<(Rows<u32>, Vec<u32>)> {
    let (own, mut labels) = (partition.range(mesh.index()), Vec::new());
    let [timed] = mesh.count([times.len() as u64])?;
    let mut keep = |sorted: &[(u32, u32)], events: &mut Vec<u32>| {
        for (i, &(event, label)) in sorted.iter().enumerate() {
            if i > 0 && sorted[i - 1] == (event, label) {
                counts.repeated_reports += 1;
                continue;
            }
            counts.conflicting_reports += u64::from(i > 0 && sorted[i - 1].0 == event);
            events.push(event);
            labels.push(label);
        }
    };
    if timed == 0 {
        let mut collector = Collector::new(own);
        shuffle(
            mesh,
            partition,
            chunks.into_iter(),
            |row| row.agent,
            |row| collector.push(row.agent, (row.event, row.label)),
        )?;
        return Ok((collector.finish(keep)?, labels));
    }
    let with_times = |(chunk, times): (Vec<Report>, Vec<i128>)| {
        chunk.into_iter().zip(times).map(|(row, time)| Timed(row, bytemuck::cast(time))).collect()
    };
    let (mut collector, mut latest, mut superseded) = (Collector::new(own), Vec::new(), 0);
    shuffle(
        mesh,
        partition,
        chunks.into_iter().zip(times).map(with_times),
        |row: &Timed| row.0.agent,
        |&Timed(row, time)| {
            collector.push(row.agent, (row.event, Reverse(bytemuck::cast::<_, i128>(time)), row.label));
        },
    )?;
    let events = collector.finish(|sorted, events| {
        latest.clear();
        for on_event in sorted.chunk_by(|a, b| a.0 == b.0) {
            // An earlier row with the latest label is a repeat.
            let stands =
                |label: u32| on_event.iter().take_while(|row| row.1 == on_event[0].1).any(|row| row.2 == label);
            latest.extend(on_event.iter().filter(|row| stands(row.2)).map(|row| (row.0, row.2)));
        }
        superseded += (sorted.len() - latest.len()) as u64;
        latest.sort_unstable();
        keep(&latest, events);
    })?;
    counts.superseded_reports = superseded;
    Ok((events, labels))
}
