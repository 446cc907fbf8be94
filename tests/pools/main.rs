//! Pools under stress: their bounds, their floors, and what they predict. `tests/cache/pools.rs` has
//! their everyday use, and `tests/tuning/pools.rs` where their room goes.

mod container;
mod predictions;
mod properties;
mod reentry;
mod reference;
mod room;
mod shrinking;

use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use checache::{Builder, Cache, Cause, Pool};

type Numbers = Cache<u64, u64>;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(300);

/// The default number of shards depends on the machine.
fn member(pool: &Pool) -> Builder<u64, u64> {
    Cache::builder().seed(7).shards(4).pool(pool)
}

fn fill(cache: &Numbers, keys: Range<u64>) {
    keys.for_each(|key| _ = cache.insert(key, 1));
}

/// Gets, and inserts on a miss. Returns whether it was a hit.
fn request(cache: &Numbers, key: u64) -> bool {
    let is_hit = cache.get(&key).is_some();
    if !is_hit {
        cache.insert(key, 1);
    }
    is_hit
}

fn evictions(cache: &Numbers) -> u64 {
    cache.stats().evictions(Cause::Capacity)
}

/// Fails a test that hangs.
fn watched(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    assert_eq!(ended.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected), "it hangs");
    thread.join().unwrap_or_else(|panic| resume_unwind(panic));
}
