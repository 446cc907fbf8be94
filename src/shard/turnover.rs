//! Which part a new entry joins, which entry leaves for it, and the change itself.

use super::index::Seat;
use super::marks::{FRESH_LANE, MAIN, Marks, STAGES, VERDICT};
use super::{Deadline, Entry, Part, Place, Shard};
use crate::policy::Order;

impl<K, V> Shard<K, V> {
    /// Whether a new entry may enter the main part, by its lookup's verdict and the coin.
    #[inline(always)]
    pub(crate) fn qualifies(&mut self, pointer: Option<Place>) -> bool {
        let verdict = pointer.is_some_and(|place| self.index.marks_at(place).lanes & VERDICT != 0);
        (verdict | (self.rules.stages == 0)) & self.coin()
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
        // Every lookup reads this cache line, so a needless write would cost other cores a miss.
        if !self.pressed {
            self.pressed = true;
        }
    }

    /// Gives an absent key's record to the entry that is about to fill `slot`.
    #[inline(always)]
    fn enrol(
        &mut self,
        (hash, pointer): (u64, Option<Place>),
        slot: u32,
        part: Part,
    ) -> (Seat, Marks) {
        let now = self.ages.now();
        let (seat, stages) = if let Some(place) = pointer {
            let old = self.index.marks_at(place);
            // The lookup that made the pointer is seldom an epoch ago.
            let stages =
                if old.stamp == now { old.lanes & STAGES } else { self.bring_forward(old) };
            (self.index.set_entry(place, slot), stages)
        } else {
            let (seat, lost) = self.index.add_entry(hash, slot);
            self.forget(lost);
            (seat, 0)
        };
        self.ages.add_to_lane(FRESH_LANE, part as u32);
        (seat, Marks { lanes: stages | part.lane(), stamp: now })
    }

    /// Moves a pointer to the open epoch in the stages that still hold it, and returns those.
    #[cold]
    fn bring_forward(&mut self, old: Marks) -> u8 {
        let stages = self.held(old) & STAGES;
        self.restamp(stages, old.stamp, stages).lanes
    }

    /// Leaves a pointer in place of the record of the entry that is about to leave `slot`.
    #[inline(always)]
    fn retire(&mut self, slot: u32) {
        let entry = self.entry(slot);
        let (address, marks) = (entry.address(), entry.marks());
        if self.held(marks) & MAIN != 0 {
            self.ages.remove(0, [MAIN], marks.stamp, 1);
        }
        let pointer = Marks { lanes: marks.lanes & STAGES, ..marks };
        let lost = self.index.remove_entry(address, slot, pointer);
        self.forget(lost);
    }

    /// Adds an entry for an absent key, and returns its slot. Evictions leave `pointer` valid.
    #[inline(always)]
    pub(crate) fn insert(
        &mut self,
        (hash, pointer): (u64, Option<Place>),
        pair: (K, V),
        weight: u64,
        part: Part,
    ) -> u32 {
        let slot = self.entries.next_slot().unwrap_or_else(|| self.grow_slab());
        let (seat, marks) = self.enrol((hash, pointer), slot, part);
        self.entries.push(Entry::new((hash, seat), pair, marks), weight);
        if self.index_is_tight() {
            self.grow_index();
        }
        if pointer.is_none() {
            self.step(true, true);
        }
        slot
    }

    /// Takes an entry out, with its weight. The meta-caches keep their pointer to its key.
    #[inline(always)]
    pub(crate) fn remove(&mut self, slot: u32) -> (Entry<K, V>, u64) {
        self.retire(slot);
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.set(slot, Deadline::NONE);
        }
        self.entries.take(slot)
    }

    /// [`Self::remove`] and [`Self::insert`] in one, for a shard with no weights and no deadlines.
    #[inline(always)]
    pub(crate) fn exchange(
        &mut self,
        slot: u32,
        (hash, pointer): (u64, Option<Place>),
        pair: (K, V),
        part: Part,
    ) -> Entry<K, V> {
        self.retire(slot);
        let (seat, marks) = self.enrol((hash, pointer), slot, part);
        let old = self.entries.exchange(slot, Entry::new((hash, seat), pair, marks));
        if pointer.is_none() {
            self.step(true, true);
        }
        old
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
            self.renew(slot, old, self.held(old) | old.lanes & MAIN);
        }
        replaced
    }

    /// The entry to give up for one of this charge that enters `part`. It starts to fetch what the
    /// next two evictions will need.
    #[inline(always)]
    pub(crate) fn victim(&mut self, part: Part, charge: u64) -> Option<u32> {
        let victim = self.choose_victim(part, charge)?;
        if let Some(next) = self.entries.look_past(victim) {
            self.index.prefetch(next.hash());
        }
        Some(victim)
    }

    #[inline(always)]
    fn choose_victim(&mut self, part: Part, charge: u64) -> Option<u32> {
        if self.rules.admits_all || self.rules.order == Order::Random {
            return self.choose_from_one_order();
        }
        let in_window = self.entries.charge_of(Part::Window);
        let target = self.rules.window_of(in_window + self.entries.charge_of(Part::Main));
        let is_over = in_window.saturating_add(charge * u64::from(part == Part::Window)) > target;
        let from = std::hint::select_unpredictable(is_over, Part::Window, Part::Main);
        self.entries.oldest(from).or_else(|| self.choose_from_one_order())
    }

    /// For a setting with no window, whose window is left over from an earlier one or borrows room.
    #[inline(never)]
    fn choose_from_one_order(&mut self) -> Option<u32> {
        let stamp = |slot| self.entry(slot).marks().stamp;
        match (self.entries.oldest(Part::Window), self.entries.oldest(Part::Main)) {
            (window, None) => window,
            (Some(window), _) if !self.rules.admits_all => Some(window),
            _ if self.rules.order == Order::Random => Some(self.random_slot()),
            (Some(window), Some(main)) if stamp(window) <= stamp(main) => Some(window),
            (_, main) => main,
        }
    }

    fn random_slot(&mut self) -> u32 {
        loop {
            let slot = self.random.u32(..self.entries.slots() as u32);
            if self.entries.try_get(slot).is_some() {
                return slot;
            }
        }
    }
}
