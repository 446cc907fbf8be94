//! A near cache that follows the primary which the sentinels name. Copy this file into a program.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use checache::Builder;
use checache::redis::{Cached, Key, NearCache, Options};
use futures_util::StreamExt;
use redis::sentinel::Sentinel;
use redis::{Client, RedisResult};
use tokio::task::JoinSet;
use tokio::time;

/// The pause between questions to a sentinel that announces nothing, or cannot be reached.
const PAUSE: Duration = Duration::from_millis(500);

/// Returns the near cache and the tasks that watch the sentinels. Keep both.
pub async fn connect(
    sentinels: &[String],
    service: &str,
    options: Options,
    builder: Builder<Key, Cached>,
) -> anyhow::Result<(NearCache, JoinSet<()>)> {
    let in_use = Arc::new(Mutex::new(String::new()));
    let shared = (sentinels.to_vec(), service.to_owned(), Arc::clone(&in_use));
    let primary = move || {
        let (sentinels, service, in_use) = shared.clone();
        async move {
            let client = Sentinel::build(sentinels)?.async_master_for(&service, None).await?;
            *in_use.lock().unwrap() = client.get_connection_info().addr().to_string();
            RedisResult::Ok(client)
        }
    };
    let near = options.connect_with(primary, builder).await?;

    // Each learns of a switch in its own time, and the one that is asked may be the last.
    let mut watchers = JoinSet::new();
    for url in sentinels {
        let mut watcher = Watcher {
            sentinel: Client::open(&**url)?,
            service: service.to_owned(),
            near: near.clone(),
            in_use: Arc::clone(&in_use),
            last_named: String::new(),
        };
        watchers.spawn(async move {
            loop {
                let _ = watcher.watch().await;
                time::sleep(PAUSE).await;
            }
        });
    }
    Ok((near, watchers))
}

struct Watcher {
    sentinel: Client,
    service: String,
    near: NearCache,
    in_use: Arc<Mutex<String>>,
    last_named: String,
}

impl Watcher {
    /// Reconnects at a switch, since the old primary may stay up and take itself for one still.
    async fn watch(&mut self) -> RedisResult<()> {
        let mut questions = self.sentinel.get_multiplexed_async_connection().await?;
        let mut listener = self.sentinel.get_async_pubsub().await?;
        // The sentinel that leads a failover announces the switch only once it has told all replicas.
        listener.subscribe(&["+switch-master", "+promoted-slave"]).await?;
        let mut announcements = listener.on_message();
        loop {
            let mut question = redis::cmd("SENTINEL");
            question.arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service);
            let (host, port): (String, u16) = question.query_async(&mut questions).await?;
            let named = format!("{host}:{port}");
            if named != self.last_named && named != *self.in_use.lock().unwrap() {
                self.near.reconnect();
            }
            self.last_named = named;
            // An announcement can be lost, so it asks in silence too.
            if let Ok(None) = time::timeout(PAUSE, announcements.next()).await {
                return Ok(());
            }
        }
    }
}
