//! Opens one connection, and says why that failed.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use redis::aio::{MultiplexedConnection, SendError};
use redis::{AsyncConnectionConfig, Client, ConnectionInfo, ProtocolVersion, PushInfo, RedisError};

use super::error::{Error, ErrorKind};

/// A client with the user's settings, and those that every connection of a near cache needs.
pub(super) fn client(info: ConnectionInfo) -> Result<Client, Error> {
    let mut settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
    // `CLIENT SETINFO` needs a permission that servers before 7.2 cannot grant.
    if settings.lib_name().is_none() {
        settings = settings.set_skip_set_lib_name();
    }
    // Requests overlap on a connection, and Nagle's algorithm would hold them back.
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    Client::open(info.set_redis_settings(settings).set_tcp_settings(tcp))
        .map_err(|error| Error::new(ErrorKind::InvalidInput, error))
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
    if matches!(address, redis::ConnectionAddr::TcpTls { .. })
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
            let cause = panic_message(&*panic);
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

/// The message of a panic.
pub(super) fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default().trim()
}
