//! The short paths of a cache with no weights and no expiry, and the cases that they hand on.

use checache::{Builder, Cause, ManualClock};

use crate::support::{Log, SECOND, Shape, contents, for_every_shape};

#[test]
fn a_lifetime_on_a_stopped_clock_changes_nothing() {
    for_every_shape(|shape| {
        let run = |builder: Builder<u64, u64>| {
            let (log, mut random) = (Log::default(), fastrand::Rng::with_seed(1));
            let cache = builder.on_evict(log.listener()).build().unwrap();
            // Fixed, since the two paths give the tuner its turns at different calls.
            cache.set_policy(cache.stats().setting().into());
            let mut admissions = Vec::new();
            for value in 0..20_000 {
                let key = (3000.0 * random.f64().powi(3)) as u64;
                match random.u8(..50) {
                    0 => _ = cache.remove(&key),
                    1 => admissions.push(cache.insert(key, value)),
                    _ if cache.get(&key).is_none() => admissions.push(cache.insert(key, value)),
                    _ => {}
                }
            }
            cache.check_invariants();
            let stats = cache.stats();
            let counts = [stats.hits(), stats.admissions(), stats.evictions(Cause::Capacity)];
            assert!(counts.iter().all(|&count| count > 100), "{counts:?}");
            (counts, admissions, log.take(), contents(&cache))
        };
        let timed = shape.builder(500).time_to_live(SECOND).clock(&ManualClock::new());
        assert!(run(shape.builder(500)) == run(timed));
    });
}

#[test]
fn a_shard_may_have_more_slots_than_16_bits_can_name() {
    const CAPACITY: u64 = 70_000;
    let cache = Shape("lru", Some(1)).cache(CAPACITY);
    for key in 0..2 * CAPACITY {
        cache.insert(key, !key);
    }
    cache.check_invariants();
    assert!((0..2 * CAPACITY).all(|key| cache.get(&key) == (key >= CAPACITY).then_some(!key)));

    // Packing brings the slots back under 16 bits.
    cache.retain(|key, _| key % 10 == 0);
    cache.check_invariants();
    assert!((CAPACITY..2 * CAPACITY).all(|key| cache.get(&key) == (key % 10 == 0).then_some(!key)));
}
