//! One worker's loaded data: its shard, the ids and label names, and the routes to other workers. It never changes once
//! it is built.

use std::ops::Range;

use corroborate_core::error::Result;
use corroborate_core::shard::{Accumulator, PriorCounts, Replicated, Reports, Shard, Sizes, SlotIndices, link_matrix};
use corroborate_core::table::{Answer, History, Optional, Report, ReportTable, TakenReport, Time};
use corroborate_input::Labels;
use corroborate_mesh::Mesh;
use corroborate_mesh::exchange::Routes;
use corroborate_model::blocs::EarlierBlocs;
use corroborate_model::settings::Form;
use corroborate_model::{EventReports, Per};

use super::candidates::{CandidateNames, set_candidates, set_matrix_labels};
use super::groups::Groups;
use super::ids::PartitionedIds;
use super::rare::{AllReports, RareLabels};
use super::replicas::routes_covering;
use super::set_aside::{MatrixLabels, SetAside};
use super::vocabulary::{Lexicon, Vocabulary};

pub struct WorkerData {
    /// What the methods see. Its sizes and counts leave out the reports that are set aside, and their labels.
    pub shard: Shard,
    /// The sizes of the whole data set, including what is set aside.
    pub sizes: Sizes,
    pub agents: PartitionedIds,
    pub events: PartitionedIds,
    /// All labels, including rare ones. It is empty if there are too many to list.
    pub labels: Labels,
    /// The vocabulary, if it is partitioned over the workers. Otherwise `labels` is the vocabulary.
    pub lexicon: Option<Lexicon>,
    pub matrix: MatrixLabels,
    /// The position in `labels` of each label of the matrix. Empty if the labels are too many to list.
    pub matrix_positions: Vec<usize>,
    /// The names and routes of each event's candidates, if the shard has that form.
    pub candidates: Option<CandidateNames>,
    pub rare: RareLabels,
    /// The reports of rare labels. Only the matrix form sets any aside, because a rare candidate affects no other
    /// event.
    pub set_aside: SetAside,
    pub groups: Groups,
    /// The repeated and superseded answers. Its events are global indices, and its labels are indices in the
    /// vocabulary.
    pub history: History,
    /// What was known of the blocs before the update that made this data. [`Self::new`] leaves it empty.
    pub earlier_blocs: EarlierBlocs,
    /// How the rows of agents and of events travel between their owners and the replicas.
    pub(in crate::dataflow) agent_routes: Routes,
    pub(in crate::dataflow) event_routes: Routes,
}

/// The sorted and partitioned data from which [`WorkerData::new`] builds a shard. It comes from the input files, from a
/// saved model or from an update.
pub struct SortedData {
    pub agents: PartitionedIds,
    pub events: PartitionedIds,
    pub vocabulary: Vocabulary,
    /// See [`Shard::block_size`].
    pub block_size: u32,
    /// The reports and links of the local agents.
    pub table: ReportTable,
    /// Local events, each with the index of its gold label in the vocabulary.
    pub gold: Vec<(u32, u32)>,
    pub groups: Groups,
}

/// Chooses between the matrix and candidates, given the number of labels that are not rare. It may refuse the data.
pub type ChooseForm<'a> = &'a dyn Fn(usize) -> Result<Form>;

impl WorkerData {
    /// Builds the shard. `rare` gives the rare labels if they are already known. Otherwise they are found here.
    pub fn new(mesh: &mut Mesh, sorted: SortedData, rare: Option<RareLabels>, form: ChooseForm<'_>) -> Result<Self> {
        let SortedData { agents, events, vocabulary, block_size, mut table, gold, groups } = sorted;
        let [reports, link_ends] = mesh.count([table.labels.len() as u64, table.neighbours.values.len() as u64])?;
        let sizes = Sizes {
            agents: agents.partition.total(),
            events: events.partition.total(),
            labels: vocabulary.len(),
            reports,
            links: link_ends / 2,
        };

        // From here on, the table's events are slots.
        let event_routes = routes_covering(mesh, &events.partition, &mut table.events.values)?;
        let count = |sums: &mut Accumulator| table.events.values.iter().for_each(|&event| sums.add(event as usize, 1));
        let event_reports: Vec<u32> = event_routes.total(mesh, 1, count)?.into_iter().map(|sum| sum as u32).collect();
        let (slots, partition) = (&event_routes.space, &events.partition);
        let all =
            AllReports { table: &table, slots, partition, event_reports: &event_reports, gold: &gold, total: reports };
        let rare = rare.map_or_else(|| RareLabels::find(mesh, &vocabulary, &all), Ok)?;
        let common_labels = rare.count_common(sizes.labels);

        let candidate_lexicon = match (&vocabulary, form(common_labels)?) {
            (Vocabulary::Partitioned(lexicon), Form::Candidates) => Some(lexicon),
            _ => None,
        };
        let (mut matrix, mut set_aside, mut shard_sizes) = (MatrixLabels::default(), SetAside::default(), sizes);
        if candidate_lexicon.is_none() {
            matrix = MatrixLabels::new(mesh, &vocabulary, rare.common.as_deref())?;
            set_aside = SetAside::take_from(&mut table, &matrix);
            shard_sizes = Sizes { labels: common_labels, reports: reports - rare.reports, ..sizes };
        }

        let ReportTable { mut neighbours, events: reported, labels, optional, history } = table;
        let agent_routes = routes_covering(mesh, &agents.partition, &mut neighbours.values)?;
        let mut shard = Shard {
            sizes: shard_sizes,
            common_labels,
            agents: agent_routes.space.clone(),
            events: slots.clone(),
            links: link_matrix(&agent_routes.space, neighbours)?,
            reports: Reports::new(reported, Vec::new())?,
            event_reports,
            block_size: block_size as usize,
            label_values: Vec::new(),
            candidates: None,
            gold: Vec::new(),
            prior_counts: PriorCounts::default(),
        };
        shard.reports.optional = optional;
        let mut candidates = None;
        match candidate_lexicon {
            Some(lexicon) => candidates = Some(set_candidates(mesh, &mut shard, &events, lexicon, labels, &gold)?),
            None => set_matrix_labels(&mut shard, &matrix, labels, &gold),
        }
        if shard_sizes.reports < reports {
            set_aside.count_by_event(mesh, &mut shard, &vocabulary, &events.partition, &event_routes)?;
        }
        let (labels, lexicon) = match vocabulary {
            Vocabulary::Listed(listed) => (listed, None),
            Vocabulary::Partitioned(lexicon) => (lexicon.listed(mesh)?, Some(lexicon)),
        };
        Ok(Self {
            matrix_positions: matrix.names.iter().filter_map(|name| labels.find(name)).map(usize::from).collect(),
            shard,
            sizes,
            agents,
            events,
            labels,
            lexicon,
            matrix,
            candidates,
            rare,
            set_aside,
            groups,
            history,
            earlier_blocs: EarlierBlocs::default(),
            agent_routes,
            event_routes,
        })
    }

    /// The number of a local agent's reports, including those that are set aside.
    pub fn reports_by(&self, agent: usize) -> usize {
        self.shard.reports.of(agent).len() + self.set_aside.of_agent(agent).len()
    }

    /// The number of reports on a local event, including those that are set aside.
    pub fn reports_on(&self, event: usize) -> u32 {
        self.shard.event_reports[event] + self.set_aside.on_event(event).iter().map(|rare| rare.votes).sum::<u32>()
    }

    /// The table that this data was made from, for some local agents. This is the inverse of [`Self::new`].
    ///
    /// Agents and events get the given `indices`, and `label` renumbers the labels of the vocabulary.
    pub fn to_table(&self, agents: Range<usize>, indices: SlotIndices<'_>, label: impl Fn(u32) -> u32) -> ReportTable {
        let shard = &self.shard;
        let mut table = shard.to_table(agents.clone(), indices, |report| label(self.label_of(report)));
        let taken = self.set_aside.before(agents.start)..self.set_aside.before(agents.end);
        let first_position = shard.reports.of_all(agents.clone()).start + taken.start;
        let renumber = |report: &TakenReport| TakenReport {
            agent: report.agent - agents.start as u32,
            position: report.position - first_position as u32,
            event: indices.events[report.event as usize],
            label: label(report.label),
            optional: report.optional,
        };
        table.put_back(&self.set_aside.reports[taken].iter().map(renumber).collect::<Vec<_>>());
        for (agent, answer) in self.history.of(agents.clone()) {
            let event = indices.events[shard.events.within(answer.event..answer.event + 1).start];
            table.history.push(agent - agents.start as u32, Answer { event, label: label(answer.label), ..answer });
        }
        table
    }

    /// The optional values of an agent's answer, if the data has that answer, whether or not it counts as a report.
    pub fn find_answer(&self, Report { agent, event, label }: Report) -> Option<Optional> {
        let shard = &self.shard;
        let agent = (agent - shard.agents.first) as usize;
        let counted = shard.reports_on(agent, event).find(|&report| self.label_of(report) == label);
        let mut set_aside = self.set_aside.of_agent(agent).iter();
        let is_rare = |rare: &&TakenReport| (shard.events.global[rare.event as usize], rare.label) == (event, label);
        counted
            .map(|report| shard.reports.optional.get(report))
            .or_else(|| Some(set_aside.find(is_rare)?.optional))
            .or_else(|| self.history.find(agent, event, label))
    }

    /// The index in the vocabulary of the label of one of the shard's reports.
    #[inline]
    pub fn label_of(&self, report: usize) -> u32 {
        let label = self.shard.label_of(report);
        if self.candidates.is_some() { label } else { self.matrix.indices[label as usize] }
    }

    /// The index in the vocabulary of the label at a position in a local event's row.
    pub fn label_at(&self, event: usize, position: usize) -> u32 {
        match self.matrix.indices.get(position) {
            Some(&label) => label,
            None if self.candidates.is_some() => self.shard.label_at(event, position),
            None => self.set_aside.on_event(event)[position - self.matrix.indices.len()].label,
        }
    }

    /// The number of labels in a local event's row of results: those of the shard, and then its rare ones.
    pub fn row_len(&self, event: usize) -> usize {
        self.shard.row(event).len() + self.set_aside.on_event(event).len()
    }

    /// The position in a local event's row of the rare label that has more votes than any other label, if there is one.
    pub fn rare_winner(&self, event: usize) -> Option<usize> {
        self.set_aside.winner(event).map(|position| self.matrix.names.len() + position)
    }

    /// The routes of the rows of [`Shard::cells`].
    pub(in crate::dataflow) fn cell_routes(&self) -> &Routes {
        self.candidates.as_ref().map_or(&self.event_routes, |candidates| &candidates.routes)
    }

    /// Whether a column with a value for each cell has a row for each event, or for each candidate.
    pub fn cells_per(&self) -> Per {
        self.candidates.as_ref().map_or(Per::Event, |_| Per::Candidate)
    }

    /// The name of the label at a position in a local event's row.
    pub fn label_name(&self, event: usize, position: usize) -> &str {
        match (&self.candidates, self.matrix.names.get(position)) {
            (Some(candidates), _) => candidates.name(self.shard.row(event).start + position),
            (None, Some(name)) => name,
            (None, None) => &self.set_aside.on_event(event)[position - self.matrix.names.len()].name,
        }
    }

    /// The first of the known groups that a local agent is in.
    pub fn group_of(&self, agent: usize) -> Option<&str> {
        let local = &self.groups.local;
        let first = local.get(local.partition_point(|row| (row.0 as usize) < agent))?;
        (first.0 as usize == agent).then_some(&first.1)
    }

    /// Takes a value for each local agent, and returns a table with one for each agent slot.
    pub fn share_by_agent(&self, mesh: &mut Mesh, local: Vec<u32>) -> Result<Replicated<u32>> {
        self.agent_routes.replicate(mesh, local, 1)
    }

    /// Lists a local agent's reports, including those that are set aside. Each has the global index of its event, the
    /// index of its label in the vocabulary, and its time.
    pub fn all_reports_of(&self, agent: usize) -> impl Iterator<Item = (u32, u32, Time)> {
        let shard = &self.shard;
        let common = |report| (shard.event_of(report), self.label_of(report), shard.reports.optional.get(report).time);
        let rare = |rare: &TakenReport| (shard.events.index_of(rare.event), rare.label, rare.optional.time);
        shard.reports.of(agent).map(common).chain(self.set_aside.of_agent(agent).iter().map(rare))
    }

    /// Lists the times of a local agent's answers, including those that a later one has replaced.
    pub fn times_of(&self, agent: usize) -> impl Iterator<Item = Time> {
        let replaced = self.history.of(agent..agent + 1).map(|(_, answer)| answer.optional.time);
        self.all_reports_of(agent).map(|(.., time)| time).chain(replaced).filter(|&time| time != Time::MISSING)
    }

    /// Sends each report to the owner of its event.
    pub(in crate::dataflow) fn reports_by_event(&self, mesh: &mut Mesh) -> Result<EventReports> {
        let shard = &self.shard;
        let reports = shard.agents_and_reports().map(|(agent, report)| {
            let agent = shard.agent_index(agent) as u32;
            let event = shard.event_of(report);
            (self.events.partition.owner(event), Report { agent, event, label: shard.reports.labels[report].into() })
        });
        let mut by_event = vec![Vec::new(); shard.events.local.len()];
        for Report { agent, event, label } in mesh.shuffled(reports)? {
            by_event[(event - shard.events.first) as usize].push((agent, label as u16));
        }
        Ok(by_event)
    }
}
