//! Trace readers, synthetic traffic and replay.
//!
//! These serve the command line, the benchmarks and the tests. They are not part of the
//! library's stable interface.

pub mod read;

pub mod replay;

pub mod simulate;
pub mod synthetic;
pub mod topology;

/// One request of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The key's number, or a fixed hash of its text.
    pub key: u64,
    /// The object's size, or 1 when sizes are not read.
    pub size: u64,
}
