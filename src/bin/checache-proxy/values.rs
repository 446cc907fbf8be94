//! Parses the values that flags and fields have in common: times, sizes, hosts and addresses.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use http::uri::Authority;
use jiff::{Span, SpanRelativeTo};

/// Keeps every sum of times in range.
const LONGEST: Duration = Duration::from_secs(1 << 31);

pub fn is_host(text: &[u8]) -> bool {
    Authority::try_from(text).is_ok() && !text.contains(&b'@')
}

pub fn duration(text: &str) -> Result<Duration> {
    let with_unit = || {
        let span = text.parse::<Span>().ok()?;
        span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
    };
    let seconds = text.parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    let time = seconds.or_else(with_unit).filter(|time| !time.is_zero());
    time.map(|time| time.min(LONGEST))
        .ok_or_else(|| anyhow!("expected a time above zero, such as 500ms, 90s, 5m, 2h or 1d"))
}

pub fn bytes(text: &str) -> Result<ByteSize> {
    let size = text.parse::<ByteSize>().ok().filter(|size| size.as_u64() > 0);
    size.ok_or_else(|| {
        anyhow!("expected bytes above zero, as a number or with a unit such as 64KiB")
    })
}

/// At least one.
pub fn addresses(text: &str) -> Result<Vec<SocketAddr>> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok(vec![(Ipv4Addr::LOCALHOST, port).into()]);
    }
    let found = text.to_socket_addrs().map(Vec::from_iter);
    let found = found.map_err(|error| anyhow!("expected PORT or HOST:PORT ({error})"))?;
    ensure!(!found.is_empty(), "the name has no address");
    Ok(found)
}
