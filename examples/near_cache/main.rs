//! Measures the near cache against a server that it starts on loopback. See `docs/redis.md`.
//!
//! ```text
//! cargo run --release --features redis-example --example near_cache -- race
//! cargo run --release --features redis-example --example near_cache -- tiers
//! ```

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/redis/nodes.rs"]
mod nodes;
mod race;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/redis/server.rs"]
mod server;
mod tiers;
mod workload;

use clap::Parser;

/// Measures the near cache against a valkey-server or redis-server of its own
#[derive(Parser)]
enum Command {
    /// Race it against the plain client and the redis crate's own cache
    Race(race::Args),
    /// Predict what reaches the server and the database, and measure both
    Tiers(tiers::Args),
}

// One thread, which leaves the other cores to the server.
#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Race(args) => race::run(args).await,
        Command::Tiers(args) => tiers::run(args).await,
    }
}
