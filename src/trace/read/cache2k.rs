//! The traces of the cache2k benchmarks: each key is a big-endian u32, and there is nothing else.

use std::io::{self, BufRead, BufReader, Read};

use super::error::Problem;
use super::row::{Details, Row, Rows};
use super::source::Bytes;
use crate::trace::Request;

/// The format has no magic number. Its keys are numbered from 0, so they are small and differ.
pub(super) fn fits(head: &[u8]) -> bool {
    let (keys, rest) = head.as_chunks::<4>();
    rest.is_empty() && keys.iter().all(|key| key[0] == 0) && keys.iter().any(|key| *key != keys[0])
}

pub(super) struct Cache2k<'a>(pub(super) BufReader<Bytes<'a>>);

impl Rows for Cache2k<'_> {
    fn next_row(&mut self, _: &mut Details) -> Result<Option<Row>, Problem> {
        let mut key = [0; 4];
        if self.0.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.0.read_exact(&mut key).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other(
                "its last key has fewer than 4 bytes: the file is truncated, or not cache2k (see --format)",
            ),
            _ => error,
        })?;
        Ok(Some(Row::Request(Request { key: u32::from_be_bytes(key).into(), size: 1 })))
    }
}
