//! Publishes a cache's statistics to whichever recorder is installed at the time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::{counter, gauge};
use parking_lot::Mutex;

use super::{Source, Stats};
use crate::tuner::Advice;

/// How often a busy cache publishes unasked.
const INTERVAL: Duration = Duration::from_secs(1);

/// Every live cache, by its address.
static SOURCES: Mutex<BTreeMap<usize, Arc<dyn Source>>> = Mutex::new(BTreeMap::new());

/// Brings the metrics of every cache up to date. Call it before rendering a scrape.
pub fn publish_metrics() {
    let sources: Vec<_> = SOURCES.lock().values().cloned().collect();
    sources.iter().for_each(|source| source.publish());
}

/// Keeps a cache within reach of [`publish_metrics`].
pub(crate) struct Registration(usize);

impl Registration {
    pub(crate) fn new(source: Arc<dyn Source>) -> Self {
        let address = Arc::as_ptr(&source).addr();
        SOURCES.lock().insert(address, source);
        Self(address)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let source = SOURCES.lock().remove(&self.0);
        drop(source);
    }
}

pub(crate) struct Exporter {
    name: Arc<str>,
    last: Instant,
    /// The hits and misses published so far.
    sent: [u64; 2],
    retired: bool,
}

impl Exporter {
    pub(crate) fn new(name: String) -> Self {
        Self { name: name.into(), last: Instant::now(), sent: [0; 2], retired: false }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn has_audience(&self) -> bool {
        !self.retired
    }

    pub(crate) fn is_due(&self) -> bool {
        self.last.elapsed() >= INTERVAL && self.has_audience()
    }

    pub(crate) fn publish(&mut self, stats: &Stats, _: &Advice) {
        self.last = Instant::now();
        let counts = [("hit", stats.hits()), ("miss", stats.misses())];
        for ((result, count), sent) in counts.into_iter().zip(&mut self.sent) {
            counter!("checache_requests_total", "cache" => Arc::clone(&self.name), "result" => result)
                .increment(count - std::mem::replace(sent, count));
        }
        if let Some((predicted, achieved)) =
            stats.predicted_hit_ratio().zip(stats.achieved_hit_ratio())
        {
            gauge!("checache_predicted_hit_ratio", "cache" => Arc::clone(&self.name))
                .set(predicted);
            gauge!("checache_achieved_hit_ratio", "cache" => Arc::clone(&self.name)).set(achieved);
        }
    }

    /// Ends the publishing, when the cache is dropped.
    pub(crate) fn retire(&mut self) {
        self.retired = true;
    }
}
