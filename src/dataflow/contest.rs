//! Sets the variants beside each other. Gold chooses among them; without it, their dissent lowers the confidences.

use serde::Serialize;

use crate::error::Result;
use crate::math::{argmax, fixed};
use crate::model::variants::{QUICK, Reader, THOROUGH, Variant};
use crate::model::{Board, Calibration, Pool, Revisable, Step};
use crate::shard::Shard;

const NO_RIVAL: u16 = u16::MAX;

#[derive(Serialize)]
pub struct Contest {
    pub chosen: Variant,
    pub gold_events: u64,
    /// For each of [`Variant::ALL`], the gold events that it gets right without their own labels.
    pub right: [f64; 3],
    /// The events, other than gold ones, on which another variant prefers another label.
    pub disputed: u64,
    /// For each own event, the place of that label, and how many variants prefer another.
    #[serde(skip)]
    dissent: Vec<(u16, u8)>,
    /// Each own report's log odds, if a variant other than C-VISIT was chosen.
    #[serde(skip)]
    pub weights: Vec<f32>,
}

impl Contest {
    pub fn rival(&self, event: usize) -> Option<usize> {
        Some(self.dissent[event].0).filter(|&place| place != NO_RIVAL).map(usize::from)
    }
}

/// Shows `look` the log odds of some own events, from the totals on the board.
fn survey(
    shard: &Shard,
    board: &Board,
    reading: &Calibration,
    events: impl Iterator<Item = usize>,
    mut look: impl FnMut(usize, &[f32]),
) {
    let (evidence, mut logs) = (&board.evidence[shard.own_cells()], Vec::new());
    for event in events {
        logs.resize(shard.row(event).len(), 0.0);
        reading.log_odds(&evidence[shard.row(event)], &mut logs);
        look(event, &logs);
    }
}

struct Field<'a> {
    shard: &'a Shard,
    model: &'a mut dyn Revisable,
    calibration: Calibration,
    passes: usize,
    /// The agents' mean skill, once it is known.
    skill: Option<f32>,
    /// The variant whose totals are on the board.
    shown: Variant,
}

impl Field<'_> {
    /// Puts a variant's totals on the board, and returns how to read them.
    fn show(
        &mut self,
        variant: Variant,
        board: &mut Board,
        weights: Option<&mut Vec<f32>>,
        pool: &mut dyn Pool,
    ) -> Result<Calibration> {
        let (reader, shown) = (
            Reader::new(self.shard, self.model, self.calibration.choices),
            std::mem::replace(&mut self.shown, variant),
        );
        match variant {
            Variant::CVisit if shown == variant => {}
            Variant::CVisit => {
                board.evidence.fill(0);
                self.model.send(Step { shard: self.shard, board, round: 1 });
                pool.total_evidence(board)?;
            }
            Variant::Voting => reader.vote(board, self.skill, weights, pool)?,
            Variant::OneSkill => {
                (shown != Variant::Voting || self.skill.is_some())
                    .then(|| reader.vote(board, None, None, pool))
                    .transpose()?;
                self.skill = Some(reader.learn(board, self.passes, weights, pool)?);
            }
        }
        Ok(if variant == Variant::CVisit { self.calibration.clone() } else { self.calibration.without_prior() })
    }
}

/// The board has C-VISIT's totals, and `probabilities` own nu. Leaves those of the chosen variant there.
pub fn hold(
    shard: &Shard,
    board: &mut Board,
    model: &mut dyn Revisable,
    calibration: &mut Calibration,
    probabilities: &mut [f32],
    pool: &mut dyn Pool,
) -> Result<Contest> {
    let (gold_events, nu) = (pool.sum(&[shard.gold.len() as i64])?[0] as u64, board.nu[shard.own_cells()].to_vec());
    let passes = if gold_events > 0 { THOROUGH } else { QUICK };
    let mut field =
        Field { shard, model, calibration: calibration.clone(), passes, skill: None, shown: Variant::CVisit };
    let (mut chosen, mut right, mut weights) = (Variant::CVisit, [0.0; 3], Vec::new());
    if gold_events > 0 {
        let (mut hits, mut picks) = ([0; 3], vec![Vec::new(); shard.gold.len()]);
        for variant in Variant::ALL {
            let (reading, mut gold) = (field.show(variant, board, None, pool)?, shard.gold.iter().zip(&mut picks));
            survey(shard, board, &reading, shard.gold.iter().map(|gold| gold.0 as usize), |_, logs| {
                let (best, Some((&(_, label), picks))) = (argmax(logs), gold.next()) else { return };
                let tied = logs.iter().filter(|&&log| log == logs[best]).count();
                hits[variant as usize] +=
                    fixed::from_real(f64::from(logs[usize::from(label)] == logs[best]) / tied as f64);
                picks.extend((tied == 1).then_some(best));
            });
        }
        let hits = pool.sum(&hits)?;
        right = [0, 1, 2].map(|variant| (fixed::to_real(hits[variant]) * 100.0).round() / 100.0);
        let is_disputed: Vec<bool> = picks.iter().map(|picks| picks.iter().any(|pick| *pick != picks[0])).collect();
        let disputed = pool.sum(&[is_disputed.iter().filter(|&&is| is).count() as i64])?[0] as u64;
        let merit = |variant: &Variant| right[*variant as usize] + variant.head_start(disputed);
        chosen = Variant::ALL.into_iter().max_by(|a, b| merit(a).total_cmp(&merit(b))).unwrap_or(chosen);
        *calibration =
            field.show(chosen, board, Some(&mut weights), pool)?.fitted_to_gold(shard, board, &is_disputed, pool)?;
    }

    let open = || {
        let mut gold = shard.gold.iter().map(|gold| gold.0 as usize).peekable();
        (0..shard.events.own.len()).filter(move |event| gold.next_if_eq(event).is_none())
    };
    for event in open() {
        calibration.apply(
            &board.evidence[shard.own_cells()][shard.row(event)],
            shard.event_reports[event],
            &mut probabilities[shard.row(event)],
        );
    }
    let mut dissent = vec![(NO_RIVAL, 0); shard.events.own.len()];
    for variant in
        [Variant::CVisit, Variant::Voting, Variant::OneSkill].into_iter().filter(|&variant| variant != chosen)
    {
        let reading = field.show(variant, board, None, pool)?;
        survey(shard, board, &reading, open(), |event, logs| {
            if logs[argmax(&probabilities[shard.row(event)])] < logs[argmax(logs)] {
                dissent[event] = (argmax(logs) as u16, dissent[event].1 + 1);
            }
        });
    }
    board.nu[shard.own_cells()].copy_from_slice(&{ nu });
    pool.share_nu(board)?;
    let disputed = || dissent.iter().enumerate().filter(|row| row.1.1 > 0);
    for (event, &(rival, count)) in disputed().filter(|_| gold_events == 0) {
        calibration.heed_dissent(&mut probabilities[shard.row(event)], rival.into(), f32::from(count) / 2.0);
    }
    let disputed = pool.sum(&[disputed().count() as i64])?[0] as u64;
    Ok(Contest { chosen, gold_events, right, disputed, dissent, weights })
}
