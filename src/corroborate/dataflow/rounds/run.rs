//! The loop of rounds. A round has three or four operators, with an exchange after each.
//!
//! The threads of a process add up their statistics in memory. The sums go to the first thread of every process, which
//! shares the totals with the others. But the agents' step can return many statistics. So those are cut into slices,
//! each slice is summed by a different worker, and only its totals go to every process.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use corroborate_core::error::Result;
use corroborate_core::math::fixed;
use corroborate_mesh::Mesh;
use corroborate_mesh::exchange::{ExchangeThen, Parcel, Stepper, Team};
use corroborate_model::{Convergence, Evidence, Outcome, Packed, Stage, Step};
use serde::{Deserialize, Serialize};

use super::Engine;
use super::traffic::{Arrived, Topic, Traffic};

/// The statistics are cut into slices only if each slice gets at least this many sums.
const SLICE: usize = 512;

/// The record of one round in the trace.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Round {
    pub round: u32,
    #[serde(flatten)]
    pub outcome: Outcome,
    pub seconds: f64,
}

/// Why the loop has stopped. It is the same on every worker.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Halt {
    Converged,
    OutOfRounds,
    /// The time in [`Schedule::pause_after`] has passed.
    Pause,
    /// One of the processes has received a signal.
    Signal {
        rank: usize,
        number: i32,
    },
}

/// When to pause the loop, and a function to call after each round. By default it does neither.
#[derive(Clone, Default)]
pub struct Schedule {
    pub pause_after: Option<Duration>,
    pub on_round: Option<Rc<dyn Fn(Round)>>,
}

impl Engine {
    /// Runs rounds until there is a reason to halt.
    pub fn run(self, mesh: &mut Mesh, schedule: Schedule) -> Result<(Self, Halt)> {
        let mut run = RoundLoop::new(mesh, self, schedule)?;
        let has_sweep = run.engine.model.graph_model().is_some_and(|model| model.has_sweep());
        loop {
            run = mesh.iterate(run, |mut round, run| {
                if has_sweep {
                    round = round.exchange_then("Sweep", run, RoundLoop::sweep); // sends beliefs to other processes
                }
                round
                    .exchange_then("Agents", run, RoundLoop::agents) // phi, psi, xi, gamma; sends evidence, statistics
                    .exchange_then("Events", run, RoundLoop::events) // nu; sends it to the reporters' processes
                    .exchange_then("Globals", run, RoundLoop::globals) // lambda, mu; starts the next round, or not
            })?;
            run.must_stream = false;
            run.engine.share_new_beliefs(mesh)?;
            if let Some(halt) = run.halt {
                return Ok((run.engine, halt));
            }
        }
    }
}

/// An engine with the extra state that it needs while the loop runs.
struct RoundLoop {
    engine: Engine,
    traffic: Traffic,
    team: Team,
    worker: usize,
    workers: usize,
    schedule: Schedule,
    started: Instant,
    round_started: Instant,
    /// The lengths of the fields in the statistics of the sweep or the events' step, whichever ran last.
    lengths: VecDeque<usize>,
    /// The same for the agents' step.
    agent_lengths: VecDeque<usize>,
    /// Whether the loop is left after this round, to stream the new beliefs.
    must_stream: bool,
    halt: Option<Halt>,
}

impl Stepper for RoundLoop {
    fn take(&mut self, parcel: Parcel) {
        self.traffic.take(&parcel, &mut self.engine);
    }

    fn next_parcel(&mut self, has_room: &dyn Fn(usize) -> bool) -> Option<Parcel> {
        self.traffic.next_parcel(&mut self.engine, has_room)
    }

    fn is_sending(&self) -> bool {
        self.traffic.is_sending()
    }

    fn has_ended(&self) -> bool {
        self.halt.is_some() || self.must_stream
    }
}

/// Restores the statistics from their totals. Chunks that are all zero are not sent, so the end may need padding.
fn padded(totals: &[i64], lengths: &VecDeque<usize>) -> Packed {
    let sums = totals.iter().copied().chain(std::iter::repeat(0)).take(lengths.iter().sum()).collect();
    Packed { sums, lengths: lengths.clone() }
}

impl RoundLoop {
    fn new(mesh: &mut Mesh, engine: Engine, schedule: Schedule) -> Result<Self> {
        let data = &engine.data;
        let tallies = engine.model.widths().tallies;
        let evidence = Evidence {
            cells: data.cell_routes().accumulator(mesh, data.shard.cells().1)?,
            tallies: data.event_routes.accumulator(mesh, tallies)?,
        };
        Ok(Self {
            engine,
            traffic: Traffic::new(evidence, tallies),
            team: mesh.team().clone(),
            worker: mesh.index(),
            workers: mesh.workers(),
            schedule,
            started: Instant::now(),
            round_started: Instant::now(),
            lengths: VecDeque::new(),
            agent_lengths: VecDeque::new(),
            must_stream: false,
            halt: None,
        })
    }

    fn sweep(&mut self) -> Result<()> {
        let Engine { data, model, tables, round, .. } = &mut self.engine;
        let sums = model.run_sweep(Step { shard: &data.shard, tables, round: *round + 1 });
        self.publish_to_processes(&[], sums)
    }

    fn agents(&mut self) -> Result<()> {
        let swept = self.team.follow_first(std::mem::take(&mut self.traffic.arrived.terms))?;
        self.open_tables();
        let Engine { data, model, tables, round, .. } = &mut self.engine;
        let evidence = &mut self.traffic.evidence;
        let step = Step { shard: &data.shard, tables, round: *round + 1 };
        let Packed { sums, lengths } = model.run_agents(step, evidence, padded(&swept, &self.lengths));
        evidence.cells.flush();
        evidence.tallies.flush();
        self.agent_lengths = lengths;
        // A single slice is added up in each process first, or its owner would get a parcel from every worker.
        let (for_team, for_owners) = if self.slices().count() == 1 { (sums, Vec::new()) } else { (Vec::new(), sums) };
        let of_team = self.publish(&[], for_team)?;
        self.traffic.send_evidence(&self.engine.data);
        for (owner, slice) in self.slices() {
            let sums = if self.team.thread == 0 && for_owners.is_empty() { &of_team } else { &for_owners };
            self.traffic.send_sums(owner, Topic::Terms, 0, sums.get(slice).unwrap_or_default());
        }
        Ok(())
    }

    fn events(&mut self) -> Result<()> {
        self.team.wait()?;
        self.open_tables();
        let Arrived { evidence, terms: totals, .. } = std::mem::take(&mut self.traffic.arrived);
        let Engine { data, model, tables, round, .. } = &mut self.engine;
        let sums = model.events(Step { shard: &data.shard, tables, round: *round + 1 }, &evidence);
        self.publish_to_processes(&[Topic::Nu, Topic::Traits], sums)?;
        let local_slice = self.slices().find(|(owner, _)| *owner == self.worker);
        // Worker 0 checks the clock, and each process checks for a signal. Both are sent to all, so that all workers
        // stop in the same round.
        let is_due = self.worker == 0 && self.schedule.pause_after.is_some_and(|time| self.started.elapsed() >= time);
        let signal = self.team.control.signal().filter(|_| self.team.thread == 0);
        for first in (0..self.workers).step_by(self.team.threads) {
            if let Some((_, slice)) = &local_slice {
                self.traffic.send_sums(first, Topic::Totals, slice.start, &totals);
            }
            if let Some(number) = signal.or(is_due.then_some(0)) {
                self.traffic.send_halt(first, [(self.worker / self.team.threads) as u32, number as u32]);
            }
        }
        Ok(())
    }

    fn globals(&mut self) -> Result<()> {
        let arrived = self.team.follow_first(std::mem::take(&mut self.traffic.arrived))?;
        self.open_tables();
        let of_agents = padded(&arrived.totals, &self.agent_lengths);
        let of_events = padded(&arrived.terms, &self.lengths);
        let engine = &mut self.engine;
        self.lengths.clear();
        engine.round += 1;
        self.must_stream = engine.tables.has_new_beliefs;
        let outcome = engine.model.globals(engine.round, of_agents, of_events);
        let seconds = std::mem::replace(&mut self.round_started, Instant::now()).elapsed().as_secs_f64();
        let is_iterating = Stage::of(engine.round) == Stage::Iterate;
        if is_iterating {
            let round = Round { round: engine.round as u32, outcome, seconds };
            self.schedule.on_round.iter().for_each(|on_round| on_round(round));
            engine.trace.push(round);
        }
        let has_settled = is_iterating
            && outcome.convergence == Convergence::Settling
            && outcome.change < engine.settings.values().tolerance;
        self.halt = match arrived.halts.iter().filter(|[_, number]| *number != 0).min() {
            _ if has_settled || outcome.convergence == Convergence::Exact => Some(Halt::Converged),
            _ if engine.round >= engine.last_round => Some(Halt::OutOfRounds),
            // Some methods have state after this round that is not saved, because only the next round needs it.
            _ if Stage::of(engine.round) == Stage::Initialise => None,
            Some(&[rank, number]) => Some(Halt::Signal { rank: rank as usize, number: number as i32 }),
            None => (!arrived.halts.is_empty()).then_some(Halt::Pause),
        };
        Ok(())
    }

    /// Ends a step. It waits for the other threads, and then sends the changed rows of the `written` tables and any new
    /// beliefs. Beliefs that are streamed have to wait until the end of the round.
    ///
    /// Returns the total of the `sums` of this process's threads.
    fn publish(&mut self, written: &[Topic], sums: Vec<i64>) -> Result<Arc<Vec<i64>>> {
        let Engine { data, tables, .. } = &mut self.engine;
        let sends_beliefs = tables.neighbour_sums.is_none() && std::mem::take(&mut tables.has_new_beliefs);
        let beliefs = sends_beliefs.then_some(Topic::Beliefs);
        let topics = written.iter().copied().chain(beliefs);
        topics.clone().for_each(|topic| topic.table(tables).close());
        let total = self.team.combine(sums, fixed::total)?;
        topics.for_each(|topic| self.traffic.send_rows(topic, data, tables));
        Ok(total)
    }

    fn open_tables(&mut self) {
        [Topic::Beliefs, Topic::Nu, Topic::Traits].iter().for_each(|topic| topic.table(&mut self.engine.tables).open());
    }

    /// Ends a step as [`Self::publish`] does, and sends its statistics to the first thread of every process. The
    /// threads share the sending.
    fn publish_to_processes(&mut self, written: &[Topic], Packed { sums, lengths }: Packed) -> Result<()> {
        self.lengths = lengths;
        let total = self.publish(written, sums)?;
        let Team { thread, threads, .. } = self.team;
        for first in (0..self.workers).step_by(threads).skip(thread).step_by(threads) {
            self.traffic.send_sums(first, Topic::Terms, 0, &total);
        }
        Ok(())
    }

    /// The slices of the statistics of the agents' step, each with the worker that sums it.
    fn slices(&self) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        let terms: usize = self.agent_lengths.iter().sum();
        let workers = self.workers;
        let count = (terms / SLICE).clamp(1, workers);
        (0..count).map(move |slice| (slice * workers / count, terms * slice / count..terms * (slice + 1) / count))
    }
}
