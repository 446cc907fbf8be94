//! One load for each key: loaders, guards, refresh, updates and bulk loads.
//!
//! Each of these calls gets a [`Claim`](claim::Claim) on its key, which says whether the caller has
//! the value, must load it, or must wait for another caller. The caller that must load holds the
//! key's [`Load`]. That guard ends the load even if its holder panics or is cancelled, so no waiter
//! is left waiting. Threads and async tasks run the same code, except to wait.
//!
//! - `guard` ends a load, by storing its value or by failing.
//! - `key` has the owned and the borrowed key of a request.
//! - `form` turns what a loader returns into what its caller and its waiters get.
//! - `refresh` starts the reload of a value that is still being served.
//! - `claim` decides who loads and who waits.
//! - `loader`, `bulk` and `update` run the user's code: for one key, for many, and for `compute`.
//! - `spawning` hands a refresh to the user's spawner as a job.
//!
//! The modules below are declared in groups. A module imports only from the groups above its own,
//! except that `guard` imports `key`.

mod guard;
mod key;

mod form;
mod refresh;

mod claim;

mod bulk;
mod loader;
mod update;

mod spawning;

pub(crate) use bulk::load_many;
pub(crate) use claim::{Waiting, run_blocking};
pub(crate) use form::{
    Certain, Form, OwnError, OwnErrorOrNothing, SharedError, SharedErrorOrNothing,
};
pub(crate) use guard::Load;
pub use key::{BorrowedKey, FetchKey, OwnedKey};
pub(crate) use loader::Request;
pub(crate) use spawning::{AsyncJob, Job};
pub use update::Change;
pub(crate) use update::compute;
