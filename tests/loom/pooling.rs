//! A pool's one capacity, as it moves between members.

use checache::Pool;

use crate::*;

fn members(pool: &Pool) -> [Numbers; 2] {
    [(); 2].map(|()| lru(u64::MAX, 1).pool(pool).build().unwrap())
}

fn total(caches: &[Numbers]) -> u64 {
    caches.iter().map(|cache| contents(cache).len() as u64).sum()
}

#[test]
fn a_member_fills_the_room_that_another_is_taking() {
    model(1, || {
        let caches = members(&Pool::new(2));
        caches[0].insert(0, 0);
        let other = beside(&caches[0], |cache| cache.insert(1, 0));
        assert!(caches[1].insert(0, 0).is_stored() && other.join().unwrap().is_stored());
        assert_eq!(total(&caches), 2);
    });
}

#[test]
fn a_member_writes_while_another_evicts_from_it() {
    model(1, || {
        let caches = members(&Pool::new(2));
        (0..2).for_each(|key| _ = caches[0].insert(key, 0));
        let other = beside(&caches[0], |cache| cache.insert(2, 0));
        assert!(caches[1].insert(0, 0).is_stored() && other.join().unwrap().is_stored());
        assert_eq!(caches.map(|cache| contents(&cache).len()), [1, 1]);
    });
}

#[test]
fn a_pool_shrinks_while_a_member_grows() {
    model(2, || {
        let pool = Pool::new(3);
        let caches = members(&pool);
        (0..2).for_each(|key| _ = caches[0].insert(key, 0));
        let other = beside(&caches[1], |cache| cache.insert(0, 0));
        pool.set_capacity(2);
        assert!(other.join().unwrap().is_stored() && total(&caches) <= 2);
    });
}

#[test]
fn two_writes_that_take_from_one_member_leave_it_its_floor() {
    model(1, || {
        let pool = Pool::new(4);
        let floored = lru(u64::MAX, 1).pool(&pool).min_capacity(2).build().unwrap();
        let taker = lru(u64::MAX, 1).pool(&pool).min_capacity(2).build().unwrap();
        (0..3).for_each(|key| _ = floored.insert(key, 0));
        taker.insert(0, 0);
        let other = beside(&taker, |cache| cache.insert(1, 0));
        assert!(taker.insert(2, 0).is_stored() && other.join().unwrap().is_stored());
        assert_eq!([floored, taker].map(|cache| contents(&cache).len()), [2, 2]);
    });
}

#[test]
fn unused_room_is_either_filled_or_taken_back() {
    model(3, || {
        let pool = Pool::new(2);
        let cache = lru(u64::MAX, 1).pool(&pool).build().unwrap();
        cache.insert(0, 0);
        let other = beside(&cache, |cache| cache.insert(1, 0));
        pool.set_capacity(1);
        assert!(other.join().unwrap().is_stored());
        assert_eq!(contents(&cache).len(), 1);
    });
}

#[test]
fn a_test_writes_to_a_member_that_is_evicting_from_its_cache() {
    model(1, || {
        let caches = members(&Pool::new(2));
        (0..2).for_each(|key| _ = caches[0].insert(key, 0));
        let other = beside(&caches[1], |cache| cache.insert(0, 0));
        caches[0].retain(|_, _| (caches[1].insert(1, 0), true).1);
        assert!(other.join().unwrap().is_stored());
        assert_eq!(total(&caches), 2);
    });
}
