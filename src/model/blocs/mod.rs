//! Finds groups of agents who coordinate their reports, so that a method can count each group as about one witness.
//!
//! The search runs before the first round. It depends only on the data and the seed, and in an update on the earlier
//! blocs. `docs/blocs.md` describes it for users.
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
//! - One search *flags* a bloc if it has more contrary vote sets than chance explains. In the result, a bloc is
//!   *flagged* if most searches agree on that. Only the coordinated vote sets of flagged blocs are discounted.
//! - A member of a flagged bloc is *flagged* itself if its own reports give enough evidence.
//! - A bloc is *isolated* if it makes many of its reports on events that no outsider reports on.
//! - The *typical agent* is the simple model of an honest reporter that blocs are compared with.
//! - A bloc's *core* is the members who are tested with it. It leaves out those with very few links inside the bloc.
//! - An *event cluster* is a set of events that the same agents keep reporting on.
//!
//! # Algorithm
//!
//! | step | modules |
//! | --- | --- |
//! | 1. Suggest blocs from the links and the known groups | `links` |
//! | 2. Suggest blocs from event clusters | `attendance`, `event_graph`, `backers` |
//! | 3. Send each report to the owner of its event, as a vote | `votes` |
//! | 4. Merge blocs that keep voting alike on the same events | `co_voting` |
//! | 5. Note the isolated blocs | `isolation` |
//! | 6. Test each bloc for coordination | `screen`, `typical`, `coordination`, `decision` |
//! | 7. Move agents into and out of the flagged blocs, and test again | `membership` |
//! | 8. Repeat that search, on large data only around suspicious blocs, and count the votes | `scope`, `agreement` |
//! | 9. Share one vote among the reports of each coordinated vote set, and judge each member | `flags` |
//! | 10. If each event has its own candidate labels, add blocs of agents who share their mistakes | `copying` |
//! | 11. Name the blocs | `names` |
//!
//! `progress` runs these steps in stages, between which `stored` can save the search. `propagation` finds clusters in
//! any `graph` by repeating a `sweep`, `merge` joins blocs and gives them their ids, and `matching` recognises a bloc
//! in another division of the agents.
//! Apart from all this, [`start`] uses large blocs to initialise a method's communities.
//!
//! Every worker runs the same code on its own shard. The steps are methods of [`Search`], which reaches the other
//! workers through the [`BlocPeers`] trait.

mod agreement;
mod attendance;
mod backers;
mod co_voting;
mod coordination;
mod copying;
mod decision;
mod event_graph;
mod flags;
mod graph;
mod isolation;
mod links;
mod matching;
mod membership;
mod merge;
mod names;
mod progress;
mod propagation;
mod scope;
mod screen;
mod search;
pub mod start;
mod stored;
mod sweep;
mod typical;
mod votes;

pub use coordination::{CoordinatedVotes, CoordinationTest};
use corroborate_core::shard::Ids;
pub use isolation::MIN_PRIVATE_REPORTS;
pub use progress::{Milestone, Progress, SearchStage};
pub use search::{BlocPeers, Owner, Search};
pub use stored::SERIALS;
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

/// The keys of the random numbers of the local agents and events. Each is a hash of the id, so it stays the same when
/// other ids come or go.
#[derive(Default)]
pub struct IdKeys {
    pub agents: Vec<u32>,
    pub events: Vec<u32>,
}

impl IdKeys {
    pub fn new(agents: &Ids, events: &Ids) -> Self {
        let [agents, events] = [agents, events].map(|ids| ids.iter().map(|id| id.stable_hash() as u32).collect());
        Self { agents, events }
    }
}

/// An agent is flagged if it has at least this much evidence. That is a likelihood ratio of about 20.
pub const MIN_EVIDENCE_TO_FLAG: f32 = 3.0;
/// In an update, a flagged agent is cleared only if its evidence falls below this.
pub const MIN_EVIDENCE_TO_STAY: f32 = 1.0;

/// A member of a flagged bloc, and what is held against it.
#[derive(Clone, Copy, Default)]
pub struct Member {
    /// Its local index.
    pub agent: u32,
    /// The natural logarithm of how much likelier its own reports are for a member of the bloc than for an outsider.
    /// It is 0 if they are not likelier.
    pub evidence: f32,
    pub is_flagged: bool,
    /// The number of searches that put it into a flagged bloc, and the number that were run. Both are 0 for a copier.
    pub agreeing_searches: u8,
    pub searches: u8,
}

/// One worker's part of the blocs.
#[derive(Clone)]
pub struct Blocs {
    /// The id of each local agent's bloc, or [`NO_BLOC`].
    pub of_agents: Vec<u32>,
    /// The number in the name of each local agent's bloc. It is 0 for a known group, and for an agent in no bloc.
    pub serials: Vec<u32>,
    /// How each local agent was found, if that is known.
    pub found_by: Vec<Option<FoundBy>>,
    /// Whether each local agent is in an isolated bloc.
    pub is_isolated: Vec<bool>,
    /// The local members of flagged blocs, sorted by agent.
    pub members: Vec<Member>,
    /// The coordinated vote sets on local events, sorted by event.
    pub coordinated: Vec<CoordinatedVotes>,
}

impl Blocs {
    /// Returns what is held against a local agent, if it is in a flagged bloc.
    #[inline]
    pub fn member(&self, agent: usize) -> Option<&Member> {
        self.members.binary_search_by_key(&(agent as u32), |member| member.agent).ok().map(|index| &self.members[index])
    }
}

/// What was known of the blocs before an update. A list may omit the zeros at its end. All are empty in a fresh run.
#[derive(Clone, Default)]
pub struct EarlierBlocs {
    /// [`Blocs::serials`] as they were, for each local agent.
    pub serials: Vec<u32>,
    /// The highest serial that has ever been given. It is the same on every worker.
    pub last_serial: u32,
    /// Whether each local agent was in a flagged bloc.
    pub was_member: Vec<bool>,
    /// Whether it was flagged itself.
    pub was_flagged: Vec<bool>,
}

impl EarlierBlocs {
    /// Renumbers the agents. `sources` has the old local index of each new local agent, if it had one.
    #[must_use]
    pub fn moved(self, sources: &[Option<u32>]) -> Self {
        fn column<T: Copy + Default>(old: &[T], sources: &[Option<u32>]) -> Vec<T> {
            let value = |source: &Option<u32>| source.and_then(|agent| old.get(agent as usize).copied());
            if old.is_empty() {
                Vec::new()
            } else {
                sources.iter().map(|source| value(source).unwrap_or_default()).collect()
            }
        }
        Self {
            serials: column(&self.serials, sources),
            was_member: column(&self.was_member, sources),
            was_flagged: column(&self.was_flagged, sources),
            ..self
        }
    }

    /// Returns the serial of a local agent's earlier bloc, or [`NO_BLOC`] if it had none.
    fn serial(&self, agent: usize) -> u32 {
        self.serials.get(agent).copied().filter(|&serial| serial > 0).unwrap_or(NO_BLOC)
    }

    fn was_member(&self, agent: usize) -> bool {
        self.was_member.get(agent) == Some(&true)
    }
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
