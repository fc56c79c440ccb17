//! Keeps each sender only a few parcels ahead of each receiver.
//!
//! Timely's channels are unbounded, so a fast sender could pile up all its data at a slow receiver. A barrier after
//! each chunk would prevent that, but with W workers it costs W² messages each time. Instead, a receiver sends a
//! receipt whenever it has taken two large parcels, and a sender waits while too many are unacknowledged.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use corroborate_core::error::{Error, Result};
use timely::Bincode;
use timely::communication::{Pull, Push};
use timely::dataflow::channels::pushers::exchange::Distributor;
use timely::dataflow::channels::{Message, Stamp};
use timely::scheduling::Activator;
use timely::worker::Worker;

use super::wire::{Envelope, Parcel};

/// The number of unacknowledged parcels that one worker may have in flight to another.
const WINDOW: u8 = 4;
/// The number of parcels that one receipt acknowledges.
const PER_RECEIPT: u8 = 2;
/// Smaller parcels than this are neither acknowledged nor packed. They usually come at the end of a transfer.
const MIN_LARGE_BYTES: usize = 1 << 10;
/// The size of the parcels of a worker that sends to this many `receivers`.
///
/// The sender fills one buffer for each receiver, and together they should take about 1 MiB. The upper bound is there
/// because timely's buffers grow to the largest message and never shrink.
pub fn parcel_bytes(receivers: usize) -> usize {
    ((1 << 20) / receivers.max(1)).clamp(4 << 10, 128 << 10)
}

/// Acknowledges [`PER_RECEIPT`] parcels. It holds the index of the worker that has received them.
type Receipt = Bincode<usize>;

/// One worker's count of its parcels in flight, and the channels for receipts.
pub struct FlowControl {
    pub worker: usize,
    threads: usize,
    /// The number of bytes that this worker has sent to other workers.
    pub bytes_sent: Cell<u64>,
    /// For each worker, the parcels sent to it that it has not yet acknowledged.
    unacknowledged: RefCell<Vec<u8>>,
    /// For each worker, the parcels taken from it since the last receipt.
    taken: RefCell<Vec<u8>>,
    receipts_out: RefCell<Vec<Box<dyn Push<Receipt>>>>,
    receipts_in: RefCell<Box<dyn Pull<Receipt>>>,
    /// An operator of the loop that is waiting for room. The next receipt activates it.
    pub stalled: Cell<Option<Activator>>,
}

impl FlowControl {
    /// Allocates the channels for receipts. They take the address of the next dataflow that the worker builds, so a
    /// receipt wakes the worker for as long as that dataflow is alive.
    pub fn new(worker: &Worker, threads: usize) -> Self {
        let (out, inbound) = worker.allocate(worker.new_identifier(), Rc::from([worker.next_dataflow_index()]));
        Self {
            worker: worker.index(),
            threads,
            bytes_sent: Cell::new(0),
            unacknowledged: RefCell::new(vec![0; worker.peers()]),
            taken: RefCell::new(vec![0; worker.peers()]),
            receipts_out: RefCell::new(out),
            receipts_in: RefCell::new(inbound),
            stalled: Cell::new(None),
        }
    }

    pub fn has_room(&self, to: usize) -> bool {
        self.unacknowledged.borrow()[to] < WINDOW
    }

    /// Prepares a parcel for sending: fills in its sender, counts it as in flight, and packs it if it leaves the
    /// process.
    pub fn prepare(&self, mut parcel: Parcel) -> Envelope {
        parcel.from = self.worker;
        if parcel.to != self.worker {
            if parcel.bytes >= MIN_LARGE_BYTES {
                self.unacknowledged.borrow_mut()[parcel.to] += 1;
                if parcel.to / self.threads != self.worker / self.threads {
                    parcel.pack();
                }
            }
            self.count(parcel.bytes_in_transit());
        }
        Envelope(Some(parcel))
    }

    pub fn count(&self, bytes: usize) {
        self.bytes_sent.set(self.bytes_sent.get() + bytes as u64);
    }

    /// Acknowledges a parcel that has arrived, and unpacks it.
    pub fn open(&self, mut parcel: Parcel) -> Result<Parcel> {
        if parcel.from != self.worker && parcel.bytes >= MIN_LARGE_BYTES {
            let taken = &mut self.taken.borrow_mut()[parcel.from];
            *taken = (*taken + 1) % PER_RECEIPT;
            if *taken == 0 {
                let sender = &mut self.receipts_out.borrow_mut()[parcel.from];
                sender.send(self.worker.into());
                sender.done();
            }
        }
        parcel.unpack().ok_or_else(|| Error::internal("a peer has sent a malformed parcel"))?;
        Ok(parcel)
    }

    pub fn collect_receipts(&self) {
        while let Some(receipt) = self.receipts_in.borrow_mut().recv() {
            self.unacknowledged.borrow_mut()[*receipt] -= PER_RECEIPT;
            self.stalled.take().iter().for_each(Activator::activate);
        }
    }
}

/// Tells timely to deliver each parcel whole to the worker in its `to` field.
pub struct ByAddress;

impl Distributor<Envelope> for ByAddress {
    fn partition<T: Clone, P: Push<Message<T, Envelope>>>(
        &mut self,
        sent: &mut Envelope,
        time: &Stamp<T>,
        pushers: &mut [P],
    ) {
        if let Some(to) = sent.0.as_ref().map(|parcel| parcel.to) {
            Message::push_at(sent, time.clone(), &mut pushers[to]);
        }
    }

    fn flush<T: Clone, P: Push<Message<T, Envelope>>>(&mut self, _: &Stamp<T>, _: &mut [P]) {}
}
