//! A cache's side of a pool: its capacity is on loan, and it asks for more before it evicts.
//!
//! The caches of a pool are its *members*, and *room* is capacity, in the weigher's unit. A
//! member's [`Loan`] reaches the pool through the [`Lender`] trait.
//!
//! Asking for room takes the pool's lock, so a member of a full pool must know without that lock
//! when there is nothing to ask for. The pool tells each member its [`Demand`], and tells all
//! members whether there is a [`Surplus`]. A member whose entries leave tells the pool of its
//! unused room through the same `Surplus`.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use crate::sync::{AtomicU64, Finally, Mutex, Relaxed, per_thread};
use crate::telemetry::PoolStanding;

/// Work on another member, deferred until the caller holds no lock. It does not panic.
pub(crate) type PoolWork = Box<dyn FnOnce() + Send + Sync>;

/// Names a member within its pool.
pub(crate) type MemberId = u64;

/// A pool, as one member sees it. The caller of each method holds none of that member's locks.
pub(crate) trait Lender: Send + Sync {
    /// Tries to raise the member's capacity until an entry that takes this much room fits. Returns
    /// whether it fits.
    fn lend(&self, charge: u64, deferred: &mut Vec<PoolWork>) -> bool;

    /// Reports the member's traffic, so that the pool can make a new plan when one is needed. It
    /// never waits.
    fn review(&self);

    /// The room that the member could fill without evicting its own entries: the room that no
    /// member uses, or what the member lacks of its floor (its guaranteed room) if that is more.
    /// The member's ceiling limits it.
    fn available_room(&self) -> u64;

    /// Sets the most room that the member may have.
    fn set_ceiling(&self, ceiling: u64);

    /// Makes a pool with a memory budget adopt the capacity that its governor proposes, and evicts
    /// a few of the entries that are then over that capacity. Later writes evict the rest.
    fn follow_memory(&self, deferred: &mut Vec<PoolWork>);

    /// Takes the member out of the pool.
    fn leave(&self);
}

/// When a member whose write does not fit should ask its pool for room.
#[derive(Clone, Copy)]
pub(crate) enum Demand {
    /// The member is at its ceiling, or has left the pool.
    Never = 0,
    /// The member has its share, and can only get room that no other member uses.
    IfSurplus = 1,
    /// The member is owed room, which the pool may take from other members' entries.
    Always = 2,
}

/// Whether a pool has room that any member may take, and which members hold it.
pub(crate) struct Surplus {
    /// 1 if there may be such room, and else 0. It is written under the lock of `holders`.
    exists: AtomicU64,
    /// A *scrap*: the most unused room that a member may have without being listed in `holders`.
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

    /// Takes a member off the list of holders. The caller must then read the member's unused room,
    /// and list the member again if that is over a scrap. In this order, room that the member frees
    /// meanwhile is noticed either by the caller or by the member itself.
    pub(crate) fn remove_holder(&self, member: MemberId) {
        self.holders.lock().remove(&member);
    }

    /// The holder with the next id after `previous`, wrapping round to the first.
    pub(crate) fn holder_after(&self, previous: MemberId) -> Option<MemberId> {
        let holders = self.holders.lock();
        holders.range(previous + 1..).next().or(holders.first()).copied()
    }

    /// Tells the members whether to ask for room. `has_other_room` says whether the pool has a
    /// reason to be asked besides the holders' unused room, such as room that no member has.
    pub(crate) fn publish(&self, has_other_room: bool) {
        let holders = self.holders.lock();
        self.set_exists(has_other_room || !holders.is_empty());
    }

    /// Every write to a full member reads the cache line of `exists`, so the flag is only written
    /// if it changes.
    fn set_exists(&self, exists: bool) {
        if self.exists.load(Relaxed) != u64::from(exists) {
            self.exists.store(exists.into(), Relaxed);
        }
    }
}

/// A member's link to its pool.
pub(crate) struct Loan {
    pub(crate) lender: Box<dyn Lender>,
    member: MemberId,
    surplus: Arc<Surplus>,
    /// A [`Demand`], as its number.
    demand: AtomicU64,
    /// The most room that the member may have, as the user gave it. No other access depends on its
    /// ordering, so loom need not see it.
    ceiling: std::sync::atomic::AtomicU64,
    /// A copy of the member's figures in the pool, so that metrics never wait for the pool's lock.
    share: Mutex<Option<PoolStanding>>,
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

    /// Whether a write that does not fit should ask the pool for room. The sum reaches 2 if the
    /// demand is `Always`, or if it is `IfSurplus` and a surplus exists.
    pub(super) fn may_grow(&self) -> bool {
        self.demand.load(Relaxed) + self.surplus.exists.load(Relaxed) >= Demand::Always as u64
    }

    pub(crate) fn set_demand(&self, demand: Demand) {
        self.demand.store(demand as u64, Relaxed);
    }

    /// The member's figures in the pool, or `None` once it has left.
    pub(super) fn share(&self) -> Option<PoolStanding> {
        *self.share.lock()
    }

    pub(crate) fn set_share(&self, share: Option<PoolStanding>) {
        *self.share.lock() = share;
    }

    /// Notes that the member's unused room has just risen by `freed`, to `unused`. If that took it
    /// over a scrap, the member is listed as a holder.
    pub(super) fn note_unused(&self, unused: u64, freed: u64) {
        if (unused.saturating_sub(freed)..unused).contains(&self.surplus.scrap()) {
            self.surplus.add_holder(self.member);
        }
    }
}

per_thread! {
    static IS_UNDER_LOCK: Cell<bool> = Cell::new(false);
}

/// Runs a predicate of the user's while the caller holds a shard's lock, and marks the thread for
/// [`is_under_lock`]. The mark is needed because the predicate may write to another member of a
/// pool.
pub(super) fn run_under_lock<R>(test: impl FnOnce() -> R) -> R {
    let was = IS_UNDER_LOCK.with(|flag| flag.replace(true));
    let _restore = Finally(was, |&mut was| IS_UNDER_LOCK.with(|flag| flag.set(was)));
    test()
}

/// Whether this thread is inside [`run_under_lock`]. A pool must then lock no member but the one
/// that was called, or it could deadlock: any other member could be the predicate's own cache, or
/// be locked by another thread whose predicate is waiting for that cache.
pub(crate) fn is_under_lock() -> bool {
    IS_UNDER_LOCK.with(Cell::get)
}
