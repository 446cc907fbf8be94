//! k-LRU against k plain lists.
//!
//! The real cache's order is exact in a small shard. The meta-caches are not: they are trimmed by
//! epochs, which only a miss ends, and a full bucket loses a pointer. So verdicts are bounded.

use std::collections::VecDeque;

use checache::Setting;

use crate::support::*;

/// An LRU list, newest last.
#[derive(Clone)]
struct List {
    keys: VecDeque<u64>,
    limit: usize,
}

impl List {
    /// Moves a key to the front, and returns whether it was there.
    fn refresh(&mut self, key: u64) -> bool {
        let at = self.keys.iter().rposition(|&other| other == key);
        at.inspect(|&at| (self.keys.remove(at), self.keys.push_back(key)).1).is_some()
    }

    /// Adds a key, and returns the one that it pushes out.
    fn enter(&mut self, key: u64) -> Option<u64> {
        self.keys.push_back(key);
        (self.keys.len() > self.limit).then(|| self.keys.pop_front()).flatten()
    }
}

struct Lists {
    meta: Vec<List>,
    real: List,
}

impl Lists {
    fn new(k: u32, capacity: usize, history: usize) -> Self {
        let list = |limit| List { keys: VecDeque::new(), limit };
        Self { meta: vec![list(history * capacity); k as usize - 1], real: list(capacity) }
    }

    /// Returns whether a request hits, and whether its key may enter the real cache.
    fn request(&mut self, key: u64) -> (bool, bool) {
        let mut qualified = true;
        for stage in &mut self.meta {
            let found = stage.refresh(key);
            if qualified && !found {
                stage.enter(key);
            }
            qualified = found;
        }
        (self.real.refresh(key), qualified || self.real.keys.len() < self.real.limit)
    }
}

/// How a cache differed from the lists.
#[derive(Debug, Default)]
struct Differences {
    /// As a share of the misses.
    verdicts: f64,
    victims: u32,
    /// From lists that go their own way.
    hit_ratio: f64,
}

fn compare(k: u32, capacity: usize, history: usize) -> Differences {
    const REQUESTS: u32 = 20_000;
    let setting = Setting::k_lru(k).unwrap().with_history(history as f64).unwrap();
    let (log, builder) = (Log::default(), builder(capacity as u64).shards(1));
    let cache = builder.policy(setting.into()).on_evict(log.listener()).build().unwrap();
    // The real cache of `led` admits what the cache does.
    let [mut led, mut free] = [(); 2].map(|()| Lists::new(k, capacity, history));
    let (mut random, mut differences) = (fastrand::Rng::with_seed(1), Differences::default());
    for _ in 0..REQUESTS {
        let key = (random.f64().powi(3) * 10.0 * capacity as f64) as u64;
        match free.request(key) {
            (true, _) => differences.hit_ratio -= 1.0 / f64::from(REQUESTS),
            (false, true) => _ = free.real.enter(key),
            (false, false) => {}
        }
        let (hit, may_enter) = led.request(key);
        assert_eq!(cache.get(&key).is_some(), hit);
        if !hit {
            let stored = cache.insert(key, 0).is_stored();
            differences.verdicts += f64::from(stored != may_enter);
            if let Some((victim, ..)) = log.take().pop() {
                differences.victims += u32::from(led.real.keys[0] != victim);
                led.real.keys.retain(|&other| other != victim);
            }
            assert!(!stored || led.real.enter(key).is_none());
        }
        if capacity < 30 {
            cache.check_invariants();
        }
    }
    differences.verdicts /= cache.stats().misses() as f64;
    differences.hit_ratio += cache.stats().hit_ratio().unwrap();
    differences
}

#[test]
fn k_lru_follows_k_lists() {
    for capacity in [2, 8, 24, 80, 400] {
        for (k, history) in [(1, 1), (2, 1), (2, 3), (3, 1), (5, 1), (5, 3)] {
            let found = compare(k, capacity, history);
            let context = format!("capacity {capacity}, k {k}, history {history}: {found:?}");
            assert!(found.victims == 0 || capacity >= 112, "{context}");
            assert!(found.verdicts <= if k == 1 { 0.0 } else { 0.04 }, "{context}");
            assert!(found.hit_ratio.abs() < 0.006, "{context}");
        }
    }
}

/// A long, timely history is bounded by the size of the index alone, and its keys go uncounted.
#[test]
fn a_packed_meta_cache_keeps_to_its_history_and_to_a_shorter_one_after_a_switch() {
    let cache = Shape("k-lru:2:history=3:timely", Some(1)).builder(1000).seed(1).build().unwrap();
    let is_admitted = |&key: &u64| cache.get(&key).is_none() && cache.insert(key, 0).is_stored();
    let admitted = |first: u64, count: u64| (first..first + count).filter(is_admitted).count();
    // The first entries stay, so the time in which a key must return grows far beyond the history.
    assert!(admitted(0, 60_000) < 1300);
    assert!(admitted(59_000, 100) > 90 && admitted(53_000, 100) < 5);

    cache.set_policy(policy("k-lru:2"));
    assert!(admitted(60_000, 100) < 5);
    cache.check_invariants();
    assert!(admitted(58_500, 100) < 5 && admitted(59_800, 100) > 90);
}
