//! A builder's options, their checks, and the store that they make.

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use crate::error::{BuildError, MAX_SHARDS};
use crate::meter::{Account, Meter};
use crate::policy::{Objective, Policy};
use crate::pool::{Application, MemberTerms};
use crate::random::Random;
use crate::shard::{NEVER, Shape, Shard};
use crate::store::{
    Clock, Funding, Governor, Hooks, Lifetimes, ManualClock, OnEvict, Parts, Sharding, Store,
    nanoseconds, resharding,
};
use crate::telemetry::{self, Monitor};

/// A member of a pool has the stripes of a cache with this part of the pool's capacity.
const POOL_SHARE: u64 = 4;
/// A stripe of readers takes 128 bytes, so there is one for this many entries at most.
const ENTRIES_PER_STRIPE: u64 = 8;
/// Under a memory budget a stripe needs this many of the lightest entries, so that stripes take a small part of it.
const LIGHT_ENTRIES_PER_STRIPE: u64 = 512;

static CORES: LazyLock<u64> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZeroUsize::get) as u64);

pub(super) struct Options<K, V> {
    pub(super) capacity: Option<u64>,
    /// In bytes.
    pub(super) memory: Option<u64>,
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
            memory: None,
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
        if self.memory.is_some() && self.capacity.is_some() {
            return Err(BuildError::MemoryAndCapacity);
        }
        match self.pool.take() {
            Some(application) => self.into_member(application),
            None if self.memory.or(self.capacity).is_none() => Err(BuildError::NoCapacity),
            None if self.floor.is_some() => Err(BuildError::NoPool),
            None => self.into_store_alone(),
        }
    }

    fn into_store_alone(self) -> Result<Arc<Store<K, V>>, BuildError> {
        let (meter, memory) = (Arc::new(Meter::default()), self.memory);
        let governor = memory.map(|limit| Arc::new(Governor::new(limit, Arc::clone(&meter))));
        let capacity = governor.as_deref().map(Governor::goal).or(self.capacity).unwrap_or(0);
        let store = self.store(Funding { capacity, loan: None, governor, meter })?;
        memory.map_or(Ok(()), |limit| check_memory(&store, limit))?;
        Ok(store)
    }

    fn into_member(self, application: Application<K, V>) -> Result<Arc<Store<K, V>>, BuildError> {
        let (floor, ceiling) =
            (self.floor.unwrap_or(0), self.memory.or(self.capacity).unwrap_or(u64::MAX));
        let (mut funding, memory) = (application.funding(ceiling), self.memory);
        match funding.governor {
            None if memory.is_some() => return Err(BuildError::NoMemoryPool),
            Some(_) if self.write_cost.is_some() => return Err(BuildError::EngineInMemoryPool),
            _ if floor > ceiling => return Err(BuildError::FloorOverCeiling(floor, ceiling)),
            _ => {}
        }
        funding.capacity = (funding.capacity / POOL_SHARE).clamp(floor, ceiling);
        let objective = self.objective()?;
        let store = self.store(funding)?;
        memory.map_or(Ok(()), |limit| check_memory(&store, limit))?;
        let weighted = store.status().shape().weighted;
        application.join(&store, MemberTerms { floor, ceiling, weighted, objective })?;
        Ok(store)
    }

    /// The bytes that the cache expects to take for each entry.
    fn overhead(&self) -> u64 {
        let lives = self.time_to_live.is_some() || self.hooks.lifetime.is_some();
        let times = [lives, self.time_to_idle.is_some(), self.refresh_after.is_some()];
        Shard::<K, V>::overhead(times.into_iter().filter(|&has| has).count())
    }

    fn store(self, funding: Funding) -> Result<Arc<Store<K, V>>, BuildError> {
        let (has_weigher, objective) = (self.hooks.weigher.is_some(), self.objective()?);
        let (capacity, governor) = (funding.capacity, funding.governor.as_deref());
        let (weighted, overhead) =
            (has_weigher || governor.is_some(), governor.map_or(0, |_| self.overhead()));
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
            pooled: funding.loan.is_some(),
            weighted,
            has_weigher,
            overhead,
            memory_allowance: funding.tuner_allowance(),
            expires: to_live & to_idle & to_refresh != NEVER || self.hooks.lifetime.is_some(),
            to_idle: self.time_to_idle.map(|_| to_idle),
            keeps_expired: self.write_cost.is_some(),
            seed: random.u64(),
            seeded: self.seed.is_some(),
            manual_clock: self.clock.is_some(),
        };
        let stripes = (2 * *CORES)
            .min(capacity / ENTRIES_PER_STRIPE.max(LIGHT_ENTRIES_PER_STRIPE * overhead))
            .clamp(2, 64) as usize;
        let (costed, balanced) =
            (objective == Objective::LoadTime, objective == Objective::Balanced);
        let name = self.name.unwrap_or_else(|| "default".into());
        let store = Arc::new(Store::new(Parts {
            monitor: Monitor::new(name, options, Account::new(&funding.meter)),
            funding,
            shape: Shape { shards: 1, weighted, costed, balanced, overhead },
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
            random,
        }));
        if let Sharding::Fixed(_) = sharding {
            resharding::adjust(&store);
        }
        Ok(store)
    }
}

/// Whether a memory budget leaves a new cache room for an entry.
fn check_memory<K, V>(store: &Store<K, V>, limit: u64) -> Result<(), BuildError> {
    let status = store.status();
    let least = Governor::least_limit(status.budget().meter().bytes() + status.shape().overhead);
    if limit < least { Err(BuildError::TooLittleMemory(limit, least)) } else { Ok(()) }
}
