//! Compares the votes of one *side*, which is a bloc or a single agent, with those of everyone else.

use std::collections::BTreeSet;

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::argmax;
use corroborate_core::table::Time;
use corroborate_mesh::Mesh;
use corroborate_model::blocs::MIN_PRIVATE_REPORTS;
use serde::{Deserialize, Serialize};

use super::has_dates;
use crate::job::present::Description;
use crate::job::present::onset::shown_time;
use crate::job::run::Fitted;

/// An event on which a bloc, or an agent, has given another label than everyone else.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Opposition {
    /// The event's id.
    pub event: String,
    /// The label that the agent or the bloc has given.
    pub label: String,
    /// The number of reports that give this label from its side. That is the bloc, or an agent alone if it is in no
    /// flagged bloc.
    pub votes: u64,
    /// The number of all reports from its side.
    pub side_reports: u64,
    /// The other label that most of the other agents have given, if they have given any.
    pub others_label: Option<String>,
    /// The number of their reports that give that other label.
    pub others_votes: u64,
    /// The number of their reports that give the side's label too.
    pub others_alike: u64,
    /// The number of all their reports.
    pub others_reports: u64,
    /// The label that was inferred.
    pub inferred: String,
    /// Whether the test has judged the label to be coordinated and probably wrong. Only such events are evidence
    /// against an agent. Unlike the plain votes, the test allows for other blocs, for gold, and for rare labels.
    pub is_evidence: bool,
    /// When the agent or the bloc first gave the label, if the reports have times.
    pub first_time: Option<String>,
    /// When it last did so.
    pub last_time: Option<String>,
}

/// Some agents whose votes are added up.
pub struct Side<'a> {
    /// The id of their bloc, if they are one.
    pub bloc: u32,
    /// The local agents on the side, and those among them who are being explained. Both are sorted.
    pub agents: &'a [usize],
    pub subjects: &'a [usize],
}

/// A report of the side, on its way to the owner of its event.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct SideReport {
    event: u32,
    label: u32,
    is_subject: u32,
    time: Time,
}

/// Counts over all workers.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct SideCounts {
    /// The subjects' reports that give the inferred label.
    pub agreeing: u64,
    /// The events on which the side is alone and has several reports, and those reports.
    pub private_events: u64,
    pub private_reports: u64,
}

pub struct Findings {
    pub counts: SideCounts,
    /// The evidence comes first, and then the events with the most votes against. Only worker 0 has any.
    pub events: Vec<Opposition>,
}

impl Side<'_> {
    /// With `is_every_label`, each label of a subject is compared. Otherwise only those that the side gives most often
    /// are, and those that are evidence.
    pub fn compare(
        &self,
        mesh: &mut Mesh,
        fitted: &Fitted,
        described: &Description,
        is_every_label: bool,
    ) -> Result<Findings> {
        let (data, results) = (&*fitted.engine.data, &described.results);
        let reports = self.agents.iter().flat_map(|&agent| {
            let is_subject = self.subjects.binary_search(&agent).is_ok().into();
            data.all_reports_of(agent).map(move |(event, label, time)| SideReport { event, label, is_subject, time })
        });
        let mut reports = mesh.shuffled(reports.map(|report| (data.events.partition.owner(report.event), report)))?;
        reports.sort_unstable();
        let sets = fitted.engine.blocs.iter().flat_map(|blocs| &blocs.coordinated);
        let contrary = sets.filter(|set| set.bloc == self.bloc && set.is_contrary);
        let contrary: BTreeSet<_> = contrary.map(|set| (set.event as usize, set.label as usize)).collect();
        let shown = |report: &SideReport| shown_time(report.time.seconds(), has_dates(fitted));

        let (mut counts, mut events) = (SideCounts::default(), Vec::new());
        for on_event in reports.chunk_by(|a, b| a.event == b.event) {
            let event = (on_event[0].event - data.shard.events.first) as usize;
            let labels = 0..data.row_len(event);
            let giving = |position: usize| {
                let label = data.label_at(event, position);
                &on_event[on_event.partition_point(|one| one.label < label)
                    ..on_event.partition_point(|one| one.label <= label)]
            };
            let of_others = |position: usize| u64::from(results.votes(event)[position]) - giving(position).len() as u64;
            let others_reports = u64::from(data.reports_on(event)) - on_event.len() as u64;
            if others_reports == 0 && on_event.len() >= MIN_PRIVATE_REPORTS {
                counts.private_events += 1;
                counts.private_reports += on_event.len() as u64;
            }
            let most = labels.clone().map(|position| giving(position).len()).max().unwrap_or(0);
            for position in labels.clone() {
                let of_subjects = || giving(position).iter().filter(|report| report.is_subject != 0);
                let count = of_subjects().count() as u64;
                if count == 0 {
                    continue;
                }
                counts.agreeing += if position == argmax(results.of(event)) { count } else { 0 };
                let rivals = labels.clone().filter(|&other| other != position && of_others(other) > 0);
                let rival = rivals.rev().max_by_key(|&other| of_others(other));
                let (others_votes, others_alike) = (rival.map_or(0, of_others), of_others(position));
                let is_evidence = contrary.contains(&(event, position));
                if is_evidence || others_votes > others_alike && (is_every_label || giving(position).len() == most) {
                    // The reports of one label are sorted by time.
                    let mut timed = of_subjects().filter(|report| report.time != Time::MISSING).peekable();
                    events.push(Opposition {
                        event: data.events.ids.get(event).to_string(),
                        label: data.label_name(event, position).into(),
                        votes: giving(position).len() as u64,
                        side_reports: on_event.len() as u64,
                        others_label: rival.map(|rival| data.label_name(event, rival).into()),
                        others_votes,
                        others_alike,
                        others_reports,
                        inferred: results.verdict(event).0.into(),
                        is_evidence,
                        first_time: timed.peek().copied().map(shown),
                        last_time: timed.last().map(shown),
                    });
                }
            }
        }
        let mut events = mesh.gather(events)?.concat();
        events.sort_by_key(|event| std::cmp::Reverse((event.is_evidence, event.votes.min(event.others_votes))));
        Ok(Findings { counts: mesh.total(counts)?, events })
    }
}
