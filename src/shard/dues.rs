//! A shard's logical clock, and each slot's place in the eviction order.
//!
//! The clock advances in *ticks* of [`TICK`] units, when the eviction order tells it to. Each entry
//! of the main part has a *due time* on this clock, and the hand evicts the entries that are due
//! earliest. A use sets the due time to the present, plus a timer if the setting is ranked. None of
//! this has to do with expiry.
//!
//! # A slot's cell
//!
//! Each slot has a *cell* of 32 bits, and 16 cells fill a cache line:
//!
//! ```text
//!             31  30  29                        6 5      2 1       0
//!            +---+-------------------------------+--------+---------+
//! main part  | 0 |            tick:25            | heat:4 | count:2 |
//!            +---+---+---------------------------+--------+---------+
//! window     | 1 | 0 |      position in the window's queue:30       |
//!            +---+---+----------------------------------------------+
//! parked     | 1 | 1 |      position in the parked queue:30         |
//!            +---+---+----------------------------------------------+
//! vacant     | 1 | 1 |                  all ones                    |
//!            +---+---+----------------------------------------------+
//! ```
//!
//! In the main part, bits 30 to 0 are read together as the due time, so the two low fields break
//! ties within a tick:
//!
//! - The *heat* counts a sample of the entry's hits. It tells hot entries from warm ones even while
//!   the clock moves slowly.
//! - The *count* is the number of *bursts* in which the entry was used, less one, up to 3. Under
//!   timers by count it selects the *pace* at which the entry ages: an entry with twice the timer
//!   seems to have been used half as long ago.
//!
//! Under a ranked setting a newcomer's timer fills these six bits too, and so does the timer of
//! each hit if stages are counted (see `order` for both terms).
//!
//! # Times that wrap
//!
//! A cell has only the low 31 bits of its time. They stand for the latest time with those bits that
//! is not after the *horizon*, the latest time at which any entry can be due. An entry's *age* is
//! the distance from its due time to the horizon. So no cell ever needs rewriting as the clock
//! advances: at worst, an extremely old entry seems younger than it is.

use std::array::from_fn;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::column::Column;
use crate::policy::Setting;
use crate::sync::wide_signs;

/// The length of a tick in units of the clock: a unit for each combination of heat and count.
pub(super) const TICK: u64 = 16 * COUNTS;
const COUNTS: u64 = Setting::COUNTS as u64;
/// The mask of a cell's count.
const COUNT: u32 = COUNTS as u32 - 1;
/// The mask of a cell's heat and count.
const LOW: u64 = TICK - 1;
/// The cells in a cache line.
pub(super) const LINE: u32 = 16;

/// The mask of a cell's due time.
const TIME: u32 = u32::MAX >> 1;
/// Set in a cell that holds a position in a queue in place of a due time.
const QUEUED: u32 = 1 << 31;
/// Set with [`QUEUED`] if the queue is that of the parked entries, and not the window.
const PARKED: u32 = 1 << 30;
const VACANT: u32 = u32::MAX;
/// The mask of a cell's position in a queue.
pub(super) const POSITION: u32 = PARKED - 1;

/// Where an entry is in the eviction order: its cell, unpacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// In the main part, with this due time before any pace is applied.
    Due(u64),
    /// At this position in the window's queue.
    Window(u32),
    /// At this position in the queue of parked (pinned) entries.
    Parked(u32),
}

/// One cache line of cells. Concurrent readers may store to a cell, and whichever store wins is
/// right, so these are standard atomics that loom does not model.
#[repr(align(64))]
struct Line([AtomicU32; LINE as usize]);

/// The clock, and the cell of every slot.
#[repr(C)]
pub(super) struct Dues {
    /// The present time, which is a multiple of [`TICK`].
    now: u64,
    /// The latest time at which an entry can be due. Ages are measured back from it.
    horizon: u64,
    /// The length of a burst in units of the clock, a power of two. Uses within one aligned stretch
    /// of this length add only one to an entry's count.
    burst: u32,
    lines: Column<Line>,
    /// `None` unless timers go by count.
    paces: Option<Paces>,
}

/// For each count, the factor by which an entry's age is multiplied: the reciprocal of its timer.
pub(super) type Paces = [f32; Setting::COUNTS];

/// How long before the horizon a cell is due, in units of the clock.
#[inline]
fn age(horizon: u32, cell: u32) -> u32 {
    horizon.wrapping_sub(cell) & TIME
}

/// A cell's age times `pace`, as the bits of an `f32`. The bits of floats that are not negative
/// compare as the floats do.
#[inline]
fn paced_age(horizon: u32, cell: u32, pace: f32) -> u32 {
    (age(horizon, cell) as i32 as f32 * pace).to_bits()
}

/// The pace for a cell's count. It is chosen with masks, since an index or an `if` would keep the
/// compiler from processing a whole line in vector registers.
#[inline]
fn pace_in_line(cell: u32, paces: Paces) -> f32 {
    let pick = |bit: u32, off: u32, on: u32| off ^ (off ^ on) & (cell >> bit & 1).wrapping_neg();
    let [first, second, third, last] = paces.map(f32::to_bits);
    f32::from_bits(pick(1, pick(0, first, second), pick(0, third, last)))
}

impl Line {
    /// A bit for each cell of the line that has a due time and an age of at least `least`.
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
        // The top bit is set for a cell that is younger than `least`, or is `QUEUED`.
        wide_signs(from_fn(|at| ages[at].wrapping_sub(least) | cells[at])) ^ 0xffff
    }
}

impl Dues {
    pub(super) fn new() -> Self {
        // The clock starts so late that no age, even at the fastest pace, reaches back before 0.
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

    /// Moves the clock to the first tick after `time`, unless it is already later.
    pub(super) fn pass(&mut self, time: u64) {
        let now = self.now.max((time | LOW) + 1);
        (self.horizon, self.now) = (self.horizon + (now - self.now), now);
    }

    /// Sets the longest timer that an entry can get, and the paces. If that brings the horizon
    /// nearer, the entries that are due beyond it wrap round and seem the oldest, in the order that
    /// they had.
    pub(super) fn set_timers(&mut self, longest: u64, paces: Option<Paces>) {
        (self.horizon, self.paces) = (self.now + longest + LOW, paces);
    }

    /// Makes a burst last this many ticks, rounded up to a power of two.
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

    /// A slot's standing. A slot that is vacant or does not exist reads as parked.
    #[inline]
    pub(super) fn get(&self, slot: u32) -> Standing {
        self.standing(self.load(slot))
    }

    /// An entry's age at its pace, or `None` if it is not in the main part. Under paces an age is
    /// the bits of a float, so callers may only compare ages or pass them to [`Self::time_at`].
    #[inline]
    pub(super) fn age(&self, slot: u32) -> Option<u32> {
        let (horizon, cell) = (self.horizon as u32, self.load(slot));
        let paced = |paces: &Paces| paced_age(horizon, cell, paces[(cell & COUNT) as usize]);
        (cell < QUEUED).then(|| self.paces.as_ref().map_or(age(horizon, cell), paced))
    }

    /// The due time of an entry of this [age](Self::age).
    #[inline]
    pub(super) fn time_at(&self, age: u32) -> u64 {
        self.horizon - self.paces.map_or(age.into(), |_| f32::from_bits(age) as i64 as u64)
    }

    /// An entry's due time at its pace, or `None` if it is not in the main part.
    #[inline]
    pub(super) fn time(&self, slot: u32) -> Option<u64> {
        self.age(slot).map(|age| self.time_at(age))
    }

    /// Whether an entry that was due by `limit` when the hand found it, at the time `found`, still
    /// is. This compares ages, as [`Self::as_old`] does, so that the two agree even if `limit` is
    /// further back than a cell's 31 bits reach.
    ///
    /// An entry that ages slowly seems to fall due later as the clock moves on. So under paces an
    /// entry stays due unless it has been used since `found`.
    #[inline]
    pub(super) fn is_still_due(&self, slot: u32, limit: u64, found: u64) -> bool {
        self.paces.is_some() && matches!(self.get(slot), Standing::Due(time) if time < found)
            || self.age(slot).is_some_and(|age| age >= self.age_at(limit))
    }

    /// A slot's cell, if the slot is *near*: in the first chunk of the column.
    #[inline(always)]
    fn cell_near(&mut self, slot: u32) -> Option<&mut u32> {
        Some(self.lines.first.get_mut((slot / LINE) as usize)?.0[(slot % LINE) as usize].get_mut())
    }

    /// A short form of [`Self::is_still_due`] for a setting with no paces. Returns `None` unless
    /// the slot is near and has a due time.
    #[inline(always)]
    pub(super) fn is_due_near(&mut self, slot: u32, limit: u64) -> Option<bool> {
        let horizon = self.horizon;
        let cell @ ..QUEUED = *self.cell_near(slot)? else { return None };
        Some(u64::from(age(horizon as u32, cell)) >= horizon - limit)
    }

    /// Marks a near slot as vacant.
    #[inline(always)]
    pub(super) fn vacate_near(&mut self, slot: u32) {
        *self.cell_near(slot).expect("the slot is near") = VACANT;
    }

    /// Makes the entry in a near slot due `timer` units from now, whatever its cell held.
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

    /// Marks a slot as vacant, and returns the standing that it had.
    #[inline]
    pub(super) fn take(&mut self, slot: u32) -> Standing {
        let cell = self.lines[slot / LINE].0[(slot % LINE) as usize].get_mut();
        let old = std::mem::replace(cell, VACANT);
        self.standing(old)
    }

    /// Makes an entry of the main part due `timer` units from now, rounded down to a tick. The
    /// entry keeps its heat, and its count rises if the new time is in another burst. Returns
    /// false, and changes nothing, if the entry is in a queue.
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

    /// Like [`Self::renew`], but the time is not rounded: its low bits replace the heat and the
    /// count.
    #[inline(always)]
    pub(super) fn renew_exactly(&self, slot: u32, timer: u64) -> bool {
        let cell = self.cell(slot);
        let has_time = cell.load(Relaxed) < QUEUED;
        if has_time {
            cell.store((self.now + timer) as u32 & TIME, Relaxed);
        }
        has_time
    }

    /// A short form of [`Self::renew_exactly`] for a near slot.
    #[inline(always)]
    pub(super) fn renew_near(&mut self, slot: u32, timer: u64) -> bool {
        let time = (self.now + timer) as u32 & TIME;
        let cell = self.cell_near(slot).filter(|cell| **cell < QUEUED);
        cell.map(|cell| *cell = time).is_some()
    }

    /// Applies `change` to the heat of an entry of the main part. The heat stops at 15.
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

    /// Whether a slot has a cell.
    pub(super) fn has(&self, slot: u32) -> bool {
        self.lines.get(slot / LINE).is_some()
    }

    pub(super) fn truncate(&mut self, slots: u32) {
        self.lines.truncate(slots.div_ceil(LINE));
    }

    /// The least age of an entry that is due by `time`.
    pub(super) fn age_at(&self, time: u64) -> u32 {
        let span = (self.horizon - time) as i64;
        // The float is rounded up, so that the result agrees with `Self::time`.
        let paced = |_| (span as f32).to_bits() + u32::from((span as f32 as i64) < span);
        self.paces.map_or(span.min(TIME.into()) as u32, paced)
    }

    /// A bit for each slot of this line that is in the main part and has an age of at least
    /// `least`.
    #[inline(always)]
    pub(super) fn as_old(&mut self, line: u32, least: u32) -> u32 {
        self.lines[line].as_old(self.horizon as u32, least, self.paces)
    }

    /// Calls `visit` with the number of each of these lines and its bits from [`Self::as_old`],
    /// until `visit` returns false. Returns the number of the first line that was not visited.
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

    /// The slot with the earliest due time in the first `lines` lines.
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

    /// If a scan and `Dues::time` disagreed, the hand would find a victim that it may not take,
    /// again and again.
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
