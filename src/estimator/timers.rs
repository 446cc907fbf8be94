//! Simulates at once all the settings that evict in LRU order, by comparing the gaps between each
//! sampled key's requests with the timers of Che's approximation.
//!
//! Che's approximation replaces a *stage* (a meta-cache, a window or a main part) by a time T: a
//! key stays if the gap between its requests is shorter than T. Nothing in that needs the gaps to
//! be independent, which matters, since real traffic is bursty.
//!
//! Each simulated cache has a *lane*, one bit of a word, so a few bitwise operations apply the
//! rules of admission to all of them. A key's record has the time of its last request and a bit for
//! each stage. An event takes these steps:
//!
//! - `stages` finds the record, and tells which stages still hold the key.
//! - The lanes whose value has expired, or whose window has turned over, lose the value.
//! - `Timers::advance` works out the stages that hold the key after the event.
//! - The record is stored, and the event counts towards the open *epoch*.
//!
//! Stages evict only when an epoch closes, a few dozen times in a turnover. `limits` then sets each
//! T to the age at which the stage's contents equal its size.

use super::lanes::{Holders, Lanes};
use super::layout::{LRU, Layout};
use super::limits::Limits;
use super::lives::Life;
use super::records::Record;
use super::sample::Sample;
use super::stages::Stages;
use super::step::{Observed, Step};
use super::task::Task;
use super::{EventKind, work};
use crate::policy::Setting;
use crate::random::Random;

/// A hit leaves its key's record alone if the key is already in every meta-cache and at the highest
/// count of every main part, and the record was stamped at most this many epochs ago.
const FRESH_EPOCHS: u16 = 2;

/// The simulation of all the settings that evict in LRU order.
pub(super) struct Timers {
    pub(super) layout: Layout,
    pub(super) stages: Stages,
    pub(super) limits: Limits,
    to_idle: u64,
    keeps_expired: bool,
    /// How many values of sampled keys the LRU lane has lost to expiry or removal in this period.
    pub(super) lapses: u32,
    random: Random,
}

impl Timers {
    pub(super) fn new(
        layout: Layout,
        &Task { to_idle, keeps_expired, .. }: &Task,
        seed: u64,
    ) -> Self {
        let (stages, limits, random) = (Stages::new(), Limits::new(), Random::with_seed(seed));
        Self { layout, stages, limits, to_idle, keeps_expired, lapses: 0, random }
    }

    /// Frees the room of some values that have expired, as the cache's sweeps do.
    pub(super) fn sweep(&mut self, sample: &Sample, now: u64) {
        if !self.keeps_expired {
            self.stages.sweep(sample, now, |lanes| self.lapses += lanes >> LRU & 1);
        }
    }

    /// Applies an event to every lane, at the estimator's `time`. If values can expire, it also
    /// corrects the event's `to_live` and `overwrites` from the key's [`Life`], for the miniatures
    /// (the simulations of all other settings), which see the event next.
    pub(super) fn observe(&mut self, sample: &Sample, observed: &mut Observed, time: f64) -> Step {
        let Observed { tag, kind, weight, now, .. } = *observed;
        let known = self.stages.records.find(tag);
        if known.is_none() && kind == EventKind::Gone {
            return Step::default();
        }
        let (old, before) = known.map_or_else(Default::default, |at| self.stages.get(at));
        let mut life =
            (now != 0).then(|| known.map_or(Life::ENDLESS, |at| self.stages.records.life(at)));
        // The lanes that lose the value to removal or expiry.
        let mut lapsed = if kind == EventKind::Gone { Lanes::MAX } else { 0 };
        // The lanes that go on holding an expired value. They miss, and reload the value in place
        // at an event that has a new one.
        let mut stale = 0;
        if let Some(life) = &mut life {
            match self.keeps_expired {
                true => stale = life.clone().expire(now) & before.values(),
                false => lapsed |= life.expire(now),
            }
            life.note(observed, self.to_idle);
        }
        let reloaded = if kind.has_value() { stale } else { 0 };
        self.lapses += (lapsed & before.values() | reloaded) >> LRU & 1;

        // Most requests are for a few keys that every lane holds and is far from evicting. Such a
        // request needs no change to the record.
        let (seen, age) = (self.layout.seen[tag.half()], self.stages.epochs_since(&old));
        let (age, kept) = (known.and(age), before.within(seen).without(lapsed));
        let is_settled = kept == self.layout.settled(seen)
            && stale == 0
            && age.is_some_and(|age| age <= FRESH_EPOCHS)
            && (kind, weight) == (EventKind::Served, old.weight);
        if let Some(at) = known.filter(|_| is_settled) {
            life.inspect(|life| self.stages.records.set_life(at, life));
            return Step::default();
        }

        // A small window can turn over within one epoch, before any trim has shown it.
        let is_recent =
            kept.window() != 0 && self.limits.is_in_open_epoch(self.stages.time_of(&old));
        let turned =
            if is_recent { self.limits.turned_windows(&self.stages, old.phase, time) } else { 0 };
        let kept = kept.without(turned & kept.window() & !self.limits.filling);

        let (held, waiting) = self.advance(observed, &old, kept);
        let absent = seen.values() & !kept.values();
        let stored = absent & held.values();
        let reloaded = reloaded & held.values();
        let weight = if kind.has_value() { weight } else { old.weight };
        let phase = if held.window() == 0 { 0 } else { self.limits.phase(time) };
        let new = Record { weight, phase, ..old }.holding(held, waiting);
        let at = known.unwrap_or_else(|| self.stages.claim(sample, tag));
        if let Some(life) = &mut life {
            let loaded = if observed.overwrites { held.values() } else { stored | reloaded };
            life.load(loaded, held.values(), now.saturating_add(observed.to_live));
            self.stages.records.set_life(at, life);
        }
        // The stages' sums stay as they are if the record is unchanged and already of the open
        // epoch.
        if age != Some(0) || new != old {
            self.stages.count_out(sample, tag, (old, before));
            self.stages.put(sample, (at, tag), new, (kind != EventKind::Gone).then_some(time));
        }

        let grows = stored != 0 || weight > old.weight;
        let uses_window = held.window() & self.layout.windowed;
        let units = || sample.mass(tag, weight, sample.level).units;
        if uses_window != 0 {
            self.limits.count_window_use(uses_window, units());
        }
        let added = if grows { units() } else { 0 };
        let enters = stored != 0 || held.metas() & !before.metas() != 0;
        let mut work = work::STEP;
        if self.limits.count(age != Some(0), enters, added) || self.stages.needs_trim() {
            self.limits.close_epoch(&mut self.stages, &self.layout, sample, time);
            work += work::TRIM;
        }
        Step { absent: (absent | stale).into(), stored: (stored | reloaded).into(), work }
    }

    /// Applies the rules of admission in all lanes at once, to a key that the stages in `held`
    /// have.
    ///
    /// Returns the stages that hold the key after the event, and the lanes in which the key waits
    /// for its insert. Those are the lanes where a miss found the key at the *gate*: the meta-cache
    /// that qualifies a key for the main part.
    fn advance(
        &mut self,
        &Observed { tag, kind, weight, .. }: &Observed,
        old: &Record,
        held: Holders,
    ) -> (Holders, Lanes) {
        let (layout, limits, draw) = (&self.layout, &self.limits, self.random.u64());
        let (seen, lucky) = (layout.seen[tag.half()], layout.lucky(draw));
        let absent = seen.values() & !held.values();
        let (mut metas, mut window, mut counts) = (held.metas(), held.window(), held.counts());
        // An insert is no request, so it qualifies in the lanes where the miss before it found the
        // key at the gate. `entering` collects the lanes in which the key enters the main part.
        let (mut at_gate, mut entering) = (old.waiting(), 0);
        if kind.is_request() {
            let last = self.stages.time_of(old);
            at_gate = layout.at_gate(metas);
            if at_gate & layout.timely != 0 {
                at_gate &= !layout.timely | limits.timely(last);
            }
            metas = layout.advanced(metas) & seen.metas();
            // A hit in the window may qualify the key, except in a lane that merges bursts.
            entering = window & (at_gate | layout.ungated) & lucky & !layout.merging;
            // Only the first request of a burst raises the key's count.
            counts = counted(
                counts,
                if last < limits.burst { layout.counting } else { 0 },
                layout.counting,
            );
        }
        let mut fitting = Lanes::MAX;
        if kind.has_value() {
            let windows;
            (fitting, windows) = limits.takers(layout, weight);
            let forced = if kind == EventKind::Forced { Lanes::MAX } else { 0 };
            // The lanes that take the key whether or not it has qualified.
            let taking_any =
                limits.filling | if draw < Setting::NARROWING_CHANCE { limits.too_wide } else { 0 };
            entering |= absent & ((at_gate | layout.ungated) & lucky | forced | taking_any);
            window |= absent & windows | limits.with_room(&self.stages, absent & !windows);
        }
        // Under `by-count`, a key enters at the first count unless it was absent and found at the
        // gate. In every other case it enters at the second.
        let at_first_count = layout.counting & !(at_gate & absent);
        (counts[0], counts[1]) =
            (counts[0] | entering & at_first_count, counts[1] | entering & !at_first_count);
        let held = Holders::new(metas, window & !entering, counts).without(!fitting);
        (held, if kind == EventKind::Missed { absent & at_gate } else { 0 })
    }
}

/// Returns, for each count, the lanes that hold a key at that count after a request. The request
/// adds one in the `rising` lanes, up to the last count. A lane that is not `counting` keeps all
/// its keys at the second count, whose timer is the characteristic time.
fn counted([first, second, third, last]: [Lanes; 4], rising: Lanes, counting: Lanes) -> [Lanes; 4] {
    let (staying, others) = (counting & !rising, (first | second | third | last) & !counting);
    [
        first & staying,
        second & staying | first & rising | others,
        third & staying | second & rising,
        last & counting | third & rising,
    ]
}
