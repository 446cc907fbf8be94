//! The calls that make a value which the server lacks, or cannot be asked for.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::cached::Cached;
use super::error::Error;
use super::key::Key;
use super::near::{NearCache, accepted, milliseconds, set};
use super::request;

impl NearCache {
    /// Like [`get`](Self::get), but if the server lacks the key too, `loader` makes a value that
    /// is stored there, for `time_to_live` if one is given.
    ///
    /// A process runs one loader of a key at a time, and other reads of the key wait for it, so it
    /// must not read its own key. A value that another client stores meanwhile is kept, and
    /// returned. After a [`set`](Self::set) or [`remove`](Self::remove) of this process meanwhile,
    /// the loader's value is returned but not stored.
    ///
    /// It is returned too if the server does not take it. Other loader calls then get it for one
    /// timeout from when its loader began. See also [`load_in_outage`](super::Options::load_in_outage).
    ///
    /// ```no_run
    /// # async fn query(id: u64) -> Result<Vec<u8>, Box<dyn std::error::Error>> { Ok(vec![]) }
    /// # async fn run(near: checache::redis::NearCache) -> Result<(), Box<dyn std::error::Error>> {
    /// let hour = std::time::Duration::from_secs(3600);
    /// let user = near.try_get_or_insert_with("user:7", Some(hour), query(7)).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn try_get_or_insert_with<V: Into<Bytes>, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        time_to_live: Option<Duration>,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<Bytes, E> {
        let (key, lifetime) = (key.as_ref(), time_to_live.map(milliseconds).transpose()?);
        let mut loader = Some(loader);
        loop {
            let (now, is_trusted) = match self.link.trusted(key).await {
                Ok(now) => (now, true),
                Err(_) if self.link.options().loads_in_outage => (Instant::now(), false),
                Err(error) => return Err(error.into()),
            };
            // Kept here, since the cache answers a failed refresh with the old copy.
            let mut failure = None;
            let fill = async {
                let filled = if is_trusted {
                    Box::pin(self.fill(key, now, lifetime, &mut loader)).await
                } else {
                    Box::pin(self.load_alone(lifetime, &mut loader, true)).await
                };
                filled.map_err(|error| failure = Some(error))
            };
            let result = self.cache().try_get_or_insert_with_async(Key::new(key), fill).await;
            let (Ok(cached), None) = (result, &failure) else {
                return Err(failure.expect("a load fails only by its own loader"));
            };
            if loader.is_none() || cached.serves_load(now, is_trusted) {
                return Ok(cached.into_value(key)?.expect("no absence ends a loader call"));
            }
            self.copies.discard(key, |cached| cached.serves_load(now, is_trusted));
        }
    }

    /// [`try_get_or_insert_with`](Self::try_get_or_insert_with) for a loader that cannot fail.
    pub async fn get_or_insert_with<V: Into<Bytes>>(
        &self,
        key: impl AsRef<[u8]>,
        time_to_live: Option<Duration>,
        loader: impl Future<Output = V>,
    ) -> Result<Bytes, Error> {
        self.try_get_or_insert_with(key, time_to_live, async { Ok(loader.await) }).await
    }

    /// Never gives an absent key once it has taken the loader, so that is needed only once.
    async fn fill<V: Into<Bytes>, E: From<Error>>(
        &self,
        key: &[u8],
        asked: Instant,
        lifetime: Option<u64>,
        loader: &mut Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<Cached, E> {
        let found = match self.reader.fetch(key, asked).await {
            Ok(found) if found.is_absent() => found,
            Err(error) if error.is_outage() && self.link.options().loads_in_outage => {
                return self.load_alone(lifetime, loader, false).await;
            }
            other => return Ok(other?),
        };
        let fill = self.copies.begin_fill(key, found.is_tracked_absence());
        let (value, expires) = self.run(lifetime, loader).await?;

        let mut command = set(key, &value, lifetime);
        command.arg("NX");
        let Some(reply) = fill.unless_overtaken(request::write(&self.link, key, &command)).await
        else {
            return Ok(Cached::unstored(value, Instant::now(), false));
        };
        // Whatever fails now, an error would only send each waiter to its own loader in turn.
        if reply.and_then(|mut replies| accepted(replies.pop())).is_err() {
            return Ok(Cached::unstored(value, expires, false));
        }
        match self.reader.fetch(key, asked).await {
            Ok(stored) if !stored.is_absent() => Ok(stored),
            _ => Ok(Cached::unstored(value, Instant::now(), false)),
        }
    }

    async fn load_alone<V: Into<Bytes>, E>(
        &self,
        lifetime: Option<u64>,
        loader: &mut Option<impl Future<Output = Result<V, E>>>,
        in_outage: bool,
    ) -> Result<Cached, E> {
        let (value, expires) = self.run(lifetime, loader).await?;
        Ok(Cached::unstored(value, expires, in_outage))
    }

    /// The loader's value, and until when it is fresh with no server to invalidate it.
    async fn run<V: Into<Bytes>, E>(
        &self,
        lifetime: Option<u64>,
        loader: &mut Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<(Bytes, Instant), E> {
        let lifetime = lifetime.map_or(Duration::MAX, Duration::from_millis);
        let expires = Instant::now() + lifetime.min(self.link.options().timeout);
        let loader = loader.take().expect("a call ends once its loader has run");
        Ok((loader.await?.into(), expires))
    }
}
