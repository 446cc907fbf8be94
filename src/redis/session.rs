//! The connections to one server, for as long as it tracks what was read from it.
//!
//! Reads, pings and invalidations share one connection, and the session ends with it. Writes have
//! another, since a server that pauses writes holds back all that follows one. That one is tracked
//! for nothing, so it can be replaced.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use redis::aio::MultiplexedConnection;
use redis::{Client, ConnectionAddr, Pipeline, PushInfo, PushKind, Value};
use tokio::sync::{Mutex, Semaphore};
use tokio::time;

use super::address::Address;
use super::connector::Connector;
use super::dial;
use super::error::Error;
use super::handshake::{self, Greeting, Role};
use super::options::Options;
use super::slots::View;

pub(super) struct Session {
    address: Address,
    /// Where `address` led, and which server was there.
    server: ConnectionAddr,
    run_id: Option<String>,
    role: Role,
    takes_batches: bool,
    timeout: Duration,
    tracked: MultiplexedConnection,
    /// How many requests were sent on it, and up to which they are known to be answered.
    sent: AtomicU64,
    answered: AtomicU64,
    /// It has no permits, and is closed when the session ends.
    alive: Arc<Semaphore>,
    writer: Mutex<Option<Untracked>>,
}

#[derive(Clone)]
struct Untracked {
    connection: MultiplexedConnection,
    is_broken: Arc<AtomicBool>,
}

/// An answered ping. Every write from before it was `sent` has been applied to the copies.
pub(super) struct Pong {
    pub(super) sent: Instant,
    pub(super) view: Option<View>,
    /// Whether the server is a node that the rest of its cluster may be about to replace.
    pub(super) is_cut_off: bool,
}

impl Session {
    pub(super) async fn open(
        connector: &Connector,
        address: &Address,
        options: &Options,
        invalidate: impl Fn(&[Value]) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let (alive, timeout) = (Arc::new(Semaphore::new(0)), options.timeout);
        let ends = Arc::clone(&alive);
        let pushes = move |push: PushInfo| match push.kind {
            PushKind::Invalidate => invalidate(&push.data),
            PushKind::Disconnection => ends.close(),
            _ => {}
        };
        let client = connector.client(address, timeout).await?;
        let mut tracked = dial::connect(&client, timeout, pushes).await?;
        let Greeting { role, takes_batches } =
            handshake::track(&client, &mut tracked, options).await?;
        let mut session = Self {
            address: address.clone(),
            server: client.get_connection_info().addr().clone(),
            run_id: handshake::run_id(&client, &mut tracked).await?,
            role,
            takes_batches,
            timeout,
            tracked,
            sent: AtomicU64::new(0),
            answered: AtomicU64::new(0),
            alive,
            writer: Mutex::new(None),
        };
        // The address that was given for a cluster only serves to find the nodes.
        if role != Role::Node || *address != Address::Given {
            *session.writer.get_mut() = Some(session.untracked(&client).await?);
        }
        Ok(session)
    }

    pub(super) fn server(&self) -> &ConnectionAddr {
        &self.server
    }

    pub(super) fn role(&self) -> Role {
        self.role
    }

    pub(super) fn takes_batches(&self) -> bool {
        self.takes_batches
    }

    pub(super) fn close(&self) {
        self.alive.close();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.alive.is_closed()
    }

    pub(super) async fn closed(&self) {
        let _ = self.alive.acquire().await;
    }

    pub(super) async fn ping(&self) -> Result<Pong, Error> {
        // Keeps an idle connection from being dropped on the way. Its reply may be held back.
        if let Ok(mut writer) = self.writer.try_lock()
            && let Some(Untracked { connection, .. }) = &mut *writer
        {
            connection.send_packed_command(redis::cmd("PING").set_no_response(true)).now_or_never();
        }
        let sent = Instant::now();
        let replies = self.read(&handshake::ping(self.role)).await?;
        let (view, is_cut_off) = handshake::check_ping(&self.server, self.role, replies)?.unzip();
        Ok(Pong { sent, view, is_cut_off: is_cut_off.unwrap_or(false) })
    }

    /// The server's `INFO replication`, if the user may ask for it.
    pub(super) async fn replication(&self) -> Option<String> {
        let mut replies = self.read(Pipeline::new().cmd("INFO").arg("replication")).await.ok()?;
        redis::from_redis_value(replies.pop()?).ok()
    }

    /// A failure ends the session. The server's errors are among the replies.
    pub(super) async fn read(&self, commands: &Pipeline) -> Result<Vec<Value>, Error> {
        let (mut connection, start) = (self.tracked.clone(), Instant::now());
        let number = self.sent.fetch_add(1, Relaxed);
        let cause = tokio::select! {
            biased;
            replies = connection.send_packed_commands(commands, 0, commands.len()) => match replies {
                Ok(replies) => {
                    self.answered.fetch_max(number + 1, Relaxed);
                    return Ok(replies);
                }
                Err(error) => error.to_string(),
            },
            () = self.closed() => "the connection was closed".into(),
        };
        self.close();
        let was_next = self.answered.load(Relaxed) >= number;
        if was_next && start.elapsed() >= self.timeout {
            return Err(Error::too_slow(&self.server));
        }
        Err(Error::silence(&self.server, cause))
    }

    /// Reads on a connection of its own, where it holds up nothing.
    pub(super) async fn read_aside(
        &self,
        connector: &Connector,
        commands: &Pipeline,
    ) -> Result<Vec<Value>, Error> {
        let client = connector.client(&self.address, self.timeout).await?;
        self.send(self.untracked(&client).await?, commands).await
    }

    /// Also waits for the invalidations that the server has sent so far, so that the caller sees
    /// the writes that came before its own.
    pub(super) async fn write(
        &self,
        connector: &Connector,
        commands: &Pipeline,
    ) -> Result<Vec<Value>, Error> {
        let writer = time::timeout(self.timeout, async {
            let mut writer = self.writer.lock().await;
            if let Some(writer) = writer.as_ref().filter(|it| !it.is_broken.load(Relaxed)) {
                return Ok::<_, Error>(writer.clone());
            }
            *writer = None;
            let client = connector.client(&self.address, self.timeout).await?;
            Ok(writer.insert(Box::pin(self.untracked(&client)).await?).clone())
        });
        let writer = writer.await.map_err(|_| Error::silence(&self.server, "timed out"))??;
        let mut ping = Pipeline::new();
        ping.cmd("PING");
        tokio::join!(self.send(writer, commands), self.read(&ping)).0
    }

    async fn send(&self, mut on: Untracked, commands: &Pipeline) -> Result<Vec<Value>, Error> {
        let replies = on.connection.send_packed_commands(commands, 0, commands.len()).await;
        replies.map_err(|error| {
            on.is_broken.store(true, Relaxed);
            // Once it is closed, the server forgets the writes that it holds back.
            if let Ok(mut writer) = self.writer.try_lock() {
                writer.take_if(|writer| writer.is_broken.load(Relaxed));
            }
            Error::silence(&self.server, error)
        })
    }

    /// Another connection to the same server. If the address now leads elsewhere, the session ends.
    async fn untracked(&self, client: &Client) -> Result<Untracked, Error> {
        let is_broken = Arc::new(AtomicBool::new(false));
        let breaks = Arc::clone(&is_broken);
        let pushes = move |push: PushInfo| {
            breaks.fetch_or(push.kind == PushKind::Disconnection, Relaxed);
        };
        let mut connection = dial::connect(client, self.timeout, pushes).await?;
        let run_id = handshake::run_id(client, &mut connection).await?;
        // Replicas behind one address serve the same keys, and take no writes.
        let is_same = *client.get_connection_info().addr() == self.server && run_id == self.run_id;
        if !is_same && self.role != Role::Replica {
            self.close();
            return Err(Error::silence(&self.server, "the address now leads to another server"));
        }
        Ok(Untracked { connection, is_broken })
    }
}
