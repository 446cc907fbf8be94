//! A memory budget bounds the real heap, and a cache knows what it takes for itself.

use std::time::Duration;

use checache::{Builder, Cache, Policy, Pool};

use crate::Heap;

type Bodies = Cache<u64, Box<[u8]>>;
type Expiry = fn(Builder<u64, Box<[u8]>>) -> Builder<u64, Box<[u8]>>;

const MIB: u64 = 1 << 20;
const DAY: Duration = Duration::from_secs(86_400);
const EXPIRIES: [Expiry; 5] = [
    |never| never,
    |it| it.time_to_live(DAY),
    |it| it.time_to_idle(DAY),
    |it| it.expire_after(|_, _| Some(DAY)).refresh_after(DAY),
    |it| it.time_to_live(DAY).time_to_idle(DAY).refresh_after(DAY),
];

fn bodies(expiry: Expiry) -> Builder<u64, Box<[u8]>> {
    expiry(Bodies::builder().seed(1).weigher(|_, body| body.len() as u64))
}

/// Requests to some caches, in phases with keys and sizes of their own.
struct Traffic<'a> {
    heap: &'a Heap,
    caches: Vec<Bodies>,
    random: fastrand::Rng,
    phase: u64,
}

impl<'a> Traffic<'a> {
    fn new(heap: &'a Heap, caches: Vec<Bodies>) -> Self {
        Self { heap, caches, random: fastrand::Rng::with_seed(1), phase: 0 }
    }

    /// Turns the budget over about twice, with values from half this size to all of it. The heap must never be over 105%
    /// of the budget. Once the caches have filled, it may be under 90% only for the few requests that it takes to fill
    /// what a smaller index has just given back.
    fn serve(&mut self, budget: u64, size: u64, is_full: bool) {
        let entries = budget / (size * 3 / 4 + 70);
        let (requests, mut under) = ((4 * entries).max(3000), 0);
        self.phase += 1;
        for request in 0..requests {
            let cache = &self.caches[self.random.usize(..self.caches.len())];
            let keys = 8 * entries / self.caches.len() as u64 + 80;
            let rank = (self.random.f64().powi(2) * keys as f64) as u64;
            let length = size / 2 + rank.wrapping_mul(0x9e37_79b9) % (size / 2 + 1);
            cache.get_or_insert_with(self.phase << 40 | rank, || vec![0; length as usize].into());
            let percent = 100.0 * self.heap.grown() as f64 / budget as f64;
            let has_filled = is_full || request > requests * 3 / 4;
            under = if has_filled && percent < 90.0 { under + 1 } else { 0 };
            assert!(
                percent <= 105.0 && under < 30,
                "{percent:.1}% of {budget} with values of {size}"
            );
        }
        let known: u64 = self.caches.iter().map(|it| it.weight() + it.stats().own_bytes()).sum();
        let error = known.abs_diff(self.heap.grown() as u64);
        assert!(
            error <= budget / 30,
            "the caches say {known} bytes, and take {}",
            self.heap.grown()
        );
    }

    fn serve_all_sizes(&mut self, budget: u64) {
        for (phase, size) in [8, budget / 100, 300, 8, 5000].into_iter().enumerate() {
            self.serve(budget, size, phase > 0);
        }
        self.caches.iter().for_each(Cache::check_invariants);
    }
}

/// `members` is 0 for a cache with no pool.
fn check(heap: &Heap, budget: u64, members: usize, expiry: Expiry) {
    let pool = Pool::with_memory(budget);
    let caches = match members {
        0 => vec![bodies(expiry).memory(budget).build().unwrap()],
        _ => Vec::from_iter((0..members).map(|_| bodies(expiry).pool(&pool).build().unwrap())),
    };
    Traffic::new(heap, caches).serve_all_sizes(budget);
}

#[test]
fn a_full_cache_takes_its_budget_with_any_sizes_and_expiry() {
    let heap = Heap::take();
    EXPIRIES.into_iter().for_each(|expiry| check(&heap, MIB, 0, expiry));
    check(&heap, 4 * MIB, 0, EXPIRIES[3]);
}

#[test]
fn a_full_pool_takes_its_budget() {
    let heap = Heap::take();
    for (budget, members, expiry) in [(MIB, 3, 0), (MIB, 30, 4), (6 * MIB, 3, 1), (2 * MIB, 30, 0)]
    {
        check(&heap, budget, members, EXPIRIES[expiry]);
    }
}

#[test]
#[ignore = "it takes minutes and a gigabyte: run it in release"]
fn large_budgets_are_kept_too() {
    let heap = Heap::take();
    for (budget, members, expiry) in [(64, 0, 4), (64, 3, 2), (128, 30, 3), (1024, 0, 1)] {
        check(&heap, budget * MIB, members, EXPIRIES[expiry]);
    }
}

#[test]
fn the_heap_follows_a_new_budget() {
    let heap = Heap::take();
    for is_pooled in [false, true] {
        let (pool, builder) = (Pool::with_memory(6 * MIB), bodies(EXPIRIES[1]));
        let builder = if is_pooled { builder.pool(&pool) } else { builder.memory(6 * MIB) };
        let mut traffic = Traffic::new(&heap, vec![builder.build().unwrap()]);
        traffic.serve(6 * MIB, 30, false);
        for budget in [5 * MIB, MIB, 3 * MIB] {
            if is_pooled {
                pool.set_capacity(budget)
            } else {
                traffic.caches[0].set_capacity(budget)
            }
            assert!(heap.grown() as u64 <= budget * 105 / 100, "{} of {budget}", heap.grown());
            assert!(heap.grown() as u64 >= MIB * 3 / 4, "too much was evicted for {budget}");
            traffic.serve(budget, 30, false);
        }
    }
}

#[test]
fn a_change_of_shards_takes_little_memory_for_a_moment() {
    let _heap = Heap::take();
    let cache = bodies(EXPIRIES[0]).memory(2 * MIB).policy("lru".parse().unwrap()).build().unwrap();
    for (phase, size, writes) in [(0, 1000, 3000), (1, 8, 60_000), (2, 5000, 1000)] {
        for key in 0..writes {
            // What a call allocates in all bounds its peak. Tables that are rebuilt take most of this.
            let call = stats_alloc::Region::new(crate::ALLOCATOR);
            cache.insert(phase << 40 | key, vec![0; size].into());
            assert!((call.change().bytes_allocated as u64) < MIB / 4, "{:?}", call.change());
        }
    }
}

#[test]
fn with_no_weigher_entries_are_their_inline_size_under_any_policy() {
    let heap = Heap::take();
    for policy in ["auto", "lru", "fifo", "k-lru:4:window=0.1:history=6"] {
        let builder = Cache::builder().seed(1).memory(2 * MIB).policy(policy.parse().unwrap());
        let cache = builder.build().unwrap();
        (0..150_000_u64).for_each(|key| _ = cache.get_or_insert_with(key / 4, || [key; 10]));
        let percent = 100 * heap.grown() as u64 / (2 * MIB);
        assert!((90..105).contains(&percent), "{policy}: {percent}%");
        assert_eq!((cache.weight(), cache.stats().bytes_hit()), (cache.len() as u64, None));
    }
}

#[test]
fn tuning_takes_a_twentieth_at_most() {
    let heap = Heap::take();
    for (budget, members) in [(3 * MIB, 1), (16 * MIB, 1), (16 * MIB, 3), (128 * MIB, 30)] {
        // The keys fit, so the twins hold the same entries.
        let [tuned, untuned] = [true, false].map(|estimator| {
            let (pool, policy) =
                (Pool::with_memory(budget), Cache::<u8, u8>::new(1).stats().setting());
            let member = || {
                bodies(EXPIRIES[1]).pool(&pool).policy(Policy::from(policy)).estimator(estimator)
            };
            let caches = Vec::from_iter((0..members).map(|_| member().build().unwrap()));
            for cache in &caches {
                (0..60_000).for_each(|key| _ = cache.get_or_insert_with(key % 1000, Box::default));
                assert_eq!(
                    cache.stats().predicted_requests() > 0,
                    estimator,
                    "{members} in {budget}"
                );
            }
            heap.grown()
        });
        assert!((tuned - untuned) as u64 <= budget / 20, "{tuned} and {untuned} of {budget}");
    }
}

#[test]
fn with_weights_a_life_and_refresh_an_entry_costs_80_bytes_at_most() {
    const ENTRIES: u64 = 50_000;
    let heap = Heap::take();
    let weight = |key: &u64, _: &u64| 1 + key.wrapping_mul(0x9e37_79b9) % 2000;
    let builder = Cache::builder().seed(1).capacity(700 * ENTRIES).weigher(weight);
    let cache = builder.time_to_live(DAY).refresh_after(DAY).build().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..8 * ENTRIES {
        cache.get_or_insert_with((random.f64().powi(3) * 8.0 * ENTRIES as f64) as u64, || 0);
    }
    let own = heap.grown() as usize / cache.len() - size_of::<(u64, u64)>();
    println!("{own} bytes for each of {} entries", cache.len());
    assert!(own <= 80 && (45_000..55_000).contains(&cache.len()));
    assert!(cache.stats().own_bytes().abs_diff(heap.grown() as u64) < heap.grown() as u64 / 50);
}
