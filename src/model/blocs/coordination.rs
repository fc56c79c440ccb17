//! Computes the evidence that a bloc repeats one label against everyone else more often than chance explains.
//!
//! A unanimous vote set proves nothing, because honest agents often agree too. But then the other agents agree with
//! them. So each vote set of two or more is judged like this:
//!
//! 1. Estimate the event's truth from all its *other* reports. Another bloc's vote set counts fully if that bloc seems
//!    honest, and as about one vote if it is under suspicion.
//! 2. Compute the likelihood H of the set if its members are *honest*. They draw their labels from a distribution that
//!    is itself drawn around the typical agent's, which makes H a Dirichlet-multinomial probability.
//! 3. Compute its likelihood C if it is *contrary*. The members pick a wrong label and repeat it, except for a few
//!    *slips*.
//! 4. For each rate r in [`RATES`], add ln(1 − r + r C/H) to the bloc's evidence. This is the log-likelihood ratio
//!    between "a share r of the bloc's sets is contrary" and "none is".
//!
//! A set that is alone on its event contradicts nobody, so it is no evidence either way.
//!
//! A bloc may also have a *habit*: a bias that its members show even where few of them report, such as always
//! confusing two labels. The method learns such a bias by itself, so what a habit explains is not counted as evidence.
//!
//! Everything here runs on one worker. The module `decision` adds up the evidence and decides.

use bytemuck::{Pod, Zeroable};
use corroborate_core::math::special::ln_rising;
use corroborate_core::math::{Lanes, fixed};
use corroborate_core::shard::Shard;
use corroborate_core::shard::keyed::{Keyed, Lookup, add, pair};

use super::typical::{TrackRecord, TypicalAgent, weigh_labels};
use super::votes::{EventVotes, VoteSet};

/// The number of size classes of vote sets. They hold sizes 2 to 3, 4 to 7, and so on. The last has all larger sizes.
pub const SIZE_CLASSES: usize = 5;
/// The rates of contrary vote sets that are compared. The first two describe an honest bloc, and the rest a ring.
pub const RATES: [f64; 5] = [0.002, 0.02, 0.1, 0.3, 0.8];

/// The concentration, in reports, of an honest vote set's labels around the typical agent's. It is low, because an
/// event that is hard for one member is hard for all.
const HONEST_WEIGHT: f64 = 6.0;
/// The concentration, in reports, of a coordinated vote set's share of slips around its mean.
const SLIP_WEIGHT: f64 = 5.0;
/// An event's truth is modelled as one of this many *states*: its commonest labels, and one state for all other labels.
const STATES: usize = 8;
/// The factors of this many vote sets are multiplied before a logarithm is taken. Each is at least 1e-30, so their
/// product cannot underflow.
const FACTORS_AT_ONCE: usize = 8;
/// The rate of contrary sets that every bloc is suspected of at first. It makes each set count as about one vote.
const INITIAL_RATE: f32 = 0.1;
/// The prior odds that a vote set of a flagged bloc is coordinated.
const COORDINATED_ODDS: f64 = 4.0;
/// A bloc's habits are drawn towards the typical agent, who counts as `HABIT_PRIOR` reports. Each report that the bloc
/// has made in an oversized vote set adds `HABIT_DOUBT` to that.
const HABIT_PRIOR: f64 = 2.0;
const HABIT_DOUBT: f64 = 0.05;
/// The largest share of one wrong label that a habit can explain.
const MAX_HABIT: f64 = 0.75;
/// The concentration, in reports, of a vote set's labels around the habits of its bloc.
const HABIT_WEIGHT: f64 = 12.0;

/// A bloc's log-likelihood ratios from step 4, in fixed point: for each size class, one for each of [`RATES`].
pub type RateEvidence = [i64; SIZE_CLASSES * RATES.len()];

/// What is currently believed about a bloc.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Suspicion {
    /// The probability that a vote set is contrary, for each size class.
    pub rates: [f32; SIZE_CLASSES],
    /// The probability that the bloc coordinates its reports.
    pub probability: f32,
}

/// A vote set that was found to be coordinated.
#[derive(Clone, Copy, Default)]
pub struct CoordinatedVotes {
    /// The local index of the event.
    pub event: u32,
    pub bloc: u32,
    /// The label that the members have repeated.
    pub label: u32,
    /// The number of votes in the set, and how many of them give that label.
    pub size: u32,
    pub agreeing: u32,
    /// Whether the set is more likely contrary than honest.
    pub is_contrary: bool,
    /// The log odds that the set's single vote adds to the label.
    pub weight: f32,
}

/// Returns the log probability of a vote set's labels, in a fixed order, under a Dirichlet-multinomial distribution.
fn ln_probability(set: VoteSet<'_>, concentration: f64, mean: impl Fn(u32) -> f64) -> f64 {
    set.counts().map(|(label, count)| ln_rising(concentration * mean(label), count)).sum::<f64>()
        - ln_rising(concentration, set.size())
}

fn size_class(set: VoteSet<'_>) -> usize {
    (set.size().ilog2() as usize - 1).min(SIZE_CLASSES - 1)
}

/// A vote set of two or more, with its likelihoods. They are divided by a common factor, so that they fit in `f32`.
struct ScoredSet<'a> {
    set: VoteSet<'a>,
    majority: u32,
    /// The logarithm of the common factor.
    scale: f64,
    /// The likelihood under each state of the truth, if the members are honest.
    honest: [f32; STATES],
    /// The likelihood if the members pick a label in proportion to the labels' shares, and repeat it.
    together: f32,
    /// Whether the event has any other report, or a gold label.
    can_be_judged: bool,
}

impl ScoredSet<'_> {
    /// Returns the probability that a set of this bloc and size is contrary.
    fn rate(&self, suspicion: &Lookup<Suspicion>) -> f32 {
        suspicion.get(self.set.bloc()).map_or(INITIAL_RATE, |bloc| bloc.rates[size_class(self.set)])
    }

    /// Returns the likelihoods C and H of steps 3 and 2, given what the rest of the event says about the `truth`.
    fn likelihoods(&self, truth: &Posterior<'_>, typical: &TypicalAgent) -> [f64; 2] {
        if !self.can_be_judged {
            return [1.0; 2];
        }
        // A contrary set picks its label among the wrong ones only.
        let picked = truth.mean(|_, truth| match truth {
            Some(truth) if truth == self.majority => 0.0,
            _ => 1.0 / (1.0 - truth.map_or(0.0, |truth| typical.share(truth))),
        });
        [f64::from(self.together) * picked, truth.mean(|state, _| self.honest[state].into())]
    }

    /// Returns the factor by which this set changes the odds of each state of the truth.
    fn message(&self, suspicion: &Lookup<Suspicion>) -> [f64; STATES] {
        let rate = self.rate(suspicion);
        self.honest.map(|honest| ((1.0 - rate) * honest + rate * self.together).into())
    }
}

/// One event, with the vote sets on it that are to be judged.
struct ScoredEvent<'a> {
    event: usize,
    /// The label of each state. It is `None` for the last state, and for states that are not used.
    labels: [Option<u32>; STATES],
    /// The log odds of each state from the labels' shares, the gold label and the vote sets of size 1.
    base: [f64; STATES],
    sets: Vec<ScoredSet<'a>>,
}

impl<'a> ScoredEvent<'a> {
    /// `by_label` is scratch space.
    fn new(test: &CoordinationTest<'a>, event: usize, by_label: &mut Vec<(u32, f64)>) -> Self {
        let &CoordinationTest { shard, votes, typical, slips, .. } = test;
        let gold = shard.gold_of(event).map(u32::from);
        weigh_labels(votes, event, by_label);
        by_label.sort_by(|a, b| b.1.total_cmp(&a.1));
        let mut named = gold.into_iter().chain(by_label.iter().map(|row| row.0).filter(|&label| Some(label) != gold));
        let labels: [Option<u32>; STATES] = std::array::from_fn(|state| named.next().filter(|_| state < STATES - 1));
        let mut base = labels.map(|label| label.map_or(f64::NEG_INFINITY, |label| typical.ln_share(label)));
        let named_share: f64 = labels.iter().flatten().map(|&label| typical.share(label)).sum();
        base[STATES - 1] = (1.0 - named_share).max(1e-12).ln();
        if gold.is_some() {
            base[1..].fill(f64::NEG_INFINITY);
        }
        let mut sets = Vec::with_capacity(votes.sets(event).filter(|set| set.size() > 1).count());
        for set in votes.sets(event) {
            let majority = set.majority().0;
            if set.size() == 1 {
                let state = labels.iter().position(|&label| label == Some(majority));
                state.into_iter().for_each(|state| base[state] += typical.weight(majority));
                continue;
            }
            let under = |truth: Option<u32>| ln_probability(set, HONEST_WEIGHT, |label| typical.chance(truth, label));
            let unnamed = under(None);
            let honest = labels.map(|truth| if truth.is_some() { under(truth) } else { unnamed });
            let slipped = |label: u32| slips * typical.share(label) / (1.0 - typical.share(majority));
            let repeated = |label: u32| if label == majority { 1.0 - slips } else { slipped(label) };
            let together = typical.ln_share(majority) + ln_probability(set, SLIP_WEIGHT, repeated);
            let scale = honest.into_iter().fold(together, f64::max);
            let scaled = |log: f64| ((log - scale).exp() as f32).max(1e-30);
            let of_unnamed = scaled(unnamed);
            let honest = honest.map(|log| if log == unnamed { of_unnamed } else { scaled(log) });
            let can_be_judged = gold.is_some() || set.size() < votes.on(event).len();
            sets.push(ScoredSet { set, majority, scale, honest, together: scaled(together), can_be_judged });
        }
        Self { event, labels, base, sets }
    }

    /// Returns the odds of each state given all reports, scaled so that the greatest is 1.
    fn odds(&self, suspicion: &Lookup<Suspicion>) -> [f64; STATES] {
        let possible = || (0..STATES).filter(|&state| self.base[state] > f64::NEG_INFINITY);
        let multiply = |a: [f64; STATES], b: [f64; STATES]| std::array::from_fn(|state| a[state] * b[state]);
        let mut logs = self.base;
        for sets in self.sets.chunks(FACTORS_AT_ONCE) {
            let product = sets.iter().map(|scored| scored.message(suspicion)).fold([1.0; STATES], multiply);
            possible().for_each(|state| logs[state] += product[state].ln());
        }
        let top = logs.into_iter().fold(f64::MIN, f64::max);
        let mut odds = [0.0; STATES];
        possible().for_each(|state| odds[state] = (logs[state] - top).exp());
        odds
    }

    /// Returns the posterior of the truth after one set's `message` is taken out of the odds from `all` reports.
    fn posterior_without(&self, all: &[f64; STATES], message: [f64; STATES]) -> Posterior<'_> {
        let odds: [f64; STATES] = std::array::from_fn(|state| all[state] / message[state]);
        let scale = 1.0 / odds.iter().sum::<f64>();
        Posterior { labels: &self.labels, states: odds.map(|value| value * scale) }
    }

    /// Step 1. Lists each vote set with the posterior of the truth given the rest of the event.
    fn leave_one_out(&self, suspicion: &Lookup<Suspicion>) -> impl Iterator<Item = (&ScoredSet<'a>, Posterior<'_>)> {
        let all = self.odds(suspicion);
        self.sets.iter().map(move |scored| (scored, self.posterior_without(&all, scored.message(suspicion))))
    }
}

/// The probability of each state of an event's truth.
struct Posterior<'s> {
    labels: &'s [Option<u32>; STATES],
    states: [f64; STATES],
}

impl Posterior<'_> {
    /// Returns the expected value of a function of the state and its label.
    fn mean(&self, of: impl Fn(usize, Option<u32>) -> f64) -> f64 {
        let possible = (0..STATES).filter(|&state| self.states[state] > 0.0);
        possible.map(|state| self.states[state] * of(state, self.labels[state])).sum()
    }

    /// Returns the label of the most probable state.
    fn best(&self) -> Option<u32> {
        let best = (0..STATES).fold(0, |best, state| if self.states[state] > self.states[best] { state } else { best });
        self.labels[best]
    }
}

/// These stand in for the label in a [`habit_key`], to count all reports in ordinary sets and all in oversized sets.
const ORDINARY: u32 = 0xffff;
const OVERSIZED: u32 = 0xfffe;

/// Returns the key that counts a bloc's reports of `label` in ordinary sets, on events whose likeliest truth is
/// `truth`. A real label must be below [`OVERSIZED`].
fn habit_key(bloc: u32, truth: Option<u32>, label: u32) -> u64 {
    pair(bloc, truth.map_or(ORDINARY, |truth| truth % OVERSIZED) << 16 | label)
}

/// The likelihoods of one worker's vote sets. They are computed once, and reused while the suspicions change.
pub struct CoordinationTest<'a> {
    shard: &'a Shard,
    votes: &'a EventVotes,
    typical: &'a TypicalAgent,
    /// The mean share of a coordinated set that departs from its majority label.
    slips: f64,
    /// The local events on which some bloc has two votes or more.
    events: Vec<ScoredEvent<'a>>,
}

impl<'a> CoordinationTest<'a> {
    pub fn new(shard: &'a Shard, votes: &'a EventVotes, typical: &'a TypicalAgent, slips: f64) -> Self {
        let test = Self { shard, votes, typical, slips, events: Vec::new() };
        let events = (0..votes.events()).filter(|&event| votes.sets(event).any(|set| set.size() > 1));
        let by_label = &mut Vec::new();
        Self { events: events.map(|event| ScoredEvent::new(&test, event, by_label)).collect(), ..test }
    }

    /// Returns this worker's part of each bloc's evidence. `habits` has the totals of [`Self::habits`], or is empty.
    pub fn evidence(&self, suspicion: &Lookup<Suspicion>, habits: &Lookup<i64>) -> Keyed<RateEvidence> {
        let mut sums = Keyed::default();
        for (scored, posterior) in self.events.iter().flat_map(|event| event.leave_one_out(suspicion)) {
            let bloc = scored.set.bloc();
            let truth = posterior.best();
            let [contrary, mut honest] = scored.likelihoods(&posterior, self.typical);
            let count = |label: u32| habits.get(habit_key(bloc, truth, label)).map_or(0.0, |&count| count as f64);
            if count(ORDINARY) > 0.0 && scored.can_be_judged {
                let weight = HABIT_PRIOR + HABIT_DOUBT * count(OVERSIZED);
                let habit = |label: u32| {
                    let smoothed = count(label % OVERSIZED) + weight * self.typical.chance(truth, label);
                    let share = smoothed / (count(ORDINARY) + weight);
                    if truth == Some(label) { share } else { share.min(MAX_HABIT) }
                };
                honest = honest.max((ln_probability(scored.set, HABIT_WEIGHT, habit) - scored.scale).min(60.0).exp());
            }
            let row = sums.entry(bloc.into()).or_insert([0i64; _]);
            let excess = (contrary / honest).min(1e36) as f32 - 1.0;
            let logs = RATES.map(|rate| fixed::from_real(Lanes::ln(1.0 + rate as f32 * excess).into()));
            fixed::add(&mut row[size_class(scored.set) * RATES.len()..], &logs);
        }
        sums
    }

    /// Counts the labels that some blocs give in *ordinary* vote sets, by the truth that the other reports suggest.
    ///
    /// `bloc_reports` has the number of reports of each bloc to count, and `events` the local events on which they
    /// report. A set is ordinary if it is no larger than the bloc's share of all reports would make it, and otherwise
    /// *oversized*. For a bloc with a tenth of all reports, a set of up to 3 is ordinary on an event with 21 reports.
    pub fn habits(&self, suspicion: &Lookup<Suspicion>, bloc_reports: &Lookup<i64>, events: &[usize]) -> Keyed<i64> {
        let mut counts = Keyed::default();
        let by_label = &mut Vec::new();
        for &event in events {
            let judged =
                self.events.binary_search_by_key(&event, |scored| scored.event).ok().map(|at| &self.events[at]);
            let suspects = self.votes.sets(event).filter_map(|set| Some((set, *bloc_reports.get(set.bloc())?)));
            // A set that is alone on its event shows no habit. It still adds zeros, so that its keys are looked up.
            let has_others = i64::from(self.votes.sets(event).nth(1).is_some());
            let mut of_single_votes = None;
            let scored = judged.unwrap_or_else(|| of_single_votes.insert(ScoredEvent::new(self, event, by_label)));
            let all = scored.odds(suspicion);
            let others = self.votes.on(event).len() - 1;
            for (set, reports) in suspects {
                let majority = set.majority().0;
                let factor = || self.typical.weight(majority).exp();
                let single = |truth| if truth == Some(majority) { factor() } else { 1.0 };
                let message = match scored.sets.binary_search_by_key(&set.bloc(), |scored| scored.set.bloc()) {
                    Ok(position) => scored.sets[position].message(suspicion),
                    Err(_) => scored.labels.map(single),
                };
                let truth = scored.posterior_without(&all, message).best();
                let share = reports as f64 / self.shard.sizes.reports as f64;
                let is_ordinary = i64::from(set.size() as f64 <= 1.0 + share * others as f64);
                let size = set.size() as i64;
                let labels = set.counts().map(|(label, count)| (label % OVERSIZED, is_ordinary * count as i64));
                let totals = [(ORDINARY, is_ordinary * size), (OVERSIZED, (1 - is_ordinary) * size)];
                for (label, count) in labels.chain(totals) {
                    add(&mut counts, habit_key(set.bloc(), truth, label), has_others * count);
                }
            }
        }
        counts
    }

    /// Returns the coordinated vote sets of the flagged blocs, sorted by event, and this worker's part of
    /// each bloc's track record on them. The weights of the sets are left at 0.
    ///
    /// A set is coordinated if one repeated label explains it better than independent typical agents do.
    pub fn coordinated_sets(
        &self,
        suspicion: &Lookup<Suspicion>,
        is_flagged: impl Fn(u32) -> bool,
    ) -> (Vec<CoordinatedVotes>, Keyed<TrackRecord>) {
        let (mut found, mut records) = (Vec::new(), Keyed::default());
        let is_flagged = |scored: &ScoredSet<'_>| is_flagged(scored.set.bloc());
        for event in self.events.iter().filter(|event| event.sets.iter().any(is_flagged)) {
            for (scored, posterior) in event.leave_one_out(suspicion).filter(|(scored, _)| is_flagged(scored)) {
                let set = scored.set;
                let independent = posterior.mean(|_, truth| {
                    let logs = set.counts().map(|(label, n)| n as f64 * self.typical.chance(truth, label).ln());
                    (logs.sum::<f64>() - scored.scale).min(60.0).exp()
                });
                let (label, agreeing) = (scored.majority, set.majority().1 as u32);
                if COORDINATED_ODDS * f64::from(scored.together) > independent && agreeing > 1 {
                    let [contrary, honest] = scored.likelihoods(&posterior, self.typical);
                    let rate = f64::from(scored.rate(suspicion));
                    let is_contrary = scored.can_be_judged && rate * contrary > (1.0 - rate) * honest;
                    let (event, bloc, size) = (event.event as u32, set.bloc(), set.size() as u32);
                    found.push(CoordinatedVotes { event, bloc, label, size, agreeing, is_contrary, weight: 0.0 });
                    let is_right = posterior.mean(|_, truth| f64::from(truth == Some(label)));
                    let terms = [is_right, self.typical.share(label), 1.0];
                    let [right, by_chance, reports] = terms.map(|term| fixed::from_real(term * f64::from(size)));
                    add(&mut records, bloc, TrackRecord { right, by_chance, reports });
                }
            }
        }
        (found, records)
    }
}
