//! Numerical building blocks: vector lanes, fixed-point sums, keyed random numbers and special functions.
//!
//! The hot loops of the methods are *kernels*. A [`Kernel`] is generic over [`Lanes`], a row of floats with one lane
//! for each community. [`dispatch`] runs it with the instructions of a [`KernelSet`].

pub mod fixed;
mod kernel;
mod lanes;
pub mod random;
pub mod slices;
pub mod special;
mod wide;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

pub use kernel::{Kernel, KernelSet, dispatch, labels};
pub use lanes::Lanes;
use wide::Wide;
#[cfg(target_arch = "x86_64")]
pub use x86::prefetch;

/// Does nothing on this architecture. On x86-64 it loads an element into the cache.
#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
pub fn prefetch<T>(_slice: &[T], _index: usize) {}

/// The number of lanes in the narrowest row.
pub const NARROW: usize = 16;

/// The number of lanes in a row with a value for each community. It is the same on every processor, so saved state is
/// portable.
pub fn width(communities: usize) -> usize {
    if communities <= NARROW { NARROW } else { 64 }
}

/// The position of the largest value. If several are equal, it is the first.
#[inline]
pub fn argmax(values: &[f32]) -> usize {
    (0..values.len()).fold(0, |best, i| if values[i] > values[best] { i } else { best })
}

#[cfg(test)]
mod tests;
