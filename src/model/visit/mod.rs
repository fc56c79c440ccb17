//! VISIT and S-VISIT: Algorithms 1 and 2 of J. Yang, J. Wang and W. P. Tay, "Using Social Network Information in
//! Community-based Bayesian Truth Discovery" (IEEE TSIPN, 2019).
//!
//! Both fit seven sets of variational parameters, and each set has one function that updates it. A round calls them
//! in the order of this table. The equation numbers are the paper's.
//!
//! | function | file | updates | in VISIT | in S-VISIT |
//! | --- | --- | --- | --- | --- |
//! | `update_phi` | `agents.rs` | the community that an agent acts in towards another agent | (19), (20) | the same |
//! | `update_psi` | `agents.rs` | the community that an agent acts in for one report | (21) | the same |
//! | `update_gamma` | `agents.rs` | an agent's weights for the communities | (22) | (34), (35) |
//! | `update_xi` | `agents.rs` | an agent's confusion counts in each community | (28) | the same |
//! | `update_nu` | `globals.rs` | the probability of each label being an event's true one | (26) | (38) |
//! | `update_lambda` | `globals.rs` | a community's counts of links and non-links | (14), (15) | (37) |
//! | `update_mu` | `globals.rs` | a community's confusion parameters | (30), (32) | (39), (40) |
//!
//! The paper updates lambda before nu. Neither reads the other, so the order makes no difference.
//!
//! In the equations, n and m are agents, l is an event, k is one of K communities, r is a true label, and y is a
//! reported label. Ψ is the digamma function. pi is an agent's true community weights, omega its true confusion
//! matrix, and beta a community's true link density. The *belief* that an agent publishes is its E log pi.
//!
//! In the paper, S-VISIT updates a random sample of the agents in each round (`sample.rs`), and moves gamma, lambda and
//! nu only by a step size rho. VISIT is the special case in which rho is 1 and the sample has every agent and pair.
//!
//! The paper does not say where to start, and `start.rs` has our choice. `docs/methods.md` lists all departures from
//! the paper.

mod agents;
mod globals;
pub mod laplace;
mod pairs;
pub mod sample;
mod start;

use agents::AgentSums;
use corroborate_core::error::{Error, Result};
use corroborate_core::math;
use corroborate_core::remedy::METHOD;
use corroborate_core::shard::{Accumulator, Shard, Sizes};
use sample::{Sample, SampleSums};

use crate::blocs::start::Start;
use crate::events::{self, EventSums, LabelPrior, Rule, SumMode};
use crate::settings::Values;
use crate::{
    Column, Communities, Confusions, Convergence, Descriptor, Dimensions, Estimates, Evidence, Footprint, GraphModel,
    LINK_SHARE, Model, Outcome, Packed, Per, ReportModel, SharedTables, Stage, Statistics, Step, Sums, Widths,
    add_votes,
};

pub(crate) const VISIT: Descriptor = Descriptor {
    check: check_size,
    visits_all_pairs: true,
    ..Descriptor::new(|values, shard, _| Box::new(Visit::new(values, shard, false)), footprint)
};

pub(crate) const S_VISIT: Descriptor = Descriptor {
    default_rounds: 200,
    // The alternative is a start that ignores the reports, so even blocs with one report for each cell are a gain.
    bloc_start: |values| values.s_visit.bloc_start.then_some(1.0),
    ..Descriptor::new(|values, shard, _| Box::new(Visit::new(values, shard, true)), footprint)
};

fn footprint(size: Dimensions) -> Footprint {
    let report = 4.0 * (size.communities + size.labels);
    Footprint { report, belief: 4.0 * size.belief_lanes, ..Footprint::with_communities(size) }
}

/// With a graph, VISIT visits every pair of agents, so it accepts at most this many.
const MAX_AGENTS: u64 = 5000;

fn check_size(sizes: &Sizes) -> Result<()> {
    if sizes.links > 0 && sizes.agents > MAX_AGENTS {
        return Err(Error::settings(format!(
            "visit works on every pair of agents and takes at most {MAX_AGENTS}, but there are {}; \
             give {METHOD} s-visit, or the default c-visit",
            sizes.agents
        )));
    }
    Ok(())
}

/// The state of either algorithm on one shard. phi and xi are too large to store, so they are recomputed when needed.
struct Visit {
    values: Values,
    sizes: Sizes,
    /// Whether this is S-VISIT.
    is_stochastic: bool,
    /// The lanes in a row of `gamma`.
    width: usize,
    /// A row for each local agent. Until [`Stage::Initialise`] ends, it holds the probability of each community.
    gamma: Vec<f32>,
    /// K values for each local report.
    psi: Vec<f32>,
    /// Each report's evidence from the last round that sampled its agent. It is empty unless S-VISIT keeps them.
    contributions: Vec<f32>,
    /// G and H of each community.
    lambda: Vec<[f64; 2]>,
    mu: Confusions,
    label_prior: LabelPrior,
    /// The number of sweeps over the graph in [`Stage::FindCommunities`].
    sweeps: i32,
    /// Each community's share of the link ends, during [`Stage::FindCommunities`].
    link_share: Vec<f32>,
    /// The expected number of agents in each community, during [`Stage::Initialise`].
    community_sizes: Vec<f32>,
    /// The number of agents divided by the number sampled in this round, or 0 if the sample is empty.
    scale: f64,
    /// E log pi of the agents that non-links are drawn from in this round, as rows of lanes.
    pool: Vec<f32>,
}

impl Visit {
    fn new(values: &Values, shard: &Shard, is_stochastic: bool) -> Self {
        let communities = values.communities;
        let labels = shard.sizes.labels;
        let width = math::width(communities);
        let mut visit = Self {
            values: values.clone(),
            sizes: shard.sizes,
            is_stochastic,
            width,
            gamma: start::random_beliefs(values, shard, width),
            psi: vec![0.0; shard.reports.len() * communities],
            contributions: Vec::new(),
            lambda: vec![[values.prior.g0, values.prior.h0]; communities],
            mu: Confusions::new(communities, labels, |_, truth, label| values.prior.count(truth, label, labels)),
            label_prior: LabelPrior::new(values.state_prior, labels),
            link_share: vec![0.0; communities],
            community_sizes: Vec::new(),
            pool: Vec::new(),
            scale: 1.0,
            sweeps: start::SWEEPS,
        };
        if visit.keeps_contributions() {
            let of = |&label: &u16| {
                (0..labels).map(move |truth| values.prior.count(truth, label.into(), labels).ln() as f32)
            };
            visit.contributions = shard.reports.labels.iter().flat_map(of).collect();
        }
        visit
    }

    fn keeps_contributions(&self) -> bool {
        self.is_stochastic && self.values.s_visit.keep_contributions
    }

    fn pools_mu(&self) -> bool {
        self.is_stochastic && self.values.s_visit.pool_mu
    }

    fn has_graph(&self) -> bool {
        self.sizes.links > 0
    }

    /// rho: how far the parameters move towards their new values in a round.
    fn step_size(&self, round: i32) -> f64 {
        let s = &self.values.s_visit;
        if self.is_stochastic { (f64::from(round - 1) + s.step_delay).powf(-s.step_decay) } else { 1.0 }
    }

    fn sample(&self, round: i32) -> Sample {
        Sample::new(self.values.seed, self.is_stochastic.then_some(&self.values.s_visit), &self.sizes, round)
    }

    /// Publishes E log pi of all local agents.
    fn publish(&self, shard: &Shard, tables: &mut SharedTables) {
        if self.has_graph() {
            math::dispatch(self.width, 0, pairs::publish_beliefs(self, shard, tables));
        }
    }
}

impl Model for Visit {
    fn widths(&self) -> Widths {
        Widths::of_beliefs(self.has_graph(), self.width, self.values.communities)
    }

    fn initialise(&mut self, step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        let Step { shard, tables, round } = step;
        if Stage::of(round) == Stage::FindCommunities {
            return start::sweep(self, shard, tables, 2 * round + 1).pack();
        }
        add_votes(&mut evidence.cells, shard);
        let pairs = math::dispatch(self.width, 0, start::count_pairs(self, shard, tables));
        self.publish(shard, tables);
        pairs.pack()
    }

    /// Updates phi, psi, gamma and xi.
    fn agents(&mut self, Step { shard, tables, round }: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        let sample = &self.sample(round);
        let step = Step { shard, tables, round };
        let sums = math::dispatch(self.width, 0, agents::pass(self, step, &mut evidence.cells, sample));
        if self.keeps_contributions() {
            let kernel = agents::send_contributions(&self.contributions, shard, &mut evidence.cells);
            math::dispatch(math::NARROW, shard.sizes.labels, kernel);
        }
        sums.pack()
    }

    /// Updates nu.
    fn events(&mut self, step: Step<'_>, evidence: &Evidence<Sums>) -> Packed {
        match step.stage() {
            Stage::FindCommunities => Packed::default(),
            Stage::Initialise => events::settle(step, &evidence.cells, Rule::Shares, SumMode::Plain).pack(),
            Stage::Iterate => self.update_nu(step, &evidence.cells).pack(),
        }
    }

    /// Updates lambda and mu.
    fn globals(&mut self, round: i32, agents: Packed, events: Packed) -> Outcome {
        match Stage::of(round) {
            Stage::FindCommunities => start::set_link_share(self, agents.unpack()),
            Stage::Initialise => {
                self.update_lambda(&agents.unpack(), 1.0);
                // The label prior starts from the votes. If it were then learned freely, it would drift together with
                // mu until one label had all events. So VISIT keeps it, and S-VISIT only lets it become more even,
                // which undoes the effect of many agents who favour the same label.
                self.label_prior.learn(&events.unpack::<EventSums>().events_by_label(), 1.0);
            }
            // No agent was sampled, so there is nothing to learn from.
            Stage::Iterate if self.scale == 0.0 => {}
            Stage::Iterate => {
                let agents: AgentSums = agents.unpack();
                let events: EventSums = events.unpack();
                self.update_lambda(&agents.pairs, self.step_size(round));
                let elbo = (!self.is_stochastic).then(|| self.lower_bound(&agents, &events));
                self.update_mu(&agents.confusions, self.step_size(round));
                if self.is_stochastic {
                    self.label_prior.learn_towards_uniform(&events.events_by_label());
                }
                // A sample moves few events. So a small change means nothing until each agent has been sampled about
                // five times.
                let is_early = self.is_stochastic && f64::from(round) * self.values.s_visit.agent_share < 5.0;
                let convergence = if is_early { Convergence::Warming } else { Convergence::Settling };
                return Outcome { elbo, convergence, ..events.outcome() };
            }
        }
        Outcome { convergence: Convergence::Warming, ..Outcome::default() }
    }

    fn state(&mut self) -> Vec<Column<'_>> {
        vec![
            Column::new("gamma", Per::Agent, &mut self.gamma),
            Column::new("psi", Per::Report, &mut self.psi),
            Column::new("contributions", Per::Report, &mut self.contributions),
            Column::new("lambda", Per::Job, &mut self.lambda),
            Column::new("mu", Per::Job, &mut self.mu.counts),
            Column::new(LINK_SHARE, Per::Job, &mut self.link_share),
            self.label_prior.column(),
        ]
    }

    fn graph_model(&mut self) -> Option<&mut dyn GraphModel> {
        Some(self)
    }
}

impl GraphModel for Visit {
    /// Each of these rounds has two sweeps: one in [`Self::sweep`] and one in [`Model::initialise`].
    fn community_rounds(&self) -> i32 {
        if self.has_graph() { self.sweeps / 2 } else { 0 }
    }

    fn start_from_blocs(&mut self, start: &Start) {
        start::from_blocs(self, start);
    }

    fn has_sweep(&self) -> bool {
        true
    }

    fn sweep(&mut self, Step { shard, tables, round }: Step<'_>) -> Packed {
        match Stage::of(round) {
            Stage::FindCommunities => start::sweep(self, shard, tables, 2 * round).pack(),
            Stage::Initialise => start::adopt_beliefs(self, shard).pack(),
            Stage::Iterate => self.sample(round).publish(shard, tables, self.values.communities).pack(),
        }
    }

    fn after_sweep(&mut self, round: i32, totals: Packed) {
        match Stage::of(round) {
            Stage::FindCommunities => start::set_link_share(self, totals.unpack()),
            Stage::Initialise => start::set_community_sizes(self, totals.unpack()),
            Stage::Iterate => {
                let sample: SampleSums = totals.unpack();
                self.scale = if sample.agents > 0 { self.sizes.agents as f64 / sample.agents as f64 } else { 0.0 };
                self.pool = sample.pool_rows(self.values.communities, self.width);
            }
        }
    }

    fn publish_beliefs(&self, Step { shard, tables, round }: Step<'_>) {
        match Stage::of(round) {
            Stage::FindCommunities => {
                drop(math::dispatch(self.width, 0, start::publish(self, shard, tables, 2 * round + 1)))
            }
            _ => self.publish(shard, tables),
        }
    }
}

impl Estimates for Visit {
    fn communities(&self) -> Option<Communities<'_>> {
        Some(Communities {
            report_model: ReportModel::Confusions(self.mu.clone()),
            link_density: self.lambda.iter().filter(|_| self.has_graph()).map(|[g, h]| g / (g + h)).collect(),
            graph_trust: None,
            weights: Box::new(|agent, out| out.copy_from_slice(&self.gamma[agent * self.width..][..out.len()])),
        })
    }
}
