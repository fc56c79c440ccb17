//! Each agent's reliability and confusion matrix after a fit. They are computed in the same way for every method.

use corroborate_core::error::Result;
use corroborate_core::math::{fixed, prefetch, slices};
use corroborate_core::shard::Shard;

use crate::tables::AHEAD;
use crate::{AgentWeights, Collectives, Confusions, Model, ReportModel, Statistics, one_coin_matrix, variants};

/// The weight of a prior whose only purpose is to avoid dividing by zero.
const NEGLIGIBLE: f64 = 1e-4;

/// How the agents report in general. An agent with few reports is assumed to be like this. It is the same on every
/// shard.
pub struct Population {
    /// How each community reports. A method without communities gets a single one that pools all agents, with a
    /// negligible weight.
    pub report_model: ReportModel,
    /// Each label's share of the events.
    pub shares: Vec<f64>,
    /// The share of all reports that are right, if a simpler variant gives the labels. Such a variant has no
    /// communities, so every agent's reliability is shrunk towards this value.
    mean_accuracy: Option<f32>,
}

/// Describes the local agents, one at a time.
pub struct Profiler<'a> {
    weights_of: AgentWeights<'a>,
    shard: &'a Shard,
    /// See [`FitView::nu`].
    nu: &'a [f32],
    population: &'a Population,
    /// The total of each row of mu, indexed by true label and then community.
    totals: Vec<f64>,
    /// For each community, the chance that a report is right, and how many reports that prior is worth.
    pub accuracy: Vec<(f32, f32)>,
    /// The community weights of the agent that was described last.
    pub weights: Vec<f32>,
}

/// A model without communities is treated as having one.
fn agent_weights(model: &dyn Model) -> AgentWeights<'_> {
    model.communities().map_or(Box::new(|_, weights| weights.fill(1.0)), |communities| communities.weights)
}

/// nu of a report's event. The shard must have the matrix form.
#[inline]
pub(crate) fn nu_of_event<'a>(shard: &Shard, nu: &'a [f32], report: usize) -> &'a [f32] {
    let labels = shard.sizes.labels;
    &nu[shard.reports.events[report] as usize * labels..][..labels]
}

/// A finished fit on one shard.
#[derive(Clone, Copy)]
pub struct FitView<'a> {
    pub model: &'a dyn Model,
    pub shard: &'a Shard,
    /// The probabilities of all cells that the shard reads, including replicas.
    pub nu: &'a [f32],
}

impl FitView<'_> {
    /// Calls `add` for each local report, with its agent's weight in each community.
    fn for_each_report(&self, communities: usize, mut add: impl FnMut(usize, &[f32])) {
        let mut weights = vec![0.0; communities];
        let weights_of = agent_weights(self.model);
        for agent in 0..self.shard.local_agents() {
            weights_of(agent, &mut weights);
            slices::normalise(&mut weights);
            self.shard.reports.of(agent).for_each(|report| add(report, &weights));
        }
    }

    /// Measures each community's accuracy. The result is to be worth `prior_total` of an agent's own reports.
    fn accuracies(&self, communities: usize, prior_total: f64, peers: &mut dyn Collectives) -> Result<ReportModel> {
        let mut sums = vec![[0; 2]; communities];
        self.for_each_report(communities, |report, weights| {
            for (sums, &weight) in sums.iter_mut().zip(weights) {
                fixed::add(sums, &[weight * self.nu[self.shard.cell(report)], weight].map(fixed::from_share));
            }
        });
        let accuracy = |&[right, all]: &[i64; 2]| ((right as f64 / all.max(1) as f64) as f32, prior_total as f32);
        Ok(ReportModel::Accuracies(sums.total(peers)?.iter().map(accuracy).collect()))
    }

    /// Measures each community's confusion matrix. The result is to be worth `prior_total` of an agent's own reports.
    fn confusions(&self, communities: usize, prior_total: f64, peers: &mut dyn Collectives) -> Result<ReportModel> {
        let labels = self.shard.sizes.labels;
        let mut confusions = Confusions::new(communities, labels, |_, _, _| 0.0);
        let mut sums = vec![0; confusions.counts.len()];
        self.for_each_report(communities, |report, weights| {
            let label = usize::from(self.shard.reports.labels[report]);
            for (truth, p) in nu_of_event(self.shard, self.nu, report).iter().enumerate() {
                let cells = &mut sums[confusions.cell(0, truth, label)..];
                cells.iter_mut().zip(weights).for_each(|(sum, weight)| *sum += fixed::from_share(weight * p));
            }
        });
        confusions.counts = peers.sum(&sums)?.into_iter().map(|sum| fixed::to_real(sum) + 1e-9).collect();
        confusions.scale_rows(prior_total / labels as f64);
        Ok(ReportModel::Confusions(confusions))
    }
}

impl Population {
    /// `is_of_variant` says that nu comes from a simpler variant. The model's own matrices then belong to a fit that
    /// was rejected, so they are measured again from nu.
    pub fn new(
        fit: FitView<'_>,
        is_of_variant: bool,
        has_one_accuracy: bool,
        shares: Vec<f64>,
        peers: &mut dyn Collectives,
    ) -> Result<Self> {
        let FitView { model, shard, nu } = fit;
        let prior_total = variants::PRIOR_TOTAL.into();
        let report_model = match model.communities().map(|communities| communities.report_model) {
            Some(ReportModel::Confusions(mu)) if is_of_variant => fit.confusions(mu.communities, prior_total, peers)?,
            Some(ReportModel::Accuracies(all)) if is_of_variant => fit.accuracies(all.len(), prior_total, peers)?,
            Some(report_model) => report_model,
            None if shard.matrix_labels().is_none() || has_one_accuracy => fit.accuracies(1, NEGLIGIBLE, peers)?,
            None => fit.confusions(1, NEGLIGIBLE, peers)?,
        };
        let mut mean_accuracy = None;
        if is_of_variant {
            let own: i64 = (0..shard.reports.len()).map(|report| fixed::from_share(nu[shard.cell(report)])).sum();
            mean_accuracy = Some((fixed::to_real(own.total(peers)?) / shard.sizes.reports as f64) as f32);
        }
        Ok(Self { report_model, shares, mean_accuracy })
    }
}

/// The expected number of right reports in a range of local reports.
#[inline]
pub fn right(shard: &Shard, nu: &[f32], reports: std::ops::Range<usize>) -> f64 {
    let of_report = |report: usize| {
        prefetch(nu, shard.cell((report + AHEAD).min(shard.reports.len() - 1)));
        f64::from(nu[shard.cell(report)])
    };
    reports.map(of_report).sum()
}

impl<'a> Profiler<'a> {
    pub fn new(FitView { model, shard, nu }: FitView<'a>, population: &'a Population) -> Self {
        let Population { report_model, shares, .. } = population;
        let (totals, accuracy) = match report_model {
            ReportModel::Accuracies(accuracy) => (Vec::new(), accuracy.clone()),
            ReportModel::Confusions(mu) => {
                let totals: Vec<f64> = mu.rows().map(|(k, truth)| mu.row(k, truth).sum()).collect();
                let accuracy_of = |k: usize| {
                    let total = |truth: usize| totals[truth * mu.communities + k];
                    let right = |truth: usize| shares[truth] * mu.counts[mu.cell(k, truth, truth)] / total(truth);
                    let truths = 0..shares.len();
                    (truths.clone().map(right).sum::<f64>() as f32, truths.map(total).sum::<f64>() as f32)
                };
                let accuracy = (0..mu.communities).map(accuracy_of).collect();
                (totals, accuracy)
            }
        };
        let weights = vec![0.0; accuracy.len()];
        Self { weights_of: agent_weights(model), shard, nu, population, totals, accuracy, weights }
    }

    /// Sets `weights` to an agent's community weights, which sum to 1.
    pub fn weigh(&mut self, agent: usize) {
        (self.weights_of)(agent, &mut self.weights);
        slices::normalise(&mut self.weights);
    }

    /// The chance that the agent's next report is right. This is the expected share of its reports that were right,
    /// shrunk towards the accuracy of its communities. It also sets `weights`.
    pub fn reliability(&mut self, agent: usize) -> f32 {
        self.weigh(agent);
        let reports = self.shard.reports.of(agent);
        let right = right(self.shard, self.nu, reports.clone()) as f32;
        let count = reports.len() as f32;
        if let Some(mean) = self.population.mean_accuracy {
            return ((variants::PRIOR_TOTAL * mean + right) / (variants::PRIOR_TOTAL + count)).min(1.0);
        }
        let within = |(&weight, &(accuracy, prior_total)): (&f32, &(f32, f32))| {
            weight * (prior_total * accuracy + weight * right) / (prior_total + weight * count)
        };
        self.weights.iter().zip(&self.accuracy).map(within).sum::<f32>().min(1.0)
    }

    /// Writes an agent's confusion matrix, by true and then reported label. It is the mean of xi, averaged over the
    /// agent's communities.
    pub fn confusion(&mut self, agent: usize, matrix: &mut Vec<f32>) {
        let reports = self.shard.reports.of(agent);
        let labels = self.shard.sizes.labels;
        let ReportModel::Confusions(confusions) = &self.population.report_model else {
            let accuracy = self.reliability(agent).into();
            return *matrix = one_coin_matrix(accuracy, labels).map(|cell| cell as f32).collect();
        };
        self.weigh(agent);
        matrix.clear();
        matrix.resize(labels * labels, 0.0);
        for report in reports {
            let label = usize::from(self.shard.reports.labels[report]);
            let nu = nu_of_event(self.shard, self.nu, report);
            nu.iter().enumerate().for_each(|(truth, p)| matrix[truth * labels + label] += p);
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
