//! Keeps time on every client's connection, and cuts off those that overstay.
//!
//! Pingora's own timeouts are infinite between requests and for writes, and start anew with each
//! byte of a header. So each connection notes what it waits for, and one thread looks at them all.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::limits::{Limit, Limits};
use super::{alarm, meters::METERS};

/// How late a timeout may be.
const ROUND: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// No byte of the next request has come.
    Idle,
    /// This many bytes of its header have.
    Header(usize),
    /// The origin has the whole request, and has not sent a final header.
    Origin,
    Serving,
    /// The connection has been upgraded to another protocol.
    Tunnel,
}

struct State {
    phase: Phase,
    since: Instant,
    /// Since when the client has taken nothing of what is ready for it.
    stalled: Option<Instant>,
    /// The time that it has stalled before, less what its bytes have made up for.
    lag: Duration,
    /// Whether all of the current request has been read.
    has_request: bool,
    cut: Option<Limit>,
    waker: Option<Waker>,
}

impl State {
    fn is_waiting(&self) -> bool {
        self.cut.is_none() && matches!(self.phase, Phase::Idle | Phase::Header(_))
    }

    fn overdue(&self, limits: &Limits, now: Instant) -> Option<Limit> {
        if self.stalled.is_some_and(|since| self.lag + (now - since) > limits.client_timeout) {
            return Some(Limit::ClientTimeout);
        }
        let (allowed, limit) = match self.phase {
            Phase::Idle => (limits.idle_timeout, Limit::IdleTimeout),
            Phase::Header(_) => (limits.header_timeout, Limit::HeaderTimeout),
            // Silence is left to Pingora's timeout, after which a stale copy can be served.
            Phase::Origin => (limits.origin_timeout * 2, Limit::OriginTimeout),
            Phase::Serving | Phase::Tunnel => return None,
        };
        (now - self.since > allowed).then_some(limit)
    }

    fn cut(&mut self, limit: Limit) {
        limit.hit();
        self.cut = Some(limit);
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    fn poll<T>(&mut self, cx: &Context, polled: Poll<T>) -> Poll<T> {
        if polled.is_pending() && !self.waker.as_ref().is_some_and(|it| it.will_wake(cx.waker())) {
            self.waker = Some(cx.waker().clone());
        }
        polled
    }
}

pub struct Watchdog {
    limits: &'static Limits,
    connections: Mutex<HashMap<u64, Arc<Mutex<State>>>>,
    next_id: AtomicU64,
}

impl Watchdog {
    pub fn start(limits: &'static Limits) -> &'static Self {
        let dog = Self { limits, connections: Mutex::default(), next_id: 0.into() };
        let dog: &Self = Box::leak(Box::new(dog));
        thread::spawn(move || {
            loop {
                thread::sleep(ROUND);
                dog.make_round();
            }
        });
        dog
    }

    fn make_round(&self) {
        let (connections, now) = (self.connections.lock(), Instant::now());
        for state in connections.values() {
            let mut state = state.lock();
            if let (None, Some(limit)) = (state.cut, state.overdue(self.limits, now)) {
                state.cut(limit);
            }
        }
    }

    /// Takes on a new connection, if need be in place of the one that has waited longest for a
    /// request. `None` if all are busy.
    pub fn admit(&'static self) -> Option<Watch> {
        let (mut connections, most) = (self.connections.lock(), self.limits.max_connections);
        if connections.len() >= most as usize {
            alarm::CONNECTIONS.raise(format_args!("--max-connections {most} was reached"));
            let waiting = connections.iter().filter_map(|(&id, state)| {
                let state = state.lock();
                state.is_waiting().then_some((state.since, id))
            });
            let replaced = waiting.min().map(|(_, id)| id).filter(|id| {
                let mut state = connections[id].lock();
                state.is_waiting().then(|| state.cut(Limit::Connections)).is_some()
            });
            let Some(id) = replaced else {
                Limit::Connections.hit();
                return None;
            };
            connections.remove(&id);
        }
        let state = Arc::new(Mutex::new(State {
            phase: Phase::Idle,
            since: Instant::now(),
            stalled: None,
            lag: Duration::ZERO,
            has_request: false,
            cut: None,
            waker: None,
        }));
        let id = self.next_id.fetch_add(1, Relaxed);
        connections.insert(id, state.clone());
        METERS.connections.set(connections.len() as f64);
        Some(Watch { dog: self, id, state })
    }
}

/// One connection's place with the watchdog.
pub struct Watch {
    dog: &'static Watchdog,
    id: u64,
    state: Arc<Mutex<State>>,
}

impl Watch {
    pub fn enter(&self, phase: Phase) {
        let mut state = self.state.lock();
        (state.phase, state.since) = (phase, Instant::now());
        state.has_request &= !matches!(phase, Phase::Idle | Phase::Tunnel);
    }

    /// Notes that the request's body has ended, so that the client has no more to send for it.
    pub fn end_request(&self) {
        self.state.lock().has_request = true;
    }

    /// The limit for which it was cut off.
    pub fn cut(&self) -> Option<Limit> {
        self.state.lock().cut
    }

    /// Polls a read, which gives its number of bytes.
    pub fn read(
        &self,
        cx: &mut Context,
        read: impl FnOnce(&mut Context) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let (mut state, longest) = (self.state.lock(), self.dog.limits.max_header_size.as_u64());
        if matches!((state.cut, state.phase), (None, Phase::Header(size)) if size as u64 > longest)
        {
            state.cut(Limit::HeaderSize);
        }
        if state.cut.is_some() {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let polled = read(cx);
        match (&polled, state.phase) {
            // A client that has closed its sending half still gets its answers (RFC 9112, 9.6).
            // Pingora would give up, so it learns of the end when it looks for another request.
            (Poll::Ready(Ok(0)), _) if state.has_request => return state.poll(cx, Poll::Pending),
            (&Poll::Ready(Ok(count @ 1..)), Phase::Idle) => {
                (state.phase, state.since) = (Phase::Header(count), Instant::now());
            }
            (Poll::Ready(Ok(count)), Phase::Header(size)) => {
                state.phase = Phase::Header(size + count);
            }
            _ => {}
        }
        state.poll(cx, polled)
    }

    /// Polls a write, which gives its number of bytes. Once the connection is cut off, a write can
    /// still tell the client why, but may not wait.
    pub fn write(
        &self,
        cx: &mut Context,
        write: impl FnOnce(&mut Context) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let (polled, mut state) = (write(cx), self.state.lock());
        match polled {
            Poll::Pending if state.cut.is_some() => {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            Poll::Pending => _ = state.stalled.get_or_insert_with(Instant::now),
            Poll::Ready(Ok(count)) => {
                let stall = state.stalled.take().map_or(Duration::ZERO, |since| since.elapsed());
                state.lag += stall;
                if !state.lag.is_zero() {
                    state.lag = state.lag.saturating_sub(self.dog.limits.time_for(count));
                }
            }
            Poll::Ready(Err(_)) => {}
        }
        state.poll(cx, polled)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut connections = self.dog.connections.lock();
        connections.remove(&self.id);
        METERS.connections.set(connections.len() as f64);
    }
}
