//! Operations that follow the order of the workers, as the writing of a file must.

use std::cell::Cell;
use std::collections::BTreeMap;

use corroborate_core::error::Result;

use super::Mesh;
use super::cpu_time::in_turn;
use super::wire::Parcel;

/// The topic of a parcel that holds a chunk.
const CHUNK: usize = 0;
/// Sent by worker 0 to tell a worker that its turn has come.
const CALL: usize = 1;
/// Sent to worker 0 after a worker's last chunk.
const END: usize = 2;

impl Mesh {
    /// Calls `write` on worker 0 with the chunks of every worker: first its own, then those of worker 1, and so on.
    ///
    /// Worker 0 asks one worker after another for its chunks, and the others sleep meanwhile. A turn costs two small
    /// messages and no barrier, and worker 0 holds only the few chunks that are in flight.
    pub fn in_order(
        &mut self,
        mut chunks: impl Iterator<Item = Vec<u8>>,
        mut write: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let first = chunks.next();
        let has_chunks = self.gather(first.is_some())?;
        let mut chunks = first.into_iter().chain(chunks);
        let exchange = self.open();
        let is_signalled = Cell::new(false);
        if self.index() == 0 {
            chunks.try_for_each(|chunk| self.control.check().and_then(|()| write(&chunk)))?;
        }
        let mut take = |parcel: Parcel| {
            if parcel.topic == CHUNK {
                return write(parcel.values());
            }
            is_signalled.set(true);
            Ok(())
        };
        if self.index() == 0 {
            for worker in (1..self.workers()).filter(|&worker| has_chunks[worker]) {
                exchange.send(Parcel::of::<u8>(worker, CALL, &[]), &mut take)?;
                exchange.wait_until(&mut take, || is_signalled.take())?;
            }
        } else if let Some(first) = chunks.next() {
            exchange.wait_until(&mut take, || is_signalled.take())?;
            let mut chunks = std::iter::once(first).chain(chunks);
            in_turn(|| chunks.try_for_each(|chunk| exchange.send(Parcel::of(0, CHUNK, &chunk), &mut take)))?;
            exchange.send(Parcel::of::<u8>(0, END, &[]), &mut take)?;
        }
        exchange.finish(&mut take)
    }

    /// Sends `chunks` to the earlier worker `to`, and calls `write` with those that later workers send here, in worker
    /// order.
    ///
    /// The chunks of the very next worker are written as they arrive. Any others are kept until the exchange has ended.
    pub fn hand_back(
        &mut self,
        to: usize,
        chunks: impl Iterator<Item = Vec<u8>>,
        mut write: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let next = self.index() + 1;
        let mut held: BTreeMap<usize, Vec<Vec<u8>>> = BTreeMap::new();
        self.exchange(chunks.map(|chunk| Parcel::of(to, CHUNK, &chunk)), &mut |parcel| {
            if parcel.from == next {
                return write(parcel.values());
            }
            held.entry(parcel.from).or_default().push(parcel.values().to_vec());
            Ok(())
        })?;
        held.into_values().flatten().try_for_each(|chunk| write(&chunk))
    }
}
