//! Sorts the large blocs into communities. A bloc's table is put together by the owner of its head.

use std::collections::BTreeMap;

use crate::dataflow::pool::Workers;
use crate::dataflow::{Loaded, Mesh};
use crate::error::Result;
use crate::math::fixed;
use crate::model::blocs::start::{Kinds, Start, Table};
use crate::model::blocs::{Keyed, NO_BLOC, add};
use crate::model::{Board, Pool};

const ITERATIONS: usize = 12;
/// The share of all reports that the large blocs must have.
const LEAST_SHARE: f64 = 0.8;
/// The log-likelihood that each report must gain by the kinds of its bloc.
const LEAST_GAIN: f64 = 0.02;
const NO_VERDICT: u32 = u32::MAX;

/// The label with the most votes on each local event, where that is one label with two votes or more.
fn verdicts(mesh: &mut Mesh<'_>, data: &Loaded, board: &mut Board) -> Result<Vec<u32>> {
    let (shard, mut verdicts) = (&data.shard, vec![NO_VERDICT; data.shard.events.len()]);
    board.add_votes(shard);
    Workers { mesh, data }.total_evidence(board)?;
    for (verdict, votes) in verdicts[shard.events.own.clone()]
        .iter_mut()
        .zip(board.evidence[shard.own_cells()].chunks_exact(shard.sizes.labels))
    {
        let most = votes.iter().copied().max().unwrap_or(0);
        let mut leading = (0..).zip(votes).filter(|row| *row.1 == most && most > fixed::from_evidence(1.0));
        *verdict = leading.next().filter(|_| leading.next().is_none()).map_or(NO_VERDICT, |row| row.0);
    }
    board.evidence.fill(0);
    data.event_routes.update(mesh, &mut verdicts, 1).map(|()| verdicts)
}

/// The totals of [`Kinds::tally`] once the kinds have settled, and the kinds.
fn sort(
    mesh: &mut Mesh<'_>,
    tables: &BTreeMap<u32, Table>,
    mut kinds: Kinds,
    count: usize,
    labels: usize,
) -> Result<(Kinds, Vec<i64>)> {
    // Each new kind starts from the bloc that those before explain worst.
    for _ in 1..count {
        let worst = tables.iter().map(|(&head, table)| (fixed::from_real(kinds.misfit(table)), head)).max();
        let offers = mesh.all_gather(&worst.map(|worst| (worst, tables[&worst.1].clone())))?;
        offers.into_iter().flatten().max_by_key(|offer| offer.0).into_iter().for_each(|offer| kinds.add(&offer.1));
    }
    let mut totals = Vec::new();
    for _ in 0..ITERATIONS {
        totals = mesh.sum(&kinds.tally(tables.values()))?;
        kinds = Kinds::new(&totals, labels);
    }
    Ok((kinds, totals))
}

/// `None` unless there are many blocs with `least` reports for each cell of their table, they have most of the
/// reports, and they differ in how they report. `heads` has the bloc of each own agent.
pub fn find(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    board: &mut Board,
    heads: &[u32],
    communities: usize,
    least: f64,
) -> Result<Option<Start>> {
    let (shard, labels, mut sizes) = (&data.shard, data.shard.sizes.labels, Keyed::default());
    heads
        .iter()
        .enumerate()
        .filter(|row| *row.1 != NO_BLOC)
        .for_each(|(agent, &head)| add(&mut sizes, head, [shard.reports.of(agent).len() as i64]));
    let (cells, is_large) =
        (labels * labels, |size: &[i64; 1]| size[0] as f64 >= least * (labels * labels).max(16) as f64);
    let own: Vec<u64> =
        mesh.sum_by_key(&mut sizes)?.into_values().filter(is_large).map(|size| size[0] as u64).collect();
    let [blocs, reports] = mesh.count([own.len() as u64, own.iter().sum()])?;
    if labels < 2 || blocs <= communities as u64 || (reports as f64) < LEAST_SHARE * shard.sizes.reports as f64 {
        return Ok(None);
    }
    let mut large: Vec<u32> = sizes.iter().filter(|row| is_large(row.1)).map(|row| *row.0 as u32).collect();
    large.sort_unstable();
    let places: foldhash::HashMap<u32, u32> = large.iter().copied().zip(0..).collect();
    let rows: Vec<u32> = heads.iter().map(|head| places.get(head).copied().unwrap_or(u32::MAX)).collect();

    let (verdicts, mut counts) = (verdicts(mesh, data, board)?, vec![0u32; large.len() * cells]);
    for (agent, &row) in rows.iter().enumerate().filter(|row| *row.1 != u32::MAX) {
        for report in shard.reports.of(agent) {
            let (verdict, label) =
                (verdicts[shard.reports.events[report] as usize], usize::from(shard.reports.labels[report]));
            (verdict != NO_VERDICT).then(|| counts[row as usize * cells + label * labels + verdict as usize] += 1);
        }
    }
    let of = |to: usize| {
        let range = data.agents.partition.range(to);
        large.partition_point(|&head| head < range.start)..large.partition_point(|&head| head < range.end)
    };
    let (asked, counts) = (
        mesh.all_to_all(|to| &large[of(to)])?,
        mesh.all_to_all(|to| &counts[of(to).start * cells..of(to).end * cells])?,
    );
    let mut tables: BTreeMap<u32, Table> = BTreeMap::new();
    for (&head, counts) in asked.iter().flatten().zip(counts.iter().flat_map(|counts| counts.chunks_exact(cells))) {
        tables
            .entry(head)
            .or_insert_with(|| vec![0.0; cells])
            .iter_mut()
            .zip(counts)
            .for_each(|(sum, &count)| *sum += f64::from(count));
    }

    let pooled = Kinds::new(&mesh.sum(&Kinds::one(labels).tally(tables.values()))?, labels);
    let alike = mesh.sum(&pooled.tally(tables.values()))?[cells + 1];
    let (kinds, totals) = sort(mesh, &tables, pooled, communities, labels)?;
    // Each kind has rows of its own, which would fit mere noise a little.
    if fixed::to_real(totals[totals.len() - 1] - alike) < LEAST_GAIN * reports as f64 + (communities * cells) as f64 {
        return Ok(None);
    }
    let judged = |to: usize| {
        asked[to].iter().flat_map(|head| kinds.judge(&tables[head]).0).map(|chance| chance as f32).collect::<Vec<_>>()
    };
    let beliefs = mesh.all_to_all(judged)?.concat().chunks_exact(communities).map(Vec::from).collect();
    let tables =
        totals.chunks_exact(cells + 1).map(|sums| sums[1..].iter().map(|&sum| fixed::to_real(sum)).collect()).collect();
    Ok(Some(Start { rows, beliefs, tables }))
}
