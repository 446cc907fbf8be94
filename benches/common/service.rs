//! The cache that services run: `String` keys, shared bytes that are weighed, a time to live and async loaders.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_lite::future::block_on;

use super::race::Runner;

pub const NAMES: [&str; 4] = ["checache", "quick_cache", "moka", "foyer"];
const LIFE: Duration = Duration::from_secs(600);
const EXPONENT: f64 = 0.95;

type Value = Arc<[u8]>;
/// A cache with no expiry keeps a deadline beside each value.
type Dated = (Value, Instant);

/// A key, and the length of its value.
pub struct Item {
    key: String,
    pub size: usize,
}

/// Zipf requests for keys whose values' lengths are even on a log scale.
pub struct Load {
    pub name: &'static str,
    keys: u64,
    sizes: [f64; 2],
    /// The capacity, as a part of the weight of all keys.
    part: f64,
}

pub const LOADS: [Load; 3] = [
    Load { name: "Small records", keys: 500_000, sizes: [32.0, 512.0], part: 0.1 },
    Load { name: "Blocks", keys: 100_000, sizes: [1024.0, 65_536.0], part: 0.1 },
    Load { name: "A set that fits", keys: 50_000, sizes: [32.0, 512.0], part: 1.5 },
];

pub struct Traffic {
    pub requests: Vec<&'static Item>,
    capacity: u64,
    /// How many entries of the mean weight fit.
    entries: usize,
}

impl Load {
    pub fn draw(&self, requests: usize) -> Traffic {
        let item = |rank| {
            let [least, most] = self.sizes;
            let size = least * (most / least).powf(fastrand::Rng::with_seed(rank).f64());
            let key = format!("tenant/{:016x}", super::scatter(rank));
            Item { key, size: (size as usize).next_multiple_of(8) }
        };
        let items = &*Vec::from_iter((1..=self.keys).map(item)).leak();
        let weight: usize = items.iter().map(|item| item.key.len() + item.size).sum();
        let ranks = super::zipf_ranks(EXPONENT, self.keys).take(requests);
        Traffic {
            requests: ranks.map(|rank| &items[rank as usize - 1]).collect(),
            capacity: (self.part * weight as f64) as u64,
            entries: (self.part * self.keys as f64) as usize,
        }
    }
}

/// One cache under test.
pub struct Subject {
    pub runner: Runner<'static, &'static Item>,
    /// What its loaders have fetched.
    pub missed_bytes: Arc<AtomicU64>,
    /// Gives the number of its entries, and their weight.
    pub contents: Box<dyn Fn() -> (u64, u64)>,
}

/// `request` makes one request, and sets its flag if it has to load.
fn subject<C: Send + Sync + 'static>(
    cache: C,
    request: impl AsyncFn(&C, &Item, &mut bool) -> Value + Sync + 'static,
    contents: fn(&C) -> (u64, u64),
) -> Subject {
    let (cache, missed_bytes) = (Arc::new(cache), Arc::new(AtomicU64::new(0)));
    let (served, counted) = (Arc::clone(&cache), Arc::clone(&missed_bytes));
    let runner = move |items: &[&'static Item]| {
        block_on(async {
            let (mut hits, mut bytes) = (0, 0);
            for item in items {
                let mut missed = false;
                black_box(request(&served, item, &mut missed).await);
                hits += usize::from(!missed);
                bytes += if missed { item.size as u64 } else { 0 };
            }
            counted.fetch_add(bytes, Relaxed);
            hits
        })
    };
    Subject { runner: Box::new(runner), missed_bytes, contents: Box::new(move || contents(&cache)) }
}

async fn load(item: &Item, missed: &mut bool) -> Result<Value, Infallible> {
    *missed = true;
    Ok(std::iter::repeat_n(1, item.size).collect())
}

fn weigh(key: &str, value: &Value) -> u64 {
    (key.len() + value.len()) as u64
}

fn ours(traffic: &Traffic) -> Subject {
    let builder = checache::Cache::builder().capacity(traffic.capacity).time_to_live(LIFE);
    let cache =
        builder.weigher(|key: &String, value| weigh(key, value)).build().expect("valid options");
    subject(
        cache,
        async |cache, item, missed| {
            cache
                .fetch_by_ref(item.key.as_str())
                .or_try_load_async(load(item, missed))
                .await
                .unwrap()
        },
        |cache| (cache.len() as u64, cache.weight()),
    )
}

#[derive(Clone)]
struct ByLength;

impl quick_cache::Weighter<String, Dated> for ByLength {
    fn weight(&self, key: &String, (value, _): &Dated) -> u64 {
        weigh(key, value)
    }
}

fn quick(traffic: &Traffic) -> Subject {
    subject(
        quick_cache::sync::Cache::with_weighter(traffic.entries, traffic.capacity, ByLength),
        async |cache, item, missed| loop {
            let dated =
                async { load(item, missed).await.map(|value| (value, Instant::now() + LIFE)) };
            let Ok((value, deadline)) = cache.get_or_insert_async(item.key.as_str(), dated).await;
            if *missed || Instant::now() < deadline {
                return value;
            }
            cache.remove(item.key.as_str());
        },
        |cache| (cache.len() as u64, cache.weight()),
    )
}

fn moka(traffic: &Traffic) -> Subject {
    let builder = moka::future::Cache::builder().max_capacity(traffic.capacity).time_to_live(LIFE);
    subject(
        builder.weigher(|key: &String, value| weigh(key, value) as u32).build(),
        async |cache, item, missed| {
            cache.try_get_with_by_ref(item.key.as_str(), load(item, missed)).await.unwrap()
        },
        |cache| {
            block_on(cache.run_pending_tasks());
            (cache.entry_count(), cache.weighted_size())
        },
    )
}

/// Its own loader spawns a task for each miss, so it gets and inserts instead.
fn foyer(traffic: &Traffic) -> Subject {
    let builder = foyer_memory::Cache::<String, Dated>::builder(traffic.capacity as usize);
    subject(
        builder.with_weighter(|key, (value, _)| weigh(key, value) as usize).build(),
        async |cache: &foyer_memory::Cache<String, Dated>, item, missed| {
            if let Some(entry) =
                cache.get(item.key.as_str()).filter(|it| Instant::now() < it.value().1)
            {
                return Arc::clone(&entry.value().0);
            }
            let Ok(value) = load(item, missed).await;
            cache.insert(item.key.clone(), (Arc::clone(&value), Instant::now() + LIFE));
            value
        },
        |cache| (cache.entries() as u64, cache.usage() as u64),
    )
}

/// Makes the caches of [`NAMES`].
pub const MAKERS: [fn(&Traffic) -> Subject; 4] = [ours, quick, moka, foyer];
