//! Blocs: tightly linked groups of agents, and whether they act in concert. `docs/blocs.md` has the equations.
//!
//! These are the parts that need only one shard. What they return by bloc is summed over all shards by their caller.

pub mod company;
pub mod concert;
pub mod copying;
mod crowd;
mod finding;
pub mod links;
pub mod membership;
pub mod start;
mod turnouts;

pub use crowd::Crowd;
pub use finding::Finding;
pub use turnouts::{Turnouts, Vote};

/// The bloc of an agent that is in none. Otherwise a bloc goes by the global index of some agent.
pub const NO_BLOC: u32 = u32::MAX;

/// Whole numbers by a key, such as a bloc or a [`pair`].
pub type Keyed<const N: usize> = foldhash::HashMap<u64, [i64; N]>;

pub fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) << 32 | u64::from(second)
}

pub fn unpair(key: u64) -> (u32, u32) {
    ((key >> 32) as u32, key as u32)
}

/// Adds to the numbers of a key.
#[inline]
pub fn add<const N: usize>(sums: &mut Keyed<N>, key: impl Into<u64>, terms: [i64; N]) {
    crate::math::fixed::add(sums.entry(key.into()).or_insert([0; N]), &terms);
}

/// For some blocs, the bloc that each would best join. Of two offers, the larger number is the better.
#[derive(Default)]
pub struct Offers(pub Keyed<1>);

impl Offers {
    /// `merit` is above 0.
    pub fn offer(&mut self, bloc: u32, target: u32, merit: f32) {
        let [best] = self.0.entry(bloc.into()).or_insert([0]);
        *best = (pair(merit.to_bits(), target) as i64).max(*best);
    }

    pub fn target(offer: i64) -> Option<u32> {
        (offer > 0).then_some(offer as u32)
    }
}

/// An own report that was made in concert.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Voice {
    pub report: u32,
    /// Its part of the bloc's one voice; and that as log odds for its label, where the bloc's skill was judged.
    pub part: f32,
    pub weight: f32,
}
