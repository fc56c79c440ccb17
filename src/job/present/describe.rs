//! What a fit says of agents, events and communities, beyond the probabilities themselves.

use serde::Serialize;

use super::agreement::Agreement;
use super::blocs::NamedBlocs;
use super::{Score, findings};
use crate::dataflow::{Answers, Engine, Mesh};
use crate::error::Result;
use crate::job::run::Fitted;
use crate::math::{argmax, fixed};
use crate::model::Habits;
use crate::model::profile::{self, Profiler};

/// The bins of the histogram of reliability.
const BINS: usize = 20;

/// A community that is some agent's main one.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Community {
    /// Its place in each agent's weights.
    #[serde(rename = "community")]
    pub index: usize,
    /// The agents whose largest weight it has.
    pub size: u64,
    /// The chance of a link between two of its members, for a method that uses a graph.
    pub link_density: Option<f64>,
    /// For each true label, the chance that a member reports each label. It is empty beyond 1,000 labels.
    pub confusion: Vec<Vec<f64>>,
    /// The chance that a member's report is right.
    pub accuracy: f64,
}

fn rounded(chance: f64) -> f64 {
    (chance * 1e6).round() / 1e6
}

impl Community {
    /// With the matrix that its accuracy stands for, if it has none.
    pub(crate) fn with_matrix(&self, labels: usize) -> Self {
        let rows = profile::one_skill(self.accuracy, labels).map(|row| row.map(rounded).collect());
        Self { confusion: if self.confusion.is_empty() { rows.collect() } else { self.confusion.clone() }, ..*self }
    }
}

pub struct Description {
    pub answers: Answers,
    /// The reliability and the main community of each own agent.
    pub reliability: Vec<f32>,
    pub community: Vec<u8>,
    pub named_blocs: NamedBlocs,
    /// The rest is the same on every worker.
    pub warnings: Vec<String>,
    /// Whether the graph made a difference, in words, for a method that can tell.
    pub graph_effect: Option<String>,
    pub communities: Vec<Community>,
    /// Agents with reports, by reliability.
    pub histogram: Vec<u64>,
    pub ties: u64,
    /// Events whose label has fewer votes than another.
    pub overruled: u64,
    pub score: Option<Score>,
    pub agreement: Agreement,
    /// Which variant gold has chosen, in words.
    pub choice: Option<String>,
    habits: Habits,
    /// Each label's share of the events.
    pub shares: Vec<f64>,
}

impl Description {
    pub fn of(mesh: &mut Mesh, Fitted { engine, account, .. }: &mut Fitted) -> Result<Self> {
        let answers = engine.conclude(mesh)?;
        let named_blocs = NamedBlocs::of(mesh, engine, &answers, account.first_reports.as_deref())?;
        let shard = &engine.data.shard;
        let labels = engine.data.shard.matrix_labels().unwrap_or(0);
        let mut mass = vec![0; labels];
        let mut ties = 0;
        let mut overruled = 0;
        for event in 0..shard.events.own.len() {
            let nu = answers.of(event);
            let votes = answers.votes(event);
            let best = argmax(nu);
            mass.iter_mut().zip(nu).for_each(|(mass, &p)| *mass += fixed::from_share(p));
            ties += u64::from(nu[best + 1..].contains(&nu[best]));
            overruled += u64::from(votes.iter().any(|&count| count > votes[best]));
        }
        let [ties, overruled] = mesh.count([ties, overruled])?;
        let shares: Vec<f64> =
            mesh.sum(&mass)?.iter().map(|&mass| fixed::to_real(mass) / shard.sizes.events as f64).collect();
        let (habits, density) = match engine.model.communities() {
            Some(communities) => (communities.habits, communities.density),
            None if labels == 0 || engine.model.has_one_skill() => {
                let right = (0..shard.own_agents())
                    .map(|agent| fixed::from_real(profile::right(shard, &engine.tables, shard.reports.of(agent))));
                let accuracy = fixed::to_real(mesh.sum(&[right.sum()])?[0]) / shard.sizes.reports as f64;
                (Habits::Accuracies(vec![(accuracy as f32, 1e-4)]), Vec::new())
            }
            None => (
                Habits::Confusions(profile::pooled(&mesh.sum(&profile::pooled_counts(shard, &engine.tables))?, labels)),
                Vec::new(),
            ),
        };

        let mut profiler = Profiler::new(&*engine.model, shard, &engine.tables, &habits, &shares);
        let mut counts = vec![0; BINS + profiler.weights.len()];
        let of_agent = |agent: usize| {
            let reliability = profiler.reliability(agent);
            let community = argmax(&profiler.weights);
            let reliability = named_blocs.reliability(engine, agent).unwrap_or(reliability);
            counts[((reliability * BINS as f32) as usize).min(BINS - 1)] +=
                i64::from(!shard.reports.of(agent).is_empty());
            counts[BINS + community] += 1;
            (reliability, community as u8)
        };
        let (reliability, community) = (0..shard.own_agents()).map(of_agent).unzip();
        let mut histogram: Vec<u64> = mesh.sum(&counts)?.into_iter().map(|count| count as u64).collect();
        let describe = |(index, size): (usize, u64)| {
            let confusion = match &habits {
                Habits::Confusions(confusions) => {
                    let row = |truth: usize| {
                        let total: f64 = confusions.row(index, truth).sum();
                        confusions.row(index, truth).map(|count| rounded(count / total)).collect()
                    };
                    (0..labels).map(row).collect()
                }
                Habits::Accuracies(_) => Vec::new(),
            };
            let link_density = density.get(index).copied();
            let accuracy = rounded(profiler.accuracy[index].0.into());
            Community { index, size, link_density, confusion, accuracy }
        };
        let communities = histogram.drain(BINS..).enumerate().filter(|&(_, size)| size > 0).map(describe).collect();
        let score = Score::of(mesh, &engine.data, &account.truth, &answers)?;
        let overview = engine.blocs.as_ref().map(|_| &named_blocs.overview);
        let graph_effect = answers
            .owed_to_links
            .map(|owed| findings::graph(owed, shard.sizes.events, overview, engine.data.groups.are_known));
        let dispute = answers.selection.as_ref().and_then(|selection| findings::dispute(selection, shard.sizes.events));
        let drift =
            answers.selection.as_ref().and_then(|selection| findings::drift(selection, &engine.data.labels.names));
        let warnings = findings::concert(&named_blocs.overview).into_iter().chain(drift).chain(dispute).collect();
        let agreement = Agreement::of(mesh, &engine.data, &answers)?;
        let choice = answers.selection.as_ref().and_then(findings::choice);
        Ok(Self {
            answers,
            reliability,
            community,
            named_blocs,
            warnings,
            graph_effect,
            communities,
            histogram,
            ties,
            overruled,
            score,
            agreement,
            choice,
            habits,
            shares,
        })
    }

    /// With those of reading and of the rounds.
    pub fn all_warnings(&self, fitted: &Fitted) -> Vec<String> {
        fitted.account.warnings.iter().chain(&fitted.warnings).chain(&self.warnings).cloned().collect()
    }

    pub fn profiler<'a>(&'a self, engine: &'a Engine) -> Profiler<'a> {
        Profiler::new(&*engine.model, &engine.data.shard, &engine.tables, &self.habits, &self.shares)
    }
}
