//! An array indexed by slot, which grows and shrinks without ever copying much.
//!
//! A column is split into *chunks* of a fixed number of items, and only one chunk is reallocated at
//! a time. The first chunk is reached with a single bounds check. Other modules call its slots
//! *near*, and have short forms for them.

use crate::meter::bytes_of;
use crate::sync::prefetch;

/// About the size of a full chunk, and so the most that one reallocation copies. A chunk's number
/// of items is rounded up to a power of two, which can nearly double this.
const CHUNK_BYTES: usize = 1 << 20;
/// A column grows by `1 / GROWTH` of its length, and gives memory back when twice as much is
/// unused.
const GROWTH: usize = 32;
/// A column grows by at least this many bytes, so that a short one is seldom copied.
const LEAST_GROWTH: usize = 128;

/// The chunks of a column. Any chunk may be partly filled or empty, so that a column can begin at
/// any slot without allocating the chunks before it.
#[repr(C)]
pub(super) struct Column<T> {
    pub(super) first: Vec<T>,
    rest: Vec<Vec<T>>,
}

impl<T> Default for Column<T> {
    fn default() -> Self {
        Self { first: Vec::new(), rest: Vec::new() }
    }
}

impl<T> Column<T> {
    /// The items in a full chunk.
    const CHUNK: usize = (CHUNK_BYTES / size_of::<T>()).next_power_of_two();

    /// The items that a column of this length grows by.
    fn step(len: usize) -> usize {
        (len / GROWTH + 2).max(LEAST_GROWTH.div_ceil(size_of::<T>()))
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of(&self.first) + bytes_of(&self.rest) + self.rest.iter().map(bytes_of).sum::<usize>()
    }

    #[inline(always)]
    pub(super) fn get(&self, slot: u32) -> Option<&T> {
        #[cold]
        #[inline(never)]
        fn later<T>(rest: &[Vec<T>], at: usize) -> Option<&T> {
            rest.get((at / Column::<T>::CHUNK).wrapping_sub(1))?.get(at % Column::<T>::CHUNK)
        }
        self.first.get(slot as usize).or_else(|| later(&self.rest, slot as usize))
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, slot: u32) -> Option<&mut T> {
        #[cold]
        #[inline(never)]
        fn later<T>(rest: &mut [Vec<T>], at: usize) -> Option<&mut T> {
            rest.get_mut((at / Column::<T>::CHUNK).wrapping_sub(1))?
                .get_mut(at % Column::<T>::CHUNK)
        }
        self.first.get_mut(slot as usize).or_else(|| later(&mut self.rest, slot as usize))
    }

    /// The items in a range of slots, as far as those exist. The range must lie in one chunk.
    pub(super) fn within_chunk(&self, slots: std::ops::Range<u32>) -> &[T] {
        let (at, start) = (slots.start as usize / Self::CHUNK, slots.start as usize % Self::CHUNK);
        let chunk = if at == 0 { Some(&self.first) } else { self.rest.get(at - 1) };
        let items = chunk.and_then(|chunk| chunk.get(start..)).unwrap_or_default();
        &items[..items.len().min(slots.len())]
    }

    /// Starts to fetch a slot's item if it is in the first chunk. Other items are fetched only when
    /// they are read.
    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        prefetch(&self.first, slot as usize);
    }

    /// Whether [`Self::get_or_extend`] would take more memory for this slot.
    #[inline]
    pub(super) fn would_allocate(&self, slot: u32) -> bool {
        let (at, place) = (slot as usize / Self::CHUNK, slot as usize % Self::CHUNK);
        let chunk = if at == 0 { Some(&self.first) } else { self.rest.get(at - 1) };
        chunk.is_none_or(|chunk| place >= chunk.capacity())
    }

    /// The item in a slot. If the slot does not exist, its chunk is first filled up to it with
    /// items from `blank`.
    #[inline]
    pub(super) fn get_or_extend(&mut self, slot: u32, blank: fn() -> T) -> &mut T {
        if self.get(slot).is_none() {
            self.extend(slot as usize, blank);
        }
        &mut self[slot]
    }

    #[inline(never)]
    fn extend(&mut self, slot: usize, blank: fn() -> T) {
        let (at, len) = (slot / Self::CHUNK, slot % Self::CHUNK + 1);
        if at > self.rest.len() {
            self.rest.resize_with(at, Vec::new);
        }
        let chunk = self.rest.get_mut(at.wrapping_sub(1)).unwrap_or(&mut self.first);
        if len > chunk.capacity() {
            chunk.reserve_exact((len - 1 + Self::step(slot)).min(Self::CHUNK) - chunk.len());
        }
        chunk.resize_with(len, blank);
    }

    /// Drops the slots from `len` on, and gives their memory back once there is enough to be worth
    /// a copy.
    pub(super) fn truncate(&mut self, len: u32) {
        let last = len.saturating_sub(1) as usize / Self::CHUNK;
        self.rest.truncate(last);
        let chunk = if last == 0 { Some(&mut self.first) } else { self.rest.get_mut(last - 1) };
        if let Some(chunk) = chunk {
            chunk.truncate(len as usize - last * Self::CHUNK);
            if chunk.capacity() > chunk.len() + 2 * (Self::step(len as usize) - 1) {
                chunk.shrink_to_fit();
            }
        }
    }

    /// Gives back the memory that the column has set aside to grow into.
    pub(super) fn fit(&mut self) {
        self.rest.last_mut().unwrap_or(&mut self.first).shrink_to_fit();
    }

    pub(super) fn into_items(self) -> impl Iterator<Item = T> {
        self.first.into_iter().chain(self.rest.into_iter().flatten())
    }
}

impl<T> std::ops::Index<u32> for Column<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, slot: u32) -> &T {
        self.get(slot).expect("the slot exists")
    }
}

impl<T> std::ops::IndexMut<u32> for Column<T> {
    #[inline(always)]
    fn index_mut(&mut self, slot: u32) -> &mut T {
        self.get_mut(slot).expect("the slot exists")
    }
}
