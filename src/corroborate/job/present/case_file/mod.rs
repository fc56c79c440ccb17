//! Explains an agent or a bloc, in a form that an analyst can paste into a case file.
//!
//! This module gathers the facts. `opposition` finds the events on which the agent or the bloc has opposed everyone
//! else, and `text` puts it all into words. Only worker 0 gets the lists of members and events.

mod opposition;
mod text;

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::{Error, Result, quoted};
use corroborate_core::remedy::{AGENTS, BLOCS};
use corroborate_core::shard::Id;
use corroborate_core::table::Time;
use corroborate_mesh::Mesh;
use corroborate_model::blocs::{Blocs, NO_BLOC};
pub use opposition::Opposition;
use opposition::Side;
use serde::{Deserialize, Serialize};

use super::describe::rounded;
use super::onset::{self, Onset, shown_time};
use super::{Bloc, Description};
use crate::dataflow::WorkerData;
use crate::job::run::Fitted;
use crate::output::three_decimals;

/// An agent's record, and why it is flagged or not. It prints as `corroborate explain --agent` does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AgentExplanation {
    /// The agent's id.
    pub agent: String,
    /// Whether it is in a flagged bloc, and its own reports show that it takes part in the coordination.
    pub flagged: bool,
    /// The natural logarithm of how much likelier its reports are for a member of that bloc than for an outsider.
    pub evidence: f64,
    /// The number of its reports.
    pub reports: u64,
    /// How many of them give the label that was inferred for their event.
    pub reports_agreeing: u64,
    /// How many of them count only as a part of its bloc's vote.
    pub reports_discounted: u64,
    /// The chance that its next report is right.
    pub reliability: f64,
    /// The number of its links.
    pub links: u64,
    /// How many of them lead to members of its bloc.
    pub links_in_bloc: u64,
    /// The time of its first report, if the reports have times.
    pub first_report: Option<String>,
    /// The time of its last report.
    pub last_report: Option<String>,
    /// Its bloc, if it is in one.
    pub bloc: Option<Bloc>,
    /// The number of searches that have voted on it. It is 0 unless they put it into a flagged bloc.
    pub searches: u32,
    /// How many of them found it in such a bloc.
    pub searches_agreeing: u32,
    /// The events on which it has opposed everyone else. If its bloc is flagged, that means everyone outside the bloc.
    pub events: Vec<Opposition>,
}

/// A bloc, how it was found, and what is held against it. It prints as `corroborate explain --bloc` does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BlocExplanation {
    /// Its name and its figures, as in `blocs.csv`.
    #[serde(flatten)]
    pub bloc: Bloc,
    /// Whether it coordinates its reports, so that they are discounted.
    pub flagged: bool,
    /// The number of links between its members.
    pub links_inside: u64,
    /// The number of links from its members to other agents.
    pub links_outside: u64,
    /// The number of events on which it has made three reports or more, and no outsider has made any.
    pub private_events: u64,
    /// The number of its reports on those events.
    pub private_reports: u64,
    /// When its members first reported, if the reports have times.
    pub first_reports: Option<Onset>,
    /// Its members, with the strongest evidence first.
    pub members: Vec<BlocMember>,
    /// The events on which it has opposed everyone else.
    pub events: Vec<Opposition>,
}

/// One member in a [`BlocExplanation`]. The fields mean the same as in an [`AgentExplanation`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BlocMember {
    /// The agent's id.
    pub agent: String,
    /// Whether it is flagged on its own reports.
    pub flagged: bool,
    /// The strength of the evidence against it.
    pub evidence: f64,
    /// The number of its reports.
    pub reports: u64,
    /// The number of its links.
    pub links: u64,
    /// How many of them lead to other members.
    pub links_in_bloc: u64,
    /// The number of searches that have voted on it.
    pub searches: u32,
    /// How many of them found it in a flagged bloc.
    pub searches_agreeing: u32,
    /// The time of its first report, if the reports have times.
    pub first_report: Option<String>,
}

/// The local members of one bloc.
struct Members {
    agents: Vec<usize>,
    /// The number of each member's links to other members.
    links_inside: Vec<u64>,
}

impl Members {
    fn of(mesh: &mut Mesh, data: &WorkerData, blocs: Option<&Blocs>, id: u32) -> Result<Self> {
        let Some(blocs) = blocs.filter(|_| id != NO_BLOC) else {
            return Ok(Self { agents: Vec::new(), links_inside: Vec::new() });
        };
        let agents: Vec<usize> = (0..blocs.of_agents.len()).filter(|&agent| blocs.of_agents[agent] == id).collect();
        let of_slots = data.share_by_agent(mesh, blocs.of_agents.clone())?;
        let inside =
            |&agent: &usize| data.shard.neighbours(agent).iter().filter(|&&to| of_slots[to as usize] == id).count();
        Ok(Self { links_inside: agents.iter().map(|agent| inside(agent) as u64).collect(), agents })
    }
}

/// Whether the times of a fit are dates, as opposed to numbers in some other unit.
fn has_dates(fitted: &Fitted) -> bool {
    fitted.account.first_reports.as_ref().is_some_and(|times| times.are_dates)
}

fn member_record(fitted: &Fitted, agent: usize, links_in_bloc: u64) -> BlocMember {
    let data = &*fitted.engine.data;
    let member = fitted.engine.flag_of(agent);
    BlocMember {
        agent: data.agents.ids.get(agent).to_string(),
        flagged: member.is_flagged,
        evidence: three_decimals(member.evidence),
        reports: data.reports_by(agent) as u64,
        links: data.shard.link_ends(agent).len() as u64,
        links_in_bloc,
        searches: member.searches.into(),
        searches_agreeing: member.agreeing_searches.into(),
        first_report: data.times_of(agent).min().map(|time| shown_time(time.seconds(), has_dates(fitted))),
    }
}

/// Explains the agent with this id.
pub fn explain_agent(
    mesh: &mut Mesh,
    fitted: &mut Fitted,
    described: &Description,
    id: &str,
) -> Result<AgentExplanation> {
    let data = std::sync::Arc::clone(&fitted.engine.data);
    let local = data.agents.ids.find(Id::parse(id.as_bytes()));
    let discounted = local.zip(fitted.engine.model.revisable()).map_or(0, |(agent, model)| {
        model.coordinated()[data.shard.reports.of(agent)].iter().map(|&mark| u64::from(mark)).sum()
    });
    let blocs = fitted.engine.blocs.as_ref();
    let bloc_id = local.map(|agent| blocs.map_or(NO_BLOC, |blocs| blocs.of_agents[agent]));
    let missing = || Error::data(format!("the model has no agent {}; give an id as {AGENTS} has it", quoted(id)));
    let bloc_id = mesh.all_reduce(bloc_id, Option::or)?.ok_or_else(missing)?;
    let bloc = described.named_blocs.find_by_id(mesh, bloc_id)?;
    let members = Members::of(mesh, &data, blocs, bloc_id)?;

    // The agent's votes are counted with those of its bloc only if the bloc is flagged.
    let is_one_side = bloc.as_ref().is_some_and(Bloc::is_flagged);
    let side = match is_one_side {
        true => Side { bloc: bloc_id, agents: &members.agents, subjects: local.as_slice() },
        false => Side { bloc: NO_BLOC, agents: local.as_slice(), subjects: local.as_slice() },
    };
    let findings = side.compare(mesh, fitted, described, true)?;

    let explanation = local.map(|agent| {
        let links_in_bloc = members.agents.binary_search(&agent).map_or(0, |position| members.links_inside[position]);
        let record = member_record(fitted, agent, links_in_bloc);
        AgentExplanation {
            agent: record.agent,
            flagged: record.flagged,
            evidence: record.evidence,
            reports: record.reports,
            reports_agreeing: findings.counts.agreeing,
            reports_discounted: discounted,
            reliability: rounded(described.reliability[agent]),
            links: record.links,
            links_in_bloc,
            first_report: record.first_report,
            last_report: data.times_of(agent).max().map(Time::seconds).map(|time| shown_time(time, has_dates(fitted))),
            bloc,
            searches: record.searches,
            searches_agreeing: record.searches_agreeing,
            events: Vec::new(),
        }
    });
    let explanation = mesh.all_reduce(explanation, Option::or)?.ok_or_else(missing)?;
    Ok(AgentExplanation { events: findings.events, ..explanation })
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct LinkEnds {
    all: u64,
    inside: u64,
}

/// Explains the bloc with this name.
pub fn explain_bloc(
    mesh: &mut Mesh,
    fitted: &mut Fitted,
    described: &Description,
    name: &str,
) -> Result<BlocExplanation> {
    let data = &*fitted.engine.data;
    let found = described.named_blocs.select(|bloc| bloc.bloc == name).next();
    let missing = || Error::data(format!("the model has no bloc {}; give a name as {BLOCS} has it", quoted(name)));
    let (id, bloc) = mesh.all_reduce(found, Option::or)?.ok_or_else(missing)?;
    let blocs = fitted.engine.blocs.as_ref();
    let Members { agents, links_inside } = Members::of(mesh, data, blocs, id)?;
    let findings = Side { bloc: id, agents: &agents, subjects: &agents }.compare(mesh, fitted, described, false)?;

    let records: Vec<BlocMember> =
        agents.iter().zip(links_inside).map(|(&agent, inside)| member_record(fitted, agent, inside)).collect();
    let ends = mesh.total(LinkEnds {
        all: records.iter().map(|member| member.links).sum(),
        inside: records.iter().map(|member| member.links_in_bloc).sum(),
    })?;
    let mut members = mesh.gather(records)?.concat();
    members.sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
    let mut first_reports = None;
    if let Some(times) = &fitted.account.first_reports {
        let position = |agent: usize| agents.binary_search(&agent).ok().map(|_| 0);
        first_reports = onset::of_blocs(mesh, data, times, 1, position)?.pop().flatten();
    }
    Ok(BlocExplanation {
        flagged: bloc.is_flagged(),
        bloc,
        links_inside: ends.inside / 2,
        links_outside: ends.all - ends.inside,
        private_events: findings.counts.private_events,
        private_reports: findings.counts.private_reports,
        first_reports,
        members,
        events: findings.events,
    })
}
