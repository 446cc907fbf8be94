//! Pools, loaders that may find nothing, refreshes that are spawned, and the steady state.

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::time::Duration;

use checache::{
    Advice, BuildError, Builder, Cache, Engine, EngineBuilder, EntryInfo, ManualClock, Objective,
    PolicyError, Pool, Prediction, Setting, SteadyState,
};

use crate::support::{block_on, skewed};

type Numbers = Cache<u64, u64>;
const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn signatures() {
    typed! {
        fn(u64) -> Pool = Pool::new;
        fn(&Pool) -> u64 = Pool::capacity, Pool::weight;
        fn(&Pool, u64) = Pool::set_capacity;
        fn(Builder<u64, u64>, &Pool) -> Builder<u64, u64> = Builder::pool;
        fn(Builder<u64, u64>, u64) -> Builder<u64, u64> = Builder::min_capacity;
        fn(EngineBuilder<u64>, &Pool) -> EngineBuilder<u64> = EngineBuilder::pool;
        fn(EngineBuilder<u64>, u64) -> EngineBuilder<u64> = EngineBuilder::min_capacity;
        fn(&Engine<u64>) -> Vec<(u64, u64)> = Engine::take_victims;
        fn(&Cache<String, u64>, &str) -> Option<EntryInfo> = Cache::peek_info::<str>;
        fn(&EntryInfo) -> u64 = EntryInfo::weight;
        fn(&EntryInfo) -> Option<Duration> = EntryInfo::time_left;
        fn(Setting, f64) -> Result<Setting, PolicyError> = Setting::with_count_timers;
        fn(&Setting) -> Option<f64> = Setting::count_factor;
        fn(&Advice) -> Option<SteadyState> = Advice::steady_state;
        fn(&SteadyState) -> Option<Prediction> = SteadyState::current;
        fn(&SteadyState) -> Prediction = SteadyState::best_k, SteadyState::best_q;
    }
    implement!([Pool]: Clone + Debug + Display + Send + Sync + UnwindSafe + RefUnwindSafe);
    implement!([EntryInfo]: Copy + Debug + Eq + Send + Sync);
    implement!([SteadyState]: Copy + Debug + Display + PartialEq + Send + Sync);
}

#[test]
fn loaders_that_may_find_nothing() {
    fn is_send<T: Send>(future: T) -> T {
        future
    }
    let cache = Numbers::new(10);
    assert_eq!(cache.get_or_insert_optional(1, || None), None);
    assert_eq!(cache.try_get_or_insert_optional(1, || Err("down")), Err("down"));
    assert_eq!(cache.try_get_or_insert_optional(1, || Ok::<_, ()>(Some(7))), Ok(Some(7)));
    let found = is_send(cache.get_or_insert_optional_async(2, async { Some(8) }));
    assert_eq!(block_on(found), Some(8));
    let failed = is_send(cache.try_get_or_insert_optional_async(3, async { Err("down") }));
    assert_eq!((block_on(failed), cache.len()), (Err("down"), 2));
}

#[test]
fn refreshes_that_are_spawned() {
    let clock = ManualClock::new();
    let builder = Cache::builder().capacity(10).refresh_after(MINUTE).time_to_live(5 * MINUTE);
    let cache: Numbers = builder.clock(&clock).build().unwrap();
    // The error need not be `Send`, and comes back as it is.
    let error = std::rc::Rc::new(());
    let failed = cache.try_get_or_insert_spawning(1, || Err(std::rc::Rc::new(())), drop);
    assert_eq!(failed, Err(error));

    cache.insert(1, 7);
    clock.advance(MINUTE);
    let run = |job: Box<dyn FnOnce() + Send>| job();
    assert_eq!(cache.try_get_or_insert_spawning(1, || Ok::<_, ()>(Some(8)), run), Ok(Some(7)));

    clock.advance(MINUTE);
    let mut jobs: Vec<Pin<Box<dyn Future<Output = ()> + Send>>> = Vec::new();
    let loader = async { Ok::<_, ()>(Some(9)) };
    let call = cache.try_get_or_insert_spawning_async(1, loader, |job| jobs.push(job));
    assert_eq!(block_on(call), Ok(Some(8)));
    block_on(jobs.pop().unwrap());
    let info = cache.peek_info(&1).unwrap();
    assert_eq!((cache.get(&1), info.weight(), info.time_left()), (Some(9), 1, Some(5 * MINUTE)));
}

#[test]
fn a_pool_is_shared_by_caches_and_engines() {
    let pool = Pool::new(100);
    let member = || Cache::builder().pool(&pool).weigher(|_: &u64, _: &u64| 1);
    let cache = member().min_capacity(30).name("released").build().unwrap();
    let engine = Engine::<u64>::builder().pool(&pool).min_capacity(10).build().unwrap();
    (0..100).for_each(|key| _ = engine.offer(key, 1));
    (0..30).for_each(|key| _ = cache.insert(key, key));
    assert_eq!((cache.len(), pool.capacity()), (30, 100));
    assert!(pool.weight() <= 100 && !engine.take_victims().is_empty());
    assert!(pool.to_string().contains("released"));
    pool.set_capacity(50);
    assert!(pool.weight() <= 50);

    let error = |builder: Builder<u64, u64>| builder.build().unwrap_err();
    assert!(matches!(error(Cache::builder().capacity(9).min_capacity(1)), BuildError::NoPool));
    let inverted = member().capacity(1).min_capacity(2);
    assert!(matches!(error(inverted), BuildError::FloorOverCeiling(2, 1)));
    assert!(matches!(error(member().min_capacity(45)), BuildError::Floors(45, 10)));
    assert!(matches!(error(Cache::builder().pool(&pool)), BuildError::MixedWeights));
    assert!(matches!(error(member().objective(Objective::LoadTime)), BuildError::MixedCosts));
}

#[test]
fn timers_by_count_are_parsed_and_printed() {
    let text = "k-lru:2:window=0.08:history=3:timely:by-count=8";
    let setting = text.parse::<checache::Policy>().unwrap().setting().unwrap();
    assert_eq!((setting.count_factor(), setting.to_string().as_str()), (Some(8.0), text));
}

#[test]
fn every_new_series_is_visited() {
    let pool = Pool::new(500);
    let cache: Numbers = Cache::builder().pool(&pool).name("released").seed(1).build().unwrap();
    skewed().for_each(|key| _ = cache.get_or_insert_with(key, || key));
    cache.maintain();
    assert!(cache.advice().steady_state().is_some());
    let mut found = Vec::new();
    cache.visit_series(|it| found.push((it.name().to_owned(), it.is_counter(), it.labels())));
    for (name, label, values) in [
        ("pool_capacity", "", &[""][..]),
        ("pool_share_ratio", "", &[""]),
        ("pool_target_ratio", "", &[""]),
        ("pool_marginal_saving", "", &[""]),
        ("steady_state_hit_ratio", "choice", &["current", "best_k", "best_q"]),
        ("steady_state_k", "", &[""]),
        ("steady_state_q", "", &[""]),
        ("setting_count_factor", "role", &["current", "recommended"]),
    ] {
        for value in values {
            let mut labels = vec![("cache", "released".to_owned()), (label, value.to_string())];
            labels.retain(|label| !label.0.is_empty());
            let series = (format!("checache_{name}"), false, labels);
            assert!(found.contains(&series), "no {series:?}");
        }
    }
}
