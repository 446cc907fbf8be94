//! How the caches that share a name become one set of series. The exporters to the `metrics` facade
//! and to OpenTelemetry both go through here.
//!
//! | Series | What the name shows |
//! |---|---|
//! | Totals | The sum of all its caches' increases, so a dropped or rebuilt cache loses nothing |
//! | Entries, weight, own bytes and capacity | The sum over its live caches |
//! | Every other gauge | The value of its oldest live cache |
//!
//! Names are kept apart for each *sink*, a `metrics` recorder or an OpenTelemetry meter, since each
//! sink sees its own caches. In each sink a cache is a `Contributor` to the `Group` of its name.
//! The contributor turns the cache's series into the `Update`s that the sink must apply.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use super::birth::Birth;
use super::catalog::Metric;
use super::series::Series;

/// The gauges that show the sum over a name's live caches.
const SUMMED: [Metric; 4] = [Metric::Entries, Metric::Weight, Metric::OwnBytes, Metric::Capacity];
/// The gauges that only a member of a pool has.
const POOLED: [Metric; 4] =
    [Metric::PoolCapacity, Metric::PoolShare, Metric::PoolTarget, Metric::PoolSaving];

/// Tells a series from the others of its cache: its metric, and its index among that metric's
/// series.
pub(super) type Place = (Metric, usize);

/// A sink's address, and a cache's name.
type GroupKey = (usize, Arc<str>);

static NAMES: Mutex<BTreeMap<GroupKey, Arc<Mutex<Group>>>> = Mutex::new(BTreeMap::new());

/// The live caches of one name in one sink.
#[derive(Default)]
struct Group {
    /// The group's caches, the oldest first. They may join in any order.
    caches: BTreeSet<Birth>,
    /// The sum of each of [`SUMMED`]. They are integers because in floating point, adding and then
    /// subtracting a huge capacity would lose the small ones.
    sums: [u128; SUMMED.len()],
}

/// What a sink must do to one series of a name.
#[derive(Clone, Copy)]
pub(super) enum Update {
    Add(f64),
    Set(f64),
}

/// One cache's part in the series of its name, in one sink.
pub(super) struct Contributor {
    key: GroupKey,
    group: Arc<Mutex<Group>>,
    birth: Birth,
    /// Whether the name's [`POOLED`] gauges have been set from this cache.
    has_shown_pool: bool,
    /// How much of each of this cache's totals has been sent to the sink.
    sent: HashMap<Place, f64, ahash::RandomState>,
    /// This cache's terms in the group's sums.
    terms: [u128; SUMMED.len()],
}

impl Contributor {
    pub(super) fn join(sink: usize, name: &str, birth: Birth) -> Self {
        let (key, mut names) = ((sink, Arc::from(name)), NAMES.lock());
        let group = Arc::clone(names.entry(GroupKey::clone(&key)).or_default());
        group.lock().caches.insert(birth);
        Self {
            key,
            group,
            birth,
            has_shown_pool: false,
            sent: HashMap::default(),
            terms: Default::default(),
        }
    }

    /// Reads this cache, and calls `write` with each update that the sink needs. `read` must visit
    /// each series of the cache.
    pub(super) fn report(
        &mut self,
        read: impl FnOnce(&mut dyn FnMut(&Series)),
        mut write: impl FnMut(&Series, Update),
    ) {
        let is_oldest = self.group.lock().caches.first() == Some(&self.birth);
        read(&mut |series| {
            if series.metric.family().is_total() {
                // A total that is read during a request may be below the previous reading. A
                // counter must not fall, so only what exceeds the highest reading so far is sent.
                let sent = self.sent.entry(series.place()).or_default();
                let gain = (series.value() - *sent).max(0.0);
                *sent = sent.max(series.value());
                write(series, Update::Add(gain));
            } else if let Some(at) = SUMMED.iter().position(|&it| it == series.metric) {
                write(series, Update::Set(self.set_term(at, series.value() as u128)));
            } else if is_oldest {
                self.has_shown_pool |= POOLED.contains(&series.metric);
                write(series, Update::Set(series.value()));
            }
        });
    }

    /// Calls `write` with each update that the sink needs when this cache is dropped.
    pub(super) fn leave(mut self, mut write: impl FnMut(&Series, Update)) {
        let name = Arc::clone(&self.key.1);
        let mut set = |metric, value| write(&Series::new(&name, metric, value), Update::Set(value));
        for (at, metric) in SUMMED.into_iter().enumerate() {
            set(metric, self.set_term(at, 0));
        }
        // The `metrics` facade keeps a series for good. Unless these gauges are zeroed, the shares
        // of the pool would sum to more than 1.
        if self.has_shown_pool {
            POOLED.into_iter().for_each(|metric| set(metric, 0.0));
        }
        if self.group.lock().caches.len() == 1 {
            set(Metric::Predicting, 0.0);
        }
    }

    /// Replaces this cache's term in the sum at index `at` of [`SUMMED`]. Returns the new sum.
    fn set_term(&mut self, at: usize, term: u128) -> f64 {
        let sum = &mut self.group.lock().sums[at];
        *sum = *sum - std::mem::replace(&mut self.terms[at], term) + term;
        *sum as f64
    }
}

impl Drop for Contributor {
    fn drop(&mut self) {
        let (mut names, mut group) = (NAMES.lock(), self.group.lock());
        group.sums.iter_mut().zip(self.terms).for_each(|(sum, term)| *sum -= term);
        group.caches.remove(&self.birth);
        if group.caches.is_empty() {
            names.remove(&self.key);
        }
    }
}
