//! The commonest calls take shorter ways: in a cache with no extras, and in one with only weights and deadlines. They
//! must do just what the general way does.

use checache::{Builder, ManualClock};

use crate::support::*;

type Options = fn(Builder<u64, u64>) -> Builder<u64, u64>;

/// A test for pins sends every write the general way.
fn compare(shape: Shape, capacity: u64, calls: u64, options: Options) {
    let clock = ManualClock::new();
    let build = |with: Options| {
        let (log, builder) = (Log::default(), options(shape.builder(capacity).clock(&clock)));
        (with(builder).on_evict(log.listener()).build().unwrap(), log)
    };
    let twins = [build(|short| short), build(|general| general.pinned(|_, _| false))];
    let mut random = fastrand::Rng::with_seed(capacity);
    for step in 0..calls {
        let key = (random.f64().powi(3) * 6.0 * capacity as f64) as u64;
        clock.advance(SECOND / 1000);
        // Every other stretch only reads, which opens the locks.
        let kind = if step / 500 % 2 == 0 { random.u8(..100) } else { 0 };
        let [plain, general] = twins.each_ref().map(|(cache, log)| {
            let answer = match kind {
                0..20 => Ok(cache.get(&key)),
                20..60 => cache.get(&key).map(Some).ok_or_else(|| cache.insert(key, step)),
                60..80 => Ok(Some(cache.get_or_insert_with(key, || step))),
                80..97 => Err(cache.insert(key, step)),
                _ => Ok(cache.remove(&key)),
            };
            (answer, log.take(), cache.len())
        });
        assert_eq!(plain, general, "call {step} at capacity {capacity}");
    }
    let [plain, general] = twins.map(|(cache, _)| {
        cache.check_invariants();
        let stats = cache.stats();
        let evictions = stats.evictions(checache::Cause::Capacity);
        let counts =
            [stats.hits(), stats.misses(), stats.admissions(), stats.refusals(), evictions];
        (counts, stats.bytes_missed(), stats.bytes_written(), stats.setting())
    });
    assert_eq!(plain, general);
}

#[test]
fn the_plain_and_the_general_form_agree_call_by_call() {
    for_every_shape(|shape| {
        compare(shape, 20, 3000, |plain| plain);
        compare(shape, 1500, 20_000, |plain| plain);
    });
}

#[test]
fn a_displacement_and_the_general_write_agree_call_by_call() {
    for_every_shape(|shape| {
        compare(shape, 2000, 8000, |it| {
            it.weigher(|key, step| (key + step) % 11).time_to_live(5 * SECOND)
        });
    });
}

#[test]
fn so_do_an_exchange_with_a_deadline_and_the_general_write() {
    for_every_shape(|shape| compare(shape, 500, 8000, |it| it.time_to_live(3 * SECOND)));
}
