//! Trace readers: any supported file or stream as an iterator of requests, in bounded memory.
//!
//! `source` undoes compression and encoding, `lines` cuts text into lines, `detect` picks a
//! parser from the first of them, a module per format cuts a row into fields, and `fields` makes
//! a request of them. Detection decides only where the content leaves one reading. Otherwise it
//! names the flag that settles it.
//!
//! ```
//! use checache::trace::read::{Options, Reader};
//!
//! let reader = Reader::new("7\n8\n7\n".as_bytes(), "example", &Options::default())?;
//! let keys = reader.map(|request| Ok(request?.key)).collect::<anyhow::Result<Vec<_>>>()?;
//! assert_eq!(keys, [7, 8, 7]);
//! # anyhow::Ok(())
//! ```

mod cache2k;
mod detect;
mod error;
mod field;
mod fields;
mod files;
mod filler;
mod flags;
mod json;
mod keys;
mod layout;
mod lines;
mod lis;
mod log;
mod options;
mod oracle;
mod reader;
mod row;
mod scan;
mod source;
mod table;
mod tally;
mod text;
mod twitter;
mod wrapping;

pub use error::ReadError;
pub use files::Files;
pub use layout::Layout;
pub use lines::MAX_LINE;
pub use options::{Format, Options, Times};
pub use reader::Reader;
pub use tally::Tally;
