//! Fetching the keys that miss. `asked` is always when the caller's call began.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::{join_all, try_join_all};
use redis::{Pipeline, Value};

use super::cached::Cached;
use super::error::Error;
use super::key::Key;
use super::link::{Link, Route};
use super::request::{self, Lane};
use super::session::Session;
use super::slow::{MOST_SLOW_KEYS, SlowKeys};

pub(super) struct Reader {
    link: Arc<Link>,
    slow: SlowKeys,
}

impl Reader {
    pub(super) fn new(link: Arc<Link>) -> Self {
        Self { link, slow: SlowKeys::default() }
    }

    pub(super) async fn fetch(&self, key: &[u8], asked: Instant) -> Result<Cached, Error> {
        let is_slow = self.slow.check(key, asked)?;
        let (mut commands, sent) = (Pipeline::with_capacity(2), Instant::now());
        Cached::request(&mut commands, key);
        let lane = if is_slow { Lane::Aside } else { Lane::Tracked };
        let replies = request::send(&self.link, key, &commands, lane).await;
        match &replies {
            Err(error) if is_slow || error.is_too_slow() => self.slow.insert(key, Some(error)),
            Ok(_) if is_slow => self.slow.remove(key),
            _ => {}
        }
        let replies = replies?;
        Ok(Cached::parse(&mut replies.values.into_iter(), sent)?.kept_if(replies.is_tracked))
    }

    /// Makes one round trip to each node, all at once.
    pub(super) async fn fetch_many(
        &self,
        keys: Vec<Key>,
        asked: Instant,
    ) -> Result<Vec<(Key, Cached)>, Error> {
        let (mut groups, mut alone) = (HashMap::new(), Vec::new());
        for key in keys {
            let Route { session, is_owner } = self.link.route(&key, None).await?;
            if is_owner && !self.slow.check(&key, asked)? {
                let id = Arc::as_ptr(&session).addr();
                groups.entry(id).or_insert_with(|| (session, Vec::new())).1.push(key);
            } else {
                alone.push(key);
            }
        }
        let groups = groups.values().map(|(session, keys)| self.fetch_group(session, keys, asked));
        let (groups, alone) = tokio::join!(join_all(groups), self.fetch_each(alone, asked));
        groups.into_iter().try_fold(alone?, |mut fetched, group| {
            fetched.extend(group?);
            Ok(fetched)
        })
    }

    /// Whether the key may go into an `MGET`.
    pub(super) fn may_batch(&self, key: &[u8]) -> bool {
        self.link.options().tracks(key)
            && self.link.state().takes_batches()
            && !self.slow.contains(key)
    }

    /// Sends commands for keys that may be batched. With `None`, each is to be fetched by itself.
    pub(super) async fn read_batch(
        &self,
        keys: impl Iterator<Item = &Key>,
        commands: &Pipeline,
    ) -> Result<Option<Vec<Value>>, Error> {
        let Route { session, .. } = self.link.route(&[], None).await?;
        if !session.takes_batches() {
            return Ok(None);
        }
        Ok(self.read_together(&session, keys, commands).await)
    }

    async fn fetch_group(
        &self,
        session: &Session,
        keys: &[Key],
        asked: Instant,
    ) -> Result<Vec<(Key, Cached)>, Error> {
        let (mut commands, sent) = (Pipeline::with_capacity(2 * keys.len()), Instant::now());
        keys.iter().for_each(|key| Cached::request(&mut commands, key));
        let replies = self.read_together(session, keys.iter(), &commands).await;
        let mut replies = replies.unwrap_or_default().into_iter();
        let (mut fetched, mut left) = (Vec::with_capacity(keys.len()), Vec::new());
        for key in keys {
            match replies.next().zip(replies.next()).map(<[Value; 2]>::from) {
                Some(pair) if request::redirect(session, &pair).is_none() => {
                    let cached = Cached::parse(&mut pair.into_iter(), sent)?;
                    fetched.push((key.clone(), cached.kept_if(self.link.options().tracks(key))));
                }
                _ => left.push(key.clone()),
            }
        }
        fetched.extend(self.fetch_each(left, asked).await?);
        Ok(fetched)
    }

    async fn fetch_each(
        &self,
        keys: Vec<Key>,
        asked: Instant,
    ) -> Result<Vec<(Key, Cached)>, Error> {
        let fetch = |key: Key| async move { self.fetch(&key, asked).await.map(|it| (key, it)) };
        try_join_all(keys.into_iter().map(fetch)).await
    }

    /// `None` if the session was lost.
    async fn read_together(
        &self,
        session: &Session,
        keys: impl Iterator<Item = &Key>,
        commands: &Pipeline,
    ) -> Option<Vec<Value>> {
        let replies = session.read(commands).await;
        if let Err(error) = &replies
            && error.is_too_slow()
        {
            match &keys.collect::<Vec<_>>()[..] {
                [key] => self.slow.insert(key, Some(error)),
                keys => Box::pin(self.suspect_the_longest(keys)).await,
            }
        }
        replies.ok()
    }

    /// Finds which of the keys of one server held up their common reply.
    async fn suspect_the_longest(&self, keys: &[&Key]) {
        let mut commands = Pipeline::with_capacity(keys.len());
        keys.iter().for_each(|key| _ = commands.add_command(Cached::command("STRLEN", key)));
        let Ok(lengths) = request::send(&self.link, keys[0], &commands, Lane::Tracked).await else {
            return;
        };
        let length = |reply| if let Value::Int(length) = reply { length } else { 0 };
        let mut keys: Vec<_> = lengths.values.into_iter().map(length).zip(keys).collect();
        keys.sort_unstable_by_key(|&(length, _)| Reverse(length));
        let suspects = keys.iter().take_while(|(length, _)| *length >= keys[0].0 / 2);
        suspects.take(MOST_SLOW_KEYS).for_each(|(_, key)| self.slow.insert(key, None));
    }
}
