//! Clients that the user's function supplies.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use checache::redis::{ErrorKind, Options};
use redis::Client;

use crate::server::{Server, url};
use crate::{builder, eventually, impatiently, reads, text};

#[tokio::test]
async fn reconnecting_asks_again_and_forgets_the_old_server_at_once() {
    let (old, new) = (Server::start(&[]), Server::start(&[]));
    old.run::<()>("SET key old");
    new.run::<()>("SET key new");
    let port = Arc::new(AtomicU16::new(old.port));
    let current = Arc::clone(&port);
    let client = move || std::future::ready(Client::open(url(current.load(SeqCst))));
    let near = Options::new().connect_with(client, builder()).await.unwrap();
    assert_eq!(text(&near, "key").await.unwrap(), "old");
    port.store(new.port, SeqCst);
    near.reconnect();
    assert_eq!(text(&near, "key").await.unwrap(), "new");
    eventually("the old one is left", async || old.count("connected_clients:") == 1).await;
}

#[tokio::test]
async fn a_function_that_fails_hangs_or_panics_is_asked_again() {
    let server = Server::start(&[]);
    server.run::<()>("SET key 1");
    let (port, mood) = (server.port, Arc::new(AtomicU16::new(0)));
    let current = Arc::clone(&mood);
    let client = move || {
        let mood = current.load(SeqCst);
        async move {
            match mood {
                1 => Err("the vault is sealed"),
                2 => pending().await,
                3 => panic!("in the function"),
                _ => Ok(Client::open(url(port)).unwrap()),
            }
        }
    };
    let near = impatiently().connect_with(client.clone(), builder()).await.unwrap();
    for (number, words) in [(1, "the vault is sealed"), (2, "timed out"), (3, "in the function")] {
        mood.store(number, SeqCst);
        near.reconnect();
        let error = impatiently().connect_with(client.clone(), builder()).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Connection && error.to_string().contains(words));
        assert_eq!(near.get("key").await.unwrap_err().kind(), ErrorKind::Connection);
        mood.store(0, SeqCst);
        reads(&near, "key", "1").await;
    }
}
