//! A replay of `auto` and of LRU, with their counters over time in bounded memory.

use checache::trace::Request;
use checache::trace::replay::{Plan, Replay};
use checache::{BuildError, Policy, Setting, Stats};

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
    pub fn new(capacity: u64, weighted: bool) -> Result<Self, BuildError> {
        let replay = |policy| Replay::new(Plan { capacity, policy, weighted, ..Plan::default() });
        let (auto, lru) = (replay(Policy::auto())?, replay(Setting::lru().into())?);
        let mut timeline = Self { auto, lru, moments: Vec::new(), step: 1, requests: 0 };
        timeline.moments.push(timeline.now());
        Ok(timeline)
    }

    pub fn now(&self) -> Moment {
        Moment { auto: self.auto.stats(), lru: self.lru.stats() }
    }

    pub fn feed(&mut self, mut requests: &[Request]) {
        while !requests.is_empty() {
            let due = (self.step - self.requests % self.step).min(requests.len() as u64);
            let (next, rest) = requests.split_at(due as usize);
            self.auto.feed(next);
            self.lru.feed(next);
            (self.requests, requests) = (self.requests + due, rest);
            if self.requests.is_multiple_of(self.step) {
                self.moments.push(self.now());
            }
            if self.moments.len() > MAX_MOMENTS {
                self.step *= 2;
                self.moments.retain(|moment| moment.auto.requests().is_multiple_of(self.step));
            }
        }
    }

    /// From the start to now.
    pub fn moments(&self) -> Vec<Moment> {
        let last = (!self.requests.is_multiple_of(self.step)).then(|| self.now());
        self.moments.iter().cloned().chain(last).collect()
    }
}
