//! Starts the workers of this process, and waits until they finish or the job fails anywhere.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use corroborate_core::error::{Error, Result, panic_text};
use timely::communication::allocator::ProcessBuilder;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::allocator::zero_copy::stream::Stream;
use timely::communication::{Allocator, AllocatorBuilder, Hooks};
use timely::worker::Worker;

use super::exchange::{AnyValue, Mesh, Team, downcast_all};
use crate::cluster::{Channel, Control, Network};
use crate::scheduling::schedule_as_batch;

/// Describes the workers that [`execute`] is to start in this process.
pub struct Workers {
    pub threads: usize,
    /// The connections to the other processes, if the job has any.
    pub network: Option<Network>,
    pub control: Arc<Control>,
}

impl Workers {
    /// The workers of a job that has only this process, and that does not handle signals.
    pub fn local(threads: usize) -> Self {
        Self { threads, network: None, control: Arc::default() }
    }
}

/// Runs `work` on each worker of this process, and returns the results in the order of the workers.
///
/// After a failure it returns at once, without joining the threads. They stop at their next collective, but one that is
/// blocked on reading its input may never get there.
pub fn execute<T: Send + 'static>(
    workers: Workers,
    work: impl Fn(&mut Mesh) -> Result<T> + Send + Sync + 'static,
) -> Result<Vec<T>> {
    downcast_all(execute_any(workers, Box::new(move |mesh| Ok(Box::new(work(mesh)?))))?)
}

type AnyWork = Box<dyn Fn(&mut Mesh) -> Result<AnyValue> + Send + Sync>;

/// Does the work of [`execute`]. It is not generic, so it is compiled once and not for every caller.
fn execute_any(workers: Workers, work: AnyWork) -> Result<Vec<AnyValue>> {
    let Workers { threads, network, control } = workers;
    let (sender, results) = mpsc::channel();
    let shared = Arc::clone(&control);
    let team = Team::new(threads, Arc::clone(&control));
    let on_this_host = threads * network.as_ref().map_or(1, |network| network.ranks_on_host);
    let is_crowded = on_this_host > std::thread::available_parallelism().map_or(1, usize::from);
    let run = move |index: usize, builder: AllocatorBuilder| {
        let outcome = catch_panic(|| {
            if is_crowded {
                schedule_as_batch();
            }
            // An idle worker normally spins for a moment before it parks. That would keep others from a shared core.
            let config = timely::WorkerConfig::default();
            let config = if is_crowded { config.idle_spin(Duration::ZERO) } else { config };
            let mut worker = Worker::new(config, allocator(builder), Some(Instant::now()));
            match catch_panic(|| work(&mut Mesh::new(&mut worker, team.member(index), is_crowded))).flatten() {
                Ok(result) => drop(sender.send((index, result))),
                Err(error) => shared.fail(error),
            }
            while worker.has_dataflows() && shared.check().is_ok() {
                worker.step_or_park(Some(Duration::from_millis(100)));
            }
            worker.installed_dataflows().into_iter().for_each(|dataflow| worker.drop_dataflow(dataflow));
        });
        outcome.unwrap_or_else(|error| shared.fail(error));
    };
    // The monitor passes a failure on to the other processes.
    let started = start(threads, network.as_ref(), &control, is_crowded, run);
    let handles = started.map_err(|error| control.fail(error)).unwrap_or_default();

    let mut done = Vec::new();
    while done.len() < threads && control.check().is_ok() {
        done.extend(results.recv_timeout(Duration::from_millis(20)).ok());
    }
    // Only a local job that has succeeded joins its threads. Otherwise they end by themselves, or with the process.
    if done.len() == threads && network.is_none() {
        handles.into_iter().for_each(|handle| drop(handle.join()));
    }
    network.into_iter().for_each(|network| network.monitor.finish());
    if done.len() < threads {
        control.check()?;
    }
    done.sort_by_key(|result| result.0);
    Ok(done.into_iter().map(|result| result.1).collect())
}

/// Runs a function, and turns a panic in it into an internal error.
fn catch_panic<T>(function: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(function)).map_err(|panic| Error::internal(panic_text(&*panic)))
}

/// Connects the calling thread to the other workers.
fn allocator(builder: AllocatorBuilder) -> Allocator {
    match builder {
        AllocatorBuilder::Thread(_) => Allocator::Thread(Default::default()),
        AllocatorBuilder::Process(builder) => Allocator::Process(builder.build()),
        AllocatorBuilder::Tcp(builder) => Allocator::Tcp(builder.build()),
    }
}

/// Starts the worker threads and timely's network threads.
///
/// Timely's threads exchange queues when they begin, and panic if one of them is missing. So each thread waits until
/// the operating system has granted all of them.
fn start(
    threads: usize,
    network: Option<&Network>,
    control: &Arc<Control>,
    is_crowded: bool,
    run: impl Fn(usize, AllocatorBuilder) + Send + Sync + 'static,
) -> Result<Vec<JoinHandle<()>>> {
    let run = Arc::new(run);
    let mut waiting = Vec::new();
    for index in 0..threads {
        let (sender, builder) = mpsc::channel();
        let run = Arc::clone(&run);
        let thread = std::thread::Builder::new()
            .name(format!("timely:work-{index}"))
            .spawn(move || builder.recv().map_or((), |builder| run(index, builder)))
            .map_err(|cause| Error::not_started(format_args!("worker thread {} of {threads}", index + 1), cause))?;
        waiting.push((sender, thread));
    }
    let release = |((sender, thread), builder): ((mpsc::Sender<_>, _), _)| {
        sender.send(builder).map(|()| thread).map_err(|_| Error::internal("a worker has ended before it began"))
    };
    waiting.into_iter().zip(connect(threads, network, control, is_crowded)?).map(release).collect()
}

/// Sets up timely's channels, and returns each worker's end of them.
fn connect(
    threads: usize,
    network: Option<&Network>,
    control: &Arc<Control>,
    is_crowded: bool,
) -> Result<Vec<AllocatorBuilder>> {
    let mut hooks = Hooks::default();
    hooks.refill.limit = Some(2);
    let local = ProcessBuilder::new_typed_vector(threads, hooks.refill.clone(), None);
    let Some(Network { rank, data, .. }) = network else {
        return Ok(local.into_iter().map(AllocatorBuilder::Process).collect());
    };
    // Each network thread asks for its logger before it does anything else, so the logger hook serves as a gate. If
    // another thread cannot be started, those that were wait there until the process ends.
    let all_started = Arc::new(OnceLock::new());
    let gate = Arc::clone(&all_started);
    hooks.log_fn = Arc::new(move |_| {
        gate.wait();
        if is_crowded {
            schedule_as_batch();
        }
        None
    });
    let socket = |peer: usize| Some(Socket { channel: data[peer].clone()?, peer, control: Arc::clone(control) });
    let sockets = (0..data.len()).map(socket).collect();
    let (builders, io_threads) = initialize_networking_from_sockets(local, sockets, *rank, threads, hooks)
        .map_err(|cause| Error::not_started("the network threads", cause))?;
    all_started.get_or_init(|| ());
    std::mem::forget(io_threads);
    Ok(builders.into_iter().map(AllocatorBuilder::Tcp).collect())
}

/// An encrypted channel in the form of a socket for timely.
///
/// Timely panics on an I/O error, so it must never see one. The network thread that gets an error reports it to the
/// monitor instead, and sleeps until the process ends.
#[derive(Clone)]
struct Socket {
    channel: Arc<Channel>,
    peer: usize,
    control: Arc<Control>,
}

impl Socket {
    fn unwrap_or_park<T>(&self, outcome: io::Result<T>) -> T {
        outcome.unwrap_or_else(|cause| {
            self.control.suspect(self.peer, cause.to_string());
            loop {
                std::thread::park();
            }
        })
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let received = self.channel.receive(true, |mut text| text.read(buffer).unwrap_or(0));
        Ok(self.unwrap_or_park(received))
    }
}

impl Write for Socket {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        Ok(self.unwrap_or_park(self.channel.send(buffer).map(|()| buffer.len())))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for Socket {
    fn try_clone(&self) -> io::Result<Self> {
        Ok(self.clone())
    }

    /// A channel always blocks, which is the only mode that timely asks for.
    fn set_nonblocking(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    /// The connection stays open for heartbeats until the process ends.
    fn shutdown(&self, _: Shutdown) -> io::Result<()> {
        Ok(())
    }
}
