//! A benchmark that compares a pass over the neighbours with a bare loop over the same rows. `tests/bench/run` calls
//! it.

use std::time::Instant;

use corroborate_core::csr::{Csr, CsrBuilder};
use corroborate_core::kernel;
use corroborate_core::math::{Lanes, prefetch};
use corroborate_core::shard::{Replicated, Reports, SharedTable, Sizes, Space, block_size, link_matrix};

use super::agents::Purpose;
use super::*;
use crate::SharedTables;

kernel!(
    /// Reads and adds every neighbour's published belief, and does nothing else.
    fn bare<L: Lanes>(neighbours: &[u32], beliefs: &[u8]) -> f32 {
        let mut sum = L::zero();
        for (&neighbour, &later) in neighbours.iter().zip(&neighbours[32..]) {
            prefetch(beliefs, later as usize * L::WIDTH);
            sum = sum + L::byte_row(beliefs, neighbour as usize);
        }
        sum.sum()
    }
);

/// One shard with all the links of a CSV file, and no reports.
fn shard_of_links(text: &str) -> Shard {
    let pairs: Vec<(&str, &str)> = text.lines().skip(1).filter_map(|line| line.split_once(',')).collect();
    let mut ids: Vec<&str> = pairs.iter().flat_map(|&(a, b)| [a, b]).collect();
    ids.sort_unstable_by_key(|id| (id.len(), *id));
    ids.dedup();
    let index = |id: &str| ids.binary_search_by_key(&(id.len(), id), |id| (id.len(), *id)).unwrap() as u32;
    let mut neighbours = CsrBuilder::new(0..ids.len() as u32);
    for (a, b) in pairs.iter().map(|&(a, b)| (index(a), index(b))) {
        neighbours.push(a, b);
        neighbours.push(b, a);
    }
    let rows = neighbours.finish(|sorted, kept| kept.extend(sorted.chunk_by(u32::eq).map(|same| same[0]))).unwrap();
    let links = rows.values.len() as u64 / 2;
    let agents = Space::whole(ids.len());
    Shard {
        sizes: Sizes { agents: ids.len() as u64, events: 0, labels: 2, reports: 0, links },
        common_labels: 2,
        links: link_matrix(&agents, rows).unwrap(),
        agents,
        events: Space::whole(0),
        reports: Reports::new(Csr { starts: vec![0; ids.len() + 1], values: Vec::new() }, Vec::new()).unwrap(),
        event_reports: Vec::new(),
        block_size: block_size(ids.len() as u64) as usize,
        label_values: Vec::new(),
        candidates: None,
        gold: Vec::new(),
        prior_counts: Default::default(),
    }
}

#[test]
#[ignore = "a benchmark"]
fn sweep() {
    let folder = std::path::PathBuf::from(std::env::var_os("BENCH_DATA").unwrap());
    let shard = &shard_of_links(&std::fs::read_to_string(folder.join("edges.csv")).unwrap());
    let mut model = CVisit::new(&Values::default(), shard);
    let table =
        |width: usize| Replicated::new(SharedTable::zeros(shard.agents.len() * width).into(), &shard.agents, width);
    let (beliefs, nu, event_parameters) = (table(model.widths().belief), table(0), table(0));
    let tables = &mut SharedTables { beliefs, neighbour_sums: None, has_new_beliefs: false, nu, event_parameters };
    let show = |model: &CVisit, tables: &mut SharedTables, round: i32| {
        model.publish_beliefs(Step { shard, tables, round });
        tables.beliefs.close();
        tables.beliefs.commit();
        tables.beliefs.open();
    };
    show(&model, tables, 0);
    let mut times = [Vec::new(), Vec::new()];
    for round in 1..10 {
        let started = Instant::now();
        let kernel = bare(shard.links.indices(), bytemuck::cast_slice(&tables.beliefs));
        std::hint::black_box(math::dispatch(16, 0, kernel));
        let between = Instant::now();
        model.pass(Step { shard, tables, round }, &mut Accumulator::alone(0), Purpose::Learn, &all(shard));
        show(&model, tables, round);
        times[0].push(between - started);
        times[1].push(between.elapsed());
    }
    let [bare, sweep] =
        times.map(|mut times| times.select_nth_unstable(4).1.as_secs_f64() * 1e9 / shard.links.nnz() as f64);
    println!("sweep: {sweep:.1} ns per link end; bare loop {bare:.1} ns; ratio {:.2}", sweep / bare);
}
