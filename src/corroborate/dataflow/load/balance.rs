//! Partitions agents and events into ranges of about equal work.
//!
//! At this point nobody knows how much work an index stands for, because any worker may have read its rows. So every
//! worker draws a random sample of its rows. Each worker collects the samples for one stretch of the indices, and finds
//! the cuts that fall in that stretch. Each share is then accurate to about 3%, however skewed the ids are.

use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::{Partition, Workload};
use corroborate_mesh::Mesh;

/// The cost of an agent and of a report in one round, relative to the cost of one end of a link.
const AGENT_WORK: u64 = 16;
const REPORT_WORK: u32 = 8;
/// The cost of an event to its owner, relative to the cost of one report on it.
const EVENT_WORK: u64 = 4;
/// The number of samples for each worker, and the minimum for the whole job.
const SAMPLES: u64 = 1 << 10;
const MIN_SAMPLES: u64 = 1 << 16;

/// Partitions `count` indices. Each costs `base`, plus whatever the `loads` of all workers add to it.
fn balance(
    mesh: &mut Mesh,
    count: u64,
    block: u32,
    base: u64,
    loads: impl Iterator<Item = Workload> + Clone,
) -> Result<Partition> {
    let workers = mesh.workers();
    if workers == 1 {
        return Ok(Partition::even(count, 1));
    }
    let total = mesh.total(loads.clone().map(|load| u64::from(load.work)).sum::<u64>())?;
    let stride = (total / (SAMPLES * workers as u64).max(MIN_SAMPLES)).clamp(1, u32::MAX.into());
    // The gaps between samples are random. Fixed gaps could coincide with a regular pattern in the rows.
    let mut random = Random::new(mesh.index() as u64, "balance");
    let mut gap = || 1 + random.below(2 * stride - 1) as i64;
    let mut due = gap();
    let stretches = Partition::even(count.div_ceil(block.into()), workers);
    let mut samples = Vec::new();
    loads.for_each(|Workload { index, work }| {
        due -= i64::from(work);
        while due <= 0 {
            samples.push((stretches.owner(index / block), index));
            due += gap();
        }
    });
    let mut samples = mesh.shuffled(samples)?;
    samples.sort_unstable();
    let samples: Vec<_> = samples.into_iter().map(|index| Workload { index, work: stride as u32 }).collect();
    let blocks = stretches.range(mesh.index());
    let [start, end] =
        [blocks.start, blocks.end].map(|number| (u64::from(number) * u64::from(block)).min(count) as u32);
    let works = mesh.all_gather([base * u64::from(end - start) + stride * samples.len() as u64])?;
    let work = [works[..mesh.index()].iter().sum(), works.iter().sum()];
    let lengths = mesh.sum(&Partition::balanced_lengths(start..end, block, base, &samples, work, workers))?;
    Ok(Partition::from_lengths(lengths.into_iter().map(|length| length as u32)))
}

/// Partitions the agents. `reports` and `link_ends` yield pairs of an agent and a number of rows that this worker holds
/// for it. An agent may appear many times.
pub fn balance_agents(
    mesh: &mut Mesh,
    count: u64,
    block: u32,
    reports: impl Iterator<Item = (u32, u32)> + Clone,
    link_ends: impl Iterator<Item = (u32, u32)> + Clone,
) -> Result<Partition> {
    let reports = reports.map(|(index, reports)| Workload { index, work: reports.saturating_mul(REPORT_WORK) });
    balance(mesh, count, block, AGENT_WORK, reports.chain(link_ends.map(|(index, work)| Workload { index, work })))
}

/// Partitions the events. `reported` yields the event of each report that this worker holds.
pub fn balance_events(mesh: &mut Mesh, count: u64, reported: impl Iterator<Item = u32> + Clone) -> Result<Partition> {
    balance(mesh, count, 1, EVENT_WORK, reported.map(|index| Workload { index, work: 1 }))
}
