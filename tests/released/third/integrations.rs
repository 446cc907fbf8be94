//! The near cache, OpenTelemetry and `cached`, and the series that every exporter gained.

use checache::{Cache, Pool};

use crate::support::skewed;

#[test]
fn features() {
    let manifest = include_str!("../../../Cargo.toml");
    let table = manifest.split("\n[features]\n").nth(1).unwrap().split("\n[").next().unwrap();
    let table = format!("\n{table}");
    let enables = |feature: &str| {
        let list = table.split(&format!("\n{feature} = [")).nth(1);
        list.unwrap_or_else(|| panic!("no feature {feature}")).split(']').next().unwrap()
    };
    for (feature, implied) in [
        ("opentelemetry", "dep:opentelemetry"),
        ("cached", "dep:cached"),
        ("integrations-test", "cached"),
        ("integrations-test", "opentelemetry"),
        ("redis-tls", "redis"),
        ("redis-tls", "redis/tokio-rustls-comp"),
        ("redis-example", "redis-tls"),
    ] {
        assert!(enables(feature).contains(&format!("\"{implied}\"")), "{feature}: {implied}");
    }
}

/// The name after `checache_`, and the label besides `cache` with its values. All are gauges.
const SERIES: &[(&str, &str, &[&str])] = &[
    ("pool_capacity", "", &[""]),
    ("pool_share_ratio", "", &[""]),
    ("pool_target_ratio", "", &[""]),
    ("pool_marginal_saving", "", &[""]),
    ("steady_state_hit_ratio", "choice", &["current", "best_k", "best_q"]),
    ("steady_state_k", "", &[""]),
    ("steady_state_q", "", &[""]),
    ("setting_count_factor", "role", &["current", "recommended"]),
];

/// A member of a pool, which has every series of a cache without weights.
fn busy_member() -> Cache<u64, u64> {
    let cache = Cache::builder().name("released").pool(&Pool::new(500)).seed(1).build().unwrap();
    for key in skewed() {
        cache.get_or_insert_with(key, || key);
    }
    cache.maintain();
    cache
}

#[test]
fn the_new_series_are_visited() {
    let mut gauges = Vec::new();
    busy_member().visit_series(|series| {
        gauges.extend((!series.is_counter()).then(|| (series.name(), series.labels())));
    });
    for &(name, label, values) in SERIES {
        for &value in values {
            let mut labels = vec![("cache", "released".to_owned()), (label, value.to_owned())];
            labels.retain(|(label, _)| !label.is_empty());
            assert!(gauges.contains(&(&format!("checache_{name}"), labels)), "{name} {value}");
        }
    }
}

#[cfg(feature = "integrations-test")]
#[test]
fn a_meter_has_an_instrument_by_the_name_of_each_series() {
    use std::collections::BTreeSet;

    use opentelemetry::metrics::MeterProvider;
    use opentelemetry_sdk::metrics::data::AggregatedMetrics;
    use opentelemetry_sdk::metrics::{InMemoryMetricExporter, SdkMeterProvider};

    let exporter = InMemoryMetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build();
    let (cache, mut series) = (busy_member(), BTreeSet::new());
    cache.register_with(&provider.meter("released"));
    cache.visit_series(|it| _ = series.insert((it.name(), it.is_counter())));
    provider.force_flush().unwrap();
    let batches = exporter.get_finished_metrics().unwrap();
    let metrics = batches.iter().flat_map(|it| it.scope_metrics()).flat_map(|it| it.metrics());
    let instruments = metrics.map(|it| (it.name(), matches!(it.data(), AggregatedMetrics::U64(_))));
    assert_eq!(instruments.collect::<BTreeSet<_>>(), series);
    assert!(series.contains(&("checache_requests_total", true)));
}

#[cfg(feature = "opentelemetry")]
#[test]
fn opentelemetry_signatures() {
    use checache::Engine;
    use opentelemetry::metrics::Meter;

    typed! {
        fn(&Cache<u64, String>, &Meter) = Cache::register_with;
        fn(&Engine<u64>, &Meter) = Engine::register_with;
    }
}

#[cfg(feature = "cached")]
#[test]
fn a_cache_is_a_store_of_cached() {
    use std::convert::Infallible;
    use std::hash::RandomState;

    use cached::{ConcurrentCacheBase, ConcurrentCached, ConcurrentCachedAsync};

    use crate::support::block_on;

    implement!([Cache<u64, String>, Cache<u64, String, RandomState>]:
        ConcurrentCacheBase<Error = Infallible>
            + ConcurrentCached<u64, String>
            + ConcurrentCachedAsync<u64, String>);
    let cache = Cache::<u64, u64>::new(10);
    assert_eq!([cache.cache_set(1, 2), cache.cache_set(1, 3)], [Ok(None), Ok(Some(2))]);
    assert_eq!([cache.cache_get(&1), block_on(cache.async_cache_get(&2))], [Ok(Some(3)), Ok(None)]);
    assert_eq!((cache.cache_hits(), cache.cache_misses()), (Some(1), Some(1)));
    assert_eq!((cache.cache_size(), cache.cache_contains(&1)), (Ok(Some(1)), Ok(true)));
    assert_eq!(cache.cache_remove_entry(&1), Ok(Some((1, 3))));
}

/// The compiler is the check.
#[cfg(feature = "redis")]
#[allow(dead_code)]
fn redis() -> impl Future<Output = Result<(), checache::redis::Error>> + Send {
    use std::time::Duration;

    use checache::redis::{ErrorKind, NearCache, Options};
    use redis::{Client, RedisError};

    typed! {
        fn() -> Options = Options::new;
        fn(Options, Duration) -> Options = Options::timeout;
        fn(Options, bool) -> Options = Options::allow_replica, Options::load_in_outage;
        fn(Options, &'static str) -> Options = Options::track_prefix;
        fn(Options, Vec<u8>) -> Options = Options::track_prefix;
        fn(&NearCache) = NearCache::reconnect;
    }
    let _ = ErrorKind::Denied;
    implement!([Options]: Clone + Default + std::fmt::Debug + Send + Sync + 'static);
    async {
        let _: NearCache = Options::new().connect("", Cache::builder()).await?;
        let _: NearCache = Options::new().connect(String::new(), Cache::builder()).await?;
        let client = || async { Client::open("") };
        let _: NearCache =
            Options::new().connect_with::<_, RedisError>(client, Cache::builder()).await?;
        let failing = || async { Err::<Client, _>("any error that can be displayed") };
        Options::new().connect_with(failing, Cache::builder()).await.map(drop)
    }
}
