//! Where a shard's buckets lie, for a caller that does not have its lock yet.
//!
//! Taking a lock waits for its cache line, and holds back every read that follows. A caller that
//! first starts to fetch its bucket waits for both at once. A hint may be out of date or torn, which
//! costs only a useless fetch.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bucket::Bucket;
use crate::sync::prefetch_at;

/// A shard has a hint for each value of this many top bits of a hash.
const BITS: u32 = 3;

/// The buckets of one table, as if it went on over all hashes.
#[derive(Default)]
struct Hint {
    start: AtomicUsize,
    bytes: AtomicUsize,
}

#[derive(Default)]
pub(crate) struct Hints([Hint; 1 << BITS]);

impl Hints {
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        let hint = &self.0[(hash >> (u64::BITS - BITS)) as usize];
        let offset = ((hash >> 32).wrapping_mul(hint.bytes.load(Relaxed) as u64) >> 32) as usize;
        prefetch_at(std::ptr::without_provenance::<u8>(
            hint.start.load(Relaxed).wrapping_add(offset),
        ));
    }

    /// `locate` gives the buckets of a hash's table, and the number of top bits that its keys share.
    pub(super) fn update<'a>(&self, locate: impl Fn(u64) -> (&'a [Bucket], u32)) {
        for (top, hint) in (0_u64..).zip(&self.0) {
            let hash = top.rotate_right(BITS);
            let (buckets, depth) = locate(hash);
            let before = hash.checked_shr(u64::BITS - depth).unwrap_or(0) as usize * buckets.len();
            hint.start.store(buckets.as_ptr().wrapping_sub(before).addr(), Relaxed);
            hint.bytes
                .store(if depth <= BITS { size_of_val(buckets) << depth } else { 0 }, Relaxed);
        }
    }
}
