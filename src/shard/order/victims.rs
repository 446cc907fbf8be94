//! Finds the next entry to evict.
//!
//! The window's victim is the first entry of its queue that has not been used. The main part's is
//! the entry with the earliest due time, which a short shard finds exactly. A long shard asks the
//! `hand`, which finds a batch of nearly the earliest at a time.

use super::{EXACT_BELOW, EvictionOrder, Part, Parts};
use crate::policy::Order;
use crate::shard::dues::{LINE, Standing};
use crate::shard::entry::UNUSED;
use crate::shard::hand::{self, MainPart, NO_SLOT};
use crate::shard::rules::Rules;
use crate::shard::slab::{MAX_SLOTS, Slab};

/// The most used entries that a search for the window's victim passes over, and the most draws for
/// a random victim.
const MOST_TRIES: usize = 64;

impl EvictionOrder {
    /// Whether the window would be over its share, if an entry of this charge entered `part`.
    #[inline]
    pub(in crate::shard) fn is_window_over(&self, part: Part, charge: u64, rules: &Rules) -> bool {
        let (window, main) = (self.parts.window.charge, self.parts.charge);
        let coming = if part == Part::Window { charge } else { 0 };
        window != 0 && window.saturating_add(coming) > rules.window_of(window + main)
    }

    /// A guess at the victim `by` places after a part's next one, for prefetching. `by` is at most
    /// 2, and the result may be [`NO_SLOT`].
    #[inline(always)]
    pub(in crate::shard) fn ahead(&self, part: Part, by: usize) -> u32 {
        if part == Part::Main { self.parts.hand.ahead(by) } else { self.parts.window.ahead(by) }
    }

    /// The first entry of the window that has not been used since it took its place there.
    #[inline(always)]
    pub(in crate::shard) fn window_victim<K, V>(&mut self, slab: &Slab<K, V>) -> Option<u32> {
        let slot = self.window_first();
        match slab.get_near(slot) {
            Some(entry) if entry.tick() == UNUSED => Some(slot),
            _ => self.pass_over_used(slab),
        }
    }

    /// Sends used entries from the front of the window to the back, and returns the entry that is
    /// then first. After [`MOST_TRIES`] of them, that entry is returned even if it has been used.
    #[inline(never)]
    fn pass_over_used<K, V>(&mut self, slab: &Slab<K, V>) -> Option<u32> {
        let window = &mut self.parts.window;
        for _ in 0..MOST_TRIES {
            let slot = window.first()?;
            let entry = slab.get(slot);
            if entry.tick() == UNUSED {
                break;
            }
            entry.set_tick(UNUSED);
            self.dues.set(slot, Standing::Window(window.rotate()));
        }
        window.first()
    }

    /// The main part's next victim. A short ranked shard does not use the hand, whose limit moves
    /// the clock in a long one, so here the clock is moved past the victim's due time.
    #[inline]
    pub(in crate::shard) fn main_victim<K, V>(
        &mut self,
        slab: &Slab<K, V>,
        rules: &Rules,
    ) -> Option<u32> {
        if self.parts.charge == 0 {
            return None;
        }
        let drawn = (rules.order == Order::Random).then(|| self.draw(slab.slots())).flatten();
        let slot = drawn.or_else(|| self.first_due(slab, rules))?;
        if slab.len() < EXACT_BELOW && rules.ranking.is_some() {
            self.dues.pass(self.dues.time(slot)?);
        }
        Some(slot)
    }

    /// The main part's next victim, if the hand has found it already. Timers must not go by count,
    /// and the window must be empty.
    #[inline(always)]
    pub(in crate::shard) fn found_victim(&mut self, len: u32) -> Option<u32> {
        if len < EXACT_BELOW { None } else { self.parts.hand.next_if_due(&mut self.dues) }
    }

    /// The entry of the main part with the earliest due time or, in a long shard, one of the
    /// earliest.
    #[inline]
    fn first_due<K, V>(&mut self, slab: &Slab<K, V>, rules: &Rules) -> Option<u32> {
        if slab.len() < EXACT_BELOW {
            return self.dues.first_due(slab.slots().div_ceil(LINE));
        }
        self.parts.hand.victim(&self.dues).or_else(|| self.search(slab, rules))
    }

    /// Has the hand find a new batch of victims, and returns the first. If the hand finds none, the
    /// main part's newest entry is the victim.
    #[inline(never)]
    fn search<K, V>(&mut self, slab: &Slab<K, V>, rules: &Rules) -> Option<u32> {
        let (before, Parts { hand, random, charge, .. }) = (self.dues.now(), &mut self.parts);
        let (dues, rounds) = (&mut self.dues, hand::rounds(rules));
        hand.search(&mut MainPart { dues, slots: slab.slots(), charge: *charge, rounds, random });
        // Where stages are counted, an entry's first hit in each tick adds to its count. So the
        // hand's rounds must not add ticks there.
        if self.dues.now() != before && !rules.counts_stages {
            self.next_tick(slab.len(), rules);
        }
        let newest = Some(self.parts.newest).filter(|&slot| self.dues.time(slot).is_some());
        // The batch's first slot is taken without the test in `Hand::victim` of whether it is still
        // due. So a search that has found a slot always yields a victim.
        Some(self.parts.hand.ahead(0)).filter(|&slot| slot != NO_SLOT).or(newest)
    }

    /// The due time of the main part's next victim.
    pub(in crate::shard) fn oldest<K, V>(
        &mut self,
        slab: &Slab<K, V>,
        rules: &Rules,
    ) -> Option<u64> {
        let slot = (self.parts.charge > 0).then(|| self.first_due(slab, rules))??;
        self.dues.time(slot)
    }

    /// A random entry that is not parked, or `None` if [`MOST_TRIES`] draws find none.
    pub(in crate::shard) fn draw(&mut self, slots: u32) -> Option<u32> {
        let mut draws = (0..MOST_TRIES).map(|_| self.parts.random.below(slots as usize) as u32);
        draws.find(|&slot| !matches!(self.dues.get(slot), Standing::Parked(_)))
    }

    #[inline]
    pub(in crate::shard) fn prefetch(&self, slot: u32) {
        self.dues.prefetch(slot);
    }

    /// A part's slots, the next victim first. Parked entries come last in the main part.
    pub(in crate::shard) fn in_order(&self, slots: u32, part: Part) -> Vec<u32> {
        if part == Part::Window {
            return self.parts.window.iter().collect();
        }
        let mut timed: Vec<_> =
            (0..slots).filter_map(|it| Some((self.dues.time(it)?, it))).collect();
        timed.sort_unstable();
        let parked = self.parked().iter().map(|item| item % MAX_SLOTS);
        timed.into_iter().map(|(_, slot)| slot).chain(parked).collect()
    }
}
