//! The loop of rounds: one timestamp for each round, and an exchange between any two steps of the method.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use timely::dataflow::operators::{Concat, ConnectLoop, Feedback, Probe};

use super::blocs::{self, Blocs};
use super::mesh::{self, Exchange, Input};
use super::routes::WIDE;
use super::wire::{Batch, Outbox, Parcel};
use super::{Loaded, Mesh};
use crate::cluster::Control;
use crate::error::Result;
use crate::math::fixed;
use crate::model::{self, Board, Column, Model, Outcome, Per, Phase, Step};
use crate::settings::{Method, Settings};

// What parcels hold.
const VOICES: usize = 0;
const TRAITS: usize = 1;
const NU: usize = 2;
/// Terms for the receiver to add up.
const TERMS: usize = 3;
/// The sender's slice of the totals of the agents' step.
const TOTALS: usize = 4;
const EVIDENCE: usize = 5;
const TALLIES: usize = 6;

/// A line of the trace.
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
    /// The time that was allowed has passed.
    Pause,
    /// A rank has had this signal.
    Signal {
        rank: usize,
        number: i32,
    },
}

/// When to pause, and whom to tell of each round.
#[derive(Clone)]
pub struct Pace {
    pub pause_after: Option<Duration>,
    pub on_round: Rc<dyn Fn(&Round)>,
}

/// One worker's state of inference.
pub struct Engine {
    pub data: Arc<Loaded>,
    pub model: Box<dyn Model>,
    pub board: Board,
    /// What the last [`Self::screen`] of this data has found, if it had anything to go by.
    pub blocs: Option<Blocs>,
    pub trace: Vec<Round>,
    /// The last round that was completed.
    pub round: i32,
    rounds: i32,
    tolerance: f64,
}

impl Engine {
    pub fn new(mesh: &mut Mesh<'_>, data: Arc<Loaded>, settings: &Settings) -> Result<Self> {
        let by_event =
            model::needs_event_reports(settings.values().method).then(|| data.reports_by_event(mesh)).transpose()?;
        let (model, board) = model::build(settings, &data.shard, by_event.unwrap_or_default());
        let (round, rounds, tolerance) =
            (model.first_round() - 1, settings.rounds() as i32, settings.values().tolerance);
        Ok(Self { data, model, board, blocs: None, trace: Vec::new(), round, rounds, tolerance })
    }

    /// An engine at its starting point. Blocs are found first, while the model takes no memory.
    pub fn start(mesh: &mut Mesh<'_>, data: Arc<Loaded>, settings: &Settings) -> Result<Self> {
        let values = settings.values();
        let is_screened = values.method == Method::CVisit && !values.independent;
        let (found, voices) = if is_screened { blocs::screen(mesh, &data, values.seed)? } else { Default::default() };
        let least = model::least_for_start(settings, &data.shard);
        let heads = least.filter(|_| found.is_none()).map(|_| blocs::heads(mesh, &data, values.seed)).transpose()?;
        let mut engine = Self::new(mesh, data, settings)?;
        if let Some(model) = engine.model.revisable().filter(|_| !voices.is_empty()) {
            model.discount(&engine.data.shard, &voices);
        }
        if let Some((least, heads)) = least.zip(heads.as_ref().or(found.as_ref().map(|found| &found.heads)))
            && let Some(start) =
                blocs::start::find(mesh, &engine.data, &mut engine.board, heads, values.communities, least)?
        {
            engine.model.start_from(&start);
            engine.round = engine.model.first_round() - 1;
        }
        Ok(Self { blocs: found, ..engine })
    }

    /// Finds the blocs, if the method and the settings heed them, and has the model discount their concert. Returns
    /// the own reports that now count otherwise than before.
    pub fn screen(&mut self, mesh: &mut Mesh<'_>, settings: &Settings) -> Result<Vec<u32>> {
        let Some(model) = self.model.revisable().filter(|_| !settings.values().independent) else {
            return Ok(Vec::new());
        };
        let (found, voices) = blocs::screen(mesh, &self.data, settings.values().seed)?;
        self.blocs = found;
        Ok(model.discount(&self.data.shard, &voices))
    }

    /// Runs rounds until there is a reason to halt.
    pub fn run(self, mesh: &mut Mesh<'_>, pace: Pace) -> Result<(Self, Halt)> {
        let (worker, workers, post, now) = (mesh.index(), mesh.workers(), mesh.post.clone(), Instant::now());
        let (control, rank) = (Arc::clone(&mesh.control), worker / mesh.threads);
        let run = Run {
            engine: self,
            worker,
            workers,
            rank,
            control,
            pace,
            started: now,
            round_started: now,
            sums: 0,
            halt: None,
        };
        let mut input = Input::new();
        let first = run.next_round();
        let run = Rc::new(RefCell::new(Some(run)));
        let step = |step: fn(&mut Run, Vec<Parcel>) -> Vec<Parcel>| {
            let run = Rc::clone(&run);
            move |parcels| run.borrow_mut().as_mut().map_or_else(Vec::new, |run| step(run, parcels))
        };

        let probe = mesh.worker.dataflow(|scope| {
            let (again, later_rounds) = scope.feedback(1);
            let (probe, next) = (input.to_stream(scope).concat(later_rounds))
                .exchange_then("Sweep", &post, step(Run::sweep)) // sends beliefs to neighbours' owners
                .exchange_then("Agents", &post, step(Run::agents)) // phi, psi, xi, gamma; sends evidence and statistics
                .exchange_then("Events", &post, step(Run::events)) // nu; sends it to the reporters' owners
                .exchange_then("Globals", &post, step(Run::globals)) // lambda, mu; starts the next round, or not
                .probe();
            next.connect_loop(again);
            probe
        });

        first.into_iter().for_each(|parcel| input.send_batch(&mut Batch(Some(parcel))));
        drop(input);
        mesh.run_until(|| probe.done())?;
        let ended = run.take().and_then(|run| Some((run.engine, run.halt?)));
        ended.ok_or_else(|| crate::Error::internal("the loop of rounds has ended without a reason"))
    }

    /// All that must be kept between two rounds: the model's state, and own nu.
    pub fn columns(&mut self) -> Vec<Column<'_>> {
        let own = self.data.shard.own_cells();
        let per = if self.data.candidates.is_some() { Per::Candidate } else { Per::Event };
        let mut columns = self.model.state();
        columns.push(Column::new("nu", per, &mut self.board.nu[own]));
        if self.board.trait_width > 0 {
            let own = self.data.shard.events.own_rows(self.board.trait_width);
            columns.push(Column::new("traits", Per::Event, &mut self.board.traits[own]));
        }
        columns
    }

    /// Lets the next run take so many rounds, whatever the settings allow.
    pub fn allow_rounds(&mut self, rounds: i32) {
        self.rounds = self.round + rounds;
    }

    /// Brings voices and copies up to date, once the model's state and own nu are those at the end of `round`.
    pub fn resume(&mut self, mesh: &mut Mesh<'_>, round: i32) -> Result<()> {
        self.round = round;
        self.model.restored(Step { shard: &self.data.shard, board: &mut self.board, round });
        let mut outbox = mesh.outbox();
        self.publish_voices(&mut outbox);
        self.publish_nu(&mut outbox);
        self.receive(&mesh.exchange(outbox)?);
        Ok(())
    }

    fn publish_voices(&mut self, outbox: &mut Outbox) {
        if std::mem::take(&mut self.board.voices_changed) {
            self.data.agent_routes.publish(
                outbox,
                VOICES,
                &self.board.voices,
                self.board.voice_words,
                self.board.used_words,
            );
        }
    }

    fn publish_nu(&self, outbox: &mut Outbox) {
        let width = self.data.shard.cells().1;
        self.data.cell_routes().publish(outbox, NU, &self.board.nu, width, width);
        let width = self.board.trait_width;
        (width > 0).then(|| self.data.event_routes.publish(outbox, TRAITS, &self.board.traits, width, width));
    }

    /// Writes rows to the board, and returns the totals of any terms.
    fn receive(&mut self, parcels: &[Parcel]) -> Vec<i64> {
        let (agent_routes, cell_routes, width) =
            (&self.data.agent_routes, self.data.cell_routes(), self.data.shard.cells().1);
        let board = &mut self.board;
        let mut totals = Vec::new();
        for parcel in parcels {
            match parcel.topic % WIDE {
                VOICES => agent_routes.refresh(parcel, &mut board.voices, board.voice_words, board.used_words),
                NU => cell_routes.refresh(parcel, &mut board.nu, width, width),
                TRAITS => {
                    self.data.event_routes.refresh(parcel, &mut board.traits, board.trait_width, board.trait_width)
                }
                TALLIES => self.data.event_routes.absorb(parcel, &mut board.tallies, board.tally_width),
                EVIDENCE => cell_routes.absorb(parcel, &mut board.evidence, width),
                TERMS => {
                    totals.resize(totals.len().max(parcel.offset + parcel.values::<i64>().len()), 0);
                    fixed::add(&mut totals[parcel.offset..], parcel.values());
                }
                _ => {}
            }
        }
        totals
    }
}

/// An engine while the loop has it.
struct Run {
    engine: Engine,
    worker: usize,
    workers: usize,
    rank: usize,
    control: Arc<Control>,
    pace: Pace,
    started: Instant,
    round_started: Instant,
    /// How many statistics the agents' step has.
    sums: usize,
    halt: Option<Halt>,
}

impl Run {
    fn next_round(&self) -> Vec<Parcel> {
        let mut outbox = Outbox::new(self.worker);
        outbox.table::<i64>(self.worker, TERMS, 1, &[]);
        outbox.parcels
    }

    /// Calls a step of the model.
    fn call(&mut self, step: impl FnOnce(&mut dyn Model, Step<'_>) -> Vec<i64>) -> (Vec<i64>, Outbox) {
        let Engine { data, model, board, round, .. } = &mut self.engine;
        let (sums, mut outbox) =
            (step(&mut **model, Step { shard: &data.shard, board, round: *round + 1 }), Outbox::new(self.worker));
        self.engine.publish_voices(&mut outbox);
        (sums, outbox)
    }

    fn sweep(&mut self, _: Vec<Parcel>) -> Vec<Parcel> {
        let (sums, mut outbox) = self.call(|model, step| model.sweep(step));
        (0..self.workers).for_each(|to| outbox.table(to, TERMS, 1, &sums));
        outbox.parcels
    }

    fn agents(&mut self, parcels: Vec<Parcel>) -> Vec<Parcel> {
        let swept = self.engine.receive(&{ parcels });
        self.engine.board.evidence.fill(0);
        self.engine.board.tallies.fill(0);
        let (sums, mut outbox) = self.call(|model, step| model.agents(step, &swept));
        let Engine { data, board, .. } = &self.engine;
        data.cell_routes().contribute(&mut outbox, EVIDENCE, &board.evidence, data.shard.cells().1);
        (board.tally_width > 0)
            .then(|| data.event_routes.contribute(&mut outbox, TALLIES, &board.tallies, board.tally_width));
        (0..self.workers).for_each(|to| outbox.table(to, TERMS, 1, &sums[mesh::slice(sums.len(), to, self.workers)]));
        self.sums = sums.len();
        outbox.parcels
    }

    fn events(&mut self, parcels: Vec<Parcel>) -> Vec<Parcel> {
        let totals = self.engine.receive(&{ parcels });
        let (mut sums, mut outbox) = self.call(|model, step| model.events(step));
        self.engine.publish_nu(&mut outbox);
        // Worker 0's clock and each worker's signal ride along, so that all reach the same verdict.
        let is_due = self.worker == 0 && self.pace.pause_after.is_some_and(|time| self.started.elapsed() >= time);
        sums.push(is_due.into());
        sums.extend((0..self.workers).map(|worker| match self.control.signal() {
            Some(number) if worker == self.worker => (self.rank as i64) << 8 | i64::from(number),
            _ => 0,
        }));
        for to in 0..self.workers {
            outbox.table(to, TOTALS, 1, &totals);
            outbox.table(to, TERMS, 1, &sums);
        }
        outbox.parcels
    }

    fn globals(&mut self, parcels: Vec<Parcel>) -> Vec<Parcel> {
        let mut of_events = self.engine.receive(&parcels);
        let mut of_agents = vec![0; self.sums];
        for parcel in parcels.iter().filter(|parcel| parcel.topic == TOTALS) {
            let start = mesh::slice(self.sums, parcel.from, self.workers).start + parcel.offset;
            fixed::add(&mut of_agents[start..], parcel.values());
        }
        let signal = of_events.drain(of_events.len() - self.workers..).find(|&signal| signal != 0);
        let is_due = of_events.pop() == Some(1);

        let engine = &mut self.engine;
        engine.round += 1;
        let outcome = engine.model.globals(engine.round, &of_agents, &of_events);
        let seconds = std::mem::replace(&mut self.round_started, Instant::now()).elapsed().as_secs_f64();
        if engine.round > 0 {
            let round = Round { round: engine.round as u32, outcome, seconds };
            (self.pace.on_round)(&round);
            engine.trace.push(round);
        }
        let has_settled = engine.round > 0 && outcome.phase == Phase::Settling && outcome.change < engine.tolerance;
        self.halt = match signal {
            _ if has_settled || outcome.phase == Phase::Exact => Some(Halt::Converged),
            _ if engine.round >= engine.rounds => Some(Halt::OutOfRounds),
            Some(signal) => Some(Halt::Signal { rank: (signal >> 8) as usize, number: (signal & 0xff) as i32 }),
            None => (is_due && engine.round > 0).then_some(Halt::Pause),
        };
        if self.halt.is_some() { Vec::new() } else { self.next_round() }
    }
}
