//! A service's cache on tokio: pages weighed in bytes, for several tenants, refreshed in the background and
//! served through an outage of the database.
//!
//! `cargo run --example tokio`

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use checache::Cache;
use tokio::task::JoinSet;
use tokio::time::sleep;

const TENANTS: u32 = 4;
const PAGES: u32 = 10;
/// Far shorter than a real service's, so that the example ends soon.
const REFRESH: Duration = Duration::from_millis(500);
const QUERY_TIME: Duration = Duration::from_millis(20);

#[derive(Clone, PartialEq, Eq, Hash)]
struct PageId {
    tenant: u32,
    path: String,
}

#[derive(Default)]
struct Database {
    is_down: AtomicBool,
    queries: AtomicU64,
}

impl Database {
    async fn page(self: Arc<Self>, id: PageId) -> io::Result<Option<Arc<[u8]>>> {
        self.queries.fetch_add(1, Relaxed);
        sleep(QUERY_TIME).await;
        if self.is_down.load(Relaxed) {
            return Err(io::Error::other("the database is down"));
        }
        Ok(Some(format!("<h1>{} of tenant {}</h1>", id.path, id.tenant).into_bytes().into()))
    }
}

#[derive(Clone)]
struct Service {
    pages: Cache<PageId, Arc<[u8]>>,
    database: Arc<Database>,
}

impl Service {
    /// The query runs once for all who miss the page, and they share its error. An old page is served at once,
    /// while a task of its own loads the new one.
    async fn page(&self, id: PageId) -> Result<Option<Arc<[u8]>>, Arc<io::Error>> {
        let query = Arc::clone(&self.database).page(id.clone());
        self.pages.fetch(id).spawner(tokio::spawn).or_try_find_async(query).await
    }

    /// Sends 25 requests for every page at once, and prints how they went.
    async fn serve_a_crowd(&self, when: &str) {
        let mut requests = JoinSet::new();
        for request in 0..25 * TENANTS * PAGES {
            let id = PageId {
                tenant: request % TENANTS,
                path: format!("/{}", request / TENANTS % PAGES),
            };
            let service = self.clone();
            requests.spawn(async move { service.page(id).await.is_ok() });
        }
        let answers = requests.join_all().await;
        let served = answers.iter().filter(|&&is_served| is_served).count();
        // Lets the refreshes end.
        sleep(2 * QUERY_TIME).await;
        let queries = self.database.queries.swap(0, Relaxed);
        println!("{when}: {served} served, {} failed, {queries} queries", answers.len() - served);
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let pages = Cache::builder()
        .capacity(64 << 20)
        .weigher(|id: &PageId, page: &Arc<[u8]>| (id.path.len() + page.len()) as u64)
        .group_by(|id| id.tenant)
        // A page is reloaded when it is old, and served for up to a minute while that fails.
        .refresh_after(REFRESH)
        .time_to_live(Duration::from_secs(60))
        .jitter(0.1)
        // A query that hangs then blocks its page for this long at most, as long as requests keep coming.
        .load_timeout(Duration::from_secs(5))
        .build()?;
    let service = Service { pages, database: Arc::default() };

    service.serve_a_crowd("Cold").await;
    service.serve_a_crowd("Warm").await;

    service.pages.remove_group(&1_u32);
    service.serve_a_crowd("After one tenant has published").await;

    sleep(REFRESH).await;
    service.database.is_down.store(true, Relaxed);
    service.serve_a_crowd("Old pages, in an outage").await;
    service.pages.remove_group(&1_u32);
    service.serve_a_crowd("With one tenant's pages gone").await;

    service.database.is_down.store(false, Relaxed);
    sleep(REFRESH).await;
    service.serve_a_crowd("After the outage").await;
    Ok(())
}
