//! A caller's answer for a key: the value, the load, or someone to wait for.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::guard::Load;
use super::key::{FetchKey, OwnedKey};
use super::refresh;
use crate::store::lookup::{self, Answer};
use crate::store::{Joined, LoaderId, Locked, Outcome, Purpose, Queue, Store, Waiter, nanoseconds};

pub(super) enum Claim<'a, K: Eq, V, Q> {
    Hit(V),
    Lead(Load<'a, K, V>),
    /// The caller keeps its key, in case it has to look again.
    Wait(Q, Waiter<V>),
}

/// What a caller claims a key for, beside the key itself.
pub(super) struct Terms<'a, V> {
    pub(super) purpose: Purpose,
    /// The bulk load that it is part of.
    pub(super) batch: Option<LoaderId>,
    /// Whether it supersedes a load that is overdue. If not, it waits for that load.
    pub(super) supersedes: bool,
    /// The callers that it has been handed, who wait for whichever load it starts or joins.
    pub(super) followers: &'a mut Queue<V>,
}

impl<'a, V> Terms<'a, V> {
    /// Those of a loader for one key.
    #[inline]
    pub(super) fn load(followers: &'a mut Queue<V>) -> Self {
        Self { purpose: Purpose::Load, batch: None, supersedes: true, followers }
    }
}

#[cold]
pub(super) fn fail_on_recursion() -> ! {
    panic!("checache: a loader or an update asked for its own key, and would wait for itself")
}

/// Joins the key's pending load, or starts it. The key comes before the shard so as to outlive the lock.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn join_or_start<'a, K: Eq, V, Q: FetchKey<K>>(
    hash: u64,
    key: Q,
    Terms { purpose, batch, supersedes, followers }: Terms<V>,
    mut shard: Locked<'a, K, V>,
) -> Claim<'a, K, V, Q> {
    if !shard.pending().is_empty() {
        let clock = supersedes.then(|| shard.store().status().clock());
        if let Some(joined) = shard.pending().join(hash, &key, clock, followers) {
            drop(shard);
            let Joined::Waiting(waiter) = joined else { fail_on_recursion() };
            return Claim::Wait(key, waiter);
        }
    }
    Claim::Lead(Load::start(hash, key, purpose, batch, followers, shard))
}

/// Turns the answer to a request into a claim.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn follow<'a, K: Eq, V: Clone, Q: FetchKey<K>>(
    store: &'a Store<K, V>,
    hash: u64,
    key: Q,
    answer: Answer<'a, K, V>,
) -> Claim<'a, K, V, Q> {
    match answer {
        Answer::Hit(value, false) => Claim::Hit(value),
        Answer::Hit(value, true) => {
            refresh::claim(store, hash, key, None).map_or(Claim::Hit(value), Claim::Lead)
        }
        Answer::Miss(shard, request) => {
            let claim = join_or_start(hash, key, Terms::load(&mut Queue::default()), shard);
            request.inspect(|request| request.report(store));
            claim
        }
        Answer::Gone => claim_again(store, hash, key, Terms::load(&mut Queue::default())),
    }
}

/// Requests a key. Only a loader `refreshes`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn claim<K: Eq, V: Clone, Q: FetchKey<K>>(
    store: &Store<K, V>,
    hash: u64,
    key: Q,
    refreshes: bool,
) -> Claim<'_, K, V, Q> {
    lookup::request::<_, _, Q, _, _>(
        store,
        hash,
        key,
        refreshes,
        #[cfg_attr(not(debug_assertions), inline(always))]
        |answer, key| follow(store, hash, key, answer),
    )
}

/// For a caller that has made its request already.
#[inline(never)]
pub(super) fn claim_again<'a, K: Eq, V: Clone, Q: FetchKey<K>>(
    store: &'a Store<K, V>,
    hash: u64,
    key: Q,
    terms: Terms<V>,
) -> Claim<'a, K, V, Q> {
    let shard = store.lock(hash);
    if let Some((_, value)) = lookup::peek(store, &shard, hash, &key) {
        return Claim::Hit(value.clone());
    }
    join_or_start(hash, key, terms, shard)
}

/// How a caller waits. The calls that are not the hottest are written once, as async functions.
#[derive(Clone, Copy)]
pub(crate) enum Waiting {
    /// It blocks, for at most this long in all, so that its future is ready [`at_once`].
    Thread(Option<Duration>),
    Task,
}

impl Waiting {
    /// `None` if the time ran out.
    pub(super) async fn on<V>(&mut self, waiter: Waiter<V>) -> Option<Outcome<V>> {
        match self {
            Self::Task => Some(waiter.await),
            Self::Thread(None) => waiter.wait(None),
            Self::Thread(Some(left)) => {
                let clock = crate::store::Clock::new(None);
                let outcome = (!left.is_zero()).then(|| waiter.wait(Some(*left)))?;
                *left = Duration::from_nanos(nanoseconds(*left).saturating_sub(clock.now()));
                outcome
            }
        }
    }

    /// Requests a key, and waits until it has the value or the load. `None` if the time ran out.
    pub(crate) async fn for_entry<K: Eq, V: Clone>(
        mut self,
        store: &Store<K, V>,
        hash: u64,
        key: K,
    ) -> Option<Result<V, Load<'_, K, V>>> {
        let mut claim = claim(store, hash, OwnedKey(key), false);
        loop {
            claim = match claim {
                Claim::Hit(value) => return Some(Ok(value)),
                Claim::Lead(load) => return Some(Err(load)),
                Claim::Wait(key, waiter) => match self.on(waiter).await? {
                    Outcome::Value(value) => Claim::Hit(V::clone(&value)),
                    other => {
                        claim_again(store, hash, key, Terms::load(&mut other.into_followers()))
                    }
                },
            }
        }
    }
}

/// The output of a future that waits only by blocking.
pub(crate) fn at_once<F: Future>(future: F) -> F::Output {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking call is never pending"),
    }
}
