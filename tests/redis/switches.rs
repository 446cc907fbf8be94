//! A near cache that follows the sentinels.

use std::time::Instant;

use checache::redis::{ErrorKind, NearCache, Options};
use redis::Value;

use crate::relay::Relay;
use crate::sentinels::{SERVICE, Sentinels};
use crate::server::{Server, free_port, url};
use crate::{PATIENCE, TIMEOUT, acl, builder, eventually, impatiently, reads, staleness, text};

async fn follow(options: Options, sentinels: Vec<String>) -> NearCache {
    options.sentinels(sentinels, SERVICE).connect("redis://primary", builder()).await.unwrap()
}

/// The place of the server that `sentinel` names as the primary, once that is not `old`.
async fn promoted(group: &Sentinels, sentinel: &Server, old: usize) -> usize {
    let named = || {
        let (_, port): (String, u16) =
            sentinel.run(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {SERVICE}"));
        group.servers.iter().position(|server| server.port == port).unwrap()
    };
    eventually("a promotion", async || named() != old).await;
    named()
}

async fn a_failover_is_followed(leader: usize) {
    let group = Sentinels::start(2);
    // The second has so long a timeout that no ping of its own can show it the failover.
    let near = follow(impatiently(), group.urls()).await;
    let patient = follow(Options::new().timeout(8 * PATIENCE), group.urls()).await;
    let old = group.primary_after(None);
    near.set("key", "old").await.unwrap();
    reads(&near, "key", "old").await;
    reads(&patient, "key", "old").await;

    group.switch(leader);
    let new = &group.servers[promoted(&group, &group.sentinels[leader], old).await];
    new.run::<()>("SET key new");
    let ages = tokio::join!(staleness(&near, "key", "old"), staleness(&patient, "key", "old"));
    println!("Led by sentinel {leader}, a stale value was seen for {:?}.", ages.0.max(ages.1));
    assert!(group.servers[old].is_primary(), "the old primary has not been told yet");
    for (near, value) in [(near, "1"), (patient, "2")] {
        near.set("key", value).await.unwrap();
        assert_eq!(new.run::<String>("GET key"), value);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_failover_led_by_the_first_sentinel_is_followed() {
    a_failover_is_followed(0).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_failover_led_by_the_second_sentinel_is_followed() {
    a_failover_is_followed(1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_failover_led_by_the_third_sentinel_is_followed() {
    a_failover_is_followed(2).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn out_of_the_sentinels_reach_a_primary_is_trusted_until_a_replica_leaves_it() {
    let group = Sentinels::start(2);
    let relays: Vec<_> = group.sentinels.iter().map(Relay::to).collect();
    let near = follow(impatiently(), relays.iter().map(Relay::url).collect()).await;
    let old = group.primary_after(None);
    relays.iter().for_each(|relay| relay.hold(true));
    tokio::time::sleep(2 * TIMEOUT).await;
    near.reconnect();
    eventually("a write", async || near.set("key", "old").await.is_ok()).await;
    reads(&near, "key", "old").await;

    group.switch(0);
    group.servers[promoted(&group, &group.sentinels[0], old).await].run::<()>("SET key new");
    println!("A stale value was seen for {:?}.", staleness(&near, "key", "old").await);
    let is_cut_off =
        async || near.get("key").await.is_err_and(|it| it.to_string().contains("cut off"));
    eventually("the cause is named", is_cut_off).await;
    relays.iter().for_each(Relay::cut);
    reads(&near, "key", "new").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_sentinel_that_is_alone_does_not_confirm_a_primary_that_has_lost_a_replica() {
    let mut group = Sentinels::start(1);
    let near = follow(impatiently(), group.urls()).await;
    group.servers[0].kill();
    tokio::time::sleep(2 * TIMEOUT).await;
    eventually("a write", async || near.set("key", "1").await.is_ok()).await;

    group.sentinels[1..].iter().for_each(|sentinel| sentinel.signal("STOP"));
    let is_cut_off =
        async || near.get("key").await.is_err_and(|it| it.to_string().contains("cut off"));
    eventually("the primary is given up", is_cut_off).await;
    group.sentinels[1].signal("CONT");
    reads(&near, "key", "1").await;
}

/// One sentinel for this primary, with these further lines in its configuration.
fn sentinel(primary: &Server, lines: &[&str]) -> Server {
    let monitor = format!("sentinel monitor {SERVICE} 127.0.0.1 {} 1", primary.port);
    Server::start(&[&["--sentinel", &monitor], lines].concat())
}

#[tokio::test]
async fn sentinels_that_are_down_silent_or_behind_are_passed_over() {
    let (old, new) = (Server::start(&[]), Server::start(&[]));
    new.run::<()>("SET key new");
    let behind = sentinel(&old, &[]);
    let current = sentinel(&new, &[&format!("sentinel config-epoch {SERVICE} 3")]);
    let silent = Relay::to(&behind);
    silent.hold(true);
    let urls = vec![url(free_port()), silent.url(), behind.url(), current.url()];
    let start = Instant::now();
    reads(&follow(Options::new().timeout(8 * PATIENCE), urls).await, "key", "new").await;
    assert!(start.elapsed() < PATIENCE);
}

#[tokio::test]
async fn the_primary_and_the_sentinels_have_their_own_logins_and_a_wrong_one_is_named() {
    let primary = Server::start(&[]);
    let sentinel = sentinel(&primary, &[]);
    let rules = acl::rules(&["Connecting", "Reads", "Writes", "A database"]);
    primary.run::<()>(&format!("ACL SETUSER app on >sesame1 ~key {rules}"));
    sentinel.run::<()>(&format!("ACL SETUSER ask on >sesame2 {}", acl::rules(&["Each sentinel"])));
    let connect = async |sentinel: &str, name: &str, primary: &str| {
        let options = impatiently().load_in_outage(true).sentinels([sentinel], name);
        options.connect(primary, builder()).await
    };
    let (asker, app) =
        (sentinel.url().replace("//", "//ask:sesame2@"), "redis://app:sesame1@any/1");
    let near = connect(&asker, SERVICE, app).await.unwrap();
    near.set("key", "1").await.unwrap();
    assert_eq!(text(&near, "key").await.unwrap(), "1");
    assert_eq!(primary.count("db1:keys="), 1);
    let subscribed = async || sentinel.run::<String>("CLIENT LIST").contains(" sub=2 ");
    eventually("it subscribes", subscribed).await;
    for server in [&primary, &sentinel] {
        assert_eq!(server.run::<Vec<Value>>("ACL LOG"), []);
    }

    for (sentinel, name, primary, kind, words) in [
        (&*asker, SERVICE, "redis://app:sesame3@any", ErrorKind::Denied, "WRONGPASS"),
        (&asker.replace("sesame2", "sesame3"), SERVICE, app, ErrorKind::Denied, "sentinel"),
        (&asker, "other", app, ErrorKind::InvalidInput, "No such master"),
        (&primary.url(), SERVICE, app, ErrorKind::InvalidInput, "unknown command"),
        (&format!("{asker}/1"), SERVICE, app, ErrorKind::InvalidInput, "names a database"),
        ("127.0.0.1:26379", SERVICE, app, ErrorKind::InvalidInput, "sentinel 1 is not a URL"),
    ] {
        let error = connect(sentinel, name, primary).await.unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
        assert!(!format!("{error:?}").contains("sesame"), "{error:?}");
    }
    let none = Options::new().sentinels([""; 0], SERVICE).connect(app, builder()).await;
    assert!(none.unwrap_err().to_string().contains("empty"));
    assert!(!format!("{:?}", Options::new().sentinels([&*asker], SERVICE)).contains("sesame"));
}
