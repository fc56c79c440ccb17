//! Which community each agent belongs to, and how much the graph counts in that. Both forms of C-VISIT use this.

use std::ops::Range;

use corroborate_core::kernel;
use corroborate_core::math::{self, Lanes, fixed};
use corroborate_core::shard::{Shard, Sizes};

use super::field;
use super::outliers::{self, OutlierSums};
use crate::blocs::start::Start;
use crate::settings::Values;
use crate::statistics::statistics;
use crate::{Column, Communities, Convergence, FROM_BLOCS, GraphModel, Per, ReportModel, Stage, Step, Sums, Widths};

/// With this share of outliers the graph has almost no effect, so the run does not wait for the coupling to finish
/// rising.
const GRAPH_IGNORED: f32 = 0.9;

/// The coupling strength g, from the schedule's value of log(1 + g). A neighbour's influence is about g / K, so g is
/// scaled up when there are more than ten communities.
pub fn coupling_strength(coupling: f32, communities: usize) -> f32 {
    coupling.exp_m1() * (communities as f32 / 10.0).max(1.0)
}

statistics! {
    /// The statistics from which [`Membership::learn`] estimates its global parameters. Each vector has a sum for each
    /// community, in which an agent counts by its phi.
    pub struct MembershipSums {
        outliers: OutlierSums,
        /// The link ends whose two agents are both in the community.
        inner_link_ends: Sums,
        link_ends: Sums,
        agents: Sums,
        /// The agents that have at least one report that is not coordinated.
        reporters: Sums,
    }
}

impl MembershipSums {
    pub fn zeros(communities: usize) -> Self {
        let [inner_link_ends, link_ends, agents, reporters] = std::array::from_fn(|_| vec![0; communities]);
        Self { outliers: OutlierSums::default(), inner_link_ends, link_ends, agents, reporters }
    }
}

/// phi of the local agents, and the global parameters of the graph.
pub struct Membership {
    pub values: Values,
    sizes: Sizes,
    /// The lanes in a row of `belief`.
    pub width: usize,
    /// phi: each agent's probability of each community, in 255ths.
    pub belief: Vec<u8>,
    /// Each community's share of the link ends (s).
    pub share: Vec<f32>,
    /// The logarithm of each community's number of agents with reports, plus one.
    pub log_size: Vec<f32>,
    /// The chance of a link between two members of each community. It is only reported.
    density: Vec<f64>,
    /// eta: the share of outliers, which are agents whose neighbours say nothing about their community.
    pub outliers: f32,
    /// 1 if the communities started from the blocs. The coupling then starts at its maximum.
    from_blocs: u8,
}

impl Membership {
    pub fn new(values: &Values, shard: &Shard) -> Self {
        let communities = values.communities;
        let width = math::width(values.communities);
        let even: Vec<u8> = (0..width).map(|k| if k < communities { (255 / communities) as u8 } else { 0 }).collect();
        Self {
            values: values.clone(),
            sizes: shard.sizes,
            width,
            belief: even.repeat(shard.local_agents()),
            share: vec![0.0; communities],
            log_size: vec![0.0; communities],
            density: vec![0.0; communities],
            outliers: outliers::MIN_SHARE,
            from_blocs: 0,
        }
    }

    /// A published belief has a byte for each community, so four communities share a word.
    pub fn widths(&self) -> Widths {
        Widths::of_beliefs(self.has_graph(), self.width / 4, self.values.communities.div_ceil(4))
    }

    pub fn has_graph(&self) -> bool {
        self.sizes.links > 0
    }

    /// log(1 + g) in a round. It rises slowly, so that the reports can shape the communities before the graph fixes
    /// them.
    pub fn coupling(&self, round: i32) -> f32 {
        let c = &self.values.c_visit;
        let start = if self.from_blocs > 0 { c.max_coupling } else { c.start_coupling };
        let scheduled = (start + c.ramp * f64::from(round.max(1) - 1)).min(c.max_coupling);
        coupling_strength(scheduled as f32, self.values.communities).ln_1p()
    }

    /// Publishes the beliefs of some local agents, for use in `round`.
    pub fn publish(&self, Step { tables, round, .. }: Step<'_>, agents: &[Range<usize>]) {
        if self.has_graph() {
            let published = bytemuck::cast_slice_mut(&mut tables.beliefs.local);
            let kernel = field::publish_beliefs(agents, &self.belief, published, self.coupling(round));
            math::dispatch(self.width, 0, kernel);
        }
    }

    /// Ends the agents' step. It adds the communities' sizes to `sums`, and publishes the new beliefs.
    pub fn end_pass(&self, step: Step<'_>, coordinated: &[u8], sums: &mut MembershipSums) {
        math::dispatch(self.width, 0, census(step.shard, &self.belief, coordinated, sums));
        self.publish_beliefs(step);
    }

    /// Updates the global parameters from the totals of the statistics. The result says whether the run may stop yet.
    pub fn learn(&mut self, round: i32, sums: &MembershipSums) -> Convergence {
        for k in 0..self.values.communities {
            let [inside, link_ends, size, reporters] =
                [sums.inner_link_ends[k], sums.link_ends[k], sums.agents[k], sums.reporters[k]].map(fixed::to_real);
            self.share[k] = (link_ends / (2 * self.sizes.links).max(1) as f64) as f32;
            self.log_size[k] = (reporters + 1.0).ln() as f32;
            self.density[k] = (inside / (size * (size - 1.0)).max(1.0)).min(1.0);
        }
        if Stage::of(round) == Stage::Iterate {
            self.outliers = outliers::newton_step(self.outliers, &sums.outliers, self.values.c_visit.stray_penalty);
        }
        if self.has_graph() && self.outliers < GRAPH_IGNORED && self.coupling(round) < self.coupling(i32::MAX) {
            Convergence::Warming
        } else {
            Convergence::Settling
        }
    }

    pub fn state(&mut self) -> Vec<Column<'_>> {
        vec![
            Column::new("belief", Per::Agent, &mut self.belief),
            Column::new("share", Per::Job, &mut self.share),
            Column::new("log_size", Per::Job, &mut self.log_size),
            Column::new("density", Per::Job, &mut self.density),
            Column::new(FROM_BLOCS, Per::Job, std::slice::from_mut(&mut self.from_blocs)),
            Column::new("strays", Per::Job, std::slice::from_mut(&mut self.outliers)),
        ]
    }

    pub fn communities(&self, report_model: ReportModel) -> Communities<'_> {
        Communities {
            report_model,
            link_density: if self.has_graph() { self.density.clone() } else { Vec::new() },
            graph_trust: self.has_graph().then(|| (1e3 * (1.0 - f64::from(self.outliers))).round() / 1e3),
            weights: Box::new(|agent, weights| self.weights(agent, weights)),
        }
    }

    /// Writes a local agent's phi, in 255ths.
    pub fn weights(&self, agent: usize, weights: &mut [f32]) {
        weights.iter_mut().zip(&self.belief[agent * self.width..]).for_each(|(weight, &byte)| *weight = byte.into());
    }
}

impl GraphModel for Membership {
    fn start_from_blocs(&mut self, start: &Start) {
        for (agent, row) in self.belief.chunks_exact_mut(self.width).enumerate() {
            for (byte, chance) in row.iter_mut().zip(start.belief(agent).unwrap_or_default()) {
                *byte = (255.0 * chance + 0.5) as u8;
            }
        }
        self.from_blocs = 1;
    }

    /// The beliefs are read in the next round, so they are published with that round's coupling.
    fn publish_beliefs(&self, Step { shard, tables, round }: Step<'_>) {
        self.publish(Step { shard, tables, round: round + 1 }, &shard.batches().collect::<Vec<_>>());
        tables.has_new_beliefs = self.has_graph();
    }
}

kernel!(
    /// Adds up `link_ends`, `agents` and `reporters` of [`MembershipSums`].
    fn census<L: Lanes>(shard: &Shard, beliefs: &[u8], coordinated: &[u8], sums: &mut MembershipSums) {
        for block in shard.blocks() {
            let (mut link_ends, mut agents, mut reporters) = (L::zero(), L::zero(), L::zero());
            for agent in block {
                let belief = L::byte_row(beliefs, agent).scale(1.0 / 255.0);
                link_ends = link_ends + belief.scale(shard.link_ends(agent).len() as f32);
                agents = agents + belief;
                let has_independent_report = coordinated[shard.reports.of(agent)].contains(&0);
                reporters = reporters + belief.scale(u8::from(has_independent_report).into());
            }
            fixed::add_lanes(link_ends, &mut sums.link_ends);
            fixed::add_lanes(agents, &mut sums.agents);
            fixed::add_lanes(reporters, &mut sums.reporters);
        }
    }
);
