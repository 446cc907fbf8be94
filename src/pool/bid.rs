//! What room is worth to a member, from its requests and the model's losses at five capacities.

use std::array::from_fn;

use crate::estimator::{FOLLOWER, SCALES};
use crate::telemetry::{Losses, Reading};

/// Bids forget over this many turnovers of the pool. A member with no call for that long is idle.
const MEMORY: f64 = 5.0;
/// They forget at once if the last turnover was worth this many times less.
const COLLAPSE: f64 = 6.0;
/// A new member is on trial for this many turnovers, of its own or of the pool.
const TRIAL: f64 = 2.0;
/// Beyond four times its capacity a member's curve is unknown, and may have a cliff. So each is assumed
/// to save this part of its loss by doubling, which gives it room that saves no one else anything.
const HOPE: f64 = 0.01;

const STEPS: usize = SCALES.len() - 1;

/// A member's traffic, for each turnover of the pool.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) requests: f64,
    pub(super) weight: f64,
    /// The requests that were forecast with their losses, and the sum of the capacities that they met.
    forecast: Losses,
    capacities: f64,
}

impl Traffic {
    /// Averages in what came in this many turnovers, with a memory of `span` of them.
    fn fade_in(&mut self, new: &Self, turnovers: f64, span: f64) {
        let part = 1.0 - (-turnovers / span).exp();
        let mix = |old: f64, new: f64| old + part * (new / turnovers - old);
        let losses = from_fn(|at| mix(self.forecast.1[at], new.forecast.1[at]));
        *self = Self {
            requests: mix(self.requests, new.requests),
            weight: mix(self.weight, new.weight),
            forecast: (mix(self.forecast.0, new.forecast.0), losses),
            capacities: mix(self.capacities, new.capacities),
        };
    }

    /// What twice the room saves over half of it. NaN with no forecast.
    fn worth(&self) -> f64 {
        let (requests, losses) = self.forecast;
        self.requests * (losses[FOLLOWER - 1] - losses[FOLLOWER + 1]) / requests
    }
}

#[derive(Default)]
pub(super) struct Bid {
    last: Reading,
    pub(super) traffic: Traffic,
    latest: Traffic,
    /// In turnovers of the pool: since it joined or woke, and since its last call.
    age: f64,
    quiet: f64,
    /// Since it joined or woke.
    misses: u64,
}

/// The loss that one more unit of room saves, by the room that a member has.
pub(super) struct Curve {
    capacity: f64,
    /// That times the room, halfway between each two of [`SCALES`].
    gains: [f64; STEPS],
}

impl Bid {
    /// The member's requests and misses that have not been [added](Self::add).
    pub(super) fn news(&self, reading: &Reading) -> (u64, u64) {
        (reading.requests_since(&self.last), reading.misses.saturating_sub(self.last.misses))
    }

    /// Adds what happened in this many turnovers of the pool.
    pub(super) fn add(&mut self, turnovers: f64, reading: &Reading, forecast: Losses) {
        let ((calls, misses), weight) =
            (self.news(reading), reading.weight_since(&self.last) as f64);
        if calls > 0 {
            self.wake();
        }
        let capacities = forecast.0 * reading.capacity as f64;
        let new = Traffic { requests: calls as f64, weight, forecast, capacities };
        self.traffic.fade_in(&new, turnovers, MEMORY);
        self.latest.fade_in(&new, turnovers, 1.0);
        if COLLAPSE * self.latest.worth() < self.traffic.worth() {
            self.traffic = self.latest;
        }
        (self.age, self.misses) = (self.age + turnovers, self.misses + misses);
        self.quiet += if calls > 0 { 0.0 } else { turnovers };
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

    /// Whether it has yet to show what it is worth.
    pub(super) fn is_on_trial(&self) -> bool {
        self.age < TRIAL && self.misses as f64 <= TRIAL * self.last.len as f64
    }

    /// `None` until there is a forecast.
    pub(super) fn curve(&self) -> Option<Curve> {
        let (requests, losses) = self.traffic.forecast;
        let capacity = Some(self.traffic.capacities / requests).filter(|it| it.is_normal())?;
        // A cliff is worth climbing as a whole, so the slopes are those of the convex hull.
        let slope =
            |from: usize, to: usize| (losses[from] - losses[to]) / (SCALES[to] - SCALES[from]);
        let on_hull = |step: usize| {
            let steepest = |from| (step + 1..=STEPS).map(|to| slope(from, to)).fold(0.0, f64::max);
            (0..=step).map(steepest).fold(f64::MAX, f64::min)
        };
        let gain = |step| on_hull(step) * (SCALES[step] * SCALES[step + 1]).sqrt();
        let scaled =
            |step| (gain(step) + HOPE * losses[FOLLOWER]) * self.traffic.requests / requests;
        Some(Curve { capacity, gains: from_fn(scaled) })
    }
}

impl Curve {
    pub(super) fn at(&self, room: f64) -> f64 {
        let place =
            ((room / self.capacity / SCALES[0]).log2() - 0.5).clamp(0.0, (STEPS - 1) as f64);
        let step = (place as usize).min(STEPS - 2);
        let (from, to) = (self.gains[step], self.gains[step + 1]);
        (from + (to - from) * (place - step as f64)) / room.max(1.0)
    }
}
