//! Che's timers for the settings with a gamma or a boost, where each key's has its own length.
//!
//! The meta-caches are those of `timers`. The followers run here under any setting, so that they
//! are ready when the cache switches to a ranked one.

use super::clocks::Clocks;
use super::layout::{self, FOLLOWER, FOLLOWERS, Layout, SCALES};
use super::sample::Sample;
use super::{Kind, Observed, Step};
use crate::policy::{Ranking, Setting};

/// Known costs are averaged over about this many.
const MEAN_OVER: f32 = 64.0;
/// Entries are alike if this many differ by at most this factor in cost over weight.
const FIRST: u32 = 64;
const ALIKE: f32 = 2.0;

pub(super) struct Ranked {
    clocks: Clocks,
    /// By stage of the clocks.
    lanes: Vec<(usize, Ranking)>,
    capacity: f64,
    /// Stands in for a cost that is not known.
    mean_cost: Option<f32>,
    /// Of the first entries: their number, and the least and the most cost for a unit of weight.
    first: (u32, f32, f32),
}

fn timer(ranking: Ranking, cost: f32, weight: f32, found: u8) -> f32 {
    let exponent = i32::from(ranking.rank(cost, weight as u64, found)) - i32::from(Ranking::MIDDLE);
    f32::from_bits(1.0_f32.to_bits().wrapping_add_signed(exponent << (f32::MANTISSA_DIGITS - 1)))
}

impl Ranked {
    /// `None` if no lane is ranked.
    pub(super) fn new(layout: &Layout, most_keys: usize) -> Option<Self> {
        let ranked = layout.lanes().filter(|(_, setting)| setting.is_ranked());
        let first = Ranking::new(*layout.lanes().find(|(_, setting)| setting.is_ranked())?.1);
        let candidates = ranked.filter(|&(lane, _)| lane >= SCALES.len());
        let candidates = candidates.map(|(lane, setting)| (lane, Ranking::new(*setting)));
        let lanes: Vec<_> = (0..SCALES.len()).map(|lane| (lane, first)).chain(candidates).collect();
        let clocks = Clocks::new(lanes.iter().map(|_| false), most_keys);
        Some(Self { clocks, lanes, capacity: 0.0, mean_cost: None, first: (0, f32::MAX, 0.0) })
    }

    pub(super) fn follow(&mut self, setting: Setting) {
        let ranking = Ranking::new(setting);
        for at in (0..SCALES.len()).filter(|_| setting.is_ranked()) {
            if std::mem::replace(&mut self.lanes[at].1, ranking) != ranking {
                self.clocks.restart(at, |cost, weight| timer(ranking, cost, weight, 0));
            }
        }
    }

    pub(super) fn resize(&mut self, sample: &Sample, capacity: f64) {
        self.capacity = capacity;
        for (at, &(lane, _)) in self.lanes.iter().enumerate() {
            self.clocks.resize(at, sample.units(layout::size(lane) * capacity));
        }
    }

    pub(super) fn recount(&mut self, sample: &Sample) {
        self.clocks.recount(sample);
    }

    /// The entries of a follower, or for any other lane those of the first ranked candidate.
    pub(super) fn length(&self, lane: usize) -> f64 {
        self.clocks.stage(lane.min(SCALES.len()).min(self.lanes.len() - 1)).length()
    }

    /// Whether ranks would hardly tell the entries apart. `None` until enough were seen.
    pub(super) fn are_alike(&self) -> Option<bool> {
        let (count, least, most) = self.first;
        (count == FIRST).then_some(most <= ALIKE * least)
    }

    /// Completes the step of `timers` with the ranked lanes. Returns what missing the key costs.
    pub(super) fn observe(
        &mut self,
        (sample, layout): (&Sample, &Layout),
        observed: &Observed,
        step: &mut Step,
    ) -> f32 {
        let &Observed { tag, kind, weight, .. } = observed;
        let slot = self.clocks.hold(tag);
        let cost = self.cost(slot, observed.cost);
        self.clocks.weigh(sample, slot, kind.has_value().then_some(weight));
        if kind.has_value() && self.first.0 < FIRST && !self.clocks.holds(FOLLOWER, slot) {
            let (count, least, most) = self.first;
            self.first = (count + 1, least.min(cost / weight), most.max(cost / weight));
        }
        let follows = layout.current().is_ranked();
        let admitted = match kind {
            Kind::Forced => u64::MAX,
            _ => layout.qualified(step.found) & step.lucky | if follows { 0 } else { FOLLOWERS },
        };
        let seen = layout.seen(tag.half()).1;
        let (mut absent, mut stored) = (0, 0);
        for (at, &(lane, ranking)) in self.lanes.iter().enumerate() {
            let fits = f64::from(weight) <= layout::scale(lane) * self.capacity;
            if step.lapsed || !fits {
                self.clocks.stop(at, slot);
            }
            let holds = self.clocks.holds(at, slot);
            let offered = kind.has_value() && fits && seen >> lane & 1 == 1;
            let found = (step.found >> layout.chain(lane)) as u8 % (1 << Ranking::STAGES);
            let light = (Setting::LIGHT_ENTRY * layout::scale(lane) * self.capacity).ceil();
            let is_stranger = found == 0 && kind != Kind::Forced && ranking.wants_second_request();
            let qualifies =
                admitted >> lane & 1 == 1 && !(is_stranger && f64::from(weight) > light);
            // In a cache that has been full, a key that only borrows room is the next to go.
            let fills = !self.clocks.stage(at).has_evicted() && self.clocks.has_room(at, slot);
            if offered && (holds || qualifies || fills) {
                self.clocks.start(at, slot, |_| timer(ranking, cost, weight, found));
                stored |= u64::from(!holds) << lane;
            }
            absent |= u64::from(!holds) << lane;
        }
        self.clocks.release(slot);
        step.take(layout.ranked | if follows { FOLLOWERS } else { 0 }, absent & seen, stored);
        step.work += self.clocks.take_work();
        cost
    }

    /// A key's cost: the one given, or else the last known, or else the mean.
    fn cost(&mut self, slot: u32, given: f32) -> f32 {
        let known = self.clocks.cost(slot);
        if given > 0.0 {
            let mean = self.mean_cost.get_or_insert(given);
            *mean += (given - *mean) / MEAN_OVER;
            *known = given;
        } else if *known == 0.0 {
            *known = self.mean_cost.unwrap_or(1.0);
        }
        *known
    }
}
