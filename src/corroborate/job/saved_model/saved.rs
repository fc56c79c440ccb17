//! A saved model. It consists of a snapshot of the data and the state, and a journal of the batches that `update
//! --follow` has applied since.

use std::path::Path;
use std::sync::Arc;

use corroborate_core::error::{Error, Result, shown};
use corroborate_core::remedy::SAVE;
use corroborate_core::shard::Sizes;
use corroborate_core::table::{ColumnSource, StoredColumn};
use corroborate_mesh::Mesh;
use corroborate_model::Column;
use corroborate_model::blocs::{Blocs, SERIALS};
use corroborate_model::settings::{Form, Settings, SettingsBuilder, Values};
use corroborate_storage::Contents;
use corroborate_storage::snapshot::{Fault, Manifest, SnapshotStore};
use serde::{Deserialize, Serialize};

use super::saved_data;
use crate::dataflow::load::RareLabels;
use crate::dataflow::update::Changes;
use crate::dataflow::{Engine, WorkerData};
use crate::job::run::fingerprint::fingerprint;
use crate::job::run::memory::{self, Topology};
use crate::job::run::snapshot::ColumnReader;
use crate::job::run::{Fitted, estimate, migrations, snapshot};
use crate::output::Log;

/// The part of a model that is stored in its manifest, and not in columns. The field names are part of the format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ModelMetadata {
    #[serde(deserialize_with = "migrations::settings_of_model")]
    settings: Values,
    sizes: Sizes,
    labels: Vec<String>,
    round: i32,
    pub converged: bool,
    /// The fingerprint of the data of the first fit. Every model that is derived from that fit by updates has the same
    /// one.
    pub origin: serde_json::Value,
    /// If this model is a [fork](super::fork), the fingerprint of the data of the model that it started from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub followed_from: Option<serde_json::Value>,
    /// The number of rows that have changed since the global parameters were last computed.
    pub stale_rows: u64,
    /// The number of rows that have changed since the last full fit.
    pub changed_rows: u64,
    /// The claim of the last file that was taken from a followed folder.
    pub last_claim: Option<String>,
    /// Whether the search for blocs has been run. It has not for a model of format 1.
    #[serde(default)]
    pub is_screened: bool,
    /// The model is of format 3 or earlier, and keeps that release's judgement of which reports are coordinated until
    /// its data changes.
    #[serde(default = "migrations::is_of_earlier_format")]
    pub keeps_judgement: bool,
    /// The highest number that has been in the name of a bloc.
    #[serde(default)]
    last_bloc_serial: u32,
    /// The model has the candidates form, so its labels are stored in columns.
    #[serde(default)]
    has_candidates: bool,
    /// The labels are stored in columns. In the matrix form this happens if there are many, and most of them are rare.
    #[serde(default)]
    has_lexicon: bool,
    /// Up to format 3 no label was rare, and the state covers them all.
    #[serde(default)]
    rare_labels: RareLabels,
    /// Whether the times are dates, or else numbers that cannot be seconds since 1970. `None` if that is not known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub has_dates: Option<bool>,
    /// The checksums of the latest batches that added reports, so that a batch is recognised if it comes again.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recent_batches: Vec<String>,
    /// A text that a user of the library has attached.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub note: String,
}

impl ModelMetadata {
    /// The metadata of a fresh fit. [`ModelFolder::write`] fills in the fields that change with every update.
    pub fn of_fit(mesh: &mut Mesh, fitted: &Fitted) -> Result<Self> {
        Ok(Self {
            settings: fitted.engine.settings.values().clone(),
            converged: fitted.converged,
            origin: fingerprint(mesh, &fitted.engine.data)?,
            is_screened: true,
            has_candidates: fitted.engine.data.candidates.is_some(),
            has_lexicon: fitted.engine.data.lexicon.is_some(),
            has_dates: fitted.account.notes.iter().find_map(|note| note.has_dates),
            ..Self::default()
        })
    }

    pub fn settings(&self) -> Result<Settings> {
        SettingsBuilder(self.settings.clone()).build()
    }
}

/// A batch from a followed folder, with the part that each worker read.
#[derive(Serialize, Deserialize)]
struct JournalEntry {
    claim: String,
    changes: Vec<Changes>,
}

/// The folder of a saved model.
pub struct ModelFolder {
    models: SnapshotStore,
    journal: SnapshotStore,
}

impl ModelFolder {
    pub fn new(folder: &Path) -> Self {
        let models = SnapshotStore::new(folder, "model");
        Self { journal: models.beside("journal"), models }
    }

    /// Locks the folder for writing. Two writers would each lose the other's changes.
    pub fn claim(mesh: &mut Mesh, folder: &Path, log: &Log) -> Result<Self> {
        let store = Self::new(folder);
        snapshot::claim(mesh, &store.models, Contents::Model, log).map(|()| store)
    }

    /// On worker 0, the reason why the folder could not be locked against other hosts, if it could not.
    pub fn warning(&self) -> Option<&str> {
        self.models.warning()
    }

    fn fault(&self, fault: Fault) -> Error {
        let problem = match fault {
            Fault::Newer(format) => format!("the model has format {format}, which needs a later release"),
            Fault::Damaged(damage) => {
                format!("the model is damaged ({damage}); restore it, or make it again with {SAVE}")
            }
        };
        Error::file(&self.models.folder, problem)
    }

    /// Snapshots and journal entries share one sequence of numbers.
    fn next_number(&self) -> Result<u64> {
        Ok(self.models.numbers()?.into_iter().chain(self.journal.numbers()?).max().map_or(1, |last| last + 1))
    }

    /// Saves a snapshot. The previous snapshot and its journal are removed only after it has been committed.
    pub fn write(&self, mesh: &mut Mesh, engine: &mut Engine, about: ModelMetadata) -> Result<()> {
        let about = ModelMetadata {
            sizes: engine.data.sizes,
            rare_labels: engine.data.rare.clone(),
            labels: engine.data.labels.names.clone(),
            round: engine.round,
            last_bloc_serial: engine.last_bloc_serial(mesh)?,
            ..about
        };
        let number = mesh.broadcast(|| self.next_number())?;
        let mut data = saved_data::columns(mesh, &engine.data)?;
        // Blocs that do not match the state are left out, so that the next update searches again and mends the state.
        match engine.blocs.as_ref().filter(|_| engine.misjudged == 0) {
            Some(blocs) => data.extend(blocs.columns(&engine.data.shard)),
            None if about.last_bloc_serial > 0 => data.push(StoredColumn::new(SERIALS, engine.bloc_serials().into())),
            None => {}
        }
        let state = engine.columns();
        let columns = snapshot::to_write(mesh, &data, &state);
        snapshot::write(mesh, &self.models, number, &about, &columns, &|_| false)??;
        mesh.broadcast(|| {
            self.journal.clear();
            Ok(())
        })
    }

    /// Commits a batch to the journal. Returns the journal's new length.
    pub fn append_to_journal(&self, mesh: &mut Mesh, claim: &str, changes: &Changes) -> Result<usize> {
        let about = JournalEntry { claim: claim.into(), changes: mesh.gather(changes.clone())? };
        mesh.broadcast(|| {
            let attempt = self.journal.begin(self.next_number()?)?;
            let committed = self.journal.commit(&attempt, Manifest { about, sections: Vec::new() }, &|_| true);
            self.journal.discard_staged();
            committed.map_err(|error| self.journal.explain(error))?;
            Ok(self.journal.numbers()?.len())
        })
    }

    /// The newest snapshot's number and manifest, if there is one.
    pub fn newest(&self, mesh: &mut Mesh) -> Result<Option<(u64, Manifest<ModelMetadata>)>> {
        mesh.broadcast(|| {
            let Some(&number) = self.models.numbers()?.first() else { return Ok(None) };
            Ok(Some((number, self.models.manifest(number)?.map_err(|fault| self.fault(fault))?)))
        })
    }

    /// Like [`Self::newest`], but it is an error if the folder has no model.
    pub fn require_newest(&self, mesh: &mut Mesh) -> Result<(u64, Manifest<ModelMetadata>)> {
        let missing = || Error::file(&self.models.folder, format!("there is no model here; make one with {SAVE}"));
        self.newest(mesh)?.ok_or_else(missing)
    }

    /// Loads the newest snapshot. Also returns the numbers of the journal entries that follow it.
    pub fn load(&self, mesh: &mut Mesh, memory_limit: Option<u64>) -> Result<(Engine, ModelMetadata, Vec<u64>)> {
        let (number, Manifest { about, sections }) = self.require_newest(mesh)?;
        let topology = Topology::of(mesh);
        let labels = about.rare_labels.count_common(about.sizes.labels);
        let shape = saved_data::shape(Sizes { labels, ..about.sizes }, &sections);
        let needed = estimate::of_update(&about.settings()?, &shape, 0, false, topology);
        mesh.first_error(memory::admit(&about.sizes, needed, topology, memory_limit).err().map(|error| (0, error)))?;
        let fill = |mesh: &mut Mesh, columns: Vec<Column<'_>>| {
            snapshot::fill_columns(mesh, &self.models, number, &sections, columns)?
                .map_or(Ok(()), |damage| Err(self.fault(Fault::Damaged(damage))))
        };
        let listed = (!about.has_candidates && !about.has_lexicon).then_some(&about.labels);
        let form = if about.has_candidates { Form::Candidates } else { Form::Matrix };
        let sorted = ColumnReader { mesh, sections: &sections, fill: &fill }.load_data(about.sizes, listed)?;
        let mut data = WorkerData::new(mesh, sorted, Some(about.rare_labels.clone()), &|_| Ok(form))?;
        let columns = &mut ColumnReader { mesh, sections: &sections, fill: &fill };
        let blocs = Blocs::load(columns, &data.shard)?;
        data.earlier_blocs.last_serial = about.last_bloc_serial;
        if blocs.is_none() && columns.has(SERIALS) {
            data.earlier_blocs.serials = columns.read(SERIALS, data.shard.local_agents())?;
        }
        let mut engine = Engine::with_replicas(mesh, Arc::new(data), &about.settings()?)?;
        fill(mesh, engine.columns())?;
        engine.blocs = blocs;
        engine.resume(mesh, about.round)?;
        Ok((engine, about, mesh.broadcast(|| self.journal_after(number))?))
    }

    /// The numbers of the journal entries that follow a snapshot. They must have no gaps.
    fn journal_after(&self, snapshot: u64) -> Result<Vec<u64>> {
        let later: Vec<u64> = self.journal.numbers()?.into_iter().rev().filter(|&entry| entry > snapshot).collect();
        match later.iter().zip(snapshot + 1..).find(|(found, due)| *found != due) {
            Some((_, due)) => Err(self.fault(Fault::Damaged(format!("{} is missing", shown(&self.journal.path(due)))))),
            None => Ok(later),
        }
    }

    /// Reads a journal entry. Every worker gets its claim, and worker 0 gets all its rows.
    pub fn journal_entry(&self, mesh: &mut Mesh, number: u64) -> Result<(String, Changes)> {
        let mut all = Changes::default();
        let claim = mesh.broadcast(|| {
            let JournalEntry { claim, changes } =
                self.journal.manifest(number)?.map_err(|fault| self.fault(fault))?.about;
            for part in changes {
                all.reports.extend(part.reports);
                all.links.extend(part.links);
                all.has_dates = part.has_dates;
            }
            Ok(claim)
        })?;
        Ok((claim, all))
    }
}
