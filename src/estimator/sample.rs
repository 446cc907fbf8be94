//! Which keys are sampled, and how much of the cache each stands for.
//!
//! A key is sampled by its hash, at a rate (a `Level`) that only falls. A heavy key is also sampled
//! with a probability in proportion to its weight, so that no key stands for more than a small part
//! of the cache. Everything is counted divided by its probability of being sampled. So a sum is
//! right even while it mixes keys that were counted at different rates.
//!
//! Sums are whole numbers, so that a key can be subtracted exactly. Weight is counted in *units*, a
//! fixed small fraction of the capacity, and keys in *halves*, since a sampled key may stand for
//! 1.5.

use crate::random::Random;
use crate::shard::DROPPED_BITS;

/// The threshold at which every key is sampled.
const ALL: u64 = 1 << 32;
/// The units in the capacity that a sample was made for. With this many, the sum of any simulated
/// cache fits 32 bits.
const UNITS: f64 = (1 << 28) as f64;

/// A key's position among all keys, from 0 to below [`ALL`]. The key is sampled if its position is
/// below the threshold.
#[inline]
fn point(hash: u64) -> u64 {
    (hash >> DROPPED_BITS) % ALL
}

#[inline]
pub(crate) fn is_sampled(hash: u64, threshold: u64) -> bool {
    point(hash) < threshold
}

/// Whether a key is sampled for its weight: whether its position is below `weight * slope`.
#[inline]
pub(crate) fn is_heavy(hash: u64, weight: u64, slope: f32) -> bool {
    // A signed number converts to a float in one instruction. That drops the weight's top bit, but
    // a key can weigh 2^63 or more only in a cache that holds nothing else.
    (point(hash) as i64 as f32) < (weight & i64::MAX as u64) as i64 as f32 * slope
}

/// The keys that a side table (that of the rates or of the hot keys) may hold in a cache of this
/// many entries: about eight for each entry, up to `most`. The result is 7/8 of a power of two,
/// since a hash table is full at that length.
pub(super) fn side_table_keys(entries: f64, most: usize) -> usize {
    let wanted = (8.0 * (entries - 16.0)).clamp(16.0, most as f64) as usize;
    wanted.next_power_of_two() / 8 * 7
}

/// A rate of sampling. Levels 0, 1, 2, 3, 4, 5 and so on take one key in 1, 1.5, 2, 3, 4, 6 and so
/// on. A higher level is *thinner*, and its keys are among those of every lower level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Level(pub(super) u8);

impl Level {
    pub(super) const THINNEST: u8 = 48;

    /// The densest level that samples at most `most_sampled` of this many keys.
    pub(super) fn fitting(keys: f64, most_sampled: f64) -> Self {
        let fits = |&level: &u8| keys <= most_sampled * Self(level).keys();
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

    /// The threshold for [`is_sampled`]: `ALL / keys`.
    pub(super) fn threshold(self) -> u64 {
        (if self.0 % 2 == 0 { ALL } else { 2 * ALL / 3 }) >> (self.0 / 2)
    }
}

/// What identifies a key in the estimator's tables. A key's tag is never 0, which marks a free
/// place.
///
/// ```text
/// bits 31 to 6   mixed bits of the hash; bit 6 also gives the key's half
/// bits  5 to 0   1 + the thinnest level that samples the key
/// ```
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

    /// The thinnest level that samples the key by its hash.
    pub(super) fn level(self) -> Level {
        Level((self.0 % Self::LEVELS) as u8 - 1)
    }

    /// A hash for a miniature's shard, which goes by the top bits.
    pub(super) fn hash(self) -> u64 {
        u64::from(self.0).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// Splits the keys into two even halves, 0 and 1.
    pub(super) fn half(self) -> usize {
        (self.0 / Self::LEVELS % 2) as usize
    }
}

/// What a sampled key adds to the sums of a simulated cache, and what is subtracted when it leaves.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Mass {
    /// The weight that the key stands for, in units.
    pub(super) units: u32,
    /// Twice the number of keys that it stands for, or 0 if it is sampled only for its weight.
    pub(super) halves: u32,
}

impl Mass {
    /// The mass that cancels this one in a sum that wraps.
    pub(super) fn negated(self) -> Self {
        Self { units: self.units.wrapping_neg(), halves: self.halves.wrapping_neg() }
    }
}

/// The present rate of sampling, and the scale between weights and units.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) level: Level,
    /// The cache's capacity when the sample was made.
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

    /// Prepares for a capacity that may come to be `leeway` times larger or smaller. The units are
    /// made for the larger capacity, so that the sums still fit. The heavy keys are chosen as for
    /// half of that capacity.
    pub(super) fn with_leeway(self, leeway: f64) -> Self {
        let heavy = self.heavy * (leeway / 2.0).max(1.0);
        Self { heavy, units_per_weight: self.units_per_weight / leeway, ..self }
    }

    /// See [`is_heavy`].
    pub(super) fn slope(&self) -> f32 {
        (ALL as f64 / self.heavy) as f32
    }

    /// Whether a key is sampled by its hash, whatever it weighs.
    pub(super) fn has_by_hash(&self, tag: Tag) -> bool {
        tag.level() >= self.level
    }

    /// Whether a key is still sampled, by hash or by weight. A tag gives the key's position only to
    /// within a level, so the middle of that range is used.
    pub(super) fn keeps(&self, tag: Tag, weight: f32) -> bool {
        let point = (tag.level().threshold() + tag.level().thinner().threshold()) / 2;
        self.has_by_hash(tag) || (point as f32) < weight * self.slope()
    }

    /// The weight that a key stands for when it is sampled at `level`: its own weight, divided by
    /// the greater of its probabilities of being sampled by hash and by weight.
    pub(super) fn stands_for(&self, weight: f32, level: Level) -> f64 {
        let weight = f64::from(weight);
        let (by_hash, by_weight) = (weight * level.keys(), weight.max(self.heavy));
        if by_hash < by_weight { by_hash } else { by_weight }
    }

    pub(super) fn mass(&self, tag: Tag, weight: f32, level: Level) -> Mass {
        let halves = if tag.level() >= level { level.halves() } else { 0 };
        Mass { units: self.units(self.stands_for(weight, level)), halves }
    }

    /// Converts a weight to units. The result is capped at `4 * UNITS`, which is more than any
    /// simulated cache holds.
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
