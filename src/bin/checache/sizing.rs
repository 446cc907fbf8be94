//! Hit ratio against capacity: where to predict it, its knee, and where it reaches a target.

use checache::{Policy, Setting};

use crate::census::Census;
use crate::forecast::{Forecast, Head};

/// The smallest capacity holds about this part of the keys at the head of the trace.
const SMALLEST_SHARE: f64 = 0.004;
/// Predicting for fewer entries than this is slow, so few keys start at five times that part.
const QUICK_ENTRIES: f64 = 1000.0;
/// Below this many entries the model is too rough about a window of one or two.
const FEWEST_ENTRIES: f64 = 20.0;
/// With a target, the smallest capacity must fall this far short of it on the head.
const TARGET_MARGIN: f64 = 0.8;
/// The largest holds about this many entries, if the trace is longer than its head.
const MOST_ENTRIES: f64 = 1e8;
/// A smaller gain is within the model's error, and not worth the meta-caches' memory.
const LEAST_GAIN: f64 = 0.001;
/// The capacities in each decade, in tenths.
const COARSE: &[u64] = &[10, 20, 50];
const FINE: &[u64] = &[10, 15, 20, 30, 50, 70];

fn smallest(head: &Head, target: Option<f64>) -> f64 {
    let (keys, size) = (head.census.keys() as f64, head.census.mean_size());
    let share = SMALLEST_SHARE * keys;
    let mut entries = QUICK_ENTRIES.clamp(share, 5.0 * share);
    let is_near = |capacity: u64, target: f64| {
        let expected =
            Forecast::new(head, &[capacity], &[Policy::auto()]).expect(capacity, Policy::auto());
        expected.is_ok_and(|it| it.hit_ratio > TARGET_MARGIN * target)
    };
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
    /// The best of the settings that `auto` chooses from, and its hit ratio.
    pub setting: Setting,
    pub best: f64,
    pub lru: f64,
    pub best_k: f64,
    pub best_q: f64,
}

impl Point {
    pub fn predict(forecast: &mut Forecast, capacity: u64) -> anyhow::Result<Self> {
        let mut expect = |policy| forecast.expect(capacity, policy);
        let (best, lru) = (expect(Policy::auto())?, expect(Setting::lru().into())?);
        let best = if best.hit_ratio - lru.hit_ratio < LEAST_GAIN { lru } else { best };
        Ok(Self {
            capacity,
            setting: best.setting,
            best: best.hit_ratio,
            lru: lru.hit_ratio,
            best_k: expect(Policy::auto_k())?.hit_ratio,
            best_q: expect(Policy::auto_q())?.hit_ratio,
        })
    }

    /// Over LRU, in points.
    pub fn gain(&self) -> f64 {
        100.0 * (self.best - self.lru)
    }
}

/// Points by rising capacity. There is at least one.
pub struct Curve(pub Vec<Point>);

impl Curve {
    /// At sorted capacities. It ends at the first that holds every key, but for those `asked`.
    pub fn predict(forecast: &mut Forecast, at: &[u64], asked: &[u64]) -> anyhow::Result<Self> {
        let footprint = forecast.census.footprint();
        let enough = at.iter().copied().find(|&capacity| capacity >= footprint).unwrap_or(u64::MAX);
        let shown = at.iter().filter(|&capacity| *capacity <= enough || asked.contains(capacity));
        shown
            .map(|&capacity| Point::predict(forecast, capacity))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Where another 1% of the keys' total size starts to buy under 1% of the possible hits.
    pub fn knee(&self, census: &Census) -> Point {
        let (ceiling, footprint) = (census.ceiling(), census.footprint() as f64);
        let worth = |point: &Point| point.best - ceiling * point.capacity as f64 / footprint;
        let better =
            |best: Point, &point: &Point| if worth(&point) > worth(&best) { point } else { best };
        self.0.iter().fold(self.0[0], better)
    }

    /// The least capacity at which the best setting reaches `target`, interpolated between the
    /// two points around it. It is the first point if that reaches the target already.
    pub fn reach(&self, target: f64, census: &Census) -> Option<Point> {
        let at = self.0.iter().position(|point| point.best >= target)?;
        let above = self.0[at];
        let Some(below) = self.0[..at].last().filter(|below| below.capacity > 0) else {
            return Some(above);
        };
        // The curve is flat from the footprint on, and there it says nothing of settings.
        let top = above.capacity.min(census.footprint());
        let part = (target - below.best) / (above.best - below.best);
        let between = |from: f64, to: f64| from + part * (to - from);
        let capacity = between((below.capacity as f64).ln(), (top as f64).ln()).exp();
        Some(Point {
            capacity: round_up(capacity).min(top),
            setting: if part < 0.5 || top == census.footprint() { below } else { &above }.setting,
            best: target,
            lru: between(below.lru, above.lru),
            best_k: between(below.best_k, above.best_k),
            best_q: between(below.best_q, above.best_q),
        })
    }
}

/// To two digits, which is all that an interpolation has.
fn round_up(capacity: f64) -> u64 {
    let unit = 10f64.powi(capacity.log10() as i32 - 1).max(1.0);
    ((capacity / unit).ceil() * unit) as u64
}
