//! The order in which a shard evicts its entries, under every setting.
//!
//! A cache has two parts: the *window* takes keys that have not qualified, and the *main part*
//! takes those that have. Each entry is in one of three places, and its cell in `dues` says which:
//!
//! | Place | Kept as | An entry is evicted |
//! |---|---|---|
//! | The main part | A due time for each entry | When the `hand` finds it due |
//! | The window | A queue | From the front |
//! | *Parked*, because it is pinned | Another queue | Never to make room |
//!
//! A hit gives an entry of the main part a new due time, and touches no other entry. FIFO and
//! RANDOM leave the time as it is, and RANDOM draws its victims.
//!
//! A hit in the window sends the entry to the back of the queue. A reader that shares the shard
//! with others cannot change the queue, so it only marks the entry as used, and the entry goes to
//! the back when it reaches the front.
//!
//! # The clock
//!
//! Due times are on a logical clock, whose step is a *tick*. An entry keeps the tick of its last
//! use, so that more hits in the same tick write nothing. The clock ticks several times in a
//! *turnover*, which is as many misses as the shard has entries. It also ticks after enough hits,
//! and when the hand's *limit*, the due time up to which it evicts, catches up with the present.
//!
//! # Terms
//!
//! A *ranked* setting gives each entry a *timer*, by its cost over weight and by its key's stage.
//! The entry is due that long after its last use. Its *rank* is the logarithm of that timer (see
//! `scale`).
//!
//! Two kinds of setting count requests, in different places. If *timers go by count*, the count is
//! in the entry's cell, and sets how fast the entry ages. If *stages are counted*, the key's bits
//! for the meta-caches hold the number of ticks in which it was requested, which raises its rank.
//!
//! An entry's *charge* is its weight, but at least 1. A slot is *near* if it is in the first chunk
//! of the shard's columns, which the short forms of calls require.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::dues::{Dues, LINE, Standing, TICK};
use super::entry::{SETTLED, UNUSED, USED, charge};
use super::hand::{self, Hand, MainPart, NO_SLOT, REACH};
use super::queue::Queue;
use super::rules::Rules;
use super::scale::{self, MeanRank};
use super::slab::{MAX_SLOTS, Slab};
use crate::policy::{Order as Kind, Rank, Setting};
use crate::random::Random;

/// In a shard with fewer entries than this, an error of a few places in the order matters. So the
/// victim is the entry with the very earliest due time, and under unranked LRU order each use is a
/// tick.
pub(super) const EXACT_BELOW: u32 = 112;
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
/// One hit in this many is a *warming* hit, which adds to its entry's heat (see `dues`).
///
/// Where timers go by count or by rank, the clock also ticks after as many warming hits as the
/// shard has entries. Counts and heat tell the entries apart there, so hits need no finer time.
/// Under any other setting of LRU order, the clock ticks when hits have renewed as many entries as
/// a tick has misses.
pub(crate) const WARMING: u64 = 64;
/// The most used entries that a search for the window's victim passes over, and the most draws for
/// a random victim.
const MOST_TRIES: usize = 64;
/// A bit above the slot in an item of the parked queue. It is set if the entry came from the
/// window.
const FROM_WINDOW: u32 = MAX_SLOTS;

/// The two parts of the capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// Keys that have not qualified.
    Window = 0,
    Main = 1,
}

/// The fields that inserts change, kept off the cache lines that every lookup reads.
#[repr(C, align(64))]
struct Parts {
    window: Queue,
    /// The total charge of the main part's entries.
    charge: u64,
    /// The slot of the latest newcomer to the main part, which is the victim if the hand finds
    /// none.
    newest: u32,
    /// The misses that are left before the next tick.
    until_tick: u32,
    random: Random,
    mean: MeanRank,
    hand: Hand,
    /// The hits that are left before the next tick: renewing hits under `ticks_by_renewals`, and
    /// otherwise warming hits. Concurrent readers store to this and to `cooled`.
    until_tick_by_hits: AtomicU32,
    /// The slot whose heat the last warming hit halved.
    cooled: AtomicU32,
    parked: Queue,
}

#[repr(C)]
pub(super) struct EvictionOrder {
    /// The current tick, as entries store it. It has the [`SETTLED`] bit, and is never [`UNUSED`]
    /// or [`USED`].
    tick: u8,
    /// Whether each use is a tick.
    is_exact: bool,
    /// Whether a use changes the order, which it does not under FIFO and RANDOM.
    renews: bool,
    /// Whether the clock ticks by the entries that hits renew, and not only by the warming hits.
    ticks_by_renewals: bool,
    /// The rank whose timer has a fixed, typical length. Other ranks get timers in relation to it.
    /// It follows the mean rank of the newcomers (see `scale`).
    base: Rank,
    dues: Dues,
    parts: Parts,
}

/// Reading, and hits.
impl EvictionOrder {
    pub(super) fn new(seed: u64) -> Self {
        let (window, parked, mean, until_tick_by_hits, cooled) = Default::default();
        let (hand, random) = (Hand::new(), Random::with_seed(seed));
        let (charge, newest, until_tick) = (0, NO_SLOT, 0);
        let parts = Parts {
            window,
            charge,
            newest,
            until_tick,
            hand,
            random,
            mean,
            until_tick_by_hits,
            cooled,
            parked,
        };
        Self {
            tick: u8::MAX,
            is_exact: true,
            renews: true,
            ticks_by_renewals: false,
            base: 0,
            dues: Dues::new(),
            parts,
        }
    }

    #[inline]
    pub(super) fn tick(&self) -> u8 {
        self.tick
    }

    /// The tick to store in an entry that has just been used. `is_settled` says that another
    /// request in this tick would change nothing, and so may be skipped.
    #[inline]
    pub(super) fn tick_for(&self, is_settled: bool) -> u8 {
        self.tick ^ (SETTLED * u8::from(!is_settled))
    }

    pub(super) fn heap(&self) -> usize {
        let Parts { window, parked, hand, .. } = &self.parts;
        self.dues.heap() + window.heap() + parked.heap() + hand.heap()
    }

    pub(super) fn is_exact(&self) -> bool {
        self.is_exact
    }

    pub(super) fn now(&self) -> u64 {
        self.dues.now()
    }

    #[inline]
    pub(super) fn random(&mut self) -> &mut Random {
        &mut self.parts.random
    }

    #[inline]
    pub(super) fn charge(&self, part: Part) -> u64 {
        if part == Part::Main { self.parts.charge } else { self.parts.window.charge }
    }

    #[inline]
    pub(super) fn window_len(&self) -> u32 {
        self.parts.window.len()
    }

    pub(super) fn parked(&self) -> &Queue {
        &self.parts.parked
    }

    pub(super) fn first_parked(&mut self) -> Option<u32> {
        self.parts.parked.first().map(|item| item % MAX_SLOTS)
    }

    #[inline]
    pub(super) fn standing(&self, slot: u32) -> Standing {
        self.dues.get(slot)
    }

    /// The part that an entry is in or, if it is parked, the part that it will return to.
    pub(super) fn part(&self, slot: u32) -> Part {
        match self.standing(slot) {
            Standing::Due(_) => Part::Main,
            Standing::Parked(at) if self.parked().get(at) & FROM_WINDOW == 0 => Part::Main,
            _ => Part::Window,
        }
    }

    /// The timer for a rank, in units of the clock. It is 0 if the setting is not ranked.
    #[inline]
    fn timer(&self, rank: Option<Rank>) -> u64 {
        rank.map_or(0, |rank| scale::timer(rank, self.base))
    }

    /// Whether a use must be followed by [`Self::next_tick`], which needs exclusive access to the
    /// shard. `warms` says that the use is a warming hit.
    #[inline]
    pub(super) fn must_tick(&self, warms: bool) -> bool {
        self.is_exact
            || (warms || self.ticks_by_renewals) && self.parts.until_tick_by_hits.load(Relaxed) == 0
    }

    /// Renews the due time of an entry that has been used. Returns false if the entry is in the
    /// window or parked, in which case it has not moved. Under FIFO and RANDOM this does nothing
    /// and returns true.
    #[inline(always)]
    pub(super) fn touch(&self, slot: u32, rank: Option<Rank>) -> bool {
        !self.renews || self.dues.renew(slot, self.timer(rank))
    }

    /// Like [`Self::touch`], for a ranked setting whose stages are counted, which has no use for
    /// heat or bursts.
    #[inline(always)]
    pub(super) fn renew_by_rank(&self, slot: u32, rank: Rank) -> bool {
        self.dues.renew_exactly(slot, scale::timer(rank, self.base))
    }

    /// A short form of [`Self::renew_by_rank`] for a near slot.
    #[inline(always)]
    pub(super) fn renew_near(&mut self, slot: u32, rank: Rank) -> bool {
        self.dues.renew_near(slot, scale::timer(rank, self.base))
    }

    /// Whether an entry is in the main part and counts as requested only once.
    pub(super) fn is_at_first_count(&self, slot: u32) -> bool {
        matches!(self.standing(slot), Standing::Due(time) if time % Setting::COUNTS as u64 == 0)
    }

    /// Makes a newcomer to the main part count as requested twice.
    pub(super) fn note_return(&mut self, slot: u32) {
        if let Standing::Due(time) = self.standing(slot) {
            self.dues.set(slot, Standing::Due(time | 1));
        }
    }

    /// Whether a use must be followed by [`Self::count_use`] or by a tick. Callers do not ask this
    /// for a [fresh](super::Shard::is_fresh) use, which changes nothing.
    #[inline]
    pub(super) fn counts_use(&self, warms: bool) -> bool {
        warms | self.is_exact | self.ticks_by_renewals
    }

    /// Counts a use towards the next tick. A use that `warms` also adds one to its entry's heat and
    /// halves the heat in one slot, taking all slots in turn, so that heat fades.
    #[inline(never)]
    pub(super) fn count_use(&self, slot: u32, slots: u32, warms: bool) {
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
    pub(super) fn count(&mut self, events: u32, len: u32, rules: &Rules) {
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
    pub(super) fn next_tick(&mut self, len: u32, rules: &Rules) {
        self.dues.pass(self.dues.now() + TICK - 1);
        self.renews = rules.order == Kind::Lru;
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

/// Entries that come and go.
impl EvictionOrder {
    #[inline]
    pub(super) fn extend(&mut self, slot: u32) {
        self.dues.extend(slot);
    }

    /// Makes an entry that is not in the order the newest of the window.
    #[inline]
    pub(super) fn enter_window(&mut self, slot: u32, charge: u64) {
        self.parts.window.charge += charge;
        self.dues.set(slot, Standing::Window(self.parts.window.push(slot)));
    }

    /// Puts an entry that is not in the order into the main part, due a timer from now. If its key
    /// `has_returned`, the entry counts as requested twice.
    #[inline]
    pub(super) fn enter_main(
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
    pub(super) fn take_found(&mut self, charge: u64) {
        self.parts.hand.take_next(charge);
        self.parts.charge -= charge;
    }

    #[inline(always)]
    pub(super) fn vacate_near(&mut self, slot: u32) {
        self.dues.vacate_near(slot);
    }

    /// A short form of [`Self::enter_main`] for a ranked newcomer in a near slot.
    #[inline(always)]
    pub(super) fn enter_main_near(&mut self, slot: u32, charge: u64, rank: Rank) {
        self.dues.start_near(slot, scale::timer(rank, self.base));
        (self.parts.charge, self.parts.newest) = (self.parts.charge + charge, slot);
    }

    /// Adds a newcomer's rank to the running mean, and moves the base if the mean has drifted from
    /// it.
    pub(super) fn sample_rank(&mut self, rank: Rank) {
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
    pub(super) fn timer_left(&self, slot: u32) -> Option<(u64, Rank)> {
        Some((self.dues.time(slot)?.saturating_sub(self.dues.now()), self.base))
    }

    /// Gives an entry of the main part what was [left](Self::timer_left) of its timer in another
    /// shard.
    pub(super) fn resume_timer(&mut self, slot: u32, (left, base): (u64, Rank)) {
        let time = self.dues.now() + scale::rescaled(left, self.base - base);
        self.dues.set(slot, Standing::Due(time));
    }

    /// Moves an entry of the window to the back, unless it is nearly there. Returns whether the
    /// entry is in the window.
    pub(super) fn renew_in_window(&mut self, slot: u32) -> bool {
        let Standing::Window(position) = self.standing(slot) else { return false };
        if !self.parts.window.is_among_newest(position) {
            self.leave(slot, 0);
            self.enter_window(slot, 0);
        }
        true
    }

    /// The slot at the front of the window, or [`NO_SLOT`] if the window is empty or begins with a
    /// gap.
    #[inline(always)]
    pub(super) fn window_first(&self) -> u32 {
        self.parts.window.ahead(0)
    }

    /// Moves `slot` from the front of the window to the back, for a newcomer that replaces the
    /// victim in it. `old` is the victim's charge, and `new` is the newcomer's.
    #[inline(always)]
    pub(super) fn turn_window(&mut self, slot: u32, old: u64, new: u64) {
        let window = &mut self.parts.window;
        window.charge = window.charge - old + new;
        self.dues.set(slot, Standing::Window(window.rotate()));
    }

    /// Takes the entry in a slot out of the order, and subtracts its charge from the place it was
    /// in.
    #[inline]
    pub(super) fn leave(&mut self, slot: u32, charge: u64) {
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
    pub(super) fn park(&mut self, slot: u32, charge: u64) {
        let item = slot | if self.part(slot) == Part::Window { FROM_WINDOW } else { 0 };
        self.leave(slot, charge);
        self.parts.parked.charge += charge;
        self.dues.set(slot, Standing::Parked(self.parts.parked.push(item)));
    }

    /// Updates the total of an entry's place after its charge has changed from `old` to `new`.
    #[inline]
    pub(super) fn recharge(&mut self, slot: u32, old: u64, new: u64) {
        let total = match self.standing(slot) {
            Standing::Due(_) => &mut self.parts.charge,
            Standing::Window(_) => &mut self.parts.window.charge,
            Standing::Parked(_) => &mut self.parts.parked.charge,
        };
        *total = *total - old + new;
    }

    /// Drops the `last` slot. If that had an entry, the slab has moved it to the slot `moved_to`.
    pub(super) fn shorten(&mut self, last: u32, moved_to: Option<u32>) {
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
    pub(super) fn follow_rules(&mut self, len: u32, ranks: &[Rank], rules: &Rules) {
        self.dues.set_timers(rules.ranking.map_or(0, |_| scale::LONGEST), rules.paces);
        if !ranks.is_empty() {
            self.parts.mean = MeanRank::default();
            let bases = ranks.iter().filter_map(|&rank| self.parts.mean.add(rank, i32::MIN));
            self.base = bases.last().unwrap_or(self.base);
        }
        self.next_tick(len, rules);
    }
}

/// Victims.
impl EvictionOrder {
    /// Whether the window would be over its share, if an entry of this charge entered `part`.
    #[inline]
    pub(super) fn is_window_over(&self, part: Part, charge: u64, rules: &Rules) -> bool {
        let (window, main) = (self.parts.window.charge, self.parts.charge);
        let coming = if part == Part::Window { charge } else { 0 };
        window != 0 && window.saturating_add(coming) > rules.window_of(window + main)
    }

    /// A guess at the victim `by` places after a part's next one, for prefetching. `by` is at most
    /// 2, and the result may be [`NO_SLOT`].
    #[inline(always)]
    pub(super) fn ahead(&self, part: Part, by: usize) -> u32 {
        if part == Part::Main { self.parts.hand.ahead(by) } else { self.parts.window.ahead(by) }
    }

    /// The first entry of the window that has not been used since it took its place there.
    #[inline(always)]
    pub(super) fn window_victim<K, V>(&mut self, slab: &Slab<K, V>) -> Option<u32> {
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
    pub(super) fn main_victim<K, V>(&mut self, slab: &Slab<K, V>, rules: &Rules) -> Option<u32> {
        if self.parts.charge == 0 {
            return None;
        }
        let drawn = (rules.order == Kind::Random).then(|| self.draw(slab.slots())).flatten();
        let slot = drawn.or_else(|| self.first_due(slab, rules))?;
        if slab.len() < EXACT_BELOW && rules.ranking.is_some() {
            self.dues.pass(self.dues.time(slot)?);
        }
        Some(slot)
    }

    /// The main part's next victim, if the hand has found it already. Timers must not go by count,
    /// and the window must be empty.
    #[inline(always)]
    pub(super) fn found_victim(&mut self, len: u32) -> Option<u32> {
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
    pub(super) fn oldest<K, V>(&mut self, slab: &Slab<K, V>, rules: &Rules) -> Option<u64> {
        let slot = (self.parts.charge > 0).then(|| self.first_due(slab, rules))??;
        self.dues.time(slot)
    }

    /// A random entry that is not parked, or `None` if [`MOST_TRIES`] draws find none.
    pub(super) fn draw(&mut self, slots: u32) -> Option<u32> {
        let mut draws = (0..MOST_TRIES).map(|_| self.parts.random.below(slots as usize) as u32);
        draws.find(|&slot| !matches!(self.dues.get(slot), Standing::Parked(_)))
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        self.dues.prefetch(slot);
    }

    /// A part's slots, the next victim first. Parked entries come last in the main part.
    pub(super) fn in_order(&self, slots: u32, part: Part) -> Vec<u32> {
        if part == Part::Window {
            return self.parts.window.iter().collect();
        }
        let mut timed: Vec<_> =
            (0..slots).filter_map(|it| Some((self.dues.time(it)?, it))).collect();
        timed.sort_unstable();
        let parked = self.parked().iter().map(|item| item % MAX_SLOTS);
        timed.into_iter().map(|(_, slot)| slot).chain(parked).collect()
    }

    /// Panics unless each entry is where its cell says, the order holds nothing else, and the
    /// totals of charge are right. Returns the charge of all entries.
    pub(super) fn check<K, V>(&self, slab: &Slab<K, V>) -> u64 {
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
