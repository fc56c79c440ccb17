//! Every setting, with its default and range. `configs/default.toml` explains them to users.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{Form, MAX_COMMUNITIES, Method};
use crate::Descriptor;

/// The name of a setting, its value, and the values that it may have.
type Bounded = (String, f64, RangeInclusive<f64>);

/// Declares a section of the settings. Each field has a default, and a number may also have a range.
macro_rules! section {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$doc:meta])* $field:ident: $type:ty = $default:expr $(, in $range:expr)?;)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name { $($(#[$doc])* pub $field: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl $name {
            /// The fields that have a range, each with the prefix before its name.
            fn bounded(&self, _prefix: &str) -> Vec<Bounded> {
                vec![$($(([_prefix, stringify!($field)].concat(), self.$field.into(), $range),)?)*]
            }
        }
    };
}

/// How likely each label is before any report is seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum StatePrior {
    /// Learned from the data.
    #[default]
    Learned,
    /// Equal for all labels, as the paper assumes.
    Uniform,
}

section! {
    /// All settings, not necessarily checked. The names of the fields are the keys of the configuration file.
    pub struct Values {
        method: Method = Method::default();
        communities: usize = 10;
        rounds: Option<u32> = None;
        tolerance: f64 = 1e-3, in 0.0..=1.0;
        seed: u64 = 0;
        #[serde(alias = "state-prior")]
        state_prior: StatePrior = StatePrior::default();
        independent: bool = false;
        form: Form = Form::default();
        count_repeats: bool = false;
        keep_rare_labels: bool = false;
        default_skill: Option<f64> = None;
        prior: Prior = Prior::default();
        c_visit: CVisit = CVisit::default();
        s_visit: SVisit = SVisit::default();
        blocs: BlocSettings = BlocSettings::default();
        dawid_skene: DawidSkene = DawidSkene::default();
        mace: Mace = Mace::default();
        zero_based_skill: ZeroBasedSkill = ZeroBasedSkill::default();
    }
}

section! {
    /// The hyper-parameters of the VISIT paper, under the paper's names.
    pub struct Prior {
        /// The concentration of an agent's community weights.
        alpha: f64 = 0.1, in 1e-4..=1e6;
        /// Pseudo-counts of links and of non-links inside a community.
        g0: f64 = 1.0, in 1e-4..=1e12;
        h0: f64 = 1.0, in 1e-4..=1e12;
        /// The chance of a link between communities.
        epsilon: f64 = 1e-10, in 1e-50..=0.5;
        /// M, the prior mean of log mu, on the diagonal of a confusion matrix and off it.
        m_diagonal: f64 = 2.5, in -5.0..=10.0;
        m_off_diagonal: Option<f64> = None;
        /// V, the prior covariance of log mu, is this number times the identity.
        v: f64 = 0.7, in 1e-4..=100.0;
    }
}

impl Prior {
    /// exp(M): the pseudo-count of `label` being reported when `truth` holds, among `labels` labels.
    pub fn count(&self, truth: usize, label: usize, labels: usize) -> f64 {
        // With more than six labels, the wrong ones share the total that five would have. Otherwise the prior would say
        // that agents are nearly always wrong, and would outweigh all their reports.
        let default = 2f64.exp() * f64::min(1.0, 5.0 / (labels - 1) as f64);
        if truth == label { self.m_diagonal.exp() } else { self.m_off_diagonal.map_or(default, f64::exp) }
    }
}

section! {
    pub struct CVisit {
        /// Before any report is seen, how much likelier the right label is than one wrong label.
        prior_odds: f64 = 4.0, in 1.0..=1e4;
        /// How many reports those odds are worth in a community's accuracy.
        prior_weight: f64 = 10.0, in 1e-4..=1e6;
        /// How many of an agent's own reports its community's matrix is worth, for each true label.
        concentration: f64 = 50.0, in 1.0..=1e6;
        /// The weakest pull of a community's rows towards a matrix with a single accuracy, in reports for each label.
        least_pull: f64 = 3.0, in 1e-2..=1e6;
        /// How strongly the label prior is drawn to uniform where the labels are about equally common.
        label_smoothing: f64 = 10.0, in 0.0..=1e9;
        /// The share of a message that is kept from the round before.
        damping: f64 = 0.3, in 0.0..=0.99;
        /// log(1 + g), where g is the coupling strength, starts at `start_coupling`. It rises by `ramp` in each round,
        /// up to `max_coupling`.
        start_coupling: f64 = 0.05, in 1e-3..=10.0;
        ramp: f64 = 0.02, in 1e-4..=10.0;
        max_coupling: f64 = 1.0, in 1e-3..=10.0;
        /// The penalty on the share of outliers. The whole graph is ignored only if that gains this much
        /// log-likelihood.
        stray_penalty: f64 = 30.0, in 0.0..=1e15;
        /// The share of agents that publish a new belief in a round.
        sweep_share: f64 = 0.6, in 0.01..=1.0;
        /// Start the communities from the blocs if those are large. The coupling then starts at its maximum.
        bloc_start: bool = true;
        /// Use a simpler model if the fit contradicts the votes, and never let the label prior overrule an event's only
        /// report.
        keep_meaning: bool = true;
        /// The random starts to try on small data with a graph.
        starts: u32 = 16, in 1.0..=64.0;
    }
}

section! {
    pub struct SVisit {
        /// The share of agents sampled in a round.
        agent_share: f64 = 0.25, in 1e-6..=1.0;
        /// The non-links sampled for each of them.
        non_links: u32 = 10, in 1.0..=1000.0;
        /// The step size of round t, counted from 0, is (t + `step_delay`)^-`step_decay`.
        step_delay: f64 = 1.0, in 1.0..=1e6;
        step_decay: f64 = 0.55, in 0.0..=1.0;
        /// Keep each report's last contribution to nu, in place of scaling the sample.
        keep_contributions: bool = true;
        /// Move mu towards the pooled counts, in place of the Laplace step.
        pool_mu: bool = true;
        /// After this many rounds the sample grows until it has all agents; 0 keeps its size.
        grow_after: u32 = 40;
        /// Start the communities from the blocs and their reports, in place of the graph alone.
        bloc_start: bool = true;
    }
}

section! {
    /// The search for blocs, and the test of whether they are coordinated.
    pub struct BlocSettings {
        /// Also look for blocs in who reports on what.
        attendance: bool = true;
        /// A bloc is flagged if its probability of being coordinated is above this.
        sure: f64 = 0.8, in 0.01..=1.0;
        /// The mean share of a coordinated bloc's members who depart from its majority label.
        slips: f64 = 0.1, in 0.001..=0.45;
        /// The most searches that vote on who is flagged.
        searches: u32 = 25, in 1.0..=99.0;
        /// With up to this many reports and links, the whole search is repeated. With more, it is repeated only around
        /// the suspicious blocs.
        whole_search_rows: u64 = 250_000;
    }
}

section! {
    pub struct DawidSkene {
        /// Add the agents' past counts to those from the votes in the first round, in place of using them alone.
        add_past: bool = false;
    }
}

section! {
    pub struct Mace {
        /// Variational Bayes, in place of EM.
        variational: bool = true;
        /// Under variational Bayes, the pseudo-counts of knowing and of spamming.
        knowing: f64 = 0.5, in 1e-4..=1e6;
        spamming: f64 = 0.5, in 1e-4..=1e6;
    }
}

section! {
    pub struct ZeroBasedSkill {
        /// In each round, a skill moves this share of the way towards the agent's measured accuracy.
        rate: f64 = 1.0, in 0.0..=2.0;
        /// Every `decay_every` rounds, the rate is multiplied by `decay`.
        decay_every: u32 = 20, in 1.0..=1e9;
        decay: f64 = 0.5, in 0.0..=1.0;
        /// How far above chance every skill starts.
        head_start: f64 = 1e-5, in 0.0..=1.0;
    }
}

impl Values {
    /// Every setting that has a range. Those whose type or range is out of the ordinary are listed first.
    pub(super) fn ranges(&self) -> Vec<Bounded> {
        let min_rounds = Descriptor::of(self.method).min_rounds;
        let special = vec![
            ("communities".into(), self.communities as f64, 1.0..=MAX_COMMUNITIES as f64),
            ("rounds".into(), self.rounds.unwrap_or(1).into(), min_rounds.into()..=1e9),
            ("default_skill".into(), self.default_skill.unwrap_or(0.0), -1e30..=1e30),
            ("prior.m_off_diagonal".into(), self.prior.m_off_diagonal.unwrap_or(0.0), -5.0..=10.0),
        ];
        [
            special,
            self.bounded(""),
            self.prior.bounded("prior."),
            self.c_visit.bounded("c_visit."),
            self.s_visit.bounded("s_visit."),
            self.blocs.bounded("blocs."),
            self.mace.bounded("mace."),
            self.zero_based_skill.bounded("zero_based_skill."),
            self.dawid_skene.bounded("dawid_skene."),
        ]
        .concat()
    }
}
