//! Describes a fit beyond its probabilities: the agents' reliability, the communities, scores and warnings.

use corroborate_core::error::Result;
use corroborate_core::math::{argmax, fixed};
use corroborate_mesh::Mesh;
use corroborate_model::reliability::{FitView, Population, Profiler};
use corroborate_model::{ReportModel, one_coin_matrix};
use serde::Serialize;

use super::agreement::Agreement;
use super::blocs::NamedBlocs;
use super::{Score, findings, flat_fit};
use crate::dataflow::{Engine, EventResults, WorkerData};
use crate::job::run::Fitted;

/// The number of bins in the histogram of reliability.
const BINS: usize = 20;

/// A community that is the main one of at least one agent.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Community {
    /// Its position in each agent's weights.
    #[serde(rename = "community")]
    pub index: usize,
    /// The number of agents whose main community it is.
    pub size: u64,
    /// The chance of a link between two of its members, for a method that uses a graph.
    pub link_density: Option<f64>,
    /// For each true label, the chance that a member reports each label. It is empty beyond 1,000 labels.
    pub confusion: Vec<Vec<f64>>,
    /// The chance that a member's report is right.
    pub accuracy: f64,
}

/// Rounds to the six decimals that results have.
pub(super) fn rounded(value: impl Into<f64>) -> f64 {
    (value.into() * 1e6).round() / 1e6
}

impl Community {
    /// The community as it appears in the results, with a matrix over all listed labels.
    ///
    /// If the method has only an accuracy and a matrix `is_wanted`, the matrix spreads the errors evenly over the wrong
    /// labels.
    pub(crate) fn with_matrix(&self, data: &WorkerData, is_wanted: bool) -> Self {
        let mut cells = self.confusion.concat();
        if data.labels.names.is_empty() || cells.is_empty() && !is_wanted {
            return Self { confusion: Vec::new(), ..*self };
        }
        if cells.is_empty() {
            cells = one_coin_matrix(self.accuracy, data.shard.sizes.labels).map(rounded).collect();
        }
        let confusion = with_rare_labels(data, cells).chunks(data.labels.names.len()).map(Vec::from).collect();
        Self { confusion, ..*self }
    }
}

/// Widens a confusion matrix over the shard's labels to one over all listed labels. Nothing was learned about a rare
/// label, so it gets the row and the column of the identity matrix.
fn with_rare_labels<T: Copy + From<u8>>(data: &WorkerData, cells: Vec<T>) -> Vec<T> {
    let labels = data.labels.names.len();
    if data.shard.sizes.labels == labels {
        return cells;
    }
    let positions = &data.matrix_positions;
    let mut wide: Vec<T> = (0..labels * labels).map(|cell| u8::from(cell / labels == cell % labels).into()).collect();
    for (&truth, row) in positions.iter().zip(cells.chunks(data.shard.sizes.labels)) {
        positions.iter().zip(row).for_each(|(&label, &cell)| wide[truth * labels + label] = cell);
    }
    wide
}

/// A local agent's confusion matrix over all listed labels, by true and then reported label.
pub fn confusion_of(data: &WorkerData, profiler: &mut Profiler<'_>, agent: usize) -> Vec<f32> {
    let mut cells = Vec::new();
    profiler.confusion(agent, &mut cells);
    with_rare_labels(data, cells)
}

/// The method's own parameters of a local agent. Any parameters by label come last. They cover all listed labels, and
/// are 0 for a rare label.
pub fn agent_parameters(engine: &Engine, agent: usize) -> Vec<f64> {
    let Engine { model, data, tables, .. } = engine;
    let mut parameters = model.agent_parameters(&data.shard, tables, agent);
    let by_label = model.agent_parameters_by_label(&data.shard, tables, agent);
    if !by_label.is_empty() {
        let first = parameters.len();
        parameters.resize(first + data.labels.names.len(), 0.0);
        data.matrix_positions.iter().zip(by_label).for_each(|(position, value)| parameters[first + position] = value);
    }
    parameters
}

/// Everything that the results say about a fit.
pub struct Description {
    pub results: EventResults,
    /// The reliability and the main community of each local agent.
    pub reliability: Vec<f32>,
    pub community: Vec<u8>,
    pub named_blocs: NamedBlocs,
    /// This field and all below it are the same on every worker.
    pub warnings: Vec<String>,
    /// A sentence on whether the graph made a difference, if the method can tell.
    pub graph_effect: Option<String>,
    /// The share of agents that report like their neighbours, if the method estimates it.
    pub graph_trust: Option<f64>,
    /// Their matrices cover only the labels that were fitted. See [`Community::with_matrix`].
    pub communities: Vec<Community>,
    /// Whether the fit gives all events about the same probabilities, although their votes differ.
    pub has_learned_nothing: bool,
    /// The number of agents in each bin of reliability. Agents without reports are left out.
    pub histogram: Vec<u64>,
    /// The number of events on which two labels are equally likely to be the true one.
    pub ties: u64,
    /// The number of events whose label has fewer votes than another label.
    pub overruled: u64,
    pub score: Option<Score>,
    pub agreement: Agreement,
    /// A sentence on which variant the gold events have chosen.
    pub choice: Option<String>,
    pub population: Population,
}

impl Description {
    pub fn of(mesh: &mut Mesh, Fitted { engine, account, .. }: &mut Fitted) -> Result<Self> {
        let results = engine.conclude(mesh)?;
        let named_blocs = NamedBlocs::of(mesh, engine, &results, account.first_reports.as_deref())?;
        let shard = &engine.data.shard;
        let labels = engine.data.shard.matrix_labels().unwrap_or(0);
        let mut mass = vec![0; labels];
        let mut ties = 0;
        let mut overruled = 0;
        for event in 0..shard.events.local.len() {
            let nu = results.of(event);
            let votes = results.votes(event);
            let best = argmax(nu);
            mass.iter_mut().zip(results.of_fit(event)).for_each(|(mass, &p)| *mass += fixed::from_share(p));
            ties += u64::from(nu[best + 1..].contains(&nu[best]));
            overruled += u64::from(votes.iter().any(|&count| count > votes[best]));
        }
        let [ties, overruled] = mesh.count([ties, overruled])?;
        let shares: Vec<f64> =
            mesh.sum(&mass)?.iter().map(|&mass| fixed::to_real(mass) / shard.sizes.events as f64).collect();
        let has_learned_nothing = flat_fit::is_flat(mesh, &engine.data, &results, &shares)?;
        let population = engine.population(mesh, &results, shares)?;
        let (density, graph_trust) =
            engine.model.communities().map(|found| (found.link_density, found.graph_trust)).unwrap_or_default();

        let nu = results.nu(engine);
        let mut profiler = Profiler::new(FitView { model: &*engine.model, shard, nu }, &population);
        let mut counts = vec![0; BINS + profiler.weights.len()];
        let of_agent = |agent: usize| {
            let reliability = profiler.reliability(agent);
            let community = argmax(&profiler.weights);
            let reliability = named_blocs.reliability(engine, nu, agent).unwrap_or(reliability);
            counts[((reliability * BINS as f32) as usize).min(BINS - 1)] +=
                i64::from(engine.data.reports_by(agent) > 0);
            counts[BINS + community] += 1;
            (reliability, community as u8)
        };
        let (reliability, community) = (0..shard.local_agents()).map(of_agent).unzip();
        let mut histogram: Vec<u64> = mesh.sum(&counts)?.into_iter().map(|count| count as u64).collect();
        let describe = |(index, size): (usize, u64)| {
            let confusion = match &population.report_model {
                ReportModel::Confusions(confusions) => {
                    let row = |truth: usize| {
                        let total: f64 = confusions.row(index, truth).sum();
                        confusions.row(index, truth).map(|count| rounded(count / total)).collect()
                    };
                    (0..labels).map(row).collect()
                }
                ReportModel::Accuracies(_) => Vec::new(),
            };
            let link_density = density.get(index).copied();
            let accuracy = rounded(profiler.accuracy[index].0);
            Community { index, size, link_density, confusion, accuracy }
        };
        let communities = histogram.drain(BINS..).enumerate().filter(|&(_, size)| size > 0).map(describe).collect();
        drop(profiler);
        let score = Score::of(mesh, &engine.data, &account.truth, &results)?;
        let overview = engine.blocs.as_ref().map(|_| &named_blocs.overview);
        let graph_effect = results
            .owed_to_links
            .map(|owed| findings::graph(owed, shard.sizes.events, overview, engine.data.groups.are_known));
        let dispute = results.selection.as_ref().and_then(|selection| findings::dispute(selection, shard.sizes.events));
        let method = engine.settings.values().method;
        let misfit = match has_learned_nothing {
            true => Some(findings::learned_nothing(method)),
            false => findings::contradiction(&results, method, &engine.data.matrix.names),
        };
        let of_blocs = [findings::coordination, findings::isolation].map(|warning| warning(&named_blocs.overview));
        let warnings = of_blocs.into_iter().chain([misfit, dispute]).flatten().collect();
        Ok(Self {
            agreement: Agreement::of(mesh, &engine.data, &results)?,
            choice: results.selection.as_ref().and_then(findings::choice),
            results,
            reliability,
            community,
            named_blocs,
            warnings,
            graph_effect,
            graph_trust,
            communities,
            histogram,
            ties,
            overruled,
            score,
            has_learned_nothing,
            population,
        })
    }

    /// The warnings from reading, from the rounds and from this description, in that order.
    pub fn all_warnings(&self, fitted: &Fitted) -> Vec<String> {
        fitted.account.warnings.iter().chain(&fitted.warnings).chain(&self.warnings).cloned().collect()
    }

    pub fn profiler<'a>(&'a self, engine: &'a Engine) -> Profiler<'a> {
        let fit = FitView { model: &*engine.model, shard: &engine.data.shard, nu: self.results.nu(engine) };
        Profiler::new(fit, &self.population)
    }
}
