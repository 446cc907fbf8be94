//! When a shard's entries expire. Times are nanoseconds on the cache's clock.

use std::collections::BTreeSet;

use super::Shard;

pub(crate) const NEVER: u64 = u64::MAX;

/// An entry's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadline {
    /// It is expired from this time on.
    pub(crate) due: u64,
    /// A hit may postpone `due` as far as this.
    pub(crate) latest: u64,
}

impl Deadline {
    pub(crate) const NONE: Self = Self { due: NEVER, latest: NEVER };
}

#[derive(Clone, Copy)]
struct Timer {
    deadline: Deadline,
    /// Its place in the queue. A hit leaves this behind `due`, so that it costs no reordering.
    queued: u64,
}

const NO_TIMER: Timer = Timer { deadline: Deadline::NONE, queued: NEVER };

#[derive(Default)]
pub(super) struct Deadlines {
    /// By slot. Slots past the end have none.
    timers: Vec<Timer>,
    queue: BTreeSet<(u64, u32)>,
}

impl Deadlines {
    #[inline]
    pub(super) fn get(&self, slot: u32) -> Deadline {
        self.timers.get(slot as usize).map_or(Deadline::NONE, |timer| timer.deadline)
    }

    pub(super) fn set(&mut self, slot: u32, deadline: Deadline) {
        if self.timers.len() <= slot as usize {
            if deadline == Deadline::NONE {
                return;
            }
            self.timers.resize(slot as usize + 1, NO_TIMER);
        }
        let timer = Timer { deadline, queued: deadline.due };
        let old = std::mem::replace(&mut self.timers[slot as usize], timer);
        if old.queued != NEVER {
            self.queue.remove(&(old.queued, slot));
        }
        if deadline.due != NEVER {
            self.queue.insert((deadline.due, slot));
        }
    }

    pub(super) fn postpone(&mut self, slot: u32, until: u64) {
        if let Some(Timer { deadline, .. }) = self.timers.get_mut(slot as usize) {
            deadline.due = until.clamp(deadline.due, deadline.latest);
        }
    }

    pub(super) fn next_due(&self) -> u64 {
        self.queue.first().map_or(NEVER, |&(queued, _)| queued)
    }

    /// A slot that has expired.
    pub(super) fn expired(&mut self, now: u64) -> Option<u32> {
        loop {
            let &(_, slot) = self.queue.first().filter(|(queued, _)| *queued <= now)?;
            let deadline = self.get(slot);
            if deadline.due <= now {
                return Some(slot);
            }
            self.set(slot, deadline);
        }
    }

    /// The same deadlines after the entries moved: `old_slots` has the old slot of each new one.
    pub(super) fn moved(&self, old_slots: &[u32]) -> Self {
        let mut moved = Self::default();
        (0..).zip(old_slots).for_each(|(slot, &old)| moved.set(slot, self.get(old)));
        moved
    }

    pub(super) fn queued_slots(&self) -> impl Iterator<Item = u32> {
        self.queue.iter().map(|&(_, slot)| slot)
    }
}

impl<K, V> Shard<K, V> {
    /// Whether any entry was ever given a deadline.
    #[inline]
    pub(crate) fn has_deadlines(&self) -> bool {
        self.deadlines.is_some()
    }

    /// When an entry expires.
    #[inline]
    pub(crate) fn due(&self, slot: u32) -> u64 {
        self.deadlines.as_ref().map_or(NEVER, |deadlines| deadlines.get(slot).due)
    }

    #[inline]
    pub(crate) fn set_deadline(&mut self, slot: u32, deadline: Deadline) {
        if deadline != Deadline::NONE || self.deadlines.is_some() {
            self.deadlines.get_or_insert_default().set(slot, deadline);
        }
    }

    pub(crate) fn postpone(&mut self, slot: u32, until: u64) {
        self.deadlines.iter_mut().for_each(|deadlines| deadlines.postpone(slot, until));
    }

    /// No entry expires before this time.
    pub(crate) fn next_due(&self) -> u64 {
        self.deadlines.as_ref().map_or(NEVER, |deadlines| deadlines.next_due())
    }

    /// The slot of an entry that has expired.
    #[inline]
    pub(crate) fn expired(&mut self, now: u64) -> Option<u32> {
        self.deadlines.as_mut()?.expired(now)
    }
}
