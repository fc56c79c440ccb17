//! The rows that one worker has read.
//!
//! Readers pass each row to [`Tables`] as text. It checks the row, and stores it with a *handle* in place of each id
//! and label. A handle is a small number from a [`Dictionary`], which stands for the id until all ids can be sorted.

mod counts;
mod courier;
mod dictionary;
mod id_samples;
mod index;
mod labels;
mod notes;
mod pending;
mod relay;
mod remote_ids;
mod size_stats;
mod sketch;

use corroborate_core::error::{self, Error, quoted};
use corroborate_core::remedy::COLUMNS;
use corroborate_core::shard::{BitSet, Id};
use corroborate_core::table::{Optional, OptionalValues, Report, UnsortedTable};
pub use counts::Counts;
pub use courier::{Arrival, Courier, Take};
use dictionary::{Batch, SMALL};
pub use dictionary::{Dictionary, Numbering};
use foldhash::HashSet;
pub use id_samples::{ChosenBy, ColumnSample, IdEvidence};
pub use labels::{Labels, Spellings, best_spelling, fold, order, skeleton};
pub use notes::{Doubt, FileNote};
pub use pending::{
    Attribute, ChosenOptions, FileKey, GraphRows, Node, OneColumn, Pending, RowEvent, RowLabel, Unplaced, Waiting,
    file_key, joined,
};
use relay::{Relay, Row};
pub use remote_ids::{RemoteIds, Role, renumber};
pub use size_stats::{IdSize, Profile, Shape};
pub use sketch::Sketches;

use super::budget::MemoryBudget;
use super::options::Kind;

/// The texts that a spreadsheet shows in a cell whose formula has failed.
pub const FAILED_FORMULAS: [&str; 7] = ["#N/A", "#REF!", "#NULL!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!"];
const MAX_ID_BYTES: usize = 1 << 16;
/// How many rows are held at a time once only sketches are kept.
const ROWS_BETWEEN_SKETCHES: u64 = 1 << 17;
/// The number of ids that are looked up in a dictionary together.
const BATCH: usize = 512;
/// The maximum number of spellings of labels that are kept when rows are reduced to sketches.
const MAX_SPELLINGS: usize = 1 << 15;

/// The rows of truth or gold files. Their ids and labels stay apart from those of the reports.
#[derive(Default)]
pub struct Known {
    pub events: Dictionary,
    pub labels: Spellings,
    /// The handles of each row's event and label.
    pub rows: Vec<[u32; 2]>,
}

/// Everything that one worker has read. The dictionaries of agents and events are shared by the threads of a process.
#[derive(Default)]
pub struct Tables {
    pub agents: Dictionary,
    pub events: Dictionary,
    pub labels: Spellings,
    /// The reports and links, with handles in place of indices.
    pub rows: UnsortedTable,
    pub truth: Known,
    pub gold: Known,
    /// Rows of agent and group.
    pub groups: Vec<[String; 2]>,
    pub counts: Counts,
    pub notes: Vec<FileNote>,
    /// Samples of the first rows of the tables in memory, each with its kind. Only worker 0 has them.
    pub evidence: Vec<(Kind, IdEvidence)>,
    /// Rows that cannot be interpreted until all workers have finished reading.
    pub pending: Pending,
    /// How many more rows may be kept, if there is a limit.
    pub room: Option<u64>,
    pub budget: MemoryBudget,
    /// Sketches of the rows that were discarded because of that limit.
    pub sketches: Option<Box<Sketches>>,
    /// Set if the ids of agents and events are stored by the processes that own them. Their handles in `rows` are then
    /// not those of the dictionaries, unless they are small numbers.
    pub remote_ids: Option<RemoteIds>,
    /// Set while this worker can send to other processes.
    pub courier: Option<Box<dyn Courier>>,
    /// Set while rows are being forwarded to other processes.
    relay: Option<Relay>,
    staged: Staged,
    /// Some rows were dropped because there was no memory for their ids, so the next flush must fail.
    has_lost_rows: bool,
}

/// Rows whose ids are waiting to be looked up in one batch. [`Tables::flush`] turns them into reports and links.
#[derive(Default)]
struct Staged {
    agents: Batch,
    events: Batch,
    labels: Vec<u32>,
    optional: OptionalValues,
    link_ends: Batch,
}

/// Refuses a cell that cannot be an id. `role` names it in the message.
#[inline(always)]
fn check(id: &[u8], role: &str) -> Result<(), String> {
    match id.len() {
        0 => Err(format!("the {role} is empty; fill it in or remove the row")),
        _ if id[0] == b'#' && FAILED_FORMULAS.iter().any(|error| error.as_bytes() == id) => {
            Err(format!("the {role} is {}, the error of a formula, and no id; mend the cell", quoted(id)))
        }
        1..=MAX_ID_BYTES => Ok(()),
        _ => Err(format!(
            "the {role} {} is longer than {MAX_ID_BYTES} bytes; choose a column of ids with {COLUMNS}",
            quoted(id)
        )),
    }
}

/// The part of a sorted list of questions and options that belongs to one question.
fn options_of<'a>(options: &'a [[String; 2]], question: &str) -> &'a [[String; 2]] {
    let rest = &options[options.partition_point(|option| *option[0] < *question)..];
    &rest[..rest.partition_point(|option| option[0] == question)]
}

const TOO_MANY_IDS: &str = "the ids read so far fill the memory of one process, or number over 4 billion; raise the limit, or use more processes";

impl Tables {
    /// Creates empty tables that use the dictionaries of this process.
    pub fn new([agents, events]: [Dictionary; 2], room: Option<u64>, budget: MemoryBudget) -> Self {
        Self { agents, events, room, budget, ..Self::default() }
    }

    /// Stores a row on this worker. Returns `None` if a dictionary is full.
    #[inline(always)]
    fn keep(&mut self, row: Row<'_>) -> Option<()> {
        match row {
            Row::Report { agent, event, label, optional } => {
                let label = self.labels.handle(label);
                // Known ids need no batch. But reports must stay in order, so this applies only if none is waiting.
                if self.staged.labels.is_empty()
                    && let Some(agent) = self.agents.own_handle(agent)
                    && let Some(event) = self.events.own_handle(event)
                {
                    self.rows.push_report(Report { agent, event, label }, optional);
                    return Some(());
                }
                self.agents.stage(&mut self.staged.agents, agent);
                self.events.stage(&mut self.staged.events, event);
                self.staged.optional.set(self.staged.labels.len(), optional);
                self.staged.labels.push(label);
                if self.staged.labels.len() == BATCH {
                    self.resolve()?;
                }
            }
            Row::Pair(Kind::Graph, ends) => {
                if self.staged.link_ends.len() == 0
                    && let Some(a) = self.agents.own_handle(ends[0])
                    && let Some(b) = self.agents.own_handle(ends[1])
                {
                    self.rows.push_link([a, b]);
                    return Some(());
                }
                self.agents.stage(&mut self.staged.link_ends, ends[0]);
                self.agents.stage(&mut self.staged.link_ends, ends[1]);
                if self.staged.link_ends.len() == BATCH {
                    self.resolve()?;
                }
            }
            Row::Pair(Kind::Groups, cells) => self.groups.push(cells.map(|id| String::from_utf8_lossy(id).into())),
            Row::Pair(kind, [event, label]) => {
                let known = if kind == Kind::Gold { &mut self.gold } else { &mut self.truth };
                known.rows.push([known.events.handle(event)?, known.labels.handle(label)]);
            }
            Row::Waiting(row) => self.pending.add(row)?,
        }
        Some(())
    }

    /// Looks up the ids of the staged rows, and stores the rows. Returns `None` if a dictionary is full.
    #[inline(never)]
    fn resolve(&mut self) -> Option<()> {
        let Staged { agents, events, labels, optional, link_ends } = &mut self.staged;
        let optional = std::mem::take(optional);
        let (agents, events, link_ends) = match &mut self.remote_ids {
            None => (self.agents.resolve(agents)?, self.events.resolve(events)?, self.agents.resolve(link_ends)?),
            Some(remote) => (
                remote.ask(Role::Reporter, &self.agents, agents)?,
                remote.ask(Role::Event, &self.events, events)?,
                remote.ask(Role::LinkEnd, &self.agents, link_ends)?,
            ),
        };
        for (row, ((&agent, &event), label)) in agents.iter().zip(events).zip(labels.drain(..)).enumerate() {
            self.rows.push_report(Report { agent, event, label }, optional.get(row));
        }
        link_ends.as_chunks().0.iter().for_each(|&ends| self.rows.push_link(ends));
        Some(())
    }

    /// Brings the reports, the links and the dictionaries up to date with all rows that have been added.
    pub fn flush(&mut self) -> error::Result<()> {
        self.resolve().filter(|()| !self.has_lost_rows).ok_or_else(|| Error::data(TOO_MANY_IDS))
    }

    /// Stores a row, or forwards it to another process.
    #[inline(always)]
    fn add(&mut self, row: Row<'_>) -> Result<(), String> {
        self.budget.charge(row.bytes())?;
        if !self.relay.as_mut().is_some_and(|relay| relay.takes(&row)) {
            self.keep(row).ok_or(TOO_MANY_IDS)?;
        }
        if self.relay.as_ref().is_some_and(Relay::is_full) {
            self.send_rows().map_err(|error| error.to_string())?;
        }
        if self.has_ids_to_send() {
            self.send_ids().map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    /// Calls `send` with the courier, if there is one. It can pass the parcels that arrive to these tables.
    fn with_courier(
        &mut self,
        send: impl FnOnce(&mut Self, &mut dyn Courier) -> error::Result<()>,
    ) -> error::Result<()> {
        let Some(mut courier) = self.courier.take() else { return Ok(()) };
        let sent = send(self, &mut *courier);
        self.courier = Some(courier);
        sent
    }

    #[inline(never)]
    fn send_rows(&mut self) -> error::Result<()> {
        let Some(mut relay) = self.relay.take() else { return Ok(()) };
        self.with_courier(|tables, courier| relay.send(courier, &mut |arrival| tables.take(arrival)))?;
        self.relay = Some(relay);
        Ok(())
    }

    /// Whether [`Self::send_ids`] has anything to do.
    #[inline(always)]
    pub fn has_ids_to_send(&self) -> bool {
        self.remote_ids.as_ref().is_some_and(|remote| !remote.ready.is_empty()) && self.courier.is_some()
    }

    /// Sends the full parcels of ids to their owners.
    #[inline(never)]
    pub fn send_ids(&mut self) -> error::Result<()> {
        self.with_courier(|tables, courier| {
            // Rows that arrive meanwhile can fill further parcels.
            while tables.remote_ids.as_ref().is_some_and(|remote| !remote.ready.is_empty()) {
                let ready = tables.remote_ids.as_mut().map(|remote| std::mem::take(&mut remote.ready));
                for (process, parcel) in ready.unwrap_or_default() {
                    courier.send_ids(process, &parcel, &mut |arrival| tables.take(arrival))?;
                }
            }
            Ok(())
        })
    }

    /// Stores the rows or ids that another worker has sent.
    pub fn take(&mut self, arrival: Arrival<'_>) -> error::Result<()> {
        let (Arrival::Rows(mut parcel) | Arrival::Ids(mut parcel, _)) = arrival;
        self.budget.charge(parcel.len()).map_err(Error::data)?;
        if let Arrival::Ids(_, from) = arrival {
            let remote = self.remote_ids.as_mut().ok_or_else(|| Error::internal("a peer has sent unexpected ids"))?;
            return remote.receive(from, parcel, [&self.agents, &self.events]).ok_or_else(|| Error::data(TOO_MANY_IDS));
        }
        while !parcel.is_empty() {
            let row = Row::unpack(&mut parcel).ok_or_else(|| Error::internal("a peer has sent a malformed row"))?;
            self.keep(row).ok_or_else(|| Error::data(TOO_MANY_IDS))?;
        }
        Ok(())
    }

    /// Calls `read`, and has the courier spread the rows that it adds evenly over all processes.
    pub fn forwarding(&mut self, read: impl FnOnce(&mut Self) -> error::Result<()>) -> error::Result<()> {
        self.relay = Some(Relay::default());
        let done = read(self).and_then(|()| self.send_rows());
        self.relay = None;
        done
    }

    /// Returns those of some `handles` in the dictionary of agents that this worker knows to have a report. Every agent
    /// with a report is known to some worker of a process that has it in its dictionary.
    pub fn reporters_among(&self, handles: impl Iterator<Item = u32>) -> HashSet<u32> {
        let mut unseen: HashSet<u32> = handles.collect();
        let mut seen = HashSet::default();
        // Most handles are ruled out by one bit, without a look-up.
        let mut low_bits = BitSet::default();
        unseen.iter().for_each(|handle| low_bits.insert(handle & 0xffff));
        let mut look = |handle: u32| {
            if low_bits.contains(handle & 0xffff) && unseen.remove(&handle) {
                seen.insert(handle);
            }
        };
        let in_rows = self.rows.reports().map(|report| report.agent);
        in_rows.filter(|&handle| handle < SMALL || self.remote_ids.is_none()).for_each(&mut look);
        self.remote_ids.iter().flat_map(|remote| remote.received(Role::Reporter)).for_each(look);
        seen
    }

    /// Adds a row that can be interpreted only after all workers have finished reading.
    pub fn wait(&mut self, row: Waiting) -> Result<(), String> {
        self.add(Row::Waiting(row))
    }

    /// Records the event of the next row of a wide table. `number` is the row's number in the file, if that is known.
    pub fn row_event(&mut self, number: Option<u64>, event: String) -> Result<(), String> {
        // A text file whose rows are forwarded has only one piece, so its rows need no offset.
        let is_of_piece = number.is_none() && self.relay.is_none();
        let row = number.unwrap_or(self.pending.wide_rows);
        self.pending.wide_rows += 1;
        self.wait(Waiting::RowEvent(RowEvent { row, is_of_piece, event }))
    }

    /// Counts a row against the limit.
    #[inline(always)]
    fn make_room(&mut self) {
        match &mut self.room {
            None => {}
            Some(0) => self.reduce_to_sketches(),
            Some(room) => *room -= 1,
        }
    }

    /// Adds the stored rows to the sketches, and discards them. From then on, only a few rows are kept at a time.
    #[cold]
    pub fn reduce_to_sketches(&mut self) {
        self.has_lost_rows |= self.resolve().is_none();
        let sketches = self.sketches.get_or_insert_default();
        let rows = std::mem::take(&mut self.rows);
        for report in rows.reports() {
            self.agents.with_id(report.agent, |id| sketches.add_reporter(id));
            self.events.with_id(report.event, |id| sketches.add_event(id));
            sketches.reports += 1;
        }
        sketches.has_optional |= rows.has_optional();
        for &link in rows.links() {
            link.into_iter().for_each(|agent| self.agents.with_id(agent, |id| sketches.add_linked(id)));
            sketches.links += 1;
        }
        self.labels.counted.iter().for_each(|(spelling, _)| sketches.labels.add(Id::Text(fold(spelling).as_bytes())));
        if self.labels.counted.len() > MAX_SPELLINGS {
            self.labels = Spellings::default();
        }
        self.agents.forget_text();
        self.events.forget_text();
        (self.groups, self.truth, self.gold) = Default::default();
        self.room = Some(ROWS_BETWEEN_SKETCHES);
    }

    /// Adds a report. The text that this and the following methods take must be UTF-8.
    #[inline]
    pub fn report(&mut self, agent: &[u8], event: &[u8], label: &[u8], optional: Optional) -> Result<(), String> {
        self.make_room();
        self.counts.report_rows += 1;
        if label.is_empty() {
            self.counts.empty_labels += 1;
            return Ok(());
        }
        check(agent, "agent")?;
        check(event, "event")?;
        Spellings::check(label)?;
        self.add(Row::Report { agent, event, label, optional })
    }

    /// Counts a report whose label is a mark for a missing one, such as `NA`.
    pub fn skip_marked_report(&mut self) {
        self.counts.report_rows += 1;
        self.counts.missing_labels += 1;
    }

    /// Adds a link, unless it joins an agent to itself.
    #[inline]
    pub fn link(&mut self, a: &[u8], b: &[u8]) -> Result<(), String> {
        self.make_room();
        self.counts.link_rows += 1;
        if a.last() == b.last() && a == b && !a.is_empty() {
            self.counts.self_links += 1;
            return Ok(());
        }
        check(a, "agent")?;
        check(b, "agent")?;
        self.add(Row::Pair(Kind::Graph, [a, b]))
    }

    /// Whether a row with this weight is a link. If it is not, it is counted as skipped.
    #[inline]
    pub fn weighs_as_link(&mut self, weight: f64) -> bool {
        self.counts.link_rows += u64::from(weight <= 0.0);
        self.counts.zero_links += u64::from(weight == 0.0);
        self.counts.negative_links += u64::from(weight < 0.0);
        weight > 0.0 || weight.is_nan()
    }

    /// The number of rows that [`Self::expand_selections`] will add, and a lower bound on the bytes that they take.
    pub fn size_of_expansion(&self, options: &[[String; 2]]) -> [u64; 2] {
        self.pending.selections.iter().fold([0, 0], |[rows, bytes], selection| {
            let count = options_of(options, &selection.question).len() as u64;
            let each = match selection.kind {
                Kind::Reports => {
                    size_of::<Report>() + usize::from(!selection.optional.is_empty()) * size_of::<Optional>()
                }
                _ => size_of::<[u32; 2]>(),
            };
            [rows + count, bytes + count * each as u64]
        })
    }

    /// Turns each answer into one report, or one known label, for each option of its question. `options` are the sorted
    /// pairs of question and option of all workers.
    pub fn expand_selections(&mut self, options: &[[String; 2]]) -> Result<(), String> {
        let selections = std::mem::take(&mut self.pending.selections);
        for ChosenOptions { kind, agent, event, question, mut chosen, optional } in selections {
            chosen.sort_unstable();
            for [_, option] in options_of(options, &question) {
                let event = event.clone() + "|" + &joined([&**option]);
                let label: &[u8] = if chosen.binary_search(option).is_ok() { b"yes" } else { b"no" };
                match kind {
                    Kind::Reports => self.report(agent.as_bytes(), event.as_bytes(), label, optional)?,
                    _ => self.known(kind, event.as_bytes(), label)?,
                }
            }
        }
        Ok(())
    }

    /// Adds a row of agent and group.
    pub fn group(&mut self, agent: &[u8], group: &[u8]) -> Result<(), String> {
        self.make_room();
        self.counts.group_rows += 1;
        if group.is_empty() {
            self.counts.unused_group_rows += 1;
            return Ok(());
        }
        check(agent, "agent").and(check(group, "group"))?;
        self.add(Row::Pair(Kind::Groups, [agent, group]))
    }

    /// Adds a row with two cells, which is any kind of row but a report.
    pub fn pair(&mut self, kind: Kind, a: &[u8], b: &[u8]) -> Result<(), String> {
        match kind {
            Kind::Graph => self.link(a, b),
            Kind::Groups | Kind::Skills => self.group(a, b),
            _ => self.known(kind, a, b),
        }
    }

    /// Adds a row of a truth or gold file.
    pub fn known(&mut self, kind: Kind, event: &[u8], label: &[u8]) -> Result<(), String> {
        self.make_room();
        let (rows, unused) = match kind {
            Kind::Gold => (&mut self.counts.gold_rows, &mut self.counts.unused_gold_rows),
            _ => (&mut self.counts.truth_rows, &mut self.counts.unused_truth_rows),
        };
        *rows += 1;
        if label.is_empty() {
            *unused += 1;
            self.counts.empty_gold_rows += u64::from(kind == Kind::Gold);
            return Ok(());
        }
        check(event, "event")?;
        Spellings::check(label)?;
        self.add(Row::Pair(kind, [event, label]))
    }
}
