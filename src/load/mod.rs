//! One load for each key: loaders, guards, refresh, updates and bulk loads.
//!
//! All of them get a [`Claim`](claim::Claim) on their key. Its holder has the key's [`Load`], which ends however
//! the holder does. Threads and tasks share all but the wait.
//!
//! A file imports only from those in the groups above its own.

mod guard;

mod refresh;

mod claim;

mod bulk;
mod loader;
mod update;

pub(crate) use bulk::load_many;
pub(crate) use claim::{Claim, Waiting, at_once, claim, claim_by_ref, claim_or_queue};
pub(crate) use guard::Load;
pub(crate) use loader::{Errors, Infallible, Loading, Optional, Own, Shared, load};
pub(crate) use update::update;
