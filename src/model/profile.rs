//! What a finished fit says of each agent, by the same rules for every method.

use super::c_visit::pooling::one_coin;
use super::{Confusions, Habits, Model, SharedTables};
use crate::math::{fixed, slices};
use crate::shard::Shard;

/// Describes own agents, one at a time.
pub struct Profiler<'a> {
    model: &'a dyn Model,
    shard: &'a Shard,
    tables: &'a SharedTables,
    /// For a method without communities, those of all agents together, with next to no weight.
    habits: &'a Habits,
    /// The total of each row of mu, by true label and community.
    totals: Vec<f64>,
    /// For each community, the chance of a right report, and how many reports that prior is worth.
    pub accuracy: Vec<(f32, f32)>,
    /// The weights of the agent last described.
    pub weights: Vec<f32>,
    nu: Vec<f32>,
}

/// This shard's reports by reported and true label, in the layout of [`Confusions`] with one community.
pub fn pooled_counts(shard: &Shard, tables: &SharedTables) -> Vec<i64> {
    let labels = shard.sizes.labels;
    let mut sums = vec![0; labels * labels];
    let mut nu = Vec::new();
    for block in shard.blocks() {
        let reports = shard.reports.of_all(block);
        tables.gather_nu(shard, reports.clone(), labels, &mut nu);
        for (&label, nu) in shard.reports.labels[reports].iter().zip(nu.chunks_exact(labels)) {
            sums[label as usize * labels..].iter_mut().zip(nu).for_each(|(sum, &p)| *sum += fixed::from_share(p));
        }
    }
    sums
}

/// The stand-in for mu of a method without communities, from the totals of [`pooled_counts`].
pub fn pooled(totals: &[i64], labels: usize) -> Confusions {
    let count = |truth: usize, label: usize| fixed::to_real(totals[label * labels + truth]) + 1e-9;
    let rows: Vec<f64> = (0..labels).map(|truth| (0..labels).map(|label| count(truth, label)).sum()).collect();
    Confusions::new(1, labels, |_, truth, label| 1e-4 / labels as f64 * count(truth, label) / rows[truth])
}

/// The rows of the matrix that has one accuracy, and no favourite among wrong labels.
pub fn one_skill(accuracy: f64, labels: usize) -> impl Iterator<Item = impl Iterator<Item = f64>> {
    (0..labels).map(move |truth| (0..labels).map(move |label| one_coin(accuracy, truth, label, labels)))
}

/// The expected number of some own reports that are right.
pub fn right(shard: &Shard, tables: &SharedTables, reports: std::ops::Range<usize>) -> f64 {
    reports.map(|report| f64::from(tables.nu[shard.cell(report)])).sum()
}

impl<'a> Profiler<'a> {
    /// `shares` is each label's share of the events.
    pub fn new(
        model: &'a dyn Model,
        shard: &'a Shard,
        tables: &'a SharedTables,
        habits: &'a Habits,
        shares: &[f64],
    ) -> Self {
        let with = |totals, accuracy: Vec<_>| Self {
            model,
            shard,
            tables,
            habits,
            totals,
            weights: vec![0.0; accuracy.len()],
            accuracy,
            nu: Vec::new(),
        };
        let confusions = match habits {
            Habits::Confusions(confusions) => confusions,
            Habits::Accuracies(accuracy) => return with(Vec::new(), accuracy.clone()),
        };
        let communities = confusions.communities;
        let totals: Vec<f64> = confusions.rows().map(|(k, truth)| confusions.row(k, truth).sum()).collect();
        let of = |k: usize| {
            let total = |truth: usize| totals[truth * communities + k];
            let right = |(truth, share): (usize, &f64)| {
                share * confusions.counts[confusions.cell(k, truth, truth)] / total(truth)
            };
            (shares.iter().enumerate().map(right).sum::<f64>() as f32, (0..shares.len()).map(total).sum::<f64>() as f32)
        };
        let accuracy = (0..communities).map(of).collect();
        with(totals, accuracy)
    }

    /// Sets `weights` to an agent's community weights.
    pub fn weigh(&mut self, agent: usize) {
        self.model.weights(self.shard, agent, &mut self.weights);
        slices::normalise(&mut self.weights);
    }

    /// Sets `weights`, and returns the chance that the agent's next report is right: the expected share of its
    /// reports that were, shrunk towards its communities' share.
    pub fn reliability(&mut self, agent: usize) -> f32 {
        self.weigh(agent);
        let reports = self.shard.reports.of(agent);
        let right = right(self.shard, self.tables, reports.clone()) as f32;
        let count = reports.len() as f32;
        let within = |(&weight, &(accuracy, worth)): (&f32, &(f32, f32))| {
            weight * (worth * accuracy + weight * right) / (worth + weight * count)
        };
        self.weights.iter().zip(&self.accuracy).map(within).sum::<f32>().min(1.0)
    }

    /// An agent's confusion matrix, by true and then reported label: the mean of xi, mixed over its communities.
    pub fn confusion(&mut self, agent: usize, matrix: &mut Vec<f32>) {
        let reports = self.shard.reports.of(agent);
        let labels = self.shard.sizes.labels;
        let Habits::Confusions(confusions) = self.habits else {
            let accuracy = self.reliability(agent).into();
            return *matrix = one_skill(accuracy, labels).flatten().map(|cell| cell as f32).collect();
        };
        self.weigh(agent);
        self.tables.gather_nu(self.shard, reports.clone(), labels, &mut self.nu);
        matrix.clear();
        matrix.resize(labels * labels, 0.0);
        for (&label, nu) in self.shard.reports.labels[reports].iter().zip(self.nu.chunks_exact(labels)) {
            nu.iter().enumerate().for_each(|(truth, p)| matrix[truth * labels + label as usize] += p);
        }
        for (truth, row) in matrix.chunks_exact_mut(labels).enumerate() {
            let total = f64::from(row.iter().sum::<f32>());
            for (label, cell) in row.iter_mut().enumerate() {
                let within = |(k, &weight): (usize, &f32)| {
                    let weight = f64::from(weight);
                    let mu = confusions.counts[confusions.cell(k, truth, label)];
                    weight * (mu + weight * f64::from(*cell))
                        / (self.totals[truth * self.weights.len() + k] + weight * total)
                };
                *cell = self.weights.iter().enumerate().map(within).sum::<f64>() as f32;
            }
        }
    }
}
