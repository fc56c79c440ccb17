//! The methods that C-VISIT is compared with. `docs/baselines.md` gives each one's equations and approximations.

pub mod accusim;
pub mod catd;
pub mod cbcc;
pub mod confusion_em;
pub mod ebcc;
pub mod glad;
pub mod mace;
pub mod majority;
pub mod one_coin;
pub mod truthfinder;

use crate::shard::Shard;

/// How alike the labels at two different places in an own event's row are: for numbers, e^-d, where d is their
/// distance in units of the smallest one. Other labels are not alike at all.
fn likeness(shard: &Shard, event: usize) -> Option<impl Fn(usize, usize) -> f64> {
    let values = shard.values_in(event)?;
    Some(|a: usize, b: usize| if a == b { 0.0 } else { (-(values[a] - values[b]).abs()).exp() })
}
