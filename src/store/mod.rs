//! The shards behind their locks, and the capacity that they share.
//!
//! A [`Store`] is a cache without its hasher and its public signatures. A typical call locks the
//! shard of its key, which gives it a [`Locked`], and there finds the key, decides what to do and
//! does it. Whatever must happen outside the lock, such as telling the listener, is collected as
//! [`Deferred`] work, which the caller finishes once it has released the lock.
//!
//! | Files | Job |
//! |---|---|
//! | `shards`, `locked`, `status`, `gauges` | The store, a locked shard, and their counters |
//! | `lookup`, `write/` | Requests and writes |
//! | `budget`, `room`, `pins`, `release` | The shared capacity, and evicting to stay within it |
//! | `loan`, `memory`, `fitting` | A capacity that a pool or a memory budget moves |
//! | `clock`, `expiry`, `jitter`, `sweep`, `lives` | Time, deadlines and expired entries |
//! | `removal`, `invalidation`, `groups` | Removing entries on request |
//! | `pending`, `pending_load`, `running`, `signal` | Loads in progress, and their waiters |
//! | `resharding`, `unevenness` | Changing the number of shards |
//! | `deferred`, `listener` | Work that follows the release of a lock |
//!
//! Some of the user's code runs under a shard's lock, at points where a panic leaves the shard
//! sound: `Eq`, `Clone`, the conversion of a borrowed key to an owned one, and the predicates for
//! invalidation and for pins. All other code of the user's runs under no lock.
//!
//! Locks are taken in this order: the monitor's, the budget's turn (see [`Budget::turn`]), one
//! shard, the rules in [`Status`], a pool's ledger.
//!
//! The modules below are declared in groups, and each imports only from the groups above its own.

mod clock;
mod gauges;
mod groups;
mod jitter;
mod listener;
mod loan;
mod memory;
mod running;
mod signal;

mod budget;
mod expiry;
mod pending_load;

mod pending;
mod status;
mod unevenness;

mod deferred;

mod shards;

mod locked;

mod pins;
pub(crate) mod resharding;
pub(crate) mod sweep;

pub(crate) mod lookup;
mod room;

pub(crate) mod invalidation;
pub(crate) mod release;

pub(crate) mod fitting;
pub(crate) mod removal;

pub(crate) mod lives;
mod write;

pub(crate) use budget::{Budget, Credit, Funding};
pub use clock::ManualClock;
pub(crate) use clock::{Clock, nanoseconds};
pub(crate) use deferred::Deferred;
pub(crate) use expiry::Lifetimes;
pub(crate) use groups::GroupBy;
pub(crate) use jitter::Shortening;
pub(crate) use listener::OnEvict;
pub(crate) use loan::{Demand, Lender, Loan, MemberId, PoolWork, Surplus, is_under_lock};
pub(crate) use locked::Locked;
pub(crate) use memory::Governor;
pub(crate) use pending::Joined;
pub(crate) use pending_load::{PendingLoad, Purpose, Validity};
pub(crate) use running::{LoaderId, Ticket};
pub(crate) use shards::{Hooks, Parts, Sharding, Store};
pub(crate) use signal::{Outcome, SharedError, WaitQueue, Waiter};
pub(crate) use status::Status;
pub use write::Admission;
pub(crate) use write::{Displacement, Exchange, Prepared, Write};
