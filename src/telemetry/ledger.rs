//! Writes one cache's series to one `metrics` recorder, and remembers what that recorder has got.
//!
//! A series' key is kept, but its handle is fetched anew for each write: a handle is dead for good
//! once the recorder has timed its series out.

use std::collections::HashMap;

use metrics::{Key, Label, Level, Metadata, Recorder, SharedString};

use super::Series;
use super::birth::Birth;
use super::catalog::METRICS;
use super::names::{Contributor, Place, Update};

static METADATA: Metadata = Metadata::new("checache", Level::INFO, Some(module_path!()));

pub(super) struct Ledger {
    /// The cache's part in the series of its name, with the totals that were already sent.
    contributor: Contributor,
    keys: Keys,
}

/// The recorder's key for each series that has been written.
#[derive(Default)]
struct Keys(HashMap<Place, Key, ahash::RandomState>);

/// The recorder's address, which tells it from other recorders.
pub(super) fn address(recorder: &dyn Recorder) -> usize {
    std::ptr::from_ref(recorder).addr()
}

impl Ledger {
    /// Opens the ledger of the cache named `cache`, and describes every metric to the recorder.
    pub(super) fn new(recorder: &dyn Recorder, cache: &str, birth: Birth) -> Self {
        for family in METRICS.iter().map(|metric| metric.family()) {
            // No unit is given, since an exporter may append it to the name.
            let (name, help) = (family.name.into(), SharedString::const_str(family.help));
            if family.is_counter() {
                recorder.describe_counter(name, None, help);
            } else {
                recorder.describe_gauge(name, None, help);
            }
        }
        Self {
            contributor: Contributor::join(address(recorder), cache, birth),
            keys: Keys::default(),
        }
    }

    /// Brings the recorder up to date. `read` must visit each series of the cache.
    pub(super) fn publish(
        &mut self,
        recorder: &dyn Recorder,
        read: impl FnOnce(&mut dyn FnMut(&Series)),
    ) {
        self.contributor.report(read, |series, update| self.keys.write(recorder, series, update));
    }

    /// Takes a dropped cache out of the gauges. The facade cannot remove a series.
    pub(super) fn close(mut self, recorder: &dyn Recorder) {
        self.contributor.leave(|series, update| self.keys.write(recorder, series, update));
    }
}

impl Keys {
    fn write(&mut self, recorder: &dyn Recorder, series: &Series, update: Update) {
        let key = self.0.entry(series.place()).or_insert_with(|| {
            let label = |(name, value): (_, String)| Label::new(name, protect_backslashes(&value));
            let labels: Vec<_> = series.labels().into_iter().map(label).collect();
            Key::from_parts(series.name(), labels)
        });
        match update {
            Update::Add(gain) if series.is_counter() => {
                recorder.register_counter(key, &METADATA).increment(gain as u64);
            }
            Update::Add(gain) => recorder.register_gauge(key, &METADATA).increment(gain),
            Update::Set(value) => recorder.register_gauge(key, &METADATA).set(value),
        }
    }
}

/// Doubles each backslash that comes before another backslash, a quote or a newline. The Prometheus
/// exporter takes such a backslash for an escape that is already made, and would otherwise change
/// the label's value.
fn protect_backslashes(name: &str) -> String {
    let mut protected = String::new();
    let mut characters = name.chars().peekable();
    while let Some(character) = characters.next() {
        protected.push(character);
        if character == '\\' && matches!(characters.peek(), Some('\\' | '"' | '\n')) {
            protected.push('\\');
        }
    }
    protected
}
