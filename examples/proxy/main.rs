//! A caching reverse proxy on Pingora whose admission tunes itself. See `docs/proxy.md`.
//!
//! ```text
//! cargo run --example proxy --features proxy-example -- --upstream 127.0.0.1:8000
//! ```

mod rules;
mod service;
mod store;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::process::{self, ExitCode};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use checache::pingora::Manager;
use checache::{Engine, Policy};
use clap::Parser;
use pingora_cache::eviction::simple_lru;
use pingora_core::server::Server;
use pingora_core::server::configuration::ServerConf;

use service::{Evictor, Proxy};

/// A caching reverse proxy for HTTP/1.1. An address is HOST:PORT, or a port on loopback.
#[derive(Parser)]
struct Options {
    /// Where to accept requests
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    listen: SocketAddr,
    /// The origin server
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8000", value_parser = address)]
    upstream: SocketAddr,
    /// The most bytes to store: a number, or with a unit such as 64MiB
    #[arg(long, value_name = "BYTES", default_value = "256MiB")]
    capacity: ByteSize,
    /// A policy such as auto, lru or k-lru:2, or pingora-lru for Pingora's own
    #[arg(long, default_value = "auto", value_parser = choice)]
    policy: Choice,
    /// Where to serve /metrics
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9464", value_parser = address)]
    metrics: SocketAddr,
    /// Stop after this long
    #[arg(long, value_name = "N")]
    seconds: Option<u64>,
}

#[derive(Clone, Copy)]
enum Choice {
    Ours(Policy),
    PingoraLru,
}

fn choice(text: &str) -> Result<Choice> {
    Ok(if text == "pingora-lru" { Choice::PingoraLru } else { Choice::Ours(text.parse()?) })
}

fn address(text: &str) -> Result<SocketAddr> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text
        .to_socket_addrs()
        .and_then(|mut all| all.next().ok_or(std::io::ErrorKind::NotFound.into()));
    found.map_err(|error| anyhow!("expected PORT or HOST:PORT ({error})"))
}

fn run(options: Options) -> Result<()> {
    // Pingora would retry a taken port for half a minute, and then panic.
    let listen = TcpListener::bind(options.listen)
        .and_then(|probe| probe.local_addr())
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    ensure!(listen != options.upstream, "--upstream {listen} is the proxy itself");
    ensure!(listen != options.metrics, "--listen and --metrics are both {listen}");
    let metrics = checache::serve_metrics(options.metrics)?.local_addr();

    let capacity = options.capacity.as_u64();
    let evictor = match options.policy {
        Choice::Ours(policy) => {
            let engine =
                Engine::builder().capacity(capacity).policy(policy).name("proxy").build()?;
            Evictor::Ours(forever(Manager::new(engine)))
        }
        Choice::PingoraLru => {
            Evictor::Pingora(forever(simple_lru::Manager::new(capacity as usize)))
        }
    };
    let proxy = Proxy::new(options.upstream, capacity as usize, evictor);

    let conf = ServerConf {
        threads: thread::available_parallelism().map_or(1, usize::from),
        grace_period_seconds: Some(0),
        graceful_shutdown_timeout_seconds: Some(1),
        ..ServerConf::default()
    };
    let mut server = Server::new_with_opt_and_conf(None, conf);
    server.bootstrap();
    let mut service = pingora_proxy::http_proxy_service(&server.configuration, proxy);
    service.add_tcp(&listen.to_string());
    server.add_service(service);

    if let Some(seconds) = options.seconds {
        thread::spawn(move || {
            thread::sleep(Duration::from_secs(seconds));
            process::exit(0);
        });
    }
    println!("proxy    http://{listen} -> http://{}", options.upstream);
    println!("metrics  http://{metrics}/metrics");
    server.run_forever()
}

/// Pingora takes the parts of its cache as `&'static`.
fn forever<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn main() -> ExitCode {
    env_logger::init();
    match run(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
