//! A shard's clock, and the time on it that each entry is due.
//!
//! The clock counts *ticks*, which the order sets off. An entry that is used is due at the present
//! time, or a timer later if it has a rank. The time's low bits hold two more numbers:
//!
//! - Its *heat* counts some of its hits. So a clock that moves slowly still tells hot from warm.
//! - Its *count*, from 0, is of the *bursts* in which it was used. Under timers by count it sets the *pace*
//!   at which the entry ages: one with twice the timer seems to have been used half as long ago.
//!
//! A slot's *cell* has 31 bits of its time, which stand for the last such time up to the *horizon*.
//! So no time ever needs rewriting: at worst, one that is extremely old seems less so.

use std::array::from_fn;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::column::Column;
use crate::policy::Setting;
use crate::sync::wide_signs;

/// A tick, in the units of a time.
pub(super) const TICK: u64 = 16 * COUNTS;
const COUNTS: u64 = Setting::COUNTS as u64;
/// The bits of the count, and those of the heat and the count.
const COUNT: u32 = COUNTS as u32 - 1;
const LOW: u64 = TICK - 1;
/// The cells in a cache line.
pub(super) const LINE: u32 = 16;

const TIME: u32 = u32::MAX >> 1;
/// A cell with this bit has no time, but a position in a queue.
const QUEUED: u32 = 1 << 31;
const PARKED: u32 = 1 << 30;
const VACANT: u32 = u32::MAX;
pub(super) const POSITION: u32 = PARKED - 1;

/// Where an entry is in the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// In the main part, and due at this time but for its pace.
    Due(u64),
    /// At this position of the window, or of the parked entries.
    Window(u32),
    Parked(u32),
}

/// Readers write cells side by side, and any of their values is right, so loom need not see them.
#[repr(align(64))]
struct Line([AtomicU32; LINE as usize]);

#[repr(C)]
pub(super) struct Dues {
    now: u64,
    /// No entry is due later.
    horizon: u64,
    /// Uses within one stretch of this length, a power of two, count as one burst.
    burst: u32,
    lines: Column<Line>,
    paces: Option<Paces>,
}

/// By count.
pub(super) type Paces = [f32; Setting::COUNTS];

/// How long before the horizon a cell is due.
#[inline]
fn age(horizon: u32, cell: u32) -> u32 {
    horizon.wrapping_sub(cell) & TIME
}

/// The same at a pace, as the bits of an `f32`. Those compare as the numbers do.
#[inline]
fn paced_age(horizon: u32, cell: u32, pace: f32) -> u32 {
    (age(horizon, cell) as i32 as f32 * pace).to_bits()
}

/// A cell's pace, chosen by masks: an index or an `if` would keep a line out of vector registers.
#[inline]
fn pace_in_line(cell: u32, paces: Paces) -> f32 {
    let pick = |bit: u32, off: u32, on: u32| off ^ (off ^ on) & (cell >> bit & 1).wrapping_neg();
    let [first, second, third, last] = paces.map(f32::to_bits);
    f32::from_bits(pick(1, pick(0, first, second), pick(0, third, last)))
}

impl Line {
    /// Its slots that have at least this age before the horizon, as bits.
    #[inline(always)]
    fn as_old(&mut self, horizon: u32, least: u32, paces: Option<Paces>) -> u32 {
        let cells: [u32; 16] = from_fn(|at| *self.0[at].get_mut());
        let mut ages = cells;
        match paces {
            None => ages.iter_mut().for_each(|it| *it = age(horizon, *it)),
            Some(paces) => {
                for it in &mut ages {
                    *it = paced_age(horizon, *it, pace_in_line(*it, paces))
                }
            }
        }
        // The top bit is set if it is younger, or `QUEUED`.
        wide_signs(from_fn(|at| ages[at].wrapping_sub(least) | cells[at])) ^ 0xffff
    }
}

impl Dues {
    pub(super) fn new() -> Self {
        // Late enough that no cell stands for a time before 0.
        let now = Setting::MAX_COUNT_FACTOR as u64 * (1 << u32::BITS);
        Self { now, horizon: now + LOW, burst: TICK as u32, lines: Column::default(), paces: None }
    }

    pub(super) fn heap(&self) -> usize {
        self.lines.heap()
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        self.now
    }

    /// Moves the clock to the first tick after this time.
    pub(super) fn pass(&mut self, time: u64) {
        let now = self.now.max((time | LOW) + 1);
        (self.horizon, self.now) = (self.horizon + (now - self.now), now);
    }

    /// Entries that are due later than this allows then seem the oldest, in the order that they had.
    pub(super) fn set_timers(&mut self, longest: u64, paces: Option<Paces>) {
        (self.horizon, self.paces) = (self.now + longest + LOW, paces);
    }

    /// Makes a burst last about this many ticks.
    pub(super) fn set_burst(&mut self, ticks: u32) {
        self.burst = ticks.next_power_of_two() * TICK as u32;
    }

    #[inline(always)]
    fn cell(&self, slot: u32) -> &AtomicU32 {
        &self.lines[slot / LINE].0[(slot % LINE) as usize]
    }

    #[inline]
    fn standing(&self, cell: u32) -> Standing {
        match cell {
            ..QUEUED => Standing::Due(self.horizon - u64::from(age(self.horizon as u32, cell))),
            _ if cell & PARKED == 0 => Standing::Window(cell & POSITION),
            _ => Standing::Parked(cell & POSITION),
        }
    }

    #[inline]
    fn load(&self, slot: u32) -> u32 {
        let cell = |line: &Line| line.0[(slot % LINE) as usize].load(Relaxed);
        self.lines.get(slot / LINE).map_or(VACANT, cell)
    }

    /// A slot that is vacant, or does not exist, seems parked.
    #[inline]
    pub(super) fn get(&self, slot: u32) -> Standing {
        self.standing(self.load(slot))
    }

    /// The age of an entry of the main part, at its pace. Ages compare, but have no unit.
    #[inline]
    pub(super) fn age(&self, slot: u32) -> Option<u32> {
        let (horizon, cell) = (self.horizon as u32, self.load(slot));
        let paced = |paces: &Paces| paced_age(horizon, cell, paces[(cell & COUNT) as usize]);
        (cell < QUEUED).then(|| self.paces.as_ref().map_or(age(horizon, cell), paced))
    }

    /// The time that an entry of this age is due.
    #[inline]
    pub(super) fn time_at(&self, age: u32) -> u64 {
        self.horizon - self.paces.map_or(age.into(), |_| f32::from_bits(age) as i64 as u64)
    }

    /// The time that an entry of the main part is due.
    #[inline]
    pub(super) fn time(&self, slot: u32) -> Option<u64> {
        self.age(slot).map(|age| self.time_at(age))
    }

    /// Whether an entry that was due by `limit` at the time `found` still is. It compares ages, as
    /// [`Self::as_old`] does, so that the two agree even about a limit that no cell can stand for.
    ///
    /// An entry that ages slowly seems to fall due later as the clock moves on, so under paces only a
    /// use since `found` counts against it.
    #[inline]
    pub(super) fn is_still_due(&self, slot: u32, limit: u64, found: u64) -> bool {
        self.paces.is_some() && matches!(self.get(slot), Standing::Due(time) if time < found)
            || self.age(slot).is_some_and(|age| age >= self.age_at(limit))
    }

    /// The cell of a slot in the column's first chunk.
    #[inline(always)]
    fn cell_near(&mut self, slot: u32) -> Option<&mut u32> {
        Some(self.lines.first.get_mut((slot / LINE) as usize)?.0[(slot % LINE) as usize].get_mut())
    }

    /// The same as [`Self::is_still_due`] if there are no paces. `None` unless the slot has a time, in the column's first
    /// chunk.
    #[inline(always)]
    pub(super) fn is_due_near(&mut self, slot: u32, limit: u64) -> Option<bool> {
        let horizon = self.horizon;
        let cell @ ..QUEUED = *self.cell_near(slot)? else { return None };
        Some(u64::from(age(horizon as u32, cell)) >= horizon - limit)
    }

    /// Leaves a slot of the column's first chunk vacant.
    #[inline(always)]
    pub(super) fn vacate_near(&mut self, slot: u32) {
        *self.cell_near(slot).expect("the slot is near") = VACANT;
    }

    /// Makes a slot of the column's first chunk due this long from now.
    #[inline(always)]
    pub(super) fn start_near(&mut self, slot: u32, timer: u64) {
        let time = (self.now + timer) as u32 & TIME;
        *self.cell_near(slot).expect("the slot is near") = time;
    }

    #[inline(always)]
    pub(super) fn set(&self, slot: u32, standing: Standing) {
        let cell = match standing {
            Standing::Due(time) => time as u32 & TIME,
            Standing::Window(position) => QUEUED | position,
            Standing::Parked(position) => QUEUED | PARKED | position,
        };
        self.cell(slot).store(cell, Relaxed);
    }

    /// Leaves a slot vacant.
    #[inline]
    pub(super) fn take(&mut self, slot: u32) -> Standing {
        let cell = self.lines[slot / LINE].0[(slot % LINE) as usize].get_mut();
        let old = std::mem::replace(cell, VACANT);
        self.standing(old)
    }

    /// Makes an entry due this long from now, if it has a time. Returns whether it has.
    #[inline(always)]
    pub(super) fn renew(&self, slot: u32, timer: u64) -> bool {
        let (cell, time) = (self.cell(slot), ((self.now + timer) & !LOW) as u32 & TIME);
        let old = cell.load(Relaxed);
        if old < QUEUED {
            let counts = (old ^ time >= self.burst) & (old & COUNT != COUNT);
            cell.store((time | old & LOW as u32) + u32::from(counts), Relaxed);
        }
        old < QUEUED
    }

    /// The same, but the time's low bits are part of the timer.
    #[inline(always)]
    pub(super) fn renew_exactly(&self, slot: u32, timer: u64) -> bool {
        let cell = self.cell(slot);
        let has_time = cell.load(Relaxed) < QUEUED;
        if has_time {
            cell.store((self.now + timer) as u32 & TIME, Relaxed);
        }
        has_time
    }

    /// The same for a slot of the column's first chunk.
    #[inline(always)]
    pub(super) fn renew_near(&mut self, slot: u32, timer: u64) -> bool {
        let time = (self.now + timer) as u32 & TIME;
        let cell = self.cell_near(slot).filter(|cell| **cell < QUEUED);
        cell.map(|cell| *cell = time).is_some()
    }

    pub(super) fn change_heat(&self, slot: u32, change: impl Fn(u64) -> u64) {
        if let Standing::Due(time) = self.get(slot) {
            let heat = change(time % TICK / COUNTS).min(LOW / COUNTS);
            self.set(slot, Standing::Due(time & !LOW | (heat * COUNTS) | (time % COUNTS)));
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        self.lines.prefetch(slot / LINE);
    }

    /// Makes sure that a slot has a cell.
    #[inline]
    pub(super) fn extend(&mut self, slot: u32) {
        self.lines.get_or_extend(slot / LINE, || Line([const { AtomicU32::new(VACANT) }; 16]));
    }

    pub(super) fn has(&self, slot: u32) -> bool {
        self.lines.get(slot / LINE).is_some()
    }

    pub(super) fn truncate(&mut self, slots: u32) {
        self.lines.truncate(slots.div_ceil(LINE));
    }

    /// The least age of an entry that is due by this time.
    pub(super) fn age_at(&self, time: u64) -> u32 {
        let span = (self.horizon - time) as i64;
        // Rounded up, to agree with `time`.
        let paced = |_| (span as f32).to_bits() + u32::from((span as f32 as i64) < span);
        self.paces.map_or(span.min(TIME.into()) as u32, paced)
    }

    /// A line's slots that have at least this age, as bits.
    #[inline(always)]
    pub(super) fn as_old(&mut self, line: u32, least: u32) -> u32 {
        self.lines[line].as_old(self.horizon as u32, least, self.paces)
    }

    /// Gives `visit` each of these lines' numbers and its slots that have at least this age, until it returns false.
    /// Returns the number of the next line.
    #[inline(always)]
    pub(super) fn scan(
        &mut self,
        mut lines: Range<u32>,
        least: u32,
        mut visit: impl FnMut(u32, u32) -> bool,
    ) -> u32 {
        let horizon = self.horizon as u32;
        // The usual case is a loop of its own, with no paces and no search for the line's chunk.
        if let (None, Some(run)) =
            (self.paces, self.lines.first.get_mut(lines.start as usize..lines.end as usize))
        {
            for (at, line) in (lines.start..).zip(run) {
                if !visit(at, line.as_old(horizon, least, None)) {
                    return at + 1;
                }
            }
            return lines.end;
        }
        lines.find(|&line| !visit(line, self.as_old(line, least)));
        lines.start
    }

    /// The slot that is due first, among this many lines.
    pub(super) fn first_due(&mut self, lines: u32) -> Option<u32> {
        let (mut first, mut least) = (None, 0);
        for line in 0..lines {
            while let older @ 1.. = self.as_old(line, least) {
                let slot = line * LINE + older.trailing_zeros();
                (first, least) = (Some(slot), self.age(slot)? + 1);
            }
        }
        first
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Otherwise the hand finds a victim that it may not take, again and again.
    #[test]
    fn a_slot_is_due_by_its_time_and_no_earlier_however_old_it_is() {
        for paces in [None, Some([16.0, 1.0, 0.5, 0.25])] {
            let mut dues = Dues::new();
            dues.set_timers(0, paces);
            dues.extend(0);
            for age in (0..120).map(|at| (1 << (at / 4)) + at) {
                dues.set(0, Standing::Due(dues.now() - age));
                let time = dues.time(0).unwrap();
                for (limit, expected) in [(time - 1, 0), (time, 1)] {
                    assert_eq!(dues.as_old(0, dues.age_at(limit)), expected, "{age}");
                }
            }
        }
    }
}
