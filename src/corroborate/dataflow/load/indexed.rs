//! The main steps of loading: from the rows as they were read, through [`IndexedRows`], to each worker's data.

use std::sync::Arc;

use corroborate_core::error::{Error, Result};
use corroborate_core::shard::{Sizes, block_size};
use corroborate_core::table::{Repeats, Sorted, UnsortedTable};
use corroborate_input::{Kind, Labels, Role, Shape, Tables};
use corroborate_mesh::Mesh;
use corroborate_model::settings::{Form, Values};
use serde::{Deserialize, Serialize};

use super::account::{Account, FirstReports, with_merged};
use super::balance::{balance_agents, balance_events};
use super::data::{ChooseForm, SortedData, WorkerData};
use super::groups::Groups;
use super::id_sample;
use super::ids::{self, PartitionedIds};
use super::known_labels::{KnownFile, KnownRows};
use super::rare::RareLabels;
use super::read::{PriorCountsSource, RawRows};
use super::vocabulary::{self, Lexicon, Vocabulary};

pub const NO_REPORTS: &str = "there is no report with a label; check the label column";

/// The rows that one worker has read, with global indices for agents and events. A report's label is still a position
/// in this worker's `spellings`.
#[derive(Clone)]
pub struct IndexedRows {
    agents: PartitionedIds,
    events: PartitionedIds,
    /// Each spelling of a label in this worker's reports, with the number of those reports.
    pub spellings: Vec<(String, u64)>,
    rows: UnsortedTable,
    truth: KnownRows,
    gold: KnownRows,
    groups: Vec<[String; 2]>,
    /// The size of the data before repeats are merged. The labels are not counted yet.
    pub shape: Shape,
    account: Account,
}

/// The ways in which earlier releases built the shard. A run that resumes their checkpoint needs the same shard.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct EarlierRules {
    /// Format 1 had no candidates.
    pub always_matrix: bool,
    /// Up to format 2, each different answer of an agent on an event was a report.
    pub keeps_outvoted_answers: bool,
    /// Up to format 3, no label was set aside.
    pub keeps_rare_labels: bool,
}

/// Chooses between a list of labels on every worker and a partitioned lexicon. Also returns the index of each spelling.
fn choose_vocabulary(
    mesh: &mut Mesh,
    list: Option<Labels>,
    spellings: Vec<(String, u64)>,
    form: ChooseForm<'_>,
) -> Result<(Vocabulary, Vec<u32>)> {
    if let Some(labels) = list.filter(|labels| form(labels.names.len()) == Ok(Form::Matrix)) {
        let label_of = spellings.iter().filter_map(|(label, _)| labels.find(label).map(u32::from)).collect();
        return Ok((Vocabulary::Listed(labels), label_of));
    }
    let (lexicon, label_of) = Lexicon::new(mesh, &spellings)?;
    let vocabulary = Vocabulary::Partitioned(lexicon);
    // It is not known yet how many labels are rare. Data that would be refused even with two labels is refused at once,
    // before most of the memory is needed.
    if let Err(refusal) = form(vocabulary.len()) {
        form(vocabulary.len().min(2)).map_err(|_| refusal)?;
    }
    Ok((vocabulary, label_of))
}

impl IndexedRows {
    /// Gives every agent and event its global index, and measures the data for the estimate of memory.
    pub fn new(mesh: &mut Mesh, RawRows { tables, account }: RawRows) -> Result<Self> {
        let Tables { agents, events, labels, mut rows, truth, gold, groups, counts, mut remote_ids, .. } = tables;
        let [reports, links] = mesh.count(rows.counts())?;
        if reports == 0 {
            return Err(Error::in_file(account.file_of(Kind::Reports), NO_REPORTS));
        }
        let agents = ids::index_shared(mesh, agents, remote_ids.as_mut(), &mut rows, &[Role::Reporter, Role::LinkEnd])?;
        let events = ids::index_shared(mesh, events, remote_ids.as_mut(), &mut rows, &[Role::Event])?;

        let sizes =
            Sizes { agents: agents.partition.total(), events: events.partition.total(), labels: 0, reports, links };
        let mut shape = Shape { sizes, has_optional: mesh.any(rows.has_optional())?, ..Shape::default() };
        let named = rows.reports().map(|report| report.agent).chain(rows.links().flatten().copied());
        (shape.agents, shape.busiest_agent) = id_sample::profile(mesh, &agents, named, reports + 2 * links)?;
        let named = rows.reports().map(|report| report.event);
        (shape.events, shape.busiest_event) = id_sample::profile(mesh, &events, named, reports)?;

        let truth = KnownRows::new(truth, KnownFile::of(&account, Kind::Truth));
        let gold = KnownRows::new(gold, KnownFile::of(&account, Kind::Gold));
        let account = Account { counts: mesh.total(counts)?, ..account };
        Ok(Self { agents, events, spellings: labels.counted, rows, truth, gold, groups, shape, account })
    }

    /// Adds the gold labels to the spellings, and warns of labels that look like mistakes. Returns the list of all
    /// labels, unless there are too many.
    ///
    /// A gold label is a label even if nobody has reported it. Truth files add no labels.
    fn list_labels(&mut self, mesh: &mut Mesh) -> Result<Option<Labels>> {
        let reported = self.spellings.len();
        self.spellings.extend(self.gold.spellings.iter().map(|label| (label.clone(), 0)));
        let list = vocabulary::list(mesh, &self.spellings)?;
        if let Some(labels) = &list {
            self.account.warnings.extend(self.gold.check_as_gold(mesh, labels, &self.spellings[..reported])?);
        }
        self.account.warnings.extend(vocabulary::similar_labels(mesh, &self.spellings, list.is_some())?);
        Ok(list)
    }

    /// Moves the rows to their owners, and builds each worker's data.
    ///
    /// `admit` chooses the form from the data's shape before repeats are merged. It may also refuse the data.
    pub fn load(
        mut self,
        mesh: &mut Mesh,
        values: &Values,
        past: &PriorCountsSource,
        earlier: EarlierRules,
        admit: &dyn Fn(&Shape) -> Result<Form>,
    ) -> Result<(WorkerData, Account)> {
        // 1. Give every label its index.
        let first_gold = self.spellings.len();
        let list = self.list_labels(mesh)?;
        let Self { agents, events, spellings, mut rows, truth, gold, groups, shape, mut account } = self;
        let sizes = shape.sizes;
        let form = |labels: usize| admit(&Shape { sizes: Sizes { labels, ..sizes }, ..shape });
        let merged_spellings = list.as_ref().map(|labels| labels.merged.clone()).unwrap_or_default();
        let (vocabulary, label_of) = choose_vocabulary(mesh, list, spellings, &form)?;
        rows.edit_reports(|report| report.label = label_of[report.label as usize]);

        // 2. Choose the owners of the agents and events.
        let block_size = block_size(sizes.agents);
        let reporters = rows.reports().map(|report| (report.agent, 1));
        let link_ends = rows.links().flatten().map(|&agent| (agent, 1));
        let partition = balance_agents(mesh, sizes.agents, block_size, reporters, link_ends)?;
        let agents = agents.moved(mesh, partition)?;
        let partition = balance_events(mesh, sizes.events, rows.reports().map(|report| report.event))?;
        let events = events.moved(mesh, partition)?;

        // 3. Send all rows to their owners.
        let repeats = match (values.count_repeats, earlier.keeps_outvoted_answers) {
            (true, _) => Repeats::All,
            (false, true) => Repeats::Distinct,
            (false, false) => Repeats::MostFrequent,
        };
        let Sorted { table, counts, first_times } = mesh.sort_table(rows, &agents.partition, repeats)?;
        account.counts = with_merged(account.counts, mesh.total(counts)?);
        let are_dates = account.notes.iter().all(|note| note.has_dates != Some(false));
        account.first_reports = first_times.map(|times| Arc::new(FirstReports { times, are_dates }));
        let (gold, unused) = gold.send_to_owners(mesh, &events, &label_of[first_gold..])?;
        account.counts.unused_gold_rows += unused;
        let groups = Groups::from_rows(mesh, groups, &agents)?;

        // 4. Build the shard. Skills and past counts describe the agents for every label, so with them none is rare.
        let keeps_all = values.keep_rare_labels || earlier.keeps_rare_labels || !past.is_empty();
        let sorted = SortedData { agents, events, vocabulary, block_size, table, gold, groups };
        let data = WorkerData::new(mesh, sorted, keeps_all.then(RareLabels::default), &form)?;

        // 5. Check the result, and record what was merged or skipped.
        truth.record_as_truth(mesh, &data, &mut account)?;
        let mut account = account.with_data(mesh, &data)?;
        let mut labels = data.labels.clone();
        labels.merged = merged_spellings;
        account.merged_spellings = labels.merged_spellings();
        account.counts.repeated_links = sizes.links - data.shard.sizes.links;
        account.check_reports(mesh, &data)?;
        account.check_overlap(mesh, &data)?;
        account.warnings.extend(account.counts.warnings(&labels));
        account.warnings.extend(data.rare.warning(data.shard.form()));
        Ok((data, account))
    }
}
