//! Requests that go through Pingora's `HttpCache`, in the order of calls that its proxy makes.

use std::time::{Duration, SystemTime};

use checache::pingora::{Manager, count_once};
use pingora_cache::eviction::EvictionManager;
use pingora_cache::lock::CacheLock;
use pingora_cache::{CacheMeta, CachePhase, HitStatus, HttpCache, MemCache, NoCacheReason};
use pingora_http::ResponseHeader;

use crate::{entry, fresh, key, manager};

struct Proxy {
    manager: Manager,
    storage: MemCache,
    lock: CacheLock,
}

impl Proxy {
    fn new(policy: &str) -> &'static Self {
        let lock = CacheLock::new(Duration::from_secs(600));
        Box::leak(Box::new(Self { manager: manager(1000, policy), storage: MemCache::new(), lock }))
    }

    async fn request(&'static self, n: u64) -> HttpCache {
        let mut cache = HttpCache::new();
        self.manager.enable(&mut cache, &self.storage, Some(&self.lock));
        cache.set_cache_key(key(n));
        look_up(&mut cache).await;
        cache
    }

    fn counts(&self) -> (u64, u64) {
        let stats = self.manager.stats();
        (stats.hits(), stats.misses())
    }
}

async fn look_up(cache: &mut HttpCache) {
    if let Some((meta, mut hit)) = cache.cache_lookup().await.unwrap() {
        count_once(cache, &mut hit);
        let is_fresh = meta.is_fresh(SystemTime::now());
        cache.cache_found(meta, hit, if is_fresh { HitStatus::Fresh } else { HitStatus::Expired });
    }
}

async fn fill(cache: &mut HttpCache, fresh_until: SystemTime) {
    if cache.phase() == CachePhase::CacheKey {
        cache.cache_miss();
    }
    let header = ResponseHeader::build(200, None).unwrap();
    cache.set_cache_meta(CacheMeta::new(fresh_until, SystemTime::now(), 0, 0, header));
    cache.set_miss_handler().await.unwrap();
    cache.miss_handler().unwrap().write_body("body".into(), true).await.unwrap();
    cache.finish_miss_handler().await.unwrap();
}

async fn wait_and_read(mut cache: HttpCache) {
    cache.cache_lock_wait().await;
    look_up(&mut cache).await;
    assert_eq!(cache.phase(), CachePhase::Hit);
    assert_eq!(cache.hit_handler().read_body().await.unwrap().unwrap(), "body");
    cache.finish_hit_handler().await.unwrap();
}

fn run(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(test);
}

#[test]
fn a_request_that_waits_for_the_lock_counts_once() {
    run(async {
        let proxy = Proxy::new("auto");
        let (mut leader, waiter) = (proxy.request(1).await, proxy.request(1).await);
        assert!(waiter.is_cache_locked());
        fill(&mut leader, fresh()).await;
        wait_and_read(waiter).await;
        assert_eq!(proxy.counts(), (0, 2));

        assert_eq!(proxy.request(1).await.phase(), CachePhase::Hit);
        assert_eq!(proxy.counts(), (1, 2));
    });
}

#[test]
fn a_request_that_waits_for_a_refresh_counts_once() {
    run(async {
        let proxy = Proxy::new("auto");
        fill(&mut proxy.request(1).await, SystemTime::UNIX_EPOCH).await;
        let (mut leader, waiter) = (proxy.request(1).await, proxy.request(1).await);
        assert!(waiter.is_cache_locked());
        fill(&mut leader, fresh()).await;
        wait_and_read(waiter).await;
        assert_eq!((proxy.counts(), proxy.manager.total_items()), ((0, 3), 1));
    });
}

#[test]
fn a_deferred_request_takes_no_lock_and_the_next_is_stored() {
    run(async {
        let proxy = Proxy::new("k-lru:2");
        proxy.manager.admit(entry(0), 1000, fresh());
        let first = proxy.request(1).await;
        assert_eq!(first.phase(), CachePhase::Disabled(NoCacheReason::Deferred));

        let mut second = proxy.request(1).await;
        assert!(second.is_cache_lock_writer());
        fill(&mut second, fresh()).await;
        assert_eq!(proxy.request(1).await.phase(), CachePhase::Hit);
        assert_eq!((proxy.counts(), proxy.manager.stats().refusals()), ((1, 2), 1));
    });
}

#[test]
fn auto_defers_nothing_so_a_full_cache_still_coalesces() {
    run(async {
        let proxy = Proxy::new("auto");
        proxy.manager.admit(entry(0), 1000, fresh());
        let (mut leader, waiter) = (proxy.request(1).await, proxy.request(1).await);
        assert!(leader.is_cache_lock_writer() && waiter.is_cache_locked());
        fill(&mut leader, fresh()).await;
    });
}
