//! Finds the main part's victims: a hand goes round the slots, and takes those that are due.
//!
//! An entry is due if its time is within the hand's *limit*, so the limit's age is the main part's
//! characteristic time. Each round raises it by a step that follows how much weight the last round
//! took. A sample of the times keeps a step from going too far, and stands in when nothing is due.

use std::ops::Range;

use super::dues::{Dues, LINE};
use super::rules::Rules;
use crate::meter::bytes_of;
use crate::random::Random;

/// The most lines that one search reads: a few microseconds of work.
pub(super) const REACH: u32 = 1024;
/// A search ends with the line that brings it to this many victims.
const BATCH: usize = 3 * LINE as usize;
/// The most victims that a search can find.
const FOUND: usize = BATCH + LINE as usize;
pub(super) const NO_SLOT: u32 = u32::MAX;

/// The rounds that should take all of the main part's weight. Fewer rounds read fewer cells for each victim, and evict
/// in a coarser order.
pub(super) fn rounds(rules: &Rules) -> u32 {
    match rules.ranking {
        // Timers differ by factors of four from count to count, so twice as many rounds gain only 0.05 points of hits.
        Some(_) if rules.counts_stages => 8,
        // Heavy entries are to leave soon.
        Some(_) => 32,
        None if rules.is_plain_lru => 48,
        // Half as many cost 0.2 points of hits.
        None => 16,
    }
}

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
    /// The next line to read.
    line: u32,
    /// Slots that were due when it passed them, and the place of the next. They are found in batches, so
    /// that the search is a tight loop and their cache lines can be fetched early.
    found: Vec<u32>,
    next: usize,
    limit: u64,
    /// When it found them.
    searched: u64,
    step: u64,
    /// The charge that has left in this round.
    freed: u64,
}

impl Hand {
    pub(super) fn new() -> Self {
        Self { line: 0, next: 0, limit: 0, searched: 0, step: 1, freed: 0, found: Vec::new() }
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of(&self.found)
    }

    /// A guess at the victim that is this far from the next.
    #[inline]
    pub(super) fn ahead(&self, by: usize) -> u32 {
        self.found.get(self.next + by).copied().unwrap_or(NO_SLOT)
    }

    /// An entry of the batch that is still due. It stays the victim until it leaves or is used.
    #[inline]
    pub(super) fn victim(&mut self, dues: &Dues) -> Option<u32> {
        while self.next < self.found.len() {
            if dues.is_still_due(self.ahead(0), self.limit, self.searched) {
                return Some(self.ahead(0));
            }
            self.next += 1;
        }
        None
    }

    /// The batch's next entry, if it is quickly seen to be still due. Timers must not go by count.
    #[inline(always)]
    pub(super) fn next_if_due(&self, dues: &mut Dues) -> Option<u32> {
        let slot = *self.found.get(self.next)?;
        dues.is_due_near(slot, self.limit)?.then_some(slot)
    }

    /// Notes that an entry of this charge has left the main part.
    #[inline]
    pub(super) fn pass(&mut self, slot: u32, charge: u64) {
        if slot == self.ahead(0) {
            self.take_next(charge);
        }
    }

    /// Notes that the batch's next entry, of this charge, has left.
    #[inline(always)]
    pub(super) fn take_next(&mut self, charge: u64) {
        (self.next, self.freed) = (self.next + 1, self.freed.wrapping_add(charge));
    }

    /// Finds the next batch. It stays empty only if the main part is a tiny share of very many slots,
    /// and the hand has yet to come to it.
    pub(super) fn search(&mut self, dial: &mut Dial) {
        let start = self.line;
        if self.sweep(dial) {
            return;
        }
        let Some((time, slot)) = dial.first() else { return };
        self.set_limit(self.limit.max(time), dial);
        for line in [start, slot / LINE] {
            self.line = line;
            if self.sweep(dial) {
                return;
            }
        }
    }

    /// Moves on until it has a batch, or the rest of a round's. Returns whether it found any.
    fn sweep(&mut self, dial: &mut Dial) -> bool {
        let lines = dial.slots.div_ceil(LINE);
        let (mut reach, mut found, mut len) = (lines.min(REACH), [0; FOUND], 0);
        while len == 0 && reach > 0 {
            if self.line >= lines {
                self.end_round(dial);
            }
            let stretch = self.line..lines.min(self.line + reach);
            let line;
            (len, line) = find_due(dial.dues, stretch, self.limit, &mut found);
            (reach, self.line) = (reach - (line - self.line), line);
        }
        if (1..BATCH).contains(&len) {
            // Entries that came in order lie in order, so the next to be due may follow these.
            self.line = found[len - 1] / LINE;
        }
        self.found.clear();
        self.found.extend_from_slice(&found[..len]);
        (self.next, self.searched) = (0, dial.dues.now());
        len > 0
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

/// Notes the slots that are due by `limit`, until it has a batch. Returns their number and the next line.
#[inline(never)]
fn find_due(
    dues: &mut Dues,
    lines: Range<u32>,
    limit: u64,
    found: &mut [u32; FOUND],
) -> (usize, u32) {
    let (least, mut len) = (dues.age_at(limit), 0);
    let end = dues.scan(lines, least, |line, mut due| {
        // Most lines have one at most, which takes no branch.
        loop {
            found[len % FOUND] = line * LINE + due.trailing_zeros();
            (len, due) = (len + usize::from(due != 0), due & due.wrapping_sub(1));
            if due == 0 {
                break;
            }
        }
        len < BATCH
    });
    (len, end)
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
        let stride = self.slots.div_ceil(self.rounds);
        let (offset, mut oldest) = (self.random.below(stride as usize) as u32, [0; 2]);
        for start in (0..self.rounds).map(|at| offset + at * stride) {
            // An age above its slot makes one number, which is ranked without a branch.
            let pack = |slot| Some(u64::from(self.dues.age(slot)?) << 32 | u64::from(!slot));
            let found = (start..start + stride.min(LINE)).find_map(pack).unwrap_or(0);
            oldest = [oldest[0].max(found), oldest[0].min(found).max(oldest[1])];
        }
        oldest.map(|it| (it != 0).then(|| (self.dues.time_at((it >> 32) as u32), !it as u32)))
    }
}
