//! OpenTelemetry's real SDK.

use std::collections::BTreeMap;

use checache::{Cache, Engine};
use opentelemetry::KeyValue;
use opentelemetry::metrics::MeterProvider;
use opentelemetry_sdk::metrics::data::{AggregatedMetrics, MetricData};
use opentelemetry_sdk::metrics::{
    InMemoryMetricExporter, InMemoryMetricExporterBuilder, SdkMeterProvider, Temporality,
};

/// By name and labels: whether it is a counter, and its value.
type Scrape = BTreeMap<(String, BTreeMap<String, String>), (bool, f64)>;

fn collect(provider: &SdkMeterProvider, exporter: &InMemoryMetricExporter) -> Scrape {
    exporter.reset();
    provider.force_flush().unwrap();
    let (batches, mut scrape) = (exporter.get_finished_metrics().unwrap(), Scrape::new());
    for metric in batches.iter().flat_map(|it| it.scope_metrics()).flat_map(|it| it.metrics()) {
        assert!(!metric.description().is_empty());
        let mut add = |labels: Vec<&KeyValue>, point| {
            let labels = labels.iter().map(|it| (it.key.to_string(), it.value.to_string()));
            scrape.insert((metric.name().into(), labels.collect()), point);
        };
        match metric.data() {
            AggregatedMetrics::U64(MetricData::Sum(sum)) if sum.is_monotonic() => sum
                .data_points()
                .for_each(|it| add(it.attributes().collect(), (true, it.value() as f64))),
            AggregatedMetrics::F64(MetricData::Gauge(gauge)) => {
                gauge
                    .data_points()
                    .for_each(|it| add(it.attributes().collect(), (false, it.value())));
            }
            other => panic!("{other:?}"),
        }
    }
    scrape
}

#[test]
fn a_meter_gets_every_series_as_it_stands_until_the_cache_is_dropped() {
    let exporter = InMemoryMetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build();
    let cache = Cache::builder().name("a \"quoted\"\nname").capacity(100).seed(1).build().unwrap();
    let engine = Engine::builder().name("disk").capacity(1000).build().unwrap();
    cache.register_with(&provider.meter("app"));
    engine.register_with(&provider.meter("app"));
    for requests in [3, 20_000, 500] {
        for key in (0..130_u64).cycle().take(requests) {
            cache.get_or_insert_with(key, || key);
            _ = engine.request(key, 10);
        }
        let (scraped, mut expected) = (collect(&provider, &exporter), Scrape::new());
        let mut expect = |series: &checache::Series| {
            let labels = series.labels().into_iter().map(|(name, value)| (name.into(), value));
            expected.insert(
                (series.name().into(), labels.collect()),
                (series.is_counter(), series.value()),
            );
        };
        cache.visit_series(&mut expect);
        engine.visit_series(&mut expect);
        assert!(scraped == expected && scraped.len() > 50);
    }
    drop(cache);
    let left = collect(&provider, &exporter);
    assert!(!left.is_empty() && left.keys().all(|(_, labels)| labels["cache"] == "disk"));
}

fn provider(temporality: Temporality) -> (SdkMeterProvider, InMemoryMetricExporter) {
    let exporter = InMemoryMetricExporterBuilder::new().with_temporality(temporality).build();
    (SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build(), exporter)
}

/// A registered cache that has missed so often.
fn missed(provider: &SdkMeterProvider, name: &str, times: u64) -> Cache<u64, u64> {
    let cache = Cache::builder().name(name).capacity(20).seed(1).build().unwrap();
    cache.register_with(&provider.meter("app"));
    (0..times).for_each(|key| _ = cache.get(&key));
    cache
}

fn misses(scrape: &Scrape) -> f64 {
    let is_miss =
        |labels: &BTreeMap<_, String>| labels.get("result").is_some_and(|it| it == "miss");
    scrape.iter().filter(|((_, labels), _)| is_miss(labels)).map(|(_, point)| point.1).sum()
}

#[test]
fn deltas_add_up_to_the_requests_however_caches_come_and_go() {
    let (provider, exporter) = provider(Temporality::Delta);
    let mut random = fastrand::Rng::with_seed(1);
    let (mut caches, mut made, mut exported) = (Vec::new(), 0, 0.0);
    for _ in 0..300 {
        match random.u8(..6) {
            0 => caches.push(missed(&provider, ["a", "b"][random.usize(..2)], 0)),
            1 | 2 if !caches.is_empty() => drop(caches.swap_remove(random.usize(..caches.len()))),
            3 => exported += misses(&collect(&provider, &exporter)),
            _ => made += caches.iter().filter(|cache| cache.get(&0).is_none()).count(),
        }
    }
    drop(caches);
    exported += misses(&collect(&provider, &exporter));
    assert!(made > 50 && exported == made as f64, "{exported} of {made}");
    assert!(collect(&provider, &exporter).is_empty());
}

#[test]
fn a_cache_counts_once_in_each_provider_however_often_it_is_registered() {
    // More providers than are remembered, one after another, so that addresses are used again.
    let cache = Cache::<u64, u64>::new(10);
    cache.get(&1);
    for _ in 0..12 {
        let (provider, exporter) = provider(Temporality::Cumulative);
        cache.register_with(&provider.meter("app"));
        cache.register_with(&provider.meter("app"));
        drop(missed(&provider, "brief", 2));
        assert_eq!(misses(&collect(&provider, &exporter)), 3.0);
    }
}

#[test]
fn two_hundred_caches_fit_the_sdks_limit_on_series() {
    let (provider, exporter) = provider(Temporality::Cumulative);
    let caches: Vec<_> = (0..200).map(|at| missed(&provider, &at.to_string(), 0)).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for cache in &caches {
        while cache.advice().recommended().is_none() {
            (0..500)
                .map(|_| random.u64(..60))
                .for_each(|key| _ = cache.get_or_insert_with(key, || key));
        }
    }
    (0..300).for_each(|at| drop(missed(&provider, &format!("brief{at}"), 1)));
    let scrape = collect(&provider, &exporter);
    assert!(scrape.keys().all(|(_, labels)| labels.contains_key("cache")), "an overflow");
    for (at, cache) in caches.iter().enumerate() {
        let forecast = |setting: String| {
            let labels = [("cache".into(), at.to_string()), ("setting".into(), setting)];
            scrape.get(&("checache_candidate_hit_ratio".into(), labels.into())).map(|it| it.1)
        };
        let advice = cache.advice();
        let shown = advice.candidates().iter().filter_map(|it| forecast(it.setting().to_string()));
        let best = advice.candidates().iter().map(|it| it.hit_ratio()).reduce(f64::max);
        assert_eq!(shown.reduce(f64::max), best);
        assert!(forecast("lru".into()).is_some());
    }
}

#[test]
fn two_hundred_caches_fit_while_their_best_candidates_change() {
    let (provider, exporter) = provider(Temporality::Cumulative);
    let caches: Vec<_> = (0..200).map(|at| missed(&provider, &at.to_string(), 0)).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for keys in [300.0, 60.0, 560.0] {
        for cache in &caches {
            for _ in 0..1500 {
                let key = (random.f64().powi(3) * keys) as u64;
                cache.get_or_insert_with(key, || key);
            }
        }
        let scrape = collect(&provider, &exporter);
        assert!(scrape.keys().all(|(_, labels)| labels.contains_key("cache")), "an overflow");
        assert!(scrape.keys().any(|(name, _)| name == "checache_candidate_hit_ratio"));
    }
}
