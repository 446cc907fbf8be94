//! What a server must show before its copies are trusted: once on connecting, and at each ping.

use std::collections::HashMap;

use redis::aio::MultiplexedConnection;
use redis::{Client, ConnectionAddr, FromRedisValue, Pipeline, ServerError, Value};

use super::cached::unexpected;
use super::dial;
use super::error::{Error, ErrorKind};
use super::options::Options;
use super::slots::{self, View};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Primary,
    Replica,
    /// Any node of a cluster. It is read only for the slots that it owns.
    Node,
}

/// What a server has said of itself on connecting.
pub(super) struct Greeting {
    pub(super) role: Role,
    /// Whether any keys may be read in one `MGET`. In a cluster they would have to share a slot.
    pub(super) takes_batches: bool,
}

/// Older servers put the invalidation of a key that has expired inside the reply to an `MGET`,
/// which gives the later keys each other's values (redis/redis#8935).
const FIRST_VERSION_FOR_BATCHES: [u32; 3] = [6, 2, 7];

/// Turns tracking on, and checks that reads will be permitted.
pub(super) async fn track(
    client: &Client,
    connection: &mut MultiplexedConnection,
    options: &Options,
) -> Result<Greeting, Error> {
    let server = client.get_connection_info().addr();
    let mut commands = Pipeline::new();
    commands.cmd("HELLO").arg(3).cmd("DISCARD");
    // Not NOLOOP: it also hides the keys that the server evicts while it runs our command.
    commands.cmd("CLIENT").arg("TRACKING").arg("ON");
    commands.arg((!options.prefixes.is_empty()).then_some("BCAST"));
    options.prefixes.iter().for_each(|prefix| _ = commands.arg("PREFIX").arg(prefix));
    let mut replies = ask(client, connection, &commands).await?.into_iter();

    let hello = expect(server, "HELLO", replies.next())?;
    let role = role(server, &hello)?;
    if role != Role::Primary && options.sentinels.is_some() {
        // This is an outage: in a failover the sentinels learn of the new roles after the servers.
        let message = format!("the sentinels name the server at {server}, which is no primary");
        return Err(Error::new(ErrorKind::Connection, message));
    }
    if role == Role::Replica && !options.allows_replica {
        return Err(unsupported(server, "is a replica: connect to a primary, or allow replicas"));
    }
    let may_discard = !matches!(replies.next(), Some(Value::ServerError(it)) if is_forbidden(&it));
    match replies.next() {
        Some(Value::ServerError(error)) if matches!(error.code(), "ERR" | "NOPERM") => {
            return Err(unsupported(
                server,
                &format!("refuses CLIENT TRACKING: {}", words(&error)),
            ));
        }
        reply => expect::<()>(server, "CLIENT TRACKING", reply)?,
    }

    // The server checks a command's permission as it queues it, so these need not run.
    const READS: [&str; 2] = ["GET", "PTTL"];
    let mut commands = Pipeline::new();
    commands.cmd(if may_discard { "MULTI" } else { "PING" });
    READS.iter().for_each(|name| _ = commands.cmd(name).arg("checache"));
    commands.cmd("DISCARD");
    for (name, reply) in READS.iter().zip(&ask(client, connection, &commands).await?[1..]) {
        if let Value::ServerError(error) = reply
            && is_forbidden(error)
        {
            return Err(refusal(server, name, error));
        }
    }
    let takes_batches = role != Role::Node && version(&hello)[..] >= FIRST_VERSION_FOR_BATCHES[..];
    Ok(Greeting { role, takes_batches })
}

/// The numbers of the server's version, as far as they can be read.
fn version(hello: &HashMap<String, Value>) -> Vec<u32> {
    let text = hello.get("version").and_then(|it| String::from_redis_value_ref(it).ok());
    let text = text.unwrap_or_default();
    text.split('.').map_while(|part| part.parse().ok()).collect()
}

/// What tells this run of this server from any other, if the user may ask for it.
pub(super) async fn run_id(
    client: &Client,
    connection: &mut MultiplexedConnection,
) -> Result<Option<String>, Error> {
    let mut replies = ask(client, connection, Pipeline::new().cmd("INFO").arg("server")).await?;
    let info = replies.pop().and_then(|info| String::from_redis_value(info).ok());
    Ok(info.and_then(|info| Some(info.lines().find(|line| line.starts_with("run_id:"))?.into())))
}

/// The commands whose replies [`check_ping`] takes.
pub(super) fn ping(role: Role) -> Pipeline {
    let mut commands = Pipeline::new();
    commands.cmd("PING");
    match role {
        Role::Primary => commands.cmd("HELLO").arg(3),
        Role::Replica => commands.cmd("INFO").arg("replication"),
        // In this order, a move that ends between the two shows in one of them.
        Role::Node => commands.cmd("CLUSTER").arg("NODES").cmd("CLUSTER").arg("SLOTS"),
    };
    commands
}

/// Fails unless the server still hears of every write to its keys. A node of a cluster says which
/// those are, and whether it [is cut off](slots::is_cut_off).
pub(super) fn check_ping(
    server: &ConnectionAddr,
    was: Role,
    replies: Vec<Value>,
) -> Result<Option<(View, bool)>, Error> {
    let mut replies = replies.into_iter();
    match replies.next() {
        // The next reply proves as much.
        Some(Value::ServerError(error)) if is_forbidden(&error) => {}
        reply => expect::<()>(server, "PING", reply)?,
    }
    let changed =
        |how| Err(Error::new(ErrorKind::Connection, format_args!("the server at {server} {how}")));
    match was {
        Role::Primary if role(server, &expect(server, "HELLO", replies.next())?)? != was => {
            changed("is no longer a primary")
        }
        Role::Replica
            if !expect::<String>(server, "INFO", replies.next())?
                .contains("master_link_status:up") =>
        {
            changed("is a replica whose link to its primary is down")
        }
        Role::Primary | Role::Replica => Ok(None),
        Role::Node => {
            let nodes: String = expect(server, "CLUSTER NODES", replies.next())?;
            let slots: Value = expect(server, "CLUSTER SLOTS", replies.next())?;
            let view = View::parse(&nodes, &slots, server);
            view.map(|view| Some((view, slots::is_cut_off(&nodes))))
                .ok_or_else(|| unsupported(server, "gave a slot map of an unknown form"))
        }
    }
}

async fn ask(
    client: &Client,
    connection: &mut MultiplexedConnection,
    commands: &Pipeline,
) -> Result<Vec<Value>, Error> {
    let replies = connection.send_packed_commands(commands, 0, commands.len()).await;
    replies.map_err(|error| dial::failure(client, &error))
}

fn role(server: &ConnectionAddr, hello: &HashMap<String, Value>) -> Result<Role, Error> {
    let field = |name| hello.get(name).and_then(|it| String::from_redis_value_ref(it).ok());
    match (field("mode").as_deref(), field("role").as_deref()) {
        (Some("cluster"), _) => Ok(Role::Node),
        (Some("standalone") | None, Some("replica" | "slave")) => Ok(Role::Replica),
        (Some("standalone") | None, _) => Ok(Role::Primary),
        (Some(mode), _) => Err(unsupported(server, &format!("is in {mode} mode, and has no keys"))),
    }
}

fn expect<T: FromRedisValue>(
    server: &ConnectionAddr,
    command: &str,
    reply: Option<Value>,
) -> Result<T, Error> {
    match reply {
        Some(Value::ServerError(error)) => Err(refusal(server, command, &error)),
        Some(reply) => T::from_redis_value(reply)
            .map_err(|_| unsupported(server, &format!("answers {command} in an unknown form"))),
        None => Err(unexpected(None)),
    }
}

/// Whether the command as such is refused, whatever its key.
fn is_forbidden(error: &ServerError) -> bool {
    let details = error.details().unwrap_or_default();
    details.starts_with("unknown command") || error.code() == "NOPERM" && details.contains("to run")
}

fn refusal(server: &ConnectionAddr, command: &str, error: &ServerError) -> Error {
    let is_denied = is_forbidden(error) || matches!(error.code(), "NOAUTH" | "NOPERM");
    let kind = if is_denied { ErrorKind::Denied } else { ErrorKind::Connection };
    Error::new(kind, format_args!("the server at {server} refuses {command}: {}", words(error)))
}

fn unsupported(server: &ConnectionAddr, why: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format_args!("the server at {server} {why}"))
}

fn words(error: &ServerError) -> String {
    format!("{} {}", error.code(), error.details().unwrap_or_default())
}
