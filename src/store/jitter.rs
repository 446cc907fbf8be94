//! Shortens times to live and to refresh at random, so that keys that were loaded together are not
//! all loaded again together.

use crate::random::Random;
use crate::shard::NEVER;

/// A cache's jitter.
pub(super) struct Jitter {
    /// The greatest fraction by which a period is shortened, times 2^64.
    most: u64,
    seed: u64,
}

impl Jitter {
    /// `most` is from 0 to 1.
    pub(super) fn new(most: f64, seed: u64) -> Self {
        Self { most: (most * 2_f64.powi(64)) as u64, seed }
    }

    /// Draws a shortening, uniformly between none and the greatest, from the seed, a key's hash and
    /// any running count. No state is shared between threads, and a seeded cache that gets the same
    /// calls makes the same draws.
    #[inline]
    pub(super) fn draw(&self, hash: u64, count: impl FnOnce() -> u64) -> Shortening {
        if self.most == 0 {
            return Shortening::NONE;
        }
        let of_key = Random::with_seed(self.seed ^ hash).u64();
        Shortening(part_of(self.most, Random::with_seed(of_key ^ count()).u64()))
    }
}

/// The fraction by which one write's periods are shortened, times 2^64. The time to live and the
/// time to refresh get the same fraction, so that a refresh that was to come before the deadline
/// still does.
#[derive(Clone, Copy)]
pub(crate) struct Shortening(u64);

impl Shortening {
    pub(crate) const NONE: Self = Self(0);

    /// A period of nanoseconds, shortened. [`NEVER`] stays as it is, and nothing is shortened to 0.
    #[inline]
    pub(crate) fn apply(self, period: u64) -> u64 {
        if period == NEVER { NEVER } else { period - part_of(period, self.0) }
    }
}

/// `whole × fraction / 2^64`, rounded down.
#[inline]
fn part_of(whole: u64, fraction: u64) -> u64 {
    ((u128::from(whole) * u128::from(fraction)) >> 64) as u64
}
