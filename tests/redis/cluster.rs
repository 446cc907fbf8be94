//! A cluster whose slots move and whose nodes stop.

use checache::redis::{ErrorKind, NearCache};

use crate::nodes::{Cluster, add_slots, node};
use crate::server::{is_before, until};
use crate::{TIMEOUT, builder, connect, eventually, impatiently, reads, text};

const KEYS: [&str; 3] = Cluster::KEYS;

fn holds(near: &NearCache, key: &str) -> bool {
    near.cache().contains_key(key.as_bytes())
}

#[tokio::test]
async fn every_call_reaches_its_node_and_each_node_invalidates() {
    let cluster = Cluster::start(false);
    let near = connect(cluster.nodes[1].url()).await;
    for (node, key) in cluster.nodes.iter().zip(KEYS) {
        node.run::<()>("CONFIG RESETSTAT");
        assert_eq!(near.get_or_insert_with(key, None, async { "made" }).await.unwrap(), "made");
        assert_eq!(node.run::<String>(&format!("GET {key}")), "made");
        node.run::<()>(&format!("SET {key} theirs"));
        reads(&near, key, "theirs").await;
        near.set(key, "ours").await.unwrap();
        assert_eq!(text(&near, key).await.unwrap(), "ours");
        assert!(near.remove(key).await.unwrap());
        assert_eq!(node.count("errorstat_MOVED:count="), 0);
        eventually("one tracks", async || node.count("tracking_clients:") == 1).await;
    }

    // The other nodes have all their requests while the first has answered none.
    let keys: Vec<_> = (0..90).map(|number| format!("{{{}}}{number}", KEYS[number % 3])).collect();
    cluster.nodes.iter().for_each(|node| node.run("CONFIG RESETSTAT"));
    cluster.nodes[0].signal("STOP");
    let (values, ()) = tokio::join!(near.get_many(&keys), async {
        let have_arrived = async || cluster.nodes[1..].iter().all(|node| node.calls("get") == 30);
        eventually("the requests arrive", have_arrived).await;
        cluster.nodes[0].signal("CONT");
    });
    assert_eq!(values.unwrap(), vec![None; 90]);
    assert!(keys.iter().all(|key| holds(&near, key)));

    cluster.nodes[0].run::<()>("FLUSHALL");
    eventually("its copies leave", async || !holds(&near, &keys[0])).await;
    assert_eq!(keys.iter().filter(|key| holds(&near, key)).count(), 60);
}

#[tokio::test]
async fn redirects_are_followed_and_only_the_slot_that_moves_is_dropped() {
    let cluster = Cluster::start(false);
    let near = connect(cluster.nodes[0].url()).await;
    // `f` has another slot of the same node.
    cluster.nodes[0].run::<()>("MSET b 1 {b}moved 1");
    let kept = ["f", "c", "a"];
    near.get_many(kept.iter().chain(&["b", "{b}absent"])).await.unwrap();

    let slot = cluster.slot("b");
    cluster.begin_move(slot, 0, 1);
    cluster.move_keys(slot, 0, 1);
    assert_eq!(text(&near, "{b}moved").await.unwrap(), "1");
    near.set("{b}moved", "2").await.unwrap();
    assert_eq!(near.get_many(["{b}moved", "f"]).await.unwrap(), [Some("2".into()), None]);
    assert_eq!(near.get_or_insert_with("{b}new", None, async { "3" }).await.unwrap(), "3");
    assert!(cluster.nodes[0].count("errorstat_ASK:count=") > 0 && !holds(&near, "{b}moved"));

    cluster.end_move(slot, 0, 1);
    cluster.nodes[1].run::<()>("MSET {b}absent 4 {b}moved 4");
    assert_eq!(text(&near, "{b}moved").await.unwrap(), "4");
    reads(&near, "{b}absent", "4").await;
    eventually("it is kept", async || near.get("b").await.is_ok() && holds(&near, "b")).await;
    cluster.nodes[1].run::<()>("SET b 5");
    reads(&near, "b", "5").await;
    assert!(kept.iter().all(|key| holds(&near, key)));
}

#[tokio::test]
async fn an_absence_ends_with_a_move_that_no_call_has_met() {
    let cluster = Cluster::start(false);
    let near = impatiently().connect(cluster.nodes[0].url(), builder()).await.unwrap();
    for (key, is_finished) in [("b", false), ("f", true)] {
        assert_eq!(text(&near, key).await, None);
        let slot = cluster.slot(key);
        cluster.begin_move(slot, 0, 2);
        redis::pipe().cmd("ASKING").set(key, 1).exec(&mut cluster.nodes[2].connect()).unwrap();
        if is_finished {
            cluster.end_move(slot, 0, 2);
        }
        tokio::time::sleep(TIMEOUT).await;
        assert_eq!(text(&near, key).await.unwrap(), "1");
    }
}

#[tokio::test]
async fn held_keys_of_the_other_nodes_hit_while_one_is_stopped() {
    let mut cluster = Cluster::start(false);
    let url = cluster.nodes[0].url();
    let near = impatiently().load_in_outage(true).connect(url, builder()).await.unwrap();
    for is_killed in [false, true] {
        eventually("all are held", async || near.get_many(KEYS).await.is_ok()).await;
        let before = [1, 2].map(|at| cluster.nodes[at].calls("get"));
        if is_killed {
            cluster.nodes[0].kill()
        } else {
            cluster.nodes[0].signal("STOP")
        }
        eventually("the cluster is down", async || {
            assert_eq!(near.get_many(&KEYS[1..]).await.unwrap(), [None, None]);
            assert_eq!(text(&near, KEYS[1]).await, None);
            !holds(&near, KEYS[0])
                && cluster.nodes[1].run::<String>("CLUSTER INFO").contains("state:fail")
        })
        .await;
        assert_eq!([1, 2].map(|at| cluster.nodes[at].calls("get")), before);
        assert_eq!(near.get(KEYS[0]).await.unwrap_err().kind(), ErrorKind::Connection);
        for key in ["{b}lost", "{c}refused"] {
            assert_eq!(near.get_or_insert_with(key, None, async { "1" }).await.unwrap(), "1");
        }
        if !is_killed {
            cluster.nodes[0].signal("CONT");
            cluster.wait_until_whole();
        }
    }
    NearCache::connect(cluster.nodes[1].url(), builder()).await.unwrap();
}

#[tokio::test]
async fn a_replica_takes_over_from_a_primary_that_stays_up() {
    let cluster = Cluster::start(true);
    let near = impatiently().connect(cluster.nodes[3].url(), builder()).await.unwrap();
    assert_eq!(near.get_many(KEYS).await.unwrap(), [None, None, None]);
    cluster.nodes[3].run::<()>("CLUSTER FAILOVER TAKEOVER");
    until("it takes a write", || {
        redis::cmd("SET").arg(KEYS[0]).arg(1).exec(&mut cluster.nodes[3].connect()).is_ok()
    });
    reads(&near, KEYS[0], "1").await;
    assert!(holds(&near, KEYS[1]) && holds(&near, KEYS[2]));
    eventually("the old one is let go", async || cluster.nodes[0].count("tracking_clients:") == 0)
        .await;
}

#[tokio::test]
async fn a_cluster_that_cannot_be_used_says_why_and_is_found_once_it_can() {
    let (mut node, _) = node();
    let error = NearCache::connect(node.url(), builder()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Connection && error.to_string().contains("slot"), "{error}");
    node.run::<()>("ACL SETUSER default -cluster +cluster|addslots");
    let error = NearCache::connect(node.url(), builder()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Denied && error.to_string().contains("CLUSTER NODES"));

    node.kill();
    let near = impatiently().load_in_outage(true).connect(node.url(), builder()).await.unwrap();
    node.revive();
    add_slots(&node, 0..16_384);
    eventually("a write", async || near.set("key", "1").await.is_ok()).await;
    eventually("a copy", async || near.get("key").await.is_ok() && holds(&near, "key")).await;
}

#[tokio::test]
async fn a_node_with_no_address_is_named_and_one_with_an_empty_address_is_on_the_same_host() {
    // Older servers always give an IP address.
    if is_before([7, 0, 0]) {
        return;
    }
    let cluster = Cluster::start(false);
    let (node, url) = (&cluster.nodes[0], cluster.nodes[0].url());
    node.run::<()>("CONFIG SET cluster-preferred-endpoint-type hostname");
    let error = NearCache::connect(&url, builder()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("cluster-announce-hostname"), "{error}");

    node.run::<()>("CONFIG SET cluster-preferred-endpoint-type unknown-endpoint");
    assert_eq!(connect(url).await.get_many(KEYS).await.unwrap(), [None, None, None]);
}
