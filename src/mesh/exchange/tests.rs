//! Checks the collectives against serial computations. Where a job has several ranks, they are threads of the test, and
//! are connected over loopback.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use corroborate_core::error::{Error, Result};
use corroborate_core::math::random::Random;
use corroborate_core::shard::keyed::{Frequent, Keyed, add};
use corroborate_core::shard::{Partition, SharedTable, Space};

use super::*;
use crate::cluster::{Coordinator, RankConfig, Token, join};
use crate::{Workers, execute};

type Work<T> = fn(&mut Mesh) -> Result<T>;

/// Runs `work` on a job of `size` ranks, and returns the results in the order of the workers.
fn on_ranks<T: Send + 'static>(size: usize, threads: usize, work: Work<T>) -> Vec<T> {
    let mut listener = Some(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
    let coordinator: Coordinator = listener.as_ref().unwrap().local_addr().unwrap().to_string().parse().unwrap();
    let token = Token::generate().unwrap();
    let start = |rank| {
        let config = RankConfig {
            coordinator: coordinator.clone(),
            other_hosts: Vec::new(),
            rank,
            size,
            token: token.clone(),
            job_id: String::new(),
            listener: listener.take(),
            has_own_threads: true,
            join_timeout: Duration::from_secs(60),
            peer_timeout: Duration::from_secs(60),
        };
        std::thread::spawn(move || {
            let control = Arc::default();
            let (network, _) = join(config, threads, "test", Ok(serde_json::json!({})), &control).unwrap();
            execute(Workers { threads, network: Some(network), control }, work).unwrap()
        })
    };
    let ranks: Vec<_> = (0..size).map(start).collect();
    ranks.into_iter().flat_map(|rank| rank.join().unwrap()).collect()
}

/// Runs `work` on several layouts of ranks and threads, and yields the workers' results for each.
fn on_workers<T: Send + 'static>(work: Work<T>) -> impl Iterator<Item = Vec<T>> {
    let alone = [1, 2, 5, 16].into_iter().map(move |threads| execute(Workers::local(threads), work).unwrap());
    alone.chain([(3, 1), (2, 3)].into_iter().map(move |(size, threads)| on_ranks(size, threads, work)))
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
fn frequent_keys_are_those_whose_total_reaches_the_minimum() {
    const MIN: u64 = 12;
    fn terms(worker: usize) -> Vec<[u64; 2]> {
        let mut random = Random::new(worker as u64, "terms");
        (0..100).map(|key| [key, random.below(14)]).filter(|[key, _]| key % 5 != worker as u64).collect()
    }
    let find = |mesh: &mut Mesh| {
        let found =
            mesh.frequent_keys(Frequent { keys: terms(mesh.index()), counts: [1, mesh.index() as u64] }, MIN)?;
        Ok((found.keys.iter().map(|&[key, total]| (key, total)).collect::<BTreeMap<_, _>>(), found.counts))
    };
    for found in on_workers(find) {
        let mut plain = BTreeMap::new();
        (0..found.len()).flat_map(terms).for_each(|[key, term]| *plain.entry(key).or_insert(0) += term);
        plain.retain(|_, total| *total >= MIN);
        let workers = found.len() as u64;
        assert!(!plain.is_empty());
        assert!(found.iter().all(|(keys, counts)| *keys == plain && *counts == [workers, (0..workers).sum()]));
    }
}

/// In each step, every worker changes some of its rows, and adds a term to every row of the job.
#[test]
fn one_exchange_shares_rows_and_adds_up_sums() {
    const ROWS: u32 = 50_000;
    const STEPS: u32 = 3;
    fn value(row: u32, step: u32) -> u32 {
        row + if row.is_multiple_of(3) { 1000 * step } else { 0 }
    }
    let exchange = |mesh: &mut Mesh| {
        let partition = Partition::even(ROWS.into(), mesh.workers());
        let owned = partition.range(mesh.index());
        let space = Space::new(&SharedTable::collect(ROWS as usize, 0..), owned.clone());
        let routes = Routes::new(mesh, space, &partition)?;
        let mut table = routes.replicate(mesh, owned.clone().collect(), 1)?;
        let mut sums = routes.accumulator(mesh, 1)?;
        let mut found = Vec::new();
        for step in 0..STEPS {
            table.local = owned.clone().map(|row| value(row, step)).collect();
            table.close();
            mesh.team().wait()?;
            (0..ROWS).for_each(|row| sums.add(row as usize, (row % 7 * step).into()));
            let totals = routes.share_closed(mesh, &mut table, Some(&mut sums))?;
            found.push((table.to_vec(), totals));
        }
        Ok(found)
    };
    for found in on_workers(exchange) {
        for step in 0..STEPS {
            let of_step = found.iter().map(|steps| &steps[step as usize]);
            let rows: Vec<_> = (0..ROWS).map(|row| value(row, step)).collect();
            assert!(of_step.clone().all(|(table, _)| *table == rows));
            let plain = (0..ROWS).map(|row| i64::from(row % 7 * step) * found.len() as i64);
            assert!(of_step.flat_map(|(_, totals)| totals.iter().copied()).eq(plain));
        }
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
