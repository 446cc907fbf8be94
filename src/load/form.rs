//! The *forms* of a loader: whether it may fail or find nothing, and who then learns of that.
//!
//! A form is a marker type that implements [`Form`]. The code that runs loaders
//! is generic over it, and so is written once for all of these:
//!
//! ```text
//! form                   loader returns         callers get                 waiters share
//! Certain                V                      V                           value
//! OwnError               Result<V, E>           Result<V, E>                value
//! SharedError            Result<V, E>           Result<V, Arc<E>>           value, error
//! OwnErrorOrNothing      Result<Option<V>, E>   Result<Option<V>, E>        value, absence
//! SharedErrorOrNothing   Result<Option<V>, E>   Result<Option<V>, Arc<E>>   all three
//! ```
//!
//! Callers of different forms may wait for one load. A waiter whose form cannot express the result
//! looks the key up again.

use std::sync::Arc;
use std::time::Duration;

use super::guard::Load;
use crate::store::{self, Deferred, Outcome, WaitQueue};

/// A loader's result, in a shape that all forms share. If there is no value, `O` is the output for
/// the loader's own caller.
pub(crate) enum Loaded<V, O> {
    Value(V),
    Nothing(O),
    /// The loader failed. The second field is the error for its waiters, if the form shares errors.
    Failure(O, Option<store::SharedError>),
}

/// Sent to the waiters in place of an error, when the loader has found nothing.
struct Absence;

/// Turns the result `T` of a loader of values `V` into the output for its caller and its waiters.
pub(crate) trait Form<V, T> {
    type Output;

    /// The output for a caller that has got a value.
    fn value(value: V) -> Self::Output;

    fn split(loaded: T) -> Loaded<V, Self::Output>;

    /// The output for a waiter that is sent another caller's error, or the absence of a value.
    /// `None` makes the waiter look the key up again, and perhaps run its own loader.
    fn shared(_: store::SharedError) -> Option<Self::Output> {
        None
    }

    /// Ends a load with what its loader returned, and gives the output for the loader's caller. If
    /// a refresh fails while the key still has a value, the caller gets that value and not the
    /// error. `lifetime` is a time to live in place of the cache's.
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

    /// The output for a waiter that has been woken. `Err` means that it must claim the key again,
    /// and holds its *followers*: the waiters that it must add to the load that it starts or joins.
    fn receive(outcome: Outcome<V>) -> Result<Self::Output, WaitQueue<V>>
    where
        V: Clone,
    {
        match outcome {
            Outcome::Value(value) => Ok(Self::value(V::clone(&value))),
            Outcome::Error(error) => Self::shared(error).ok_or_else(WaitQueue::default),
            Outcome::Retry(followers) => Err(followers),
        }
    }
}

/// The loader cannot fail.
pub(crate) struct Certain;
/// The loader may fail, and only its own caller gets the error.
pub(crate) struct OwnError;
/// The loader may fail, and each waiter of a form that shares the same type of error gets it too.
pub(crate) struct SharedError;
/// Like [`OwnError`], and the loader may find nothing. Each waiter whose form allows that result
/// gets it too.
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
