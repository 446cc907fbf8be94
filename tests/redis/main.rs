//! The near cache, against real servers on loopback. `.ci/redis` installs one and runs these.
#![cfg(all(feature = "redis", not(checache_loom)))]

mod acl;
mod calls;
mod cluster;
mod connection;
#[cfg(all(target_os = "linux", feature = "redis-example"))]
mod disturbances;
mod failover;
mod freshness;
mod loaders;
mod nodes;
mod outage;
mod partition;
#[cfg(all(target_os = "linux", feature = "redis-example"))]
mod processes;
mod relay;
mod sentinels;
mod server;
mod stalls;
mod supplied;
mod switches;
mod tiers;
#[cfg(feature = "redis-tls")]
mod tls;

use std::time::{Duration, Instant};

use checache::redis::{Cached, Key, NearCache, Options};
use checache::{Builder, Cache};
use server::Server;

/// Only ends a test that has hung.
const PATIENCE: Duration = Duration::from_secs(30);

/// For the tests that wait for a ping or a timeout.
const TIMEOUT: Duration = Duration::from_millis(800);

fn builder() -> Builder<Key, Cached> {
    Cache::builder().capacity(1000)
}

fn impatiently() -> Options {
    Options::new().timeout(TIMEOUT)
}

/// Its timeout is so long that no ping falls into a test, and no pause of the machine clears it.
async fn connect(url: String) -> NearCache {
    NearCache::connect_with_timeout(url, builder(), PATIENCE * 8).await.unwrap()
}

async fn start() -> (Server, NearCache) {
    let server = Server::start(&[]);
    let near = connect(server.url()).await;
    (server, near)
}

async fn text(near: &NearCache, key: &str) -> Option<String> {
    near.get(key).await.unwrap().map(|value| String::from_utf8(value.into()).unwrap())
}

async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "never: {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

async fn reads(near: &NearCache, key: &str, value: &'static str) {
    eventually(value, async || near.get(key).await.ok() == Some(Some(value.into()))).await;
}

/// Call it as soon as another server has acknowledged a new value of the key. For two timeouts it
/// checks that no read gives `old` after the first, and returns the age of the last one that did.
async fn staleness(near: &NearCache, key: &str, old: &'static str) -> Duration {
    let (written, mut worst) = (Instant::now(), Duration::ZERO);
    while written.elapsed() < 2 * TIMEOUT {
        let age = written.elapsed();
        if near.get(key).await.is_ok_and(|value| value == Some(old.into())) {
            assert!(age < TIMEOUT, "stale after {age:?}");
            worst = age;
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    worst
}

/// Returns once all that the server has sent so far is applied.
async fn settle(near: &NearCache) {
    near.remove("no such key").await.unwrap();
}
