//! Exchanges that all workers take part in. Each is one timestamp of a dataflow with one exchange operator.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytemuck::Pod;
use serde::Serialize;
use serde::de::DeserializeOwned;
use timely::communication::Push;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::DistributorPact;
use timely::dataflow::channels::pushers::exchange::Distributor;
use timely::dataflow::channels::{Message, Stamp};
use timely::dataflow::operators::{Operator, Probe};
use timely::dataflow::{InputHandle, ProbeHandle, Stream};
use timely::worker::Worker;

use super::wire::{Batch, Outbox, Parcel};
use crate::cluster::Control;
use crate::error::{Error, Result};
use crate::input::Counts;
use crate::math::fixed;

pub(super) type Input = InputHandle<u64, CapacityContainerBuilder<Batch>>;
pub(super) type Parcels<'scope> = Stream<'scope, u64, Batch>;

/// Hands each parcel, whole, to the worker that it names, and counts the bytes that leave this one.
#[derive(Clone, Default)]
pub(super) struct Post(Rc<Cell<u64>>);

impl Distributor<Batch> for Post {
    fn partition<T: Clone, P: Push<Message<T, Batch>>>(
        &mut self,
        batch: &mut Batch,
        stamp: &Stamp<T>,
        pushers: &mut [P],
    ) {
        if let Some(parcel) = &batch.0 {
            let to = parcel.to;
            self.0.set(self.0.get() + if to == parcel.from { 0 } else { parcel.values::<u8>().len() as u64 });
            Message::push_at(batch, stamp.clone(), &mut pushers[to]);
        }
    }

    fn flush<T: Clone, P: Push<Message<T, Batch>>>(&mut self, _: &Stamp<T>, _: &mut [P]) {}
}

pub(super) trait Exchange<'scope> {
    /// Moves parcels to their workers. Once progress tracking says that all those of a timestamp are in, `step`
    /// turns them into the next ones. A worker that gets no parcel takes no step.
    fn exchange_then(
        self,
        name: &str,
        post: &Post,
        step: impl FnMut(Vec<Parcel>) -> Vec<Parcel> + 'static,
    ) -> Parcels<'scope>;
}

impl<'scope> Exchange<'scope> for Parcels<'scope> {
    fn exchange_then(
        self,
        name: &str,
        post: &Post,
        step: impl FnMut(Vec<Parcel>) -> Vec<Parcel> + 'static,
    ) -> Parcels<'scope> {
        operator(self, name, post.clone(), Box::new(step))
    }
}

type Step = Box<dyn FnMut(Vec<Parcel>) -> Vec<Parcel>>;

fn operator<'scope>(stream: Parcels<'scope>, name: &str, post: Post, mut step: Step) -> Parcels<'scope> {
    let mut waiting = BTreeMap::new();
    stream.unary_frontier::<CapacityContainerBuilder<Batch>, _, _, _>(DistributorPact(|_| post), name, |_, _| {
        move |(input, frontier), output| {
            input.for_each(|capability, batch| {
                if let Some(capability) = capability.retain_least(0) {
                    waiting.entry(*capability.time()).or_insert((capability, Vec::new())).1.extend(batch.0.take());
                }
            });
            while let Some(entry) = waiting.first_entry().filter(|entry| !frontier.less_equal(entry.key())) {
                let (capability, parcels) = entry.remove();
                let mut session = output.session(&capability);
                step(parcels).into_iter().for_each(|parcel| session.give_container(&mut Batch(Some(parcel))));
            }
        }
    })
}

/// One worker's way to the others. All workers must make the same calls in the same order.
pub struct Mesh<'w> {
    pub(super) worker: &'w mut Worker,
    pub control: Arc<Control>,
    /// The workers in each process.
    pub threads: usize,
    pub(super) post: Post,
    input: Input,
    probe: ProbeHandle<u64>,
    inbox: Rc<RefCell<BTreeMap<u64, Vec<Parcel>>>>,
}

impl<'w> Mesh<'w> {
    pub(super) fn new(worker: &'w mut Worker, control: Arc<Control>, threads: usize) -> Self {
        let (mut input, post, inbox) = (Input::new(), Post::default(), Rc::new(RefCell::new(BTreeMap::new())));
        let (delivered, mut time) = (Rc::clone(&inbox), 0);
        let deliver = move |parcels| {
            delivered.borrow_mut().insert(time, parcels);
            time += 1;
            Vec::new()
        };
        let probe = worker.dataflow(|scope| input.to_stream(scope).exchange_then("Deliver", &post, deliver).probe().0);
        Self { worker, control, threads, post, input, probe, inbox }
    }

    pub fn index(&self) -> usize {
        self.worker.index()
    }

    pub fn workers(&self) -> usize {
        self.worker.peers()
    }

    /// The bytes that this worker has sent to others.
    pub fn bytes_sent(&self) -> u64 {
        self.post.0.get()
    }

    /// Runs the worker, parked when idle, until `done`, or until the job has failed somewhere.
    pub(super) fn run_until(&mut self, done: impl Fn() -> bool) -> Result<()> {
        while !done() {
            self.control.check()?;
            self.worker.step_or_park(Some(Duration::from_millis(100)));
        }
        // Peers wait for our last word on progress, which must go out before any long work starts.
        self.worker.step();
        Ok(())
    }

    pub(super) fn outbox(&self) -> Outbox {
        Outbox::new(self.index())
    }

    /// Sends parcels, and returns those sent here, in order.
    pub(super) fn exchange(&mut self, mut outbox: Outbox) -> Result<Vec<Parcel>> {
        const NOTHING: usize = usize::MAX;
        // Every timestamp reaches every worker, so that the deliveries can be counted.
        outbox.table::<u8>(self.index(), NOTHING, 1, &[]);
        let (time, probe) = (*self.input.time(), self.probe.clone());
        outbox.parcels.into_iter().for_each(|parcel| self.input.send_batch(&mut Batch(Some(parcel))));
        self.input.advance_to(time + 1);
        self.run_until(|| !probe.less_equal(&time))?;
        let mut parcels = self.inbox.borrow_mut().remove(&time).unwrap_or_default();
        parcels.retain(|parcel| parcel.topic != NOTHING);
        parcels.sort_by_key(|parcel| (parcel.from, parcel.topic, parcel.offset));
        Ok(parcels)
    }

    /// Sends each worker what `part` makes for it, and returns what each has sent here.
    pub fn all_to_all<T: Pod, P: AsRef<[T]>>(&mut self, mut part: impl FnMut(usize) -> P) -> Result<Vec<Vec<T>>> {
        let (mut outbox, mut received) = (self.outbox(), vec![Vec::new(); self.workers()]);
        for to in 0..self.workers() {
            Some(part(to))
                .filter(|part| !part.as_ref().is_empty())
                .inspect(|part| outbox.table(to, 0, 1, part.as_ref()));
        }
        self.exchange(outbox)?.into_iter().for_each(|parcel| received[parcel.from].extend_from_slice(parcel.values()));
        Ok(received)
    }

    /// Every worker's value, on every worker. For small things.
    pub fn all_gather<T: Serialize + DeserializeOwned>(&mut self, value: &T) -> Result<Vec<T>> {
        let encoded = serde_json::to_vec(value).map_err(Error::internal)?;
        self.all_to_all(|_| &encoded)?
            .iter()
            .map(|bytes| serde_json::from_slice(bytes).map_err(Error::internal))
            .collect()
    }

    /// Sends each worker the value that `part` makes for it, and returns what each has sent here.
    pub fn scatter<T: Serialize, U: DeserializeOwned>(&mut self, mut part: impl FnMut(usize) -> T) -> Result<Vec<U>> {
        let encode = |to| serde_json::to_vec(&part(to)).map_err(Error::internal);
        let encoded = (0..self.workers()).map(encode).collect::<Result<Vec<_>>>()?;
        let received = self.all_to_all(|to| &encoded[to])?;
        received.iter().map(|bytes| serde_json::from_slice(bytes).map_err(Error::internal)).collect()
    }

    /// Every worker's value on worker 0, and nothing on the others.
    pub fn gather<T: Serialize + DeserializeOwned>(&mut self, value: &T) -> Result<Vec<T>> {
        let encoded = serde_json::to_vec(value).map_err(Error::internal)?;
        let received = self.all_to_all(|to| if to == 0 { &encoded[..] } else { &[] })?;
        received
            .iter()
            .filter(|bytes| !bytes.is_empty())
            .map(|bytes| serde_json::from_slice(bytes).map_err(Error::internal))
            .collect()
    }

    /// What worker 0 makes, or its error, on every worker.
    pub fn lead<T: Serialize + DeserializeOwned>(&mut self, make: impl FnOnce() -> Result<T>) -> Result<T> {
        let made = (self.index() == 0).then(make);
        self.all_gather(&made)?.swap_remove(0).unwrap_or_else(|| Err(Error::internal("worker 0 has sent nothing")))
    }

    /// The error with the lowest key among all workers' errors, so that all give the same one in every run.
    pub fn agree(&mut self, error: Option<(usize, Error)>) -> Result<()> {
        self.all_gather(&error)?.into_iter().flatten().min_by_key(|error| error.0).map_or(Ok(()), |error| Err(error.1))
    }

    /// The totals over all workers. Each worker adds up one slice of them.
    pub fn sum(&mut self, terms: &[i64]) -> Result<Vec<i64>> {
        let (workers, index) = (self.workers(), self.index());
        let mut totals = vec![0; slice(terms.len(), index, workers).len()];
        self.all_to_all(|to| &terms[slice(terms.len(), to, workers)])?
            .iter()
            .for_each(|part| fixed::add(&mut totals, part));
        Ok(self.all_to_all(|_| &totals)?.concat())
    }

    /// The totals of a few counts over all workers.
    pub fn count<const N: usize>(&mut self, counts: [u64; N]) -> Result<[u64; N]> {
        let all = self.all_to_all(|_| counts)?;
        Ok(std::array::from_fn(|i| all.iter().fold(0, |sum: u64, counts| sum.wrapping_add(counts[i]))))
    }

    /// The account of all workers' rows.
    pub fn total_counts(&mut self, counts: Counts) -> Result<Counts> {
        self.count::<{ size_of::<Counts>() / 8 }>(bytemuck::cast(counts)).map(bytemuck::cast)
    }
}

/// The part of a vector of sums that one worker adds up.
pub(super) fn slice(length: usize, worker: usize, workers: usize) -> Range<usize> {
    length * worker / workers..length * (worker + 1) / workers
}
