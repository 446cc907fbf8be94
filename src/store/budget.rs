//! The one capacity that all shards draw on.
//!
//! `used` is the charge of every entry, plus the [`Credit`] in callers' hands and the *spares*. A full
//! cache pays for a new entry with the credit of the one it evicts, so with equal weights it only
//! reads here. With other weights some credit is left over. The thread keeps that as its spare, for
//! its next write, so that cores do not pass `used` back and forth.
//!
//! Credit is held under a shard's lock, or across shards by the one caller whose `turn` it is.

use crossbeam_utils::CachePadded;

use super::loan::Loan;
use crate::sync::{
    Acquire, AtomicU64, Mutex, MutexGuard, Relaxed, Release, leave_stripe, own_stripe,
};

/// The spares together are at most this part of the capacity.
const SPARE: u64 = 1024;

/// The shards' locks order every access that matters, but for those of [`Credit::surrender`].
pub(crate) struct Budget {
    used: AtomicU64,
    capacity: AtomicU64,
    /// By stripe. A cache with no weights has none.
    spares: Box<[CachePadded<AtomicU64>]>,
    /// One spare is at most the capacity, shifted right by this many bits.
    spare_shift: u32,
    turn: Mutex<()>,
    loan: Option<Box<Loan>>,
}

impl Budget {
    pub(super) fn new(capacity: u64, spares: usize, loan: Option<Loan>) -> Self {
        let spare_shift = (SPARE * spares.max(1) as u64).ilog2();
        let spares = (0..spares).map(|_| CachePadded::new(AtomicU64::new(0))).collect();
        let (used, capacity) = (AtomicU64::new(0), AtomicU64::new(capacity));
        Self { used, capacity, spares, spare_shift, turn: Mutex::new(()), loan: loan.map(Box::new) }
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
        for spare in self.spares.iter().filter(|spare| spare.load(Relaxed) > 0) {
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

    #[inline(always)]
    fn own_spare(&self) -> &AtomicU64 {
        &self.spares[own_stripe(self.spares.len())]
    }
}

/// Room that a caller has freed or reserved. What it does not spend goes back.
pub(crate) struct Credit<'a> {
    budget: &'a Budget,
    amount: u64,
}

impl<'a> Credit<'a> {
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
    /// Only a pool's ledger calls it, and no shard need be locked: the room stays in `used` until the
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

    /// Takes the thread's spare, and returns its place. The cache must have weights.
    #[inline(always)]
    pub(super) fn take_spare(&mut self) -> &'a AtomicU64 {
        let spare = self.budget.own_spare();
        if spare.load(Relaxed) > 0 {
            self.amount += spare.swap(0, Relaxed);
        }
        spare
    }

    /// Makes what is left the thread's spare, if it is small.
    #[inline]
    pub(super) fn keep_spare(&mut self, spare: &AtomicU64) {
        let most = self.budget.capacity() >> self.budget.spare_shift;
        if (1..=most).contains(&self.amount) {
            match spare.compare_exchange(0, self.amount, Relaxed, Relaxed) {
                Ok(_) => self.amount = 0,
                Err(_) => leave_stripe(),
            }
        }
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
