//! Where a job's rows come from, and the passes that read them.

use std::path::PathBuf;
use std::sync::Arc;

use corroborate_core::error::{Error, Result};
use corroborate_core::remedy::GRAPH_COLUMNS;
use corroborate_input::{Dictionary, FileNote, FileSample, Kind, MemoryBudget, ReadOptions, RemoteIds, Tables, list};
use corroborate_mesh::Mesh;
use corroborate_mesh::cluster::host::Host;
use corroborate_mesh::exchange::parcel_bytes;

use super::cross_check::cross_check;
use super::files::{RawRows, read_files};
use super::judging::judge;
use super::pieces::flush;
use crate::dataflow::load::data::WorkerData;

/// A [`PriorCount`](corroborate_core::shard::PriorCount) whose labels are given by name.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct NamedCount {
    pub truth: String,
    pub label: String,
    pub count: f64,
}

/// The skills and past counts that the user supplies. Each row starts with its agent's id.
#[derive(Clone, Debug, Default)]
pub struct PriorCountsSource {
    /// A file with rows of agent and skill.
    pub file: Option<PathBuf>,
    pub skills: Arc<Vec<(String, f64)>>,
    pub counts: Arc<Vec<(String, NamedCount)>>,
}

/// Fills the tables of one worker, given its index and the number of workers.
pub type Generator = dyn Fn(&mut Tables, usize, usize) -> Result<()> + Send + Sync;

/// All inputs of a job: rows in memory, files, or both.
#[derive(Clone, Default)]
pub struct Source {
    pub memory: Option<Arc<Generator>>,
    /// The first rows of each table of reports in memory.
    pub samples: Arc<Vec<FileSample>>,
    pub paths: Vec<(Kind, PathBuf)>,
    pub options: ReadOptions,
    pub past: PriorCountsSource,
}

impl Source {
    pub fn files(paths: Vec<(Kind, PathBuf)>, options: ReadOptions) -> Self {
        Self { paths, options, ..Self::default() }
    }

    pub fn memory(generate: Arc<Generator>) -> Self {
        Self { memory: Some(generate), ..Self::default() }
    }

    /// Reads the inputs of a fresh run.
    pub fn read(&self, mesh: &mut Mesh) -> Result<RawRows> {
        self.read_batch(mesh, None)
    }

    /// Reads the inputs, which may be changes to a `model`. If the checks show that the graph's ends are in other
    /// columns than were guessed, it reads everything again with those.
    pub fn read_batch(&self, mesh: &mut Mesh, model: Option<&WorkerData>) -> Result<RawRows> {
        let mut rows = self.read_unchecked(mesh, model.is_some(), true)?;
        let checked = cross_check(mesh, &mut rows, model)?;
        let Some((columns, why)) = checked.instead else {
            rows.account.warnings.extend(checked.warnings);
            return Ok(rows);
        };
        let graphs: Vec<&FileNote> = rows.account.notes.iter().filter(|note| note.kind == Kind::Graph).collect();
        let are_alike = graphs.iter().all(|note| note.columns == graphs[0].columns);
        let can_repeat = || Ok(are_alike && list(&self.paths)?.iter().all(|file| file.version.is_some()));
        if !mesh.broadcast(can_repeat)? {
            let ends = columns.ends.join(",");
            return Err(Error::data(format!("{why}, but it cannot be read again; pass {}", GRAPH_COLUMNS.of(&ends))));
        }
        drop(rows);
        let again =
            Self { options: ReadOptions { graph_columns: Some(columns), ..self.options.clone() }, ..self.clone() };
        let mut rows = again.read_unchecked(mesh, model.is_some(), true)?;
        // The user has not named these columns, so a warning about them becomes an error.
        if let Some(doubt) = cross_check(mesh, &mut rows, model)?.warnings.first() {
            return Err(Error::data(format!("{doubt}; mend that, and choose the ends with {GRAPH_COLUMNS}")));
        }
        rows.account.warnings.push(why);
        Ok(rows)
    }

    /// Reads all rows. See [`read_files`] for `may_guess`.
    ///
    /// The rows of a batch of changes are turned back into text, so each process keeps the ids that it has read.
    fn read_unchecked(&self, mesh: &mut Mesh, is_batch: bool, may_guess: bool) -> Result<RawRows> {
        let dictionaries = mesh.team().share(|| [(); 2].map(|()| Dictionary::for_threads(mesh.threads)))?;
        let given = self.options.memory_limit.or(mesh.control.memory.get().copied());
        let memory_limit = *mesh.team().share(|| given.or_else(|| Host::find().memory_for_each(1)))?;
        let options = ReadOptions { memory_limit, ..self.options.clone() };
        let mut tables =
            Tables::new(Arc::unwrap_or_clone(dictionaries), options.most_rows, MemoryBudget::new(memory_limit));
        if mesh.processes() > 1 && !is_batch {
            tables.remote_ids = Some(RemoteIds::new(mesh.processes(), mesh.threads, parcel_bytes(mesh.processes())));
        }
        // Rows in memory come first, because a graph file may need the agents' ids to tell how it numbers its nodes.
        if let Some(generate) = &self.memory {
            let failed = generate(&mut tables, mesh.index(), mesh.workers()).err();
            mesh.first_error(failed.map(|error| (mesh.index(), error)))?;
            flush(mesh, &mut tables)?;
        }
        let samples = if mesh.index() == 0 { self.samples.to_vec() } else { Vec::new() };
        if self.paths.is_empty() {
            return Ok(RawRows { tables, account: judge(mesh, samples, &options)? });
        }
        read_files(mesh, &self.paths, &options, may_guess, tables, samples)?
            .map_or_else(|| self.read_unchecked(mesh, is_batch, false), Ok)
    }
}
