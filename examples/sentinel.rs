//! A near cache under Sentinel. It starts a primary, a replica and three sentinels on loopback, and
//! has them switch.
//!
//! ```text
//! cargo run --features redis-example --example sentinel
//! ```

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/redis/sentinels.rs"]
mod sentinels;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/redis/server.rs"]
mod server;

use anyhow::ensure;
use checache::Cache;
use checache::redis::Options;
use sentinels::{SERVICE, Sentinels};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let group = Sentinels::start(1);
    // The URL holds the primary's settings, such as a password. The sentinels give the host.
    let near = Options::new()
        .sentinels(group.urls(), SERVICE)
        .connect("redis://primary", Cache::builder().capacity(10_000))
        .await?;

    let old = group.primary_after(None);
    group.servers[old].run::<()>("SET greeting hello");
    println!("From port {}: {:?}", group.servers[old].port, near.get("greeting").await?);

    group.switch(0);
    let new = &group.servers[group.primary_after(Some(old))];
    new.run::<()>("SET greeting goodbye");
    // No value is stale for longer than the timeout.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    let greeting = near.get("greeting").await?;
    println!("From port {}: {greeting:?}", new.port);
    ensure!(greeting.is_some_and(|it| it == "goodbye"), "the switch was missed");
    Ok(())
}
