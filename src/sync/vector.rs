//! Eight 16-bit numbers at once, in a form that the compiler can vectorise for any processor.

use std::ops::{Add, BitAnd, BitOr, Sub};

/// Sums wrap, order is signed, and a comparison gives all ones where it holds.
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

    /// The top bit of each of 16 numbers.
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

    /// Its least number, in every place.
    #[inline]
    pub(crate) fn spread_least(self) -> Self {
        Self::splat(self.0.into_iter().fold(i16::MAX, |least, it| least.min(it as i16)) as u16)
    }

    /// `other`, less the bits that are set in this.
    #[inline]
    pub(crate) fn clears(self, other: Self) -> Self {
        self.zip(other, |a, b| !a & b)
    }
}

/// The top bit of each of 16 wide numbers.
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
