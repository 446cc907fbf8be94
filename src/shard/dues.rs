//! A shard's clock, and the time on it that each entry is due.
//!
//! The clock counts *ticks*, which the order sets off. An entry that is used is due at the present
//! time, or a timer later if it has a rank. Entries of one tick differ in their *heat*: a count of
//! some of their hits, in the time's low bits. So a clock that moves slowly still tells hot from warm.
//!
//! A slot's *cell* has 31 bits of its time, which stand for the last such time up to the *horizon*.
//! So no time ever needs rewriting: at worst, one that is extremely old seems less so.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::column::Column;
use crate::sync::wide_signs;

/// A tick, in the units of a time.
pub(super) const TICK: u64 = 16;
const HEAT: u64 = TICK - 1;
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
    /// In the main part, and due at this time.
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
    lines: Column<Line>,
}

impl Dues {
    pub(super) fn new() -> Self {
        // Late enough that no cell stands for a time before 0.
        let now = 1 << u32::BITS;
        Self { now, horizon: now + HEAT, lines: Column::default() }
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        self.now
    }

    /// Moves the clock to the first tick after this time.
    pub(super) fn pass(&mut self, time: u64) {
        let now = self.now.max((time | HEAT) + 1);
        (self.horizon, self.now) = (self.horizon + (now - self.now), now);
    }

    /// Entries that are due later than this allows then seem the oldest, in the order that they had.
    pub(super) fn set_longest_timer(&mut self, timer: u64) {
        self.horizon = self.now + timer + HEAT;
    }

    #[inline(always)]
    fn cell(&self, slot: u32) -> &AtomicU32 {
        &self.lines[slot / LINE].0[(slot % LINE) as usize]
    }

    #[inline]
    fn standing(&self, cell: u32) -> Standing {
        match cell {
            ..QUEUED => Standing::Due(
                self.horizon - u64::from((self.horizon as u32).wrapping_sub(cell) & TIME),
            ),
            _ if cell & PARKED == 0 => Standing::Window(cell & POSITION),
            _ => Standing::Parked(cell & POSITION),
        }
    }

    /// A slot that is vacant, or does not exist, seems parked.
    #[inline]
    pub(super) fn get(&self, slot: u32) -> Standing {
        let cell = |line: &Line| line.0[(slot % LINE) as usize].load(Relaxed);
        self.standing(self.lines.get(slot / LINE).map_or(VACANT, cell))
    }

    /// The time that an entry of the main part is due.
    #[inline]
    pub(super) fn time(&self, slot: u32) -> Option<u64> {
        if let Standing::Due(time) = self.get(slot) { Some(time) } else { None }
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
        let (cell, time) = (self.cell(slot), (self.now + timer) & !HEAT);
        let old = cell.load(Relaxed);
        if old < QUEUED {
            cell.store(time as u32 & TIME | old & HEAT as u32, Relaxed);
        }
        old < QUEUED
    }

    pub(super) fn change_heat(&self, slot: u32, change: impl Fn(u64) -> u64) {
        if let Some(time) = self.time(slot) {
            self.set(slot, Standing::Due(time & !HEAT | change(time & HEAT).min(HEAT)));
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

    pub(super) fn truncate(&mut self, slots: u32) {
        self.lines.truncate(slots.div_ceil(LINE));
    }

    #[inline]
    fn cells(&mut self, line: u32) -> [u32; 16] {
        let cells = &mut self.lines[line].0;
        std::array::from_fn(|at| *cells[at].get_mut())
    }

    /// The slots of a line that are due by this time, as bits.
    #[inline(always)]
    pub(super) fn due_by(&mut self, line: u32, limit: u64) -> u32 {
        let (horizon, cells) = (self.horizon as u32, self.cells(line));
        let younger = ((self.horizon - limit).min(TIME.into()) as u32).wrapping_sub(1);
        wide_signs(std::array::from_fn(|at| {
            younger.wrapping_sub(horizon.wrapping_sub(cells[at]) & TIME) & !cells[at]
        }))
    }

    /// The slot that is due first, among this many lines.
    pub(super) fn first_due(&mut self, lines: u32) -> Option<u32> {
        let (horizon, mut ages) = (self.horizon as u32, [-1; 16]);
        for line in 0..lines {
            for (oldest, cell) in ages.iter_mut().zip(self.cells(line)) {
                *oldest = ((horizon.wrapping_sub(cell) & TIME | cell & QUEUED) as i32).max(*oldest);
            }
        }
        let time = self.horizon - u64::try_from(ages.into_iter().max()?).ok()?;
        (0..lines).find_map(|line| {
            let due = self.due_by(line, time);
            (due != 0).then(|| line * LINE + due.trailing_zeros())
        })
    }
}
