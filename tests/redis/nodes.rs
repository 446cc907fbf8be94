//! A real cluster on loopback.

use std::ops::Range;

use crate::server::{Server, is_before, until};

pub struct Cluster {
    /// Three primaries, and then their replicas in the same order.
    pub nodes: Vec<Server>,
    /// The port of each node's bus.
    pub buses: Vec<u16>,
}

impl Cluster {
    /// One for each primary, before any slot has moved.
    pub const KEYS: [&str; 3] = ["b", "c", "a"];

    pub fn start(has_replicas: bool) -> Self {
        Self::start_with(has_replicas, |_| {})
    }

    /// `prepare` has each node before they meet.
    pub fn start_with(has_replicas: bool, mut prepare: impl FnMut(&Server)) -> Self {
        let count = if has_replicas { 6 } else { 3 };
        let (nodes, buses): (Vec<_>, Vec<_>) = (0..count).map(|_| node()).unzip();
        for (at, node) in nodes.iter().enumerate() {
            prepare(node);
            node.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
            if at < 3 {
                let [first, end] = [at, at + 1].map(|third| third * 16_384 / 3);
                add_slots(node, first..end);
            }
        }
        for (at, node) in nodes.iter().enumerate() {
            for (other, bus) in nodes[..at].iter().zip(&buses) {
                node.run::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
            }
        }
        let cluster = Self { nodes, buses };
        cluster.wait_until_whole();
        for (replica, primary) in cluster.nodes[3..].iter().zip(&cluster.nodes) {
            replica.run::<()>(&format!("CLUSTER REPLICATE {}", id(primary)));
        }
        for (replica, primary) in cluster.nodes[3..].iter().zip(&cluster.nodes) {
            until("a replica is in step", || replica.is_in_step_with(primary));
        }
        cluster.wait_until_whole();
        cluster
    }

    /// Until all nodes know each other and their roles.
    pub fn wait_until_whole(&self) {
        let is_whole = |node: &Server| {
            let list: String = node.run("CLUSTER NODES");
            let primaries = self.nodes.iter().filter(|node| node.is_primary()).count();
            node.run::<String>("CLUSTER INFO").contains("cluster_state:ok")
                && list.matches(" connected").count() == self.nodes.len()
                && list.matches("master").count() == primaries
                && !list.contains("fail")
        };
        until("the cluster is whole", || self.nodes.iter().all(is_whole));
    }

    pub fn slot(&self, key: &str) -> u16 {
        self.nodes[0].run(&format!("CLUSTER KEYSLOT {key}"))
    }

    /// Starts to move a slot from one node to another.
    pub fn begin_move(&self, slot: u16, from: usize, to: usize) {
        let (from, to) = (&self.nodes[from], &self.nodes[to]);
        to.run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
        from.run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    }

    pub fn move_keys(&self, slot: u16, from: usize, to: usize) {
        let (from, port) = (&self.nodes[from], self.nodes[to].port);
        for key in from.run::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 10000")) {
            from.run::<()>(&format!("MIGRATE 127.0.0.1 {port} {key} 0 30000"));
        }
    }

    pub fn end_move(&self, slot: u16, from: usize, to: usize) {
        for at in [to, from] {
            self.nodes[at]
                .run::<()>(&format!("CLUSTER SETSLOT {slot} NODE {}", id(&self.nodes[to])));
        }
    }
}

pub fn add_slots(node: &Server, slots: Range<usize>) {
    let mut command = redis::cmd("CLUSTER");
    command.arg("ADDSLOTS").arg(slots.collect::<Vec<_>>()).exec(&mut node.connect()).unwrap();
}

pub fn id(node: &Server) -> String {
    node.run("CLUSTER MYID")
}

/// A node, and the port of its bus.
pub fn node() -> (Server, u16) {
    let options = "--cluster-enabled yes --cluster-node-timeout 1500 \
                   --cluster-replica-validity-factor 0 --repl-diskless-sync-delay 0";
    let start = |options: &str| Server::start(&options.split(' ').collect::<Vec<_>>());
    if is_before([7, 0, 0]) {
        let node = start(options);
        let bus = node.port + 10_000;
        return (node, bus);
    }
    let node = start(&format!("{options} --cluster-port 0"));
    let bus = node.bus_port();
    (node, bus)
}
