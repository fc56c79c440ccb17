//! A *trial* scores some methods on one small data set. Each has its own dataflow with a single worker, so that many
//! can run in parallel.

use std::sync::Arc;

use corroborate_core::error::{Error, Result};
use corroborate_core::shard::Id;
use corroborate_input::{Kind, Tables};
use corroborate_mesh::Workers;
use corroborate_mesh::cluster::Control;
use corroborate_model::settings::{Form, Settings};
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::row::Row;
use super::scenario::{Matrix, Scenario};
use crate::dataflow::{Engine, Source};
use crate::job::present::Description;
use crate::job::run::{Phases, Task, fit};
use crate::output::chart::Point;

/// A data set, and the methods to try on it.
pub struct Trial {
    pub source: Source,
    pub methods: Vec<Settings>,
    /// Each agent's true confusion matrix, indexed by its id. It is empty if the errors are not to be measured.
    pub confusions: Vec<Matrix>,
}

/// How well one method did in one trial.
#[derive(Clone, Copy)]
pub struct Measure {
    pub accuracy: f64,
    /// The mean squared error of the cells of the agents' confusion matrices.
    pub error: f64,
    pub has_learned_nothing: bool,
}

/// Adds a row of a synthetic data set to the tables.
pub fn add(tables: &mut Tables, row: &Row<'_>) -> Result<()> {
    let text = |number: u32| number.to_string().into_bytes();
    let taken = match *row {
        Row::Report { agent, event, label } => {
            tables.report(&text(agent), &text(event), &text(label as u32), Default::default())
        }
        Row::Link(a, b) => tables.link(&text(a), &text(b)),
        Row::Truth { event, label } => tables.known(Kind::Truth, &text(event), &text(label as u32)),
        Row::Member { .. } | Row::Ring { .. } => Ok(()),
    };
    taken.map_err(Error::internal)
}

impl Trial {
    pub fn of(scenario: Scenario, seed: u64, with_graph: bool, methods: Vec<Settings>) -> Result<Self> {
        let matrices = scenario.confusions();
        let mut confusions = Vec::new();
        if let Scenario::Paper { .. } = scenario {
            scenario.generate(seed, &mut |row| {
                if let Row::Member { weights, .. } = row {
                    let cell = |truth: usize, label: usize| {
                        weights.iter().zip(&matrices).map(|(weight, matrix)| weight * matrix[truth][label]).sum()
                    };
                    let labels = 0..matrices[0].len();
                    let row = |truth: usize| labels.clone().map(|label| cell(truth, label)).collect();
                    confusions.push(labels.clone().map(row).collect());
                }
                Ok(())
            })?;
        }
        let fill = move |tables: &mut Tables, _, _| {
            scenario.generate(seed, &mut |row| {
                if with_graph || !matches!(row, Row::Link(..)) { add(tables, &row) } else { Ok(()) }
            })
        };
        Ok(Self { source: Source::memory(Arc::new(fill)), methods, confusions })
    }

    fn squared_error(&self, engine: &Engine, described: &Description) -> f64 {
        let mut profiler = described.profiler(engine);
        let mut matrix = Vec::new();
        let mut total = 0.0;
        let mut cells = 0;
        for (agent, id) in engine.data.agents.ids.iter().enumerate() {
            if let Id::Number(id) = id
                && let Some(truth) = self.confusions.get(id as usize)
            {
                profiler.confusion(agent, &mut matrix);
                let pairs = matrix.iter().zip(truth.iter().flatten());
                total += pairs.map(|(&found, truth)| (f64::from(found) - truth).powi(2)).sum::<f64>();
                cells += matrix.len();
            }
        }
        total / cells.max(1) as f64
    }

    /// Runs each method. The result is `None` for a method that refuses the data.
    pub fn run(self, control: &Arc<Control>) -> Result<Vec<Option<Measure>>> {
        let workers = Workers { control: Arc::clone(control), ..Workers::local(1) };
        let measures = corroborate_mesh::execute(workers, move |mesh| {
            let task = Task::new(self.source.clone(), Settings::builder().form(Form::Matrix).build()?);
            let (data, account) = task.load(mesh)?;
            let measure = |settings: &Settings| {
                if corroborate_model::admit(settings, &data.shard.sizes).is_err() {
                    return Ok(None);
                }
                let phases = Phases::start(mesh);
                let mut fitted = fit(mesh, Arc::clone(&data), account.clone(), settings, None, &task.log, phases)?;
                let described = Description::of(mesh, &mut fitted)?;
                Ok(described.score.as_ref().map(|score| Measure {
                    accuracy: score.accuracy,
                    error: self.squared_error(&fitted.engine, &described),
                    has_learned_nothing: described.has_learned_nothing,
                }))
            };
            self.methods.iter().map(measure).collect::<Result<Vec<_>>>()
        })?;
        Ok(measures.concat())
    }
}

/// A point of a chart at `x`: the mean of some values between 0 and 1, with Student's 95% interval clamped to that
/// range.
pub fn mean(x: f64, values: &[f64]) -> Point {
    let count = values.len() as f64;
    let y = values.iter().sum::<f64>() / values.len() as f64;
    let variance = values.iter().map(|value| (value - y).powi(2)).sum::<f64>() / (count - 1.0);
    let reach = StudentsT::new(0.0, 1.0, count - 1.0).map_or(0.0, |t| t.inverse_cdf(0.975) * (variance / count).sqrt());
    Point { x, y, interval: [y - reach, y + reach].map(|bound| bound.clamp(0.0, 1.0)) }
}
