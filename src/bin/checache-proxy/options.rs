//! The flags.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use checache::{Objective, Policy};
use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use http::HeaderValue;

use super::limits::Limits;
use super::origin::Origin;
use super::site::Site;
use super::values::{addresses, duration, is_host};

/// A caching reverse proxy for HTTP/1.1. An address is HOST:PORT, or a port on loopback.
/// A time is seconds, or has a unit: 500ms, 90s, 5m, 2h or 1d.
#[derive(Parser)]
#[command(name = "checache-proxy", version)]
pub struct Options {
    /// Where to accept requests
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
    /// The origin server: an address, or https://HOST with or without a port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8000")]
    pub upstream: Origin,
    /// The Host for the origin, in place of the client's
    #[arg(long, value_name = "HOST", value_parser = host)]
    pub upstream_host: Option<HeaderValue>,
    /// How often to resolve the origin's name again
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub resolve_every: Duration,
    /// Pass on X-Forwarded-Proto and its like, because only an edge server can connect
    #[arg(long)]
    pub trust_forwarded: bool,
    /// The most bytes to store: a number, or with a unit such as 64MiB
    #[arg(long, value_name = "BYTES", default_value = "256MiB")]
    pub capacity: ByteSize,
    /// Keep the objects in this directory, across restarts, and not in memory
    #[arg(long, value_name = "DIR")]
    pub store: Option<PathBuf>,
    /// A policy such as auto, lru or k-lru:2, or pingora-lru for Pingora's own
    #[arg(long, default_value = "auto", value_parser = choice)]
    pub policy: Choice,
    /// What a policy that tunes is to save at the origin. Balanced is both of the others
    #[arg(long, default_value = "balanced", ignore_case = true, value_parser = objective())]
    pub objective: Objective,
    /// What storing an object costs, as a multiple of what missing it does
    #[arg(long, value_name = "COST", default_value = "0", allow_negative_numbers = true)]
    pub write_cost: f64,
    /// Where to serve /metrics and /health
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9464", value_parser = address)]
    pub metrics: SocketAddr,
    /// Speak TLS to clients, with this certificate chain in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<String>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<String>,
    /// Trust these authorities for the origin, in PEM, and not the system's
    #[arg(long, value_name = "FILE")]
    pub upstream_ca: Option<String>,
    /// Accept PURGE, from loopback only. A final * purges every path that starts alike
    #[arg(long)]
    pub purge: bool,
    /// Append each request to this file in the combined log format; - is standard output
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<PathBuf>,
    /// Add the host, the cache status and the duration to the access log
    #[arg(long, requires = "access_log")]
    pub access_log_extended: bool,
    /// Stop after this long
    #[arg(long, value_name = "N")]
    pub seconds: Option<u64>,
    #[command(flatten)]
    pub site: Site,
    #[command(flatten)]
    pub limits: Limits,
}

#[derive(Clone, Copy)]
pub enum Choice {
    Ours(Policy),
    PingoraLru,
}

fn choice(text: &str) -> Result<Choice> {
    Ok(if text == "pingora-lru" { Choice::PingoraLru } else { Choice::Ours(text.parse()?) })
}

fn objective() -> impl TypedValueParser<Value = Objective> {
    PossibleValuesParser::new(["balanced", "bytes", "requests"])
        .try_map(|name| name.parse::<Objective>())
}

fn host(text: &str) -> Result<HeaderValue> {
    ensure!(is_host(text.as_bytes()), "expected HOST or HOST:PORT");
    Ok(text.parse()?)
}

fn address(text: &str) -> Result<SocketAddr> {
    Ok(addresses(text)?[0])
}
