//! A cache as a store of `cached`.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cached::{ConcurrentCacheBase, ConcurrentCached, ConcurrentCachedAsync, concurrent_cached};
use checache::Cache;

static CALLS: AtomicU64 = AtomicU64::new(0);

#[concurrent_cached(ty = "Cache<u64, u64>", create = "{ Cache::new(10) }")]
fn square(number: u64) -> Result<u64, Infallible> {
    CALLS.fetch_add(1, SeqCst);
    Ok(number * number)
}

#[concurrent_cached(ty = "Cache<u64, u64>", create = "{ Cache::new(10) }")]
async fn cube(number: u64) -> Result<u64, Infallible> {
    CALLS.fetch_add(1, SeqCst);
    Ok(number.pow(3))
}

#[tokio::test]
async fn the_attribute_memoizes_in_a_bounded_cache() {
    assert_eq!([square(3), square(3), cube(3).await, cube(3).await], [9, 9, 27, 27].map(Ok));
    assert_eq!((CALLS.load(SeqCst), SQUARE.cache_hits()), (2, Some(1)));
    assert_eq!(
        (SQUARE.cache_set(3, 0), SQUARE.cache_remove_entry(&3)),
        (Ok(Some(9)), Ok(Some((3, 0))))
    );
    (0..100).for_each(|number| _ = square(number));
    assert_eq!(SQUARE.cache_size(), Ok(Some(10)));
}

/// The hits, misses, evictions, entries and capacity, by the crate's traits.
fn metrics(store: &impl ConcurrentCacheBase) -> [Option<u64>; 5] {
    let it = store.metrics();
    let [entries, capacity] = [it.entry_count, it.capacity].map(|it| it.map(|it| it as u64));
    [it.hits, it.misses, it.evictions, entries, capacity]
}

#[test]
fn the_counts_and_their_resets_are_those_of_the_crates_own_store() {
    fn history(
        store: &impl ConcurrentCached<u64, u64, Error = Infallible>,
    ) -> Vec<[Option<u64>; 5]> {
        let steps: [&dyn Fn(); 5] = [
            &|| _ = store.cache_remove(&9),
            &|| store.cache_reset_metrics().unwrap(),
            &|| store.cache_clear().unwrap(),
            &|| store.cache_reset().unwrap(),
            &|| (),
        ];
        let run = |step: &&dyn Fn()| {
            for key in (0..10).chain([9]) {
                store.cache_get_or_set_with(key, || key).unwrap();
            }
            step();
            metrics(store)
        };
        steps.iter().map(run).collect()
    }
    let ours = Cache::builder().capacity(4).policy("lru".parse().unwrap()).build().unwrap();
    let theirs = cached::ShardedLruCache::builder().max_size(4).shards(1).build().unwrap();
    assert_eq!(history(&ours), history(&theirs));
    // What is exported never falls.
    assert_eq!(ours.stats().requests(), 55);
}

#[tokio::test]
async fn the_async_resets_zero_the_counts_too() {
    let cache = Cache::new(10);
    cache.async_cache_get_or_set_with(1, async || 1).await.unwrap();
    cache.async_cache_reset_metrics().await.unwrap();
    assert_eq!(metrics(&cache), [0, 0, 0, 1, 10].map(Some));
    cache.get(&1);
    cache.async_cache_reset().await.unwrap();
    assert_eq!(metrics(&cache), [0, 0, 0, 0, 10].map(Some));
}

#[test]
fn a_result_is_not_stored_if_its_key_was_removed_while_it_was_made() {
    let cache = Cache::new(10);
    let make = || cache.cache_remove(&1).map(|_| "old");
    assert_eq!(cache.cache_get_or_set_with(1, || make().unwrap()), Ok("old"));
    assert_eq!(cache.cache_contains(&1), Ok(false));
    assert_eq!(cache.cache_try_get_or_set_with(1, make), Ok(Ok("old")));
    assert_eq!(cache.cache_contains(&1), Ok(false));
}

#[concurrent_cached(ty = "Cache<u64, u64>", create = "{ Cache::new(10) }")]
fn removes_itself(number: u64) -> Result<u64, Infallible> {
    REMOVES_ITSELF.cache_remove(&number).map(|_| number)
}

/// The manual states this limit: the attribute's write cannot be told from any other.
#[test]
fn the_attribute_stores_a_result_whose_key_was_removed_meanwhile() {
    assert_eq!((removes_itself(1), REMOVES_ITSELF.cache_contains(&1)), (Ok(1), Ok(true)));
}
