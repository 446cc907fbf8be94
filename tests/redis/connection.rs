//! Connections that cannot be made, are lost, or go silent.

use std::time::{Duration, Instant};

use checache::Cache;
use checache::redis::{Error, ErrorKind, NearCache};

use crate::relay::Relay;
use crate::server::Server;
use crate::{TIMEOUT, connect, eventually, reads, settle, start, text};

async fn impatient(url: String) -> Result<NearCache, Error> {
    NearCache::connect_with_timeout(url, Cache::builder().capacity(10), TIMEOUT).await
}

async fn refused(url: String, kind: ErrorKind, words: &str) {
    let error = NearCache::connect(url, Cache::builder().capacity(10)).await.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    assert!(!format!("{error:?}").contains("sesame"), "{error:?}");
}

#[tokio::test]
async fn bad_arguments_are_named() {
    let mut server = Server::start(&["--requirepass", "other"]);
    let url = format!("redis://:sesame@127.0.0.1:{}", server.port);
    refused(url.replace("redis", "http"), ErrorKind::InvalidInput, "redis://").await;
    refused(url.clone(), ErrorKind::Denied, "WRONGPASS").await;
    refused(server.url(), ErrorKind::Denied, "NOAUTH").await;
    refused(url.replace("sesame", "other") + "/99", ErrorKind::InvalidInput, "DB index").await;
    let error = NearCache::connect(&url, Cache::builder()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("capacity"));
    for timeout in [Duration::ZERO, Duration::MAX] {
        let result = NearCache::connect_with_timeout(&url, Cache::builder().capacity(1), timeout);
        assert!(result.await.unwrap_err().to_string().contains("timeout"));
    }
    server.kill();
    refused(url, ErrorKind::Connection, &server.port.to_string()).await;
}

#[tokio::test]
async fn servers_that_cannot_keep_copies_fresh_are_refused() {
    for (options, words) in [
        (&["--rename-command", "HELLO", ""][..], "RESP3"),
        (&["--rename-command", "CLIENT", ""], "CLIENT TRACKING"),
        (&["--replicaof", "127.0.0.1", "0"], "replica"),
    ] {
        let server = Server::start(&[options, &["--requirepass", "sesame"]].concat());
        let url = format!("redis://:sesame@127.0.0.1:{}", server.port);
        refused(url, ErrorKind::Unsupported, words).await;
    }
}

#[tokio::test]
async fn connecting_names_a_command_that_the_user_lacks() {
    let server = Server::start(&[]);
    let url = format!("redis://app:sesame@127.0.0.1:{}", server.port);
    let user = "ACL SETUSER app reset on >sesame ~app:*";
    for (rules, words) in
        [("+@all -pttl", "PTTL"), ("+@all -get", "GET"), ("+get +multi +client|tracking", "PTTL")]
    {
        server.run::<()>(&format!("{user} {rules}"));
        refused(url.clone(), ErrorKind::Denied, words).await;
    }
    server.run::<()>(&format!("{user} +get +pttl +client|tracking"));
    assert_eq!(text(&connect(url).await, "app:key").await, None);
    refused(Server::start(&["--rename-command", "PTTL", ""]).url(), ErrorKind::Denied, "PTTL")
        .await;
}

#[tokio::test]
async fn a_dropped_connection_clears_the_cache_and_a_read_carries_on() {
    let server = Server::start(&[]);
    let relay = Relay::to(&server);
    let near = connect(relay.url()).await;
    server.run::<()>("MSET cached old flying old");
    assert_eq!(text(&near, "cached").await.unwrap(), "old");
    relay.hold(true);
    let (read, ()) = tokio::join!(text(&near, "flying"), async {
        eventually("the read arrives", async || server.calls("pttl") == 2).await;
        server.run::<()>("MSET cached new flying new");
        relay.cut();
    });
    assert_eq!(read.unwrap(), "new");
    assert_eq!(text(&near, "cached").await.unwrap(), "new");

    server.run::<()>("SET cached tracked");
    settle(&near).await;
    assert_eq!(text(&near, "cached").await.unwrap(), "tracked");
}

#[tokio::test]
async fn a_write_is_never_sent_twice() {
    let server = Server::start(&[]);
    let relay = Relay::to(&server);
    let near = connect(relay.url()).await;
    assert_eq!(text(&near, "key").await, None);
    relay.hold(true);
    let (written, ()) = tokio::join!(near.set("key", "1"), async {
        eventually("the write arrives", async || server.calls("set") == 1).await;
        relay.cut();
    });
    assert_eq!(written.unwrap_err().kind(), ErrorKind::Connection);
    assert_eq!((text(&near, "key").await.unwrap(), server.calls("set")), ("1".into(), 1));
}

#[tokio::test]
async fn calls_fail_until_the_server_is_back() {
    let (mut server, near) = start().await;
    near.set("key", "old").await.unwrap();
    assert_eq!(text(&near, "key").await.unwrap(), "old");
    server.kill();
    eventually("an idle cache is cleared", async || near.cache().is_empty()).await;
    assert_eq!(near.get("key").await.unwrap_err().kind(), ErrorKind::Connection);
    assert_eq!(near.set("key", "lost").await.unwrap_err().kind(), ErrorKind::Connection);
    server.revive();
    for value in ["new", "tracked"] {
        server.run::<()>(&format!("SET key {value}"));
        reads(&near, "key", value).await;
    }
}

#[tokio::test]
async fn nothing_is_cached_until_tracking_is_on_again() {
    let (server, near) = start().await;
    server.run::<()>("ACL SETUSER default -client +client|kill");
    server.run::<()>("CLIENT KILL TYPE normal");
    let error = near.get("key").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unsupported && near.cache().is_empty(), "{error}");
    server.run::<()>("ACL SETUSER default +client|tracking");
    server.run::<()>("SET key 1");
    reads(&near, "key", "1").await;
}

#[tokio::test]
async fn a_silent_connection_serves_nothing_past_the_timeout() {
    let server = Server::start(&[]);
    let relay = Relay::to(&server);
    let near = impatient(relay.url()).await.unwrap();
    server.run::<()>("SET key old");
    reads(&near, "key", "old").await;
    relay.hold(true);
    server.run::<()>("SET key new");
    let written = Instant::now();
    let error = loop {
        let age = written.elapsed();
        match near.get("key").await {
            Ok(_) => assert!(age < TIMEOUT, "stale after {age:?}"),
            Err(error) => break error,
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    };
    assert_eq!(error.kind(), ErrorKind::Connection);
    eventually("the cache is cleared", async || near.cache().is_empty()).await;
    assert_eq!(impatient(relay.url()).await.unwrap_err().kind(), ErrorKind::Connection);
    relay.hold(false);
    reads(&near, "key", "new").await;
}

#[tokio::test]
async fn the_timeout_holds_while_the_runtime_is_blocked() {
    let server = Server::start(&[]);
    let near = impatient(server.url()).await.unwrap();
    assert_eq!((text(&near, "key").await, text(&near, "kept").await), (None, None));
    server.run::<()>("SET key 1");
    std::thread::sleep(TIMEOUT);
    assert_eq!(text(&near, "key").await.unwrap(), "1");
    tokio::time::sleep(TIMEOUT * 2).await;
    assert_eq!((text(&near, "kept").await, server.calls("get")), (None, 3));
}

#[test]
fn a_cache_that_outlives_its_runtime_fails() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (_server, near) = runtime().block_on(async {
        let (server, near) = start().await;
        assert_eq!(text(&near, "key").await, None);
        (server, near)
    });
    assert!(runtime().block_on(near.get("key")).unwrap_err().to_string().contains("runtime"));
}

#[tokio::test]
async fn the_last_handle_closes_the_connection() {
    let (server, near) = start().await;
    let clone = near.clone();
    drop(near);
    assert_eq!(text(&clone, "key").await, None);
    assert_eq!(server.count("tracking_clients:"), 1);
    drop(clone);
    eventually("it closes", async || server.count("tracking_clients:") == 0).await;
}
