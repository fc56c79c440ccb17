//! The facts about a method that are needed before its model exists, and the decisions that follow from them.

use clap::ValueEnum;
use corroborate_core::error::{Error, Result};
use corroborate_core::math;
use corroborate_core::remedy::{FORM, METHOD};
use corroborate_core::shard::{MAX_LABELS, Shard, Sizes};

use crate::Model;
use crate::settings::{Form, Method, Settings, Values};

/// For each local event, its reports as the agent's global index and the label, sorted by agent.
pub type EventReports = Vec<Vec<(u32, u16)>>;

type Build = fn(&Values, &Shard, EventReports) -> Box<dyn Model>;

/// Everything that the rest of the program knows about one method. [`Descriptor::of`] looks it up.
///
/// Each method's file declares one as a constant. It starts from `Descriptor::new` and sets the fields that differ.
pub struct Descriptor {
    /// Creates the model for one shard. The last argument is empty unless `needs_event_reports` is set.
    pub build: Build,
    /// Estimates the model's memory, so that a run that cannot fit is refused before it starts.
    pub footprint: fn(Dimensions) -> Footprint,
    /// Refuses data that the method cannot handle, or not in reasonable time.
    pub check: fn(&Sizes) -> Result<()>,
    /// The note that `compare` prints when it has to leave the method out.
    pub why_left_out: &'static str,
    /// Whether the method learns only from gold labels, so that a run without any is refused.
    pub needs_gold: bool,
    /// Whether `build` needs each event's list of reports.
    pub needs_event_reports: bool,
    /// Whether the method also works in the candidates form. Every method works with a matrix.
    pub takes_candidates: bool,
    /// The fewest rounds that the user may ask for. It is 0 if the starting point is a useful result by itself.
    pub min_rounds: u32,
    pub default_rounds: u32,
    /// Whether an agent has one accuracy, and no confusion matrix.
    pub has_one_accuracy: bool,
    /// Whether nu is simply each label's share of the votes, unless the user gives the agents' skills. Only
    /// such a method takes them.
    pub is_plain_vote: bool,
    /// Whether a round visits every pair of agents, so that its work does not follow the size of the input.
    pub visits_all_pairs: bool,
    /// Whether the method can start from the agents' past counts, if the user gives them.
    pub takes_past_counts: bool,
    /// Whether the model is [`Revisable`](crate::Revisable). Such a method discounts coordinated reports.
    pub is_revisable: bool,
    /// Whether the method needs only the sum of the neighbours' beliefs, so that they can be streamed.
    pub sums_beliefs: bool,
    /// If the method is to start from the blocs, the reports that a bloc needs for each cell of its confusion table.
    pub bloc_start: fn(&Values) -> Option<f64>,
    /// The number of random starts to try on small data. See [`crate::starts`].
    pub random_starts: fn(&Values) -> u32,
}

impl Descriptor {
    /// A method without special needs. There is no default for its memory, because a wrong estimate goes unnoticed.
    pub(crate) const fn new(build: Build, footprint: fn(Dimensions) -> Footprint) -> Self {
        Self {
            build,
            footprint,
            check: |_| Ok(()),
            why_left_out: "too large for this method",
            needs_gold: false,
            needs_event_reports: false,
            takes_candidates: false,
            min_rounds: 1,
            default_rounds: 100,
            has_one_accuracy: false,
            is_plain_vote: false,
            visits_all_pairs: false,
            takes_past_counts: false,
            is_revisable: false,
            sums_beliefs: false,
            bloc_start: |_| None,
            random_starts: |_| 1,
        }
    }
}

/// The sizes that a model's memory depends on.
#[derive(Clone, Copy)]
pub struct Dimensions {
    pub agents: f64,
    /// The labels of the matrix. It is 2 in the candidates form.
    pub labels: f64,
    pub communities: f64,
    /// The number of communities, rounded up to the width of a row of lanes.
    pub lanes: f64,
    /// The same as `lanes` if there is a graph to publish beliefs over, and otherwise 0.
    pub belief_lanes: f64,
}

/// The bytes that a model keeps.
#[derive(Default)]
pub struct Footprint {
    /// For each local agent.
    pub agent: f64,
    /// For each local report.
    pub report: f64,
    /// For each published belief.
    pub belief: f64,
    /// For each local event, and for each replica of an event.
    pub event: f64,
    /// In each worker, however small its shard is.
    pub fixed: f64,
    /// The number of community weights in an agent's row of the results.
    pub output_weights: f64,
}

impl Footprint {
    /// A method that keeps at most one number for each agent, and works on one confusion matrix at a time.
    pub(crate) fn minimal(size: Dimensions) -> Self {
        Self { agent: 4.0, fixed: 32.0 * size.labels * size.labels, ..Self::default() }
    }

    /// A method that keeps a row of community weights for each agent, and a confusion matrix for each community.
    pub(crate) fn with_communities(size: Dimensions) -> Self {
        let fixed = size.labels * size.labels * (32.0 * size.communities + 12.0 * size.lanes);
        Self { agent: 4.0 * size.lanes, fixed, output_weights: size.communities, ..Self::default() }
    }
}

/// The memory of the model that the settings ask for, on data of the given sizes and form.
pub fn footprint(settings: &Settings, sizes: &Sizes, form: Form) -> Footprint {
    let communities = settings.values().communities;
    let lanes = math::width(communities) as f64;
    (settings.descriptor().footprint)(Dimensions {
        agents: sizes.agents as f64,
        labels: if form == Form::Matrix { sizes.labels as f64 } else { 2.0 },
        communities: communities as f64,
        lanes,
        belief_lanes: if sizes.links > 0 { lanes } else { 0.0 },
    })
}

/// The automatic form is always a matrix up to the first number of labels, and never a matrix above the second.
pub const MATRIX_LABELS: [usize; 2] = [12, 64];
/// Between those two numbers, a matrix is used if there are this many reports for each of its cells.
const REPORTS_PER_CELL: u64 = 20;

/// Chooses between the matrix and the candidates form, or refuses data that the method cannot handle.
pub fn admit(settings: &Settings, sizes: &Sizes) -> Result<Form> {
    let Values { method, form, .. } = settings.values();
    let Descriptor { check, takes_candidates, .. } = settings.descriptor();
    check(sizes)?;
    let labels = sizes.labels;
    let others = Method::value_variants().iter().filter(|&&other| Descriptor::of(other).takes_candidates);
    let others = others.map(Method::to_string).collect::<Vec<_>>().join(", ");
    let are_many = labels > MATRIX_LABELS[1]
        || labels > MATRIX_LABELS[0] && sizes.reports < REPORTS_PER_CELL * (labels * labels) as u64;
    match form {
        Form::Matrix if labels > MAX_LABELS => Err(Error::settings(format!(
            "there are {labels} labels, and a matrix takes at most {MAX_LABELS}; leave out {FORM}"
        ))),
        _ if !takes_candidates && (labels > MAX_LABELS || *form == Form::Candidates) => Err(Error::settings(format!(
            "{method} needs a whole confusion matrix, of at most {MAX_LABELS} labels, and there are {labels}; {others} work on candidates, so give {METHOD} one of them"
        ))),
        Form::Auto => Ok(if takes_candidates && are_many { Form::Candidates } else { Form::Matrix }),
        form => Ok(*form),
    }
}
