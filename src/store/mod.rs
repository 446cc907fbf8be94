//! The shards behind their locks, and the capacity that they share.
//!
//! Every call is one turn with one [`Locked`] shard: find, decide, apply. What must happen outside the lock
//! is handed back to the caller as [`Deferred`] work. Users' `Eq` and `Clone`, what owns a borrowed
//! key, and the tests for invalidation and pins run under a shard's lock, at points where a panic leaves it
//! sound. All their other code runs under none.
//!
//! Locks are taken in this order: the monitor's, the budget's turn, one shard, the rules, a pool's ledger.
//!
//! A file imports only from those in the groups above its own.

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
pub(crate) use signal::{Outcome, Queue, SharedError, Waiter};
pub(crate) use status::Status;
pub use write::Admission;
pub(crate) use write::{Displacement, Exchange, Prepared, Write};
