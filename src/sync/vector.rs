//! Operations on eight 16-bit numbers at once, written as loops that the compiler can vectorise for
//! any processor. On x86-64 with SSE2, `vector_sse2.rs` takes this file's place.

use std::ops::{Add, BitAnd, BitOr, Sub};

/// Eight 16-bit numbers. Each operation works place by place unless it says otherwise. Sums and
/// differences wrap, and numbers are ordered as `i16`. A comparison gives `0xffff` in each place
/// where it holds, and 0 in the others.
#[derive(Clone, Copy)]
#[repr(align(16))]
pub(crate) struct Vector([u16; 8]);

impl Vector {
    #[inline]
    pub(crate) const fn new(numbers: [u16; 8]) -> Self {
        Self(numbers)
    }

    #[inline]
    pub(crate) fn numbers(self) -> [u16; 8] {
        self.0
    }

    #[inline]
    pub(crate) fn splat(number: u16) -> Self {
        Self([number; 8])
    }

    /// Gathers the top bits of 16 numbers: those of `low` in bits 0 to 7 of the result, and those
    /// of `high` in bits 8 to 15.
    #[inline]
    pub(crate) fn signs([low, high]: [Self; 2]) -> u32 {
        let bits = |half: Self, first: u16| {
            half.below(Self::splat(0)) & Self(std::array::from_fn(|at| first << at))
        };
        (bits(low, 1) | bits(high, 1 << 8)).0.into_iter().fold(0, u16::wrapping_add).into()
    }

    #[inline]
    fn zip(self, other: Self, combine: impl Fn(u16, u16) -> u16) -> Self {
        Self(std::array::from_fn(|at| combine(self.0[at], other.0[at])))
    }

    #[inline]
    pub(crate) fn equals(self, other: Self) -> Self {
        self.zip(other, |a, b| u16::from(a == b).wrapping_neg())
    }

    #[inline]
    pub(crate) fn below(self, other: Self) -> Self {
        self.zip(other, |a, b| u16::from((a as i16) < b as i16).wrapping_neg())
    }

    #[inline]
    pub(crate) fn least(self, other: Self) -> Self {
        self.zip(other, |a, b| (a as i16).min(b as i16) as u16)
    }

    /// The least of the eight numbers, copied to every place.
    #[inline]
    pub(crate) fn spread_least(self) -> Self {
        Self::splat(self.0.into_iter().fold(i16::MAX, |least, it| least.min(it as i16)) as u16)
    }

    /// `!self & other`: the bits of `other` that are not set in `self`.
    #[inline]
    pub(crate) fn not_and(self, other: Self) -> Self {
        self.zip(other, |a, b| !a & b)
    }
}

/// Gathers the top bits of sixteen 32-bit numbers: bit `i` of the result is that of `numbers[i]`.
#[inline]
pub(crate) fn wide_signs(numbers: [u32; 16]) -> u32 {
    (0..16).fold(0, |signs, at| signs | (numbers[at] >> 31) << at)
}

macro_rules! operator {
    ($($trait:ident $name:ident: $combine:path),*) => {$(
        impl $trait for Vector {
            type Output = Self;

            #[inline]
            fn $name(self, other: Self) -> Self {
                self.zip(other, $combine)
            }
        }
    )*};
}

operator!(Add add: u16::wrapping_add, Sub sub: u16::wrapping_sub);
operator!(BitAnd bitand: u16::bitand, BitOr bitor: u16::bitor);
