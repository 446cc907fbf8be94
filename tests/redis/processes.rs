//! Four processes share keys while their servers are disturbed. `$CHECACHE_CALLS` is the least
//! number of calls that they make in all, by default a million.
//!
//! Each key has one writer, which gives it rising versions and logs when each was acknowledged.
//! A read is stale by the time from the first acknowledgement of a newer version to its own start.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Lines, Write, stdin};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, SystemTime};
use std::{env, fs};

use checache::Cache;
use checache::redis::{ErrorKind, NearCache, Options};

use crate::sentinels::SERVICE;
use crate::server::until;
use crate::{PATIENCE, eventually, text};

const PROCESSES: u64 = 4;
pub const KEYS: u64 = 1000;
const TIMEOUT: Duration = Duration::from_secs(2);

/// A key and a version, with a time in microseconds that all processes share.
type Times = HashMap<(u64, u64), u64>;

/// What the processes connect to, and what is done to it.
pub trait Servers {
    /// The test that uses it, which each process runs again.
    const TEST: &str;
    /// Whether the processes pause now and then, for disturbances that take seconds.
    const IS_PACED: bool;

    fn start() -> Self;
    /// One for a server or a cluster, and several for sentinels.
    fn urls(&self) -> Vec<String>;
    /// One round, after which the servers are whole again. It loses no acknowledged write.
    fn disturb(&mut self);
    /// What was done in all rounds.
    fn summary(&self) -> String;
    /// Each key's version.
    fn versions(&self) -> Vec<Option<u64>>;
}

/// Calls that fail do not count.
fn calls() -> u64 {
    env::var("CHECACHE_CALLS").map_or(1_000_000, |calls| calls.parse().unwrap())
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64
}

/// Version 0 is an absent key.
async fn version(near: &NearCache, key: u64) -> u64 {
    text(near, &key.to_string()).await.map_or(0, |text| text.parse().unwrap())
}

/// Returns when each write was acknowledged, when each version was last asked for and given, and
/// the number of calls. It goes on past its share until it is stopped.
async fn operate(near: &NearCache, me: u64, is_paced: bool) -> (Times, Times, u64) {
    let (mut written, mut seen, mut own) = (Times::new(), Times::new(), HashMap::new());
    let (mut random, mut done, mut next) = (fastrand::Rng::with_seed(me), 0, 0);
    let (mut answered, share) = (now(), calls() / PROCESSES);
    while done < share || done % 100 > 0 || !Path::new("stop").exists() {
        if done == share {
            fs::write(format!("done{me}"), "").unwrap();
        }
        if is_paced && done % 10 == 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let (key, start) = ((random.f64().powi(3) * KEYS as f64) as u64, now());
        let result = if key % PROCESSES == me && random.u8(..5) == 0 {
            next += 1;
            near.set(key.to_string(), next.to_string()).await.map(|()| {
                written.insert((key, next), now());
                own.insert(key, next);
            })
        } else {
            near.get(key.to_string()).await.map(|value| {
                let version =
                    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap());
                assert!(version >= own.get(&key).copied().unwrap_or(0), "lost its own write");
                seen.insert((key, version), start);
            })
        };
        match result {
            Ok(()) => (done, answered) = (done + 1, start),
            Err(error) => {
                let codes = ["LOADING", "CLUSTERDOWN", "NOREPLICAS"];
                let is_passing = codes.iter().any(|code| error.to_string().contains(code));
                assert!(error.kind() == ErrorKind::Connection || is_passing, "{error}");
                assert!(Duration::from_micros(start - answered) < PATIENCE, "{error}");
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
    }
    (written, seen, done)
}

/// What a child does. It talks to the test through its standard streams.
async fn work(urls: Vec<String>, me: u64, is_paced: bool) {
    let (options, builder) =
        (Options::new().timeout(TIMEOUT), Cache::builder().capacity(KEYS * 3 / 4));
    let near = match &urls[..] {
        [url] => options.connect(url, builder).await.unwrap(),
        sentinels => {
            let options = options.sentinels(sentinels.to_vec(), SERVICE);
            options.connect("redis://primary", builder).await.unwrap()
        }
    };
    println!("\n> started");
    let (written, seen, calls) = operate(&near, me, is_paced).await;
    fs::write(format!("stopped{me}"), "").unwrap();
    tokio::task::spawn_blocking(|| stdin().lines().next()).await.unwrap();

    // One round trip to each node brings in the invalidations that are on their way.
    let unread = || (0..100).map(|number| format!("unread{number}"));
    eventually("an answer", async || near.get_many(unread()).await.is_ok()).await;
    println!("> calls 0 0 {calls}");
    for key in 0..KEYS {
        println!("> final {key} {} 0", version(&near, key).await);
    }
    for (name, times) in [("written", written), ("seen", seen)] {
        times.iter().for_each(|((key, version), time)| println!("> {name} {key} {version} {time}"));
    }
    near.cache().maintain();
    println!("> hits 0 0 {}", near.stats().hits());
}

struct Worker {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Worker {
    fn start<S: Servers>(servers: &S, folder: &Path, number: u64) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([S::TEST, "--ignored", "--nocapture"]).current_dir(folder);
        command.env("CHECACHE_WORKER", format!("{number} {}", servers.urls().join(" ")));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "> started"));
        Self { child, lines }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Disturbs the servers until every process has made its calls, and then checks what they saw.
pub fn run<S: Servers>() {
    if let Ok(role) = env::var("CHECACHE_WORKER") {
        let (number, urls) = role.split_once(' ').unwrap();
        let urls = urls.split(' ').map(String::from).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        return runtime.block_on(work(urls, number.parse().unwrap(), S::IS_PACED));
    }
    let (mut servers, folder) = (S::start(), tempfile::tempdir().unwrap());
    let start = |number| Worker::start(&servers, folder.path(), number);
    let mut workers: Vec<_> = (0..PROCESSES).map(start).collect();
    let mut all_are = |what| {
        assert!(workers.iter_mut().all(|worker| worker.child.try_wait().unwrap().is_none()));
        (0..PROCESSES).all(|number| folder.path().join(format!("{what}{number}")).exists())
    };
    servers.disturb();
    while !all_are("done") {
        servers.disturb();
    }
    fs::write(folder.path().join("stop"), "").unwrap();
    until("the processes stop", || all_are("stopped"));

    let truth = servers.versions();
    let (mut written, mut seen) = (vec![Vec::new(); KEYS as usize], Vec::new());
    let (mut agreed, mut hits, mut calls) = (0, 0, 0);
    for worker in &mut workers {
        writeln!(worker.child.stdin.take().unwrap()).unwrap();
        for line in worker.lines.by_ref().map(Result::unwrap) {
            let &[">", name, key, version, time] = &*line.split(' ').collect::<Vec<_>>() else {
                continue;
            };
            let [key, version, time] = [key, version, time].map(|it| it.parse::<u64>().unwrap());
            match name {
                "final" => agreed += u64::from(truth[key as usize].unwrap_or(0) == version),
                "written" => written[key as usize].push((version, time)),
                "seen" => seen.push((key as usize, version, time)),
                "calls" => calls += time,
                _ => hits += time,
            }
        }
        assert!(worker.child.wait().unwrap().success());
    }
    assert_eq!(agreed, PROCESSES * KEYS);
    assert!(hits > calls / 4, "only {hits} hits");

    written.iter_mut().for_each(|versions| versions.sort_unstable());
    let staleness = seen.iter().filter_map(|&(key, version, time)| {
        let newer = written[key].partition_point(|&(other, _)| other <= version);
        time.checked_sub(written[key].get(newer)?.1)
    });
    let worst = Duration::from_micros(staleness.max().unwrap_or(0));
    let writes: usize = written.iter().map(Vec::len).sum();
    println!("{}: {calls} calls, {writes} writes, {hits} hits, {}", S::TEST, servers.summary());
    println!("A stale value was seen for {worst:?} at worst.");
    assert!(worst < TIMEOUT);
}
