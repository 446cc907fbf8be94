//! The one task that connects, pings, and follows a cluster's slots.
//!
//! It always works in this order: trust in some copies ends, they are dropped, and only then is the
//! new session or owner published. A load takes its route after it has begun, so the dropping also
//! voids every load on the old route.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use redis::Value;
use tokio::task::JoinHandle;
use tokio::time;

use super::address::Address;
use super::copies::Copies;
use super::error::{Error, ErrorKind};
use super::link::{Link, Owner, State, Status};
use super::session::{Pong, Session};
use super::slots::{self, SLOTS, View, slot};

/// A ping may be slow by all but one of these parts of the timeout, and the lease still not lapse.
const PINGS_PER_TIMEOUT: u32 = 4;
/// However many redirects come, a node is asked for its slots no more often than this.
const SHORTEST_PING_GAP: Duration = Duration::from_millis(100);
/// How long a new connection may seem cut off. A node does for a moment when it has just pinged
/// most of the others.
const FIRST_PING_PATIENCE: Duration = Duration::from_millis(300);
/// The pause before an attempt to reconnect is random, up to a limit that doubles between these.
const PAUSES: [Duration; 2] = [Duration::from_millis(4), Duration::from_millis(256)];

/// Dropping it closes the connections.
pub(super) struct Running(JoinHandle<()>);

pub(super) fn start(link: Arc<Link>, copies: Arc<Copies>) -> Running {
    let (views, members) = Default::default();
    Running(tokio::spawn(Keeper { link, copies, views, members }.run()))
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Keeper {
    link: Arc<Link>,
    copies: Arc<Copies>,
    /// The last view of each node that is up.
    views: Mutex<BTreeMap<Address, View>>,
    /// Whom to ask when no owner answers.
    members: Mutex<BTreeSet<Address>>,
}

struct Opened {
    session: Arc<Session>,
    pong: Pong,
    generation: u64,
}

struct Backoff(Duration);

impl Backoff {
    fn new() -> Self {
        Self(PAUSES[0])
    }

    async fn pause(&mut self) {
        time::sleep(self.0.mul_f64(fastrand::f64())).await;
        self.0 = PAUSES[1].min(self.0 * 2);
    }
}

impl Keeper {
    async fn run(self) {
        match self.link.connector().sentinels() {
            Some(sentinels) => {
                tokio::join!(self.keep_all(), sentinels.watch(|| self.link.close_all()));
            }
            None => self.keep_all().await,
        }
    }

    async fn keep_all(&self) {
        loop {
            let view = self.keep(&Address::Given).await.expect("it is never let go");
            self.learn(view);
            tokio::select! {
                () = self.keep_nodes() => {}
                () = self.scout() => {}
            }
            self.link.change(|state| *state = State::new(state.generation));
            self.views.lock().clear();
            self.copies.clear();
        }
    }

    /// Keeps a server connected until it is let go, or the given one turns out to be in a cluster.
    async fn keep(&self, address: &Address) -> Option<View> {
        let mut backoff = Backoff::new();
        while !self.let_go(address) {
            match self.open(address).await {
                Ok(opened) if opened.pong.view.is_some() == (*address != Address::Given) => {
                    self.hold(address, opened).await;
                    backoff = Backoff::new();
                }
                Ok(opened) if *address == Address::Given => return opened.pong.view,
                Ok(_) => {
                    let message = format!("the server at {address} has left the cluster");
                    self.fail(address, Error::new(ErrorKind::Connection, message));
                }
                Err(error) => self.fail(address, error),
            }
            backoff.pause().await;
        }
        None
    }

    /// Starts again if a reconnection is asked for meanwhile: the address may now lead elsewhere.
    async fn open(&self, address: &Address) -> Result<Opened, Error> {
        let mut changes = self.link.changes();
        loop {
            let generation = self.link.state().generation;
            let outdated = async { _ = changes.wait_for(|it| it.generation != generation).await };
            tokio::select! {
                biased;
                () = outdated => {}
                opened = self.open_once(address, generation) => return opened,
            }
        }
    }

    async fn open_once(&self, address: &Address, generation: u64) -> Result<Opened, Error> {
        let link = &self.link;
        let invalidate = {
            let (link, copies, at) = (Arc::clone(link), Arc::clone(&self.copies), address.clone());
            move |body: &[Value]| copies.invalidate(body, || drop_copies(&link, &copies, &at))
        };
        let session = Session::open(link.connector(), address, link.options(), invalidate).await?;
        let deadline = Instant::now() + link.options().timeout.min(FIRST_PING_PATIENCE);
        let pong = self.ping(&session, deadline).await?;
        Ok(Opened { pong, session: Arc::new(session), generation })
    }

    /// Pings until an answer shows that no other server can have taken this one's place, and fails
    /// if none has by the `deadline`. A primary that is cut off goes on answering as if it were one.
    async fn ping(&self, session: &Session, deadline: Instant) -> Result<Pong, Error> {
        loop {
            let pong = session.ping().await?;
            let rest = match self.link.connector().sentinels() {
                Some(sentinels) => match sentinels
                    .confirm(session.server(), || session.replication())
                    .await
                {
                    Some(confirmed) => return Ok(Pong { sent: pong.sent.min(confirmed), ..pong }),
                    None => "most of its sentinels, and from a replica",
                },
                None if pong.is_cut_off => "most primaries of its cluster",
                None => return Ok(pong),
            };
            if Instant::now() >= deadline {
                let message = format!("the server at {} is cut off from {rest}", session.server());
                return Err(Error::new(ErrorKind::Connection, message));
            }
            time::sleep(SHORTEST_PING_GAP.min(self.link.options().timeout / PINGS_PER_TIMEOUT))
                .await;
        }
    }

    /// Renews the lease until the session ends, and then drops its copies.
    async fn hold(&self, address: &Address, opened: Opened) {
        let (Opened { session, mut pong, generation }, link) = (opened, &self.link);
        let (mut doubts, timeout) = (link.doubts(), link.options().timeout);
        loop {
            pong.view.into_iter().for_each(|view| self.follow(address, view));
            link.change(|state| {
                if state.generation != generation {
                    session.close();
                }
                state.node(address).status = Status::Up(Arc::clone(&session), pong.sent + timeout);
            });
            let doubted = async {
                time::sleep(SHORTEST_PING_GAP).await;
                doubts.changed().await
            };
            tokio::select! {
                () = session.closed() => break,
                () = time::sleep(timeout / PINGS_PER_TIMEOUT) => {}
                _ = doubted => {}
            }
            if self.is_spare(&link.state(), address) {
                break;
            }
            let Ok(next) = self.ping(&session, pong.sent + timeout).await else { break };
            pong = next;
        }
        session.close();
        link.change(|state| state.node(address).status = Status::Connecting);
        drop_copies(link, &self.copies, address);
        let mut views = self.views.lock();
        views.remove(address);
        if !views.is_empty() {
            self.assign(slots::owners(views.iter()));
        }
    }

    fn fail(&self, address: &Address, error: Error) {
        self.link.change(|state| state.node(address).status = Status::Down(error));
        // The others will know who takes over.
        if self.link.state().nodes[address].owns {
            self.link.doubt();
        }
    }

    fn is_spare(&self, state: &State, address: &Address) -> bool {
        let node = &state.nodes[address];
        !node.owns && node.wanted.elapsed() > self.link.options().timeout
    }

    fn let_go(&self, address: &Address) -> bool {
        let mut is_spare = false;
        self.link.change(|state| {
            is_spare = self.is_spare(state, address);
            if is_spare {
                state.nodes.remove(address);
            }
        });
        is_spare
    }

    /// Keeps each node of the cluster that is, or comes to be, in the state.
    async fn keep_nodes(&self) {
        let mut changes = self.link.changes();
        let (mut kept, mut keeping) = (BTreeSet::from([Address::Given]), FuturesUnordered::new());
        loop {
            let addresses: Vec<_> = changes.borrow_and_update().nodes.keys().cloned().collect();
            for address in addresses.into_iter().filter(|address| kept.insert(address.clone())) {
                keeping.push(async move {
                    self.keep(&address).await;
                    address
                });
            }
            tokio::select! {
                Some(address) = keeping.next() => { kept.remove(&address); }
                _ = changes.changed() => {}
            }
        }
    }

    /// While no owner answers, asks the replicas and the given address for the slots. It returns
    /// when that address leads to a single server.
    async fn scout(&self) {
        let is_lost = |state: &State| {
            let mut owners = state.nodes.values().filter(|node| node.owns);
            owners.clone().all(|node| node.lease().is_none())
                && (owners.clone().next().is_none()
                    || owners.any(|node| matches!(node.status, Status::Down(_))))
        };
        let mut changes = self.link.changes();
        loop {
            let _ = changes.wait_for(is_lost).await;
            time::sleep(PAUSES[1].mul_f64(fastrand::f64())).await;
            self.members.lock().iter().for_each(|member| self.link.want(member));
            match self.open(&Address::Given).await.map(|opened| opened.pong.view) {
                Ok(Some(view)) => self.learn(view),
                Ok(None) => return,
                Err(error) => self.fail(&Address::Given, error),
            }
        }
    }

    /// Takes in the view from the given address, which may lead to another node each time.
    fn learn(&self, view: View) {
        let views = self.views.lock();
        self.assign(slots::owners(views.iter().chain([(&Address::Given, &view)])));
        let message = "no node of the cluster can be found that serves the key's slot";
        self.fail(&Address::Given, Error::new(ErrorKind::Connection, message));
    }

    /// Takes in a node's view. Its lease is renewed after this.
    fn follow(&self, address: &Address, view: View) {
        if !view.leaving.is_empty() {
            // The node invalidates each key that it hands over, but cannot speak for absent ones.
            self.copies
                .remove_where(|key, it| it.value().is_none() && view.leaving.contains(&slot(key)));
        }
        let mut views = self.views.lock();
        if views.get(address) != Some(&view) {
            if !view.members.is_empty() {
                self.members.lock().clone_from(&view.members);
            }
            views.insert(address.clone(), view);
            self.assign(slots::owners(views.iter()));
        }
    }

    /// Drops the copies of the slots whose owner changes.
    fn assign(&self, owners: Vec<Option<Address>>) {
        let mut moved = vec![false; SLOTS];
        self.link.change(|state| {
            for (at, owner) in state.owners.iter_mut().enumerate() {
                if owner.address().is_some_and(|old| Some(old) != owners[at].as_ref()) {
                    (*owner, moved[at], state.is_changing) = (Owner::Changing, true, true);
                }
            }
        });
        if moved.contains(&true) {
            self.copies.remove_where(|key, _| moved[slot(key)]);
        }
        let owning: BTreeSet<_> =
            owners.chunk_by(PartialEq::eq).filter_map(|range| range[0].clone()).collect();
        let owners = owners.into_iter().map(|it| it.map_or(Owner::Nobody, Owner::Node)).collect();
        self.link.change(|state| {
            state.nodes.values_mut().for_each(|node| node.owns = false);
            owning.iter().for_each(|address| state.node(address).owns = true);
            (state.owners, state.is_changing) = (owners, false);
        });
    }
}

/// Drops the copies of one server's keys.
fn drop_copies(link: &Link, copies: &Copies, address: &Address) {
    let owned: Vec<_> =
        link.state().owners.iter().map(|it| it.address() == Some(address)).collect();
    if owned.is_empty() {
        copies.clear();
    } else if owned.contains(&true) {
        copies.remove_where(|key, _| owned[slot(key)]);
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.link.change(State::stop);
    }
}
