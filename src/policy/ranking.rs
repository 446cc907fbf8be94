//! Timers by stage, weight and cost.
//!
//! Under a ranked setting, an entry's timer is `boost^stage × (cost / weight)^gamma`, on a clock that moves only as
//! far as evictions need. The logarithm of `cost / weight` is the entry's [`Worth`], which is worked out once,
//! when the entry is written. The logarithm of the whole timer is its [`Rank`].

use super::Setting;

/// The binary digits after the point, in a [`Rank`] and in the factors that make one.
pub(crate) const RANK_POINT: u32 = 8;

/// The base-2 logarithm of a timer, with [`RANK_POINT`] binary digits after the point.
pub(crate) type Rank = i32;

/// Twice the base-2 logarithm of an entry's cost over its weight, rounded. No setting changes it.
#[derive(Clone, Copy)]
pub(crate) struct Worth(pub(crate) i8);

/// A float's bits are its logarithm to within 0.09, but for a constant that a difference removes. This bit stands for a half.
const HALF: u32 = f32::MANTISSA_DIGITS - 2;

impl Worth {
    /// That of a cost over a weight, which must be from 2^-63 to 2^63.
    #[inline]
    pub(crate) fn of_ratio(ratio: f32) -> Self {
        Self(((ratio.to_bits() as i32 - 1_f32.to_bits() as i32 + (1 << (HALF - 1))) >> HALF) as i8)
    }

    /// `cost` is finite and at least 0, and `weight` is at least 1.
    #[inline]
    pub(crate) fn new(cost: f32, weight: f32) -> Self {
        let logarithm = cost.abs().to_bits() as i32 - weight.to_bits() as i32;
        Self(((logarithm + (1 << (HALF - 1))) >> HALF).clamp(i8::MIN.into(), i8::MAX.into()) as i8)
    }
}

/// A ranked setting's gamma and boost, as the factors of a [`Rank`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ranking {
    /// What each unit of [`Worth`] adds to a rank.
    per_worth: Rank,
    /// What the key's stage adds, by the bits of the meta-caches that count towards it.
    by_stages: [i16; 1 << Self::STAGES],
}

impl Ranking {
    /// The stages that a boost tells apart, beyond that of a key that no meta-cache knows.
    pub(crate) const STAGES: u32 = 4;

    pub(crate) fn new(setting: Setting) -> Self {
        let fixed = |number: f64| (number * f64::from(1 << RANK_POINT)).round() as Rank;
        let stage = |found: usize| f64::from(usize::BITS - found.leading_zeros());
        let by_stages =
            std::array::from_fn(|found| fixed(stage(found) * setting.boost().log2()) as i16);
        Self { per_worth: fixed(setting.gamma() / 2.0), by_stages }
    }

    /// Whether an entry that is not [light](Setting::LIGHT_ENTRY) needs room or a second request.
    /// Ranks decide when an entry leaves, but a huge one would have pushed out much by then.
    pub(crate) fn wants_second_request(self) -> bool {
        self.per_worth > 0 && self.by_stages[1] > 0
    }

    /// Bit i of `found` says that meta-cache i + 1 held the entry's key when that was last requested.
    #[inline]
    pub(crate) fn rank(&self, worth: Worth, found: u8) -> Rank {
        self.per_worth * Rank::from(worth.0)
            + Rank::from(self.by_stages[usize::from(found) % self.by_stages.len()])
    }
}

impl Setting {
    /// The meta-caches to keep: those up to the gate, and any more that a boost needs.
    pub(crate) fn meta_caches(&self) -> u32 {
        self.gate().max(if self.boost > 1.0 { Ranking::STAGES } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rank_is_the_logarithm_of_the_timer() {
        let rank = |text: &str, cost, weight, found| {
            Ranking::new(text.parse().unwrap()).rank(Worth::new(cost, weight), found) >> RANK_POINT
        };
        assert_eq!(rank("lru", 50.0, 4096.0, 0b111), 0);
        assert_eq!(rank("lru:gamma=1", 1.0, 4096.0, 0b111), -12);
        assert_eq!(rank("lru:gamma=1.5:boost=2", 64.0, 4.0, 0b11), 8);
        assert_eq!(rank("lru:boost=2", 1.0, 1.0, 0x7f), 4);
        assert_eq!(rank("lru:gamma=2", 0.0, u64::MAX as f32, 0), -128);
        assert_eq!(rank("lru:gamma=2:boost=4", f32::MAX, 1.0, 0x7f), 135);
    }
}
