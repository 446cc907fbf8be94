//! Primaries that step down, and replicas.

use checache::redis::{ErrorKind, NearCache};

use crate::relay::Relay;
use crate::server::{Server, until};
use crate::{TIMEOUT, builder, connect, eventually, impatiently, reads, text};

fn fail_over(old: &Server, new: &Server) {
    until("the old primary sees its replica", || {
        old.run::<String>("INFO replication").contains("state=online")
    });
    old.run::<()>("FAILOVER");
    until("the roles change", || new.is_primary() && old.is_in_step_with(new));
}

#[tokio::test]
async fn a_write_follows_a_failover() {
    let old = Server::start(&[]);
    let (new, relay) = (old.replica(), Relay::to(&old));
    let near = connect(relay.url()).await;
    near.set("key", "old").await.unwrap();
    assert_eq!(text(&near, "key").await.unwrap(), "old");
    relay.lead_to(&new);
    fail_over(&old, &new);
    near.set("key", "new").await.unwrap();
    assert_eq!(new.run::<String>("GET key"), "new");
    assert_eq!(text(&near, "key").await.unwrap(), "new");
}

#[tokio::test]
async fn a_reader_leaves_a_primary_that_steps_down() {
    let (old, new) = (Server::start(&[]), Server::start(&[]));
    let relay = Relay::to(&old);
    let near = impatiently().connect(relay.url(), builder()).await.unwrap();
    old.run::<()>("SET key old");
    new.run::<()>("SET key new");
    reads(&near, "key", "old").await;
    old.run::<()>("REPLICAOF 127.0.0.1 0");
    let refused =
        async || near.get("key").await.is_err_and(|it| it.to_string().contains("replica"));
    eventually("it refuses the replica", refused).await;
    relay.lead_to(&new);
    reads(&near, "key", "new").await;
}

#[tokio::test]
async fn a_replica_is_trusted_only_by_choice_and_while_its_link_is_up() {
    let mut primary = Server::start(&[]);
    let replica = primary.replica();
    let error = NearCache::connect(replica.url(), builder()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unsupported && error.to_string().contains("replica"));

    let open = async || impatiently().allow_replica(true).connect(replica.url(), builder()).await;
    for serves_stale_data in ["yes", "no"] {
        replica.run::<()>(&format!("CONFIG SET replica-serve-stale-data {serves_stale_data}"));
        let near = open().await.unwrap();
        for value in ["1", "2"] {
            primary.run::<()>(&format!("SET key {value}"));
            reads(&near, "key", value).await;
        }
        assert!(near.set("key", "3").await.unwrap_err().to_string().contains("READONLY"));
        primary.kill();
        until("the replica notices", || {
            replica.run::<String>("INFO replication").contains("link_status:down")
        });
        tokio::time::sleep(TIMEOUT).await;
        assert_eq!(near.get("key").await.unwrap_err().kind(), ErrorKind::Connection);
        assert_eq!(open().await.unwrap_err().kind(), ErrorKind::Connection);
        primary.revive();
        primary.run::<()>("CONFIG SET repl-diskless-sync-delay 0");
        primary.run::<()>("SET key 4");
        reads(&near, "key", "4").await;
    }
}

#[tokio::test]
async fn a_write_never_goes_to_another_server_than_the_reads() {
    let (old, new) = (Server::start(&[]), Server::start(&[]));
    let relay = Relay::to(&old);
    let near = impatiently().connect(relay.url(), builder()).await.unwrap();
    // The write that times out costs the connection for writes, and no other.
    old.run::<()>("CLIENT PAUSE 60000 WRITE");
    near.set("key", "held back").await.unwrap_err();
    relay.lead_to(&new);
    eventually("a write", async || near.set("key", "new").await.is_ok()).await;
    assert_eq!(text(&near, "key").await.unwrap(), "new");
}
