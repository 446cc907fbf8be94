//! The caches of a meter, as OpenTelemetry's observable instruments.
//!
//! The SDK keeps a callback for as long as its provider lives, and of two observations of one
//! series it keeps the last. So a meter gets one set of instruments, however many caches come and
//! go, and an [`Observer`] adds up the caches of each name before the SDK sees them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use opentelemetry::KeyValue;
use opentelemetry::metrics::Meter;
use parking_lot::Mutex;

use super::Monitored;
use super::catalog::{METRICS, Metric};
use super::names::{Contributor, Place, Update};
use super::registry::{self, Source};
use super::series::Series;

/// The SDK's default limit on the series of one instrument. The SDK lumps any further series
/// together.
const SERIES_PER_INSTRUMENT: usize = 2000;
/// The most names that are kept for reporting although their caches were both built and dropped
/// between two collections. With as many live names besides, no counter passes the SDK's limit.
const UNSEEN_NAMES: usize = 200;
/// The most meters that are remembered while they have no cache. Each may keep a provider's memory
/// alive.
const IDLE_METERS: usize = 8;

/// The known meters and their observers, the most recently used last. Holding a meter keeps another
/// meter from getting its address.
static METERS: Mutex<Vec<(Meter, Arc<Mutex<Observer>>)>> = Mutex::new(Vec::new());

/// The caches of one meter, and their series.
#[derive(Default)]
struct Observer {
    /// The meter's live caches, by their ids in the registry.
    caches: BTreeMap<usize, (Source, Contributor)>,
    names: BTreeMap<String, NameSeries>,
    /// The index of the metric whose callback ran last. Callbacks run in the order of the catalog,
    /// so an index that does not rise marks a new collection. The callbacks of one collection share
    /// one reading of the caches, so that their values belong together.
    last_family: Option<usize>,
}

/// The series of the caches of one name.
#[derive(Default)]
struct NameSeries {
    live_caches: usize,
    /// For each series: its label besides `cache`, if it has one, and its value.
    points: BTreeMap<Place, (Option<KeyValue>, f64)>,
    /// Whether a total has risen since the last collection.
    has_news: bool,
    was_collected: bool,
}

impl NameSeries {
    fn write(&mut self, series: &Series, update: Update) {
        let (_, value) = self.points.entry(series.place()).or_insert_with(|| {
            (series.labels().into_iter().nth(1).map(|(name, it)| KeyValue::new(name, it)), 0.0)
        });
        match update {
            Update::Add(gain) => {
                (*value, self.has_news) = (*value + gain, self.has_news || gain > 0.0)
            }
            Update::Set(new) => *value = new,
        }
    }

    fn read(&mut self, source: &Source, contributor: &mut Contributor) {
        let read = |visit: &mut dyn FnMut(&Series)| source.monitor().visit_series(&**source, visit);
        contributor.report(read, |series, update| self.write(series, update));
    }

    fn forget_gauges(&mut self) {
        self.points.retain(|(metric, _), _| metric.family().is_total());
    }

    /// Whether the name's caches were all dropped before any collection reported the name.
    fn is_unseen(&self) -> bool {
        self.live_caches == 0 && !self.was_collected
    }
}

impl Observer {
    /// Adds a cache to the meter whose address is `sink`. Returns whether the cache is new to it.
    fn add(&mut self, sink: usize, source: &Source) -> bool {
        let (id, name) = (registry::id(source), source.monitor().name());
        let is_new = !self.caches.contains_key(&id);
        if is_new {
            let contributor = Contributor::join(sink, name, registry::birth(source));
            self.caches.insert(id, (Arc::clone(source), contributor));
            self.names.entry(name.to_owned()).or_default().live_caches += 1;
        }
        is_new
    }

    /// Takes the last counts of a cache that is being dropped.
    fn remove(&mut self, source: &Source) {
        let Some((_, mut contributor)) = self.caches.remove(&registry::id(source)) else { return };
        let text = source.monitor().name();
        let Some(name) = self.names.get_mut(text) else { return };
        name.read(source, &mut contributor);
        name.forget_gauges();
        contributor.leave(|series, update| name.write(series, update));
        name.live_caches -= 1;
        if name.is_unseen()
            && (!name.has_news
                || self.names.values().filter(|it| it.is_unseen()).count() > UNSEEN_NAMES)
        {
            self.names.remove(text);
        }
    }

    /// Starts a collection: reads every cache, and forgets the names that need no more reporting.
    fn read(&mut self) {
        // A name with no cache left is reported until the SDK has all its counts. Its totals are
        // forgotten with the first collection that lacks it, as the SDK forgets them: under delta
        // temporality, a total that came back would be counted a second time.
        self.names.retain(|_, name| name.live_caches > 0 || name.has_news);
        self.names
            .values_mut()
            .filter(|name| name.live_caches > 0)
            .for_each(NameSeries::forget_gauges);
        for (source, contributor) in self.caches.values_mut() {
            if let Some(name) = self.names.get_mut(source.monitor().name()) {
                name.read(source, contributor);
            }
        }
        self.names
            .values_mut()
            .for_each(|name| (name.has_news, name.was_collected) = (false, true));
    }

    /// The callback of one instrument. Passes each series of `metric` to `observe`, for every name.
    fn observe(&mut self, metric: Metric, mut observe: impl FnMut(f64, &[KeyValue])) {
        if self.last_family.replace(metric as usize).is_none_or(|last| metric as usize <= last) {
            self.read();
        }
        // A gauge's series from the previous collection count against the limit too, and the best
        // candidates may all have changed since. So one collection takes half of the limit.
        let most_series = (SERIES_PER_INSTRUMENT / 2 / self.names.len().max(1)).max(1);
        for (text, name) in &self.names {
            let points = name.points.range((metric, 0)..=(metric, usize::MAX));
            let mut points: Vec<_> = points.map(|(_, point)| point).collect();
            // The candidates are by far the largest family. Where not all fit, the best are kept,
            // and plain LRU, which the dashboard compares them with.
            if metric == Metric::Candidate && points.len() > most_series {
                let is_lru =
                    |label: &Option<KeyValue>| label.iter().any(|it| it.value.as_str() == "lru");
                points.sort_by(|a, b| is_lru(&b.0).cmp(&is_lru(&a.0)).then(b.1.total_cmp(&a.1)));
                points.truncate(most_series);
            }
            for (label, value) in points {
                let labels =
                    [KeyValue::new("cache", text.clone())].into_iter().chain(label.clone());
                observe(*value, &labels.collect::<Vec<_>>());
            }
        }
    }
}

/// Reports a cache through `meter` until the cache is dropped.
pub(crate) fn register(cache: Weak<dyn Monitored + Send + Sync>, meter: &Meter) {
    let Some(source) = cache.upgrade() else { return };
    let mut meters = METERS.lock();
    let known = meters.iter().position(|(known, _)| address(known) == address(meter));
    let observer = known.map_or_else(|| create_instruments(meter), |at| meters.remove(at).1);
    if observer.lock().add(address(meter), &source) {
        let observer = Arc::clone(&observer);
        registry::on_drop(&source, move |source| observer.lock().remove(source));
    }
    meters.push((meter.clone(), observer));

    let is_idle = |at: &usize| meters[*at].1.lock().caches.is_empty();
    if let Some(at) = (0..meters.len()).rev().filter(is_idle).nth(IDLE_METERS) {
        // The SDK keeps the forgotten meter's callbacks. If the meter is used again it gets new
        // ones, and the old ones must not report the same names.
        meters.remove(at).1.lock().names.clear();
    }
}

/// An address that tells meters apart. A provider gives out one meter for each scope, however often
/// it is asked.
fn address(meter: &Meter) -> usize {
    // The builder is only looked at, and creates no instrument.
    std::ptr::from_ref(meter.u64_counter("").instrument_provider).addr()
}

fn create_instruments(meter: &Meter) -> Arc<Mutex<Observer>> {
    let shared = Arc::<Mutex<Observer>>::default();
    for &metric in METRICS {
        let (family, observer) = (metric.family(), Arc::clone(&shared));
        if family.is_counter() {
            let counter = meter.u64_observable_counter(family.name).with_description(family.help);
            let counter = counter.with_callback(move |out| {
                observer.lock().observe(metric, |value, labels| out.observe(value as u64, labels));
            });
            counter.build();
        } else {
            let gauge = meter.f64_observable_gauge(family.name).with_description(family.help);
            let gauge = gauge.with_callback(move |out| {
                observer.lock().observe(metric, |value, labels| out.observe(value, labels));
            });
            gauge.build();
        }
    }
    shared
}
