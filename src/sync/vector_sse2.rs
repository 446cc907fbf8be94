//! [`Vector`] in SSE2 instructions. On x86-64 with SSE2 this file takes the place of `vector.rs`,
//! which says what each operation does.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;
use std::ops::{Add, BitAnd, BitOr, Sub};

#[derive(Clone, Copy)]
pub(crate) struct Vector(__m128i);

macro_rules! binary {
    ($($visibility:vis $name:ident: $instruction:ident),*) => {$(
        #[inline]
        $visibility fn $name(self, other: Self) -> Self {
            // SAFETY: this file is compiled only where SSE2 is enabled.
            Self(unsafe { $instruction(self.0, other.0) })
        }
    )*};
}

impl Vector {
    #[inline]
    pub(crate) const fn new(numbers: [u16; 8]) -> Self {
        // SAFETY: `[u16; 8]` and `__m128i` are both 16 bytes, and any bit pattern is valid for
        // both.
        Self(unsafe { transmute::<[u16; 8], __m128i>(numbers) })
    }

    #[inline]
    pub(crate) fn numbers(self) -> [u16; 8] {
        // SAFETY: `__m128i` and `[u16; 8]` are both 16 bytes, and any bit pattern is valid for
        // both.
        unsafe { transmute(self.0) }
    }

    #[inline]
    pub(crate) fn splat(number: u16) -> Self {
        // SAFETY: this file is compiled only where SSE2 is enabled.
        Self(unsafe { _mm_set1_epi16(number as i16) })
    }

    #[inline]
    pub(crate) fn signs([low, high]: [Self; 2]) -> u32 {
        // SAFETY: this file is compiled only where SSE2 is enabled.
        unsafe { _mm_movemask_epi8(_mm_packs_epi16(low.0, high.0)) as u32 }
    }

    #[inline]
    pub(crate) fn spread_least(self) -> Self {
        // SAFETY: this file is compiled only where SSE2 is enabled.
        unsafe {
            let fours = _mm_min_epi16(self.0, _mm_shuffle_epi32::<0b01_00_11_10>(self.0));
            let twos = _mm_min_epi16(fours, _mm_shuffle_epi32::<0b10_11_00_01>(fours));
            let swapped = _mm_shufflelo_epi16::<0b10_11_00_01>(twos);
            Self(_mm_min_epi16(twos, _mm_shuffle_epi32::<0>(swapped)))
        }
    }

    binary!(pub(crate) equals: _mm_cmpeq_epi16, pub(crate) below: _mm_cmplt_epi16);
    binary!(pub(crate) least: _mm_min_epi16, pub(crate) not_and: _mm_andnot_si128);
}

#[inline]
pub(crate) fn wide_signs(numbers: [u32; 16]) -> u32 {
    // SAFETY: `[u32; 16]` and `[__m128i; 4]` are both 64 bytes, and any bit pattern is valid for
    // both. This file is compiled only where SSE2 is enabled.
    unsafe {
        let [a, b, c, d] = transmute::<[u32; 16], [__m128i; 4]>(numbers);
        Vector::signs([Vector(_mm_packs_epi32(a, b)), Vector(_mm_packs_epi32(c, d))])
    }
}

macro_rules! operator {
    ($($trait:ident $name:ident: $instruction:ident),*) => {$(
        impl $trait for Vector {
            type Output = Self;
            binary!($name: $instruction);
        }
    )*};
}

operator!(Add add: _mm_add_epi16, Sub sub: _mm_sub_epi16);
operator!(BitAnd bitand: _mm_and_si128, BitOr bitor: _mm_or_si128);
