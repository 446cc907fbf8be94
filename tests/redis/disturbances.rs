//! What is done to one server, to a cluster and under Sentinel while four processes use them.

use std::thread;
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::{Commands, Value};

use crate::nodes::Cluster;
use crate::processes::{self, KEYS, Servers};
use crate::sentinels::Sentinels;
use crate::server::{Server, until};

fn pause(milliseconds: u64) {
    thread::sleep(Duration::from_millis(milliseconds));
}

fn versions(server: &Server) -> Vec<Option<u64>> {
    server.connect().mget((0..KEYS).collect::<Vec<_>>()).unwrap()
}

/// A write that the replica lacks would be lost in a failover, and its key would look stale. So the
/// primary refuses writes from now on, and goes on serving reads.
fn drain(primary: &Server, replica: &Server) {
    primary.run::<()>("CONFIG SET min-replicas-to-write 9");
    until("the replica has every write", || replica.is_in_step_with(primary));
}

struct Single {
    server: Server,
    rounds: u32,
}

impl Servers for Single {
    const TEST: &str = "four_processes_with_one_server";
    const IS_PACED: bool = false;

    fn start() -> Self {
        // With a log of its writes the server forgets none that it acknowledged.
        Self { server: Server::start(&["--appendonly", "yes", "--appendfsync", "no"]), rounds: 0 }
    }

    fn urls(&self) -> Vec<String> {
        vec![self.server.url()]
    }

    fn disturb(&mut self) {
        for _ in 0..3 {
            pause(300);
            self.server.run::<()>("CLIENT KILL TYPE normal");
        }
        pause(300);
        self.server.kill();
        self.server.revive();
        self.rounds += 1;
    }

    fn summary(&self) -> String {
        format!("{} restarts, {} drops of all connections", self.rounds, 3 * self.rounds)
    }

    fn versions(&self) -> Vec<Option<u64>> {
        versions(&self.server)
    }
}

struct Resharded {
    cluster: Cluster,
    rounds: usize,
    moves: usize,
}

/// The ranges of slots with their primaries' ports, as one node sees them.
fn ranges(node: &Server) -> Vec<[u16; 3]> {
    let number = |value: &Value| redis::from_redis_value_ref(value).unwrap();
    let range = |it: Vec<Value>| [&it[0], &it[1], &it[2].as_sequence().unwrap()[1]].map(number);
    node.run::<Vec<Vec<Value>>>("CLUSTER SLOTS").into_iter().map(range).collect()
}

impl Resharded {
    fn primary(&self, shard: usize) -> usize {
        if self.cluster.nodes[shard % 3].is_primary() { shard % 3 } else { shard % 3 + 3 }
    }

    fn wait_for_agreement(&self) {
        let nodes = &self.cluster.nodes;
        until("the nodes agree", || nodes.iter().all(|node| ranges(node) == ranges(&nodes[0])));
    }
}

impl Servers for Resharded {
    const TEST: &str = "four_processes_with_a_cluster";
    const IS_PACED: bool = true;

    fn start() -> Self {
        Self { cluster: Cluster::start(true), rounds: 0, moves: 0 }
    }

    fn urls(&self) -> Vec<String> {
        vec![self.cluster.nodes[0].url()]
    }

    fn disturb(&mut self) {
        let (from, to) = (self.primary(self.rounds), self.primary(self.rounds + 1));
        let (cluster, source) = (&self.cluster, &self.cluster.nodes[from]);
        let owned: Vec<_> = ranges(source).into_iter().filter(|it| it[2] == source.port).collect();
        let is_owned = |slot: &u16| owned.iter().any(|it| (it[0]..=it[1]).contains(slot));
        // The keys with the lowest numbers are called on most.
        let slots = (0..KEYS).map(|key| cluster.slot(&key.to_string())).filter(is_owned);
        let slots: Vec<_> = slots.take(10).collect();
        for step in [Cluster::begin_move, Cluster::move_keys, Cluster::end_move] {
            pause(400);
            slots.iter().for_each(|&slot| step(cluster, slot, from, to));
        }
        self.wait_for_agreement();

        let heir = (to + 3) % 6;
        drain(&cluster.nodes[to], &cluster.nodes[heir]);
        let nodes = &mut self.cluster.nodes;
        nodes[to].kill();
        until("the replica takes over", || nodes[heir].is_primary());
        pause(400);
        nodes[to].revive();
        until("the old primary follows it", || nodes[to].is_in_step_with(&nodes[heir]));
        self.cluster.wait_until_whole();
        self.wait_for_agreement();
        (self.rounds, self.moves) = (self.rounds + 1, self.moves + slots.len());
    }

    fn summary(&self) -> String {
        format!("{} slots moved, {} primaries killed", self.moves, self.rounds)
    }

    fn versions(&self) -> Vec<Option<u64>> {
        let mut cluster = ClusterClient::new(self.urls()).unwrap().get_connection().unwrap();
        (0..KEYS).map(|key| cluster.get(key).unwrap()).collect()
    }
}

struct Watched {
    group: Sentinels,
    rounds: u32,
}

impl Servers for Watched {
    const TEST: &str = "four_processes_under_sentinel";
    const IS_PACED: bool = true;

    fn start() -> Self {
        Self { group: Sentinels::start(1), rounds: 0 }
    }

    fn urls(&self) -> Vec<String> {
        self.group.urls()
    }

    fn disturb(&mut self) {
        for stays_up in [true, false] {
            pause(400);
            let old = self.group.primary_after(None);
            drain(&self.group.servers[old], &self.group.servers[1 - old]);
            if stays_up {
                self.group.switch(0)
            } else {
                self.group.servers[old].kill()
            }
            let new = self.group.primary_after(Some(old));
            let servers = &mut self.group.servers;
            if stays_up {
                // Longer than the timeout.
                pause(2500);
                servers[old].run::<()>("CONFIG SET min-replicas-to-write 0");
            } else {
                servers[old].revive();
            }
            // The sentinels would do this themselves, some seconds later.
            servers[new].run::<()>("CONFIG SET repl-diskless-sync-delay 0");
            servers[old].run::<()>(&format!("REPLICAOF 127.0.0.1 {}", servers[new].port));
            until("the old primary follows", || servers[old].is_in_step_with(&servers[new]));
        }
        pause(400);
        self.rounds += 1;
    }

    fn summary(&self) -> String {
        format!("{0} switches with the old primary up, {0} primaries killed", self.rounds)
    }

    fn versions(&self) -> Vec<Option<u64>> {
        versions(&self.group.servers[self.group.primary_after(None)])
    }
}

#[test]
#[ignore = "takes the whole machine; .ci/redis runs it"]
fn four_processes_with_one_server() {
    processes::run::<Single>();
}

#[test]
#[ignore = "takes minutes; .ci/redis runs a short form"]
fn four_processes_with_a_cluster() {
    processes::run::<Resharded>();
}

#[test]
#[ignore = "takes minutes; .ci/redis runs a short form"]
fn four_processes_under_sentinel() {
    processes::run::<Watched>();
}
