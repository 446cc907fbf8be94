//! Which server a key belongs to, and for how long that server's copies may be trusted.
//!
//! Replies and invalidations share a connection and arrive in order. So the reply to a ping proves
//! that every write from before the ping was sent has been applied to the copies. They are trusted
//! for one timeout from then. A read checks that *lease* against the clock, which bounds staleness
//! even while the task that pings cannot run.
//!
//! The keeper writes this state, and calls read it. While every lease holds, a hit looks only at
//! the earliest of them, and need not know its key's slot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use tokio::sync::watch;
use tokio::time;

use super::address::Address;
use super::connector::Connector;
use super::error::{Error, ErrorKind};
use super::key::Key;
use super::options::Options;
use super::session::Session;
use super::slots::slot;

pub(super) struct Link {
    connector: Connector,
    options: Options,
    state: watch::Sender<State>,
    /// Marked when the slot map seems out of date.
    doubts: watch::Sender<()>,
    epoch: Instant,
    /// The end of the earliest lease, in nanoseconds from `epoch`. Written under the lock of `state`.
    lease: AtomicU64,
}

pub(super) struct State {
    /// It always has [`Address::Given`].
    pub(super) nodes: BTreeMap<Address, Node>,
    /// By slot. It is empty unless the server is in a cluster.
    pub(super) owners: Vec<Owner>,
    /// Whether any slot is [`Owner::Changing`].
    pub(super) is_changing: bool,
    /// How often the user has asked to reconnect. An attempt from before that is void.
    pub(super) generation: u64,
}

#[derive(Clone, PartialEq)]
pub(super) enum Owner {
    Node(Address),
    /// Nothing of the slot is kept, and any node is asked.
    Nobody,
    /// The old owner's copies are being dropped. Calls wait for that.
    Changing,
}

pub(super) struct Node {
    pub(super) status: Status,
    /// Whether any key belongs to it. If none does, it is let go a timeout after it was `wanted`.
    pub(super) owns: bool,
    pub(super) wanted: Instant,
}

pub(super) enum Status {
    /// With the end of its lease.
    Up(Arc<Session>, Instant),
    /// The first attempt is under way. Calls wait for it.
    Connecting,
    /// The last attempt failed. Calls fail at once.
    Down(Error),
}

/// Where to send a request.
pub(super) struct Route {
    pub(super) session: Arc<Session>,
    /// If not, a copy from there would not be dropped with that session.
    pub(super) is_owner: bool,
}

impl Link {
    pub(super) fn new(connector: Connector, options: Options) -> Self {
        let (state, doubts) = (watch::Sender::new(State::new(0)), watch::Sender::new(()));
        Self { connector, options, state, doubts, epoch: Instant::now(), lease: AtomicU64::new(0) }
    }

    pub(super) fn connector(&self) -> &Connector {
        &self.connector
    }

    pub(super) fn options(&self) -> &Options {
        &self.options
    }

    pub(super) fn state(&self) -> watch::Ref<'_, State> {
        self.state.borrow()
    }

    pub(super) fn changes(&self) -> watch::Receiver<State> {
        self.state.subscribe()
    }

    /// Changes the state and the earliest lease as one.
    pub(super) fn change(&self, change: impl FnOnce(&mut State)) {
        self.state.send_modify(|state| {
            change(state);
            let leases = state.nodes.values().filter(|node| node.owns).map(Node::lease);
            let earliest = leases.min().flatten().filter(|_| !state.is_changing);
            self.lease.store(earliest.map_or(0, |end| self.nanoseconds(end)), Ordering::Release);
        });
    }

    pub(super) fn close_all(&self) {
        self.change(|state| {
            state.generation += 1;
            for node in state.nodes.values() {
                if let Status::Up(session, _) = &node.status {
                    session.close();
                }
            }
        });
    }

    /// Has every node asked for its slots soon.
    pub(super) fn doubt(&self) {
        self.doubts.send_replace(());
    }

    pub(super) fn doubts(&self) -> watch::Receiver<()> {
        self.doubts.subscribe()
    }

    /// Has the keeper connect to a node of the cluster, or stay connected.
    pub(super) fn want(&self, address: &Address) {
        self.state.send_if_modified(|state| {
            let before = state.nodes.len();
            if state.is_cluster() {
                state.node(address).wanted = Instant::now();
            }
            state.nodes.len() > before
        });
    }

    /// Waits until each owner has been tried. One that is merely down fails only its own keys.
    pub(super) async fn first_attempts(&self) -> Result<(), Error> {
        self.wait(|state| {
            let (mut outage, mut is_any_up) = (None, false);
            for node in state.nodes.values().filter(|node| node.owns) {
                match &node.status {
                    Status::Up(..) => is_any_up = true,
                    Status::Connecting => return None,
                    Status::Down(error) if error.is_outage() => outage = Some(error),
                    Status::Down(error) => return Some(Err(error.clone())),
                }
            }
            match (outage, &state.nodes[&Address::Given].status) {
                _ if is_any_up => Some(Ok(())),
                (Some(error), _) | (None, Status::Down(error)) => Some(Err(error.clone())),
                _ => None,
            }
        })
        .await
    }

    /// Waits until the key's copy may be trusted, and returns a time at which it could.
    #[inline]
    pub(super) async fn trusted(&self, key: &[u8]) -> Result<Instant, Error> {
        // A loop of hits never waits, and would starve the task that applies invalidations.
        tokio::task::coop::consume_budget().await;
        let now = Instant::now();
        if self.trusts_all(now) {
            return Ok(now);
        }
        Box::pin(self.route(key, None)).await?;
        Ok(Instant::now())
    }

    pub(super) async fn all_trusted(&self, keys: &[Key]) -> Result<Instant, Error> {
        tokio::task::coop::consume_budget().await;
        if !self.trusts_all(Instant::now()) {
            for key in keys {
                self.route(key, None).await?;
            }
        }
        Ok(Instant::now())
    }

    /// The session of the key's owner, or of the node that a `redirect` named, once its lease holds.
    pub(super) async fn route(
        &self,
        key: &[u8],
        redirect: Option<&Address>,
    ) -> Result<Route, Error> {
        let find = |state: &State| state.route(key, redirect);
        if let Some(found) = find(&self.state()) {
            return found;
        }
        let found = Box::pin(time::timeout(self.options.timeout, self.wait(find))).await;
        found.unwrap_or_else(|_| {
            let state = self.state();
            let address = redirect.or(state.owner(key).address()).unwrap_or(&Address::Given);
            Err(match state.nodes.get(address).map(|node| &node.status) {
                Some(Status::Up(session, _)) => Error::silence(session.server(), "timed out"),
                _ => Error::silence(address, "timed out"),
            })
        })
    }

    async fn wait<T>(&self, find: impl Fn(&State) -> Option<T>) -> T {
        let (mut changes, mut found) = (self.changes(), None);
        let is_found = |state: &State| {
            found = find(state);
            found.is_some()
        };
        let _ = changes.wait_for(is_found).await;
        found.expect("the sender outlives the wait")
    }

    #[inline]
    fn trusts_all(&self, now: Instant) -> bool {
        self.nanoseconds(now) < self.lease.load(Ordering::Acquire)
    }

    #[inline]
    fn nanoseconds(&self, time: Instant) -> u64 {
        time.duration_since(self.epoch).as_nanos() as u64
    }
}

impl State {
    /// One server, which is yet to be reached.
    pub(super) fn new(generation: u64) -> Self {
        let given = Node { status: Status::Connecting, owns: true, wanted: Instant::now() };
        let nodes = [(Address::Given, given)].into();
        Self { nodes, owners: Vec::new(), is_changing: false, generation }
    }

    pub(super) fn is_cluster(&self) -> bool {
        !self.owners.is_empty()
    }

    /// Whether there is one server, which is up and may be sent an `MGET`.
    pub(super) fn takes_batches(&self) -> bool {
        matches!(&self.nodes[&Address::Given].status, Status::Up(it, _) if it.takes_batches())
    }

    /// Adds the node if it is new.
    pub(super) fn node(&mut self, address: &Address) -> &mut Node {
        let new = || Node { status: Status::Connecting, owns: false, wanted: Instant::now() };
        self.nodes.entry(address.clone()).or_insert_with(new)
    }

    pub(super) fn owner(&self, key: &[u8]) -> &Owner {
        if self.is_cluster() { &self.owners[slot(key)] } else { &Owner::Node(Address::Given) }
    }

    /// Every call fails from now on.
    pub(super) fn stop(&mut self) {
        let message = "the runtime on which the near cache was connected has stopped";
        *self = Self::new(self.generation);
        self.node(&Address::Given).status =
            Status::Down(Error::new(ErrorKind::Connection, message));
    }

    /// `None` if the caller is to wait.
    fn route(&self, key: &[u8], redirect: Option<&Address>) -> Option<Result<Route, Error>> {
        let (owner, now) = (self.owner(key), Instant::now());
        let is_trusted = |node: &Node| node.lease().is_some_and(|end| now < end);
        let node = match redirect.or(owner.address()) {
            Some(address) => self.nodes.get(address)?,
            None if *owner == Owner::Changing => return None,
            None => {
                let any = self.nodes.values().find(|node| is_trusted(node));
                any.unwrap_or(&self.nodes[&Address::Given])
            }
        };
        match &node.status {
            Status::Up(session, _) if is_trusted(node) => {
                let is_owner = owner.address().is_some_and(|it| redirect.is_none_or(|to| to == it));
                Some(Ok(Route { session: Arc::clone(session), is_owner }))
            }
            Status::Up(..) | Status::Connecting => None,
            Status::Down(error) => Some(Err(error.clone())),
        }
    }
}

impl Owner {
    pub(super) fn address(&self) -> Option<&Address> {
        match self {
            Self::Node(address) => Some(address),
            Self::Nobody | Self::Changing => None,
        }
    }
}

impl Node {
    /// When it ends, if the node is up.
    pub(super) fn lease(&self) -> Option<Instant> {
        match &self.status {
            Status::Up(session, end) if !session.is_closed() => Some(*end),
            _ => None,
        }
    }
}
