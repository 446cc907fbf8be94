//! One shard: its entries, their eviction order, the meta-caches and the deadlines. A shard has no
//! locks and reads no real clock.
//!
//! A shard has no capacity of its own. The store tells it when to evict, so that *room* (unused
//! capacity) in any shard can serve any key. Each entry has a *slot*, a number by which the shard's
//! parts refer to it:
//!
//! | Part | Knows |
//! |---|---|
//! | `tables` | Each key's slot, and the meta-caches |
//! | `order` | Which entry is evicted next |
//! | `deadlines` | When each entry expires |
//! | `groups` | A fingerprint of each entry's group |
//! | `slab` | The entry in each slot |
//!
//! This file has the methods that only read a shard. Hits and misses are in `requests`, and inserts
//! and removals in `writes`. These words recur:
//!
//! - A *stage* is one meta-cache of k-LRU. A *pointer* is the record that the meta-caches keep of a
//!   key with no value.
//! - The *main part* holds the entries whose keys have qualified, and the *window* holds the
//!   others. A pinned entry is *parked* outside both.
//! - An entry's *charge* is what it takes of the capacity: its weight, but at least 1.
//! - A slot is *near* if it is in the first chunk of the shard's columns. A method whose name ends
//!   in `_near` is a short form that serves only such slots.
//!
//! The only code of the user's that a shard runs is the comparison of keys, and the shard changes
//! nothing while that runs.

mod ages;
mod bucket;
mod column;
mod deadlines;
mod dues;
mod entry;
mod groups;
mod hand;
mod hints;
mod index;
mod marks;
mod order;
mod queue;
mod rules;
mod scale;
mod slab;
mod table;
mod tables;
mod weights;

// These modules add methods to `Shard`.
mod counted;
mod memory;
mod moving;
mod requests;
mod upkeep;
mod writes;

use std::sync::Arc;

use equivalent::Equivalent;

pub(crate) use deadlines::{Deadline, NEVER};
pub(crate) use entry::{Entry, charge};
pub(crate) use hints::Hints;
pub(crate) use index::Vacancy;
pub(crate) use marks::DROPPED_BITS;
pub(crate) use moving::Moving;
pub(crate) use order::{Part, WARMING};
pub(crate) use rules::{Rules, SLACK, Shape};
pub(crate) use writes::Metadata;

use crate::meter::Account;
use crate::policy::Worth;
use deadlines::Deadlines;
use dues::Standing;
use groups::Groups;
use order::EvictionOrder;
use slab::Slab;
use tables::Tables;

pub(crate) struct Shard<K, V> {
    tables: Tables,
    slab: Slab<K, V>,
    order: EvictionOrder,
    deadlines: Option<Box<Deadlines>>,
    groups: Option<Box<Groups>>,
    rules: Rules,
    /// Whether the cache has run out of room since it was last emptied or enlarged.
    full: bool,
    /// A running mean of the bits of the known costs as `f32`, which is about their geometric mean.
    typical_cost: Option<u32>,
    hints: Arc<Hints>,
    /// Where the shard reports the size of its heap. `None` in a shard that the estimator runs,
    /// since the estimator counts that memory itself.
    account: Option<Account>,
}

/// An entry that a lookup has found, with all that a hit needs to know of it.
pub(crate) struct Sighting<'a, K, V> {
    pub(crate) slot: u32,
    pub(crate) entry: &'a Entry<K, V>,
    pub(crate) weight: u64,
    pub(crate) worth: Worth,
}

impl<K, V> Shard<K, V> {
    #[inline]
    pub(crate) fn len(&self) -> u64 {
        self.slab.len().into()
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.slab.weight()
    }

    #[inline]
    pub(crate) fn is_weighted(&self) -> bool {
        self.rules.shape.weighted
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.full
    }

    /// Whether the next insert is sampled for the shard's running statistics. Every insert is until
    /// the cache is full, and only a few are after that.
    #[inline]
    pub(crate) fn samples_next_insert(&self) -> bool {
        !self.full || self.slab.samples_next()
    }

    /// Whether the shard keeps an exact order, which every hit changes.
    pub(crate) fn is_exact(&self) -> bool {
        self.order.is_exact()
    }

    pub(crate) fn hints(&self) -> Arc<Hints> {
        Arc::clone(&self.hints)
    }

    pub(crate) fn is_used(&self, slot: u32) -> bool {
        self.slab.try_get(slot).is_some()
    }

    #[inline]
    pub(crate) fn entry(&self, slot: u32) -> &Entry<K, V> {
        self.slab.get(slot)
    }

    #[inline]
    pub(crate) fn weight_of(&self, slot: u32) -> u64 {
        self.slab.weight_of(slot)
    }

    /// The weight that the user's weigher gave an entry: `weight` without the
    /// [overhead](Shape::overhead) that a memory budget adds.
    #[inline]
    pub(crate) fn declared(&self, weight: u64) -> u64 {
        weight - self.rules.shape.overhead
    }

    #[inline]
    pub(crate) fn cost_of(&self, slot: u32) -> Option<f32> {
        self.slab.cost_of(slot)
    }

    pub(crate) fn part_of(&self, slot: u32) -> Part {
        self.order.part(slot)
    }

    /// The meta-caches that hold an entry's key, as bits.
    #[inline]
    pub(crate) fn stages_of(&self, slot: u32) -> u8 {
        let entry = self.entry(slot);
        self.tables.of(entry.hash()).held(entry.marks())
    }

    /// The meta-caches that hold a key with no entry, as bits.
    pub(crate) fn stages_at(&self, vacancy: &Vacancy) -> u8 {
        self.tables.of(vacancy.hash).held(vacancy.marks)
    }

    #[inline]
    pub(crate) fn deadline(&self, slot: u32) -> Deadline {
        self.deadlines.as_ref().map_or(Deadline::NONE, |it| it.get(slot))
    }

    #[inline]
    pub(crate) fn has_deadlines(&self) -> bool {
        self.deadlines.is_some()
    }

    /// A lower bound on the entries' deadlines: no entry expires before this time.
    #[inline]
    pub(crate) fn earliest_deadline(&self) -> u64 {
        self.deadlines.as_ref().map_or(NEVER, |it| it.earliest())
    }

    #[inline]
    pub(crate) fn is_expired(&self, slot: u32, now: u64) -> bool {
        self.deadlines.as_ref().is_some_and(|it| it.earliest() <= now && it.expiry(slot) <= now)
    }

    /// Whether an entry is known not to have expired, by a test that calls nothing out of line.
    /// After a false, only [`Self::is_expired`] can tell.
    #[inline(always)]
    pub(crate) fn is_surely_live(&self, slot: u32, now: u64) -> bool {
        let is_live = |it: &Deadlines| it.earliest() > now || it.expiry_near(slot) > Some(now);
        self.deadlines.as_deref().is_none_or(is_live)
    }

    /// The slot and the entry of a key or, if it has no entry, the vacancy that a miss or an insert
    /// needs.
    #[inline(always)]
    pub(crate) fn probe<Q>(&self, hash: u64, key: &Q) -> Result<(u32, &Entry<K, V>), Vacancy>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let index = self.tables.of(hash).index();
        let home = index.home(hash);
        let first = index.first_match(home);
        if let Some(slot) = first {
            match self.slab.try_get(slot) {
                Some(entry) if key.equivalent(&entry.key) => return Ok((slot, entry)),
                _ => {}
            }
        } else if !index.has_overflowed(home) {
            return Err(index.vacancy(hash, home));
        }
        match self.search(hash, key) {
            Some(slot) => Ok((slot, self.entry(slot))),
            None => Err(index.vacancy(hash, home)),
        }
    }

    /// A short form of [`Self::probe`] that also reads the entry's weight. Returns `None` unless
    /// the key's home bucket and a near slot settle the answer. It calls nothing out of line, so
    /// its caller can keep all that it needs in registers.
    #[inline(always)]
    pub(crate) fn probe_near<Q>(
        &self,
        hash: u64,
        key: &Q,
    ) -> Option<Result<Sighting<'_, K, V>, Vacancy>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let index = self.tables.of(hash).index();
        let home = index.home(hash);
        match index.first_match_if_short(home) {
            Some(slot) => {
                // The weight is read first, so that it comes from memory while the key does.
                let (weight, worth) = self.slab.measures_near(slot)?;
                let entry = self.slab.get_near(slot).filter(|it| key.equivalent(&it.key))?;
                Some(Ok(Sighting { slot, entry, weight, worth }))
            }
            None => (!index.has_overflowed(home)).then(|| Err(index.vacancy(hash, home))),
        }
    }

    /// The full lookup, for shared fingerprints and buckets that have overflowed. Keeping it out of
    /// line makes the usual case a straight line of few instructions, so that the processor can
    /// overlap the cache misses of several calls.
    #[cold]
    #[inline(never)]
    fn search<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) -> Option<u32> {
        self.tables.of(hash).index().find(hash, |slot| key.equivalent(&self.entry(slot).key))
    }

    /// The entry of a key, if the shard has a single table and the first match in the key's home
    /// bucket is that entry, in a near slot. `None` does not mean that the key is absent.
    #[inline(always)]
    pub(crate) fn glance<Q>(&self, hash: u64, key: &Q) -> Option<&Entry<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let entry = self.slab.get_near(self.tables.only().index().guess(hash)?)?;
        key.equivalent(&entry.key).then_some(entry)
    }

    /// The slot of a key, or its vacancy if it has no entry.
    #[inline(always)]
    pub(crate) fn locate(&self, hash: u64, key: &impl Equivalent<K>) -> Result<u32, Vacancy> {
        self.probe(hash, key).map(|(slot, _)| slot)
    }

    /// The slot of a key.
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) -> Option<u32> {
        self.probe(hash, key).ok().map(|(slot, _)| slot)
    }

    /// The slot of some entry with this hash.
    pub(crate) fn find_hash(&self, hash: u64) -> Option<u32> {
        let has_hash = |slot| (self.entry(slot).hash() ^ hash) >> DROPPED_BITS == 0;
        self.tables.of(hash).index().find(hash, has_hash)
    }

    /// The vacancy of a key that is known to have no entry.
    #[inline]
    pub(crate) fn vacancy(&self, hash: u64) -> Vacancy {
        let index = self.tables.of(hash).index();
        index.vacancy(hash, index.home(hash))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        self.slab.iter()
    }

    /// One step of a walk over the shard in order of hash. Returns the slots of the entries in one
    /// table whose hashes are at least `first`, and the `first` for the next step, if there is one.
    /// Since that is a hash, it stays valid whatever happens to the shard between steps.
    pub(crate) fn slice(&self, first: u64) -> (impl Iterator<Item = u32>, Option<u64>) {
        let slots = self.tables.of(first).index().slots();
        (slots.filter(move |&slot| self.entry(slot).hash() >= first), self.tables.end_of(first))
    }

    /// One step of a search for the entries that may be in the group with this fingerprint. It
    /// reads downwards from just below the slot `end`, and stops soon after it has `enough`.
    /// Returns their slots, and the `end` for the next step unless the search is over.
    ///
    /// Entries only ever move to lower slots, so a search from `u32::MAX` down misses none,
    /// whatever happens to the shard between steps.
    pub(crate) fn scan_group(
        &self,
        fingerprint: u16,
        end: u32,
        enough: usize,
    ) -> (Vec<u32>, Option<u32>) {
        let (mut found, end) = (Vec::new(), end.min(self.slab.slots()));
        let next = self.groups.as_ref().map(|it| it.scan(end, fingerprint, enough, &mut found));
        found.retain(|&slot| self.is_used(slot));
        (found, next.filter(|&next| next > 0))
    }

    /// A part's slots, the next victim first.
    pub(crate) fn in_order(&self, part: Part) -> Vec<u32> {
        self.order.in_order(self.slab.slots(), part)
    }

    /// What each entry takes of the capacity.
    pub(crate) fn charges(&self) -> impl Iterator<Item = u64> {
        self.slab.iter().map(|(slot, _)| charge(self.weight_of(slot)))
    }

    /// The number and the total charge of the parked entries, which cannot be evicted.
    #[inline]
    pub(crate) fn parked(&self) -> (u64, u64) {
        (self.order.parked().len().into(), self.order.parked().charge)
    }

    pub(crate) fn is_parked(&self, slot: u32) -> bool {
        matches!(self.order.standing(slot), Standing::Parked(_))
    }

    /// Every entry, with the time that it expires.
    pub(crate) fn into_entries(self) -> impl Iterator<Item = (Entry<K, V>, u64)> {
        let expiry = move |slot| self.deadlines.as_ref().map_or(NEVER, |it| it.expiry(slot));
        self.slab.into_entries().map(move |(slot, entry)| (entry, expiry(slot)))
    }
}
