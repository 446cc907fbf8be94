//! What the extended log of `checache-proxy` has beyond an access log's fields.

use crate::trace::read::field::trim;
use crate::trace::read::lines::{Line, records};

/// Ends the line of a response that no cache could have served.
const UNCACHEABLE: &[u8] = b" cacheable=no";

pub(super) fn is_uncacheable(line: &[u8]) -> bool {
    line.ends_with(UNCACHEABLE)
}

/// Whether most lines end as the proxy's do, as in `cache=HIT rt=0.002`.
pub(super) fn is_its_log(sample: &[Line]) -> bool {
    let is_its = |line: &[u8]| {
        let line = trim(line);
        let mut words = line.strip_suffix(UNCACHEABLE).unwrap_or(line).rsplit(|&byte| byte == b' ');
        words.next().is_some_and(|word| word.starts_with(b"rt="))
            && matches!(
                words.next(),
                Some(b"cache=HIT" | b"cache=STALE" | b"cache=MISS" | b"cache=-")
            )
    };
    2 * records(sample).filter(|line| is_its(line)).count() > records(sample).count()
}
