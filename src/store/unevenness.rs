//! How uneven a cache's weights are, which limits the number of shards that it can have at no cost
//! in hits.
//!
//! The *unevenness* is `mean(weight²) / mean(weight)²`, which is 1 if all weights are equal. The
//! total weight that hashing sends to a shard of `n` entries varies, relative to its mean, as much
//! as it would with `n / unevenness` entries of equal weight.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::status::Status;

/// The unevenness is capped at this, because a long cache needs enough shards for its threads
/// whatever its weights.
const MOST_UNEVEN: f64 = 64.0;
/// No entry counts for more than this fraction of the capacity. Otherwise a single entry could
/// change the number of shards each time that it came or went.
const HEAVIEST: f64 = 0.01;
/// A cache is *steady* if its length has changed by less than `1 / STEADY` since it was last
/// measured.
const STEADY: u64 = 8;
/// A steady cache is measured once in this many turnovers. A turnover here is as many writes as the
/// cache has entries.
const STEADY_TURNOVERS: u64 = 16;

/// For a set of entries: their number, the sum of their weights, and the sum of the weights'
/// squares.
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

/// The last measurement of a cache's unevenness.
#[derive(Default)]
pub(super) struct Unevenness {
    /// The unevenness, as the bits of an `f64`.
    measured: AtomicU64,
    /// The cache's count of admissions, and its length, at the last measurement.
    admissions: AtomicU64,
    len: AtomicU64,
}

impl Unevenness {
    pub(super) fn get(&self) -> f64 {
        f64::from_bits(self.measured.load(Relaxed)).clamp(1.0, MOST_UNEVEN)
    }

    /// Whether the caller must measure the unevenness again, which takes a pass over all entries.
    /// Of several callers at once, only one gets true.
    ///
    /// A measurement is needed once half of the entries may have been replaced, if their number has
    /// changed too. Weights seldom change their spread and keep their mean, so a cache of steady
    /// length is measured much more rarely.
    pub(super) fn claim_measurement(&self, status: &Status) -> bool {
        let (now, last) = (status.total(|shard| &shard.admissions), self.admissions.load(Relaxed));
        let (len, last_len) = (status.len(), self.len.load(Relaxed));
        let is_steady = len.abs_diff(last_len) < last_len / STEADY;
        let period = if is_steady { STEADY_TURNOVERS * len } else { len / 2 };
        let is_claimed = now.saturating_sub(last) > period
            && self.admissions.compare_exchange(last, now, Relaxed, Relaxed).is_ok();
        if is_claimed {
            self.len.store(len, Relaxed);
        }
        is_claimed
    }

    /// Computes the unevenness from the moments of each shard. An empty cache keeps the last value.
    pub(super) fn set(&self, shards: impl Iterator<Item = Moments>) {
        let [count, sum, squares] =
            shards.fold([0.0; 3], |all, Moments(own)| std::array::from_fn(|at| all[at] + own[at]));
        if count > 0.0 {
            self.measured.store((count * squares / (sum * sum)).to_bits(), Relaxed);
        }
    }
}
