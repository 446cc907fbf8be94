//! The ways that services use a cache, as a ratio to quick_cache in the same rounds.
//!
//! `cargo bench --bench services [-- --only TEXT] [--heats N] [--no-others | --no-moka] [--plot FILE]`

#[path = "../common/mod.rs"]
mod common;
mod first_table;

use std::cell::LazyCell;
use std::convert::Infallible;
use std::error::Error;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use common::peers::{Foyer, Key, Moka, Ours, Peer, Quick, Scc, scc, scc_put};
use common::race::{Laps, REQUESTS, Runner, print_head, print_means, print_row};
use common::race::{race, runner, warm};
use common::{has_flag, option, plot, zipf};

const NAMES: [&str; 5] = ["checache", "quick_cache", "moka", "scc", "foyer"];
const CAPACITY: u64 = 80_000;
const MILLION: u64 = 1_000_000;
const HEAVIEST: u64 = 4096;
/// Long enough that nothing expires, and short enough that entries do all the time.
const LONG_LIFE: Duration = Duration::from_secs(600);
const SHORT_LIFE: Duration = Duration::from_millis(50);
const TASKS: usize = 64;

/// The keys that every cache is first given, and the requests.
type Traffic<K> = LazyCell<(Vec<K>, Vec<K>)>;

/// Makes each cache of [`NAMES`] that has the call, with that call.
type Makers<K> = [Option<Box<dyn Fn() -> Runner<'static, K>>>; NAMES.len()];

macro_rules! maker {
    ($runner:expr) => {
        Some(Box::new(move || $runner))
    };
}

fn each<K: Key>(call: impl Fn(&K) -> bool + Sync + 'static) -> Runner<'static, K> {
    Box::new(move |keys| keys.iter().filter(|key| call(key)).count())
}

/// `call` runs the loader that it is given on a miss.
fn loading<K: Key>(call: impl Fn(&K, &mut bool) -> u64 + Sync + 'static) -> Runner<'static, K> {
    each(move |key| {
        let mut hit = true;
        black_box(call(key, &mut hit));
        hit
    })
}

fn load(hit: &mut bool) -> u64 {
    *hit = false;
    1
}

fn loaders<K: Key>() -> Makers<K> {
    let loader = |hit: &mut bool| Ok::<_, Infallible>(load(hit));
    [
        maker!({
            let cache = Ours::<K>::new(CAPACITY);
            loading(move |key, hit| cache.try_get_or_insert_by_ref(key, || loader(hit)).unwrap())
        }),
        maker!({
            let cache = Quick::<K>::new(CAPACITY as usize);
            loading(move |key, hit| cache.get_or_insert_with(key, || loader(hit)).unwrap())
        }),
        maker!({
            let cache = Moka::<K>::new(CAPACITY);
            loading(move |key, hit| cache.get_with_by_ref(key, || load(hit)))
        }),
        // Its loader runs under a bucket's lock.
        maker!({
            let cache = scc::<K, u64>(CAPACITY);
            loading(move |key: &K, hit| match cache.get_sync(key) {
                Some(entry) => *entry.get(),
                None => *cache.entry_sync(key.clone()).or_put_with(|| load(hit)).1.get(),
            })
        }),
        None,
    ]
}

/// As [`loaders`], but checache is given the key.
fn owning_loaders() -> Makers<u64> {
    let mut makers = loaders();
    makers[0] = maker!({
        let cache = Ours::new(CAPACITY);
        loading(move |&key, hit| cache.get_or_insert_with(key, || load(hit)))
    });
    makers
}

/// Shares the keys out among tasks on two workers. `serve` returns the hits of a task's keys.
fn on_tokio<C: Send + Sync + 'static, F: Future<Output = usize> + Send + 'static>(
    cache: C,
    serve: fn(Arc<C>, Vec<u64>) -> F,
) -> Runner<'static, u64> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build();
    let (runtime, cache) = (runtime.expect("tokio starts"), Arc::new(cache));
    Box::new(move |keys| {
        let parts = keys.chunks(keys.len().div_ceil(TASKS).max(1));
        let tasks: Vec<_> =
            parts.map(|part| runtime.spawn(serve(Arc::clone(&cache), part.to_vec()))).collect();
        tasks.into_iter().map(|task| runtime.block_on(task).expect("no panic")).sum()
    })
}

macro_rules! tasks {
    ($new:expr, |$cache:ident, $key:ident, $hit:ident| $call:expr) => {
        maker!({
            on_tokio($new, |$cache, keys| async move {
                let mut hits = 0;
                for $key in keys {
                    let $hit = &mut true;
                    black_box($call);
                    hits += usize::from(*$hit);
                }
                hits
            })
        })
    };
}

fn async_loaders() -> Makers<u64> {
    [
        tasks!(Ours::new(CAPACITY), |cache, key, hit| {
            cache.get_or_insert_with_async(key, async { load(hit) }).await
        }),
        tasks!(Quick::new(CAPACITY as usize), |cache, key, hit| {
            cache.get_or_insert_async(&key, async { Ok::<_, Infallible>(load(hit)) }).await.unwrap()
        }),
        tasks!(moka::future::Cache::new(CAPACITY), |cache, key, hit| {
            cache.get_with(key, async { load(hit) }).await
        }),
        tasks!(scc(CAPACITY), |cache, key, hit| {
            *cache.entry_async(key).await.or_put_with(|| load(hit)).1.get()
        }),
        None,
    ]
}

fn weight(key: &u64) -> u64 {
    1 + (key >> 20) % HEAVIEST
}

#[derive(Clone)]
struct Weighter;

impl quick_cache::Weighter<u64, u64> for Weighter {
    fn weight(&self, key: &u64, _: &u64) -> u64 {
        weight(key)
    }
}

fn weights() -> Makers<u64> {
    const TOTAL: u64 = CAPACITY * HEAVIEST / 2;
    [
        maker!(runner(
            Ours::builder().capacity(TOTAL).weigher(|key, _| weight(key)).build().unwrap()
        )),
        maker!({
            let cache = quick_cache::sync::Cache::with_weighter(CAPACITY as usize, TOTAL, Weighter);
            each(move |&key| {
                black_box(cache.get(&key)).or_else(|| (cache.insert(key, 1), None).1).is_some()
            })
        }),
        maker!(runner(
            Moka::builder().max_capacity(TOTAL).weigher(|key, _| weight(key) as u32).build()
        )),
        None,
        maker!({
            let builder = Foyer::<u64>::builder(TOTAL as usize);
            runner::<u64>(builder.with_weighter(|key, _| weight(key) as usize).build() as Foyer<_>)
        }),
    ]
}

/// Makes every cache with this capacity, and the call that `$serve` gives it.
macro_rules! all {
    ($serve:ident, $capacity:expr) => {
        [
            maker!($serve(Ours::with_capacity($capacity))),
            maker!($serve(Quick::with_capacity($capacity))),
            maker!($serve(Moka::with_capacity($capacity))),
            maker!($serve(<Scc<_> as Peer<_>>::with_capacity($capacity))),
            maker!($serve(Foyer::with_capacity($capacity))),
        ]
    };
}

fn overwrites() -> Makers<u64> {
    fn overwrite(cache: impl Peer<u64> + 'static) -> Runner<'static, u64> {
        each(move |&key| (cache.store(key, key), true).1)
    }
    all!(overwrite, CAPACITY)
}

type Dated = (u64, Instant);

/// A cache with no expiry keeps a deadline beside each value.
fn dated<C: Sync + 'static>(
    cache: C,
    life: Duration,
    get: impl Fn(&C, &u64) -> Option<Dated> + Sync + 'static,
    insert: impl Fn(&C, u64, Dated) + Sync + 'static,
) -> Runner<'static, u64> {
    each(move |&key| {
        let hit = black_box(get(&cache, &key)).is_some_and(|(_, due)| Instant::now() < due);
        if !hit {
            insert(&cache, key, (1, Instant::now() + life));
        }
        hit
    })
}

fn expiring(life: Duration) -> Makers<u64> {
    type Quick = quick_cache::sync::Cache<u64, Dated>;
    [
        maker!(runner(Ours::builder().capacity(CAPACITY).time_to_live(life).build().unwrap())),
        maker!(dated(Quick::new(CAPACITY as usize), life, Quick::get, Quick::insert)),
        maker!(runner(Moka::builder().max_capacity(CAPACITY).time_to_live(life).build())),
        maker!(dated(scc(CAPACITY), life, |it, key| it.get_sync(key).map(|it| *it.get()), scc_put)),
        maker!(dated(
            Foyer::builder(CAPACITY as usize).build(),
            life,
            |it: &Foyer<u64, Dated>, key| it.get(key).map(|it| *it.value()),
            |it, key, value| _ = it.insert(key, value),
        )),
    ]
}

/// Gets, and inserts on a miss.
fn plain(capacity: u64) -> Makers<u64> {
    all!(runner, capacity)
}

fn heats() -> usize {
    option("--heats").map_or(5, |text| text.parse().expect("a number of heats"))
}

/// Whether the peers other than quick_cache run.
fn with_others() -> bool {
    !has_flag("--no-others") && !has_flag("--no-moka")
}

fn is_wanted(label: &str) -> bool {
    option("--only").is_none_or(|only| only.split('|').any(|it| label.contains(it)))
}

fn threads_label(name: &str, threads: usize) -> String {
    format!("{name}, {threads} thread{}", if threads == 1 { "" } else { "s" })
}

/// Each cell's label, and each cache's ratio.
#[derive(Default)]
struct Table(Vec<(String, Vec<f64>)>);

impl Table {
    /// Prints a row for each number of threads.
    fn add<K: Key>(
        &mut self,
        (name, threads): (&str, &[usize]),
        makers: Makers<K>,
        traffic: &Traffic<K>,
    ) {
        for &threads in threads {
            let label = if name.contains("tokio") {
                format!("{name}, 2 workers")
            } else {
                threads_label(name, threads)
            };
            if !is_wanted(&label) {
                continue;
            }
            let (held, keys) = &**traffic;
            let heat = |caches: usize| {
                let runners: Vec<_> =
                    makers[..caches].iter().flatten().map(|make| make()).collect();
                runners.iter().for_each(|runner| _ = (runner(held), warm(runner, keys, threads)));
                race(&runners, keys, threads)
            };
            // The other peers take most of the time, so they run in the first heat only.
            let mut first = heat(if with_others() { NAMES.len() } else { 2 }).into_iter();
            let mut laps: [Laps; _] = makers
                .each_ref()
                .map(|it| it.as_ref().and_then(|_| first.next()).unwrap_or_default());
            for _ in 1..heats() {
                laps.iter_mut().zip(heat(2)).for_each(|(all, heat)| all.extend(heat));
            }
            let ratios = print_row(&label, &laps);
            self.0.push((label, ratios));
        }
    }
}

fn all_held(exponent: f64, keys: u64) -> (Vec<u64>, Vec<u64>) {
    ((1..=keys).map(common::scatter).collect(), zipf(exponent, keys, REQUESTS))
}

fn main() -> Result<(), Box<dyn Error>> {
    first_table::print(with_others());
    print_head(&NAMES);
    let (mut table, both) = (Table::default(), &[1, 2][..]);
    let usual = &Traffic::new(|| (Vec::new(), zipf(0.95, 900_000, REQUESTS)));
    let fitting = &Traffic::new(|| all_held(0.95, CAPACITY * 3 / 4));
    table.add(("Loaders", both), owning_loaders(), usual);
    table.add(("Weights", both), weights(), usual);
    table.add(("Overwrites", both), overwrites(), fitting);
    table.add(("Time to live, all hits", both), expiring(LONG_LIFE), fitting);
    table.add(("Time to live, misses", both), expiring(LONG_LIFE), usual);
    table.add(("Time to live, expiring", both), expiring(SHORT_LIFE), usual);
    let small = &Traffic::new(|| (Vec::new(), zipf(0.95, 5000, REQUESTS)));
    table.add(("500 entries", both), plain(500), small);
    let large = &Traffic::new(|| all_held(0.8, MILLION));
    table.add(("Reads of a million", both), plain(MILLION + MILLION / 8), large);
    table.add(("Async loaders on tokio", &[1]), async_loaders(), usual);
    let text = &Traffic::new(|| {
        let keys = zipf(0.95, 900_000, REQUESTS).into_iter();
        (Vec::new(), keys.map(|key| format!("user/{key:016x}")).collect())
    });
    table.add(("Loaders, `String` keys", both), loaders::<String>(), text);
    table.add(("Loaders", &[32]), owning_loaders(), usual);

    print_means(&table.0, NAMES.len());
    plot::draw("speed as a multiple of quick_cache's", &NAMES, &table.0)
}
