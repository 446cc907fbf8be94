//! A builder's options, their checks, and the store that they make.

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use crate::error::{BuildError, MAX_SHARDS};
use crate::policy::{Objective, Policy};
use crate::pool::{Application, Terms};
use crate::random::Random;
use crate::shard::{NEVER, Shape};
use crate::store::{
    Clock, Hooks, Lifetimes, Loan, ManualClock, OnEvict, Parts, Sharding, Store, nanoseconds,
    resharding,
};
use crate::telemetry::{self, Monitor};

/// A member of a pool has the stripes of a cache with this part of the pool's capacity.
const POOL_SHARE: u64 = 4;
/// A stripe of readers takes 128 bytes, so there is one for this many entries at most.
const ENTRIES_PER_STRIPE: u64 = 8;

static CORES: LazyLock<u64> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZeroUsize::get) as u64);

pub(super) struct Options<K, V> {
    pub(super) capacity: Option<u64>,
    pub(super) floor: Option<u64>,
    pub(super) pool: Option<Application<K, V>>,
    pub(super) policy: Policy,
    pub(super) objective: Option<Objective>,
    /// An engine has one.
    pub(super) write_cost: Option<f64>,
    pub(super) hooks: Hooks<K, V>,
    pub(super) listener: Option<OnEvict<K, V>>,
    /// Present if the listener also gets the values that were not stored.
    pub(super) copy_refused_key: Option<fn(&K) -> K>,
    pub(super) time_to_live: Option<Duration>,
    pub(super) time_to_idle: Option<Duration>,
    pub(super) refresh_after: Option<Duration>,
    pub(super) jitter: f64,
    pub(super) load_timeout: Option<Duration>,
    pub(super) clock: Option<ManualClock>,
    pub(super) name: Option<String>,
    pub(super) sharding: Option<Sharding>,
    pub(super) seed: Option<u64>,
    pub(super) estimator: bool,
    pub(super) background: bool,
}

impl<K, V> Default for Options<K, V> {
    fn default() -> Self {
        Self {
            capacity: None,
            floor: None,
            pool: None,
            policy: Policy::auto(),
            objective: None,
            write_cost: None,
            hooks: Hooks {
                weigher: None,
                lifetime: None,
                cost: None,
                pinned: None,
                grouping: None,
            },
            listener: None,
            copy_refused_key: None,
            time_to_live: None,
            time_to_idle: None,
            refresh_after: None,
            jitter: 0.0,
            load_timeout: None,
            clock: None,
            name: None,
            sharding: None,
            seed: None,
            estimator: true,
            background: false,
        }
    }
}

impl<K: Eq, V> Options<K, V> {
    fn objective(&self) -> Result<Objective, BuildError> {
        let has_cost = self.hooks.cost.is_some();
        match (self.objective, self.write_cost) {
            (_, Some(cost)) if !(cost.is_finite() && cost >= 0.0) => {
                Err(BuildError::WriteCost(cost))
            }
            (Some(it @ Objective::LoadTime), Some(_)) => Err(BuildError::NoLoads(it)),
            (Some(it), _) if has_cost && it != Objective::LoadTime => {
                Err(BuildError::UnusedCost(it))
            }
            (Some(it), _) => Ok(it),
            (None, _) if has_cost => Ok(Objective::LoadTime),
            (None, _) if self.hooks.weigher.is_some() => Ok(Objective::Balanced),
            (None, _) => Ok(Objective::Requests),
        }
    }

    pub(super) fn into_store(mut self) -> Result<Arc<Store<K, V>>, BuildError> {
        let Some(application) = self.pool.take() else {
            let capacity = self.capacity.ok_or(BuildError::NoCapacity)?;
            return if self.floor.is_some() {
                Err(BuildError::NoPool)
            } else {
                self.store(capacity, None)
            };
        };
        let (floor, ceiling) = (self.floor.unwrap_or(0), self.capacity.unwrap_or(u64::MAX));
        if floor > ceiling {
            return Err(BuildError::FloorOverCeiling(floor, ceiling));
        }
        let (weighted, objective) = (self.hooks.weigher.is_some(), self.objective()?);
        let typical = (application.pool().capacity() / POOL_SHARE).clamp(floor, ceiling);
        let store = self.store(typical, Some(application.loan()))?;
        application.join(&store, Terms { floor, ceiling, weighted, objective })?;
        Ok(store)
    }

    fn store(self, capacity: u64, loan: Option<Loan>) -> Result<Arc<Store<K, V>>, BuildError> {
        let (weighted, objective) = (self.hooks.weigher.is_some(), self.objective()?);
        let sharding = self.sharding.unwrap_or(Sharding::ForCores(*CORES));
        if let Sharding::AtMost(shards) = sharding {
            (1..=MAX_SHARDS).contains(&shards).then_some(()).ok_or(BuildError::Shards(shards))?;
        }
        if !self.estimator && self.policy.setting().is_none() {
            return Err(BuildError::NeedsEstimator(self.policy));
        }
        if !(0.0..=1.0).contains(&self.jitter) {
            return Err(BuildError::Jitter(self.jitter));
        }
        let mut random = self.seed.map_or_else(Random::new, Random::with_seed);
        let [to_live, to_idle, to_refresh, load_timeout] =
            [self.time_to_live, self.time_to_idle, self.refresh_after, self.load_timeout]
                .map(|duration| duration.map_or(NEVER, nanoseconds));
        let options = telemetry::Options {
            policy: self.policy,
            estimator: self.estimator,
            objective,
            write_cost: self.write_cost.unwrap_or(0.0),
            capacity,
            pooled: loan.is_some(),
            weighted,
            to_idle: self.time_to_idle.map(|_| to_idle),
            keeps_expired: self.write_cost.is_some(),
            seed: random.u64(),
            seeded: self.seed.is_some(),
            manual_clock: self.clock.is_some(),
        };
        let stripes = (2 * *CORES).min(capacity / ENTRIES_PER_STRIPE).clamp(2, 64) as usize;
        let (costed, balanced) =
            (objective == Objective::LoadTime, objective == Objective::Balanced);
        let store = Arc::new(Store::new(Parts {
            capacity,
            loan,
            shape: Shape { shards: 1, weighted, costed, balanced },
            sharding,
            stripes: if cfg!(checache_loom) { 1 } else { stripes },
            hooks: self.hooks,
            on_evict: self.listener,
            copy_refused_key: self.copy_refused_key,
            returns_victims: self.write_cost.is_some(),
            lifetimes: Lifetimes { to_live, to_idle, to_refresh },
            jitter: self.jitter,
            load_timeout,
            clock: Clock::new(self.clock),
            monitor: Monitor::new(self.name.unwrap_or_else(|| "default".into()), options),
            random,
        }));
        if let Sharding::Fixed(_) = sharding {
            resharding::adjust(&store);
        }
        Ok(store)
    }
}
