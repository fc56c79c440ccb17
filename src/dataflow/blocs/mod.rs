//! Finds the blocs, and which reports they made in concert. It follows from the data alone, before the first round.
//!
//! Links and known groups suggest blocs ([`find`], [`groups`]). Their votes go to the owners of the events ([`votes`]),
//! where they are tested for concert ([`screen`]). With candidates, agents who share their mistakes make blocs too
//! ([`copiers`]). Large blocs can give the communities their [`start`]. The tests themselves are in `model::blocs`.

mod copiers;
mod find;
mod groups;
mod merge;
mod screen;
pub mod start;
mod votes;

use super::{Mesh, WorkerData};
use crate::error::Result;
use crate::math::random::Random;
use crate::model::blocs::concert::Concerted;
use crate::model::blocs::{ConcertWeight, NO_BLOC};

/// One worker's part of the blocs.
pub struct Blocs {
    /// For each own agent, the global index of its bloc's head, which is the first member that is in a known group,
    /// or else the first. An agent may be in none.
    pub heads: Vec<u32>,
    /// The turnouts in concert on own events, in order.
    pub concerted: Vec<Concerted>,
}

#[derive(Default)]
pub struct Screened {
    /// There are none without links, groups or candidates to go by.
    pub blocs: Option<Blocs>,
    /// The own reports that were made in concert, in order.
    pub weights: Vec<ConcertWeight>,
}

/// The bloc of each own agent, by the links and the known groups alone.
pub fn heads(mesh: &mut Mesh, data: &WorkerData, seed: u64) -> Result<Vec<u32>> {
    Ok(find::find(mesh, data, Random::new(seed, "blocs"))?.heads)
}

pub fn screen(mesh: &mut Mesh, data: &WorkerData, seed: u64) -> Result<Screened> {
    let random = Random::new(seed, "blocs");
    let (mut blocs, mut weights) = if data.shard.sizes.links > 0 || data.groups.are_known {
        let suggested = find::find(mesh, data, random)?;
        screen::screen(mesh, data, suggested, random)?
    } else if data.candidates.is_some() {
        (Blocs { heads: vec![NO_BLOC; data.shard.own_agents()], concerted: Vec::new() }, Vec::new())
    } else {
        return Ok(Screened::default());
    };
    if data.candidates.is_some() {
        (blocs, weights) = copiers::with_copiers(mesh, data, blocs, weights, random)?;
    }
    Ok(Screened { blocs: Some(blocs), weights })
}
