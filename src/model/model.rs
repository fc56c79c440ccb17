//! What a method implements: the steps of a round, and the optional traits that only some methods need.

use corroborate_core::error::Result;
use corroborate_core::shard::{Accumulator, Shard};
use serde::{Deserialize, Serialize};

use crate::blocs::start::Start;
use crate::events::EventSums;
use crate::{Collectives, Column, Confusions, Evidence, Packed, Revisable, SharedTables, Sums, Widths, add_votes};

/// The part of a fit that a round belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// Finds the first communities from the graph alone. Only VISIT and S-VISIT have these rounds.
    FindCommunities,
    /// A single round that sets nu to its starting value, which is usually each label's share of the votes.
    Initialise,
    /// The method's own updates. Only these rounds appear in the trace and count towards the limit on rounds.
    Iterate,
}

impl Stage {
    /// The number of the round of [`Stage::Initialise`]. Earlier rounds are negative, and later ones count from 1.
    pub const INITIAL_ROUND: i32 = 0;

    pub fn of(round: i32) -> Self {
        match round {
            ..Self::INITIAL_ROUND => Self::FindCommunities,
            Self::INITIAL_ROUND => Self::Initialise,
            _ => Self::Iterate,
        }
    }
}

/// What a step works on.
pub struct Step<'a> {
    pub shard: &'a Shard,
    pub tables: &'a mut SharedTables,
    pub round: i32,
}

impl Step<'_> {
    pub fn stage(&self) -> Stage {
        Stage::of(self.round)
    }

    /// A copy to pass to another function, after which this step can be used again.
    pub fn reborrow(&mut self) -> Step<'_> {
        Step { shard: self.shard, tables: self.tables, round: self.round }
    }
}

/// One method's state on one shard, and the steps that update it. Only `agents` and `events` are required.
pub trait Model: Estimates + Send {
    /// The widths of the shared tables that the method needs besides nu.
    fn widths(&self) -> Widths {
        Widths::default()
    }

    /// Takes the place of [`Self::agents`] before [`Stage::Iterate`]. By default, each report casts one vote.
    fn initialise(&mut self, step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed {
        add_votes(&mut evidence.cells, step.shard);
        Packed::default()
    }

    /// Updates the local agents, and adds the evidence of their reports. Returns statistics for [`Self::globals`].
    fn agents(&mut self, step: Step<'_>, evidence: &mut Evidence<Accumulator>) -> Packed;

    /// Updates nu of the local events from their total evidence. Returns statistics for [`Self::globals`].
    fn events(&mut self, step: Step<'_>, evidence: &Evidence<Sums>) -> Packed;

    /// Updates the parameters that all shards share, from the totals of the statistics of the two steps before.
    /// Every shard gets the same totals, and must reach the same values.
    ///
    /// The default has no such parameters. It expects `events` to be what `events::settle` returns.
    fn globals(&mut self, _round: i32, _agents: Packed, events: Packed) -> Outcome {
        events.unpack::<EventSums>().outcome()
    }

    /// Runs after the last round. A method that keeps something else in the table of nu turns it into probabilities.
    fn finish(&mut self, _step: Step<'_>, _peers: &mut dyn Collectives) -> Result<()> {
        Ok(())
    }

    /// Everything that a checkpoint must save between two rounds, apart from the shared tables.
    fn state(&mut self) -> Vec<Column<'_>> {
        Vec::new()
    }

    /// This model, if it uses the graph.
    fn graph_model(&mut self) -> Option<&mut dyn GraphModel> {
        None
    }

    /// This model, if it can be updated with new reports.
    fn revisable(&mut self) -> Option<&mut dyn Revisable> {
        None
    }
}

/// What a driver calls, so that it need not know about stages or optional traits.
impl dyn Model {
    pub fn first_round(&mut self) -> i32 {
        Stage::INITIAL_ROUND - self.graph_model().map_or(0, |model| model.community_rounds())
    }

    /// Runs the first step of a round.
    pub fn run_sweep(&mut self, step: Step<'_>) -> Packed {
        self.graph_model().map(|model| model.sweep(step)).unwrap_or_default()
    }

    /// Runs the second step of a round. `swept` holds the totals of the statistics of the first.
    pub fn run_agents(&mut self, step: Step<'_>, evidence: &mut Evidence<Accumulator>, swept: Packed) -> Packed {
        if let Some(model) = self.graph_model() {
            model.after_sweep(step.round, swept);
        }
        if step.stage() == Stage::Iterate { self.agents(step, evidence) } else { self.initialise(step, evidence) }
    }
}

/// A model in which agents publish a *belief* about their community, which their neighbours read.
pub trait GraphModel {
    /// The number of rounds in [`Stage::FindCommunities`].
    fn community_rounds(&self) -> i32 {
        0
    }

    /// Takes its first communities from the blocs. The driver calls this before the first round.
    fn start_from_blocs(&mut self, _start: &Start) {}

    /// Switches to another random start before the first round. A new model has draw 0. See [`crate::starts`].
    fn start_from_draw(&mut self, _draw: u32) {}

    /// Whether the rounds need [`Self::sweep`]. The driver saves a barrier if they do not.
    fn has_sweep(&self) -> bool {
        false
    }

    /// An extra step at the start of a round, for work that other shards must see before [`Model::agents`].
    fn sweep(&mut self, _step: Step<'_>) -> Packed {
        Packed::default()
    }

    /// Receives the totals of the statistics that [`Self::sweep`] returned.
    fn after_sweep(&mut self, _round: i32, _totals: Packed) {}

    /// Publishes the beliefs of all local agents as they are at the end of the step's round. The driver calls this
    /// after it has overwritten [`Model::state`], for example from a checkpoint.
    fn publish_beliefs(&self, step: Step<'_>);
}

/// What a fitted model can say besides nu. Every method of this trait is optional.
pub trait Estimates {
    fn communities(&self) -> Option<Communities<'_>> {
        None
    }

    /// The method's own parameters of a local agent, such as GLAD's ability.
    fn agent_parameters(&self, _shard: &Shard, _tables: &SharedTables, _agent: usize) -> Vec<f64> {
        Vec::new()
    }

    /// Further parameters of a local agent, one for each label of the matrix, such as MACE's chances in spam.
    fn agent_parameters_by_label(&self, _shard: &Shard, _tables: &SharedTables, _agent: usize) -> Vec<f64> {
        Vec::new()
    }

    /// The method's own parameters of a local event, such as GLAD's log beta.
    fn event_parameters(&self, _tables: &SharedTables, _event: usize) -> Vec<f64> {
        Vec::new()
    }

    /// The log-likelihood of all reports under the fit. The shard must hold all the data.
    fn log_likelihood(&self, _shard: &Shard) -> Option<f64> {
        None
    }
}

/// The communities that a model has found.
pub struct Communities<'a> {
    pub report_model: ReportModel,
    /// The chance of a link between two members of each community. It is empty without a graph.
    pub link_density: Vec<f64>,
    /// The share of agents that report like their neighbours, if the method estimates it.
    pub graph_trust: Option<f64>,
    pub weights: AgentWeights<'a>,
}

/// A function that writes a local agent's weight in each community, up to a common factor.
pub type AgentWeights<'a> = Box<dyn Fn(usize, &mut [f32]) + 'a>;

/// How the members of each community report.
pub enum ReportModel {
    /// A confusion matrix for each community (mu).
    Confusions(Confusions),
    /// For each community, the chance that a report is right, and how many reports that estimate is worth.
    Accuracies(Vec<(f32, f32)>),
}

/// The result of a round, from which the driver decides whether to stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// The probability that moved from one label to another, averaged over the events.
    pub change: f64,
    /// The evidence lower bound, for a method that computes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub elbo: Option<f64>,
    #[serde(skip)]
    pub convergence: Convergence,
}

/// What a small change in a round means.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Convergence {
    /// It means nothing yet, because the method is still following a schedule.
    Warming,
    /// It means that the fit has converged.
    #[default]
    Settling,
    /// The fit is complete whatever the change, because more rounds would give the same result.
    Exact,
}
