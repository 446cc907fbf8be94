//! The real code under loom, which tries the orders that threads can run in. See `.ci/loom`.
#![cfg(checache_loom)]

mod capacity;
mod entries;
mod loading;
mod pooling;
mod resharding;
mod tuning;

use std::sync::{Arc, LazyLock, Mutex};

use checache::{Builder, Cache};
use loom::thread::{self, JoinHandle};

type Numbers = Cache<u64, u64>;

/// loom's own stacks are too small for the estimator.
const STACK: usize = 1 << 16;

/// Runs a test in every order that has up to this many preemptions, or `LOOM_MAX_PREEMPTIONS`.
fn model(preemptions: usize, test: impl Fn() + Clone + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 100_000;
    model.check(move || start(test.clone()).join().unwrap());
}

fn start<R: Send + 'static>(work: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    thread::Builder::new().stack_size(STACK).spawn(work).unwrap()
}

/// Uses the cache on another thread.
fn beside<R: Send + 'static>(
    cache: &Numbers,
    work: impl FnOnce(&Numbers) -> R + Send + 'static,
) -> JoinHandle<R> {
    let cache = cache.clone();
    start(move || work(&cache))
}

/// LRU with no estimator, so that a test pays only for the steps that it is about.
fn lru(capacity: u64, shards: usize) -> Builder<u64, u64> {
    let builder = Cache::builder().seed(1).capacity(capacity).fixed_shards(shards);
    builder.policy("lru".parse().unwrap()).estimator(false)
}

/// Works something out on one thread, before the test proper.
fn rehearse<R: Send + 'static>(work: fn() -> R) -> R {
    let result = Arc::new(Mutex::new(None));
    let shared = Arc::clone(&result);
    model(0, move || *shared.lock().unwrap() = Some(work()));
    result.lock().unwrap().take().unwrap()
}

/// Two keys for each of two shards. The first use must be outside a model.
static KEYS: LazyLock<[[u64; 2]; 2]> = LazyLock::new(|| {
    rehearse(|| {
        // An iteration goes through the shards in order.
        let cache = lru(32, 2).build().unwrap();
        (0..32).for_each(|key| _ = cache.insert(key, 0));
        let keys: Vec<_> = cache.iter().map(|(key, _)| key).collect();
        [[keys[0], keys[1]], [keys[30], keys[31]]]
    })
});

fn contents(cache: &Numbers) -> Vec<(u64, u64)> {
    cache.check_invariants();
    let mut contents: Vec<_> = cache.iter().collect();
    contents.sort_unstable();
    contents
}
