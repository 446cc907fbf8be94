//! A user with the permissions that the manual lists, and no others.

use redis::Value;

use crate::nodes::Cluster;
use crate::server::Server;
use crate::{TIMEOUT, builder, impatiently, text};

/// The rules in the rows of the manual's table that begin with these words.
pub fn rules(rows: &[&str]) -> String {
    let rule = |row: &&str| {
        let mut lines = include_str!("../../docs/redis-production.md").lines();
        let line = lines.find(|line| line.starts_with(&format!("| {row}"))).unwrap();
        line.split('`').nth(1).unwrap().replace('\\', "")
    };
    rows.iter().map(rule).collect::<Vec<_>>().join(" ")
}

async fn nothing_is_denied(servers: &[Server], row: &str, path: &str) {
    let rules = rules(&["Connecting", "Reads", "Writes", row]);
    servers.iter().for_each(|it| it.run(&format!("ACL SETUSER app on >sesame ~app:* {rules}")));
    let url = format!("redis://app:sesame@127.0.0.1:{}{path}", servers[0].port);
    let near = impatiently().connect(url, builder()).await.unwrap();
    near.set("app:a", "1").await.unwrap();
    assert_eq!(tokio::join!(text(&near, "app:a"), text(&near, "app:b")), (Some("1".into()), None));
    assert_eq!(near.get_or_insert_with("app:c", Some(TIMEOUT), async { "2" }).await.unwrap(), "2");
    assert!(near.remove("app:a").await.unwrap());
    tokio::time::sleep(TIMEOUT).await;
    for server in servers {
        assert_eq!(server.run::<Vec<Value>>("ACL LOG"), []);
    }
}

#[tokio::test]
async fn the_manuals_rules_are_enough_for_a_database() {
    nothing_is_denied(&[Server::start(&[])], "A database", "/1").await;
}

#[tokio::test]
async fn the_manuals_rules_are_enough_for_a_cluster() {
    nothing_is_denied(&Cluster::start(false).nodes, "A cluster", "").await;
}
