//! One capacity for many caches, which goes where it saves the most.
//!
//! The pool's lock comes before any of a member's but its exporter. No listener or destructor runs
//! under it: those are left as chores for the caller.

mod bid;
mod ledger;
mod member;
mod plan;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) use ledger::Terms;

use crate::error::BuildError;
use crate::store::{Chore, Lender, Loan, Store};
use crate::sync::Mutex;
use crate::telemetry::{Monitored, Share};
use ledger::Ledger;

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
/// A write to one member may evict from another. That one's listener and destructors then run on the
/// writer's thread, under no lock, and a panic in them goes no further.
#[derive(Clone)]
pub struct Pool(Arc<Mutex<Ledger>>);

impl UnwindSafe for Pool {}
impl RefUnwindSafe for Pool {}

impl Pool {
    /// A pool of this total weight or, if its members have no weighers, of this many entries.
    pub fn new(capacity: u64) -> Self {
        Self(Arc::new(Mutex::new(Ledger::new(capacity))))
    }

    /// The most that the members' weights sum to.
    pub fn capacity(&self) -> u64 {
        self.0.lock().capacity
    }

    /// The sum of the members' weights.
    pub fn weight(&self) -> u64 {
        self.0.lock().total(|seat| seat.member.status().weight().min(seat.held()))
    }

    /// Changes the capacity, and evicts what no longer fits before it returns. If the members'
    /// floors do not fit either, each gets the same part of its own.
    pub fn set_capacity(&self, capacity: u64) {
        self.change(|ledger| ledger.capacity = capacity);
    }

    /// Makes a change, and then shrinks in steps between which other calls go on.
    fn change(&self, change: impl FnOnce(&mut Ledger)) {
        self.with(|ledger, _| {
            change(ledger);
            ledger.plan();
        });
        while self.with(Ledger::shrink) {}
        self.0.lock().news.announce();
    }

    fn with<R>(&self, work: impl FnOnce(&mut Ledger, &mut Vec<Chore>) -> R) -> R {
        let mut chores = Vec::new();
        let result = work(&mut self.0.lock(), &mut chores);
        chores.into_iter().for_each(|chore| chore());
        result
    }
}

/// A line for each member.
impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ledger = self.0.lock();
        let member = |seat: &ledger::Seat| {
            let status = seat.member.status();
            (
                status.monitor().name().escape_debug().to_string(),
                status.weight(),
                ledger.share(seat),
            )
        };
        let members: Vec<_> = ledger.seats.iter().map(member).collect();
        drop(ledger);
        let width = members.iter().map(|it| it.0.chars().count()).fold(5, usize::max);
        write!(
            f,
            "{:width$} {:>15} {:>7} {:>7}  last unit saves",
            "cache", "weight", "share", "target"
        )?;
        members.into_iter().try_for_each(|(name, weight, share)| {
            let [held, target] = [weight, share.target].map(|room| 100.0 * share.part(room));
            let saving = share.saving.map_or("-".into(), |it| format!("{it:.2e} a request"));
            write!(f, "\n{name:width$} {weight:>15} {held:>6.1}% {target:>6.1}%  {saving}")
        })
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (capacity, weight) = (self.capacity(), self.weight());
        f.debug_struct("Pool")
            .field("capacity", &capacity)
            .field("weight", &weight)
            .finish_non_exhaustive()
    }
}

/// A builder's place in a pool. It remembers that the cache's types may go to other threads.
pub(crate) struct Application<K, V> {
    seat: Membership,
    erase: Erase<Store<K, V>>,
}

type Erase<T> = fn(Arc<T>) -> Arc<dyn member::Member>;

impl<K, V> Application<K, V> {
    pub(crate) fn new(pool: &Pool) -> Self
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let seat = Membership { pool: pool.clone(), id: IDS.fetch_add(1, Relaxed) };
        Self { seat, erase: |store| store }
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.seat.pool
    }

    /// For the store that is to [join](Self::join).
    pub(crate) fn loan(&self) -> Loan {
        Loan::new(Box::new(self.seat.clone()), Arc::clone(&self.pool().0.lock().news))
    }

    pub(crate) fn join(self, store: &Arc<Store<K, V>>, terms: Terms) -> Result<(), BuildError> {
        let member = (self.erase)(Arc::clone(store));
        self.pool().with(|ledger, chores| ledger.join(self.seat.id, member, terms, chores))
    }
}

#[derive(Clone)]
struct Membership {
    pool: Pool,
    id: u64,
}

impl Lender for Membership {
    fn lend(&self, charge: u64, chores: &mut Vec<Chore>) -> bool {
        let mut ledger = self.pool.0.lock();
        ledger.place(self.id).is_some_and(|at| ledger.lend(at, charge, chores))
    }

    fn review(&self) {
        if let Some(mut ledger) = self.pool.0.try_lock() {
            ledger.review();
        }
    }

    fn free_room(&self) -> u64 {
        let ledger = self.pool.0.lock();
        let free = ledger.capacity.saturating_sub(ledger.total(|seat| seat.budget().used()));
        let own = ledger.place(self.id).map(|at| &ledger.seats[at]);
        own.map_or(0, |seat| seat.terms.ceiling.saturating_sub(seat.budget().used()).min(free))
    }

    fn share(&self) -> Option<Share> {
        let ledger = self.pool.0.lock();
        ledger.place(self.id).map(|at| ledger.share(&ledger.seats[at]))
    }

    fn set_ceiling(&self, ceiling: u64) {
        self.pool.change(|ledger| {
            if let Some(at) = ledger.place(self.id) {
                let terms = &mut ledger.seats[at].terms;
                (terms.floor, terms.ceiling) = (terms.floor.min(ceiling), ceiling);
            }
        });
    }

    fn leave(&self) {
        let mut ledger = self.pool.0.lock();
        let seat = ledger.place(self.id).map(|at| ledger.seats.remove(at));
        ledger.plan();
        drop((ledger, seat));
    }
}
