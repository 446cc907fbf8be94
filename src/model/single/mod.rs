//! One cache.

mod capacity;
mod lru;
mod random;
mod small;
mod solve;
mod stages;

pub use capacity::capacity_for;
pub use small::small_cache_probability;

use super::error::ModelError;
use super::policy::{Kind, Policy};
use super::root::{FOREVER, published};
use super::traffic::{Key, Traffic};
use stages::{Outcome, Stage};

/// What the model expects of one cache in its steady state.
///
/// ```
/// use checache::model::{Traffic, predict};
///
/// let prediction = predict(&Traffic::zipf(0.8, 1_000_000)?, "k-lru:2".parse()?, 10_000)?;
/// let &[meta, real] = prediction.characteristic_times() else { unreachable!() };
/// assert!(meta < real);
/// assert!(prediction.hit_probability(100) > prediction.hit_probability(100_000));
/// # Ok::<(), checache::model::ModelError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Prediction {
    traffic: Traffic,
    policy: Policy,
    capacity: f64,
    times: Vec<f64>,
    window_time: f64,
    history_time: f64,
    /// The share of each group that is held for good, when nothing is ever evicted.
    resident: Option<Vec<f64>>,
    group_hits: Vec<f64>,
    hit_ratio: f64,
    byte_hit_ratio: f64,
}

/// Predicts a cache of `capacity` entries, or of that total size if the keys have sizes.
///
/// ```
/// use checache::model::{Traffic, predict};
///
/// let traffic = Traffic::zipf(0.8, 1_000_000)?;
/// let prediction = predict(&traffic, "lru".parse()?, 10_000)?;
/// assert!((prediction.hit_ratio() - 0.232).abs() < 0.001);
/// # Ok::<(), checache::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If the search for a characteristic time does not converge, or a setting that merges bursts has
/// so short a history that no key can qualify. The formulas give all keys one timer, so a gamma or
/// a boost is an error too if keys have sizes: a [`Predictor`](crate::Predictor) runs those.
pub fn predict(traffic: &Traffic, policy: Policy, capacity: u64) -> Result<Prediction, ModelError> {
    let endless = if capacity == 0 { 0.0 } else { f64::INFINITY };
    let (groups, capacity) = (traffic.groups(), capacity as f64);
    let is_ranked = matches!(policy.0, Kind::Setting(setting) if setting.is_ranked());
    if is_ranked && groups.iter().any(|group| group.size != 1.0) {
        return Err(ModelError(format!(
            "{policy} gives each key a timer of its own, which the formulas do not; predict it \
             from requests, or leave out gamma and boost"
        )));
    }
    let mut prediction = Prediction {
        traffic: traffic.clone(),
        policy,
        capacity,
        times: vec![endless; policy.stages()],
        window_time: endless,
        history_time: FOREVER,
        resident: None,
        group_hits: Vec::with_capacity(groups.len()),
        hit_ratio: 0.0,
        byte_hit_ratio: 0.0,
    };
    let outcomes = if policy.0 == Kind::Lfu || traffic.storable_size(capacity) <= capacity {
        let shares = prediction.resident.insert(most_valuable(traffic, capacity));
        groups
            .iter()
            .zip(shares)
            .map(|(group, share)| resident(traffic.key(group), *share))
            .collect()
    } else {
        let solution = solve::solve(traffic, policy, capacity)?;
        prediction.times = solution.times.into_iter().map(published).collect();
        prediction.window_time = published(solution.window_time);
        prediction.history_time = solution.history_time;
        solution.outcomes
    };
    let (mut hits, mut requests, mut bytes_hit, mut bytes) = (0.0, 0.0, 0.0, 0.0);
    for (group, outcome) in groups.iter().zip(outcomes) {
        let share = group.keys * group.rate;
        let hit = if group.is_storable(capacity) { outcome.hit.clamp(0.0, 1.0) } else { 0.0 };
        prediction.group_hits.push(hit);
        (hits, requests) = (hits + share * hit, requests + share);
        (bytes_hit, bytes) = (bytes_hit + share * group.size * hit, bytes + share * group.size);
    }
    Ok(Prediction { hit_ratio: hits / requests, byte_hit_ratio: bytes_hit / bytes, ..prediction })
}

/// The share of each group among the keys with most requests per unit of size that fit.
fn most_valuable(traffic: &Traffic, capacity: f64) -> Vec<f64> {
    let groups = traffic.groups();
    let value = |&index: &usize| groups[index].rate / groups[index].size;
    let mut order: Vec<_> =
        (0..groups.len()).filter(|&i| groups[i].is_storable(capacity)).collect();
    order.sort_by(|a, b| value(b).total_cmp(&value(a)));
    let (mut shares, mut room) = (vec![0.0; groups.len()], capacity);
    for index in order {
        let group = &groups[index];
        let keys = (room / group.size + 1e-9).floor().clamp(0.0, group.keys);
        shares[index] = keys / group.keys;
        room -= keys * group.size;
    }
    shares
}

/// A key that is held for good misses only after an infinite gap.
fn resident(key: Key, share: f64) -> Outcome {
    Outcome { hit: share * (1.0 - key.split(FOREVER).above), main: share, window: 0.0 }
}

impl Prediction {
    /// The hit probability of each group of the traffic.
    pub(super) fn group_hits(&self) -> &[f64] {
        &self.group_hits
    }

    /// The share of requests that hit.
    pub fn hit_ratio(&self) -> f64 {
        self.hit_ratio
    }

    /// The share of requests that hit, each counted by its key's size.
    pub fn byte_hit_ratio(&self) -> f64 {
        self.byte_hit_ratio
    }

    /// How long each stage keeps a key, in requests: the meta-caches first, the real cache last.
    ///
    /// The time runs from the key's last request under LRU and from its insertion under FIFO, and
    /// is the mean stay under RANDOM. It is infinite for a stage that never fills. LFU has none.
    pub fn characteristic_times(&self) -> &[f64] {
        &self.times
    }

    /// The characteristic time of the window, if the policy has one.
    pub fn window_time(&self) -> Option<f64> {
        (self.policy.rules().window() > 0.0).then_some(self.window_time)
    }

    /// The probability that a request for this key hits. `None` if the traffic has no such key.
    pub fn hit_probability(&self, key: u64) -> Option<f64> {
        self.outcome(key).map(|outcome| outcome.hit.min(1.0))
    }

    /// The share of time that this key is in the cache. `None` if the traffic has no such key.
    ///
    /// Under independent requests it equals the hit probability. Under bursts it is lower.
    pub fn presence(&self, key: u64) -> Option<f64> {
        self.outcome(key).map(|outcome| outcome.main + outcome.window)
    }

    fn outcome(&self, key: u64) -> Option<Outcome> {
        let (group, key) = self.traffic.find(key)?;
        Some(if let Some(shares) = &self.resident {
            resident(key, shares[group])
        } else if self.traffic.groups()[group].is_storable(self.capacity) {
            let times: Vec<f64> = self.times.iter().map(|time| time.min(FOREVER)).collect();
            let (window_time, history_time) = (self.window_time.min(FOREVER), self.history_time);
            let stage = Stage { policy: self.policy, times: &times, window_time, history_time };
            stage.outcome_from_scratch(key)
        } else {
            Outcome::default()
        })
    }
}
