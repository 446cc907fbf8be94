//! How much of the traffic is observed, by the cache's clock.

use std::time::Duration;

use checache::trace::Request;
use checache::trace::replay::{Plan, Replay};
use checache::{Cache, ManualClock, Stats};

use crate::{builder, request, zipf};

/// Requests keys that seldom repeat, which are the most work to observe.
fn churn(cache: &Cache<u64, u64>, clock: &ManualClock, requests: u64, gap: Duration) -> Stats {
    let mut random = fastrand::Rng::with_seed(cache.stats().requests());
    for _ in 0..requests {
        clock.advance(gap);
        request(cache, random.u64(..20_000));
    }
    cache.stats()
}

#[test]
fn a_saturating_loop_makes_the_tuner_rest_and_a_service_is_always_observed() {
    let clock = ManualClock::new();
    let cache = builder(2000, "auto").clock(&clock).build().unwrap();
    let (saturated, served) = (Duration::from_nanos(50), Duration::from_micros(50));
    let covered = |from: &Stats, to: &Stats| {
        (to.predicted_requests() - from.predicted_requests()) as f64
            / (to.requests() - from.requests()) as f64
    };
    let spent = churn(&cache, &clock, 900_000, saturated);
    let resting = churn(&cache, &clock, 400_000, saturated);
    assert!(covered(&spent, &resting) < 0.15, "{resting:?}");

    let recovered = churn(&cache, &clock, 150_000, served);
    let observed = churn(&cache, &clock, 100_000, served);
    assert_eq!(covered(&recovered, &observed), 1.0);
    let error = observed.predicted_hits() - observed.achieved_hits() as f64;
    assert!(error.abs() < 0.01 * observed.predicted_requests() as f64, "{observed:?}");
}

#[test]
fn bursts_are_observed_if_the_mean_rate_is_within_the_allowance() {
    for (capacity, burst, pause) in [(500, 20_000, 400), (5000, 5000, 200), (500, 30_000, 2000)] {
        let clock = ManualClock::new();
        let cache = builder(capacity, "auto").clock(&clock).build().unwrap();
        for (at, key) in zipf(0.9, 10 * capacity, 1.0).take(400_000).enumerate() {
            let pause = Duration::from_millis(if at % burst == 0 { pause } else { 0 });
            clock.advance(pause + Duration::from_nanos(100));
            request(&cache, key);
        }
        assert!(cache.stats().predicted_requests() > 360_000, "{:?}", cache.stats());
    }
}

#[test]
fn a_long_replay_is_observed_as_a_service_is() {
    let mut replay = Replay::new(Plan { capacity: 3000, ..Plan::default() }).unwrap();
    let keys = zipf(0.7, 100_000, 1.0).take(1_000_000);
    let requests: Vec<_> = keys.map(|key| Request { key, size: 1 }).collect();
    (0..3).for_each(|_| replay.feed(&requests));
    assert!(replay.stats().predicted_requests() > 2_990_000, "{:?}", replay.stats());
}
