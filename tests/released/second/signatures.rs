//! Each function's type and each type's traits, under no more than their released bounds. The
//! compiler is the check.
#![allow(dead_code)]

use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::hash::{BuildHasher, Hash};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use checache::model::{self, ModelError, Tiers, TiersPrediction, Traffic};
use checache::{Admission, BuildError, Builder, Cache, Engine, EngineBuilder, Entry, Equivalent};
use checache::{Objective, PolicyError, Prediction, Predictor, RandomState, Series, Setting};
use checache::{Snapshot, Stats, VacantEntry, WhatIf};

fn builder<K, V, S>(builder: impl Fn() -> Builder<K, V, S>) {
    typed! {
        fn(Builder<K, V, S>, Duration) -> Builder<K, V, S> = Builder::refresh_after;
        fn(Builder<K, V, S>, Objective) -> Builder<K, V, S> = Builder::objective;
        fn(&Snapshot<K, V>) -> usize = Snapshot::len;
        fn(&Snapshot<K, V>) -> bool = Snapshot::is_empty;
    }
    let _: Builder<K, V, S> = builder().pinned(|_: &K, _: &V| true).cost(|_: &K, _: &V| 1.0_f64);
}

fn any_cache<K: Clone, V, S>(cache: &Cache<K, V, S>) {
    let _: Vec<(K, f64)> = cache.hot_keys(1_usize);
    let _: Option<Traffic> = cache.traffic();
    cache.visit_series(|series: &Series| {
        let _: (&'static str, &'static str) = (series.name(), series.help());
        let _: Vec<(&'static str, String)> = series.labels();
        let _: (bool, f64) = (series.is_counter(), series.value());
    });
}

fn keyed<K: Hash + Eq, V: Clone, S: BuildHasher, Q: Hash + Equivalent<K> + ?Sized>() {
    typed! {
        fn(Builder<K, V, S>) -> Result<Cache<K, V, S>, BuildError> = Builder::build_scoped;
        fn(u64) -> Cache<K, V> = Cache::new;
        fn(&Cache<K, V, S>, &Q) -> Option<V> = Cache::get::<Q>, Cache::peek::<Q>, Cache::remove::<Q>;
        fn(&Cache<K, V, S>, &Q) -> bool = Cache::contains_key::<Q>;
        for<'a> fn(&'a Cache<K, V, S>, K) -> Entry<'a, K, V> = Cache::entry;
        for<'a> fn(&'a Cache<K, V, S>, K, Duration) -> Option<Entry<'a, K, V>> = Cache::entry_timeout;
        fn(&Cache<K, V, S>, Snapshot<K, V>) -> usize = Cache::restore;
        fn(&Engine<K>, &Q) -> Option<u64> = Engine::lookup::<Q>, Engine::peek::<Q>, Engine::remove::<Q>;
        fn(EngineBuilder<K>, Objective) -> EngineBuilder<K> = EngineBuilder::objective;
        fn(EngineBuilder<K>, f64) -> EngineBuilder<K> = EngineBuilder::write_cost;
        fn(EngineBuilder<K>) -> Result<Engine<K>, BuildError> = EngineBuilder::build;
    }
}

fn entries<K: Eq, V: Clone>(entry: Entry<K, V>, guard: VacantEntry<K, V>, value: V) -> V {
    match entry {
        Entry::Occupied(value) => guard.insert(value),
        Entry::Vacant(vacant) => vacant.insert_with_ttl(value, Duration::ZERO),
    }
}

fn engine<K: Hash + Eq + Clone>(engine: &Engine<K>) {
    let _: (Vec<(K, f64)>, Option<Traffic>) = (engine.hot_keys(1_usize), engine.traffic());
    engine.visit_series(|_: &Series| ());
}

async fn loaders<K: Hash + Eq, V: Clone, S: BuildHasher, E: Send + Sync + 'static>(
    cache: &Cache<K, V, S>,
    key: impl Fn() -> K,
    once: impl FnOnce() -> Result<V, E>,
    future: impl Future<Output = Result<V, E>>,
) {
    let _: Result<V, Arc<E>> = cache.try_get_or_insert_shared::<E>(key(), once);
    let _: Result<V, Arc<E>> = cache.try_get_or_insert_shared_async::<E>(key(), future).await;
    let _: Entry<K, V> = cache.entry_async(key()).await;
    let _: Option<V> = cache.update_async(key(), |old: Option<V>| async { old }).await;
}

async fn bulk<K, V, S, P, E, F, G>(
    cache: &Cache<K, V, S>,
    keys: impl IntoIterator<Item = K> + Copy,
    blocking: (impl FnOnce(Vec<K>) -> P, impl FnOnce(Vec<K>) -> Result<P, E>),
    tasks: (impl FnOnce(Vec<K>) -> F, impl FnOnce(Vec<K>) -> G),
) where
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
    P: IntoIterator<Item = (K, V)>,
    F: Future<Output = P>,
    G: Future<Output = Result<P, E>>,
{
    let _: HashMap<K, V> = cache.get_or_insert_many::<P>(keys, blocking.0);
    let _: Result<HashMap<K, V>, E> = cache.try_get_or_insert_many::<P, E>(keys, blocking.1);
    let _: HashMap<K, V> = cache.get_or_insert_many_async::<P, F>(keys, tasks.0).await;
    let _: Result<HashMap<K, V>, E> =
        cache.try_get_or_insert_many_async::<P, E, G>(keys, tasks.1).await;
    let _: Snapshot<K, V> = cache.snapshot();
}

fn futures_are_send(cache: &Cache<u64, u64>) {
    fn send(_: impl Send) {}
    send(cache.entry_async(1));
    send(cache.update_async(1, |old| async move { old }));
    send(cache.try_get_or_insert_shared_async(1, async { Ok::<_, ()>(1) }));
    send(cache.get_or_insert_many_async([1], |_| async { [(1, 1)] }));
    send(cache.try_get_or_insert_many_async([1], |_| async { Ok::<_, ()>([(1, 1)]) }));
}

fn concrete() {
    typed! {
        fn(Setting) -> Result<Setting, PolicyError> = Setting::with_timely_admission;
        fn(Setting, f64) -> Result<Setting, PolicyError> = Setting::with_gamma, Setting::with_boost;
        fn(&Setting) -> bool = Setting::is_timely;
        fn(&Setting) -> f64 = Setting::gamma, Setting::boost;
        fn(&Stats) -> Option<u64> = Stats::bytes_hit, Stats::bytes_missed, Stats::bytes_written;
        fn(&Stats) -> Option<u64> = Stats::predicted_bytes, Stats::achieved_bytes_hit;
        fn(&Stats) -> Option<f64> = Stats::byte_hit_ratio, Stats::predicted_bytes_hit;
        fn(&Stats) -> Duration = Stats::load_time_saved;
        fn(&Stats) -> u64 = Stats::refreshes;
        fn(&Stats, WhatIf) -> f64 = Stats::hits_if;
        fn(&Prediction) -> Option<f64> = Prediction::byte_hit_ratio, Prediction::write_ratio;
        fn(Predictor, Objective) -> Predictor = Predictor::with_objective;
        fn(u32, u64, u64) -> Result<Tiers, ModelError> = Tiers::new;
        fn(Tiers, Setting) -> Tiers = Tiers::with_setting;
        fn(Tiers, f64) -> Result<Tiers, ModelError> = Tiers::with_writes;
        fn(&Traffic, &Tiers) -> Result<TiersPrediction, ModelError> = model::predict_tiers;
        fn(&TiersPrediction) -> f64 = TiersPrediction::server_share;
        fn(&TiersPrediction) -> f64 = TiersPrediction::database_share;
        fn(Objective) -> BuildError = BuildError::UnusedCost, BuildError::NoLoads;
        fn(f64) -> BuildError = BuildError::WriteCost;
    }
    let _ = (BuildError::ScopedThread, Admission::AllPinned);
    let _ = [Objective::Requests, Objective::Bytes, Objective::LoadTime];
    let _ = [WhatIf::Lru, WhatIf::HalfCapacity, WhatIf::DoubleCapacity];
    implement!([Objective, WhatIf]: Debug + Copy + Eq + Hash + Send + Sync + 'static);
    implement!([Objective]: Default + Display + FromStr<Err = PolicyError>);
    implement!([RandomState]: Default);
    implement!([Tiers]: Debug + Clone + PartialEq + Send + Sync);
    implement!([TiersPrediction]: Debug + Copy + Send + Sync);
    implement!([Series]: Debug + Copy);
    implement!([Snapshot<u64, u64>]: Debug + Clone + Send + Sync + 'static);
    implement!([Entry<u64, u64>, VacantEntry<u64, u64>]: Debug + Send + Sync);
    #[cfg(feature = "serde")]
    implement!([Snapshot<u64, String>]: serde::Serialize + serde::de::DeserializeOwned);
}
