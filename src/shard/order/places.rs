//! Moves entries into the eviction order, out of it, and between its three places: the main part,
//! the window and the parked queue.
//!
//! Each move keeps three things in step: the entry's cell in `dues`, the queue of its place if that
//! has one, and the place's total *charge*. An entry's charge is its weight, but at least 1.

use super::{EvictionOrder, FROM_WINDOW, Part, Parts};
use crate::policy::Rank;
use crate::shard::dues::Standing;
use crate::shard::entry::charge;
use crate::shard::hand::REACH;
use crate::shard::rules::Rules;
use crate::shard::scale::{self, MeanRank};
use crate::shard::slab::{MAX_SLOTS, Slab};

impl EvictionOrder {
    #[inline]
    pub(in crate::shard) fn extend(&mut self, slot: u32) {
        self.dues.extend(slot);
    }

    /// Makes an entry that is not in the order the newest of the window.
    #[inline]
    pub(in crate::shard) fn enter_window(&mut self, slot: u32, charge: u64) {
        self.parts.window.charge += charge;
        self.dues.set(slot, Standing::Window(self.parts.window.push(slot)));
    }

    /// Puts an entry that is not in the order into the main part, due a timer from now. If its key
    /// `has_returned`, the entry counts as requested twice.
    #[inline]
    pub(in crate::shard) fn enter_main(
        &mut self,
        slot: u32,
        charge: u64,
        rank: Option<Rank>,
        has_returned: bool,
    ) {
        let time = self.dues.now() + self.timer(rank);
        self.dues.set(slot, Standing::Due(time | u64::from(has_returned)));
        (self.parts.charge, self.parts.newest) = (self.parts.charge + charge, slot);
    }

    /// Takes the entry that [`Self::found_victim`] has just returned out of the order. The caller
    /// must then [vacate](Self::vacate_near) its slot, or give the slot to a newcomer.
    #[inline(always)]
    pub(in crate::shard) fn take_found(&mut self, charge: u64) {
        self.parts.hand.take_next(charge);
        self.parts.charge -= charge;
    }

    #[inline(always)]
    pub(in crate::shard) fn vacate_near(&mut self, slot: u32) {
        self.dues.vacate_near(slot);
    }

    /// A short form of [`Self::enter_main`] for a ranked newcomer in a near slot.
    #[inline(always)]
    pub(in crate::shard) fn enter_main_near(&mut self, slot: u32, charge: u64, rank: Rank) {
        self.dues.start_near(slot, scale::timer(rank, self.base));
        (self.parts.charge, self.parts.newest) = (self.parts.charge + charge, slot);
    }

    /// Adds a newcomer's rank to the running mean, and moves the base if the mean has drifted from
    /// it.
    pub(in crate::shard) fn sample_rank(&mut self, rank: Rank) {
        if let Some(base) = self.parts.mean.add(rank, self.base) {
            self.rebase(base);
        }
    }

    /// Measures timers from a new base. In a shard of up to [`REACH`] slots, the old base came from
    /// the first few ranks, which say little of later ones, so the running timers are rescaled. In
    /// a longer shard the ranks themselves have changed, and old timers may as well keep their
    /// lengths.
    #[cold]
    fn rebase(&mut self, base: Rank) {
        let (rise, now) = (base - std::mem::replace(&mut self.base, base), self.dues.now());
        if self.dues.has(REACH) {
            return;
        }
        for slot in 0..REACH {
            if let Some(left) = self.dues.time(slot).and_then(|time| time.checked_sub(now)) {
                self.dues.set(slot, Standing::Due(now + scale::rescaled(left, rise)));
            }
        }
    }

    /// What is left of an entry's timer, and the base that the timer is measured from. `None`
    /// unless the entry is in the main part.
    pub(in crate::shard) fn timer_left(&self, slot: u32) -> Option<(u64, Rank)> {
        Some((self.dues.time(slot)?.saturating_sub(self.dues.now()), self.base))
    }

    /// Gives an entry of the main part what was [left](Self::timer_left) of its timer in another
    /// shard.
    pub(in crate::shard) fn resume_timer(&mut self, slot: u32, (left, base): (u64, Rank)) {
        let time = self.dues.now() + scale::rescaled(left, self.base - base);
        self.dues.set(slot, Standing::Due(time));
    }

    /// Moves an entry of the window to the back, unless it is nearly there. Returns whether the
    /// entry is in the window.
    pub(in crate::shard) fn renew_in_window(&mut self, slot: u32) -> bool {
        let Standing::Window(position) = self.standing(slot) else { return false };
        if !self.parts.window.is_among_newest(position) {
            self.leave(slot, 0);
            self.enter_window(slot, 0);
        }
        true
    }

    /// The slot at the front of the window, or `NO_SLOT` if the window is empty or begins with a
    /// gap.
    #[inline(always)]
    pub(in crate::shard) fn window_first(&self) -> u32 {
        self.parts.window.ahead(0)
    }

    /// Moves `slot` from the front of the window to the back, for a newcomer that replaces the
    /// victim in it. `old` is the victim's charge, and `new` is the newcomer's.
    #[inline(always)]
    pub(in crate::shard) fn turn_window(&mut self, slot: u32, old: u64, new: u64) {
        let window = &mut self.parts.window;
        window.charge = window.charge - old + new;
        self.dues.set(slot, Standing::Window(window.rotate()));
    }

    /// Takes the entry in a slot out of the order, and subtracts its charge from the place it was
    /// in.
    #[inline]
    pub(in crate::shard) fn leave(&mut self, slot: u32, charge: u64) {
        let Self { dues, parts: Parts { window, parked, .. }, .. } = self;
        let (queue, position, standing): (_, _, fn(u32) -> Standing) = match dues.take(slot) {
            Standing::Due(_) => {
                self.parts.charge -= charge;
                return self.parts.hand.pass(slot, charge);
            }
            Standing::Window(position) => (window, position, Standing::Window),
            Standing::Parked(position) => (parked, position, Standing::Parked),
        };
        queue.charge -= charge;
        queue.remove(position);
        if queue.is_sparse() {
            queue.shorten(|item, position| dues.set(item % MAX_SLOTS, standing(position)));
        }
    }

    /// Parks an entry. If it is parked already, it moves to the back of the parked queue.
    pub(in crate::shard) fn park(&mut self, slot: u32, charge: u64) {
        let item = slot | if self.part(slot) == Part::Window { FROM_WINDOW } else { 0 };
        self.leave(slot, charge);
        self.parts.parked.charge += charge;
        self.dues.set(slot, Standing::Parked(self.parts.parked.push(item)));
    }

    /// Updates the total of an entry's place after its charge has changed from `old` to `new`.
    #[inline]
    pub(in crate::shard) fn recharge(&mut self, slot: u32, old: u64, new: u64) {
        let total = match self.standing(slot) {
            Standing::Due(_) => &mut self.parts.charge,
            Standing::Window(_) => &mut self.parts.window.charge,
            Standing::Parked(_) => &mut self.parts.parked.charge,
        };
        *total = *total - old + new;
    }

    /// Drops the `last` slot. If that had an entry, the slab has moved it to the slot `moved_to`.
    pub(in crate::shard) fn shorten(&mut self, last: u32, moved_to: Option<u32>) {
        if let Some(slot) = moved_to {
            let standing = self.dues.take(last);
            match standing {
                Standing::Due(_) => {}
                Standing::Window(position) => *self.parts.window.at(position) = slot,
                Standing::Parked(position) => *self.parts.parked.at(position) ^= last ^ slot,
            }
            self.dues.set(slot, standing);
        }
        self.dues.truncate(last);
    }

    /// Adapts the order to new rules. If they rank entries in a new way, `ranks` has the new ranks
    /// of some entries, whose mean becomes the base. Otherwise `ranks` is empty.
    pub(in crate::shard) fn follow_rules(&mut self, len: u32, ranks: &[Rank], rules: &Rules) {
        self.dues.set_timers(rules.ranking.map_or(0, |_| scale::LONGEST), rules.paces);
        if !ranks.is_empty() {
            self.parts.mean = MeanRank::default();
            let bases = ranks.iter().filter_map(|&rank| self.parts.mean.add(rank, i32::MIN));
            self.base = bases.last().unwrap_or(self.base);
        }
        self.next_tick(len, rules);
    }

    /// Panics unless each entry is where its cell says, the order holds nothing else, and the
    /// totals of charge are right. Returns the charge of all entries.
    pub(in crate::shard) fn check<K, V>(&self, slab: &Slab<K, V>) -> u64 {
        let (Parts { window, parked, .. }, mut charges) = (&self.parts, [0; 3]);
        for (slot, _) in slab.iter() {
            let (place, item) = match self.standing(slot) {
                Standing::Due(_) => (0, slot),
                Standing::Window(position) => (1, window.get(position)),
                Standing::Parked(position) => (2, parked.get(position) % MAX_SLOTS),
            };
            assert_eq!(item, slot, "an entry's position");
            charges[place] += charge(slab.weight_of(slot));
        }
        assert_eq!(charges, [self.parts.charge, window.charge, parked.charge], "the charges");
        assert!([window, parked].iter().all(|it| it.iter().count() == it.len() as usize));
        let ordered =
            [Part::Window, Part::Main].map(|part| self.in_order(slab.slots(), part).len());
        assert_eq!(ordered.iter().sum::<usize>(), slab.len() as usize, "the entries in the order");
        charges.iter().sum()
    }
}
