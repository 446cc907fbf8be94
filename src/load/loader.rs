//! Running a loader for one key, on a thread or in a task, and what becomes of its error.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::claim::{Claim, claim_again};
use super::guard::{self, Load};
use crate::store::{Deferred, Outcome, SharedError, Store, Waiter};

/// What a loader has come to. Short of a value, its caller gets `O`.
pub(crate) enum Loaded<V, O> {
    Value(V),
    Nothing(O),
    /// With what its waiters may share.
    Failure(O, Option<SharedError>),
}

/// What the waiters of a loader that found nothing share.
struct Absence;

/// What the callers get of a loader that returns `T`.
pub(crate) trait Errors<V, T> {
    type Output;

    fn value(value: V) -> Self::Output;

    fn split(loaded: T) -> Loaded<V, Self::Output>;

    /// What a waiter makes of another caller's error. With `None` it loads for itself.
    fn shared(_: SharedError) -> Option<Self::Output> {
        None
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn conclude<K: Eq>(mut load: Load<K, V>, loaded: T) -> Self::Output
    where
        V: Clone,
    {
        match Self::split(loaded) {
            Loaded::Value(value) => {
                load.fill(&value, None);
                Self::value(value)
            }
            Loaded::Nothing(output) => {
                let (store, took, mut deferred) = (load.store(), load.elapsed(), Deferred::new());
                load.find_nothing(took, Some(Arc::new(Absence)), &mut deferred);
                store.finish(deferred);
                output
            }
            Loaded::Failure(output, error) => {
                let took = load.elapsed();
                load.fail(took, error).map_or(output, Self::value)
            }
        }
    }

    fn receive(outcome: Outcome<V>) -> Option<Self::Output>
    where
        V: Clone,
    {
        match outcome {
            Outcome::Value(value) => Some(Self::value(V::clone(&value))),
            Outcome::Error(error) => Self::shared(error),
            Outcome::Nothing => None,
        }
    }
}

/// The loader cannot fail.
pub(crate) struct Infallible;
/// An error goes to the loader's caller alone.
pub(crate) struct Own;
/// An error goes to all who wait with the same type of error.
pub(crate) struct Shared;
/// The loader may also find nothing, which goes to all who wait in this form.
pub(crate) struct Optional;

impl<V> Errors<V, V> for Infallible {
    type Output = V;

    fn value(value: V) -> V {
        value
    }

    fn split(loaded: V) -> Loaded<V, V> {
        Loaded::Value(loaded)
    }
}

impl<V, E> Errors<V, Result<V, E>> for Own {
    type Output = Result<V, E>;

    fn value(value: V) -> Self::Output {
        Ok(value)
    }

    fn split(loaded: Result<V, E>) -> Loaded<V, Self::Output> {
        loaded.map_or_else(|error| Loaded::Failure(Err(error), None), Loaded::Value)
    }
}

impl<V, E: Send + Sync + 'static> Errors<V, Result<V, E>> for Shared {
    type Output = Result<V, Arc<E>>;

    fn value(value: V) -> Self::Output {
        Ok(value)
    }

    fn split(loaded: Result<V, E>) -> Loaded<V, Self::Output> {
        let failure = |error: Arc<E>| Loaded::Failure(Err(Arc::clone(&error)), Some(error));
        loaded.map_err(Arc::new).map_or_else(failure, Loaded::Value)
    }

    fn shared(error: SharedError) -> Option<Self::Output> {
        error.downcast().ok().map(Err)
    }
}

impl<V, E> Errors<V, Result<Option<V>, E>> for Optional {
    type Output = Result<Option<V>, E>;

    fn value(value: V) -> Self::Output {
        Ok(Some(value))
    }

    fn split(loaded: Self::Output) -> Loaded<V, Self::Output> {
        match loaded {
            Ok(Some(value)) => Loaded::Value(value),
            Ok(None) => Loaded::Nothing(loaded),
            Err(_) => Loaded::Failure(loaded, None),
        }
    }

    fn shared(error: SharedError) -> Option<Self::Output> {
        error.is::<Absence>().then_some(Ok(None))
    }
}

/// Follows a claim through, and blocks to wait.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn load<'a, E: Errors<V, T>, K: Eq, V: Clone, T>(
    store: &'a Store<K, V>,
    hash: u64,
    mut claim: Claim<'a, K, V>,
    loader: impl FnOnce() -> T,
) -> E::Output {
    loop {
        match claim {
            Claim::Hit(value) => return E::value(value),
            Claim::Lead(load) => {
                let loaded = load.loader().run(loader);
                return E::conclude(load, loaded);
            }
            Claim::Wait(key, waiter) => match waiter.wait(None).and_then(E::receive) {
                Some(output) => return output,
                None => claim = claim_again(store, hash, key, None),
            },
        }
    }
}

enum State<'a, K: Eq, V, C> {
    /// With what makes the claim.
    New(C),
    Waiting(K, Waiter<V>),
    Loading(Load<'a, K, V>),
    Over,
}

pin_project_lite::pin_project! {
    /// [`load`] for a task. An `async fn` would hold the loader once for each level of calls.
    pub(crate) struct Loading<'a, E, K: Eq, V, C, F> {
        store: &'a Store<K, V>,
        hash: u64,
        state: State<'a, K, V, C>,
        #[pin]
        loader: Option<F>,
        errors: PhantomData<fn() -> E>,
    }

    impl<'a, E, K: Eq, V, C, F> PinnedDrop for Loading<'a, E, K, V, C, F> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if let State::Loading(load) = this.state {
                load.loader().run(|| this.loader.set(None));
            }
        }
    }
}

impl<'a, E, K: Eq, V, C, F> Loading<'a, E, K, V, C, F> {
    #[inline(always)]
    pub(crate) fn new(store: &'a Store<K, V>, hash: u64, claim: C, loader: F) -> Self {
        Self { store, hash, state: State::New(claim), loader: Some(loader), errors: PhantomData }
    }
}

impl<'a, E, K: Eq, V: Clone, C, F: Future> Future for Loading<'a, E, K, V, C, F>
where
    E: Errors<V, F::Output>,
    C: FnOnce() -> Claim<'a, K, V>,
{
    type Output = E::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<E::Output> {
        let this = self.project();
        // The state is taken out, so that a panic ends the load.
        let mut claim = match std::mem::replace(this.state, State::Over) {
            State::New(claim) => claim(),
            State::Waiting(key, waiter) => Claim::Wait(key, waiter),
            State::Loading(load) => Claim::Lead(load),
            State::Over => panic!("checache: a load was polled after it ended"),
        };
        *this.state = loop {
            match claim {
                Claim::Hit(value) => return Poll::Ready(E::value(value)),
                Claim::Lead(load) => match guard::poll(load.loader(), this.loader, context) {
                    Poll::Ready(loaded) => return Poll::Ready(E::conclude(load, loaded)),
                    Poll::Pending => break State::Loading(load),
                },
                Claim::Wait(key, mut waiter) => {
                    match Pin::new(&mut waiter).poll(context).map(E::receive) {
                        Poll::Ready(Some(output)) => return Poll::Ready(output),
                        Poll::Ready(None) => claim = claim_again(this.store, *this.hash, key, None),
                        Poll::Pending => break State::Waiting(key, waiter),
                    }
                }
            }
        };
        Poll::Pending
    }
}
