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
use corroborate_model::{Footprint, NeighbourSums};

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

/// The bytes that a process holds in each phase.
struct PhaseBytes {
    reading: f64,
    /// The shard, which stays in memory once the data is loaded. All fields below are needed in addition to it.
    shard: f64,
    blocs: f64,
    rounds: f64,
    /// What the output adds to the rounds, with the freed memory that the allocator has kept until then.
    output: f64,
    /// The buffers of the connections to other processes.
    connections: f64,
    /// The program itself, and its threads. This is needed while reading too.
    program: f64,
}

impl PhaseBytes {
    /// With `may_stream`, a method that can do without replicas of the agents' beliefs does so if there are many.
    fn of(settings: &Settings, shape: &Shape, Topology { processes, threads, .. }: Topology, may_stream: bool) -> Self {
        let sizes = &shape.sizes;
        let ProcessShare { agents, events, reports, link_ends, votes, agent_replicas, event_replicas, sent_ids } =
            ProcessShare::of(shape, processes);
        let (siblings, peers) = (threads as f64 - 1.0, processes as f64 - 1.0);
        let replicas = agent_replicas + event_replicas;
        let form = corroborate_model::admit(settings, sizes).unwrap_or(Form::Candidates);
        let footprint = corroborate_model::footprint(settings, sizes, form);
        let Footprint { agent, report, belief, sums_beliefs, event, fixed, output_weights } = footprint;
        let method = settings.descriptor();
        let has_blocs = method.is_revisable || sizes.links > 0 && (method.bloc_start)(settings.values()).is_some();
        let optional = f64::from(shape.has_optional) * size_of::<Optional>() as f64;
        // `labels` is the number of cells for each event. With candidates, at worst every report brings a new one.
        let (labels, names) = match form {
            Form::Matrix => (sizes.labels as f64, 0.0),
            _ => (
                (sizes.labels as f64).min(1.0 + sizes.reports as f64 / sizes.events.max(1) as f64),
                24.0 * reports + 200.0 * (sizes.labels as f64).min(reports),
            ),
        };

        let dictionary = |count: f64, ids: &Profile| count * (10.0 + 20.0 * ids.hashed_share() + ids.text_bytes());
        let id_caches = if sent_ids > 0.0 { 7.0 * MB + filled(170.0 * sent_ids, siblings * MB) } else { 0.0 };
        let reading = names
            + (17.0 + 2.25 * optional) * reports
            + 7.0 * link_ends
            + dictionary(agents, &shape.agents)
            + dictionary(events, &shape.events)
            + 6.0 * sent_ids
            + id_caches;
        let shard = names
            + (20.0 + shape.agents.text_bytes()) * agents
            + (16.0 + shape.events.text_bytes()) * events
            + (6.0 + optional) * reports
            + 4.0 * (link_ends + replicas);

        let streams =
            may_stream && sums_beliefs && agent_replicas > NeighbourSums::MIN_REPLICAS_PER_AGENT as f64 * agents;
        let other_beliefs = if streams { 4.0 * agents + agent_replicas / TURNS as f64 } else { agent_replicas };
        let private_sums = if (2..=FEW_THREADS).contains(&threads) { threads as f64 } else { 0.0 };
        let rounds = agent * agents
            + report * reports
            + belief * (2.0 * agents + other_beliefs)
            + labels * (24.0 * events + 12.0 * event_replicas)
            + (event + 4.0 * labels * private_sums) * (events + event_replicas);

        // Several workers keep their encoded rows until all have finished. About half of them fit in freed memory.
        let encoded = |count: f64, ids: &Profile, numbers: f64| {
            let id = if ids.text_bytes() > 0.0 { ids.text_bytes() } else { 6.0 + 13.0 * ids.hashed_share() };
            count * (id + 25.0 + 9.0 * numbers).min(ENCODED_BYTES_PER_ITEM as f64)
        };
        let rows = encoded(agents, &shape.agents, output_weights).max(encoded(events, &shape.events, labels));
        let freed = 14.0 * agents + 8.0 * f64::from(has_blocs) * reports;

        // For each peer, timely has a buffer of 1 MiB to receive, and one in each thread to send. It replaces a full
        // buffer, and reuses it once all its messages have been read.
        let traffic = (270.0 + 220.0 * f64::from(has_blocs)) * replicas + 65.0 * sent_ids;
        let threads_and_peers = 0.25 * siblings + 0.0016 * siblings * siblings + (0.45 + 0.3 * siblings) * peers;
        Self {
            reading,
            shard,
            blocs: f64::from(has_blocs)
                * (12.0 * f64::from(method.is_revisable) * votes + 60.0 * agents + 4.0 * agent_replicas),
            rounds,
            output: freed + 0.5 * f64::from(processes * threads > 1) * rows,
            connections: filled(traffic, 3.0 * MB * peers * (threads + 1) as f64),
            program: (22.0 + threads_and_peers) * MB
                + threads as f64 * fixed
                + filled(50.0 * shard, (2.7 + 3.0 * siblings.sqrt()) * MB),
        }
    }
}

/// The peak bytes of a process that fits a model.
pub fn of_fit(settings: &Settings, shape: &Shape, topology: Topology) -> u64 {
    let PhaseBytes { reading, shard, blocs, rounds, output, connections, program } =
        PhaseBytes::of(settings, shape, topology, true);
    (program + reading.max(shard + connections + blocs.max(rounds + output))) as u64
}

/// The peak bytes of a process that applies a batch with `rows` reports and link ends.
///
/// With `keeps_old`, the whole old model stays in memory. Otherwise either the shard or the state exists twice at any
/// time, and neither does during the search for blocs.
pub fn of_update(settings: &Settings, shape: &Shape, rows: u64, keeps_old: bool, topology: Topology) -> u64 {
    let PhaseBytes { shard, blocs, rounds, output, connections, program, .. } =
        PhaseBytes::of(settings, shape, topology, false);
    let batch = 400.0 * rows as f64 / topology.processes as f64;
    let beside = if keeps_old { shard + rounds + blocs } else { shard.max(rounds).max(blocs) };
    (program + connections + shard + rounds + beside.max(output) + batch) as u64
}

/// The shape of data for which only the sizes and the total length of the textual ids are known. It assumes that the
/// rows are spread evenly over the ids.
pub fn even_shape(sizes: Sizes, agent_bytes: u64, event_bytes: u64, has_optional: bool) -> Shape {
    let agents = Profile::even(sizes.agents, agent_bytes, sizes.reports + 2 * sizes.links);
    let events = Profile::even(sizes.events, event_bytes, sizes.reports);
    Shape { sizes, agents, events, has_optional, ..Shape::default() }
}
