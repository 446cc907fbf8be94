//! A cache's side of a pool: its capacity is on loan, and it asks for more before it evicts.
//!
//! Asking takes the pool's lock, so a member of a full pool must know without that lock when there is
//! nothing to ask for. The pool tells each member its [`Demand`], and all of them whether there is a
//! [`Surplus`]. A member whose entries leave tells the pool through the same `Surplus`.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use crate::sync::{AtomicU64, Finally, Mutex, Relaxed, per_thread};
use crate::telemetry::Share;

/// Work for another member, deferred until the caller holds no lock. It does not panic.
pub(crate) type PoolWork = Box<dyn FnOnce() + Send + Sync>;

/// Names a member within its pool.
pub(crate) type MemberId = u64;

/// A pool, as one member sees it. The caller of each method holds none of that member's locks.
pub(crate) trait Lender: Send + Sync {
    /// Tries to raise the member's capacity until this charge fits. Returns whether it does.
    fn lend(&self, charge: u64, deferred: &mut Vec<PoolWork>) -> bool;

    /// Reports the member's traffic, so that the pool can plan anew when that is due. It never waits.
    fn review(&self);

    /// The room that the member could fill at no cost to itself: what is free, or what its floor lacks.
    fn available_room(&self) -> u64;

    fn set_ceiling(&self, ceiling: u64);

    /// Makes a pool with a memory budget adopt its governor's better goal, and evicts a few of the entries that are then
    /// over. Later writes evict the rest.
    fn follow_memory(&self, deferred: &mut Vec<PoolWork>);

    fn leave(&self);
}

/// When a member whose write does not fit should ask its pool for room.
#[derive(Clone, Copy)]
pub(crate) enum Demand {
    /// The member is at its ceiling, or has left the pool.
    Never = 0,
    /// The member has its share, and can only get room that no other member uses.
    IfSurplus = 1,
    Always = 2,
}

/// Whether a pool has room that any member may take, and which members hold it.
pub(crate) struct Surplus {
    /// 1 if there may be such room, and else 0. It is written under the lock of `holders`.
    exists: AtomicU64,
    /// The unused room that a member may keep to itself.
    scrap: AtomicU64,
    /// Every member with more than a scrap of unused room, and some that have filled theirs since.
    /// No other lock is taken under this one.
    holders: Mutex<BTreeSet<MemberId>>,
}

impl Surplus {
    pub(crate) fn new() -> Self {
        let holders = Mutex::new(BTreeSet::new());
        Self { exists: AtomicU64::new(0), scrap: AtomicU64::new(0), holders }
    }

    pub(crate) fn scrap(&self) -> u64 {
        self.scrap.load(Relaxed)
    }

    pub(crate) fn set_scrap(&self, scrap: u64) {
        self.scrap.store(scrap, Relaxed);
    }

    pub(crate) fn add_holder(&self, member: MemberId) {
        let mut holders = self.holders.lock();
        holders.insert(member);
        self.set_exists(true);
    }

    /// Takes a member off the list. The caller then reads its unused room, and adds it again if need be.
    /// In that order, room that the member frees meanwhile is seen by one of the two.
    pub(crate) fn remove_holder(&self, member: MemberId) {
        self.holders.lock().remove(&member);
    }

    /// The holder that follows `previous`, in a circle.
    pub(crate) fn holder_after(&self, previous: MemberId) -> Option<MemberId> {
        let holders = self.holders.lock();
        holders.range(previous + 1..).next().or(holders.first()).copied()
    }

    /// Tells the members whether to ask. `has_other_room` is of room that no holder has.
    pub(crate) fn publish(&self, has_other_room: bool) {
        let holders = self.holders.lock();
        self.set_exists(has_other_room || !holders.is_empty());
    }

    /// Every write to a full member reads this cache line, so it is only written if it changes.
    fn set_exists(&self, exists: bool) {
        if self.exists.load(Relaxed) != u64::from(exists) {
            self.exists.store(exists.into(), Relaxed);
        }
    }
}

pub(crate) struct Loan {
    pub(crate) lender: Box<dyn Lender>,
    member: MemberId,
    surplus: Arc<Surplus>,
    /// A [`Demand`].
    demand: AtomicU64,
    /// The member's ceiling as the user gave it. It orders nothing, so loom need not see it.
    ceiling: std::sync::atomic::AtomicU64,
    /// A copy of the member's standing, so that metrics never wait for the pool's lock.
    share: Mutex<Option<Share>>,
}

impl Loan {
    pub(crate) fn new(
        lender: Box<dyn Lender>,
        member: MemberId,
        surplus: Arc<Surplus>,
        ceiling: u64,
    ) -> Self {
        let demand = AtomicU64::new(Demand::Always as u64);
        Self { lender, member, surplus, demand, ceiling: ceiling.into(), share: Mutex::new(None) }
    }

    pub(super) fn ceiling(&self) -> u64 {
        self.ceiling.load(Relaxed)
    }

    /// Evicts what is over the new ceiling before it returns.
    pub(super) fn set_ceiling(&self, ceiling: u64) {
        self.ceiling.store(ceiling, Relaxed);
        self.lender.set_ceiling(ceiling);
    }

    pub(super) fn may_grow(&self) -> bool {
        self.demand.load(Relaxed) + self.surplus.exists.load(Relaxed) >= Demand::Always as u64
    }

    pub(crate) fn set_demand(&self, demand: Demand) {
        self.demand.store(demand as u64, Relaxed);
    }

    /// `None` once the member has left.
    pub(super) fn share(&self) -> Option<Share> {
        *self.share.lock()
    }

    pub(crate) fn set_share(&self, share: Option<Share>) {
        *self.share.lock() = share;
    }

    /// Notes that the member's unused room has just risen by `freed`.
    pub(super) fn note_unused(&self, unused: u64, freed: u64) {
        if (unused.saturating_sub(freed)..unused).contains(&self.surplus.scrap()) {
            self.surplus.add_holder(self.member);
        }
    }
}

per_thread! {
    static IS_UNDER_LOCK: Cell<bool> = Cell::new(false);
}

/// Runs a test of the user's under a shard's lock. The test may write to another member of a pool.
pub(super) fn run_under_lock<R>(test: impl FnOnce() -> R) -> R {
    let was = IS_UNDER_LOCK.with(|flag| flag.replace(true));
    let _restore = Finally(was, |&mut was| IS_UNDER_LOCK.with(|flag| flag.set(was)));
    test()
}

/// Whether this thread is in such a test. A pool must then lock no member but the one that was called:
/// any other could be the test's own cache, or be held by a test that is waiting for that cache.
pub(crate) fn is_under_lock() -> bool {
    IS_UNDER_LOCK.with(Cell::get)
}
