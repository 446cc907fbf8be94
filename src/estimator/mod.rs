//! Turns sampled requests into the misses that the Che model predicts for each setting.
//!
//! A *setting* is a policy with its parameters. The estimator simulates many at once, and each
//! simulated cache has a number, its *lane*. A set of lanes is a word with one bit for each.
//!
//! ```text
//! lanes 0 to 4   the followers: the current setting, at each capacity of SCALES
//! lane  5        the first candidate, which is plain LRU
//! lanes 6 on     the other candidates: settings that the tuner compares with the current one
//! ```
//!
//! Keys are sampled by hash (`sample`), so a sampled key shows all the gaps between its requests,
//! in order. Each `Event` of a sampled key goes through these parts:
//!
//! - `timers` runs Che's timers over those gaps, for all the settings that evict in LRU order at
//!   once. `layout` assigns their lanes, `stages` knows which keys they hold, `lives` knows when
//!   the values expire, and `limits` decides how much each may keep.
//! - `miniature` runs each of the other settings (ranked ones, FIFO and RANDOM) as a small shard.
//! - `tally` sums what each lane has missed during a *period*, until the tuner reads the sums and
//!   starts the next period.
//! - `rates` measures the keys' request rates for the closed formulas. So does `hot_keys`, which
//!   the monitor feeds directly.
//!
//! Every lane keeps contents of its own. From a real hit it takes only that the key has a value,
//! with its weight, cost and time to live, and it assumes that a setting that lacks the value would
//! have loaded it.
//!
//! The *estimator's time* counts the requests that the sampled ones stand for. Only expiry goes by
//! the cache's clock. The estimator has one owner at a time, so it needs no locks of its own.

mod ages;
mod event;
mod hot_keys;
mod lanes;
mod layout;
mod limits;
mod lives;
mod miniature;
mod rates;
mod recency;
mod records;
mod sample;
mod stages;
mod step;
mod tally;
mod task;
mod timers;
mod times;
pub(crate) mod work;

pub(crate) use event::{Event, EventKind};
pub(crate) use hot_keys::{HotKey, HotKeys};
pub(crate) use layout::{FOLLOWER, LRU, SCALES};
pub(crate) use rates::Rates;
pub(crate) use sample::{is_heavy, is_sampled};
pub(crate) use tally::{FEWEST_REQUESTS, Measure, Tally};
pub(crate) use task::Task;
pub(crate) use times::Times;

use crate::policy::{Objective, Order, Setting};
use crate::shard::charge;
use layout::Layout;
use miniature::Miniatures;
use sample::{Level, Sample, Tag};
use step::{Observed, Step};
use timers::Timers;

/// The most events that are observed together, so that their CPU cache misses overlap.
pub(crate) const BATCH: usize = 32;
/// The records that the table may have for each sampled entry. The candidates' stages together hold
/// about this many keys for each.
const RECORDS_PER_ENTRY: f64 = 12.0;
/// A tighter bound on the records for each entry, for a sample that is thinned or nearly so.
const MOST_RECORDS_PER_ENTRY: f64 = 7.0;
/// This many sampled entries get no records, so that a tiny cache stays tiny.
const TINY: f64 = 14.0;
/// A cache that is far from full is sampled as if it would stop at this many times its length. The
/// same factor tells when a cache has become much shorter than it was.
const GROWTH: f64 = 8.0;
/// An estimator is replaced once the capacity is this many times larger or smaller than the
/// capacity that it was made for.
const TOLERANCE: f64 = 1.7;
/// In the mean weight, an entry counts as at most this fraction of the capacity.
const HUGE: f64 = 0.125;
/// Entries are alike if the first this many differ by at most a factor of two in cost over weight.
const FIRST: u32 = 64;
/// Costs are capped at this value, so that their sums are finite.
const LARGEST_COST: f32 = 1e20;

/// How full the real cache is. The capacity sizes the simulated caches. The length and the weight
/// only choose the sample and the sizes of the tables.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fill {
    pub(crate) capacity: u64,
    pub(crate) len: u64,
    pub(crate) weight: u64,
}

impl Fill {
    /// The entries that the cache will hold when it is full, if their mean weight stays as it is.
    pub(crate) fn full_length(&self) -> f64 {
        (self.capacity as f64 * self.len.max(1) as f64 / charge(self.weight.max(self.len)) as f64)
            .max(1.0)
    }
}

/// Simulates the current setting and the candidates over a sample of one cache's keys.
pub(crate) struct Estimator {
    task: Task,
    sample: Sample,
    fill: Fill,
    timers: Timers,
    /// `None` if the timers can run every setting.
    miniatures: Option<Box<Miniatures>>,
    pub(crate) rates: Rates,
    /// What was observed since the last [`Self::end_period`].
    pub(crate) tally: Tally,
    /// The estimator's time: the number of requests that the observed ones stand for.
    time: f64,
    /// The total weight and the number of the keys that LRU has lately stored. Both sums fade over
    /// about one capacity of stored weight, and their ratio is the mean weight.
    newcomers: (f64, f64),
    /// How many of the [`FIRST`] entries have been seen, and the least and the greatest cost over
    /// weight among them.
    first: (u32, f32, f32),
    /// The most entries that the cache has had, and the requests since it last had at least
    /// `1 / GROWTH` of that many.
    longest: (u64, f64),
    /// Whether any key has weighed more than 1.
    has_weights: bool,
    /// The [`work`] done in this period.
    work: u64,
}

impl Estimator {
    /// `current` must be [effective](Task::effective).
    pub(crate) fn new(task: Task, current: Setting, fill: Fill, seed: u64) -> Self {
        let layout = Layout::new(current, task.candidates);
        let heavy_keys = task.weighted.then_some(task.sample_size / 2.0);
        let mut estimator = Self {
            task,
            sample: Sample::new(fill.capacity, heavy_keys).with_leeway(task.leeway()),
            fill,
            miniatures: Miniatures::new(&task, current, seed).map(Box::new),
            timers: Timers::new(layout, &task, seed),
            rates: Rates::new(),
            tally: Tally::new(task.is_uneven()),
            time: 0.0,
            newcomers: (0.0, 0.0),
            first: (0, f32::MAX, 0.0),
            longest: (0, 0.0),
            has_weights: false,
            work: 0,
        };
        estimator.fit(fill);
        estimator
    }

    pub(crate) fn heap(&self) -> usize {
        self.timers.stages.heap()
            + self.rates.heap()
            + self.tally.heap()
            + self.miniatures.as_ref().map_or(0, |it| it.heap())
    }

    /// The threshold for [`is_sampled`] and the slope for [`is_heavy`].
    pub(crate) fn thresholds(&self) -> (u64, f32) {
        (self.sample.level.threshold(), self.sample.slope())
    }

    /// The number of keys that each key sampled by hash stands for.
    pub(crate) fn keys_per_sampled(&self) -> f64 {
        self.sample.level.keys()
    }

    /// Whether this estimator still suits the cache. If not, the tuner must make a new one.
    pub(crate) fn serves(&self, fill: Fill) -> bool {
        let change = fill.capacity as f64 / self.sample.capacity;
        // A sample cannot be made denser again, and this one is far too thin for the cache.
        let is_sparse = self.sample.level > Level::default()
            && fill.full_length() * GROWTH * GROWTH
                < self.task.sample_size * self.keys_per_sampled();
        // The cache has been nearly empty for long, so the records are of keys that it no longer
        // has.
        let is_outlived =
            self.longest.1 > GROWTH * self.task.sample_size.max(self.longest.0 as f64);
        let tolerance = TOLERANCE * self.task.leeway();
        // A pool's member that is still filling loses its unused room to the others, and gets it
        // back later. That does no harm to a sample of every key while its units are fine enough,
        // so such a sample lets the capacity fall further.
        let is_whole = self.task.pooled && self.sample.level == Level::default();
        let least = 1.0 / if is_whole { tolerance * tolerance } else { tolerance };
        (least..=tolerance).contains(&change) && !is_sparse && !is_outlived
    }

    /// The miniatures, if they rather than the timers simulate the current setting.
    fn following(&self) -> Option<&Miniatures> {
        self.miniatures.as_deref().filter(|_| !layout::has_lane(&self.timers.layout.current))
    }

    /// The entries that the current setting holds, by the model.
    pub(crate) fn length(&self) -> f64 {
        self.following().map_or_else(|| self.length_of(FOLLOWER), Miniatures::length)
    }

    /// The entries that a lane of the timers holds: its weight over the mean weight.
    fn length_of(&self, lane: usize) -> f64 {
        self.sample.weight(limits::contents(&self.timers.stages, lane)) / self.mean_weight()
    }

    /// Whether entries differ so little in cost over weight that a ranked setting would hardly tell
    /// them apart. `None` until the [`FIRST`] entries have been seen.
    pub(crate) fn are_alike(&self) -> Option<bool> {
        let (count, least, most) = self.first;
        (count == FIRST || !self.task.is_uneven()).then_some(most <= 2.0 * least)
    }

    fn mean_weight(&self) -> f64 {
        self.mean_weight_or(1.0).into()
    }

    /// The mean weight of the keys that LRU has lately stored, or `guess` if there are none yet.
    fn mean_weight_or(&self, guess: f32) -> f32 {
        if self.newcomers.1 > 0.0 {
            (self.newcomers.0 / self.newcomers.1).max(1.0) as f32
        } else {
            guess
        }
    }

    /// Follows the cache's size. The sample is thinned if the cache has outgrown it.
    pub(crate) fn fit(&mut self, fill: Fill) {
        self.fill = fill;
        let (size, len) = (self.task.sample_size, fill.len as f64);
        if GROWTH * len >= self.longest.0 as f64 {
            self.longest = (self.longest.0.max(fill.len), 0.0);
        }
        // A ranked setting may keep many more entries than the cache's own setting does. While it
        // is only a candidate, it may outgrow the sample threefold.
        let ranked = self.miniatures.as_ref().map_or(0.0, |it| it.length().min(GROWTH * len));
        let ranked = if self.following().is_some() { ranked } else { ranked / 3.0 };
        let entries = fill.full_length().min(GROWTH * len.max(size)).max(ranked);
        // The first entries' weights say little of how many will fit, and thinning cannot be
        // undone. So a cache with weights goes by its present length until that is large.
        let is_known = !self.task.weighted || len > GROWTH * size;
        let level = Level::fitting(if is_known { entries } else { len.max(ranked) }, size);
        if level > self.sample.level {
            self.sample.level = level;
            self.timers.stages.recounted = 0;
            self.miniatures.iter_mut().for_each(|it| it.recounted = 0);
        }
        let sampled = (entries / self.keys_per_sampled()).min(size);
        let most = MOST_RECORDS_PER_ENTRY
            * if self.sample.level > Level::default() { sampled } else { size };
        let records = (RECORDS_PER_ENTRY * (sampled - TINY)).min(most).max(32.0);
        self.timers.stages.most_records = records as usize;
        self.rates.fit(entries, entries.min(self.task.most_entries), self.sample.level);
        self.resize();
    }

    /// Sizes every simulated cache for the real capacity and the sample's level.
    fn resize(&mut self) {
        let (capacity, keys) = (self.fill.capacity as f64, self.keys_per_sampled());
        let (length, full, grain) = match self.has_weights {
            true => (self.length_of(LRU).max(4.0), capacity / self.mean_weight(), None),
            false => (capacity, capacity, Some(keys)),
        };
        let (sampled, sample) = ((full / keys).min(self.task.sample_size), &self.sample);
        let Timers { layout, limits, .. } = &mut self.timers;
        limits.resize((layout, sample), (capacity, length, sampled), grain);
        self.miniatures.iter_mut().for_each(|it| it.resize(sample, layout.current, capacity));
    }

    /// Whether [`Self::follow`] can switch to this setting. FIFO and RANDOM need a new estimator,
    /// and so does a ranked setting if there are no miniatures.
    pub(crate) fn can_follow(&self, setting: Setting) -> bool {
        let is_lru = [setting, self.timers.layout.current].map(|it| it.order()) == [Order::Lru; 2];
        is_lru && (self.miniatures.is_some() || !setting.is_ranked())
    }

    /// Follows a change of setting. The followers keep their contents, as the cache keeps its own.
    pub(crate) fn follow(&mut self, setting: Setting) {
        self.timers.layout = Layout::new(setting, self.task.candidates);
        self.resize();
    }

    /// Observes up to a [`BATCH`] of events, in order.
    pub(crate) fn observe_all(&mut self, events: &[Event]) {
        let (threshold, slope) = self.thresholds();
        let (mut batch, mut length) = ([Observed::default(); BATCH], 0);
        let mut events = events.iter().peekable();
        while let Some(&(mut event)) = events.next() {
            // A miss that is directly followed by its insert takes one step rather than two.
            if let Some(insert) = events.next_if(|next| next.fills(&event)) {
                event = Event { kind: EventKind::Filled, ..*insert };
            }
            let Event { hash, mut kind, weight, cost, now, to_live } = event;
            if !is_sampled(hash, threshold) {
                if !is_heavy(hash, weight, slope) {
                    continue;
                }
                // The key is sampled only for its weight. Its miss went unreported, since the
                // weight was not known then, so the insert stands for both.
                kind = if kind == EventKind::Insert { EventKind::Filled } else { kind };
            }
            let weight = if self.task.weighted { charge(weight) as f32 } else { 1.0 };
            let cost = match self.task.objective {
                Objective::Balanced => {
                    Objective::balanced_cost(weight, self.mean_weight_or(weight))
                }
                _ if cost > 0.0 => cost.min(LARGEST_COST),
                _ => 1.0,
            };
            let (tag, overwrites) =
                (Tag::new(hash), matches!(kind, EventKind::Insert | EventKind::Forced));
            batch[length] = Observed { tag, kind, weight, cost, now, to_live, overwrites };
            length += 1;
        }
        if !self.has_weights && batch[..length].iter().any(|observed| observed.weight > 1.0) {
            self.has_weights = true;
            self.resize();
        }
        self.timers.stages.recount_slice(&self.sample);
        self.miniatures.iter_mut().for_each(|it| it.recount_next(&self.sample));
        if let Some(first) = batch[..length].iter().find(|observed| observed.now != 0) {
            self.timers.sweep(&self.sample, first.now);
        }
        self.timers.stages.records.prefetch(batch[..length].iter().map(|observed| observed.tag));
        batch[..length].iter_mut().for_each(|observed| self.observe(observed));
    }

    /// Runs one event through every lane, and adds the outcome to the tally and the rates.
    fn observe(&mut self, observed: &mut Observed) {
        let Observed { tag, kind, weight, .. } = *observed;
        // A key that is sampled only for its weight stands for weight, but for no keys or requests.
        let keys = if self.sample.has_by_hash(tag) { self.keys_per_sampled() } else { 0.0 };
        let requests = if kind.is_request() { keys } else { 0.0 };
        if requests > 0.0 {
            self.time += requests;
            self.tally.observed += 1.0;
            self.tally.estimated += requests;
        }
        let mut step = self.timers.observe(&self.sample, observed, self.time);
        let is_followed = self.following().is_some();
        if let Some(miniatures) = &mut self.miniatures {
            miniatures.observe((&self.sample, self.time), observed, is_followed, &mut step);
        }
        self.work += u64::from(work::EVENT + step.work);
        if requests > 0.0 {
            self.rates.request(tag, requests, step.absent >> LRU & 1 == 1);
        }
        if self.task.weighted && kind.has_value() {
            self.rates.weigh(tag, weight);
        }
        if step.absent != 0 {
            self.tally.add(Measure::Misses, step.absent, requests);
            if self.task.is_uneven() {
                self.count_uneven(observed, &step, keys);
            } else if step.absent >> FOLLOWER & 1 == 1 {
                self.tally.variance += requests * requests;
            }
        }
    }

    /// Tallies the loss and the weights of an event, in a cache with weights or costs. A key's
    /// weight and cost are known only with its value, so they count at the event that has the
    /// value. `keys` is the number of keys that this key stands for.
    fn count_uneven(&mut self, observed: &Observed, step: &Step, keys: f64) {
        let &Observed { kind, weight, cost, .. } = observed;
        let is_new_to_lru = step.stored >> LRU & 1 == 1;
        if let (count @ ..FIRST, least, most) = self.first {
            if is_new_to_lru {
                // The balanced cost depends on the mean weight, which is not known yet.
                let worth =
                    if self.task.objective == Objective::Balanced { 1.0 } else { cost } / weight;
                self.first = (count + 1, least.min(worth), most.max(worth));
            }
        }
        let cost = f64::from(cost);
        // A miss has a weight only if it was for a value that no setting could store.
        let is_weighed = kind.has_value() || kind == EventKind::Missed && weight > 1.0;
        let weight =
            if is_weighed { self.sample.stands_for(weight, self.sample.level) } else { 0.0 };
        // The weight as the user's weigher gave it, without a memory budget's overhead.
        let declared =
            weight * (1.0 - self.task.overhead as f64 / f64::from(observed.weight)).max(0.0);
        // What missing the key and what writing it come to, in the objective's unit.
        let (missed, written) = match self.task.objective {
            Objective::Requests => (if kind.is_request() { keys } else { 0.0 }, keys),
            Objective::Bytes => (declared, declared),
            Objective::Balanced => {
                let transfer = weight / f64::from(self.mean_weight_or(observed.weight));
                (if kind.is_request() { keys } else { 0.0 } + transfer, keys + transfer)
            }
            Objective::LoadTime => (if kind.has_value() { keys * cost } else { 0.0 }, keys * cost),
        };
        self.tally.add(Measure::Loss, step.absent, missed);
        self.tally.add(Measure::WeightMissed, step.absent, declared);
        self.tally.add(Measure::WeightWritten, step.stored, declared);
        if self.task.write_cost > 0.0 {
            self.tally.add(Measure::Loss, step.stored, self.task.write_cost * written);
        }
        if step.absent >> FOLLOWER & 1 == 1 {
            self.tally.variance += missed * missed;
        }
        if self.task.weighted && is_new_to_lru {
            // One huge entry says little of how many others fit.
            let capacity = self.fill.capacity.max(1) as f64;
            let weight = weight.min(HUGE * capacity);
            let keep = 1.0 - weight / capacity;
            self.newcomers = (self.newcomers.0 * keep + weight, self.newcomers.1 * keep + keys);
        }
    }

    /// Ends a period in which the cache had this many requests, and clears the tally. Returns the
    /// [`work`] that observing the period took.
    pub(crate) fn end_period(&mut self, requests: f64) -> f64 {
        let lapses = f64::from(std::mem::take(&mut self.timers.lapses)) * self.keys_per_sampled();
        self.rates.calibrate(requests, self.tally.estimated, lapses);
        // One period of a very thin sample can be long, so only a nearly empty cache's count.
        if GROWTH * (self.fill.len as f64) < self.longest.0 as f64 {
            self.longest.1 += requests;
        }
        self.tally.fade(0.0);
        std::mem::take(&mut self.work) as f64
    }

    /// The characteristic times of the current setting, in the estimator's time. The entries of a
    /// ranked main part have no common timer, so the time given for it is that of LRU behind the
    /// same meta-caches.
    pub(crate) fn characteristic_times(&self) -> Times {
        let Timers { limits, stages, layout, .. } = &self.timers;
        let measured = self.miniatures.as_deref().and_then(Miniatures::characteristic_times);
        measured.unwrap_or_else(|| limits.characteristic_times(stages, layout, self.time))
    }
}
