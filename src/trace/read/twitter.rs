//! Twitter's cache traces: `time,key,key size,value size,client,operation,TTL`.

use super::field::{is_separator_hint, number, trim, unquote};
use super::fields::{MICROS, Role, Rule, names};
use super::layout::Layout;
use super::options::Options;
use super::row::{Details, Parse, Row};
use super::text::excerpt;
use crate::trace::Request;

pub(super) struct Record<'a> {
    key: &'a [u8],
    size: u64,
    operation: &'a [u8],
    seconds: u64,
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
    let (b"get" | b"gets" | b"set" | b"add" | b"replace" | b"cas" | b"append" | b"prepend"
    | b"delete" | b"incr" | b"decr") = operation
    else {
        return None;
    };
    let seconds = number(ttl.strip_prefix(b"-").unwrap_or(ttl)).and(number(bare(time)))?;
    Some(Record {
        key,
        size: number(key_size)?.checked_add(number(value_size)?)?,
        operation,
        seconds,
    })
}

/// The published traces have no header, but people add one.
fn is_header(line: &[u8]) -> bool {
    let cells = || line.split(is_delimiter).map(bare);
    cells().count() == 7 && cells().all(names::is_name)
}

pub(super) fn parser(options: &Options, layout: &mut Layout) -> impl Parse + use<> {
    (layout.key, layout.time_column) = (Some("field 2".into()), Some("1".into()));
    let (mut rule, weighted) = (Rule::new(0, options), options.weighted);
    rule.set(Role::Method, Some(1));
    move |line: &[u8], details: &mut Details| match record(line) {
        Some(Record { key, size, operation, seconds }) => {
            let key = unquote(key);
            details.time = i64::try_from(seconds).ok().and_then(|it| it.checked_mul(MICROS));
            Ok(match rule.apply(|column| [&key[..], operation][column], details)? {
                Row::Request(request) if weighted => Row::Request(Request { size, ..request }),
                row => row,
            })
        }
        None if line.iter().all(is_delimiter) => Ok(Row::Blank),
        None if is_header(line) || is_separator_hint(line) => Ok(Row::Comment),
        None => Err(format!(
            "{} is not `time,key,key size,value size,client,operation,TTL` with a memcached \
             operation",
            excerpt(line)
        )),
    }
}
