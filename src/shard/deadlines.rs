//! When a shard's entries expire, and when they need a refresh. Times are in nanoseconds.
//!
//! The deadlines lie in an array by slot, under a tree of lower *bounds*. For each cache line of
//! one level, the level above has a bound that is no later than any time in that line:
//!
//! ```text
//! earliest    [b]                             one bound for the whole shard
//! bounds[1]   [b b . . . . . .]               the top level has one line
//! bounds[0]   [b b b b b b b b] [b b ...      a bound for each line of deadlines
//! times       [t t t t t t t t] [t t ...      a deadline for each slot
//! ```
//!
//! A search for expired entries goes down only where a bound has passed, and corrects the bounds on
//! its way back up. A bound may therefore be too early, so postponing a deadline, by a hit or a new
//! value, writes only the deadline itself.

use std::num::NonZeroU64;

use super::column::Column;
use crate::meter::bytes_of;

/// A time that never comes.
pub(crate) const NEVER: u64 = u64::MAX;
/// The times in a cache line.
const LINE: u32 = 8;

/// The times at which an entry expires and needs a refresh. Each may be [`NEVER`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadline {
    /// The entry is expired from this time on.
    pub(crate) expiry: u64,
    /// Under a time to idle, the latest that hits can postpone expiry to: the end of the time to
    /// live.
    pub(crate) latest: u64,
    /// The refresh time, from which a loader reloads the value.
    pub(crate) refresh: u64,
    /// The time to live that a call named for this entry in place of the cache's options, before
    /// any jitter.
    pub(crate) chosen: Option<NonZeroU64>,
}

impl Deadline {
    pub(crate) const NONE: Self =
        Self { expiry: NEVER, latest: NEVER, refresh: NEVER, chosen: None };

    /// The deadline of an entry that is written at `now`. Either duration may be [`NEVER`].
    #[inline]
    pub(crate) fn new(now: u64, to_live: u64, to_idle: u64) -> Self {
        let end = now.saturating_add(to_live);
        match to_idle {
            NEVER => Self { expiry: end, ..Self::NONE },
            _ => Self { expiry: 0, latest: end, ..Self::NONE }.after_use(now, to_idle),
        }
    }

    /// This deadline after a hit at `now`, in a cache that has a time to idle.
    #[inline]
    pub(crate) fn after_use(self, now: u64, to_idle: u64) -> Self {
        let until = now.saturating_add(to_idle).min(NEVER - 1);
        Self { expiry: until.min(self.latest).max(self.expiry), ..self }
    }
}

#[repr(align(64))]
struct Line([u64; LINE as usize]);

/// The deadlines, or one level of bounds. A line that does not exist reads as all [`NEVER`].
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

/// A search for entries that have expired. Those that it finds lose their deadlines, so the caller
/// must remove or replace them.
pub(crate) struct ExpirySearch<'a> {
    pub(crate) now: u64,
    /// The work that the search may still do. A line of deadlines takes one step if any has passed,
    /// and otherwise a step for each deadline in it.
    pub(crate) steps: usize,
    /// The rest of the buffer that receives the slots of expired entries.
    pub(crate) places: std::slice::IterMut<'a, u32>,
}

pub(super) struct Deadlines {
    /// A lower bound on every deadline: the root of the tree.
    earliest: u64,
    /// By slot, the time at which the entry expires.
    times: Level,
    /// This column and the next two have the other fields of each [`Deadline`]. Most caches need
    /// none of them, and each is empty until it is needed.
    latest: Column<u64>,
    refresh: Column<u64>,
    chosen: Column<Option<NonZeroU64>>,
    /// Whether any of `latest`, `refresh` and `chosen` is in use.
    has_details: bool,
    /// Whether a column has taken more memory since the last [`Self::take_growth`].
    has_grown: bool,
    /// The levels of bounds, from the bottom up. The last has one line.
    bounds: Vec<Level>,
}

impl Deadlines {
    pub(super) fn new() -> Self {
        let (times, latest, refresh, chosen, bounds) = Default::default();
        Self {
            earliest: NEVER,
            times,
            latest,
            refresh,
            chosen,
            has_details: false,
            has_grown: false,
            bounds,
        }
    }

    /// The bytes allocated, including the box that the shard keeps this in.
    pub(super) fn heap(&self) -> usize {
        let levels: usize =
            self.bounds.iter().chain([&self.times]).map(|level| level.0.heap()).sum();
        let details = self.latest.heap() + self.refresh.heap() + self.chosen.heap();
        size_of::<Self>() + bytes_of(&self.bounds) + levels + details
    }

    /// Whether a column has taken more memory since the last call.
    #[inline]
    pub(super) fn take_growth(&mut self) -> bool {
        self.has_grown && std::mem::take(&mut self.has_grown)
    }

    /// Gives back the memory that the columns have set aside to grow into.
    pub(super) fn fit(&mut self) {
        self.times.0.fit();
        self.latest.fit();
        self.refresh.fit();
        self.chosen.fit();
    }

    #[inline]
    pub(super) fn earliest(&self) -> u64 {
        self.earliest
    }

    /// The time at which the entry in a slot expires.
    #[inline]
    pub(super) fn expiry(&self, slot: u32) -> u64 {
        self.times.get(slot)
    }

    /// A short form of [`Self::expiry`]. Returns `None` unless the slot is in the column's first
    /// chunk.
    #[inline(always)]
    pub(super) fn expiry_near(&self, slot: u32) -> Option<u64> {
        Some(self.times.0.first.get((slot / LINE) as usize)?.0[(slot % LINE) as usize])
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> Deadline {
        let [latest, refresh] =
            [&self.latest, &self.refresh].map(|it| it.get(slot).copied().unwrap_or(NEVER));
        let chosen = self.chosen.get(slot).copied().flatten();
        Deadline { expiry: self.expiry(slot), latest, refresh, chosen }
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        self.times.0.prefetch(slot / LINE);
    }

    #[inline]
    pub(super) fn set(&mut self, slot: u32, deadline: &Deadline) {
        let &Deadline { expiry, latest, refresh, chosen } = deadline;
        if self.has_details || chosen.is_some() || latest & refresh != NEVER {
            self.set_details(slot, deadline);
        }
        let old = match self.times.0.get_mut(slot / LINE) {
            Some(Line(cells)) => std::mem::replace(&mut cells[(slot % LINE) as usize], expiry),
            None if expiry == NEVER => NEVER,
            None => {
                self.has_grown |= self.times.0.would_allocate(slot / LINE);
                std::mem::replace(self.times.cell(slot), expiry)
            }
        };
        if expiry < old {
            self.lower_bounds(slot, expiry);
        }
    }

    /// Clears the time of expiry of a slot in the column's first chunk. The slot's other times stay
    /// until it is next [set](Self::set).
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

    /// Lowers the bounds above a slot to its new deadline, and adds levels if the tree does not
    /// reach that slot.
    fn lower_bounds(&mut self, slot: u32, expiry: u64) {
        while slot >> (LINE.ilog2() * self.bounds.len() as u32) >= LINE {
            let mut top = Level::default();
            *top.cell(0) = self.earliest;
            self.bounds.push(top);
        }
        let mut at = slot;
        for level in &mut self.bounds {
            at /= LINE;
            match level.cell(at) {
                bound if *bound <= expiry => return,
                bound => *bound = expiry,
            }
        }
        self.earliest = self.earliest.min(expiry);
    }

    /// Runs a search until it has no steps or places left, or has found every expired entry.
    pub(super) fn search(&mut self, search: &mut ExpirySearch) {
        self.earliest = visit(&mut self.times, &mut self.bounds, 0, search);
    }

    /// Drops the `last` slot. If its entry has moved to the slot `moved_to`, the deadline follows.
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

    /// Panics if a bound above this slot is later than what lies below it, so that a search could
    /// miss the slot.
    pub(super) fn check(&self, slot: u32) {
        let (mut at, mut below) = (slot, self.expiry(slot));
        for level in self.bounds.iter().take_while(|_| self.expiry(slot) != NEVER) {
            at /= LINE;
            assert!(
                level.get(at) <= std::mem::replace(&mut below, level.get(at)),
                "a bound is late"
            );
        }
        assert!(below == NEVER || at < LINE && self.earliest <= below, "the top bound is late");
    }
}

/// Searches below one line of the highest level in `bounds`. Returns a lower bound on the deadlines
/// that remain there.
fn visit(times: &mut Level, bounds: &mut [Level], line: u32, search: &mut ExpirySearch) -> u64 {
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

/// Moves the expired slots of one line of deadlines into the search's buffer. Returns the earliest
/// deadline that remains in the line.
#[inline]
fn take(times: &mut Level, line: u32, search: &mut ExpirySearch) -> u64 {
    let Some(Line(cells)) = times.0.get_mut(line) else { return NEVER };
    let mut passed = passed(cells, search.now);
    search.steps = search.steps.saturating_sub(if passed == 0 { cells.len() } else { 1 });
    while let Some(place) = (passed != 0).then(|| search.places.next()).flatten() {
        let at = passed.trailing_zeros() % LINE;
        (*place, cells[at as usize], passed) = (line * LINE + at, NEVER, passed & (passed - 1));
    }
    cells.iter().copied().fold(NEVER, u64::min)
}

/// A bit for each time in a line that is no later than `now`.
#[inline]
fn passed(cells: &[u64; 8], now: u64) -> u32 {
    cells.iter().rev().fold(0, |bits, &time| 2 * bits + u32::from(time <= now))
}
