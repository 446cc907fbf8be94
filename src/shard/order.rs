//! The order of eviction, for every setting.
//!
//! | An entry is | And leaves |
//! |---|---|
//! | In the main part, with a time that it is due | When the `hand` finds it due |
//! | In the window, a queue | From the front. A use sends it to the back: at once, or when it reaches the front if the user was one of several readers |
//! | *Parked* in another queue, because it is pinned | Not for room |
//!
//! A hit gives an entry of the main part a new time. FIFO and RANDOM leave that out, and RANDOM draws
//! its victims. An entry keeps the tick of its last use, so that more hits in that tick write nothing.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::dues::{Dues, LINE, Standing, TICK};
use super::entry::{SETTLED, UNUSED, USED, charge};
use super::hand::{self, Dial, Hand, NO_SLOT, REACH};
use super::queue::Queue;
use super::rules::Rules;
use super::scale::{self, Mean};
use super::slab::{MAX_SLOTS, Slab};
use crate::policy::{Order as Kind, Rank, Setting};
use crate::random::Random;

/// Below this length each use is a tick, and the victim is the very first that is due: a few
/// places matter there.
pub(super) const EXACT_BELOW: u32 = 112;
/// A tick lasts for this part of the length, in misses. An admission to the main part counts twice.
const TICKS_PER_TURNOVER: u32 = 8;
/// The same where stages are a count. Three times as many ticks hit no more often, and make more hits write.
const COUNTED_TICKS_PER_TURNOVER: u32 = 5;
/// The same under plain LRU, whose keys may all return just before they are evicted.
const LRU_TICKS_PER_TURNOVER: u32 = 32;
/// Uses within this many ticks count as one: a fraction of a turnover.
const TICKS_PER_BURST: u32 = 4;
/// One hit in this many adds to its entry's heat. Where timers go by count or by rank, the clock also ticks after
/// one such hit for each entry: counts and heat then tell the entries apart, so hits need no finer time. Under any
/// other setting it ticks when hits have renewed as many entries as a tick has misses.
pub(crate) const WARMING: u64 = 64;
/// The most entries that a search passes over: used ones in the window, or RANDOM's draws in vain.
const PATIENCE: usize = 64;
/// Beside a parked entry's slot: it came from the window.
const FROM_WINDOW: u32 = MAX_SLOTS;

/// The two parts of the capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// Keys that have not qualified.
    Window = 0,
    Main = 1,
}

/// What changes with inserts, kept off the cache lines that every lookup reads.
#[repr(C, align(64))]
struct Parts {
    window: Queue,
    /// That of the main part.
    charge: u64,
    /// The latest newcomer to the main part.
    newest: u32,
    until_tick: u32,
    random: Random,
    mean: Mean,
    hand: Hand,
    /// In warming hits, and the slot whose heat the last one halved. Readers write these side by side.
    until_tick_by_hits: AtomicU32,
    cooled: AtomicU32,
    parked: Queue,
}

#[repr(C)]
pub(super) struct Order {
    /// Never [`UNUSED`] or [`USED`].
    tick: u8,
    /// Whether each use is a tick.
    is_exact: bool,
    /// Whether a use changes the order.
    renews: bool,
    /// Whether the clock ticks by the entries that hits renew, and not only by the warming hits.
    ticks_by_renewals: bool,
    /// See `scale`.
    base: Rank,
    dues: Dues,
    parts: Parts,
}

/// Reading, and hits.
impl Order {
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

    /// The tick for an entry that has just been used, and whether its next request would do no more.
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

    /// For a parked entry, the one that it will return to.
    pub(super) fn part(&self, slot: u32) -> Part {
        match self.standing(slot) {
            Standing::Due(_) => Part::Main,
            Standing::Parked(at) if self.parked().get(at) & FROM_WINDOW == 0 => Part::Main,
            _ => Part::Window,
        }
    }

    #[inline]
    fn timer(&self, rank: Option<Rank>) -> u64 {
        rank.map_or(0, |rank| scale::timer(rank, self.base))
    }

    /// Whether a use needs [`Self::next_tick`] after it, and so the shard to itself.
    #[inline]
    pub(super) fn must_tick(&self, warms: bool) -> bool {
        self.is_exact
            || (warms || self.ticks_by_renewals) && self.parts.until_tick_by_hits.load(Relaxed) == 0
    }

    /// A use of an entry. Returns false if it is known to be in a queue, where it stays.
    #[inline(always)]
    pub(super) fn touch(&self, slot: u32, rank: Option<Rank>) -> bool {
        !self.renews || self.dues.renew(slot, self.timer(rank))
    }

    /// The same as [`Self::touch`] for a ranked setting, which has no use for heat or bursts.
    #[inline(always)]
    pub(super) fn renew_by_rank(&self, slot: u32, rank: Rank) -> bool {
        self.dues.renew_exactly(slot, scale::timer(rank, self.base))
    }

    /// The same for an entry whose slot is near.
    #[inline(always)]
    pub(super) fn renew_near(&mut self, slot: u32, rank: Rank) -> bool {
        self.dues.renew_near(slot, scale::timer(rank, self.base))
    }

    /// Whether an entry of the main part counts as requested once.
    pub(super) fn is_at_first_count(&self, slot: u32) -> bool {
        matches!(self.standing(slot), Standing::Due(time) if time % Setting::COUNTS as u64 == 0)
    }

    /// Makes a newcomer to the main part count as requested twice.
    pub(super) fn note_return(&mut self, slot: u32) {
        if let Standing::Due(time) = self.standing(slot) {
            self.dues.set(slot, Standing::Due(time | 1));
        }
    }

    /// Whether a use that was not [fresh](super::Shard::is_fresh) needs [`Self::count_use`] or a tick after it.
    #[inline]
    pub(super) fn counts_use(&self, warms: bool) -> bool {
        warms | self.is_exact | self.ticks_by_renewals
    }

    /// Brings the next tick nearer. A use that `warms` adds to its entry's heat, and halves that of another entry,
    /// each in its turn.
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

    /// Counts misses or admissions.
    #[inline]
    pub(super) fn count(&mut self, events: u32, len: u32, rules: &Rules) {
        match self.parts.until_tick.checked_sub(events) {
            Some(left) => self.parts.until_tick = left,
            None => self.next_tick(len, rules),
        }
    }

    /// A burst is to last for about half a turnover of the full shard, however fast the clock ticks.
    fn ticks_per_burst(&self, len: u32, rules: &Rules) -> u32 {
        let faster = match self.is_exact {
            true => len / TICKS_PER_TURNOVER,
            // Each miss is then an admission too.
            false => 1 + u32::from(rules.admits_all),
        };
        // Ticks go by the length, so they come sooner in a shard that is still filling.
        let still_to_grow =
            rules.share / (self.parts.charge.saturating_add(self.parts.window.charge).max(1));
        TICKS_PER_BURST * faster * still_to_grow.clamp(1, 16) as u32
    }

    #[inline(never)]
    pub(super) fn next_tick(&mut self, len: u32, rules: &Rules) {
        self.dues.pass(self.dues.now() + TICK - 1);
        self.renews = rules.order == Kind::Lru;
        // Under ranks, evictions move the clock. Hits must not, or short timers would all run out.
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
impl Order {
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

    /// The same for the main part. If it `has_returned`, it counts as requested twice.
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

    /// Takes the entry that [`Self::found_victim`] has just named out of the order. Its slot must then be
    /// [vacated](Self::vacate_near), or be given to a newcomer.
    #[inline(always)]
    pub(super) fn take_found(&mut self, charge: u64) {
        self.parts.hand.take_next(charge);
        self.parts.charge -= charge;
    }

    #[inline(always)]
    pub(super) fn vacate_near(&mut self, slot: u32) {
        self.dues.vacate_near(slot);
    }

    /// The same as [`Self::enter_main`] for a ranked newcomer whose slot is near.
    #[inline(always)]
    pub(super) fn enter_main_near(&mut self, slot: u32, charge: u64, rank: Rank) {
        self.dues.start_near(slot, scale::timer(rank, self.base));
        (self.parts.charge, self.parts.newest) = (self.parts.charge + charge, slot);
    }

    /// Lets the scale of the timers follow a newcomer's rank.
    pub(super) fn sample_rank(&mut self, rank: Rank) {
        if let Some(base) = self.parts.mean.add(rank, self.base) {
            self.rebase(base);
        }
    }

    /// The first ranks say little of the later ones, so their timers are corrected. In a long shard
    /// the ranks have changed instead, and old timers may as well keep their lengths.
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

    /// What is left of the timer of an entry of the main part, and the base that it is measured from.
    pub(super) fn timer_left(&self, slot: u32) -> Option<(u64, Rank)> {
        Some((self.dues.time(slot)?.saturating_sub(self.dues.now()), self.base))
    }

    /// Gives an entry of the main part what was [left](Self::timer_left) of its timer in another shard.
    pub(super) fn resume_timer(&mut self, slot: u32, (left, base): (u64, Rank)) {
        let time = self.dues.now() + scale::rescaled(left, self.base - base);
        self.dues.set(slot, Standing::Due(time));
    }

    /// Makes an entry the newest of the window, if it is in the window. Returns whether it is.
    pub(super) fn renew_in_window(&mut self, slot: u32) -> bool {
        let Standing::Window(position) = self.standing(slot) else { return false };
        if !self.parts.window.is_among_newest(position) {
            self.leave(slot, 0);
            self.enter_window(slot, 0);
        }
        true
    }

    /// [`NO_SLOT`] if that is not known at once.
    #[inline(always)]
    pub(super) fn window_first(&self) -> u32 {
        self.parts.window.ahead(0)
    }

    /// Makes the window's first slot its last, with a new charge.
    #[inline(always)]
    pub(super) fn turn_window(&mut self, slot: u32, old: u64, new: u64) {
        let window = &mut self.parts.window;
        window.charge = window.charge - old + new;
        self.dues.set(slot, Standing::Window(window.rotate()));
    }

    /// Takes a slot of this charge out of the order.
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

    /// Parks an entry, or moves it to the end of those that are parked.
    pub(super) fn park(&mut self, slot: u32, charge: u64) {
        let item = slot | if self.part(slot) == Part::Window { FROM_WINDOW } else { 0 };
        self.leave(slot, charge);
        self.parts.parked.charge += charge;
        self.dues.set(slot, Standing::Parked(self.parts.parked.push(item)));
    }

    /// Follows a change in an entry's charge.
    #[inline]
    pub(super) fn recharge(&mut self, slot: u32, old: u64, new: u64) {
        let total = match self.standing(slot) {
            Standing::Due(_) => &mut self.parts.charge,
            Standing::Window(_) => &mut self.parts.window.charge,
            Standing::Parked(_) => &mut self.parts.parked.charge,
        };
        *total = *total - old + new;
    }

    /// Forgets the last slot, whose entry may have moved to another.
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

    /// Takes up a setting. `ranks` are those of some entries, if it ranks them in a new way.
    pub(super) fn follow_rules(&mut self, len: u32, ranks: &[Rank], rules: &Rules) {
        self.dues.set_timers(rules.ranking.map_or(0, |_| scale::LONGEST), rules.paces);
        if !ranks.is_empty() {
            self.parts.mean = Mean::default();
            let bases = ranks.iter().filter_map(|&rank| self.parts.mean.add(rank, i32::MIN));
            self.base = bases.last().unwrap_or(self.base);
        }
        self.next_tick(len, rules);
    }
}

/// Victims.
impl Order {
    /// Whether the window would be over its share, if an entry of this charge entered `part`.
    #[inline]
    pub(super) fn is_window_over(&self, part: Part, charge: u64, rules: &Rules) -> bool {
        let (window, main) = (self.parts.window.charge, self.parts.charge);
        let coming = if part == Part::Window { charge } else { 0 };
        window != 0 && window.saturating_add(coming) > rules.window_of(window + main)
    }

    /// A guess at the victim of a part that is this far from the next, up to 2.
    #[inline(always)]
    pub(super) fn ahead(&self, part: Part, by: usize) -> u32 {
        if part == Part::Main { self.parts.hand.ahead(by) } else { self.parts.window.ahead(by) }
    }

    #[inline(always)]
    pub(super) fn window_victim<K, V>(&mut self, slab: &Slab<K, V>) -> Option<u32> {
        let slot = self.window_first();
        match slab.get_near(slot) {
            Some(entry) if entry.tick() == UNUSED => Some(slot),
            _ => self.pass_over_used(slab),
        }
    }

    #[inline(never)]
    fn pass_over_used<K, V>(&mut self, slab: &Slab<K, V>) -> Option<u32> {
        let window = &mut self.parts.window;
        for _ in 0..PATIENCE {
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

    /// The next victim, if the hand has found it already. Timers must not go by count, and the window must be empty.
    #[inline(always)]
    pub(super) fn found_victim(&mut self, len: u32) -> Option<u32> {
        if len < EXACT_BELOW { None } else { self.parts.hand.next_if_due(&mut self.dues) }
    }

    /// An entry of the main part that is due as early as any, or nearly.
    #[inline]
    fn first_due<K, V>(&mut self, slab: &Slab<K, V>, rules: &Rules) -> Option<u32> {
        if slab.len() < EXACT_BELOW {
            return self.dues.first_due(slab.slots().div_ceil(LINE));
        }
        self.parts.hand.victim(&self.dues).or_else(|| self.search(slab, rules))
    }

    #[inline(never)]
    fn search<K, V>(&mut self, slab: &Slab<K, V>, rules: &Rules) -> Option<u32> {
        let (before, Parts { hand, random, charge, .. }) = (self.dues.now(), &mut self.parts);
        let (dues, rounds) = (&mut self.dues, hand::rounds(rules));
        hand.search(&mut Dial { dues, slots: slab.slots(), charge: *charge, rounds, random });
        // Where stages are counted, each hit that starts a tick counts, so rounds must not add ticks.
        if self.dues.now() != before && !rules.counts_stages {
            self.next_tick(slab.len(), rules);
        }
        let newest = Some(self.parts.newest).filter(|&slot| self.dues.time(slot).is_some());
        // What the hand has just found is not judged again, so no search can end on a slot that it
        // must then reject.
        Some(self.parts.hand.ahead(0)).filter(|&slot| slot != NO_SLOT).or(newest)
    }

    /// The time that the main part's next victim is due.
    pub(super) fn oldest<K, V>(&mut self, slab: &Slab<K, V>, rules: &Rules) -> Option<u64> {
        let slot = (self.parts.charge > 0).then(|| self.first_due(slab, rules))??;
        self.dues.time(slot)
    }

    /// Any entry that is not parked, if a few draws find one.
    pub(super) fn draw(&mut self, slots: u32) -> Option<u32> {
        let mut draws = (0..PATIENCE).map(|_| self.parts.random.below(slots as usize) as u32);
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

    /// Panics unless each entry is where its cell says, and nothing else is. Returns their charge.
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
