//! A pool whose members come and go while threads use them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::Duration;

use checache::{Cache, ManualClock, Pool};

use crate::{Heap, ROUNDS, operations};

const THREADS: u64 = 8;
const CAPACITY: u64 = 20_000;

type Member = Cache<u64, Arc<()>>;

fn join(pool: &Pool, clock: &ManualClock, random: &mut fastrand::Rng) -> Member {
    let policy =
        random.choice(["auto", "auto", "lru", "fifo", "k-lru:2"]).unwrap().parse().unwrap();
    let builder = Cache::builder().pool(pool).policy(policy).weigher(|key, _| key % 9).clock(clock);
    match random.u8(..5) {
        0 => builder.time_to_live(Duration::from_secs(3)),
        1 => builder.pinned(|key, _| key % 50 == 0),
        2 => builder.capacity(random.u64(..CAPACITY)),
        3 => builder.min_capacity(CAPACITY / 40),
        _ => builder.shards(1),
    }
    .build()
    .unwrap()
}

#[test]
fn a_pool_holds_its_capacity_while_members_come_and_go() {
    let (_heap, pool, clock, value) =
        (Heap::take(), Pool::new(CAPACITY), ManualClock::new(), Arc::new(()));
    let mut random = fastrand::Rng::with_seed(1);
    let members = [(); 4].map(|()| RwLock::new(join(&pool, &clock, &mut random)));
    let sink: Member = Cache::builder().pool(&pool).weigher(|key, _| key % 9).build().unwrap();
    let joined = AtomicU64::new(0);
    let work = |mut random: fastrand::Rng| {
        for _ in 0..operations() / 4 / ROUNDS / THREADS {
            let place = &members[random.usize(..4).min(random.usize(..4))];
            let (cache, key) =
                (place.read().unwrap().clone(), (random.f64().powi(3) * 9000.0) as u64);
            match random.u16(..8000) {
                0 => {
                    *place.write().unwrap() = join(&pool, &clock, &mut random);
                    joined.fetch_add(1, SeqCst);
                }
                1 => pool.set_capacity(random.u64(CAPACITY / 2..=CAPACITY)),
                2 => cache.set_capacity(random.u64(..2 * CAPACITY)),
                3..6 => clock.advance(Duration::from_secs(1)),
                6 => {
                    // The test runs under this member's lock, while others may be evicting from it.
                    cache.retain(|&key, value| {
                        key % 16 != 0 || !sink.insert(key, Arc::clone(value)).is_stored()
                    });
                }
                7..50 => assert!(pool.weight() <= CAPACITY),
                50..300 => drop(cache.remove(&key)),
                300..1500 => _ = cache.insert(key, Arc::clone(&value)),
                _ => drop(cache.get_or_insert_with(key, || Arc::clone(&value))),
            }
        }
    };
    for _ in 0..ROUNDS {
        thread::scope(|scope| {
            for random in (0..THREADS).map(|_| random.fork()) {
                scope.spawn(|| work(random));
            }
        });
        let caches = members.iter().map(|member| member.read().unwrap().clone());
        let caches = Vec::from_iter(caches.chain([sink.clone()]));
        caches.iter().for_each(Cache::check_invariants);
        let weight: u64 = caches.iter().map(Cache::weight).sum();
        assert!(weight == pool.weight() && weight <= pool.capacity(), "{pool}");
        assert_eq!(Arc::strong_count(&value) - 1, caches.iter().map(Cache::len).sum::<usize>());
    }
    assert!(joined.load(SeqCst) > 0);
    drop((members, sink));
    assert_eq!((pool.weight(), Arc::strong_count(&value)), (0, 1));
}
