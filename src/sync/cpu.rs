//! Prefetching and the cycle counter: two instructions that make calls faster where the processor
//! has them. Elsewhere a prefetch does nothing, and [`cycles`] returns `None`.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch, _rdtsc};

/// Starts to fetch an item into the processor's cache. The index may be out of range.
#[inline]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    prefetch_at(items.as_ptr().wrapping_add(index));
}

/// Starts to fetch the memory at an address into the processor's cache. The address may be invalid.
#[inline]
pub(crate) fn prefetch_at<T>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint. It changes no memory, and never faults whatever the
    // address. Every x86-64 processor has the instruction.
    unsafe {
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: `prfm` is only a hint. It changes no memory or register, and never faults whatever
    // the address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) _address, options(nostack, readonly));
    }
}

/// The processor's count of cycles, which may differ between cores and may jump.
#[inline]
pub(crate) fn cycles() -> Option<u64> {
    #[cfg(all(target_arch = "x86_64", not(any(miri, target_env = "sgx"))))]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return Some(unsafe { _rdtsc() });
    #[allow(unreachable_code)]
    None
}
