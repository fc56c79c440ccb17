//! A saved model: a snapshot with the data beside the state, and a journal of the batches applied since.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::{Fitted, checkpoint, snapshot};
use crate::dataflow::update::Changes;
use crate::dataflow::{Engine, Loaded, Mesh, Spread};
use crate::error::{Error, Result, shown};
use crate::input::{Counts, Labels};
use crate::model::{Column, Per};
use crate::settings::{Settings, SettingsBuilder, Values};
use crate::shard::build::Rows;
use crate::shard::{Id, Ids, Partition, Shard, Sizes};
use crate::store::{Fault, Manifest, Shelf};

const NO_GOLD: u16 = u16::MAX;

/// All of a model that is not in its columns.
#[derive(Clone, Serialize, Deserialize)]
pub struct About {
    settings: Values,
    sizes: Sizes,
    labels: Vec<String>,
    round: i32,
    pub converged: bool,
    /// The fingerprint of the data of the first fit, which a model shares with all that are updated from it.
    pub origin: serde_json::Value,
    /// The rows that have changed since the globals were last worked out, and since the last fit from the start.
    pub stale_rows: u64,
    pub changed_rows: u64,
    /// The claim of the last file that was taken from a followed folder.
    pub last_claim: Option<String>,
    /// Blocs have been looked for, which they have not in a model of format 1.
    #[serde(default)]
    pub is_screened: bool,
}

impl About {
    pub fn of_fit(mesh: &mut Mesh<'_>, fitted: &Fitted) -> Result<Self> {
        Ok(Self {
            settings: fitted.settings.values().clone(),
            sizes: Sizes::default(),
            labels: Vec::new(),
            round: 0,
            converged: fitted.converged,
            origin: checkpoint::fingerprint(mesh, &fitted.engine.data)?,
            stale_rows: 0,
            changed_rows: 0,
            last_claim: None,
            is_screened: true,
        })
    }

    pub fn settings(&self) -> Result<Settings> {
        SettingsBuilder(self.settings.clone()).build()
    }
}

/// A batch from a followed folder, as it was read.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub claim: String,
    pub changes: Vec<Changes>,
}

/// A model's folder.
pub struct Place {
    folder: PathBuf,
    models: Shelf,
    journal: Shelf,
    /// Held by worker 0 of a job that writes here.
    _lock: Option<File>,
}

/// The columns of the data, for own agents and events, in global indices.
#[derive(Default)]
struct Data {
    id_lengths: [Vec<u32>; 2],
    ids: [Vec<u8>; 2],
    degrees: Vec<u32>,
    report_counts: Vec<u32>,
    gold: Vec<u16>,
    neighbours: Vec<u32>,
    events: Vec<u32>,
    labels: Vec<u16>,
    /// For each agent, the names of its groups as a JSON array, or nothing.
    group_lengths: Vec<u32>,
    groups: Vec<u8>,
}

impl Data {
    fn of(data: &Loaded) -> Self {
        let (shard, mut columns) = (&data.shard, Self::default());
        for ((spread, lengths), text) in
            [&data.agents, &data.events].into_iter().zip(&mut columns.id_lengths).zip(&mut columns.ids)
        {
            lengths.extend(spread.ids.iter().map(|id| {
                id.as_text(|id| {
                    text.extend_from_slice(id);
                    id.len() as u32
                })
            }));
        }
        (columns.degrees, columns.report_counts) = (0..shard.own_agents())
            .map(|agent| (shard.link_ends(agent).len() as u32, shard.reports.of(agent).len() as u32))
            .unzip();
        columns.gold = vec![NO_GOLD; shard.events.own.len()];
        shard.gold.iter().for_each(|&(event, label)| columns.gold[event as usize] = label);
        columns.neighbours = shard.links.indices().iter().map(|&other| shard.agents.global[other as usize]).collect();
        columns.events = shard.reports.events.iter().map(|&event| shard.events.global[event as usize]).collect();
        columns.labels = shard.reports.labels.clone();
        columns.group_lengths = vec![0; shard.own_agents()];
        for rows in data.groups.chunk_by(|a, b| a.0 == b.0) {
            let names = serde_json::Value::from_iter(rows.iter().map(|row| row.1.as_str())).to_string();
            columns.group_lengths[rows[0].0 as usize] = names.len() as u32;
            columns.groups.extend(names.bytes());
        }
        columns
    }

    /// Those with one value for each agent or event, and those whose lengths follow from them.
    fn columns(&mut self) -> [Vec<Column<'_>>; 2] {
        let ([agent_lengths, event_lengths], [agent_ids, event_ids]) = (&mut self.id_lengths, &mut self.ids);
        let fixed = vec![
            Column::new("agent_id_length", Per::Agent, agent_lengths),
            Column::new("degree", Per::Agent, &mut self.degrees),
            Column::new("report_count", Per::Agent, &mut self.report_counts),
            Column::new("event_id_length", Per::Event, event_lengths),
            Column::new("gold", Per::Event, &mut self.gold),
            Column::new("group_length", Per::Agent, &mut self.group_lengths),
        ];
        let following = vec![
            Column::new("agent_id", Per::Agent, agent_ids),
            Column::new("event_id", Per::Event, event_ids),
            Column::new("neighbour", Per::Agent, &mut self.neighbours),
            Column::new("report_event", Per::Report, &mut self.events),
            Column::new("report_label", Per::Report, &mut self.labels),
            Column::new("group", Per::Agent, &mut self.groups),
        ];
        [fixed, following]
    }

    fn into_loaded(self, mesh: &mut Mesh<'_>, about: &About, partitions: [Partition; 2]) -> Result<Loaded> {
        let rows = |counts: &[u32], values: Vec<u32>| Rows {
            starts: [0]
                .into_iter()
                .chain(counts.iter().scan(0, |end, count| {
                    *end += count;
                    Some(*end)
                }))
                .collect(),
            values,
        };
        let own = partitions.each_ref().map(|partition| partition.range(mesh.index()));
        let shard = Shard::new(
            about.sizes,
            own,
            rows(&self.degrees, self.neighbours),
            rows(&self.report_counts, self.events),
            self.labels,
        )?;
        let gold = (0..).zip(self.gold).filter(|gold| gold.1 != NO_GOLD).collect();
        let spread = |side: usize| {
            let mut text = &self.ids[side][..];
            let ids: Ids = self.id_lengths[side]
                .iter()
                .map(|&length| Id::parse(text.split_off(..length as usize).unwrap_or_default()))
                .collect();
            Spread { ids, partition: partitions[side].clone() }
        };
        let labels = Labels::merge(about.labels.iter().map(|name| (name.clone(), 1)))?;
        let shard = Shard { gold, block_size: 1, ..shard };
        let (mut loaded, mut text) =
            (Loaded::new(mesh, shard, [spread(0), spread(1)], labels, Counts::default())?, &self.groups[..]);
        for (agent, &length) in (0..).zip(&self.group_lengths).filter(|row| *row.1 > 0) {
            let names: Vec<String> = serde_json::from_slice(text.split_off(..length as usize).unwrap_or_default())
                .map_err(Error::internal)?;
            loaded.groups.extend(names.into_iter().map(|name| (agent, name)));
        }
        Ok(loaded)
    }
}

impl Place {
    pub fn new(folder: &Path) -> Self {
        Self {
            folder: folder.into(),
            models: Shelf::new(folder, "model"),
            journal: Shelf::new(folder, "journal"),
            _lock: None,
        }
    }

    /// Takes the folder for writing. Two writers would each lose the other's changes.
    pub fn claim(mesh: &mut Mesh<'_>, folder: &Path) -> Result<Self> {
        let mut place = Self::new(folder);
        mesh.lead(|| {
            // A folder that cannot be made is reported next, and a file system without locks must do without.
            place._lock = std::fs::create_dir_all(folder).and_then(|()| File::open(folder)).ok();
            match place._lock.as_ref().map(File::try_lock) {
                Some(Err(std::fs::TryLockError::WouldBlock)) => {
                    Err(Error::file(folder, "another job is writing this model; wait for it, or stop it"))
                }
                _ => Ok(()),
            }
        })?;
        snapshot::try_shelf(mesh, &place.models).map(|()| place)
    }

    fn fault(&self, fault: Fault) -> Error {
        Error::file(
            &self.folder,
            match fault {
                Fault::Newer(format) => format!("the model has format {format}, which needs a later release"),
                Fault::Damaged(damage) => {
                    format!("the model is damaged ({damage}); restore it, or make it again with `infer --save`")
                }
            },
        )
    }

    fn next_number(&self) -> u64 {
        self.models.numbers().into_iter().chain(self.journal.numbers()).max().map_or(1, |last| last + 1)
    }

    /// Commits a snapshot. The one before and its journal go only then.
    pub fn write(&self, mesh: &mut Mesh<'_>, engine: &mut Engine, about: About) -> Result<()> {
        let about = About {
            sizes: engine.data.shard.sizes,
            labels: engine.data.labels.names.clone(),
            round: engine.round,
            ..about
        };
        let (number, mut data) = (mesh.lead(|| Ok(self.next_number()))?, Data::of(&engine.data));
        let columns: Vec<Column<'_>> = data.columns().into_iter().flatten().chain(engine.columns()).collect();
        snapshot::write(mesh, &self.models, number, &about, &snapshot::to_write(mesh, &columns), &|_| false)??;
        mesh.lead(|| {
            self.journal.clear();
            self.journal.discard_drafts();
            Ok(())
        })
    }

    /// Commits a batch to the journal, and returns how many it has.
    pub fn record(&self, mesh: &mut Mesh<'_>, claim: &str, changes: &Changes) -> Result<usize> {
        let about = Entry { claim: claim.into(), changes: mesh.gather(changes)? };
        mesh.lead(|| {
            self.journal.commit(
                self.journal.begin()?,
                self.next_number(),
                &Manifest { about, sections: Vec::new() },
                &|_| true,
            )?;
            Ok(self.journal.numbers().len())
        })
    }

    /// The newest snapshot's number and manifest, if there is one.
    pub fn newest(&self, mesh: &mut Mesh<'_>) -> Result<Option<(u64, Manifest<About>)>> {
        mesh.lead(|| {
            self.models
                .numbers()
                .first()
                .map(|&number| Ok((number, self.models.manifest(number).map_err(|fault| self.fault(fault))?)))
                .transpose()
        })
    }

    /// The snapshot, and the batches that follow it; worker 0 has all their rows.
    pub fn read(&self, mesh: &mut Mesh<'_>) -> Result<(Engine, About, Vec<Entry>)> {
        let missing = || Error::file(&self.folder, "there is no model here; make one with `infer --save`");
        let (number, Manifest { about, sections }) = self.newest(mesh)?.ok_or_else(missing)?;
        let read = |mesh: &mut Mesh<'_>, columns: Vec<Column<'_>>| {
            snapshot::read(mesh, &self.models, number, &sections, columns)?
                .map_or(Ok(()), |damage| Err(self.fault(Fault::Damaged(damage))))
        };
        let partitions = [about.sizes.agents, about.sizes.events].map(|count| Partition::even(count, mesh.workers()));
        let [agents, events] = partitions.each_ref().map(|partition| vec![0; partition.range(mesh.index()).len()]);
        let mut data = Data {
            gold: vec![0; events.len()],
            degrees: agents.clone(),
            group_lengths: agents.clone(),
            report_counts: agents.clone(),
            id_lengths: [agents, events],
            ..Data::default()
        };
        let [fixed, _] = data.columns();
        read(mesh, fixed)?;
        let total = |counts: &[u32]| counts.iter().map(|&count| count as usize).sum();
        data.ids = data.id_lengths.each_ref().map(|lengths| vec![0; total(lengths)]);
        (data.neighbours, data.events, data.labels) =
            (vec![0; total(&data.degrees)], vec![0; total(&data.report_counts)], vec![0; total(&data.report_counts)]);
        data.groups = vec![0; total(&data.group_lengths)];
        let [_, following] = data.columns();
        read(mesh, following)?;

        let loaded = Rc::new(data.into_loaded(mesh, &about, partitions)?);
        let mut engine = Engine::new(mesh, loaded, &about.settings()?)?;
        read(mesh, engine.columns())?;
        engine.resume(mesh, about.round)?;
        let mut entries: Vec<Entry> = mesh.lead(|| {
            let later = self.journal.numbers().into_iter().rev().filter(|&entry| entry > number);
            let gap = |entry: u64| Fault::Damaged(format!("{} is missing", shown(&self.journal.path(entry))));
            let entry = |(found, due): (u64, u64)| {
                if found == due { self.journal.manifest(due).map(|manifest| manifest.about) } else { Err(gap(due)) }
            };
            later.zip(number + 1..).map(entry).collect::<std::result::Result<_, _>>().map_err(|fault| self.fault(fault))
        })?;
        entries.iter_mut().filter(|_| mesh.index() > 0).for_each(|entry| entry.changes.clear());
        Ok((engine, about, entries))
    }
}
