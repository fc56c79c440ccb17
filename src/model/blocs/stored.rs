//! Saves and loads the blocs, and the progress of a search for them, as named columns. `docs/storage.md` lists these.
//!
//! No stored value depends on the partition, so any number of workers can load them. A record that belongs to an event
//! or an agent is stored in the order of those, beside a column with the number of records of each.

use bytemuck::Pod;
use corroborate_core::error::Result;
use corroborate_core::shard::Shard;
use corroborate_core::table::{ColumnSource, StoredColumn};

use super::agreement::Tally;
use super::links::Suggested;
use super::screen::Tested;
use super::{Blocs, CoordinatedVotes, CoordinatedWeight, FoundBy, Member, Milestone, Progress, Screened};

const BLOC: &str = "bloc";
/// The name of the column of [`Blocs::serials`].
pub const SERIALS: &str = "bloc_serial";
const FOUND_BY_COLUMN: &str = "found_by";
const IS_ISOLATED: &str = "isolated";
/// Each of these names a column with the number of records of each agent or event, and one with the records.
const MEMBERS: [&str; 2] = ["member_count", "member"];
const VOTE_SETS: [&str; 2] = ["vote_set_count", "vote_set"];
const WEIGHTS: [&str; 2] = ["bloc_weight_count", "bloc_weight"];

const UNMERGED: &str = "unmerged_bloc";
const LINKED: [&str; 2] = ["linked_bloc", "linked_core"];
const BY_ATTENDANCE: &str = "attended_core";
/// The blocs and the marks of a test.
const KNOWN: [&str; 2] = ["tested_bloc", "tested_marks"];
const ATTENDED: [&str; 2] = ["attended_bloc", "attended_marks"];
const TALLY: [&str; 2] = ["tally_bloc", "tally_votes"];
const TAKES_PART: &str = "takes_part";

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
fn read_records<S: ColumnSource, const N: usize>(
    source: &mut S,
    [count_name, name]: [&'static str; 2],
    rows: usize,
) -> Result<impl Iterator<Item = (usize, [u32; N])> + use<S, N>> {
    let counts: Vec<u32> = source.read(count_name, rows)?;
    let records: Vec<[u32; N]> = source.read(name, counts.iter().map(|&count| count as usize).sum())?;
    let rows = counts.into_iter().enumerate().flat_map(|(row, count)| std::iter::repeat_n(row, count as usize));
    Ok(rows.zip(records))
}

fn flag_column(name: &'static str, flags: &[bool]) -> StoredColumn {
    StoredColumn::new(name, flags.iter().map(|&flag| u8::from(flag)).collect())
}

/// Reads a column with one value for each agent, if the source has it.
fn of_agents<T: Pod>(source: &mut impl ColumnSource, name: &'static str, shard: &Shard) -> Result<Option<Vec<T>>> {
    source.has(name).then(|| source.read(name, shard.local_agents())).transpose()
}

fn read_flags(source: &mut impl ColumnSource, name: &'static str, shard: &Shard) -> Result<Option<Vec<bool>>> {
    Ok(of_agents::<u8>(source, name, shard)?.map(|flags| flags.into_iter().map(|flag| flag != 0).collect()))
}

impl Blocs {
    /// This worker's part of the columns that store the blocs.
    pub fn columns(&self, shard: &Shard) -> Vec<StoredColumn> {
        let agents = shard.local_agents();
        let found_by = self.found_by.iter().map(|way| way.map_or(0, |way| 1 + way as u8)).collect();
        let members =
            self.members.iter().map(|&Member { agent, evidence, is_flagged, agreeing_searches, searches }| {
                (agent as usize, [evidence.to_bits(), is_flagged.into(), agreeing_searches.into(), searches.into()])
            });
        let sets = self.coordinated.iter().map(|set| {
            let CoordinatedVotes { event, bloc, label, size, agreeing, is_contrary, weight } = *set;
            (event as usize, [bloc, label, size, agreeing, is_contrary.into(), weight.to_bits()])
        });
        let mut columns = vec![
            StoredColumn::new(BLOC, self.of_agents.clone()),
            StoredColumn::new(SERIALS, self.serials.clone()),
            StoredColumn::new(FOUND_BY_COLUMN, found_by),
            flag_column(IS_ISOLATED, &self.is_isolated),
        ];
        columns.extend(record_columns(MEMBERS, agents, members));
        columns.extend(record_columns(VOTE_SETS, shard.events.local.len(), sets));
        columns
    }

    /// Loads the blocs, if the source has any.
    pub fn load(source: &mut impl ColumnSource, shard: &Shard) -> Result<Option<Self>> {
        let Some(is_isolated) = read_flags(source, IS_ISOLATED, shard)? else { return Ok(None) };
        let agents = shard.local_agents();
        let found_by = source.read::<u8>(FOUND_BY_COLUMN, agents)?;
        let found_by = found_by.into_iter().map(|way| FOUND_BY.get(usize::from(way)).copied().flatten()).collect();
        let member = |(agent, [evidence, is_flagged, agreeing, searches]): (usize, [u32; 4])| Member {
            agent: agent as u32,
            evidence: f32::from_bits(evidence),
            is_flagged: is_flagged != 0,
            agreeing_searches: agreeing as u8,
            searches: searches as u8,
        };
        let set = |(event, [bloc, label, size, agreeing, is_contrary, weight]): (usize, [u32; 6])| {
            let (event, is_contrary, weight) = (event as u32, is_contrary != 0, f32::from_bits(weight));
            CoordinatedVotes { event, bloc, label, size, agreeing, is_contrary, weight }
        };
        Ok(Some(Self {
            of_agents: source.read(BLOC, agents)?,
            serials: source.read(SERIALS, agents)?,
            found_by,
            is_isolated,
            members: read_records(source, MEMBERS, agents)?.map(member).collect(),
            coordinated: read_records(source, VOTE_SETS, shard.events.local.len())?.map(set).collect(),
        }))
    }
}

impl Screened {
    fn columns(&self, shard: &Shard) -> Vec<StoredColumn> {
        let mut agent = 0;
        let weights = self.weights.iter().map(|&CoordinatedWeight { report, part, weight }| {
            agent = shard.reports.agent_of(report as usize, agent);
            (agent, [report - shard.reports.of(agent).start as u32, part.to_bits(), weight.to_bits()])
        });
        let mut columns = self.blocs.columns(shard);
        columns.extend(record_columns(WEIGHTS, shard.local_agents(), weights));
        columns
    }

    fn load(source: &mut impl ColumnSource, shard: &Shard) -> Result<Option<Self>> {
        let Some(blocs) = Blocs::load(source, shard)? else { return Ok(None) };
        let weight = |(agent, [position, part, weight]): (usize, [u32; 3])| CoordinatedWeight {
            report: shard.reports.of(agent).start as u32 + position,
            part: f32::from_bits(part),
            weight: f32::from_bits(weight),
        };
        let weights = read_records(source, WEIGHTS, shard.local_agents())?.map(weight).collect();
        Ok(Some(Self { blocs, weights }))
    }
}

impl Tested {
    fn columns(&self, [blocs, marks]: [&'static str; 2]) -> [StoredColumn; 2] {
        [StoredColumn::new(blocs, self.blocs.clone()), StoredColumn::new(marks, self.marks.clone())]
    }

    /// The count of the blocs is left at 0, because the [`Milestone`] has it.
    fn load(source: &mut impl ColumnSource, [blocs, marks]: [&'static str; 2], shard: &Shard) -> Result<Option<Self>> {
        let columns = of_agents(source, blocs, shard)?.zip(of_agents(source, marks, shard)?);
        Ok(columns.map(|(blocs, marks)| Self { blocs, marks, count: 0 }))
    }
}

impl Progress {
    /// This worker's part of the columns that store the search. The caller must store [`Self::milestone`] itself.
    pub fn columns(&self, shard: &Shard) -> Vec<StoredColumn> {
        let linked = self.linked.iter().flat_map(|linked| [(LINKED[0], &linked.ids), (LINKED[1], &linked.cores)]);
        let by_attendance = self.by_attendance.iter().map(|cores| (BY_ATTENDANCE, cores));
        let of_agents = [(UNMERGED, &self.unmerged)].into_iter().chain(linked).chain(by_attendance);
        let mut columns: Vec<_> = of_agents.map(|(name, blocs)| StoredColumn::new(name, blocs.clone())).collect();
        for (names, tested) in [(KNOWN, &self.known), (ATTENDED, &self.attended)] {
            columns.extend(tested.iter().flat_map(|tested| tested.columns(names)));
        }
        if self.tally.searches > 0 {
            columns.push(StoredColumn::new(TALLY[0], self.tally.blocs.clone()));
            columns.push(StoredColumn::new(TALLY[1], self.tally.votes.clone()));
        }
        columns.extend(self.takes_part.iter().map(|flags| flag_column(TAKES_PART, flags)));
        columns.extend(self.found.iter().flat_map(|found| found.columns(shard)));
        columns
    }

    pub fn load(source: &mut impl ColumnSource, shard: &Shard, milestone: Milestone) -> Result<Self> {
        let linked = of_agents(source, LINKED[0], shard)?.zip(of_agents(source, LINKED[1], shard)?);
        let tally = of_agents(source, TALLY[0], shard)?.zip(of_agents(source, TALLY[1], shard)?);
        Ok(Self {
            milestone,
            unmerged: of_agents(source, UNMERGED, shard)?.unwrap_or_default(),
            linked: linked.map(|(ids, cores)| Suggested { ids, cores }),
            known: Tested::load(source, KNOWN, shard)?,
            by_attendance: of_agents(source, BY_ATTENDANCE, shard)?,
            attended: Tested::load(source, ATTENDED, shard)?,
            tally: tally.map(|(blocs, votes)| Tally { searches: milestone.searches, blocs, votes }).unwrap_or_default(),
            takes_part: read_flags(source, TAKES_PART, shard)?,
            found: Screened::load(source, shard)?,
        })
    }
}
