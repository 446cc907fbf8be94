//! One capacity for many caches, which goes where it saves the most.
//!
//! A cache in a pool is a *member*. *Room* is capacity that a member may use, in the weigher's
//! unit. The pool lends each member its room, as the capacity of the member's own budget. So a call
//! that fits into that room runs just as in a cache with no pool.
//!
//! The user may give a member a *floor*, which is room that it can always have, and a *ceiling*,
//! which is the most that it may have. Between the two lies its *target*: the room that the pool's
//! latest plan gives it. The parts work together like this:
//!
//! - `ledger` knows each `member`'s room, and keeps the sum within the pool's capacity.
//!   `membership` has a cache's calls to its pool.
//! - `bid` turns a member's forecasts into what room is worth to it, `plan` divides the capacity by
//!   those bids, and `review` decides from the members' `activity` when to plan. A plan only sets
//!   targets: no room moves.
//! - `lend` moves room to a member whose write does not fit, and `shrink` takes room back after a
//!   limit was lowered. Both evict by `step`s. A step takes from one member, and has a bound on the
//!   victims that it evicts beyond what a write needs.
//! - `what_if` predicts the pool's hit ratio at other capacities, from each member's `miss_curve`.
//!   `table` prints the pool.
//!
//! A thread that holds the ledger's lock never waits for a member's lock, and never runs users'
//! code. It may take the ledger's lock while it holds a member's. Listeners and destructors are
//! deferred until the caller holds no lock.

mod activity;
mod bid;
mod ledger;
mod lend;
mod member;
mod membership;
mod miss_curve;
mod plan;
mod review;
mod shrink;
mod step;
mod table;
mod what_if;

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub(crate) use member::MemberTerms;
pub(crate) use membership::Application;

use crate::store::Governor;
use crate::sync::Mutex;
use crate::tuner::WhatIf;
use ledger::Ledger;
use shrink::{Scope, shrink};

/// One capacity that caches of any types share. Clones share one pool.
///
/// Room that no member uses is free to all. Once the pool is full, room moves in small steps to the
/// members whose forecasts say that it saves the most. It needs no thread.
///
/// ```
/// use checache::{Cache, Pool};
///
/// let pool = Pool::new(64 << 20);
/// let users = Cache::builder().pool(&pool).weigher(|_: &u64, name: &String| name.len() as u64).build()?;
/// let pages = Cache::builder()
///     .pool(&pool)
///     .min_capacity(1 << 20)
///     .weigher(|_: &String, body: &Vec<u8>| body.len() as u64)
///     .build()?;
/// users.insert(7, "Ada".to_string());
/// pages.insert("/".to_string(), vec![0; 1000]);
/// assert_eq!(pool.weight(), 1003);
/// println!("{pool}");
/// # Ok::<(), checache::BuildError>(())
/// ```
///
/// A write to one member may evict from another. The other member's listener and destructors then
/// run on the writer's thread, under no lock, and a panic in them is caught.
#[derive(Clone)]
pub struct Pool(Arc<Mutex<Ledger>>);

impl UnwindSafe for Pool {}
impl RefUnwindSafe for Pool {}

impl Pool {
    /// A pool of this total weight or, if its members have no weighers, of this many entries.
    pub fn new(capacity: u64) -> Self {
        Self(Arc::new(Mutex::new(Ledger::new(capacity))))
    }

    /// A pool whose members together take about this many bytes of heap, as one cache does under
    /// [`Builder::memory`](crate::Builder::memory). Members with and without weighers may mix. All capacities and floors
    /// are then in bytes.
    ///
    /// ```
    /// use checache::{Cache, Pool};
    ///
    /// let pool = Pool::with_memory(4 << 20);
    /// let squares = Cache::builder().pool(&pool).build()?;
    /// let names = Cache::builder().pool(&pool).weigher(|_, name: &String| name.capacity() as u64).build()?;
    /// for id in 0..100_000_u64 {
    ///     squares.insert(id, id * id);
    ///     names.insert(id, format!("user {id}"));
    /// }
    /// assert!((3_800_000..4_400_000).contains(&(names.weight() + pool.own_bytes())));
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn with_memory(bytes: u64) -> Self {
        Self(Arc::new(Mutex::new(Ledger::with_memory(bytes))))
    }

    /// The most that the members' weights sum to, or the memory budget.
    pub fn capacity(&self) -> u64 {
        self.0.lock().declared_capacity()
    }

    /// The sum of the members' [`own_bytes`](crate::Stats::own_bytes).
    pub fn own_bytes(&self) -> u64 {
        self.0.lock().meter.bytes()
    }

    /// The sum of the members' weights.
    pub fn weight(&self) -> u64 {
        // A member's shards are read one by one, so its weight can count room twice as that moves
        // between shards. Each weight is therefore capped at the member's room.
        let ledger = self.0.lock();
        ledger
            .members()
            .values()
            .map(|member| member.status().declared_weight().min(member.room()))
            .sum()
    }

    /// Changes the capacity, and evicts what no longer fits before it returns. If the members'
    /// floors do not fit either, each member gets the same fraction of its floor.
    ///
    /// Called from a test that runs under a cache's lock, such as that of
    /// [`retain`](crate::Cache::retain), it leaves the evictions to the writes that follow.
    pub fn set_capacity(&self, capacity: u64) {
        let mut ledger = self.0.lock();
        let governor = ledger.governor.clone();
        governor.iter().for_each(|governor| governor.set_limit(capacity));
        ledger.set_capacity(governor.map_or(capacity, |governor| governor.goal()));
        ledger.plan();
        drop(ledger);
        shrink(&self.0, Scope::Pool);
        // Under a memory budget, each change of capacity changes the members' own heap too, and
        // with it the capacity that fits the budget. So the pool revises and shrinks a few times.
        for _ in (0..Governor::REVISIONS).take_while(|_| self.0.lock().revise_capacity()) {
            shrink(&self.0, Scope::Pool);
        }
    }

    /// The hit ratio that the model predicts for the members' recent requests, all together. It leaves
    /// out members that have no forecast, and is `None` until some member has one.
    pub fn predicted_hit_ratio(&self) -> Option<f64> {
        Some(self.0.lock().outlook?.hit_ratio(None))
    }

    /// What [`predicted_hit_ratio`](Self::predicted_hit_ratio) would be under LRU, or with another
    /// capacity. Another capacity is divided anew among the members, within the same floors and
    /// ceilings.
    ///
    /// ```
    /// use checache::{Cache, Pool, WhatIf};
    ///
    /// let pool = Pool::new(1000);
    /// let cache = Cache::builder().pool(&pool).seed(1).build()?;
    /// for _ in 0..50_000 {
    ///     cache.get_or_insert_with(fastrand::u32(..4000), || ());
    /// }
    /// let now = pool.predicted_hit_ratio().unwrap();
    /// let doubled = pool.hit_ratio_if(WhatIf::DoubleCapacity).unwrap();
    /// println!("twice the memory would save {:.0}% of the misses", 100.0 * (doubled - now) / (1.0 - now));
    /// # assert!(doubled > now + 0.15);
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn hit_ratio_if(&self, what_if: WhatIf) -> Option<f64> {
        Some(self.0.lock().outlook?.hit_ratio(Some(what_if)))
    }
}
