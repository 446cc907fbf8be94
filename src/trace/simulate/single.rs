//! One cache, with a real list for each stage.

use ahash::AHashMap;
use rand::RngExt;

use super::Run;
use super::store::{List, Store, list};
use crate::model::policy::Kind;
use crate::model::{ModelError, Policy};
use crate::policy::Setting;
use crate::trace::synthetic::Random;

/// The hit ratio of one cache of `capacity` entries.
///
/// LFU takes the keys for ranks, as synthetic traffic numbers them. The k-LRU recursion is a way
/// to predict k-LRU, so k-LRU is what runs.
///
/// ```
/// use checache::trace::simulate::{Run, cache};
///
/// let (keys, run) = ([1, 2, 3].into_iter().cycle(), Run { requests: 60, seed: 0 });
/// assert_eq!(cache("lru".parse()?, 2, keys.clone(), run)?, 0.0);
/// assert_eq!(cache("lru".parse()?, 3, keys, run)?, 1.0);
/// # Ok::<(), checache::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If no request counts, or the policy has timers by count.
pub fn cache(
    policy: Policy,
    capacity: u64,
    keys: impl IntoIterator<Item = u64>,
    run: Run,
) -> Result<f64, ModelError> {
    let rules = policy.rules();
    if rules.count_factor().is_some() {
        let hint = "`checache replay` runs it in a real cache";
        return Err(ModelError(format!("{policy} has no exact simulation: {hint}")));
    }
    let pointers = (rules.history() * capacity as f64).ceil() as u64;
    let window_size = (rules.window() * capacity as f64).ceil() as u64;
    let mut cache = Cache {
        rules,
        metas: (1..policy.stages()).map(|_| Store::new(rules.order(), pointers)).collect(),
        main: Store::new(rules.order(), capacity.saturating_sub(window_size)),
        window: list(),
        window_size,
        last_requests: AHashMap::new(),
        now: 0,
        random: run.random(),
    };
    let mut hits = 0_u64;
    let counted = run.feed(keys, |key, counts| {
        let hit = if policy.0 == Kind::Lfu { key <= capacity } else { cache.request(key) };
        hits += u64::from(hit && counts);
    })?;
    Ok(hits as f64 / counted)
}

struct Cache {
    rules: Setting,
    metas: Vec<Store>,
    main: Store,
    window: List,
    window_size: u64,
    /// Kept only for timely admission.
    last_requests: AHashMap<u64, u64>,
    now: u64,
    random: Random,
}

impl Cache {
    fn is_timely(&mut self, key: u64) -> bool {
        self.now += 1;
        let oldest = self.main.oldest().and_then(|key| self.last_requests.get(&key).copied());
        let [gap, age] = [self.last_requests.insert(key, self.now), oldest]
            .map(|last| (self.now - last.unwrap_or(0)) as f64);
        gap < Setting::TIMELY * age
    }

    fn request(&mut self, key: u64) -> bool {
        let mut qualifies = true;
        for meta in &mut self.metas {
            let found = meta.request(key);
            if !found && qualifies {
                meta.insert(key, &mut self.random);
            }
            qualifies = found;
        }
        if self.rules.is_timely() && !self.metas.is_empty() {
            qualifies &= self.is_timely(key);
        }
        if self.main.request(key) {
            return true;
        }
        let in_window = self.window.pop(&key).is_some();
        qualifies &= !(in_window && self.rules.merges_bursts());
        if self.main.has_room() || (qualifies && self.random.random_bool(self.rules.q())) {
            self.main.insert(key, &mut self.random);
        } else if self.window_size > 0 {
            if self.window.len() as u64 == self.window_size {
                self.window.pop_lru();
            }
            self.window.put(key, ());
        }
        in_window
    }
}
