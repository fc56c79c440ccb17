//! Saves and loads the data of a model: the report table, and beside it the ids, labels, gold and groups.

use corroborate_core::error::{Error, Result};
use corroborate_core::shard::{Id, Ids, Partition, Sizes};
use corroborate_core::table::{ColumnSource, DEGREE, REPORT_COUNT, ReportTable, StoredColumn};
use corroborate_input::{Labels, Shape};
use corroborate_mesh::Mesh;
use corroborate_storage::snapshot::Section;

use crate::dataflow::WorkerData;
use crate::dataflow::load::{Groups, Lexicon, PartitionedIds, SortedData, Vocabulary, balance_agents, balance_events};
use crate::job::run::estimate;
use crate::job::run::snapshot::ColumnReader;

/// A list of texts takes two columns: the length of each text, and all their bytes.
type TextColumns = [&'static str; 2];
const AGENT_IDS: TextColumns = ["agent_id_length", "agent_id"];
const EVENT_IDS: TextColumns = ["event_id_length", "event_id"];
/// An agent's groups are a JSON array, or an empty text if it has none.
const GROUPS: TextColumns = ["group_length", "group"];
/// Labels are stored in columns only if they are partitioned. A short list of labels is in the manifest.
const LABEL_IDS: TextColumns = ["label_id_length", "label_id"];
const LABEL_NAMES: TextColumns = ["label_name_length", "label_name"];
const GOLD: [&str; 2] = ["gold", "gold_value"];
const NO_GOLD: u32 = u32::MAX;

/// A list of texts, in the form in which it is stored.
#[derive(Default)]
struct Texts {
    lengths: Vec<u32>,
    bytes: Vec<u8>,
}

impl Texts {
    fn push(&mut self, text: &[u8]) {
        self.lengths.push(text.len() as u32);
        self.bytes.extend_from_slice(text);
    }

    fn of(ids: &Ids) -> Self {
        let mut texts = Self::default();
        ids.iter().for_each(|id| id.as_text(|text| texts.push(text)));
        texts
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().map(move |&length| rest.split_off(..length as usize).unwrap_or_default())
    }

    fn into_columns(self, [lengths, bytes]: TextColumns) -> [StoredColumn; 2] {
        [StoredColumn::new(lengths, self.lengths), StoredColumn::new(bytes, self.bytes)]
    }
}

/// This worker's part of each column of the data.
pub fn columns(mesh: &mut Mesh, data: &WorkerData) -> Result<Vec<StoredColumn>> {
    let shard = &data.shard;
    let is_wide = data.lexicon.is_some();
    let table = data.to_table(0..shard.local_agents(), shard.global_indices(), |label| label);
    let mut columns = table.into_columns(mesh, is_wide)?;
    let gold = |event: usize| shard.gold_of(event).map_or(NO_GOLD, |position| data.label_at(event, position.into()));
    columns.push(StoredColumn::of_labels(GOLD, is_wide, (0..shard.events.local.len()).map(gold).collect()));
    columns.extend(Texts::of(&data.agents.ids).into_columns(AGENT_IDS));
    columns.extend(Texts::of(&data.events.ids).into_columns(EVENT_IDS));
    let mut groups = Texts::default();
    for rows in data.groups.local.chunk_by(|a, b| a.0 == b.0) {
        groups.lengths.resize(rows[0].0 as usize, 0);
        groups.push(serde_json::Value::from_iter(rows.iter().map(|row| row.1.as_str())).to_string().as_bytes());
    }
    groups.lengths.resize(shard.local_agents(), 0);
    columns.extend(groups.into_columns(GROUPS));
    if let Some(Lexicon { folded, names }) = &data.lexicon {
        let mut spellings = Texts::default();
        names.iter().for_each(|name| spellings.push(name.as_bytes()));
        columns.extend(Texts::of(&folded.ids).into_columns(LABEL_IDS));
        columns.extend(spellings.into_columns(LABEL_NAMES));
    }
    Ok(columns)
}

/// Estimates the data's shape before it is read. Ids of up to 20 bytes may be numbers, which take no text in memory.
pub fn shape(sizes: Sizes, sections: &[Section]) -> Shape {
    let bytes_of = |column: &str| sections.iter().filter(|part| part.column == column).map(|part| part.bytes).sum();
    let text_bytes =
        |[_, column]: TextColumns, ids: u64| Some(bytes_of(column)).filter(|&bytes| bytes > 20 * ids).unwrap_or(0);
    let has_optional = ReportTable::has_optional_columns(|column| bytes_of(column) > 0);
    estimate::even_shape(sizes, text_bytes(AGENT_IDS, sizes.agents), text_bytes(EVENT_IDS, sizes.events), has_optional)
}

/// Reads the data of a saved model.
impl ColumnReader<'_> {
    fn texts(&mut self, [lengths, bytes]: TextColumns, count: usize) -> Result<Texts> {
        let lengths: Vec<u32> = self.read(lengths, count)?;
        Ok(Texts { bytes: self.read(bytes, lengths.iter().map(|&length| length as usize).sum())?, lengths })
    }

    fn ids(&mut self, columns: TextColumns, partition: Partition) -> Result<PartitionedIds> {
        let texts = self.texts(columns, partition.range(self.mesh.index()).len())?;
        Ok(PartitionedIds { ids: texts.iter().map(Id::parse).collect(), partition })
    }

    /// Loads the data, partitioned so that all workers have about the same work. `listed` has the labels, unless they
    /// are stored in columns.
    pub fn load_data(mut self, sizes: Sizes, listed: Option<&Vec<String>>) -> Result<SortedData> {
        let is_wide = listed.is_none();
        let even = Partition::even(sizes.agents, self.mesh.workers()).range(self.mesh.index());
        let reports = self.read(REPORT_COUNT, even.len())?;
        let link_ends = self.read(DEGREE, even.len())?;
        let partition = balance_agents(self.mesh, sizes.agents, 1, even.clone().zip(reports), even.zip(link_ends))?;
        let agents = self.ids(AGENT_IDS, partition)?;
        let table = ReportTable::load(&mut self, agents.ids.len(), is_wide)?;
        let mut groups = Vec::new();
        let texts = self.texts(GROUPS, agents.ids.len())?;
        for (text, agent) in texts.iter().zip(0..).filter(|(text, _)| !text.is_empty()) {
            let names: Vec<String> = serde_json::from_slice(text).map_err(Error::internal)?;
            groups.extend(names.into_iter().map(|name| (agent, name)));
        }
        let groups = Groups::new(self.mesh, groups)?;

        let partition = balance_events(self.mesh, sizes.events, table.events.values.iter().copied())?;
        let events = self.ids(EVENT_IDS, partition)?;
        let gold = self.read_labels(GOLD, is_wide, events.ids.len())?;
        let gold = (0..).zip(gold).filter(|&(_, label)| label != NO_GOLD).collect();
        let vocabulary = match listed {
            Some(names) => Vocabulary::Listed(Labels::of_names(names)),
            None => {
                let folded = self.ids(LABEL_IDS, Partition::even(sizes.labels as u64, self.mesh.workers()))?;
                let names = self.texts(LABEL_NAMES, folded.ids.len())?;
                let names = names.iter().map(|name| String::from_utf8_lossy(name).into()).collect();
                Vocabulary::Partitioned(Lexicon { folded, names })
            }
        };
        Ok(SortedData { agents, events, vocabulary, block_size: 1, table, gold, groups })
    }
}
