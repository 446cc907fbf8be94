//! Which keys are sampled, and how much of the cache each stands for.
//!
//! A key is sampled by its hash, at a rate that only falls. A heavy one is also sampled with a
//! probability in proportion to its weight, so that none stands for more than a small part of the
//! cache. Everything is counted divided by its probability. So a sum is right even while it mixes
//! keys that were counted at different rates.

use crate::random::Random;
use crate::shard::DROPPED_BITS;

/// The threshold at which every key is sampled.
const ALL: u64 = 1 << 32;
/// The capacity that a sample was made for, in units. The sums of all lanes then fit 32 bits.
const UNITS: f64 = (1 << 28) as f64;

/// Where a key falls among all keys, below [`ALL`].
#[inline]
fn point(hash: u64) -> u64 {
    (hash >> DROPPED_BITS) % ALL
}

#[inline]
pub(crate) fn is_sampled(hash: u64, threshold: u64) -> bool {
    point(hash) < threshold
}

/// Whether a key is sampled for its weight, where each unit of it raises the threshold by `slope`.
#[inline]
pub(crate) fn is_heavy(hash: u64, weight: u64, slope: f32) -> bool {
    (point(hash) as f32) < weight as f32 * slope
}

/// A rate of sampling: one key in 1, 1.5, 2, 3, 4, 6 and so on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Level(pub(super) u8);

impl Level {
    pub(super) const THINNEST: u8 = 48;

    /// The densest at which this many keys leave at most `room`.
    pub(super) fn fitting(keys: f64, room: f64) -> Self {
        let fits = |&level: &u8| keys <= room * Self(level).keys();
        Self((0..Self::THINNEST).find(fits).unwrap_or(Self::THINNEST))
    }

    pub(super) fn thinner(self) -> Self {
        Self(Self::THINNEST.min(self.0 + 1))
    }

    /// Twice the keys that a sampled one stands for, which is a whole number.
    pub(super) fn halves(self) -> u32 {
        (2 + u32::from(self.0 % 2)) << (self.0 / 2)
    }

    /// The keys that a sampled one stands for.
    pub(super) fn keys(self) -> f64 {
        f64::from(self.halves()) / 2.0
    }

    pub(super) fn threshold(self) -> u64 {
        (if self.0 % 2 == 0 { ALL } else { 2 * ALL / 3 }) >> (self.0 / 2)
    }
}

/// A key's name in the estimator's tables: mixed bits of its hash, above the thinnest level that
/// samples it. Never 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Tag(pub(super) u32);

impl Tag {
    const LEVELS: u32 = 64;

    pub(super) fn new(hash: u64) -> Self {
        let even = (2 * (point(hash) as u32).leading_zeros() as u8).min(Level::THINNEST);
        let level = even + u8::from(is_sampled(hash, Level(even + 1).threshold()));
        let level = level.min(Level::THINNEST);
        let mixed = Random::with_seed(hash >> DROPPED_BITS).u64() as u32;
        Self(mixed / Self::LEVELS * Self::LEVELS + u32::from(level) + 1)
    }

    pub(super) fn level(self) -> Level {
        Level((self.0 % Self::LEVELS) as u8 - 1)
    }

    /// A hash for a shard, which goes by the top bits.
    pub(super) fn hash(self) -> u64 {
        u64::from(self.0).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// Tells one half of the keys from the other.
    pub(super) fn half(self) -> usize {
        (self.0 / Self::LEVELS % 2) as usize
    }
}

/// How a key was counted, so that it can be taken out again.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Mass {
    /// The weight that it stands for.
    pub(super) units: u32,
    /// Twice the keys that it stands for: none if only its weight brought it in.
    pub(super) halves: u32,
}

impl Mass {
    /// What takes it out of a sum that wraps.
    pub(super) fn negated(self) -> Self {
        Self { units: self.units.wrapping_neg(), halves: self.halves.wrapping_neg() }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) level: Level,
    /// The capacity that it was made for.
    pub(super) capacity: f64,
    /// No key stands for more weight than this, unless it weighs more itself.
    heavy: f64,
    units_per_weight: f64,
}

impl Sample {
    /// A cache with weights has up to `heavy_keys` of its entries sampled for their weight.
    pub(super) fn new(capacity: u64, heavy_keys: Option<f64>) -> Self {
        let capacity = capacity.max(1) as f64;
        let heavy = heavy_keys.map_or(f64::INFINITY, |keys| capacity / keys);
        Self { level: Level(0), capacity, heavy, units_per_weight: UNITS / capacity }
    }

    /// See [`is_heavy`].
    pub(super) fn slope(&self) -> f32 {
        (ALL as f64 / self.heavy) as f32
    }

    pub(super) fn has_by_hash(&self, tag: Tag) -> bool {
        tag.level() >= self.level
    }

    /// Whether a key is still sampled, as nearly as its tag can tell.
    pub(super) fn keeps(&self, tag: Tag, weight: f32) -> bool {
        let point = (tag.level().threshold() + tag.level().thinner().threshold()) / 2;
        self.has_by_hash(tag) || (point as f32) < weight * self.slope()
    }

    /// The weight that a key stands for when it is sampled at `level`.
    pub(super) fn stands_for(&self, weight: f32, level: Level) -> f64 {
        let weight = f64::from(weight);
        let (by_hash, by_weight) = (weight * level.keys(), weight.max(self.heavy));
        if by_hash < by_weight { by_hash } else { by_weight }
    }

    pub(super) fn mass(&self, tag: Tag, weight: f32, level: Level) -> Mass {
        let halves = if tag.level() >= level { level.halves() } else { 0 };
        Mass { units: self.units(self.stands_for(weight, level)), halves }
    }

    /// No lane is so large that the limit shows.
    pub(super) fn units(&self, weight: f64) -> u32 {
        ((weight * self.units_per_weight) as u32).min(4 * UNITS as u32)
    }

    pub(super) fn weight(&self, units: u32) -> f64 {
        f64::from(units) / self.units_per_weight
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_knows_every_level_that_samples_its_key() {
        let mut random = Random::with_seed(1);
        let edges = (0..=Level::THINNEST).map(|level| Level(level).threshold());
        let points = edges.flat_map(|edge| [edge - 1, edge % ALL]).chain([0]);
        for point in points.chain((0..2000).map(|at| (random.u64() % ALL) >> (at % 32))) {
            let hash = point << DROPPED_BITS;
            assert!(Tag::new(hash).level() <= Level(Level::THINNEST));
            for level in (0..=Level::THINNEST).map(Level) {
                assert_eq!(Tag::new(hash).level() >= level, is_sampled(hash, level.threshold()));
            }
        }
    }
}
