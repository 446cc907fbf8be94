//! How uneven a cache's weights are, which limits the number of shards that it can have at no cost in hits.
//!
//! The measure is the mean of the squared weights over the square of their mean. It is 1 if all are equal. The weight
//! that chance sends to a shard swings as much as it would with that many times fewer entries of equal weight.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::status::Status;

/// Whatever its weights, a long cache needs enough shards for its threads.
const MOST_UNEVEN: f64 = 64.0;
/// No entry counts for more than this part of the capacity, or a single one could change the shards as it came and went.
const HEAVIEST: f64 = 0.01;
/// A cache whose length has changed by less than one part in this many is steady.
const STEADY: u64 = 8;
/// A steady cache is measured once in this many turnovers.
const STEADY_TURNOVERS: u64 = 16;

/// The number of some entries, the sum of their weights, and that of the weights' squares.
pub(super) struct Moments([f64; 3]);

impl Moments {
    pub(super) fn of(weights: impl Iterator<Item = u64>, capacity: u64) -> Self {
        let heaviest = (HEAVIEST * capacity as f64).max(1.0);
        let weights = weights.map(|weight| (weight as f64).min(heaviest));
        Self(
            weights.fold([0.0; 3], |[count, sum, squares], it| {
                [count + 1.0, sum + it, squares + it * it]
            }),
        )
    }
}

#[derive(Default)]
pub(super) struct Unevenness {
    /// The bits of an `f64`.
    measured: AtomicU64,
    /// The cache's count of admissions when it was measured, and its length then.
    admissions: AtomicU64,
    len: AtomicU64,
}

impl Unevenness {
    pub(super) fn get(&self) -> f64 {
        f64::from_bits(self.measured.load(Relaxed)).clamp(1.0, MOST_UNEVEN)
    }

    /// Whether the caller is to measure it, which takes a pass over all entries. That is due once half of them may
    /// have been replaced, if their number has changed too. Weights seldom change their spread and keep their mean, so
    /// a cache of steady length is measured much more rarely.
    pub(super) fn is_due(&self, status: &Status) -> bool {
        let (now, last) = (status.total(|shard| &shard.admissions), self.admissions.load(Relaxed));
        let (len, last_len) = (status.len(), self.len.load(Relaxed));
        let is_steady = len.abs_diff(last_len) < last_len / STEADY;
        let period = if is_steady { STEADY_TURNOVERS * len } else { len / 2 };
        let is_due = now.saturating_sub(last) > period
            && self.admissions.compare_exchange(last, now, Relaxed, Relaxed).is_ok();
        if is_due {
            self.len.store(len, Relaxed);
        }
        is_due
    }

    pub(super) fn set(&self, shards: impl Iterator<Item = Moments>) {
        let [count, sum, squares] =
            shards.fold([0.0; 3], |all, Moments(own)| std::array::from_fn(|at| all[at] + own[at]));
        if count > 0.0 {
            self.measured.store((count * squares / (sum * sum)).to_bits(), Relaxed);
        }
    }
}
