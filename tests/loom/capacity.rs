//! The one capacity, as it moves between shards and changes.

use checache::Cause;

use crate::*;

fn weighted(capacity: u64) -> Numbers {
    lru(capacity, 2).weigher(|_, &value| value).build().unwrap()
}

#[test]
fn two_shards_race_for_the_last_room() {
    let [[a, _], [b, _]] = *KEYS;
    for capacity in [1, 2] {
        model(6, move || {
            let cache = lru(capacity, 2).build().unwrap();
            let other = beside(&cache, move |cache| cache.insert(a, 0));
            assert!(cache.insert(b, 0).is_stored() && other.join().unwrap().is_stored());
            assert_eq!(contents(&cache).len() as u64, capacity);
        });
    }
}

#[test]
fn room_moves_to_an_empty_shard_while_the_full_one_turns_over() {
    let [[a, next], [b, _]] = *KEYS;
    model(6, move || {
        let cache = lru(1, 2).build().unwrap();
        cache.insert(a, 0);
        let other = beside(&cache, move |cache| cache.insert(next, 0));
        assert!(cache.insert(b, 0).is_stored() && other.join().unwrap().is_stored());
        assert_eq!((contents(&cache).len(), cache.stats().evictions(Cause::Capacity)), (1, 2));
    });
}

#[test]
fn two_writes_each_need_the_room_of_both_shards() {
    let [[a, heavy_a], [b, heavy_b]] = *KEYS;
    model(6, move || {
        let cache = weighted(2);
        cache.insert(a, 1);
        cache.insert(b, 1);
        let other = beside(&cache, move |cache| cache.insert(heavy_a, 2));
        assert!(cache.insert(heavy_b, 2).is_stored() && other.join().unwrap().is_stored());
        assert_eq!((contents(&cache).len(), cache.weight()), (1, 2));
    });
}

#[test]
fn a_removal_frees_room_that_another_shard_is_gathering() {
    let [[a, _], [b, _]] = *KEYS;
    model(6, move || {
        let cache = weighted(2);
        cache.insert(a, 1);
        cache.insert(b, 1);
        let other = beside(&cache, move |cache| cache.remove(&a));
        assert!(cache.insert(b, 2).is_stored());
        other.join().unwrap();
        assert_eq!(contents(&cache), [(b, 2)]);
    });
}

#[test]
fn room_that_a_thread_has_kept_is_found_by_another() {
    let [[a, next], [b, _]] = *KEYS;
    model(4, move || {
        let cache = weighted(4096);
        cache.insert(a, 4096);
        // This leaves 2 over, which is little enough to keep.
        let other = beside(&cache, move |cache| cache.insert(next, 4094));
        assert!(cache.insert(b, 2).is_stored() && other.join().unwrap().is_stored());
        assert_eq!(cache.weight(), contents(&cache).iter().map(|it| it.1).sum::<u64>());
        assert!(cache.insert(a, 4096).is_stored());
    });
}

#[test]
fn a_key_stays_while_its_replacement_gathers_room() {
    let [[a, _], [b, _]] = *KEYS;
    model(6, move || {
        let cache = weighted(2);
        cache.insert(a, 1);
        cache.insert(b, 1);
        let reader = beside(&cache, move |cache| cache.peek(&b));
        assert!(cache.insert(b, 2).is_stored() && reader.join().unwrap().is_some());
        assert_eq!(contents(&cache), [(b, 2)]);
    });
}

#[test]
fn the_capacity_shrinks_under_traffic() {
    let [[a, _], [b, _]] = *KEYS;
    for weight in [1, 3] {
        model(6, move || {
            let cache = weighted(3);
            cache.insert(a, 1);
            let other = beside(&cache, move |cache| (cache.insert(b, weight), cache.get(&a)));
            cache.set_capacity(1);
            assert!(matches!(other.join().unwrap().1, None | Some(1)));
            assert!(contents(&cache).len() <= 1 && cache.weight() <= 1);
        });
    }
}

#[test]
fn the_capacity_grows_under_traffic() {
    let [[a, next], [b, _]] = *KEYS;
    model(6, move || {
        let cache = lru(1, 2).build().unwrap();
        cache.insert(a, 0);
        let other = beside(&cache, move |cache| cache.insert(b, 0));
        cache.set_capacity(3);
        cache.insert(next, 1);
        other.join().unwrap();
        assert!(contents(&cache).len() >= 2);
    });
}

#[test]
fn clear_gives_back_exactly_the_room_that_it_frees() {
    let [[a, _], [b, _]] = *KEYS;
    model(4, move || {
        let cache = lru(1, 2).build().unwrap();
        cache.insert(a, 0);
        let other = beside(&cache, move |cache| cache.insert(b, 1));
        cache.clear();
        other.join().unwrap();
        assert!(contents(&cache).iter().all(|&entry| entry == (b, 1)));
    });
}

#[test]
fn two_shards_give_room_back_at_once() {
    let [[a, _], [b, _]] = *KEYS;
    model(6, move || {
        let cache = weighted(3);
        cache.insert(a, 1);
        cache.insert(b, 2);
        let other = beside(&cache, move |cache| cache.remove(&a));
        assert_eq!((cache.remove(&b), other.join().unwrap()), (Some(2), Some(1)));
        assert_eq!(contents(&cache), []);
    });
}

#[test]
fn the_capacity_dips_while_a_write_gathers_room() {
    let [[a, _], [b, _]] = *KEYS;
    model(4, move || {
        let cache = weighted(3);
        cache.insert(a, 1);
        let other = beside(&cache, move |cache| cache.insert(b, 3));
        cache.set_capacity(2);
        cache.set_capacity(3);
        let stored = other.join().unwrap().is_stored();
        assert!(contents(&cache).iter().all(|&(key, _)| key == if stored { b } else { a }));
    });
}

#[test]
fn a_write_that_a_resize_makes_too_heavy_has_evicted_nothing_from_other_shards() {
    let [[a, _], [b, _]] = *KEYS;
    model(3, move || {
        let cache = weighted(3);
        cache.insert(a, 1);
        let other = beside(&cache, move |cache| cache.insert(b, 3));
        cache.set_capacity(2);
        let left = if other.join().unwrap().is_stored() { None } else { Some((a, 1)) };
        assert_eq!(contents(&cache), left.as_slice());
    });
}
