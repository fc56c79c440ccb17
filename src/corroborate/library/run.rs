//! How a call is carried out: its threads, its progress reports, and its cancellation.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use corroborate_core::error::Result;
use corroborate_core::remedy::{self, Wording};
use corroborate_mesh::cluster::Control;
use corroborate_mesh::{Mesh, Workers};

use crate::output::{Log, Progress, Watcher};

/// Options for how a call is carried out, such as its number of threads. None of them changes its result.
#[derive(Clone, Default)]
#[must_use]
pub struct Run {
    threads: Option<NonZeroUsize>,
    watcher: Option<Watcher>,
    canceller: Canceller,
    wording: Option<Wording>,
}

/// Cancels the calls that are made with a [`Run`] or its clones. It can be used from any thread.
#[derive(Clone, Debug, Default)]
pub struct Canceller(Arc<AtomicBool>);

impl Canceller {
    /// Makes a running call, and every later one, return [`crate::Error::Interrupted`] at once. The call's threads stop
    /// by the end of their current round. Models stay intact, both in memory and in folders.
    pub fn cancel(&self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

impl Run {
    /// The defaults: use as many of this process's cores as the data can keep busy, and report no progress.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the number of threads for inferring or opening a model. The model keeps that number for all later calls.
    pub fn threads(self, threads: NonZeroUsize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Calls `watcher`, on one of the run's threads, at the start of each phase and after each round.
    pub fn on_progress(self, watcher: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { watcher: Some(Arc::new(watcher)), ..self }
    }

    /// Replaces the command's flags in error messages with other terms, such as the arguments of the Python package.
    #[doc(hidden)]
    pub fn wording(self, wording: Wording) -> Self {
        Self { wording: Some(wording), ..self }
    }

    /// Returns a handle that cancels this run's calls.
    pub fn canceller(&self) -> Canceller {
        self.canceller.clone()
    }

    /// The number of threads for a new model, whose data can keep a `useful` number of them busy.
    pub(super) fn threads_for(&self, useful: usize) -> usize {
        self.threads
            .map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).min(useful), usize::from)
    }

    /// Runs `work` on each worker. Only the first worker's log reports anything.
    pub(super) fn execute<T: Send + 'static>(
        &self,
        threads: usize,
        work: impl Fn(&mut Mesh, Arc<Log>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Vec<T>> {
        let control = Control::cancelled_by(Arc::clone(&self.canceller.0));
        let log = Arc::new(Log::watched(self.watcher.clone()));
        let wording = self.wording;
        control.check()?;
        corroborate_mesh::execute(Workers { control, ..Workers::local(threads) }, move |mesh| {
            if let Some(wording) = wording {
                remedy::word_as(wording);
            }
            work(mesh, log.of_worker(mesh.index()))
        })
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run")
            .field("threads", &self.threads)
            .field("canceller", &self.canceller)
            .finish_non_exhaustive()
    }
}
