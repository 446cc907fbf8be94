//! One slow value, or writes that the server holds back, must not stop the other keys.

use checache::redis::{ErrorKind, NearCache};
use futures_util::future::join_all;

use crate::relay::Relay;
use crate::server::{Server, takes_batches};
use crate::{TIMEOUT, builder, impatiently, text};

/// The key `large` takes ten timeouts to arrive.
async fn behind_a_narrow_relay() -> (Server, Relay, NearCache) {
    let server = Server::start(&[]);
    server.run::<()>("SETRANGE large 8000000 x");
    server.run::<()>("MSET a 1 b 2");
    let relay = Relay::to(&server);
    relay.narrow(true);
    let near = impatiently().connect(relay.url(), builder()).await.unwrap();
    (server, relay, near)
}

#[tokio::test]
async fn callers_of_a_slow_value_share_one_error() {
    let (server, relay, near) = behind_a_narrow_relay().await;
    for round in 1..=2 {
        let calls = (0..12).map(async |caller| match caller % 3 {
            0 => near.get("large").await.map(drop),
            1 => near.get_many(["large"]).await.map(drop),
            _ => near.get_or_insert_with("large", None, async { "made" }).await.map(drop),
        });
        let (results, other) = tokio::join!(join_all(calls), async {
            tokio::time::sleep(TIMEOUT / 4).await;
            text(&near, "a").await
        });
        assert!(results.into_iter().all(|it| it.unwrap_err().kind() == ErrorKind::Connection));
        assert_eq!(other.unwrap(), "1");
        // Each round reads the slow value once, and only the first costs a session.
        assert_eq!(server.sessions(), 2, "round {round}");
    }
    assert!(server.count("total_net_output_bytes:") < 3 * 8_000_000);
    assert!(near.cache().contains_key(&b"a"[..]));

    relay.narrow(false);
    for _ in 0..2 {
        assert_eq!(near.get("large").await.unwrap().unwrap().len(), 8_000_001);
    }
    assert!(near.cache().contains_key(&b"large"[..]));
}

#[tokio::test]
async fn a_slow_value_fails_no_other_in_its_batch() {
    let (server, _relay, near) = behind_a_narrow_relay().await;
    let (a, large, b) = tokio::join!(text(&near, "a"), near.get("large"), text(&near, "b"));
    assert_eq!((a.unwrap(), b.unwrap()), ("1".into(), "2".into()));
    assert_eq!(large.unwrap_err().kind(), ErrorKind::Connection);
    assert_eq!((server.calls("mget"), server.sessions()), (takes_batches().into(), 2));
}

#[tokio::test]
async fn reads_are_served_while_writes_are_paused() {
    let server = Server::start(&[]);
    let near = impatiently().connect(server.url(), builder()).await.unwrap();
    server.run::<()>("MSET held 1 other 2");
    assert_eq!(text(&near, "held").await.unwrap(), "1");
    server.run::<()>("CLIENT PAUSE 60000 WRITE");
    let writes = async {
        assert_eq!(near.set("key", "1").await.unwrap_err().kind(), ErrorKind::Connection);
        assert_eq!(near.get_or_insert_with("key", None, async { "made" }).await.unwrap(), "made");
    };
    let reads = async {
        loop {
            tokio::time::sleep(TIMEOUT / 20).await;
            assert_eq!(text(&near, "held").await.unwrap(), "1");
            assert_eq!(text(&near, "other").await.unwrap(), "2");
        }
    };
    tokio::select! {
        () = writes => {}
        () = reads => {}
    }
    assert_eq!((server.calls("pttl"), server.sessions()), (3, 1));
    server.run::<()>("CLIENT UNPAUSE");
    near.set("key", "2").await.unwrap();
    assert_eq!(text(&near, "key").await.unwrap(), "2");
}
