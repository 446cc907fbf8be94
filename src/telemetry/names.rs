//! How the caches that share a name become one set of series. Both exporters go through here.
//!
//! | Series | What the name shows |
//! |---|---|
//! | Totals | The gains of all its caches, so nothing is lost when one is dropped or rebuilt |
//! | Entries, weight and capacity | The sum over its live caches |
//! | Every other gauge | The value of its oldest live cache |
//!
//! Names are kept apart for each *sink*, a recorder or a meter, since each sink sees its own caches.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use super::catalog::Metric;
use super::series::Series;

const SUMMED: [Metric; 3] = [Metric::Entries, Metric::Weight, Metric::Capacity];

/// Tells a series from the others of its cache: its metric, and its place in that family.
pub(super) type Place = (Metric, usize);

/// A sink's address, and a name.
type Key = (usize, Arc<str>);

static NAMES: Mutex<BTreeMap<Key, Arc<Mutex<Group>>>> = Mutex::new(BTreeMap::new());

/// The live caches of one name in one sink.
#[derive(Default)]
struct Group {
    /// Their numbers, which rise in the order of joining.
    members: BTreeSet<u64>,
    /// By [`SUMMED`]. Whole numbers, so that a huge capacity that leaves takes no other with it.
    sums: [u128; SUMMED.len()],
}

/// What a sink must do to one series of a name.
#[derive(Clone, Copy)]
pub(super) enum Update {
    Add(f64),
    Set(f64),
}

/// One cache's part in the series of its name, in one sink.
pub(super) struct Member {
    key: Key,
    group: Arc<Mutex<Group>>,
    number: u64,
    /// The part of each total that the sink has.
    sent: HashMap<Place, f64, ahash::RandomState>,
    /// Its terms in the group's sums.
    terms: [u128; SUMMED.len()],
}

impl Member {
    pub(super) fn join(sink: usize, name: &str) -> Self {
        let (key, mut names) = ((sink, Arc::from(name)), NAMES.lock());
        let group = Arc::clone(names.entry(Key::clone(&key)).or_default());
        let number = group.lock().members.last().map_or(0, |newest| newest + 1);
        group.lock().members.insert(number);
        Self { key, group, number, sent: HashMap::default(), terms: Default::default() }
    }

    /// Passes on what a reading of this cache changes. `read` must visit each of its series.
    pub(super) fn report(
        &mut self,
        read: impl FnOnce(&mut dyn FnMut(&Series)),
        mut write: impl FnMut(&Series, Update),
    ) {
        let is_oldest = self.group.lock().members.first() == Some(&self.number);
        read(&mut |series| {
            if series.metric.family().is_total() {
                // A total that is read during a request may lag the reading before.
                let sent = self.sent.entry(series.place()).or_default();
                let gain = (series.value() - *sent).max(0.0);
                *sent = sent.max(series.value());
                write(series, Update::Add(gain));
            } else if let Some(at) = SUMMED.iter().position(|&it| it == series.metric) {
                write(series, Update::Set(self.set_term(at, series.value() as u128)));
            } else if is_oldest {
                write(series, Update::Set(series.value()));
            }
        });
    }

    /// Passes on what changes when this cache is dropped.
    pub(super) fn leave(mut self, mut write: impl FnMut(&Series, Update)) {
        let name = Arc::clone(&self.key.1);
        let mut set = |metric, value| write(&Series::new(&name, metric, value), Update::Set(value));
        for (at, metric) in SUMMED.into_iter().enumerate() {
            set(metric, self.set_term(at, 0));
        }
        if self.group.lock().members.len() == 1 {
            set(Metric::Predicting, 0.0);
        }
    }

    /// Returns the new sum.
    fn set_term(&mut self, at: usize, term: u128) -> f64 {
        let sum = &mut self.group.lock().sums[at];
        *sum = *sum - std::mem::replace(&mut self.terms[at], term) + term;
        *sum as f64
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let (mut names, mut group) = (NAMES.lock(), self.group.lock());
        group.sums.iter_mut().zip(self.terms).for_each(|(sum, term)| *sum -= term);
        group.members.remove(&self.number);
        if group.members.is_empty() {
            names.remove(&self.key);
        }
    }
}
