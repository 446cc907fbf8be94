//! Runs a request with a loader for one key, on a thread or in an async task.
//!
//! The request gets a [`Claim`] and resolves it: a hit returns, the leader runs its loader, and any
//! other caller waits. A waiter that gets no result from the leader claims the key again, and may
//! then lead. `Request::resolve` is that loop for a thread, and `Loading` is the same loop as a
//! future.

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use super::claim::{Claim, Terms, claim, claim_again};
use super::form::Form;
use super::guard;
use super::key::FetchKey;
use crate::store::Store;

/// What a request with a loader needs beside its key.
pub(crate) struct Request<'a, K, V> {
    pub(crate) store: &'a Store<K, V>,
    pub(crate) hash: u64,
    /// A time to live for the loaded value, in place of the cache's.
    pub(crate) lifetime: Option<Duration>,
}

impl<'a, K: Eq, V: Clone> Request<'a, K, V> {
    /// Requests the key. On a miss it runs `loader`, or blocks while another caller loads the key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn load<F: Form<V, T>, T>(
        self,
        key: impl FetchKey<K>,
        loader: impl FnOnce() -> T,
    ) -> F::Output {
        let claim = claim(self.store, self.hash, key, true);
        self.resolve::<F, _>(claim, loader)
    }

    /// Like [`Self::load`], for a task. The request is made when the future is first polled.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn load_async<F, Q, L>(self, key: Q, loader: L) -> Loading<'a, F, K, V, Q, L> {
        Loading {
            request: self,
            state: LoadingState::New(key),
            loader: Some(loader),
            form: PhantomData,
        }
    }

    /// Turns a claim into the caller's result, by running `loader` or by blocking if need be.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn resolve<F: Form<V, T>, T>(
        self,
        mut claim: Claim<'a, K, V, impl FetchKey<K>>,
        loader: impl FnOnce() -> T,
    ) -> F::Output {
        loop {
            match claim {
                Claim::Hit(value) => return F::value(value),
                Claim::Lead(load) => {
                    let loaded = load.loader().run(loader);
                    return F::conclude(load, loaded, self.lifetime);
                }
                Claim::Wait(key, waiter) => {
                    match F::receive(waiter.wait(None).expect("there is no time limit")) {
                        Ok(output) => return output,
                        Err(mut followers) => {
                            claim = claim_again(
                                self.store,
                                self.hash,
                                key,
                                Terms::load(&mut followers),
                            );
                        }
                    }
                }
            }
        }
    }

    /// Like [`Self::resolve`], for a task.
    pub(super) fn resolve_async<F, Q, L>(
        self,
        claim: Claim<'a, K, V, Q>,
        loader: L,
    ) -> Loading<'a, F, K, V, Q, L> {
        Loading {
            request: self,
            state: LoadingState::Claimed(claim),
            loader: Some(loader),
            form: PhantomData,
        }
    }
}

/// How far a [`Loading`] future has got.
enum LoadingState<'a, K: Eq, V, Q> {
    /// The future has not been polled, so the key has not been requested.
    New(Q),
    /// The key has been claimed, and the future has yet to resolve the claim.
    Claimed(Claim<'a, K, V, Q>),
    /// The future has returned its output, or has panicked. It is also in this state during a poll.
    Over,
}

pin_project_lite::pin_project! {
    /// The future of a request with a loader. It is written by hand because an `async fn` would
    /// hold a copy of the loader for each level of calls.
    pub(crate) struct Loading<'a, F, K: Eq, V, Q, L> {
        request: Request<'a, K, V>,
        state: LoadingState<'a, K, V, Q>,
        #[pin]
        loader: Option<L>,
        form: PhantomData<fn() -> F>,
    }

    impl<'a, F, K: Eq, V, Q, L> PinnedDrop for Loading<'a, F, K, V, Q, L> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if let LoadingState::Claimed(Claim::Lead(load)) = this.state {
                // The destructor of a cancelled loader is the loader's code too. If it asks for its
                // own key, that must be detected rather than wait for ever.
                load.loader().run(|| this.loader.set(None));
            }
        }
    }
}

impl<F, K: Eq, V: Clone, Q: FetchKey<K>, L: Future> Future for Loading<'_, F, K, V, Q, L>
where
    F: Form<V, L::Output>,
{
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<F::Output> {
        let this = self.project();
        let Request { store, hash, lifetime } = *this.request;
        // The claim is moved out of the future, so that a panic drops it and so ends the load.
        let mut claim = match std::mem::replace(this.state, LoadingState::Over) {
            LoadingState::New(key) => claim(store, hash, key, true),
            LoadingState::Claimed(claim) => claim,
            LoadingState::Over => panic!("checache: a load was polled after it ended"),
        };
        *this.state = LoadingState::Claimed(loop {
            match claim {
                Claim::Hit(value) => return Poll::Ready(F::value(value)),
                Claim::Lead(load) => match guard::poll(load.loader(), this.loader, context) {
                    Poll::Ready(loaded) => return Poll::Ready(F::conclude(load, loaded, lifetime)),
                    Poll::Pending => break Claim::Lead(load),
                },
                Claim::Wait(key, mut waiter) => {
                    match Pin::new(&mut waiter).poll(context).map(F::receive) {
                        Poll::Ready(Ok(output)) => return Poll::Ready(output),
                        Poll::Ready(Err(mut followers)) => {
                            claim = claim_again(store, hash, key, Terms::load(&mut followers));
                        }
                        Poll::Pending => break Claim::Wait(key, waiter),
                    }
                }
            }
        });
        Poll::Pending
    }
}
