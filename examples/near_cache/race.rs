//! Three kinds of client make the same calls in turns, each kind to servers of its own.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use checache::redis::NearCache;
use clap::value_parser;
use redis::aio::MultiplexedConnection;
use redis::caching::CacheConfig;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncCommands, AsyncConnectionConfig, IntoConnectionInfo};
use tokio::task::JoinSet;

use crate::nodes::Cluster;
use crate::server::Server;
use crate::workload::{Call, VALUE, Workload, key, total};

const ROUNDS: u64 = 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    workload: Workload,
    /// Entries in each client's cache
    #[arg(long, default_value = "10000")]
    capacity: NonZeroUsize,
    /// Tasks that share each client
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u64).range(1..))]
    tasks: u64,
    /// Calls that are measured for each kind of client. As many warm the caches first
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(10_000..))]
    calls: u64,
    /// Give each kind of client a cluster of three primaries, and race only the plain one
    #[arg(long)]
    cluster: bool,
}

#[derive(Clone)]
enum Client {
    Theirs(MultiplexedConnection),
    TheirsForCluster(ClusterConnection),
    Ours(NearCache),
}

impl Client {
    /// Returns the number of reads.
    async fn make(mut self, calls: Vec<Call>) -> Result<u64> {
        let mut reads = 0;
        for call in &calls {
            let length = match (&mut self, call) {
                (Self::Theirs(it), Call::Read(key)) => it.get::<_, Vec<u8>>(key).await?.len(),
                (Self::TheirsForCluster(it), Call::Read(key)) => {
                    it.get::<_, Vec<u8>>(key).await?.len()
                }
                (Self::Ours(it), Call::Read(key)) => it.get(key).await?.map_or(0, |it| it.len()),
                (Self::Theirs(it), Call::Write(key)) => {
                    it.set::<_, _, ()>(key, &VALUE[..]).await?;
                    continue;
                }
                (Self::TheirsForCluster(it), Call::Write(key)) => {
                    it.set::<_, _, ()>(key, &VALUE[..]).await?;
                    continue;
                }
                (Self::Ours(it), Call::Write(key)) => {
                    it.set(key, VALUE).await?;
                    continue;
                }
            };
            ensure!(length == VALUE.len(), "a value of {length} bytes");
            reads += 1;
        }
        Ok(reads)
    }
}

struct Runner {
    name: &'static str,
    servers: Vec<Server>,
    clients: Vec<Client>,
    reads: u64,
    time: Duration,
}

impl Runner {
    fn new(name: &'static str, servers: Vec<Server>, clients: Vec<Client>) -> Self {
        Self { name, servers, clients, reads: 0, time: Duration::ZERO }
    }

    async fn round(&mut self, args: &Args, round: u64) -> Result<()> {
        let tasks = args.tasks * self.clients.len() as u64;
        let mut running = JoinSet::new();
        for (task, client) in (0..tasks).zip(self.clients.iter().cycle()) {
            let calls = args.workload.calls(round * tasks + task)?;
            let count = args.calls.div_ceil(ROUNDS * tasks) as usize;
            running.spawn(client.clone().make(calls.take(count).collect()));
        }
        // The runtime has one thread, so no task has begun.
        let start = Instant::now();
        self.reads += running.join_all().await.into_iter().sum::<Result<u64>>()?;
        self.time += start.elapsed();
        Ok(())
    }
}

fn filled(args: &Args) -> Result<Vec<Server>> {
    let keys = (1..=args.workload.keys).map(key);
    if args.cluster {
        let (servers, mut commands) = (Cluster::start(false).nodes, redis::cluster::cluster_pipe());
        keys.for_each(|key| _ = commands.set(key, &VALUE[..]));
        commands.exec(&mut ClusterClient::new([servers[0].url()])?.get_connection()?)?;
        return Ok(servers);
    }
    let (server, mut commands) = (Server::start(&[]), redis::pipe());
    keys.for_each(|key| _ = commands.set(key, &VALUE[..]));
    commands.exec(&mut server.connect())?;
    Ok(vec![server])
}

/// The crate's client, on sockets that are set up as ours are.
async fn theirs(name: &'static str, args: &Args, config: AsyncConnectionConfig) -> Result<Runner> {
    let servers = filled(args)?;
    let info = format!("{}?protocol=resp3", servers[0].url()).into_connection_info()?;
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    let (client, mut clients) = (redis::Client::open(info.set_tcp_settings(tcp))?, Vec::new());
    for _ in 0..args.workload.clients {
        let connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        clients.push(Client::Theirs(connection));
    }
    Ok(Runner::new(name, servers, clients))
}

async fn theirs_for_cluster(args: &Args) -> Result<Runner> {
    let (servers, mut clients) = (filled(args)?, Vec::new());
    let tcp = TcpSettings::default().set_nodelay(true);
    let client = ClusterClient::builder([servers[0].url()]).tcp_settings(tcp).build()?;
    for _ in 0..args.workload.clients {
        clients.push(Client::TheirsForCluster(client.get_async_connection().await?));
    }
    Ok(Runner::new("plain cluster client", servers, clients))
}

pub async fn run(args: Args) -> Result<()> {
    let plain = AsyncConnectionConfig::new().set_response_timeout(Some(Duration::from_secs(2)));
    let cached = plain.clone().set_cache_config(CacheConfig::new().set_size(args.capacity));
    let mut runners = if args.cluster {
        vec![theirs_for_cluster(&args).await?]
    } else {
        let plain = theirs("plain client", &args, plain).await?;
        vec![plain, theirs("redis crate's cache", &args, cached).await?]
    };
    let servers = filled(&args)?;
    let caches = args.workload.near_caches(&servers[0], args.capacity.get() as u64).await?;
    runners.push(Runner::new(
        "NearCache",
        servers,
        caches.iter().cloned().map(Client::Ours).collect(),
    ));

    for runner in &mut runners[1..] {
        for round in ROUNDS..2 * ROUNDS {
            runner.round(&args, round).await?;
        }
        (runner.reads, runner.time) = (0, Duration::ZERO);
    }
    runners
        .iter()
        .flat_map(|runner| &runner.servers)
        .for_each(|server| server.run("CONFIG RESETSTAT"));
    let model = || {
        [
            total(&caches, |stats| stats.predicted_requests() as f64),
            total(&caches, |stats| stats.predicted_hits()),
            total(&caches, |stats| stats.achieved_hits() as f64),
        ]
    };
    let before = model();
    for round in 0..ROUNDS {
        for runner in &mut runners {
            runner.round(&args, round).await?;
        }
    }

    println!("{:20} {:>9} {:>6} {:>9} {:>9}", "", "reads/s", "ratio", "requests", "commands");
    let speed = |runner: &Runner| runner.reads as f64 / runner.time.as_secs_f64();
    for runner @ Runner { name, servers, reads, .. } in &runners {
        let calls = |commands: &[&str]| {
            let on = |server: &Server| commands.iter().map(|it| server.calls(it)).sum::<u64>();
            servers.iter().map(on).sum::<u64>() as f64 * 100.0 / *reads as f64
        };
        // A cache asks for the time to live of each key that it reads, in a batch or not.
        let requests = calls(&["get"]).max(calls(&["pttl"])) + calls(&["set", "ping"]);
        let commands = calls(&[
            "get",
            "mget",
            "pttl",
            "set",
            "ping",
            "hello",
            "cluster|nodes",
            "cluster|slots",
        ]);
        let (speed, ratio) = (speed(runner), speed(runner) / speed(&runners[0]));
        println!("{name:20} {speed:9.0} {ratio:6.2} {requests:9.1} {commands:9.1}");
    }
    println!("Requests (keys read or written, and pings) and commands are per 100 reads.");

    let after = model();
    let [requests, predicted, achieved] = [0, 1, 2].map(|at| after[at] - before[at]);
    ensure!(requests > 0.0, "the caches predicted nothing: make more calls");
    let [predicted, achieved] = [predicted, achieved].map(|hits| 100.0 * hits / requests);
    println!(
        "Hit ratio over {requests} reads: {predicted:.2}% predicted, {achieved:.2}% achieved."
    );
    Ok(())
}
