//! Moves reports and links to the owners of their agents, and makes CSR rows of them there.

use std::cmp::Reverse;

use bytemuck::{Pod, Zeroable};

use crate::dataflow::Mesh;
use crate::error::Result;
use crate::input::Counts;
use crate::shard::Partition;
use crate::shard::build::{Collector, LinkEnd, Report, Rows};

/// Each own agent's distinct neighbours.
pub fn links(mesh: &mut Mesh, partition: &Partition, chunks: Vec<Vec<LinkEnd>>) -> Result<Rows<u32>> {
    let mut collector = Collector::new(partition.range(mesh.index()));
    let ends = chunks.into_iter().flatten().flat_map(|[a, b]| [[a, b], [b, a]]);
    mesh.shuffle(ends.map(|end| (partition.owner(end[0]), end)), |[agent, other]| collector.push(agent, other))?;
    collector.finish(|sorted, kept| kept.extend(sorted.chunk_by(|a, b| a == b).map(|same| same[0])))
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Timed {
    report: Report,
    /// The bits of an `i128`.
    time: [u32; 4],
}

/// Each own agent's distinct reports: their events, and their labels. With times, only the latest on an event.
pub fn reports(
    mesh: &mut Mesh,
    partition: &Partition,
    chunks: Vec<Vec<Report>>,
    times: Vec<Vec<i128>>,
    counts: &mut Counts,
) -> Result<(Rows<u32>, Vec<u32>)> {
    let (own, mut labels) = (partition.range(mesh.index()), Vec::new());
    let is_timed = mesh.any(!times.is_empty())?;
    let reports = chunks.into_iter().flatten().map(|report| (partition.owner(report.agent), report));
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
    if !is_timed {
        let mut collector = Collector::new(own);
        mesh.shuffle(reports, |Report { agent, event, label }| collector.push(agent, (event, label)))?;
        return Ok((collector.finish(keep)?, labels));
    }
    let (mut collector, mut latest, mut superseded) = (Collector::new(own), Vec::new(), 0);
    let timed = reports.zip(times.into_iter().flatten());
    let timed = timed.map(|((to, report), time)| (to, Timed { report, time: bytemuck::cast(time) }));
    mesh.shuffle(timed, |Timed { report, time }| {
        collector.push(report.agent, (report.event, Reverse(bytemuck::cast::<_, i128>(time)), report.label));
    })?;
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
