//! Collectives among the threads of one process, in shared memory.
//!
//! They are all built on a *meeting*: each thread hands in a value, the last one to arrive combines the values, and all
//! leave with the result. That costs one lock for each thread, whereas a timely barrier makes every worker of the job
//! send a message to every other.

use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use corroborate_core::error::{Error, Result};
use corroborate_core::shard::{SharedTable, Word};

use super::cpu_time;
use crate::cluster::Control;

/// How often a waiting thread checks whether the job has failed.
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Each thread that leaves a meeting wakes this many others. If one thread woke all, it would fall behind, and they
/// would all want the lock at once.
const WOKEN_BY_EACH: usize = 2;

/// One thread's contribution to a meeting, and the result that all threads leave with.
pub type AnyValue = Box<dyn Any + Send>;
type AnyResult = Arc<dyn Any + Send + Sync>;

#[derive(Default)]
struct Meeting {
    /// The number of meetings that have been completed.
    number: u64,
    values: Vec<(usize, AnyValue)>,
    /// The result of the last meeting, until all threads have left with it.
    result: Option<AnyResult>,
    /// The processor time that it took to make that result, in microseconds.
    combining: u64,
    yet_to_leave: usize,
    yet_to_wake: usize,
}

/// One thread's handle on the threads of its process. All of them must make the same calls in the same order.
#[derive(Clone)]
pub struct Team {
    /// This thread's number within its process.
    pub thread: usize,
    pub threads: usize,
    pub control: Arc<Control>,
    /// Meetings take turns to use the two condition variables, so that a wake-up never goes to a thread that is already
    /// waiting for the next meeting.
    meeting: Arc<(Mutex<Meeting>, [Condvar; 2])>,
}

fn out_of_step<T>(_: T) -> Error {
    Error::internal("the threads of a process are out of step")
}

pub fn downcast_all<T: 'static>(values: Vec<AnyValue>) -> Result<Vec<T>> {
    // This is compiled for many types, and a loop is far less code than `collect`.
    let mut typed = Vec::with_capacity(values.len());
    for value in values {
        typed.push(*value.downcast().map_err(out_of_step)?);
    }
    Ok(typed)
}

impl Team {
    pub(crate) fn new(threads: usize, control: Arc<Control>) -> Self {
        Self { thread: 0, threads, control, meeting: Arc::default() }
    }

    /// The handle for another thread of the same team.
    pub(crate) fn member(&self, thread: usize) -> Self {
        Self { thread, ..self.clone() }
    }

    /// Calls `combine` once, with the values of all threads in thread order, and gives its result to every thread.
    pub fn combine<T: Send + 'static, U: Send + Sync + 'static>(
        &self,
        value: T,
        combine: impl FnOnce(Vec<T>) -> U,
    ) -> Result<Arc<U>> {
        let typed = |values| Ok(Arc::new(combine(downcast_all(values)?)) as AnyResult);
        self.meet(Box::new(value), Box::new(typed))?.downcast().map_err(out_of_step)
    }

    /// Does the work of [`Self::combine`]. It is not generic, so it is compiled once and not for every caller.
    fn meet(
        &self,
        value: AnyValue,
        combine: Box<dyn FnOnce(Vec<AnyValue>) -> Result<AnyResult> + '_>,
    ) -> Result<AnyResult> {
        self.control.check()?;
        let (meeting, ended) = &*self.meeting;
        let mut meeting = meeting.lock().unwrap_or_else(PoisonError::into_inner);
        let number = meeting.number;
        let ended = &ended[number as usize % 2];
        meeting.values.push((self.thread, value));
        if meeting.values.len() == self.threads {
            meeting.values.sort_unstable_by_key(|value| value.0);
            let values = meeting.values.drain(..).map(|(_, value)| value).collect();
            let (result, time) = cpu_time::apart(|| combine(values));
            (meeting.result, meeting.combining) = (Some(result?), time);
            (meeting.yet_to_leave, meeting.yet_to_wake) = (self.threads, self.threads - 1);
            meeting.number += 1;
        }
        while meeting.number == number {
            self.control.check()?;
            meeting = ended.wait_timeout(meeting, POLL_INTERVAL).unwrap_or_else(PoisonError::into_inner).0;
        }
        meeting.yet_to_leave -= 1;
        let result = if meeting.yet_to_leave == 0 { meeting.result.take() } else { meeting.result.clone() };
        let combining = meeting.combining;
        let to_wake = meeting.yet_to_wake.min(WOKEN_BY_EACH);
        meeting.yet_to_wake -= to_wake;
        drop(meeting);
        (0..to_wake).for_each(|_| ended.notify_one());
        cpu_time::pass_barrier(combining);
        result.ok_or_else(|| out_of_step(()))
    }

    /// Calls `make` on one of the threads, and gives its result to every thread.
    pub fn share<U: Send + Sync + 'static>(&self, make: impl FnOnce() -> U) -> Result<Arc<U>> {
        self.combine((), |_| make())
    }

    /// Gives the value of thread 0 to every thread, and drops the values of the others.
    pub fn follow_first<T: Send + Sync + 'static>(&self, value: T) -> Result<Arc<T>> {
        self.combine(value, |mut values| values.swap_remove(0))
    }

    /// A barrier: returns once all threads have called it.
    pub fn wait(&self) -> Result<()> {
        self.share(|| ()).map(drop)
    }

    /// Makes a table of `length` values for all threads. Each thread fills an equal part of it, by calling `fill`
    /// with the positions and the values of that part.
    pub fn fill_table<T: Word>(
        &self,
        length: usize,
        fill: impl FnOnce(Range<usize>, &mut [T]),
    ) -> Result<Arc<SharedTable<T>>> {
        let table = self.share(|| SharedTable::zeros(length))?;
        let part = length * self.thread / self.threads..length * (self.thread + 1) / self.threads;
        fill(part.clone(), &mut table.write(part));
        self.wait()?;
        Ok(table)
    }

    /// Gives `parts[i]` to thread `i`, and returns the parts that were given to this thread, in thread order.
    ///
    /// There may be fewer parts than threads. For example, if every thread passes one part, thread 0 gets them all.
    pub fn distribute<T: Send + 'static>(&self, parts: Vec<T>) -> Result<Vec<T>> {
        // Each thread fetches its own parts. With T threads, one that handed them all out would have T² to move.
        let parts: Vec<_> = parts.into_iter().map(|part| Mutex::new(Some(part))).collect();
        let all = self.combine(parts, |all| all)?;
        let mut received = Vec::new();
        for part in all.iter().filter_map(|parts| parts.get(self.thread)) {
            received.extend(part.lock().unwrap_or_else(PoisonError::into_inner).take());
        }
        Ok(received)
    }
}
