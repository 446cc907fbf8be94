//! When a key's value expires in each lane.
//!
//! A lane loads a value when it misses, so its deadline is its own: a larger cache that kept the key
//! must let it expire, though the real one has loaded it since. Lanes that missed together share one.

use super::lanes::Lanes;
use super::{Kind, Observed};
use crate::shard::NEVER;

/// The deadlines that a key can have at a time. Beyond that, the two nearest become one.
const GROUPS: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Life {
    lanes: [Lanes; GROUPS],
    ends: [u64; GROUPS],
    /// Every lane sees the same uses, so this is the same in all.
    idle_until: u64,
    /// That of the key's last write, or [`NEVER`] if none was seen.
    to_live: u64,
    /// Whether a miss waits for its insert.
    is_loading: bool,
}

impl Life {
    pub(super) const ENDLESS: Self = Self {
        lanes: [0; GROUPS],
        ends: [NEVER; GROUPS],
        idle_until: NEVER,
        to_live: NEVER,
        is_loading: false,
    };

    /// No value expires before this time.
    pub(super) fn next_due(&self) -> u64 {
        self.ends.into_iter().fold(self.idle_until, u64::min)
    }

    /// Returns the lanes whose value has expired, and forgets those.
    pub(super) fn expire(&mut self, now: u64) -> Lanes {
        let mut expired = 0;
        if self.idle_until <= now {
            (expired, self.idle_until) = (Lanes::MAX, NEVER);
        }
        for (lanes, &end) in self.lanes.iter().zip(&self.ends) {
            expired |= if end <= now { *lanes } else { 0 };
        }
        self.keep(!expired);
        expired
    }

    fn keep(&mut self, kept: Lanes) {
        for (lanes, end) in self.lanes.iter_mut().zip(&mut self.ends) {
            *lanes &= kept;
            *end = if *lanes == 0 { NEVER } else { *end };
        }
    }

    /// Notes an event, and completes it with what is known of its key.
    pub(super) fn note(&mut self, observed: &mut Observed, to_idle: u64) {
        let was_loading = std::mem::replace(&mut self.is_loading, observed.kind == Kind::Missed);
        observed.overwrites &= !was_loading;
        match observed.kind {
            Kind::Served if self.to_live != NEVER => observed.to_live = self.to_live,
            Kind::Filled | Kind::Insert | Kind::Forced => self.to_live = observed.to_live,
            _ => {}
        }
        self.idle_until = observed.now.saturating_add(to_idle);
    }

    /// Gives these lanes a new value, while those that it is `held` in besides keep theirs.
    pub(super) fn load(&mut self, lanes: Lanes, held: Lanes, end: u64) {
        self.keep(held & !lanes);
        if lanes != 0 && end != NEVER {
            let free = self.ends.iter().position(|&it| it == end || it == NEVER);
            let at = free.unwrap_or_else(|| self.merge());
            (self.lanes[at], self.ends[at]) = (self.lanes[at] | lanes, end);
        }
    }

    /// Frees a group. The first lanes are those that are scored, so they keep their deadline.
    fn merge(&mut self) -> usize {
        let pairs = (0..GROUPS).flat_map(|from| (0..GROUPS).map(move |to| (from, to)));
        let first = |at: usize| self.lanes[at].trailing_zeros();
        let (from, to) = (pairs.filter(|&(from, to)| first(to) < first(from)))
            .min_by_key(|&(from, to)| self.ends[from].abs_diff(self.ends[to]))
            .expect("no two groups share a lane");
        self.lanes[to] |= std::mem::take(&mut self.lanes[from]);
        from
    }
}
