//! How many keys a trace has, how large and how popular they are, in bounded memory.

use std::time::Duration;

use ahash::AHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::ratios::Ratios;
use crate::trace::Batch;

/// Counts are exact up to this many keys. Beyond it they are good to about 0.4%.
const MAX_KEYS: usize = 200_000;
/// A key is large from this many doublings of the mean request's size.
const LARGE: u32 = 3;
/// A key that is over this part of the total size is no guide to the others.
const HUGE_PART: u64 = 50;

#[derive(Default)]
struct Key {
    requests: u64,
    /// The most capacity that it can take.
    size: u64,
    /// In a cache with room for all.
    misses: u64,
    missed_size: f64,
    /// When it expires there, in microseconds.
    due: u64,
}

/// Every request for a sample of the keys. The sample is halved whenever it grows too large.
///
/// A large key sits out a halving for each doubling of its size, so that no sampled key stands
/// for much of the total size.
#[derive(Default)]
pub struct Census {
    ttl: Option<Duration>,
    requests: u64,
    requested_size: f64,
    /// By hash.
    keys: AHashMap<u64, Key>,
    halvings: u32,
    /// The logarithm of the size from which a key is large. It is set at the first halving.
    large: u32,
}

/// The same for a key in every sample, which keeps those whose hash starts with enough zeros.
pub fn hash(key: u64) -> u64 {
    xxh3_64(&key.to_le_bytes())
}

fn halvings_of(size: u64, large: u32, halvings: u32) -> u32 {
    halvings.saturating_sub(size.max(1).ilog2().saturating_sub(large))
}

impl Census {
    pub fn new(ttl: Option<Duration>) -> Self {
        Self { ttl, ..Self::default() }
    }

    pub fn feed(&mut self, batch: Batch) {
        let micros = |time: Duration| time.as_micros().try_into().unwrap_or(u64::MAX);
        for (request, time) in batch.timed() {
            self.requests += 1;
            self.requested_size += request.size as f64;
            let hash = hash(request.key);
            if hash.leading_zeros() < halvings_of(request.size, self.large, self.halvings) {
                continue;
            }
            let key = self.keys.entry(hash).or_default();
            (key.requests, key.size) = (key.requests + 1, key.size.max(request.size).max(1));
            if key.due <= micros(time) {
                key.due = self.ttl.map_or(u64::MAX, |ttl| micros(time.saturating_add(ttl)));
                (key.misses, key.missed_size) =
                    (key.misses + 1, key.missed_size + request.size as f64);
            }
            if self.keys.len() > MAX_KEYS {
                self.halve();
            }
        }
    }

    fn halve(&mut self) {
        if self.halvings == 0 {
            self.large =
                ((self.requested_size / self.requests as f64) as u64).max(1).ilog2() + LARGE;
        }
        self.halvings += 1;
        let (large, halvings) = (self.large, self.halvings);
        self.keys
            .retain(|hash, key| hash.leading_zeros() >= halvings_of(key.size, large, halvings));
    }

    /// The sum over all keys, as the sample estimates it.
    fn total(&self, of: impl Fn(&Key) -> u128) -> u128 {
        let scaled =
            |key| of(key).saturating_mul(1 << halvings_of(key.size, self.large, self.halvings));
        self.keys.values().map(scaled).fold(0, u128::saturating_add)
    }

    /// The keys that a sampled key of ordinary size stands for.
    pub fn scale(&self) -> f64 {
        f64::from(self.halvings).exp2()
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    pub fn requested_size(&self) -> f64 {
        self.requested_size
    }

    /// The number of distinct keys.
    pub fn keys(&self) -> u64 {
        self.total(|_| 1).min(self.requests.into()) as u64
    }

    /// The capacity that holds every key.
    pub fn footprint(&self) -> u64 {
        (self.mean_size() * self.keys() as f64).round() as u64
    }

    /// The mean over keys, not over requests.
    pub fn mean_size(&self) -> f64 {
        self.total(|key| key.size.into()) as f64 / self.total(|_| 1).max(1) as f64
    }

    /// The mean over keys, but for any that is a large part of the total on its own.
    pub fn typical_size(&self) -> f64 {
        let most = self.footprint() / HUGE_PART;
        let ordinary = |key: &Key| u128::from(key.size <= most);
        match self.total(ordinary) {
            0 => self.mean_size(),
            keys => self.total(|key| ordinary(key) * u128::from(key.size)) as f64 / keys as f64,
        }
    }

    /// The share of the requests that are for a key that came before.
    pub fn repeats(&self) -> f64 {
        match self.keys.values().any(|key| key.requests > 1) {
            true => (self.requests - self.keys()) as f64 / self.requests as f64,
            false => 0.0,
        }
    }

    /// What a cache with room for all hits. It misses only first requests and expired keys.
    pub fn ceiling(&self) -> Ratios {
        let misses = self.total(|key| key.misses.into()).min(self.requests.into()) as u64;
        let missed_size = self.total(|key| key.missed_size as u128) as f64;
        Ratios {
            requests: (self.requests - misses) as f64 / self.requests.max(1) as f64,
            bytes: (self.requested_size > 0.0)
                .then(|| (self.requested_size - missed_size).max(0.0) / self.requested_size),
        }
    }

    /// The requests for each key in an even sample, the most popular first.
    pub fn popularity(&self) -> Vec<u64> {
        let even = self.keys.iter().filter(|(hash, _)| hash.leading_zeros() >= self.halvings);
        let mut counts: Vec<_> = even.map(|(_, key)| key.requests).collect();
        counts.sort_unstable_by(|a, b| b.cmp(a));
        counts
    }
}
