//! Sends the rows of truth and gold files to the owners of their events, and checks their labels against the reports'.

use std::collections::BTreeSet;

use bytemuck::Pod;
use corroborate_core::error::{Error, Result, listed};
use corroborate_core::shard::Ids;
use corroborate_input::{Kind, Known, Labels, fold};
use corroborate_mesh::Mesh;

use super::account::{Account, TrueLabel};
use super::collectives::{any_of_each, smallest};
use super::data::WorkerData;
use super::ids::{PartitionedIds, send_ids};
use super::vocabulary::{label_key, unreported};

/// With fewer rows than this, all of them may well belong to a class that nobody has reported.
const MIN_ROWS_TO_CHECK: u64 = 5;

/// Where some true or gold labels come from.
#[derive(Clone)]
pub struct KnownFile {
    pub kind: Kind,
    /// `None` for rows in memory.
    pub path: Option<String>,
    /// Whether the user has named the label column.
    pub is_label_named: bool,
}

/// The rows of true or gold labels that one worker has read, sorted by event.
#[derive(Clone)]
pub struct KnownRows {
    file: KnownFile,
    events: Ids,
    /// For each row, a position in `spellings`.
    labels: Vec<u32>,
    pub spellings: Vec<String>,
}

impl KnownRows {
    pub fn new(Known { events, labels, mut rows }: Known, file: KnownFile) -> Self {
        let (ids, numbering) = events.sorted();
        rows.iter_mut().for_each(|[event, _]| *event = numbering.of(*event));
        rows.sort_unstable();
        Self {
            file,
            events: rows.iter().map(|&[event, _]| ids.get(event as usize)).collect(),
            labels: rows.iter().map(|&[_, label]| label).collect(),
            spellings: labels.counted.into_iter().map(|(spelling, _)| spelling).collect(),
        }
    }

    /// Sends each row to the owner of its event. `label_of` has the value to send for each spelling.
    ///
    /// Returns the local events in order, each with that value. Also returns the number of rows, over all workers,
    /// whose event is not in the data.
    pub fn send_to_owners<L: Pod + Ord>(
        &self,
        mesh: &mut Mesh,
        events: &PartitionedIds,
        label_of: &[L],
    ) -> Result<(Vec<(u32, L)>, u64)> {
        if !mesh.any(!self.labels.is_empty())? {
            return Ok((Vec::new(), 0));
        }
        let ranges = events.ranges(mesh, &self.events)?;
        let ids = send_ids(mesh, &self.events, &ranges)?;
        let labels = ranges.iter().enumerate().flat_map(|(to, rows)| rows.clone().map(move |row| (to, row)));
        let labels = mesh.shuffled(labels.map(|(to, row)| (to, label_of[self.labels[row] as usize])))?;

        let rows = ids.iter().flat_map(Ids::iter).zip(&labels);
        let mut local: Vec<_> = rows.filter_map(|(id, &label)| Some((events.ids.find(id)? as u32, label))).collect();
        let unused = mesh.total((labels.len() - local.len()) as u64)?;
        local.sort_unstable();
        local.dedup();
        let conflict = local.windows(2).find(|pair| pair[0].0 == pair[1].0).map(|pair| {
            let problem = format!("the event {} has two different labels; keep one", events.quoted(pair[0].0 as usize));
            (0, Error::in_file(self.file.path.clone(), problem))
        });
        mesh.first_error(conflict)?;
        Ok((local, unused))
    }

    /// Compares these gold labels with the labels of the reports, and returns the warnings. `labels` lists both, and
    /// `reported` has the spellings in this worker's reports.
    pub fn check_as_gold(&self, mesh: &mut Mesh, labels: &Labels, reported: &[(String, u64)]) -> Result<Vec<String>> {
        let mut is_reported = vec![false; labels.names.len()];
        reported.iter().filter_map(|row| labels.find(&row.0)).for_each(|label| is_reported[usize::from(label)] = true);
        let is_reported = any_of_each(mesh, is_reported)?;
        let is_known = |name: &String| labels.find(name).is_some_and(|label| is_reported[usize::from(label)]);
        let (known, unknown): (Vec<_>, Vec<_>) = labels.names.iter().cloned().partition(is_known);
        let rows = self.labels.iter().map(|&label| is_known(&self.spellings[label as usize]));
        Ok(self.file.check(mesh, &self.spellings, &known, rows)?.into_iter().chain(unreported(&unknown)).collect())
    }

    /// Sends these true labels to the owners of their events, which record them in their `account`.
    pub fn record_as_truth(self, mesh: &mut Mesh, data: &WorkerData, account: &mut Account) -> Result<()> {
        let keys: Vec<u64> = self.spellings.iter().map(|spelling| label_key(spelling)).collect();
        let (local, unused) = self.send_to_owners(mesh, &data.events, &keys)?;
        let in_matrix: foldhash::HashMap<u64, u16> =
            data.matrix.names.iter().map(|name| label_key(name)).zip(0..).collect();
        let find = |event: usize, key: u64| {
            // The positions of candidates and of rare labels differ from event to event.
            let mut others = data.matrix.names.len()..data.row_len(event);
            let is_truth = |&position: &usize| label_key(data.label_name(event, position)) == key;
            in_matrix.get(&key).copied().or_else(|| others.find(is_truth)?.try_into().ok())
        };
        let truth = |(event, key): (u32, u64)| TrueLabel { event, position: find(event as usize, key), key };
        account.truth = local.into_iter().map(truth).collect();
        account.counts.unused_truth_rows += unused;
        let is_reported = account.truth.iter().map(|truth| truth.position.is_some());
        account.warnings.extend(self.file.check(mesh, &self.spellings, &data.matrix.names, is_reported)?);
        Ok(())
    }
}

impl KnownFile {
    pub fn of(account: &Account, kind: Kind) -> Self {
        Self { kind, path: account.file_of(kind), is_label_named: account.named_labels.contains(&kind) }
    }

    /// Warns if many of the file's labels do not occur in the reports. It refuses the file if most do not, or if the
    /// two number their classes from different starts, unless the user has named the label's column.
    ///
    /// `spellings` are the labels in this worker's part of the file, and `reported` those of all reports. `is_reported`
    /// tells for each of this worker's rows whether its label is among them.
    pub fn check(
        &self,
        mesh: &mut Mesh,
        spellings: &[String],
        reported: &[String],
        is_reported: impl Iterator<Item = bool>,
    ) -> Result<Option<String>> {
        let counts = is_reported.fold([0, 0], |[rows, known], is_known| [rows + 1, known + u64::from(is_known)]);
        let [rows, known] = mesh.count(counts)?;
        if rows < MIN_ROWS_TO_CHECK || 10 * (rows - known) <= rows {
            return Ok(None);
        }
        let labels = smallest(mesh, 100, spellings.iter().cloned())?;
        let flag = if self.kind == Kind::Gold { "gold" } else { "truth" };
        let mut cause = format!("{} of {rows} rows of the {flag} have a label that nobody reported", rows - known);
        if reported.len() < 2 {
            return Ok(Some(cause));
        }
        cause += &format!(": it has {}, and the reports have {}", listed(&labels, 5), listed(reported, 5));
        let numbers = |labels: &[String], shift: i64| -> Option<BTreeSet<i64>> {
            labels.iter().map(|label| fold(label).parse::<i64>().ok()?.checked_add(shift)).collect()
        };
        let is_shifted = numbers(&labels, 0)
            .is_some_and(|own| [-1, 1].iter().any(|&by| numbers(reported, by).as_ref() == Some(&own)));
        if self.is_label_named || 2 * known >= rows && !is_shifted {
            return Ok(Some(cause));
        }
        let remedy = format!("Write them alike, or choose its columns with --{flag}-columns event=NAME,label=NAME");
        let shift = if is_shifted { "\nOne may count its classes from 0, and the other from 1." } else { "" };
        Err(Error::in_file(self.path.clone(), format!("{cause}.{shift}\n{remedy}")))
    }
}
