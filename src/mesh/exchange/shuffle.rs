//! Sends each record to a given worker, and optionally brings an answer back.

use bytemuck::Pod;
use corroborate_core::error::{Error, Result};
use corroborate_core::partition::Partition;
use corroborate_core::table::{Repeats, Sorted, Transport, UnsortedTable};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Mesh;
use super::flow_control::parcel_bytes;
use super::wire::Parcel;

/// The first size of the buffer for one receiver. Growing all buffers from nothing would take many allocations.
const FIRST_BUFFER_BYTES: usize = 1 << 10;

/// A value that can be shuffled: a plain struct of numbers, or any serialisable value wrapped in [`Json`].
pub trait Record: Sized {
    /// The size of each record in a parcel, or 1 if the records are text. It decides how the parcel is packed.
    const ROW_BYTES: usize;

    /// Appends this record to the bytes of a parcel.
    fn put(&self, bytes: &mut Vec<u8>) -> Result<()>;

    /// Calls `take` with each record of a parcel.
    fn take_all(parcel: &Parcel, take: impl FnMut(Self)) -> Result<()>;
}

impl<T: Pod> Record for T {
    const ROW_BYTES: usize = size_of::<T>();

    #[inline(always)]
    fn put(&self, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.extend_from_slice(bytemuck::bytes_of(self));
        Ok(())
    }

    #[inline(always)]
    fn take_all(parcel: &Parcel, take: impl FnMut(Self)) -> Result<()> {
        parcel.values().iter().copied().for_each(take);
        Ok(())
    }
}

/// Wraps a record that has no fixed size, such as one with a string, so that it is shuffled as a line of JSON.
pub struct Json<T>(pub T);

impl<T: Serialize + DeserializeOwned> Record for Json<T> {
    const ROW_BYTES: usize = 1;

    fn put(&self, bytes: &mut Vec<u8>) -> Result<()> {
        serde_json::to_writer(&mut *bytes, &self.0).map_err(Error::internal)?;
        bytes.push(b'\n');
        Ok(())
    }

    fn take_all(parcel: &Parcel, mut take: impl FnMut(Self)) -> Result<()> {
        let mut records = serde_json::Deserializer::from_slice(parcel.values()).into_iter();
        records.try_for_each(|record| record.map(|record| take(Self(record))).map_err(Error::internal))
    }
}

impl Mesh {
    /// Sends each `(worker, record)` to its worker, and calls `accept(sender, record)` for each record that arrives
    /// here.
    ///
    /// The records of one sender arrive in order. Records are produced and accepted while the parcels flow, so only a
    /// few parcels are in memory at a time.
    pub fn shuffle_from<R: Record>(
        &mut self,
        records: impl IntoIterator<Item = (usize, R)>,
        mut accept: impl FnMut(usize, R),
    ) -> Result<()> {
        let workers = self.workers();
        if workers == 1 {
            records.into_iter().for_each(|(_, record)| accept(0, record));
            return self.control.check();
        }
        let exchange = self.open();
        let full = parcel_bytes(workers);
        let mut take = |parcel: Parcel| R::take_all(&parcel, |record| accept(parcel.from, record));
        let parcel = |to: usize, bytes: &[u8]| Parcel::of(to, 0, bytes).in_rows_of(R::ROW_BYTES);
        let mut buffers = vec![Vec::<u8>::new(); workers];
        records.into_iter().try_for_each(|(to, record)| {
            let buffer = &mut buffers[to];
            if buffer.capacity() == 0 {
                buffer.reserve_exact(FIRST_BUFFER_BYTES);
            }
            record.put(buffer)?;
            if buffer.len() + size_of::<R>() > full {
                exchange.send(parcel(to, buffer), &mut take)?;
                buffer.clear();
            }
            Ok(())
        })?;
        for to in (self.index()..workers).chain(0..self.index()) {
            let buffer = std::mem::take(&mut buffers[to]);
            if !buffer.is_empty() {
                exchange.send(parcel(to, &buffer), &mut take)?;
            }
        }
        exchange.finish(&mut take)
    }

    /// Like [`Self::shuffle_from`], for callers that do not need to know the sender.
    pub fn shuffle<R: Record>(
        &mut self,
        records: impl IntoIterator<Item = (usize, R)>,
        mut accept: impl FnMut(R),
    ) -> Result<()> {
        self.shuffle_from(records, |_, record| accept(record))
    }

    /// Shuffles the records, and returns those that arrive here in the order of their senders.
    pub fn shuffled<R: Record>(&mut self, records: impl IntoIterator<Item = (usize, R)>) -> Result<Vec<R>> {
        let mut all = Vec::new();
        self.by_sender(records)?.into_iter().for_each(|mut part| all.append(&mut part));
        Ok(all)
    }

    fn by_sender<R: Record>(&mut self, records: impl IntoIterator<Item = (usize, R)>) -> Result<Vec<Vec<R>>> {
        let mut received: Vec<Vec<R>> = (0..self.workers()).map(|_| Vec::new()).collect();
        self.shuffle_from(records, |from, record| received[from].push(record))?;
        Ok(received)
    }

    /// Sends each `(worker, chunk)` as one parcel, and calls `accept(sender, chunk)` for each chunk that arrives here.
    pub fn shuffle_chunks(
        &mut self,
        chunks: impl IntoIterator<Item = (usize, Vec<u8>)>,
        mut accept: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let parcels = chunks.into_iter().map(|(to, chunk)| Parcel::of(to, 0, &chunk));
        self.exchange(parcels, &mut |parcel| accept(parcel.from, parcel.values()))
    }

    /// Sends `lists[p]` to the worker that has this worker's thread number in process `p`. Returns the list that has
    /// arrived from each process.
    pub fn among_counterparts(&mut self, lists: Vec<Vec<u32>>) -> Result<Vec<Vec<u32>>> {
        let (threads, thread, processes) = (self.threads, self.team.thread, self.processes());
        let step = parcel_bytes(processes) / size_of::<u32>();
        let mut lists: Vec<_> = lists.into_iter().enumerate().collect();
        lists.rotate_left(self.process());
        let parcels = lists.into_iter().flat_map(|(process, list)| {
            let parcel = move |start: usize, list: &[u32]| {
                Parcel::of(process * threads + thread, 0, &list[start..list.len().min(start + step)])
            };
            (0..list.len()).step_by(step).map(move |start| parcel(start, &list))
        });
        let mut received = vec![Vec::new(); processes];
        self.exchange(parcels, &mut |parcel| {
            received[parcel.from / threads].extend_from_slice(parcel.values());
            Ok(())
        })?;
        Ok(received)
    }

    /// The size in bytes that the chunks of [`Self::shuffle_chunks`] should have.
    pub fn chunk_bytes(&self) -> usize {
        parcel_bytes(self.workers())
    }

    /// Sends each `(worker, question)` to its worker. All workers must then call `answer` on the result.
    pub fn ask<Q: Record>(&mut self, questions: impl IntoIterator<Item = (usize, Q)>) -> Result<Inquiry<Q>> {
        let mut asked = Vec::new();
        let received = self.by_sender(questions.into_iter().inspect(|question| asked.push(question.0 as u32)))?;
        Ok(Inquiry { received, asked })
    }

    /// Fetches a value for each of some global indices from its owner, who computes it from the local index.
    pub fn fetch<A: Record>(
        &mut self,
        partition: &Partition,
        indices: impl Iterator<Item = u32>,
        value_of: impl Fn(usize) -> A,
    ) -> Result<Vec<A>> {
        let first = partition.range(self.index()).start;
        let inquiry = self.ask(indices.map(|index| (partition.owner(index), index)))?;
        inquiry.answer(self, |index| value_of((index - first) as usize))
    }

    /// Calls [`UnsortedTable::sort`]. That generic code is then compiled in this crate, which is optimised as a whole.
    #[inline(never)]
    pub fn sort_table(&mut self, rows: UnsortedTable, agents: &Partition, repeats: Repeats) -> Result<Sorted> {
        rows.sort(self, agents, repeats)
    }
}

/// Lets the report table, which knows nothing of timely, send rows between workers.
impl Transport for Mesh {
    fn worker(&self) -> usize {
        self.index()
    }

    fn on_any_worker(&mut self, condition: bool) -> Result<bool> {
        self.any(condition)
    }

    fn send<R: Pod>(&mut self, records: impl Iterator<Item = (usize, R)>, accept: impl FnMut(R)) -> Result<()> {
        self.shuffle(records, accept)
    }
}

/// Questions that have reached their workers, and have not been answered yet.
pub struct Inquiry<Q> {
    /// The questions that this worker has received, grouped by the worker that asked them.
    received: Vec<Vec<Q>>,
    /// The worker to which each of this worker's own questions was sent.
    asked: Vec<u32>,
}

impl<Q> Inquiry<Q> {
    /// The questions that this worker is to answer.
    pub fn questions(&self) -> impl Iterator<Item = &Q> + Clone {
        self.received.iter().flatten()
    }

    /// Answers the questions that this worker has received. Returns the answers to its own, in the order that it asked
    /// them.
    pub fn answer<A: Record>(self, mesh: &mut Mesh, answer: impl Fn(Q) -> A) -> Result<Vec<A>> {
        let mut askers: Vec<_> = self.received.into_iter().enumerate().collect();
        // Each worker starts with a different asker. Otherwise they would all wait for room at worker 0.
        askers.rotate_left(mesh.index());
        let answer = &answer;
        let answers = askers
            .into_iter()
            .flat_map(|(asker, questions)| questions.into_iter().map(move |one| (asker, answer(one))));
        let mut answers: Vec<_> = mesh.by_sender(answers)?.into_iter().map(Vec::into_iter).collect();
        let answers = self.asked.iter().map(|&worker| answers[worker as usize].next());
        answers.collect::<Option<_>>().ok_or_else(|| Error::internal("a question has found no answer"))
    }
}
