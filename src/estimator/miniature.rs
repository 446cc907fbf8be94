//! Simulates the settings whose keys do not leave in the order of their last requests: ranked ones,
//! FIFO and RANDOM.
//!
//! Each such setting runs as a *miniature*: a shard of its own over the sampled keys, so its rules
//! are the cache's own code. Its entries have their real weights and costs, by which the shard
//! ranks them. But the room that an entry takes is its `Mass`, the weight and the keys that it
//! stands for, so the miniature rather than the shard decides when to evict.
//!
//! Each miniature reports in its *lane*, its bit in the outcome of an event. The first five are the
//! *followers*, which run the current setting at five capacities, and the rest run the ranked
//! candidates.

use std::sync::Arc;

use super::layout::{self, FOLLOWER, HALVED, SCALES};
use super::sample::{Mass, Sample, Tag};
use super::step::{Observed, Step};
use super::task::Task;
use super::times::Times;
use super::{EventKind, work};
use crate::meter::bytes_of;
use crate::policy::{Objective, Order, Setting};
use crate::random::Random;
use crate::shard::{Deadline, Metadata, NEVER, Part, Rules, Shape, Shard, Vacancy};

/// The most expired entries that one event takes out, and the most steps spent to find them.
const SWEEP: usize = 16;
/// A miniature evicts to stay within this many times the sample's size in entries, whatever they
/// weigh.
const LONGEST: f64 = 4.0;
/// Weights are capped at this value, so that those of a full miniature cannot overflow its shard's
/// sums.
const HEAVIEST: u64 = 1 << 46;

struct Miniature {
    lane: usize,
    setting: Setting,
    shard: Shard<Tag, Mass>,
    /// The capacity of the cache that the miniature stands for, in the weigher's unit.
    capacity: u64,
    /// The most that its entries may stand for, in the sample's units.
    size: u64,
    /// The most entries that its shard may hold.
    most_keys: u64,
    /// The sum of its entries' [`Mass::units`].
    units: u64,
    /// The sum of its entries' [`Mass::halves`].
    halves: u64,
    /// The events that have found their key, which the shard takes as its running count of hits.
    uses: u64,
    keeps_expired: bool,
}

impl Miniature {
    /// Replaces one entry's mass in the sums.
    fn count(&mut self, old: Mass, new: Mass) {
        self.units = self.units - u64::from(old.units) + u64::from(new.units);
        self.halves = self.halves - u64::from(old.halves) + u64::from(new.halves);
    }

    fn remove(&mut self, slot: u32) {
        let mass = self.shard.remove(slot).value;
        self.count(mass, Mass::default());
    }

    fn has_room(&self, mass: Mass) -> bool {
        self.units + u64::from(mass.units) <= self.size && self.shard.len() < self.most_keys
    }

    /// Evicts until there is room for `mass`, or no victim is left. The victims are those that the
    /// shard picks for an entry of this weight that enters `part`.
    fn make_room(&mut self, part: Part, weight: u64, mass: Mass) {
        while !self.has_room(mass) {
            let Some(victim) = self.shard.victim(part, weight) else { return };
            self.remove(victim);
        }
    }

    /// Applies an event. Returns whether the key's value was absent or expired, and whether the
    /// miniature then stored it.
    fn observe(&mut self, observed: &Observed, mass: Mass, to_idle: u64) -> (bool, bool) {
        let &Observed { tag, kind, weight, cost, now, to_live, .. } = observed;
        let (hash, weight) = (tag.hash(), weight as u64);
        if self.shard.earliest_deadline() <= now && !self.keeps_expired {
            let mut slots = [0; SWEEP];
            self.shard
                .expired(now, &mut { SWEEP }, &mut slots)
                .iter()
                .for_each(|&it| self.remove(it));
        }
        // The key was removed, or its value is too heavy for this capacity.
        let is_lost = kind == EventKind::Gone || kind.has_value() && weight > self.capacity;
        let mut found = self.shard.locate(hash, &tag);
        let is_expired = found.as_ref().is_ok_and(|&it| self.shard.is_expired(it, now));
        if let Some(slot) = found.ok().filter(|_| is_lost || is_expired && !self.keeps_expired) {
            self.remove(slot);
            found = Err(self.shard.vacancy(hash));
        }
        let weight = weight.min(HEAVIEST);
        let metadata =
            Metadata { weight, cost, now, deadline: Deadline::new(now, to_live, to_idle) };
        let is_stored;
        match found {
            Ok(slot) => {
                is_stored = is_expired && kind.has_value();
                let observed =
                    Observed { overwrites: observed.overwrites || is_stored, ..*observed };
                self.renew(slot, &observed, mass, (&metadata, to_idle));
            }
            Err(vacancy) => {
                kind.is_request().then(|| self.shard.miss(&vacancy));
                is_stored = kind.has_value()
                    && !is_lost
                    && self.add(&self.shard.vacancy(hash), observed, mass, &metadata);
            }
        }
        if self.shard.is_sparse() {
            self.shard.shrink(u32::MAX);
        }
        (found.is_err() || is_expired, is_stored)
    }

    /// Applies an event to the entry that the miniature has for its key: a hit, an overwrite or a
    /// change of mass.
    fn renew(
        &mut self,
        slot: u32,
        &Observed { tag, kind, overwrites, now, .. }: &Observed,
        mass: Mass,
        (metadata, to_idle): (&Metadata, u64),
    ) {
        self.uses += 1;
        if kind.is_request() && !self.shard.hit_changes_nothing(self.shard.entry(slot), self.uses) {
            self.shard.hit(tag.hash(), slot, self.uses);
        }
        if overwrites {
            self.shard.set_deadline(slot, &metadata.deadline);
        } else if to_idle != NEVER {
            self.shard.set_deadline(slot, &self.shard.deadline(slot).after_use(now, to_idle));
        }
        if overwrites || kind.has_value() && mass != self.shard.entry(slot).value {
            let (_, old) = self.shard.replace(slot, (tag, mass), Some(metadata), self.uses);
            self.count(old, mass);
            self.make_room(Part::Main, 0, Mass::default());
        }
    }

    /// Stores a key that the miniature lacks, if its setting admits the key. Returns whether it
    /// did.
    fn add(
        &mut self,
        vacancy: &Vacancy,
        observed: &Observed,
        mass: Mass,
        metadata: &Metadata,
    ) -> bool {
        let (has_room, is_forced) = (self.has_room(mass), observed.kind == EventKind::Forced);
        let qualifies = is_forced || self.shard.qualifies(vacancy, metadata.weight);
        let qualified = qualifies.then_some(Part::Main);
        let Some(part) = self.shard.part_to_enter(qualified, metadata.weight, has_room) else {
            return false;
        };
        self.make_room(part, metadata.weight, mass);
        let (slot, _) = self.shard.insert(vacancy, None, part, (observed.tag, mass), metadata);
        self.shard.set_deadline(slot, &metadata.deadline);
        self.count(Mass::default(), mass);
        true
    }

    /// Counts the entries at the sample's present level, and drops those that are no longer
    /// sampled.
    fn recount(&mut self, sample: &Sample) {
        let entries: Vec<_> = self.shard.iter().map(|(slot, entry)| (slot, entry.key)).collect();
        for (slot, tag) in entries {
            let weight = self.shard.weight_of(slot) as f32;
            if sample.keeps(tag, weight) {
                let mass = sample.mass(tag, weight, sample.level);
                let old = std::mem::replace(self.shard.value_mut(slot), mass);
                self.count(old, mass);
            } else {
                self.remove(slot);
            }
        }
    }
}

/// Measures a stage's characteristic time by Little's law: its length, divided by the rate at which
/// keys enter it.
#[derive(Clone, Copy, Default)]
struct Turnover {
    /// The estimator's time when this measurement began.
    began: f64,
    /// The keys that have entered the stage since then, scaled up from the sample.
    arrivals: f64,
    /// The result of the last complete measurement, in requests.
    time: Option<f64>,
}

/// All the miniatures, the followers first.
///
/// While the timers run the current setting, the followers here go on with the last ranked one (at
/// first, with the first ranked candidate), so that they are ready when the cache switches to it.
pub(super) struct Miniatures {
    all: Vec<Miniature>,
    shape: Shape,
    to_idle: u64,
    /// The index of the next miniature to recount. When the sample is thinned, each key that stays
    /// stands for more, and the miniatures update their masses one at a time.
    pub(super) recounted: usize,
    /// Under FIFO and RANDOM, a measurement for each stage of the follower at the cache's own
    /// capacity. Empty under any other setting.
    turnovers: Vec<Turnover>,
}

impl Miniatures {
    /// Returns `None` if the timers can run the current setting and every candidate.
    pub(super) fn new(task: &Task, current: Setting, seed: u64) -> Option<Self> {
        let candidates = (SCALES.len()..).zip(task.candidates.iter().copied());
        let ranked = candidates.filter(|(_, setting)| setting.is_ranked());
        let mut settings = [current].into_iter().chain(task.candidates.iter().copied());
        let followed = settings.find(|setting| !layout::has_lane(setting))?;
        // A balanced cost depends on the mean weight, which these shards would get wrong, since the
        // sample favours heavy keys. So the estimator works out each cost and passes it in.
        let costed = matches!(task.objective, Objective::LoadTime | Objective::Balanced);
        let shape = Shape { shards: 1, weighted: true, costed, balanced: false, overhead: 0 };
        let mut random = Random::with_seed(seed);
        let miniature = |(lane, setting)| Miniature {
            lane,
            setting,
            shard: Shard::new(Rules::new(setting, 0, shape), random.u64(), Arc::default(), None),
            capacity: 0,
            size: 0,
            most_keys: (LONGEST * task.sample_size) as u64,
            units: 0,
            halves: 0,
            uses: 0,
            keeps_expired: task.keeps_expired,
        };
        let all: Vec<_> =
            (0..SCALES.len()).map(|lane| (lane, followed)).chain(ranked).map(miniature).collect();
        let stages = if current.order() == Order::Lru { 0 } else { current.k() as usize };
        let (recounted, turnovers) = (all.len(), vec![Turnover::default(); stages]);
        Some(Self { all, shape, to_idle: task.to_idle, recounted, turnovers })
    }

    /// The bytes on the heap, including the box that holds `self`.
    pub(super) fn heap(&self) -> usize {
        size_of::<Self>()
            + bytes_of(&self.all)
            + self.all.iter().map(|it| it.shard.heap()).sum::<usize>()
    }

    /// Follows the cache's setting and capacity.
    pub(super) fn resize(&mut self, sample: &Sample, current: Setting, capacity: f64) {
        for it in &mut self.all {
            let follows = it.lane < SCALES.len() && !layout::has_lane(&current);
            let setting = if follows { current } else { it.setting };
            let scaled = (layout::scale(it.lane) * capacity) as u64;
            if (setting, scaled) != (it.setting, it.capacity) {
                (it.setting, it.capacity) = (setting, scaled);
                it.shard.set_rules(Rules::new(setting, scaled, self.shape));
            }
            it.size = sample.units(layout::size(it.lane) * capacity).into();
        }
    }

    /// Counts one more miniature at the sample's new level.
    pub(super) fn recount_next(&mut self, sample: &Sample) {
        if let Some(next) = self.all.get_mut(self.recounted) {
            next.recount(sample);
            self.recounted += 1;
        }
    }

    /// The entries of the follower at the cache's own capacity, scaled up from the sample.
    pub(super) fn length(&self) -> f64 {
        self.all[FOLLOWER].halves as f64 / 2.0
    }

    /// Applies an event to every miniature, and writes the outcomes into the `step` that the timers
    /// began. The followers' outcomes replace those of the timers only if `is_followed`: if the
    /// current setting is one that the timers cannot run.
    pub(super) fn observe(
        &mut self,
        (sample, time): (&Sample, f64),
        observed: &Observed,
        is_followed: bool,
        step: &mut Step,
    ) {
        let &Observed { tag, kind, weight, .. } = observed;
        let mass = sample.mass(tag, weight, sample.level);
        let found = (!self.turnovers.is_empty()).then(|| self.stages_of(tag));
        for it in self.all.iter_mut().filter(|it| it.lane != HALVED || tag.half() == 0) {
            let (is_absent, is_stored) = it.observe(observed, mass, self.to_idle);
            step.work += if is_stored { work::MINIATURE_INSERT } else { work::MINIATURE };
            if is_followed || it.lane >= SCALES.len() {
                step.set(it.lane, is_absent, is_stored);
            }
        }
        if let Some(found) = found {
            // A request puts its key in the first meta-cache, and in the one after each that had
            // it. The last stage is the real cache, which a key enters by being stored.
            let (last, entered) = (self.turnovers.len() - 1, (found << 1 | 1) & !found);
            let has_entered = |&stage: &usize| match stage == last {
                true => step.stored >> FOLLOWER & 1 == 1,
                false => kind.is_request() && entered >> stage & 1 == 1,
            };
            (0..=last).filter(has_entered).for_each(|stage| self.count_arrival(stage, mass, time));
        }
    }

    /// The meta-caches that hold a key, as bits, in the follower at the cache's own capacity.
    fn stages_of(&self, tag: Tag) -> u8 {
        let shard = &self.all[FOLLOWER].shard;
        shard
            .locate(tag.hash(), &tag)
            .map_or_else(|it| shard.stages_at(&it), |it| shard.stages_of(it))
    }

    /// Counts a key that enters a stage. A measurement ends once the cache is full and more keys
    /// have entered the stage than the cache has entries.
    fn count_arrival(&mut self, stage: usize, mass: Mass, time: f64) {
        let (length, is_full) = (self.length(), self.all[FOLLOWER].shard.is_full());
        let turnover = &mut self.turnovers[stage];
        turnover.arrivals += f64::from(mass.halves) / 2.0;
        if turnover.arrivals > length && is_full {
            let measured = (time - turnover.began) * length / turnover.arrivals;
            *turnover = Turnover { began: time, arrivals: 0.0, time: Some(measured) };
        }
    }

    /// The measured characteristic times, or `None` unless the setting is FIFO or RANDOM.
    pub(super) fn characteristic_times(&self) -> Option<Times> {
        let stages: Vec<_> = self.turnovers.iter().map(|it| it.time).collect();
        (!stages.is_empty()).then_some(Times { stages, window: None })
    }
}
