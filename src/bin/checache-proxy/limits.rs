//! The bounds on what clients and the origin can make the proxy spend.

use std::sync::LazyLock;
use std::time::Duration;

use bytesize::ByteSize;
use metrics::{Counter, counter, describe_counter};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::alarm;
use super::values::{bytes, duration};

/// The client's socket, the origin's, a stored file and a draft.
const DESCRIPTORS_PER_CONNECTION: u64 = 4;
/// For the listeners, the log, the runtimes and idle connections to the origin.
const SPARE_DESCRIPTORS: u64 = 256;

#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// How long a connection may wait for its next request
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub idle_timeout: Duration,
    /// How long a request's header, or a TLS handshake, may take
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub header_timeout: Duration,
    /// How long a client may stall, or lag behind --min-rate, when it sends or reads a body
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub client_timeout: Duration,
    /// The bytes a second that clients, and fetches into the store, must keep up
    #[arg(long, value_name = "BYTES", default_value = "1KiB", value_parser = bytes)]
    pub min_rate: ByteSize,
    /// How long connecting to the origin may take, with TLS
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    pub connect_timeout: Duration,
    /// How long the origin may be silent. Its whole header may take twice that
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub origin_timeout: Duration,
    /// How long a request waits for another's fetch of the same object
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = duration)]
    pub lock_timeout: Duration,
    /// The most clients' connections. A new one then replaces the longest idle
    #[arg(long, value_name = "N", default_value = "4096", value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// The most fetches at once that no client waits for
    #[arg(long, value_name = "N", default_value = "64")]
    pub max_background: u32,
    /// The largest header of a request
    #[arg(long, value_name = "BYTES", default_value = "64KiB", value_parser = bytes)]
    pub max_header_size: ByteSize,
    /// The largest body of a request
    #[arg(long, value_name = "BYTES", default_value = "1GiB", value_parser = bytes)]
    pub max_request_size: ByteSize,
    /// The largest body to store [default: the capacity]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    pub max_object_size: Option<ByteSize>,
    /// The most bytes, beside the capacity, that are being stored, or evicted but still being sent
    /// [default: the capacity]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    pub max_in_flight: Option<ByteSize>,
}

impl Limits {
    /// The time that these bytes take at the lowest rate.
    pub fn time_for(&self, bytes: usize) -> Duration {
        let seconds = bytes as f64 / self.min_rate.as_u64() as f64;
        Duration::from_secs_f64(seconds.min(u32::MAX.into()))
    }

    /// Raises the limit on descriptors as far as the system allows, and fits the connections to it.
    pub fn claim_descriptors(&mut self) {
        let spare = SPARE_DESCRIPTORS + DESCRIPTORS_PER_CONNECTION * u64::from(self.max_background);
        let needed = spare + DESCRIPTORS_PER_CONNECTION * u64::from(self.max_connections);
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        // Some systems report no maximum, and yet refuse to set none.
        let wanted = current.map(|current| maximum.unwrap_or(needed).max(current));
        _ = setrlimit(Resource::Nofile, Rlimit { current: wanted, maximum });
        if let Some(granted) = getrlimit(Resource::Nofile).current.filter(|&it| it < needed) {
            let usable = granted - spare.min(granted / 2);
            let fitting = (usable / DESCRIPTORS_PER_CONNECTION).max(1) as u32;
            self.max_connections = self.max_connections.min(fitting);
            alarm::warn(format_args!(
                "the system allows {granted} open files and --max-connections needs {needed}, so \
                 it is {}",
                self.max_connections
            ));
        }
    }
}

/// How often each [`Limit`] was reached.
pub static HITS: LazyLock<[Counter; Limit::FLAGS.len()]> = LazyLock::new(|| {
    describe_counter!("proxy_limit_hits_total", "Times that a limit was reached, by its flag.");
    Limit::FLAGS.map(|flag| counter!("proxy_limit_hits_total", "limit" => flag))
});

/// What can be hit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    IdleTimeout,
    HeaderTimeout,
    ClientTimeout,
    MinRate,
    ConnectTimeout,
    OriginTimeout,
    LockTimeout,
    Connections,
    Background,
    HeaderSize,
    RequestSize,
    ObjectSize,
    InFlight,
}

impl Limit {
    /// The name of each one's flag, in the order of the variants.
    const FLAGS: [&str; 13] = [
        "idle-timeout",
        "header-timeout",
        "client-timeout",
        "min-rate",
        "connect-timeout",
        "origin-timeout",
        "lock-timeout",
        "max-connections",
        "max-background",
        "max-header-size",
        "max-request-size",
        "max-object-size",
        "max-in-flight",
    ];

    /// Counts it, and returns the cause in words.
    pub fn hit(self) -> String {
        HITS[self as usize].increment(1);
        format!("--{} was reached", Self::FLAGS[self as usize])
    }
}
