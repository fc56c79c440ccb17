//! Starts a process's workers, and waits for them or for the first fault anywhere in the job.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use timely::communication::allocator::ProcessBuilder;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::allocator::zero_copy::stream::Stream;
use timely::communication::{AllocatorBuilder, Hooks};

use super::exchange::{Mesh, Team};
use crate::cluster::{Channel, Control, Monitor, Network};
use crate::error::{Error, Result, panic_text};

/// This process's part in a job.
pub struct Workers {
    pub threads: usize,
    /// The other processes, if there are any.
    pub network: Option<Network>,
    pub control: Arc<Control>,
}

impl Workers {
    /// A job of this process alone, which heeds no signal.
    pub fn local(threads: usize) -> Self {
        Self { threads, network: None, control: Arc::default() }
    }
}

/// Runs `work` on each of this process's workers, and returns what they return.
///
/// After a fault it returns at once. Workers stop at their next exchange; one that waits for input may never.
pub fn execute<T: Send + 'static>(
    workers: Workers,
    work: impl Fn(&mut Mesh) -> Result<T> + Send + Sync + 'static,
) -> Result<Vec<T>> {
    let Workers { threads, network, control } = workers;
    let (builders, monitor) = connect(threads, network, &control)?;
    let (sender, results) = mpsc::channel();
    let shared = Arc::clone(&control);
    let team = Team::new(threads, Arc::clone(&control));
    let guards =
        timely::execute::execute_from(builders, Box::new(()), timely::WorkerConfig::default(), move |worker| {
            let index = worker.index() % threads;
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut Mesh::new(worker, team.member(index)))));
            match outcome.unwrap_or_else(|panic| Err(Error::internal(panic_text(&*panic)))) {
                Ok(result) => drop(sender.send((index, result))),
                Err(error) => shared.fail(error),
            }
            while worker.has_dataflows() && shared.check().is_ok() {
                worker.step_or_park(Some(Duration::from_millis(100)));
            }
            worker.installed_dataflows().into_iter().for_each(|dataflow| worker.drop_dataflow(dataflow));
        })
        .map_err(|cause| Error::system(format_args!("start {threads} threads"), cause))?;

    let mut done = Vec::new();
    while done.len() < threads && control.check().is_ok() {
        done.extend(results.recv_timeout(Duration::from_millis(20)).ok());
    }
    // Dropping the guards would wait for every thread. They end by themselves, or with the process.
    if done.len() == threads && monitor.is_none() {
        guards.join();
    } else {
        std::mem::forget(guards);
    }
    monitor.into_iter().for_each(Monitor::finish);
    if done.len() < threads {
        control.check()?;
    }
    done.sort_by_key(|result| result.0);
    Ok(done.into_iter().map(|result| result.1).collect())
}

fn connect(
    threads: usize,
    network: Option<Network>,
    control: &Arc<Control>,
) -> Result<(Vec<AllocatorBuilder>, Option<Monitor>)> {
    let mut hooks = Hooks::default();
    hooks.refill.limit = Some(2);
    let local = ProcessBuilder::new_typed_vector(threads, hooks.refill.clone(), None);
    let Some(Network { rank, data, monitor }) = network else {
        return Ok((local.into_iter().map(AllocatorBuilder::Process).collect(), None));
    };
    let guard = |(peer, channel): (usize, Option<Arc<Channel>>)| {
        Some(Socket { channel: channel?, peer, control: Arc::clone(control) })
    };
    let sockets = data.into_iter().enumerate().map(guard).collect();
    let (builders, io_threads) = initialize_networking_from_sockets(local, sockets, rank, threads, hooks)
        .map_err(|cause| Error::system("start the network threads", cause))?;
    std::mem::forget(io_threads);
    Ok((builders.into_iter().map(AllocatorBuilder::Tcp).collect(), Some(monitor)))
}

/// A socket that never shows timely a failure, which it would answer with a panic. The thread that meets one
/// tells the monitor, and sleeps until the process ends.
#[derive(Clone)]
struct Socket {
    channel: Arc<Channel>,
    peer: usize,
    control: Arc<Control>,
}

impl Socket {
    fn endure<T>(&self, outcome: io::Result<T>) -> T {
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
        Ok(self.endure(self.channel.receive(true, |text| {
            let count = text.len().min(buffer.len());
            buffer[..count].copy_from_slice(&text[..count]);
            count
        })))
    }
}

impl Write for Socket {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        Ok(self.endure(self.channel.send(buffer).map(|()| buffer.len())))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for Socket {
    fn try_clone(&self) -> io::Result<Self> {
        Ok(self.clone())
    }

    /// Timely only ever asks for blocking, which is all that a channel does.
    fn set_nonblocking(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    /// The connection stays open for heartbeats until the process ends.
    fn shutdown(&self, _: Shutdown) -> io::Result<()> {
        Ok(())
    }
}
