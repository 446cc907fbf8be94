//! The one capacity that all shards draw on.
//!
//! `used` is the charge of every entry, plus the [`Credit`] in callers' hands and the *spares*. A full
//! cache pays for a new entry with the credit of the one it evicts, so with equal weights it only
//! reads here. With other weights some credit is left over. The thread keeps that as its spare, for
//! its next write, so that cores do not pass `used` back and forth.
//!
//! Credit is held under a shard's lock, or across shards by the one caller whose `turn` it is.

use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use super::loan::Loan;
use super::memory::Governor;
use crate::meter::Meter;
use crate::sync::{
    Acquire, AtomicU64, Mutex, MutexGuard, Relaxed, Release, leave_stripe, own_stripe,
};

/// The spares together are at most this part of the capacity.
const SPARE: u64 = 1024;

/// The shards' locks order every access that matters, but for those of [`Credit::surrender`].
pub(crate) struct Budget {
    used: AtomicU64,
    capacity: AtomicU64,
    /// By stripe. They are made when a cache with weights first has room left over.
    spares: OnceLock<Box<[CachePadded<AtomicU64>]>>,
    /// Their number: a power of two, or 0 in a cache with no weights.
    spare_count: u32,
    /// One spare is at most the capacity, shifted right by this many bits.
    spare_shift: u32,
    turn: Mutex<()>,
    loan: Option<Box<Loan>>,
    governor: Option<Arc<Governor>>,
    meter: Arc<Meter>,
}

/// Where a cache's capacity comes from.
pub(crate) struct Funding {
    pub(crate) capacity: u64,
    /// Present in a pool.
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

    /// The cache's own heap.
    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// The cache must have no weights.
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

    #[inline(never)]
    fn give_back(&self, room: u64) {
        let used = self.used.fetch_sub(room, Relaxed) - room;
        self.loan().inspect(|loan| loan.note_unused(self.capacity().saturating_sub(used), room));
    }

    /// It first takes the spares back.
    pub(crate) fn used(&self) -> u64 {
        for spare in self.spares().iter().filter(|spare| spare.load(Relaxed) > 0) {
            self.give_back(spare.swap(0, Relaxed));
        }
        self.used.load(Relaxed)
    }

    /// The right to take room from any shard. Take it before a shard's lock, never after.
    pub(crate) fn turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// To lower it the caller has the turn, and then visits every shard's lock so that all see the change.
    pub(crate) fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
    }

    #[inline]
    pub(crate) fn credit(&self) -> Credit<'_> {
        Credit { budget: self, amount: 0 }
    }

    /// `None` while there are no spares.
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

/// The room that a write saw before it evicted. Most writes then pay with one change to their thread's spare, where a
/// [`Credit`] would first take the spare and later put it back.
pub(super) struct Quote<'a> {
    budget: &'a Budget,
    spare: Option<&'a AtomicU64>,
    in_spare: u64,
    /// The spare and the free room together. It is only a guide: [`Self::pay`] takes what is really there.
    pub(super) room: u64,
}

impl Quote<'_> {
    /// Pays a charge with that of the victims, `freed`, and the quoted room. Returns false, and gives `freed` back, if
    /// other threads have taken the room since.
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

/// Room that a caller has freed or reserved. What it does not spend goes back.
pub(crate) struct Credit<'a> {
    budget: &'a Budget,
    amount: u64,
}

impl Credit<'_> {
    /// Keeps the charge of an entry that has left.
    #[inline]
    pub(super) fn earn(&mut self, charge: u64) {
        self.amount += charge;
    }

    /// Whether there is this much, after taking what is missing from the free room.
    #[inline]
    pub(super) fn covers(&mut self, charge: u64) -> bool {
        if charge > self.amount {
            let missing = charge - self.amount;
            // In a full cache there is no free room, and one look shows that.
            if self.budget.free() < missing || !self.budget.take(missing) {
                return false;
            }
            self.amount = charge;
        }
        true
    }

    /// What it has, after taking free room up to this much in all.
    pub(crate) fn up_to(&mut self, most: u64) -> u64 {
        let free = self.budget.capacity().saturating_sub(self.budget.used());
        self.covers(most.min(self.amount.saturating_add(free)));
        self.amount.min(most)
    }

    pub(super) fn amount(&self) -> u64 {
        self.amount
    }

    /// Lowers the capacity by up to this much, out of the credit and the free room. Returns by how much.
    /// Calls never overlap, and no shard need be locked: the room stays in `used` until the
    /// capacity is lower, so a write that finds it gone from there also finds the new capacity.
    pub(crate) fn surrender(mut self, most: u64) -> u64 {
        let room = self.up_to(most);
        self.budget.set_capacity(self.budget.capacity() - room);
        self.budget.used.fetch_sub(room, Release);
        self.amount -= room;
        room
    }

    /// Pays for an entry with the charge of the one that it displaced, and the credit for the rest.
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

    /// Makes what is left the thread's spare, if it is small and the cache has weights.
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

    /// Gives back what is left.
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
