//! Single requests to a bucket, each tried again for as long as that may help.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path as Key;
use object_store::{ListResult, ObjectStore, ObjectStoreExt, PutMode};
use tokio::sync::Semaphore;

use super::connect::{Clients, Variables, connect};
use super::fault::Fault;
use crate::error::{Error, Result};

/// A request that keeps failing is given up after so many rounds or so much time. The library makes up to four tries in
/// each round, but none where it cannot know that a request is safe to repeat.
const MOST_ROUNDS: u32 = 8;
const MOST_TIME: Duration = Duration::from_secs(180);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The requests that one process has under way to a bucket.
const MOST_REQUESTS: usize = 128;

pub struct Client {
    pub bucket: String,
    pub clients: Clients,
    variables: Variables,
    process: u32,
    has_answered: AtomicBool,
    turns: Semaphore,
}

impl Client {
    /// The one client that this process has for a bucket, until the variables change.
    pub fn of(bucket: &str) -> Result<Arc<Self>> {
        static KNOWN: Mutex<Vec<Arc<Client>>> = Mutex::new(Vec::new());
        let variables = Variables::read();
        let process = std::process::id();
        let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
        let fits =
            |client: &&Arc<Self>| client.bucket == bucket && client.process == process && client.variables == variables;
        if let Some(client) = known.iter().find(fits) {
            return Ok(Arc::clone(client));
        }
        let clients = connect(bucket, &variables)?;
        let turns = Semaphore::new(MOST_REQUESTS);
        let client =
            Arc::new(Self { bucket: bucket.into(), clients, variables, process, has_answered: false.into(), turns });
        known.push(Arc::clone(&client));
        Ok(client)
    }

    pub fn store(&self) -> &AmazonS3 {
        &self.clients.store
    }

    pub fn path(&self, key: &Key) -> PathBuf {
        format!("s3://{}/{key}", self.bucket).into()
    }

    pub fn error(&self, key: &Key, fault: Fault) -> io::Error {
        fault.into_error(&self.path(key), self.has_answered.load(Ordering::Relaxed))
    }

    /// An error of the data, such as an object that has changed.
    pub fn problem(&self, key: &Key, problem: &str) -> io::Error {
        Error::file(&self.path(key), problem).into()
    }

    /// Makes a request until it is answered, with pauses that double and have a random share. It may take effect twice.
    pub async fn attempt<T, F>(&self, request: impl Fn() -> F) -> std::result::Result<T, Fault>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let _turn = self.turns.acquire().await;
        let started = Instant::now();
        let mut round = 1;
        loop {
            let answer = request().await.map_err(Fault::from);
            let is_passing = answer.as_ref().is_err_and(Fault::is_passing);
            let has_answered = self.has_answered.fetch_or(!is_passing, Ordering::Relaxed);
            let is_misplaced = !has_answered && answer.as_ref().is_err_and(Fault::is_unreachable);
            if !is_passing || is_misplaced || round == MOST_ROUNDS || started.elapsed() > MOST_TIME {
                return answer;
            }
            let share = f64::from(getrandom::u32().unwrap_or(u32::MAX)) / f64::from(u32::MAX);
            tokio::time::sleep((FIRST_PAUSE * (1 << round)).mul_f64(share)).await;
            round += 1;
        }
    }

    /// Makes a request, where any fault is an error about `key`.
    pub async fn ask<T, F>(&self, key: &Key, request: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.attempt(request).await.map_err(|fault| self.error(key, fault))
    }

    /// A small object and its tag, if it is there.
    pub async fn get(&self, key: &Key) -> io::Result<Option<(Bytes, Option<String>)>> {
        let get = || async {
            let answer = self.store().get(key).await?;
            let tag = answer.meta.e_tag.clone();
            Ok((answer.bytes().await?, tag))
        };
        match self.ask(key, get).await {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }

    pub async fn delete(&self, key: &Key) -> io::Result<()> {
        match self.ask(key, || self.store().delete(key)).await {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    /// The keys in a folder that go on with `start`, as `options` says. Without a number of keys, it takes all pages.
    pub async fn list(&self, folder: &Key, start: &str, mut options: PaginatedListOptions) -> io::Result<ListResult> {
        let prefix = if folder.is_root() { start.into() } else { format!("{folder}/{start}") };
        let mut all: Option<ListResult> = None;
        loop {
            let page = self.ask(folder, || self.store().list_paginated(Some(&prefix), options.clone())).await?;
            let listed = match all.take() {
                None => page.result,
                Some(mut listed) => {
                    listed.objects.extend(page.result.objects);
                    listed.common_prefixes.extend(page.result.common_prefixes);
                    listed
                }
            };
            if page.page_token.is_none() || options.max_keys.is_some_and(|most| listed.objects.len() >= most) {
                return Ok(listed);
            }
            options.page_token = page.page_token;
            all = Some(listed);
        }
    }

    /// Writes a small object on a condition, and returns its tag, or `None` if the condition does not hold. The bytes
    /// must be unique: if an answer is lost and the repeat is refused, they show whether the first try took effect.
    pub async fn put_if(&self, key: &Key, bytes: Bytes, mode: PutMode) -> io::Result<Option<String>> {
        let put = || self.store().put_opts(key, bytes.clone().into(), mode.clone().into());
        match self.attempt(put).await {
            Ok(done) => Ok(Some(done.e_tag.unwrap_or_default())),
            Err(fault) if fault.is_conflict() || fault.code == "NoSuchKey" => {
                let found = self.get(key).await?.filter(|(found, _)| *found == bytes);
                Ok(found.map(|(_, tag)| tag.unwrap_or_default()))
            }
            Err(fault) if fault.status == Some(501) => {
                Err(self
                    .problem(key, "the store has no conditional writes, which keep two jobs apart; write to a disk"))
            }
            Err(fault) => Err(self.error(key, fault)),
        }
    }
}
