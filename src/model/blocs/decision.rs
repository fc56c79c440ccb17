//! Decides which blocs are flagged, and which of their vote sets are coordinated.
//!
//! Each vote set is judged against the rest of its event, where other blocs count only as far as they seem honest. So
//! the suspicion of one bloc depends on that of the others, and it is found by iteration:
//!
//! 1. Suspect all blocs equally.
//! 2. Add up each bloc's evidence over all workers, and turn it into a Bayes factor and a new suspicion. Repeat this a
//!    few times.
//! 3. Measure the habits of the blocs that are suspicious so far, and test once more without what those explain.
//! 4. List the coordinated vote sets of the blocs whose probability of coordination is high enough to flag them.

use corroborate_core::error::Result;
use corroborate_core::math::fixed;
use corroborate_core::shard::keyed::{Keyed, Lookup, Senders, add};

use super::NO_BLOC;
use super::coordination::{CoordinatedVotes, CoordinationTest, RATES, RateEvidence, SIZE_CLASSES, Suspicion};
use super::search::{BlocPeers, Search};
use super::typical::TypicalAgent;
use super::votes::EventVotes;
use crate::Statistics;
use crate::settings::BlocSettings;

/// How often step 2 runs.
const PASSES: usize = 5;
/// The prior probabilities of the first two [`RATES`], given that a bloc is honest.
const HONEST_PRIOR: [f64; 2] = [0.9, 0.1];
/// The number of coordinating blocs that is expected before any evidence is seen, however many blocs are tested.
const PRIOR_EXPECTED: f64 = 0.02;
/// A bloc is suspicious if its probability of coordination is above this.
const SUSPICIOUS: f64 = 0.02;
/// If fewer coordinating blocs than this are expected after the second pass or a later one, the test ends early.
const MIN_EXPECTED: f64 = 1e-3;

/// What a bloc's evidence amounts to.
struct Assessment {
    /// The logarithm of the Bayes factor in favour of coordination.
    log_factor: f64,
    /// The posterior mean rate of contrary vote sets in each size class, at even prior odds.
    rates: [f32; SIZE_CLASSES],
}

impl Assessment {
    /// Averages over hypotheses about the bloc. An honest bloc has one of the low rates in all size classes. A ring has
    /// one of the high rates from some size class upwards, so that small sets made for cover do not clear it.
    fn of(evidence: &RateEvidence) -> Self {
        // Returns the log of a hypothesis's unnormalised posterior, and its rate in each size class.
        let hypothesis = |prior: f64, rate: usize, from: usize| {
            let rates: [usize; SIZE_CLASSES] = std::array::from_fn(|class| if class < from { 0 } else { rate });
            let logs = evidence.chunks(RATES.len()).zip(rates).map(|(class, rate)| fixed::to_real(class[rate]));
            (prior.ln() + logs.sum::<f64>(), rates.map(|rate| RATES[rate]))
        };
        let honest = HONEST_PRIOR.len();
        let each = 1.0 / ((RATES.len() - honest) * SIZE_CLASSES) as f64;
        let rings =
            (honest..RATES.len()).flat_map(|rate| (0..SIZE_CLASSES).map(move |from| hypothesis(each, rate, from)));
        let all: Vec<_> = (0..honest).map(|rate| hypothesis(HONEST_PRIOR[rate], rate, 0)).chain(rings).collect();
        let log_sum = |part: &[(f64, _)]| {
            let top = part.iter().map(|row| row.0).fold(f64::MIN, f64::max);
            top + part.iter().map(|row| (row.0 - top).exp()).sum::<f64>().ln()
        };
        let total = log_sum(&all);
        let rate = |class: usize| all.iter().map(|(log, rates)| (log - total).exp() * rates[class]).sum::<f64>() as f32;
        Self { log_factor: log_sum(&all[honest..]) - log_sum(&all[..honest]), rates: std::array::from_fn(rate) }
    }
}

/// The result of one pass of step 2.
struct Suspects {
    /// The suspicion of each bloc whose key this worker owns, and the workers that need it.
    owned: Keyed<Suspicion>,
    senders: Senders,
    /// The expected number of coordinating blocs in the job.
    expected: f64,
}

/// The result of testing some blocs.
#[derive(Default)]
pub struct Decision {
    /// The coordinated vote sets of flagged blocs on local events, sorted by event.
    pub found: Vec<CoordinatedVotes>,
    /// The suspicious blocs whose keys this worker owns. They include the flagged ones.
    pub suspicious: Keyed<u32>,
}

impl Suspects {
    fn suspicious(&self, settings: &BlocSettings) -> Keyed<u32> {
        let is_suspicious = |bloc: &Suspicion| f64::from(bloc.probability) > SUSPICIOUS.min(settings.sure);
        self.owned.iter().filter(|(_, bloc)| is_suspicious(bloc)).map(|(&bloc, _)| (bloc, 1)).collect()
    }
}

impl<P: BlocPeers> Search<'_, P> {
    /// Adds up the evidence of all workers, and assesses each bloc. `tested` is the number of blocs, which is the same
    /// in every pass, and is counted here if it is not known yet.
    ///
    /// The prior odds of coordination fall with the number of blocs that are tested, and rise with the number of other
    /// blocs that seem to coordinate.
    fn suspect(&mut self, evidence: Keyed<RateEvidence>, tested: &mut Option<u64>) -> Result<Suspects> {
        let (evidence, senders) = self.peers.sum_for_reply(evidence)?;
        let assessed: Vec<_> = evidence.into_iter().map(|(bloc, sums)| (bloc, Assessment::of(&sums))).collect();
        let tested = *tested.insert(tested.map_or_else(|| self.peers.count(assessed.len()), Ok)?) as f64;
        // A scope was picked from all the data, so its blocs must meet the same standard as if all had been tested.
        let tested = tested.max(self.scope.as_ref().map_or(0, |scope| scope.blocs_in_all) as f64);
        let chance = |bloc: &Assessment, expected: f64| 1.0 / (1.0 + tested / expected * (-bloc.log_factor).exp());
        let expected: i64 = assessed.iter().map(|(_, bloc)| fixed::from_real(chance(bloc, PRIOR_EXPECTED))).sum();
        let expected = fixed::to_real(expected.total(&mut self.peers)?);
        let suspicion = |(key, bloc): (u64, Assessment)| {
            let others = (expected - chance(&bloc, PRIOR_EXPECTED)).max(0.0);
            (key, Suspicion { rates: bloc.rates, probability: chance(&bloc, PRIOR_EXPECTED + others) as f32 })
        };
        Ok(Suspects { owned: assessed.into_iter().map(suspicion).collect(), senders, expected })
    }

    fn typical_agent(&mut self, votes: &EventVotes) -> Result<TypicalAgent> {
        let sums = TypicalAgent::sums(self.shard, votes, TypicalAgent::sample(self.shard, &self.keys.events));
        Ok(TypicalAgent::new(&sums.total(&mut self.peers)?))
    }

    /// Runs steps 1 to 4, but leaves the weights of the vote sets at 0. Also returns the number of blocs tested.
    pub(super) fn decide(&mut self, votes: &EventVotes, settings: &BlocSettings) -> Result<(Decision, u64)> {
        let typical = self.typical_agent(votes)?;
        let test = CoordinationTest::new(self.shard, votes, &typical, settings.slips);
        let mut suspicion = Lookup::default();
        let mut suspicious = Keyed::default();
        let tested = &mut None;
        for pass in 0..PASSES {
            let suspects = self.suspect(test.evidence(&suspicion, &Lookup::default()), tested)?;
            if pass > 0 && suspects.expected < MIN_EXPECTED {
                return Ok((Decision::default(), tested.unwrap_or(0)));
            }
            suspicious = suspects.suspicious(settings);
            suspicion = self.peers.reply(suspects.senders, suspects.owned)?;
        }
        if !self.any(!suspicious.is_empty())? {
            return Ok((Decision::default(), tested.unwrap_or(0)));
        }

        // A bloc that is suspicious for its votes on another worker may have only single votes here. They show its
        // habits.
        let suspicious = self.peers.look_up(suspicious, || votes.sources().filter(|&bloc| bloc != NO_BLOC))?;
        let (mut reports, mut events) = (Keyed::default(), Vec::new());
        for event in 0..votes.events() {
            for set in votes.sets(event).filter(|set| set.bloc() != NO_BLOC && suspicious.get(set.bloc()).is_some()) {
                add(&mut reports, set.bloc(), set.size() as i64);
                events.push(event);
            }
        }
        events.dedup();
        let reports = self.peers.totals_by_key(reports)?;
        let habits = self.peers.totals_by_key(test.habits(&suspicion, &reports, &events))?;
        let decided = self.suspect(test.evidence(&suspicion, &habits), tested)?;
        let suspicious = decided.suspicious(settings);
        let decided = self.peers.reply(decided.senders, decided.owned)?;
        let (found, _) = test.coordinated_sets(&suspicion, |bloc| f64::from(decided[bloc].probability) > settings.sure);
        Ok((Decision { found, suspicious }, tested.unwrap_or(0)))
    }

    /// Returns the coordinated vote sets on local events, with their weights, if all blocs are known to be flagged.
    pub(super) fn weigh_sets(&mut self, votes: &EventVotes, settings: &BlocSettings) -> Result<Vec<CoordinatedVotes>> {
        let typical = self.typical_agent(votes)?;
        let test = CoordinationTest::new(self.shard, votes, &typical, settings.slips);
        let mut suspicion = Lookup::default();
        let tested = &mut None;
        for _ in 0..PASSES {
            let suspects = self.suspect(test.evidence(&suspicion, &Lookup::default()), tested)?;
            suspicion = self.peers.reply(suspects.senders, suspects.owned)?;
        }
        let (mut found, records) = test.coordinated_sets(&suspicion, |_| true);
        let records = self.peers.totals_by_key(records)?;
        found.iter_mut().for_each(|set| set.weight = typical.weight_of_bloc(records[set.bloc], set.label));
        Ok(found)
    }
}
