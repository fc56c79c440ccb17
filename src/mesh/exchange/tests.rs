//! Checks the collectives against serial computations, on threads. `tests/command/cluster.rs` runs them between
//! processes.

use std::collections::BTreeMap;

use corroborate_core::error::{Error, Result};
use corroborate_core::math::random::Random;
use corroborate_core::shard::keyed::{Keyed, add};

use super::*;
use crate::{Workers, execute};

/// Runs `work` on 1, 2, 5 and 16 workers, and yields the workers' results for each run.
fn on_workers<T: Send + 'static>(work: fn(&mut Mesh) -> Result<T>) -> impl Iterator<Item = Vec<T>> {
    [1, 2, 5, 16].into_iter().map(move |threads| execute(Workers::local(threads), work).unwrap())
}

/// The records that a worker sends. They are far more than flow control allows in flight, and unevenly addressed.
fn records(worker: usize, workers: usize) -> impl Iterator<Item = (usize, u64)> {
    let mut random = Random::new(worker as u64, "records");
    let count = if worker % 3 == 1 { 0 } else { 400_000 / workers as u64 };
    (0..count).map(move |number| (random.below(2 * workers as u64) as usize * 2 % (workers + 1) % workers, number))
}

#[test]
fn a_shuffle_delivers_every_record_in_the_order_of_its_sender() {
    for received in on_workers(|mesh| mesh.shuffled(records(mesh.index(), mesh.workers()))) {
        let workers = received.len();
        for (worker, received) in received.into_iter().enumerate() {
            let due = (0..workers).flat_map(|from| records(from, workers)).filter(|(to, _)| *to == worker);
            assert!(due.map(|(_, number)| number).eq(received), "worker {worker} of {workers}");
        }
    }
}

#[test]
fn answers_come_back_in_the_order_of_the_questions() {
    let ask = |mesh: &mut Mesh| {
        let worker = mesh.index();
        let inquiry = mesh.ask(records(worker, mesh.workers()).take(9_000))?;
        inquiry.answer(mesh, |number| Json(format!("{number} at {worker}")))
    };
    for answers in on_workers(ask) {
        for (worker, local) in answers.iter().enumerate() {
            let due = records(worker, answers.len()).take(9_000).map(|(to, number)| format!("{number} at {to}"));
            assert!(due.eq(local.iter().map(|Json(answer)| answer.clone())));
        }
    }
}

#[test]
fn totals_by_key_are_the_plain_sums() {
    fn terms(worker: usize) -> Vec<(u64, i64)> {
        let mut random = Random::new(worker as u64, "terms");
        (0..2000).map(|_| (random.below(3000) << 20, random.below(19) as i64 - 9)).collect()
    }
    let total = |mesh: &mut Mesh| {
        let local = terms(mesh.index());
        let mut sums = Keyed::default();
        local.iter().for_each(|&(key, term)| add(&mut sums, key, term));
        let totals = mesh.totals_by_key(sums)?;
        Ok(local.iter().map(|&(key, _)| (key, totals[key])).collect::<Vec<_>>())
    };
    for totals in on_workers(total) {
        let mut plain = BTreeMap::new();
        (0..totals.len()).flat_map(terms).for_each(|(key, term)| *plain.entry(key).or_insert(0) += term);
        assert!(totals.iter().flatten().all(|(key, total)| plain[key] == *total));
    }
}

#[test]
fn small_values_are_combined_in_the_order_of_the_workers() {
    let combine = |mesh: &mut Mesh| {
        let worker = mesh.index();
        let failed = mesh.first_error((worker % 2 == 1).then(|| (100 - worker, Error::data(worker.to_string())))).err();
        let all = mesh.all_gather([worker; 2])?;
        Ok((all, mesh.before(vec![1, worker as u64])?, mesh.gather(worker)?, mesh.broadcast(|| Ok(worker))?, failed))
    };
    for found in on_workers(combine) {
        let workers = found.len();
        for (worker, (all, before, gathered, first, failed)) in found.into_iter().enumerate() {
            assert_eq!(all, (0..2 * workers).map(|position| position / 2).collect::<Vec<_>>());
            assert_eq!(before, [worker as u64, (0..worker as u64).sum()]);
            assert_eq!(gathered, (0..workers).filter(|_| worker == 0).collect::<Vec<_>>());
            assert_eq!(first, 0);
            assert_eq!(failed, (1..workers).step_by(2).next_back().map(|last| Error::data(last.to_string())));
        }
    }
}

#[test]
fn chunks_reach_worker_0_in_order() {
    fn chunks(worker: usize) -> impl Iterator<Item = Vec<u8>> {
        (0..worker % 4 * 9).map(move |chunk| vec![(7 * worker + chunk) as u8; 1 + 300 * chunk])
    }
    let write = |mesh: &mut Mesh| {
        let mut written = Vec::new();
        mesh.in_order(chunks(mesh.index() + 1), |chunk| {
            written.push(chunk.to_vec());
            Ok(())
        })?;
        Ok(written)
    };
    for written in on_workers(write) {
        assert_eq!(written[0], (1..=written.len()).flat_map(chunks).collect::<Vec<_>>());
        assert!(written[1..].iter().all(Vec::is_empty));
    }
}
