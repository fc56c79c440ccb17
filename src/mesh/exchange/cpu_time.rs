//! Measures the processor time of the workers, and the *critical path* through it.
//!
//! No worker passes a barrier before the busiest one has reached it. So even with a core for each worker, a job takes
//! at least the sum over its barriers of the busiest worker's time. Suppose that two workers need 3 and 1 seconds to
//! reach one barrier, and 1 and 2 seconds to reach the next. They have used 7 seconds, and the critical path is 5.
//!
//! The clocks count only the time for which a thread runs. So a machine with few cores can measure a job with many
//! workers.

use std::cell::RefCell;
use std::time::Duration;

use corroborate_core::error::Result;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::Mesh;

/// The processor time of a job or of a part of it, in seconds.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct CpuTime {
    pub all_workers: f64,
    pub critical_path: f64,
    pub barriers: u64,
}

impl CpuTime {
    /// Adds the time that was used between two measurements.
    pub fn add_between(&mut self, earlier: Self, later: Self) {
        self.all_workers += later.all_workers - earlier.all_workers;
        self.critical_path += later.critical_path - earlier.critical_path;
        self.barriers += later.barriers - earlier.barriers;
    }
}

/// The times of one or more workers since the last measurement, in microseconds.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Laps {
    /// For each barrier, the longest time that any of the workers has needed to reach it from the one before.
    longest: Vec<u64>,
    /// The time of the work that they have done one after another. It is not part of `longest`.
    in_turns: u64,
    total: u64,
}

impl Laps {
    fn merge(mut self, other: Self) -> Self {
        self.longest.iter_mut().zip(other.longest).for_each(|(longest, time)| *longest = time.max(*longest));
        Self { in_turns: self.in_turns + other.in_turns, total: self.total + other.total, ..self }
    }
}

#[derive(Default)]
struct Meter {
    laps: Laps,
    /// The thread's clock when it was last read.
    clock: u64,
    /// The time since the last barrier, up to that reading.
    lap: u64,
}

impl Meter {
    /// Returns the time that this thread has used since the last call, and adds it to the total.
    fn read(&mut self) -> u64 {
        let now = of_this_thread().as_micros() as u64;
        let used = now - std::mem::replace(&mut self.clock, now);
        self.laps.total += used;
        used
    }
}

thread_local! {
    static METER: RefCell<Meter> = RefCell::default();
}

/// The processor time that the calling thread has used since it started.
pub fn of_this_thread() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// Records that this worker has passed a barrier. `waited` is the time in microseconds of any work that one thread has
/// done there for all.
pub(super) fn pass_barrier(waited: u64) {
    METER.with_borrow_mut(|meter| {
        let lap = std::mem::take(&mut meter.lap) + meter.read() + waited;
        meter.laps.longest.push(lap);
    });
}

/// Runs `work` and returns its time in microseconds. That time is left out of this worker's way to the next barrier.
pub(super) fn apart<T>(work: impl FnOnce() -> T) -> (T, u64) {
    METER.with_borrow_mut(|meter| meter.lap += meter.read());
    let result = work();
    (result, METER.with_borrow_mut(Meter::read))
}

/// Runs work that the workers do one after another, so that all of it is on the critical path.
pub fn in_turn<T>(work: impl FnOnce() -> T) -> T {
    let (result, time) = apart(work);
    METER.with_borrow_mut(|meter| meter.laps.in_turns += time);
    result
}

/// Counts the time of another thread, which has worked while this worker waited for it.
pub fn add_delegated(time: Duration) {
    METER.with_borrow_mut(|meter| {
        meter.lap += time.as_micros() as u64;
        meter.laps.total += time.as_micros() as u64;
    });
}

impl Mesh {
    /// Returns the processor time that the job has used so far. All workers must call it.
    ///
    /// A worker keeps one number for each barrier until the next call. So a job that runs without end must call this
    /// now and then.
    pub fn measure_cpu_time(&mut self) -> Result<CpuTime> {
        pass_barrier(0);
        let laps = self.all_reduce(METER.with_borrow_mut(|meter| std::mem::take(&mut meter.laps)), Laps::merge)?;
        self.cpu_time.all_workers += laps.total as f64 / 1e6;
        self.cpu_time.critical_path += (laps.longest.iter().sum::<u64>() + laps.in_turns) as f64 / 1e6;
        self.cpu_time.barriers += laps.longest.len() as u64;
        Ok(self.cpu_time)
    }

    /// The result of the last call of [`Self::measure_cpu_time`].
    pub fn last_cpu_time(&self) -> CpuTime {
        self.cpu_time
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Workers, execute};

    /// Each worker claims some seconds of work, so that the test does not depend on the machine's speed.
    #[test]
    fn the_critical_path_takes_the_busiest_worker_at_each_barrier() {
        let work = |mesh: &mut Mesh| {
            add_delegated(Duration::from_secs([300, 100][mesh.index()]));
            mesh.team().wait()?;
            add_delegated(Duration::from_secs([100, 200][mesh.index()]));
            mesh.shuffled([(0, 7u32)])?;
            add_delegated(Duration::from_secs([0, 400][mesh.index()]));
            METER.with_borrow_mut(|meter| meter.laps.in_turns += 50_000_000);
            mesh.measure_cpu_time()
        };
        for time in execute(Workers::local(2), work).unwrap() {
            assert_eq!([time.all_workers, time.critical_path].map(|seconds| seconds as u64 / 10), [110, 100]);
            assert_eq!(time.barriers, 3);
        }
    }
}
