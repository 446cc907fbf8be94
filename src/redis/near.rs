//! The public calls.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use redis::{Pipeline, Value};

use super::batch::Batcher;
use super::cached::{Cached, unexpected};
use super::connector::Connector;
use super::copies::Copies;
use super::error::{Error, ErrorKind};
use super::keeper::{self, Running};
use super::key::Key;
use super::link::Link;
use super::options::Options;
use super::reader::Reader;
use super::request;
use super::sentinels::Sentinels;
use crate::{Advice, Builder, Cache, Stats};

/// A [`Cache`] in front of a Valkey or Redis server, kept fresh by the server's invalidations.
///
/// - A process reads its own writes at once, and another's as soon as the invalidation arrives.
/// - No read returns a value that was replaced more than the timeout ago, or that has outlived its
///   time to live on the server.
/// - A flush or a lost connection drops that server's copies. It reconnects by itself, and until
///   then calls for that server's keys fail.
///
/// Clones share the cache and its connections, which close with the last of them.
#[derive(Clone)]
pub struct NearCache {
    pub(super) copies: Arc<Copies>,
    pub(super) link: Arc<Link>,
    pub(super) reader: Arc<Reader>,
    batcher: Arc<Batcher>,
    _keeper: Arc<Running>,
}

impl NearCache {
    pub(super) async fn open(
        connector: Connector,
        options: Options,
        builder: Builder<Key, Cached>,
    ) -> Result<Self, Error> {
        options.check()?;
        let connector = connector.with_sentinels(Sentinels::new(&options)?);
        let cache = builder.expire_within(Cached::time_left).build();
        let cache = cache.map_err(|error| Error::new(ErrorKind::InvalidInput, error))?;
        let copies = Arc::new(Copies::new(cache));
        let link = Arc::new(Link::new(connector, options));
        let _keeper = Arc::new(keeper::start(Arc::clone(&link), Arc::clone(&copies)));
        match link.first_attempts().await {
            Err(error) if !(error.is_outage() && link.options().loads_in_outage) => Err(error),
            _ => {
                let reader = Arc::new(Reader::new(Arc::clone(&link)));
                let batcher = Arc::new(Batcher::new(Arc::clone(&reader)));
                Ok(Self { copies, link, reader, batcher, _keeper })
            }
        }
    }

    /// Drops the connections and the copies, and connects afresh. No later call uses the old ones.
    ///
    /// Call it when another server has become the primary, since the old one may not know yet.
    /// With [`sentinels`](Options::sentinels) that is done for you.
    pub fn reconnect(&self) {
        self.link.close_all();
    }

    /// The key's value, from memory or else from the server. An absent key is cached too, and
    /// concurrent misses of one key make one request.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let key = key.as_ref();
        loop {
            let now = self.link.trusted(key).await?;
            let fetch = self.batcher.fetch(key, now);
            let cached = self.cache().try_get_or_insert_with_async(Key::new(key), fetch).await?;
            // The cache's own expiry starts a little later, and may follow another clock.
            if cached.serves_read(now) {
                return cached.into_value(key);
            }
            self.copies.discard(key, |cached| cached.serves_read(now));
        }
    }

    /// The keys' values, in their order. Those that are neither held nor being read already are
    /// fetched in one round trip to each node, all at once.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let keys: Vec<_> = keys.into_iter().map(|key| Key::new(key.as_ref())).collect();
        let (mut found, mut wanted) = (HashMap::new(), keys.clone());
        // A key is left over if its copy has just expired, or another caller gave up its read.
        while !wanted.is_empty() {
            let now = self.link.all_trusted(&wanted).await?;
            let fetch = |missing| self.reader.fetch_many(missing, now);
            let mut copies = self.cache().try_get_or_insert_many_async(wanted, fetch).await?;
            for (key, _) in copies.extract_if(|_, cached| !cached.serves_read(now)) {
                self.copies.discard(&key, |cached| cached.serves_read(now));
            }
            found.extend(copies);
            wanted = keys.iter().filter(|&key| !found.contains_key(key)).cloned().collect();
        }
        keys.iter().map(|key| found[key].clone().into_value(key)).collect()
    }

    /// Stores a value on the server, with no time to live.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        let key = key.as_ref();
        self.write(key, &set(key, value.as_ref(), None)).await.map(drop)
    }

    /// Stores a value on the server for this long, rounded up to a millisecond.
    pub async fn set_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        time_to_live: Duration,
    ) -> Result<(), Error> {
        let (key, lifetime) = (key.as_ref(), milliseconds(time_to_live)?);
        self.write(key, &set(key, value.as_ref(), Some(lifetime))).await.map(drop)
    }

    /// Deletes a key on the server, and says whether it was there.
    pub async fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        let (key, mut command) = (key.as_ref(), Pipeline::new());
        command.cmd("DEL").arg(key);
        Ok(self.write(key, &command).await? != Value::Int(0))
    }

    /// The cache's [`stats`](Cache::stats). An invalidation counts as [`Cause::Removed`], and the
    /// loads are those of the misses.
    ///
    /// [`Cause::Removed`]: crate::Cause::Removed
    pub fn stats(&self) -> Stats {
        self.cache().stats()
    }

    /// The cache's [`advice`](Cache::advice).
    pub fn advice(&self) -> Advice {
        self.cache().advice()
    }

    /// The cache itself, for calls such as `traffic` and `set_capacity`. Put nothing into it: the
    /// server invalidates only what this near cache has read.
    pub fn cache(&self) -> &Cache<Key, Cached> {
        self.copies.cache()
    }

    async fn write(&self, key: &[u8], command: &Pipeline) -> Result<Value, Error> {
        self.copies.overtake_fill(key).await;
        let replies = request::write(&self.link, key, command).await;
        // The server's invalidation comes on the other connection, and may be later.
        self.cache().remove(key);
        accepted(replies?.pop())
    }
}

pub(super) fn set(key: &[u8], value: &[u8], lifetime: Option<u64>) -> Pipeline {
    let mut command = Pipeline::new();
    command.cmd("SET").arg(key).arg(value).arg(lifetime.map(|lifetime| ("PX", lifetime)));
    command
}

pub(super) fn accepted(reply: Option<Value>) -> Result<Value, Error> {
    match reply {
        Some(Value::ServerError(_)) | None => Err(unexpected(reply)),
        Some(reply) => Ok(reply),
    }
}

pub(super) fn milliseconds(time_to_live: Duration) -> Result<u64, Error> {
    // The server adds the time of day to it, in 63 bits.
    const LONGEST: u128 = 1 << 62;
    match time_to_live.as_nanos().div_ceil(1_000_000) {
        0 => Err(Error::new(ErrorKind::InvalidInput, "a time to live must be above 0")),
        whole => Ok(whole.min(LONGEST) as u64),
    }
}

impl fmt::Debug for NearCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCache").field("cache", self.cache()).finish_non_exhaustive()
    }
}
