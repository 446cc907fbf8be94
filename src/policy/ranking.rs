//! Timers by stage, size and cost. The shards and the estimator both go by this one rule.

use super::Setting;

/// Binary digits of a logarithm, and of a factor, after the point.
const POINT: u32 = 8;

/// Gives each entry of the main part a *rank*: its timer is 2 to that power, on a clock that
/// moves only as far as evictions need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ranking {
    gamma: i32,
    /// The logarithm of the boost.
    boost: i32,
}

impl Ranking {
    pub(crate) const RANKS: usize = 96;
    /// The rank of every entry under plain LRU.
    pub(crate) const MIDDLE: u8 = 48;
    /// The stages that a boost tells apart, beyond that of a key that no meta-cache knows.
    pub(crate) const STAGES: u32 = 4;

    pub(crate) fn new(setting: Setting) -> Self {
        let fixed = |number: f64| (number * f64::from(1 << POINT)).round() as i32;
        Self { gamma: fixed(setting.gamma()), boost: fixed(setting.boost().log2()) }
    }

    /// Whether an entry that is not [light](Setting::LIGHT_ENTRY) needs room or a second request.
    /// Ranks decide when an entry leaves, but a huge one would have pushed out much by then.
    pub(crate) fn wants_second_request(self) -> bool {
        self.gamma > 0 && self.boost > 0
    }

    /// The logarithm of `boost^stage × (cost / charge)^gamma`, rounded, from [`Self::MIDDLE`].
    ///
    /// Bit i of `found` says that meta-cache i + 1 held the key when it was last requested. `cost`
    /// is finite and at least 0.
    #[inline]
    pub(crate) fn rank(self, cost: f32, charge: u64, found: u8) -> u8 {
        let stage = (u8::BITS - found.leading_zeros()).min(Self::STAGES) as i32;
        let by_worth = (self.gamma * (log2(cost) - log2(charge as f32))) >> POINT;
        let rank = (by_worth + self.boost * stage + (1 << (POINT - 1))) >> POINT;
        (rank + i32::from(Self::MIDDLE)).clamp(0, Self::RANKS as i32 - 1) as u8
    }
}

/// A float's bits are its logarithm to within 0.09, but for a constant.
#[inline]
fn log2(number: f32) -> i32 {
    (number.abs().to_bits() >> (f32::MANTISSA_DIGITS - 1 - POINT)) as i32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rank_is_the_logarithm_of_the_timer() {
        let rank = |text: &str, cost, charge, found| {
            i32::from(Ranking::new(text.parse().unwrap()).rank(cost, charge, found)) - 48
        };
        assert_eq!(rank("lru", 50.0, 4096, 0b111), 0);
        assert_eq!(rank("lru:gamma=1", 1.0, 4096, 0b111), -12);
        assert_eq!(rank("lru:gamma=1.5:boost=2", 64.0, 4, 0b11), 8);
        assert_eq!(rank("lru:boost=2", 1.0, 1, 0x7f), 4);
        assert_eq!(rank("lru:gamma=2", 0.0, u64::MAX, 0), -48);
        assert_eq!(rank("lru:gamma=2:boost=4", f32::MAX, 1, 0x7f), 47);
    }
}
