//! A service on tokio: tasks share one load per key, and a request may time out while it loads.
//!
//! `cargo run --example tokio`

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use checache::Cache;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

#[derive(Clone)]
struct Service {
    /// `None` records that there is no such user.
    names: Cache<u64, Option<Arc<str>>>,
}

async fn query_database(id: u64) -> std::io::Result<Option<Arc<str>>> {
    sleep(Duration::from_millis(20)).await;
    Ok((id < 40).then(|| format!("user {id}").into()))
}

impl Service {
    /// The query runs only on a miss. If this future is dropped, a task that waits takes over.
    async fn name(&self, id: u64) -> std::io::Result<Option<Arc<str>>> {
        self.names.try_get_or_insert_with_async(id, query_database(id)).await
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let names = Cache::builder()
        .capacity(10_000)
        .time_to_live(Duration::from_secs(600))
        .expire_after(|_, name: &Option<Arc<str>>| name.is_none().then_some(Duration::from_secs(5)))
        // Tuning then takes no time from tasks, and an idle cache still drops what has expired.
        .background_thread(true)
        .build()?;
    let service = Service { names };

    let mut requests = JoinSet::new();
    for request in 0..1000 {
        let service = service.clone();
        let patience = Duration::from_millis(if request % 7 == 0 { 5 } else { 5000 });
        requests.spawn(async move { timeout(patience, service.name(request % 50)).await });
    }
    let (mut found, mut unknown, mut timed_out) = (0, 0, 0);
    while let Some(response) = requests.join_next().await {
        match response? {
            Ok(Ok(Some(_))) => found += 1,
            Ok(Ok(None)) => unknown += 1,
            Ok(Err(error)) => return Err(error.into()),
            Err(_) => timed_out += 1,
        }
    }

    let stats = service.names.stats();
    println!("{found} found, {unknown} unknown, {timed_out} timed out");
    println!("{} queries, of which {} were cancelled", stats.loads(), stats.load_failures());
    Ok(())
}
