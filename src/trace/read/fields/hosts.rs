//! Finds the field of the host, and tells it from the client's and the origin server's.

use std::net::IpAddr;

use super::names::{HOST, VAGUE_HOST};
use super::sample::Sample;
use crate::trace::read::error::Problem;
use crate::trace::read::field::{is_numeric, number};
use crate::trace::read::text::text;

/// A field with one of these in its name is about another machine.
const OTHERS: [&str; 12] = [
    "client",
    "remote",
    "refer",
    "upstream",
    "origin",
    "backend",
    "syslog",
    "node",
    "file",
    "logger",
    "method",
    "operation",
];

fn without_port(host: &[u8]) -> &[u8] {
    match memchr::memrchr(b':', host) {
        Some(colon) if number(&host[colon + 1..]).is_some() => &host[..colon],
        _ => host,
    }
}

pub(in crate::trace::read) fn is_address(value: &[u8]) -> bool {
    text(value).parse::<IpAddr>().is_ok()
}

/// Whether it could name a host where one is expected, as `intranet:80` and `10.0.0.1:443` do.
pub(in crate::trace::read) fn may_be_host(value: &[u8]) -> bool {
    let name = without_port(value);
    name.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
        && (name.iter().any(u8::is_ascii_alphabetic)
            || (is_address(name) && (value.ends_with(b":80") || value.ends_with(b":443"))))
}

/// Whether it looks like a host wherever it stands, as `example.com` does.
pub(in crate::trace::read) fn is_domain(value: &[u8]) -> bool {
    let name = without_port(value);
    let ending = memchr::memrchr(b'.', name).map_or(&[][..], |dot| &name[dot + 1..]);
    may_be_host(value)
        && (name == b"localhost"
            || (ending.len() > 1 && ending.iter().all(u8::is_ascii_alphabetic)))
}

/// Whether it looks more like a site than like a logger's name, such as `app.api.server`. Names that
/// could be either count only on a line with no `INFO` or the like.
fn is_site(value: &[u8], has_levels: bool) -> bool {
    const COMMON: &str = "com net org edu gov local localhost example";
    const OTHER: &str = "int mil info biz dev app cloud online site shop store tech xyz blog news pro \
        name top club test internal lan home corp svc invalid";
    let name = without_port(value);
    let ending = text(name.rsplit(|&byte| byte == b'.').next().unwrap_or_default()).to_lowercase();
    let is_among = |list: &str| list.split(' ').any(|known| known == ending);
    let is_certain = name.starts_with(b"www.") || is_among(COMMON);
    let is_likely = name.len() < value.len() || ending.len() == 2 || is_among(OTHER);
    is_domain(value) && (is_certain || is_likely && !has_levels)
}

fn is_level(word: &[u8]) -> bool {
    let word = text(word).trim_matches(|it: char| !it.is_alphabetic()).to_lowercase();
    ["trace", "debug", "info", "notice", "warn", "warning", "error"].contains(&&word[..])
}

/// The field that is named as the host.
pub(super) fn named(
    sample: &Sample,
    key: usize,
    notes: &mut Vec<String>,
) -> Result<Option<usize>, Problem> {
    let is_count = |value: &[u8]| is_numeric(value) && !is_address(without_port(value));
    let accept = |column| column != key && !sample.most(column, is_count);
    // Fluentd, LTSV and many parsed Apache logs call the client `host`.
    let is_client = |column| {
        sample.is_called(column, VAGUE_HOST)
            && sample.varies(column)
            && sample.share(column, is_address) > 0.2
    };
    let Some(&best) = sample.called(HOST, accept).first() else { return Ok(None) };
    if !is_client(best) {
        return Ok(Some(best));
    }
    let (name, flag) = (sample.list([best]), sample.flag_for("--host-column", best));
    if (0..sample.width()).any(|other| other != best && sample.most(other, is_address)) {
        return Err(sample.question(&format!(
            "{name} has addresses, which may be the clients': pass {flag} if it is the host that \
             was asked for, or --no-host"
        )));
    }
    let next = sample.called(HOST, |column| accept(column) && !is_client(column)).first().copied();
    if next.is_none() {
        notes.push(format!(
            "{name} was taken for the client's address; {flag} makes it part of the key"
        ));
    }
    Ok(next)
}

/// The field with no name that holds the host of the paths in `key`.
pub(super) fn unnamed(
    sample: &Sample,
    key: usize,
    size: Option<usize>,
    notes: &mut Vec<String>,
) -> Result<Option<usize>, Problem> {
    let rows = sample.cells(key).count();
    let holds_hosts = |&column: &usize| {
        column != key
            && !sample.mentions(column, &OTHERS)
            && sample.values(column).filter(|value| is_domain(value)).count() * 2 > rows
    };
    let has_levels = (0..sample.width()).any(|column| sample.most(column, is_level));
    let is_taken = |&column: &usize| {
        sample.names[column].is_empty() && sample.most(column, |it| is_site(it, has_levels))
    };
    let (mut found, doubtful): (Vec<_>, Vec<_>) =
        (0..sample.width()).filter(holds_hosts).partition(is_taken);
    let Some(&first) = found.first() else {
        notes.extend(doubtful.iter().find(|&&column| sample.varies(column)).map(|&column| {
            let (name, flag) = (sample.list([column]), sample.flag_for("--host-column", column));
            format!("{name} looks like a host but is not part of the key; {flag} adds it")
        }));
        return Ok(None);
    };
    let hosts = |column| sample.cells(column).map(without_port);
    found.retain(|&column| sample.varies(column));
    found.dedup_by(|a, b| hosts(*a).eq(hosts(*b)));
    match found[..] {
        [] => Ok(Some(first)),
        [host] if !size.is_some_and(|size| serve_the_same(sample, host, key, size)) => {
            Ok(Some(host))
        }
        [host, ..] => Err(sample.question(&format!(
            "{} may be the host that was asked for, or a server behind it: pass {} to make it \
             part of the key, or --no-host",
            sample.list(found.iter().copied()),
            sample.flag_for("--host-column", host),
        ))),
    }
}

/// Whether a path mostly has the same size on different hosts, as it has on one site's servers.
fn serve_the_same(sample: &Sample, host: usize, key: usize, size: usize) -> bool {
    let rows = sample.cells(key).zip(sample.cells(host)).zip(sample.cells(size));
    let rows: Vec<_> = rows.filter(|&(_, size)| number(size) > Some(0)).collect();
    let pairs = rows.iter().flat_map(|a| rows.iter().map(move |b| (a, b)));
    let across = pairs.filter(|((a, _), (b, _))| a.0 == b.0 && a.1 != b.1);
    sample.varies(size) && across.map(|(a, b)| if a.1 == b.1 { 1 } else { -1 }).sum::<i32>() > 0
}
