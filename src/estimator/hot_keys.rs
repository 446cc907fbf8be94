//! The request rates of the hottest keys, from a thin sample of all requests.
//!
//! It is Misra and Gries's summary. Every sampled request gives its key a credit. When the map is
//! full, all keys pay the median credit and those left with none go. So a key stays if it is
//! requested more often than the map fills. Any thread may count, with no other lock.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use ahash::RandomState;
use crossbeam_utils::CachePadded;
use dashmap::DashMap;

use crate::meter::bytes_of_table;
use crate::sync::{Mutex, Relaxed};

/// The most keys, which fill a table of 1,024.
const MOST_KEYS: usize = 896;
/// Callers come too seldom to meet, so the map has the fewest shards that it can.
const SHARDS: usize = 2;
/// Counts are halved after this many requests.
const HALF_LIFE: u64 = 1 << 18;
/// A thinner sample than this ages them as slowly as this does, or it would have too few.
const WIDEST_SPACING: u64 = 32;

#[derive(Clone, Copy, Default)]
struct Rate {
    /// Since the key entered the map, faded.
    count: f32,
    credit: u16,
    /// The top half of an `f32`.
    weight: u16,
}

/// A key that is requested often.
#[derive(Clone, Copy)]
pub(crate) struct HotKey {
    pub(crate) hash: u64,
    /// Of the recent requests.
    pub(crate) share: f64,
    pub(super) weight: f32,
    /// The sampled requests that the share rests on.
    pub(super) count: f64,
}

/// The counters are estimates, so they order nothing, and loom has no orders to try for them.
pub(crate) struct HotKeys {
    rates: OnceLock<DashMap<u64, Rate, RandomState>>,
    room: AtomicU64,
    keys: AtomicU64,
    /// Faded like the counts.
    samples: AtomicU64,
    age: AtomicU64,
    /// Held by the thread that prunes or fades.
    turn: Mutex<()>,
}

impl HotKeys {
    pub(crate) fn new() -> Self {
        let [room, keys, samples, age] = [0; 4].map(AtomicU64::new);
        Self { rates: OnceLock::new(), room, keys, samples, age, turn: Mutex::new(()) }
    }

    pub(crate) fn heap(&self) -> usize {
        let of_shard =
            |rates: &DashMap<_, _, _>| bytes_of_table::<(u64, Rate)>(rates.capacity() / SHARDS);
        self.rates
            .get()
            .map_or(0, |rates| SHARDS * (align_of::<CachePadded<()>>() + of_shard(rates)))
    }

    /// Bounds the map for a cache of about this many entries.
    pub(crate) fn fit(&self, entries: f64) {
        let room = super::table_room(entries, MOST_KEYS) as u64;
        if self.room.load(Relaxed) != room && self.room.swap(room, Relaxed) > room {
            self.rates.get().into_iter().for_each(|rates| self.tidy(rates));
        }
    }

    /// Counts a sampled request, one in `spacing` of all. A weight of 0 is unknown.
    pub(crate) fn count(&self, hash: u64, weight: u64, spacing: u64) {
        let new =
            || DashMap::with_hasher_and_shard_amount(RandomState::with_seeds(1, 2, 3, 4), SHARDS);
        let rates = self.rates.get_or_init(new);
        let mut rate = rates.entry(hash).or_default();
        let is_new = rate.credit == 0;
        (rate.count, rate.credit) = (rate.count + 1.0, rate.credit.saturating_add(1));
        if weight > 0 {
            rate.weight = ((weight as f32).to_bits() >> 16) as u16;
        }
        drop(rate);
        self.samples.fetch_add(1, Relaxed);
        let is_full = is_new && self.keys.fetch_add(1, Relaxed) + 1 >= self.room.load(Relaxed);
        if self.age.fetch_add(spacing.min(WIDEST_SPACING), Relaxed) >= HALF_LIFE || is_full {
            self.tidy(rates);
        }
    }

    #[cold]
    fn tidy(&self, rates: &DashMap<u64, Rate, RandomState>) {
        let Some(_turn) = self.turn.try_lock() else { return };
        let mut credits = Vec::with_capacity(rates.len());
        let fades = self.age.load(Relaxed) >= HALF_LIFE;
        rates.retain(|_, rate| {
            rate.count /= if fades { 2.0 } else { 1.0 };
            rate.credit = rate.credit.div_ceil(if fades { 2 } else { 1 });
            credits.push(rate.credit);
            true
        });
        if fades {
            self.age.store(0, Relaxed);
            self.samples.fetch_sub(self.samples.load(Relaxed) / 2, Relaxed);
        }
        let room = self.room.load(Relaxed) as usize;
        if credits.len() >= room.max(1) {
            let unwanted = credits.len() - room / 2 - 1;
            let price = *credits.select_nth_unstable(unwanted).1;
            rates.retain(|_, rate| {
                rate.credit = rate.credit.saturating_sub(price);
                rate.credit > 0
            });
        }
        if rates.capacity() > 2 * room {
            rates.shrink_to_fit();
        }
        self.keys.store(rates.len() as u64, Relaxed);
    }

    /// Forgets every key, and gives the memory back.
    pub(crate) fn clear(&self) {
        let _turn = self.turn.lock();
        if let Some(rates) = self.rates.get() {
            rates.clear();
            rates.shrink_to_fit();
        }
        [&self.keys, &self.samples, &self.age].iter().for_each(|it| it.store(0, Relaxed));
    }

    /// The hottest first.
    pub(crate) fn list(&self) -> Vec<HotKey> {
        let _turn = self.turn.lock();
        let mut keys = Vec::new();
        for entry in self.rates.get().into_iter().flatten() {
            let weight = f32::from_bits(u32::from(entry.weight) << 16).max(1.0);
            keys.push(HotKey { hash: *entry.key(), share: 0.0, weight, count: entry.count.into() });
        }
        let counted: f64 = keys.iter().map(|key| key.count).sum();
        let samples = counted.max(self.samples.load(Relaxed) as f64);
        keys.iter_mut().for_each(|key| key.share = key.count / samples);
        keys.sort_by(|a, b| b.share.total_cmp(&a.share).then(a.hash.cmp(&b.hash)));
        keys
    }
}
