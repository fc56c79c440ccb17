//! Estimates the memory that a process needs. `docs/performance.md` has the formulas, and the benchmark `processes`
//! compares them with real runs.
//!
//! A run's peak is the memory of its largest phase, plus the overhead of the allocator and the threads. The estimate
//! assumes that links and reports are unrelated to the order of the ids, which is the worst case. Compression of the
//! input files makes no difference, because their rows are spread over the processes as they are read.

use corroborate_core::shard::{FEW_THREADS, Sizes};
use corroborate_core::table::Optional;
use corroborate_input::{Profile, Shape};
use corroborate_model::Footprint;
use corroborate_model::settings::{Form, Settings};

use super::memory::Topology;

const MB: f64 = 1e6;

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
        }
    }
}

/// The bytes that a process holds in each phase.
struct PhaseBytes {
    reading: f64,
    /// The shard, which stays in memory once the data is loaded.
    shard: f64,
    /// This and `rounds` are needed in addition to the shard.
    blocs: f64,
    rounds: f64,
}

impl PhaseBytes {
    fn of(settings: &Settings, shape: &Shape, Topology { processes, threads, .. }: Topology) -> Self {
        let sizes = &shape.sizes;
        let busiest = ProcessShare::of(shape, processes);
        let form = corroborate_model::admit(settings, sizes).unwrap_or(Form::Candidates);
        // `labels` is the number of cells for each event. With candidates, at worst every report brings a new one.
        let (labels, names) = match form {
            Form::Matrix => (sizes.labels as f64, 0.0),
            _ => (
                (sizes.labels as f64).min(1.0 + sizes.reports as f64 / sizes.events.max(1) as f64),
                24.0 * busiest.reports + 200.0 * (sizes.labels as f64).min(busiest.reports),
            ),
        };
        let dictionary = |count: u64, ids: &Profile| {
            let met = count as f64 * ids.named_by(1.0 / processes as f64);
            met * (12.0 + 56.0 * ids.hashed_share() + 2.0 * ids.text_bytes())
        };
        let ids =
            busiest.agents * (8.0 + shape.agents.text_bytes()) + busiest.events * (8.0 + shape.events.text_bytes());
        let optional = f64::from(shape.has_optional) * size_of::<Optional>() as f64;
        let rows = (12.0 + 2.25 * optional) * busiest.reports + 4.0 * busiest.link_ends;
        let replicas = busiest.agent_replicas + busiest.event_replicas;
        let Footprint { agent, report, belief, event, .. } = corroborate_model::footprint(settings, sizes, form);
        let private_sums = if (2..=FEW_THREADS).contains(&threads) { threads as f64 } else { 0.0 };
        let method = settings.descriptor();
        let has_blocs = method.is_revisable || sizes.links > 0 && (method.bloc_start)(settings.values()).is_some();
        Self {
            reading: names + rows + dictionary(sizes.agents, &shape.agents) + dictionary(sizes.events, &shape.events),
            shard: names
                + ids
                + (6.0 + optional) * busiest.reports
                + 4.0 * busiest.link_ends
                + 12.0 * busiest.agents
                + 8.0 * (busiest.events + replicas),
            blocs: f64::from(has_blocs) * (18.0 * busiest.votes + 40.0 * busiest.agents + 4.0 * busiest.agent_replicas),
            rounds: agent * busiest.agents
                + report * busiest.reports
                + belief * (2.0 * busiest.agents + busiest.agent_replicas)
                + labels * (24.0 * busiest.events + 12.0 * busiest.event_replicas)
                + (event + 8.0 * labels * private_sums) * (busiest.events + busiest.event_replicas),
        }
    }
}

/// Adds the overhead of the allocator, the threads and the connections to the `held` bytes.
///
/// The constants are a least-squares fit to runs on 1 to 256 workers. The chunks in flight grow with a worker's number
/// of peers and with the data, but only until they are full. The square roots approximate that.
fn peak(settings: &Settings, shape: &Shape, held: f64, topology: Topology) -> u64 {
    let form = corroborate_model::admit(settings, &shape.sizes).unwrap_or(Form::Candidates);
    let held = held / MB;
    let threads = topology.threads as f64;
    let siblings = threads - 1.0;
    let peers = topology.processes as f64 - 1.0;
    let program =
        24.0 + threads * (1.0 + corroborate_model::footprint(settings, &shape.sizes, form).fixed / MB) + peers;
    let freed = (1.6 * held).min(46.0);
    let in_flight = held.sqrt() * (2.3 * siblings.sqrt() + 0.5 * peers.sqrt() + 0.5 * (peers * siblings).sqrt());
    ((held + program + freed + in_flight) * MB) as u64
}

/// The peak bytes of a process that fits a model.
pub fn of_fit(settings: &Settings, shape: &Shape, topology: Topology) -> u64 {
    let PhaseBytes { reading, shard, blocs, rounds } = PhaseBytes::of(settings, shape, topology);
    peak(settings, shape, reading.max(shard + blocs.max(rounds)), topology)
}

/// The peak bytes of a process that applies a batch with `rows` reports and link ends.
///
/// With `keeps_old`, the whole old model stays in memory. Otherwise either the shard or the state exists twice at any
/// time, and neither does during the search for blocs.
pub fn of_update(settings: &Settings, shape: &Shape, rows: u64, keeps_old: bool, topology: Topology) -> u64 {
    let PhaseBytes { shard, blocs, rounds, .. } = PhaseBytes::of(settings, shape, topology);
    let batch = 400.0 * rows as f64 / topology.processes as f64;
    let beside = if keeps_old { shard + rounds + blocs } else { shard.max(rounds).max(blocs) };
    peak(settings, shape, shard + rounds + beside + batch, topology)
}

/// The shape of data for which only the sizes and the total length of the textual ids are known. It assumes that the
/// rows are spread evenly over the ids.
pub fn even_shape(sizes: Sizes, agent_bytes: u64, event_bytes: u64, has_optional: bool) -> Shape {
    let agents = Profile::even(sizes.agents, agent_bytes, sizes.reports + 2 * sizes.links);
    let events = Profile::even(sizes.events, event_bytes, sizes.reports);
    Shape { sizes, agents, events, has_optional, ..Shape::default() }
}
