//! The result of a run: the library's `Model` as a Python class.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use arrow_array::RecordBatch;
use arrow_pyarrow::PyArrowType;
use corroborate::{Output, SettingsBuilder, Wording};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::call::{call, exception};
use crate::data::Dataset;
use crate::{frames, wording};

#[pyclass(frozen, module = "corroborate._native")]
pub struct Model {
    model: corroborate::Model,
    wording: Wording,
}

#[pymethods]
impl Model {
    #[staticmethod]
    fn infer(
        py: Python<'_>,
        data: &Dataset,
        settings: &str,
        for_class: bool,
        threads: Option<NonZeroUsize>,
        watcher: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let data = data.0.clone();
        let settings = SettingsBuilder::from_json(settings).and_then(SettingsBuilder::build).map_err(exception)?;
        let wording = wording::of(for_class);
        let model =
            call(py, wording, threads, Some(watcher), move |run| corroborate::Model::infer(&data, &settings, run))?;
        Ok(Self { model, wording })
    }

    #[staticmethod]
    fn open(
        py: Python<'_>,
        folder: PathBuf,
        threads: Option<NonZeroUsize>,
        watcher: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let wording = wording::of(false);
        let model = call(py, wording, threads, Some(watcher), move |run| corroborate::Model::open(folder, run))?;
        Ok(Self { model, wording })
    }

    fn update(&self, py: Python<'_>, added: &Dataset, removed: &Dataset, watcher: &Bound<'_, PyAny>) -> PyResult<Self> {
        let model = self.model.clone();
        let added = added.0.clone();
        let removed = removed.0.clone();
        let model = call(py, self.wording, None, Some(watcher), move |run| model.update(&added, &removed, run))?;
        Ok(Self { model, wording: self.wording })
    }

    fn save(&self, py: Python<'_>, folder: PathBuf, note: &str) -> PyResult<Option<String>> {
        let model = self.model.with_note(note);
        call(py, self.wording, None, None, move |run| model.save(folder, run))
    }

    fn table(&self, py: Python<'_>, name: &str, rows: usize) -> PyResult<Vec<PyArrowType<RecordBatch>>> {
        let output = match name {
            "truths" => Output::Truths,
            "candidates" => Output::Candidates,
            "agents" => Output::Agents,
            "confusion" => Output::Confusion,
            "blocs" => Output::Blocs,
            "swayed" => Output::Swayed,
            "review" => Output::Review(rows),
            "changes" => Output::Changes,
            "flag changes" => Output::FlagChanges,
            "records" => Output::Records,
            "agent parameters" => Output::AgentParameters,
            "event parameters" => Output::EventParameters,
            _ => return Err(PyValueError::new_err(format!("{name} is no table"))),
        };
        let model = self.model.clone();
        let table = call(py, self.wording, None, None, move |run| model.table(output, run))?;
        Ok(frames::batches(table)?.into_iter().map(PyArrowType).collect())
    }

    /// Explains an event's label. Returns the explanation as JSON, and as the text that the command prints.
    fn explain(&self, py: Python<'_>, event: String) -> PyResult<(String, String)> {
        let model = self.model.clone();
        let found = call(py, self.wording, None, None, move |run| model.explain(&[event], run))?;
        Ok(found.first().map(|one| (serde_json::json!(one).to_string(), one.to_string())).unwrap_or_default())
    }

    /// Like [`Self::explain`], for an agent.
    fn explain_agent(&self, py: Python<'_>, agent: String) -> PyResult<(String, String)> {
        let model = self.model.clone();
        let found = call(py, self.wording, None, None, move |run| model.explain_agent(&agent, run))?;
        Ok((serde_json::json!(found).to_string(), found.to_string()))
    }

    /// Like [`Self::explain`], for a bloc.
    fn explain_bloc(&self, py: Python<'_>, bloc: String) -> PyResult<(String, String)> {
        let model = self.model.clone();
        let found = call(py, self.wording, None, None, move |run| model.explain_bloc(&bloc, run))?;
        Ok((serde_json::json!(found).to_string(), found.to_string()))
    }

    fn page(&self, py: Python<'_>) -> PyResult<String> {
        let model = self.model.clone();
        call(py, self.wording, None, None, move |run| model.page(run))
    }

    fn summary(&self) -> &str {
        self.model.summary()
    }

    fn note(&self) -> &str {
        self.model.note()
    }
}
