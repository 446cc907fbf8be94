//! libCacheSim's oracleGeneral: little-endian u32 time, u64 key, u32 size, i64 next access.

use std::io::{self, BufRead, BufReader, Read};

use super::error::Problem;
use super::fields::MICROS;
use super::row::{Details, Row, Rows};
use super::source::Bytes;
use crate::trace::Request;

const RECORD: usize = 24;

#[derive(Clone, Copy)]
struct Record {
    time: u32,
    key: u64,
    size: u32,
    next_access: i64,
}

impl Record {
    fn decode(bytes: &[u8; RECORD]) -> Self {
        fn at<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
            std::array::from_fn(|index| bytes[start + index])
        }
        Self {
            time: u32::from_le_bytes(at(bytes, 0)),
            key: u64::from_le_bytes(at(bytes, 4)),
            size: u32::from_le_bytes(at(bytes, 12)),
            next_access: i64::from_le_bytes(at(bytes, 16)),
        }
    }

    /// The next access is a position in the trace, or "never". Text is neither.
    fn is_sound(&self) -> bool {
        matches!(self.next_access, -2..0x100_0000_0000 | i64::MAX)
    }
}

/// The format has no magic number, so this asks whether the records make sense.
pub(super) fn fits(head: &[u8]) -> bool {
    let records: Vec<_> = head.as_chunks().0.iter().map(Record::decode).collect();
    let back_in_time = records.windows(2).filter(|pair| pair[1].time < pair[0].time).count();
    records.iter().all(Record::is_sound)
        && records.iter().any(|record| record.size > 0)
        && back_in_time * 4 < records.len()
}

pub(super) struct Oracle<'a> {
    input: BufReader<Bytes<'a>>,
    weighted: bool,
    records: u64,
}

impl<'a> Oracle<'a> {
    pub fn new(input: BufReader<Bytes<'a>>, weighted: bool) -> Self {
        Self { input, weighted, records: 0 }
    }

    fn damaged(&self, how: &str) -> Problem {
        let (record, offset) = (self.records + 1, self.records * RECORD as u64);
        Problem::Io(io::Error::other(format!(
            "record {record}, at byte {offset}, {how}: the file is truncated, damaged or not \
             oracleGeneral (see --format)"
        )))
    }
}

impl Rows for Oracle<'_> {
    fn next_row(&mut self, details: &mut Details) -> Result<Option<Row>, Problem> {
        let record = if let Some(bytes) = self.input.buffer().first_chunk() {
            let record = Record::decode(bytes);
            self.input.consume(RECORD);
            record
        } else {
            let mut bytes = Vec::with_capacity(RECORD);
            let count = self.input.by_ref().take(RECORD as u64).read_to_end(&mut bytes)?;
            match bytes.first_chunk() {
                Some(bytes) => Record::decode(bytes),
                None if count == 0 => return Ok(None),
                None => return Err(self.damaged(&format!("has {count} of its {RECORD} bytes"))),
            }
        };
        if !record.is_sound() {
            return Err(self.damaged("has an impossible next access"));
        }
        self.records += 1;
        details.time = Some(i64::from(record.time) * MICROS);
        let size = if self.weighted { record.size.into() } else { 1 };
        Ok(Some(Row::Request(Request { key: record.key, size })))
    }
}
