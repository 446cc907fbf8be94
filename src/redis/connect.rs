//! The calls that turn [`Options`] into a connected [`NearCache`].

use std::fmt::Display;
use std::time::Duration;

use redis::Client;

use super::cached::Cached;
use super::connector::Connector;
use super::error::Error;
use super::key::Key;
use super::near::NearCache;
use super::options::Options;
use crate::Builder;

impl NearCache {
    /// Connects to `redis://[USER:PASSWORD@]HOST[:PORT][/DB]`, `rediss://…` or `unix://PATH`: a
    /// primary, or any node of a cluster. The connections run on the current tokio runtime.
    /// [`Options`] has other ways to connect.
    ///
    /// A copy ends with the builder's lifetime or the key's on the server, whichever is shorter.
    pub async fn connect(
        url: impl AsRef<str>,
        builder: Builder<Key, Cached>,
    ) -> Result<Self, Error> {
        Options::new().connect(url, builder).await
    }

    /// Like [`connect`](Self::connect), with this [`timeout`](Options::timeout).
    pub async fn connect_with_timeout(
        url: impl AsRef<str>,
        builder: Builder<Key, Cached>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        Options::new().timeout(timeout).connect(url, builder).await
    }
}

impl Options {
    /// [`NearCache::connect`] with these options.
    pub async fn connect(
        self,
        url: impl AsRef<str>,
        builder: Builder<Key, Cached>,
    ) -> Result<NearCache, Error> {
        NearCache::open(Connector::for_url(url.as_ref())?, self, builder).await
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
        NearCache::open(Connector::new(client), self, builder).await
    }
}
