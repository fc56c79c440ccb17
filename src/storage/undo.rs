//! Clears away drafts and locks, even those of a worker that is cut short and drops nothing.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

/// How long a process that is ending waits for a store. What is left then goes with the next run.
const PATIENCE: Duration = Duration::from_secs(3);

type Step = Arc<dyn Fn() + Send + Sync>;

fn pending() -> MutexGuard<'static, BTreeMap<u64, Step>> {
    static PENDING: Mutex<BTreeMap<u64, Step>> = Mutex::new(BTreeMap::new());
    PENDING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A step that is taken when this is dropped, or by [`undo_all`]. It must do no harm if both take it.
pub struct Undo(u64);

impl Undo {
    pub fn new(step: impl Fn() + Send + Sync + 'static) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        pending().insert(number, Arc::new(step));
        Self(number)
    }

    pub fn cancel(&self) {
        pending().remove(&self.0);
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        let step = pending().get(&self.0).cloned();
        if let Some(step) = step {
            step();
            self.cancel();
        }
    }
}

/// Takes every step that is pending, the newest first. It is for a process that is about to end.
pub fn undo_all() {
    let steps = std::mem::take(&mut *pending());
    let (sender, done) = mpsc::channel();
    let undo = move || {
        steps.into_values().rev().for_each(|step| step());
        let _ = sender.send(());
    };
    if std::thread::Builder::new().spawn(undo).is_ok() {
        let _ = done.recv_timeout(PATIENCE);
    }
}
