//! A queue of slots in the order that they came, for the window and for the parked entries.
//!
//! The queue is a ring buffer. Each item has a *position*, a counter that wraps at 2^30, which the
//! slot's cell in `dues` records. So an item can be removed from the middle with no search. It
//! leaves a *gap*, which is skipped when it reaches the front.

use super::dues::POSITION;
use super::hand::NO_SLOT;

/// The most gaps that one call skips.
const GAPS: usize = 4096;

/// An item keeps its position until it is removed or sent to the back, even if the buffer is
/// resized.
pub(super) struct Queue {
    /// The ring buffer. Its length is a power of two, and the low bits of a position index it. A
    /// place with no item holds [`NO_SLOT`].
    places: Box<[u32]>,
    /// The position of the front, which may be a gap.
    start: usize,
    /// The position that the next item will get.
    end: usize,
    /// The number of items, without the gaps.
    len: u32,
    /// The total charge of the entries in the queue. The queue's owner keeps it up to date.
    pub(super) charge: u64,
}

impl Default for Queue {
    fn default() -> Self {
        Self { places: Box::new([NO_SLOT]), start: 0, end: 0, len: 0, charge: 0 }
    }
}

impl Queue {
    #[inline]
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    pub(super) fn heap(&self) -> usize {
        size_of_val(&*self.places)
    }

    /// The number of places from front to back, both items and gaps.
    #[inline]
    fn span(&self) -> usize {
        self.end.wrapping_sub(self.start)
    }

    #[inline]
    pub(super) fn at(&mut self, position: u32) -> &mut u32 {
        &mut self.places[position as usize & (self.places.len() - 1)]
    }

    #[inline]
    pub(super) fn get(&self, position: u32) -> u32 {
        self.places[position as usize & (self.places.len() - 1)]
    }

    /// Whether an item is so near the back that moving it there would hardly change when it leaves.
    #[inline]
    pub(super) fn is_among_newest(&self, position: u32) -> bool {
        (self.end as u32).wrapping_sub(position) & POSITION <= self.len / 16 + 1
    }

    /// The item `by` places from the front, or [`NO_SLOT`] for a gap. Beyond the back the result is
    /// only a guess.
    #[inline(always)]
    pub(super) fn ahead(&self, by: usize) -> u32 {
        self.places[self.start.wrapping_add(by) & (self.places.len() - 1)]
    }

    /// Adds an item at the back, and returns its position.
    #[inline]
    pub(super) fn push(&mut self, item: u32) -> u32 {
        if self.span() == self.places.len() {
            self.resize(2 * self.span());
        }
        self.len += 1;
        self.put_last(item)
    }

    #[inline]
    fn put_last(&mut self, item: u32) -> u32 {
        let (position, mask) = (self.end, self.places.len() - 1);
        (self.places[position & mask], self.end) = (item, position.wrapping_add(1));
        position as u32 & POSITION
    }

    #[inline]
    fn take_first(&mut self) -> u32 {
        let (position, mask) = (self.start, self.places.len() - 1);
        self.start = position.wrapping_add(1);
        std::mem::replace(&mut self.places[position & mask], NO_SLOT)
    }

    /// Moves the [first](Self::first) item to the back, and returns its new position.
    #[inline(always)]
    pub(super) fn rotate(&mut self) -> u32 {
        let item = self.take_first();
        self.put_last(item)
    }

    #[inline]
    pub(super) fn remove(&mut self, position: u32) {
        (*self.at(position), self.len) = (NO_SLOT, self.len - 1);
        self.start = self.start.wrapping_add((position == self.start as u32 & POSITION).into());
    }

    /// The oldest item. `None` if the queue is empty, or if more than [`GAPS`] gaps come before the
    /// item.
    #[inline]
    pub(super) fn first(&mut self) -> Option<u32> {
        match self.ahead(0) {
            NO_SLOT => self.skip_gaps(),
            item => Some(item),
        }
    }

    #[inline(never)]
    fn skip_gaps(&mut self) -> Option<u32> {
        let reach = self.span().min(GAPS);
        let gaps = (0..reach).position(|by| self.ahead(by) != NO_SLOT).unwrap_or(reach);
        self.start = self.start.wrapping_add(gaps);
        Some(self.ahead(0)).filter(|&item| item != NO_SLOT)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = u32> {
        (0..self.span()).map(|by| self.ahead(by)).filter(|&item| item != NO_SLOT)
    }

    /// Moves the items to a buffer with this many places. It copies whole runs of places, at four
    /// bytes each.
    #[cold]
    fn resize(&mut self, places: usize) {
        assert!(places <= POSITION as usize + 1, "a queue has 2^30 places; ask for more shards");
        let (old, mut done) =
            (std::mem::replace(&mut self.places, vec![NO_SLOT; places].into()), 0);
        while done < self.span() {
            let [from, to] = [old.len(), places].map(|len| self.start.wrapping_add(done) % len);
            let run = (self.span() - done).min(old.len() - from).min(places - to);
            self.places[to..to + run].copy_from_slice(&old[from..from + run]);
            done += run;
        }
    }

    /// Whether the buffer is far larger than the items need.
    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.places.len() > 8 * self.len as usize + 64
    }

    /// Takes up to 32 places off the front of a sparse queue, and shrinks the buffer once under
    /// half of it is in use. Items in those places go to the back, and `moved` is called with each
    /// item and its new position.
    #[cold]
    pub(super) fn shorten(&mut self, mut moved: impl FnMut(u32, u32)) {
        for _ in 0..self.span().saturating_sub(3 * self.len as usize).min(32) {
            match self.take_first() {
                NO_SLOT => {}
                item => moved(item, self.put_last(item)),
            }
        }
        if self.span() < self.places.len() / 2 {
            self.resize((self.span() + 1).next_power_of_two());
        }
    }
}
