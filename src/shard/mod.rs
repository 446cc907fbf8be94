//! One shard: entries, their order, and the meta-caches. No locks and no clock.
//!
//! A shard has no capacity of its own. The cache tells it when to evict, so that room anywhere
//! is room for every key. This file has the policy: what a hit, a miss, an insert and an
//! eviction do. `upkeep` has what happens between them.
//!
//! The only users' code that a shard runs is `Eq`, in `find`, which changes nothing.

mod ages;
mod check;
mod deadlines;
mod entries;
mod index;
mod marks;
mod rules;
mod upkeep;

use std::borrow::Borrow;
use std::ops::Range;

pub(crate) use ages::{Ages, Restamp};
pub(crate) use deadlines::{Deadline, NEVER};
pub(crate) use entries::{Entry, Part, charge};
pub(crate) use index::{Found, Place};
pub(crate) use marks::SHARD_BITS;
pub(crate) use rules::Rules;

use crate::policy::Order;
use deadlines::Deadlines;
use entries::Entries;
use index::Index;
use marks::{MAIN, Marks, STAGES, VERDICT};

// What a hit reads comes first, to share a cache line or two. What changes often is padded.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    index: Index,
    deadlines: Option<Box<Deadlines>>,
    /// A hit on a settled entry with at least this stamp changes nothing.
    quiet_from: u16,
    /// Whether the cache has run out of room since it was last emptied or enlarged.
    pressed: bool,
    epoch_length: u32,
    rules: Rules,
    entries: Entries<K, V>,
    random: fastrand::Rng,
    next_victim: Hint,
    crowding: upkeep::Crowding,
    ages: Ages<1>,
}

/// An entry's slot, under the top half of its hash. It serves only to prefetch, and may be stale.
#[derive(Clone, Copy)]
pub(crate) struct Hint(pub(crate) u64);

/// The lanes that still hold a record.
#[inline]
fn held(ages: &Ages<1>, marks: Marks) -> u8 {
    marks.lanes & ages.alive(marks.stamp)[0]
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(rules: Rules, weighted: bool, seed: u64) -> Self {
        let mut shard = Self {
            index: Index::new(1, 0),
            deadlines: None,
            quiet_from: 0,
            pressed: false,
            epoch_length: 1,
            entries: Entries::new(weighted),
            rules,
            random: fastrand::Rng::with_seed(seed),
            next_victim: Hint(0),
            crowding: upkeep::Crowding::default(),
            ages: Ages::new(),
        };
        shard.set_rules(rules);
        shard
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.entries.weight()
    }

    #[inline]
    pub(crate) fn entry(&self, slot: u32) -> &Entry<K, V> {
        self.entries.get(slot)
    }

    #[inline]
    pub(crate) fn weight_of(&self, slot: u32) -> u64 {
        self.entries.weight_of(slot)
    }

    /// This shard's even part of the capacity.
    #[inline]
    pub(crate) fn share(&self) -> u64 {
        self.rules.share
    }

    /// Every entry, with the time that it is due.
    pub(crate) fn into_entries(self) -> impl Iterator<Item = (Entry<K, V>, u64)> {
        let due = move |slot| self.deadlines.as_ref().map_or(NEVER, |all| all.get(slot).due);
        self.entries.into_slots().map(move |(slot, entry)| (entry, due(slot)))
    }

    /// The hash and the charge of the entries in some slots, and whether more slots follow.
    pub(crate) fn slice(&self, slots: Range<u32>) -> (impl Iterator<Item = (u64, u64)>, bool) {
        let more = (slots.end as usize) < self.entries.slots();
        let entry = |slot| Some((self.entries.try_get(slot)?.hash(), charge(self.weight_of(slot))));
        (slots.filter_map(entry), more)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        self.entries.iter()
    }

    /// The window's entries and then the main part's, each from the oldest.
    #[cfg(feature = "pingora")]
    pub(crate) fn in_order(&self) -> impl Iterator<Item = &Entry<K, V>> {
        let slots = self.entries.in_order(Part::Window).chain(self.entries.in_order(Part::Main));
        slots.map(|slot| self.entries.get(slot))
    }

    #[inline(always)]
    pub(crate) fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Found
    where
        K: Borrow<Q>,
    {
        self.probe::<Q, true>(hash, key)
    }

    /// [`Self::find`], for a caller that cannot move the entry and so needs none of its links.
    #[inline(always)]
    pub(crate) fn find_to_read<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Found
    where
        K: Borrow<Q>,
    {
        self.probe::<Q, false>(hash, key)
    }

    /// A key's slot and value, if a hit on it changes nothing.
    #[inline(always)]
    pub(crate) fn find_quiet<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<(u32, &V)>
    where
        K: Borrow<Q>,
    {
        // Few instructions here let the processor overlap the cache misses of several calls.
        let guess =
            self.index.guess(hash).and_then(|slot| Some((slot, self.entries.try_get(slot)?)));
        let (slot, entry) = match guess {
            Some((slot, entry)) if entry.key.borrow() == key => (slot, entry),
            _ => self.find_out_of_line(hash, key)?,
        };
        self.is_quiet(entry).then_some((slot, &entry.value))
    }

    #[cold]
    #[inline(never)]
    fn find_out_of_line<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<(u32, &Entry<K, V>)>
    where
        K: Borrow<Q>,
    {
        let Found::Entry(slot) = self.find_to_read(hash, key) else { return None };
        Some((slot, self.entry(slot)))
    }

    #[inline(always)]
    fn probe<Q, const WILL_MOVE: bool>(&self, hash: u64, key: &Q) -> Found
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.index.find(hash, |slot| {
            if WILL_MOVE {
                self.entries.prefetch_links(slot);
            }
            let entry = self.entries.try_get(slot);
            entry.is_some_and(|entry| entry.has_hash(hash) && entry.key.borrow() == key)
        })
    }

    /// The pointer of a key that has no entry.
    pub(crate) fn pointer(&self, hash: u64) -> Option<Place> {
        match self.index.find(hash, |_| false) {
            Found::Absent(pointer) => pointer,
            Found::Entry(_) => None,
        }
    }

    /// Whether a hit on this entry may skip [`Self::hit`]: it is in every stage, and so near the
    /// front that moving it would hardly change the order.
    #[inline]
    pub(crate) fn is_quiet(&self, entry: &Entry<K, V>) -> bool {
        let marks = entry.marks();
        (marks.lanes == self.rules.settled) & (u16::from(marks.stamp) >= self.quiet_from)
    }

    /// The stages that hold a key after a request that found it in `found`.
    #[inline]
    fn advanced(&self, found: u8) -> u8 {
        (found | found << 1 | 1) & self.rules.stages
    }

    #[inline]
    fn coin(&mut self) -> bool {
        self.rules.chance == u64::MAX || self.random.u64(..) < self.rules.chance
    }

    /// Moves a record in the histogram, from the lanes that held it to `lanes` now.
    #[inline]
    fn restamp(&mut self, held: u8, stamp: u8, lanes: u8) -> Marks {
        self.ages.remove(0, [held], stamp, 1);
        self.ages.add(0, [lanes], 1);
        Marks { lanes, stamp: self.ages.now() }
    }

    /// Takes a pointer that the index lost out of the histogram.
    #[inline]
    fn forget(&mut self, lost: Option<Marks>) {
        if let Some(lost) = lost {
            self.ages.remove(0, [held(&self.ages, lost) & STAGES], lost.stamp, 1);
        }
    }

    /// A request for an entry.
    #[inline]
    pub(crate) fn hit(&mut self, slot: u32) {
        let old = self.entries.get(slot).marks();
        let found = held(&self.ages, old);
        let qualifies = found & self.rules.gate == self.rules.gate;
        let main = old.lanes & MAIN != 0 || (!self.rules.merges_bursts && qualifies && self.coin());
        self.renew(slot, old, self.advanced(found & STAGES) | if main { MAIN } else { 0 });
    }

    #[inline]
    fn renew(&mut self, slot: u32, old: Marks, lanes: u8) {
        let new = self.restamp(held(&self.ages, old), old.stamp, lanes);
        if self.rules.order == Order::Lru || (old.lanes ^ lanes) & MAIN != 0 {
            self.entries.refresh(slot, new);
        } else {
            self.entries.get_mut(slot).set_marks(new);
        }
        self.step(old.stamp != new.stamp, false);
    }

    /// A request for a key with no entry. It leaves its verdict on the key's pointer.
    #[inline(always)]
    pub(crate) fn miss(&mut self, hash: u64, pointer: Option<Place>) {
        if self.rules.stages == 0 {
            return;
        }
        if let Some(place) = pointer {
            let old = self.index.marks_at(place);
            let found = held(&self.ages, old) & STAGES;
            let mut new = self.restamp(found, old.stamp, self.advanced(found));
            new.lanes |= if found & self.rules.gate == 0 { 0 } else { VERDICT };
            self.index.set_marks(place, new);
        } else {
            self.ages.add(0, [1], 1);
            let new = Marks { lanes: 1, stamp: self.ages.now() };
            let lost = self.index.add_pointer(hash, new, |marks| held(&self.ages, marks));
            self.crowding.note(lost.is_some());
            self.forget(lost);
        }
        self.step(true, true);
    }

    /// Whether a new entry may enter the main part, by its lookup's verdict and the coin.
    #[inline]
    pub(crate) fn qualifies(&mut self, pointer: Option<Place>) -> bool {
        let verdict = pointer.is_some_and(|place| self.index.marks_at(place).lanes & VERDICT != 0);
        (verdict || self.rules.stages == 0) && self.coin()
    }

    /// Whether the window takes an entry of this charge at the cost of an eviction.
    #[inline]
    pub(crate) fn window_takes(&self, charge: u64) -> bool {
        charge <= self.rules.heaviest_guest
    }

    /// Where an entry goes that has not qualified, but for which the cache has room.
    ///
    /// A cold cache fills its main part first. Later such entries only borrow the room: they
    /// join the window, whose excess is the first to go.
    #[inline]
    pub(crate) fn part_with_room(&self) -> Part {
        let window = self.rules.window_of(self.rules.share);
        let filled = window > 0 && self.entries.charge_of(Part::Main) >= self.rules.share - window;
        if self.pressed || filled { Part::Window } else { Part::Main }
    }

    /// Notes that the cache has no room.
    #[inline]
    pub(crate) fn press(&mut self) {
        self.pressed = true;
    }

    /// Adds an entry for an absent key, and returns its slot. Evictions leave `pointer` valid.
    #[inline(always)]
    pub(crate) fn insert(
        &mut self,
        (hash, pointer): (u64, Option<Place>),
        (key, value): (K, V),
        weight: u64,
        part: Part,
    ) -> u32 {
        let now = Marks { lanes: 0, stamp: self.ages.now() };
        let old = pointer.map_or(now, |place| self.index.marks_at(place));
        let found = held(&self.ages, old) & STAGES;
        let new = self.restamp(found, old.stamp, found | if part == Part::Main { MAIN } else { 0 });
        if self.entries.is_full() {
            self.grow_slab();
        }
        let slot = self.entries.push(Entry::new(hash, key, value, new), weight);
        if let Some(place) = pointer {
            self.index.set_entry(place, if self.index.can_name(slot) { slot } else { 0 });
        }
        if self.index_is_tight(slot) {
            self.grow_index();
        } else if pointer.is_none() {
            let lost = self.index.add_entry(hash, slot, |marks| held(&self.ages, marks));
            self.forget(lost);
        }
        self.step(pointer.is_none(), pointer.is_none());
        slot
    }

    /// Gives an entry a new key, value and weight, and returns the old key and value. It counts
    /// as a use, but not as a request: the key advances no stage.
    #[inline]
    pub(crate) fn replace(&mut self, slot: u32, (key, value): (K, V), weight: u64) -> (K, V) {
        self.entries.set_weight(slot, weight);
        let entry = self.entries.get_mut(slot);
        let old = entry.marks();
        let replaced =
            (std::mem::replace(&mut entry.key, key), std::mem::replace(&mut entry.value, value));
        if !self.is_quiet(self.entries.get(slot)) {
            self.renew(slot, old, held(&self.ages, old) | old.lanes & MAIN);
        }
        replaced
    }

    /// The entry to give up for one of this charge that enters `part`.
    #[inline(always)]
    pub(crate) fn victim(&mut self, part: Part, charge: u64) -> Option<u32> {
        let victim = self.choose_victim(part, charge)?;
        if let Some((slot, next)) = self.entries.look_past(victim) {
            self.next_victim = Hint(next.hash() >> 32 << 32 | u64::from(slot));
            self.index.prefetch(next.hash());
        }
        Some(victim)
    }

    /// The likely victim of the next insert.
    #[inline]
    pub(crate) fn next_victim(&self) -> Hint {
        self.next_victim
    }

    /// Starts to fetch, all at once, what an insert would otherwise wait for in turn.
    #[inline]
    pub(crate) fn expect_insert(&self, Hint(victim): Hint) {
        self.entries.expect_change(victim as u32);
        self.index.prefetch(victim);
    }

    #[inline(always)]
    fn choose_victim(&mut self, part: Part, charge: u64) -> Option<u32> {
        let (window, main) = self.entries.oldest();
        let (window, main) = match (window, main) {
            (_, Some(_))
                if self.rules.order == Order::Random
                    && (window.is_none() || self.rules.admits_all) =>
            {
                return Some(self.random_slot());
            }
            (Some(window), Some(main)) => (window, main),
            _ => return window.or(main),
        };
        let from_window = if self.rules.admits_all {
            // The window is left over from an earlier setting: one order runs through both.
            self.entry(window).marks().stamp <= self.entry(main).marks().stamp
        } else {
            let in_window = self.entries.charge_of(Part::Window);
            let target = self.rules.window_of(in_window + self.entries.charge_of(Part::Main));
            in_window.saturating_add(if part == Part::Window { charge } else { 0 }) > target
        };
        Some(if from_window { window } else { main })
    }

    fn random_slot(&mut self) -> u32 {
        loop {
            let slot = self.random.u32(..self.entries.slots() as u32);
            if self.entries.try_get(slot).is_some() {
                return slot;
            }
        }
    }

    /// Takes an entry out, with its weight. The meta-caches keep their pointer to its key.
    #[inline(always)]
    pub(crate) fn remove(&mut self, slot: u32) -> (Entry<K, V>, u64) {
        let (entry, weight) = self.entries.take(slot);
        let marks = entry.marks();
        let lanes = held(&self.ages, marks);
        if lanes & MAIN != 0 {
            self.ages.remove(0, [MAIN], marks.stamp, 1);
        }
        let pointer = Marks { lanes: lanes & STAGES, ..marks };
        let lost = self.index.remove_entry(entry.hash(), slot, pointer);
        self.forget(lost);
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.set(slot, Deadline::NONE);
        }
        (entry, weight)
    }

    /// Whether any entry was ever given a deadline.
    #[inline]
    pub(crate) fn has_deadlines(&self) -> bool {
        self.deadlines.is_some()
    }

    /// When an entry expires.
    #[inline]
    pub(crate) fn due(&self, slot: u32) -> u64 {
        self.deadlines.as_ref().map_or(NEVER, |deadlines| deadlines.get(slot).due)
    }

    #[inline]
    pub(crate) fn set_deadline(&mut self, slot: u32, deadline: Deadline) {
        if deadline != Deadline::NONE || self.deadlines.is_some() {
            self.deadlines.get_or_insert_default().set(slot, deadline);
        }
    }

    pub(crate) fn postpone(&mut self, slot: u32, until: u64) {
        self.deadlines.iter_mut().for_each(|deadlines| deadlines.postpone(slot, until));
    }

    /// No entry expires before this time.
    pub(crate) fn next_due(&self) -> u64 {
        self.deadlines.as_ref().map_or(NEVER, |deadlines| deadlines.next_due())
    }

    /// The slot of an entry that has expired.
    #[inline]
    pub(crate) fn expired(&mut self, now: u64) -> Option<u32> {
        self.deadlines.as_mut()?.expired(now)
    }
}
