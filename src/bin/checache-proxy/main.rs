//! A caching reverse proxy on Pingora whose admission tunes itself. See `docs/proxy.md`.
//!
//! `examples/proxy` includes this as a module, so paths here start at `super`, never at `crate`.
//!
//! A file imports only from those in the groups above its own.

mod alarm;
mod dated;
mod forwarding;
mod gathered;
mod meters;
mod tls;
mod values;

mod limits;
mod site;

mod origin;
mod store;
mod variants;
mod watch;

mod access_log;
mod connection;
mod lock;
mod options;
mod outage;

mod health;
mod intake;

mod lifetime;

mod exchange;
mod purge;

mod service;

use std::io;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::{Arc, LazyLock};
use std::thread;

use anyhow::{Context, Result, ensure};
use checache::Engine;
use checache::pingora::Manager;
use clap::Parser;
use pingora_cache::eviction::simple_lru;
use pingora_core::server::Server;
use pingora_core::server::configuration::ServerConf;
use pingora_core::services::listening::Service;
use tokio::net::TcpSocket;

use access_log::AccessLog;
use forwarding::Forwarding;
use lifetime::Lifetime;
use lock::Lock;
use options::{Choice, Options};
use outage::Outage;
use purge::Purger;
use service::Proxy;
use store::{Evictor, Store};
use tls::Identity;
use watch::Watchdog;

/// Pingora allocates for each header, and glibc's allocator takes an eighth of the time for that.
#[global_allocator]
static HEAP: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn evictor(options: &Options) -> Result<Evictor> {
    let capacity = options.capacity.as_u64();
    let Choice::Ours(policy) = options.policy else {
        return Ok(Evictor::Pingora(simple_lru::Manager::new(capacity as usize)));
    };
    let engine = Engine::builder().capacity(capacity).policy(policy).name("proxy");
    let engine = engine.objective(options.objective).write_cost(options.write_cost);
    Ok(Evictor::Ours(Box::new(Manager::new(engine.build()?).with_independent_variants())))
}

/// Pingora would retry a taken port for half a minute, and then panic. This never listens, so no
/// client takes it for the proxy.
fn free_address(address: SocketAddr) -> io::Result<SocketAddr> {
    let probe = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    probe.set_reuseaddr(true)?;
    probe.bind(address)?;
    probe.local_addr()
}

fn run(mut options: Options) -> Result<()> {
    let lifetime = Lifetime::begin()?;
    let listen = free_address(options.listen)
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    ensure!(listen != options.upstream.address(), "--upstream {listen} is the proxy itself");
    ensure!(listen != options.metrics, "--listen and --metrics are both {listen}");
    let files = options.tls_cert.take().zip(options.tls_key.take());
    let identity = files.map(|(cert, key)| Identity::open(cert, key)).transpose()?.map(forever);
    let ca_file = options.upstream.authorities(options.upstream_ca.take())?;
    let open_log = |path| AccessLog::open(path, options.access_log_extended);
    let log = options.access_log.take().map(open_log).transpose()?.map(forever);
    let monitoring = checache::serve_metrics(options.metrics)?;
    LazyLock::force(&limits::HITS);
    // A request that has waited this long for another's validation has sat out most of the lock.
    let outage = forever(Outage::new(options.limits.lock_timeout / 2));
    health::serve(&monitoring, outage);

    options.limits.claim_descriptors();
    options.upstream.resolve_every(options.resolve_every);
    let (capacity, limits) = (options.capacity.as_u64() as usize, forever(options.limits));
    let store = forever(Store::open(
        capacity,
        limits,
        forever(evictor(&options)?),
        options.store.as_deref(),
    )?);
    let site = forever(options.site);
    let forwarding = forever(Forwarding {
        is_tls: identity.is_some(),
        is_trusting: options.trust_forwarded,
        host: options.upstream_host,
    });
    let proxy = Proxy {
        origin: options.upstream.clone(),
        store,
        lock: forever(Lock::new(limits.lock_timeout)),
        outage,
        limits,
        site,
        forwarding,
        log,
        purger: Purger { store, site, forwarding, is_enabled: options.purge },
    };

    let conf = ServerConf {
        threads: thread::available_parallelism().map_or(1, usize::from),
        // A request that makes the origin hang up would otherwise use up 16 idle connections.
        max_retries: 4,
        ca_file,
        // `lifetime` ends the process, as soon as the last request is done.
        grace_period_seconds: Some(u32::MAX.into()),
        ..ServerConf::default()
    };
    let mut server = Server::new_with_opt_and_conf(None, conf);
    server.bootstrap();
    let http = Arc::new(pingora_proxy::http_proxy(&server.configuration, proxy));
    let app = connection::App { http, watchdog: Watchdog::start(limits), identity };
    let mut service = Service::new("proxy".into(), app);
    service.add_tcp(&listen.to_string());
    server.add_service(service);

    let scheme = if identity.is_some() { "https" } else { "http" };
    println!("proxy    {scheme}://{listen} -> {}", options.upstream);
    println!("metrics  http://{}/metrics", monitoring.local_addr());
    lifetime.run(server, store, outage, options.seconds, || {
        for outcome in [log.map(AccessLog::reopen), identity.map(Identity::reread)] {
            if let Some(Err(error)) = outcome {
                alarm::warn(format_args!("{error:#}; what was open stays in use"));
            }
        }
    })
}

/// Pingora takes the parts of its cache as `&'static`.
fn forever<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

pub(crate) fn main() -> ExitCode {
    // Pingora logs an error for each request that fails. Only those of its listener are rare.
    let quiet = "off,pingora_core::services=error";
    env_logger::init_from_env(env_logger::Env::default().default_filter_or(quiet));
    match run(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
