//! Works out entries' deadlines and refresh times, and keeps the time of the next sweep for expired
//! entries.
//!
//! All times are in nanoseconds of the cache's clock. Until some entry has a deadline, no lookup
//! reads the clock and no shard allocates memory for deadlines.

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
    /// Whether any entry may have a deadline or a refresh time. It is set before the first deadline
    /// goes into a shard, so that shard's lock publishes it.
    used: AtomicBool,
    lifetimes: Lifetimes,
    jitter: Jitter,
    /// The time from which a sweep is needed. It is [`NEVER`] if none is scheduled, and is reset to
    /// that when a caller claims the sweep.
    next_sweep: OwnLine<AtomicU64>,
}

impl Expiry {
    /// `per_entry` says that a hook of the user's gives entries their own times to live.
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

    /// Like [`Self::deadline`], for a time to live that a call has named. The deadline remembers
    /// that time to live, so that an update can give it to the entry again.
    pub(super) fn chosen_deadline(
        &self,
        now: u64,
        to_live: u64,
        shortening: Shortening,
    ) -> Deadline {
        let chosen = NonZeroU64::new(to_live).or(Some(NonZeroU64::MIN));
        Deadline { chosen, ..self.deadline(now, to_live, shortening) }
    }

    /// The refresh time of a value whose period of refresh starts now.
    #[inline]
    pub(crate) fn next_refresh(&self, now: u64, shortening: Shortening) -> u64 {
        now.saturating_add(shortening.apply(self.lifetimes.to_refresh))
    }

    /// What is left of an entry's time to live, ignoring any time to idle. It may be [`NEVER`].
    pub(super) fn time_left(&self, deadline: &Deadline, now: u64) -> u64 {
        match if self.lifetimes.to_idle == NEVER { deadline.expiry } else { deadline.latest } {
            NEVER => NEVER,
            end => end.saturating_sub(now),
        }
    }

    /// Whether the time for a sweep has come. If nothing expires then `now` is 0, and no sweep is
    /// ever scheduled that early.
    #[inline]
    pub(super) fn is_sweep_needed(&self, now: u64) -> bool {
        self.next_sweep.load(Relaxed) <= now
    }

    /// Claims the sweep, if one is needed and no other caller has claimed it. A caller that gets
    /// true must sweep, and then call [`Self::schedule_sweep`].
    pub(super) fn claim_sweep(&self, now: u64) -> bool {
        self.next_sweep.fetch_update(AcqRel, Relaxed, |time| (time <= now).then_some(NEVER)).is_ok()
    }

    /// Makes sure that a sweep is needed by `time` at the latest. The shard's gauge must show that
    /// time already. A sweep that is claimed after this call then sees the gauge, and a sweep that
    /// was claimed before it is followed by another.
    pub(super) fn schedule_sweep(&self, time: u64) {
        self.next_sweep.fetch_min(time.max(1), AcqRel);
    }
}
