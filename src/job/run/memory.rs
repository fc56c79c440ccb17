//! How much memory a run needs, may use and has used. `docs/performance.md` checks the formulas against runs.

use crate::cluster::host::{Host, kilobytes};
use crate::dataflow::Mesh;
use crate::error::{Error, Result};
use crate::model;
use crate::settings::{Form, Settings};
use crate::shard::Sizes;

/// How a job is spread.
#[derive(Clone, Copy)]
pub struct Topology {
    pub processes: usize,
    pub threads: usize,
    /// The bytes for each process, where several draw on the same memory.
    pub memory: Option<u64>,
}

impl Topology {
    pub fn of(mesh: &Mesh) -> Self {
        Self {
            processes: mesh.workers() / mesh.threads,
            threads: mesh.threads,
            memory: mesh.control.memory.get().copied(),
        }
    }
}

/// The peak bytes of a process, if links and reports pay no heed to the order of ids, which is the worst case.
pub fn estimate(settings: &Settings, sizes: &Sizes, topology: Topology) -> u64 {
    let workers = (topology.processes * topology.threads) as f64;
    let [agents, events, reports, link_ends] =
        [sizes.agents, sizes.events, sizes.reports, 2 * sizes.links].map(|count| count as f64 / workers);
    // A worker has copies of those of the others' rows that its own links or reports happen to touch.
    let copies = |own: f64, touches: f64| own * (workers - 1.0) * -(-touches / (own * workers)).exp_m1();
    let form = model::admit(settings, sizes).unwrap_or(Form::Candidates);
    // At worst every other report has a candidate of its own.
    let labels =
        if form == Form::Matrix { sizes.labels as f64 } else { (sizes.labels as f64).min(1.0 + reports / events) };
    let (agent_copies, event_copies, needs) =
        (copies(agents, link_ends), copies(events, reports), model::footprint(settings, sizes, form));
    let names = if form == Form::Matrix { 0.0 } else { 24.0 * reports + 200.0 * (sizes.labels as f64).min(reports) };

    let loading = 16.0 * reports + 8.0 * link_ends + 24.0 * (agents + events + agent_copies + event_copies);
    let shard = 6.0 * reports + 4.0 * link_ends + 20.0 * agents + 12.0 * events + 8.0 * (agent_copies + event_copies);
    let tables = needs.voice * (agents + 2.0 * agent_copies) + labels * (16.0 * events + 20.0 * event_copies);
    let rounds = shard
        + tables
        + needs.agent * agents
        + needs.report * reports
        + needs.fixed
        + needs.event * (events + event_copies);
    // The allocator holds on to a seventh more, and to some of what was freed in the last second. Each worker has
    // buffers for each other process.
    let (held, buffers) = (names + loading.max(rounds), 6e6 * (topology.processes - 1) as f64);
    (16e6 + topology.threads as f64 * (16e6 + buffers + 1.15 * held + (0.3 * held).min(45e6))) as u64
}

/// The most that this process has held, where the system tells.
pub fn peak() -> Option<u64> {
    kilobytes("/proc/self/status", "VmHWM:")
}

/// What this process holds now.
pub fn resident() -> Option<u64> {
    kilobytes("/proc/self/status", "VmRSS:")
}

/// The least of the machine's memory, the limits of this process's cgroups, and its own.
pub fn limit() -> Option<u64> {
    Host::find().memory_for_each(1)
}

pub fn shown(bytes: u64) -> String {
    if bytes < 1_000_000_000 {
        format!("{} MB", bytes.div_ceil(1_000_000))
    } else {
        format!("{:.1} GB", bytes as f64 / 1e9)
    }
}

/// Refuses a run that would be killed for its memory, perhaps hours from now.
pub fn admit(settings: &Settings, sizes: &Sizes, topology: Topology, given: Option<u64>) -> Result<()> {
    let needed = estimate(settings, sizes, topology);
    match given.or(topology.memory).or_else(limit) {
        Some(limit) if needed > limit => Err(Error::data(format!(
            "{} reports with {} labels and {} links need about {} of memory in each process, and {} are allowed. Check \
             that the label column is the right one; or use more machines, or raise the limit (--memory-limit overrides this check)",
            sizes.reports,
            sizes.labels,
            sizes.links,
            shown(needed),
            shown(limit)
        ))),
        _ => Ok(()),
    }
}
