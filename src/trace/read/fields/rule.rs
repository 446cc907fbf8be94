//! The one rule: the host is part of the key, only reads are requests, and the size is the
//! response's.

use super::operation::{self, is_http_method};
use super::time::Clock;
use crate::trace::Request;
use crate::trace::read::field::{self, is_url, trim, unescape};
use crate::trace::read::options::{Options, Times};
use crate::trace::read::row::{Details, MAX_RUN, Row};
use crate::trace::read::scan::{find, has};
use crate::trace::read::text::excerpt;

/// What a field is for.
#[derive(Clone, Copy)]
pub(in crate::trace::read) enum Role {
    Host,
    /// The disk that a block is on.
    Volume,
    Key,
    /// The place within a block or an object.
    Offset,
    Query,
    Method,
    Size,
    Status,
    /// It is added to the size.
    KeySize,
    /// How many requests in a row the row stands for.
    Count,
    Date,
    Time,
}

const ROLES: usize = Role::Time as usize + 1;

pub(in crate::trace::read) struct Rule {
    columns: [Option<usize>; ROLES],
    /// The key's field is like `GET /path HTTP/1.1`.
    pub(super) key_is_request_line: bool,
    /// A response may have no body, so a missing size is 0.
    pub(super) is_http: bool,
    pub(super) clock: Clock,
    /// The key's field has a server's escapes, such as `\x22`.
    pub escaped: bool,
    pub decimal_comma: bool,
    all_rows: bool,
    reads: Vec<String>,
    times: Times,
    joined: Vec<u8>,
}

/// Whether the text is like `GET /path HTTP/1.1`.
pub(in crate::trace::read) fn is_request_line(text: &[u8]) -> bool {
    let (method, target) = split_request_line(text);
    is_http_method(method) && is_url(target)
}

/// The method and the target. A target may have spaces, and old requests have no protocol.
#[inline]
fn split_request_line(line: &[u8]) -> (&[u8], &[u8]) {
    let (method, rest) = line.split_at(find(line, 0, [b' ']));
    let last = rest.iter().rposition(|&byte| byte == b' ').unwrap_or(0);
    (method, trim(if rest[last..].starts_with(b" HTTP/") { &rest[..last] } else { rest }))
}

/// An HTTP status, alone or as in Squid's `TCP_MISS/200`.
pub(super) fn status(value: &[u8]) -> Option<u16> {
    let code = field::number(trim(value).rsplit(|&byte| byte == b'/').next()?)?;
    (100..600).contains(&code).then_some(code as u16)
}

#[inline]
fn is_missing(value: &[u8]) -> bool {
    matches!(value, [] | [b'-'])
}

impl Rule {
    /// The most fields that have a role.
    pub const MAX_FIELDS: usize = ROLES;

    /// The rule for rows that have only a key.
    pub fn new(key: usize, options: &Options) -> Self {
        let mut columns = [None; ROLES];
        columns[Role::Key as usize] = Some(key);
        Self {
            columns,
            key_is_request_line: false,
            is_http: false,
            clock: Clock::default(),
            escaped: false,
            decimal_comma: false,
            all_rows: options.all_rows,
            reads: options.reads.clone(),
            times: options.times,
            joined: Vec::new(),
        }
    }

    pub fn set(&mut self, role: Role, column: Option<usize>) {
        self.columns[role as usize] = column;
    }

    #[inline]
    pub fn column(&self, role: Role) -> Option<usize> {
        self.columns[role as usize]
    }

    /// The fields that have a role.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.columns.into_iter().flatten()
    }

    /// Numbers the fields that have a role from 0, and gives the number that each had.
    pub fn renumber(&mut self) -> Vec<usize> {
        let mut old: Vec<_> = self.columns().collect();
        old.sort_unstable();
        old.dedup();
        self.columns = self.columns.map(|column| old.iter().position(|&it| Some(it) == column));
        old
    }

    #[inline]
    fn counts(&self, method: &[u8]) -> bool {
        match &self.reads[..] {
            _ if self.all_rows => true,
            [] => method == b"GET" || operation::is_read(method),
            reads => reads.iter().any(|read| method.eq_ignore_ascii_case(read.as_bytes())),
        }
    }

    /// What a row stands for. `cell` gives a field by its number, empty if the row lacks it.
    #[inline]
    pub fn apply<'a>(
        &mut self,
        cell: impl Fn(usize) -> &'a [u8],
        details: &mut Details,
    ) -> Result<Row, String> {
        let columns = self.columns;
        let get = |role: Role| columns[role as usize].map(&cell);
        let mut method = get(Role::Method).map(trim);
        let mut target = get(Role::Key).unwrap_or_default();
        if self.key_is_request_line {
            let (own, rest) = split_request_line(target);
            // What scanners send in place of a request.
            if is_missing(rest) {
                return Ok(details.leave_out(b""));
            }
            (method, target) = (method.or(Some(own)), rest);
        }
        if let Some(method) = method.filter(|method| !self.counts(method)) {
            let is_unclear = method.is_empty() || !method.is_ascii();
            if is_unclear && !is_missing(target) && !self.key_is_request_line {
                return Err(format!(
                    "the operation {} is neither a read nor a write (--all-rows counts every row)",
                    excerpt(method)
                ));
            }
            return Ok(details.leave_out(method));
        }
        let unescaped;
        if self.escaped && has(target, b'\\') {
            unescaped = unescape(target);
            target = &unescaped;
        }
        let parts =
            [get(Role::Host).map(trim), get(Role::Volume), get(Role::Offset), get(Role::Query)];
        let key = if parts.iter().all(Option::is_none) || target.is_empty() {
            details.key(target)?
        } else {
            join(&mut self.joined, target, parts);
            details.key(&self.joined)?
        };
        let size = |value| match is_missing(value)
            && (self.is_http || (method.is_some() && !value.is_empty()))
        {
            true => Ok(0),
            false => field::size(value, self.decimal_comma),
        };
        let key_size = get(Role::KeySize).map_or(Ok(0), size)?;
        let request =
            Request { key, size: get(Role::Size).map_or(Ok(1), size)?.saturating_add(key_size) };
        details.status = get(Role::Status).and_then(status);
        if self.times != Times::Skipped
            && let Some(time) = get(Role::Time)
        {
            match self.clock.read(get(Role::Date).unwrap_or_default(), time) {
                None if self.times == Times::Required => {
                    return Err(format!("{} is not a time like those above it", excerpt(time)));
                }
                read => details.time = read.or(details.time),
            }
        }
        let Some(count) = get(Role::Count) else { return Ok(Row::Request(request)) };
        match field::size(count, self.decimal_comma) {
            Ok(count @ 1..=MAX_RUN) => Ok(Row::Repeated(request, count)),
            Ok(0) => Ok(details.leave_out(b"")),
            _ => Err(format!("the count {} is not a whole number up to {MAX_RUN}", excerpt(count))),
        }
    }
}

/// Writes `host/volume/target+offset?query`, with the parts that the row has.
fn join(key: &mut Vec<u8>, mut target: &[u8], [host, volume, offset, query]: [Option<&[u8]>; 4]) {
    key.clear();
    if host.is_some() && !target.starts_with(b"/") && is_url(target) {
        // HTTP/2 requests name their host in the target, and are for the same page as the others.
        target = target.get(find(target, 0, [b':']) + 3..).unwrap_or(target);
    } else {
        for part in [host, volume].into_iter().flatten().filter(|part| !is_missing(part)) {
            key.extend_from_slice(part);
            key.push(b'/');
        }
        key.make_ascii_lowercase();
        if target.starts_with(b"/") {
            key.pop();
        }
    }
    key.extend_from_slice(target);
    if let Some(offset) = offset {
        key.push(b'+');
        key.extend_from_slice(offset);
    }
    let query = query.map(|query| query.strip_prefix(b"?").unwrap_or(query));
    if let Some(query) = query.filter(|query| !is_missing(query) && !has(target, b'?')) {
        key.push(b'?');
        key.extend_from_slice(query);
    }
}
