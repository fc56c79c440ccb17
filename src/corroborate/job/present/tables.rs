//! The tables of results. Each function declares one table's columns, and says how to encode this worker's rows.

use corroborate_model::blocs::CoordinatedVotes;

use super::describe::confusion_of;
use super::review::{ANSWERED, Review};
use super::{Bloc, Description};
use crate::dataflow::Engine;
use crate::dataflow::update::{AgentFlag, Changed};
use crate::output::ColumnType::{Boolean, Count, Real, Share, Text};
use crate::output::{Encoder, Style, TableSchema};

type Encode<'a> = Box<dyn FnMut(usize, &mut Encoder) + 'a>;

/// One worker's rows of a table. They are encoded on demand, so the whole table is never in memory.
pub struct TableRows<'a> {
    pub table: TableSchema,
    /// The number of local items, such as events or agents. An item may have any number of rows.
    pub items: usize,
    /// The number of rows that each item is assumed to have when the table is cut into parts.
    pub item_rows: u64,
    /// Writes the rows of one item.
    pub encode: Encode<'a>,
}

impl<'a> TableRows<'a> {
    fn new(table: TableSchema, items: usize, encode: impl FnMut(usize, &mut Encoder) + 'a) -> Self {
        Self { table, items, item_rows: 1, encode: Box::new(encode) }
    }
}

/// Each event's label. With `has_all`, there is also a column for the probability of every label.
pub fn truths<'a>(engine: &'a Engine, described: &'a Description, has_all: bool, style: Style) -> TableRows<'a> {
    let (data, results) = (&*engine.data, &described.results);
    let columns = [("event", Text), ("label", Text), ("confidence", Share), ("reports", Count)];
    let mut table = TableSchema::new("truths", columns, style);
    table.columns.extend(data.labels.names.iter().filter(|_| has_all).map(|label| (format!("p_{label}"), Share)));
    TableRows::new(table, data.events.ids.len(), move |event, row| {
        let (label, confidence) = results.verdict(event);
        row.id(data.events.ids.get(event)).text(label).share(confidence).count(data.reports_on(event).into());
        if has_all {
            row.shares(&results.by_label(event));
        }
    })
}

/// The `top` likeliest labels of each event.
pub fn candidates<'a>(engine: &'a Engine, described: &'a Description, top: usize, style: Style) -> TableRows<'a> {
    let (data, results) = (&*engine.data, &described.results);
    let columns = [("event", Text), ("label", Text), ("probability", Share), ("reports", Count)];
    TableRows::new(TableSchema::new("candidates", columns, style), data.events.ids.len(), move |event, row| {
        for position in results.ranked(event).into_iter().take(top) {
            row.id(data.events.ids.get(event)).text(data.label_name(event, position));
            row.share(results.of(event)[position]).count(results.votes(event)[position].into());
        }
    })
}

/// Each agent's reliability, its weight in each community, its bloc, and whether it is flagged.
pub fn agents<'a>(engine: &'a Engine, described: &'a Description, style: Style) -> TableRows<'a> {
    let data = &*engine.data;
    let mut profiler = described.profiler(engine);
    let columns = [("agent", Text), ("reports", Count), ("links", Count), ("reliability", Share), ("community", Count)];
    let mut table = TableSchema::new("agents", columns, style);
    table.columns.extend((0..profiler.weights.len()).map(|community| (format!("weight_{community}"), Share)));
    table.columns.extend([("bloc".into(), Text), ("flagged".into(), Boolean), ("evidence".into(), Real)]);
    TableRows::new(table, data.agents.ids.len(), move |agent, row| {
        let links = data.shard.link_ends(agent).len();
        row.id(data.agents.ids.get(agent)).count(data.reports_by(agent) as u64).count(links as u64);
        row.share(described.reliability[agent]).count(described.community[agent].into());
        profiler.weigh(agent);
        let flag = engine.flag_of(agent);
        row.shares(&profiler.weights).text(described.named_blocs.bloc_of(engine, agent));
        row.boolean(flag.is_flagged).real(flag.evidence);
    })
}

/// The blocs. See [`Bloc`] for the columns.
pub fn blocs(described: &Description, style: Style) -> TableRows<'_> {
    let blocs = &described.named_blocs.local;
    let sizes = [("bloc", Text), ("agents", Count), ("reports", Count)];
    let findings = [("concert", Share), ("events_swayed", Count), ("found_by", Text)];
    let columns = [&sizes[..], &findings, &[("agents_flagged", Count), ("isolated", Boolean)]].concat();
    TableRows::new(TableSchema::new("blocs", columns, style), blocs.len(), |index, row| {
        let Bloc { bloc, agents, reports, concert, events_swayed, found_by, agents_flagged, isolated } = &blocs[index];
        row.text(bloc).count(*agents).count(*reports).share(*concert as f32).count(*events_swayed).text(found_by);
        row.count(*agents_flagged).boolean(*isolated);
    })
}

/// The events whose label a bloc would have changed. The column `line` has the bloc's majority label.
pub fn swayed<'a>(engine: &'a Engine, described: &'a Description, style: Style) -> TableRows<'a> {
    let (data, blocs) = (&*engine.data, &described.named_blocs);
    let columns = [("event", Text), ("label", Text), ("bloc", Text), ("line", Text), ("reports", Count)];
    TableRows::new(TableSchema::new("swayed", columns, style), blocs.swayed.len(), move |index, row| {
        let CoordinatedVotes { event, bloc, label, agreeing, .. } = blocs.swayed[index];
        row.id(data.events.ids.get(event as usize)).text(described.results.verdict(event as usize).0);
        row.text(blocs.name(bloc)).text(data.label_name(event as usize, label as usize)).count(agreeing.into());
    })
}

/// The events to check.
pub fn review(rows: &[Review], style: Style) -> TableRows<'_> {
    let columns =
        [("event", Text), ("label", Text), ("confidence", Share), ("rival", Text), ("reason", Text), ("gold", Text)];
    TableRows::new(TableSchema::new("review", columns, style), rows.len(), |index, row| {
        let Review { event, label, confidence, rival, reason } = &rows[index];
        row.text(event).text(label).share(*confidence).text(rival.as_deref().unwrap_or_default());
        row.text(reason).text(if reason == ANSWERED { label } else { "" });
    })
}

/// The events whose label an update has changed.
pub fn changes(changed: &[Changed], style: Style) -> TableRows<'_> {
    let columns = [("event", Text), ("before", Text), ("after", Text)];
    TableRows::new(TableSchema::new("changes", columns, style), changed.len(), |index, row| {
        let Changed { event, before, after, .. } = &changed[index];
        row.text(event).text(before.as_deref().unwrap_or_default()).text(after.as_deref().unwrap_or_default());
    })
}

/// The agents that an update has flagged or cleared.
pub fn flag_changes(changes: &[AgentFlag], style: Style) -> TableRows<'_> {
    let columns = [("agent", Text), ("change", Text), ("bloc", Text), ("evidence", Real)];
    TableRows::new(TableSchema::new("flag_changes", columns, style), changes.len(), |index, row| {
        let flag = &changes[index];
        row.text(&flag.agent).text(flag.change()).text(&flag.bloc).real(flag.evidence);
    })
}

/// Each agent's confusion matrix, with a row for each cell.
pub fn confusion<'a>(engine: &'a Engine, described: &'a Description, style: Style) -> TableRows<'a> {
    let (data, names) = (&*engine.data, &engine.data.labels.names);
    let mut profiler = described.profiler(engine);
    let columns = [("agent", Text), ("truth", Text), ("label", Text), ("probability", Share)];
    let rows =
        TableRows::new(TableSchema::new("confusion", columns, style), data.agents.ids.len(), move |agent, row| {
            for (cell, probability) in confusion_of(data, &mut profiler, agent).into_iter().enumerate() {
                let (truth, label) = (&names[cell / names.len()], &names[cell % names.len()]);
                row.id(data.agents.ids.get(agent)).text(truth).text(label).share(probability);
            }
        });
    TableRows { item_rows: names.len().pow(2) as u64, ..rows }
}

/// For each agent with reports, the share of them that give the label that was chosen for their event. `verdicts` has
/// the chosen label of the event in each slot, as an index in the vocabulary.
pub fn records<'a>(engine: &'a Engine, verdicts: &'a [u32], style: Style) -> TableRows<'a> {
    let (data, shard) = (&*engine.data, &engine.data.shard);
    let table = TableSchema::new("records", [("agent", Text), ("agreement", Share)], style);
    TableRows::new(table, data.agents.ids.len(), move |agent, row| {
        let common = shard.distinct_reports(agent).map(|report| (shard.reports.events[report], data.label_of(report)));
        let mut rare: Vec<_> = data.set_aside.of_agent(agent).iter().map(|rare| (rare.event, rare.label)).collect();
        rare.dedup();
        let (mut reports, mut agreeing) = (0, 0);
        for (event, label) in common.chain(rare) {
            reports += 1;
            agreeing += u32::from(verdicts[event as usize] == label);
        }
        if reports > 0 {
            row.id(data.agents.ids.get(agent)).share(agreeing as f32 / reports as f32);
        }
    })
}
