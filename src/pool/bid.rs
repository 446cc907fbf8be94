//! What room is worth to a member, from its requests and the model's losses at five capacities.
//!
//! Time is counted in *turnovers* of the pool: as many misses as all members together have entries.

use std::array::from_fn;

use super::miss_curve::{MissCurve, place};
use crate::estimator::{FOLLOWER, LRU, SCALES};
use crate::telemetry::{Losses, Reading};

/// Bids forget over this many turnovers. A member with no call for that long is idle.
const MEMORY: f64 = 5.0;
/// Bids forget at once if room was worth this many times less in the last turnover.
const COLLAPSE: f64 = 6.0;
/// A new member is on trial for this many turnovers, of its own or of the pool.
const TRIAL: f64 = 2.0;
/// Below a quarter of its capacity a member's curve is unknown. Each halving is taken to cost at least
/// this part of its hits, so that it does not lose that room to a member which saves nothing with it.
const CAUTION: f64 = 0.01;
/// A member is scanning if the model gives it a hit ratio below this at twice its capacity, and one
/// below `NOISE` at four times. The largest follower sees only half the sample, and is that uncertain.
/// The luck of a busy scan would otherwise outbid the real hits of a quiet member.
const SCANNING: f64 = 0.001;
const NOISE: f64 = 0.1;

/// The stretches between neighbouring [`SCALES`].
const STRETCHES: usize = SCALES.len() - 1;

/// A member's traffic in one turnover.
#[derive(Clone, Copy, Default)]
struct Traffic {
    requests: f64,
    weight: f64,
    /// Of the requests that the model has seen.
    forecast: Losses,
    /// The sum, over those requests, of the member's capacity at the time.
    capacities: f64,
}

impl Traffic {
    /// Averages in what came in this many turnovers, with a memory of `span` turnovers.
    fn fade_in(&mut self, new: &Self, turnovers: f64, span: f64) {
        let part = 1.0 - (-turnovers / span).exp();
        let mix = |old: f64, new: f64| old + part * (new / turnovers - old);
        *self = Self {
            requests: mix(self.requests, new.requests),
            weight: mix(self.weight, new.weight),
            forecast: Losses {
                requests: mix(self.forecast.requests, new.forecast.requests),
                loss: from_fn(|at| mix(self.forecast.loss[at], new.forecast.loss[at])),
                misses: from_fn(|at| mix(self.forecast.misses[at], new.forecast.misses[at])),
            },
            capacities: mix(self.capacities, new.capacities),
        };
    }

    /// The loss that twice the room saves over half of it. NaN with no forecast.
    fn worth(&self) -> f64 {
        let Losses { requests, loss, .. } = self.forecast;
        self.requests * (loss[FOLLOWER - 1] - loss[FOLLOWER + 1]) / requests
    }

    /// The mean capacity that the forecast was made at. `None` with no forecast.
    fn capacity(&self) -> Option<f64> {
        Some(self.capacities / self.forecast.requests).filter(|capacity| capacity.is_normal())
    }
}

#[derive(Default)]
pub(super) struct Bid {
    /// The member's counters when its traffic was last added.
    last: Reading,
    /// Averaged over [`MEMORY`] turnovers, and over one.
    traffic: Traffic,
    latest: Traffic,
    /// The turnovers since the member joined or woke, and since its last call.
    age: f64,
    quiet: f64,
    /// The member's misses since it joined or woke.
    misses: u64,
}

impl Bid {
    /// The member's requests in a turnover.
    pub(super) fn requests(&self) -> f64 {
        self.traffic.requests
    }

    /// The weight that those requests ask for.
    pub(super) fn weight(&self) -> f64 {
        self.traffic.weight
    }

    /// The member's requests and misses that have not been [added](Self::add).
    pub(super) fn unseen(&self, reading: &Reading) -> (u64, u64) {
        (reading.requests_since(&self.last), reading.misses.saturating_sub(self.last.misses))
    }

    /// Adds what happened in this many turnovers.
    pub(super) fn add(&mut self, turnovers: f64, reading: &Reading, forecast: &Losses) {
        let (requests, misses) = self.unseen(reading);
        if requests > 0 {
            self.wake();
        }
        let new = Traffic {
            requests: requests as f64,
            weight: reading.weight_since(&self.last) as f64,
            forecast: *forecast,
            capacities: forecast.requests * reading.capacity as f64,
        };
        self.traffic.fade_in(&new, turnovers, MEMORY);
        self.latest.fade_in(&new, turnovers, 1.0);
        if COLLAPSE * self.latest.worth() < self.traffic.worth() {
            self.traffic = self.latest;
        }
        (self.age, self.misses) = (self.age + turnovers, self.misses + misses);
        self.quiet += if requests > 0 { 0.0 } else { turnovers };
        self.last = *reading;
    }

    /// Notes a call. Returns whether the member was idle, and so starts over.
    pub(super) fn wake(&mut self) -> bool {
        let was_idle = self.is_idle();
        if was_idle {
            *self = Self { last: self.last, ..Self::default() };
        }
        self.quiet = 0.0;
        was_idle
    }

    pub(super) fn is_idle(&self) -> bool {
        self.quiet > MEMORY
    }

    /// Whether the member has yet to show what room is worth to it.
    pub(super) fn is_on_trial(&self) -> bool {
        self.age < TRIAL && self.misses as f64 <= TRIAL * self.last.len as f64
    }

    /// `None` until there is a forecast.
    pub(super) fn curve(&self) -> Option<Curve> {
        let (capacity, Losses { requests, loss, misses }) =
            (self.traffic.capacity()?, self.traffic.forecast);
        // A cliff is worth climbing as a whole, so the slopes are those of the convex hull.
        let slope = |from: usize, to: usize| (loss[from] - loss[to]) / (SCALES[to] - SCALES[from]);
        let on_hull = |stretch: usize| {
            let steepest =
                |from| (stretch + 1..=STRETCHES).map(|to| slope(from, to)).fold(0.0, f64::max);
            (0..=stretch).map(steepest).fold(f64::MAX, f64::min)
        };
        // A sample's misses are noisy beside the true requests, so lanes are compared with the smallest.
        let hit_ratio = |lane: usize| 1.0 - misses[lane] / misses[0];
        let is_scanning = misses[0] > (1.0 - NOISE) * requests
            && hit_ratio(FOLLOWER + 1) < SCANNING
            && hit_ratio(FOLLOWER + 2) < NOISE;
        let per_turnover = self.traffic.requests / requests;
        let seen = if is_scanning { 0.0 } else { per_turnover };
        let gain = |at: usize| seen * on_hull(at) * (SCALES[at] * SCALES[at + 1]).sqrt();
        let loss_of_a_miss = if misses[0] > 0.0 { loss[0] / misses[0] } else { 1.0 };
        Some(Curve {
            capacity,
            gains: from_fn(gain),
            caution: seen * CAUTION * loss_of_a_miss * (requests - misses[0]).max(0.0),
            loss: per_turnover * loss[FOLLOWER],
        })
    }

    /// `None` until there is a forecast.
    pub(super) fn miss_curve(&self) -> Option<MissCurve> {
        let (Traffic { requests, forecast, .. }, capacity) =
            (self.traffic, self.traffic.capacity()?);
        let misses = |lane: usize| forecast.misses[lane] * requests / forecast.requests;
        Some(MissCurve { requests, capacity, misses: from_fn(misses), under_lru: misses(LRU) })
    }
}

/// What room saves a member in a turnover, in the unit of its objective.
pub(super) struct Curve {
    /// The capacity that the forecast was made at.
    capacity: f64,
    /// In the middle of each stretch: the loss that one more unit of room saves, times the room. This
    /// changes slowly with the room, so it can be interpolated.
    gains: [f64; STRETCHES],
    /// The least gain below the first of [`SCALES`].
    caution: f64,
    /// The loss at `capacity`.
    loss: f64,
}

impl Curve {
    /// The loss that one more unit saves a member with this much room.
    pub(super) fn saving(&self, room: f64) -> f64 {
        let place = place(room, self.capacity);
        let among_gains = (place - 0.5).clamp(0.0, (STRETCHES - 1) as f64);
        let at = (among_gains as usize).min(STRETCHES - 2);
        let (from, to) = (self.gains[at], self.gains[at + 1]);
        let gain = from + (to - from) * (among_gains - at as f64);
        gain.max(if place < 0.0 { self.caution } else { 0.0 }) / room.max(1.0)
    }

    /// Ranks members for room that saves none of them anything. A curve is unknown beyond four times the
    /// capacity and may have a cliff there, so such room goes in proportion to what is left to save.
    pub(super) fn hope(&self, room: f64) -> f64 {
        self.loss / room.max(1.0)
    }
}
