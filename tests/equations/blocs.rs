//! The evidence that a bloc is coordinated, with every probability worked out one report at a time.

use corroborate_core::csr::CsrBuilder;
use corroborate_core::math::fixed;
use corroborate_model::blocs::{CoordinationTest, EventVotes, NO_BLOC, TypicalAgent, Vote};

use crate::support::*;

/// The probability of some labels from an urn that starts with `weights`.
fn urn(mut weights: Vec<f64>, labels: &[usize]) -> f64 {
    let mut draw = |&label: &usize| {
        weights[label] += 1.0;
        (weights[label] - 1.0) / (weights.iter().sum::<f64>() - 1.0)
    };
    labels.iter().map(&mut draw).product()
}

#[test]
fn the_evidence_for_coordination_is_as_the_docs_state_it() {
    let (data, mut votes) = (Data::random(5, 60, 30, 3), CsrBuilder::new(0..30));
    let bloc = |agent: usize| if agent < 54 { (agent % 3) as u32 } else { NO_BLOC };
    data.reports
        .iter()
        .for_each(|&(agent, event, label)| votes.push(event as u32, Vote { source: bloc(agent), label: label as u16 }));
    let (shard, votes) =
        (data.shard(), EventVotes(votes.finish(|sorted, kept| kept.extend_from_slice(sorted)).unwrap()));
    let typical = TypicalAgent::new(&TypicalAgent::sums(&shard, &votes, 0..30));
    let found = CoordinationTest::new(&shard, &votes, &typical, 0.1).evidence(&Default::default(), &Default::default());

    let (a, g) = (typical.skill, each(3, |label| typical.share(label as u32)));
    let honest = |said: &[usize], r: usize| urn(each(3, |y| 6.0 * ((1.0 - a) * g[y] + a * f64::from(y == r))), said);
    let majority =
        |said: &[usize]| (0..3).rev().max_by_key(|y| said.iter().filter(|&label| label == y).count()).unwrap();
    let together = |said: &[usize]| {
        let z = majority(said);
        g[z] * urn(each(3, |y| 5.0 * if y == z { 0.9 } else { 0.1 * g[y] / (1.0 - g[z]) }), said)
    };
    let message = |said: &[usize], r: usize| match said.len() {
        0 | 1 => honest(said, r),
        _ => 0.9 * honest(said, r) + 0.1 * together(said),
    };
    for tested in 0..3 {
        let mut plain = vec![vec![0.0; 5]; 5];
        for event in 0..30 {
            let said = |is_theirs: &dyn Fn(usize) -> bool| -> Vec<usize> {
                data.reports.iter().filter(|row| row.1 == event && is_theirs(row.0)).map(|row| row.2).collect()
            };
            let own = said(&|agent| bloc(agent) == tested);
            let others = (0..3).filter(|&other| other != tested).map(|other| said(&|agent| bloc(agent) == other));
            let others: Vec<_> = others.chain((54..60).map(|lone| said(&|agent| agent == lone))).collect();
            let q = normalised(each(3, |r| g[r] * others.iter().map(|said| message(said, r)).product::<f64>()));
            if own.len() > 1 && others.iter().any(|said| !said.is_empty()) {
                let contrary = sum(3, |r| f64::from(r != majority(&own)) * q[r] * together(&own) / (1.0 - g[r]));
                let factor = contrary / sum(3, |r| q[r] * honest(&own, r));
                for (log, rate) in plain[own.len().ilog2() as usize - 1].iter_mut().zip([0.002, 0.02, 0.1, 0.3, 0.8]) {
                    *log += (1.0 - rate + rate * factor).ln();
                }
            }
        }
        assert_close("evidence", &vec![found[&tested.into()].map(fixed::to_real).into()], &plain, 1e-3);
    }
}
