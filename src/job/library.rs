//! The library's face: reports and links from memory in, a fit out.

use std::num::NonZeroUsize;
use std::sync::Arc;

pub use super::blocs::Bloc;
pub use super::describe::Community;
use super::{Description, Phases, Task};
use crate::dataflow::{self, Mesh, Source, Workers};
use crate::error::{Error, Result};
use crate::input::{Kind, Tables};
use crate::settings::Settings;

/// Reports, links and known labels. Ids and labels are any text, taken as given; clones share their rows.
///
/// As in files, a repeated row counts once, an empty label is skipped, and labels that differ only by case, or as
/// `1` and `1.0`, are one.
#[derive(Clone, Debug, Default)]
pub struct Dataset(Arc<Rows>);

#[derive(Clone, Debug, Default)]
struct Rows {
    reports: Vec<[Box<str>; 3]>,
    links: Vec<[Box<str>; 2]>,
    gold: Vec<[Box<str>; 2]>,
    groups: Vec<[Box<str>; 2]>,
}

fn text(value: impl ToString) -> Box<str> {
    value.to_string().into()
}

impl Dataset {
    /// An empty data set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds that `agent` gives `label` for `event`.
    pub fn report(&mut self, agent: impl ToString, event: impl ToString, label: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).reports.push([text(agent), text(event), text(label)]);
        self
    }

    /// Adds a link between two agents. It has no direction.
    pub fn link(&mut self, a: impl ToString, b: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).links.push([text(a), text(b)]);
        self
    }

    /// Holds an event at a label that is known to be true, and learns from it.
    pub fn gold(&mut self, event: impl ToString, label: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).gold.push([text(event), text(label)]);
        self
    }

    /// Adds that `agent` is in a group that may act together, such as the accounts of one address.
    pub fn group(&mut self, agent: impl ToString, group: impl ToString) -> &mut Self {
        Arc::make_mut(&mut self.0).groups.push([text(agent), text(group)]);
        self
    }

    fn fill(&self, tables: &mut Tables, worker: usize, workers: usize) -> Result<()> {
        fn each<const N: usize>(
            what: &str,
            rows: &[[Box<str>; N]],
            (worker, workers): (usize, usize),
            mut take: impl FnMut([&[u8]; N]) -> std::result::Result<(), String>,
        ) -> Result<()> {
            let mut share = rows.len() * worker / workers..rows.len() * (worker + 1) / workers;
            share.try_for_each(|row| {
                take(rows[row].each_ref().map(|cell| cell.as_bytes()))
                    .map_err(|problem| Error::data(format!("{what} {}: {problem}", row + 1)))
            })
        }
        each("report", &self.0.reports, (worker, workers), |[agent, event, label]| {
            tables.report(agent, event, label, None)
        })?;
        each("link", &self.0.links, (worker, workers), |[a, b]| tables.link(a, b))?;
        each("group", &self.0.groups, (worker, workers), |[agent, group]| tables.group(agent, group))?;
        each("gold label", &self.0.gold, (worker, workers), |[event, label]| tables.known(Kind::Gold, event, label))
    }
}

/// What inference has found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit {
    /// The labels, in the order of all probabilities: numbers by value, then the rest by bytes. It is empty
    /// beyond 1,000 labels; see [`Truth::candidates`].
    pub labels: Vec<String>,
    /// One for each event, sorted by id.
    pub truths: Vec<Truth>,
    /// One for each agent with a report or a link, sorted by id.
    pub agents: Vec<Agent>,
    /// The communities in use.
    pub communities: Vec<Community>,
    /// The blocs, in the order of their first agents.
    pub blocs: Vec<Bloc>,
    /// The rounds that were run.
    pub rounds: usize,
    /// Whether the probabilities had settled. If not, the fit is that of the last round.
    pub converged: bool,
    /// What was merged or skipped, and anything else that is worth a look.
    pub warnings: Vec<String>,
}

/// The verdict on one event.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Truth {
    /// The event's id.
    pub event: String,
    /// The most probable label; in a tie, the first.
    pub label: String,
    /// Its probability.
    pub confidence: f64,
    /// The number of the event's reports.
    pub reports: u64,
    /// The probability of each of [`Fit::labels`].
    pub probabilities: Vec<f64>,
    /// The labels that were reported for it, the likeliest first.
    pub candidates: Vec<Candidate>,
}

/// A label that an event may have.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The label.
    pub label: String,
    /// The chance that it is true.
    pub probability: f64,
    /// The number of reports that give it.
    pub reports: u64,
}

/// The verdict on one agent.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Agent {
    /// The agent's id.
    pub agent: String,
    /// The number of its reports.
    pub reports: u64,
    /// The number of its links.
    pub links: u64,
    /// The chance that its next report is right.
    pub reliability: f64,
    /// The community with its largest weight.
    pub community: usize,
    /// Its weight in each community.
    pub weights: Vec<f64>,
    /// The name of its bloc, if it is in one.
    pub bloc: Option<String>,
}

/// Infers the truths, on all the cores that this process may use.
pub fn infer(data: &Dataset, settings: &Settings) -> Result<Fit> {
    infer_on(data, settings, std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN))
}

/// Infers the truths on some threads. The fit does not depend on their number.
pub fn infer_on(data: &Dataset, settings: &Settings, threads: NonZeroUsize) -> Result<Fit> {
    let data = data.clone();
    let task = Task::new(
        Source::Memory(Arc::new(move |tables, worker, workers| data.fill(tables, worker, workers))),
        settings.clone(),
    );
    let parts = dataflow::execute(Workers::local(threads.get()), move |mesh| part_of_fit(mesh, &task))?;
    let joined = parts.into_iter().reduce(|mut fit, part| {
        fit.truths.extend(part.truths);
        fit.agents.extend(part.agents);
        fit.blocs.extend(part.blocs);
        fit
    });
    joined.ok_or_else(|| Error::internal("no worker has run"))
}

/// The fit, with this worker's events and agents.
fn part_of_fit(mesh: &mut Mesh<'_>, task: &Task) -> Result<Fit> {
    let data = task.load(mesh)?;
    let mut fitted = super::fit(mesh, data, &task.settings, None, &task.log, &mut Phases::start())?;
    let described = Description::of(mesh, &mut fitted.engine)?;
    let (engine, data) = (&fitted.engine, &*fitted.engine.data);
    let truth = |event: usize| {
        let (answers, (label, confidence)) = (&described.answers, described.answers.verdict(event));
        let candidate = |place: usize| Candidate {
            label: data.label_name(event, place).into(),
            probability: answers.of(event)[place].into(),
            reports: answers.votes(event)[place].into(),
        };
        Truth {
            event: data.events.ids.get(event).to_string(),
            label: label.into(),
            confidence: confidence.into(),
            reports: data.shard.event_reports[event].into(),
            probabilities: answers.by_label(event).iter().copied().map(f64::from).collect(),
            candidates: answers
                .ranked(event)
                .into_iter()
                .filter(|&place| answers.votes(event)[place] > 0)
                .map(candidate)
                .collect(),
        }
    };
    let mut profiler = described.profiler(engine);
    let agent = |agent: usize| {
        profiler.weigh(agent);
        Agent {
            agent: data.agents.ids.get(agent).to_string(),
            reports: data.shard.reports.of(agent).len() as u64,
            links: data.shard.link_ends(agent).len() as u64,
            reliability: described.reliability[agent].into(),
            community: described.community[agent].into(),
            weights: profiler.weights.iter().copied().map(f64::from).collect(),
            bloc: Some(described.roster.bloc_of(engine, agent)).filter(|name| !name.is_empty()).map(String::from),
        }
    };
    Ok(Fit {
        labels: data.labels.names.clone(),
        truths: (0..data.events.ids.len()).map(truth).collect(),
        agents: (0..data.agents.ids.len()).map(agent).collect(),
        communities: described
            .communities
            .iter()
            .map(|community| community.with_matrix(data.labels.names.len()))
            .collect(),
        blocs: described.roster.own.clone(),
        rounds: engine.trace.len(),
        converged: fitted.converged,
        warnings: data.warnings.iter().chain(&fitted.warnings).chain(&described.warnings).cloned().collect(),
    })
}
