//! [`Mesh`], a worker's connection to the other workers, and [`Exchange`], on which all collectives are built.
//!
//! Each worker builds one dataflow, which consists of an input, an exchange by address, and a sink. An [`Exchange`]
//! sends its parcels at one timestamp of that dataflow. It is complete when the sink's frontier has passed that
//! timestamp.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use corroborate_core::error::Result;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::Scope;
use timely::dataflow::channels::pact::DistributorPact;
use timely::dataflow::operators::core::unordered_input::{UnorderedHandle, UnorderedInput};
use timely::dataflow::operators::{ActivateCapability, Operator};
use timely::worker::Worker;

use super::cpu_time::{self, CpuTime};
use super::flow_control::{ByAddress, FlowControl};
use super::team::{POLL_INTERVAL, Team};
use super::wire::{Envelope, Parcel};
use crate::cluster::Control;

/// The parcels that have arrived, by timestamp, and the earliest timestamp at which more may arrive.
#[derive(Default)]
struct Inbox {
    parcels: RefCell<BTreeMap<u64, VecDeque<Parcel>>>,
    frontier: Cell<u64>,
}

/// A worker's end of the dataflow, which the [`Mesh`] shares with its exchanges.
struct Endpoint {
    worker: Worker,
    input: UnorderedHandle<u64, CapacityContainerBuilder<Envelope>>,
    /// This is held one timestamp before that of the parcels being sent. It holds the frontier back by itself, so
    /// timely need not announce each parcel that is sent or received to all workers until the exchange ends.
    capability: ActivateCapability<u64>,
}

/// A worker's connection to all workers of the job.
///
/// Most methods are collectives: every worker must call the same ones in the same order, or the job hangs.
pub struct Mesh {
    /// Tells whether the job has failed or has been asked to stop.
    pub control: Arc<Control>,
    /// The number of workers in each process.
    pub threads: usize,
    pub(super) team: Team,
    worker: Worker,
    pub(super) flow: Rc<FlowControl>,
    /// Each exchange is a copy of this one, with its own timestamp.
    template: Exchange,
    pub(super) cpu_time: CpuTime,
}

impl Mesh {
    /// `is_crowded` says whether the job has more workers on this machine than it has cores.
    pub(crate) fn new(worker: &mut Worker, team: Team, is_crowded: bool) -> Self {
        let flow = Rc::new(FlowControl::new(worker, team.threads));
        let inbox = Rc::new(Inbox::default());
        let delivered = Rc::clone(&inbox);
        let (input, capability) = worker.dataflow(|scope| {
            let (handles, parcels) = scope.new_unordered_input();
            parcels.sink(DistributorPact(|_| ByAddress), "Deliver", move |(input, frontier)| {
                input.for_each(|capability, envelope: &mut Envelope| {
                    if let Some(&time) = capability.least() {
                        delivered.parcels.borrow_mut().entry(time).or_default().extend(envelope.0.take());
                    }
                });
                delivered.frontier.set(frontier.frontier().first().copied().unwrap_or(u64::MAX));
            });
            handles
        });
        let endpoint = Rc::new(RefCell::new(Endpoint { worker: worker.clone(), input, capability }));
        let control = Arc::clone(&team.control);
        let template =
            Exchange { time: 0, control: Arc::clone(&control), flow: Rc::clone(&flow), endpoint, inbox, is_crowded };
        let cpu_time = CpuTime::default();
        Self { control, threads: team.threads, team, worker: worker.clone(), flow, template, cpu_time }
    }

    /// The workers of this process, for combining or sharing values in memory.
    pub fn team(&self) -> &Team {
        &self.team
    }

    /// Builds a timely dataflow of the caller's own, and returns what `build` returns, such as its input handle.
    ///
    /// All workers must build the same dataflow. Feed it, and then drive it with [`Self::run_until`].
    pub fn dataflow<R>(&mut self, build: impl FnOnce(Scope<'_, u64>) -> R) -> R {
        self.worker.dataflow(build)
    }

    /// This worker's number among all workers of the job.
    pub fn index(&self) -> usize {
        self.flow.worker
    }

    /// The number of workers in the job.
    pub fn workers(&self) -> usize {
        self.worker.peers()
    }

    /// The rank of this worker's process.
    pub fn process(&self) -> usize {
        self.index() / self.threads
    }

    /// The number of processes in the job.
    pub fn processes(&self) -> usize {
        self.workers() / self.threads
    }

    /// The workers of this process.
    pub fn local_workers(&self) -> Range<usize> {
        self.process() * self.threads..(self.process() + 1) * self.threads
    }

    /// The number of bytes that this worker has sent to other workers.
    pub fn bytes_sent(&self) -> u64 {
        self.flow.bytes_sent.get()
    }

    /// Runs this worker's dataflows until `done` returns true or the job fails. The thread parks while it is idle.
    ///
    /// It always takes at least one step, so `run_until(|| true)` processes what is pending and returns.
    pub fn run_until(&mut self, done: impl Fn() -> bool) -> Result<()> {
        while !done() {
            self.control.check()?;
            self.template.let_others_run();
            self.worker.step_or_park(Some(POLL_INTERVAL));
            self.flow.collect_receipts();
        }
        // The other workers wait for our last progress message. Send it before the caller starts any long work.
        self.worker.step();
        Ok(())
    }

    /// Starts an exchange. It must be finished before the next starts.
    pub fn open(&mut self) -> Exchange {
        Exchange { time: self.template.endpoint.borrow().capability.time() + 1, ..self.template.clone() }
    }

    /// Runs a whole exchange: sends the `parcels`, and passes each one that arrives to `take`.
    pub(super) fn exchange(
        &mut self,
        parcels: impl IntoIterator<Item = Parcel>,
        take: &mut Receiver<'_>,
    ) -> Result<()> {
        let exchange = self.open();
        parcels.into_iter().try_for_each(|parcel| exchange.send(parcel, take))?;
        exchange.finish(take)
    }
}

/// A callback for each parcel that arrives. The parcels of one sender arrive in the order in which it sent them.
pub type Receiver<'a> = dyn FnMut(Parcel) -> Result<()> + 'a;

/// Any number of parcels between any workers, followed by one barrier.
///
/// Every method also receives the parcels that have arrived. So two workers that send to each other cannot deadlock
/// while both wait for room.
#[derive(Clone)]
pub struct Exchange {
    time: u64,
    control: Arc<Control>,
    flow: Rc<FlowControl>,
    endpoint: Rc<RefCell<Endpoint>>,
    inbox: Rc<Inbox>,
    is_crowded: bool,
}

impl Exchange {
    /// Yields the core before a worker parks, if the job has more workers than cores.
    ///
    /// Every worker sends progress messages to every other. On a shared core, a worker that parked at once would be
    /// woken for each of them, and yielding lets several arrive together. With a core for each worker, yielding would
    /// only give a whole time slice to any other program on the machine.
    fn let_others_run(&self) {
        if self.is_crowded {
            std::thread::yield_now();
        }
    }

    /// Sends a parcel, after waiting until its receiver has room for it.
    pub fn send(&self, parcel: Parcel, take: &mut Receiver<'_>) -> Result<()> {
        if parcel.to == self.flow.worker {
            return take(Parcel { from: parcel.to, ..parcel });
        }
        self.wait_until(take, || self.flow.has_room(parcel.to))?;
        let Endpoint { input, capability, .. } = &mut *self.endpoint.borrow_mut();
        input.activate().session(&capability.delayed(&self.time)).give_container(&mut self.flow.prepare(parcel));
        Ok(())
    }

    /// Passes the parcels that arrive to `take`, until `is_ready` returns true.
    pub fn wait_until(&self, take: &mut Receiver<'_>, is_ready: impl Fn() -> bool) -> Result<()> {
        let mut patience = std::time::Duration::ZERO;
        loop {
            self.control.check()?;
            self.endpoint.borrow_mut().worker.step_or_park(Some(patience));
            self.flow.collect_receipts();
            let arrived = self.inbox.parcels.borrow_mut().remove(&self.time);
            arrived.into_iter().flatten().try_for_each(|parcel| take(self.flow.open(parcel)?))?;
            if is_ready() {
                return Ok(());
            }
            self.let_others_run();
            patience = POLL_INTERVAL;
        }
    }

    /// Declares that this worker will send no more, and receives parcels until all workers have done the same.
    pub fn finish(self, take: &mut Receiver<'_>) -> Result<()> {
        self.endpoint.borrow_mut().capability.downgrade(&(self.time + 1));
        self.wait_until(take, || self.inbox.frontier.get() > self.time)?;
        cpu_time::pass_barrier(0);
        Ok(())
    }
}
