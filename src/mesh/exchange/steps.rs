//! A timely loop in which each operator receives parcels and then runs one step of a round.
//!
//! An operator takes parcels as they arrive. When progress tracking shows that all of them have arrived, it runs its
//! step. It then sends the parcels of that step as fast as their receivers acknowledge them.
//!
//! A fast worker's parcels can reach an operator before the local worker has run the previous step. So after each step,
//! a worker first sends a ready signal to itself. The next operator holds all parcels back until it has that signal,
//! and so a step never sees data that is meant for the step after it.
//!
//! Each operator advances the timestamp by one, and so does the feedback edge. A loop of four operators thus uses five
//! timestamps in each round.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use corroborate_core::error::{Error, Result};
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::DistributorPact;
use timely::dataflow::operators::{Capability, Concat, ConnectLoop, Feedback, Operator, Probe};
use timely::dataflow::{InputHandle, Stream};

use super::flow_control::{ByAddress, FlowControl};
use super::wire::{Envelope, Parcel};
use super::{Mesh, cpu_time};
use crate::cluster::Control;

/// The topic of the ready signal.
const READY: usize = usize::MAX;

/// One worker's state in a loop. The steps are its methods, and these functions move the data between them.
pub trait Stepper: 'static {
    /// Receives a parcel for the next step.
    fn take(&mut self, parcel: Parcel);

    /// Returns another parcel of the last step, if it has one for a worker that `has_room`.
    fn next_parcel(&mut self, has_room: &dyn Fn(usize) -> bool) -> Option<Parcel>;

    /// Whether the last step still has parcels to send.
    fn is_sending(&self) -> bool;

    /// Whether the loop is over. All workers must decide this after the same step.
    fn has_ended(&self) -> bool;
}

/// The state that the operators of a loop share on one worker.
pub struct Loop<S> {
    stepper: RefCell<Option<S>>,
    flow: Rc<FlowControl>,
    control: std::sync::Arc<Control>,
}

/// The stream between two steps.
pub type Steps<'scope> = Stream<'scope, u64, Envelope>;

/// Adds a step to the loop of [`Mesh::iterate`].
pub trait ExchangeThen<'scope> {
    /// Adds an operator that receives the parcels of the previous step from all workers, and then runs `step`.
    fn exchange_then<S: Stepper>(self, name: &str, state: &Rc<Loop<S>>, step: fn(&mut S) -> Result<()>) -> Self;
}

/// The parcels of one timestamp at one operator.
struct Arrivals {
    capability: Capability<u64>,
    is_ready: bool,
    held: Vec<Parcel>,
}

impl<S> Loop<S> {
    fn ready_signal(&self) -> Envelope {
        self.flow.prepare(Parcel::of::<u8>(self.flow.worker, READY, &[]))
    }
}

impl<'scope> ExchangeThen<'scope> for Steps<'scope> {
    fn exchange_then<S: Stepper>(self, name: &str, state: &Rc<Loop<S>>, step: fn(&mut S) -> Result<()>) -> Self {
        let state = Rc::clone(state);
        let scope = self.scope();
        let pact = DistributorPact(|_| ByAddress);
        self.unary_frontier::<CapacityContainerBuilder<Envelope>, _, _, _>(pact, name, move |_, info| {
            let activator = scope.activator_for(info.address);
            let mut arrivals = BTreeMap::new();
            // As in an `Exchange`, parcels are sent one timestamp after the capability that is held for them.
            let mut sending: Option<Capability<u64>> = None;
            move |(input, frontier), output| {
                input.for_each(|capability, envelope| {
                    if let Some((capability, parcel)) = capability.retain_least(0).zip(envelope.0.take()) {
                        let entry = arrivals.entry(*capability.time());
                        let arrivals = entry.or_insert(Arrivals { capability, is_ready: false, held: Vec::new() });
                        if parcel.topic == READY { arrivals.is_ready = true } else { arrivals.held.push(parcel) }
                    }
                });
                let mut stepper = state.stepper.borrow_mut();
                let Some(stepper) = stepper.as_mut().filter(|_| state.control.check().is_ok()) else { return };
                let mut work = || -> Result<()> {
                    if let Some(mut entry) = arrivals.first_entry().filter(|entry| entry.get().is_ready) {
                        for parcel in entry.get_mut().held.drain(..) {
                            stepper.take(state.flow.open(parcel)?);
                        }
                        if !frontier.less_equal(entry.key()) {
                            cpu_time::pass_barrier(0);
                            step(stepper)?;
                            let Arrivals { capability, .. } = entry.remove();
                            if !stepper.has_ended() {
                                let later = capability.delayed(&(capability.time() + 1));
                                output.session(&later).give_container(&mut state.ready_signal());
                                sending = Some(capability);
                            }
                        }
                    }
                    if let Some(capability) = &sending {
                        let later = capability.delayed(&(capability.time() + 1));
                        while let Some(parcel) = stepper.next_parcel(&|to| state.flow.has_room(to)) {
                            output.session(&later).give_container(&mut state.flow.prepare(parcel));
                        }
                        match stepper.is_sending() {
                            true => state.flow.stalled.set(Some(activator.clone())),
                            false => sending = None,
                        }
                    }
                    Ok(())
                };
                work().unwrap_or_else(|error| state.control.fail(error));
            }
        })
    }
}

impl Mesh {
    /// Repeats the steps that `body` chains together until [`Stepper::has_ended`], and returns the stepper.
    pub fn iterate<S: Stepper>(
        &mut self,
        stepper: S,
        body: impl for<'scope> FnOnce(Steps<'scope>, &Rc<Loop<S>>) -> Steps<'scope>,
    ) -> Result<S> {
        let stepper = RefCell::new(Some(stepper));
        let state = Rc::new(Loop { stepper, flow: Rc::clone(&self.flow), control: self.control.clone() });
        let mut input = InputHandle::<u64, CapacityContainerBuilder<Envelope>>::new();
        let probe = self.dataflow(|scope| {
            let (feedback, later_rounds) = scope.feedback(1);
            let (probe, next) = body(input.to_stream(scope).concat(later_rounds), &state).probe();
            next.connect_loop(feedback);
            probe
        });
        input.send_batch(&mut state.ready_signal());
        drop(input);
        self.run_until(|| probe.done())?;
        state.stepper.take().ok_or_else(|| Error::internal("a loop has lost its state"))
    }
}
