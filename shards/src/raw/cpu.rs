//! Processor-specific helpers: prefetches, a vector compare, a copy and a compiler fence.

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Starts loading the cache line at `address` for writing, so that other cores give up their
/// copies. The address need not be valid.
#[inline(always)]
pub fn prefetch_to_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor takes or ignores this one.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// Copies a value in blocks too short for glibc to use `rep movsb`. On AMD processors that
/// instruction is several times slower when the source and the target have nearly the same offset
/// in their pages, as a chunk and a flash buffer often do.
#[inline]
pub(crate) fn copy_value(to: &mut [u8], from: &[u8]) {
    const BLOCK_BYTES: usize = 2048;
    assert_eq!(to.len(), from.len());
    for (to, from) in to.chunks_mut(BLOCK_BYTES).zip(from.chunks(BLOCK_BYTES)) {
        to.copy_from_slice(from);
    }
}

/// A mask with bit `i` set where `bytes[i] == wanted`.
#[inline(always)]
pub(crate) fn match_bytes(bytes: &[u8; 16], wanted: u8) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: `bytes` is 16 readable bytes, and SSE2 is part of x86-64.
    unsafe {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8,
        };
        let loaded = _mm_loadu_si128(bytes.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(loaded, _mm_set1_epi8(wanted as i8))) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    (0..16).fold(0, |mask, at| mask | u32::from(bytes[at] == wanted) << at)
}

/// Orders the writes before this call ahead of those after it, as the next process sees them in a
/// mapped file. A killed thread leaves exactly the writes that it has executed, so a compiler fence
/// is enough.
#[inline]
pub(crate) fn order_writes() {
    std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
}
