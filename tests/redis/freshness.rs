//! Each way in which a copy goes out of date while the connection holds.

use std::time::{Duration, Instant};

use checache::redis::{NearCache, Options};
use checache::{Cache, ManualClock};
use tokio::task::JoinSet;

use crate::relay::Relay;
use crate::server::{Server, takes_batches};
use crate::{PATIENCE, builder, connect, eventually, settle, start, text};

#[tokio::test]
async fn each_kind_of_write_by_another_client_is_seen() {
    let (server, near) = start().await;
    assert_eq!(text(&near, "key").await, None);
    for (command, expected) in [
        ("SET key 1", Some("1")),
        ("INCR key", Some("2")),
        ("RENAME key other", None),
        ("MSET key 3 other 4", Some("3")),
        ("DEL key", None),
        ("SET key 5", Some("5")),
        ("FLUSHDB", None),
        ("SET key 6", Some("6")),
        ("FLUSHALL ASYNC", None),
    ] {
        server.run::<()>(command);
        settle(&near).await;
        assert_eq!(text(&near, "key").await.as_deref(), expected, "{command}");
    }
}

#[tokio::test]
async fn a_write_during_a_read_keeps_the_reply_out() {
    for command in ["MSET key new bulk new", "FLUSHALL"] {
        let server = Server::start(&[]);
        let relay = Relay::to(&server);
        let near = connect(relay.url()).await;
        server.run::<()>("MSET key old bulk old");
        relay.hold(true);
        let (read, bulk, ()) = tokio::join!(text(&near, "key"), near.get_many(["bulk"]), async {
            eventually("the reads arrive", async || server.calls("pttl") == 2).await;
            server.run::<()>(command);
            relay.hold(false);
        });
        assert_eq!(read.unwrap(), "old");
        settle(&near).await;
        assert_eq!(bulk.unwrap(), [Some("old".into())]);
        for key in ["key", "bulk"] {
            assert_eq!(text(&near, key).await, server.run(&format!("GET {key}")));
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_process_reads_its_own_writes_among_other_reads() {
    let (_server, near) = start().await;
    let mut readers = JoinSet::new();
    for _ in 0..4 {
        let near = near.clone();
        readers.spawn(async move {
            loop {
                near.get("key").await.unwrap();
                tokio::task::yield_now().await;
            }
        });
    }
    for round in 0..500 {
        near.set("key", round.to_string()).await.unwrap();
        assert_eq!(text(&near, "key").await, Some(round.to_string()));
        near.remove("key").await.unwrap();
        assert_eq!(text(&near, "key").await, None);
    }
    assert!(readers.try_join_next().is_none());
}

#[tokio::test]
async fn a_loop_of_hits_lets_invalidations_in() {
    let (server, near) = start().await;
    assert_eq!(text(&near, "key").await, None);
    server.run::<()>("SET key 1");
    let start = Instant::now();
    while text(&near, "key").await.is_none() {
        assert!(start.elapsed() < PATIENCE);
    }
}

#[tokio::test]
async fn a_copy_ends_with_the_servers_time_to_live_whatever_the_builder_says() {
    // The server sends no invalidation before the key is asked for.
    let server = Server::with_lazy_expiry();
    let builder = || Cache::builder().capacity(10).time_to_live(Duration::from_secs(3600));
    for (builder, hits) in [(builder(), 2), (builder().clock(&ManualClock::new()), 4)] {
        let near = NearCache::connect(server.url(), builder).await.unwrap();
        server.run::<()>("SET key 1 PX 1000");
        server.run::<()>("SET bulk 1 PX 1000");
        let set = Instant::now();
        for _ in 0..2 {
            assert_eq!(text(&near, "key").await.unwrap(), "1");
            assert_eq!(near.get_many(["bulk"]).await.unwrap(), [Some("1".into())]);
        }
        tokio::time::sleep_until((set + Duration::from_millis(1020)).into()).await;
        assert_eq!(text(&near, "key").await, None);
        assert_eq!(near.get_many(["bulk"]).await.unwrap(), [None]);
        near.cache().maintain();
        assert_eq!(near.stats().hits(), hits);
    }
}

#[tokio::test]
async fn keys_that_the_server_stops_tracking_leave() {
    let server = Server::start(&["--tracking-table-max-keys", "20"]);
    let near = connect(server.url()).await;
    let keys = || (0..200).map(|number| format!("key{number}"));
    for key in keys() {
        assert_eq!(text(&near, &key).await, None);
    }
    eventually("the copies leave", async || near.cache().len() <= 20).await;
    keys().for_each(|key| server.run(&format!("SET {key} 1")));
    settle(&near).await;
    for key in keys() {
        assert_eq!(text(&near, &key).await.unwrap(), "1");
    }
}

#[tokio::test]
async fn keys_that_our_own_writes_evict_leave() {
    let server = Server::start(&["--maxmemory", "4mb", "--maxmemory-policy", "allkeys-random"]);
    let near = connect(server.url()).await;
    for number in 0..200 {
        near.set(format!("key{number}"), vec![b'x'; 50_000]).await.unwrap();
        near.get(format!("key{number}")).await.unwrap();
    }
    server.run::<()>("CONFIG SET maxmemory 0");
    settle(&near).await;
    assert!(server.count("evicted_keys:") > 50);
    for key in (0..200).map(|number| format!("key{number}")) {
        assert_eq!(text(&near, &key).await.is_some(), server.run::<bool>(&format!("EXISTS {key}")));
    }
}

#[tokio::test]
async fn a_listener_that_panics_stops_no_invalidation() {
    let server = Server::start(&[]);
    let builder = Cache::builder().capacity(100).on_evict(|_, _, _| panic!("in the listener"));
    let near = NearCache::connect(server.url(), builder).await.unwrap();
    for command in ["PING", "MSET a 1 b 1 c 1", "FLUSHALL"] {
        server.run::<()>(command);
        settle(&near).await;
        for key in ["a", "b", "c"] {
            assert_eq!(text(&near, key).await, server.run(&format!("GET {key}")));
        }
    }
    near.cache().maintain();
    assert_eq!(near.stats().misses(), 9);
}

#[tokio::test]
async fn a_shorter_lifetime_of_the_builder_applies() {
    let (server, clock, minute) = (Server::start(&[]), ManualClock::new(), Duration::from_secs(60));
    server.run::<()>("SET expiring 1 EX 3600");
    server.run::<()>("SET lasting 1");
    for builder in
        [builder().time_to_live(minute), builder().expire_after(move |_, _| Some(minute))]
    {
        let near = NearCache::connect(server.url(), builder.clock(&clock)).await.unwrap();
        for fetched in [3, 0, 3] {
            let before = server.calls("get");
            near.get_many(["expiring", "lasting", "absent"]).await.unwrap();
            assert_eq!(server.calls("get") - before, fetched);
            clock.advance(minute * 2 / 3);
        }
    }
}

#[tokio::test]
async fn tracking_by_prefix_costs_the_server_no_keys() {
    let server = Server::start(&["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lru"]);
    server.run::<()>("MSET user:1 old other old");
    let options =
        Options::new().track_prefix("user:1").track_prefix("user:").track_prefix("user:2");
    let near = options.timeout(PATIENCE).connect(server.url(), builder()).await.unwrap();
    for thousand in 0..200 {
        let keys = (0..1000).map(|number| format!("user:absent:{thousand}:{number}"));
        assert_eq!(near.get_many(keys).await.unwrap(), vec![None; 1000]);
    }
    assert_eq!((server.count("evicted_keys:"), server.count("tracking_total_keys:")), (0, 0));

    near.cache().clear();
    for value in ["old", "new"] {
        server.run::<()>(&format!("MSET user:1 {value} other {value}"));
        settle(&near).await;
        for _ in 0..2 {
            assert_eq!(text(&near, "user:1").await.unwrap(), value);
            assert_eq!(text(&near, "other").await.unwrap(), value);
            assert_eq!(near.get_many(["other"]).await.unwrap(), [Some(value.into())]);
        }
        // A key with none of the prefixes would never be invalidated.
        assert!(
            near.cache().contains_key(&b"user:1"[..]) && !near.cache().contains_key(&b"other"[..])
        );
    }
    assert_eq!(near.get_or_insert_with("user:3", None, async { "made" }).await.unwrap(), "made");
    server.run::<()>("DEL user:3");
    settle(&near).await;
    assert_eq!(text(&near, "user:3").await, None);
}

/// Redis before 6.2.7 would put the invalidation of the expired key inside the reply to an `MGET`.
#[tokio::test]
async fn concurrent_misses_get_their_own_values_when_one_key_has_expired() {
    let server = Server::with_lazy_expiry();
    let near = connect(server.url()).await;
    server.run::<()>("MSET a 1 b 2 c 3");
    server.run::<()>("SET brief 0 PX 200");
    near.get_many(["brief"]).await.unwrap();
    tokio::time::sleep(Duration::from_millis(220)).await;
    let [a, brief, b, c] = ["a", "brief", "b", "c"].map(|key| text(&near, key));
    let value = |text: &str| Some(text.to_owned());
    assert_eq!(tokio::join!(a, brief, b, c), (value("1"), None, value("2"), value("3")));
    assert_eq!(server.calls("mget") > 0, takes_batches());
}

/// The first releases of Redis 6.0 announce a flush as an invalidation of this key.
#[tokio::test]
async fn an_invalidation_of_the_null_byte_counts_as_a_flush() {
    let (server, near) = start().await;
    near.get_many(["\0", "other"]).await.unwrap();
    server.run::<()>("SET \0 1");
    settle(&near).await;
    assert!(near.cache().is_empty());
}
