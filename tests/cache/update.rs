//! The atomic read-modify-write of one key.

use std::thread;

use checache::Cache;

use crate::support::*;

#[test]
fn an_update_adds_changes_and_removes_without_asking_the_policy() {
    for_every_shape(|shape| {
        let cache = shape.cache(1);
        cache.insert(0, 0);
        for (old, new) in [(None, None), (None, Some(1)), (Some(1), Some(2)), (Some(2), None)] {
            let change = |found| {
                assert_eq!(found, old);
                new
            };
            assert_eq!((cache.update(1, change), cache.peek(&1)), (new, new));
            cache.check_invariants();
        }
        assert_eq!((cache.stats().requests(), cache.stats().loads()), (0, 0));
    });
}

#[test]
fn no_increment_is_lost_or_repeated() {
    for_every_shape(|shape| {
        let cache = shape.cache(10);
        on_threads(4, &|thread| {
            for step in 0..300 {
                cache.update(step % 2, |count| Some(count.unwrap_or(0) + 1));
                if thread == 0 {
                    cache.retain(|_, _| true);
                    cache.get_or_insert_with(1, || 0);
                }
            }
        });
        assert_eq!(contents(&cache), [(0, 600), (1, 600)]);
    });
}

#[test]
fn a_write_in_between_makes_the_change_run_again() {
    for_every_shape(|shape| {
        type Write = fn(&Numbers);
        let writes: [(Write, _); 3] = [
            (|cache| _ = cache.insert(1, 50), Some(50)),
            (|cache| _ = cache.remove(&1), None),
            (|cache| cache.clear(), None),
        ];
        for (write, left) in writes {
            for first_result in [Some(8), None] {
                let (cache, mut seen) = (shape.cache(10), Vec::new());
                cache.insert(1, 7);
                let result = cache.update(1, |old| {
                    seen.push(old);
                    if seen.len() > 1 {
                        return old;
                    }
                    thread::scope(|scope| _ = scope.spawn(|| write(&cache)));
                    first_result
                });
                assert_eq!((seen, result, cache.peek(&1)), (vec![Some(7), left], left, left));
            }
        }
    });
}

#[test]
fn readers_see_the_old_value_during_an_update_and_after_its_panic() {
    let cache: Numbers = Cache::new(10);
    cache.insert(1, 7);
    let change = |_| {
        assert_eq!((cache.get(&1), cache.get_or_insert_with(1, || 0)), (Some(7), 7));
        fail()
    };
    assert_eq!(panic_of(|| cache.update(1, change)), "planned");
    assert_eq!(cache.update(1, |old| old), Some(7));
    cache.check_invariants();
}

#[test]
fn an_update_waits_for_a_load_and_sees_its_value() {
    watched(|| {
        let cache: Numbers = Cache::new(10);
        thread::scope(|scope| {
            cache.get_or_insert_with(1, || {
                scope.spawn(|| cache.update(1, |old| old.map(|old| old + 1)));
                7
            });
        });
        assert_eq!(cache.get(&1), Some(8));
    });
}

#[test]
fn a_change_that_always_touches_its_own_key_fails_clearly() {
    watched(|| {
        let calls: [fn(&Numbers); 4] = [
            |cache| _ = cache.update(1, |old| old),
            |cache| _ = cache.insert(1, 0),
            |cache| _ = cache.remove(&1),
            |cache| cache.clear(),
        ];
        for call in calls {
            let cache = Cache::new(10);
            assert!(
                panic_of(|| cache.update(1, |_| (call(&cache), Some(7)).1)).contains("own key")
            );
            cache.check_invariants();
        }
    });
}
