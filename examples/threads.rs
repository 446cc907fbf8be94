//! A service whose worker threads share one cache in front of a slow store.
//!
//! `cargo run --release --example threads`

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use checache::Cache;

const WORKERS: u64 = 8;
const REQUESTS: u64 = 10_000;
const PAGES: f64 = 20_000.0;

struct Service {
    /// A lookup clones the value, so pages are behind an `Arc`.
    pages: Cache<String, Arc<[u8]>>,
    store_reads: AtomicU64,
}

impl Service {
    fn read_store(&self, path: &str) -> Result<Arc<[u8]>, String> {
        self.store_reads.fetch_add(1, Relaxed);
        thread::sleep(Duration::from_micros(100));
        let number = path.strip_prefix("/pages/").and_then(|number| number.parse::<usize>().ok());
        let number = number.ok_or_else(|| format!("{path} was not found"))?;
        Ok(vec![b'x'; 500 + number % 4000].into())
    }

    /// Workers that miss the same page wait for one read. An error is not cached.
    fn page(&self, path: &str) -> Result<Arc<[u8]>, String> {
        self.pages.try_get_or_insert_by_ref(path, || self.read_store(path))
    }

    /// Call it after the store has changed. A read that began earlier is not cached either.
    fn page_changed(&self, path: &str) {
        self.pages.remove(path);
    }

    fn work(&self, seed: u64) -> Result<(), String> {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..REQUESTS {
            let path = format!("/pages/{}", PAGES.powf(random.f64()) as u64);
            match random.u16(..500) {
                0 => self.page_changed(&path),
                _ => drop(self.page(&path)?),
            }
        }
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let pages = Cache::builder()
        .capacity(2 << 20)
        .weigher(|path: &String, page: &Arc<[u8]>| (path.len() + page.len()) as u64)
        .time_to_live(Duration::from_secs(300))
        .name("pages")
        .build()?;
    let service = &Service { pages, store_reads: AtomicU64::new(0) };

    thread::scope(|scope| {
        let workers = Vec::from_iter((0..WORKERS).map(|n| scope.spawn(move || service.work(n))));
        workers.into_iter().try_for_each(|worker| worker.join().expect("no worker panics"))
    })?;

    let stats = service.pages.stats();
    println!(
        "{} requests, {} reads of the store",
        stats.requests(),
        service.store_reads.load(Relaxed)
    );
    println!("{} pages in {} bytes, under {}", stats.entries(), stats.weight(), stats.setting());
    if let Some((predicted, achieved)) = stats.predicted_hit_ratio().zip(stats.achieved_hit_ratio())
    {
        println!("hit ratio: {predicted:.3} predicted, {achieved:.3} achieved");
    }
    Ok(())
}
