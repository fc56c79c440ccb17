//! Finds the blocs, and which reports they made in concert. It follows from the data alone, before the first round.

mod copiers;
mod find;
mod groups;
mod screen;
pub mod start;

use super::{Loaded, Mesh};
use crate::error::Result;
use crate::math::random::Random;
use crate::model::blocs::concert::Concerted;
use crate::model::blocs::{NO_BLOC, Voice};

/// One worker's part of what was found.
pub struct Blocs {
    /// For each own agent, the global index of its bloc's head, which is the first member that is in a known group,
    /// or else the first. An agent may be in none.
    pub heads: Vec<u32>,
    /// The turnouts in concert on own events, in order.
    pub concerted: Vec<Concerted>,
}

/// The bloc of each own agent, by the links and the known groups alone.
pub fn heads(mesh: &mut Mesh<'_>, data: &Loaded, seed: u64) -> Result<Vec<u32>> {
    find::find(mesh, data, Random::new(seed, "blocs")).map(|[heads, _]| heads)
}

/// The blocs, if there are links, groups or candidates to go by, and the own reports that were made in concert, in order.
pub fn screen(mesh: &mut Mesh<'_>, data: &Loaded, seed: u64) -> Result<(Option<Blocs>, Vec<Voice>)> {
    let (has_ties, random) =
        (data.shard.sizes.links > 0 || mesh.count([data.groups.len() as u64])? != [0], Random::new(seed, "blocs"));
    let (mut heads, mut concerted, mut voices) = (vec![NO_BLOC; data.shard.own_agents()], Vec::new(), Vec::new());
    if has_ties {
        let cores;
        [heads, cores] = find::find(mesh, data, random)?;
        (concerted, voices) = screen::screen(mesh, data, &mut heads, cores, random)?;
    }
    if data.candidates.is_some() {
        copiers::add_copiers(mesh, data, &mut heads, &mut concerted, &mut voices, random)?;
    }
    Ok(((has_ties || data.candidates.is_some()).then_some(Blocs { heads, concerted }), voices))
}
