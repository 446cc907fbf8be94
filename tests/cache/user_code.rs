//! Promise 6: users' code may use the cache, and may panic anywhere.
//!
//! One script makes every kind of call. All the code that it gives the cache goes through
//! [`visit`], where a test decides what happens.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use checache::{Cache, ManualClock};
use futures_lite::future::block_on;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Site {
    Hash,
    Drop,
    Weigher,
    Lifetime,
    Listener,
    Loader,
    // These run under a lock.
    Eq,
    Clone,
    Predicate,
}

type Visitor = Box<dyn FnMut(Site)>;

thread_local! {
    static VISITOR: RefCell<Option<Visitor>> = const { RefCell::new(None) };
    static ALIVE: Cell<i64> = const { Cell::new(0) };
}

/// Calls the visitor, unless it is running or has panicked.
fn visit(site: Site) {
    if let Some(mut visitor) = VISITOR.take() {
        visitor(site);
        VISITOR.set(Some(visitor));
    }
}

/// A key or a value.
struct Spy(u64);

fn spy(number: u64) -> Spy {
    ALIVE.set(ALIVE.get() + 1);
    Spy(number)
}

impl Drop for Spy {
    fn drop(&mut self) {
        ALIVE.set(ALIVE.get() - 1);
        visit(Site::Drop);
    }
}

impl Clone for Spy {
    fn clone(&self) -> Self {
        visit(Site::Clone);
        spy(self.0)
    }
}

impl Hash for Spy {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        visit(Site::Hash);
        self.0.hash(hasher);
    }
}

impl PartialEq for Spy {
    fn eq(&self, other: &Self) -> bool {
        visit(Site::Eq);
        self.0 == other.0
    }
}

impl Eq for Spy {}

fn spied_on(shape: Shape, clock: &ManualClock, listens: bool) -> Cache<Spy, Spy> {
    let builder = shape
        .builder(10)
        .clock(clock)
        .weigher(|_, value: &Spy| (visit(Site::Weigher), value.0).1)
        .expire_after(|_, _| (visit(Site::Lifetime), Some(SECOND)).1);
    let builder = if listens { builder.on_evict(|_, _, _| visit(Site::Listener)) } else { builder };
    builder.build().unwrap()
}

fn load(weight: u64) -> Spy {
    visit(Site::Loader);
    spy(weight)
}

type Step = fn(&Cache<Spy, Spy>, &ManualClock);

const FILL: Step = |cache, _| (0..5).for_each(|key| _ = cache.force_insert(spy(key), spy(2)));
const EXPIRE: Step = |_, clock| clock.advance(SECOND);
const SCRIPT: &[Step] = &[
    FILL,
    |cache, _| drop(cache.get(&spy(0))),
    |cache, _| drop(cache.peek(&spy(0))),
    |cache, _| cache.iter().for_each(drop),
    |cache, _| _ = cache.insert(spy(0), spy(1)),
    |cache, _| _ = cache.insert(spy(1), spy(6)),
    |cache, _| _ = cache.insert(spy(1), spy(11)),
    FILL,
    |cache, _| _ = cache.insert(spy(5), spy(3)),
    |cache, _| drop(cache.get_or_insert_with(spy(6), || load(9))),
    |cache, _| drop(cache.get_or_insert_with(spy(6), || load(9))),
    |cache, _| drop(cache.get_or_insert_with(spy(7), || load(11))),
    |cache, _| drop(cache.try_get_or_insert_with(spy(7), || Err(load(1)))),
    |cache, _| drop(block_on(cache.get_or_insert_with_async(spy(8), async { load(2) }))),
    |cache, _| drop(cache.get_or_insert_with(spy(9), || (cache.remove(&spy(9)), load(1)).1)),
    FILL,
    |cache, _| drop(cache.update(spy(4), |_| Some(load(7)))),
    |cache, _| drop(cache.update(spy(4), |_| None)),
    FILL,
    |cache, _| drop(cache.remove(&spy(4))),
    |cache, _| cache.retain(|key, _| (visit(Site::Predicate), key.0 % 2 == 0).1),
    FILL,
    |cache, _| cache.set_capacity(3),
    |cache, _| cache.set_capacity(10),
    FILL,
    EXPIRE,
    |cache, _| drop(cache.get_or_insert_with(spy(4), || load(1))),
    EXPIRE,
    FILL,
    EXPIRE,
    |cache, _| cache.maintain(),
    FILL,
    |cache, _| cache.clear(),
    FILL,
];

#[test]
fn code_that_runs_under_no_lock_may_use_the_cache() {
    for_every_shape(|shape| {
        let (clock, sites) = (ManualClock::new(), Rc::new(RefCell::new(BTreeSet::new())));
        for listens in [false, true] {
            let cache = spied_on(shape, &clock, listens);
            let (shared, sites) = (cache.clone(), Rc::clone(&sites));
            VISITOR.set(Some(Box::new(move |site| {
                sites.borrow_mut().insert(site);
                if site < Site::Eq {
                    // Between them, these take every lock.
                    shared.set_capacity(shared.stats().capacity());
                }
            })));
            SCRIPT.iter().for_each(|step| step(&cache, &clock));
            VISITOR.take();
            cache.check_invariants();
        }
        assert_eq!(sites.borrow().len(), Site::Predicate as usize + 1);
    });
}

#[test]
fn a_panic_at_any_point_leaves_the_cache_sound_and_leaks_nothing() {
    /// Returns whether the script got as far as that visit.
    fn panic_at(mut visits: u32, shape: Shape, listens: bool) -> bool {
        let clock = ManualClock::new();
        let cache = spied_on(shape, &clock, listens);
        let last = Rc::new(Cell::new(Site::Hash));
        let seen = Rc::clone(&last);
        VISITOR.set(Some(Box::new(move |site| {
            seen.set(site);
            visits = visits.checked_sub(1).unwrap_or_else(|| fail());
        })));
        let panics = |step: &Step| {
            let panic = catch_unwind(AssertUnwindSafe(|| step(&cache, &clock))).err();
            panic.inspect(|panic| assert_eq!(panic.downcast_ref(), Some(&"planned"))).is_some()
        };
        let panicked = SCRIPT.iter().any(panics);
        VISITOR.take();
        cache.check_invariants();
        // Rust leaks a function's result if one of its locals panics in a destructor.
        let leaked = ALIVE.replace(2 * cache.len() as i64) - ALIVE.get();
        assert!(leaked == 0 || (leaked, last.get()) == (1, Site::Drop), "{leaked} at {last:?}");

        clock.advance(SECOND);
        cache.get(&spy(99));
        assert_eq!(ALIVE.get(), 0, "the sweep still comes");
        SCRIPT.iter().for_each(|step| step(&cache, &clock));
        cache.check_invariants();
        panicked
    }
    watched(|| {
        for shape in [Shape("auto", Some(1)), Shape("lru", Some(3)), Shape("k-lru:2", Some(2))] {
            for listens in [false, true] {
                let points = (0..).take_while(|&visits| panic_at(visits, shape, listens)).count();
                assert!(points > 200, "{points}");
            }
        }
    });
}

#[test]
fn a_clone_that_panics_in_a_shard_that_is_only_being_read_lets_go_before_the_key_is_dropped() {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    static IS_BRITTLE: AtomicBool = AtomicBool::new(false);
    static CACHE: std::sync::OnceLock<checache::Cache<Key, Value>> = std::sync::OnceLock::new();

    /// Writes to the cache when it is dropped by the panic.
    #[derive(Hash, PartialEq, Eq)]
    struct Key(u64);
    impl Drop for Key {
        fn drop(&mut self) {
            if IS_BRITTLE.swap(false, SeqCst) {
                CACHE.get().unwrap().insert(Key(2), Value);
            }
        }
    }
    struct Value;
    impl Clone for Value {
        fn clone(&self) -> Self {
            if IS_BRITTLE.load(SeqCst) { fail() } else { Self }
        }
    }

    watched(|| {
        let cache =
            CACHE.get_or_init(|| builder(5000).shards(1).weigher(|_, _| 1).build().unwrap());
        (10..1000).for_each(|key| _ = cache.insert(Key(key), Value));
        (0..1000).for_each(|_| _ = cache.get(&Key(10)));
        IS_BRITTLE.store(true, SeqCst);
        assert_eq!(panic_of(|| cache.get_or_insert_with(Key(10), || Value)), "planned");
        assert!(cache.contains_key(&Key(2)));
    });
}
