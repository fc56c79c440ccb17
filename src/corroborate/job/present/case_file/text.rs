//! Puts the explanation of an agent or a bloc into words.

use std::fmt::{self, Display, Formatter};

use corroborate_core::error::quoted;
use corroborate_model::blocs::{MIN_EVIDENCE_TO_FLAG, MIN_EVIDENCE_TO_STAY};

use super::{AgentExplanation, BlocExplanation, BlocMember, Opposition};
use crate::job::present::findings::{ISOLATED, NO_PROOF, counted, how_found};
use crate::job::present::{Bloc, Onset};
use crate::output::aligned;

/// The limit on the rows of a table.
const MAX_ROWS: usize = 50;

/// Returns a heading if its column has any value, and otherwise an empty one, which hides the column.
fn heading_if(has_values: bool, heading: &str) -> &str {
    if has_values { heading } else { "" }
}

fn yes_or_no(value: bool) -> String {
    if value { "yes" } else { "no" }.into()
}

fn write_rest(f: &mut Formatter<'_>, rows: usize) -> fmt::Result {
    match rows.saturating_sub(MAX_ROWS) {
        0 => Ok(()),
        rest => writeln!(f, "  ... and {rest} more. The JSON form has them all."),
    }
}

fn write_bloc(f: &mut Formatter<'_>, bloc: &Bloc) -> fmt::Result {
    writeln!(f, "  It has {} with {}.", counted(bloc.agents, "member"), counted(bloc.reports, "report"))?;
    writeln!(f, "  {}", how_found(&bloc.found_by))?;
    if bloc.is_flagged() {
        let events = counted(bloc.events_swayed, "event");
        writeln!(
            f,
            "  It is flagged, because it repeats one label against everyone else more often than chance explains."
        )?;
        writeln!(
            f,
            "  {:.0}% of its reports are coordinated, and count as one vote on each event.",
            100.0 * bloc.concert
        )?;
        writeln!(f, "  Counted in full, they would have changed the labels of {events}.")?;
        writeln!(f, "  Members who are flagged on their own reports: {} of {}.", bloc.agents_flagged, bloc.agents)
    } else if bloc.isolated {
        writeln!(f, "  It is isolated. {ISOLATED}")
    } else {
        writeln!(f, "  It is not flagged, and its reports count in full.")
    }
}

/// Writes the table of events. `side` is the heading of the side's votes.
fn write_events(f: &mut Formatter<'_>, events: &[Opposition], side: &str) -> fmt::Result {
    writeln!(f, "\nEvents on which it opposed everyone else: {}", events.len())?;
    if events.is_empty() {
        return Ok(());
    }
    let has_evidence = events.iter().any(|event| event.is_evidence);
    let header = [
        "event",
        "its label",
        side,
        "others who agree",
        "others' label",
        "others' votes",
        "inferred",
        heading_if(has_evidence, "evidence"),
        heading_if(events.iter().any(|event| event.first_time.is_some()), "time"),
    ];
    let row = |event: &Opposition| {
        let times = match (&event.first_time, &event.last_time) {
            (Some(first), Some(last)) if first != last => format!("{first} to {last}"),
            (first, _) => first.clone().unwrap_or_default(),
        };
        [
            event.event.clone(),
            event.label.clone(),
            format!("{} of {}", event.votes, event.side_reports),
            format!("{} of {}", event.others_alike, event.others_reports),
            event.others_label.clone().unwrap_or_else(|| "-".into()),
            format!("{} of {}", event.others_votes, event.others_reports),
            event.inferred.clone(),
            yes_or_no(event.is_evidence),
            times,
        ]
    };
    f.write_str(&aligned(header, events.iter().take(MAX_ROWS).map(row)))?;
    write_rest(f, events.len())?;
    if has_evidence {
        writeln!(
            f,
            "  An event is evidence if the test finds that the bloc has repeated a label that is probably wrong."
        )?;
    }
    Ok(())
}

/// Turns a natural logarithm into a round number in words, such as "about 400".
fn factor(evidence: f64) -> String {
    if evidence > 1e6f64.ln() {
        return "over a million".into();
    }
    let unit = 10f64.powf((evidence / 10f64.ln()).floor() - 1.0).max(1.0);
    format!("about {}", (evidence.exp() / unit).round() * unit)
}

impl AgentExplanation {
    fn write_evidence(&self, f: &mut Formatter<'_>, bloc: &Bloc) -> fmt::Result {
        let hits = self.events.iter().filter(|event| event.is_evidence).count();
        writeln!(f, "\nEvidence: {:.1}, where {MIN_EVIDENCE_TO_FLAG:.1} is enough for a flag", self.evidence)?;
        if self.flagged && self.evidence < MIN_EVIDENCE_TO_FLAG.into() {
            writeln!(
                f,
                "  It had that much earlier, and stays flagged until it has less than {MIN_EVIDENCE_TO_STAY:.1}."
            )?;
        }
        writeln!(
            f,
            "  In {hits} of its {}, it repeats the bloc's label against everyone else.",
            counted(self.reports, "report")
        )?;
        match (self.searches, self.evidence > 0.0) {
            (0, _) => writeln!(
                f,
                "  It shares its mistakes with another member. That is {} times likelier if one copies the other.",
                factor(self.evidence)
            )?,
            (_, true) => writeln!(
                f,
                "  That is {} times likelier for a member of the bloc than for an outsider.",
                factor(self.evidence)
            )?,
            (_, false) => writeln!(f, "  That is no likelier for a member of the bloc than for an outsider.")?,
        }
        if self.searches > 0 {
            writeln!(
                f,
                "  {} of {} independent searches found it in a flagged bloc.",
                self.searches_agreeing, self.searches
            )?;
        }
        writeln!(
            f,
            "  Reports that count only as a part of the vote of {}: {}.",
            quoted(&bloc.bloc),
            self.reports_discounted
        )
    }
}

impl Display for AgentExplanation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let flagged_bloc = self.bloc.as_ref().filter(|bloc| bloc.is_flagged());
        let verdict = match (self.flagged, flagged_bloc) {
            (true, _) => "is flagged. It is in a flagged bloc, and its own reports show that it takes part",
            (false, Some(_)) => "is not flagged. It is in a flagged bloc, but its own reports are too little evidence",
            (false, None) => "is not flagged",
        };
        writeln!(f, "Agent {} {verdict}.", quoted(&self.agent))?;
        writeln!(f, "\nRecord")?;
        writeln!(f, "  Reports: {}, of which {} give the inferred label.", self.reports, self.reports_agreeing)?;
        writeln!(f, "  Reliability: {:.2}, the chance that its next report is right.", self.reliability)?;
        match self.bloc {
            Some(_) if self.links > 0 => {
                writeln!(f, "  Links: {}, of which {} are within its bloc.", self.links, self.links_in_bloc)?
            }
            _ => writeln!(f, "  Links: {}.", self.links)?,
        }
        if let (Some(first), Some(last)) = (&self.first_report, &self.last_report) {
            writeln!(f, "  First report: {first}. Last report: {last}.")?;
        }
        if let Some(bloc) = flagged_bloc {
            self.write_evidence(f, bloc)?;
        }
        match &self.bloc {
            Some(bloc) => writeln!(f, "\nBloc {}", quoted(&bloc.bloc)).and_then(|()| write_bloc(f, bloc))?,
            None => writeln!(f, "\nIt is in no bloc.")?,
        }
        write_events(f, &self.events, heading_if(flagged_bloc.is_some(), "bloc's votes"))?;
        flagged_bloc.map_or(Ok(()), |_| writeln!(f, "\n{NO_PROOF}"))
    }
}

impl Display for BlocExplanation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "Bloc {}", quoted(&self.bloc.bloc))?;
        write_bloc(f, &self.bloc)?;
        let has_links = self.links_inside + self.links_outside > 0;
        if has_links {
            writeln!(
                f,
                "  Links: {} between its members, and {} to other agents.",
                self.links_inside, self.links_outside
            )?;
        }
        if self.private_events > 0 {
            let events = counted(self.private_events, "event");
            writeln!(f, "  {} of its reports are on {events} that no outsider reports on.", self.private_reports)?;
        }
        if let Some(Onset { earliest, latest, half_within, .. }) = &self.first_reports {
            writeln!(
                f,
                "  Its members first reported between {earliest} and {latest}, and half of them within {half_within}."
            )?;
        }

        writeln!(f, "\nMembers: {}", self.members.len())?;
        let header = [
            "agent",
            heading_if(self.flagged, "flagged"),
            heading_if(self.flagged, "evidence"),
            heading_if(self.members.iter().any(|member| member.searches > 0), "searches that found it"),
            "reports",
            heading_if(has_links, "links within the bloc"),
            heading_if(self.first_reports.is_some(), "first report"),
        ];
        let row = |member: &BlocMember| {
            [
                member.agent.clone(),
                yes_or_no(member.flagged),
                format!("{:.1}", member.evidence),
                format!("{} of {}", member.searches_agreeing, member.searches),
                member.reports.to_string(),
                format!("{} of {}", member.links_in_bloc, member.links),
                member.first_report.clone().unwrap_or_default(),
            ]
        };
        f.write_str(&aligned(header, self.members.iter().take(MAX_ROWS).map(row)))?;
        write_rest(f, self.members.len())?;
        write_events(f, &self.events, "bloc's votes")?;
        if self.flagged { writeln!(f, "\n{NO_PROOF}") } else { Ok(()) }
    }
}
