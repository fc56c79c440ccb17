//! The results of a fit, as plain values.

use crate::job::present::{Bloc, Community, Description};
use crate::job::run::Fitted;
use crate::output::three_decimals;

/// What inference has found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit {
    /// The labels, in the order that all lists of probabilities use: numbers by value, then the rest by bytes. It is
    /// empty if there are more than 1,000 labels. In that case, see [`Truth::candidates`].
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
    /// Notes on rows that were merged or skipped, and on anything else that deserves attention.
    pub warnings: Vec<String>,
}

/// The result for one event.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Truth {
    /// The event's id.
    pub event: String,
    /// The most probable label. In a tie, it is the first of them.
    pub label: String,
    /// Its probability.
    pub confidence: f64,
    /// The number of the event's reports.
    pub reports: u64,
    /// The probability of each of [`Fit::labels`].
    pub probabilities: Vec<f64>,
    /// The labels that were reported for the event, with the most probable first.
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

/// The result for one agent.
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
    /// Whether it is in a flagged bloc, and its own reports show that it takes part in the coordination.
    pub flagged: bool,
    /// The natural logarithm of how much likelier its reports are for a member of that bloc than for an outsider. It is
    /// 0 for an agent in no flagged bloc.
    pub evidence: f64,
}

/// Builds a fit that has only this worker's events, agents and blocs.
pub(super) fn part(fitted: &Fitted, described: &Description) -> Fit {
    let engine = &fitted.engine;
    let data = &*fitted.engine.data;
    let results = &described.results;
    let truth = |event: usize| {
        let (label, confidence) = results.verdict(event);
        let is_reported = |&position: &usize| results.votes(event)[position] > 0;
        let candidate = |position: usize| Candidate {
            label: data.label_name(event, position).into(),
            probability: results.of(event)[position].into(),
            reports: results.votes(event)[position].into(),
        };
        Truth {
            event: data.events.ids.get(event).to_string(),
            label: label.into(),
            confidence: confidence.into(),
            reports: data.reports_on(event).into(),
            probabilities: results.by_label(event).iter().copied().map(f64::from).collect(),
            candidates: results.ranked(event).into_iter().filter(is_reported).map(candidate).collect(),
        }
    };
    let mut profiler = described.profiler(engine);
    let agent = |agent: usize| {
        profiler.weigh(agent);
        let flag = engine.flag_of(agent);
        Agent {
            agent: data.agents.ids.get(agent).to_string(),
            reports: data.reports_by(agent) as u64,
            links: data.shard.link_ends(agent).len() as u64,
            reliability: described.reliability[agent].into(),
            community: described.community[agent].into(),
            weights: profiler.weights.iter().copied().map(f64::from).collect(),
            bloc: Some(described.named_blocs.bloc_of(engine, agent)).filter(|name| !name.is_empty()).map(String::from),
            flagged: flag.is_flagged,
            evidence: three_decimals(flag.evidence),
        }
    };
    Fit {
        labels: data.labels.names.clone(),
        truths: (0..data.events.ids.len()).map(truth).collect(),
        agents: (0..data.agents.ids.len()).map(agent).collect(),
        communities: described.communities.iter().map(|community| community.with_matrix(data, true)).collect(),
        blocs: described.named_blocs.local.clone(),
        rounds: engine.trace.len(),
        converged: fitted.converged,
        warnings: described.all_warnings(fitted),
    }
}
