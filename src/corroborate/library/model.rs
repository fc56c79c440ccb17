//! A fit that keeps its state. The threads end after each call. Each worker's part of the state is stored here, and is
//! handed to a new thread for the next call.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use corroborate_core::error::{Error, Result, quoted, shown};
use corroborate_core::shard::Id;
use corroborate_mesh::Mesh;
use corroborate_model::settings::Settings;

use super::dataset::{Dataset, Input};
use super::fit::{self, Fit};
use super::run::Run;
use super::table::{Output, PLAIN, Table};
use crate::dataflow::update::{Changed, OldEngine};
use crate::job::present::{
    self, AgentExplanation, BlocExplanation, Description, Explanation, report, review, summary, tables,
};
use crate::job::run::{self, Fitted, Phases, Task, threads};
use crate::job::saved_model::{ChangeBatch, Finished, Live, ModelFolder, ModelMetadata, Updater};
use crate::output::Log;

/// A fitted model in memory. It never changes, and its clones share their state.
///
/// ```
/// use corroborate::{Dataset, Input, Model, Run, Settings};
///
/// let mut data = Dataset::new();
/// data.file(Input::Reports, "docs/sample/reports.csv").file(Input::Links, "docs/sample/links.csv");
/// let model = Model::infer(&data, &Settings::default(), &Run::new())?;
///
/// let mut more = Dataset::new();
/// more.report("newcomer", "bridge", &model.fit().labels[0]);
/// let later = model.update(&more, &Dataset::new(), &Run::new())?;
/// assert_eq!(later.explain(&["bridge"], &Run::new())?[0].reports.len(), 1);
/// # Ok::<(), corroborate::Error>(())
/// ```
#[derive(Clone)]
pub struct Model {
    parts: Arc<[Mutex<WorkerFit>]>,
    /// Calls run one at a time. Otherwise two calls could each lock some of the parts, and wait for the rest forever.
    turn: Arc<Mutex<()>>,
    settings: Settings,
    summary: Arc<str>,
    warnings: Arc<[String]>,
    note: Arc<str>,
}

/// One worker's part of a model.
struct WorkerFit {
    fitted: Fitted,
    described: Description,
    /// A fresh fit has none. It is computed when the model is saved or updated.
    metadata: Option<ModelMetadata>,
    changed: Vec<Changed>,
    summary: String,
}

/// Locks a mutex even if it is poisoned. A call that panics can leave only scratch buffers in a bad state.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl WorkerFit {
    fn new(mesh: &mut Mesh, mut fitted: Fitted, metadata: Option<ModelMetadata>) -> Result<Self> {
        let described = Description::of(mesh, &mut fitted)?;
        fitted.phases.end(mesh, "output")?;
        let summary = summary::of(mesh, &fitted, &described, &serde_json::Map::new())?.to_string();
        Ok(Self { fitted, described, metadata, changed: Vec::new(), summary })
    }

    fn metadata(&self, mesh: &mut Mesh) -> Result<ModelMetadata> {
        self.metadata.clone().map_or_else(|| ModelMetadata::of_fit(mesh, &self.fitted), Ok)
    }

    fn table(&self, mesh: &mut Mesh, output: Output) -> Result<Table> {
        let (engine, described) = (&self.fitted.engine, &self.described);
        let data = &*engine.data;
        match output {
            Output::Truths => Table::of(tables::truths(engine, described, !data.labels.names.is_empty(), PLAIN)),
            Output::Candidates => Table::of(tables::candidates(engine, described, usize::MAX, PLAIN)),
            Output::Agents => Table::of(tables::agents(engine, described, PLAIN)),
            Output::Confusion => {
                self.require_matrices().and_then(|()| Table::of(tables::confusion(engine, described, PLAIN)))
            }
            Output::Blocs => Table::of(tables::blocs(described, PLAIN)),
            Output::Swayed => Table::of(tables::swayed(engine, described, PLAIN)),
            Output::Changes => Table::of(tables::changes(&self.changed, PLAIN)),
            Output::FlagChanges => {
                Table::of(tables::flag_changes(self.fitted.flag_changes.as_deref().unwrap_or_default(), PLAIN))
            }
            Output::Records => Table::of(tables::records(engine, &described.results.shared_verdicts(mesh)?, PLAIN)),
            Output::AgentParameters => {
                Ok(Table::of_parameters(&data.agents.ids, |agent| present::agent_parameters(engine, agent)))
            }
            Output::EventParameters => {
                Ok(Table::of_parameters(&data.events.ids, |event| engine.model.event_parameters(&engine.tables, event)))
            }
            Output::Review(count) => {
                let rows = review::choose(mesh, data, &described.results, count, engine.settings.values().seed)?;
                Table::of(tables::review(&rows, PLAIN))
            }
        }
    }

    fn require_matrices(&self) -> Result<()> {
        let data = &self.fitted.engine.data;
        let too_many = || Error::settings(format!("{} labels are too many for confusion matrices", data.sizes.labels));
        if data.labels.names.is_empty() { Err(too_many()) } else { Ok(()) }
    }
}

impl Model {
    fn of(parts: Vec<WorkerFit>) -> Result<Self> {
        let first = parts.first().ok_or_else(|| Error::internal("no worker has run"))?;
        Ok(Self {
            turn: Arc::default(),
            settings: first.fitted.engine.settings.clone(),
            summary: first.summary.as_str().into(),
            warnings: first.described.all_warnings(&first.fitted).into(),
            note: first.metadata.as_ref().map_or("", |metadata| &metadata.note).into(),
            parts: parts.into_iter().map(Mutex::new).collect(),
        })
    }

    /// Runs `work` on every part at once, each on its own thread.
    fn on_all_parts<T: Send + 'static>(
        &self,
        run: &Run,
        work: impl Fn(&mut Mesh, &mut WorkerFit, Arc<Log>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Vec<T>> {
        let _turn = lock(&self.turn);
        let parts = Arc::clone(&self.parts);
        run.execute(parts.len(), move |mesh, log| work(mesh, &mut lock(&parts[mesh.index()]), log))
    }

    fn require_revisable(&self, action: &str) -> Result<()> {
        let method = self.settings.values().method;
        let refusal = || Error::settings(format!("only a fit of c-visit can be {action}, and this one is of {method}"));
        if self.settings.descriptor().is_revisable { Ok(()) } else { Err(refusal()) }
    }

    /// Infers the truths.
    pub fn infer(data: &Dataset, settings: &Settings, run: &Run) -> Result<Self> {
        let task = Task::new(data.source()?, settings.clone());
        let threads = run.threads_for(threads::useful_for_fit(data.bytes(), settings));
        Self::of(run.execute(threads, move |mesh, log| {
            let task = Task { log, ..task.clone() };
            let mut phases = Phases::start(mesh);
            let (data, account) = task.load(mesh)?;
            phases.end(mesh, "load")?;
            let fitted = run::fit(mesh, data, account, &task.settings, None, &task.log, phases)?;
            WorkerFit::new(mesh, fitted, None)
        })?)
    }

    /// Opens a model that [`Self::save`] or the command has saved.
    pub fn open(folder: impl AsRef<Path>, run: &Run) -> Result<Self> {
        let (store, saved_model) = (ModelFolder::new(folder.as_ref()), Some(shown(folder.as_ref())));
        let threads = run.threads_for(threads::useful(threads::bytes_of_model(folder.as_ref())));
        Self::of(run.execute(threads, move |mesh, log| {
            let mut phases = Phases::start(mesh);
            let Finished { fitted, metadata, .. } = Live::open(mesh, &store, None, &log)?.finish(mesh)?;
            phases.end(mesh, "load")?;
            WorkerFit::new(mesh, Fitted { phases, saved_model: saved_model.clone(), ..fitted }, Some(metadata))
        })?)
    }

    /// Saves a model of `c-visit` in a folder, as `--save` does. It replaces any model that is there. Returns a warning
    /// if the folder cannot be locked against other hosts.
    pub fn save(&self, folder: impl AsRef<Path>, run: &Run) -> Result<Option<String>> {
        self.require_revisable("saved")?;
        let folder = folder.as_ref().to_owned();
        let note = Arc::clone(&self.note);
        let warnings = self.on_all_parts(run, move |mesh, part, log| {
            log.phase("saving the model");
            let store = ModelFolder::claim(mesh, &folder, &log)?;
            let mut metadata = part.metadata(mesh)?;
            metadata.note = note.as_ref().into();
            store.write(mesh, &mut part.fitted.engine, metadata).map(|()| store.warning().map(String::from))
        })?;
        Ok(warnings.into_iter().flatten().next())
    }

    /// Returns a new model of `c-visit` with some rows `added`, and some reports and links `removed`, as the command
    /// `update` does. If any groups are added, they replace all of the model's groups.
    pub fn update(&self, added: &Dataset, removed: &Dataset, run: &Run) -> Result<Self> {
        self.require_revisable("updated")?;
        let sources = [added.source()?, removed.unchecked_source()];
        if removed.has(Input::Gold) || removed.has(Input::Groups) {
            return Err(Error::settings(
                "only reports and links can be removed; add the gold or the groups that are to stand",
            ));
        } else if [added, removed].iter().any(|data| data.has(Input::Truth))
            || sources.iter().any(|source| !source.past.is_empty())
        {
            return Err(Error::settings("an update takes no truth, skills or past counts"));
        }
        let parts = self.on_all_parts(run, move |mesh, part, log| {
            let mut phases = Phases::start(mesh);
            let metadata = part.metadata(mesh)?;
            log.phase("applying the changes");
            let engine = &mut part.fitted.engine;
            let batch = ChangeBatch::read(mesh, &engine.data, sources.clone())?;
            let updater = Updater::new(mesh, engine, Some(&part.described.results), metadata, &log)?;
            let Finished { mut fitted, metadata, outcome } =
                updater.finish(mesh, OldEngine::Kept(engine), &batch.changes)?;
            fitted.account.notes = Arc::new(batch.notes);
            fitted.warnings = [batch.warnings, outcome.warnings].concat();
            phases.end(mesh, "update")?;
            let updated = WorkerFit::new(mesh, Fitted { phases, ..fitted }, Some(metadata))?;
            Ok(WorkerFit { changed: outcome.changed, ..updated })
        })?;
        Ok(Self::of(parts)?.with_note(&self.note))
    }

    /// All events, agents, communities and blocs, as plain values.
    pub fn fit(&self) -> Fit {
        let of = |part: &Mutex<WorkerFit>| {
            let part = lock(part);
            fit::part(&part.fitted, &part.described)
        };
        self.parts[1..].iter().map(of).fold(of(&self.parts[0]), |mut fit, part| {
            fit.truths.extend(part.truths);
            fit.agents.extend(part.agents);
            fit.blocs.extend(part.blocs);
            fit
        })
    }

    /// One table of results, in columns.
    pub fn table(&self, output: Output, run: &Run) -> Result<Table> {
        self.on_all_parts(run, move |mesh, part, _| part.table(mesh, output)).map(Table::join)
    }

    /// An agent's confusion matrix. Row `t` has the probability that it reports each label when the true label is `t`.
    /// Rows and columns are in the order of [`Fit::labels`].
    pub fn confusion(&self, agent: &str) -> Result<Vec<Vec<f64>>> {
        for part in self.parts.iter().map(lock) {
            let engine = &part.fitted.engine;
            part.require_matrices()?;
            if let Some(agent) = engine.data.agents.ids.find(Id::parse(agent.as_bytes())) {
                let cells = present::confusion_of(&engine.data, &mut part.described.profiler(engine), agent);
                let rows = cells.chunks(engine.data.labels.names.len());
                return Ok(rows.map(|row| row.iter().copied().map(f64::from).collect()).collect());
            }
        }
        Err(Error::data(format!("the model has no agent {}", quoted(agent))))
    }

    /// Explains why some events have their labels. It needs a model of `c-visit`.
    pub fn explain(&self, events: &[impl AsRef<str>], run: &Run) -> Result<Vec<Explanation>> {
        self.require_revisable("explained")?;
        let events: Vec<String> = events.iter().map(|event| event.as_ref().into()).collect();
        let all = self.on_all_parts(run, move |mesh, part, _| {
            present::explain(mesh, &mut part.fitted.engine, &part.described, &events)
        })?;
        Ok(all.into_iter().next().unwrap_or_default())
    }

    /// Explains why an agent is flagged or not: its record, its bloc, and the events on which it has opposed everyone
    /// else. It needs a model of `c-visit`.
    pub fn explain_agent(&self, agent: &str, run: &Run) -> Result<AgentExplanation> {
        self.explain_by(present::explain_agent, agent, run)
    }

    /// Explains the bloc with this name: how it was found, its members, and the events on which it has opposed everyone
    /// else. It needs a model of `c-visit`.
    pub fn explain_bloc(&self, bloc: &str, run: &Run) -> Result<BlocExplanation> {
        self.explain_by(present::explain_bloc, bloc, run)
    }

    fn explain_by<T: Send + 'static>(
        &self,
        explain: fn(&mut Mesh, &mut Fitted, &Description, &str) -> Result<T>,
        name: &str,
        run: &Run,
    ) -> Result<T> {
        self.require_revisable("explained")?;
        let name = name.to_owned();
        let all =
            self.on_all_parts(run, move |mesh, part, _| explain(mesh, &mut part.fitted, &part.described, &name))?;
        all.into_iter().next().ok_or_else(|| Error::internal("no worker has run"))
    }

    /// The report page, as HTML.
    pub fn page(&self, run: &Run) -> Result<String> {
        let pages = self.on_all_parts(run, |mesh, part, _| report::page(mesh, &part.fitted, &part.described))?;
        Ok(pages.into_iter().next().unwrap_or_default())
    }

    /// The record of the run, as JSON with the fields of `summary.json`.
    pub fn summary(&self) -> &str {
        &self.summary
    }

    /// Notes on rows that were merged or skipped, and on anything else that deserves attention.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Returns the same model with a text attached. The text is saved with the model, and survives updates.
    #[must_use]
    pub fn with_note(&self, note: &str) -> Self {
        Self { note: note.into(), ..self.clone() }
    }

    /// The text that [`Self::with_note`] has attached, or an empty text.
    pub fn note(&self) -> &str {
        &self.note
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Model")
            .field("settings", &self.settings)
            .field("threads", &self.parts.len())
            .finish_non_exhaustive()
    }
}
