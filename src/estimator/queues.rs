//! Che's timers for FIFO, RANDOM and k-RANDOM, which a hit does not reset.
//!
//! A key that enters a stage gets a lifetime: a fixed one under FIFO, an exponential one under
//! RANDOM. Lifetimes run on a clock that counts the weight leaving the stage. On that clock the
//! characteristic time is the stage's size, so there is nothing to solve for.

use ahash::{HashMap, RandomState};

use super::wiring::{self, CLASSES, FOLLOWER, SCALES};
use super::{Kind, Observed, Sample, Times};
use crate::policy::{Order, Setting};

/// Dead timers are swept when the table has this many per live one.
const SLACK: f64 = 1.6;
/// Keys that can wait for their insert at a time. One that loses its place does not qualify.
const WAITING: usize = 256;

struct Stage {
    /// When each key's timer ends.
    ends: HashMap<u32, f32>,
    /// The weight that has left since the last sweep.
    clock: f64,
    contents: f64,
    sweep_at: usize,
    /// The requests when the last sweep ran, and the characteristic time measured then.
    swept: (u64, Option<f64>),
}

/// What a stage needs to know of a newcomer.
#[derive(Clone, Copy)]
struct Arrival {
    tag: u32,
    weight: f64,
    size: f64,
    requests: u64,
}

impl Stage {
    fn new() -> Self {
        let ends = HashMap::with_hasher(RandomState::with_seeds(1, 2, 3, 4));
        Self { ends, clock: 0.0, contents: 0.0, sweep_at: 0, swept: (0, None) }
    }

    fn holds(&self, tag: u32) -> bool {
        self.ends.get(&tag).is_some_and(|&end| f64::from(end) > self.clock)
    }

    fn enter(&mut self, arrival: Arrival, order: Order, random: &mut fastrand::Rng) {
        let Arrival { tag, weight, size, requests } = arrival;
        self.clock += (self.contents + weight - size).max(0.0);
        self.contents = (self.contents + weight).min(size);
        let lifetime = match order {
            Order::Fifo => self.contents - weight / 2.0,
            _ => -size * (1.0 - random.f64()).ln(),
        };
        self.ends.insert(tag, (self.clock + lifetime) as f32);
        if self.ends.len() > self.sweep_at || self.clock > size {
            let clock = std::mem::take(&mut self.clock);
            self.ends.retain(|_, end| {
                *end -= clock as f32;
                *end > 0.0
            });
            self.sweep_at = (SLACK * self.ends.len() as f64) as usize + 16;
            let time = (requests - self.swept.0) as f64 * size / clock;
            self.swept = (requests, time.is_finite().then_some(time));
        }
    }

    fn leave(&mut self, tag: u32, weight: f64, order: Order) {
        if let Some(end) = self.ends.remove(&tag).map(f64::from).filter(|&end| end > self.clock) {
            // Only the part of the queue behind it moves up. The one clock takes the average.
            let behind = (1.0 - (end - self.clock) / self.contents).max(0.0);
            self.clock += if order == Order::Fifo { weight * behind } else { 0.0 };
            self.contents = (self.contents - weight).max(0.0);
        }
    }
}

struct Lane {
    meta: Vec<Stage>,
    real: Stage,
    waiting: [u32; WAITING],
}

pub(super) struct Queues {
    order: Order,
    lanes: Vec<Lane>,
    requests: u64,
    random: fastrand::Rng,
}

impl Queues {
    pub(super) fn new(setting: Setting, seed: u64) -> Self {
        let meta = || (1..setting.k()).map(|_| Stage::new()).collect();
        let lane = |_| Lane { meta: meta(), real: Stage::new(), waiting: [0; WAITING] };
        let lanes = SCALES.iter().map(lane).collect();
        Self { order: setting.order(), lanes, requests: 0, random: fastrand::Rng::with_seed(seed) }
    }

    /// Returns the followers' lanes in which a request misses.
    pub(super) fn observe(&mut self, sample: &Sample, observed: Observed) -> u64 {
        let Observed { key, units, event } = observed;
        let (tag, class) = (key as u32 | 1, (key >> 32) as usize % CLASSES);
        self.requests += u64::from(event.is_request());
        let mut missed = 0;
        for (at, lane) in self.lanes.iter_mut().enumerate() {
            if !wiring::sees(at, class) {
                continue;
            }
            let (scale, requests) = (wiring::size(at), self.requests);
            let pointer = Arrival { tag, weight: 1.0, size: scale * sample.pointers(), requests };
            let entry =
                Arrival { weight: units.into(), size: scale * sample.capacity_units(), ..pointer };
            let waiting = &mut lane.waiting[(key >> 40) as usize % WAITING];
            let mut qualified =
                lane.meta.is_empty() || *waiting == tag || event.kind == Kind::Forced;
            if event.is_request() {
                qualified = true;
                for stage in &mut lane.meta {
                    let found = stage.holds(tag);
                    if qualified && !found {
                        stage.enter(pointer, self.order, &mut self.random);
                    }
                    qualified = found;
                }
            }
            let absent = !lane.real.holds(tag);
            let has_room = lane.real.contents + entry.weight <= entry.size;
            // As in `timers`: a cache with room has seen more than the sample has.
            let seen_before =
                event.kind == Kind::Served && at >= FOLLOWER && has_room && sample.has_whole_past();
            missed |= u64::from(absent && !seen_before) << at;
            *waiting = if *waiting == tag { 0 } else { *waiting };
            match event.kind {
                Kind::Gone => lane.real.leave(tag, entry.weight, self.order),
                Kind::Missed if qualified => *waiting = tag,
                Kind::Missed => {}
                _ if absent && (qualified || has_room) => {
                    lane.real.enter(entry, self.order, &mut self.random)
                }
                _ => {}
            }
        }
        missed
    }

    pub(super) fn characteristic_times(&self) -> Times {
        let lane = &self.lanes[FOLLOWER];
        let stages = lane.meta.iter().chain([&lane.real]).map(|stage| stage.swept.1).collect();
        Times { stages, window: None }
    }
}
