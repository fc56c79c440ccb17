//! A TCP connection on which all bytes are encrypted and authenticated.
//!
//! The bytes travel in *records*. A record is a two-byte length followed by a Noise transport message. Each direction
//! numbers its records and uses the number as the nonce, so decryption fails if a record is changed, dropped, repeated
//! or reordered. An empty record is a heartbeat. The two directions share no lock, so each can have its own thread.
//!
//! A channel carries either timely's stream of bytes, or *messages* for joining and monitoring. A message is one line
//! of JSON.

use std::io::{self, BufRead, Write};
use std::net::TcpStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{RecvFlags, recv};
use serde::Serialize;
use serde::de::DeserializeOwned;
use snow::{HandshakeState, StatelessTransportState};

/// The longest message that Noise allows.
const MAX_MESSAGE: usize = u16::MAX as usize;
/// The size of the authentication tag that Noise adds to each message.
const TAG: usize = 16;
const HEADER: usize = 2;
/// How many bytes beyond the current record are read at the same time, if they have arrived.
const READ_AHEAD: usize = 1 << 12;

/// An encrypted connection to one peer. One thread may send on it while another receives.
pub struct Channel {
    pub(super) socket: TcpStream,
    keys: StatelessTransportState,
    outgoing: Mutex<Outgoing>,
    incoming: Mutex<Incoming>,
    last_heard: Mutex<Instant>,
    /// The start of a message whose end has not arrived yet.
    message: Mutex<Vec<u8>>,
}

/// The state of the sending direction.
#[derive(Default)]
struct Outgoing {
    /// When the last heartbeat was due.
    last_beat: Option<Instant>,
    records: u64,
    encrypted: Vec<u8>,
}

/// The state of the receiving direction. Its buffers grow only as far as needed, so those for heartbeats stay small.
#[derive(Default)]
struct Incoming {
    records: u64,
    /// The bytes that have arrived, and the part of them that has not been decrypted.
    encrypted: Vec<u8>,
    unread: std::ops::Range<usize>,
    /// The last record that was decrypted, and the part of it that has not been consumed.
    text: Vec<u8>,
    left: std::ops::Range<usize>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The first `length` bytes of a buffer, which grows if it is shorter.
fn room(buffer: &mut Vec<u8>, length: usize) -> &mut [u8] {
    buffer.resize(buffer.len().max(length), 0);
    &mut buffer[..length]
}

impl Channel {
    /// Takes over a socket whose handshake is complete. Writes time out, so that a stalled peer cannot block the sender
    /// of a message.
    pub(super) fn new(socket: TcpStream, handshake: HandshakeState) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(Duration::from_secs(2)))?;
        let keys = handshake.into_stateless_transport_mode().map_err(io::Error::other)?;
        let (outgoing, incoming, message) = Default::default();
        Ok(Self { socket, keys, outgoing, incoming, message, last_heard: Mutex::new(Instant::now()) })
    }

    /// Encrypts `text` as one record, and writes it to the socket.
    fn send_record(&self, outgoing: &mut Outgoing, text: &[u8]) -> io::Result<()> {
        let encrypted = room(&mut outgoing.encrypted, HEADER + text.len() + TAG);
        let length =
            self.keys.write_message(outgoing.records, text, &mut encrypted[HEADER..]).map_err(io::Error::other)?;
        encrypted[..HEADER].copy_from_slice(&(length as u16).to_be_bytes());
        outgoing.records += 1;
        (&self.socket).write_all(encrypted)
    }

    pub fn send(&self, text: &[u8]) -> io::Result<()> {
        let mut outgoing = lock(&self.outgoing);
        text.chunks(MAX_MESSAGE - TAG).try_for_each(|part| self.send_record(&mut outgoing, part))
    }

    pub(super) fn send_message(&self, message: &impl Serialize) -> io::Result<()> {
        self.send((serde_json::to_string(message)? + "\n").as_bytes())
    }

    /// Sends a heartbeat if the `interval` has passed since the last one, unless that would block. Call it often.
    ///
    /// Errors are ignored, since a lost peer is noticed by its silence.
    pub(super) fn keep_alive(&self, interval: Duration) {
        let Ok(mut outgoing) = self.outgoing.try_lock() else { return };
        if outgoing.last_beat.get_or_insert_with(Instant::now).elapsed() < interval {
            return;
        }
        outgoing.last_beat = Some(Instant::now());
        if poll(&mut [PollFd::new(&self.socket, PollFlags::OUT)], Some(&Timespec::default())) == Ok(1) {
            let _ = self.send_record(&mut outgoing, &[]);
        }
    }

    /// When the last record was received, including heartbeats. It advances only while someone reads the channel.
    pub(super) fn last_heard(&self) -> Instant {
        *lock(&self.last_heard)
    }

    /// Reads the next record and decrypts it. Returns false if `wait` is false and the record has not arrived in full.
    fn receive_record(&self, incoming: &mut Incoming, wait: bool) -> io::Result<bool> {
        let Incoming { records, encrypted, unread, text, left } = incoming;
        let record = loop {
            let header = encrypted[unread.clone()].first_chunk();
            let length = HEADER + header.map_or(0, |&header| usize::from(u16::from_be_bytes(header)));
            if unread.len() >= length {
                break unread.start + HEADER..unread.start + length;
            }
            encrypted.copy_within(unread.clone(), 0);
            *unread = 0..unread.len();
            // Reading ahead saves system calls. But a caller that does not wait polls the socket, and would not notice
            // a record that had been read already.
            let (flags, wanted) =
                if wait { (RecvFlags::empty(), length + READ_AHEAD) } else { (RecvFlags::DONTWAIT, length) };
            match recv(&self.socket, &mut room(encrypted, wanted)[unread.end..], flags) {
                Ok((0, _)) => return Err(io::Error::other("it closed the connection")),
                Ok((count, _)) => unread.end += count,
                Err(rustix::io::Errno::INTR) => {}
                Err(rustix::io::Errno::AGAIN) if !wait => return Ok(false),
                Err(cause) => return Err(cause.into()),
            }
        };
        let decrypted = self.keys.read_message(*records, &encrypted[record.clone()], room(text, record.len()));
        let altered = |_| io::Error::other("its traffic was changed, dropped or repeated on the way");
        *left = 0..decrypted.map_err(altered)?;
        unread.start = record.end;
        *records += 1;
        *lock(&self.last_heard) = Instant::now();
        Ok(true)
    }

    /// Calls `take` with some received bytes, and consumes as many as it returns. Returns that number, which is 0 if
    /// `wait` is false and nothing has arrived.
    pub fn receive(&self, wait: bool, take: impl FnOnce(&[u8]) -> usize) -> io::Result<usize> {
        let mut incoming = lock(&self.incoming);
        while incoming.left.is_empty() {
            if !self.receive_record(&mut incoming, wait)? {
                return Ok(0);
            }
        }
        let taken = take(&incoming.text[incoming.left.clone()]);
        incoming.left.start += taken;
        Ok(taken)
    }

    /// Returns the next message if it has arrived, without blocking. It consumes no bytes beyond that message, so the
    /// channel can be handed to timely afterwards.
    pub(super) fn receive_message<T: DeserializeOwned>(&self) -> io::Result<Option<T>> {
        let mut message = lock(&self.message);
        while !message.ends_with(b"\n") {
            if self.receive(false, |mut text| text.read_until(b'\n', &mut message).unwrap_or(0))? == 0 {
                return Ok(None);
            }
        }
        Ok(Some(serde_json::from_slice(&std::mem::take(&mut *message))?))
    }
}
