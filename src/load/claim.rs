//! A caller's answer for a key: the value, the load, or someone to wait for.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use equivalent::Equivalent;

use super::guard::{Load, Purpose};
use super::refresh::{self, Queued};
use crate::store::lookup::{self, Answer};
use crate::store::{Joined, LoaderId, Locked, Outcome, Store, Waiter, nanoseconds};

pub(crate) enum Claim<'a, K: Eq, V> {
    Hit(V),
    Lead(Load<'a, K, V>),
    Wait(K, Waiter<V>),
}

#[cold]
pub(super) fn fail_on_recursion() -> ! {
    panic!("checache: a loader or an update asked for its own key, and would wait for itself")
}

/// Joins the key's pending load, or starts it. The key comes first so as to outlive the lock.
#[inline(always)]
pub(super) fn join_or_start<'a, K: Eq, V>(
    store: &'a Store<K, V>,
    hash: u64,
    key: K,
    mut shard: Locked<K, V>,
    purpose: Purpose,
    batch: Option<LoaderId>,
) -> Claim<'a, K, V> {
    match shard.pending().join(hash, &key) {
        None => {
            let ticket = shard.pending().start(hash, key, batch);
            drop(shard);
            Claim::Lead(Load::new(store, ticket, purpose))
        }
        Some(joined) => {
            drop(shard);
            let Joined::Waiting(waiter) = joined else { fail_on_recursion() };
            Claim::Wait(key, waiter)
        }
    }
}

#[inline(always)]
fn follow<'a, K: Eq, V: Clone>(
    store: &'a Store<K, V>,
    hash: u64,
    key: K,
    answer: Answer<K, V>,
) -> Claim<'a, K, V> {
    match answer {
        Answer::Hit(value, false) => Claim::Hit(value),
        Answer::Hit(value, true) => claim_refresh(store, hash, key, value),
        Answer::Miss(shard, request) => {
            let claim = join_or_start(store, hash, key, shard, Purpose::Load, None);
            request.report(store);
            claim
        }
        Answer::Gone => claim_again(store, hash, key, None),
    }
}

/// Requests a key. Only a loader `refreshes`.
#[inline(always)]
pub(crate) fn claim<K: Eq, V: Clone>(
    store: &Store<K, V>,
    hash: u64,
    key: K,
    refreshes: bool,
) -> Claim<'_, K, V> {
    lookup::request::<_, _, K, _, _>(
        store,
        hash,
        key,
        refreshes,
        #[inline(always)]
        |answer, key| follow(store, hash, key, answer),
    )
}

/// Requests a key. A value that is due for a refresh is a hit, and may come with the job to do that.
pub(crate) fn claim_or_queue<K: Eq, V: Clone>(
    store: &Arc<Store<K, V>>,
    hash: u64,
    key: K,
) -> (Claim<'_, K, V>, Option<Queued<K, V>>) {
    lookup::request::<_, _, K, _, _>(store, hash, key, true, |answer, key| match answer {
        Answer::Hit(value, true) => (Claim::Hit(value), Queued::new(store, hash, key)),
        answer => (follow(store, hash, key, answer), None),
    })
}

/// Requests a key, and copies it, under no lock, only if it is to be loaded.
#[inline(always)]
pub(crate) fn claim_by_ref<'a, K: Eq, V: Clone, Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized>(
    store: &'a Store<K, V>,
    hash: u64,
    key: &Q,
) -> Claim<'a, K, V> {
    let found = lookup::request::<_, _, Q, _, _>(
        store,
        hash,
        key,
        true,
        #[inline(always)]
        |answer, _| answer.unlock(),
    );
    match found {
        Some((value, false)) => Claim::Hit(value),
        Some((value, true)) => claim_refresh(store, hash, key.to_owned(), value),
        None => claim_again(store, hash, key.to_owned(), None),
    }
}

#[cold]
fn claim_refresh<K: Eq, V>(store: &Store<K, V>, hash: u64, key: K, old: V) -> Claim<'_, K, V> {
    refresh::claim(store, hash, key, None).map_or(Claim::Hit(old), Claim::Lead)
}

/// For a caller that has made its request already.
#[inline(never)]
pub(super) fn claim_again<K: Eq, V: Clone>(
    store: &Store<K, V>,
    hash: u64,
    key: K,
    batch: Option<LoaderId>,
) -> Claim<'_, K, V> {
    let shard = store.lock(hash);
    match lookup::peek(store, &shard, hash, &key) {
        Some((_, value)) => Claim::Hit(value.clone()),
        None => join_or_start(store, hash, key, shard, Purpose::Load, batch),
    }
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
        let mut claim = claim(store, hash, key, false);
        loop {
            claim = match claim {
                Claim::Hit(value) => return Some(Ok(value)),
                Claim::Lead(load) => return Some(Err(load)),
                Claim::Wait(key, waiter) => match self.on(waiter).await? {
                    Outcome::Value(value) => Claim::Hit(V::clone(&value)),
                    _ => claim_again(store, hash, key, None),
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
