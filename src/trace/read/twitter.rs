//! Twitter's cache traces: `time,key,key size,value size,client,operation,TTL`.

use super::error::excerpt;
use super::field::{self, is_separator_hint, number, trim, unquote};
use super::{Request, Row, names};

pub(super) struct Record<'a> {
    key: &'a [u8],
    size: u64,
    is_read: bool,
}

/// The published traces have commas. A spreadsheet may save them with the others.
fn is_delimiter(byte: &u8) -> bool {
    matches!(byte, b',' | b';' | b'\t')
}

/// A cell that has no quote of its own.
fn bare(cell: &[u8]) -> &[u8] {
    match trim(cell) {
        [b'"', inner @ .., b'"'] => inner,
        cell => cell,
    }
}

/// Splits from both ends: keys need not be quoted, and some hold commas.
pub(super) fn record(line: &[u8]) -> Option<Record<'_>> {
    let (time, rest) = line.split_at(line.iter().position(is_delimiter)?);
    let (&delimiter, rest) = rest.split_first()?;
    let rest = rest.strip_suffix(&[delimiter]).unwrap_or(rest);
    let mut cells = rest.rsplitn(6, |&byte| byte == delimiter);
    let mut next = || cells.next().map(bare);
    let [ttl, operation, _client, value_size, key_size] =
        [next()?, next()?, next()?, next()?, next()?];
    let key = trim(cells.next()?);
    let is_read = match operation {
        b"get" | b"gets" => true,
        b"set" | b"add" | b"replace" | b"cas" | b"append" | b"prepend" | b"delete" | b"incr"
        | b"decr" => false,
        _ => return None,
    };
    number(bare(time)).and(number(ttl.strip_prefix(b"-").unwrap_or(ttl)))?;
    Some(Record { key, size: number(key_size)?.checked_add(number(value_size)?)?, is_read })
}

/// The published traces have no header, but people add one.
fn is_header(line: &[u8]) -> bool {
    let cells = || line.split(is_delimiter).map(bare);
    cells().count() == 7 && cells().all(names::is_name)
}

pub(super) fn parse(line: &[u8], weighted: bool) -> Result<Row, String> {
    match record(line) {
        Some(Record { key, size, is_read: true }) => Ok(Row::Request(Request {
            key: field::key(&unquote(key))?,
            size: if weighted { size } else { 1 },
        })),
        Some(_) => Ok(Row::Ignored),
        None if line.iter().all(is_delimiter) => Ok(Row::Blank),
        None if is_header(line) || is_separator_hint(line) => Ok(Row::Ignored),
        None => Err(format!(
            "{} is not `time,key,key size,value size,client,operation,TTL` with a memcached \
             operation",
            excerpt(line)
        )),
    }
}
