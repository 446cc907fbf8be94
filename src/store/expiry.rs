//! When entries expire, and when the next sweep for them is due.
//!
//! Until some entry has a deadline, no lookup reads the clock and no shard has room for deadlines.

use std::num::NonZeroU64;

use super::jitter::{Jitter, Shortening};
use crate::shard::{Deadline, NEVER};
use crate::sync::{AcqRel, AtomicBool, AtomicU64, OwnLine, Relaxed};

/// A cache's lifetimes, in nanoseconds. Each may be [`NEVER`].
#[derive(Clone, Copy)]
pub(crate) struct Lifetimes {
    pub(crate) to_live: u64,
    pub(crate) to_idle: u64,
    pub(crate) to_refresh: u64,
}

pub(crate) struct Expiry {
    /// Set before the first deadline goes into a shard, so that shard's lock publishes it.
    used: AtomicBool,
    lifetimes: Lifetimes,
    jitter: Jitter,
    /// [`NEVER`] while a sweep runs.
    next_sweep: OwnLine<AtomicU64>,
}

impl Expiry {
    pub(super) fn new(lifetimes: Lifetimes, jitter: Jitter, per_entry: bool) -> Self {
        let Lifetimes { to_live, to_idle, to_refresh } = lifetimes;
        let used = AtomicBool::new(per_entry || to_live & to_idle & to_refresh != NEVER);
        Self { used, lifetimes, jitter, next_sweep: OwnLine(AtomicU64::new(NEVER)) }
    }

    #[inline]
    pub(super) fn is_used(&self) -> bool {
        self.used.load(Relaxed)
    }

    #[inline]
    pub(super) fn start_using(&self) {
        self.used.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn lifetimes(&self) -> &Lifetimes {
        &self.lifetimes
    }

    #[inline]
    pub(super) fn jitter(&self) -> &Jitter {
        &self.jitter
    }

    /// The deadline of an entry that is written now, with this time to live.
    #[inline]
    pub(super) fn deadline(&self, now: u64, to_live: u64, shortening: Shortening) -> Deadline {
        let life = Deadline::new(now, shortening.apply(to_live), self.lifetimes.to_idle);
        Deadline { refresh: self.next_refresh(now, shortening), ..life }
    }

    /// The same for a time to live that a call has named, and that an update will give the entry again.
    pub(super) fn chosen_deadline(
        &self,
        now: u64,
        to_live: u64,
        shortening: Shortening,
    ) -> Deadline {
        let chosen = NonZeroU64::new(to_live).or(Some(NonZeroU64::MIN));
        Deadline { chosen, ..self.deadline(now, to_live, shortening) }
    }

    /// When a value is due for a refresh, if its period starts now.
    #[inline]
    pub(crate) fn next_refresh(&self, now: u64, shortening: Shortening) -> u64 {
        now.saturating_add(shortening.apply(self.lifetimes.to_refresh))
    }

    /// What is left of an entry's time to live.
    pub(super) fn time_left(&self, deadline: &Deadline, now: u64) -> u64 {
        match if self.lifetimes.to_idle == NEVER { deadline.due } else { deadline.latest } {
            NEVER => NEVER,
            end => end.saturating_sub(now),
        }
    }

    /// `now` is 0 if nothing expires, and no sweep is ever due by then.
    #[inline]
    pub(super) fn is_sweep_due(&self, now: u64) -> bool {
        self.next_sweep.load(Relaxed) <= now
    }

    /// Whether the caller is to make the sweep that is due. It must end with [`Self::expect`].
    pub(super) fn claim_sweep(&self, now: u64) -> bool {
        self.next_sweep.fetch_update(AcqRel, Relaxed, |due| (due <= now).then_some(NEVER)).is_ok()
    }

    /// Makes sure of a sweep by this time, which the shard's gauge must have already. A sweep that
    /// is claimed later sees the gauge, and one that was claimed earlier is followed by another.
    pub(super) fn expect(&self, due: u64) {
        self.next_sweep.fetch_min(due.max(1), AcqRel);
    }
}
