//! Sends a response's header and the start of its body in one system call.
//!
//! Pingora writes a header into a buffer of one packet's size. If the body does not fit behind it,
//! Pingora sends the header alone and then the body. Each send costs a pass through the
//! kernel's TCP stack, a packet and a wake-up of the client. So short writes wait here instead, and
//! leave in one vectored write with the first long one.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use pingora_core::protocols::Stream;
use pingora_core::protocols::l4::stream::DEFAULT_L4_WRITE_BUFFER_SIZE;
use tokio::io::AsyncWrite;

/// Fewer bytes than this are held. It is the size of Pingora's own buffer, so nothing waits here
/// that Pingora would have sent at once.
const MOST_HELD: usize = DEFAULT_L4_WRITE_BUFFER_SIZE;

/// A client's stream, whose short writes wait for a long one or for a flush.
pub struct Gathered {
    /// For reading, and for asking about the connection. A write to it would overtake `held`.
    pub stream: Stream,
    /// Bytes that the caller has been told are written, and that `stream` has not yet taken.
    held: Vec<u8>,
}

impl Gathered {
    pub fn new(stream: Stream) -> Self {
        Self { stream, held: Vec::new() }
    }

    /// Writes all that is held, and returns how many bytes of `next` the stream took with it.
    fn write_held(&mut self, cx: &mut Context, next: &[u8]) -> Poll<io::Result<usize>> {
        let mut of_next = 0;
        while !self.held.is_empty() {
            let parts = [IoSlice::new(&self.held), IoSlice::new(next)];
            let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, &parts))?;
            if written == 0 {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            of_next = written.saturating_sub(self.held.len());
            self.held.drain(..written - of_next);
        }
        Poll::Ready(Ok(of_next))
    }
}

impl AsyncWrite for Gathered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.held.len() + buf.len() < MOST_HELD {
            self.held.reserve_exact(buf.len());
            self.held.extend_from_slice(buf);
            return Poll::Ready(Ok(buf.len()));
        }
        match ready!(self.write_held(cx, buf))? {
            0 => Pin::new(&mut self.stream).poll_write(cx, buf),
            written => Poll::Ready(Ok(written)),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        ready!(self.write_held(cx, &[]))?;
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.write_held(cx, &[]))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.write_held(cx, &[]))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl Drop for Gathered {
    /// Pingora's stream flushes what it can when it is dropped, so that a client whose response is
    /// cut off still gets the header. The held bytes must be in the stream by then.
    fn drop(&mut self) {
        _ = self.write_held(&mut Context::from_waker(Waker::noop()), &[]);
    }
}
