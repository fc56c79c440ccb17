//! Describes the blocs for the results: their names and sizes, and the events whose labels they would have changed.
//!
//! [`corroborate_model::blocs`] defines the terms. An event is *swayed* by a bloc if the bloc's coordinated reports
//! give its label the most votes, although the fit has chosen another label.

use bytemuck::{Pod, Zeroable};
use corroborate_core::Portable;
use corroborate_core::error::Result;
use corroborate_core::math::{argmax, fixed};
use corroborate_core::shard::keyed::{Keyed, Lookup, add};
use corroborate_mesh::Mesh;
use corroborate_model::blocs::{Blocs, CoordinatedVotes, FoundBy, NO_BLOC};
use corroborate_model::reliability::right;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::onset::{self, Onset};
use crate::dataflow::load::FirstReports;
use crate::dataflow::{Engine, EventResults, WorkerData, bloc_names};

/// The summary and the page name at most this many flagged blocs, and this many events for each.
const MAX_NAMED: usize = 20;
/// In the reliability of a flagged bloc's member, the accuracy of the whole bloc counts as this many reports.
const BLOC_WEIGHT: f64 = 10.0;

/// A group of agents who are tightly linked, report on the same events or copy each other, or a group that was given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bloc {
    /// The name of the group that was given, or `bloc-` and a number.
    pub bloc: String,
    /// The number of its members.
    pub agents: u64,
    /// The number of their reports.
    pub reports: u64,
    /// The share of those reports that are coordinated, and so count as one vote on each event. It is 0 unless the bloc
    /// disagrees with everyone else more often than chance explains.
    pub concert: f64,
    /// The number of events on which its reports give the most votes to a label that was not chosen.
    pub events_swayed: u64,
    /// How it was found: `links`, `attendance`, `copying` or `given`.
    #[serde(default)]
    pub found_by: String,
    /// The number of its members who are flagged on their own reports.
    #[serde(default)]
    pub agents_flagged: u64,
    /// Whether over a quarter of its reports are on events that no outsider reports on, so that nobody can contradict
    /// it. Such a bloc is neither flagged nor discounted.
    #[serde(default)]
    pub isolated: bool,
}

impl Bloc {
    /// Whether it coordinates its reports, so that they are discounted.
    pub(super) fn is_flagged(&self) -> bool {
        self.concert > 0.0
    }
}

#[derive(Clone, Serialize)]
pub struct FlaggedBloc {
    #[serde(skip)]
    pub id: u32,
    #[serde(flatten)]
    pub bloc: Bloc,
    /// The ids of the first few events that it has swayed.
    pub events: Vec<String>,
    /// When its members first reported, if the reports have times.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_reports: Option<Onset>,
}

/// Counts over all blocs of the job. The names of the fields are keys in `summary.json`.
#[derive(Clone, Copy, Default, Serialize, Pod, Zeroable)]
#[repr(C)]
pub struct BlocCounts {
    pub found: u64,
    /// The flagged blocs, their members, and their coordinated reports.
    pub in_concert: u64,
    pub agents_in_concert: u64,
    pub reports_in_concert: u64,
    pub events_swayed: u64,
    /// The members who are flagged on their own reports.
    pub agents_flagged: u64,
    /// The isolated blocs, and their members.
    pub isolated: u64,
    pub agents_isolated: u64,
    /// How many of the swayed events were swayed by a bloc that was found by links or known groups.
    #[serde(skip)]
    pub swayed_by_linked: u64,
}

/// What the summary says about the blocs.
#[derive(Clone, Default, Serialize)]
pub struct Overview {
    #[serde(flatten)]
    pub counts: BlocCounts,
    /// The flagged blocs that have swayed the most events.
    pub flagged: Vec<FlaggedBloc>,
    pub largest_isolated: Vec<Bloc>,
}

/// One worker's part of the description of the blocs.
#[derive(Default)]
pub struct NamedBlocs {
    /// The blocs whose first member is a local agent, sorted by id, and their ids.
    pub local: Vec<Bloc>,
    ids: Vec<u32>,
    /// The coordinated vote sets that have swayed local events.
    pub swayed: Vec<CoordinatedVotes>,
    /// This is the same on every worker.
    pub overview: Overview,
    /// The name and the totals of each bloc that has a local agent or is in `swayed`, by id.
    names: HashMap<u32, String>,
    totals: Lookup<BlocTotals>,
}

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct BlocTotals {
    agents: u64,
    reports: u64,
    coordinated: u64,
    events_swayed: u64,
    /// The members who are flagged, and those who count as isolated.
    flagged: u64,
    isolated: u64,
    /// The number of reports that are expected to be right, in fixed point.
    right: i64,
    /// The number of members for each value of [`FoundBy`].
    found_by: [u64; 3],
}

impl BlocTotals {
    /// Returns the name of the way in which most members were found. Links win a tie, and then attendance.
    fn found_by(&self) -> &'static str {
        let ways = [(FoundBy::Copying, "copying"), (FoundBy::Attendance, "attendance"), (FoundBy::Links, "links")];
        ways.into_iter().max_by_key(|&(way, _)| self.found_by[way as usize]).map_or("", |(_, name)| name)
    }
}

/// Returns the vote sets whose label has the most votes only because of coordinated reports, and was not chosen.
fn swayed(blocs: &Blocs, results: &EventResults) -> Vec<CoordinatedVotes> {
    let mut swayed = Vec::new();
    for on_event in blocs.coordinated.chunk_by(|a, b| a.event == b.event) {
        let event = on_event[0].event as usize;
        let chosen = argmax(results.of(event));
        let votes = results.votes(event);
        swayed.extend(on_event.iter().filter(|set| {
            let label = set.label as usize;
            let together: u32 = on_event.iter().filter(|other| other.label == set.label).map(|set| set.agreeing).sum();
            let rival = (0..votes.len()).filter(|&other| other != label).map(|other| votes[other]).max().unwrap_or(0);
            label != chosen && votes[label] > rival && votes[label] - together <= rival
        }));
    }
    swayed
}

/// Describes a bloc. `is_given` says whether it is a known group.
fn describe(name: &str, totals: &BlocTotals, is_given: bool) -> Bloc {
    let &BlocTotals { agents, reports, events_swayed, .. } = totals;
    // Rounding up keeps the share of a flagged bloc above 0.
    let concert = (1e6 * totals.coordinated as f64 / reports.max(1) as f64).ceil() / 1e6;
    Bloc {
        bloc: name.into(),
        agents,
        reports,
        concert,
        events_swayed,
        found_by: if is_given { "given" } else { totals.found_by() }.into(),
        agents_flagged: totals.flagged,
        isolated: totals.isolated == agents,
    }
}

/// Returns the first few of all workers' `blocs`, on every worker. Those with the highest `key` come first.
fn foremost(mesh: &mut Mesh, blocs: Vec<(u32, Bloc)>, key: fn(&Bloc) -> (u64, u64)) -> Result<Vec<(u32, Bloc)>> {
    let first_few = |mut blocs: Vec<(u32, Bloc)>| {
        blocs.sort_by_key(|(_, bloc)| std::cmp::Reverse(key(bloc)));
        blocs.truncate(MAX_NAMED);
        blocs
    };
    mesh.all_reduce(first_few(blocs), |first, more| first_few([first, more].concat()))
}

impl NamedBlocs {
    pub fn of(
        mesh: &mut Mesh,
        engine: &mut Engine,
        results: &EventResults,
        times: Option<&FirstReports>,
    ) -> Result<Self> {
        let marks = engine.model.revisable().map(|model| model.coordinated().to_vec()).unwrap_or_default();
        let (Some(blocs), data) = (&engine.blocs, &*engine.data) else { return Ok(Self::default()) };
        let shard = &data.shard;
        let swayed = swayed(blocs, results);
        let mut totals = Keyed::default();
        for (agent, &bloc) in blocs.of_agents.iter().enumerate().filter(|(_, bloc)| **bloc != NO_BLOC) {
            let reports = shard.reports.of(agent);
            let mut terms = BlocTotals { agents: 1, reports: reports.len() as u64, ..BlocTotals::default() };
            terms.isolated = blocs.is_isolated[agent].into();
            if let Some(member) = blocs.member(agent) {
                terms.flagged = member.is_flagged.into();
                terms.coordinated = marks[reports.clone()].iter().map(|&mark| u64::from(mark)).sum();
                terms.right = fixed::from_real(right(shard, results.nu(engine), reports));
            }
            blocs.found_by[agent].iter().for_each(|&way| terms.found_by[way as usize] = 1);
            add(&mut totals, bloc, terms);
        }
        swayed.iter().for_each(|set| add(&mut totals, set.bloc, BlocTotals { events_swayed: 1, ..Default::default() }));
        let wanted: Vec<u32> = totals.keys().map(|&bloc| bloc as u32).collect();
        let totals = mesh.totals_by_key(totals)?;

        let names = bloc_names(mesh, data, blocs, wanted)?;

        // The owner of a bloc's first member describes the bloc.
        let is_first = |&agent: &usize| shard.agent_index(agent) == u64::from(blocs.of_agents[agent]);
        let describe = |first: usize| {
            let id = blocs.of_agents[first];
            (id, describe(&names[&id], &totals[id], data.group_of(first).is_some()))
        };
        let (ids, local) = (0..shard.local_agents()).filter(is_first).map(describe).unzip();
        let mut named = Self { local, ids, swayed, overview: Overview::default(), names, totals };
        named.summarise(mesh, data, marks.iter().filter(|&&mark| mark != 0).count() as u64)?;
        if let Some(times) = times {
            let flagged = &named.overview.flagged;
            let position = |agent: usize| flagged.iter().position(|one| one.id == blocs.of_agents[agent]);
            let onsets = onset::of_blocs(mesh, data, times, flagged.len(), position)?;
            named.overview.flagged.iter_mut().zip(onsets).for_each(|(one, onset)| one.first_reports = onset);
        }
        Ok(named)
    }

    /// Lists the local blocs that pass a `test`, each with its id.
    pub fn select(&self, test: impl Fn(&Bloc) -> bool) -> impl Iterator<Item = (u32, Bloc)> {
        self.ids.iter().zip(&self.local).filter(move |(_, bloc)| test(bloc)).map(|(&id, bloc)| (id, bloc.clone()))
    }

    /// Returns the description of the bloc with this id, on every worker.
    pub fn find_by_id(&self, mesh: &mut Mesh, id: u32) -> Result<Option<Bloc>> {
        mesh.all_reduce(self.ids.binary_search(&id).ok().map(|position| self.local[position].clone()), Option::or)
    }

    /// Fills in the overview, apart from the times. `coordinated` is the number of local reports that are coordinated.
    fn summarise(&mut self, mesh: &mut Mesh, data: &WorkerData, coordinated: u64) -> Result<()> {
        let flagged: Vec<_> = self.select(Bloc::is_flagged).collect();
        let isolated: Vec<_> = self.select(|bloc| bloc.isolated).collect();
        let by_event = || self.swayed.chunk_by(|a, b| a.event == b.event);
        let is_linked = |set: &CoordinatedVotes| self.totals[set.bloc].found_by() == "links";
        self.overview.counts = mesh.total(BlocCounts {
            found: self.local.len() as u64,
            in_concert: flagged.len() as u64,
            agents_in_concert: flagged.iter().map(|(_, bloc)| bloc.agents).sum(),
            reports_in_concert: coordinated,
            events_swayed: by_event().count() as u64,
            agents_flagged: flagged.iter().map(|(_, bloc)| bloc.agents_flagged).sum(),
            isolated: isolated.len() as u64,
            agents_isolated: isolated.iter().map(|(_, bloc)| bloc.agents).sum(),
            swayed_by_linked: by_event().filter(|sets| sets.iter().any(is_linked)).count() as u64,
        })?;
        for (id, bloc) in foremost(mesh, flagged, |bloc| (bloc.events_swayed, bloc.reports))? {
            let event_id = |set: &CoordinatedVotes| data.events.ids.get(set.event as usize).to_string();
            let events = self.first_swayed(mesh, id, MAX_NAMED, event_id)?;
            self.overview.flagged.push(FlaggedBloc { id, bloc, events, first_reports: None });
        }
        if self.overview.counts.isolated > 0 {
            let largest = foremost(mesh, isolated, |bloc| (bloc.agents, bloc.reports))?;
            self.overview.largest_isolated = largest.into_iter().map(|(_, bloc)| bloc).collect();
        }
        Ok(())
    }

    /// Returns a `row` for each of the first `count` events that the bloc with this id has swayed, on every worker.
    pub fn first_swayed<T: Portable>(
        &self,
        mesh: &mut Mesh,
        id: u32,
        count: usize,
        row: impl Fn(&CoordinatedVotes) -> T,
    ) -> Result<Vec<T>> {
        mesh.first_of_all(count, self.swayed.iter().filter(|set| set.bloc == id).map(row))
    }

    /// Returns the name of the bloc with this id, or an empty string for [`NO_BLOC`].
    pub fn name(&self, bloc: u32) -> &str {
        self.names.get(&bloc).map_or("", String::as_str)
    }

    /// Returns the name of a local agent's bloc, or an empty string if it is in none.
    pub fn bloc_of(&self, engine: &Engine, agent: usize) -> &str {
        engine.blocs.as_ref().map_or("", |blocs| self.name(blocs.of_agents[agent]))
    }

    /// Returns the reliability of a flagged bloc's member, and `None` for any other agent.
    ///
    /// Coordinated reports play no part in choosing an agent's community, so the community says nothing about such a
    /// member. Instead this is the share of its reports that are right, drawn towards the share of its whole bloc.
    pub fn reliability(&self, engine: &Engine, nu: &[f32], agent: usize) -> Option<f32> {
        let bloc = engine.blocs.as_ref().filter(|_| self.overview.counts.in_concert > 0)?.of_agents[agent];
        let totals = self.totals.get(bloc).filter(|totals| totals.coordinated > 0)?;
        let of_bloc = fixed::to_real(totals.right) / totals.reports as f64;
        let reports = engine.data.shard.reports.of(agent);
        let weight = BLOC_WEIGHT + reports.len() as f64;
        Some(((BLOC_WEIGHT * of_bloc + right(&engine.data.shard, nu, reports)) / weight) as f32)
    }
}
