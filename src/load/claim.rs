//! Decides what a caller does about a key: take its value, load it, or wait for another's load.
//!
//! On a miss the decision is made under the shard's lock, so of the callers that miss together, one
//! *leads* the load and the others wait. A load is *overdue* once it has outlasted the cache's load
//! timeout. A new caller may then *supersede* it: start another load, which takes over the waiters.
//!
//! When a load ends with nothing to share, its waiters claim the key again. Of a long queue only
//! the first is woken. The rest are its *followers*, and it adds them to whichever load it starts
//! or joins.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::guard::Load;
use super::key::{FetchKey, OwnedKey};
use super::refresh;
use crate::store::lookup::{self, Answer};
use crate::store::{
    Joined, LoaderId, Locked, Outcome, Purpose, Store, WaitQueue, Waiter, nanoseconds,
};

/// What a caller is to do about a key.
pub(super) enum Claim<'a, K: Eq, V, Q> {
    Hit(V),
    /// The caller must load the key, and other callers may wait for it.
    Lead(Load<'a, K, V>),
    /// Another caller is loading the key. This one keeps its key, in case it has to claim it again.
    Wait(Q, Waiter<V>),
}

/// How a caller claims a key.
pub(super) struct Terms<'a, V> {
    pub(super) purpose: Purpose,
    /// The bulk load that the claim is part of, if any.
    pub(super) batch: Option<LoaderId>,
    /// Whether the caller supersedes a load that is overdue. If not, it waits for that load.
    pub(super) supersedes: bool,
    /// The waiters that the caller has been handed. They move to the load that it starts or joins.
    pub(super) followers: &'a mut WaitQueue<V>,
}

impl<'a, V> Terms<'a, V> {
    /// The terms of an ordinary loader for one key.
    #[inline]
    pub(super) fn load(followers: &'a mut WaitQueue<V>) -> Self {
        Self { purpose: Purpose::Load, batch: None, supersedes: true, followers }
    }
}

#[cold]
pub(super) fn fail_on_recursion() -> ! {
    panic!("checache: a loader or an update asked for its own key, and would wait for itself")
}

/// Joins the key's pending load, or starts one, and unlocks the shard. Panics if the caller is the
/// pending load's own code.
///
/// Parameters are dropped in reverse order. `key` comes before `shard` so that, on a panic, the
/// key's destructor runs after the unlock.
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

/// Turns the answer to a request into a claim. A caller that hits a value which needs a refresh
/// leads that refresh, unless another caller does.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn into_claim<'a, K: Eq, V: Clone, Q: FetchKey<K>>(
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
            let claim = join_or_start(hash, key, Terms::load(&mut WaitQueue::default()), shard);
            request.report(store);
            claim
        }
        Answer::ReportedMiss => {
            claim_again(store, hash, key, Terms::load(&mut WaitQueue::default()))
        }
    }
}

/// Requests a key and claims it. `refreshes` says whether the caller has a loader, and so can
/// refresh a value that needs it.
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
        |answer, key| into_claim(store, hash, key, answer),
    )
}

/// Claims a key for a caller that has made its request already. Neither the statistics nor the
/// policy see a second request, and no refresh starts.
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

/// How a caller waits for another's load. Calls off the hottest paths are written once, as async
/// functions that take a `Waiting`. A thread runs them with [`run_blocking`].
#[derive(Clone, Copy)]
pub(crate) enum Waiting {
    /// The caller blocks, so its future is never pending. The duration, if there is one, is the
    /// time that is left for all of its waits together.
    Thread(Option<Duration>),
    /// The caller is an async task, which is suspended.
    Task,
}

impl Waiting {
    /// Waits for the outcome of a load. Returns `None` if the time ran out.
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

    /// Requests a key, and waits until the caller has the value (`Ok`) or leads the load (`Err`).
    /// Returns `None` if the time ran out.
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

/// Runs a future that waits only by blocking, and so is ready at its first poll.
pub(crate) fn run_blocking<F: Future>(future: F) -> F::Output {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking call is never pending"),
    }
}
