//! Reads one worker's pieces of the files.
//!
//! In a job of several processes, two kinds of parcel travel meanwhile. Ids go to the processes that store them. And if
//! a piece is too large for one process, its rows are spread over all processes.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use corroborate_core::error::Result;
use corroborate_input::{Arrival, Courier, FileSample, Piece, ReadOptions, Tables, Take};
use corroborate_mesh::Mesh;
use corroborate_mesh::exchange::{Exchange, Parcel};

// The topics of the parcels.
const ROWS: usize = 0;
const IDS: usize = 1;
/// The sender has forwarded all its rows.
const END_OF_ROWS: usize = 2;

/// Carries one worker's parcels in an exchange.
#[derive(Clone)]
struct Post {
    exchange: Exchange,
    worker: usize,
    processes: usize,
    threads: usize,
    /// The number of parcels of rows that have been sent.
    forwarded: usize,
    /// The number of workers whose [`END_OF_ROWS`] has arrived.
    ends: Rc<Cell<usize>>,
}

impl Post {
    fn open(mesh: &mut Mesh) -> Self {
        let (worker, processes, threads) = (mesh.index(), mesh.processes(), mesh.threads);
        Self { exchange: mesh.open(), worker, processes, threads, forwarded: worker, ends: Rc::default() }
    }

    fn receive(&self, parcel: &Parcel, take: &mut Take<'_>) -> Result<()> {
        match parcel.topic {
            ROWS => take(Arrival::Rows(parcel.values())),
            IDS => take(Arrival::Ids(parcel.values(), parcel.from / self.threads)),
            _ => {
                self.ends.update(|ends| ends + 1);
                Ok(())
            }
        }
    }

    fn send(&self, parcel: Parcel, take: &mut Take<'_>) -> Result<()> {
        self.exchange.send(parcel, &mut |parcel| self.receive(&parcel, take))
    }

    /// Takes forwarded rows, and sends their ids on, until all the `forwarders` have ended.
    fn await_rows(&self, forwarders: usize, tables: &mut Tables) -> Result<()> {
        let tables = RefCell::new(tables);
        while self.ends.get() < forwarders {
            let take = &mut |parcel| self.receive(&parcel, &mut |arrival| tables.borrow_mut().take(arrival));
            self.exchange.wait_until(take, || self.ends.get() == forwarders || tables.borrow().has_ids_to_send())?;
            tables.borrow_mut().send_ids()?;
        }
        Ok(())
    }

    fn finish(self, tables: &mut Tables) -> Result<()> {
        self.exchange.clone().finish(&mut |parcel| self.receive(&parcel, &mut |arrival| tables.take(arrival)))
    }
}

impl Courier for Post {
    /// Sends to each of the other processes in turn, and within a process to each thread in turn.
    fn forward_rows(&mut self, rows: &[u8], take: &mut Take<'_>) -> Result<bool> {
        let others = self.processes - 1;
        let process = (self.worker / self.threads + 1 + self.forwarded % others) % self.processes;
        self.send(Parcel::of(process * self.threads + self.forwarded / others % self.threads, ROWS, rows), take)?;
        self.forwarded += 1;
        Ok(self.forwarded.is_multiple_of(others))
    }

    fn send_ids(&mut self, process: usize, ids: &[u8], take: &mut Take<'_>) -> Result<()> {
        self.send(Parcel::of(process * self.threads + self.worker % self.threads, IDS, ids).never_packed(), take)
    }
}

/// Enters all ids that have been read in the dictionaries. When this returns, every worker has done so.
pub fn flush(mesh: &mut Mesh, tables: &mut Tables) -> Result<()> {
    let failed = tables.flush().err();
    let unsent = tables.remote_ids.as_mut().map(|remote| remote.take_unsent());
    if let Some(unsent) = unsent
        && mesh.any(!unsent.is_empty())?
    {
        let mut post = Post::open(mesh);
        for (process, ids) in unsent {
            post.send_ids(process, &ids, &mut |arrival| tables.take(arrival))?;
        }
        post.finish(tables)?;
    }
    mesh.first_error(failed.map(|error| (0, error)))
}

/// Reads this worker's pieces. For a piece of plain text, `starts` has the range of bytes in which its records start.
/// If any pieces fail, every worker returns the error of the first.
pub fn read_pieces(
    mesh: &mut Mesh,
    pieces: &[Piece<'_>],
    starts: &[Range<u64>],
    is_guess: bool,
    options: &ReadOptions,
    tables: &mut Tables,
    samples: &mut Vec<FileSample>,
) -> Result<()> {
    let is_forwarded = corroborate_input::too_large(pieces, mesh.processes(), mesh.threads);
    let post = (mesh.processes() > 1).then(|| Post::open(mesh));
    tables.courier = post.clone().map(|post| Box::new(post) as _);
    let mut local = (0..pieces.len()).filter(|&piece| pieces[piece].worker == mesh.index());
    let failed = local.find_map(|piece| {
        let mut read =
            |tables: &mut Tables| pieces[piece].read(starts[piece].clone(), is_guess, options, tables, samples);
        let done = if is_forwarded[piece] { tables.forwarding(read) } else { read(tables) };
        Some((piece, done.err()?))
    });
    if let Some(post) = post {
        let mut forwards = vec![false; mesh.workers()];
        pieces.iter().zip(is_forwarded).for_each(|(piece, is_forwarded)| forwards[piece.worker] |= is_forwarded);
        for worker in (0..mesh.workers()).filter(|_| forwards[mesh.index()]) {
            post.send(Parcel::of::<u8>(worker, END_OF_ROWS, &[]), &mut |arrival| tables.take(arrival))?;
        }
        post.await_rows(forwards.iter().filter(|&&forwards| forwards).count(), tables)?;
        tables.courier = None;
        post.finish(tables)?;
    }
    mesh.first_error(failed)
}
