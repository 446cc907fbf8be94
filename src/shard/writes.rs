//! Admission, the choice of victims, and inserting, replacing and removing entries.
//!
//! A new entry enters the *main part* if its key has *qualified*, by being found in the last
//! meta-cache. Otherwise it may enter the *window*, a short queue. The store decides whether there
//! is *room* (unused capacity) for the entry's *charge*, which is its weight but at least 1, and
//! asks the shard for victims if there is not.
//!
//! A removal leaves all other entries in their slots. They move only in [`Shard::shrink`] and
//! [`Shard::compact`].

use super::deadlines::{Deadline, Deadlines, ExpirySearch, NEVER};
use super::entry::{Entry, SETTLED, UNUSED, charge};
use super::marks::QUALIFIED;
use super::order::{EXACT_BELOW, Part, WARMING};
use super::{Shard, Vacancy};
use crate::policy::{Rank, Setting};

/// After a switch to a setting with no window, each eviction moves this many entries from the
/// window to the main part.
const DISSOLVED_PER_VICTIM: u32 = 16;

/// The result of [`Shard::exchange`].
type Exchanged<K, V> = Result<(u32, (K, V)), (K, V)>;

/// What a write says of its entry.
#[derive(Clone, Copy)]
pub(crate) struct Metadata {
    pub(crate) weight: u64,
    /// What a miss costs, or 0 if that is not known.
    pub(crate) cost: f32,
    /// The time of the write in nanoseconds, or 0 if nothing in the cache expires.
    pub(crate) now: u64,
    pub(crate) deadline: Deadline,
}

impl Metadata {
    /// The metadata of an entry with no weight, cost or deadline.
    pub(crate) const PLAIN: Self = Self { weight: 1, cost: 0.0, now: 0, deadline: Deadline::NONE };
}

/// Admission.
impl<K, V> Shard<K, V> {
    /// Whether a new entry of this charge may enter the main part. Its key's last request must have
    /// qualified it, and it must win the draw with probability q. Under a ranked setting, a heavy
    /// entry may also need its key to have been requested before.
    #[inline(always)]
    pub(crate) fn qualifies(
        &mut self,
        &Vacancy { hash, marks, .. }: &Vacancy,
        charge: u64,
    ) -> bool {
        if charge > self.rules.heaviest_at_first_request && self.tables.of(hash).held(marks) <= 1 {
            return false;
        }
        (marks.stages() & QUALIFIED != 0 || !self.rules.is_gated) && self.coin()
            || self.rules.timely && self.must_narrow_window()
    }

    /// Whether to admit a key that has not qualified, because the window holds over twice its
    /// share. See [`Setting::NARROWING_CHANCE`].
    #[inline]
    fn must_narrow_window(&mut self) -> bool {
        let [window, main] = [Part::Window, Part::Main].map(|part| self.order.charge(part));
        window / 2 > self.rules.window_of(window + main) + 1 && self.draws_narrowing()
    }

    #[cold]
    fn draws_narrowing(&mut self) -> bool {
        self.order.random().u64() < Setting::NARROWING_CHANCE
    }

    /// Whether any new key of weight 1 can simply [take a victim's place](Self::exchange): the
    /// cache has been full, the setting stores every key, and the shard is [long](Self::is_long).
    #[inline]
    pub(crate) fn always_exchanges(&self) -> bool {
        self.full & self.rules.stores_all && self.is_long()
    }

    /// Whether the shard has about its share of the cache's entries, or more. This is meaningful
    /// only if entries have no weights.
    #[inline]
    pub(crate) fn is_long(&self) -> bool {
        self.len() >= self.rules.shortest
    }

    /// Whether the window takes an entry of this charge even if that needs an eviction.
    #[inline]
    pub(crate) fn window_takes(&self, charge: u64) -> bool {
        charge <= self.rules.heaviest_in_window
    }

    /// The part that a new entry of this charge enters, or `None` if it is refused. An entry that
    /// has `qualified` for a part enters that part. For any other, it depends on whether the cache
    /// has room.
    ///
    /// A cold cache fills its main part first. Later, entries that have not qualified only borrow
    /// the room: they join the window, whose excess over its share is evicted first.
    #[inline(always)]
    pub(crate) fn part_to_enter(
        &mut self,
        qualified: Option<Part>,
        charge: u64,
        has_room: bool,
    ) -> Option<Part> {
        if !has_room {
            self.note_full();
            return qualified.or_else(|| self.window_takes(charge).then_some(Part::Window));
        }
        let (share, main) = (self.rules.share, self.order.charge(Part::Main));
        let window = self.rules.window_of(share);
        let borrows = self.full || (window > 0 && main >= share - window);
        qualified.or(Some(self.part_for(if borrows { Part::Window } else { Part::Main })))
    }

    /// The part for an entry that would otherwise be in `part`. A setting that admits all keys has
    /// no window, so it is then the main part.
    #[inline]
    pub(crate) fn part_for(&self, part: Part) -> Part {
        if self.rules.admits_all { Part::Main } else { part }
    }

    /// Notes that the cache has no room.
    #[inline]
    pub(crate) fn note_full(&mut self) {
        // Lookups read this cache line, so a needless write would cost other cores a miss.
        if !self.full {
            self.full = true;
            self.slab.fit();
            self.note_heap();
        }
    }

    /// Returns `cost` if it is known (above 0), and adds it to the running mean. Otherwise returns
    /// that mean, or 1 if no cost has been known.
    pub(crate) fn known_cost(&mut self, cost: f32) -> f32 {
        let typical = &mut self.typical_cost;
        if cost > 0.0 {
            let bits = cost.to_bits();
            *typical = Some(typical.map_or(bits, |old| old - old / 16 + bits / 16));
            return cost;
        }
        typical.map_or(1.0, |bits| f32::from_bits(bits).min(f32::MAX))
    }
}

/// Victims.
impl<K, V> Shard<K, V> {
    /// The slot of the entry to evict for a newcomer of this charge that enters `part`. It is from
    /// the window if that would be over its share, and otherwise from the main part if possible.
    #[inline(always)]
    pub(crate) fn victim(&mut self, part: Part, charge: u64) -> Option<u32> {
        if self.order.is_window_over(part, charge, &self.rules) && !self.dissolve_window() {
            if let Some(slot) = self.order.window_victim(&self.slab) {
                return Some(slot);
            }
        }
        let victim = self.order.main_victim(&self.slab, &self.rules);
        if self.slab.len() > self.rules.prefetch_above {
            self.fetch(self.order.ahead(Part::Main, 1), self.order.ahead(Part::Main, 2));
        }
        victim.or_else(|| self.order.window_victim(&self.slab))
    }

    /// Moves a few entries from the window to the main part, if the setting has no use for a window
    /// and the main part has a victim to give. Returns whether both are so. The window holds the
    /// newest keys, which must not be the first to be evicted after a switch to LRU.
    #[inline(always)]
    fn dissolve_window(&mut self) -> bool {
        #[cold]
        fn move_some<K, V>(shard: &mut Shard<K, V>) {
            for _ in 0..DISSOLVED_PER_VICTIM {
                if let Some(slot) = shard.order.window_victim(&shard.slab) {
                    shard.reorder(slot, Part::Main, shard.stages_of(slot) >> 1, false);
                }
            }
        }
        let dissolves = self.rules.admits_all && self.order.charge(Part::Main) > 0;
        if dissolves {
            move_some(self);
        }
        dissolves
    }

    /// Starts to fetch what the window's next eviction will need. A miss calls this, since it runs
    /// on the core that will then insert.
    #[inline]
    pub(super) fn fetch_in_window(&self) {
        let next = self.order.window_first();
        self.order.prefetch(next);
        self.fetch(next, self.order.ahead(Part::Window, 1));
    }

    /// Starts to fetch the bucket and the deadline of the `next` victim, and the entry of the
    /// victim `after` it. The entry of `next`, whose hash locates the bucket, was fetched by the
    /// previous call.
    #[inline(always)]
    pub(super) fn fetch(&self, next: u32, after: u32) {
        self.slab.prefetch(after);
        self.deadlines.iter().for_each(|deadlines| deadlines.prefetch(next));
        self.fetch_bucket(next);
    }

    #[inline(always)]
    pub(super) fn fetch_bucket(&self, slot: u32) {
        if let Some(entry) = self.slab.get_near(slot) {
            self.tables.of(entry.hash()).index().prefetch(entry.hash());
        }
    }

    /// A random entry that is not parked, if a few draws find one.
    pub(crate) fn random_victim(&mut self) -> Option<u32> {
        self.order.draw(self.slab.slots())
    }

    /// Searches for entries that have expired by `now`, and returns the start of `slots` filled
    /// with their slots. The search stops when `slots` is full or `steps`, which it counts down,
    /// is 0. The entries lose their deadlines, so the caller must remove or replace them all.
    pub(crate) fn expired<'a>(
        &mut self,
        now: u64,
        steps: &mut usize,
        slots: &'a mut [u32],
    ) -> &'a [u32] {
        let Some(deadlines) = self.deadlines.as_mut().filter(|it| it.earliest() <= now) else {
            return &[];
        };
        let mut search = ExpirySearch { now, steps: *steps, places: slots.iter_mut() };
        deadlines.search(&mut search);
        let unused = search.places.len();
        *steps = search.steps;
        // Prefetching in tight loops lets the cache misses overlap.
        let found = &slots[..slots.len() - unused];
        found.iter().for_each(|&slot| (self.slab.prefetch(slot), self.order.prefetch(slot)).0);
        found.iter().for_each(|&slot| self.fetch_bucket(slot));
        found
    }

    /// The entry that has been parked the longest.
    pub(crate) fn first_parked(&mut self) -> Option<u32> {
        self.order.first_parked()
    }
}

/// Changing the entries.
impl<K, V> Shard<K, V> {
    /// Adds an entry, in the slot of `victim` if there is one. Returns the new entry's slot, and
    /// the victim. If anything in the cache expires, the caller must then call
    /// [`Self::set_deadline`].
    #[inline(always)]
    pub(crate) fn insert(
        &mut self,
        vacancy: &Vacancy,
        victim: Option<u32>,
        part: Part,
        (key, value): (K, V),
        &Metadata { weight, cost, .. }: &Metadata,
    ) -> (u32, Option<Entry<K, V>>) {
        let slot = victim.unwrap_or_else(|| self.vacant_slot());
        let place = self.slab.place(slot);
        let (marks, needs_upkeep) = self.tables.enter(vacancy, slot, place.as_ref());
        let victim = place.replace(Entry::new(vacancy.hash, key, value, marks));
        let is_sampled = self.samples_next_insert();
        self.slab.count_newcomer();
        if is_sampled {
            self.slab.sample_weight(weight, self.rules.shape.shards);
        }
        let old = charge(self.slab.measure(slot, weight, cost));
        if part == Part::Window && self.order.window_first() == slot {
            self.order.turn_window(slot, old, charge(weight));
        } else {
            if victim.is_some() {
                self.order.leave(slot, old);
            }
            let rank = self.rank(slot, marks.stages() >> 1);
            if let Some(rank) = rank.filter(|_| is_sampled) {
                self.order.sample_rank(rank);
            }
            self.enter(slot, part, charge(weight), rank, vacancy.marks.stages() & QUALIFIED != 0);
        }
        if needs_upkeep {
            self.keep_up(vacancy.hash);
        }
        (slot, victim)
    }

    /// Adds an entry with no weight or cost in place of a victim. Returns the slot, and the victim's
    /// key and value. If there is no victim, the error is `pair`. If anything in the cache expires,
    /// the caller must then call [`Self::set_deadline`].
    ///
    /// Most newcomers take the slot of the window's first entry, which is the case that is inlined.
    #[inline(always)]
    pub(crate) fn exchange(&mut self, vacancy: &Vacancy, pair: (K, V)) -> Exchanged<K, V> {
        let (window, share) = (self.order.charge(Part::Window), self.rules.window_of(self.len()));
        // The window holds at least its share, but not so much more that it must narrow.
        let is_steady = window.wrapping_sub(share) <= share + 3;
        let may_qualify = vacancy.marks.stages() & QUALIFIED != 0 || !self.rules.is_gated;
        if may_qualify || !is_steady {
            return self.exchange_in_general(vacancy.hash, pair);
        }
        let slot = self.order.window_first();
        let Some(victim) = self.slab.get_near_mut(slot).filter(|it| it.tick() == UNUSED) else {
            return self.exchange_in_general(vacancy.hash, pair);
        };
        self.order.turn_window(slot, 1, 1);
        let (marks, needs_upkeep) = self.tables.enter(vacancy, slot, Some(victim));
        let victim = std::mem::replace(victim, Entry::new(vacancy.hash, pair.0, pair.1, marks));
        if needs_upkeep {
            self.keep_up(vacancy.hash);
        }
        Ok((slot, (victim.key, victim.value)))
    }

    #[inline(never)]
    fn exchange_in_general(&mut self, hash: u64, pair: (K, V)) -> Exchanged<K, V> {
        let vacancy = self.vacancy(hash);
        let part = if self.qualifies(&vacancy, 1) { Part::Main } else { Part::Window };
        let Some(slot) = self.victim(part, 1) else { return Err(pair) };
        let (_, victim) = self.insert(&vacancy, Some(slot), part, pair, &Metadata::PLAIN);
        Ok((slot, victim.map(|it| (it.key, it.value)).expect("the victim was there")))
    }

    #[inline]
    fn vacant_slot(&mut self) -> u32 {
        #[inline(never)]
        fn grow<K, V>(shard: &mut Shard<K, V>) -> u32 {
            let slot = shard.slab.grow();
            shard.order.extend(slot);
            // A long shard's arrays grow by many slots at a time, so the heap need not be added up
            // after every new slot.
            if slot % (slot / 128).next_power_of_two() == 0 {
                shard.note_heap();
            }
            slot
        }
        self.slab.claim().unwrap_or_else(|| grow(self))
    }

    /// Makes an entry that is not in the order the newest of a part.
    #[inline(always)]
    fn enter(
        &mut self,
        slot: u32,
        part: Part,
        charge: u64,
        rank: Option<Rank>,
        has_returned: bool,
    ) {
        if part == Part::Window {
            return self.order.enter_window(slot, charge);
        }
        self.order.enter_main(slot, charge, rank, has_returned && rank.is_none());
        // An admission brings the next tick of the clock nearer, except in a long shard whose
        // stages are counted. There a tick is what makes two requests count as two, and the misses
        // cause enough ticks.
        if !self.rules.counts_stages || self.slab.len() < EXACT_BELOW {
            self.order.count(2, self.slab.len(), &self.rules);
        }
    }

    /// Makes an entry the newest of a part. `found` has the stages in which the key's last request
    /// found it. If the key `has_returned`, the entry counts as requested twice.
    pub(super) fn reorder(&mut self, slot: u32, part: Part, found: u8, has_returned: bool) {
        let charge = charge(self.weight_of(slot));
        self.order.leave(slot, charge);
        self.enter(slot, part, charge, self.rank(slot, found), has_returned);
    }

    /// Takes an entry out. The meta-caches go on remembering its key, by a pointer in the index.
    #[inline]
    pub(crate) fn remove(&mut self, slot: u32) -> Entry<K, V> {
        self.order.leave(slot, charge(self.weight_of(slot)));
        self.set_deadline(slot, &Deadline::NONE);
        let entry = self.slab.take(slot);
        self.tables.leave(entry.hash(), slot, entry.marks());
        entry
    }

    /// Gives an entry a new key, value and metadata, and returns the old key and value. This counts
    /// as a use but not as a request, so the key moves no stage on. `count` is any running count of
    /// writes. If anything in the cache expires, the caller must then call [`Self::set_deadline`].
    #[inline(always)]
    pub(crate) fn replace(
        &mut self,
        slot: u32,
        (key, value): (K, V),
        metadata: Option<&Metadata>,
        count: u64,
    ) -> (K, V) {
        let costed = self.rules.shape.costed;
        let changed = metadata.filter(|it| costed || it.weight != self.weight_of(slot));
        let entry = self.slab.get_mut(slot);
        let old =
            (std::mem::replace(&mut entry.key, key), std::mem::replace(&mut entry.value, value));
        if entry.tick() | SETTLED != self.order.tick() || changed.is_some() {
            self.remeasure(slot, changed);
            self.end_use(slot, count);
        } else if count % WARMING == 0 {
            self.end_use(slot, count);
        }
        old
    }

    /// Stores any new weight and cost of an entry that was overwritten, and renews its place in the
    /// eviction order.
    #[inline(never)]
    fn remeasure(&mut self, slot: u32, metadata: Option<&Metadata>) {
        if let Some(&Metadata { weight, cost, .. }) = metadata {
            let old = self.slab.measure(slot, weight, cost);
            self.order.recharge(slot, charge(old), charge(weight));
        }
        match self.order.touch(slot, self.rank_as_it_stands(slot)) {
            true => self.entry(slot).set_tick(self.order.tick_for(false)),
            false => self.renew_in_queue(slot),
        }
    }

    /// An entry's rank between requests, or `None` if the setting is not ranked. A request moves a
    /// key one stage on, so the stages that hold it, shifted back by one, stand for those that it
    /// was last found in.
    #[inline]
    pub(super) fn rank_as_it_stands(&self, slot: u32) -> Option<Rank> {
        self.rules.ranking.as_ref().and_then(|_| self.rank(slot, self.stages_of(slot) >> 1))
    }

    /// An entry's value, for a change that does not count as a use.
    pub(crate) fn value_mut(&mut self, slot: u32) -> &mut V {
        &mut self.slab.get_mut(slot).value
    }

    /// Keeps an entry from eviction until [`Self::unpark`].
    pub(crate) fn park(&mut self, slot: u32) {
        self.order.park(slot, charge(self.weight_of(slot)));
    }

    /// Makes a parked entry the newest of its part.
    pub(crate) fn unpark(&mut self, slot: u32) {
        self.reorder(slot, self.part_for(self.part_of(slot)), self.stages_of(slot) >> 1, true);
    }

    /// Whether an entry's key has yet to show that it is requested again. Such an entry is in the
    /// window or, under timers by count with no window, counts as requested only once.
    pub(crate) fn is_on_trial(&self, slot: u32) -> bool {
        let goes_by_count = self.rules.admits_all && self.rules.paces.is_some();
        self.part_of(slot) == Part::Window || goes_by_count && self.order.is_at_first_count(slot)
    }

    /// Restores the history of an entry from a snapshot or another shard. Its key is put in those
    /// of these `stages` that the setting uses and, unless it `is_on_trial`, it counts as requested
    /// twice.
    pub(crate) fn set_stages(&mut self, slot: u32, stages: u8, is_on_trial: bool) {
        if !is_on_trial {
            self.order.note_return(slot);
        }
        let entry = self.slab.get_mut(slot);
        let table = self.tables.of_mut(entry.hash());
        entry.set_marks(table.set_stages(entry.marks(), stages & self.rules.stages));
    }

    pub(crate) fn set_group(&mut self, slot: u32, fingerprint: u16) {
        self.groups.get_or_insert_default().set(slot, fingerprint);
    }

    /// Sets an entry's deadline. The shard allocates its deadlines only when some entry first needs
    /// one.
    #[inline]
    pub(crate) fn set_deadline(&mut self, slot: u32, deadline: &Deadline) {
        if self.deadlines.is_some()
            || deadline.chosen.is_some()
            || deadline.expiry & deadline.latest & deadline.refresh != NEVER
        {
            let deadlines = self.deadlines.get_or_insert_with(|| Box::new(Deadlines::new()));
            deadlines.set(slot, deadline);
            if deadlines.take_growth() {
                self.note_heap();
            }
        }
    }
}
