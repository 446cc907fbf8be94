//! A primary, its replicas and three sentinels on loopback.

use std::collections::HashMap;

use crate::server::{Server, until};

pub const SERVICE: &str = "cache";

pub struct Sentinels {
    pub servers: Vec<Server>,
    pub sentinels: Vec<Server>,
}

impl Sentinels {
    pub fn start(replicas: usize) -> Self {
        let primary = Server::start(&[]);
        let mut servers: Vec<_> = (0..replicas).map(|_| primary.replica()).collect();
        let lines = [
            "--sentinel",
            &format!("sentinel monitor {SERVICE} 127.0.0.1 {} 2", primary.port),
            // A sentinel may take a second to reconnect to a new primary, which must not seem down.
            &format!("sentinel down-after-milliseconds {SERVICE} 2500"),
            &format!("sentinel failover-timeout {SERVICE} 3000"),
        ];
        servers.push(primary);
        let this = Self { servers, sentinels: (0..3).map(|_| Server::start(&lines)).collect() };
        until("the sentinels know all", || {
            let known = |it| (field(it, "num-other-sentinels"), field(it, "num-slaves"));
            this.sentinels.iter().all(|it| known(it) == ("2".into(), replicas.to_string()))
        });
        this
    }

    pub fn urls(&self) -> Vec<String> {
        self.sentinels.iter().map(Server::url).collect()
    }

    /// The place of the primary among the servers, once the sentinels agree that it is not `old`.
    pub fn primary_after(&self, old: Option<usize>) -> usize {
        let named = |sentinel| {
            let port = field(sentinel, "port");
            self.servers.iter().position(|server| server.port.to_string() == port)
        };
        let mut primary = None;
        until("the sentinels agree", || {
            primary = named(&self.sentinels[0]);
            primary != old && self.sentinels.iter().all(|sentinel| named(sentinel) == primary)
        });
        primary.unwrap()
    }

    /// Has a replica promoted while the primary stays up. The sentinel in place `leader` leads.
    pub fn switch(&self, leader: usize) {
        let mut command = redis::cmd("SENTINEL");
        command.arg("FAILOVER").arg(SERVICE);
        until("a failover begins", || command.exec(&mut self.sentinels[leader].connect()).is_ok());
    }
}

fn field(sentinel: &Server, name: &str) -> String {
    sentinel.run::<HashMap<String, String>>(&format!("SENTINEL MASTER {SERVICE}"))[name].clone()
}
