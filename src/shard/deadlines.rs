//! When a shard's entries expire. Times are nanoseconds.
//!
//! The times lie in an array by slot, under a tree of *bounds*: each cache line of one level has a
//! cell in the level above, which is no later than anything in that line. A search goes down only
//! where a bound has passed, and puts the bounds right on its way up. So a bound may be too early, and
//! putting an entry off, by a hit or a new value, only writes its time.

use std::num::NonZeroU64;

use super::column::Column;
use crate::meter::bytes_of;

pub(crate) const NEVER: u64 = u64::MAX;
/// The times in a cache line.
const LINE: u32 = 8;

/// An entry's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadline {
    /// It is expired from this time on.
    pub(crate) due: u64,
    /// A hit may put `due` off as far as this.
    pub(crate) latest: u64,
    /// A loader reloads it from this time on.
    pub(crate) refresh: u64,
    /// The time to live that a call named for it in place of the cache's options, before any jitter.
    pub(crate) chosen: Option<NonZeroU64>,
}

impl Deadline {
    pub(crate) const NONE: Self = Self { due: NEVER, latest: NEVER, refresh: NEVER, chosen: None };

    /// That of an entry that is written now. Either time may be [`NEVER`].
    #[inline]
    pub(crate) fn new(now: u64, to_live: u64, to_idle: u64) -> Self {
        let end = now.saturating_add(to_live);
        match to_idle {
            NEVER => Self { due: end, ..Self::NONE },
            _ => Self { due: 0, latest: end, ..Self::NONE }.after_use(now, to_idle),
        }
    }

    /// The same after a hit, in a cache that has a time to idle.
    #[inline]
    pub(crate) fn after_use(self, now: u64, to_idle: u64) -> Self {
        let until = now.saturating_add(to_idle).min(NEVER - 1);
        Self { due: until.min(self.latest).max(self.due), ..self }
    }
}

#[repr(align(64))]
struct Line([u64; LINE as usize]);

/// A line that is missing stands for no deadlines.
#[derive(Default)]
struct Level(Column<Line>);

impl Level {
    #[inline]
    fn get(&self, at: u32) -> u64 {
        self.0.get(at / LINE).map_or(NEVER, |line| line.0[(at % LINE) as usize])
    }

    #[inline]
    fn cell(&mut self, at: u32) -> &mut u64 {
        &mut self.0.get_or_extend(at / LINE, || Line([NEVER; 8])).0[(at % LINE) as usize]
    }
}

/// A search for entries that have expired. Those that it finds lose their times, so its owner must
/// take them out or replace them.
pub(crate) struct Expired<'a> {
    pub(crate) now: u64,
    /// The steps that it may still take, and the places that are left for slots. A line with no entry
    /// that has expired counts a step for each.
    pub(crate) steps: usize,
    pub(crate) places: std::slice::IterMut<'a, u32>,
}

pub(super) struct Deadlines {
    /// The bound of all.
    next_due: u64,
    times: Level,
    /// The other fields of each [`Deadline`]. Most caches need none of them, and a column is empty until it is needed.
    latest: Column<u64>,
    refresh: Column<u64>,
    chosen: Column<Option<NonZeroU64>>,
    /// Whether any of those three is in use.
    has_details: bool,
    /// Whether a column has taken more memory since the last [`Self::take_growth`].
    has_grown: bool,
    /// From the bottom. The last has one line.
    bounds: Vec<Level>,
}

impl Deadlines {
    pub(super) fn new() -> Self {
        let (times, latest, refresh, chosen, bounds) = Default::default();
        Self {
            next_due: NEVER,
            times,
            latest,
            refresh,
            chosen,
            has_details: false,
            has_grown: false,
            bounds,
        }
    }

    /// With the box that it is in.
    pub(super) fn heap(&self) -> usize {
        let levels: usize =
            self.bounds.iter().chain([&self.times]).map(|level| level.0.heap()).sum();
        let details = self.latest.heap() + self.refresh.heap() + self.chosen.heap();
        size_of::<Self>() + bytes_of(&self.bounds) + levels + details
    }

    /// Whether it has taken more memory since the last call.
    #[inline]
    pub(super) fn take_growth(&mut self) -> bool {
        self.has_grown && std::mem::take(&mut self.has_grown)
    }

    /// Gives back the memory that it has set aside to grow into.
    pub(super) fn fit(&mut self) {
        self.times.0.fit();
        self.latest.fit();
        self.refresh.fit();
        self.chosen.fit();
    }

    #[inline]
    pub(super) fn next_due(&self) -> u64 {
        self.next_due
    }

    #[inline]
    pub(super) fn due(&self, slot: u32) -> u64 {
        self.times.get(slot)
    }

    /// The same for a slot in the column's first chunk.
    #[inline(always)]
    pub(super) fn due_near(&self, slot: u32) -> Option<u64> {
        Some(self.times.0.first.get((slot / LINE) as usize)?.0[(slot % LINE) as usize])
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> Deadline {
        let [latest, refresh] =
            [&self.latest, &self.refresh].map(|it| it.get(slot).copied().unwrap_or(NEVER));
        let chosen = self.chosen.get(slot).copied().flatten();
        Deadline { due: self.due(slot), latest, refresh, chosen }
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        self.times.0.prefetch(slot / LINE);
    }

    #[inline]
    pub(super) fn set(&mut self, slot: u32, deadline: &Deadline) {
        let &Deadline { due, latest, refresh, chosen } = deadline;
        if self.has_details || chosen.is_some() || latest & refresh != NEVER {
            self.set_details(slot, deadline);
        }
        let old = match self.times.0.get_mut(slot / LINE) {
            Some(Line(cells)) => std::mem::replace(&mut cells[(slot % LINE) as usize], due),
            None if due == NEVER => NEVER,
            None => {
                self.has_grown |= self.times.0.would_allocate(slot / LINE);
                std::mem::replace(self.times.cell(slot), due)
            }
        };
        if due < old {
            self.lower_bounds(slot, due);
        }
    }

    /// Keeps a slot of the column's first chunk from expiring. Its other times stay until it is next [set](Self::set).
    #[inline(always)]
    pub(super) fn vacate_near(&mut self, slot: u32) {
        if let Some(Line(cells)) = self.times.0.first.get_mut((slot / LINE) as usize) {
            cells[(slot % LINE) as usize] = NEVER;
        }
    }

    fn set_details(&mut self, slot: u32, &Deadline { latest, refresh, chosen, .. }: &Deadline) {
        self.has_details = true;
        if chosen.is_some() || self.chosen.get(slot).is_some() {
            self.has_grown |= self.chosen.would_allocate(slot);
            *self.chosen.get_or_extend(slot, || None) = chosen;
        }
        for (column, time) in [(&mut self.latest, latest), (&mut self.refresh, refresh)] {
            if time != NEVER || column.get(slot).is_some() {
                self.has_grown |= column.would_allocate(slot);
                *column.get_or_extend(slot, || NEVER) = time;
            }
        }
    }

    fn lower_bounds(&mut self, slot: u32, due: u64) {
        while slot >> (LINE.ilog2() * self.bounds.len() as u32) >= LINE {
            let mut top = Level::default();
            *top.cell(0) = self.next_due;
            self.bounds.push(top);
        }
        let mut at = slot;
        for level in &mut self.bounds {
            at /= LINE;
            match level.cell(at) {
                bound if *bound <= due => return,
                bound => *bound = due,
            }
        }
        self.next_due = self.next_due.min(due);
    }

    /// Goes on until the search has no steps or places left, or has found all.
    pub(super) fn search(&mut self, search: &mut Expired) {
        self.next_due = visit(&mut self.times, &mut self.bounds, 0, search);
    }

    /// Follows the last slot's entry to a free slot, if it has one, and forgets the last slot.
    pub(super) fn shorten(&mut self, last: u32, moved_to: Option<u32>) {
        if let Some(slot) = moved_to {
            self.set(slot, &self.get(last));
            self.set(last, &Deadline::NONE);
        }
        self.latest.truncate(last);
        self.refresh.truncate(last);
        self.chosen.truncate(last);
        let mut cells = last;
        for level in std::iter::once(&mut self.times).chain(&mut self.bounds) {
            cells = cells.div_ceil(LINE);
            level.0.truncate(cells);
        }
    }

    /// Panics unless a search would come to this slot in time.
    pub(super) fn check(&self, slot: u32) {
        let (mut at, mut below) = (slot, self.due(slot));
        for level in self.bounds.iter().take_while(|_| self.due(slot) != NEVER) {
            at /= LINE;
            assert!(
                level.get(at) <= std::mem::replace(&mut below, level.get(at)),
                "a bound is late"
            );
        }
        assert!(below == NEVER || at < LINE && self.next_due <= below, "the top bound is late");
    }
}

/// Searches under a line of the top one of these levels. Returns a bound for what it leaves there.
fn visit(times: &mut Level, bounds: &mut [Level], line: u32, search: &mut Expired) -> u64 {
    let Some((top, below)) = bounds.split_last_mut() else { return take(times, line, search) };
    let Some(Line(cells)) = top.0.get_mut(line) else { return NEVER };
    let mut passed = passed(cells, search.now);
    while passed != 0 && search.steps > 0 && search.places.len() > 0 {
        let at = passed.trailing_zeros() % LINE;
        cells[at as usize] = visit(times, below, line * LINE + at, search);
        passed &= passed - 1;
    }
    cells.iter().copied().fold(NEVER, u64::min)
}

#[inline]
fn take(times: &mut Level, line: u32, search: &mut Expired) -> u64 {
    let Some(Line(cells)) = times.0.get_mut(line) else { return NEVER };
    let mut passed = passed(cells, search.now);
    search.steps = search.steps.saturating_sub(if passed == 0 { cells.len() } else { 1 });
    while let Some(place) = (passed != 0).then(|| search.places.next()).flatten() {
        let at = passed.trailing_zeros() % LINE;
        (*place, cells[at as usize], passed) = (line * LINE + at, NEVER, passed & (passed - 1));
    }
    cells.iter().copied().fold(NEVER, u64::min)
}

/// The cells whose times have come, as bits.
#[inline]
fn passed(cells: &[u64; 8], now: u64) -> u32 {
    cells.iter().rev().fold(0, |bits, &time| 2 * bits + u32::from(time <= now))
}
