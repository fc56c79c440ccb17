//! Completes the [`Account`] from the loaded data, and refuses data that was evidently misread.

use std::path::Path;

use corroborate_core::error::{Error, Result, listed, shown};
use corroborate_input::{Kind, ReadOptions, Totals};
use corroborate_mesh::Mesh;

use super::account::Account;
use super::data::WorkerData;
use super::ids::EXAMPLES;
use super::known_labels::{KnownFile, KnownRows};
use super::read::Source;

impl Account {
    /// Adds the counts that only the loaded data shows, such as the number of agents with links.
    pub fn with_data(mut self, mesh: &mut Mesh, data: &WorkerData) -> Result<Self> {
        let count = |is_counted: fn(bool, bool) -> bool| {
            let has = |&agent: &usize| is_counted(data.reports_by(agent) > 0, !data.shard.link_ends(agent).is_empty());
            (0..data.shard.local_agents()).filter(has).count() as u64
        };
        let local = [count(|reports, _| reports), count(|_, links| links), count(|reports, links| reports && links)];
        let counts = &mut self.counts;
        [counts.agents_with_reports, counts.agents_with_links, counts.agents_with_both] = mesh.count(local)?;
        counts.unused_group_rows += data.groups.unused;
        Ok(Self { merged_spellings: data.labels.merged_spellings(), ..self })
    }

    /// Reads a file of true labels for data that is already loaded.
    pub fn read_truth(&mut self, mesh: &mut Mesh, data: &WorkerData, path: &Path, options: &ReadOptions) -> Result<()> {
        let read = Source::files(vec![(Kind::Truth, path.into())], options.clone()).read(mesh)?;
        let counts = mesh.total(read.tables.counts)?;
        (self.counts.truth_rows, self.counts.unused_truth_rows) = (counts.truth_rows, counts.unused_truth_rows);
        self.notes = [&self.notes[..], &read.account.notes].concat().into();
        let file = KnownFile { path: Some(shown(path)), ..KnownFile::of(&read.account, Kind::Truth) };
        self.warnings.extend(read.account.warnings);
        KnownRows::new(read.tables.truth, file).record_as_truth(mesh, data, self)
    }

    /// Has the judge test the reading of the reports against the totals of all of them.
    pub(super) fn check_reports(&mut self, mesh: &mut Mesh, data: &WorkerData) -> Result<()> {
        let pairs = data.candidates.as_ref().map(|candidates| [candidates.pairs.all, candidates.pairs.alike]);
        let (totals, judge) = (Totals { sizes: data.sizes, counts: self.counts, pairs }, self.judge.take());
        self.warnings.extend(mesh.broadcast(|| judge.map_or(Ok(None), |judge| judge.check_totals(&totals)))?);
        Ok(())
    }

    /// Refuses a graph, true labels, gold labels or groups that share no id with the reports.
    pub(super) fn check_overlap(&self, mesh: &mut Mesh, data: &WorkerData) -> Result<()> {
        let counts = &self.counts;
        if counts.agents_with_both == 0 && data.shard.sizes.links > 0 {
            let (linked, reporters) = (example_agents(mesh, data, true)?, example_agents(mesh, data, false)?);
            let problem = format!(
                "no id in the graph is that of an agent with reports. The graph has {linked}; the reports have {reporters}. Write the ids alike in both"
            );
            return Err(Error::in_file(self.file_of(Kind::Graph), problem));
        }
        let known = [
            (Kind::Truth, counts.truth_rows, counts.unused_truth_rows),
            (Kind::Gold, counts.gold_rows - counts.empty_gold_rows, counts.unused_gold_rows - counts.empty_gold_rows),
        ];
        if let Some(&(kind, ..)) = known.iter().find(|&&(_, rows, unused)| rows > 0 && rows == unused) {
            let problem = format!(
                "none of the events in the {} has both a label there and a report; those with reports have ids such as {}",
                if kind == Kind::Gold { "gold" } else { "truth" },
                data.events.examples(mesh)?
            );
            return Err(Error::in_file(self.file_of(kind), problem));
        }
        data.groups.check(mesh, &data.agents, self.file_of(Kind::Groups))
    }
}

/// The ids of the first few agents with links, or without, for a message.
fn example_agents(mesh: &mut Mesh, data: &WorkerData, has_links: bool) -> Result<String> {
    let agents = (0..data.shard.local_agents()).filter(|&agent| data.shard.link_ends(agent).is_empty() != has_links);
    let ids = agents.map(|agent| data.agents.ids.get(agent).to_string());
    Ok(listed(mesh.first_of_all(EXAMPLES + 1, ids)?, EXAMPLES))
}
