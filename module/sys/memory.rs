// SPDX-License-Identifier: GPL-2.0

//! Memory whose size userspace chooses.

use super::Word;
use core::{alloc::Layout, mem::transmute, ptr, ptr::NonNull};
use kernel::{
    alloc::{flags::GFP_ATOMIC, AllocError, Flags},
    bindings,
    error::to_result,
    mm::virt::VmaMixedMap,
    page::PAGE_SIZE,
    prelude::*,
};

const CACHE_LINE: usize = 64;
const GFP: u32 = bindings::GFP_KERNEL_ACCOUNT | bindings::__GFP_NOWARN;
const INSIST: u32 = 1 << bindings::___GFP_RETRY_MAYFAIL_BIT;
const GIVE_UP_EARLY: u32 = 1 << bindings::___GFP_NORETRY_BIT;

/// For all that a caller makes the module allocate: charged to its cgroup, past whose limit the
/// call fails, with no OOM kill and no message.
// SAFETY: See the assertions below. `Flags` has no public constructor, and no constant for
// `__GFP_RETRY_MAYFAIL`.
pub(crate) const CHARGED: Flags = unsafe { transmute(GFP | INSIST) };

// `Flags` is not `repr(transparent)`, so the compiler is made to show that its bytes are those of a
// `gfp_t`. It refuses another size, padding, and in `CHARGED` a value that is not valid.
// SAFETY: Evaluated at compile time only.
static_assert!(unsafe { transmute::<Flags, u32>(GFP_KERNEL) } == bindings::GFP_KERNEL);
// SAFETY: As above.
static_assert!(unsafe { transmute::<Flags, u32>(GFP_ATOMIC) } == bindings::GFP_ATOMIC);

/// `kvmalloc` that reclaims as hard as [`CHARGED`] does, but only for single pages. Given those
/// flags itself, it would compact and reclaim the whole machine for a contiguous block.
fn allocate(layout: Layout) -> *mut c_void {
    let size = layout.size().next_multiple_of(CACHE_LINE);
    let (align, node) = (layout.align(), bindings::NUMA_NO_NODE);
    // SAFETY: With a null pointer these are `kmalloc`, `kvmalloc` and `vmalloc`. `size` is a
    // multiple of the array's alignment, which is what makes `kmalloc` honour that.
    unsafe {
        if size <= PAGE_SIZE {
            return bindings::krealloc_node_align(ptr::null(), size, align, GFP | INSIST, node);
        }
        match bindings::kvrealloc_node_align(ptr::null(), size, align, GFP | GIVE_UP_EARLY, node) {
            start if !start.is_null() => start,
            _ => bindings::vrealloc_node_align(ptr::null(), size, align, GFP | INSIST, node),
        }
    }
}

/// A vector of `len` elements on cache lines of its own, charged as by [`CHARGED`].
pub(crate) fn array<T>(len: usize, mut fill: impl FnMut() -> T) -> Result<KVVec<T>, AllocError> {
    let layout = Layout::array::<T>(len).map_err(|_| AllocError)?;
    if layout.size() == 0 {
        return Ok(KVVec::new());
    }
    let start = NonNull::new(allocate(layout).cast::<T>()).ok_or(AllocError)?;
    for index in 0..len {
        // SAFETY: The allocation has room for `len` elements.
        unsafe { start.add(index).write(fill()) };
    }
    // SAFETY: `KVmalloc` frees what any of those three gave, and all `len` elements are set.
    Ok(unsafe { KVVec::from_raw_parts(start.as_ptr(), len, len) })
}

/// Zeroed pages that userspace can map.
///
/// # Invariants
///
/// `start` is a `vmalloc` area of `size` bytes, a multiple of the page size, that this owns.
pub(crate) struct SharedPages {
    start: NonNull<c_void>,
    size: usize,
}

// SAFETY: The memory is reached only as `Word`s, and any thread may free it.
unsafe impl Send for SharedPages {}
// SAFETY: As for `Send`.
unsafe impl Sync for SharedPages {}

impl SharedPages {
    pub(crate) fn new(bytes: usize) -> Result<Self> {
        let size = bytes.checked_next_multiple_of(PAGE_SIZE).ok_or(ENOMEM)?;
        let (gfp, node) = (GFP | INSIST | bindings::__GFP_ZERO, bindings::NUMA_NO_NODE);
        // SAFETY: With a null pointer this is `vmalloc`.
        let start = unsafe { bindings::vrealloc_node_align(ptr::null(), size, 1, gfp, node) };
        let start = NonNull::new(start).ok_or(ENOMEM)?;
        Ok(Self { start, size })
    }

    #[inline(always)]
    pub(crate) fn words(&self) -> &[Word] {
        let len = self.size / size_of::<Word>();
        // SAFETY: By the invariant that many bytes are there, aligned. A `Word` may hold any
        // value, and may change at any time.
        unsafe { core::slice::from_raw_parts(self.start.as_ptr().cast(), len) }
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// Maps the page that is `offset` bytes from the start at `address`.
    pub(crate) fn insert(&self, vma: &VmaMixedMap, address: usize, offset: usize) -> Result {
        if offset >= self.size {
            return Err(EFAULT);
        }
        // SAFETY: By the invariant the address is in a `vmalloc` area, so it has a page. The
        // mapping takes its own reference to that page.
        to_result(unsafe {
            let page = bindings::vmalloc_to_page(self.start.byte_add(offset).as_ptr());
            bindings::vm_insert_page(vma.as_ptr(), address, page)
        })
    }
}

impl Drop for SharedPages {
    fn drop(&mut self) {
        // SAFETY: By the invariant this owns the area.
        unsafe { bindings::kvfree(self.start.as_ptr()) };
    }
}
