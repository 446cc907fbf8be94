//! A pool that shrinks while its members are written, pinned or panicking.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use checache::Pool;

use crate::*;

/// A member whose listener makes one insert into `other`, and the entries which that insert evicts.
fn relaying(builder: Builder<u64, u64>, other: &Numbers) -> (Numbers, Arc<AtomicU64>) {
    let (heard, evicted, other) = (AtomicU64::new(0), Arc::new(AtomicU64::new(0)), other.clone());
    let count = Arc::clone(&evicted);
    let builder = builder.on_evict(move |_, _, _| {
        if heard.fetch_add(1, SeqCst) == 0 {
            other.insert(0, 1);
            count.store(heard.load(SeqCst) - 1, SeqCst);
        }
    });
    (builder.build().unwrap(), evicted)
}

#[test]
fn a_write_during_a_shrinking_does_not_save_pinned_entries() {
    let pool = Pool::new(10);
    let other = member(&pool).build().unwrap();
    let (pinned, _) = relaying(member(&pool).pinned(|&key, _| key > 0), &other);
    fill(&pinned, 0..10);
    pool.set_capacity(2);
    assert_eq!(pinned.len() + other.len(), 2);
}

#[test]
fn a_write_during_a_shrinking_takes_a_small_step() {
    let pool = Pool::new(200_000);
    let other = member(&pool).build().unwrap();
    let (large, evicted) = relaying(member(&pool), &other);
    fill(&large, 0..200_000);
    pool.set_capacity(1000);
    assert_eq!((large.len(), other.len()), (999, 1));
    assert!((1..=64).contains(&evicted.load(SeqCst)), "{evicted:?}");
}

#[test]
fn a_shrinking_ends_though_the_test_for_pins_panics() {
    for panics in [1, u64::MAX] {
        let (pool, left) = (Pool::new(1000), Arc::new(AtomicU64::new(0)));
        let fuse = Arc::clone(&left);
        let faulty = member(&pool).pinned(move |&key, _| {
            if fuse.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok() {
                resume_unwind(Box::new("planned"));
            }
            key < 10
        });
        let (faulty, healthy) = (faulty.build().unwrap(), member(&pool).build().unwrap());
        fill(&faulty, 0..1000);
        left.store(panics, SeqCst);
        pool.set_capacity(100);
        assert_eq!(pool.weight(), 100);
        assert!((0..10).all(|key| faulty.contains_key(&key)));
        left.store(0, SeqCst);
        fill(&healthy, 0..50);
        assert_eq!((healthy.len(), pool.weight()), (50, 100));
    }
}

#[test]
fn pinned_entries_outlast_the_unpinned_ones_of_every_member() {
    let pool = Pool::new(1000);
    let pinned = member(&pool).pinned(|_, _| true).build().unwrap();
    let other = member(&pool).min_capacity(50).build().unwrap();
    fill(&pinned, 0..500);
    fill(&other, 0..500);
    pool.set_capacity(600);
    assert_eq!([pinned.len(), other.len()], [500, 100]);
    pool.set_capacity(300);
    assert_eq!([pinned.len(), other.len()], [250, 50]);
}

#[test]
fn a_floor_comes_back_with_the_room_for_it() {
    type Resize = fn(&Pool, &Numbers, u64);
    let ways: [Resize; 2] =
        [|_, cache, to| cache.set_capacity(to), |pool, _, to| pool.set_capacity(to)];
    for resize in ways {
        let pool = Pool::new(1000);
        let [floored, other] = [800, 0].map(|it| member(&pool).min_capacity(it).build().unwrap());
        resize(&pool, &floored, 10);
        resize(&pool, &floored, 1000);
        fill(&other, 0..1000);
        fill(&floored, 0..800);
        assert_eq!([floored.len(), other.len()], [800, 200]);
    }
}
