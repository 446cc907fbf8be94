//! Hit ratio against capacity: where to predict it, its knee, and where it reaches a target.

use checache::{Objective, Policy, Setting};

use super::forecast::{Forecast, Head};
use super::ratios::Ratios;

/// The smallest capacity holds about this part of the keys at the head of the trace.
const SMALLEST_SHARE: f64 = 0.004;
/// Predicting for fewer entries than this is slow, so few keys start at five times that part.
const QUICK_ENTRIES: f64 = 1000.0;
/// Below this many entries the model is too rough about a window of one or two.
const FEWEST_ENTRIES: f64 = 20.0;
/// With a target, the smallest capacity must fall this far short of it on the head.
const TARGET_MARGIN: f64 = 0.8;
/// With a time to live, it holds at most this part of the entries that are alive at once.
const ALIVE_SHARE: f64 = 0.05;
/// The largest holds about this many entries, if the trace is longer than its head.
const MOST_ENTRIES: f64 = 1e8;
/// A smaller gain is within the model's error, and not worth the meta-caches' memory.
const LEAST_GAIN: f64 = 0.001;
/// A curve has a knee if it is this part of the possible hits above a straight line.
const BEND: f64 = 0.1;
/// A curve is flat if all further room adds less than this to the hit ratio.
const LITTLE: f64 = 0.01;
/// The capacities in each decade, in tenths.
const COARSE: &[u64] = &[10, 20, 50];
const FINE: &[u64] = &[10, 15, 20, 30, 50, 70];

fn smallest(head: &Head, target: Option<f64>) -> f64 {
    let (keys, size) = (head.census.keys() as f64, head.census.typical_size());
    let share = SMALLEST_SHARE * keys;
    let mut entries = QUICK_ENTRIES.clamp(share, 5.0 * share);
    let is_near = |capacity: u64, target: f64| {
        let forecast = Forecast::new(head, &[capacity], &[Policy::auto()]);
        let expected = forecast.and_then(|mut it| it.expect(capacity, Policy::auto()));
        expected.is_ok_and(|it| it.ratios.of(head.goal.objective) > TARGET_MARGIN * target)
    };
    if let (Some(ttl), Some(&span)) = (head.goal.ttl, head.batch().times.last()) {
        let misses = (1.0 - head.census.ceiling().requests) * head.census.requests() as f64;
        entries = entries.min(ALIVE_SHARE * misses * ttl.div_duration_f64(span.max(ttl)));
    }
    while entries > FEWEST_ENTRIES && target.is_some_and(|it| is_near((entries * size) as u64, it))
    {
        entries /= 5.0;
    }
    entries.max(FEWEST_ENTRIES) * size
}

/// Round capacities, from a small part of the trace's keys to all that it may turn out to have.
/// With a target they lie closer.
pub fn ladder(head: &Head, target: Option<f64>) -> Vec<u64> {
    let top = match head.is_whole_trace() {
        true => head.census.footprint() as f64,
        false => MOST_ENTRIES * head.census.mean_size(),
    };
    let bottom = smallest(head, target).min(top).min(u64::MAX as f64);
    let steps = if target.is_some() { FINE } else { COARSE };
    let round = (0..20).flat_map(|power| {
        let capacity = move |&step| u64::try_from(10u128.pow(power) * u128::from(step) / 10);
        steps.iter().map(move |step| capacity(step).unwrap_or(u64::MAX))
    });
    let mut ladder = Vec::new();
    for capacity in round.filter(|&capacity| capacity as f64 >= bottom) {
        ladder.push(capacity);
        if capacity as f64 >= top {
            break;
        }
    }
    ladder
}

/// The predicted hit ratios at one capacity.
#[derive(Clone, Copy)]
pub struct Point {
    pub capacity: u64,
    pub objective: Objective,
    /// The best of the settings that `auto` chooses from, and its hit ratios.
    pub setting: Setting,
    pub best: Ratios,
    pub lru: Ratios,
    pub best_k: Ratios,
    pub best_q: Ratios,
    /// LRU's, in requests.
    pub characteristic_time: Option<f64>,
}

impl Point {
    pub fn predict(forecast: &mut Forecast, capacity: u64) -> anyhow::Result<Self> {
        let objective = forecast.goal.objective;
        let mut expect = |policy| forecast.expect(capacity, policy);
        let (best, lru) = (expect(Policy::auto())?, expect(Setting::lru().into())?);
        let gain = best.ratios.of(objective) - lru.ratios.of(objective);
        let best = if gain < LEAST_GAIN { lru } else { best };
        Ok(Self {
            capacity,
            objective,
            setting: best.setting,
            best: best.ratios,
            lru: lru.ratios,
            best_k: expect(Policy::auto_k())?.ratios,
            best_q: expect(Policy::auto_q())?.ratios,
            characteristic_time: forecast.characteristic_time(capacity),
        })
    }

    /// The best setting's hit ratio, in the objective's unit.
    pub fn score(&self) -> f64 {
        self.best.of(self.objective)
    }

    /// Over LRU, in points.
    pub fn gain(&self) -> f64 {
        100.0 * (self.score() - self.lru.of(self.objective))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Knee,
    /// It is flat from its first point on.
    Flat,
    /// It bends at its first point or before, and then still rises by this much, as a fraction.
    BentEarly(f64),
    /// Room buys hits at much the same rate all the way.
    Straight,
}

/// Hit ratios by rising capacity.
pub struct Curve {
    /// At least one.
    pub points: Vec<Point>,
    /// The capacity from which more room buys nothing.
    enough: u64,
    /// The score that it has.
    ceiling: f64,
}

impl Curve {
    /// At sorted capacities. It ends at the first that is enough, but for those `asked`.
    pub fn predict(forecast: &mut Forecast, at: &[u64], asked: &[u64]) -> anyhow::Result<Self> {
        let (objective, expires) = (forecast.goal.objective, forecast.goal.ttl.is_some());
        let ceiling = forecast.census.ceiling().of(objective);
        let mut curve = Self { points: Vec::new(), enough: forecast.census.footprint(), ceiling };
        for &capacity in at {
            let has_ended = curve.points.last().is_some_and(|last| last.capacity >= curve.enough);
            if !has_ended || asked.contains(&capacity) {
                let point = Point::predict(forecast, capacity)?;
                if expires && capacity > 0 && point.score() > ceiling - LEAST_GAIN {
                    curve.enough = curve.enough.min(capacity);
                }
                curve.points.push(point);
            }
        }
        Ok(curve)
    }

    /// The point that the curve's shape speaks for. A knee is where another 1% of the capacity that is
    /// enough starts to buy under 1% of the possible hits.
    pub fn bend(&self) -> (Point, Shape) {
        let worth = |point: &Point| {
            point.score() - self.ceiling * point.capacity as f64 / self.enough as f64
        };
        let better =
            |best: Point, &point: &Point| if worth(&point) > worth(&best) { point } else { best };
        let (first, last) = (self.points[0], self.points[self.points.len() - 1]);
        match self.points.iter().fold(first, better) {
            best if worth(&best) <= BEND * self.ceiling => (last, Shape::Straight),
            best if best.capacity == first.capacity => match self.ceiling - best.score() {
                ..LITTLE => (best, Shape::Flat),
                rise => (best, Shape::BentEarly(rise)),
            },
            best if best.capacity == last.capacity => (best, Shape::Straight),
            best => (best, Shape::Knee),
        }
    }

    /// The least capacity at which the best setting reaches `target`, interpolated between the
    /// two points around it. It is the first point if that reaches the target already.
    pub fn reach(&self, target: f64) -> Option<Point> {
        let at = self.points.iter().position(|point| point.score() >= target)?;
        let above = self.points[at];
        let Some(below) = self.points[..at].last().filter(|below| below.capacity > 0) else {
            return Some(above);
        };
        // The curve is flat from there on, and says nothing of settings.
        let top = above.capacity.min(self.enough);
        let part = (target - below.score()) / (above.score() - below.score());
        let between = |from: f64, to: f64| from + part * (to - from);
        let logs_between = |from: f64, to: f64| between(from.ln(), to.ln()).exp();
        let mut best = below.best.zip(above.best, between);
        *best
            .bytes
            .as_mut()
            .filter(|_| above.objective == Objective::Bytes)
            .unwrap_or(&mut best.requests) = target;
        let times = below.characteristic_time.zip(above.characteristic_time);
        Some(Point {
            capacity: round_up(logs_between(below.capacity as f64, top as f64)).min(top),
            objective: above.objective,
            setting: if part < 0.5 || top == self.enough { below } else { &above }.setting,
            best,
            lru: below.lru.zip(above.lru, between),
            best_k: below.best_k.zip(above.best_k, between),
            best_q: below.best_q.zip(above.best_q, between),
            characteristic_time: times.map(|(from, to)| logs_between(from, to)),
        })
    }
}

/// To two digits, which is all that an interpolation has.
fn round_up(capacity: f64) -> u64 {
    let unit = 10f64.powi(capacity.log10() as i32 - 1).max(1.0);
    ((capacity / unit).ceil() * unit) as u64
}
