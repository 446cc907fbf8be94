//! What the topics share.

use std::hash::{BuildHasher, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use checache::{Builder, Cache, Cause, Entry, Policy, VacantEntry};

pub use crate::reference::POLICIES;

pub type Numbers = Cache<u64, u64>;

pub const SECOND: Duration = Duration::from_secs(1);
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(300);

pub fn policy(text: &str) -> Policy {
    text.parse().unwrap()
}

pub fn builder<K, V>(capacity: u64) -> Builder<K, V> {
    Cache::builder().seed(7).capacity(capacity)
}

/// A policy and a number of shards. `None` leaves the default.
#[derive(Clone, Copy, Debug)]
pub struct Shape(pub &'static str, pub Option<usize>);

impl Shape {
    pub fn builder<K, V>(self, capacity: u64) -> Builder<K, V> {
        let builder = builder(capacity).policy(policy(self.0));
        match self.1 {
            Some(shards) => builder.fixed_shards(shards),
            None => builder,
        }
    }

    pub fn cache(self, capacity: u64) -> Numbers {
        self.builder(capacity).build().unwrap()
    }

    /// A cache in which each value is its own weight.
    pub fn weighted(self, capacity: u64) -> Numbers {
        self.builder(capacity).weigher(|_, &value| value).build().unwrap()
    }
}

/// Runs a test under every policy, with one shard, the default number and many.
pub fn for_every_shape(test: fn(Shape)) {
    watch(Box::new(move || {
        for policy in POLICIES {
            for shards in [Some(1), None, Some(16)] {
                println!("{policy} with shards {shards:?}");
                test(Shape(policy, shards));
            }
        }
    }));
}

/// Fails a test that hangs.
pub fn watched(test: fn()) {
    watch(Box::new(test));
}

fn watch(test: Box<dyn FnOnce() + Send>) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    assert_eq!(ended.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected), "it hangs");
    thread.join().unwrap_or_else(|panic| resume_unwind(panic));
}

/// Waits for another thread. Call it under [`watched`].
pub fn until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_micros(100));
    }
}

/// Runs `work` on this many threads, and gives each its number.
pub fn on_threads(threads: u64, work: &(dyn Fn(u64) + Sync)) {
    let start = &std::sync::Barrier::new(threads as usize);
    thread::scope(|scope| {
        for number in 0..threads {
            scope.spawn(move || {
                start.wait();
                work(number);
            });
        }
    });
}

/// Panics without a report.
pub fn fail() -> ! {
    resume_unwind(Box::new("planned"))
}

/// The message of the panic that `call` must end in.
pub fn panic_of<R>(call: impl FnOnce() -> R) -> String {
    let panic = catch_unwind(AssertUnwindSafe(call)).err().expect("it should panic");
    match panic.downcast::<String>() {
        Ok(text) => *text,
        Err(panic) => panic.downcast_ref::<&str>().unwrap().to_string(),
    }
}

pub fn contents(cache: &Numbers) -> Vec<(u64, u64)> {
    let mut contents: Vec<_> = cache.iter().collect();
    contents.sort_unstable();
    contents
}

/// The load of a key that is missing. It is under way until the guard is filled or dropped.
pub fn start_load<K: std::hash::Hash + Eq, V: Clone>(
    cache: &Cache<K, V>,
    key: K,
) -> VacantEntry<'_, K, V> {
    let Entry::Vacant(guard) = cache.entry(key) else { panic!("the key has a value") };
    guard
}

/// Polls a future once. `None` if it is pending.
pub fn poll_once<F: Future + Unpin>(future: &mut F) -> Option<F::Output> {
    match Pin::new(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// What a listener has heard.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<(u64, u64, Cause)>>>);

impl Log {
    pub fn listener(&self) -> impl Fn(u64, u64, Cause) + Send + Sync + use<> {
        let log = self.clone();
        move |key, value, cause| log.0.lock().unwrap().push((key, value, cause))
    }

    pub fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    pub fn take(&self) -> Vec<(u64, u64, Cause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Builds a cache whose callbacks can reach it without keeping it alive.
pub fn cyclic<K, V>(build: impl FnOnce(Weak<Cache<K, V>>) -> Cache<K, V>) -> Arc<Cache<K, V>> {
    Arc::new_cyclic(|cache| build(cache.clone()))
}

/// Gives every key the same hash.
#[derive(Clone, Copy)]
pub struct Constant(pub u64);

impl BuildHasher for Constant {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Constant {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        self.0
    }
}
