//! OpenTelemetry's real SDK, and the real attribute of `cached`.
#![cfg(feature = "integrations-test")]

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cached::{ConcurrentCacheBase, ConcurrentCached, concurrent_cached};
use checache::{Cache, Engine};
use opentelemetry::KeyValue;
use opentelemetry::metrics::MeterProvider;
use opentelemetry_sdk::metrics::data::{AggregatedMetrics, MetricData};
use opentelemetry_sdk::metrics::{InMemoryMetricExporter, SdkMeterProvider};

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

static CALLS: AtomicU64 = AtomicU64::new(0);

#[concurrent_cached(ty = "Cache<u64, u64>", create = "{ Cache::new(10) }")]
fn square(number: u64) -> Result<u64, Infallible> {
    CALLS.fetch_add(1, SeqCst);
    Ok(number * number)
}

#[concurrent_cached(ty = "Cache<u64, u64>", create = "{ Cache::new(10) }")]
async fn cube(number: u64) -> Result<u64, Infallible> {
    CALLS.fetch_add(1, SeqCst);
    Ok(number.pow(3))
}

#[tokio::test]
async fn the_attribute_memoizes_in_a_bounded_cache() {
    assert_eq!([square(3), square(3), cube(3).await, cube(3).await], [9, 9, 27, 27].map(Ok));
    assert_eq!((CALLS.load(SeqCst), SQUARE.cache_hits()), (2, Some(1)));
    assert_eq!(
        (SQUARE.cache_set(3, 0), SQUARE.cache_remove_entry(&3)),
        (Ok(Some(9)), Ok(Some((3, 0))))
    );
    (0..100).for_each(|number| _ = square(number));
    assert_eq!(SQUARE.cache_size(), Ok(Some(10)));
}
