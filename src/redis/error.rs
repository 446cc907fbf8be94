//! Why a call failed.

use std::fmt;
use std::sync::Arc;

use redis::ServerError;

/// Why a [`NearCache`](super::NearCache) call failed. The message names the cause, and never a
/// password.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
    detail: Option<Detail>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Detail {
    /// The server answered that it serves nothing for now.
    Unavailable,
    /// This read's own reply held up the connection.
    TooSlow,
}

/// What an [`Error`] calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The URL, the builder or an argument is not valid.
    InvalidInput,
    /// The server cannot keep copies fresh: it lacks RESP3, refuses tracking, or is a replica.
    Unsupported,
    /// The server cannot be reached, refused the connection, or did not answer in time. A write
    /// that fails in this way may still have been applied.
    Connection,
    /// The key holds a list, a hash or another type that is not a string.
    WrongType,
    /// The server answered with another error, such as `OOM`, `READONLY` or `LOADING`.
    Server,
    /// The server refused the password or a command that every read needs, or a certificate was
    /// not accepted.
    Denied,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string().into(), detail: None }
    }

    pub(super) fn answered(error: &ServerError) -> Self {
        let (code, words) = (error.code(), error.details().unwrap_or_default());
        let detail = matches!(code, "BUSY" | "CLUSTERDOWN" | "LOADING" | "MASTERDOWN")
            .then_some(Detail::Unavailable);
        let message = format!("the server answered {code} {words}");
        Self { detail, ..Self::new(ErrorKind::Server, message) }
    }

    pub(super) fn silence(server: impl fmt::Display, cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Connection, format_args!("no answer from {server}: {cause}"))
    }

    pub(super) fn too_slow(server: impl fmt::Display) -> Self {
        Self { detail: Some(Detail::TooSlow), ..Self::silence(server, "timed out") }
    }

    pub(super) fn is_too_slow(&self) -> bool {
        self.detail == Some(Detail::TooSlow)
    }

    pub(super) fn is_outage(&self) -> bool {
        self.kind == ErrorKind::Connection || self.detail == Some(Detail::Unavailable)
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
