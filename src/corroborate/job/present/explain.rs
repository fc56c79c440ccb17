//! Explains why an event has its label, by listing its reports with their weights.

use std::fmt;

use corroborate_core::error::{Error, Result, printable, quoted};
use corroborate_core::math::argmax;
use corroborate_core::remedy::TRUTHS;
use corroborate_core::shard::Id;
use corroborate_mesh::Mesh;
use corroborate_model::variants::{self, Variant};
use serde::{Deserialize, Serialize};

use super::describe::{Description, rounded};
use crate::dataflow::Engine;
use crate::output::aligned;

/// The verdict on one event, with the reports that it rests on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The event's id.
    pub event: String,
    /// The most probable label.
    pub label: String,
    /// Its probability.
    pub confidence: f64,
    /// The label that another variant prefers, or else the second likeliest, if there is one.
    pub rival: Option<String>,
    /// `gold` if the label was given, and otherwise the variant that has decided.
    pub decided_by: String,
    /// The reports, from the strongest for the label to the strongest against it.
    pub reports: Vec<Witness>,
}

/// One report in an [`Explanation`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Witness {
    /// The agent's id.
    pub agent: String,
    /// The label that it gave.
    pub label: String,
    /// The log odds that this report adds for the event's label against the rival, before confidences are discounted.
    pub weight: f64,
    /// The number of all of the agent's reports.
    pub reports: u64,
    /// The chance that its next report is right.
    pub reliability: f64,
    /// The name of its bloc, if it is in one.
    pub bloc: Option<String>,
    /// Whether the report is coordinated, and so counts only as a part of its bloc's vote.
    pub in_concert: bool,
}

/// An event to explain. Its owner sends this to all workers, which then look for its reports.
#[derive(Clone, Serialize, Deserialize)]
struct QueriedEvent {
    /// Its global index.
    index: u32,
    /// The positions of its label and of the rival in its row.
    positions: (usize, Option<usize>),
    /// For each position in its row, the label's name and its index in the vocabulary.
    names: Vec<(String, u32)>,
    explanation: Explanation,
}

/// Explains the `events`, in their order. Only worker 0 gets the lists of reports.
pub fn explain(
    mesh: &mut Mesh,
    engine: &mut Engine,
    described: &Description,
    events: &[String],
) -> Result<Vec<Explanation>> {
    let data = std::sync::Arc::clone(&engine.data);
    let results = &described.results;
    let selection =
        results.selection.as_ref().ok_or_else(|| Error::settings("only a fit of c-visit can be explained"))?;
    let case = |id: &String| {
        let event = data.events.ids.find(Id::parse(id.as_bytes()))?;
        let positions = (argmax(results.of(event)), results.rival(event));
        let name = |position: usize| data.label_name(event, position).to_owned();
        let variant = data.rare_winner(event).map_or(selection.chosen, |_| Variant::Voting);
        let explanation = Explanation {
            event: id.clone(),
            label: name(positions.0),
            confidence: rounded(results.verdict(event).1),
            rival: positions.1.map(name),
            decided_by: data.shard.gold_of(event).map_or(variant.name(), |_| "gold").into(),
            reports: Vec::new(),
        };
        Some(QueriedEvent {
            index: data.shard.events.first + event as u32,
            positions,
            names: (0..results.of(event).len())
                .map(|position| (name(position), data.label_at(event, position)))
                .collect(),
            explanation,
        })
    };
    let mut cases: Vec<QueriedEvent> = mesh.all_gather(events.iter().filter_map(case))?;
    cases.sort_by_key(|case| case.index);
    cases.dedup_by_key(|case| case.index);

    let shard = &data.shard;
    let find_case =
        |event: u32| cases.binary_search_by_key(&shard.events.global[event as usize], |case| case.index).ok();
    let mut agent = 0;
    let mut reports = Vec::new();
    for (report, &event) in shard.reports.events.iter().enumerate() {
        let Some(case) = find_case(event) else { continue };
        agent = shard.reports.agent_of(report, agent);
        reports.push((case, agent, data.label_of(report), Some(report)));
    }
    let set_aside = data.set_aside.reports.iter();
    reports.extend(set_aside.filter_map(|rare| Some((find_case(rare.event)?, rare.agent as usize, rare.label, None))));
    reports.sort_by_key(|&(_, agent, ..)| agent);

    let is_rare = |position: usize| shard.matrix_labels().is_some_and(|labels| position >= labels);
    let mut witnesses = Vec::new();
    for (case, agent, label, report) in reports {
        let bloc = Some(described.named_blocs.bloc_of(engine, agent)).filter(|name| !name.is_empty()).map(String::from);
        let QueriedEvent { positions: (towards, against), ref names, .. } = cases[case];
        let (Some(model), Some(position)) = (engine.model.revisable(), names.iter().position(|name| name.1 == label))
        else {
            continue;
        };
        let sign = variants::sign_of_vote(position, towards, against);
        let weight = match (report, selection.chosen) {
            // If a rare label wins, it does so by a plain vote. Otherwise reports of rare labels have no weight.
            _ if is_rare(towards) => sign * variants::weight_of_vote(shard.sizes.labels as f32),
            (None, _) => 0.0,
            (Some(report), Variant::CVisit) => {
                model.report_weight(shard, report, towards, against.filter(|&at| !is_rare(at)))
            }
            (Some(report), _) => sign * selection.weights[report],
        };
        let witness = Witness {
            agent: data.agents.ids.get(agent).to_string(),
            label: names[position].0.clone(),
            weight: rounded(weight),
            reports: data.reports_by(agent) as u64,
            reliability: rounded(described.reliability[agent]),
            bloc,
            in_concert: report.is_some_and(|report| model.coordinated()[report] != 0),
        };
        witnesses.push((case, witness));
    }
    for (case, witness) in mesh.gather(witnesses)?.into_iter().flatten() {
        cases[case].explanation.reports.push(witness);
    }
    cases.iter_mut().for_each(|case| case.explanation.reports.sort_by(|a, b| b.weight.total_cmp(&a.weight)));
    let find = |id: &String| {
        let case = cases.iter().find(|case| case.explanation.event == *id);
        case.map(|case| case.explanation.clone())
            .ok_or_else(|| Error::data(format!("the model has no event {}; give an id as {TRUTHS} has it", quoted(id))))
    };
    events.iter().map(find).collect()
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let against = self.rival.as_ref().map_or("a label that no one gave".into(), quoted);
        let Self { event, label, confidence, decided_by, .. } = self;
        writeln!(f, "{}: {} with confidence {confidence:.3}, by {decided_by}", printable(event), quoted(label))?;
        writeln!(f, "A weight is the log odds that a report adds for it, against {against}.")?;
        let row = |witness: &Witness| {
            let bloc = witness.bloc.clone().unwrap_or_default() + if witness.in_concert { ", in concert" } else { "" };
            let (weight, reliability) = (format!("{:+.2}", witness.weight), format!("{:.2}", witness.reliability));
            [witness.agent.clone(), witness.label.clone(), weight, witness.reports.to_string(), reliability, bloc]
        };
        let header = ["agent", "label", "weight", "reports", "reliability", "bloc"];
        f.write_str(&aligned(header, self.reports.iter().map(row)))
    }
}
