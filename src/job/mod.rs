//! One run, from inputs to results.

mod agreement;
mod blocs;
mod check;
mod checkpoint;
mod describe;
mod explain;
mod findings;
mod fit;
mod follow;
mod library;
pub(crate) mod memory;
mod publish;
pub(crate) mod report;
mod review;
mod saved;
mod saved_data;
mod score;
mod snapshot;
mod summary;
mod tables;
pub(crate) mod update;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use check::check;
pub(crate) use checkpoint::Checkpoints;
pub(crate) use describe::Description;
pub(crate) use explain::explain;
pub(crate) use fit::{Fitted, fit};
pub use library::{Agent, Bloc, Candidate, Community, Dataset, Fit, Truth, infer, infer_on};
pub(crate) use publish::{Destination, print};
pub(crate) use score::Score;
pub(crate) use summary::Phases;

use crate::dataflow::{Loaded, Mesh, Source, Unsorted};
use crate::error::Result;
use crate::model;
use crate::output::Log;
use crate::settings::{Form, Settings};
use crate::shard::Sizes;

/// What to read, and how to go about it. All commands that load data start from this.
#[derive(Clone)]
pub(crate) struct Task {
    pub source: Source,
    pub settings: Settings,
    /// The bytes that a process may use, if not what the system says.
    pub memory_limit: Option<u64>,
    pub log: Arc<Log>,
}

impl Task {
    pub fn new(source: Source, settings: Settings) -> Self {
        Self { source, settings, memory_limit: None, log: Arc::default() }
    }

    /// Worker 0 speaks for the job.
    pub fn log(&self, mesh: &Mesh<'_>) -> Arc<Log> {
        if mesh.index() == 0 { Arc::clone(&self.log) } else { Arc::default() }
    }

    /// Loads the data, unless the method or the memory is sure to fall short.
    pub fn load(&self, mesh: &mut Mesh<'_>) -> Result<Rc<Loaded>> {
        self.log(mesh).phase("reading");
        let rows = Unsorted::read(mesh, &self.source)?;
        self.sort(mesh, rows)
    }

    pub fn admit(&self, sizes: &Sizes, spread: memory::Spread) -> Result<Form> {
        let form = model::admit(&self.settings, sizes)?;
        memory::admit(&self.settings, sizes, spread, self.memory_limit).map(|()| form)
    }

    /// The same for rows that have been read.
    pub fn sort(&self, mesh: &mut Mesh<'_>, rows: Unsorted) -> Result<Rc<Loaded>> {
        let (log, spread) = (self.log(mesh), memory::Spread::of(mesh));
        let data = rows.load(mesh, &|sizes| self.admit(sizes, spread))?;
        let sizes = &data.shard.sizes;
        for alike in data.notes.chunk_by(|a, b| (a.kind, &a.columns) == (b.kind, &b.columns)).take(10) {
            let more = if alike.len() > 1 { format!(" and {} more", alike.len() - 1) } else { String::new() };
            log.note(format_args!("{}{more} ({}): {}", alike[0].path, alike[0].format, alike[0].columns));
        }
        log.note(format_args!(
            "read {} reports by {} agents on {} events with {} labels, and {} links",
            sizes.reports, data.counts.agents_with_reports, sizes.events, sizes.labels, sizes.links
        ));
        data.candidates.is_some().then(|| log.note(findings::CANDIDATES));
        data.warnings.iter().for_each(|warning| log.warn(warning));
        Ok(Rc::new(data))
    }
}

/// The command `infer`.
pub(crate) struct Infer {
    pub task: Task,
    pub destination: Destination,
    pub checkpoints: Option<Checkpoints>,
    pub save: Option<PathBuf>,
}

impl Infer {
    pub fn run(&self, mesh: &mut Mesh<'_>) -> Result<()> {
        let (log, mut phases) = (self.task.log(mesh), Phases::start());
        let mut folder = self.destination.open(mesh)?;
        self.checkpoints.iter().try_for_each(|checkpoints| snapshot::try_shelf(mesh, &checkpoints.shelf))?;
        let place = self.save.as_deref().map(|folder| saved::Place::claim(mesh, folder, &log)).transpose()?;
        let data = self.task.load(mesh)?;
        self.destination.admit(&data)?;
        phases.end("load");
        let mut fitted = fit(mesh, data, &self.task.settings, self.checkpoints.as_ref(), &log, &mut phases)?;
        if let Some(place) = &place {
            let about = saved::About::of_fit(mesh, &fitted)?;
            place.write(mesh, &mut fitted.engine, about)?;
            phases.end("save");
        }
        self.destination.publish(mesh, &mut folder, &mut fitted, &log, phases, serde_json::Map::new())?;
        self.destination.commit(mesh, folder)
    }
}
