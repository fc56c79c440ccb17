//! VISIT and S-VISIT with every variational parameter stored, and the lower bound term by term.

use corroborate_core::math::special::{digamma, ln_beta};
use corroborate_model::settings::Prior;
use corroborate_model::visit::laplace::{LogNormal, Objective};
use corroborate_model::visit::sample::Sample;
use proptest::prelude::*;

use crate::support::*;

const K: usize = 4;

/// E log x under a Dirichlet distribution.
fn logs(counts: &[f64]) -> Vec<f64> {
    counts.iter().map(|&count| digamma(count) - digamma(counts.iter().sum())).collect()
}

/// E log Dir(x | `counts`), where x follows Dir(`under`).
fn cross(counts: &[f64], under: &[f64]) -> f64 {
    counts.iter().zip(logs(under)).map(|(count, log)| (count - 1.0) * log).sum::<f64>()
        - ln_beta(counts.iter().copied())
}

/// E log p - E log q of a categorical variable.
fn categorical(q: &[f64], log_p: &[f64]) -> f64 {
    sum(q.len(), |i| if q[i] > 0.0 { q[i] * (log_p[i] - q[i].ln()) } else { 0.0 })
}

#[derive(Clone)]
struct Plain<'a> {
    data: &'a Data,
    prior: Prior,
    log_prior: Vec<f64>,
    phi: Vec<Matrix>,
    psi: Matrix,
    gamma: Matrix,
    xi: Vec<Vec<Matrix>>,
    lambda: Matrix,
    nu: Matrix,
    mu: Vec<Matrix>,
}

impl<'a> Plain<'a> {
    fn read(data: &'a Data, solo: &mut Solo) -> Self {
        let mut plain = Self {
            data,
            prior: solo.settings.values().prior.clone(),
            log_prior: solo.column::<f32>("label_prior", data.labels, data.labels).concat(),
            phi: vec![vec![Vec::new(); data.agents]; data.agents],
            psi: solo.column::<f32>("psi", K, K),
            gamma: solo.column::<f32>("gamma", 16, K),
            xi: Vec::new(),
            lambda: solo.column::<f64>("lambda", 2, 2),
            nu: solo.nu(),
            mu: solo.mu(),
        };
        plain.xi = each(data.agents, |n| plain.xi_of(n));
        plain
    }

    /// E log of the chance of what is seen between two agents, if both act in community k, and if they differ.
    fn pair_logs(&self, n: usize, m: usize) -> (Vec<f64>, f64) {
        let (side, epsilon) = (usize::from(!self.data.linked[n][m]), self.prior.epsilon);
        (each(K, |k| logs(&self.lambda[k])[side]), [epsilon, 1.0 - epsilon][side].ln())
    }

    fn solve_pair(&mut self, n: usize, m: usize) {
        let (n, m) = (n.min(m), n.max(m));
        let ((together, apart), a, b) = (self.pair_logs(n, m), logs(&self.gamma[n]), logs(&self.gamma[m]));
        let update = |own: &[f64], other: &[f64]| softmax(each(K, |k| other[k] * (together[k] - apart) + own[k]));
        self.phi[m][n] = softmax(each(K, |k| b[k] + if self.data.linked[n][m] { a[k] + together[k] } else { 0.0 }));
        for _ in 0..12 {
            let old = self.phi[m][n].clone();
            self.phi[n][m] = update(&a, &self.phi[m][n]);
            self.phi[m][n] = update(&b, &self.phi[n][m]);
            if (0..K).all(|k| (self.phi[m][n][k] - old[k]).abs() < 1e-3) {
                break;
            }
        }
    }

    /// E log omega for a report, if its agent acts in community k and the truth is r.
    fn fit(&self, report: usize, k: usize, r: usize) -> f64 {
        let (n, _, y) = self.data.reports[report];
        logs(&self.xi[n][k][r])[y]
    }

    fn psi_of(&self, report: usize) -> Vec<f64> {
        let (n, l, _) = self.data.reports[report];
        softmax(each(K, |k| {
            logs(&self.gamma[n])[k] + sum(self.data.labels, |r| self.nu[l][r] * self.fit(report, k, r))
        }))
    }

    /// From some partners, each with its weight.
    fn gamma_of(&self, n: usize, partners: &[(usize, f64)]) -> Vec<f64> {
        let of_pairs = |k: usize| partners.iter().map(|&(m, weight)| weight * self.phi[n][m][k]).sum::<f64>();
        each(K, |k| {
            self.prior.alpha / K as f64 + of_pairs(k) + self.data.of(n).iter().map(|&i| self.psi[i][k]).sum::<f64>()
        })
    }

    fn xi_of(&self, n: usize) -> Vec<Matrix> {
        let mut xi = self.mu.clone();
        for i in self.data.of(n) {
            let (_, l, y) = self.data.reports[i];
            (0..K).for_each(|k| (0..self.data.labels).for_each(|r| xi[k][r][y] += self.psi[i][k] * self.nu[l][r]));
        }
        xi
    }

    /// From some ordered pairs, each with its weight. An unordered pair counts once, so each order counts half.
    fn lambda_of(&self, pairs: &[(usize, usize, f64)]) -> Matrix {
        let mut lambda = vec![vec![self.prior.g0, self.prior.h0]; K];
        for &(n, m, weight) in pairs {
            (0..K).for_each(|k| {
                lambda[k][usize::from(!self.data.linked[n][m])] += 0.5 * weight * self.phi[n][m][k] * self.phi[m][n][k]
            });
        }
        lambda
    }

    fn contribution(&self, report: usize) -> Vec<f64> {
        each(self.data.labels, |r| sum(K, |k| self.psi[report][k] * self.fit(report, k, r)))
    }

    fn nu_of(&self, contributions: &Matrix) -> Matrix {
        let evidence = |l: usize, r: usize| {
            sum(contributions.len(), |i| if self.data.reports[i].1 == l { contributions[i][r] } else { 0.0 })
        };
        each(self.data.events, |l| softmax(each(self.data.labels, |r| self.log_prior[r] + evidence(l, r))))
    }

    fn mu_prior(&self, r: usize, row: &[f64]) -> f64 {
        sum(row.len(), |y| {
            let distance = row[y].ln() - self.prior.count(r, y, row.len()).ln();
            -0.5 * (std::f64::consts::TAU * self.prior.v).ln()
                - row[y].ln()
                - distance * distance / (2.0 * self.prior.v)
        })
    }

    /// Fails unless `mu` is where the objective that some agents give is flat.
    fn assert_is_mode(&self, mu: &[Matrix], agents: &[usize]) {
        let scale = self.data.agents as f64 / agents.len() as f64;
        for (k, r, y) in (0..K).flat_map(|k| {
            (0..self.data.labels.pow(2)).map(move |cell| (k, cell / self.data.labels, cell % self.data.labels))
        }) {
            let objective = |factor: f64| {
                let row = each(self.data.labels, |j| mu[k][r][j] * if j == y { factor } else { 1.0 });
                scale * agents.iter().map(|&n| cross(&row, &self.xi[n][k][r])).sum::<f64>() + self.mu_prior(r, &row)
            };
            assert!(objective(1.0) > objective(1.0005).max(objective(0.9995)), "mu[{k}][{r}][{y}]");
        }
    }

    fn bound(&self) -> f64 {
        let Data { agents, events, labels, ref reports, .. } = *self.data;
        let dirichlet = |prior: &[f64], q: &[f64]| cross(prior, q) - cross(q, q);
        let of_pair = |n: usize, m: usize| {
            let (together, apart) = self.pair_logs(n, m);
            let seen = apart + sum(K, |k| self.phi[n][m][k] * self.phi[m][n][k] * (together[k] - apart));
            0.5 * seen + categorical(&self.phi[n][m], &logs(&self.gamma[n]))
        };
        sum(K, |k| dirichlet(&[self.prior.g0, self.prior.h0], &self.lambda[k]))
            + sum(agents, |n| dirichlet(&[self.prior.alpha / K as f64; K], &self.gamma[n]))
            + sum(agents, |n| sum(agents, |m| if n == m { 0.0 } else { of_pair(n, m) }))
            + sum(reports.len(), |i| categorical(&self.psi[i], &logs(&self.gamma[reports[i].0])))
            + sum(reports.len(), |i| sum(labels, |r| self.nu[reports[i].1][r] * self.contribution(i)[r]))
            + sum(events, |l| categorical(&self.nu[l], &self.log_prior))
            + sum(K, |k| {
                sum(labels, |r| {
                    self.mu_prior(r, &self.mu[k][r]) + sum(agents, |n| dirichlet(&self.mu[k][r], &self.xi[n][k][r]))
                })
            })
    }

    fn assert_matches(&self, found: &Self) {
        assert_close("psi", &found.psi, &self.psi, 1e-4);
        assert_close("gamma", &found.gamma, &self.gamma, 2e-4);
        assert_close("lambda", &found.lambda, &self.lambda, 5e-4);
        assert_close("nu", &found.nu, &self.nu, 3e-4);
    }
}

#[test]
fn a_round_of_visit_is_algorithm_1_and_no_update_lowers_the_bound() {
    for (seed, before, settings) in [
        (1, 0, ""),
        (2, 3, ""),
        (3, 1, "state_prior = 'uniform'\nprior.m_diagonal = 2.0\nprior.g0 = 2.0"),
        // The coupling of a link is then so large that its exponential would overflow.
        (4, 1, "prior.epsilon = 1e-50"),
    ] {
        let data = Data::random(seed, 16, 20, 3);
        let mut solo = Solo::new(&data, &format!("method = 'visit'\ncommunities = {K}\n{settings}"), before);
        let mut plain = Plain::read(&data, &mut solo);
        let pairs: Vec<_> =
            (0..16).flat_map(|n| (0..16).map(move |m| (n, m, 1.0))).filter(|pair| pair.0 != pair.1).collect();
        pairs.iter().for_each(|&(n, m, _)| plain.solve_pair(n, m));

        let (mut bound, reports) = (plain.bound(), data.reports.len());
        for update in ["psi", "gamma", "xi", "lambda", "nu"] {
            match update {
                "psi" => plain.psi = each(reports, |i| plain.psi_of(i)),
                "gamma" => {
                    plain.gamma = each(16, |n| {
                        plain.gamma_of(n, &(0..16).filter(|&m| m != n).map(|m| (m, 1.0)).collect::<Vec<_>>())
                    })
                }
                "xi" => plain.xi = each(16, |n| plain.xi_of(n)),
                "lambda" => plain.lambda = plain.lambda_of(&pairs),
                _ => plain.nu = plain.nu_of(&each(reports, |i| plain.contribution(i))),
            }
            let old = std::mem::replace(&mut bound, plain.bound());
            assert!(bound >= old - 1e-9, "{update} lowers the bound from {old} to {bound}");
        }

        let traced = solo.step().elbo.unwrap();
        plain.assert_matches(&Plain::read(&data, &mut solo));
        assert!((traced - bound).abs() < 0.01, "the trace has {traced} for {bound}");
        plain.assert_is_mode(&solo.mu(), &each(16, |n| n));
    }
}

#[test]
fn a_round_of_s_visit_is_algorithm_2_on_its_sample() {
    // A large h0 makes links as unlikely as in a large graph, where the non-links are solved by an approximation.
    for (improved, prior) in [(false, ""), (true, ""), (true, "prior.h0 = 20000.0")] {
        let data = Data::random(4, 24, 20, 3);
        let settings = format!(
            "method = 's-visit'\ncommunities = {K}\n{prior}\n[s_visit]\nagent_share = 0.4\nnon_links = 5\nkeep_contributions = {improved}\npool_mu = {improved}"
        );
        let mut solo = Solo::new(&data, &settings, 2);
        let mut plain = Plain::read(&data, &mut solo);
        let values = solo.settings.values();
        let sample = Sample::new(values.seed, Some(&values.s_visit), &solo.shard.sizes, 3);
        let agents: Vec<usize> = (0..24).filter(|&n| sample.has(n as u64)).collect();
        assert!((2..20).contains(&agents.len()));
        let (old, scale, rho) = (plain.clone(), 24.0 / agents.len() as f64, 3f64.powf(-0.55));
        let stepped = |old: &Matrix, new: &Matrix| {
            each(old.len(), |i| each(old[i].len(), |j| old[i][j] + rho * (new[i][j] - old[i][j])))
        };
        let mut contributions =
            if improved { solo.column::<f32>("contributions", 3, 3) } else { vec![vec![0.0; 3]; data.reports.len()] };

        let (mut pairs, mut gamma, mut positions) = (Vec::new(), old.gamma.clone(), Vec::new());
        for &n in &agents {
            sample.non_links(&solo.shard, &sample.pool_slots(&solo.shard), n, &mut positions);
            let (links, non_links) =
                (data.neighbours(n), positions.iter().map(|&position| sample.pool[position] as usize));
            assert!(positions.len() == 5 && non_links.clone().all(|m| m != n && !data.linked[n][m]));
            let partners: Vec<_> = links
                .iter()
                .map(|&m| (m, 1.0))
                .chain(non_links.map(|m| (m, (23 - links.len()) as f64 / 5.0)))
                .collect();
            partners.iter().for_each(|&(m, _)| plain.solve_pair(n, m));
            pairs.extend(partners.iter().map(|&(m, weight)| (n, m, scale * weight)));
            data.of(n).into_iter().for_each(|i| plain.psi[i] = plain.psi_of(i));
            gamma[n] = plain.gamma_of(n, &partners);
            plain.xi[n] = plain.xi_of(n);
            data.of(n).into_iter().for_each(|i| {
                contributions[i] =
                    plain.contribution(i).iter().map(|log| log * if improved { 1.0 } else { scale }).collect()
            });
        }
        plain.gamma = stepped(&old.gamma, &gamma);
        plain.lambda = stepped(&old.lambda, &plain.lambda_of(&pairs));
        plain.nu = if improved { plain.nu_of(&contributions) } else { stepped(&old.nu, &plain.nu_of(&contributions)) };

        solo.step();
        let found = Plain::read(&data, &mut solo);
        plain.assert_matches(&found);
        let log_prior = each(3, |r| {
            let learned = ((sum(data.events, |l| plain.nu[l][r]) + 1.0) / (data.events + 3) as f64).ln();
            let uniform = -3f64.ln();
            learned.clamp(old.log_prior[r].min(uniform), old.log_prior[r].max(uniform))
        });
        assert_close("the label prior", &vec![found.log_prior], &vec![log_prior], 1e-3);
        if !improved {
            plain.assert_is_mode(&solo.mu(), &agents);
            continue;
        }
        for k in 0..K {
            let count = |r: usize, y: usize| {
                scale * agents.iter().map(|&n| plain.xi[n][k][r][y] - old.mu[k][r][y]).sum::<f64>()
            };
            let worth = sum(3, |y| plain.prior.count(0, y, 3));
            let accuracy =
                (sum(3, |r| count(r, r)) + plain.prior.count(0, 0, 3)) / (sum(9, |i| count(i / 3, i % 3)) + worth);
            let pooled = |r: usize| {
                let counts = each(3, |y| count(r, y) + worth * if r == y { accuracy } else { (1.0 - accuracy) / 2.0 });
                normalised(counts).iter().map(|share| share * worth).collect()
            };
            assert_close("mu", &solo.mu()[k], &stepped(&old.mu[k], &each(3, pooled)), 1e-4);
        }
    }
}

proptest! {
    #![proptest_config(corroborate_testing::seeded(100))]

    #[test]
    fn the_gradient_for_mu_agrees_with_finite_differences(
        cells in prop::collection::vec((0.2f64..20.0, 0.2f64..20.0, -1.0f64..3.0), 2..7),
        agents in 1.0f64..500.0,
    ) {
        let (row, xi): (Vec<f64>, Vec<f64>) = cells.iter().map(|cell| (cell.0, cell.1)).unzip();
        let prior = LogNormal { mean: cells.iter().map(|cell| cell.2).collect(), variance: 0.7 };
        let objective = Objective { agents, logs: logs(&xi).iter().map(|log| agents * log).collect(), prior };
        for (j, slope) in objective.gradient(&row).into_iter().enumerate() {
            let at = |step: f64| objective.value(&each(row.len(), |i| row[i] + if i == j { step } else { 0.0 }));
            prop_assert!(((at(1e-5) - at(-1e-5)) / 2e-5 - slope).abs() < 1e-5 * agents.max(slope.abs()));
        }
        let mode = objective.maximise(row.clone());
        prop_assert!(objective.value(&mode) >= objective.value(&row));
        prop_assert!(objective.gradient(&mode).iter().zip(&mode).all(|(slope, x)| (slope * x).abs() < 1e-3 * agents), "{mode:?}");
    }
}
