//! One load for each key: loaders, guards, refresh, updates and bulk loads.
//!
//! All of them get a [`Claim`](claim::Claim) on their key. Its holder has the key's [`Load`], which ends however
//! the holder does. Threads and tasks share all but the wait.
//!
//! A file imports only from those in the groups above its own.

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
pub(crate) use claim::{Waiting, at_once};
pub(crate) use form::{
    Certain, Form, OwnError, OwnErrorOrNothing, SharedError, SharedErrorOrNothing,
};
pub(crate) use guard::Load;
pub use key::{BorrowedKey, FetchKey, OwnedKey};
pub(crate) use loader::Request;
pub(crate) use spawning::{AsyncJob, Job};
pub use update::Change;
pub(crate) use update::compute;
