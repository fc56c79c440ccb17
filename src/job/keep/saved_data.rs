//! The columns in which a saved model keeps its data.

use crate::dataflow::{Lexicon, Loaded, Mesh, Parts, Spread, Vocabulary};
use crate::error::{Error, Result};
use crate::input::{Counts, Labels};
use crate::model::{Column, Per};
use crate::shard::build::Rows;
use crate::shard::{Id, Ids, Partition, Sizes};

/// Texts, as their lengths and their bytes.
#[derive(Default)]
struct Texts(Vec<u32>, Vec<u8>);

impl Texts {
    fn push(&mut self, text: &[u8]) {
        self.0.push(text.len() as u32);
        self.1.extend_from_slice(text);
    }

    fn of(ids: &Ids) -> Self {
        let mut texts = Self::default();
        ids.iter().for_each(|id| id.as_text(|text| texts.push(text)));
        texts
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.1[..];
        self.0.iter().map(move |&length| rest.split_off(..length as usize).unwrap_or_default())
    }
}

/// Labels' indices: in 16 bits for a matrix, and in 32 for candidates. The largest number stands for none.
enum Indices {
    Narrow(Vec<u16>),
    Wide(Vec<u32>),
}

impl Indices {
    fn new(is_wide: bool, values: impl Iterator<Item = u32>) -> Self {
        if is_wide { Self::Wide(values.collect()) } else { Self::Narrow(values.map(|value| value as u16).collect()) }
    }

    fn column(&mut self, [narrow, wide]: [&'static str; 2], per: Per) -> Column<'_> {
        match self {
            Self::Narrow(values) => Column::new(narrow, per, values),
            Self::Wide(values) => Column::new(wide, per, values),
        }
    }

    fn widened(self) -> Vec<u32> {
        match self {
            Self::Narrow(values) => {
                values.into_iter().map(|value| if value == u16::MAX { u32::MAX } else { value.into() }).collect()
            }
            Self::Wide(values) => values,
        }
    }
}

const TEXTS: [[&str; 2]; 5] = [
    ["agent_id_length", "agent_id"],
    ["event_id_length", "event_id"],
    ["group_length", "group"],
    ["label_id_length", "label_id"],
    ["label_name_length", "label_name"],
];

/// For own agents, events and labels, in global indices.
pub struct Data {
    /// As in [`TEXTS`]. An agent's groups are a JSON array, or nothing. Only candidates have the last two.
    texts: Vec<Texts>,
    degrees: Vec<u32>,
    report_counts: Vec<u32>,
    gold: Indices,
    neighbours: Vec<u32>,
    events: Vec<u32>,
    labels: Indices,
}

/// Fills some columns from a snapshot.
type Read<'r> = dyn Fn(&mut Mesh<'_>, Vec<Column<'_>>) -> Result<()> + 'r;

impl Data {
    pub fn of(data: &Loaded) -> Self {
        let (shard, is_wide, mut groups) = (&data.shard, data.candidates.is_some(), Texts::default());
        for rows in data.groups.chunk_by(|a, b| a.0 == b.0) {
            groups.0.resize(rows[0].0 as usize, 0);
            groups.push(serde_json::Value::from_iter(rows.iter().map(|row| row.1.as_str())).to_string().as_bytes());
        }
        groups.0.resize(shard.own_agents(), 0);
        let mut texts = vec![Texts::of(&data.agents.ids), Texts::of(&data.events.ids), groups];
        if let Some(Lexicon { spread, names }) = data.candidates.as_ref().map(|candidates| &candidates.lexicon) {
            texts.extend([Texts::of(&spread.ids), Texts::default()]);
            names.iter().for_each(|name| texts[4].push(name.as_bytes()));
        }
        let gold = |event: usize| shard.gold_of(event).map_or(u32::MAX, |place| shard.label_at(event, place.into()));
        Self {
            texts,
            degrees: (0..shard.own_agents()).map(|agent| shard.link_ends(agent).len() as u32).collect(),
            report_counts: (0..shard.own_agents()).map(|agent| shard.reports.of(agent).len() as u32).collect(),
            gold: Indices::new(is_wide, (0..shard.events.own.len()).map(gold)),
            neighbours: shard.links.indices().iter().map(|&other| shard.agents.global[other as usize]).collect(),
            events: shard.reports.events.iter().map(|&event| shard.events.global[event as usize]).collect(),
            labels: Indices::new(is_wide, (0..shard.reports.len()).map(|report| shard.label_of(report))),
        }
    }

    /// Those with one value for each agent, event or label, and those whose lengths follow from them.
    pub fn columns(&mut self) -> [Vec<Column<'_>>; 2] {
        let mut fixed = vec![
            Column::new("degree", Per::Agent, &mut self.degrees),
            Column::new("report_count", Per::Agent, &mut self.report_counts),
            self.gold.column(["gold", "gold_value"], Per::Event),
        ];
        let mut following = vec![
            Column::new("neighbour", Per::Agent, &mut self.neighbours),
            Column::new("report_event", Per::Report, &mut self.events),
            self.labels.column(["report_label", "report_value"], Per::Report),
        ];
        for (Texts(lengths, bytes), names) in self.texts.iter_mut().zip(TEXTS) {
            fixed.push(Column::new(names[0], Per::Agent, lengths));
            following.push(Column::new(names[1], Per::Agent, bytes));
        }
        [fixed, following]
    }

    /// `listed` has the labels of a matrix.
    pub fn read(mesh: &mut Mesh<'_>, sizes: Sizes, listed: Option<&Vec<String>>, read: &Read<'_>) -> Result<Loaded> {
        let partitions =
            [sizes.agents, sizes.events, sizes.labels as u64].map(|count| Partition::even(count, mesh.workers()));
        let [agents, events, labels] = partitions.each_ref().map(|partition| partition.range(mesh.index()).len());
        let (is_wide, zeros) = (listed.is_none(), |count: usize| vec![0; count]);
        let counts = [agents, events, agents, labels, labels].into_iter().take(if is_wide { 5 } else { 3 });
        let mut data = Self {
            texts: counts.map(|count| Texts(zeros(count), Vec::new())).collect(),
            degrees: zeros(agents),
            report_counts: zeros(agents),
            gold: Indices::new(is_wide, zeros(events).into_iter()),
            neighbours: Vec::new(),
            events: Vec::new(),
            labels: Indices::Wide(Vec::new()),
        };
        let [fixed, _] = data.columns();
        read(mesh, fixed)?;
        let total = |counts: &[u32]| counts.iter().map(|&count| count as usize).sum();
        data.texts.iter_mut().for_each(|texts| texts.1 = vec![0; total(&texts.0)]);
        (data.neighbours, data.events) = (zeros(total(&data.degrees)), zeros(total(&data.report_counts)));
        data.labels = Indices::new(is_wide, data.events.iter().copied());
        let [_, following] = data.columns();
        read(mesh, following)?;

        let rows = |counts: &[u32], values: Vec<u32>| {
            let ends = counts.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count) + count));
            Rows { starts: [0].into_iter().chain(ends).collect(), values }
        };
        let spread = |texts: &Texts, side: usize| Spread {
            ids: texts.iter().map(Id::parse).collect(),
            partition: partitions[side].clone(),
        };
        let vocabulary = match listed {
            Some(names) => {
                Vocabulary::Listed(Labels::merge(names.iter().map(|name| (name.clone(), 1))).unwrap_or_default())
            }
            None => {
                let names = data.texts[4].iter().map(|name| String::from_utf8_lossy(name).into()).collect();
                Vocabulary::Spread(Lexicon { spread: spread(&data.texts[3], 2), names })
            }
        };
        let parts = Parts {
            sizes,
            neighbours: rows(&data.degrees, data.neighbours),
            events: rows(&data.report_counts, data.events),
            labels: data.labels.widened(),
            gold: (0..).zip(data.gold.widened()).filter(|gold| gold.1 != u32::MAX).collect(),
        };
        let spreads = [0, 1].map(|side| spread(&data.texts[side], side));
        let mut loaded = Loaded::new(mesh, parts, spreads, vocabulary, Counts::default())?;
        loaded.shard.block_size = 1;
        for (agent, text) in (0..).zip(data.texts[2].iter()).filter(|row| !row.1.is_empty()) {
            let names: Vec<String> = serde_json::from_slice(text).map_err(Error::internal)?;
            loaded.groups.extend(names.into_iter().map(|name| (agent, name)));
        }
        Ok(loaded)
    }
}
