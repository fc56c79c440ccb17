//! The page's drawings of the social graph: the communities with the links between them, and each flagged bloc's links.

use corroborate_core::error::Result;
use corroborate_mesh::Mesh;
use corroborate_model::blocs::Blocs;

use crate::dataflow::WorkerData;
use crate::job::present::blocs::FlaggedBloc;
use crate::job::present::findings::counted;
use crate::job::present::{Community, Description};
use crate::output::Page;
use crate::output::network::{self, Disc};

/// The limit on the communities in the drawing.
const MAX_DRAWN: usize = 12;
/// The limit on the dots in the drawing of a bloc. In a larger bloc, each dot stands for several members.
const MAX_DOTS: usize = 32;
/// Stands in for the dot of an agent that is in none of the blocs.
const NO_DOT: u32 = u32::MAX;

/// Adds the drawing of the communities, and a table of their figures.
pub fn communities(mesh: &mut Mesh, page: &mut Page, data: &WorkerData, described: &Description) -> Result<()> {
    let count = described.communities.iter().map(|community| community.index + 1).max().unwrap_or(0);
    let has_links = data.sizes.links > 0;
    let mut ends = vec![0; count * count];
    if has_links {
        let of_slots = data.share_by_agent(mesh, described.community.iter().map(|&index| index.into()).collect())?;
        ends = mesh.sum(&data.shard.link_ends_between(&of_slots, count))?;
    }
    // A link inside a community has both its ends there.
    let links =
        |a: &Community, b: &Community| ends[a.index * count + b.index] as u64 / if a.index == b.index { 2 } else { 1 };
    let mut communities: Vec<&Community> = described.communities.iter().collect();
    communities.sort_by_key(|community| std::cmp::Reverse(community.size));

    page.markup("<div class=cards>");
    let drawn = &communities[..communities.len().min(MAX_DRAWN)];
    if drawn.len() > 1 {
        let disc = |one: &&Community| Disc { name: one.index.to_string(), size: one.size, share: one.accuracy };
        let discs: Vec<Disc> = drawn.iter().map(disc).collect();
        let mut caption =
            "Each disc is a community. Its area shows its agents, and its shade how often they are right.".to_owned();
        if has_links {
            caption += " The more links there are between two communities, the thicker their line.";
        }
        if drawn.len() < communities.len() {
            caption += &format!(" Only the {MAX_DRAWN} largest are drawn.");
        }
        page.figure(&network::discs("The communities", &discs, |a, b| links(drawn[a], drawn[b])), &caption);
    }
    let header = ["community", "agents", "accuracy", "links inside", "links to others"];
    let columns = if has_links { header.len() } else { 3 };
    let row = |one: &&Community| {
        let outward: u64 =
            communities.iter().filter(|other| other.index != one.index).map(|other| links(one, other)).sum();
        let accuracy = format!("{:.0}%", 100.0 * one.accuracy);
        [one.index.to_string(), one.size.to_string(), accuracy, links(one, one).to_string(), outward.to_string()]
            [..columns]
            .into()
    };
    page.table(&header[..columns], communities.iter().map(row)).markup("</div>");
    Ok(())
}

/// The links of one bloc. Its members are spread evenly over some dots, in order of id.
pub struct BlocLinks {
    agents: u64,
    /// For each dot, the link ends that lead from it to each dot, and last those that lead out of the bloc.
    ends: Vec<Vec<u64>>,
}

impl BlocLinks {
    /// Counts the links of each of the `flagged` blocs.
    pub fn of(mesh: &mut Mesh, data: &WorkerData, blocs: &Blocs, flagged: &[FlaggedBloc]) -> Result<Vec<Self>> {
        let position = |agent: usize| flagged.iter().position(|one| one.id == blocs.of_agents[agent]);
        let members = blocs.members.iter().map(|member| member.agent as usize);
        let members: Vec<(usize, usize)> = members.filter_map(|agent| Some((agent, position(agent)?))).collect();
        let mut counts = vec![0; flagged.len()];
        members.iter().for_each(|&(_, bloc)| counts[bloc] += 1);
        let mut before = mesh.before(counts)?;
        let dot_count = |bloc: usize| flagged[bloc].bloc.agents.min(MAX_DOTS as u64);
        // The dots of all blocs are numbered together.
        let mut dots = vec![NO_DOT; blocs.of_agents.len()];
        for &(agent, bloc) in &members {
            dots[agent] =
                (bloc * MAX_DOTS) as u32 + (before[bloc] * dot_count(bloc) / flagged[bloc].bloc.agents) as u32;
            before[bloc] += 1;
        }
        let dots = data.share_by_agent(mesh, dots)?;
        let mut ends = vec![0; flagged.len() * MAX_DOTS * (MAX_DOTS + 1)];
        for (agent, bloc) in members {
            let row = &mut ends[dots.local[agent] as usize * (MAX_DOTS + 1)..];
            for other in data.shard.neighbours(agent).iter().map(|&slot| dots[slot as usize] as usize) {
                row[if other / MAX_DOTS == bloc { other % MAX_DOTS } else { dot_count(bloc) as usize }] += 1;
            }
        }
        let ends = mesh.sum(&ends)?;
        let of_bloc = |(bloc, ends): (usize, &[i64])| {
            let dots = dot_count(bloc) as usize;
            let row = |row: &[i64]| row[..=dots].iter().map(|&count| count as u64).collect();
            Self { agents: flagged[bloc].bloc.agents, ends: ends.chunks(MAX_DOTS + 1).take(dots).map(row).collect() }
        };
        Ok(ends.chunks(MAX_DOTS * (MAX_DOTS + 1)).enumerate().map(of_bloc).collect())
    }

    pub fn draw(&self, page: &mut Page) {
        let outward: Vec<u64> = self.ends.iter().map(|row| row[self.ends.len()]).collect();
        let outside: u64 = outward.iter().sum();
        let inside = (self.ends.iter().flatten().sum::<u64>() - outside) / 2;
        if inside + outside == 0 {
            page.paragraph("Its members have no links.");
            return;
        }
        let dot = match (self.agents as f64 / self.ends.len() as f64).round() as u64 {
            _ if self.agents == self.ends.len() as u64 => "Each dot is a member.".into(),
            1 => "Each dot stands for one or two members.".into(),
            members => format!("Each dot stands for about {members} members."),
        };
        let (inside, outside) = (counted(inside, "link"), counted(outside, "link"));
        let caption = format!(
            "{dot} Orange lines are the {inside} between members, and blue lines the {outside} to everyone else."
        );
        page.figure(&network::circle("The bloc's links", &outward, |a, b| self.ends[a][b]), &caption);
    }
}
