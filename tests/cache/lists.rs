//! k-LRU against k plain lists.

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

#[test]
fn measure() {
    for capacity in [2, 8, 24, 80, 400] {
        for k in [2, 3, 5] {
            for history in [1, 3] {
                let log = Log::default();
                let setting = Setting::k_lru(k).unwrap().with_history(history as f64).unwrap();
                let cache = builder(capacity as u64)
                    .shards(1)
                    .policy(setting.into())
                    .on_evict(log.listener())
                    .build()
                    .unwrap();
                let (mut led, mut free) =
                    (Lists::new(k, capacity, history), Lists::new(k, capacity, history));
                let mut random = fastrand::Rng::with_seed(1);
                let (mut hits, mut fhits, mut early, mut late, mut victims, mut q) =
                    (0, 0, 0, 0, 0, 0);
                let n = 40_000;
                for _ in 0..n {
                    let key = (random.f64().powi(3) * 10.0 * capacity as f64) as u64;
                    let (hit, may) = free.request(key);
                    fhits += hit as i32;
                    if !hit && may {
                        free.real.enter(key);
                    }
                    let (_, may) = led.request(key);
                    if cache.get(&key).is_some() {
                        hits += 1;
                        continue;
                    }
                    let stored = cache.insert(key, 0).is_stored();
                    q += may as i32;
                    early += (stored && !may) as i32;
                    late += (!stored && may) as i32;
                    if stored {
                        let v = log.take().pop().map(|e| e.0);
                        if v.is_some() && v != led.real.keys.front().copied() {
                            victims += 1;
                        }
                        led.real.keys.retain(|&o| Some(o) != v);
                        led.real.enter(key);
                    }
                }
                println!(
                    "cap {capacity} k {k} h {history}: hit {:.2} ref {:.2} misses {} qual {q} early {early} late {late} victims {victims}",
                    hits as f64 * 100.0 / n as f64,
                    fhits as f64 * 100.0 / n as f64,
                    n - hits
                );
            }
        }
    }
}
