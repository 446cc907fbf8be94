//! Finds the main part's victims: a *hand* goes round the slots, and takes the entries that are
//! due.
//!
//! Entries are on no list. Each has a due time on the shard's logical clock (see `dues`), and is
//! *due* once that time is no later than the hand's *limit*. The distance from the limit to the
//! present is therefore the main part's characteristic time.
//!
//! A *round* is one pass over all slots, and should evict `1 / rounds` of the main part's charge.
//! After each round the limit rises by a *step*, which grows if the round evicted less than that
//! and shrinks if it evicted more. A sample of the due times keeps a step from going too far. If
//! nothing is due, the limit jumps to the earliest due time that can be found.

use std::ops::Range;

use super::dues::{Dues, LINE};
use super::rules::Rules;
use crate::meter::bytes_of;
use crate::random::Random;

/// The most cache lines of cells that the hand reads in one advance: a few microseconds of work.
pub(super) const REACH: u32 = 1024;
/// A search stops after the line in which it reaches this many victims.
const BATCH: usize = 3 * LINE as usize;
/// The most victims that a search can find.
const FOUND: usize = BATCH + LINE as usize;
/// Stands for no slot, where a bare `u32` is used in place of an `Option`.
pub(super) const NO_SLOT: u32 = u32::MAX;

/// The number of rounds in which the hand should evict the main part's whole charge. With fewer
/// rounds it reads fewer cells for each victim, but evicts in a coarser order.
pub(super) fn rounds(rules: &Rules) -> u32 {
    match rules.ranking {
        // Timers differ by factors of four from count to count, so twice as many rounds would gain
        // only 0.05 points of hit ratio.
        Some(_) if rules.counts_stages => 8,
        // Heavy entries have short timers, and should leave soon after those run out.
        Some(_) => 32,
        None if rules.is_plain_lru => 48,
        // Half as many rounds would cost 0.2 points of hit ratio.
        None => 16,
    }
}

/// What the hand borrows from the eviction order for one search.
pub(super) struct MainPart<'a> {
    pub(super) dues: &'a mut Dues,
    /// The number of slots, used or vacant.
    pub(super) slots: u32,
    /// The total charge of the main part's entries.
    pub(super) charge: u64,
    /// The number of rounds that should evict all of that charge.
    pub(super) rounds: u32,
    pub(super) random: &'a mut Random,
}

pub(super) struct Hand {
    /// The next line of cells to read.
    line: u32,
    /// The *batch*: slots that were due when the hand passed them. Victims are found in batches so
    /// that the search is a tight loop, and so that their cache lines can be fetched early.
    found: Vec<u32>,
    /// The index in `found` of the next victim.
    next: usize,
    /// An entry is due if its due time is no later than this.
    limit: u64,
    /// The time on the shard's clock at which the batch was found.
    searched: u64,
    /// How far the limit is to rise in a round, in units of the clock.
    step: u64,
    /// The charge of the victims that have left in this round.
    freed: u64,
}

impl Hand {
    pub(super) fn new() -> Self {
        Self { line: 0, next: 0, limit: 0, searched: 0, step: 1, freed: 0, found: Vec::new() }
    }

    pub(super) fn heap(&self) -> usize {
        bytes_of(&self.found)
    }

    /// The slot `by` places after the next victim in the batch, or [`NO_SLOT`]. It is only a guess
    /// at a victim, since the entry may have been used after it was found.
    #[inline]
    pub(super) fn ahead(&self, by: usize) -> u32 {
        self.found.get(self.next + by).copied().unwrap_or(NO_SLOT)
    }

    /// The first entry of the batch that is still due. It stays the victim until it leaves or is
    /// used.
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

    /// A short form of [`Self::victim`] that looks only at the batch's next entry, and only in the
    /// first chunk of the cells. Timers must not go by count.
    #[inline(always)]
    pub(super) fn next_if_due(&self, dues: &mut Dues) -> Option<u32> {
        let slot = *self.found.get(self.next)?;
        dues.is_due_near(slot, self.limit)?.then_some(slot)
    }

    /// Notes that an entry has left the main part. Its charge counts towards the round only if it
    /// was the batch's next victim.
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

    /// Finds the next batch, and raises the limit if nothing is due. The batch stays empty only if
    /// the main part is a tiny share of very many slots, and the hand has yet to come to it.
    pub(super) fn search(&mut self, main: &mut MainPart) {
        let start = self.line;
        if self.advance(main) {
            return;
        }
        let Some((time, slot)) = main.first() else { return };
        self.set_limit(self.limit.max(time), main);
        for line in [start, slot / LINE] {
            self.line = line;
            if self.advance(main) {
                return;
            }
        }
    }

    /// Moves the hand on until it has a full batch, or has some victims and is at the end of the
    /// round, or has read [`REACH`] lines or all that there are. Returns whether it found any
    /// victim.
    fn advance(&mut self, main: &mut MainPart) -> bool {
        let lines = main.slots.div_ceil(LINE);
        let (mut reach, mut found, mut len) = (lines.min(REACH), [0; FOUND], 0);
        while len == 0 && reach > 0 {
            if self.line >= lines {
                self.end_round(main);
            }
            let stretch = self.line..lines.min(self.line + reach);
            let line;
            (len, line) = find_due(main.dues, stretch, self.limit, &mut found);
            (reach, self.line) = (reach - (line - self.line), line);
        }
        if (1..BATCH).contains(&len) {
            // Entries that were inserted in order lie in order, so the next to fall due may be just
            // after these. The hand goes back to the line of the last victim.
            self.line = found[len - 1] / LINE;
        }
        self.found.clear();
        self.found.extend_from_slice(&found[..len]);
        (self.next, self.searched) = (0, main.dues.now());
        len > 0
    }

    /// Starts the next round. The step is multiplied by `2 * wanted / (wanted + freed)`, where
    /// `wanted` is the charge that a round should evict. The new limit is no later than the second
    /// earliest due time of a sample.
    #[cold]
    fn end_round(&mut self, main: &mut MainPart) {
        let (wanted, freed) =
            ((main.charge / u64::from(main.rounds) + 1) as f64, self.freed as f64);
        let step = self.step as f64 * 2.0 * wanted / (wanted + freed);
        if let [Some(first), second] = main.earliest() {
            let (most, _) = second.unwrap_or(first);
            self.step = (step as u64).min(2 * most.abs_diff(self.limit)) + 1;
            self.set_limit(most.min(self.limit + self.step), main);
        }
        (self.line, self.freed) = (0, 0);
    }

    /// Sets the limit and moves the clock past it, so that an entry used from now on is not due.
    fn set_limit(&mut self, limit: u64, main: &mut MainPart) {
        self.limit = limit;
        main.dues.pass(limit);
    }
}

/// Writes to `found` the slots of these lines that are due by `limit`, and stops once it has a
/// batch. Returns the number of slots and the next line to read.
#[inline(never)]
fn find_due(
    dues: &mut Dues,
    lines: Range<u32>,
    limit: u64,
    found: &mut [u32; FOUND],
) -> (usize, u32) {
    let (least, mut len) = (dues.age_at(limit), 0);
    let end = dues.scan(lines, least, |line, mut due| {
        // Most lines have at most one due slot. A slot is written whether or not there is one, and
        // is counted only if there is, so that those lines take no branch.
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

impl MainPart<'_> {
    /// The earliest due time and its slot. Beyond [`REACH`] lines, it is the earliest of a sample.
    fn first(&mut self) -> Option<(u64, u32)> {
        match self.slots.div_ceil(LINE) {
            lines @ ..=REACH => {
                self.dues.first_due(lines).and_then(|it| Some((self.dues.time(it)?, it)))
            }
            _ => self.earliest()[0],
        }
    }

    /// The two earliest due times of a sample, with their slots. The sample has up to `rounds`
    /// entries, spread evenly over the slots, so the hand typically reaches the second time in two
    /// rounds.
    fn earliest(&mut self) -> [Option<(u64, u32)>; 2] {
        let stride = self.slots.div_ceil(self.rounds);
        let (offset, mut oldest) = (self.random.below(stride as usize) as u32, [0; 2]);
        for start in (0..self.rounds).map(|at| offset + at * stride) {
            // The age in the high half and the inverted slot in the low half make one number, which
            // can be compared without a branch.
            let pack = |slot| Some(u64::from(self.dues.age(slot)?) << 32 | u64::from(!slot));
            let found = (start..start + stride.min(LINE)).find_map(pack).unwrap_or(0);
            oldest = [oldest[0].max(found), oldest[0].min(found).max(oldest[1])];
        }
        oldest.map(|it| (it != 0).then(|| (self.dues.time_at((it >> 32) as u32), !it as u32)))
    }
}
