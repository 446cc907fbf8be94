//! Turns sampled requests into the misses that the Che model predicts for each setting.
//!
//! Keys are sampled by hash, so that a sampled key shows all of its gaps, in order. `timers` runs
//! Che's timers over those gaps for every setting in LRU order at once, and `miniature` runs the others.
//! They keep contents of their own. From a real hit they take only that the key has a value, with its
//! weight, cost and time to live, which a setting that lacks it would have loaded. The estimator has one
//! owner at a time, so it needs no locks of its own.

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
mod tally;
mod timers;

pub(crate) use event::{Event, Kind};
pub(crate) use hot_keys::{HotKey, HotKeys};
pub(crate) use layout::{FOLLOWER, LRU, SCALES};
pub(crate) use rates::Rates;
pub(crate) use sample::{is_heavy, is_sampled};
pub(crate) use tally::{Measure, Tally};

use crate::policy::{Objective, Order, Setting};
use crate::shard::charge;
use layout::Layout;
use miniature::Miniatures;
use sample::{Level, Sample, Tag};
use timers::Timers;

/// What the parts of the work take, in nanoseconds of a server core of today. Work is counted
/// rather than timed, so that a replay repeats.
pub(crate) mod work {
    /// An event's way through the queue to a record that needs no change.
    pub(super) const EVENT: u32 = 90;
    /// Moving a record in every lane.
    pub(super) const STEP: u32 = 260;
    /// Closing an epoch.
    pub(super) const TRIM: u32 = 6000;
    /// An event in one miniature, and one that adds an entry to it.
    pub(super) const MINIATURE: u32 = 25;
    pub(super) const MINIATURE_INSERT: u32 = 200;
    /// Counting a request towards the hot keys.
    pub(crate) const HOT_KEY: u32 = 70;
    /// Reading the cache's counters, and ending a period.
    pub(crate) const REVIEW: u32 = 4000;
}

/// Events that are observed together, so that their cache misses overlap.
pub(crate) const BATCH: usize = 32;
/// Fewer sampled requests than this are too noisy to say anything.
pub(crate) const FEWEST_REQUESTS: f64 = 500.0;
/// Records per sampled entry: the candidates' stages together hold about this many keys. The first few
/// entries get none, so that a tiny cache stays tiny, and a sample that is thinned, or nearly, gets fewer.
const RECORDS_PER_ENTRY: f64 = 12.0;
const MOST_RECORDS: f64 = 7.0;
const TINY: f64 = 14.0;
/// A cache far from full is sampled as if it would stop at this many times its length.
const GROWTH: f64 = 8.0;
/// An estimator serves until the capacity is this many times larger or smaller.
const TOLERANCE: f64 = 1.7;
/// In a pool the tolerance is this many times wider. A member's capacity never stops moving, and each new
/// estimator leaves it with no prediction for more than a turnover.
const POOL_LEEWAY: f64 = 4.0;
/// An entry counts as at most this part of the capacity in the mean weight.
const HUGE: f64 = 0.125;
/// Entries are alike if the first this many differ by at most a factor of two in cost over weight.
const FIRST: u32 = 64;
/// Costs are kept under this, so that their sums are finite.
const LARGEST_COST: f32 = 1e20;

/// The keys that a side table may hold in a cache of this many entries. A hash table is full at
/// 7/8 of a power of two.
fn table_room(entries: f64, most: usize) -> usize {
    let wanted = (8.0 * (entries - 16.0)).clamp(16.0, most as f64) as usize;
    wanted.next_power_of_two() / 8 * 7
}

/// What an estimator is for.
#[derive(Clone, Copy)]
pub(crate) struct Task {
    pub(crate) candidates: &'static [Setting],
    pub(crate) weighted: bool,
    pub(crate) objective: Objective,
    pub(crate) write_cost: f64,
    pub(crate) to_idle: u64,
    /// Whether an expired entry keeps its room and its place, and is reloaded where it stands.
    pub(crate) keeps_expired: bool,
    /// Whether a pool moves the capacity.
    pub(crate) pooled: bool,
    /// The most entries that the sample stands for.
    pub(crate) sample_size: f64,
    /// The bytes that a memory budget has added to each weight. They take room, but are no part of what a miss fetches.
    pub(crate) overhead: u64,
    /// The most entries that the tables of rates and of hot keys are made for.
    pub(crate) most_entries: f64,
}

impl Task {
    fn leeway(&self) -> f64 {
        if self.pooled { POOL_LEEWAY } else { 1.0 }
    }

    /// Sets the size of the sample. If memory `is_limited`, the side tables are made for half as many entries.
    pub(crate) fn resize_sample(&mut self, size: f64, is_limited: bool) {
        (self.sample_size, self.most_entries) =
            (size, if is_limited { size / 2.0 } else { f64::MAX });
    }

    pub(crate) fn has_ranked_candidates(&self) -> bool {
        self.candidates.iter().any(Setting::is_ranked)
    }

    /// Whether entries differ in weight or in cost.
    pub(crate) fn is_uneven(&self) -> bool {
        self.weighted || self.objective == Objective::LoadTime
    }

    /// A setting as the shards run it.
    pub(crate) fn effective(&self, setting: Setting) -> Setting {
        if self.is_uneven() { setting } else { setting.among_equals() }
    }
}

/// An event in the sample's terms.
#[derive(Clone, Copy, Default)]
struct Observed {
    tag: Tag,
    kind: Kind,
    weight: f32,
    cost: f32,
    now: u64,
    to_live: u64,
    /// Whether it is a write that every setting would have had, rather than the end of a miss.
    overwrites: bool,
}

/// What an event did in each lane.
#[derive(Default)]
struct Step {
    /// The lanes that lacked the key, and those of them that then stored it.
    absent: u64,
    stored: u64,
    work: u32,
}

impl Step {
    fn set(&mut self, lane: usize, is_absent: bool, is_stored: bool) {
        self.absent = self.absent & !(1 << lane) | u64::from(is_absent) << lane;
        self.stored = self.stored & !(1 << lane) | u64::from(is_stored) << lane;
    }
}

/// The sizes of a cache, which choose the sample and nothing else.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fill {
    pub(crate) capacity: u64,
    pub(crate) len: u64,
    pub(crate) weight: u64,
}

impl Fill {
    /// The entries of the full cache, if they weigh what those in it do.
    pub(crate) fn full_length(&self) -> f64 {
        (self.capacity as f64 * self.len.max(1) as f64 / charge(self.weight.max(self.len)) as f64)
            .max(1.0)
    }
}

pub(crate) struct Estimator {
    task: Task,
    sample: Sample,
    fill: Fill,
    timers: Timers,
    miniatures: Option<Box<Miniatures>>,
    pub(crate) rates: Rates,
    /// What was observed since the last [`Self::end_period`].
    pub(crate) tally: Tally,
    /// The requests that those observed stand for.
    time: f64,
    /// The weight and the number of the keys that LRU has lately stored.
    newcomers: (f64, f64),
    /// Of the first entries: their number, and the least and the most cost for a unit of weight.
    first: (u32, f32, f32),
    /// The most entries that the cache has had, and its requests since it had a fair part of those.
    longest: (u64, f64),
    /// Whether any key has weighed more than 1.
    has_weights: bool,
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

    /// See [`is_sampled`] and [`is_heavy`].
    pub(crate) fn thresholds(&self) -> (u64, f32) {
        (self.sample.level.threshold(), self.sample.slope())
    }

    /// The keys that a sampled one stands for.
    pub(crate) fn keys_per_sampled(&self) -> f64 {
        self.sample.level.keys()
    }

    /// Whether it can go on with this cache, or a new one is needed.
    pub(crate) fn serves(&self, fill: Fill) -> bool {
        let change = fill.capacity as f64 / self.sample.capacity;
        let is_sparse = self.sample.level > Level::default()
            && fill.full_length() * GROWTH * GROWTH
                < self.task.sample_size * self.keys_per_sampled();
        // The cache has been nearly empty for long, and what is known is of keys that it no longer has.
        let is_outlived =
            self.longest.1 > GROWTH * self.task.sample_size.max(self.longest.0 as f64);
        let tolerance = TOLERANCE * self.task.leeway();
        // A member that is still filling loses its unused room to the others, and gets it back later. A
        // sample of every key is none the worse for that, while its units are fine enough.
        let is_whole = self.task.pooled && self.sample.level == Level::default();
        let least = 1.0 / if is_whole { tolerance * tolerance } else { tolerance };
        (least..=tolerance).contains(&change) && !is_sparse && !is_outlived
    }

    /// The miniatures, if they are what follows the current setting.
    fn following(&self) -> Option<&Miniatures> {
        self.miniatures.as_deref().filter(|_| !layout::has_lane(&self.timers.layout.current))
    }

    /// The entries that the current setting holds, by the model.
    pub(crate) fn length(&self) -> f64 {
        self.following().map_or_else(|| self.length_of(FOLLOWER), Miniatures::length)
    }

    fn length_of(&self, lane: usize) -> f64 {
        self.sample.weight(limits::contents(&self.timers.stages, lane)) / self.mean_weight()
    }

    /// Whether ranks would hardly tell the entries apart. `None` until enough were seen.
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
        // Ranks may keep many more entries than the cache's own setting does. While they are only
        // candidates, they may outgrow the sample somewhat.
        let ranked = self.miniatures.as_ref().map_or(0.0, |it| it.length().min(GROWTH * len));
        let ranked = if self.following().is_some() { ranked } else { ranked / 3.0 };
        let entries = fill.full_length().min(GROWTH * len.max(size)).max(ranked);
        // The first entries' weights say little of how many will fit, and thinning is for good.
        let is_known = !self.task.weighted || len > GROWTH * size;
        let level = Level::fitting(if is_known { entries } else { len.max(ranked) }, size);
        if level > self.sample.level {
            self.sample.level = level;
            self.timers.stages.recounted = 0;
            self.miniatures.iter_mut().for_each(|it| it.recounted = 0);
        }
        let sampled = (entries / self.keys_per_sampled()).min(size);
        let most = MOST_RECORDS * if self.sample.level > Level::default() { sampled } else { size };
        let records = (RECORDS_PER_ENTRY * (sampled - TINY)).min(most).max(32.0);
        self.timers.stages.most_records = records as usize;
        self.rates.fit(entries, entries.min(self.task.most_entries), self.sample.level);
        self.resize();
    }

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

    /// Whether [`Self::follow`] can take this setting.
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
            if let Some(insert) = events.next_if(|next| next.fills(&event)) {
                event = Event { kind: Kind::Filled, ..*insert };
            }
            let Event { hash, mut kind, weight, cost, now, to_live } = event;
            if !is_sampled(hash, threshold) {
                if !is_heavy(hash, weight, slope) {
                    continue;
                }
                // Its miss went unreported, since its weight was not known then.
                kind = if kind == Kind::Insert { Kind::Filled } else { kind };
            }
            let weight = if self.task.weighted { charge(weight) as f32 } else { 1.0 };
            let cost = match self.task.objective {
                Objective::Balanced => {
                    Objective::balanced_cost(weight, self.mean_weight_or(weight))
                }
                _ if cost > 0.0 => cost.min(LARGEST_COST),
                _ => 1.0,
            };
            let (tag, overwrites) = (Tag::new(hash), matches!(kind, Kind::Insert | Kind::Forced));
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

    fn observe(&mut self, observed: &mut Observed) {
        let Observed { tag, kind, weight, .. } = *observed;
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

    /// Weight and cost are known only with the value, so that is when they count.
    fn count_uneven(&mut self, observed: &Observed, step: &Step, keys: f64) {
        let &Observed { kind, weight, cost, .. } = observed;
        let is_new_to_lru = step.stored >> LRU & 1 == 1;
        if let (count @ ..FIRST, least, most) = self.first {
            if is_new_to_lru {
                // The balanced cost rests on a mean that is not known yet.
                let worth =
                    if self.task.objective == Objective::Balanced { 1.0 } else { cost } / weight;
                self.first = (count + 1, least.min(worth), most.max(worth));
            }
        }
        let cost = f64::from(cost);
        // A miss has a weight only if it was for a value that no setting could store.
        let is_weighed = kind.has_value() || kind == Kind::Missed && weight > 1.0;
        let weight =
            if is_weighed { self.sample.stands_for(weight, self.sample.level) } else { 0.0 };
        let declared =
            weight * (1.0 - self.task.overhead as f64 / f64::from(observed.weight)).max(0.0);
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

    /// Starts a new tally. The cache had this many requests while the last was taken. Returns the
    /// [`work`] that it took.
    pub(crate) fn end_period(&mut self, requests: f64) -> f64 {
        let lapses = f64::from(std::mem::take(&mut self.timers.lapses)) * self.keys_per_sampled();
        self.rates.calibrate(requests, self.tally.estimated, lapses);
        self.longest.1 += requests;
        self.tally.fade(0.0);
        std::mem::take(&mut self.work) as f64
    }

    /// Those of the current setting, in the requests that the sample stands for. The timers of a
    /// ranked main part differ, and it is given that of LRU behind the same meta-caches.
    pub(crate) fn characteristic_times(&self) -> Times {
        let Timers { limits, stages, layout, .. } = &self.timers;
        let measured = self.miniatures.as_deref().and_then(Miniatures::characteristic_times);
        measured.unwrap_or_else(|| limits.characteristic_times(stages, layout, self.time))
    }
}

/// Characteristic times. `None` stands for a stage that has evicted nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Times {
    /// The meta-caches, then the main part.
    pub(crate) stages: Vec<Option<f64>>,
    pub(crate) window: Option<f64>,
}
