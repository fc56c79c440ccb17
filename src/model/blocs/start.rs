//! A start for the communities, from the blocs. A large bloc has reports enough to show how it behaves, so blocs are
//! sorted into communities by their tables of verdict and label, before any agent is looked at.

use crate::math::fixed;

/// A bloc's reports, by label and then by the verdict of the votes.
pub type Table = Vec<f64>;

/// The kinds of behaviour that blocs are sorted into.
pub struct Kinds {
    labels: usize,
    /// For each kind, the log probability of each cell given its verdict, and of the kind.
    logs: Vec<(Table, f64)>,
}

fn log_rows(table: &[f64], labels: usize) -> Table {
    let total = |verdict: usize| table.iter().skip(verdict).step_by(labels).sum::<f64>() + labels as f64;
    let totals: Vec<f64> = (0..labels).map(total).collect();
    table.iter().zip(totals.iter().cycle()).map(|(count, total)| ((count + 1.0) / total).ln()).collect()
}

fn dot(table: &[f64], logs: &[f64]) -> f64 {
    table.iter().zip(logs).map(|(count, log)| count * log).sum()
}

impl Kinds {
    /// From the totals of [`Self::tally`].
    pub fn new(totals: &[i64], labels: usize) -> Self {
        let kinds = || totals.chunks_exact(labels * labels + 1);
        let blocs: f64 = kinds().map(|sums| fixed::to_real(sums[0]) + 1.0).sum();
        let of = |sums: &[i64]| {
            let table: Table = sums[1..].iter().map(|&sum| fixed::to_real(sum)).collect();
            (log_rows(&table, labels), ((fixed::to_real(sums[0]) + 1.0) / blocs).ln())
        };
        Self { labels, logs: kinds().map(of).collect() }
    }

    /// One kind, which every table is of.
    pub fn one(labels: usize) -> Self {
        Self::new(&vec![0; labels * labels + 1], labels)
    }

    /// Adds a kind that behaves as one bloc does.
    pub fn add(&mut self, table: &[f64]) {
        self.logs.push((log_rows(table, self.labels), 0.0));
    }

    /// How much better a bloc's own rows explain it than those of the nearest kind.
    pub fn misfit(&self, table: &[f64]) -> f64 {
        dot(table, &log_rows(table, self.labels))
            - self.logs.iter().map(|kind| dot(table, &kind.0)).fold(f64::MIN, f64::max)
    }

    /// A bloc's probability of each kind, and the log-likelihood of its table.
    pub fn judge(&self, table: &[f64]) -> (Vec<f64>, f64) {
        let logs: Vec<f64> = self.logs.iter().map(|kind| dot(table, &kind.0) + kind.1).collect();
        let top = logs.iter().copied().fold(f64::MIN, f64::max);
        let total: f64 = logs.iter().map(|log| (log - top).exp()).sum();
        (logs.iter().map(|log| (log - top).exp() / total).collect(), top + total.ln())
    }

    /// For each kind the expected blocs and their table; and last the log-likelihood.
    pub fn tally<'a>(&self, tables: impl Iterator<Item = &'a Table>) -> Vec<i64> {
        let width = self.labels * self.labels + 1;
        let mut sums = vec![0; self.logs.len() * width + 1];
        for table in tables {
            let (chances, log) = self.judge(table);
            for (sums, chance) in sums.chunks_exact_mut(width).zip(chances).filter(|row| row.1 > 1e-9) {
                sums.iter_mut()
                    .zip([1.0].iter().chain(table))
                    .for_each(|(sum, count)| *sum += fixed::from_real(chance * count));
            }
            sums[self.logs.len() * width] += fixed::from_real(log);
        }
        sums
    }
}

/// Where a method can start from.
pub struct Start {
    /// For each own agent, the place of its bloc's row in `beliefs`, or `u32::MAX`.
    pub rows: Vec<u32>,
    /// Probabilities of each community.
    pub beliefs: Vec<Vec<f32>>,
    /// For each community, the table of its blocs.
    pub tables: Vec<Table>,
}

impl Start {
    pub fn belief(&self, agent: usize) -> Option<&[f32]> {
        self.beliefs.get(self.rows[agent] as usize).map(Vec::as_slice)
    }
}
