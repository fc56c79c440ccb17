//! From inputs to shards. No worker ever holds all ids, links or reports.

use std::path::Path;

use super::lexicon::{self, Lexicon, Vocabulary};
use super::loaded::{Loaded, Parts};
use super::place::{self, place_known};
use super::read::Source;
use super::{Mesh, assemble, intern};
use crate::error::{Error, Result, listed, shown};
use crate::input::{FileNote, Kind, ReadOptions, Tables};
use crate::settings::Form;
use crate::shard::{Partition, Sizes};

/// Labels on which fewer than one in so many pairs of reports agree are free text.
const FREE_TEXT: u64 = 50;
pub const NO_REPORTS: &str = "there is no report with a label; check the label column";

/// One worker's rows, as they were read.
#[derive(Clone)]
pub struct Unsorted {
    pub(super) tables: Tables,
    pub(super) warnings: Vec<String>,
    is_label_guessed: bool,
}

/// May refuse the data from its sizes, before repeats are merged and before most memory is needed. Otherwise it says
/// which form the data is to have.
pub type Admit<'a> = dyn Fn(&Sizes) -> Result<Form> + 'a;

impl Unsorted {
    pub fn read(mesh: &mut Mesh<'_>, source: &Source) -> Result<Self> {
        let mut warnings = Vec::new();
        let tables = source.read(mesh, &mut warnings)?;
        let is_label_guessed =
            source.options.columns.label.is_none() && source.paths.iter().any(|path| path.0 == Kind::Reports);
        Ok(Self { tables, warnings, is_label_guessed })
    }

    /// The spellings of labels that this worker has met.
    pub fn spellings(&self) -> usize {
        self.tables.labels.counted.len()
    }

    pub fn load(self, mesh: &mut Mesh<'_>, admit: &Admit<'_>) -> Result<Loaded> {
        let Self { tables, mut warnings, is_label_guessed } = self;
        let Tables {
            agents,
            events,
            labels,
            mut reports,
            times,
            mut links,
            truth,
            gold,
            groups,
            mut counts,
            notes,
            ..
        } = tables;
        let file_of = |kind: Kind| notes.iter().find(|note| note.kind == kind).map(|note| note.path.clone());
        let [report_rows, link_rows] =
            mesh.count([reports.iter().flatten().count() as u64, links.iter().flatten().count() as u64])?;
        if report_rows == 0 {
            return Err(Error::Input { file: file_of(Kind::Reports), line: None, problem: NO_REPORTS.into() });
        }

        let (indices, agents) = intern::intern(mesh, agents)?;
        links.iter_mut().flatten().flatten().for_each(|agent| *agent = indices.of(*agent));
        reports.iter_mut().flatten().for_each(|report| report.agent = indices.of(report.agent));
        drop(indices);
        let (indices, events) = intern::intern(mesh, events)?;
        let (agent_count, event_count) = (agents.partition.total(), events.partition.total());
        let mut sizes =
            Sizes { agents: agent_count, events: event_count, labels: 0, reports: report_rows, links: link_rows };

        // A gold label is a label even if no one has reported it. Truth files add none.
        let (reported, mut spellings) = (labels.counted.len(), { labels }.counted);
        spellings.extend(gold.labels.counted.iter().map(|(label, _)| (label.clone(), 0)));
        let list = lexicon::list(mesh, &spellings)?;
        let merged = list.as_ref().map(|labels| labels.merged.clone()).unwrap_or_default();
        sizes.labels = list.as_ref().map_or(0, |labels| labels.names.len());
        warnings.extend(
            list.as_ref()
                .map(|labels| lexicon::unreported(mesh, labels, &spellings[..reported]))
                .transpose()?
                .flatten(),
        );
        let (vocabulary, label_of) = match list {
            Some(labels) if admit(&sizes)? == Form::Matrix => {
                let label_of = spellings.iter().filter_map(|(label, _)| labels.find(label).map(u32::from)).collect();
                (Vocabulary::Listed(labels), label_of)
            }
            _ => {
                let (lexicon, label_of) = Lexicon::new(mesh, &spellings)?;
                sizes.labels = lexicon.spread.partition.total() as usize;
                admit(&sizes).map(|_| (Vocabulary::Spread(lexicon), label_of))?
            }
        };
        let renumbered = reports.iter_mut().flatten();
        renumbered.for_each(|report| {
            (report.event, report.label) = (indices.of(report.event), label_of[report.label as usize])
        });
        drop((indices, spellings));

        let partition = assemble::balance(mesh, agent_count, &reports, &links)?;
        let agents = agents.moved(mesh, partition)?;
        let events = events.moved(mesh, Partition::even(event_count, mesh.workers()))?;
        let (report_events, labels) = assemble::reports(mesh, &agents.partition, reports, times, &mut counts)?;
        let neighbours = assemble::links(mesh, &agents.partition, links)?;
        let [report_count, link_ends] = mesh.count([labels.len() as u64, neighbours.values.len() as u64])?;
        (sizes.reports, sizes.links) = (report_count, link_ends / 2);

        let gold_labels: Vec<u64> = label_of[reported..].iter().map(|&label| label.into()).collect();
        let gold = place_known(mesh, gold, &gold_labels, file_of(Kind::Gold), &events, &mut counts.unused_gold_rows)?;
        let gold = gold.into_iter().map(|(event, label)| (event, label as u32)).collect();
        let parts = Parts { sizes, neighbours, events: report_events, labels, gold };
        let mut loaded = Loaded::new(mesh, parts, [agents, events], vocabulary, counts)?;
        (loaded.labels.merged, loaded.counts.repeated_links) = (merged, link_rows - sizes.links);
        loaded.take_truth(mesh, truth, file_of(Kind::Truth))?;
        loaded.notes.clone_from(&notes);
        warnings.extend(loaded.check_reports(mesh, is_label_guessed)?);
        loaded.check_overlap(mesh)?;
        loaded.take_groups(mesh, groups, file_of(Kind::Groups))?;
        warnings.extend(loaded.counts.warnings(&loaded.labels));
        loaded.warnings = warnings;
        Ok(loaded)
    }
}

impl Loaded {
    fn fault(&self, kind: Kind, problem: String) -> Error {
        Error::Input {
            file: self.notes.iter().find(|note| note.kind == kind).map(|note| note.path.clone()),
            line: None,
            problem,
        }
    }

    /// Refuses columns that were guessed and make no sense. Of those that were named it only warns.
    fn check_reports(&self, mesh: &mut Mesh<'_>, is_label_guessed: bool) -> Result<Option<String>> {
        let sizes = &self.shard.sizes;
        let refuted =
            |note: &FileNote| Some((note.path.clone(), note.guess.as_ref()?.refutation(sizes, &self.counts)?));
        if let Some((file, problem)) = self.notes.iter().find_map(refuted) {
            return Err(Error::Input { file: Some(file), line: None, problem });
        }
        let Some(candidates) = &self.candidates else { return Ok(None) };
        let [alike, pairs] = mesh.count(candidates.pairs)?;
        let is_free_text =
            sizes.labels > 50 && FREE_TEXT * alike <= pairs && (pairs > 0 || 2 * sizes.labels as u64 > sizes.reports);
        let problem = format!(
            "there are {} labels, and two agents hardly ever agree, so the label may be free text",
            sizes.labels
        );
        if is_free_text && is_label_guessed {
            return Err(
                self.fault(Kind::Reports, format!("{problem}. Choose the label column with --columns label=NAME"))
            );
        }
        Ok(is_free_text.then_some(problem))
    }

    /// Refuses a graph, truth or gold that has nothing to do with the reports.
    fn check_overlap(&self, mesh: &mut Mesh<'_>) -> Result<()> {
        let counts = &self.counts;
        if counts.agents_with_both == 0 && self.shard.sizes.links > 0 {
            return Err(self.fault(Kind::Graph, self.show_mismatch(mesh)?));
        }
        let known = [
            (Kind::Truth, counts.truth_rows, counts.unused_truth_rows),
            (Kind::Gold, counts.gold_rows - counts.empty_gold_rows, counts.unused_gold_rows - counts.empty_gold_rows),
        ];
        let Some(&(kind, ..)) = known.iter().find(|&&(_, rows, unused)| rows > 0 && rows == unused) else {
            return Ok(());
        };
        let some =
            mesh.all_gather(&self.events.ids.iter().take(3).map(|id| id.to_string()).collect::<Vec<_>>())?.concat();
        Err(self.fault(
            kind,
            format!(
                "none of the events in the {} has both a label there and a report; those with reports have ids such as {}",
                if kind == Kind::Gold { "gold" } else { "truth" },
                listed(some, 3)
            ),
        ))
    }

    fn take_truth(&mut self, mesh: &mut Mesh<'_>, truth: crate::input::Known, file: Option<String>) -> Result<()> {
        let (keys, mut unused): (Vec<u64>, _) =
            (truth.labels.counted.iter().map(|row| place::key(&row.0)).collect(), 0);
        let placed = place_known(mesh, truth, &keys, file, &self.events, &mut unused)?;
        let listed: foldhash::HashMap<u64, u16> =
            self.labels.names.iter().map(|name| place::key(name)).zip(0..).collect();
        let find = |event: usize, key: u64| match self.candidates {
            Some(_) => (0..self.shard.row(event).len() as u16)
                .find(|&place| place::key(self.label_name(event, place.into())) == key),
            None => listed.get(&key).copied(),
        };
        self.truth = placed.into_iter().map(|(event, key)| (event, find(event as usize, key), key)).collect();
        self.counts.unused_truth_rows += mesh.count([unused])?[0];
        Ok(())
    }

    /// Takes the truth from a file.
    pub fn read_truth(&mut self, mesh: &mut Mesh<'_>, path: &Path, options: &ReadOptions) -> Result<()> {
        let tables = Source::files(vec![(Kind::Truth, path.into())], options.clone()).read(mesh, &mut self.warnings)?;
        [self.counts.truth_rows, self.counts.unused_truth_rows] =
            mesh.count([tables.counts.truth_rows, tables.counts.unused_truth_rows])?;
        self.notes.extend(tables.notes);
        self.take_truth(mesh, tables.truth, Some(shown(path)))
    }

    fn show_mismatch(&self, mesh: &mut Mesh<'_>) -> Result<String> {
        let mut some = |linked: bool| -> Result<String> {
            let agents = (0..self.shard.own_agents()).filter(|&agent| self.shard.link_ends(agent).is_empty() != linked);
            let ids: Vec<String> = agents.take(4).map(|agent| self.agents.ids.get(agent).to_string()).collect();
            Ok(listed(mesh.all_gather(&ids)?.concat(), 3))
        };
        Ok(format!(
            "no id in the graph is that of an agent with reports. The graph has {}; the reports have {}. Write the ids alike in both",
            some(true)?,
            some(false)?
        ))
    }
}
