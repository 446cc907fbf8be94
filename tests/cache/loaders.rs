//! Loading on threads: one loader per key, and nothing stale from it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use checache::Cache;
use futures_lite::future::block_on;

use crate::support::*;

const KEY: u64 = 1;

/// How a loader ends.
type Ending = fn() -> Result<u64, ()>;

/// A load of [`KEY`] that is running on another thread.
struct Load(mpsc::Sender<Ending>, JoinHandle<Result<u64, ()>>);

impl Load {
    fn start(cache: &Numbers) -> Self {
        let (cache, (end, ending), (start, started)) =
            (cache.clone(), mpsc::channel::<Ending>(), mpsc::channel());
        let loader = move || {
            start.send(()).unwrap();
            ending.recv().unwrap()()
        };
        let thread = thread::spawn(move || cache.try_get_or_insert_with(KEY, loader));
        started.recv().unwrap();
        Self(end, thread)
    }

    /// What its caller gets, or `None` for a panic.
    fn end(self, ending: Ending) -> Option<Result<u64, ()>> {
        self.0.send(ending).unwrap();
        self.1.join().ok()
    }
}

/// A thread that has missed [`KEY`], and would load this value.
fn waiter(cache: &Numbers, value: u64) -> JoinHandle<u64> {
    let (shared, misses) = (cache.clone(), cache.stats().misses());
    let thread = thread::spawn(move || shared.get_or_insert_with(KEY, || value));
    until(|| cache.stats().misses() > misses);
    thread
}

#[test]
fn waiters_get_the_value_whether_or_not_it_is_stored() {
    for_every_shape(|shape| {
        for capacity in [0, 1, 10] {
            let cache = shape.cache(capacity);
            cache.insert(0, 0);
            let load = Load::start(&cache);
            let waiters = [waiter(&cache, 8), waiter(&cache, 9)];
            assert_eq!(load.end(|| Ok(7)), Some(Ok(7)));
            assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [7, 7]);
            assert!(capacity < 10 || cache.peek(&KEY) == Some(7));
            assert_eq!((cache.stats().loads(), cache.stats().requests()), (1, 3));
            cache.check_invariants();
        }
    });
}

#[test]
fn after_a_failure_or_a_panic_one_waiter_loads() {
    for_every_shape(|shape| {
        let endings: [(Ending, _); 2] = [(|| Err(()), Some(Err(()))), (|| fail(), None)];
        for (ending, result) in endings {
            let cache = shape.cache(10);
            assert_eq!(Load::start(&cache).end(ending), result);
            assert!(cache.is_empty());

            let load = Load::start(&cache);
            let waiters = [waiter(&cache, 8), waiter(&cache, 9)];
            assert_eq!(load.end(ending), result);
            let values = waiters.map(|waiter| waiter.join().ok());
            assert_eq!(values, [cache.peek(&KEY); 2]);
            assert_eq!((cache.stats().loads(), cache.stats().load_failures()), (3, 2));
            cache.check_invariants();
        }
    });
}

#[test]
fn an_insert_during_a_load_frees_the_waiters_and_stays() {
    for_every_shape(|shape| {
        let cache = shape.cache(10);
        let (load, waiter) = (Load::start(&cache), waiter(&cache, 8));
        cache.insert(KEY, 5);
        assert_eq!(waiter.join().unwrap(), 5);
        assert_eq!(load.end(|| Ok(7)), Some(Ok(7)));
        assert_eq!(cache.get(&KEY), Some(5));
        cache.check_invariants();
    });
}

/// Calls that outdate a load of [`KEY`] and leave no value for it.
const REMOVALS: [fn(&Numbers); 5] = [
    |cache| assert_eq!(cache.remove(&KEY), None),
    |cache| cache.clear(),
    |cache| cache.retain(|_, _| false),
    |cache| assert!(!cache.insert(KEY, 1000).is_stored()),
    |cache| _ = (cache.insert(KEY, 100), cache.force_insert(2, 100), cache.remove(&2)),
];

#[test]
fn a_removal_during_a_load_leaves_the_value_to_its_caller() {
    for_every_shape(|shape| {
        for removal in REMOVALS {
            let cache = shape.weighted(100);
            let load = Load::start(&cache);
            removal(&cache);
            assert_eq!(load.end(|| Ok(7)), Some(Ok(7)));
            assert_eq!(cache.get(&KEY), None);
            cache.check_invariants();
        }
    });
}

#[test]
fn a_caller_who_comes_after_a_removal_gets_a_fresh_load() {
    for_every_shape(|shape| {
        for removal in REMOVALS {
            let cache = shape.weighted(100);
            let load = Load::start(&cache);
            removal(&cache);
            let waiter = waiter(&cache, 8);
            assert_eq!(load.end(|| Ok(7)), Some(Ok(7)));
            assert_eq!((waiter.join().unwrap(), cache.get(&KEY)), (8, Some(8)));
        }
    });
}

#[test]
fn a_load_holds_up_no_other_call() {
    for_every_shape(|shape| {
        let cache = shape.cache(10);
        let load = Load::start(&cache);
        assert_eq!((cache.get(&KEY), cache.peek(&KEY), cache.len()), (None, None, 0));
        (2..100).for_each(|key| assert_eq!(cache.get_or_insert_with(key, || key), key));
        cache.set_policy(policy("lru"));
        cache.set_capacity(5);
        cache.maintain();
        load.end(|| Ok(7));
        assert_eq!(cache.get(&KEY), Some(7));
    });
}

#[test]
fn a_key_never_has_two_loaders() {
    for_every_shape(|shape| {
        let (cache, loads) = (shape.cache(2), AtomicU64::new(0));
        let busy: [AtomicBool; 4] = Default::default();
        on_threads(4, &|thread| {
            let mut random = fastrand::Rng::with_seed(thread);
            for _ in 0..300 {
                let key = random.u64(..4);
                let loader = || {
                    assert!(!busy[key as usize].swap(true, SeqCst));
                    if loads.fetch_add(1, SeqCst) % 64 == 0 {
                        thread::yield_now();
                    }
                    busy[key as usize].store(false, SeqCst);
                    if random.u8(..4) == 0 { Err(key) } else { Ok(key) }
                };
                let (Ok(value) | Err(value)) = cache.try_get_or_insert_with(key, loader);
                assert_eq!(value, key);
                cache.remove(&random.u64(..8));
            }
        });
        assert_eq!(cache.stats().loads(), loads.into_inner());
        cache.check_invariants();
    });
}

#[test]
fn a_loader_may_load_other_keys_even_with_the_same_hash() {
    fn fibonacci(cache: &Cache<u64, u64, Constant>, n: u64) -> u64 {
        let sum = || if n < 2 { n } else { fibonacci(cache, n - 1) + fibonacci(cache, n - 2) };
        cache.get_or_insert_with(n, sum)
    }
    watched(|| {
        let cache = builder(100).hasher(Constant(1)).build().unwrap();
        assert_eq!(fibonacci(&cache, 90), 2_880_067_194_370_816_120);
        assert_eq!(cache.stats().loads(), 91);
        cache.check_invariants();
    });
}

#[test]
fn a_loader_that_asks_for_its_own_key_fails_clearly() {
    watched(|| {
        let inner_calls: [fn(&Numbers) -> u64; 4] = [
            |cache| cache.get_or_insert_with(KEY, || 0),
            |cache| cache.get_or_insert_with(2, || cache.get_or_insert_with(KEY, || 0)),
            |cache| cache.update(KEY, |_| Some(0)).unwrap(),
            |cache| block_on(cache.get_or_insert_with_async(KEY, async { 0 })),
        ];
        for inner in inner_calls {
            let cache = Cache::new(10);
            assert!(
                panic_of(|| cache.get_or_insert_with(KEY, || inner(&cache))).contains("own key")
            );
            cache.check_invariants();
            assert_eq!(cache.get_or_insert_with(KEY, || 7), 7);
        }
    });
}

#[test]
fn a_loader_that_writes_its_own_key_is_outranked_by_the_write() {
    let cache: Numbers = Cache::new(10);
    assert_eq!(cache.get_or_insert_with(KEY, || (cache.insert(KEY, 5), 7).1), 7);
    assert_eq!(cache.get(&KEY), Some(5));
}

#[test]
fn a_load_is_one_request() {
    let cache = Shape("k-lru:2", None).cache(1);
    cache.insert(0, 0);
    cache.get_or_insert_with(KEY, || 7);
    assert_eq!(contents(&cache), [(0, 0)]);
    cache.get_or_insert_with(KEY, || 8);
    assert_eq!(contents(&cache), [(KEY, 8)]);
}

#[test]
fn a_load_by_a_borrowed_key_is_one_request_too() {
    type Load = fn(&Cache<String, u64>, Result<u64, ()>) -> Result<u64, ()>;
    let loads: [Load; 2] = [
        |cache, result| cache.try_get_or_insert_by_ref("key", || result),
        |cache, result| block_on(cache.try_get_or_insert_by_ref_async("key", async { result })),
    ];
    for load in loads {
        let cache = Shape("k-lru:3", None).builder(1).build().unwrap();
        cache.insert(String::new(), 0);
        let results = [Err(()), Ok(7), Ok(8), Ok(9)].map(|result| load(&cache, result));
        assert_eq!(results, [Err(()), Ok(7), Ok(8), Ok(8)]);
        assert_eq!((cache.stats().hits(), cache.stats().misses()), (1, 3));
    }
}
