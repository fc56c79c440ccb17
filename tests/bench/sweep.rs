//! The cost of a neighbour sweep beside a bare loop over the same rows. tests/bench/run calls it.

use std::time::Instant;

use super::agents::Purpose;
use super::*;
use crate::dataflow::{self, Source, Workers};
use crate::input::Kind;
use crate::math::{Kernel, Lanes, prefetch};
use crate::model::SharedTables;
use crate::shard::build::Rows;
use crate::shard::{Replicated, Reports, SharedTable};

/// Gathers and adds every neighbour's voice, and does nothing else.
struct Bare<'a>(&'a [u32], &'a [u8]);

impl Kernel for Bare<'_> {
    type Output = f32;

    #[inline(always)]
    fn run<L: Lanes, const R: usize>(self) -> f32 {
        let mut sum = L::zero();
        for (&neighbour, &later) in self.0.iter().zip(&self.0[32..]) {
            prefetch(self.1, later as usize * L::WIDTH);
            sum = sum + L::byte_row(self.1, neighbour as usize);
        }
        sum.sum()
    }
}

#[test]
#[ignore = "a benchmark"]
fn sweep() {
    let folder = std::path::PathBuf::from(std::env::var_os("BENCH_DATA").unwrap());
    let source = Source::files(
        vec![(Kind::Reports, folder.join("reports.csv")), (Kind::Graph, folder.join("edges.csv"))],
        Default::default(),
    );
    dataflow::execute(Workers::local(1), move |mesh| {
        // The product's own step, on the graph without the reports: hear, update the belief, and write the voice.
        let rows = source.read(mesh)?;
        let rows = dataflow::load::Ranked::new(mesh, rows)?;
        let form = |_: &_| Ok(crate::Form::Matrix);
        let (data, _) = rows.load(mesh, &Default::default(), &Default::default(), Default::default(), &form)?;
        let none = Rows { starts: vec![0; data.shard.own_agents() + 1], values: Vec::new() };
        let shard = &Shard { reports: Reports::new(none, Vec::new())?, ..data.shard };
        let mut model = CVisit::new(&Values::default(), shard);
        let table =
            |width: usize| Replicated::new(SharedTable::zeros(shard.agents.len() * width).into(), &shard.agents, width);
        let (shown_beliefs, nu, traits) = (table(model.widths().belief), table(0), table(0));
        let tables = &mut SharedTables { shown_beliefs, has_new_beliefs: false, nu, traits };
        let show = |model: &mut CVisit, tables: &mut SharedTables, round: i32| {
            model.restored(Step { shard, tables, round });
            tables.shown_beliefs.close();
            tables.shown_beliefs.commit();
            tables.shown_beliefs.open();
        };
        show(&mut model, tables, 0);
        let mut times = [Vec::new(), Vec::new()];
        for round in 1..10 {
            let started = Instant::now();
            std::hint::black_box(math::dispatch(
                16,
                0,
                Bare(shard.links.indices(), bytemuck::cast_slice(&tables.shown_beliefs)),
            ));
            let between = Instant::now();
            model.pass(Step { shard, tables, round }, &mut Accumulator::alone(0), Purpose::Learn, &all(shard));
            show(&mut model, tables, round);
            times[0].push(between - started);
            times[1].push(between.elapsed());
        }
        let [bare, sweep] =
            times.map(|mut times| times.select_nth_unstable(4).1.as_secs_f64() * 1e9 / shard.links.nnz() as f64);
        println!("sweep: {sweep:.1} ns per link end; bare loop {bare:.1} ns; ratio {:.2}", sweep / bare);
        Ok(())
    })
    .unwrap();
}
