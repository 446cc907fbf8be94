//! A cluster that is split, with the near cache on the side of a primary that the others replace.

use checache::redis::{Error, ErrorKind};

use crate::nodes::{Cluster, id};
use crate::relay::Relay;
use crate::server::{is_before, until};
use crate::{builder, eventually, impatiently, reads, staleness};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_primary_that_is_cut_off_serves_nothing_past_the_timeout() {
    let cluster = Cluster::start(true);
    let (old, heir, key) = (&cluster.nodes[0], &cluster.nodes[3], Cluster::KEYS[0]);
    // Every node is reached through relays: one for its clients and one for its bus.
    let ports: Vec<_> = cluster.nodes.iter().map(Relay::to).collect();
    let buses: Vec<_> = cluster.buses.iter().map(|&bus| Relay::to_port(bus)).collect();
    for ((node, port), bus) in cluster.nodes.iter().zip(&ports).zip(&buses) {
        node.run::<()>(&format!("CONFIG SET cluster-announce-port {}", port.port));
        node.run::<()>(&format!("CONFIG SET cluster-announce-bus-port {}", bus.port));
    }
    until("the nodes use the relays", || {
        // Before 7.0 a node does not show its own new ports.
        cluster.nodes.iter().enumerate().all(|(own, node)| {
            let list: String = node.run("CLUSTER NODES");
            let is_listed =
                |at: usize| list.contains(&format!(":{}@{}", ports[at].port, buses[at].port));
            (0..ports.len()).all(|at| at == own || is_listed(at))
        })
    });
    cluster.wait_until_whole();
    let near = impatiently().connect(ports[0].url(), builder()).await.unwrap();
    near.set(key, "old").await.unwrap();
    eventually("a copy", async || near.get(key).await.is_ok() && !near.cache().is_empty()).await;

    let ids: Vec<_> = cluster.nodes.iter().map(id).collect();
    buses[0].mute(&ids[1..]);
    buses[1..].iter().for_each(|bus| bus.mute(&ids[..1]));
    ports[1..].iter().for_each(|port| port.hold(true));
    until("the replica takes a write", || {
        redis::cmd("SET").arg(key).arg("new").exec(&mut heir.connect()).is_ok()
    });
    println!("A stale value was seen for {:?}.", staleness(&near, key, "old").await);
    assert!(old.is_primary() && old.run::<String>("CLUSTER INFO").contains("state:fail"));
    // Older nodes tell their own real ports, by which the near cache gets round the relays.
    if !is_before([7, 0, 0]) {
        let is_named =
            |it: Error| it.kind() == ErrorKind::Connection && it.to_string().contains("cut off");
        eventually("the cause is named", async || near.get(key).await.is_err_and(is_named)).await;
    }

    buses.iter().for_each(|bus| bus.mute(&[]));
    buses.iter().chain(&ports[1..]).for_each(Relay::cut);
    reads(&near, key, "new").await;
}
