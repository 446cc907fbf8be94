//! What each call returns, and what it asks of the server.

use std::time::Duration;

use checache::Cache;
use checache::redis::{Cached, ErrorKind, Key, NearCache};
use tokio::task::JoinSet;

use crate::relay::Relay;
use crate::server::{Server, takes_batches};
use crate::{connect, eventually, settle, start, text};

#[tokio::test]
async fn values_and_absences_are_fetched_once() {
    let (server, near) = start().await;
    let (key, value) = (b"\xff\0\r\n key", b"\0\xfe\r\n");
    near.set(key, value).await.unwrap();
    near.set("", "").await.unwrap();
    for _ in 0..10 {
        assert_eq!(near.get(key).await.unwrap().unwrap(), &value[..]);
        assert_eq!(text(&near, "").await.unwrap(), "");
        assert_eq!(text(&near, "absent").await, None);
    }
    assert_eq!(server.calls("get"), 3);
    near.cache().maintain();
    assert_eq!((near.stats().hits(), near.stats().misses()), (27, 3));
    assert_eq!(near.advice().setting(), near.stats().setting());
    assert!(near.remove(key).await.unwrap() && !near.remove(key).await.unwrap());
}

#[tokio::test]
async fn keys_of_every_length_stay_apart_and_are_invalidated() {
    let (server, near) = start().await;
    let keys: Vec<_> = (0..300).map(|length| vec![0; length]).collect();
    assert_eq!(near.get_many(&keys).await.unwrap(), vec![None; 300]);
    let pairs: Vec<_> = keys.iter().map(|key| (key, key.len())).collect();
    redis::cmd("MSET").arg(pairs).exec(&mut server.connect()).unwrap();
    settle(&near).await;
    for key in keys.iter().chain(&keys) {
        assert_eq!(near.get(key).await.unwrap().unwrap(), key.len().to_string());
    }
    assert_eq!(server.calls("get"), 600);
}

#[tokio::test]
async fn concurrent_misses_make_one_request() {
    let (server, near) = start().await;
    server.run::<()>("SET string 1");
    server.run::<()>("RPUSH list 1");
    let mut tasks = JoinSet::new();
    for key in ["string", "absent", "list"].repeat(50) {
        let near = near.clone();
        tasks.spawn(async move { (key, near.get(key).await.map_err(|error| error.kind())) });
    }
    for (key, result) in tasks.join_all().await {
        match key {
            "string" => assert_eq!(result, Ok(Some("1".into()))),
            "absent" => assert_eq!(result, Ok(None)),
            _ => assert_eq!(result, Err(ErrorKind::WrongType)),
        }
    }
    // The three keys share one command, which cannot tell a list from no key.
    let expected = if takes_batches() { [1, 1, 4] } else { [0, 3, 3] };
    assert_eq!(["mget", "get", "pttl"].map(|command| server.calls(command)), expected);
}

#[tokio::test]
async fn a_forbidden_key_fails_no_other_in_its_batch() {
    let (server, near) = start().await;
    server.run::<()>("SET open 1");
    server.run::<()>("ACL SETUSER default resetkeys ~open");
    let (open, closed) = tokio::join!(text(&near, "open"), near.get("closed"));
    assert_eq!((open.unwrap(), closed.unwrap_err().kind()), ("1".into(), ErrorKind::Server));
}

#[tokio::test]
async fn batched_reads_are_tracked() {
    let (server, near) = start().await;
    for value in ["1", "2"] {
        server.run::<()>(&format!("MSET a {value} b x{value}"));
        settle(&near).await;
        let both = tokio::join!(text(&near, "a"), text(&near, "b"));
        assert_eq!(both, (Some(value.into()), Some(format!("x{value}"))));
    }
    assert_eq!(server.calls("mget"), if takes_batches() { 2 } else { 0 });
}

#[tokio::test]
async fn a_bulk_get_makes_one_round_trip_for_its_misses() {
    let server = Server::start(&[]);
    let relay = Relay::to(&server);
    let near = connect(relay.url()).await;
    server.run::<()>("MSET held 1 a 2 b 3");
    near.get("held").await.unwrap();
    let keys = ["a", "held", "absent", "b", "a"];
    let expected = [Some("2"), Some("1"), None, Some("3"), Some("2")].map(|it| it.map(Into::into));

    // Every request arrives while no reply can, so none waits for another's.
    relay.hold(true);
    let (values, ()) = tokio::join!(near.get_many(keys), async {
        eventually("all misses arrive", async || server.calls("get") == 4).await;
        relay.hold(false);
    });
    assert_eq!(values.unwrap(), expected);
    let again = tokio::spawn({
        let near = near.clone();
        async move { near.get_many(keys).await }
    });
    assert_eq!((again.await.unwrap().unwrap(), server.calls("get")), (expected.to_vec(), 4));
    assert!(near.get_many([""; 0]).await.unwrap().is_empty());

    server.run::<()>("RPUSH absent 1");
    settle(&near).await;
    assert_eq!(near.get_many(keys).await.unwrap_err().kind(), ErrorKind::WrongType);
}

#[tokio::test]
async fn a_bulk_get_takes_over_a_read_that_is_given_up() {
    let (server, near) = start().await;
    server.run::<()>("SET b 2");
    let mut loading = Box::pin(near.get_or_insert_with("a", None, std::future::pending::<&str>()));
    assert!(futures_lite::future::poll_once(&mut loading).await.is_none());
    let (values, ()) = tokio::join!(near.get_many(["a", "b"]), async {
        eventually("both keys are asked for", async || near.stats().requests() >= 3).await;
        drop(loading);
    });
    assert_eq!(values.unwrap(), [None, Some("2".into())]);
}

#[tokio::test]
async fn a_wrong_type_names_its_key_and_passes_with_it() {
    let (server, near) = start().await;
    server.run::<()>("HSET user name x");
    assert!(near.get("user").await.unwrap_err().to_string().contains("\"user\""));
    server.run::<()>("SET user y");
    settle(&near).await;
    assert_eq!(text(&near, "user").await.unwrap(), "y");
}

#[tokio::test]
async fn the_servers_errors_are_passed_on_and_not_cached() {
    let (server, near) = start().await;
    near.set("key", "old").await.unwrap();
    for command in ["get", "pttl"] {
        server.run::<()>(&format!("ACL SETUSER default -{command}"));
        let error = near.get("key").await.unwrap_err();
        assert!(error.kind() == ErrorKind::Server && error.to_string().contains("NOPERM"));
        server.run::<()>(&format!("ACL SETUSER default +{command}"));
    }
    server.run::<()>("CONFIG SET maxmemory 1");
    let error = near.set("key", "new").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Server && error.to_string().contains("OOM"), "{error}");
    assert_eq!(text(&near, "key").await.unwrap(), "old");
}

#[tokio::test]
async fn times_to_live_reach_the_server() {
    let (server, near) = start().await;
    near.set_with_ttl("key", "1", Duration::from_secs(1000)).await.unwrap();
    assert!((900..=1000).contains(&server.run::<i64>("TTL key")));
    near.set_with_ttl("brief", "1", Duration::from_nanos(1)).await.unwrap();
    near.set_with_ttl("lasting", "1", Duration::MAX).await.unwrap();
    assert_eq!(text(&near, "lasting").await.unwrap(), "1");
    let error = near.set_with_ttl("key", "2", Duration::ZERO).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn a_weigher_bounds_the_bytes() {
    let server = Server::start(&[]);
    let bytes = |key: &Key, cached: &Cached| {
        (key.len() + cached.value().map_or(0, |value| value.len())) as u64
    };
    let builder = Cache::builder().capacity(100).weigher(bytes);
    let near = NearCache::connect(server.url(), builder).await.unwrap();
    for (key, length) in [("small", 10), ("large", 1 << 20)] {
        near.set(key, vec![1; length]).await.unwrap();
        assert_eq!(near.get(key).await.unwrap().unwrap().len(), length);
    }
    assert_eq!(near.cache().weight(), 15);
}

#[tokio::test]
async fn the_url_gives_the_password_the_database_or_a_socket() {
    let server = Server::start(&["--requirepass", "sesame", "--unixsocket", "socket"]);
    let near = connect(format!("redis://:sesame@127.0.0.1:{}/3", server.port)).await;
    near.set("key", "1").await.unwrap();
    assert!(!format!("{near:?}").contains("sesame"));
    let socket = server.folder.path().join("socket");
    for (database, expected) in [(3, Some("1".into())), (0, None)] {
        let url = format!("unix://{}?pass=sesame&db={database}", socket.display());
        assert_eq!(text(&connect(url).await, "key").await, expected);
    }
}
