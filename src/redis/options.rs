//! The choices that are made before connecting.

use std::fmt::Display;
use std::time::Duration;

use redis::Client;

use super::cached::Cached;
use super::connector::Connector;
use super::error::{Error, ErrorKind};
use super::key::Key;
use super::near::NearCache;
use crate::Builder;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(10);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// Configures how a [`NearCache`] uses its servers.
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
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The options of [`NearCache::connect`].
    pub fn new() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            prefixes: Vec::new(),
            allows_replica: false,
            loads_in_outage: false,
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

    /// [`NearCache::connect`] with these options.
    pub async fn connect(
        self,
        url: impl AsRef<str>,
        builder: Builder<Key, Cached>,
    ) -> Result<NearCache, Error> {
        self.open(Connector::for_url(url.as_ref())?, builder).await
    }

    /// Like [`connect`](Self::connect), but asks `client` each time that it connects: for the
    /// address, the credentials and the certificates of that moment. It has one timeout to answer,
    /// and its error counts as an outage.
    ///
    /// In a cluster it names any node. The other nodes get the same settings at their own addresses.
    ///
    /// ```no_run
    /// use checache::{Cache, redis::Options};
    /// use redis::{Client, IntoConnectionInfo};
    ///
    /// # async fn current_token() -> String { String::new() }
    /// # async fn run() -> Result<(), checache::redis::Error> {
    /// let client = || async {
    ///     let info = "redis://app@127.0.0.1".into_connection_info()?;
    ///     let login = info.redis_settings().clone().set_password(current_token().await);
    ///     Client::open(info.set_redis_settings(login))
    /// };
    /// let near = Options::new().connect_with(client, Cache::builder().capacity(10_000)).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn connect_with<F, E>(
        self,
        client: impl Fn() -> F + Send + Sync + 'static,
        builder: Builder<Key, Cached>,
    ) -> Result<NearCache, Error>
    where
        F: Future<Output = Result<Client, E>> + Send + 'static,
        E: Display,
    {
        self.open(Connector::new(client), builder).await
    }

    pub(super) fn tracks(&self, key: &[u8]) -> bool {
        self.prefixes.is_empty() || self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    async fn open(
        self,
        connector: Connector,
        builder: Builder<Key, Cached>,
    ) -> Result<NearCache, Error> {
        let timeout = self.timeout;
        if !(SHORTEST_TIMEOUT..=LONGEST_TIMEOUT).contains(&timeout) {
            let message = format!("the timeout must be from 10 ms to an hour, not {timeout:?}");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        NearCache::open(connector, self, builder).await
    }
}
