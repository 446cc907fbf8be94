//! What Prometheus is shown through the `metrics` facade and through OpenTelemetry.

use checache::{Cache, Pool};
use metrics_exporter_prometheus::PrometheusBuilder;
use opentelemetry::metrics::MeterProvider;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use prometheus::{Registry, TextEncoder};

use crate::scrape::{Scrape, miss, named};

#[test]
fn shared_names_and_rebuilt_and_dropped_caches_look_alike_by_both_routes() {
    let (recorder, registry) = (PrometheusBuilder::new().build_recorder(), Registry::new());
    let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone());
    let exporter = exporter.without_counter_suffixes().build().unwrap();
    let provider = SdkMeterProvider::builder().with_reader(exporter).build();
    let register = |cache: Cache<u64, u64>, misses| {
        cache.register_with(&provider.meter("app"));
        cache.insert(0, 0);
        miss(&cache, misses);
        cache
    };
    // The misses, the entries, the capacity, and whether the policy tunes itself.
    let check = |live: &[&Cache<u64, u64>], name, expected: &[f64]| {
        live.iter().for_each(|cache| _ = cache.stats());
        let observed = TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
        for scrape in [recorder.handle().render(), observed].map(|page| Scrape::parse(&page)) {
            let gauges =
                ["entries", "capacity", "tuning"].map(|it| scrape.get(it, &[("cache", name)]));
            let found = [scrape.misses(name)].into_iter().chain(gauges).take(expected.len());
            assert_eq!(found.flatten().collect::<Vec<_>>(), expected);
        }
    };
    metrics::with_local_recorder(&recorder, || {
        let unnamed = || Cache::new(100);
        for (name, build) in [("default", unnamed as fn() -> _), ("twin", || named("twin"))] {
            let (first, second) = (register(build(), 50), register(build(), 7));
            second.set_policy("lru".parse().unwrap());
            check(&[&first, &second], name, &[57.0, 2.0, 200.0, 1.0]);
            miss(&first, 3);
            drop(first);
            check(&[], name, &[60.0, 1.0, 100.0]);
            miss(&second, 1);
            check(&[&second], name, &[61.0, 1.0, 100.0, 0.0]);
            drop(second);
            let rebuilt = register(build(), 9);
            check(&[&rebuilt], name, &[70.0, 1.0, 100.0, 1.0]);
            miss(&rebuilt, 1);
            drop(rebuilt);
            check(&[], name, &[71.0, 0.0, 0.0]);
        }
    });
}

#[test]
fn the_oldest_cache_speaks_for_its_name_whichever_is_seen_first() {
    let (recorder, registry) = (PrometheusBuilder::new().build_recorder(), Registry::new());
    let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone());
    let provider = SdkMeterProvider::builder().with_reader(exporter.build().unwrap()).build();
    let (older, newer) = (named("elder"), named("elder"));
    newer.set_policy("lru".parse().unwrap());
    for cache in [&newer, &older, &newer] {
        cache.register_with(&provider.meter("app"));
        metrics::with_local_recorder(&recorder, || cache.stats());
    }
    let observed = TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    let tuning = |page: String| Scrape::parse(&page).get("tuning", &[("cache", "elder")]);
    assert_eq!([recorder.handle().render(), observed].map(tuning), [Some(1.0); 2]);
}

#[test]
fn a_dropped_member_keeps_no_share_of_its_pool() {
    let (recorder, pool) = (PrometheusBuilder::new().build_recorder(), Pool::new(100));
    let gauge =
        |name, cache| Scrape::parse(&recorder.handle().render()).get(name, &[("cache", cache)]);
    metrics::with_local_recorder(&recorder, || {
        let member = Cache::builder().name("member").pool(&pool).build().unwrap();
        (0..100_u64).for_each(|key| _ = member.insert(key, key));
        member.stats();
        assert_eq!(gauge("pool_share_ratio", "member"), Some(1.0));
        drop((member, named("outsider")));
    });
    for name in ["pool_capacity", "pool_share_ratio", "pool_target_ratio", "pool_marginal_saving"] {
        assert_eq!((gauge(name, "member"), gauge(name, "outsider")), (Some(0.0), None));
    }
}
