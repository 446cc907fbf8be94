//! The estimator, the model and the tuner, through a live cache on seeded traffic.

mod choices;
mod predictions;
mod public_traces;

use checache::model::Gaps;
use checache::trace::synthetic::Pattern;
use checache::{Builder, Cache};

fn builder(capacity: u64, policy: &str) -> Builder<u64, u64> {
    // The default number of shards depends on the machine.
    let shards = (capacity as usize / 250).clamp(1, 8);
    Cache::builder()
        .seed(capacity)
        .capacity(capacity)
        .shards(shards)
        .policy(policy.parse().unwrap())
}

fn cache(capacity: u64, policy: &str) -> Cache<u64, u64> {
    builder(capacity, policy).build().unwrap()
}

/// Zipf traffic: independent if `hyper` is 1.
fn zipf(exponent: f64, catalogue: u64, hyper: f64) -> impl Iterator<Item = u64> {
    let gaps = if hyper == 1.0 { Gaps::independent() } else { Gaps::hyper(hyper).unwrap() };
    Pattern::Zipf { exponent, catalogue, gaps }.keys(7).unwrap()
}

/// Gets, and inserts on a miss. Returns whether it was a hit.
fn request(cache: &Cache<u64, u64>, key: u64) -> bool {
    let hit = cache.get(&key).is_some();
    if !hit {
        cache.insert(key, key);
    }
    hit
}

/// The hit ratio, in points.
fn run(cache: &Cache<u64, u64>, keys: impl IntoIterator<Item = u64>) -> f64 {
    let count = |(hits, all), key| (hits + u32::from(request(cache, key)), all + 1);
    let (hits, all) = keys.into_iter().fold((0, 0), count);
    100.0 * f64::from(hits) / f64::from(all)
}

/// Serves requests until the cache has had this many misses for each entry.
fn turn_over(cache: &Cache<u64, u64>, keys: &mut impl Iterator<Item = u64>, turnovers: u64) {
    keys.filter(|&key| !request(cache, key)).take((turnovers * cache.capacity()) as usize).count();
}
