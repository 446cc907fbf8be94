//! Commands for one key, taken to whichever server will run them.

use std::time::{Duration, Instant};

use redis::{Pipeline, ServerError, Value};
use tokio::time;

use super::address::Address;
use super::error::{Error, ErrorKind};
use super::handshake::Role;
use super::link::{Link, Route};
use super::session::Session;

/// A read may be behind one value that is too slow, and then behind another.
const REPEATS: u32 = 2;
/// A slot that has moved and is moving again takes two redirects. With more, the nodes disagree.
const PROMPT_REDIRECTS: u32 = 2;
const REDIRECT_PAUSE: Duration = Duration::from_millis(5);

/// Which of a session's connections is used.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lane {
    Tracked,
    Aside,
    Write,
}

pub(super) struct Replies {
    /// The server's errors are among them.
    pub(super) values: Vec<Value>,
    /// Whether an invalidation will follow a change of the key.
    pub(super) is_tracked: bool,
}

/// Sends a command so that it is applied at most once.
pub(super) async fn write(
    link: &Link,
    key: &[u8],
    command: &Pipeline,
) -> Result<Vec<Value>, Error> {
    Ok(send(link, key, command, Lane::Write).await?.values)
}

/// Follows a cluster's redirects. Sends a read again if its connection is lost, and a write if a
/// primary that has stepped down refuses it.
pub(super) async fn send(
    link: &Link,
    key: &[u8],
    commands: &Pipeline,
    lane: Lane,
) -> Result<Replies, Error> {
    let (mut target, mut asking) = (None, None);
    let (mut repeats, mut redirects, mut first_redirect) = (0, 0, None);
    loop {
        let Route { session, is_owner } = link.route(key, target.as_ref()).await?;
        let sent = asking.as_ref().unwrap_or(commands);
        let replies = match lane {
            Lane::Tracked => session.read(sent).await,
            Lane::Aside => Box::pin(session.read_aside(link.connector(), sent)).await,
            Lane::Write => Box::pin(session.write(link.connector(), sent)).await,
        };
        let values = match replies {
            Ok(values) if asking.is_some() => without_asking(values),
            Ok(values) => values,
            Err(error) if lane != Lane::Tracked || error.is_too_slow() || repeats == REPEATS => {
                return Err(error);
            }
            Err(_) => {
                (target, asking, repeats) = (None, None, repeats + 1);
                continue;
            }
        };

        if has_stepped_down(&session, &values) && repeats < REPEATS {
            session.close();
            repeats += 1;
            continue;
        }
        let Some(redirect) = redirect(&session, &values) else {
            let is_tracked =
                lane == Lane::Tracked && is_owner && asking.is_none() && link.options().tracks(key);
            return Ok(Replies { values, is_tracked });
        };
        if first_redirect.get_or_insert_with(Instant::now).elapsed() > link.options().timeout {
            let message = format!("the cluster keeps redirecting: {}", Error::answered(redirect));
            return Err(Error::new(ErrorKind::Connection, message));
        }
        target = destination(&session, redirect);
        asking = (redirect.code() == "ASK").then(|| with_asking(commands));
        target.iter().for_each(|address| link.want(address));
        link.doubt();
        redirects += 1;
        if redirects > PROMPT_REDIRECTS {
            time::sleep(REDIRECT_PAUSE).await;
        }
    }
}

/// The reply, if any, that says to ask elsewhere or again. Its command has not run.
pub(super) fn redirect<'a>(session: &Session, replies: &'a [Value]) -> Option<&'a ServerError> {
    let is_redirect = |error: &&ServerError| matches!(error.code(), "MOVED" | "ASK" | "TRYAGAIN");
    errors(replies).find(is_redirect).filter(|_| session.role() == Role::Node)
}

fn has_stepped_down(session: &Session, replies: &[Value]) -> bool {
    session.role() == Role::Primary && errors(replies).any(|error| error.code() == "READONLY")
}

fn errors(replies: &[Value]) -> impl Iterator<Item = &ServerError> {
    replies.iter().filter_map(|reply| match reply {
        Value::ServerError(error) => Some(error),
        _ => None,
    })
}

/// From `SLOT HOST:PORT`.
fn destination(session: &Session, redirect: &ServerError) -> Option<Address> {
    let (host, port) = redirect.details()?.split_once(' ')?.1.rsplit_once(':')?;
    Some(Address::announced(host, port.parse().ok()?, session.server()))
}

/// A node takes one command for a slot that it is importing after each `ASKING`.
fn with_asking(commands: &Pipeline) -> Pipeline {
    let mut asking = Pipeline::with_capacity(2 * commands.len());
    commands.cmd_iter().for_each(|command| _ = asking.cmd("ASKING").add_command(command.clone()));
    asking
}

fn without_asking(replies: Vec<Value>) -> Vec<Value> {
    let (mut replies, mut kept) = (replies.into_iter(), Vec::new());
    while let (Some(asking), Some(reply)) = (replies.next(), replies.next()) {
        kept.push(if matches!(asking, Value::ServerError(_)) { asking } else { reply });
    }
    kept
}
