//! Brings the reports to the owners of their events, where they are kept as votes and sorted by bloc.
//!
//! Every report travels once. When blocs merge or change their members afterwards, only the votes of the agents who
//! have moved are sent again.

use bytemuck::{Pod, Zeroable};
use corroborate_core::csr::{Csr, CsrBuilder};
use corroborate_core::error::Result;

use super::NO_BLOC;
use super::search::{BlocPeers, Owner, Search};

/// A report, without its event and its agent. It is packed, because the search holds one for every report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(2))]
pub struct Vote {
    /// The bloc of the report's agent. In the search for copiers, it is the agent's own global index.
    pub source: u32,
    pub label: u16,
}

/// Tells the owner of an event that one of its votes has a new source.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct MovedVote {
    from: u32,
    label: u32,
    to: u32,
}

/// The votes on each local event, sorted by source and then by label.
pub struct EventVotes(pub Csr<Vote>);

impl EventVotes {
    /// Returns the number of local events.
    #[inline]
    pub fn events(&self) -> usize {
        self.0.rows()
    }

    #[inline]
    pub fn on(&self, event: usize) -> &[Vote] {
        self.0.row(event)
    }

    /// Lists the source of every vote.
    pub fn sources(&self) -> impl Iterator<Item = u32> {
        self.0.values.iter().map(|vote| vote.source)
    }

    /// Lists the vote sets of an event. The vote of an agent that is in no bloc is a set of its own.
    #[inline]
    pub fn sets(&self, event: usize) -> impl Iterator<Item = VoteSet<'_>> + Clone {
        self.on(event).chunk_by(|a, b| a.source == b.source && a.source != NO_BLOC).map(VoteSet)
    }

    /// Changes the sources of some votes. `moves` has a sorted row for each event, and all its votes must exist.
    fn apply(&mut self, moves: &Csr<MovedVote>) {
        for event in (0..self.events()).filter(|&event| !moves.row(event).is_empty()) {
            let votes = &mut self.0.values[self.0.starts[event] as usize..self.0.starts[event + 1] as usize];
            let mut moves = moves.row(event).iter().peekable();
            for vote in &mut *votes {
                let Vote { source, label } = *vote;
                let moved = moves.next_if(|next| next.from == source && next.label == u32::from(label));
                vote.source = moved.map_or(source, |moved| moved.to);
            }
            votes.sort_unstable();
        }
    }
}

/// One bloc's votes on one event, sorted by label. It is never empty.
#[derive(Clone, Copy)]
pub struct VoteSet<'a>(&'a [Vote]);

impl VoteSet<'_> {
    #[inline]
    pub fn bloc(self) -> u32 {
        self.0[0].source
    }

    pub fn size(self) -> usize {
        self.0.len()
    }

    /// Lists each label that was given, with its number of votes.
    pub fn counts(self) -> impl Iterator<Item = (u32, usize)> + Clone {
        self.0.chunk_by(|a, b| a.label == b.label).map(|same| (same[0].label.into(), same.len()))
    }

    /// Returns the majority label and its number of votes. In a tie, the first label wins.
    pub fn majority(self) -> (u32, usize) {
        self.counts().fold((0, 0), |best, next| if next.1 > best.1 { next } else { best })
    }
}

impl<P: BlocPeers> Search<'_, P> {
    /// Sends every report in the scope to the owner of its event. `sources` has the source of each local agent's votes.
    pub(super) fn gather_votes(&mut self, sources: &[u32]) -> Result<EventVotes> {
        let shard = self.shard;
        // Records travel as 32-bit words, which compress best.
        let words = |(agent, report)| {
            (shard.event_of_prefetching(report), [sources[agent], shard.reports.labels[report].into()])
        };
        let mut votes = CsrBuilder::new(shard.events.owned());
        let accept = |event, [source, label]: [u32; 2]| votes.push(event, Vote { source, label: label as u16 });
        match self.scope.as_deref() {
            None => self.peers.send(Owner::OfEvent, shard.agents_and_reports().map(words), accept)?,
            Some(scope) => self.peers.send(Owner::OfEvent, scope.agents_and_reports(shard).map(words), accept)?,
        }
        Ok(EventVotes(votes.finish(|sorted, kept| kept.extend_from_slice(sorted))?))
    }

    /// Updates `votes` after the local agents' blocs have changed from `old` to `new`.
    pub(super) fn move_votes(&mut self, votes: &mut EventVotes, old: &[u32], new: &[u32]) -> Result<()> {
        let shard = self.shard;
        let moves = (0..new.len()).filter(|&agent| new[agent] != old[agent]).flat_map(|agent| {
            shard.reports.of(agent).map(move |report| {
                let label = shard.reports.labels[report].into();
                (shard.event_of(report), MovedVote { from: old[agent], label, to: new[agent] })
            })
        });
        votes.apply(&self.collect_by_event(moves)?.finish(|sorted, kept| kept.extend_from_slice(sorted))?);
        Ok(())
    }
}
