//! What room is worth to a member of a pool. *Room* is capacity that the member may use.
//!
//! The member's estimator forecasts its *loss* at five capacities, [`SCALES`] times its own. Loss
//! is what the member's misses cost, in the unit of its objective. A [`Bid`] keeps moving averages
//! of these forecasts and of the member's requests. It turns them into a [`Curve`], which gives the
//! loss that one more unit of room would save. The plan compares the members' curves.
//!
//! A *stretch* is the range between two neighbouring scales:
//!
//! ```text
//! scale      1/4     1/2      1       2       4
//! index       0       1       2       3       4      FOLLOWER = 2
//! stretch     |-- 0 --|-- 1 --|-- 2 --|-- 3 --|
//! ```
//!
//! Time is counted in *turnovers* of the pool. A turnover is as many misses as all members together
//! have entries. All members share this clock, so a busier member has more requests in a turnover,
//! and bids more.

use std::array::from_fn;

use super::miss_curve::{MissCurve, place};
use crate::estimator::{FOLLOWER, LRU, SCALES};
use crate::telemetry::{Losses, Reading};

/// The time constant of a bid's moving averages, in turnovers. A member that has had no call for
/// longer than this is idle.
const FADE_TURNOVERS: f64 = 5.0;
/// If room was worth this many times less over the last turnover than over the long average, the
/// long average is replaced by the short one at once.
const COLLAPSE_FACTOR: f64 = 6.0;
/// A new member is on trial for this many turnovers, of its own or of the pool, whichever end
/// first. The plan gives it an even share meanwhile.
const TRIAL_TURNOVERS: f64 = 2.0;
/// Below a quarter of its capacity a member's curve is unknown. Its gain there (the saving of one
/// unit of room, times the room) is taken to be at least `CAUTION` times the loss that its hits
/// avoid at a quarter of its capacity. So a member that has hits keeps a small bid for that room,
/// and does not lose it to a member that would save nothing with it.
const CAUTION: f64 = 0.01;
/// A member is *scanning* if more room would not help it, and then bids no saving. Otherwise the
/// sampling noise of a busy scan would outbid the real hits of a quiet member.
///
/// The test starts from the member's misses at a quarter of its capacity. It is scanning if they
/// are over `1 - NOISE` of its requests, twice its capacity would avoid less than `SCAN_HIT_RATIO`
/// of them, and four times its capacity would avoid less than `NOISE` of them.
const SCAN_HIT_RATIO: f64 = 0.001;
/// The uncertainty of a forecast hit ratio. The forecast at four times the capacity sees only half
/// of the sample, and can be off by this much.
const NOISE: f64 = 0.1;

/// The number of stretches between neighbouring [`SCALES`].
const STRETCHES: usize = SCALES.len() - 1;

/// A member's traffic. In a [`Bid`], each field is a moving average of the amount for one turnover.
#[derive(Clone, Copy, Default)]
struct Traffic {
    requests: f64,
    /// The total weight that the requests asked for.
    weight: f64,
    /// The forecast losses and misses of those requests that the estimator has seen.
    forecast: Losses,
    /// The sum, over the requests in `forecast`, of the member's capacity at the time.
    capacities: f64,
}

impl Traffic {
    /// Updates the moving averages with `new`, the totals of a period of `turnovers`. The old
    /// averages keep a weight of `exp(-turnovers / span)`.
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

    /// The loss in a turnover at half the capacity, less the loss at twice the capacity. It is NaN
    /// if there is no forecast.
    fn worth(&self) -> f64 {
        let Losses { requests, loss, .. } = self.forecast;
        self.requests * (loss[FOLLOWER - 1] - loss[FOLLOWER + 1]) / requests
    }

    /// The mean capacity that the forecast was made at. `None` with no forecast.
    fn capacity(&self) -> Option<f64> {
        Some(self.capacities / self.forecast.requests).filter(|capacity| capacity.is_normal())
    }
}

/// A member's recent traffic and forecasts, from which the pool learns what room is worth to it.
#[derive(Default)]
pub(super) struct Bid {
    /// The member's counters when its traffic was last added.
    last: Reading,
    /// The traffic, averaged over [`FADE_TURNOVERS`].
    traffic: Traffic,
    /// The traffic, averaged over one turnover.
    latest: Traffic,
    /// The turnovers since the member joined, or woke from being idle.
    age: f64,
    /// The turnovers since the member's last call.
    quiet: f64,
    /// The member's misses since it joined or woke.
    misses: u64,
}

impl Bid {
    /// The member's requests in a turnover.
    pub(super) fn requests(&self) -> f64 {
        self.traffic.requests
    }

    /// The weight that the member's requests ask for in a turnover.
    pub(super) fn weight(&self) -> f64 {
        self.traffic.weight
    }

    /// The member's requests and misses that have not been [added](Self::add).
    pub(super) fn unseen(&self, reading: &Reading) -> (u64, u64) {
        (reading.requests_since(&self.last), reading.misses.saturating_sub(self.last.misses))
    }

    /// Adds the member's traffic since the last call of this method, which was `turnovers` ago.
    /// `reading` has the member's counters, and `forecast` the estimator's totals for the period.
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
        self.traffic.fade_in(&new, turnovers, FADE_TURNOVERS);
        self.latest.fade_in(&new, turnovers, 1.0);
        if COLLAPSE_FACTOR * self.latest.worth() < self.traffic.worth() {
            self.traffic = self.latest;
        }
        (self.age, self.misses) = (self.age + turnovers, self.misses + misses);
        self.quiet += if requests > 0 { 0.0 } else { turnovers };
        self.last = *reading;
    }

    /// Notes that the member is in use. Returns whether it was idle, in which case its bid starts
    /// over like that of a new member.
    pub(super) fn wake(&mut self) -> bool {
        let was_idle = self.is_idle();
        if was_idle {
            *self = Self { last: self.last, ..Self::default() };
        }
        self.quiet = 0.0;
        was_idle
    }

    pub(super) fn is_idle(&self) -> bool {
        self.quiet > FADE_TURNOVERS
    }

    /// Whether the member has yet to show what room is worth to it.
    pub(super) fn is_on_trial(&self) -> bool {
        self.age < TRIAL_TURNOVERS && self.misses as f64 <= TRIAL_TURNOVERS * self.last.len as f64
    }

    /// What room saves the member. `None` until there is a forecast.
    pub(super) fn curve(&self) -> Option<Curve> {
        let (capacity, Losses { requests, loss, misses }) =
            (self.traffic.capacity()?, self.traffic.forecast);
        // Some room saves nothing until there is enough of it, as when a loop of keys starts to
        // fit. Such room is worth having as a whole, so the slopes are those of the loss's convex
        // hull.
        let slope = |from: usize, to: usize| (loss[from] - loss[to]) / (SCALES[to] - SCALES[from]);
        let on_hull = |stretch: usize| {
            let steepest =
                |from| (stretch + 1..=STRETCHES).map(|to| slope(from, to)).fold(0.0, f64::max);
            (0..=stretch).map(steepest).fold(f64::MAX, f64::min)
        };
        // The sample's misses are noisy beside the true number of requests. So this hit ratio is
        // measured against the misses at the smallest scale, which come from the same sample.
        let hit_ratio = |lane: usize| 1.0 - misses[lane] / misses[0];
        let is_scanning = misses[0] > (1.0 - NOISE) * requests
            && hit_ratio(FOLLOWER + 1) < SCAN_HIT_RATIO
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

    /// The member's misses as a function of its room. `None` until there is a forecast.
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
    /// The *gain* at the geometric middle of each stretch: the loss that one more unit of room
    /// saves, times the room. The gain changes slowly with the room, so it can be interpolated.
    gains: [f64; STRETCHES],
    /// The least gain for a room below the first of [`SCALES`]. See [`CAUTION`].
    caution: f64,
    /// The loss in a turnover at `capacity`.
    loss: f64,
}

impl Curve {
    /// The loss in a turnover that one more unit of room saves, if the member has `room`.
    pub(super) fn saving(&self, room: f64) -> f64 {
        let place = place(room, self.capacity);
        let among_gains = (place - 0.5).clamp(0.0, (STRETCHES - 1) as f64);
        let at = (among_gains as usize).min(STRETCHES - 2);
        let (from, to) = (self.gains[at], self.gains[at + 1]);
        let gain = from + (to - from) * (among_gains - at as f64);
        gain.max(if place < 0.0 { self.caution } else { 0.0 }) / room.max(1.0)
    }

    /// The member's loss in a turnover, divided by `room`. This decides who gets room for which no
    /// member's curve shows any saving. A curve is unknown beyond four times the capacity and may
    /// drop steeply there, so such room goes in proportion to the loss that is left to save.
    pub(super) fn loss_per_unit(&self, room: f64) -> f64 {
        self.loss / room.max(1.0)
    }
}
