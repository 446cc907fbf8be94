//! Hit ratios under a time to live.
//!
//! When an entry expires depends on when that very cache stored it, which the model's shared
//! timers do not keep. So the model picks the settings, and each is tried on a real cache, scaled
//! down to a sample of the keys.

use std::time::Duration;

use checache::trace::replay::{Plan, Replay};
use checache::{BuildError, Setting};

use super::census::{self, Census};
use super::ratios::Ratios;
use crate::trace::Batch;

/// A cache for more entries is halved, with its keys, until it holds no more than this.
const MOST_ENTRIES: f64 = 16_384.0;

pub struct Trial {
    pub capacity: u64,
    pub setting: Setting,
    halvings: u32,
    replay: Replay,
}

impl Trial {
    pub fn new(plan: Plan, setting: Setting, mean_size: f64) -> Result<Self, BuildError> {
        let halvings = (plan.capacity as f64 / mean_size / MOST_ENTRIES).log2().ceil() as u32;
        let scaled = Plan { capacity: plan.capacity >> halvings, policy: setting.into(), ..plan };
        let replay = Replay::without_estimator(scaled)?;
        Ok(Self { capacity: plan.capacity, setting, halvings, replay })
    }

    pub fn feed(&mut self, batch: Batch) {
        let is_sampled = |&(request, _): &(checache::trace::Request, Duration)| {
            census::hash(request.key).leading_zeros() >= self.halvings
        };
        self.replay.feed_timed(batch.timed().filter(is_sampled));
    }

    /// From the misses, which unlike hits hardly depend on whether a hot key is in the sample.
    pub fn ratios(&self, census: &Census) -> Ratios {
        let share =
            |missed: f64, all: f64| (1.0 - missed * f64::from(self.halvings).exp2() / all).max(0.0);
        let size = census.requested_size();
        Ratios {
            requests: share(self.replay.stats().misses() as f64, census.requests() as f64),
            bytes: (size > 0.0).then(|| share(self.replay.missed_size() as f64, size)),
        }
    }
}
