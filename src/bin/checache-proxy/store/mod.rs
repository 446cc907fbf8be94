//! The objects, in memory or on disk.
//!
//! Unlike Pingora's own scheme, it finds each variant of a URL without the first, and asks the
//! evictor before it writes. So a refused object costs no write. A large object evicts nothing
//! until it is complete, since its fetch may never end.
//!
//! A file imports only from those in the groups above its own.

mod allowance;
mod head;
mod name;

mod evictor;
mod file;
mod fills;

mod index;
mod purges;

mod directory;

mod objects;

mod claim;
mod reader;

mod writer;

mod handlers;

pub use claim::{Claim, Offer};
pub use evictor::Evictor;
pub use fills::Fill;
pub use head::Head;
pub use index::Answer;
pub use name::{Alternatives, Found, Name};
pub use objects::{Store, Ticket};
pub use reader::is_intact;
