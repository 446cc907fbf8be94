//! A setting and a capacity, worked out into the fields that a shard consults on each call.
//!
//! A *setting* is a policy with its parameters. A *stage* is one meta-cache, and a key *qualifies*
//! for the main part of the cache when a request finds it in the stage at the *gate*. Keys that
//! have not qualified go to the *window*. An entry's *charge* is its weight, but at least 1.

use super::weights;
use crate::policy::{Order, Rank, Ranking, Setting, Worth};

/// A cache of up to this many entries, with their buckets, stays in the processor's caches: about
/// half a megabyte.
const CPU_CACHED: usize = 4096;

/// A shard takes room from the others once they are longer than it by `1 / SLACK` of its length.
/// With a stricter bound, removals would keep room moving between shards.
pub(crate) const SLACK: u64 = 16;

/// How many shards a cache has, and what their entries carry.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) shards: usize,
    /// Whether entries have weights of their own.
    pub(crate) weighted: bool,
    /// Whether entries have costs of their own.
    pub(crate) costed: bool,
    /// Whether an entry's cost follows from its weight, by
    /// [`Objective::Balanced`](crate::Objective::Balanced).
    pub(crate) balanced: bool,
    /// The bytes that a memory budget adds to each entry's weight for the cache's own use. It is 0
    /// without such a budget.
    pub(crate) overhead: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(super) order: Order,
    /// The meta-caches in use, as bits.
    pub(super) stages: u8,
    /// The number of meta-caches in use.
    pub(super) meta_caches: u8,
    /// The bit of the meta-cache at the [gate](Setting::gate), or 0 if there is none.
    pub(super) gate: u8,
    /// Whether a key must be found at the gate to qualify, as it must from k = 2 on.
    pub(super) is_gated: bool,
    /// Whether every key qualifies at once.
    pub(super) admits_all: bool,
    /// Whether the setting is plain LRU. `auto` falls back on that, so it gets a finer eviction
    /// order than other settings.
    pub(super) is_plain_lru: bool,
    /// Whether a full cache stores every new key, in the window if not in the main part.
    pub(super) stores_all: bool,
    pub(super) merges_bursts: bool,
    pub(super) timely: bool,
    /// Whether a key's stage bits count the ticks of the shard's clock in which it was requested.
    /// The stages then share one history.
    pub(super) counts_stages: bool,
    /// Whether pointers (records of keys with no value) may fill the index, each new one pushing
    /// out the oldest in its bucket. That is close enough to LRU if there is one history, and most
    /// ways hold its pointers. The index's size then limits the history, so requests need not count
    /// its records.
    pub(super) fills_index: bool,
    pub(super) shape: Shape,
    /// The probability q that a key which qualifies is admitted, times 2^64.
    pub(super) chance: u64,
    /// The window's share of the capacity, times 2^32.
    window: u64,
    /// The capacity divided by the number of shards, rounded up.
    pub(super) share: u64,
    /// `share` less the [`SLACK`]. Without weights, a shard with fewer entries than this takes room
    /// from others.
    pub(super) shortest: u64,
    /// The largest charge that may enter the window of a full cache, or 0 if there is no window.
    pub(super) heaviest_in_window: u64,
    /// The largest charge that qualifies at its key's first request.
    pub(super) heaviest_at_first_request: u64,
    /// The largest charge that a full cache stores whether or not its key was requested before.
    pub(super) heaviest_at_once: u64,
    /// The short forms in `counted` serve entries below this weight. It is 0 unless entries have
    /// weights and no costs, and the setting counts stages and admits all keys.
    pub(super) short_form_below: u64,
    /// Victims are prefetched only in a shard or a window with more entries than this. A shorter
    /// one is in the processor's caches already.
    pub(super) prefetch_above: u32,
    /// The size of each meta-cache, as a multiple of the number of entries.
    pub(super) history: f64,
    /// For each count of requests, how fast an entry ages: the reciprocal of its timer. `None`
    /// unless timers go by count.
    pub(super) paces: Option<[f32; Setting::COUNTS]>,
    /// `None` if the setting is not ranked.
    pub(super) ranking: Option<Ranking>,
    /// A copy of `ranking` or, if that is `None`, a ranking that gives every entry the rank 0. It
    /// spares a test to callers that know the setting to be ranked.
    sure_ranking: Ranking,
}

impl Rules {
    pub(crate) fn new(setting: Setting, capacity: u64, shape: Shape) -> Self {
        let setting = if shape.weighted || shape.costed { setting } else { setting.among_equals() };
        let admits_all = setting.admits_all();
        let window = if admits_all { 0.0 } else { setting.window() };
        let counts_stages = setting.counts_stages() && setting.boost() > 1.0;
        let light = if counts_stages { Setting::LIGHT_IF_COUNTED } else { Setting::LIGHT_ENTRY };
        let heaviest_in_window = ((window.max(light) * capacity as f64).ceil() as u64).max(1);
        let ranking = setting.is_ranked().then(|| Ranking::new(setting));
        let share = capacity.div_ceil(shape.shards as u64);
        let guards = ranking.is_some_and(Ranking::wants_second_request);
        let heaviest_at_once = match admits_all && !guards {
            true => capacity,
            false => heaviest_in_window * u64::from(setting.stores_all()),
        };
        let has_short_forms = counts_stages && admits_all && shape.weighted && !shape.costed;
        Self {
            heaviest_at_once: heaviest_at_once.min(capacity),
            short_form_below: if has_short_forms { weights::LARGE.into() } else { 0 },
            order: setting.order(),
            stages: (1 << setting.meta_caches()) - 1,
            meta_caches: setting.meta_caches() as u8,
            gate: (1_u8 << setting.gate()) >> 1,
            is_gated: setting.k() > 1,
            admits_all,
            is_plain_lru: setting == Setting::lru(),
            stores_all: setting.stores_all() && capacity > 0,
            merges_bursts: setting.merges_bursts() && window > 0.0,
            timely: setting.is_timely() && setting.gate() > 0,
            counts_stages,
            fills_index: counts_stages
                || setting.is_timely() && setting.meta_caches() == 1 && setting.history() > 2.0,
            shape,
            chance: setting.chance(),
            window: (window * 2_f64.powi(32)).ceil() as u64,
            share,
            shortest: share.saturating_sub(share / (SLACK + 1) + 1),
            heaviest_in_window: if window > 0.0 { heaviest_in_window } else { 0 },
            heaviest_at_first_request: if guards { heaviest_in_window } else { u64::MAX },
            prefetch_above: (CPU_CACHED / shape.shards) as u32,
            history: setting.history(),
            paces: setting.count_factor().map(|_| setting.timers().map(|it| it.recip() as f32)),
            ranking,
            sure_ranking: ranking.unwrap_or_default(),
        }
    }

    /// The rank of an entry whose key was last `found` in these stages, or 0 if the setting is not
    /// ranked.
    #[inline(always)]
    pub(super) fn rank(&self, worth: Worth, found: u8) -> Rank {
        self.sure_ranking.rank(worth, found)
    }

    /// The window's share of this much charge.
    #[inline]
    pub(super) fn window_of(&self, charge: u64) -> u64 {
        ((u128::from(charge) * u128::from(self.window)) >> 32) as u64
    }

    /// The stages that hold a key after a request that found it in `found`.
    #[inline]
    pub(super) fn advanced(&self, found: u8) -> u8 {
        (found | found << 1 | 1) & self.stages
    }

    /// Whether a request that found its key in these stages qualifies it. The draw with probability
    /// q is left to the caller.
    #[inline]
    pub(super) fn passes_gate(&self, found: u8) -> bool {
        found & self.gate != 0 || !self.is_gated
    }
}
