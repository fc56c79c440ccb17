//! Gives each bloc its *serial*, which is the number in a name such as `bloc-7`.
//!
//! A fresh run numbers the blocs from 1, in the order of their first members. In an update, each earlier bloc hands its
//! serial to the new bloc that [matches](super::matching) it best. Any other bloc gets a serial that has never been
//! used. So a name in an old case file cannot come to mean another group.

use corroborate_core::error::{Error, Result};
use corroborate_core::shard::keyed::Lookup;

use super::search::{BlocPeers, Search};
use super::{Blocs, NO_BLOC};

impl<P: BlocPeers> Search<'_, P> {
    /// Returns [`Blocs::serials`].
    pub(super) fn serials(&mut self, blocs: &Blocs) -> Result<Vec<u32>> {
        let (shard, earlier, ids) = (self.shard, self.earlier, &blocs.of_agents);
        let last = earlier.last_serial;
        let mut predecessors = Lookup::default();
        if last > 0 {
            let old: Vec<u32> = (0..ids.len()).map(|agent| earlier.serial(agent)).collect();
            // The name of a flagged bloc matters most, so it wins over those of any other blocs that have joined it.
            let matches =
                self.matches(&old, ids, |agent| earlier.was_member(agent) && blocs.member(agent).is_some())?;
            let successors = self.best_matches(matches, |one| one.old)?;
            predecessors = self.predecessors(successors.into_values(), ids)?;
        }

        // The owner of a bloc's first member chooses the serial. A known group is named by the user instead.
        let is_first =
            |&agent: &usize| shard.agent_index(agent) == u64::from(ids[agent]) && !self.is_in_known_group(agent);
        let local: Vec<u32> = (0..ids.len()).filter(is_first).map(|agent| ids[agent]).collect();
        let new = local.iter().filter(|&&id| predecessors.get(id).is_none()).count();
        if u64::from(last) + self.peers.count(new)? >= NO_BLOC.into() {
            return Err(Error::data("the model has used up all names for blocs; fit it again with infer"));
        }
        let mut serial = last + self.peers.count_before(new as u64)? as u32;
        let serials = local.into_iter().map(|id| {
            let inherited = predecessors.get(id).map(|one| one.old);
            serial += u32::from(inherited.is_none());
            (id.into(), inherited.unwrap_or(serial))
        });
        let serials = self.share_records(serials, ids.iter().copied())?;
        Ok(ids.iter().map(|&id| serials.get(id).copied().unwrap_or(0)).collect())
    }
}
