//! The request rates of the hottest keys, from a thin sample of all requests.
//!
//! The method is Misra and Gries's summary. Every sampled request gives its key a *credit*. When
//! the map is full, the median credit is subtracted from every key, and the keys that are left with
//! none are dropped. So a key stays if it is requested more often than the map fills. Any thread
//! may count a request, and needs no lock but the map's own.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use ahash::RandomState;
use crossbeam_utils::CachePadded;
use dashmap::DashMap;

use crate::meter::bytes_of_table;
use crate::sync::{Mutex, Relaxed};

/// The most keys that the map may hold, which fill a hash table of 1,024.
const MOST_KEYS: usize = 896;
/// Callers come too seldom to contend, so the map has the fewest shards that it can.
const SHARDS: usize = 2;
/// Counts are halved after this many requests.
const HALF_LIFE: u64 = 1 << 18;
/// A sampled request counts as at most this many towards [`HALF_LIFE`]. A thinner sample therefore
/// fades more slowly, or its counts would be too small.
const WIDEST_SPACING: u64 = 32;

/// What is counted for one key.
#[derive(Clone, Copy, Default)]
struct KeyCounts {
    /// The key's sampled requests since it entered the map, halved at each [`HALF_LIFE`].
    count: f32,
    /// The counter of Misra and Gries, which decides whether the key stays.
    credit: u16,
    /// The top 16 bits of the key's weight as an `f32`, or 0 if the weight is unknown.
    weight: u16,
}

/// A key that is requested often.
#[derive(Clone, Copy)]
pub(crate) struct HotKey {
    pub(crate) hash: u64,
    /// The key's fraction of the recent requests.
    pub(crate) share: f64,
    pub(super) weight: f32,
    /// The sampled requests that the share rests on.
    pub(super) count: f64,
}

/// The summary. Its counters are estimates and order no other access to memory, so they are plain
/// atomics, which loom does not explore.
pub(crate) struct HotKeys {
    rates: OnceLock<DashMap<u64, KeyCounts, RandomState>>,
    /// The number of keys at which the map is pruned.
    most_keys: AtomicU64,
    /// About how many keys the map holds.
    keys: AtomicU64,
    /// The sampled requests for all keys, halved along with the counts.
    samples: AtomicU64,
    /// The requests since the counts were last halved.
    age: AtomicU64,
    /// Held by the thread that prunes, fades, clears or lists the map.
    maintenance: Mutex<()>,
}

impl HotKeys {
    pub(crate) fn new() -> Self {
        let [most_keys, keys, samples, age] = [0; 4].map(AtomicU64::new);
        Self { rates: OnceLock::new(), most_keys, keys, samples, age, maintenance: Mutex::new(()) }
    }

    pub(crate) fn heap(&self) -> usize {
        let of_shard = |rates: &DashMap<_, _, _>| {
            bytes_of_table::<(u64, KeyCounts)>(rates.capacity() / SHARDS)
        };
        self.rates
            .get()
            .map_or(0, |rates| SHARDS * (align_of::<CachePadded<()>>() + of_shard(rates)))
    }

    /// Bounds the map for a cache of about this many entries.
    pub(crate) fn fit(&self, entries: f64) {
        let most_keys = super::sample::side_table_keys(entries, MOST_KEYS) as u64;
        if self.most_keys.load(Relaxed) != most_keys
            && self.most_keys.swap(most_keys, Relaxed) > most_keys
        {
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
        let is_full = is_new && self.keys.fetch_add(1, Relaxed) + 1 >= self.most_keys.load(Relaxed);
        if self.age.fetch_add(spacing.min(WIDEST_SPACING), Relaxed) >= HALF_LIFE || is_full {
            self.tidy(rates);
        }
    }

    /// Halves the counts if [`HALF_LIFE`] has passed, and prunes a full map to at most half of its
    /// bound. It does nothing if another thread holds `maintenance`.
    #[cold]
    fn tidy(&self, rates: &DashMap<u64, KeyCounts, RandomState>) {
        let Some(_maintenance) = self.maintenance.try_lock() else { return };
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
        let most_keys = self.most_keys.load(Relaxed) as usize;
        if credits.len() >= most_keys.max(1) {
            let unwanted = credits.len() - most_keys / 2 - 1;
            let price = *credits.select_nth_unstable(unwanted).1;
            rates.retain(|_, rate| {
                rate.credit = rate.credit.saturating_sub(price);
                rate.credit > 0
            });
        }
        if rates.capacity() > 2 * most_keys {
            rates.shrink_to_fit();
        }
        self.keys.store(rates.len() as u64, Relaxed);
    }

    /// Forgets every key, and gives the memory back.
    pub(crate) fn clear(&self) {
        let _maintenance = self.maintenance.lock();
        if let Some(rates) = self.rates.get() {
            rates.clear();
            rates.shrink_to_fit();
        }
        [&self.keys, &self.samples, &self.age].iter().for_each(|it| it.store(0, Relaxed));
    }

    /// Returns the keys in the map, the hottest first.
    pub(crate) fn list(&self) -> Vec<HotKey> {
        let _maintenance = self.maintenance.lock();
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
