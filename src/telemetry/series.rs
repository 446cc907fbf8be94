//! One cache's series in one recorder.
//!
//! Keys are kept and handles are not: a handle is dead for good once its series times out.
//! Totals go out as increments, so that a cache rebuilt under the same name goes on counting.

use std::collections::HashMap;
use std::sync::Arc;

use metrics::{Key, Label, Level, Metadata, Recorder};

use super::catalog::Metric;

static METADATA: Metadata = Metadata::new("checache", Level::INFO, Some(module_path!()));

struct Series {
    key: Key,
    /// The part of a total that the recorder has.
    sent: u64,
}

pub(super) struct Ledger {
    cache: Label,
    series: HashMap<(Metric, usize), Series, ahash::RandomState>,
}

impl Ledger {
    pub(super) fn new(name: &str) -> Self {
        let name = Arc::<str>::from(protect_backslashes(name));
        Self { cache: Label::new("cache", name), series: HashMap::default() }
    }

    pub(super) fn writer<'a>(&'a mut self, recorder: &'a dyn Recorder) -> Writer<'a> {
        Writer { ledger: self, recorder }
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

/// Names a series: its metric, and its place in the family with the label value of that place.
pub(super) trait Address {
    fn place(&self) -> (Metric, usize);
    fn value(&self) -> String;
}

impl Address for Metric {
    fn place(&self) -> (Metric, usize) {
        (*self, 0)
    }

    fn value(&self) -> String {
        String::new()
    }
}

impl<T: ToString> Address for (Metric, usize, T) {
    fn place(&self) -> (Metric, usize) {
        (self.0, self.1)
    }

    fn value(&self) -> String {
        self.2.to_string()
    }
}

pub(super) struct Writer<'a> {
    ledger: &'a mut Ledger,
    recorder: &'a dyn Recorder,
}

impl Writer<'_> {
    fn series(&mut self, address: &impl Address) -> &mut Series {
        let Ledger { cache, series } = &mut *self.ledger;
        series.entry(address.place()).or_insert_with_key(|(metric, _)| {
            let family = metric.family();
            let mut labels = vec![cache.clone()];
            labels.extend(family.label.iter().map(|&label| Label::new(label, address.value())));
            Series { key: Key::from_parts(family.name, labels), sent: 0 }
        })
    }

    /// The key, and what a total has gained. One read during a request may lag the one before.
    fn advance(&mut self, address: &impl Address, total: u64) -> (&Key, u64) {
        let series = self.series(address);
        let gain = total.saturating_sub(series.sent);
        series.sent += gain;
        (&series.key, gain)
    }

    pub(super) fn count(&mut self, address: impl Address, total: u64) {
        let recorder = self.recorder;
        let (key, gain) = self.advance(&address, total);
        recorder.register_counter(key, &METADATA).increment(gain);
    }

    /// A total time in seconds. It is a gauge because the facade's counters are whole numbers.
    pub(super) fn accumulate(&mut self, address: impl Address, total: std::time::Duration) {
        let recorder = self.recorder;
        let (key, gain) = self.advance(&address, total.as_micros() as u64);
        recorder.register_gauge(key, &METADATA).increment(gain as f64 / 1e6);
    }

    pub(super) fn set(&mut self, address: impl Address, value: impl Into<f64>) {
        let recorder = self.recorder;
        recorder.register_gauge(&self.series(&address).key, &METADATA).set(value.into());
    }
}
