//! From a URL, or the user's function, to an open connection.

use std::any::Any;
use std::fmt::{self, Display};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use redis::aio::{MultiplexedConnection, SendError};
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ProtocolVersion, PushInfo, RedisError};
use tokio::time;

use super::error::{Error, ErrorKind};

/// Where a server is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Address {
    /// Wherever the user's client leads at the moment.
    Given,
    /// A host and a port that a cluster has named.
    Node(Arc<(String, u16)>),
}

impl Address {
    /// A node that knows no host for another means the one at which it was `reached` itself.
    pub(super) fn announced(host: &str, port: u16, reached: &ConnectionAddr) -> Self {
        let host = match (host.trim_matches(['[', ']']), reached) {
            ("" | "?", ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. }) => host,
            ("" | "?", _) => "localhost",
            (host, _) => host,
        };
        Self::Node(Arc::new((host.to_owned(), port)))
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Given => f.write_str("the server"),
            Self::Node(node) => write!(f, "{}:{}", node.0, node.1),
        }
    }
}

type Supply = dyn Fn() -> BoxFuture<'static, Result<Client, String>> + Send + Sync;

pub(super) struct Connector(Box<Supply>);

impl Connector {
    pub(super) fn new<F, E>(supply: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Client, E>> + Send + 'static,
        E: Display,
    {
        Self(Box::new(move || supply().map(|it| it.map_err(|error| format!("{error:#}"))).boxed()))
    }

    pub(super) fn for_url(url: &str) -> Result<Self, Error> {
        let client = Client::open(url).map_err(|error| {
            let wants_tls = url.starts_with("rediss:") || url.starts_with("valkeys:");
            let hint = if wants_tls && !cfg!(feature = "redis-tls") {
                "TLS needs checache's feature `redis-tls`"
            } else {
                "expected a URL such as redis://127.0.0.1:6379"
            };
            Error::new(ErrorKind::InvalidInput, format_args!("{hint} ({error})"))
        })?;
        Ok(Self::new(move || ready(Ok::<_, RedisError>(client.clone()))))
    }

    /// The user's client of this moment, pointed at `address`.
    pub(super) async fn client(
        &self,
        address: &Address,
        timeout: Duration,
    ) -> Result<Client, Error> {
        // A panic must not end the task that keeps all connections.
        let supply = AssertUnwindSafe(async { self.0().await }).catch_unwind();
        let supplied = match time::timeout(timeout, supply).await {
            Ok(Ok(supplied)) => supplied,
            Ok(Err(panic)) => Err(format!("it panicked: {}", words(&*panic))),
            Err(_) => Err("timed out".into()),
        };
        let client = supplied.map_err(|cause| {
            let message = format!("the function that supplies the client failed: {cause}");
            Error::new(ErrorKind::Connection, message)
        })?;

        let info = client.get_connection_info().clone();
        let mut target = info.addr().clone();
        if let Address::Node(node) = address {
            match &mut target {
                ConnectionAddr::TcpTls { host, port, .. } => (*host, *port) = (**node).clone(),
                other => *other = ConnectionAddr::Tcp(node.0.clone(), node.1),
            }
        }
        let resp3 = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        // Requests overlap on a connection, and Nagle's algorithm would hold them back.
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        Client::open(info.set_addr(target).set_redis_settings(resp3).set_tcp_settings(tcp))
            .map_err(|error| Error::new(ErrorKind::InvalidInput, error))
    }
}

/// The crate calls `pushes` as it reads, before it hands over any later reply.
pub(super) async fn connect(
    client: &Client,
    timeout: Duration,
    pushes: impl Fn(PushInfo) + Send + Sync + 'static,
) -> Result<MultiplexedConnection, Error> {
    let address = client.get_connection_info().addr();
    // rustls panics if the program has enabled two providers, and has chosen neither.
    #[cfg(feature = "redis-tls")]
    if matches!(address, ConnectionAddr::TcpTls { .. })
        && rustls::crypto::CryptoProvider::get_default().is_none()
    {
        #[allow(deprecated, reason = "the proxy builds it already; a program may install another")]
        let _ = rustls::crypto::ring::default_provider().install_default();
    }
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(timeout))
        .set_response_timeout(Some(timeout))
        .set_push_sender(move |push| {
            pushes(push);
            Ok::<(), SendError>(())
        });
    let connecting = client.get_multiplexed_async_connection_with_config(&config);
    match AssertUnwindSafe(connecting).catch_unwind().await {
        Ok(connected) => connected.map_err(|error| failure(client, &error)),
        Err(panic) => {
            let cause = words(&*panic);
            let message = format!("cannot connect to {address} (TLS needs `redis-tls`): {cause}");
            Err(Error::new(ErrorKind::InvalidInput, message))
        }
    }
}

/// Tells an outage from what waiting will not mend.
pub(super) fn failure(client: &Client, error: &RedisError) -> Error {
    let address = client.get_connection_info().addr();
    // The server's own words would quote the password, as an argument of HELLO.
    if lacks_resp3(client, error) {
        let why = "does not speak RESP3, which needs Valkey, or Redis 6 or later";
        return Error::new(ErrorKind::Unsupported, format_args!("the server at {address} {why}"));
    }
    let cause = match error.code() {
        Some(code) => format!("{code} {}", error.detail().unwrap_or_default()),
        None => error.to_string(),
    };
    // The crate passes on only the words of a TLS error, and of a refused SELECT.
    let is_denied = matches!(error.code(), Some("WRONGPASS" | "NOAUTH" | "NOPERM" | "DENIED"))
        || error.kind() == redis::ErrorKind::AuthenticationFailed
        || ["certificate", "fatal alert"].iter().any(|words| cause.contains(words));
    let kind = if is_denied {
        ErrorKind::Denied
    } else if error.kind() == redis::ErrorKind::InvalidClientConfig
        || error.to_string().contains("switch database")
    {
        ErrorKind::InvalidInput
    } else {
        ErrorKind::Connection
    };
    Error::new(kind, format_args!("cannot connect to {address}: {cause}"))
}

/// The crate knows only one of the ways in which servers say so.
fn lacks_resp3(client: &Client, error: &RedisError) -> bool {
    let sent_password = client.get_connection_info().redis_settings().password().is_some();
    error.kind() == redis::ErrorKind::RESP3NotSupported
        || error.code() == Some("NOPROTO")
        || (error.code() == Some("NOAUTH") && sent_password)
        || error.detail().is_some_and(|detail| detail.starts_with("unknown command"))
}

fn words(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default().trim()
}
