//! The one capacity that all shards draw on.
//!
//! *Room* is capacity, in the weigher's unit. An entry's *charge* is the room that it takes: its
//! weight, but at least 1. The [`Budget`] counts the room that is taken:
//!
//! ```text
//! used = the charges of all entries + the credit that callers hold + the spares
//! free = capacity - used
//! ```
//!
//! A [`Credit`] is room that a caller has freed or reserved and not yet spent. A full cache pays
//! for a new entry with the charge of the entry that it evicts, so with equal weights a write only
//! reads the budget. With unequal weights some credit is left over. The thread keeps that as its
//! *spare*, for its next write, so that cores do not pass the cache line of `used` back and forth.
//!
//! The *turn* is a mutex that lets one caller at a time take room from all shards. A writer holds
//! credit only under its shard's lock, unless it has the turn.

use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use super::loan::Loan;
use super::memory::Governor;
use crate::meter::Meter;
use crate::sync::{
    Acquire, AtomicU64, Mutex, MutexGuard, Relaxed, Release, leave_stripe, own_stripe,
};

/// The spares together are at most `capacity / SPARE`.
const SPARE: u64 = 1024;

/// A cache's capacity, and how much of it is taken.
///
/// Most accesses to the atomics are relaxed, because the shards' locks order every access that
/// matters. The exception is [`Credit::surrender`], which needs no shard's lock: it lowers `used`
/// with `Release`, and [`Budget::take`] reads that with `Acquire`.
pub(crate) struct Budget {
    used: AtomicU64,
    capacity: AtomicU64,
    /// The spares. A thread uses the one at its *stripe*, an index that it keeps until it meets
    /// another thread there, so in practice each thread has its own. They are allocated when a
    /// cache with weights first has room left over.
    spares: OnceLock<Box<[CachePadded<AtomicU64>]>>,
    /// The number of spares: a power of two, or 0 in a cache with no weights.
    spare_count: u32,
    /// One spare is at most `capacity >> spare_shift`.
    spare_shift: u32,
    turn: Mutex<()>,
    loan: Option<Box<Loan>>,
    governor: Option<Arc<Governor>>,
    meter: Arc<Meter>,
}

/// Where a cache's capacity comes from.
pub(crate) struct Funding {
    pub(crate) capacity: u64,
    /// Present if the cache is a member of a pool.
    pub(crate) loan: Option<Loan>,
    /// Present if the cache or its pool has a memory budget.
    pub(crate) governor: Option<Arc<Governor>>,
    pub(crate) meter: Arc<Meter>,
}

impl Funding {
    /// The bytes that the cache's tuner may take, if there is a memory budget.
    pub(crate) fn tuner_allowance(&self) -> Option<u64> {
        tuner_allowance(self.governor.as_deref(), self.loan.as_ref())
    }
}

fn tuner_allowance(governor: Option<&Governor>, loan: Option<&Loan>) -> Option<u64> {
    Some(governor?.tuner_allowance(loan.map_or(u64::MAX, Loan::ceiling)))
}

impl Budget {
    pub(super) fn new(Funding { capacity, loan, governor, meter }: Funding, spares: usize) -> Self {
        let budget = Self {
            used: AtomicU64::new(0),
            capacity: AtomicU64::new(capacity),
            spares: OnceLock::new(),
            spare_count: spares as u32,
            spare_shift: (SPARE * spares.max(1) as u64).ilog2(),
            turn: Mutex::new(()),
            loan: loan.map(Box::new),
            governor,
            meter,
        };
        if cfg!(checache_loom) {
            // loom cannot see that a `OnceLock` orders the making of its atomics before their use.
            budget.make_spares();
        }
        budget
    }

    #[cold]
    fn make_spares(&self) {
        self.spares.get_or_init(|| {
            let spares: Box<[_]> = (0..self.spare_count).map(|_| CachePadded::default()).collect();
            self.meter.add_for_good(size_of_val(&*spares));
            spares
        });
    }

    #[inline]
    fn spares(&self) -> &[CachePadded<AtomicU64>] {
        self.spares.get().map_or(&[], |spares| spares)
    }

    /// `None` unless the cache or its pool has a memory budget.
    #[inline]
    pub(crate) fn governor(&self) -> Option<&Governor> {
        self.governor.as_deref()
    }

    /// See [`Funding::tuner_allowance`].
    pub(super) fn tuner_allowance(&self) -> Option<u64> {
        tuner_allowance(self.governor(), self.loan())
    }

    /// The meter of the heap that the cache takes for itself.
    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// Whether a new entry needs a victim: no room is free, and no pool is to be asked for any. The
    /// cache must have no weights, since room in the spares counts as used here.
    #[inline]
    pub(super) fn is_used_up(&self) -> bool {
        self.used.load(Relaxed) >= self.capacity() && !self.may_grow()
    }

    /// `None` outside a pool.
    #[inline]
    pub(crate) fn loan(&self) -> Option<&Loan> {
        self.loan.as_deref()
    }

    /// Whether to ask a pool for room before evicting.
    #[inline]
    pub(super) fn may_grow(&self) -> bool {
        self.loan().is_some_and(Loan::may_grow)
    }

    #[inline]
    fn free(&self) -> u64 {
        self.capacity().saturating_sub(self.used.load(Relaxed))
    }

    /// Takes this much of the free room, if there is as much.
    #[inline(never)]
    fn take(&self, room: u64) -> bool {
        let take = |used: u64| used.checked_add(room).filter(|&sum| sum <= self.capacity());
        let Ok(used) = self.used.fetch_update(Acquire, Relaxed, take) else { return false };
        // A pool may have taken the room since the capacity was read: see `Credit::surrender`.
        let is_still_free = used + room <= self.capacity();
        if !is_still_free {
            self.give_back(room);
        }
        is_still_free
    }

    /// Returns room to the free room. A pool hears of it, so that other members can claim it.
    #[inline(never)]
    fn give_back(&self, room: u64) {
        let used = self.used.fetch_sub(room, Relaxed) - room;
        self.loan().inspect(|loan| loan.note_unused(self.capacity().saturating_sub(used), room));
    }

    /// The room that is taken by entries and by credit. The spares are returned to the free room
    /// first, so some callers call this only for that effect.
    pub(crate) fn used(&self) -> u64 {
        for spare in self.spares().iter().filter(|spare| spare.load(Relaxed) > 0) {
            self.give_back(spare.swap(0, Relaxed));
        }
        self.used.load(Relaxed)
    }

    /// Waits for the turn, which is the right to take room from any shard. It must be taken before
    /// a shard's lock, never after.
    pub(crate) fn turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Sets the capacity, and evicts nothing. A caller that lowers it must have the turn, and must
    /// then lock each shard once, so that all writers see the change. [`Credit::surrender`] lowers
    /// it safely without that.
    pub(crate) fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
    }

    /// An empty credit.
    #[inline]
    pub(crate) fn credit(&self) -> Credit<'_> {
        Credit { budget: self, amount: 0 }
    }

    /// This thread's spare, or `None` while the spares have not been allocated.
    #[inline(always)]
    fn own_spare(&self) -> Option<&AtomicU64> {
        let spares = self.spares();
        spares.get(own_stripe(spares.len())).map(|spare| &**spare)
    }

    /// The most that one thread keeps as its spare.
    #[inline(always)]
    fn largest_spare(&self) -> u64 {
        self.capacity() >> self.spare_shift
    }

    /// Looks at the room that this thread could spend now, and takes none of it.
    #[inline(always)]
    pub(super) fn quote(&self) -> Quote<'_> {
        let spare = self.own_spare();
        let in_spare = spare.map_or(0, |spare| spare.load(Relaxed));
        Quote { budget: self, spare, in_spare, room: in_spare.wrapping_add(self.free()) }
    }
}

/// The room that a write saw before it evicted. With a quote, most writes pay with one atomic
/// change to their thread's spare, whereas a [`Credit`] would first take the spare and later put it
/// back.
pub(super) struct Quote<'a> {
    budget: &'a Budget,
    spare: Option<&'a AtomicU64>,
    /// What the thread's spare held.
    in_spare: u64,
    /// The spare and the free room together. This is only a guide: [`Self::pay`] takes what is
    /// really there.
    pub(super) room: u64,
}

impl Quote<'_> {
    /// Pays for a new entry's `charge` out of `freed`, which is the charge of its victims, and the
    /// quoted room. If other threads have taken that room since the quote, it returns false, and
    /// `freed` becomes free room.
    #[inline(always)]
    pub(super) fn pay(self, charge: u64, freed: u64) -> bool {
        #[inline(never)]
        fn with_credit(budget: &Budget, charge: u64, freed: u64) -> bool {
            let mut credit = Credit { budget, amount: freed };
            credit.take_spare();
            let is_covered = credit.covers(charge);
            if is_covered {
                credit.pay(charge, 0);
                credit.keep_spare();
            }
            is_covered
        }
        let Self { budget, spare, in_spare, .. } = self;
        let is_paid = (in_spare + freed).checked_sub(charge).is_some_and(|left| match spare {
            Some(spare) => {
                left <= budget.largest_spare()
                    && spare.compare_exchange(in_spare, left, Relaxed, Relaxed).is_ok()
            }
            None => left == 0,
        });
        is_paid || with_credit(budget, charge, freed)
    }
}

/// Room that a caller has freed or reserved. It counts as used until the credit is dropped, when
/// whatever was not spent becomes free room.
pub(crate) struct Credit<'a> {
    budget: &'a Budget,
    amount: u64,
}

impl Credit<'_> {
    /// Adds the charge of an entry that has left to the credit.
    #[inline]
    pub(super) fn earn(&mut self, charge: u64) {
        self.amount += charge;
    }

    /// Whether the credit covers `charge`, after taking what is missing from the free room. If the
    /// free room is too small, none of it is taken.
    #[inline]
    pub(super) fn covers(&mut self, charge: u64) -> bool {
        if charge > self.amount {
            let missing = charge - self.amount;
            // A full cache has no free room, and a plain read shows that without an atomic update.
            if self.budget.free() < missing || !self.budget.take(missing) {
                return false;
            }
            self.amount = charge;
        }
        true
    }

    /// Takes free room until the credit has `most` or no room is free. Returns the credit's amount,
    /// but no more than `most`.
    pub(crate) fn up_to(&mut self, most: u64) -> u64 {
        let free = self.budget.capacity().saturating_sub(self.budget.used());
        self.covers(most.min(self.amount.saturating_add(free)));
        self.amount.min(most)
    }

    pub(super) fn amount(&self) -> u64 {
        self.amount
    }

    /// Lowers the capacity by up to `most`, out of the credit and the free room. Returns by how
    /// much. Calls must not overlap.
    ///
    /// No shard need be locked. The room stays in `used` until the capacity has been lowered, and
    /// is then subtracted with `Release`. A write that sees the lower `used` in [`Budget::take`]
    /// therefore also sees the lower capacity.
    pub(crate) fn surrender(mut self, most: u64) -> u64 {
        let room = self.up_to(most);
        self.budget.set_capacity(self.budget.capacity() - room);
        self.budget.used.fetch_sub(room, Release);
        self.amount -= room;
        room
    }

    /// Pays for an entry's `charge` out of `displaced`, the charge of the entry whose place it
    /// took, and out of the credit. The two together must cover it, and any rest stays in the
    /// credit.
    #[inline]
    pub(super) fn pay(&mut self, charge: u64, displaced: u64) {
        self.amount = self.amount + displaced - charge;
    }

    /// Adds the thread's spare to the credit.
    #[inline(always)]
    pub(super) fn take_spare(&mut self) {
        if let Some(spare) = self.budget.own_spare().filter(|spare| spare.load(Relaxed) > 0) {
            self.amount += spare.swap(0, Relaxed);
        }
    }

    /// Makes the rest of the credit the thread's spare, if it is small and the cache has weights.
    /// If that spare is not empty, another thread shares the stripe, so this thread moves to
    /// another stripe.
    #[inline]
    pub(super) fn keep_spare(&mut self) {
        let budget = self.budget;
        if budget.spare_count == 0 || !(1..=budget.largest_spare()).contains(&self.amount) {
            return;
        }
        if budget.spares().is_empty() {
            budget.make_spares();
        }
        let keep =
            |spare: &AtomicU64| spare.compare_exchange(0, self.amount, Relaxed, Relaxed).is_ok();
        if budget.own_spare().is_some_and(keep) { self.amount = 0 } else { leave_stripe() }
    }

    /// Returns the rest of the credit to the free room.
    #[inline]
    pub(super) fn settle(&mut self) {
        if self.amount > 0 {
            self.budget.give_back(std::mem::take(&mut self.amount));
        }
    }
}

impl Drop for Credit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.settle();
    }
}
