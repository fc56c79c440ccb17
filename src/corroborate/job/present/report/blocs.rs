//! The page's section on blocs. Each flagged bloc gets a chart that sets its members' votes beside everyone else's, on
//! the first few events whose label it would have changed. Below it are its members, and a drawing of its links.

use corroborate_core::error::Result;
use corroborate_core::math::argmax;
use corroborate_mesh::Mesh;
use corroborate_model::blocs::{Blocs, CoordinatedVotes, MIN_EVIDENCE_TO_FLAG};
use serde::{Deserialize, Serialize};

use super::links::BlocLinks;
use super::short;
use crate::dataflow::{Engine, EventResults, WorkerData};
use crate::job::present::blocs::{FlaggedBloc, Overview};
use crate::job::present::findings::{ISOLATED, NO_PROOF, counted, how_found};
use crate::job::present::lowest::lowest;
use crate::job::present::onset::Onset;
use crate::job::present::{Bloc, Description};
use crate::output::{BarRow, Page, Shade};

/// The limit on the events in one bloc's chart.
const MAX_EVENTS: usize = 8;
/// The limit on the members that are listed for one bloc.
const MAX_MEMBERS: usize = 50;
const SIDES: [(Shade, &str); 3] = [
    (Shade::ORANGE, "for the bloc's label"),
    (Shade::BLUE, "for the inferred label"),
    (Shade::GREY, "for another label"),
];

/// Numbers of votes, in the order of [`SIDES`].
type SideVotes = [u64; SIDES.len()];

/// An event in a bloc's chart.
#[derive(Clone, Serialize, Deserialize)]
struct SwayedEvent {
    /// The bloc's id, and the event's global index.
    bloc: u32,
    event: u32,
    /// The positions in the event's row of the bloc's majority label and of the chosen label.
    labels: [usize; 2],
    /// The event's id, and the names of those two labels.
    texts: [String; 3],
    /// The votes of all agents.
    votes: SideVotes,
}

impl SwayedEvent {
    fn of(data: &WorkerData, results: &EventResults, set: &CoordinatedVotes) -> Self {
        let event = set.event as usize;
        let labels = [set.label as usize, argmax(results.of(event))];
        let [for_bloc, for_chosen] = labels.map(|position| results.votes(event)[position]);
        let votes = [for_bloc, for_chosen, data.reports_on(event) - for_bloc - for_chosen].map(u64::from);
        let [of_bloc, chosen] = labels.map(|position| data.label_name(event, position).into());
        let texts = [data.events.ids.get(event).to_string(), of_bloc, chosen];
        Self { bloc: set.bloc, event: data.shard.events.first + set.event, labels, texts, votes }
    }
}

/// Counts the votes of one bloc's local members on each of its `events`.
fn members_votes(data: &WorkerData, blocs: &Blocs, events: &[SwayedEvent]) -> [SideVotes; MAX_EVENTS] {
    let mut counts = [SideVotes::default(); MAX_EVENTS];
    for (agent, _) in blocs.of_agents.iter().enumerate().filter(|(_, bloc)| **bloc == events[0].bloc) {
        for (swayed, counts) in events.iter().zip(&mut counts) {
            for report in data.shard.reports_on(agent, swayed.event) {
                let label = usize::from(data.shard.reports.labels[report]);
                counts[swayed.labels.iter().position(|&side| side == label).unwrap_or(2)] += 1;
            }
        }
    }
    counts
}

fn introduce(page: &mut Page, FlaggedBloc { bloc, first_reports, .. }: &FlaggedBloc) {
    page.subheading(&format!("{}: {}", bloc.bloc, counted(bloc.agents, "agent"))).paragraph(&format!(
        "{} Of its {}, {:.0}% are coordinated. Counted in full, they would have changed the labels of {}. Members who \
         are flagged on their own reports: {} of {}.",
        how_found(&bloc.found_by),
        counted(bloc.reports, "report"),
        100.0 * bloc.concert,
        counted(bloc.events_swayed, "event"),
        bloc.agents_flagged,
        bloc.agents,
    ));
    if let Some(Onset { earliest, median, latest, half_within }) = first_reports.clone() {
        let header = ["earliest", "median", "latest", "half of them within"];
        page.paragraph("When its members first reported:")
            .table(&header, [vec![earliest, median, latest, half_within]]);
    }
}

/// Adds the chart of a bloc's votes, if it has swayed any event.
fn votes(
    mesh: &mut Mesh,
    page: &mut Page,
    (data, blocs): (&WorkerData, &Blocs),
    described: &Description,
    id: u32,
) -> Result<()> {
    let describe = |set: &CoordinatedVotes| SwayedEvent::of(data, &described.results, set);
    let events = described.named_blocs.first_swayed(mesh, id, MAX_EVENTS, describe)?;
    if !events.is_empty() {
        let row = |(of_members, swayed): (SideVotes, SwayedEvent)| {
            let of_others = swayed.votes.iter().zip(of_members).map(|(all, members)| all - members).collect();
            BarRow { texts: swayed.texts.into(), bars: vec![of_members.into(), of_others] }
        };
        let of_members = mesh.total(members_votes(data, blocs, &events))?;
        let rows: Vec<BarRow> = of_members.into_iter().zip(events).map(row).collect();
        page.bars(&SIDES, &["event", "bloc's label", "inferred", "its members", "everyone else"], &rows);
    }
    Ok(())
}

/// Adds the table of a bloc's members, with the strongest evidence first.
fn members(mesh: &mut Mesh, page: &mut Page, (data, blocs): (&WorkerData, &Blocs), one: &FlaggedBloc) -> Result<()> {
    let members =
        blocs.members.iter().enumerate().filter(|(_, member)| blocs.of_agents[member.agent as usize] == one.id);
    let row = |index: usize| {
        let member = &blocs.members[index];
        let (id, reports) = (data.agents.ids.get(member.agent as usize), data.reports_by(member.agent as usize));
        let flagged = if member.is_flagged { "yes" } else { "no" };
        vec![short(id), flagged.into(), format!("{:.1}", member.evidence), reports.to_string()]
    };
    let rows =
        lowest(mesh, MAX_MEMBERS, members.map(|(index, member)| (u64::from(!member.evidence.to_bits()), index)), row)?;
    page.markup("<div class=tall>").table(&["member", "flagged", "evidence", "reports"], rows);
    if one.bloc.agents > MAX_MEMBERS as u64 {
        page.paragraph(&format!("... and {} more in the table of agents.", one.bloc.agents - MAX_MEMBERS as u64));
    }
    page.markup("</div>");
    Ok(())
}

fn isolated(page: &mut Page, Overview { counts, largest_isolated, .. }: &Overview) {
    let (blocs, agents) = (counted(counts.isolated, "isolated bloc"), counted(counts.agents_isolated, "agent"));
    page.heading("Isolated blocs").paragraph(&format!("Found {blocs}, with {agents}. {ISOLATED}"));
    let row =
        |bloc: &Bloc| vec![bloc.bloc.clone(), bloc.agents.to_string(), bloc.reports.to_string(), bloc.found_by.clone()];
    page.table(&["bloc", "agents", "reports", "found by"], largest_isolated.iter().map(row));
    if counts.isolated > largest_isolated.len() as u64 {
        page.paragraph(&format!("Only the {} largest are shown.", largest_isolated.len()));
    }
}

pub fn add(mesh: &mut Mesh, page: &mut Page, engine: &Engine, described: &Description) -> Result<()> {
    let (Some(blocs), data) = (&engine.blocs, &*engine.data) else { return Ok(()) };
    let overview @ Overview { counts, flagged, .. } = &described.named_blocs.overview;
    page.heading("Blocs").paragraph(&format!(
        "A bloc is a group of agents who are tightly linked, report on the same events or share their mistakes, or a \
         known group. Of {}, {} flagged.",
        counted(counts.found, "bloc"),
        if counts.in_concert == 1 { "1 is".into() } else { format!("{} are", counts.in_concert) },
    ));
    if counts.in_concert > 0 {
        page.paragraph(&format!(
            "A flagged bloc repeats one label against everyone else more often than chance explains, so its coordinated \
             reports on an event count as one vote. A member is flagged too if the evidence from its own reports is \
             {MIN_EVIDENCE_TO_FLAG} or more. {NO_PROOF}"
        ));
    }
    let has_links = data.sizes.links > 0 && !flagged.is_empty();
    let links = if has_links { BlocLinks::of(mesh, data, blocs, flagged)? } else { Vec::new() };
    for (position, one) in flagged.iter().enumerate() {
        introduce(page, one);
        votes(mesh, page, (data, blocs), described, one.id)?;
        page.markup("<div class=cards>");
        members(mesh, page, (data, blocs), one)?;
        links.get(position).inspect(|links| links.draw(page));
        page.markup("</div>");
    }
    if counts.in_concert > flagged.len() as u64 {
        page.paragraph(&format!("Only the {} that would have changed the most labels are shown.", flagged.len()));
    }
    if counts.isolated > 0 {
        isolated(page, overview);
    }
    Ok(())
}
