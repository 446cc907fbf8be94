//! When the logical clock of the eviction order ticks.
//!
//! Due times are on a logical clock, whose step is a *tick*. An entry keeps the tick of its last
//! use, so that more hits in the same tick write nothing. The clock ticks several times in a
//! *turnover*, which is as many misses as the shard has entries. It also ticks after enough hits,
//! and when the hand's *limit*, the due time up to which it evicts, catches up with the present.

use std::sync::atomic::Ordering::Relaxed;

use super::{EXACT_BELOW, EvictionOrder, Parts};
use crate::policy::Order;
use crate::shard::dues::TICK;
use crate::shard::entry::{SETTLED, USED};
use crate::shard::rules::Rules;

/// A tick lasts for `len / TICKS_PER_TURNOVER` misses, where `len` is the shard's number of
/// entries. An admission to the main part counts as two misses.
const TICKS_PER_TURNOVER: u32 = 8;
/// The ticks per turnover where stages are counted. Three times as many ticks give no more hits,
/// and make more hits write.
const COUNTED_TICKS_PER_TURNOVER: u32 = 5;
/// The ticks per turnover under plain LRU. Its order is finer because keys may all return just
/// before LRU would evict them, and then evicting a little too early loses every hit.
const LRU_TICKS_PER_TURNOVER: u32 = 32;
/// Uses within this many ticks, a fraction of a turnover, add only one to an entry's count.
const TICKS_PER_BURST: u32 = 4;

impl EvictionOrder {
    /// Whether a use must be followed by [`Self::next_tick`], which needs exclusive access to the
    /// shard. `warms` says that the use is a warming hit.
    #[inline]
    pub(in crate::shard) fn must_tick(&self, warms: bool) -> bool {
        self.is_exact
            || (warms || self.ticks_by_renewals) && self.parts.until_tick_by_hits.load(Relaxed) == 0
    }

    /// Whether a use must be followed by [`Self::count_use`] or by a tick. Callers do not ask this
    /// for a hit that [changes nothing](crate::shard::Shard::hit_changes_nothing).
    #[inline]
    pub(in crate::shard) fn counts_use(&self, warms: bool) -> bool {
        warms | self.is_exact | self.ticks_by_renewals
    }

    /// Counts a use towards the next tick. A use that `warms` also adds one to its entry's heat and
    /// halves the heat in one slot, taking all slots in turn, so that heat fades.
    #[inline(never)]
    pub(in crate::shard) fn count_use(&self, slot: u32, slots: u32, warms: bool) {
        let Parts { until_tick_by_hits: left, cooled, .. } = &self.parts;
        if self.renews {
            left.store(left.load(Relaxed).saturating_sub(1), Relaxed);
        }
        if self.renews && warms {
            cooled.store(
                Some(cooled.load(Relaxed) + 1).filter(|&it| it < slots).unwrap_or(0),
                Relaxed,
            );
            self.dues.change_heat(cooled.load(Relaxed), |heat| heat / 2);
            self.dues.change_heat(slot, |heat| heat + 1);
        }
    }

    /// Counts `events` misses towards the next tick, and ticks if it is time. `len` is the shard's
    /// number of entries.
    #[inline]
    pub(in crate::shard) fn count(&mut self, events: u32, len: u32, rules: &Rules) {
        match self.parts.until_tick.checked_sub(events) {
            Some(left) => self.parts.until_tick = left,
            None => self.next_tick(len, rules),
        }
    }

    /// The ticks that make a burst last for about half a turnover of the full shard, however fast
    /// the clock ticks.
    fn ticks_per_burst(&self, len: u32, rules: &Rules) -> u32 {
        let faster = match self.is_exact {
            true => len / TICKS_PER_TURNOVER,
            // If all keys are admitted, each miss is an admission too, so ticks come faster.
            false => 1 + u32::from(rules.admits_all),
        };
        // A tick's length follows the number of entries, so ticks come sooner in a shard that is
        // still filling.
        let still_to_grow =
            rules.share / (self.parts.charge.saturating_add(self.parts.window.charge).max(1));
        TICKS_PER_BURST * faster * still_to_grow.clamp(1, 16) as u32
    }

    /// Advances the clock by a tick, and works out from `len`, the shard's number of entries, how
    /// long the new tick lasts.
    #[inline(never)]
    pub(in crate::shard) fn next_tick(&mut self, len: u32, rules: &Rules) {
        self.dues.pass(self.dues.now() + TICK - 1);
        self.renews = rules.order == Order::Lru;
        // Under a ranked setting, evictions move the clock. If each hit did too, all the short
        // timers would run out.
        self.is_exact = len < EXACT_BELOW && rules.ranking.is_none() && self.renews;
        self.tick = self.tick.checked_add(2).unwrap_or((USED + 2) | SETTLED);
        let ticks = match rules {
            Rules { counts_stages: true, .. } => COUNTED_TICKS_PER_TURNOVER,
            Rules { is_plain_lru: true, .. } => LRU_TICKS_PER_TURNOVER,
            _ => TICKS_PER_TURNOVER,
        };
        self.parts.until_tick = if len < EXACT_BELOW { 0 } else { len / ticks };
        if rules.paces.is_some() {
            self.dues.set_burst(self.ticks_per_burst(len, rules));
        }
        self.ticks_by_renewals = self.renews && rules.ranking.is_none() && rules.paces.is_none();
        let uses = if self.ticks_by_renewals { len / ticks } else { len };
        *self.parts.until_tick_by_hits.get_mut() = uses + 1;
    }
}
