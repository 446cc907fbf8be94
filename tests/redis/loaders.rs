//! Loaders that fill the server.

use std::error::Error;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use checache::redis::{ErrorKind, NearCache};
use checache::{Cache, ManualClock};
use tokio::task::JoinSet;

use crate::server::Server;
use crate::{connect, settle, start, text};

async fn without_loading(near: &NearCache, key: &str) -> String {
    let loader = async { panic!("{key} was loaded") as &str };
    String::from_utf8(near.get_or_insert_with(key, None, loader).await.unwrap().into()).unwrap()
}

#[tokio::test]
async fn a_loader_fills_both_tiers() {
    let (server, near) = start().await;
    let life = Some(Duration::from_secs(1000));
    assert_eq!(near.get_or_insert_with("key", life, async { "made" }).await.unwrap(), "made");
    assert!((900..=1000).contains(&server.run::<i64>("TTL key")));
    settle(&near).await;
    let before = server.calls("get");
    assert_eq!(without_loading(&near, "key").await, "made");
    assert_eq!(server.calls("get"), before);
    assert_eq!(without_loading(&connect(server.url()).await, "key").await, "made");

    // The copy that the fill left is tracked like any other.
    server.run::<()>("SET key newer");
    settle(&near).await;
    assert_eq!(without_loading(&near, "key").await, "newer");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn concurrent_callers_run_one_loader_even_if_the_absence_is_cached() {
    let (_server, near) = start().await;
    let loads = Arc::new(AtomicU64::new(0));
    for round in 0..40 {
        let key = format!("key {round}");
        if round % 2 == 0 {
            assert_eq!(text(&near, &key).await, None);
        }
        let mut tasks = JoinSet::new();
        for _ in 0..20 {
            let (near, key, loads) = (near.clone(), key.clone(), Arc::clone(&loads));
            let loader = async move { loads.fetch_add(1, SeqCst).to_string() };
            tasks.spawn(async move { near.get_or_insert_with(key, None, loader).await.unwrap() });
        }
        assert_eq!(tasks.join_all().await, vec![round.to_string(); 20]);
    }
    assert_eq!(loads.load(SeqCst), 40);
}

#[tokio::test]
async fn another_clients_value_wins_over_the_loaders() {
    let (server, near) = start().await;
    let loader = async {
        server.run::<()>("SET key theirs");
        settle(&near).await;
        server.run::<()>("SET key latest");
        "ours"
    };
    assert_eq!(near.get_or_insert_with("key", None, loader).await.unwrap(), "latest");
    assert_eq!(server.run::<String>("GET key"), "latest");
    server.run::<()>("DEL key");
    settle(&near).await;
    assert_eq!(text(&near, "key").await, None);
}

#[tokio::test]
async fn a_removal_during_the_load_keeps_its_value_out() {
    let (server, near) = start().await;
    let loader = async {
        near.remove("key").await.unwrap();
        "outdated"
    };
    assert_eq!(near.get_or_insert_with("key", None, loader).await.unwrap(), "outdated");
    assert_eq!((text(&near, "key").await, server.run::<u8>("EXISTS key")), (None, 0));
}

#[tokio::test]
async fn a_loader_that_fails_or_is_dropped_leaves_nothing_behind() {
    let (server, near) = start().await;
    let failing = async { Err::<&str, Box<dyn Error>>("down".into()) };
    let error = near.try_get_or_insert_with("failed", None, failing).await.unwrap_err();
    assert_eq!(error.to_string(), "down");
    let (started, has_started) = tokio::sync::oneshot::channel();
    let endless = async {
        started.send(()).unwrap();
        pending::<&str>().await
    };
    tokio::select! {
        _ = near.get_or_insert_with("dropped", None, endless) => unreachable!(),
        _ = has_started => {}
    }
    for key in ["failed", "dropped"] {
        assert_eq!(text(&near, key).await, None);
        server.run::<()>(&format!("SET {key} 1"));
        settle(&near).await;
        assert_eq!(text(&near, key).await.unwrap(), "1");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn all_get_the_one_value_that_the_server_refuses() {
    for refusal in
        ["CONFIG SET maxmemory 1", "CONFIG SET min-replicas-to-write 1", "ACL SETUSER default -set"]
    {
        let (server, near) = start().await;
        server.run::<()>(refusal);
        assert_eq!(text(&near, "known to be absent").await, None);
        for key in ["key", "known to be absent"] {
            let (loads, mut tasks) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
            for _ in 0..100 {
                let (near, loads) = (near.clone(), Arc::clone(&loads));
                let loader = async move { loads.fetch_add(1, SeqCst).to_string() };
                tasks.spawn(async move { near.get_or_insert_with(key, None, loader).await });
            }
            assert!(tasks.join_all().await.into_iter().all(|value| value.unwrap() == "0"));
            assert_eq!((loads.load(SeqCst), text(&near, key).await), (1, None), "{refusal}");
        }
    }
}

#[tokio::test]
async fn a_key_of_another_type_runs_no_loader() {
    let (server, near) = start().await;
    server.run::<()>("RPUSH list 1");
    let error = near.get_or_insert_with("list", None, pending::<&str>()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::WrongType);
}

#[tokio::test]
async fn a_loader_that_fails_in_a_refresh_leaves_no_stale_absence() {
    let (server, clock, age) = (Server::start(&[]), ManualClock::new(), Duration::from_secs(60));
    let builder = Cache::builder().capacity(10).refresh_after(age).clock(&clock);
    let near = NearCache::connect(server.url(), builder).await.unwrap();
    assert_eq!(text(&near, "key").await, None);
    clock.advance(age);
    let failing = async {
        server.run::<()>("SET key theirs");
        settle(&near).await;
        Err::<&str, Box<dyn Error>>("down".into())
    };
    let error = near.try_get_or_insert_with("key", None, failing).await.unwrap_err();
    assert_eq!(error.to_string(), "down");
    assert_eq!(text(&near, "key").await.unwrap(), "theirs");
}
