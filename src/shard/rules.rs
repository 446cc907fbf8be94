//! A setting and a capacity, in the form that a shard consults on each call.

use super::weights;
use crate::policy::{Order, Rank, Ranking, Setting, Worth};

/// This many entries of a cache, with their buckets, stay near the processor: half a megabyte.
const NEAR: usize = 4096;

/// A shard takes room from others once it is this part shorter than they are. Any stricter, and
/// removals would keep room moving.
pub(crate) const SLACK: u64 = 16;

/// How many shards a cache has, and what their entries carry.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) shards: usize,
    /// Whether entries have weights of their own, and whether they have costs.
    pub(crate) weighted: bool,
    pub(crate) costed: bool,
    /// Whether an entry's cost follows from its weight, by [`Objective::Balanced`](crate::Objective::Balanced).
    pub(crate) balanced: bool,
    /// The bytes that a memory budget adds to each entry's weight for the cache's own use, or else 0.
    pub(crate) overhead: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(super) order: Order,
    /// The meta-caches in use, as bits.
    pub(super) stages: u8,
    /// Their number.
    pub(super) meta_caches: u8,
    /// The bit of the meta-cache at the [gate](Setting::gate), and whether a key must be found there.
    pub(super) gate: u8,
    pub(super) is_gated: bool,
    /// Whether every key qualifies at once.
    pub(super) admits_all: bool,
    /// Whether the setting is plain LRU. It is what `auto` falls back on, so it keeps a finer order than the others.
    pub(super) is_plain_lru: bool,
    /// Whether a key that does not qualify has the window.
    pub(super) stores_all: bool,
    pub(super) merges_bursts: bool,
    pub(super) timely: bool,
    /// Whether a key's stages are a count of the ticks in which it was requested. They then share one history.
    pub(super) counts_stages: bool,
    /// Whether pointers may fill the index, each new one pushing out the oldest in its bucket. That is
    /// near enough to LRU if there is one history, and most ways hold its pointers.
    /// The index's size is then the history's limit, so requests need not count its records.
    pub(super) fills_index: bool,
    pub(super) shape: Shape,
    /// q, of 2^64.
    pub(super) chance: u64,
    /// The window's share, of 2^32.
    window: u64,
    /// This shard's even part of the capacity.
    pub(super) share: u64,
    /// That, less the [`SLACK`].
    pub(super) shortest: u64,
    /// The largest charge that enters a full cache without qualifying.
    pub(super) heaviest_in_window: u64,
    /// The largest charge that qualifies at its key's first request.
    pub(super) heaviest_at_first_request: u64,
    /// The largest charge that a full cache stores whatever its key's past.
    pub(super) heaviest_at_once: u64,
    /// `counted` has short forms for entries below this weight. It is 0 unless entries have weights and no costs, and
    /// the setting counts stages and admits all keys.
    pub(super) short_form_below: u64,
    /// The longest part that gains nothing by fetching its victims ahead.
    pub(super) near: u32,
    pub(super) history: f64,
    /// By count, how fast an entry ages. `None` if counts make no difference.
    pub(super) paces: Option<[f32; Setting::COUNTS]>,
    /// `None` if the setting is not ranked.
    pub(super) ranking: Option<Ranking>,
    /// The same, or else one that gives every entry the rank 0. Callers that know the setting to be ranked need no test.
    sure_ranking: Ranking,
}

impl Rules {
    pub(crate) fn new(setting: Setting, capacity: u64, shape: Shape) -> Self {
        let setting = if shape.weighted || shape.costed { setting } else { setting.among_equals() };
        let admits_all = setting.admits_all();
        let window = if admits_all { 0.0 } else { setting.window() };
        let heaviest_in_window =
            ((window.max(Setting::LIGHT_ENTRY) * capacity as f64).ceil() as u64).max(1);
        let ranking = setting.is_ranked().then(|| Ranking::new(setting));
        let share = capacity.div_ceil(shape.shards as u64);
        let counts_stages = setting.counts_stages() && setting.boost() > 1.0;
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
            near: (NEAR / shape.shards) as u32,
            history: setting.history(),
            paces: setting.count_factor().map(|_| setting.timers().map(|it| it.recip() as f32)),
            ranking,
            sure_ranking: ranking.unwrap_or_default(),
        }
    }

    /// An entry's rank, or 0 if the setting is not ranked.
    #[inline(always)]
    pub(super) fn rank(&self, worth: Worth, found: u8) -> Rank {
        self.sure_ranking.rank(worth, found)
    }

    /// The window's part of this much charge.
    #[inline]
    pub(super) fn window_of(&self, charge: u64) -> u64 {
        ((u128::from(charge) * u128::from(self.window)) >> 32) as u64
    }

    /// The stages that hold a key after a request that found it in `found`.
    #[inline]
    pub(super) fn advanced(&self, found: u8) -> u8 {
        (found | found << 1 | 1) & self.stages
    }

    /// Whether a request that found its key in these stages qualifies it, but for q.
    #[inline]
    pub(super) fn passes_gate(&self, found: u8) -> bool {
        found & self.gate != 0 || !self.is_gated
    }
}
