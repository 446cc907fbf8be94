//! What a meter keeps of caches that were dropped. It counts the whole heap, so it runs alone.

use std::alloc::System;

use checache::Cache;
use opentelemetry::metrics::MeterProvider;
use opentelemetry_sdk::metrics::{InMemoryMetricExporter, SdkMeterProvider};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn held() -> isize {
    let stats = HEAP.stats();
    stats.bytes_allocated as isize - stats.bytes_deallocated as isize
}

#[test]
fn memory_follows_the_live_caches() {
    let exporter = InMemoryMetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build();
    let churn = |names: std::ops::Range<u32>| {
        for name in names {
            let cache = Cache::<u64, u64>::builder().name(name.to_string()).capacity(100);
            let cache = cache.build().unwrap();
            cache.register_with(&provider.meter("app"));
            cache.get(&1);
        }
    };
    // The first collection has the last counts, and the second finds nothing new.
    let collect = || (0..2).for_each(|_| (provider.force_flush().unwrap(), exporter.reset()).1);
    churn(0..1);
    collect();
    let before = held();
    churn(1..2001);
    let uncollected = held() - before;
    collect();
    let collected = held() - before;
    println!("2,000 dropped caches keep {uncollected} bytes, and {collected} once collected.");
    assert!(uncollected < 1 << 20 && collected < 100_000);
}
