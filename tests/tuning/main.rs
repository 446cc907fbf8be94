//! The estimator, the model and the tuner, through a live cache on seeded traffic.

mod agreement;
mod allowance;
mod choices;
mod expiry;
mod mixes;
mod objectives;
mod pools;
mod predictions;
mod public_traces;
mod rates;
mod safety;
mod shards;
mod steady;

use std::time::Duration;

use checache::model::Gaps;
use checache::trace::Request;
use checache::trace::synthetic::Pattern;
use checache::{Builder, Cache, ManualClock, Stats};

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

/// From 100 bytes to 1 MB, evenly on a log scale.
fn size(key: u64) -> u64 {
    (100.0 * 10_000_f64.powf(fastrand::Rng::with_seed(key).f64())) as u64
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Serves 20,000 requests a second, with each size as the value. Returns the counters after each of
/// this many stretches.
fn serve(builder: Builder<u64, u64>, requests: &[Request], stretches: usize) -> Vec<Stats> {
    let clock = ManualClock::new();
    let cache = builder.clock(&clock).build().unwrap();
    let serve = |stretch: &[Request]| {
        for &Request { key, size } in stretch {
            clock.advance(Duration::from_micros(50));
            if cache.get(&key).is_none() {
                cache.insert(key, size);
            }
        }
        cache.stats()
    };
    requests.chunks(requests.len().div_ceil(stretches)).map(serve).collect()
}

/// The mean distance, in points, between the hits that one cache predicted in each stretch and
/// those that another had.
fn error_by_stretch(model: &[Stats], real: &[Stats], hits: impl Fn(&Stats) -> f64) -> f64 {
    let error = |(model, real): (&[Stats], &[Stats])| {
        let requests = model[1].predicted_requests() - model[0].predicted_requests();
        let achieved = (real[1].hits() - real[0].hits()) as f64
            / (real[1].requests() - real[0].requests()) as f64;
        100.0 * ((hits(&model[1]) - hits(&model[0])) / requests as f64 - achieved).abs()
    };
    mean(&model.windows(2).zip(real.windows(2)).map(error).collect::<Vec<_>>())
}
