//! Keeps the origin's `Date` on a response.
//!
//! A cache must pass the `Date` on unchanged, since caches further down work out ages from it.
//! Pingora overwrites it just before it writes a header, and has no option not to. So the client's
//! connection puts the right date back as the header goes by.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::HeaderValue;
use http::header::DATE;
use parking_lot::Mutex;
use pingora_http::ResponseHeader;
use tokio::io::AsyncWrite;

const FIELD: &[u8] = b"\r\ndate: ";

#[derive(Default)]
pub struct Dated {
    /// For the next final header. Pingora offers a header whole, in a write of its own.
    date: Mutex<Option<HeaderValue>>,
    /// What is left of the mended header. It stands in for as many bytes of Pingora's.
    unwritten: Vec<u8>,
}

/// Both dates are in the preferred form, which has one length.
fn redated(header: &[u8], date: &[u8]) -> Option<Vec<u8>> {
    let start = header.windows(FIELD.len()).position(|it| it.eq_ignore_ascii_case(FIELD))?;
    let (before, rest) = header.split_at(start + FIELD.len());
    let after = rest.get(date.len()..).filter(|after| after.starts_with(b"\r\n"))?;
    Some([before, date, after].concat())
}

impl Dated {
    /// Call this with a final response that is about to be written.
    pub fn keep(&self, response: &ResponseHeader) {
        *self.date.lock() = response.headers.get(DATE).cloned();
    }

    pub fn write(
        &mut self,
        inner: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { date, unwritten } = self;
        let is_final = buf.starts_with(b"HTTP/1.") && buf.get(b"HTTP/1.1 ".len()) != Some(&b'1');
        if let Some(date) = date.get_mut().take_if(|_| is_final) {
            *unwritten = redated(buf, date.as_bytes()).unwrap_or_default();
        }
        if unwritten.is_empty() {
            return Pin::new(inner).poll_write(cx, buf);
        }
        let offered = &unwritten[..unwritten.len().min(buf.len())];
        let written = ready!(Pin::new(inner).poll_write(cx, offered))?;
        unwritten.drain(..written);
        Poll::Ready(Ok(written))
    }
}
