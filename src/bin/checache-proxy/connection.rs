//! A client's connection, between the socket and Pingora: counted, timed, and under TLS if asked.

use std::fmt;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use pingora_core::apps::ServerApp;
use pingora_core::protocols::l4;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::tls::SslDigest;
use pingora_core::protocols::{GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown};
use pingora_core::protocols::{SocketDigest, Ssl, Stream, TimingDigest, UniqueID, UniqueIDType};
use pingora_core::server::ShutdownWatch;
use pingora_proxy::Session;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::dated::Dated;
use super::gathered::Gathered;
use super::limits::Limit;
use super::tls::Identity;
use super::watch::{Phase, Watch, Watchdog};

/// Pingora answers nothing when a read fails.
const HEADER_TOO_LARGE: &[u8] =
    b"HTTP/1.1 431 Request Header Fields Too Large\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

/// Serves each client through a [`Connection`].
pub struct App<A> {
    pub http: Arc<A>,
    pub watchdog: &'static Watchdog,
    pub identity: Option<&'static Identity>,
}

/// Pingora's listener would do this before the connection is counted, and with one certificate.
async fn shake_hands(identity: &Identity, socket: Stream, watch: &Watch) -> Option<Stream> {
    let (socket, acceptor) =
        (socket.into_any().downcast::<l4::stream::Stream>().ok()?, identity.acceptor());
    let (mut handshake, mut outcome) = (pin!(acceptor.tls_handshake(*socket)), None);
    watch.enter(Phase::Header(0));
    let mut advance = |cx: &mut Context| {
        outcome = Some(ready!(handshake.as_mut().poll(cx)));
        Poll::Ready(Ok(0))
    };
    poll_fn(|cx| watch.read(cx, &mut advance)).await.ok()?;
    watch.enter(Phase::Idle);
    let secured = outcome?.inspect_err(|error| log::warn!("a TLS handshake failed: {error}"));
    Some(Box::new(secured.ok()?))
}

#[async_trait]
impl<A: ServerApp + Send + Sync + 'static> ServerApp for App<A> {
    async fn process_new(self: &Arc<Self>, socket: Stream, stop: &ShutdownWatch) -> Option<Stream> {
        let watch = self.watchdog.admit()?;
        let inner = match self.identity {
            Some(identity) => shake_hands(identity, socket, &watch).await?,
            None => socket,
        };
        let connection = Connection { inner: Gathered::new(inner), watch, dated: Dated::default() };
        self.http.process_new(Box::new(connection), stop).await
    }

    async fn cleanup(&self) {
        self.http.cleanup().await;
    }
}

pub struct Connection {
    inner: Gathered,
    pub watch: Watch,
    pub dated: Dated,
}

impl Connection {
    /// A background fetch has none.
    pub fn of(session: &Session) -> Option<&Self> {
        session.stream()?.as_any().downcast_ref()
    }
}

/// Tells the watchdog what a request's connection now waits for.
pub fn enter(session: &Session, phase: Phase) {
    Connection::of(session).into_iter().for_each(|connection| connection.watch.enter(phase));
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.inner.stream.fmt(f)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        let Self { inner, watch, dated } = self.get_mut();
        watch.write(cx, |cx| dated.write(inner, cx, buf))
    }

    /// Only bodies are written this way.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let Self { inner, watch, .. } = self.get_mut();
        watch.write(cx, |cx| Pin::new(inner).poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let Self { inner, watch, .. } = self.get_mut();
        watch.write(cx, |cx| Pin::new(inner).poll_flush(cx).map_ok(|()| 0)).map_ok(drop)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let Self { inner, watch, .. } = self.get_mut();
        watch.write(cx, |cx| Pin::new(inner).poll_shutdown(cx).map_ok(|()| 0)).map_ok(drop)
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let (Self { inner, watch, .. }, before) = (self.get_mut(), buf.filled().len());
        let read = ready!(watch.read(cx, |cx| {
            Pin::new(&mut inner.stream).poll_read(cx, buf).map_ok(|()| buf.filled().len() - before)
        }));
        if read.is_err() && watch.cut() == Some(Limit::HeaderSize) {
            // The shutdown that follows flushes it.
            _ = Pin::new(inner).poll_write(cx, HEADER_TOO_LARGE);
        }
        Poll::Ready(read.map(drop))
    }
}

#[async_trait]
impl Shutdown for Connection {
    async fn shutdown(&mut self) {
        _ = poll_fn(|cx| Pin::new(&mut *self).poll_shutdown(cx)).await;
    }
}

impl UniqueID for Connection {
    fn id(&self) -> UniqueIDType {
        self.inner.stream.id()
    }
}

impl Ssl for Connection {
    fn get_ssl_digest(&self) -> Option<Arc<SslDigest>> {
        self.inner.stream.get_ssl_digest()
    }
}

impl GetTimingDigest for Connection {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        self.inner.stream.get_timing_digest()
    }
}

impl GetProxyDigest for Connection {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        self.inner.stream.get_proxy_digest()
    }
}

impl GetSocketDigest for Connection {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        self.inner.stream.get_socket_digest()
    }
}

impl Peek for Connection {}
