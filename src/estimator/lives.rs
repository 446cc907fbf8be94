//! When a key's value expires in each simulated cache, or *lane*.
//!
//! A lane loads a value when it misses, so its deadline is its own: a larger cache that kept the
//! key must let the value expire, though the real cache has loaded it anew since. Lanes that missed
//! together form a *group* that shares one deadline. All times are in nanoseconds of the cache's
//! clock.

use super::EventKind;
use super::lanes::Lanes;
use super::step::Observed;
use crate::shard::NEVER;

/// The different deadlines that a key can have at a time. If it needs another, the two nearest
/// become one.
const GROUPS: usize = 3;

/// The deadlines of one key, in all lanes.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Life {
    /// The lanes of each group.
    lanes: [Lanes; GROUPS],
    /// When each group's time to live runs out. [`NEVER`] marks a free group.
    deadlines: [u64; GROUPS],
    /// When the time to idle runs out. Every lane sees the same uses, so all share this deadline.
    idle_until: u64,
    /// The time to live of the key's last write, or [`NEVER`] if no write was seen.
    to_live: u64,
    /// Whether the key's last event was a miss, so that an insert would be the end of its load.
    is_loading: bool,
}

impl Life {
    pub(super) const ENDLESS: Self = Self {
        lanes: [0; GROUPS],
        deadlines: [NEVER; GROUPS],
        idle_until: NEVER,
        to_live: NEVER,
        is_loading: false,
    };

    /// The earliest deadline. No value of the key expires before it.
    pub(super) fn next_deadline(&self) -> u64 {
        self.deadlines.into_iter().fold(self.idle_until, u64::min)
    }

    /// Returns the lanes whose value has expired, and forgets their deadlines.
    pub(super) fn expire(&mut self, now: u64) -> Lanes {
        let mut expired = 0;
        if self.idle_until <= now {
            (expired, self.idle_until) = (Lanes::MAX, NEVER);
        }
        for (lanes, &deadline) in self.lanes.iter().zip(&self.deadlines) {
            expired |= if deadline <= now { *lanes } else { 0 };
        }
        self.keep(!expired);
        expired
    }

    /// Forgets the deadlines of all lanes but these, and frees the groups that are left empty.
    fn keep(&mut self, kept: Lanes) {
        for (lanes, deadline) in self.lanes.iter_mut().zip(&mut self.deadlines) {
            *lanes &= kept;
            *deadline = if *lanes == 0 { NEVER } else { *deadline };
        }
    }

    /// Notes an event, which restarts the time to idle, and corrects the event in two ways. An
    /// insert that follows a miss is no overwrite. And a hit may report only what is left of its
    /// time to live, so it gets the whole time of the last write.
    pub(super) fn note(&mut self, observed: &mut Observed, to_idle: u64) {
        let was_loading =
            std::mem::replace(&mut self.is_loading, observed.kind == EventKind::Missed);
        observed.overwrites &= !was_loading;
        match observed.kind {
            EventKind::Served if self.to_live != NEVER => observed.to_live = self.to_live,
            EventKind::Filled | EventKind::Insert | EventKind::Forced => {
                self.to_live = observed.to_live
            }
            _ => {}
        }
        self.idle_until = observed.now.saturating_add(to_idle);
    }

    /// Gives `lanes` a new value with this deadline. The other lanes in `held` keep their
    /// deadlines, and all the rest lose theirs.
    pub(super) fn load(&mut self, lanes: Lanes, held: Lanes, deadline: u64) {
        self.keep(held & !lanes);
        if lanes != 0 && deadline != NEVER {
            let free = self.deadlines.iter().position(|&it| it == deadline || it == NEVER);
            let at = free.unwrap_or_else(|| self.merge());
            (self.lanes[at], self.deadlines[at]) = (self.lanes[at] | lanes, deadline);
        }
    }

    /// Merges the two groups whose deadlines are nearest, and returns the group that this frees.
    /// The group with the lowest lane keeps its deadline, since the first lanes (the current
    /// setting and LRU) are those whose predictions are scored.
    fn merge(&mut self) -> usize {
        let pairs = (0..GROUPS).flat_map(|from| (0..GROUPS).map(move |to| (from, to)));
        let first = |at: usize| self.lanes[at].trailing_zeros();
        let (from, to) = (pairs.filter(|&(from, to)| first(to) < first(from)))
            .min_by_key(|&(from, to)| self.deadlines[from].abs_diff(self.deadlines[to]))
            .expect("no two groups share a lane");
        self.lanes[to] |= std::mem::take(&mut self.lanes[from]);
        from
    }
}
