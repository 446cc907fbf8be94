//! When a shard's entries expire: a hierarchical timer wheel. Times are nanoseconds.
//!
//! A timer is filed under the highest 6-bit digit in which its time differs from the wheel's. When
//! that bucket comes up, each of its timers has expired or is filed anew, one per step. So a timer
//! may be filed for any time before it is due. Putting it off, by a hit or a new value, therefore
//! only writes the time.

use super::column::Column;

pub(crate) const NEVER: u64 = u64::MAX;

const DIGIT_BITS: u32 = 6;
const BUCKETS: u32 = 1 << DIGIT_BITS;
/// The last timer of a bucket has the bucket's number, with this bit, in place of a next one.
const BUCKET: u32 = 1 << 31;
const UNFILED: u32 = u32::MAX;

/// An entry's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadline {
    /// It is expired from this time on.
    pub(crate) due: u64,
    /// A hit may put `due` off as far as this.
    pub(crate) latest: u64,
    /// A loader reloads it from this time on.
    pub(crate) refresh: u64,
}

impl Deadline {
    pub(crate) const NONE: Self = Self { due: NEVER, latest: NEVER, refresh: NEVER };
}

#[derive(Clone, Copy)]
struct Timer {
    due: u64,
    /// The first of a bucket has the last.
    previous: u32,
    next: u32,
}

const NO_TIMER: Timer = Timer { due: NEVER, previous: UNFILED, next: UNFILED };

struct Level {
    occupied: u64,
    first: [u32; BUCKETS as usize],
}

pub(super) struct Wheel {
    /// No bucket comes up before this time.
    next_due: u64,
    timers: Column<Timer>,
    /// `latest` and `refresh`, which most caches never have.
    limits: Column<[u64; 2]>,
    /// No bucket starts before this time.
    time: u64,
    levels: Vec<Level>,
}

impl Wheel {
    pub(super) fn new() -> Self {
        let (timers, limits) = (Column::default(), Column::default());
        Self { next_due: NEVER, timers, limits, time: 0, levels: Vec::new() }
    }

    #[inline]
    pub(super) fn next_due(&self) -> u64 {
        self.next_due
    }

    #[inline]
    pub(super) fn due(&self, slot: u32) -> u64 {
        self.timers.get(slot).map_or(NEVER, |timer| timer.due)
    }

    #[inline]
    pub(super) fn deadline(&self, slot: u32) -> Deadline {
        let [latest, refresh] = self.limits.get(slot).copied().unwrap_or([NEVER; 2]);
        Deadline { due: self.due(slot), latest, refresh }
    }

    #[inline]
    pub(super) fn set(&mut self, slot: u32, deadline: Deadline, now: u64) {
        let Deadline { due, latest, refresh } = deadline;
        if latest & refresh != NEVER || self.limits.get(slot).is_some() {
            *self.limits.get_or_extend(slot, || [NEVER; 2]) = [latest, refresh];
        }
        match self.timers.get_mut(slot) {
            Some(timer) if timer.due <= due && due != NEVER => timer.due = due,
            _ => self.reset(slot, due, now),
        }
    }

    #[inline(never)]
    fn reset(&mut self, slot: u32, due: u64, now: u64) {
        if self.due(slot) != NEVER {
            self.unfile(slot);
            self.timers[slot] = NO_TIMER;
        }
        if due != NEVER {
            self.timers.get_or_extend(slot, || NO_TIMER).due = due;
            if now < self.next_due {
                self.time = self.time.max(now);
            }
            self.file(slot, due);
        }
    }

    fn start_of(&self, bucket: u32) -> u64 {
        let shift = bucket / BUCKETS * DIGIT_BITS;
        (self.time >> shift & !u64::from(BUCKETS - 1) | u64::from(bucket % BUCKETS)) << shift
    }

    fn file(&mut self, slot: u32, due: u64) {
        let due = due.max(self.time);
        let level = ((due ^ self.time) | 1).ilog2() / DIGIT_BITS;
        let digit = (due >> (level * DIGIT_BITS)) as u32 % BUCKETS;
        let bucket = level * BUCKETS + digit;
        self.next_due = self.next_due.min(self.start_of(bucket));
        if self.levels.len() <= level as usize {
            self.levels.reserve_exact(level as usize + 1 - self.levels.len());
            let empty = || Level { occupied: 0, first: [UNFILED; BUCKETS as usize] };
            self.levels.resize_with(level as usize + 1, empty);
        }
        let Level { occupied, first } = &mut self.levels[level as usize];
        let (first, mut last) = (&mut first[digit as usize], slot);
        if *first == UNFILED {
            (*first, *occupied) = (slot, *occupied | 1 << digit);
        } else {
            last = std::mem::replace(&mut self.timers[*first].previous, slot);
            self.timers[last].next = slot;
        }
        let timer = &mut self.timers[slot];
        (timer.previous, timer.next) = (last, BUCKET | bucket);
    }

    fn unfile(&mut self, slot: u32) {
        let Timer { previous, next, .. } = self.timers[slot];
        // That is this slot, or for a bucket's first timer the bucket.
        let before = self.timers[previous].next;
        let bucket = [before, next].into_iter().find(|link| link & BUCKET != 0);
        if before == slot {
            self.timers[previous].next = next;
        }
        let Some(bucket) = bucket.map(|link| link ^ BUCKET) else {
            self.timers[next].previous = previous;
            return;
        };
        let Level { occupied, first } = &mut self.levels[(bucket / BUCKETS) as usize];
        let first = &mut first[(bucket % BUCKETS) as usize];
        if previous == slot {
            (*first, *occupied) = (UNFILED, *occupied & !(1 << (bucket % BUCKETS)));
        } else {
            *first = if *first == slot { next } else { *first };
            self.timers[*first].previous = previous;
        }
    }

    /// A slot that has expired, if it finds one before `steps` run out, and a guess at the next.
    pub(super) fn expired(&mut self, now: u64, steps: &mut usize) -> Option<(u32, u32)> {
        while *steps > 0 {
            let levels = (0..).zip(&self.levels).filter(|(_, level)| level.occupied != 0);
            let buckets = levels.map(|(at, level)| at * BUCKETS + level.occupied.trailing_zeros());
            // A bucket that is under way starts at the wheel's time. It must end before that moves.
            let first = buckets.map(|bucket| (self.start_of(bucket), bucket)).min();
            self.next_due = first.map_or(NEVER, |(start, _)| start);
            let (start, bucket) = first.filter(|&(start, _)| start <= now)?;
            self.time = start;
            *steps -= 1;
            let slot = self.levels[(bucket / BUCKETS) as usize].first[(bucket % BUCKETS) as usize];
            let Timer { due, next, .. } = self.timers[slot];
            self.timers.prefetch(next);
            if due <= now {
                return Some((slot, next));
            }
            self.unfile(slot);
            self.file(slot, due);
        }
        None
    }

    /// Follows the last slot's entry to a free slot, if it has one, and forgets the last slot.
    pub(super) fn shorten(&mut self, last: u32, moved_to: Option<u32>) {
        if let Some(slot) = moved_to {
            let deadline = self.deadline(last);
            self.set(last, Deadline::NONE, 0);
            self.set(slot, deadline, 0);
        }
        self.timers.truncate(last);
        self.limits.truncate(last);
    }

    /// Panics unless each timer is filed once and in time. Returns their slots.
    pub(super) fn check(&self) -> Vec<u32> {
        let mut slots = Vec::new();
        for (bucket, &first) in (0..).zip(self.levels.iter().flat_map(|level| &level.first)) {
            let occupied = self.levels[(bucket / BUCKETS) as usize].occupied >> (bucket % BUCKETS);
            assert_eq!(occupied & 1 == 1, first != UNFILED, "a bucket's bit");
            let mut slot = first;
            while slot & BUCKET == 0 {
                let Timer { due, next, .. } = self.timers[slot];
                let after = if next == BUCKET | bucket { first } else { next };
                assert_eq!(self.timers[after].previous, slot, "a timer's links");
                let start = self.start_of(bucket);
                assert!(self.next_due <= start && start <= due.max(self.time), "a timer is late");
                slots.push(slot);
                slot = next;
            }
        }
        slots
    }
}
