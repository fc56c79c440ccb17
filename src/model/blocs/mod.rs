//! Finds groups of agents who coordinate their reports, so that a method can count each group as about one witness.
//!
//! The search runs once, before the first round, and depends only on the data and the seed. `docs/blocs.md` describes
//! it for users.
//!
//! # Terms
//!
//! - A *bloc* is a group of agents who are tightly linked, report on the same events, share their mistakes, or are in
//!   a *known group* that the user has named. An agent is in at most one bloc.
//! - A bloc's *id* is the global index of its first member. Members of known groups come before all others. While blocs
//!   are still changing, each has a provisional *number* instead.
//! - A *vote* is a report in which the agent has been replaced by its bloc.
//! - A *vote set* is one bloc's votes on one event, and its *majority label* is the commonest label in it. If five
//!   members say "open" and one says "closed", the vote set has size 6 and the majority label "open".
//! - A vote set is *coordinated* if its members have repeated one label instead of judging the event independently.
//!   It is *contrary* if that label is probably wrong, judging by the other reports on the event.
//! - A bloc is *flagged* if it has more contrary vote sets than chance explains. Only the coordinated vote sets of
//!   flagged blocs are discounted.
//! - The *typical agent* is the simple model of an honest reporter that blocs are compared with.
//! - A bloc's *core* is the members who are tested with it. It leaves out those with very few links inside the bloc.
//! - An *event cluster* is a set of events that the same agents keep reporting on.
//!
//! # Algorithm
//!
//! | step | modules |
//! | --- | --- |
//! | 1. Suggest blocs from the links and the known groups, and separately from event clusters | `links`, `attendance` |
//! | 2. Send each report to the owner of its event, as a vote | `votes` |
//! | 3. Merge blocs that keep voting alike on the same events | `co_voting` |
//! | 4. Test each bloc for coordination | `typical`, `coordination`, `decision` |
//! | 5. Move agents into and out of the flagged blocs, and test again | `membership` |
//! | 6. Share one vote among the reports of each coordinated vote set | `screen` |
//! | 7. If each event has its own candidate labels, add blocs of agents who share their mistakes | `copying` |
//!
//! `progress` runs these steps in stages, between which `stored` can save the search. `propagation` finds clusters in
//! any `graph` by repeating a `sweep`, and `merge` joins blocs and gives them their ids.
//! Apart from all this, [`start`] uses large blocs to initialise a method's communities.
//!
//! Every worker runs the same code on its own shard. The steps are methods of [`Search`], which reaches the other
//! workers through the [`BlocPeers`] trait.

mod attendance;
mod co_voting;
mod coordination;
mod copying;
mod decision;
mod graph;
mod links;
mod membership;
mod merge;
mod progress;
mod propagation;
mod screen;
mod search;
pub mod start;
mod stored;
mod sweep;
mod typical;
mod votes;

pub use coordination::{CoordinatedVotes, CoordinationTest};
pub use progress::{Progress, SearchStage};
pub use search::{BlocPeers, Owner, Search};
pub use typical::TypicalAgent;
pub use votes::{EventVotes, Vote};

/// Stands in for the bloc of an agent that is in none.
pub const NO_BLOC: u32 = u32::MAX;

/// The kind of evidence that put an agent into its bloc.
#[derive(Clone, Copy, PartialEq)]
pub enum FoundBy {
    /// Its links, or a known group.
    Links,
    /// The events that it reports on.
    Attendance,
    /// The mistakes that it shares with others.
    Copying,
}

/// One worker's part of the blocs.
#[derive(Clone)]
pub struct Blocs {
    /// The id of each local agent's bloc, or [`NO_BLOC`].
    pub of_agents: Vec<u32>,
    /// How each local agent was found, if that is known.
    pub found_by: Vec<Option<FoundBy>>,
    /// The coordinated vote sets on local events, sorted by event.
    pub coordinated: Vec<CoordinatedVotes>,
}

/// The result of the search on one worker.
pub struct Screened {
    pub blocs: Blocs,
    /// The weights of the local reports that are coordinated, sorted by report.
    pub weights: Vec<CoordinatedWeight>,
}

/// How much a coordinated report counts.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct CoordinatedWeight {
    /// The report's position in the shard.
    pub report: u32,
    /// Its share of the bloc's single vote. If four members give the majority label, each of them has 0.25.
    pub part: f32,
    /// The log odds that it adds to its label. This is 0 for copiers, because their bloc's skill is not estimated.
    pub weight: f32,
}
