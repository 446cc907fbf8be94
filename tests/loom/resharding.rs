//! Calls beside a change in the number of shards.

use checache::Cache;

use crate::{Numbers, beside, contents, model};

/// A capacity that is long enough for two shards.
const LONG: u64 = 1000;

/// A cache with one shard and four entries. It has had two before, so that the change under test makes no locks:
/// loom does not see the pointer that publishes new ones.
fn short_cache() -> Numbers {
    let builder = Cache::builder().seed(1).capacity(8).shards(2).estimator(false);
    let cache = builder.policy("lru".parse().unwrap()).build().unwrap();
    [LONG, 8].into_iter().for_each(|capacity| cache.set_capacity(capacity));
    (0..4).for_each(|key| _ = cache.insert(key, key));
    cache
}

#[test]
fn entries_are_found_and_changed_while_they_move() {
    model(2, || {
        let cache = short_cache();
        let growing = beside(&cache, |cache| cache.set_capacity(LONG));
        assert_eq!(cache.get(&0), Some(0));
        cache.insert(1, 10);
        assert_eq!(cache.remove(&2), Some(2));
        growing.join().unwrap();
        assert_eq!(contents(&cache), [(0, 0), (1, 10), (3, 3)]);
    });
}

#[test]
fn a_load_that_moves_is_still_the_only_one_of_its_key() {
    model(2, || {
        let cache = short_cache();
        let other = beside(&cache, |cache| {
            cache.set_capacity(LONG);
            cache.get_or_insert_with(7, || 1)
        });
        let value = cache.get_or_insert_with(7, || 2);
        assert_eq!(other.join().unwrap(), value);
        assert_eq!(contents(&cache).last(), Some(&(7, value)));
    });
}
