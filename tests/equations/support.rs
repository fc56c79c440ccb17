//! Small data sets, a driver that runs a model on one shard, and helpers for writing equations.

use std::sync::Arc;

use corroborate_core::csr::CsrBuilder;
use corroborate_core::math::random::Random;
use corroborate_core::shard::{Accumulator, Replicated, Reports, Shard, SharedTable, Sizes, Space, link_matrix};
use corroborate_model::settings::{Settings, SettingsBuilder};
use corroborate_model::{Evidence, Model, Outcome, SharedTables, Step};

pub type Matrix = Vec<Vec<f64>>;

/// A data set, with its reports as (agent, event, label) in sorted order.
pub struct Data {
    pub agents: usize,
    pub events: usize,
    pub labels: usize,
    pub reports: Vec<(usize, usize, usize)>,
    pub linked: Vec<Vec<bool>>,
    /// The numeric value of each label. It is empty if the labels are not numbers.
    pub values: Vec<f64>,
}

impl Data {
    /// Three groups of different skill, with more links inside than between. The last agent has no reports.
    pub fn random(seed: u64, agents: usize, events: usize, labels: usize) -> Self {
        let mut random = Random::new(seed, "test data");
        let mut reports = Vec::new();
        for agent in 0..agents - 1 {
            for event in 0..events {
                if event % (agents - 1) == agent || random.uniform() < 0.3 {
                    let is_right = random.uniform() < [0.8, 0.5, 0.1][agent % 3];
                    reports.push((
                        agent,
                        event,
                        if is_right { event % labels } else { random.below(labels as u64) as usize },
                    ));
                }
            }
        }
        let link = |a: usize, b: usize| {
            a != b
                && random.keyed((a.min(b) * agents + a.max(b)) as u64).uniform()
                    < if a % 3 == b % 3 { 0.6 } else { 0.05 }
        };
        Self {
            agents,
            events,
            labels,
            reports,
            values: Vec::new(),
            linked: (0..agents).map(|a| (0..agents).map(|b| link(a, b)).collect()).collect(),
        }
    }

    pub fn neighbours(&self, agent: usize) -> Vec<usize> {
        (0..self.linked.len()).filter(|&other| self.linked[agent][other]).collect()
    }

    /// The positions of an agent's reports in `reports`.
    pub fn of(&self, agent: usize) -> Vec<usize> {
        (0..self.reports.len()).filter(|&i| self.reports[i].0 == agent).collect()
    }

    pub fn shard(&self) -> Shard {
        let (mut links, mut events) = (CsrBuilder::new(0..self.agents as u32), CsrBuilder::new(0..self.agents as u32));
        (0..self.linked.len())
            .for_each(|a| self.neighbours(a).into_iter().for_each(|b| links.push(a as u32, b as u32)));
        self.reports.iter().for_each(|&(agent, event, _)| events.push(agent as u32, event as u32));
        let [links, events] =
            [links, events].map(|rows| rows.finish(|sorted, kept| kept.extend_from_slice(sorted)).unwrap());
        let sizes = Sizes {
            agents: self.agents as u64,
            events: self.events as u64,
            labels: self.labels,
            reports: self.reports.len() as u64,
            links: links.values.len() as u64 / 2,
        };
        let labels = self.reports.iter().map(|report| report.2 as u16).collect();
        Shard {
            prior_counts: Default::default(),
            common_labels: sizes.labels,
            sizes,
            agents: Space::whole(self.agents),
            events: Space::whole(self.events),
            links: link_matrix(&Space::whole(self.agents), links).unwrap(),
            event_reports: each(self.events, |event| {
                self.reports.iter().filter(|report| report.1 == event).count() as u32
            }),
            reports: Reports::new(events, labels).unwrap(),
            block_size: 1,
            label_values: Vec::new(),
            candidates: None,
            gold: Vec::new(),
        }
    }
}

/// A model on a single shard, where there is nothing to exchange.
pub struct Solo {
    pub settings: Settings,
    pub shard: Shard,
    model: Box<dyn Model>,
    pub tables: SharedTables,
    round: i32,
}

impl Solo {
    /// Builds the model that the TOML `settings` ask for, and runs it for `rounds` rounds.
    pub fn new(data: &Data, settings: &str, rounds: i32) -> Self {
        Self::on(data.shard(), data, settings, rounds)
    }

    pub fn on(mut shard: Shard, data: &Data, settings: &str, rounds: i32) -> Self {
        let settings = SettingsBuilder::from_toml(settings).unwrap().build().unwrap();
        let of_event = |event: usize| {
            data.reports
                .iter()
                .filter(|report| report.1 == event)
                .map(|report| (report.0 as u32, report.2 as u16))
                .collect()
        };
        shard.label_values = data.values.clone();
        let mut model = (settings.descriptor().build)(settings.values(), &shard, each(data.events, of_event));
        let table = |(space, width): (&Space, usize)| {
            Replicated::new(Arc::new(SharedTable::zeros(space.len() * width)), space, width)
        };
        let tables = SharedTables {
            neighbour_sums: None,
            beliefs: table((&shard.agents, model.widths().belief)),
            has_new_beliefs: false,
            nu: table(shard.cells()),
            event_parameters: table((&shard.events, model.widths().event_parameters)),
        };
        let mut solo = Self { round: model.first_round() - 1, settings, shard, model, tables };
        while solo.round < rounds {
            solo.step();
        }
        solo
    }

    pub fn step(&mut self) -> Outcome {
        self.round += 1;
        let Self { shard, model, tables, round, .. } = self;
        let swept = model.run_sweep(Step { shard, tables, round: *round });
        commit(tables);
        let [cells, tallies] = [shard.local_cells(), shard.events.len() * model.widths().tallies];
        let mut evidence = Evidence { cells: Accumulator::alone(cells), tallies: Accumulator::alone(tallies) };
        let agents = model.run_agents(Step { shard, tables, round: *round }, &mut evidence, swept);
        commit(tables);
        let totals = Evidence { cells: evidence.cells.take(0..cells), tallies: evidence.tallies.take(0..tallies) };
        let events = model.events(Step { shard, tables, round: *round }, &totals);
        commit(tables);
        model.globals(*round, agents, events)
    }

    /// The first `kept` values of each row of `width` in a column of state.
    pub fn column<T: bytemuck::Pod + Into<f64>>(&mut self, name: &str, width: usize, kept: usize) -> Matrix {
        let state = self.model.state();
        let values: &[T] = bytemuck::cast_slice(state.iter().find(|column| column.name == name).unwrap().bytes);
        values.chunks(width).map(|row| row[..kept].iter().map(|&value| value.into()).collect()).collect()
    }

    pub fn nu(&self) -> Matrix {
        self.tables.nu.chunks(self.shard.sizes.labels).map(|row| row.iter().map(|&p| p.into()).collect()).collect()
    }

    /// The confusion counts, indexed by community, true label and reported label.
    pub fn mu(&self) -> Vec<Matrix> {
        let corroborate_model::ReportModel::Confusions(mu) = self.model.communities().unwrap().report_model else {
            panic!("it has no matrix")
        };
        (0..mu.communities).map(|k| (0..mu.labels).map(|truth| mu.row(k, truth).collect()).collect()).collect()
    }
}

/// Makes the rows that the last step wrote visible to the next step.
fn commit(tables: &mut SharedTables) {
    let beliefs = std::mem::take(&mut tables.has_new_beliefs).then_some(&mut tables.beliefs);
    for table in [&mut tables.nu, &mut tables.event_parameters].into_iter().chain(beliefs) {
        table.close();
        table.commit();
        table.open();
    }
}

pub fn each<T>(count: usize, of: impl FnMut(usize) -> T) -> Vec<T> {
    (0..count).map(of).collect()
}

pub fn sum(count: usize, of: impl FnMut(usize) -> f64) -> f64 {
    (0..count).map(of).sum()
}

pub fn normalised(values: Vec<f64>) -> Vec<f64> {
    let total: f64 = values.iter().sum();
    values.iter().map(|value| value / total).collect()
}

pub fn softmax(logs: Vec<f64>) -> Vec<f64> {
    let top = logs.iter().copied().fold(f64::MIN, f64::max);
    normalised(logs.iter().map(|log| (log - top).exp()).collect())
}

#[track_caller]
pub fn assert_close(what: &str, found: &Matrix, plain: &Matrix, tolerance: f64) {
    assert_eq!(found.concat().len(), plain.concat().len(), "{what}");
    for (found, plain) in found.concat().into_iter().zip(plain.concat()) {
        assert!((found - plain).abs() <= tolerance * plain.abs().max(1.0), "{what}: {found} against {plain}");
    }
}
