//! Decides which blocs are flagged, and which of their vote sets are coordinated.
//!
//! Each vote set is judged against the rest of its event, where other blocs count only as far as they seem honest. So
//! the suspicion of one bloc depends on that of the others, and it is found by iteration:
//!
//! 1. Suspect all blocs equally.
//! 2. Add up each bloc's evidence over all workers, and turn it into a Bayes factor and a new suspicion. Repeat this a
//!    few times.
//! 3. Measure the habits of the blocs that are flagged so far, and test once more without what those explain.
//! 4. List the coordinated vote sets of the blocs that are still flagged, and weigh each by its bloc's track record.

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

impl<P: BlocPeers> Search<'_, P> {
    /// Adds up the evidence of all workers, and assesses each bloc. `tested` is the number of blocs, which is the same
    /// in every pass, and is counted here if it is not known yet.
    ///
    /// A bloc is flagged if its posterior probability exceeds `threshold`. The prior odds fall with the number of blocs
    /// that are tested, and rise with the number of other blocs that seem to coordinate.
    fn suspect(&mut self, evidence: Keyed<RateEvidence>, tested: &mut Option<u64>, threshold: f64) -> Result<Suspects> {
        let (evidence, senders) = self.peers.sum_for_reply(evidence)?;
        let assessed: Vec<_> = evidence.into_iter().map(|(bloc, sums)| (bloc, Assessment::of(&sums))).collect();
        let tested = *tested.insert(tested.map_or_else(|| self.peers.count(assessed.len()), Ok)?) as f64;
        let chance = |bloc: &Assessment, expected: f64| 1.0 / (1.0 + tested / expected * (-bloc.log_factor).exp());
        let expected: i64 = assessed.iter().map(|(_, bloc)| fixed::from_real(chance(bloc, PRIOR_EXPECTED))).sum();
        let expected = fixed::to_real(expected.total(&mut self.peers)?);
        let suspicion = |(key, bloc): (u64, Assessment)| {
            let others = (expected - chance(&bloc, PRIOR_EXPECTED)).max(0.0);
            let is_flagged = chance(&bloc, PRIOR_EXPECTED + others) > threshold;
            (key, Suspicion { rates: bloc.rates, is_flagged: is_flagged.into() })
        };
        Ok(Suspects { owned: assessed.into_iter().map(suspicion).collect(), senders, expected })
    }

    /// Returns the coordinated vote sets of flagged blocs on local events, sorted by event.
    pub(super) fn decide(&mut self, votes: &EventVotes, settings: &BlocSettings) -> Result<Vec<CoordinatedVotes>> {
        let typical = TypicalAgent::new(&TypicalAgent::sums(self.shard, votes).total(&mut self.peers)?);
        let test = CoordinationTest::new(self.shard, votes, &typical, settings.slips);
        let mut suspicion = Lookup::default();
        let mut flagged = Keyed::default();
        let tested = &mut None;
        for pass in 0..PASSES {
            let evidence = test.evidence(&suspicion, &Lookup::default());
            let Suspects { owned, senders, expected } = self.suspect(evidence, tested, settings.sure)?;
            if pass > 0 && expected < MIN_EXPECTED {
                return Ok(Vec::new());
            }
            flagged = owned.iter().filter(|(_, bloc)| bloc.is_flagged != 0).map(|(&bloc, _)| (bloc, 1u32)).collect();
            suspicion = self.peers.reply(senders, owned)?;
        }
        if !self.any(!flagged.is_empty())? {
            return Ok(Vec::new());
        }

        // A bloc that was flagged for its votes on another worker may have only single votes here. They show its
        // habits.
        let blocs = || votes.sources().filter(|&bloc| bloc != NO_BLOC);
        let flagged = self.peers.look_up(flagged, blocs)?;
        let mut reports = Keyed::default();
        blocs().filter(|&bloc| flagged.get(bloc).is_some()).for_each(|bloc| add(&mut reports, bloc, 1i64));
        let reports = self.peers.totals_by_key(reports)?;
        let habits = self.peers.totals_by_key(test.habits(&suspicion, &reports))?;
        let decided = self.suspect(test.evidence(&suspicion, &habits), tested, settings.sure)?;
        let decided = self.peers.reply(decided.senders, decided.owned)?;

        let (mut found, records) = test.coordinated_sets(&suspicion, &decided);
        let records = self.peers.totals_by_key(records)?;
        found.iter_mut().for_each(|set| set.weight = typical.weight_of_bloc(records[set.bloc], set.label));
        Ok(found)
    }
}
