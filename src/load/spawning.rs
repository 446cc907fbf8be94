//! Requests that refresh in the background.
//!
//! When such a request finds a value that needs a refresh, it returns that value at once. It wraps
//! the loader in a job and passes the job to the user's spawner. On a miss it loads or waits like
//! any other request.

use std::pin::Pin;
use std::sync::Arc;

use super::claim::{Claim, into_claim};
use super::form::Form;
use super::key::{FetchKey, OwnedKey};
use super::loader::Request;
use super::refresh::Queued;
use crate::store::Store;
use crate::store::lookup::{self, Answer};

pub(crate) type Job = Box<dyn FnOnce() + Send>;
pub(crate) type AsyncJob = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What a request that refreshes in the background has found.
enum ClaimOrJob<'a, K: Eq, V, Q> {
    Claim(Claim<'a, K, V, Q>),
    /// A value that needs a refresh, and the queued refresh for which this caller must spawn a job.
    Job(V, Queued<K, V>),
}

/// Requests a key. If its value needs a refresh that no other caller has taken on, queues one.
fn claim_or_queue<K: Eq, V: Clone, Q: FetchKey<K>>(
    store: &Arc<Store<K, V>>,
    hash: u64,
    key: Q,
) -> ClaimOrJob<'_, K, V, Q> {
    lookup::request::<_, _, Q, _, _>(store, hash, key, true, |answer, key| match answer {
        Answer::Hit(value, true) => match Queued::new(store, hash, key) {
            Some(queued) => ClaimOrJob::Job(value, queued),
            None => ClaimOrJob::Claim(Claim::Hit(value)),
        },
        answer => ClaimOrJob::Claim(into_claim(store, hash, key, answer)),
    })
}

impl<'a, K: Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static> Request<'a, K, V> {
    /// Like [`Self::load`], but a value that needs a refresh is returned at once, and `spawn` gets
    /// a job that runs the loader. `store` must be the request's own store. The job keeps only a
    /// weak reference to it until the job starts.
    pub(crate) fn load_or_spawn<F: Form<V, T>, T, R>(
        self,
        store: &'a Arc<Store<K, V>>,
        key: impl FetchKey<K>,
        loader: impl FnOnce() -> T + Send + 'static,
        spawn: impl FnOnce(Job) -> R,
    ) -> F::Output {
        let Self { hash, lifetime, .. } = self;
        let (old, queued) = match claim_or_queue(store, hash, key) {
            ClaimOrJob::Claim(claim) => return self.resolve::<F, _>(claim, loader),
            ClaimOrJob::Job(old, queued) => (old, queued),
        };
        spawn(Box::new(move || {
            let Some(store) = queued.store() else { return };
            let Some(load) = queued.start(&store) else { return };
            let claim = Claim::<_, _, OwnedKey<K>>::Lead(load);
            Request { store: &store, hash, lifetime }.resolve::<F, _>(claim, loader);
        }));
        F::value(old)
    }

    /// Like [`Self::load_or_spawn`], for a task.
    pub(crate) async fn load_or_spawn_async<F, L, R>(
        self,
        store: &'a Arc<Store<K, V>>,
        key: impl FetchKey<K>,
        loader: L,
        spawn: impl FnOnce(AsyncJob) -> R,
    ) -> F::Output
    where
        F: Form<V, L::Output> + 'static,
        L: Future + Send + 'static,
    {
        let Self { hash, lifetime, .. } = self;
        let (old, queued) = match claim_or_queue(store, hash, key) {
            ClaimOrJob::Claim(claim) => return self.resolve_async::<F, _, _>(claim, loader).await,
            ClaimOrJob::Job(old, queued) => (old, queued),
        };
        spawn(Box::pin(async move {
            let Some(store) = queued.store() else { return };
            let Some(load) = queued.start(&store) else { return };
            let claim = Claim::<_, _, OwnedKey<K>>::Lead(load);
            Request { store: &store, hash, lifetime }.resolve_async::<F, _, _>(claim, loader).await;
        }));
        F::value(old)
    }
}
