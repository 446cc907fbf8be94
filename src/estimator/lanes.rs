//! Sets of lanes as bits, sets of their stages, and a sum for each stage.
//!
//! A *lane* is one of the 32 caches that the timers simulate, and a *stage* is one of its
//! meta-caches, its window or its main part. The main part is split by a key's *count* of requests,
//! since each count may have its own timer. A stage is addressed by a *kind*, which picks a word,
//! and a bit in that word:
//!
//! ```text
//! kind 0, 1     64 meta-caches, which `layout` assigns to the lanes
//! kind 2        WINDOW: each lane's window
//! kind 3 to 6   MAIN and on: each lane's main part, at counts 1, 2, 3 and 4 or more
//! ```
//!
//! The loops here have fixed lengths, so that the compiler makes vector operations of them.

use std::array::from_fn;

use super::sample::Mass;
use crate::policy::Setting;
use crate::sync::wide_signs;

pub(super) const LANES: usize = 32;
const HALF: usize = LANES / 2;
/// A set of lanes, with lane i in bit i.
pub(super) type Lanes = u32;

/// The kind of the windows. The two kinds before it are the meta-caches.
pub(super) const WINDOW: usize = 2;
/// The kind of the main parts' first count. The other counts follow it.
pub(super) const MAIN: usize = 3;
/// The number of kinds of stage.
pub(super) const KINDS: usize = MAIN + Setting::COUNTS;

/// A number for each stage, by kind and lane.
pub(super) type Sums = [[u32; LANES]; KINDS];

/// A set of stages, usually those that hold one key, as a word for each kind.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Holders(pub(super) [Lanes; KINDS]);

impl Holders {
    pub(super) const ALL: Self = Self([Lanes::MAX; KINDS]);

    pub(super) fn new(metas: u64, window: Lanes, [a, b, c, d]: [Lanes; Setting::COUNTS]) -> Self {
        Self([metas as Lanes, (metas >> LANES) as Lanes, window, a, b, c, d])
    }

    pub(super) fn metas(self) -> u64 {
        u64::from(self.0[0]) | u64::from(self.0[1]) << LANES
    }

    pub(super) fn window(self) -> Lanes {
        self.0[WINDOW]
    }

    pub(super) fn counts(self) -> [Lanes; Setting::COUNTS] {
        from_fn(|count| self.0[MAIN + count])
    }

    pub(super) fn main(self) -> Lanes {
        self.counts().into_iter().fold(0, |all, lanes| all | lanes)
    }

    /// The lanes that have the key's value.
    pub(super) fn values(self) -> Lanes {
        self.main() | self.window()
    }

    /// The stages that are in both sets.
    pub(super) fn within(self, others: Self) -> Self {
        Self(from_fn(|kind| self.0[kind] & others.0[kind]))
    }

    /// Takes away the windows and the main parts of these lanes. The meta-caches stay.
    pub(super) fn without(self, lanes: Lanes) -> Self {
        self.within(Self::new(u64::MAX, !lanes, [!lanes; Setting::COUNTS]))
    }
}

/// What a key adds to the sum of a stage of this kind. A meta-cache counts keys, in halves, and any
/// other stage counts weight, in units.
pub(super) fn amount(mass: Mass, kind: usize) -> u32 {
    if kind < WINDOW { mass.halves } else { mass.units }
}

/// For each set of four lanes, a mask for each lane: all ones if it is in the set, or else 0.
static SELECT: [[u32; 4]; 16] = {
    let mut table = [[0; 4]; 16];
    let mut at = 0;
    while at < 64 {
        table[at / 4][at % 4] = if (at / 4) >> (at % 4) & 1 == 1 { u32::MAX } else { 0 };
        at += 1;
    }
    table
};

/// Calls `apply` for each group of four lanes, with the number of the group's first lane and a
/// value for each of the four: `bits` if the lane is in `lanes`, or else 0.
///
/// It leaves out a half of the word that has no lane in the set. That is common, since the
/// candidates that count requests all have lanes in the lower half.
#[inline(always)]
pub(super) fn select(lanes: Lanes, bits: u32, mut apply: impl FnMut(usize, [u32; 4])) {
    for half in [0, HALF] {
        if (lanes >> half) as u16 != 0 {
            for first in [half, half + 4, half + 8, half + 12] {
                let [a, b, c, d] = SELECT[(lanes >> first) as usize % 16];
                apply(first, [a & bits, b & bits, c & bits, d & bits]);
            }
        }
    }
}

/// The values of the group of four lanes that begins at `first`. As an array they are read and
/// written in one step, whereas a slice is copied by a call in all but fully optimised builds.
#[inline(always)]
pub(super) fn group<T>(values: &mut [T; LANES], first: usize) -> &mut [T; 4] {
    values[first..].first_chunk_mut().expect("a group has four lanes")
}

/// The numbers of the lanes in a set.
pub(super) fn each(mut lanes: Lanes) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (lanes != 0).then(|| lanes.trailing_zeros() as usize);
        lanes &= lanes.wrapping_sub(1);
        lane
    })
}

/// The set of the lanes that pass a test.
#[inline(always)]
pub(super) fn those(test: impl Fn(usize) -> bool) -> Lanes {
    those_of_sixteen(&test) | those_of_sixteen(|lane| test(HALF + lane)) << HALF
}

/// Which of the numbers from 0 to 15 pass a test, as the bits of the result. Every number is tested
/// and gives a whole word of ones or zeros, so that the compiler can test four at once.
#[inline(always)]
pub(super) fn those_of_sixteen(test: impl Fn(usize) -> bool) -> u32 {
    let mut masks = [0; 16];
    for (number, mask) in masks.iter_mut().enumerate() {
        *mask = u32::from(test(number)).wrapping_neg();
    }
    wide_signs(masks)
}

/// Adds a key's mass to the sums of these stages, in each of `rows`. Sums wrap, so a negated mass
/// subtracts.
#[inline(always)]
pub(super) fn add<const N: usize>(mut rows: [&mut Sums; N], stages: Holders, mass: Mass) {
    for (kind, lanes) in stages.0.into_iter().enumerate() {
        select(lanes, amount(mass, kind), |first, by| {
            for row in &mut rows {
                let sums = group(&mut row[kind], first);
                *sums = from_fn(|at| sums[at].wrapping_add(by[at]));
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_survives_a_round_trip_through_its_lanes() {
        let mut random = crate::random::Random::with_seed(1);
        for _ in 0..1000 {
            let (mut sums, set) = (Sums::default(), Holders(from_fn(|_| random.u64() as Lanes)));
            add([&mut sums], set, Mass { units: 7, halves: 7 });
            assert_eq!(sums.map(|sums| those(|lane| sums[lane] == 7)), set.0);
        }
    }
}
