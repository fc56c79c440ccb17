//! Estimates the memory that a process needs. `docs/performance.md` has the formulas, and the benchmark `processes`
//! compares them with real runs.
//!
//! A run's peak is the memory of its largest phase, plus the overhead of the program, the threads and the connections.
//! The estimate assumes that links and reports are unrelated to the order of the ids, which is the worst case.
//! Compression of the input files makes no difference, because their rows are spread over the processes as they are read.
//!
//! Most constants are the sizes of tables. Those for buffers and for freed memory are fitted to runs of 1,000 to
//! 5 million agents on 1 to 256 workers.

use corroborate_core::shard::{FEW_THREADS, Sizes};
use corroborate_core::table::Optional;
use corroborate_input::{Profile, Shape};
use corroborate_mesh::exchange::TURNS;
use corroborate_model::settings::{Form, Settings};
use corroborate_model::{Descriptor, Footprint, NeighbourSums};

use super::memory::Topology;

const MB: f64 = 1e6;
/// While it writes a table, a worker keeps at most this many encoded bytes for each of its agents or events.
pub const ENCODED_BYTES_PER_ITEM: usize = 200;

/// The amount of data that the busiest process holds.
struct ProcessShare {
    agents: f64,
    events: f64,
    reports: f64,
    link_ends: f64,
    /// The number of reports on its events.
    votes: f64,
    /// The numbers of its replicas of other processes' agents and events.
    agent_replicas: f64,
    event_replicas: f64,
    /// The number of ids that it sends to their owners while it reads.
    sent_ids: f64,
}

impl ProcessShare {
    fn of(shape: &Shape, processes: usize) -> Self {
        let sizes = &shape.sizes;
        let share = 1.0 / processes as f64;
        let [agents, events, reports, link_ends] =
            [sizes.agents, sizes.events, sizes.reports, 2 * sizes.links].map(|count| count as f64);
        let rows = share.max(shape.busiest_agent as f64 / (reports + link_ends).max(1.0)).min(1.0);
        let links = rows * link_ends / (reports + link_ends).max(1.0);
        Self {
            agents: share * agents,
            events: share * events,
            reports: rows * reports,
            link_ends: rows * link_ends,
            votes: (share * reports).max(shape.busiest_event as f64).min(reports),
            agent_replicas: (1.0 - share) * agents * shape.agents.named_by(links),
            event_replicas: (1.0 - share) * events * shape.events.named_by(rows),
            sent_ids: f64::from(processes > 1)
                * rows
                * (shape.agents.hashed_share() * (reports + link_ends) + shape.events.hashed_share() * reports),
        }
    }
}

/// The resident bytes of buffers that can hold `capacity` bytes, once `bytes` have passed through them. A page counts
/// only after it has been written to, so a small job uses little of them.
fn filled(bytes: f64, capacity: f64) -> f64 {
    bytes * capacity / (bytes + capacity).max(1.0)
}

/// The busiest process of a job. Each method returns the bytes that it needs for one phase or purpose.
struct Process<'a> {
    shape: &'a Shape,
    share: ProcessShare,
    topology: Topology,
    method: Descriptor,
    form: Form,
    footprint: Footprint,
    has_blocs: bool,
    /// The number of cells for each event. With candidates, at worst every report brings a new one.
    labels: f64,
    /// The bytes for the names of the candidates.
    names: f64,
    /// The bytes for the optional columns of one report.
    optional: f64,
}

impl<'a> Process<'a> {
    fn new(settings: &Settings, shape: &'a Shape, topology: Topology) -> Self {
        let (sizes, method) = (&shape.sizes, settings.descriptor());
        let share = ProcessShare::of(shape, topology.processes);
        let form = corroborate_model::admit(settings, sizes).unwrap_or(Form::Candidates);
        let (labels, names) = match form {
            Form::Matrix => (sizes.labels as f64, 0.0),
            _ => (
                (sizes.labels as f64).min(1.0 + sizes.reports as f64 / sizes.events.max(1) as f64),
                24.0 * share.reports + 200.0 * (sizes.labels as f64).min(share.reports),
            ),
        };
        Self {
            footprint: corroborate_model::footprint(settings, sizes, form),
            has_blocs: method.is_revisable || sizes.links > 0 && (method.bloc_start)(settings.values()).is_some(),
            optional: f64::from(shape.has_optional) * size_of::<Optional>() as f64,
            shape,
            share,
            topology,
            method,
            form,
            labels,
            names,
        }
    }

    /// The numbers of the other threads in this process, and of the other processes.
    fn siblings_and_peers(&self) -> (f64, f64) {
        (self.topology.threads as f64 - 1.0, self.topology.processes as f64 - 1.0)
    }

    fn reading(&self) -> f64 {
        let ProcessShare { agents, events, reports, link_ends, sent_ids, .. } = self.share;
        let (siblings, _) = self.siblings_and_peers();
        let dictionary = |count: f64, ids: &Profile| count * (10.0 + 20.0 * ids.hashed_share() + ids.text_bytes());
        let id_caches = if sent_ids > 0.0 { 7.0 * MB + filled(170.0 * sent_ids, siblings * MB) } else { 0.0 };
        self.names
            + (17.0 + 2.25 * self.optional) * reports
            + 7.0 * link_ends
            + dictionary(agents, &self.shape.agents)
            + dictionary(events, &self.shape.events)
            + 6.0 * sent_ids
            + id_caches
    }

    /// The shard stays in memory once the data is loaded. All later phases need their bytes in addition to it.
    fn shard(&self) -> f64 {
        let ProcessShare { agents, events, reports, link_ends, agent_replicas, event_replicas, .. } = self.share;
        self.names
            + (20.0 + self.shape.agents.text_bytes()) * agents
            + (16.0 + self.shape.events.text_bytes()) * events
            + (6.0 + self.optional) * reports
            + 4.0 * (link_ends + agent_replicas + event_replicas)
    }

    fn blocs(&self) -> f64 {
        let ProcessShare { agents, events, votes, agent_replicas, .. } = self.share;
        let tested_votes = f64::from(self.method.is_revisable) * votes;
        f64::from(self.has_blocs) * (12.0 * tested_votes + 69.0 * agents + 4.0 * (events + agent_replicas))
    }

    /// With `may_stream`, a method that can do without replicas of the agents' beliefs does so if there are many.
    fn rounds(&self, may_stream: bool) -> f64 {
        let ProcessShare { agents, events, reports, agent_replicas, event_replicas, .. } = self.share;
        let Footprint { agent, report, belief, event, .. } = self.footprint;
        let has_many_replicas = agent_replicas > NeighbourSums::MIN_REPLICAS_PER_AGENT as f64 * agents;
        let streams = may_stream && self.method.sums_beliefs && has_many_replicas;
        let other_beliefs = if streams { 4.0 * agents + agent_replicas / TURNS as f64 } else { agent_replicas };
        let threads = self.topology.threads;
        let private_sums = if (2..=FEW_THREADS).contains(&threads) { threads as f64 } else { 0.0 };
        agent * agents
            + report * reports
            + belief * (2.0 * agents + other_beliefs)
            + self.labels * (24.0 * events + 12.0 * event_replicas)
            + (event + 4.0 * self.labels * private_sums) * (events + event_replicas)
    }

    /// What the output adds to the rounds, with the freed memory that the allocator has kept until then.
    fn output(&self) -> f64 {
        let ProcessShare { agents, events, reports, event_replicas, .. } = self.share;
        let freed = 14.0 * agents + 5.0 * f64::from(self.has_blocs) * reports;
        // Each agent has the number in its bloc's name, and a mark for an isolated bloc.
        let bloc_names = 5.0 * f64::from(self.method.is_revisable) * agents;
        // With candidates, the worst case for the number of cells leaves room for the variants already.
        let has_variants = self.method.is_revisable && self.form == Form::Matrix;
        let variants = f64::from(has_variants) * self.labels * (16.0 * events + 4.0 * event_replicas);
        // Several workers keep their encoded rows until all have finished. About half of them fit in freed memory.
        let encoded = |count: f64, ids: &Profile, other_bytes: f64, numbers: f64| {
            let id = if ids.text_bytes() > 0.0 { ids.text_bytes() } else { 6.0 + 13.0 * ids.hashed_share() };
            count * (id + other_bytes + 9.0 * numbers).min(ENCODED_BYTES_PER_ITEM as f64)
        };
        let agent_rows = encoded(agents, &self.shape.agents, 37.0, self.footprint.output_weights);
        let rows = agent_rows.max(encoded(events, &self.shape.events, 25.0, self.labels));
        freed + bloc_names + variants + 0.5 * f64::from(self.topology.processes * self.topology.threads > 1) * rows
    }

    /// For each peer, timely has a buffer of 1 MiB to receive, and one in each thread to send. It replaces a full
    /// buffer, and reuses it once all its messages have been read.
    fn connections(&self) -> f64 {
        let ProcessShare { agent_replicas, event_replicas, sent_ids, .. } = self.share;
        let (siblings, peers) = self.siblings_and_peers();
        let traffic = (270.0 + 220.0 * f64::from(self.has_blocs)) * (agent_replicas + event_replicas) + 65.0 * sent_ids;
        filled(traffic, 3.0 * MB * peers * (siblings + 2.0))
    }

    /// The program itself, and its threads. This is needed while reading too.
    fn program(&self) -> f64 {
        let (siblings, peers) = self.siblings_and_peers();
        let threads_and_peers = 0.25 * siblings + 0.0016 * siblings * siblings + (0.45 + 0.3 * siblings) * peers;
        (22.0 + threads_and_peers) * MB
            + self.topology.threads as f64 * self.footprint.fixed
            + filled(50.0 * self.shard(), (2.7 + 3.0 * siblings.sqrt()) * MB)
    }
}

/// The peak bytes of a process that fits a model.
pub fn of_fit(settings: &Settings, shape: &Shape, topology: Topology) -> u64 {
    let process = Process::new(settings, shape, topology);
    let largest_phase = process.blocs().max(process.rounds(true) + process.output());
    (process.program() + process.reading().max(process.shard() + process.connections() + largest_phase)) as u64
}

/// The peak bytes of a process that applies a batch with `rows` reports and link ends.
///
/// With `keeps_old`, the whole old model stays in memory. Otherwise either the shard or the state exists twice at any
/// time, and neither does during the search for blocs.
pub fn of_update(settings: &Settings, shape: &Shape, rows: u64, keeps_old: bool, topology: Topology) -> u64 {
    let process = Process::new(settings, shape, topology);
    let (shard, rounds, blocs) = (process.shard(), process.rounds(false), process.blocs());
    let batch = 400.0 * rows as f64 / topology.processes as f64;
    let beside = if keeps_old { shard + rounds + blocs } else { shard.max(rounds).max(blocs) };
    (process.program() + process.connections() + shard + rounds + beside.max(process.output()) + batch) as u64
}

/// The shape of data for which only the sizes and the total length of the textual ids are known. It assumes that the
/// rows are spread evenly over the ids.
pub fn even_shape(sizes: Sizes, agent_bytes: u64, event_bytes: u64, has_optional: bool) -> Shape {
    let agents = Profile::even(sizes.agents, agent_bytes, sizes.reports + 2 * sizes.links);
    let events = Profile::even(sizes.events, event_bytes, sizes.reports);
    Shape { sizes, agents, events, has_optional, ..Shape::default() }
}
