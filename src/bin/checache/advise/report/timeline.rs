//! A replay of `auto` and of LRU, with their counters over time in bounded memory.

use checache::trace::replay::{Plan, Replay};
use checache::{BuildError, Policy, Setting, Stats};

use crate::advise::ratios::Ratios;
use crate::trace::Batch;

/// At this many moments every other one is dropped. Half as many still place a switch to a pixel
/// or two.
const MAX_MOMENTS: usize = 1024;

/// The counters of both caches after the same requests.
#[derive(Clone)]
pub struct Moment {
    pub auto: Stats,
    pub lru: Stats,
}

pub struct Timeline {
    auto: Replay,
    lru: Replay,
    /// The first is the start, and each next one is `step` requests later.
    moments: Vec<Moment>,
    step: u64,
    requests: u64,
}

impl Timeline {
    pub fn new(plan: Plan) -> Result<Self, BuildError> {
        let replay = |policy| Replay::new(Plan { policy, ..plan });
        let (auto, lru) = (replay(Policy::auto())?, replay(Setting::lru().into())?);
        let mut timeline = Self { auto, lru, moments: Vec::new(), step: 1, requests: 0 };
        timeline.moments.push(timeline.now());
        Ok(timeline)
    }

    pub fn now(&self) -> Moment {
        Moment { auto: self.auto.stats(), lru: self.lru.stats() }
    }

    pub fn feed(&mut self, mut batch: Batch) {
        while !batch.requests.is_empty() {
            let due = (self.step - self.requests % self.step).min(batch.requests.len() as u64);
            let (next, rest) = batch.split_at(due as usize);
            self.auto.feed_timed(next.timed());
            self.lru.feed_timed(next.timed());
            (self.requests, batch) = (self.requests + due, rest);
            if self.requests.is_multiple_of(self.step) {
                self.moments.push(self.now());
            }
            if self.moments.len() > MAX_MOMENTS {
                self.step *= 2;
                self.moments.retain(|moment| moment.auto.requests().is_multiple_of(self.step));
            }
        }
    }

    /// What `auto` and LRU have hit.
    pub fn ratios(&self) -> [Ratios; 2] {
        [&self.auto, &self.lru].map(|replay| Ratios {
            requests: replay.stats().hit_ratio().unwrap_or(0.0),
            bytes: replay.byte_hit_ratio(),
        })
    }

    /// From the start to now.
    pub fn moments(&self) -> Vec<Moment> {
        let last = (!self.requests.is_multiple_of(self.step)).then(|| self.now());
        self.moments.iter().cloned().chain(last).collect()
    }
}
