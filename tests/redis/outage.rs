//! Loaders while the server is away.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use checache::redis::{ErrorKind, NearCache, Options};
use tokio::task::JoinSet;

use crate::relay::Relay;
use crate::server::Server;
use crate::{PATIENCE, TIMEOUT, builder, eventually, impatiently, reads};

async fn load(near: &NearCache, key: &str, value: &'static str) -> String {
    let value = near.get_or_insert_with(key, None, async { value }).await.unwrap();
    String::from_utf8(value.into()).unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn loaders_run_once_for_each_key_until_the_server_is_up() {
    let mut server = Server::start(&[]);
    server.kill();
    let options = Options::new().timeout(PATIENCE).load_in_outage(true);
    let near = options.connect(server.url(), builder()).await.unwrap();
    let (loads, mut tasks) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
    for key in ["a", "b"].repeat(50) {
        let (near, loads) = (near.clone(), Arc::clone(&loads));
        let loader = async move {
            loads.fetch_add(1, SeqCst);
            key
        };
        tasks
            .spawn(async move { near.get_or_insert_with(key, None, loader).await.unwrap() == key });
    }
    assert_eq!((tasks.join_all().await, loads.load(SeqCst)), (vec![true; 100], 2));
    assert_eq!(near.get("a").await.unwrap_err().kind(), ErrorKind::Connection);
    assert_eq!(near.remove("b").await.unwrap_err().kind(), ErrorKind::Connection);
    assert_eq!(load(&near, "b", "again").await, "again");

    server.revive();
    server.run::<()>("MSET a theirs up 1");
    reads(&near, "up", "1").await;
    assert_eq!(load(&near, "a", "ours").await, "theirs");
    assert_eq!(near.get("b").await.unwrap(), None);
}

#[tokio::test]
async fn no_value_is_kept_past_the_timeout_or_its_time_to_live() {
    let server = Server::start(&[]);
    let relay = Relay::to(&server);
    let near = impatiently().load_in_outage(true).connect(relay.url(), builder()).await.unwrap();
    assert_eq!(load(&near, "key", "stored").await, "stored");
    relay.hold(true);
    for value in ["first", "second"] {
        tokio::time::sleep(TIMEOUT).await;
        assert_eq!(load(&near, "key", value).await, value);
    }
    let brief = Duration::from_millis(5);
    near.get_or_insert_with("brief", Some(brief), async { "first" }).await.unwrap();
    tokio::time::sleep(brief * 2).await;
    assert_eq!(load(&near, "brief", "second").await, "second");
    relay.hold(false);
    eventually("the server's value", async || load(&near, "key", "third").await == "stored").await;
}

#[tokio::test]
async fn an_outage_fails_loaders_by_default_and_a_wrong_password_is_none() {
    let mut server = Server::start(&[]);
    let near = NearCache::connect(server.url(), builder()).await.unwrap();
    server.run::<()>("CONFIG SET requirepass sesame");
    let error = Options::new().load_in_outage(true).connect(server.url(), builder()).await;
    assert_eq!(error.unwrap_err().kind(), ErrorKind::Denied);
    server.kill();
    let error = near.get_or_insert_with("key", None, async { "made" }).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Connection);
}
