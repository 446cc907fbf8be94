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
