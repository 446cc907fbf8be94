//! The choices that are made before connecting.

use std::time::Duration;

use redis::{ConnectionInfo, IntoConnectionInfo};

use super::error::{Error, ErrorKind};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(10);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// Configures how a [`NearCache`](super::NearCache) uses its servers.
///
/// ```no_run
/// use checache::{Cache, redis::Options};
///
/// # async fn run() -> Result<(), checache::redis::Error> {
/// let near = Options::new()
///     .track_prefix("user:")
///     .load_in_outage(true)
///     .connect("redis://127.0.0.1", Cache::builder().capacity(10_000))
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) timeout: Duration,
    /// None begins with another, which the server would refuse.
    pub(super) prefixes: Vec<Vec<u8>>,
    pub(super) allows_replica: bool,
    pub(super) loads_in_outage: bool,
    pub(super) sentinels: Option<SentinelOptions>,
}

#[derive(Clone, Debug)]
pub(super) struct SentinelOptions {
    /// An address that is not valid is reported on connecting.
    pub(super) addresses: Result<Vec<ConnectionInfo>, Error>,
    /// What the sentinels call the primary.
    pub(super) name: String,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The options of [`NearCache::connect`](super::NearCache::connect).
    pub fn new() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            prefixes: Vec::new(),
            allows_replica: false,
            loads_in_outage: false,
            sentinels: None,
        }
    }

    /// Limits each wait for a server, and how long its copies are served after it was last heard.
    /// From 10 ms to an hour. The default is 2 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Has the server announce every write to a key with this prefix, so that it need not remember
    /// which keys were read. Call it once for each prefix; `""` covers all keys. Keys with none of
    /// the prefixes are read from the server each time.
    pub fn track_prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        self.prefixes.retain(|other| !other.starts_with(prefix));
        if !self.prefixes.iter().any(|other| prefix.starts_with(other)) {
            self.prefixes.push(prefix.to_vec());
        }
        self
    }

    /// With `true`, the server may be a replica, while it reports that its link to its primary is
    /// up. Values are then older by the replica's lag. In a cluster only primaries are read.
    pub fn allow_replica(mut self, on: bool) -> Self {
        self.allows_replica = on;
        self
    }

    /// With `true`, a loader call runs its loader while the key's server is away, and connecting
    /// succeeds while it is down. Other loader calls get that value for one timeout from when the
    /// loader began, or until the server is back. Plain reads and writes still fail.
    pub fn load_in_outage(mut self, on: bool) -> Self {
        self.loads_in_outage = on;
        self
    }

    /// Has the sentinels at `addresses` say where the primary called `name` is, and follows each
    /// failover. An address is a URL or a [`ConnectionInfo`], with that sentinel's own password and
    /// certificates.
    ///
    /// What is given to [`connect`](Self::connect) or [`connect_with`](Self::connect_with) then
    /// holds the primary's settings: TLS, user, password and database. Its host and port are not
    /// used, and a replica is never read.
    ///
    /// ```no_run
    /// use checache::{Cache, redis::Options};
    ///
    /// # async fn run() -> Result<(), checache::redis::Error> {
    /// let near = Options::new()
    ///     .sentinels(["redis://127.0.0.1:26379", "redis://127.0.0.1:26380"], "mymaster")
    ///     .connect("redis://app:secret@primary/1", Cache::builder().capacity(10_000))
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn sentinels(
        mut self,
        addresses: impl IntoIterator<Item = impl IntoConnectionInfo>,
        name: impl Into<String>,
    ) -> Self {
        let parse = |(at, address): (usize, _)| {
            let why = match IntoConnectionInfo::into_connection_info(address) {
                Ok(info) if info.redis_settings().db() == 0 => return Ok(info),
                Ok(_) => "names a database, which belongs in the primary's URL".to_owned(),
                Err(error) => format!("is not a URL such as redis://127.0.0.1:26379 ({error})"),
            };
            let message = format!("the address of sentinel {} {why}", at + 1);
            Err(Error::new(ErrorKind::InvalidInput, message))
        };
        let addresses = addresses.into_iter().enumerate().map(parse).collect();
        self.sentinels = Some(SentinelOptions { addresses, name: name.into() });
        self
    }

    pub(super) fn tracks(&self, key: &[u8]) -> bool {
        self.prefixes.is_empty() || self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let timeout = self.timeout;
        if !(SHORTEST_TIMEOUT..=LONGEST_TIMEOUT).contains(&timeout) {
            let message = format!("the timeout must be from 10 ms to an hour, not {timeout:?}");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        Ok(())
    }
}
