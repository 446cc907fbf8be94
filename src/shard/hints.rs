//! The addresses of a shard's buckets, for a caller that does not have the shard's lock yet.
//!
//! Taking a lock waits for the lock's cache line, and holds back every read that follows. A caller
//! that first starts to fetch its bucket waits for both lines at once. A hint may be out of date or
//! torn, which costs only a useless prefetch: the address is never dereferenced.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bucket::Bucket;
use crate::sync::prefetch_at;

/// A shard has a hint for each value of this many top bits of a hash.
const BITS: u32 = 3;

/// Where one table's buckets lie, described as if the table were part of one array that served all
/// hashes. A hash's bucket is then at about `start + bytes * hash / 2^64`.
#[derive(Default)]
struct Hint {
    /// The address at which that whole array would begin.
    start: AtomicUsize,
    /// The length of that whole array, or 0 if several tables share this hint.
    bytes: AtomicUsize,
}

#[derive(Default)]
pub(crate) struct Hints([Hint; 1 << BITS]);

impl Hints {
    /// Starts to fetch the bucket that a hash probably belongs to.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        let hint = &self.0[(hash >> (u64::BITS - BITS)) as usize];
        let offset = ((hash >> 32).wrapping_mul(hint.bytes.load(Relaxed) as u64) >> 32) as usize;
        prefetch_at(std::ptr::without_provenance::<u8>(
            hint.start.load(Relaxed).wrapping_add(offset),
        ));
    }

    /// Rewrites every hint. `locate` gives the buckets of a hash's table, and the number of top
    /// bits that the hashes of that table share.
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
