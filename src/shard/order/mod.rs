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
//! Due times are on a logical clock, whose step is a *tick*. This file has the order's fields, and
//! what a hit does. `clock` decides when to tick, `places` moves entries in and out, and `victims`
//! finds the next to evict.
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

mod clock;
mod places;
mod victims;

use std::sync::atomic::AtomicU32;

use super::dues::{Dues, Standing};
use super::entry::SETTLED;
use super::hand::{Hand, NO_SLOT};
use super::queue::Queue;
use super::scale::{self, MeanRank};
use super::slab::MAX_SLOTS;
use crate::policy::{Rank, Setting};
use crate::random::Random;

/// In a shard with fewer entries than this, an error of a few places in the order matters. So the
/// victim is the entry with the very earliest due time, and under unranked LRU order each use is a
/// tick.
pub(super) const EXACT_BELOW: u32 = 112;
/// One hit in this many is a *warming* hit, which adds to its entry's heat (see `dues`).
///
/// Where timers go by count or by rank, the clock also ticks after as many warming hits as the
/// shard has entries. Counts and heat tell the entries apart there, so hits need no finer time.
/// Under any other setting of LRU order, the clock ticks when hits have renewed as many entries as
/// a tick has misses.
pub(crate) const WARMING: u64 = 64;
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
    /// The current tick, as entries store it. It has the [`SETTLED`] bit, and is never `UNUSED` or
    /// `USED` (see `entry`).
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
}
