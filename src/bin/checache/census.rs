//! How many keys a trace has, how large and how popular they are, in bounded memory.

use ahash::AHashMap;
use checache::trace::Request;
use xxhash_rust::xxh3::xxh3_64;

/// Counts are exact up to this many keys. Beyond it they are good to about 0.4%.
const MAX_KEYS: usize = 200_000;

#[derive(Default)]
struct Key {
    requests: u64,
    /// The most capacity that it can take.
    size: u64,
}

/// Every request for a sample of the keys. The sample is halved whenever it grows too large.
#[derive(Default)]
pub struct Census {
    requests: u64,
    /// By hash.
    keys: AHashMap<u64, Key>,
    halvings: u32,
}

impl Census {
    pub fn feed(&mut self, requests: &[Request]) {
        self.requests += requests.len() as u64;
        for request in requests {
            let hash = xxh3_64(&request.key.to_le_bytes());
            if hash.leading_zeros() >= self.halvings {
                let key = self.keys.entry(hash).or_default();
                *key = Key { requests: key.requests + 1, size: key.size.max(request.size).max(1) };
                if self.keys.len() > MAX_KEYS {
                    self.halvings += 1;
                    self.keys.retain(|hash, _| hash.leading_zeros() >= self.halvings);
                }
            }
        }
    }

    /// The keys that each sampled key stands for.
    pub fn scale(&self) -> f64 {
        f64::from(self.halvings).exp2()
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// The number of distinct keys.
    pub fn keys(&self) -> u64 {
        ((self.keys.len() as f64 * self.scale()) as u64).min(self.requests)
    }

    /// The capacity that holds every key.
    pub fn footprint(&self) -> u64 {
        (self.mean_size() * self.keys() as f64).round() as u64
    }

    /// The mean over keys, not over requests.
    pub fn mean_size(&self) -> f64 {
        let total: u128 = self.keys.values().map(|key| u128::from(key.size)).sum();
        total as f64 / self.keys.len().max(1) as f64
    }

    /// The hit ratio of a cache that holds every key, and so misses only first requests.
    pub fn ceiling(&self) -> f64 {
        (self.requests - self.keys()) as f64 / self.requests.max(1) as f64
    }

    /// The requests for each sampled key, the most popular first.
    pub fn popularity(&self) -> Vec<u64> {
        let mut counts: Vec<_> = self.keys.values().map(|key| key.requests).collect();
        counts.sort_unstable_by(|a, b| b.cmp(a));
        counts
    }
}
