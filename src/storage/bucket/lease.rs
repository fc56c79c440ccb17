//! A lock made of conditional writes.
//!
//! The holder creates a small object, on condition that there is none, and rewrites it every two seconds, on condition
//! that it is still its own. A newcomer watches it: if it changes twice, the holder lives, and if it stays the same for
//! ten seconds, the newcomer replaces that very version. One change proves nothing, since a job that is killed may have
//! a write on its way. No clocks are compared. A holder that was only suspended finds its next write refused, and it
//! makes one before every commit.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::path::Path as Key;
use object_store::{ObjectStore, PutMode, UpdateVersion};
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::client::Client;
use super::runtime::{Task, run};
use crate::error::{Error, Result};
use crate::storage::interface::{Contents, Lock};
use crate::storage::undo::Undo;

const RENEWAL: Duration = Duration::from_secs(2);
const EXPIRY: Duration = Duration::from_secs(10);
/// How long the last requests of a process that has ended are given to land.
const SETTLING: Duration = Duration::from_secs(2);
const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

/// What the object holds.
#[derive(Serialize, Deserialize)]
struct Holder {
    /// Stands for one boot of one kernel and one set of process ids in it.
    machine: Option<String>,
    process: u32,
    /// It makes every version differ.
    nonce: u64,
}

fn machine() -> Option<String> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let ids = std::fs::read_link("/proc/self/ns/pid").ok()?;
    Some(blake3::hash(format!("{boot}{}", ids.display()).as_bytes()).to_string())
}

impl Holder {
    fn us() -> io::Result<Bytes> {
        let holder = Self { machine: machine(), process: std::process::id(), nonce: getrandom::u64()? };
        Ok(serde_json::to_vec(&holder)?.into())
    }

    /// Whether it ran on this machine and has ended, so that there is no need to watch for long.
    fn has_ended(&self) -> bool {
        let process = Pid::from_raw(self.process.min(i32::MAX as u32) as i32);
        let is_here = self.machine.is_some() && self.machine == machine();
        is_here && process.is_some_and(|process| test_kill_process(process) == Err(rustix::io::Errno::SRCH))
    }
}

fn in_place_of(tag: Option<String>) -> PutMode {
    PutMode::Update(UpdateVersion { e_tag: tag, version: None })
}

/// Returns the tag of our version, or `None` if another job holds the lease.
async fn acquire(client: &Client, key: &Key) -> io::Result<Option<String>> {
    let mut versions: Vec<Bytes> = Vec::new();
    let mut changed = Instant::now();
    let mut was_refused = false;
    loop {
        let claim = match client.get(key).await? {
            None => Some(PutMode::Create),
            Some((bytes, tag)) => {
                let has_ended = serde_json::from_slice(&bytes).is_ok_and(|holder: Holder| holder.has_ended());
                if versions.last() != Some(&bytes) {
                    versions.push(bytes);
                    changed = Instant::now();
                }
                if versions.len() > 2 {
                    return Ok(None);
                }
                let patience = if has_ended { SETTLING } else { EXPIRY };
                (changed.elapsed() > patience).then(|| in_place_of(tag))
            }
        };
        if let Some(mode) = claim {
            let ours = client.put_if(key, Holder::us()?, mode).await?;
            if ours.is_some() || was_refused {
                return Ok(ours);
            }
            was_refused = true;
        }
        tokio::time::sleep(BETWEEN_LOOKS).await;
    }
}

struct Held {
    client: Arc<Client>,
    key: Key,
    /// The version that was written last, and any that has been sent since. `None` once the lease is lost or given back.
    state: Mutex<Option<(String, Option<Bytes>)>>,
}

impl Held {
    /// Returns whether the lease is still ours.
    async fn renew(&self) -> io::Result<bool> {
        let mut state = self.state.lock().await;
        let Some((tag, sent)) = &mut *state else { return Ok(false) };
        // A write that has had no answer is repeated as it was, so that it is known if it did take effect.
        let bytes = sent.get_or_insert(Holder::us()?).clone();
        let written = self.client.put_if(&self.key, bytes, in_place_of(Some(tag.clone()))).await?;
        *state = written.map(|tag| (tag, None));
        Ok(state.is_some())
    }

    async fn release(self: Arc<Self>) -> io::Result<()> {
        self.renew().await?;
        let mut state = self.state.lock().await;
        if state.take().is_some() { self.client.delete(&self.key).await } else { Ok(()) }
    }
}

pub struct Lease {
    held: Arc<Held>,
    busy: Error,
    warning: Option<String>,
    _release: Undo,
    _renewal: Task<()>,
}

impl Lease {
    pub fn take(client: &Arc<Client>, folder: &Key, contents: Contents) -> io::Result<Self> {
        let key = folder.clone().join(format!(".{contents:?}-lock").to_lowercase());
        let path = client.path(folder);
        let held = Held { client: Arc::clone(client), key, state: Mutex::new(None) };
        let busy = contents.are_busy(&path);
        let (held, is_heeded) = run(async move {
            let Some(mut tag) = acquire(&held.client, &held.key).await? else { return Ok(None) };
            // Some stores take a condition and ignore it.
            let again = held.client.store().put_opts(&held.key, Holder::us()?.into(), PutMode::Create.into()).await;
            let is_heeded = again.map(|done| tag = done.e_tag.unwrap_or_default()).is_err();
            *held.state.lock().await = Some((tag, None));
            Ok(Some((Arc::new(held), is_heeded)))
        })?
        .ok_or_else(|| busy.clone())?;
        let warning = (!is_heeded).then(|| Contents::are_unlocked(&path, "the store ignores conditions on writes"));
        let renewed = Arc::clone(&held);
        let released = Arc::clone(&held);
        let _release = Undo::new(move || drop(run(Arc::clone(&released).release())));
        let _renewal = Task::start(async move {
            loop {
                tokio::time::sleep(RENEWAL).await;
                if let Ok(false) = renewed.renew().await {
                    return Ok(());
                }
            }
        })?;
        Ok(Self { held, busy, warning, _release, _renewal })
    }
}

impl Lock for Lease {
    fn confirm(&self) -> Result<()> {
        let held = Arc::clone(&self.held);
        match run(async move { held.renew().await }) {
            Ok(true) => Ok(()),
            Ok(false) => Err(self.busy.clone()),
            Err(cause) => Err(Error::writing(&self.held.client.path(&self.held.key), cause)),
        }
    }

    fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }
}
