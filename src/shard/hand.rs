//! Finds the main part's victims: a hand goes round the slots, and takes those that are due.
//!
//! An entry is due if its time is within the hand's *limit*, so the limit's age is the main part's
//! characteristic time. Each round raises it by a step that follows how much weight the last round
//! took. A sample of the times keeps a step from going too far, and stands in when nothing is due.

use super::dues::{Dues, LINE};
use crate::random::Random;

/// A round should take this part of the main part's weight: twice as much costs 0.2 points of hits.
/// Under ranks, where heavy entries are to leave soon, it takes half of that.
pub(super) const PRECISION: u32 = 16;
/// The most lines that one search reads: a few microseconds of work.
pub(super) const REACH: u32 = 1024;
pub(super) const NO_SLOT: u32 = u32::MAX;

/// What a hand goes round.
pub(super) struct Dial<'a> {
    pub(super) dues: &'a mut Dues,
    pub(super) slots: u32,
    /// That of the main part.
    pub(super) charge: u64,
    /// The rounds that would take all of it.
    pub(super) rounds: u32,
    pub(super) random: &'a mut Random,
}

pub(super) struct Hand {
    line: u32,
    /// The slots of that line that are due and have not been named, as bits.
    found: u32,
    /// The next victims. They are found early, so that their cache lines can be fetched.
    ahead: [u32; 3],
    limit: u64,
    step: u64,
    /// The charge that has left in this round.
    freed: u64,
}

impl Hand {
    pub(super) fn new() -> Self {
        Self { line: 0, found: 0, ahead: [NO_SLOT; 3], limit: 0, step: 1, freed: 0 }
    }

    #[inline]
    pub(super) fn ahead(&self, by: usize) -> u32 {
        self.ahead[by]
    }

    /// An entry that is due. It stays the victim until it [leaves](Self::pass) or is used. `None`
    /// if the main part is a tiny share of very many slots, and the hand has yet to come to it.
    #[inline]
    pub(super) fn victim(&mut self, dial: &mut Dial) -> Option<u32> {
        // Those found earlier may have been used since, but the one after them is found now.
        for _ in 0..self.ahead.len() + 2 {
            let first = self.ahead[0];
            if dial.dues.time(first).is_some_and(|time| time <= self.limit) {
                return Some(first);
            }
            self.step_on(dial);
        }
        self.ahead.into_iter().find(|&slot| dial.dues.time(slot).is_some())
    }

    /// Notes that an entry of this charge has left the main part.
    #[inline]
    pub(super) fn pass(&mut self, slot: u32, charge: u64, dial: &mut Dial) {
        if slot == self.ahead[0] {
            self.freed = self.freed.saturating_add(charge);
            self.step_on(dial);
        }
    }

    #[inline]
    fn step_on(&mut self, dial: &mut Dial) {
        self.ahead = [self.ahead[1], self.ahead[2], self.next(dial).unwrap_or(NO_SLOT)];
    }

    #[inline]
    fn next(&mut self, dial: &mut Dial) -> Option<u32> {
        if self.found == 0 {
            let start = self.line;
            (self.search(dial) || self.search_again(start, dial)).then_some(())?;
        }
        let slot = self.line * LINE + self.found.trailing_zeros();
        self.found &= self.found - 1;
        Some(slot)
    }

    /// Moves on to a line with entries that are due.
    fn search(&mut self, dial: &mut Dial) -> bool {
        let lines = dial.slots.div_ceil(LINE);
        (0..lines.min(REACH)).any(|_| {
            self.line = self.line.wrapping_add(1);
            if self.line >= lines {
                self.end_round(dial);
            }
            self.found = dial.dues.due_by(self.line, self.limit);
            self.found != 0
        })
    }

    /// Nothing was due. Entries that came in order lie in order, so it looks from the same line first.
    #[cold]
    fn search_again(&mut self, start: u32, dial: &mut Dial) -> bool {
        let Some((time, slot)) = dial.first() else { return false };
        if time > self.limit {
            self.set_limit(time, dial);
        }
        self.line = start.wrapping_sub(1);
        if self.search(dial) {
            return true;
        }
        self.set_limit(self.limit.max(time), dial);
        (self.line, self.found) = (slot / LINE, dial.dues.due_by(slot / LINE, self.limit));
        self.found != 0
    }

    #[cold]
    fn end_round(&mut self, dial: &mut Dial) {
        let (wanted, freed) =
            ((dial.charge / u64::from(dial.rounds) + 1) as f64, self.freed as f64);
        let step = self.step as f64 * 2.0 * wanted / (wanted + freed);
        if let [Some(first), second] = dial.earliest() {
            let (most, _) = second.unwrap_or(first);
            self.step = (step as u64).min(2 * most.abs_diff(self.limit)) + 1;
            self.set_limit(most.min(self.limit + self.step), dial);
        }
        (self.line, self.freed) = (0, 0);
    }

    /// What is used from now on is not due.
    fn set_limit(&mut self, limit: u64, dial: &mut Dial) {
        self.limit = limit;
        dial.dues.pass(limit);
    }
}

impl Dial<'_> {
    /// The earliest time and its slot, or those of a sample if there are very many.
    fn first(&mut self) -> Option<(u64, u32)> {
        match self.slots.div_ceil(LINE) {
            lines @ ..=REACH => {
                self.dues.first_due(lines).and_then(|it| Some((self.dues.time(it)?, it)))
            }
            _ => self.earliest()[0],
        }
    }

    /// The two earliest times of a sample that is spread evenly over the slots, with their slots.
    /// The second is typically two rounds away.
    fn earliest(&mut self) -> [Option<(u64, u32)>; 2] {
        const NONE: (u64, u32) = (u64::MAX, NO_SLOT);
        let stride = self.slots.div_ceil(self.rounds);
        let (offset, mut earliest) = (self.random.below(stride as usize) as u32, [NONE; 2]);
        for start in (0..self.rounds).map(|at| offset + at * stride) {
            let mut near = start..start + stride.min(LINE);
            let found = near.find_map(|slot| Some((self.dues.time(slot)?, slot))).unwrap_or(NONE);
            if found.0 < earliest[1].0 {
                earliest = if found.0 < earliest[0].0 {
                    [found, earliest[0]]
                } else {
                    [earliest[0], found]
                };
            }
        }
        earliest.map(|found| Some(found).filter(|&found| found != NONE))
    }
}
