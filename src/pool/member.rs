//! One member of a pool: a cache of any types, its terms, and what the pool has planned for it.
//!
//! A member's *room* is the capacity that the pool has lent to it, in the weigher's unit. The pool
//! reaches the cache through [`AnyCache`], which hides the key and value types, and keeps a panic
//! in one member's code from reaching a caller of another.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::activity::Activity;
use super::bid::Bid;
use crate::policy::Objective;
use crate::store::release::{self, Quota, Reach};
use crate::store::{Budget, Credit, Deferred, Loan, PoolWork, Status, Store};
use crate::telemetry::Cause;

/// A member's eviction rules and tuner are adapted to its room once the room has changed by more
/// than one part in this many. Adapting ends the tuner's period, which is too much work to do for
/// each small change.
const DRIFT: u64 = 32;

/// What a member was built with. Only the ceiling changes afterwards.
#[derive(Clone, Copy)]
pub(crate) struct MemberTerms {
    /// The room that the member can always have.
    pub(crate) floor: u64,
    /// The most room that the member may have.
    pub(crate) ceiling: u64,
    pub(crate) weighted: bool,
    pub(crate) objective: Objective,
}

pub(super) struct Member {
    pub(super) cache: Arc<dyn AnyCache>,
    pub(super) terms: MemberTerms,
    /// The floor in force. It is below `terms.floor` while the ceiling or the pool is too small.
    pub(super) floor: u64,
    /// The room that the member is moving towards. It lies between the floor and the ceiling.
    pub(super) target: u64,
    /// Whether the member has joined or woken since the last plan, so that no other member's target
    /// has made way for this one's.
    pub(super) is_unplanned: bool,
    /// Whether writes leave this member alone, because an eviction from it fell short. Pinned
    /// entries cause that, and so does a panic in the user's test for pins.
    pub(super) is_blocked: bool,
    pub(super) bid: Bid,
    /// The member's part of the activity that the pool has heard of since its last review.
    pub(super) reported: Activity,
    /// The room to which the member's rules and tuner were last adapted, or `u64::MAX` at first.
    followed: u64,
}

impl Member {
    pub(super) fn new(cache: Arc<dyn AnyCache>, terms: MemberTerms) -> Self {
        Self {
            cache,
            terms,
            floor: 0,
            target: 0,
            is_unplanned: false,
            is_blocked: false,
            bid: Bid::default(),
            reported: Activity::default(),
            followed: u64::MAX,
        }
    }

    pub(super) fn status(&self) -> &Status {
        self.cache.status()
    }

    pub(super) fn budget(&self) -> &Budget {
        self.status().budget()
    }

    pub(super) fn loan(&self) -> &Loan {
        self.budget().loan().expect("a member is built with a loan")
    }

    /// The room that the pool has lent to the member, which is the capacity of its budget.
    pub(super) fn room(&self) -> u64 {
        self.budget().capacity()
    }

    pub(super) fn unused(&self) -> u64 {
        self.room().saturating_sub(self.budget().used())
    }

    /// The room that the member could get before it reaches its ceiling.
    pub(super) fn headroom(&self) -> u64 {
        self.terms.ceiling.saturating_sub(self.room())
    }

    /// The room up to which the member may evict even from members that are within their targets.
    /// This is its floor, or its target while no plan has made way for that target.
    pub(super) fn guaranteed(&self) -> u64 {
        if self.is_unplanned { self.target } else { self.floor }
    }

    /// Defers the work of adapting the member's rules and tuner to its room, if the room has
    /// changed by more than [`DRIFT`] allows.
    pub(super) fn follow_room(&mut self, deferred: &mut Vec<PoolWork>) {
        if self.room().abs_diff(self.followed) > self.followed / DRIFT {
            self.followed = self.room();
            let status = Arc::clone(self.cache.status());
            deferred.push(Box::new(move || status.follow_capacity()));
        }
    }
}

/// A cache, whatever its keys and values are.
pub(super) trait AnyCache: Send + Sync {
    fn status(&self) -> &Arc<Status>;

    /// See [`release::has_expired`].
    fn has_expired(&self) -> bool;

    /// See [`release::release`].
    fn release(self: Arc<Self>, reach: Reach, quota: Quota, credit: &mut Credit) -> Released;
}

/// The result of evicting from a member for the pool.
pub(super) struct Released {
    /// How many entries were evicted for room. Other threads' evictions at the same time count too.
    pub(super) victims: u64,
    /// Deferred work that hands the entries to the member's listener. It must run under no lock.
    pub(super) work: PoolWork,
}

/// Runs a member's code and catches any panic, since the caller may be using a different member.
/// The panic hook has already reported the panic.
fn contain(work: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(work));
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> AnyCache for Store<K, V> {
    fn status(&self) -> &Arc<Status> {
        self.status()
    }

    fn has_expired(&self) -> bool {
        release::has_expired(self)
    }

    fn release(self: Arc<Self>, reach: Reach, quota: Quota, credit: &mut Credit) -> Released {
        let evictions = || Store::status(&self).departures(Cause::Capacity);
        let (before, mut deferred) = (evictions(), Deferred::new());
        contain(|| release::release(&self, reach, quota, credit, &mut deferred));
        let victims = evictions() - before;
        let work = Box::new(move || {
            deferred.finish(Store::status(&self), |it| contain(|| self.listener().tell(it)));
            // The cache's last handle may have been dropped meanwhile. The destructors of all its
            // entries then run here.
            contain(|| drop(self));
        });
        Released { victims, work }
    }
}
