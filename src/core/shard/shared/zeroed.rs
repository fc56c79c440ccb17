//! The memory of a table that is read or written at random.
//!
//! A large table is mapped directly from the system, which has three advantages over the allocator:
//!
//! - Its pages are zeroed by the threads that first touch them, and not all by the thread that makes the table.
//! - It can ask for huge pages, which make scattered accesses much faster.
//! - It is returned to the system as soon as it is dropped.

use std::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::{NonNull, null_mut};

use bytemuck::Zeroable;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use super::Span;

/// A table starts at the beginning of a cache line, so that small rows do not straddle two lines.
const LINE: usize = 64;
/// A smaller table comes from the allocator.
const MIN_MAPPED_BYTES: usize = 1 << 20;

/// A slice of fixed length that starts as zeros. It never drops its elements.
pub struct Zeroed<T> {
    span: Span<T>,
    layout: Layout,
}

/// Returns zeroed memory for a layout whose size is not 0, and whose alignment is at most a page.
fn allocate(layout: Layout) -> Option<NonNull<u8>> {
    if layout.size() < MIN_MAPPED_BYTES {
        // SAFETY: the size is not 0.
        return NonNull::new(unsafe { alloc_zeroed(layout) });
    }
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: no address is given, so the new mapping replaces nothing.
    let start = unsafe { mmap_anonymous(null_mut(), layout.size(), access, MapFlags::PRIVATE) }.ok()?;
    // SAFETY: this advice leaves the contents of the mapping as they are. It does no harm if it is refused.
    #[cfg(target_os = "linux")]
    let _ = unsafe { rustix::mm::madvise(start, layout.size(), rustix::mm::Advice::LinuxHugepage) };
    NonNull::new(start.cast())
}

impl<T: Zeroable> Zeroed<T> {
    /// Returns `None` if there is not enough memory.
    pub fn try_new(length: usize) -> Option<Self> {
        const { assert!(align_of::<T>() <= LINE) };
        let layout = Layout::from_size_align(length.checked_mul(size_of::<T>())?.max(1), LINE).ok()?;
        Some(Self { span: Span { start: allocate(layout)?.cast(), length }, layout })
    }

    /// Ends the process if there is not enough memory, as a vector does.
    pub fn new(length: usize) -> Self {
        let wanted = || Layout::array::<T>(length).unwrap_or(Layout::new::<T>());
        Self::try_new(length).unwrap_or_else(|| handle_alloc_error(wanted()))
    }
}

impl<T: Zeroable> Default for Zeroed<T> {
    fn default() -> Self {
        Self::new(0)
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: this value owns the memory, which is aligned and large enough. Zeros are a valid `T`.
        unsafe { std::slice::from_raw_parts(self.span.start.as_ptr(), self.span.length) }
    }
}

impl<T> DerefMut for Zeroed<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` rules out any other slice.
        unsafe { std::slice::from_raw_parts_mut(self.span.start.as_ptr(), self.span.length) }
    }
}

impl<T> Drop for Zeroed<T> {
    fn drop(&mut self) {
        let start = self.span.start.as_ptr();
        if self.layout.size() < MIN_MAPPED_BYTES {
            // SAFETY: `allocate` has got this memory from the allocator, with this layout.
            unsafe { dealloc(start.cast(), self.layout) }
        } else {
            // SAFETY: `allocate` has mapped exactly this range, and no slice of it outlives this value.
            let _ = unsafe { munmap(start.cast(), self.layout.size()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_of_any_size_is_aligned_and_starts_as_zeros() {
        for length in [0, 1, 1000, MIN_MAPPED_BYTES / 4 - 1, MIN_MAPPED_BYTES / 4, MIN_MAPPED_BYTES + 3].repeat(2) {
            let mut table = Zeroed::<u32>::new(length);
            assert!(table.as_ptr().addr().is_multiple_of(LINE) && *table == vec![0; length]);
            table.fill(7);
        }
        assert!(Zeroed::<u32>::try_new(usize::MAX / 3).is_none());
    }
}
