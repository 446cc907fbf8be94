//! The forms of a loader: whether it may fail or find nothing, and who then learns of that.

use std::sync::Arc;
use std::time::Duration;

use super::guard::Load;
use crate::store::{self, Deferred, Outcome, Queue};

/// What a loader has come to. Short of a value, its caller gets `O`.
pub(crate) enum Loaded<V, O> {
    Value(V),
    Nothing(O),
    /// With what its waiters may share.
    Failure(O, Option<store::SharedError>),
}

/// What the waiters of a loader that found nothing share.
struct Absence;

/// What the callers get of a loader that returns `T`.
pub(crate) trait Form<V, T> {
    type Output;

    fn value(value: V) -> Self::Output;

    fn split(loaded: T) -> Loaded<V, Self::Output>;

    /// What a waiter makes of another caller's error. With `None` it loads for itself.
    fn shared(_: store::SharedError) -> Option<Self::Output> {
        None
    }

    /// Ends a load with what its loader returned. `lifetime` outranks the cache's.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn conclude<K: Eq>(mut load: Load<K, V>, loaded: T, lifetime: Option<Duration>) -> Self::Output
    where
        V: Clone,
    {
        match Self::split(loaded) {
            Loaded::Value(value) => {
                load.fill(&value, lifetime);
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

    /// A waiter's result, or else the callers that it must take along when it looks the key up again.
    fn receive(outcome: Outcome<V>) -> Result<Self::Output, Queue<V>>
    where
        V: Clone,
    {
        match outcome {
            Outcome::Value(value) => Ok(Self::value(V::clone(&value))),
            Outcome::Error(error) => Self::shared(error).ok_or_else(Queue::default),
            Outcome::Retry(followers) => Err(followers),
        }
    }
}

/// The loader cannot fail.
pub(crate) struct Certain;
/// An error goes to the loader's caller alone.
pub(crate) struct OwnError;
/// An error goes to all who wait with the same type of error.
pub(crate) struct SharedError;
/// Like [`OwnError`], and the loader may find nothing, which goes to all who wait in a form that allows it.
pub(crate) struct OwnErrorOrNothing;
/// Like [`SharedError`], and the loader may find nothing.
pub(crate) struct SharedErrorOrNothing;

impl<V> Form<V, V> for Certain {
    type Output = V;

    fn value(value: V) -> V {
        value
    }

    fn split(loaded: V) -> Loaded<V, V> {
        Loaded::Value(loaded)
    }
}

impl<V, E> Form<V, Result<V, E>> for OwnError {
    type Output = Result<V, E>;

    fn value(value: V) -> Self::Output {
        Ok(value)
    }

    fn split(loaded: Result<V, E>) -> Loaded<V, Self::Output> {
        loaded.map_or_else(|error| Loaded::Failure(Err(error), None), Loaded::Value)
    }
}

fn shared_failure<V, T, E: Send + Sync + 'static>(error: E) -> Loaded<V, Result<T, Arc<E>>> {
    let error = Arc::new(error);
    Loaded::Failure(Err(Arc::clone(&error)), Some(error))
}

impl<V, E: Send + Sync + 'static> Form<V, Result<V, E>> for SharedError {
    type Output = Result<V, Arc<E>>;

    fn value(value: V) -> Self::Output {
        Ok(value)
    }

    fn split(loaded: Result<V, E>) -> Loaded<V, Self::Output> {
        loaded.map_or_else(shared_failure, Loaded::Value)
    }

    fn shared(error: store::SharedError) -> Option<Self::Output> {
        error.downcast().ok().map(Err)
    }
}

impl<V, E> Form<V, Result<Option<V>, E>> for OwnErrorOrNothing {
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

    fn shared(error: store::SharedError) -> Option<Self::Output> {
        error.is::<Absence>().then_some(Ok(None))
    }
}

impl<V, E: Send + Sync + 'static> Form<V, Result<Option<V>, E>> for SharedErrorOrNothing {
    type Output = Result<Option<V>, Arc<E>>;

    fn value(value: V) -> Self::Output {
        Ok(Some(value))
    }

    fn split(loaded: Result<Option<V>, E>) -> Loaded<V, Self::Output> {
        match loaded {
            Ok(Some(value)) => Loaded::Value(value),
            Ok(None) => Loaded::Nothing(Ok(None)),
            Err(error) => shared_failure(error),
        }
    }

    fn shared(error: store::SharedError) -> Option<Self::Output> {
        if error.is::<Absence>() { Some(Ok(None)) } else { error.downcast().ok().map(Err) }
    }
}
