//! Running a loader for one key, on a thread or in a task.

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
    /// Requests the key, and loads it or blocks while another caller does.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn load<F: Form<V, T>, T>(
        self,
        key: impl FetchKey<K>,
        loader: impl FnOnce() -> T,
    ) -> F::Output {
        let claim = claim(self.store, self.hash, key, true);
        self.follow::<F, _>(claim, loader)
    }

    /// The same for a task. The request is made when the future is first polled.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn load_async<F, Q, L>(self, key: Q, loader: L) -> Loading<'a, F, K, V, Q, L> {
        Loading { request: self, state: State::New(key), loader: Some(loader), form: PhantomData }
    }

    /// Follows a claim through, and blocks to wait.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn follow<F: Form<V, T>, T>(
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

    /// The same for a task.
    pub(super) fn follow_async<F, Q, L>(
        self,
        claim: Claim<'a, K, V, Q>,
        loader: L,
    ) -> Loading<'a, F, K, V, Q, L> {
        Loading {
            request: self,
            state: State::Claimed(claim),
            loader: Some(loader),
            form: PhantomData,
        }
    }
}

enum State<'a, K: Eq, V, Q> {
    New(Q),
    Claimed(Claim<'a, K, V, Q>),
    Over,
}

pin_project_lite::pin_project! {
    /// A task's request with a loader. An `async fn` would hold the loader once for each level of calls.
    pub(crate) struct Loading<'a, F, K: Eq, V, Q, L> {
        request: Request<'a, K, V>,
        state: State<'a, K, V, Q>,
        #[pin]
        loader: Option<L>,
        form: PhantomData<fn() -> F>,
    }

    impl<'a, F, K: Eq, V, Q, L> PinnedDrop for Loading<'a, F, K, V, Q, L> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if let State::Claimed(Claim::Lead(load)) = this.state {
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
        // The state is taken out, so that a panic ends the load.
        let mut claim = match std::mem::replace(this.state, State::Over) {
            State::New(key) => claim(store, hash, key, true),
            State::Claimed(claim) => claim,
            State::Over => panic!("checache: a load was polled after it ended"),
        };
        *this.state = State::Claimed(loop {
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
