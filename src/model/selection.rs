//! Compares C-VISIT with the simpler variants, and chooses which of them gives the labels.
//!
//! Gold decides if there is any. Otherwise C-VISIT is used unless it [contradicts the votes](super::runaway::check),
//! and the confidence of an event is lowered where the other variants disagree.

use corroborate_core::error::Result;
use corroborate_core::math::{argmax, fixed};
use corroborate_core::shard::Shard;
use serde::Serialize;

use super::events::settle_by_softmax;
use super::runaway::{self, Contradiction, Votes};
use super::variants::{Ballots, QUICK, THOROUGH, Variant, VoteWeigher, weight_of_vote};
use super::{Calibrated, Calibration, Collectives, Revisable, SharedTables, Sums, add_votes, count_votes};

const NO_RIVAL: u16 = u16::MAX;

/// How the other variants disagree with the chosen one on an event.
#[derive(Clone, Copy)]
struct Dissent {
    /// The position of the label that one of them prefers, or [`NO_RIVAL`].
    rival: u16,
    /// How many of them prefer another label.
    variants: u8,
}

/// Which variant gives the labels, and how the variants compare. It appears in `summary.json`.
#[derive(Serialize)]
pub struct Selection {
    pub chosen: Variant,
    /// Where C-VISIT contradicts the votes, if it does.
    #[serde(skip)]
    pub contradiction: Option<Contradiction>,
    pub gold_events: u64,
    /// For each of [`Variant::ALL`], how many gold events it gets right when their labels are hidden.
    pub right: [f64; 3],
    /// The number of events on which another variant prefers another label. Gold events are not counted.
    pub disputed: u64,
    /// One entry for each local event.
    #[serde(skip)]
    dissent: Vec<Dissent>,
    /// The log odds of each local report, if a variant other than C-VISIT was chosen.
    #[serde(skip)]
    pub weights: Vec<f32>,
}

impl Selection {
    /// The position of the label that another variant prefers for a local event, if there is one.
    pub fn rival(&self, event: usize) -> Option<usize> {
        Some(self.dissent[event].rival).filter(|&position| position != NO_RIVAL).map(usize::from)
    }
}

/// Computes the total evidence of one variant at a time, so that only one set of totals is in memory.
struct Variants<'a> {
    shard: &'a Shard,
    model: &'a dyn Revisable,
    tables: &'a mut SharedTables,
    peers: &'a mut dyn Collectives,
    calibration: Calibration,
    ballots: Ballots<'a>,
    /// The number of passes that fit [`Variant::OneSkill`].
    passes: usize,
    /// The agents' mean skill, once it is known.
    skill: Option<f32>,
    /// The variant that `totals` belongs to.
    current: Variant,
    totals: Sums,
}

impl Variants<'_> {
    /// Makes `variant` the current one. For the two simpler variants, it also fills `weights` with each local report's
    /// log odds.
    fn switch_to(&mut self, variant: Variant, weights: Option<&mut Vec<f32>>) -> Result<()> {
        let weigher = VoteWeigher::new(self.shard, self.model, self.calibration.choices);
        let before = std::mem::replace(&mut self.current, variant);
        match variant {
            Variant::CVisit if before == variant => {}
            Variant::CVisit => self.totals = self.model.total_evidence(self.shard, self.peers)?,
            Variant::Voting if before == variant && weights.is_none() => {}
            Variant::Voting => self.totals = weigher.vote(self.ballots, self.skill, weights, self.peers)?,
            Variant::OneSkill => {
                if before != Variant::Voting || self.skill.is_some() {
                    self.totals = weigher.vote(self.ballots, None, None, self.peers)?;
                }
                self.skill = Some(weigher.learn(self.tables, &mut self.totals, self.passes, weights, self.peers)?);
            }
        }
        Ok(())
    }

    /// The calibration for the current variant. Only C-VISIT has a label prior.
    fn current_calibration(&self) -> Calibration {
        if self.current == Variant::CVisit { self.calibration.clone() } else { self.calibration.without_prior() }
    }

    /// Calls `look` with the log odds of each of some local events, under the current variant.
    fn survey(&self, events: impl Iterator<Item = usize>, mut look: impl FnMut(usize, &[f32])) {
        let calibration = self.current_calibration();
        let mut logs = Vec::new();
        for event in events {
            logs.resize(self.shard.row(event).len(), 0.0);
            calibration.log_odds(&self.totals[self.shard.row(event)], self.shard.event_reports[event], &mut logs);
            look(event, &logs);
        }
    }

    /// Counts the gold events that each variant gets right. Also returns, for each local gold event, whether the
    /// variants disagree on it.
    fn try_on_gold(&mut self) -> Result<([f64; 3], Vec<bool>)> {
        let shard = self.shard;
        let mut hits = [0; 3];
        let mut picks = vec![Vec::new(); shard.gold.len()];
        for variant in Variant::ALL {
            self.switch_to(variant, None)?;
            let mut gold = shard.gold.iter().zip(&mut picks);
            self.survey(shard.gold.iter().map(|gold| gold.0 as usize), |_, logs| {
                let (best, Some((&(_, label), picks))) = (argmax(logs), gold.next()) else { return };
                let tied = logs.iter().filter(|&&log| log == logs[best]).count();
                hits[variant as usize] +=
                    fixed::from_real(f64::from(logs[usize::from(label)] == logs[best]) / tied as f64);
                picks.extend((tied == 1).then_some(best));
            });
        }
        let hits = self.peers.sum(&hits)?;
        let right = [0, 1, 2].map(|variant| (fixed::to_real(hits[variant]) * 100.0).round() / 100.0);
        Ok((right, picks.iter().map(|picks| picks.iter().any(|pick| *pick != picks[0])).collect()))
    }
}

/// Wraps the totals of the voting variant for [`runaway::check`].
fn as_votes<'a>(shard: &Shard, totals: &'a [i64]) -> Votes<'a> {
    Votes { totals, unit: fixed::from_evidence(weight_of_vote(shard.sizes.labels as f32)) }
}

/// Checks C-VISIT's `verdicts` on the local events against the votes. A coordinated group counts as one vote.
pub fn check_against_votes(
    shard: &Shard,
    model: &dyn Revisable,
    verdicts: &[u16],
    peers: &mut dyn Collectives,
) -> Result<Option<Contradiction>> {
    let Some(labels) = shard.matrix_labels() else { return Ok(None) };
    let counts = &count_votes(&peers.sum_by_cell(&mut |evidence| add_votes(evidence, shard))?);
    let ballots = Ballots { counts, has_coordinated: peers.count(model.coordinated().contains(&1).into())? > 0 };
    let votes = VoteWeigher::new(shard, model, labels as f32).vote(ballots, None, None, peers)?;
    runaway::check(shard, |event| verdicts[event].into(), as_votes(shard, &votes), peers)
}

/// The results under the chosen variant.
pub struct Selected {
    pub selection: Selection,
    pub calibration: Calibration,
    /// The probabilities of the local cells.
    pub probabilities: Vec<f32>,
    /// If a simpler variant was chosen, its probabilities before calibration. They replace nu wherever agents are
    /// judged.
    pub nu: Option<Vec<f32>>,
}

/// Chooses a variant after C-VISIT has been fitted. `votes` has the number of reports in each local cell.
///
/// The other variants use the table of nu as scratch space, and it is restored at the end.
pub fn select_variant(
    shard: &Shard,
    tables: &mut SharedTables,
    model: &dyn Revisable,
    Calibrated { mut calibration, evidence, .. }: Calibrated,
    votes: &[u32],
    keeps_meaning: bool,
    peers: &mut dyn Collectives,
) -> Result<Selected> {
    let [gold_events, with_coordinated] = peers.counts([shard.gold.len(), model.coordinated().contains(&1).into()])?;
    let nu = tables.nu.local.clone();
    let mut variants = Variants {
        shard,
        model,
        tables,
        peers,
        calibration: calibration.clone(),
        ballots: Ballots { counts: votes, has_coordinated: with_coordinated > 0 },
        passes: if gold_events > 0 { THOROUGH } else { QUICK },
        skill: None,
        current: Variant::CVisit,
        totals: evidence,
    };
    let open = || {
        let mut gold = shard.gold.iter().map(|gold| gold.0 as usize).peekable();
        (0..shard.events.local.len()).filter(move |event| gold.next_if_eq(event).is_none())
    };
    let read = |calibration: &Calibration, totals: &[i64], probabilities: &mut [f32]| {
        for event in open() {
            let row = shard.row(event);
            calibration.apply(&totals[row.clone()], shard.event_reports[event], &mut probabilities[row]);
        }
    };
    let mut probabilities = nu.clone();
    read(&calibration, &variants.totals, &mut probabilities);
    let mut contradiction = None;
    if keeps_meaning && shard.matrix_labels().is_some() {
        variants.switch_to(Variant::Voting, None)?;
        let verdict = |event: usize| argmax(&probabilities[shard.row(event)]);
        contradiction = runaway::check(shard, verdict, as_votes(shard, &variants.totals), variants.peers)?;
    }
    let favourite = if contradiction.is_some() { Variant::OneSkill } else { Variant::CVisit };
    let mut chosen = favourite;
    let mut right = [0.0; 3];
    let mut weights = Vec::new();
    if gold_events > 0 {
        let is_disputed;
        (right, is_disputed) = variants.try_on_gold()?;
        let disputed = variants.peers.count(is_disputed.iter().filter(|&&is| is).count())?;
        let merit = |variant: &Variant| right[*variant as usize] + variant.head_start(favourite, disputed);
        chosen = Variant::ALL.into_iter().max_by(|a, b| merit(a).total_cmp(&merit(b))).unwrap_or(chosen);
        variants.switch_to(chosen, Some(&mut weights))?;
        calibration =
            variants.current_calibration().fitted_to_gold(shard, &variants.totals, &is_disputed, variants.peers)?;
    } else if chosen != Variant::CVisit {
        variants.passes = THOROUGH;
        variants.switch_to(chosen, Some(&mut weights))?;
        calibration = variants.current_calibration();
    }

    if gold_events > 0 || chosen != Variant::CVisit {
        read(&calibration, &variants.totals, &mut probabilities);
    }
    let chosen_nu = (chosen != Variant::CVisit).then(|| {
        settle_by_softmax(shard, &mut variants.tables.nu.local, &variants.totals, f32::NEG_INFINITY);
        variants.tables.nu.local.clone()
    });
    let mut dissent = vec![Dissent { rival: NO_RIVAL, variants: 0 }; shard.events.local.len()];
    for variant in [Variant::CVisit, Variant::Voting, Variant::OneSkill].into_iter().filter(|&other| other != chosen) {
        variants.switch_to(variant, None)?;
        variants.survey(open(), |event, logs| {
            if logs[argmax(&probabilities[shard.row(event)])] < logs[argmax(logs)] {
                dissent[event] = Dissent { rival: argmax(logs) as u16, variants: dissent[event].variants + 1 };
            }
        });
    }
    tables.nu.local = nu;
    peers.share_nu(tables)?;
    let disputed = || dissent.iter().enumerate().filter(|(_, dissent)| dissent.variants > 0);
    for (event, dissent) in disputed().filter(|_| gold_events == 0) {
        let share = f32::from(dissent.variants) / 2.0;
        calibration.lower_for_dissent(&mut probabilities[shard.row(event)], dissent.rival.into(), share);
    }
    let disputed = peers.count(disputed().count())?;
    let selection = Selection { chosen, contradiction, gold_events, right, disputed, dissent, weights };
    Ok(Selected { selection, calibration, probabilities, nu: chosen_nu })
}
