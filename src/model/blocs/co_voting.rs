//! Merges blocs that vote on the same events, with the same majority label, far more often than chance explains.
//!
//! Such blocs must be tested as one. Otherwise the pieces of a ring would confirm each other's labels.
//!
//! 1. Find each bloc's *main* vote sets: those that are at least half as large as the set that its average vote is in.
//!    This ignores scattered reports that are made for cover.
//! 2. Sample the main vote sets, so that the work is linear in the number of reports.
//! 3. For each sampled set, note which more active blocs have a main set with the same majority label on that event.
//! 4. Merge each bloc into the one whose presence is hardest to explain by chance.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::keyed::{Keyed, Lookup, add, pair, unpair};

use super::NO_BLOC;
use super::merge::Offers;
use super::search::{BlocPeers, Search, both_halves, log_likelihood_ratio};
use super::votes::{EventVotes, VoteSet};

/// The limit on how often the steps are repeated.
const MAX_LEVELS: u64 = 4;
/// About how many of a bloc's vote sets are sampled.
const SAMPLE_SIZE: f64 = 48.0;
/// The limit on the other vote sets that a sampled one is compared with.
const MAX_COMPARISONS: usize = 24;
/// The other bloc must agree with at least this many of the sampled sets, and with this share of them.
const MIN_AGREEMENTS: i64 = 3;
const MIN_SHARE: f64 = 0.2;
/// That share must be this many times what chance would give, with this log-likelihood ratio.
const MIN_LIFT: f64 = 2.0;
const MIN_EVIDENCE: f64 = 10.0;

/// A bloc's number of reports, and the sum of the squared sizes of its vote sets.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Activity {
    reports: i64,
    squares: i64,
}

fn activity(votes: &EventVotes) -> Keyed<Activity> {
    let mut sums = Keyed::default();
    for set in (0..votes.events()).flat_map(|event| votes.sets(event)).filter(|set| set.bloc() != NO_BLOC) {
        let size = set.size() as i64;
        add(&mut sums, set.bloc(), Activity { reports: size, squares: size * size });
    }
    sums
}

/// Where a bloc has its main vote sets.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Presence {
    /// How many of those sets are sampled.
    sampled: i64,
    /// The number of all agents' reports on the events of those sets.
    event_reports: i64,
}

/// Steps 1 to 3. Returns the presence of each bloc, and the agreements of each pair of a bloc and a more active one.
/// `keys` has the key of each local event's random numbers.
fn compare(
    votes: &EventVotes,
    keys: &[u32],
    activity: &Lookup<Activity>,
    random: Random,
) -> (Keyed<Presence>, Keyed<i64>) {
    let (mut presence, mut agreements) = (Keyed::default(), Keyed::default());
    // Each main vote set of one event, with the reports of its bloc and whether it is sampled.
    let mut main = Vec::<(VoteSet<'_>, i64, bool)>::new();
    for (event, &key) in keys.iter().enumerate() {
        let draw = random.keyed(key.into()).uniform();
        let event_reports = votes.on(event).len() as i64;
        main.clear();
        for set in votes.sets(event).filter(|set| set.bloc() != NO_BLOC) {
            let Activity { reports, squares } = activity[set.bloc()];
            let size = set.size() as f64;
            if 2.0 * size * reports as f64 >= squares as f64 {
                let is_sampled = draw * (reports as f64) < SAMPLE_SIZE * size;
                add(&mut presence, set.bloc(), Presence { sampled: is_sampled.into(), event_reports });
                main.push((set, reports, is_sampled));
            }
        }
        if !main.iter().any(|&(_, _, is_sampled)| is_sampled) {
            continue;
        }
        main.sort_unstable_by_key(|&(set, reports, _)| std::cmp::Reverse((reports, set.bloc())));
        let labels: Vec<u32> = main.iter().map(|(set, ..)| set.majority().0).collect();
        for (position, (set, ..)) in main.iter().enumerate().filter(|&(_, &(_, _, is_sampled))| is_sampled) {
            for other in (0..position.min(MAX_COMPARISONS)).filter(|&other| labels[other] == labels[position]) {
                add(&mut agreements, pair(set.bloc(), main[other].0.bloc()), 1);
            }
        }
    }
    (presence, agreements)
}

impl<P: BlocPeers> Search<'_, P> {
    /// Merges the blocs that vote together, and updates the local agents' `blocs` and the `votes`.
    pub(super) fn merge_co_voters(&mut self, votes: &mut EventVotes, blocs: &mut [u32], random: Random) -> Result<()> {
        for level in 0..MAX_LEVELS {
            let old = blocs.to_vec();
            if !self.merge_co_voters_once(votes, blocs, random.keyed(u64::MAX - level))? {
                break;
            }
            self.move_votes(votes, &old, blocs)?;
        }
        Ok(())
    }

    /// Runs steps 1 to 4. Returns whether any blocs have merged.
    fn merge_co_voters_once(&mut self, votes: &EventVotes, blocs: &mut [u32], random: Random) -> Result<bool> {
        let activity = self.peers.totals_by_key(activity(votes))?;
        let (presence, agreements) = compare(votes, &self.keys.events, &activity, random);
        drop(activity);
        let mut agreements = self.peers.sum_by_key(agreements)?;
        agreements.retain(|_, count| *count >= MIN_AGREEMENTS);
        let presence = self.peers.sum_by_key(presence)?;
        let presence = self.peers.look_up(presence, || both_halves(&agreements))?;
        let mut offers = Offers::default();
        for (&key, &count) in &agreements {
            let (bloc, other) = unpair(key);
            let trials = presence[bloc].sampled as f64;
            let share = count as f64 / trials;
            let chance = presence[other].event_reports as f64 / self.shard.sizes.reports as f64;
            let evidence = log_likelihood_ratio(trials, share, chance);
            if share >= MIN_SHARE.max(MIN_LIFT * chance) && evidence >= MIN_EVIDENCE {
                offers.add(bloc, other, evidence as f32);
            }
        }
        self.merge(offers, blocs)
    }
}
