//! A cache's series as OpenTelemetry's observable instruments.

use std::sync::{Arc, Weak};

use opentelemetry::KeyValue;
use opentelemetry::metrics::Meter;
use parking_lot::Mutex;

use super::Monitored;
use super::catalog::FAMILIES;

type Points = Vec<(f64, Vec<KeyValue>)>;

/// Each instrument is collected by a callback of its own. They share one reading of the cache, so that
/// their values belong together.
struct Source {
    cache: Weak<dyn Monitored + Send + Sync>,
    /// By family, until its callback takes them. One that finds none starts the next reading.
    points: Mutex<Vec<Option<Points>>>,
}

impl Source {
    fn take(&self, family: usize) -> Points {
        let Some(cache) = self.cache.upgrade() else { return Points::new() };
        let mut points = self.points.lock();
        if points[family].is_none() {
            points.fill(Some(Points::new()));
            cache.monitor().visit_series(&*cache, &mut |series| {
                let labels = series.labels().into_iter().map(|(name, it)| KeyValue::new(name, it));
                let own = points[series.metric as usize].get_or_insert_default();
                own.push((series.value(), labels.collect()));
            });
        }
        points[family].take().unwrap_or_default()
    }
}

pub(crate) fn register(cache: Weak<dyn Monitored + Send + Sync>, meter: &Meter) {
    let source = Arc::new(Source { cache, points: Mutex::new(vec![None; FAMILIES.len()]) });
    for (at, family) in FAMILIES.iter().enumerate() {
        let source = Arc::clone(&source);
        if family.is_counter() {
            let counter = meter.u64_observable_counter(family.name).with_description(family.help);
            counter
                .with_callback(move |out| {
                    source.take(at).iter().for_each(|(it, labels)| out.observe(*it as u64, labels));
                })
                .build();
        } else {
            let gauge = meter.f64_observable_gauge(family.name).with_description(family.help);
            gauge
                .with_callback(move |out| {
                    source.take(at).iter().for_each(|(it, labels)| out.observe(*it, labels));
                })
                .build();
        }
    }
}
