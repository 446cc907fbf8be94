//! A relay on loopback in front of a test's server, which can hold back or cut what passes.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::server::{self, Server};

pub struct Relay {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    upstream: AtomicU16,
    holding: AtomicBool,
    is_narrow: AtomicBool,
    /// The ids of the nodes whose messages on a cluster's bus are lost.
    muted: Mutex<Vec<String>>,
    closed: AtomicBool,
    clients: Mutex<Vec<TcpStream>>,
}

impl Relay {
    pub fn to(server: &Server) -> Self {
        Self::to_port(server.port)
    }

    pub fn to_port(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        relay.state.upstream.store(port, SeqCst);
        let state = Arc::clone(&relay.state);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if state.closed.load(SeqCst) {
                    break;
                }
                let upstream = state.upstream.load(SeqCst);
                let Ok(server) = TcpStream::connect(("127.0.0.1", upstream)) else { continue };
                state.clients.lock().unwrap().push(client.try_clone().unwrap());
                state.pipe(&client, &server, |state, bytes| !state.is_muted(bytes));
                state.pipe(&server, &client, |state, bytes| {
                    if state.is_narrow.load(SeqCst) {
                        thread::sleep(Duration::from_micros(bytes.len() as u64));
                    }
                    while state.holding.load(SeqCst) {
                        thread::sleep(Duration::from_millis(1));
                    }
                    true
                });
            }
        });
        relay
    }

    pub fn url(&self) -> String {
        server::url(self.port)
    }

    /// Where new connections go, as when a name is given another address.
    pub fn lead_to(&self, server: &Server) {
        self.state.upstream.store(server.port, SeqCst);
    }

    /// While this is on, each connection brings back a megabyte a second at most.
    pub fn narrow(&self, on: bool) {
        self.state.is_narrow.store(on, SeqCst);
    }

    /// While this is on, requests reach the server, but nothing comes back.
    pub fn hold(&self, on: bool) {
        self.state.holding.store(on, SeqCst);
    }

    /// In front of a cluster's bus, loses every message of the nodes with these ids.
    pub fn mute(&self, ids: &[String]) {
        *self.state.muted.lock().unwrap() = ids.to_vec();
    }

    /// Drops the connections, with whatever was held back.
    pub fn cut(&self) {
        for client in self.state.clients.lock().unwrap().drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
        self.hold(false);
    }
}

impl State {
    /// A message on the bus has its sender's id in bytes 40 to 80.
    fn is_muted(&self, bytes: &[u8]) -> bool {
        self.muted.lock().unwrap().iter().any(|id| bytes.get(40..80) == Some(id.as_bytes()))
    }

    fn pipe(self: &Arc<Self>, from: &TcpStream, to: &TcpStream, passes: fn(&Self, &[u8]) -> bool) {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        let (state, _) = (Arc::clone(self), to.set_nodelay(true));
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                let bytes = &buffer[..length];
                if passes(&state, bytes) && to.write_all(bytes).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Both);
        });
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.closed.store(true, SeqCst);
        self.cut();
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
