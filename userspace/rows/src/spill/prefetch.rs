//! A hint to the CPU.

/// Asks for the cache line that is two lines past the end of `bytes`.
#[inline(always)]
pub fn beyond(bytes: &[u8]) {
    let _address = bytes.as_ptr_range().end.wrapping_add(128);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: Every x86-64 has SSE, and a prefetch reads nothing and cannot fault at any address.
    unsafe {
        use std::arch::x86_64::{_mm_prefetch, _MM_HINT_T1};
        _mm_prefetch::<_MM_HINT_T1>(_address.cast());
    }
}
