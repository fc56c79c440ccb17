//! Measures the memory of this process, and refuses runs that would not fit.

use corroborate_core::error::{Error, Result, shown_bytes};
use corroborate_core::shard::Sizes;
use corroborate_core::system::kilobytes;
use corroborate_mesh::Mesh;
use corroborate_mesh::cluster::host::Host;

/// How a job is spread over processes and threads.
#[derive(Clone, Copy)]
pub struct Topology {
    pub processes: usize,
    pub threads: usize,
    /// Each process's share of the memory in bytes, if several processes run on one machine.
    pub memory: Option<u64>,
}

impl Topology {
    pub fn of(mesh: &Mesh) -> Self {
        Self { processes: mesh.processes(), threads: mesh.threads, memory: mesh.control.memory.get().copied() }
    }
}

/// The peak resident memory of this process, if the system reports it.
pub fn peak() -> Option<u64> {
    kilobytes("/proc/self/status", "VmHWM:")
}

/// The current resident memory of this process.
pub fn resident() -> Option<u64> {
    kilobytes("/proc/self/status", "VmRSS:")
}

/// The smallest of the machine's memory, the limits of this process's cgroups, and the process's own limit.
pub fn limit() -> Option<u64> {
    Host::find().memory_for_each(1)
}

/// Refuses a run that needs more memory than it may use, because it would be killed, perhaps after hours. `given` is
/// the user's limit, which overrides the system's.
pub fn admit(sizes: &Sizes, needed: u64, topology: Topology, given: Option<u64>) -> Result<()> {
    match given.or(topology.memory).or_else(limit) {
        Some(limit) if needed > limit => Err(Error::data(format!(
            "{} reports with {} labels and {} links need about {} of memory in each process, and {} are allowed. Check \
             that the label column is the right one; or use more machines, or raise the limit (--memory-limit overrides this check)",
            sizes.reports,
            sizes.labels,
            sizes.links,
            shown_bytes(needed),
            shown_bytes(limit)
        ))),
        _ => Ok(()),
    }
}
