//! Finds *isolated* blocs, which make many of their reports on events that no outsider reports on.
//!
//! Nobody can contradict such a bloc, so the test for coordination says little about it. It may be a group of paid
//! reviewers, or a team that was given its own batch of work. So it is listed, but neither flagged nor discounted.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::shard::keyed::add;

use super::merge::later;
use super::screen::{ISOLATED, Tested};
use super::search::{BlocPeers, Search, sum_by_bloc};
use super::votes::EventVotes;
use super::{Blocs, FoundBy, NO_BLOC};

/// An event is a bloc's *private* event if the bloc has made all its reports, and there are at least this many.
pub const MIN_PRIVATE_REPORTS: usize = 3;
/// A bloc is isolated if it makes more than one of its reports in this many on private events.
const PRIVATE_ONE_IN: i64 = 4;
/// It must also have this many of those events. A few friends are alone on one or two events in any data.
const MIN_PRIVATE_EVENTS: i64 = 3;
/// Its members must make this many reports on average. Otherwise they are like the people who each reply once to a post
/// that only their own circle sees.
const MIN_REPORTS_EACH: i64 = 2;

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Privacy {
    /// The members who have reports, and those reports.
    reporters: i64,
    reports: i64,
    private_events: i64,
    private_reports: i64,
}

impl Privacy {
    /// A bloc with half of `all_reports` is not isolated, because it is the crowd itself.
    fn is_isolated(&self, all_reports: u64) -> bool {
        self.private_events >= MIN_PRIVATE_EVENTS
            && self.private_reports * PRIVATE_ONE_IN > self.reports
            && self.reports >= MIN_REPORTS_EACH * self.reporters
            && 2 * (self.reports as u64) < all_reports
    }
}

impl<P: BlocPeers> Search<'_, P> {
    /// Returns whether each local agent's bloc is isolated.
    pub(super) fn find_isolated(&mut self, votes: &EventVotes, blocs: &[u32]) -> Result<Vec<bool>> {
        let shard = self.shard;
        let mut sums = sum_by_bloc(blocs, |agent| {
            let reports = shard.reports.of(agent).len() as i64;
            Privacy { reporters: reports.min(1), reports, ..Privacy::default() }
        });
        for votes in (0..votes.events()).map(|event| votes.on(event)).filter(|votes| votes.len() >= MIN_PRIVATE_REPORTS)
        {
            // The votes are sorted by bloc.
            let [first, last] = [votes[0].source, votes[votes.len() - 1].source];
            if first == last && first != NO_BLOC {
                add(
                    &mut sums,
                    first,
                    Privacy { private_events: 1, private_reports: votes.len() as i64, ..Privacy::default() },
                );
            }
        }
        let (mut sums, senders) = self.peers.sum_for_reply(sums)?;
        sums.retain(|_, bloc| bloc.is_isolated(shard.sizes.reports));
        let isolated = self.peers.reply(senders, sums)?;
        Ok(blocs.iter().map(|&bloc| isolated.get(bloc).is_some()).collect())
    }

    /// Returns the blocs as they are listed if none is flagged: the isolated ones of both tests, and otherwise those
    /// from links and known groups, whose ids are `linked`.
    pub(super) fn unflagged_blocs(&mut self, linked: Vec<u32>, [known, attended]: &[Tested; 2]) -> Result<Blocs> {
        let agents = 0..linked.len();
        let mut blocs = Blocs {
            found_by: linked.iter().map(|&bloc| (bloc != NO_BLOC).then_some(FoundBy::Links)).collect(),
            is_isolated: agents.clone().map(|agent| known.has(agent, ISOLATED)).collect(),
            serials: vec![0; linked.len()],
            of_agents: linked,
            members: Vec::new(),
            coordinated: Vec::new(),
        };
        if !self.any(agents.clone().any(|agent| blocs.is_isolated[agent] || attended.has(agent, ISOLATED)))? {
            return Ok(blocs);
        }
        // Both tests may have found the same bloc.
        let is_found = self.overlaps(&attended.blocs_with(ISOLATED), 0.5, |agent| blocs.is_isolated[agent])?;
        let mut keys: Vec<u64> = blocs.of_agents.iter().map(|&id| id.into()).collect();
        for agent in agents {
            if blocs.is_isolated[agent] {
                keys[agent] = later(known.blocs[agent]);
            } else if attended.has(agent, ISOLATED) && !is_found[agent] {
                keys[agent] = later(attended.blocs[agent]) + later(0);
                (blocs.is_isolated[agent], blocs.found_by[agent]) = (true, Some(FoundBy::Attendance));
            }
        }
        blocs.of_agents = self.assign_ids(&keys, &[])?.0;
        Ok(blocs)
    }
}
