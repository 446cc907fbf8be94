//! A request that leaves any refresh to a job, which the user's spawner runs.

use std::pin::Pin;
use std::sync::Arc;

use super::claim::{Claim, follow};
use super::form::Form;
use super::key::{FetchKey, OwnedKey};
use super::loader::Request;
use super::refresh::Queued;
use crate::store::Store;
use crate::store::lookup::{self, Answer};

pub(crate) type Job = Box<dyn FnOnce() + Send>;
pub(crate) type AsyncJob = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The answer to such a request.
enum Found<'a, K: Eq, V, Q> {
    Claim(Claim<'a, K, V, Q>),
    /// A value that is due for a refresh, and the refresh that this caller must have run.
    Old(V, Queued<K, V>),
}

fn claim_or_queue<K: Eq, V: Clone, Q: FetchKey<K>>(
    store: &Arc<Store<K, V>>,
    hash: u64,
    key: Q,
) -> Found<'_, K, V, Q> {
    lookup::request::<_, _, Q, _, _>(store, hash, key, true, |answer, key| match answer {
        Answer::Hit(value, true) => match Queued::new(store, hash, key) {
            Some(queued) => Found::Old(value, queued),
            None => Found::Claim(Claim::Hit(value)),
        },
        answer => Found::Claim(follow(store, hash, key, answer)),
    })
}

impl<'a, K: Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static> Request<'a, K, V> {
    /// Like [`Self::load`], but a value that is due for a refresh is returned at once. `store` is the
    /// request's own store, of which the job keeps a weak reference.
    pub(crate) fn load_or_spawn<F: Form<V, T>, T, R>(
        self,
        store: &'a Arc<Store<K, V>>,
        key: impl FetchKey<K>,
        loader: impl FnOnce() -> T + Send + 'static,
        spawn: impl FnOnce(Job) -> R,
    ) -> F::Output {
        let Self { hash, lifetime, .. } = self;
        let (old, queued) = match claim_or_queue(store, hash, key) {
            Found::Claim(claim) => return self.follow::<F, _>(claim, loader),
            Found::Old(old, queued) => (old, queued),
        };
        spawn(Box::new(move || {
            let Some(store) = queued.store() else { return };
            let Some(load) = queued.start(&store) else { return };
            let claim = Claim::<_, _, OwnedKey<K>>::Lead(load);
            Request { store: &store, hash, lifetime }.follow::<F, _>(claim, loader);
        }));
        F::value(old)
    }

    /// The same for a task.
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
            Found::Claim(claim) => return self.follow_async::<F, _, _>(claim, loader).await,
            Found::Old(old, queued) => (old, queued),
        };
        spawn(Box::pin(async move {
            let Some(store) = queued.store() else { return };
            let Some(load) = queued.start(&store) else { return };
            let claim = Claim::<_, _, OwnedKey<K>>::Lead(load);
            Request { store: &store, hash, lifetime }.follow_async::<F, _, _>(claim, loader).await;
        }));
        F::value(old)
    }
}
