//! Drafts in a bucket.
//!
//! A draft is a multipart upload, which is invisible until it is completed. A small draft that needs no ticket is kept
//! in memory instead, and sent in one request when it is published.

use std::collections::VecDeque;
use std::io::{self, Write};

use bytes::Bytes;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path as Key;
use object_store::{Attribute, Attributes, GetOptions, ObjectStore, ObjectStoreExt};

use super::client::Client;
use super::fault::Permission;
use super::runtime::{Task, run};
use super::unfinished;
use crate::interface::{Change, Draft, SharedDraft, Ticket};
use crate::undo::Undo;

const MAX_PARTS: usize = 10_000;

/// The size of all parts of an upload but the last. S3 takes parts of 5 MiB to 5 GiB, and R2 needs them to be equal.
fn part_size(max_bytes: u64) -> usize {
    let mebibytes = max_bytes.div_ceil((MAX_PARTS as u64) << 20).clamp(8, 5 << 10);
    usize::try_from(mebibytes << 20).unwrap_or(usize::MAX)
}

/// The limit on the parts in flight. It lets encoding overlap with the network, and bounds the memory of an upload.
const PARTS_IN_FLIGHT: usize = 3;
/// The metadata in which an object stores a random mark of its upload. After a lost answer, it shows whether that
/// upload was completed.
const MARK: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("corroborate-draft"));

/// Starts to send one part of an upload.
fn start_part(
    client: &'static Client,
    key: &Key,
    upload: &str,
    index: usize,
    bytes: Vec<u8>,
) -> io::Result<Task<PartId>> {
    let (key, upload, bytes) = (key.clone(), upload.to_owned(), Bytes::from(bytes));
    Task::start(async move {
        let put = || client.store.put_part(&key, &upload, index, bytes.clone().into());
        client.request(&key, Permission::PutObject, put).await
    })
}

/// Sends some parts of an upload that another worker may have started, and returns their ids. Many workers do this at
/// once, so each has only one part in flight.
pub fn write_shared(
    client: &'static Client,
    key: &Key,
    draft: &SharedDraft,
    offset: u64,
    chunks: &[&[u8]],
) -> io::Result<Vec<String>> {
    let size = draft.block_bytes as usize;
    let first = (offset / draft.block_bytes) as usize;
    let mut ids = Vec::new();
    let mut send = |part: Vec<u8>| -> io::Result<()> {
        ids.push(start_part(client, key, &draft.id, first + ids.len(), part)?.wait()?.content_id);
        Ok(())
    };
    let mut part = Vec::new();
    for mut chunk in chunks.iter().copied() {
        while let Some(bytes) = chunk.split_off(..size - part.len()) {
            part.extend_from_slice(bytes);
            send(std::mem::take(&mut part))?;
        }
        part.extend_from_slice(chunk);
    }
    if !part.is_empty() {
        send(part)?;
    }
    Ok(ids)
}

/// A multipart upload that has been started.
struct Multipart {
    ticket: Ticket,
    mark: String,
    done: Vec<PartId>,
    in_flight: VecDeque<Task<PartId>>,
    abort_on_drop: Undo,
}

pub struct Upload {
    client: &'static Client,
    key: Key,
    part_size: usize,
    buffer: Vec<u8>,
    /// The number of parts that have been started.
    parts: usize,
    multipart: Option<Multipart>,
}

impl Upload {
    pub fn new(client: &'static Client, key: Key, max_bytes: u64) -> Self {
        Self { client, key, part_size: part_size(max_bytes), buffer: Vec::new(), parts: 0, multipart: None }
    }

    fn begin(&self) -> io::Result<Multipart> {
        let mark = format!("{:016x}", getrandom::u64()?);
        let attributes = Attributes::from_iter([(MARK, mark.clone())]);
        let client = self.client;
        let key = self.key.clone();
        let ticket = run(async move {
            let create = || client.store.create_multipart_opts(&key, attributes.clone().into());
            Ok(Ticket { upload: client.request(&key, Permission::PutObject, create).await?, key: key.to_string() })
        })?;
        let aborted = ticket.clone();
        let abort_on_drop = Undo::new(move || drop(run(unfinished::try_abort(client, aborted.clone()))));
        Ok(Multipart { ticket, mark, done: Vec::new(), in_flight: VecDeque::new(), abort_on_drop })
    }

    /// Starts sending the buffer as a part, and then waits until at most `max` parts are in flight.
    fn send(&mut self, max: usize) -> io::Result<()> {
        let multipart = match self.multipart.take() {
            Some(multipart) => self.multipart.insert(multipart),
            None => self.multipart.insert(self.begin()?),
        };
        // Even an empty object needs one part.
        if !self.buffer.is_empty() || self.parts == 0 {
            if self.parts == MAX_PARTS {
                let problem = "it is too large for one upload; write it in parts, or to a disk";
                return Err(self.client.problem(&self.key, problem));
            }
            let bytes = std::mem::take(&mut self.buffer);
            multipart.in_flight.push_back(start_part(
                self.client,
                &self.key,
                &multipart.ticket.upload,
                self.parts,
                bytes,
            )?);
            self.parts += 1;
        }
        let surplus = multipart.in_flight.len().saturating_sub(max);
        for part in multipart.in_flight.drain(..surplus) {
            multipart.done.push(part.wait()?);
        }
        Ok(())
    }

    /// Starts an upload and aborts it, to find out whether that is allowed.
    pub fn try_aborting(self) -> io::Result<()> {
        let Multipart { ticket, abort_on_drop, .. } = self.begin()?;
        abort_on_drop.cancel();
        run(unfinished::abort(self.client, ticket))
    }

    /// Publishes the object, and returns its tag.
    pub fn complete(&mut self) -> io::Result<Option<String>> {
        let client = self.client;
        let key = self.key.clone();
        let Some(Multipart { ticket, mark, done, abort_on_drop, .. }) = self.multipart.take() else {
            let bytes = Bytes::from(std::mem::take(&mut self.buffer));
            return run(async move {
                let put = || client.store.put(&key, bytes.clone().into());
                Ok(client.request(&key, Permission::PutObject, put).await?.e_tag)
            });
        };
        let tag = run(async move {
            let complete = || client.store.complete_multipart(&key, &ticket.upload, done.clone());
            let fault = match client.attempt(complete).await {
                Ok(completed) => return Ok(completed.e_tag),
                Err(fault) => fault,
            };
            // If an answer was lost, the retry finds no upload, but the object exists and has our mark.
            match client.attempt(|| client.store.get_opts(&key, GetOptions::new().with_head(true))).await {
                Ok(found) if found.attributes.get(&MARK).is_some_and(|found| **found == mark) => Ok(found.meta.e_tag),
                _ => Err(client.error(&key, Permission::PutObject, fault)),
            }
        })?;
        abort_on_drop.cancel();
        Ok(tag)
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == self.part_size {
            self.send(PARTS_IN_FLIGHT)?;
        }
        let count = bytes.len().min(self.part_size - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Draft for Upload {
    fn finish(&mut self) -> io::Result<()> {
        if self.multipart.is_some() { self.send(0) } else { Ok(()) }
    }

    fn share(&mut self) -> io::Result<Option<SharedDraft>> {
        let id = self.multipart.insert(self.begin()?).ticket.upload.clone();
        Ok(Some(SharedDraft { id, block_bytes: self.part_size as u64 }))
    }

    fn accept(&mut self, receipts: Vec<String>) {
        self.parts = receipts.len();
        if let Some(multipart) = &mut self.multipart {
            multipart.done = receipts.into_iter().map(|content_id| PartId { content_id }).collect();
        }
    }
}

impl Change for Upload {
    fn ticket(&mut self) -> io::Result<Option<Ticket>> {
        self.send(0)?;
        Ok(self.multipart.as_ref().map(|multipart| multipart.ticket.clone()))
    }

    fn publish(&mut self) -> io::Result<()> {
        self.complete().map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::{MAX_PARTS, part_size};

    #[test]
    fn equal_parts_keep_to_the_limits_of_s3_and_hold_the_expected_size() {
        for bytes in [0, 1, 80_000 << 20, (80_000 << 20) + 1, 300 << 30, 5 << 40] {
            let size = part_size(bytes);
            assert!((5 << 20..=5 << 30).contains(&size) && (size * MAX_PARTS) as u64 >= bytes, "{bytes}");
        }
        assert_eq!([part_size(1 << 30), part_size(u64::MAX)], [8 << 20, 5 << 30]);
    }
}
