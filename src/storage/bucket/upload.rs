//! Drafts in a bucket. A small one waits in memory. A large one is a multipart upload, which no one sees until it is
//! completed.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::client::{HttpRequest, HttpRequestBody};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path as Key;
use object_store::signer::{SignedUrlOptions, Signer};
use object_store::{Attribute, Attributes, GetOptions, ObjectStore, ObjectStoreExt};
use serde::Deserialize;

use super::client::Client;
use super::runtime::{Task, run};
use crate::storage::interface::Draft;
use crate::storage::undo::Undo;

/// S3 takes up to 10,000 parts, of 5 MiB to 5 GiB but for the last. These double after every thousand.
fn part_size(index: usize) -> usize {
    (8 << 20) << (index / 1000).min(9)
}

/// Bounds the memory of an upload, while the encoding and the network overlap.
const PARTS_UNDER_WAY: usize = 3;
/// The attribute in which an object names the draft that it was.
const MARK: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("corroborate-draft"));

struct Multipart {
    id: String,
    mark: String,
    done: Vec<PartId>,
    under_way: VecDeque<Task<PartId>>,
    abortion: Undo,
}

pub struct Upload {
    client: Arc<Client>,
    key: Key,
    buffer: Vec<u8>,
    /// The parts that have been started.
    parts: usize,
    multipart: Option<Multipart>,
}

impl Upload {
    pub fn new(client: Arc<Client>, key: Key) -> Self {
        Self { client, key, buffer: Vec::new(), parts: 0, multipart: None }
    }

    fn begin(&self) -> io::Result<Multipart> {
        let mark = format!("{:016x}", getrandom::u64()?);
        let attributes = Attributes::from_iter([(MARK, mark.clone())]);
        let client = Arc::clone(&self.client);
        let key = self.key.clone();
        let id = run(async move {
            client.ask(&key, || client.store().create_multipart_opts(&key, attributes.clone().into())).await
        })?;
        let client = Arc::clone(&self.client);
        let upload = Unfinished { key: self.key.to_string(), upload_id: id.clone() };
        let abortion = Undo::new(move || upload.abort(&client));
        Ok(Multipart { id, mark, done: Vec::new(), under_way: VecDeque::new(), abortion })
    }

    /// Starts to send the buffer as a part, and waits until no more than `most` are under way.
    fn send(&mut self, most: usize) -> io::Result<()> {
        let multipart = match self.multipart.take() {
            Some(multipart) => self.multipart.insert(multipart),
            None => self.multipart.insert(self.begin()?),
        };
        if !self.buffer.is_empty() {
            let client = Arc::clone(&self.client);
            let key = self.key.clone();
            let id = multipart.id.clone();
            let index = self.parts;
            let bytes = Bytes::from(std::mem::take(&mut self.buffer));
            multipart.under_way.push_back(Task::start(async move {
                client.ask(&key, || client.store().put_part(&key, &id, index, bytes.clone().into())).await
            })?);
            self.parts += 1;
        }
        let surplus = multipart.under_way.len().saturating_sub(most);
        for part in multipart.under_way.drain(..surplus) {
            multipart.done.push(part.wait()?);
        }
        Ok(())
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == part_size(self.parts) {
            self.send(PARTS_UNDER_WAY)?;
        }
        let count = bytes.len().min(part_size(self.parts) - self.buffer.len());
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

    fn publish(&mut self) -> io::Result<()> {
        let client = Arc::clone(&self.client);
        let key = self.key.clone();
        let Some(Multipart { id, mark, done, abortion, .. }) = self.multipart.take() else {
            let bytes = Bytes::from(std::mem::take(&mut self.buffer));
            return run(
                async move { client.ask(&key, || client.store().put(&key, bytes.clone().into())).await.map(drop) },
            );
        };
        run(async move {
            let Err(fault) = client.attempt(|| client.store().complete_multipart(&key, &id, done.clone())).await else {
                return Ok(());
            };
            // If an answer was lost, the repeat finds no upload, but the object is there.
            let found = client.attempt(|| client.store().get_opts(&key, GetOptions::new().with_head(true))).await;
            let is_ours = found.is_ok_and(|found| found.attributes.get(&MARK).is_some_and(|found| **found == mark));
            if is_ours { Ok(()) } else { Err(client.error(&key, fault)) }
        })?;
        abortion.cancel();
        Ok(())
    }
}

/// A multipart upload that was neither completed nor aborted.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Unfinished {
    pub key: String,
    upload_id: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    #[serde(default)]
    upload: Vec<Unfinished>,
    #[serde(default)]
    is_truncated: bool,
}

impl Unfinished {
    /// A single try. One that stays is listed again by the next run.
    pub fn abort(&self, client: &Arc<Client>) {
        let client = Arc::clone(client);
        let Self { key, upload_id } = self.clone();
        let _ = run(async move {
            Ok(client.store().abort_multipart(&Key::parse(key).map_err(io::Error::other)?, &upload_id).await)
        });
    }

    /// The open uploads whose keys start with `prefix`, as far as the store will tell.
    pub async fn list(client: &Client, prefix: &str) -> Vec<Self> {
        let mut all: Vec<Self> = Vec::new();
        while let Some(page) = Self::page(client, prefix, all.last()).await {
            let is_last = !page.is_truncated
                || page.upload.last().map(|last| &last.upload_id) == all.last().map(|last| &last.upload_id)
                || page.upload.is_empty();
            all.extend(page.upload);
            if is_last {
                break;
            }
        }
        all
    }

    /// The library has no call for ListMultipartUploads, but signs the address of one.
    async fn page(client: &Client, prefix: &str, after: Option<&Self>) -> Option<Page> {
        client.clients.signs.then_some(())?;
        let markers =
            after.into_iter().flat_map(|last| [("key-marker", &*last.key), ("upload-id-marker", &last.upload_id)]);
        let query =
            SignedUrlOptions::new().with_query([("uploads", ""), ("prefix", prefix)].into_iter().chain(markers));
        let get = || async {
            let failed = |cause| object_store::Error::Generic { store: "S3", source: cause };
            let lifetime = Duration::from_secs(300);
            let url = client.store().signed_url_opts(reqwest::Method::GET, &Key::ROOT, lifetime, &query).await?;
            let mut request = HttpRequest::new(HttpRequestBody::empty());
            *request.uri_mut() = url.as_str().parse().map_err(|cause| failed(Box::new(cause) as _))?;
            let answer = client.clients.http.execute(request).await.map_err(|cause| failed(Box::new(cause)))?;
            if !answer.status().is_success() {
                return Err(failed(format!("status code: {}", answer.status()).into()));
            }
            answer.into_body().bytes().await.map_err(|cause| failed(Box::new(cause)))
        };
        quick_xml::de::from_reader(&client.attempt(get).await.ok()?[..]).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::part_size;

    #[test]
    fn parts_keep_to_the_limits_of_s3_and_reach_five_terabytes() {
        let sizes = (0..10_000).map(part_size);
        assert!(sizes.clone().all(|size| (5 << 20..=5 << 30).contains(&size)));
        assert!(sizes.sum::<usize>() > 5 << 40);
    }
}
