//! Every kind of call from many threads, with expiry, resizing and switching.
//!
//! Each key has a version at its source. One thread raises it, tells the cache, and then raises
//! the key's floor. No call that starts after that may see a version under the floor.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use checache::{Cache, Cause, Change, Entry, ManualClock};
use futures_lite::future::block_on;

use crate::{Heap, ROUNDS, assert_flat, operations};

const THREADS: u64 = 16;
const KEYS: u64 = 16_384;
const CAPACITY: u64 = 8000;
/// In seconds.
const TO_LIVE: u64 = 8;
const GROUPS: u64 = 1024;
const POLICIES: [&str; 9] =
    ["auto", "auto", "auto:k", "auto:q", "lru", "fifo", "random", "k-lru:4", "k-random:2"];

static CREATED: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);
static HEARD: AtomicU64 = AtomicU64::new(0);
static REFUSED: AtomicU64 = AtomicU64::new(0);

struct Value {
    key: u64,
    version: u64,
    /// A second by which it has expired, once its writer knows one.
    dead_by: AtomicU64,
}

impl Drop for Value {
    fn drop(&mut self) {
        DROPPED.fetch_add(1, SeqCst);
    }
}

#[derive(Default)]
struct Versions {
    source: AtomicU64,
    floor: AtomicU64,
}

fn load_from(versions: &[Versions], key: u64) -> Arc<Value> {
    CREATED.fetch_add(1, SeqCst);
    let version = versions[key as usize].source.load(SeqCst);
    Arc::new(Value { key, version, dead_by: AtomicU64::new(u64::MAX) })
}

struct World {
    cache: Cache<u64, Arc<Value>>,
    versions: Arc<[Versions]>,
    clock: ManualClock,
    /// The clock's second lies between these.
    earliest: AtomicU64,
    latest: AtomicU64,
}

impl World {
    fn new(background: bool) -> Self {
        let clock = ManualClock::new();
        let builder = Cache::builder()
            .seed(1)
            .capacity(CAPACITY)
            .shards(8)
            .weigher(|key, value: &Arc<Value>| (key + value.version) % 5)
            .time_to_live(Duration::from_secs(TO_LIVE))
            .refresh_after(Duration::from_secs(TO_LIVE / 2))
            .pinned(|key, value| key % 8 == 0 && Arc::strong_count(value) > 1)
            .clock(&clock)
            .background_thread(background)
            .jitter(0.2)
            .load_timeout(Duration::from_secs(1))
            .group_by(|key| key % GROUPS)
            .report_refusals(true)
            .on_evict(|key, value, cause| {
                let count = if cause == Cause::Refused { &REFUSED } else { &HEARD };
                count.fetch_add(u64::from(key == value.key), SeqCst);
            });
        let versions = (0..KEYS).map(|_| Versions::default()).collect();
        let [earliest, latest] = Default::default();
        Self { cache: builder.build().unwrap(), versions, clock, earliest, latest }
    }

    fn load(&self, key: u64) -> Arc<Value> {
        load_from(&self.versions, key)
    }

    fn read(&self, key: u64, random: &mut fastrand::Rng) {
        let (cache, load) = (&self.cache, || self.load(key));
        let floor = self.versions[key as usize].floor.load(SeqCst);
        let now = self.earliest.load(SeqCst);
        let found = match random.u8(..20) {
            0..5 => cache.get(&key),
            5 => match cache.entry(key) {
                Entry::Occupied(value) => Some(value),
                Entry::Vacant(guard) => random.bool().then(|| guard.insert(load())),
            },
            6 => {
                let load_all = |keys: Vec<u64>| keys.into_iter().map(|key| (key, self.load(key)));
                cache.get_or_insert_many([key ^ 1, key, key ^ 2], load_all).remove(&key)
            }
            7 => cache.try_get_or_insert_shared(key, || random.bool().then(load).ok_or(())).ok(),
            8 => cache.peek(&key),
            9..13 => Some(cache.get_or_insert_with(key, load)),
            13 => {
                Some(cache.fetch_by_ref(&key).ttl(Duration::from_secs(TO_LIVE / 2)).or_load(load))
            }
            // It may be given the error of another caller's load.
            14 => block_on(cache.fetch(key).or_try_find_async(async { Ok::<_, ()>(Some(load())) }))
                .unwrap_or(None),
            15 => {
                // The job reads the source when it runs, which here is on this thread.
                let (versions, run) =
                    (Arc::clone(&self.versions), |job: Box<dyn FnOnce() + Send>| job());
                Some(cache.fetch(key).spawner(run).or_load(move || load_from(&versions, key)))
            }
            16 => Some(block_on(cache.get_or_insert_with_async(key, async { load() }))),
            17 => cache.try_get_or_insert_with(key, || Err(())).ok(),
            18 => cache.update(key, |old| old.is_none().then(load)),
            _ if random.bool() => cache.compute(key, |old| old.map_or(Change::Keep, Change::Amend)),
            _ => cache.remove(&key),
        };
        if let Some(value) = found {
            assert_eq!(value.key, key, "a wrong value");
            assert!(value.version >= floor, "a stale value");
            assert!(now < value.dead_by.load(SeqCst), "an expired value");
        }
    }

    fn write(&self, key: u64, random: &mut fastrand::Rng) {
        let Versions { source, floor } = &self.versions[key as usize];
        let version = source.fetch_add(1, SeqCst) + 1;
        let (value, mut lifetime) = (self.load(key), TO_LIVE);
        let copy = || Arc::clone(&value);
        match random.u8(..6) {
            0 if random.u16(..1000) == 0 => self.cache.retain_keys(|&other| other != key),
            0 if random.u8(..20) == 0 => self.cache.remove_group(&(key % GROUPS)),
            4 => {
                self.cache.compute(key, |_| Change::Put(copy()));
                self.cache.set_ttl(&key, Duration::from_secs(TO_LIVE));
            }
            0 => drop(self.cache.remove(&key)),
            1 => drop(self.cache.update(key, |_| Some(copy()))),
            2 => _ = self.cache.force_insert(key, copy()),
            3 => {
                lifetime = random.u64(..3);
                self.cache.insert_with_ttl(key, copy(), Duration::from_secs(lifetime));
            }
            _ => _ = self.cache.insert(key, copy()),
        }
        value.dead_by.store(self.latest.load(SeqCst) + lifetime, SeqCst);
        floor.store(version, SeqCst);
    }

    fn disturb(&self, may_clear: bool, random: &mut fastrand::Rng) {
        match random.u8(..40) {
            0 if may_clear => self.cache.clear(),
            1 => self.cache.retain(|key, _| key % 16 > 0),
            2 => self.cache.iter().for_each(|(key, value)| assert_eq!(key, value.key)),
            3..6 => self.cache.set_capacity(random.u64(..2 * CAPACITY)),
            6..9 => self.cache.set_policy(random.choice(POLICIES).unwrap().parse().unwrap()),
            9..12 => self.cache.maintain(),
            20 => {
                let (snapshot, other) = (self.cache.snapshot(), Cache::new(CAPACITY / 4));
                assert_eq!(snapshot.len().min(CAPACITY as usize / 4), other.restore(snapshot));
                other.check_invariants();
            }
            12..20 => {
                self.latest.fetch_add(1, SeqCst);
                self.clock.advance(Duration::from_secs(1));
                self.earliest.fetch_add(1, SeqCst);
            }
            _ => assert!(self.cache.stats().predicted_hit_ratio().is_none_or(f64::is_finite)),
        }
    }

    fn work(&self, round: u64, thread: u64, steps: u64) {
        let mut random = fastrand::Rng::with_seed(round * THREADS + thread);
        for _ in 0..steps {
            let key = (random.f64().powi(4) * KEYS as f64) as u64;
            match random.u16(..2000) {
                // A clear would hide what the second half leaks.
                0 => self.disturb(round < ROUNDS / 2, &mut random),
                1..400 => self.write(key - key % THREADS + thread, &mut random),
                _ => self.read(key, &mut random),
            }
        }
    }

    /// Brings the cache to one size and setting, so that the heap of rounds can be compared.
    fn settle(&self) {
        self.cache.set_capacity(CAPACITY);
        self.cache.set_policy("k-lru:2".parse().unwrap());
        (0..KEYS).for_each(|key| _ = self.cache.force_insert(key, self.load(key)));
        (0..2000).for_each(|key| drop(self.cache.get(&key)));
        self.cache.maintain();
    }
}

#[test]
fn mixed_calls_from_sixteen_threads() {
    let heap = Heap::take();
    for (background, operations) in [(false, operations()), (true, operations() / 10)] {
        let (world, mut sizes) = (&World::new(background), Vec::new());
        for round in 0..ROUNDS {
            thread::scope(|scope| {
                for thread in 0..THREADS {
                    scope.spawn(move || world.work(round, thread, operations / ROUNDS / THREADS));
                }
            });
            if !background {
                world.cache.check_invariants();
                let alive = CREATED.load(SeqCst) - DROPPED.load(SeqCst);
                assert_eq!(alive, world.cache.len() as u64, "a value outlived its entry");
                let stored = world.cache.stats().admissions();
                assert_eq!(stored, HEARD.load(SeqCst) + alive, "the listener missed a value");
                assert_eq!(world.cache.stats().refusals(), REFUSED.load(SeqCst), "or a refusal");
                world.settle();
                sizes.push(heap.grown());
            }
        }
        let stats = world.cache.stats();
        let left = [Cause::Capacity, Cause::Expired].map(|cause| stats.evictions(cause));
        println!("{operations} calls: {left:?} evicted and expired, {} switches", stats.switches());
        if !background {
            assert!(left[0] > 0 && left[1] > 0 && stats.switches() > ROUNDS / 2);
            assert_flat("mixed calls", &sizes);
        }
    }
    println!("{} values created", CREATED.load(SeqCst));
    assert_eq!(CREATED.load(SeqCst), DROPPED.load(SeqCst));
}
