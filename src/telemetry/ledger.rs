//! One cache's series in one recorder.
//!
//! Keys are kept and handles are not: a handle is dead for good once its series times out.

use std::collections::HashMap;

use metrics::{Key, Label, Level, Metadata, Recorder, SharedString};

use super::Series;
use super::catalog::METRICS;
use super::names::{Member, Place, Update};
use super::registry::Birth;

static METADATA: Metadata = Metadata::new("checache", Level::INFO, Some(module_path!()));

pub(super) struct Ledger {
    member: Member,
    keys: Keys,
}

#[derive(Default)]
struct Keys(HashMap<Place, Key, ahash::RandomState>);

/// What tells recorders apart.
pub(super) fn address(recorder: &dyn Recorder) -> usize {
    std::ptr::from_ref(recorder).addr()
}

impl Ledger {
    /// Also describes every metric to the recorder.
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
        Self { member: Member::join(address(recorder), cache, birth), keys: Keys::default() }
    }

    /// `read` must visit each series of the cache.
    pub(super) fn publish(
        &mut self,
        recorder: &dyn Recorder,
        read: impl FnOnce(&mut dyn FnMut(&Series)),
    ) {
        self.member.report(read, |series, update| self.keys.write(recorder, series, update));
    }

    /// Takes a dropped cache out of the gauges. The facade cannot remove a series.
    pub(super) fn close(mut self, recorder: &dyn Recorder) {
        self.member.leave(|series, update| self.keys.write(recorder, series, update));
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

/// The Prometheus exporter takes a backslash before another, a quote or a newline for an escape
/// that is already made. Doubled, it comes out as it went in.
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
