//! Helps the program run under `ulimit -v`. That limits the address space that a process reserves, and not the memory
//! that it really uses.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use corroborate_core::error::{Error, Result, shown_bytes};
use corroborate_core::system::{has_allocation_limit, kilobytes};
use rustix::process::{Resource, getrlimit};
use signal_hook::consts::SIGABRT;

use crate::job::run::memory::Topology;

const GLIBC_ARENAS: &str = "MALLOC_ARENA_MAX";
/// The size of a thread's stack, with its guard pages.
const BYTES_PER_THREAD: u64 = 2100 << 10;
/// The number of threads that listen for peers, monitor them, and show progress.
const HELPER_THREADS: usize = 4;
/// The least that is left for the data and its buffers.
const MIN_HEAP: u64 = 40 << 20;

fn limit() -> Option<u64> {
    getrlimit(Resource::As).current
}

/// If there is a limit, replaces this process by a new run of the program in which the allocator reserves less.
///
/// By default glibc reserves 64 MiB for each thread, for as long as it can. What is left for the next thread is then a
/// matter of chance, and a thread that gets its stack but nothing more crashes. A restart is needed because glibc reads
/// its settings before `main` begins. If the restart fails, the program carries on as it is.
pub fn restart_with_small_reserves(args: &[OsString]) {
    if !cfg!(target_os = "linux") || limit().is_none() || std::env::var_os(GLIBC_ARENAS).is_some() {
        return;
    }
    let (Ok(program), [name, arguments @ ..]) = (std::env::current_exe(), args) else { return };
    let _ = Command::new(program).arg0(name).args(arguments).env(GLIBC_ARENAS, "1").exec();
}

/// Makes a failed allocation end the process with exit code 1, if there is a limit. Rust prints a message and aborts in
/// that case. But reaching a limit is not a crash, so it should not leave a core dump.
pub fn exit_when_out_of_memory() {
    if has_allocation_limit() {
        // If this fails, the process aborts as usual.
        let _ = signal_hook::flag::register_conditional_shutdown(SIGABRT, 1, Arc::new(true.into()));
    }
}

/// Fails if the threads of a job would not fit under the limit. Call this before any of them is started.
pub fn check_room(topology: Topology) -> Result<()> {
    let Some(limit) = limit() else { return Ok(()) };
    // A process has two threads for each of its peers.
    let threads = topology.threads + 2 * (topology.processes - 1) + HELPER_THREADS;
    let reserved = kilobytes("/proc/self/status", "VmSize:").unwrap_or(0);
    let needed = reserved + threads as u64 * BYTES_PER_THREAD + MIN_HEAP;
    if needed <= limit {
        return Ok(());
    }
    let [needed, limit] = [needed, limit].map(shown_bytes);
    let cause = format!("a process needs {needed} of address space before it reads any data, and may have {limit}");
    Err(Error::not_started("the workers", cause))
}
