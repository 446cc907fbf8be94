//! What the cache holds for a key, and the commands that fetch it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use redis::{Cmd, Pipeline, Value};

use super::error::{Error, ErrorKind};

/// The server's answer for one key, as a weigher or a listener sees it.
#[derive(Clone, Debug)]
pub struct Cached {
    answer: Answer,
    expires: Option<Instant>,
}

#[derive(Clone, Debug)]
enum Answer {
    Value(Bytes),
    Absent,
    /// The server tracks such a key like any other, so this answer is as safe to keep.
    WrongType,
    /// A loader's value that the server does not have. Only other loader calls take it.
    Unstored {
        value: Bytes,
        in_outage: bool,
    },
}

impl Cached {
    /// The key's value. `None` if the key is absent or is not a string.
    pub fn value(&self) -> Option<&Bytes> {
        match &self.answer {
            Answer::Value(value) | Answer::Unstored { value, .. } => Some(value),
            Answer::Absent | Answer::WrongType => None,
        }
    }

    /// Even if `expires` has passed, the callers that wait for the value now get it.
    pub(super) fn unstored(value: Bytes, expires: Instant, in_outage: bool) -> Self {
        let expires = Some(expires.max(Instant::now()));
        Self { answer: Answer::Unstored { value, in_outage }, expires }
    }

    /// An answer that no invalidation will follow is for those who wait for it, and no later caller.
    pub(super) fn kept_if(self, is_tracked: bool) -> Self {
        if is_tracked { self } else { Self { expires: Some(Instant::now()), ..self } }
    }

    /// Adds the two commands whose replies [`parse`](Self::parse) takes. They need no transaction:
    /// a write between them invalidates the key.
    pub(super) fn request(pipeline: &mut Pipeline, key: &[u8]) {
        pipeline.add_command(Self::command("GET", key)).add_command(Self::command("PTTL", key));
    }

    pub(super) fn command(name: &str, key: &[u8]) -> Cmd {
        let mut command = Cmd::with_capacity(2, name.len() + key.len());
        command.arg(name).arg(key);
        command
    }

    /// The time to live is counted from `sent`, before the server measured it, so it ends here
    /// first.
    pub(super) fn parse(
        replies: &mut impl Iterator<Item = Value>,
        sent: Instant,
    ) -> Result<Self, Error> {
        let answer = match replies.next() {
            Some(Value::BulkString(value)) => Answer::Value(value.into()),
            Some(Value::Nil) => Answer::Absent,
            Some(Value::ServerError(error)) if error.code() == "WRONGTYPE" => Answer::WrongType,
            other => return Err(unexpected(other)),
        };
        let expires = match (replies.next(), &answer) {
            (Some(Value::Int(-1)), _) | (Some(Value::Int(_)), Answer::Absent) => None,
            // -2 says that the key has gone since the GET.
            (Some(Value::Int(left)), _) => {
                sent.checked_add(Duration::from_millis(left.try_into().unwrap_or(0)))
            }
            (other, _) => return Err(unexpected(other)),
        };
        Ok(Self { answer, expires })
    }

    pub(super) fn is_absent(&self) -> bool {
        matches!(self.answer, Answer::Absent)
    }

    pub(super) fn is_tracked_absence(&self) -> bool {
        self.is_absent() && self.expires.is_none()
    }

    /// Whether it answers a read that began at `now`.
    #[inline]
    pub(super) fn serves_read(&self, now: Instant) -> bool {
        !self.expired_before(now) && !matches!(self.answer, Answer::Unstored { .. })
    }

    /// Whether it spares a call that began at `now` its loader.
    pub(super) fn serves_load(&self, now: Instant, is_trusted: bool) -> bool {
        !self.expired_before(now)
            && match self.answer {
                Answer::Value(_) | Answer::WrongType => is_trusted,
                Answer::Absent => false,
                Answer::Unstored { in_outage, .. } => !(in_outage && is_trusted),
            }
    }

    fn expired_before(&self, time: Instant) -> bool {
        self.expires.is_some_and(|expires| expires < time)
    }

    pub(super) fn time_left(&self) -> Option<Duration> {
        self.expires.map(|expires| expires.saturating_duration_since(Instant::now()))
    }

    pub(super) fn into_value(self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        match self.answer {
            Answer::Value(value) | Answer::Unstored { value, .. } => Ok(Some(value)),
            Answer::Absent => Ok(None),
            Answer::WrongType => Err(Error::new(
                ErrorKind::WrongType,
                format_args!("WRONGTYPE: the key \"{}\" holds no string", key.escape_ascii()),
            )),
        }
    }
}

/// The error for a reply that is not of the form that its command has.
pub(super) fn unexpected(reply: Option<Value>) -> Error {
    match reply {
        Some(Value::ServerError(error)) => Error::answered(&error),
        other => Error::new(ErrorKind::Server, format_args!("the server answered {other:?}")),
    }
}
