//! Saves and loads the blocs, and the progress of a search for them, as named columns. `docs/storage.md` lists these.
//!
//! No stored value depends on the partition, so any number of workers can load them. A record that belongs to an event
//! or an agent is stored in the order of those, beside a column with the number of records of each.

use corroborate_core::error::Result;
use corroborate_core::shard::Shard;
use corroborate_core::table::{ColumnSource, StoredColumn};

use super::links::Suggested;
use super::{Blocs, CoordinatedVotes, CoordinatedWeight, FoundBy, Progress, Screened, SearchStage};

/// The names of the columns of one result of a test.
struct Names {
    bloc: &'static str,
    found_by: &'static str,
    /// The number of coordinated vote sets on each event, and the sets.
    sets: [&'static str; 2],
    /// The number of coordinated reports of each agent, and their weights.
    weights: [&'static str; 2],
}

const FOUND: Names = Names {
    bloc: "bloc",
    found_by: "found_by",
    sets: ["vote_set_count", "vote_set"],
    weights: ["bloc_weight_count", "bloc_weight"],
};
const ATTENDED: Names = Names {
    bloc: "attended_bloc",
    found_by: "attended_found_by",
    sets: ["attended_vote_set_count", "attended_vote_set"],
    weights: ["attended_weight_count", "attended_weight"],
};
const UNMERGED: &str = "unmerged_bloc";
const LINKED: [&str; 2] = ["linked_bloc", "linked_core"];
const BY_ATTENDANCE: &str = "attended_core";

/// The position in this list is the stored value.
const FOUND_BY: [Option<FoundBy>; 4] = [None, Some(FoundBy::Links), Some(FoundBy::Attendance), Some(FoundBy::Copying)];

/// Stores records, each of which belongs to one of `rows` rows. They must be sorted by row.
fn record_columns<const N: usize>(
    [count_name, name]: [&'static str; 2],
    rows: usize,
    records: impl Iterator<Item = (usize, [u32; N])>,
) -> [StoredColumn; 2] {
    let mut counts = vec![0u32; rows];
    let words = records.inspect(|&(row, _)| counts[row] += 1).flat_map(|(_, record)| record).collect();
    [StoredColumn::new(count_name, counts), StoredColumn::new(name, words)]
}

/// Reads what [`record_columns`] has stored.
fn read_records<const N: usize>(
    source: &mut impl ColumnSource,
    [count_name, name]: [&'static str; 2],
    rows: usize,
) -> Result<impl Iterator<Item = (usize, [u32; N])>> {
    let counts: Vec<u32> = source.read(count_name, rows)?;
    let records: Vec<[u32; N]> = source.read(name, counts.iter().map(|&count| count as usize).sum())?;
    Ok(counts.into_iter().enumerate().flat_map(|(row, count)| std::iter::repeat_n(row, count as usize)).zip(records))
}

impl Blocs {
    /// This worker's part of the columns that store the blocs.
    pub fn columns(&self, shard: &Shard) -> Vec<StoredColumn> {
        self.columns_named(&FOUND, shard)
    }

    /// Loads the blocs, if the source has any.
    pub fn load(source: &mut impl ColumnSource, shard: &Shard) -> Result<Option<Self>> {
        Self::load_named(&FOUND, source, shard)
    }

    fn columns_named(&self, names: &Names, shard: &Shard) -> Vec<StoredColumn> {
        let found_by = self.found_by.iter().map(|way| way.map_or(0, |way| 1 + way as u8)).collect();
        let sets = self.coordinated.iter().map(|set| {
            let CoordinatedVotes { event, bloc, label, size, agreeing, is_contrary, weight } = *set;
            (event as usize, [bloc, label, size, agreeing, is_contrary.into(), weight.to_bits()])
        });
        let mut columns =
            vec![StoredColumn::new(names.bloc, self.of_agents.clone()), StoredColumn::new(names.found_by, found_by)];
        columns.extend(record_columns(names.sets, shard.events.local.len(), sets));
        columns
    }

    fn load_named(names: &Names, source: &mut impl ColumnSource, shard: &Shard) -> Result<Option<Self>> {
        if !source.has(names.bloc) {
            return Ok(None);
        }
        let of_agents = source.read(names.bloc, shard.local_agents())?;
        let found_by = source.read::<u8>(names.found_by, shard.local_agents())?;
        let found_by = found_by.into_iter().map(|way| FOUND_BY.get(usize::from(way)).copied().flatten()).collect();
        let set = |(event, [bloc, label, size, agreeing, is_contrary, weight]): (usize, [u32; 6])| {
            let (event, is_contrary, weight) = (event as u32, is_contrary != 0, f32::from_bits(weight));
            CoordinatedVotes { event, bloc, label, size, agreeing, is_contrary, weight }
        };
        let coordinated = read_records(source, names.sets, shard.events.local.len())?.map(set).collect();
        Ok(Some(Self { of_agents, found_by, coordinated }))
    }
}

impl Screened {
    fn columns(&self, names: &Names, shard: &Shard) -> Vec<StoredColumn> {
        let mut agent = 0;
        let weights = self.weights.iter().map(|&CoordinatedWeight { report, part, weight }| {
            agent = shard.reports.agent_of(report as usize, agent);
            (agent, [report - shard.reports.of(agent).start as u32, part.to_bits(), weight.to_bits()])
        });
        let mut columns = self.blocs.columns_named(names, shard);
        columns.extend(record_columns(names.weights, shard.local_agents(), weights));
        columns
    }

    fn load(names: &Names, source: &mut impl ColumnSource, shard: &Shard) -> Result<Option<Self>> {
        let Some(blocs) = Blocs::load_named(names, source, shard)? else { return Ok(None) };
        let weight = |(agent, [position, part, weight]): (usize, [u32; 3])| CoordinatedWeight {
            report: shard.reports.of(agent).start as u32 + position,
            part: f32::from_bits(part),
            weight: f32::from_bits(weight),
        };
        let weights = read_records(source, names.weights, shard.local_agents())?.map(weight).collect();
        Ok(Some(Self { blocs, weights }))
    }
}

impl Progress {
    /// This worker's part of the columns that store the search. The caller must store [`Self::stage`] itself.
    pub fn columns(&self, shard: &Shard) -> Vec<StoredColumn> {
        let linked = self.linked.iter().flat_map(|linked| [(LINKED[0], &linked.ids), (LINKED[1], &linked.cores)]);
        let by_attendance = self.by_attendance.iter().map(|cores| (BY_ATTENDANCE, cores));
        let of_agents = [(UNMERGED, &self.unmerged)].into_iter().chain(linked).chain(by_attendance);
        let mut columns: Vec<_> = of_agents.map(|(name, blocs)| StoredColumn::new(name, blocs.clone())).collect();
        for (names, screened) in [(&FOUND, &self.found), (&ATTENDED, &self.attended)] {
            columns.extend(screened.iter().flat_map(|screened| screened.columns(names, shard)));
        }
        columns
    }

    pub fn load(source: &mut impl ColumnSource, shard: &Shard, stage: SearchStage) -> Result<Self> {
        let mut of_agents = |name| source.has(name).then(|| source.read::<u32>(name, shard.local_agents())).transpose();
        Ok(Self {
            stage,
            unmerged: of_agents(UNMERGED)?.unwrap_or_default(),
            linked: of_agents(LINKED[0])?.zip(of_agents(LINKED[1])?).map(|(ids, cores)| Suggested { ids, cores }),
            by_attendance: of_agents(BY_ATTENDANCE)?,
            found: Screened::load(&FOUND, source, shard)?,
            attended: Screened::load(&ATTENDED, source, shard)?,
        })
    }
}
