//! A real server on loopback, which ends with its handle.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use redis::{Connection, FromRedisValue};
use tempfile::TempDir;

/// `$CHECACHE_SERVER`, or else `valkey-server` or `redis-server`.
static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    let has_valkey = || Command::new("valkey-server").arg("--version").output().is_ok();
    env::var("CHECACHE_SERVER")
        .unwrap_or_else(|_| if has_valkey() { "valkey-server" } else { "redis-server" }.into())
});
const MISSING: &str = "install valkey-server or redis-server, or set CHECACHE_SERVER";

/// Whether the servers of this run are older than that version.
pub fn is_before(version: [u32; 3]) -> bool {
    let output = Command::new(&*PROGRAM).arg("--version").output().expect(MISSING);
    let text = String::from_utf8(output.stdout).unwrap();
    let own = text.split(' ').find_map(|word| word.strip_prefix("v=")).unwrap();
    own.split('.').map(|part| part.parse::<u32>().unwrap()).lt(version)
}

/// Whether a near cache sends the servers of this run an `MGET`.
pub fn takes_batches() -> bool {
    !is_before([6, 2, 7])
}

/// Where the port of a cluster's bus stands among a server's options.
fn bus_option(options: &[String]) -> Option<usize> {
    options.iter().position(|option| option == "--cluster-port").map(|at| at + 1)
}

pub struct Server {
    pub port: u16,
    pub folder: TempDir,
    options: Vec<String>,
    child: Child,
}

impl Server {
    /// Starts a server with these options. If the first is `--sentinel`, the others are the lines
    /// of its configuration.
    pub fn start(options: &[&str]) -> Self {
        let mut options: Vec<_> = options.iter().map(|&option| option.to_owned()).collect();
        let folder = tempfile::tempdir().unwrap();
        // Another process may take the port between the probe and the server.
        for _ in 0..20 {
            let port = free_port();
            if let Some(at) = bus_option(&options) {
                options[at] = free_port().to_string();
            }
            if let Some(child) = launch(port, &folder, &options) {
                return Self { port, folder, options, child };
            }
        }
        panic!("the server did not start: {}", log(&folder));
    }

    /// Starts a server that expires a key only when it is asked for it.
    pub fn with_lazy_expiry() -> Self {
        let server = Self::start(if is_before([7, 0, 0]) {
            &[]
        } else {
            &["--enable-debug-command", "yes"]
        });
        server.run::<()>("DEBUG SET-ACTIVE-EXPIRE 0");
        server
    }

    /// Starts a replica of this server, and waits until it is in step.
    pub fn replica(&self) -> Self {
        self.run::<()>("CONFIG SET repl-diskless-sync-delay 0");
        let port = self.port.to_string();
        let replica =
            Self::start(&["--replicaof", "127.0.0.1", &port, "--repl-diskless-sync-delay", "0"]);
        until("the replica is in step", || replica.is_in_step_with(self));
        replica
    }

    pub fn is_in_step_with(&self, primary: &Self) -> bool {
        let written = primary.count("master_repl_offset:");
        self.run::<String>("INFO replication").contains("master_link_status:up")
            && self.count("master_port:") == u64::from(primary.port)
            && self.count("slave_repl_offset:") >= written
    }

    pub fn is_primary(&self) -> bool {
        self.run::<String>("INFO replication").contains("role:master")
    }

    /// Sends it a signal, such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        let line = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
    }

    /// The free port that took the place of the value of `--cluster-port`.
    pub fn bus_port(&self) -> u16 {
        self.options[bus_option(&self.options).unwrap()].parse().unwrap()
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    pub fn connect(&self) -> Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    /// Runs a command, split at spaces, as another client.
    #[track_caller]
    pub fn run<T: FromRedisValue>(&self, command: &str) -> T {
        let words: Vec<_> = command.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connect()).unwrap()
    }

    /// The whole number after `label` in the server's `INFO`, or 0.
    pub fn count(&self, label: &str) -> u64 {
        let info: String = self.run("INFO everything");
        let rest = info.split_once(&format!("\n{label}")).map_or("0", |(_, rest)| rest);
        rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
    }

    /// How often a command has run.
    pub fn calls(&self, command: &str) -> u64 {
        self.count(&format!("cmdstat_{command}:calls="))
    }

    /// How often a near cache has connected. Before 7.0 subcommands are not counted apart, but only
    /// its handshake sends `MULTI`.
    pub fn sessions(&self) -> u64 {
        self.calls(if is_before([7, 0, 0]) { "multi" } else { "client|tracking" })
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Starts it again on the same port, after [`kill`](Self::kill).
    pub fn revive(&mut self) {
        let child = (0..5).find_map(|_| launch(self.port, &self.folder, &self.options));
        self.child = child.unwrap_or_else(|| panic!("no restart: {}", log(&self.folder)));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "never: {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn url(port: u16) -> String {
    format!("redis://127.0.0.1:{port}")
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn log(folder: &TempDir) -> String {
    fs::read_to_string(folder.path().join("log")).unwrap_or_default()
}

/// The server, once its log says that it is ready. `None` if it ended before that.
fn launch(port: u16, folder: &TempDir, options: &[String]) -> Option<Child> {
    let mut command = Command::new(&*PROGRAM);
    if let Some((_, lines)) = options.split_first().filter(|(it, _)| *it == "--sentinel") {
        fs::write(folder.path().join("sentinel.conf"), lines.join("\n")).unwrap();
        command.args(["sentinel.conf", "--sentinel"]);
    } else {
        command.args(["--save", ""]).args(options);
    }
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string()]);
    let output = fs::File::create(folder.path().join("log")).unwrap();
    let mut child =
        command.current_dir(folder).stdin(Stdio::null()).stdout(output).spawn().expect(MISSING);
    for _ in 0..6000 {
        if ["Ready to accept", "+monitor"].iter().any(|words| log(folder).contains(words)) {
            return Some(child);
        }
        if child.try_wait().unwrap().is_some() {
            break;
        }
        thread::sleep(Duration::from_millis(5));
    }
    child.kill().unwrap();
    child.wait().unwrap();
    None
}
