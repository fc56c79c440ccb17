//! Finds each event's candidates at its owner, and tells each report which one it is for.

use super::Mesh;
use super::intern::Spread;
use super::lexicon::Lexicon;
use crate::error::{Error, Result, quoted};
use crate::input;
use crate::shard::build::Collector;
use crate::shard::{Claims, MAX_CANDIDATES, Partition, Shard, Space};

/// The labels of the own events' candidates.
pub struct Candidates {
    pub lexicon: Lexicon,
    /// The distinct ones, in order.
    names: Vec<String>,
    /// For each own candidate, its place there.
    name_of: Vec<u32>,
    /// The ordered pairs of reports on one own event that give one label, and all such pairs.
    pub pairs: [u64; 2],
}

impl Candidates {
    pub fn name(&self, candidate: usize) -> &str {
        &self.names[self.name_of[candidate] as usize]
    }

    /// Gives a shard its claims. `labels` has the label of each own report, and `gold` that of some own events.
    pub fn find(
        mesh: &mut Mesh<'_>,
        shard: &mut Shard,
        events: &Spread,
        lexicon: Lexicon,
        labels: Vec<u32>,
        gold: &[(u32, u32)],
    ) -> Result<(Self, Partition)> {
        let event_of = |report: usize| shard.events.global[shard.reports.events[report] as usize];
        let mut parts = vec![Vec::new(); mesh.workers()];
        labels.iter().enumerate().for_each(|(report, &label)| {
            parts[events.partition.owner(event_of(report))].push([event_of(report), label])
        });
        let asked = mesh.all_to_all(|to| std::mem::take(&mut parts[to]))?;

        let mut distinct: Vec<u32> =
            asked.iter().flatten().map(|row| row[1]).chain(gold.iter().map(|row| row.1)).collect();
        distinct.sort_unstable();
        distinct.dedup();
        let mut named: Vec<(String, u32)> = lexicon.look_up(mesh, &distinct)?.into_iter().zip(distinct).collect();
        named.sort_unstable_by(|a, b| input::order(&a.0, &b.0));
        let rank: foldhash::HashMap<u32, u32> = named.iter().map(|row| row.1).zip(0..).collect();

        let (mut rows, first) = (Collector::new(events.partition.range(mesh.index())), shard.events.first);
        asked.iter().flatten().for_each(|&[event, label]| rows.push(event, (rank[&label], true)));
        gold.iter().for_each(|&(event, label)| rows.push(first + event, (rank[&label], false)));
        let mut pairs = [0; 2];
        let rows = rows.finish(|sorted, kept| {
            let pairs_in = |rows: &[(u32, bool)]| {
                let count = rows.iter().filter(|row| row.1).count() as u64;
                count * count.saturating_sub(1)
            };
            pairs =
                [pairs[0] + sorted.chunk_by(|a, b| a.0 == b.0).map(pairs_in).sum::<u64>(), pairs[1] + pairs_in(sorted)];
            kept.extend(sorted.chunk_by(|a, b| a.0 == b.0).map(|same| same[0].0));
        })?;
        let crowded = rows.starts.windows(2).position(|ends| (ends[1] - ends[0]) as usize > MAX_CANDIDATES).map(|event| {
            let event = events.ids.get(event).as_text(|id| quoted(id));
            (0, Error::data(format!("the event {event} has over {MAX_CANDIDATES} different labels; check the event and the label in --columns")))
        });
        mesh.agree(crowded)?;
        let lengths = mesh.all_gather(&(rows.values.len() as u32))?;
        if lengths.iter().map(|&length| u64::from(length)).sum::<u64>() >= u32::MAX.into() {
            return Err(Error::data("there are over 4 billion different pairs of event and label; split the job"));
        }
        let partition = Partition::from_lengths(lengths);
        let own = partition.range(mesh.index());
        let locate = |event: u32, label: u32| {
            let [start, end] = [0, 1].map(|side| rows.starts[(event + side) as usize]);
            let place = rows.values[start as usize..end as usize].partition_point(|&other| other < rank[&label]) as u32;
            [own.start + start + place, place]
        };
        let answers = mesh.all_to_all(|to| {
            asked[to].iter().map(|&[event, label]| locate(event - first, label)).collect::<Vec<_>>()
        })?;
        drop(asked);

        let mut answers: Vec<_> = answers.iter().map(|answers| answers.iter()).collect();
        let answer = |report: usize| {
            answers[events.partition.owner(event_of(report))].next().map_or((0, 0), |row| (row[0], row[1] as u16))
        };
        let (mut of_report, places): (Vec<u32>, Vec<u16>) = (0..labels.len()).map(answer).unzip();
        shard.gold = gold.iter().map(|&(event, label)| (event, locate(event, label)[1] as u16)).collect();
        shard.reports.labels = places;
        shard.claims = Some(Claims {
            cells: Space::covering(own, &mut of_report),
            of_report,
            report_labels: labels,
            labels: rows.values.iter().map(|&rank| named[rank as usize].1).collect(),
            starts: rows.starts,
        });
        let found = Self { lexicon, names: named.into_iter().map(|row| row.0).collect(), name_of: rows.values, pairs };
        shard.label_values = found.values(mesh, shard)?;
        Ok((found, partition))
    }

    /// The value of each own candidate, in units of the smallest gap within an event, if all labels are numbers.
    fn values(&self, mesh: &mut Mesh<'_>, shard: &Shard) -> Result<Vec<f64>> {
        let numbers = numbers(&self.names);
        if mesh.count([(numbers.len() != self.names.len()).into()])? != [0] {
            return Ok(Vec::new());
        }
        let values: Vec<f64> = self.name_of.iter().map(|&name| numbers[name as usize]).collect();
        let least =
            (0..shard.events.own.len()).map(|event| smallest_gap(&values[shard.row(event)])).fold(f64::MAX, f64::min);
        let unit = mesh.all_gather(&least)?.into_iter().fold(f64::MAX, f64::min);
        Ok(values.into_iter().map(|value| value / unit).collect())
    }
}

/// The value of each label if all are numbers, and otherwise nothing.
pub fn numbers(names: &[String]) -> Vec<f64> {
    let value = |name: &String| name.parse().ok().filter(|value: &f64| value.is_finite());
    names.iter().map(value).collect::<Option<_>>().unwrap_or_default()
}

/// Of values in order.
pub fn smallest_gap(values: &[f64]) -> f64 {
    values.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > 0.0).fold(f64::MAX, f64::min)
}
