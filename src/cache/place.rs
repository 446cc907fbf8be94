//! Placing a write in its shard, and the evictions that pay for it.
//!
//! An entry is placed under its shard's lock alone when the cache has room, or when the shard can
//! spare the victims. Otherwise the caller takes the budget's turn, gathers room from the longest
//! shards, and comes back with it. Shards of equal length have equal characteristic times, so
//! together they evict as one cache would.

use super::budget::Credit;
use super::expiry::cause_at;
use super::inner::{Inner, Locked, State};
use super::outbox::Outbox;
use super::write::{Admission, Author, Write};
use crate::shard::{Found, Part, Shard, charge};
use crate::sync::{Relaxed, yield_now};
use crate::telemetry::Cause;

/// A shard takes room from others once it is this part shorter than they are. Any stricter, and
/// removals would keep room moving.
const SLACK: u64 = 16;
/// An entry over this part of its shard's contents is paid for by all shards.
const BULKY: u64 = 8;

enum Placed {
    Done(Option<Admission>),
    NeedsRoom,
}

/// Whether a shard of an unweighted cache is long enough to pay for its own entries.
#[inline(always)]
pub(super) fn has_its_share<K, V>(shard: &Shard<K, V>) -> bool {
    let len = shard.len() as u64;
    len > 0 && len + len / SLACK + 1 >= shard.share()
}

impl<K: Eq, V> Inner<K, V> {
    #[inline(always)]
    pub(super) fn store_locked(
        &self,
        mut locked: Locked<K, V>,
        author: &mut impl Author<K, V>,
        write: &mut Write<V>,
        outbox: &mut Outbox<K, V>,
    ) -> Option<Admission> {
        let placed = self.place(&mut locked, author, write, &mut self.budget.credit(), outbox);
        drop(locked);
        match placed {
            Placed::Done(admission) => admission,
            Placed::NeedsRoom => self.store_with_turn(author, write, outbox),
        }
    }

    #[inline(always)]
    fn place(
        &self,
        locked: &mut Locked<K, V>,
        author: &mut impl Author<K, V>,
        write: &mut Write<V>,
        credit: &mut Credit,
        outbox: &mut Outbox<K, V>,
    ) -> Placed {
        let (gauges, state) = (locked.beside(), locked.write());
        let (hash, charge) = (write.hash, charge(write.weight));
        if !author.may_write(hash, &mut state.flights, outbox) {
            return Placed::Done(None);
        }
        let pointer = match state.shard.find(hash, author.key()) {
            Found::Absent(pointer) => pointer,
            Found::Entry(slot) => {
                if self.replace((state, slot), author, write, credit, outbox) {
                    gauges.measure(&state.shard);
                    return Placed::Done(Some(Admission::Stored));
                }
                if charge <= self.budget.capacity() && !self.can_spare(state, charge) {
                    return Placed::NeedsRoom;
                }
                let hash = state.shard.entry(slot).hash();
                self.displace((state, slot), write, credit, outbox);
                gauges.measure(&state.shard);
                state.shard.pointer(hash)
            }
        };
        if charge > self.budget.capacity() {
            state.counts.too_heavy += 1;
            return Placed::Done(Some(Admission::TooHeavy));
        }
        let qualified = write.part.or_else(|| state.shard.qualifies(pointer).then_some(Part::Main));
        let part = if credit.covers(charge) {
            qualified.unwrap_or_else(|| state.shard.part_with_room())
        } else {
            state.shard.press();
            if qualified.is_none() && !state.shard.window_takes(charge) {
                state.counts.not_qualified += 1;
                return Placed::Done(Some(Admission::NotQualified));
            }
            let part = qualified.unwrap_or(Part::Window);
            let paid = self.can_spare(state, charge)
                && loop {
                    if !self.evict(state, (part, charge), write.now, credit, outbox) {
                        break false;
                    }
                    if credit.covers(charge) {
                        break true;
                    }
                };
            if !paid {
                write.part = Some(part);
                gauges.measure(&state.shard);
                return Placed::NeedsRoom;
            }
            part
        };
        let entry = (author.take_key(state), write.value.take().expect("a write is placed once"));
        let slot = state.shard.insert((hash, pointer), entry, write.weight, part);
        credit.spend(charge);
        state.shard.set_deadline(slot, write.deadline);
        state.shard.tidy();
        state.counts.admissions += 1;
        write.count = Some(state.counts.admissions);
        gauges.measure(&state.shard);
        Placed::Done(Some(Admission::Stored))
    }

    /// Replaces an entry where it stands, if that takes no eviction.
    #[inline]
    fn replace(
        &self,
        (state, slot): (&mut State<K, V>, u32),
        author: &mut impl Author<K, V>,
        write: &mut Write<V>,
        credit: &mut Credit,
        outbox: &mut Outbox<K, V>,
    ) -> bool {
        let (old, new) = (charge(state.shard.weight_of(slot)), charge(write.weight));
        if new > self.budget.capacity() || !credit.covers(new.saturating_sub(old)) {
            return false;
        }
        let cause = cause_at(Some(write.now), state.shard.due(slot), Cause::Replaced);
        let entry = (author.take_key(state), write.value.take().expect("a write is placed once"));
        let (key, value) = state.shard.replace(slot, entry, write.weight);
        credit.earn(old);
        credit.spend(new);
        state.shard.set_deadline(slot, write.deadline);
        state.counts.departures[cause as usize] += 1;
        state.counts.admissions += 1;
        write.count = Some(state.counts.admissions);
        outbox.depart(key, value, cause);
        true
    }

    /// Removes the entry that a write replaces. The write inherits its place.
    #[cold]
    fn displace(
        &self,
        (state, slot): (&mut State<K, V>, u32),
        write: &mut Write<V>,
        credit: &mut Credit,
        outbox: &mut Outbox<K, V>,
    ) {
        write.part = write.part.or(Some(state.shard.entry(slot).part()));
        let cause = cause_at(Some(write.now), state.shard.due(slot), Cause::Replaced);
        self.expel((state, slot), cause, credit, outbox);
    }

    /// Whether a shard should pay for an entry of this charge by itself.
    #[inline]
    fn can_spare(&self, state: &State<K, V>, charge: u64) -> bool {
        let len = state.shard.len() as u64;
        if self.weigher.is_none() {
            return has_its_share(&state.shard);
        }
        let other = self.shards.beside(state.counts.admissions as usize % self.shards.len());
        let balanced = other.len.load(Relaxed) <= len + len / SLACK + 1;
        self.shards.len() == 1 || (balanced && charge <= state.shard.weight().max(len) / BULKY)
    }

    #[cold]
    fn store_with_turn(
        &self,
        author: &mut impl Author<K, V>,
        write: &mut Write<V>,
        outbox: &mut Outbox<K, V>,
    ) -> Option<Admission> {
        let _turn = self.budget.turn();
        let (at, charge) = (self.shard_of(write.hash), charge(write.weight));
        let mut credit = self.budget.credit();
        let mut locked = self.shards.lock(at);
        if !author.may_write(write.hash, &mut locked.write().flights, outbox) {
            return None;
        }
        if let Found::Entry(slot) = locked.shard.find(write.hash, author.key()) {
            self.displace((locked.write(), slot), write, &mut credit, outbox);
            locked.beside().measure(&locked.shard);
        }
        drop(locked);
        // The key was present when this write began, or else it has its part already.
        write.part = write.part.or(Some(Part::Main));
        while charge <= self.budget.capacity() && !credit.covers(charge) {
            self.evict_from_longest(write.now, &mut credit, outbox);
        }
        let mut locked = self.shards.lock(at);
        let placed = self.place(&mut locked, author, write, &mut credit, outbox);
        credit.settle();
        match placed {
            Placed::Done(admission) => admission,
            Placed::NeedsRoom => unreachable!("the credit covers the entry"),
        }
    }
}

impl<K, V> Inner<K, V> {
    /// Evicts one entry, if the shard has any, for a newcomer of this part and charge.
    #[inline(always)]
    fn evict(
        &self,
        state: &mut State<K, V>,
        (part, charge): (Part, u64),
        now: u64,
        credit: &mut Credit,
        outbox: &mut Outbox<K, V>,
    ) -> bool {
        let (slot, cause) = match state.shard.expired(now) {
            Some(slot) => (Some(slot), Cause::Expired),
            None => (state.shard.victim(part, charge), Cause::Capacity),
        };
        slot.map(|slot| self.expel((state, slot), cause, credit, outbox)).is_some()
    }

    /// The caller has the turn, and holds no shard's lock.
    pub(super) fn evict_from_longest(
        &self,
        now: u64,
        credit: &mut Credit,
        outbox: &mut Outbox<K, V>,
    ) {
        if self.expiry.is_sweep_due(now) {
            return self.collect_expired_if_due(now, outbox);
        }
        let longest =
            (0..self.shards.len()).max_by_key(|&at| self.shards.beside(at).len.load(Relaxed));
        let mut locked = self.shards.lock(longest.expect("a cache has a shard"));
        let evicted = self.shrink(&mut locked, |state, _| {
            state.shard.press();
            self.evict(state, (Part::Main, 0), now, credit, outbox)
        });
        drop(locked);
        if !evicted {
            // The room is in the hands of a caller that is about to place its entry.
            yield_now();
        }
    }
}
