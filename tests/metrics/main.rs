//! The metrics, as a Prometheus scrape shows them.
//!
//! A process has one global recorder, so the tests here use a recorder local to their thread, and
//! those in `global` each run in a process of their own.
#![cfg(all(feature = "prometheus", not(checache_loom)))]

mod global;
mod scrape;

use std::collections::BTreeSet;
use std::time::Duration;

use checache::{Cache, Cause};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use scrape::{Scrape, miss, named};

fn recorder() -> PrometheusRecorder {
    PrometheusBuilder::new().build_recorder()
}

fn render(recorder: &PrometheusRecorder, cache: &Cache<u64, u64>) -> String {
    metrics::with_local_recorder(recorder, || cache.stats());
    recorder.handle().render()
}

fn scrape(recorder: &PrometheusRecorder, cache: &Cache<u64, u64>) -> Scrape {
    Scrape::parse(&render(recorder, cache))
}

/// Skewed traffic, long enough for a prediction.
fn drive(cache: &Cache<u64, u64>) {
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..40_000 {
        let key = (random.f64().powi(4) * 5000.0) as u64;
        cache.get_or_insert_with(key, || key);
    }
}

#[test]
fn counts_made_before_the_recorder_are_published() {
    let cache = named("early");
    miss(&cache, 5000);
    cache.maintain();
    assert_eq!(scrape(&recorder(), &cache).misses("early"), Some(5000.0));
}

#[test]
fn each_recorder_gets_each_count_once() {
    let (cache, first, second) = (named("shared"), recorder(), recorder());
    for round in 1..=3 {
        miss(&cache, 10);
        for recorder in [&first, &second, &first] {
            assert_eq!(scrape(recorder, &cache).misses("shared"), Some(f64::from(10 * round)));
        }
    }
}

#[test]
fn a_series_that_timed_out_comes_back() {
    let builder = PrometheusBuilder::new();
    let recorder = builder
        .idle_timeout(metrics_util::MetricKindMask::ALL, Some(Duration::ZERO))
        .build_recorder();
    let cache = named("idle");
    miss(&cache, 3);
    assert_eq!(scrape(&recorder, &cache).misses("idle"), Some(3.0));
    global::eventually(|| Scrape::parse(&recorder.handle().render()).0.is_empty());

    miss(&cache, 2);
    let back = scrape(&recorder, &cache);
    assert_eq!((back.misses("idle"), back.get("capacity", &[])), (Some(2.0), Some(100.0)));
}

#[test]
fn a_rebuilt_cache_goes_on_counting() {
    let recorder = recorder();
    metrics::with_local_recorder(&recorder, || {
        let first = named("rebuilt");
        first.insert(1, 1);
        miss(&first, 50);
    });
    let dropped = Scrape::parse(&recorder.handle().render());
    assert_eq!((dropped.misses("rebuilt"), dropped.get("entries", &[])), (Some(50.0), Some(0.0)));

    let second = named("rebuilt");
    miss(&second, 7);
    assert_eq!(scrape(&recorder, &second).misses("rebuilt"), Some(57.0));
}

#[test]
fn any_name_stays_one_label_value() {
    let alphabet = ["", "a", "n", "\\", "\"", "\n", "\",x=\"", "} 1", "é"];
    let mut names = BTreeSet::new();
    for a in alphabet {
        for b in alphabet {
            names.extend(alphabet.map(|c| format!("{a}{b}{c}")));
        }
    }
    for name in names {
        let scrape = scrape(&recorder(), &named(&name));
        assert_eq!(scrape.misses(&name), Some(0.0), "{name:?}");
    }
}

#[test]
fn the_series_are_the_stats_and_the_advice() {
    let cache = named("full");
    cache.set_policy("k-lru:3".parse().unwrap());
    drive(&cache);
    assert_eq!(cache.try_get_or_insert_with(u64::MAX, || Err("down")), Err("down"));
    cache.remove(&0);
    let (scrape, stats, advice) = (scrape(&recorder(), &cache), cache.stats(), cache.advice());
    let check = |name, labels: &[(&str, &str)], value: f64| {
        assert_eq!(scrape.get(name, labels), Some(value), "{name} {labels:?}");
    };
    let busy = |name, labels: &[(&str, &str)], count: u64| {
        assert!(count > 0, "{name} was not exercised");
        check(name, labels, count as f64);
    };
    busy("requests_total", &[("result", "hit")], stats.hits());
    busy("requests_total", &[("result", "miss")], stats.misses());
    busy("admissions_total", &[], stats.admissions());
    busy("refusals_total", &[("reason", "not_qualified")], stats.refusals());
    busy("evictions_total", &[("cause", "capacity")], stats.evictions(Cause::Capacity));
    busy("evictions_total", &[("cause", "removed")], 1);
    busy("loads_total", &[], stats.loads());
    busy("load_failures_total", &[], 1);
    busy("entries", &[], 99);
    busy("weight", &[], 99);
    busy("capacity", &[], 100);
    busy("switches_total", &[], 1);
    busy("predicted_requests_total", &[], stats.predicted_requests());
    busy("predicted_hits_total", &[], stats.predicted_hits().round() as u64);
    busy("achieved_hits_total", &[], stats.achieved_hits());
    check("load_time_seconds", &[], stats.load_time().as_micros() as f64 / 1e6);
    check("predicted_hit_ratio", &[], stats.predicted_hit_ratio().unwrap());
    check("achieved_hit_ratio", &[], stats.achieved_hit_ratio().unwrap());
    check("predicting", &[], 1.0);
    check("tuning", &[], 0.0);

    let recommended = advice.recommended().unwrap();
    check("recommended_hit_ratio", &[], recommended.hit_ratio());
    for (role, setting) in [("current", stats.setting()), ("recommended", recommended.setting())] {
        check("setting_k", &[("role", role)], setting.k().into());
        check("setting_q", &[("role", role)], setting.q());
        check("setting_window", &[("role", role)], setting.window());
        check("setting_history", &[("role", role)], setting.history());
    }
    for candidate in advice.candidates() {
        let setting = candidate.setting().to_string();
        check("candidate_hit_ratio", &[("setting", &setting)], candidate.hit_ratio());
    }
    for scaled in advice.by_capacity() {
        let scale = (scaled.capacity() as f64 / 100.0).to_string();
        check("scaled_hit_ratio", &[("scale", &scale)], scaled.hit_ratio());
    }
    for (label, stage) in [("1", 1), ("2", 2), ("main", 3)] {
        let time = advice.characteristic_time(stage).unwrap();
        check("characteristic_time_requests", &[("stage", label)], time);
    }
}

#[test]
fn no_prediction_is_published_without_data() {
    let (recorder, cache) = (recorder(), named("cold"));
    miss(&cache, 3);
    let cold = scrape(&recorder, &cache);
    assert!(cold.0.iter().all(|(name, _, _)| !name.ends_with("hit_ratio")));
    assert_eq!(cold.get("predicting", &[]), Some(0.0));

    drive(&cache);
    assert_eq!(scrape(&recorder, &cache).get("predicting", &[]), Some(1.0));
    cache.clear();
    let cleared = scrape(&recorder, &cache);
    assert_eq!(cleared.get("predicting", &[]), Some(0.0));
    assert!(cleared.0.iter().all(|(_, _, value)| value.is_finite()));
}

#[test]
fn changes_of_policy_and_capacity_add_no_series() {
    let (recorder, cache) = (recorder(), named("bounded"));
    let mut series = BTreeSet::new();
    for (capacity, policy) in [(100, "k-lru:4"), (150, "q-lru:0.37"), (90, "fifo"), (70, "lru")] {
        cache.set_capacity(capacity);
        cache.set_policy(policy.parse().unwrap());
        drive(&cache);
        series.insert(scrape(&recorder, &cache).0.len());
    }
    assert_eq!(series.len(), 1, "{series:?}");
    let left_behind = [("stage", "2")];
    assert_eq!(
        scrape(&recorder, &cache).get("characteristic_time_requests", &left_behind),
        Some(0.0)
    );
}

#[test]
fn the_docs_list_every_metric_with_its_type() {
    let cache = Cache::builder().pool(&checache::Pool::new(100)).weigher(|_, _| 1).build().unwrap();
    drive(&cache);
    let text = render(&recorder(), &cache);
    let published: BTreeSet<_> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' ')).collect();
    let rows = include_str!("../../docs/metrics.md").lines().filter_map(|line| {
        let (name, rest) = line.strip_prefix("| `")?.split_once("` | ")?;
        name.starts_with("checache_").then_some((name, rest.split_once(' ')?.0))
    });
    assert_eq!(published, rows.collect());
    assert_eq!(text.matches("# HELP ").count(), published.len());
    assert!(published.iter().all(|(name, kind)| name.ends_with("_total") == (*kind == "counter")));
}

#[test]
fn the_docs_name_the_version_of_the_facade() {
    let manifest = include_str!("../../Cargo.toml");
    let (_, rest) = manifest.split_once("\nmetrics = { version = \"").unwrap();
    let (series, _) = rest.split_once('"').unwrap().0.rsplit_once('.').unwrap();
    assert!(include_str!("../../docs/metrics.md").contains(&format!("`metrics` {series}")));
}

#[test]
fn a_member_shows_its_standing_in_its_pool() {
    let (recorder, pool) = (recorder(), checache::Pool::new(800));
    let cache = Cache::builder().name("member").seed(1).pool(&pool).capacity(200).build().unwrap();
    drive(&cache);
    let scraped = scrape(&recorder, &cache);
    let [capacity, share, target, saving] =
        ["capacity", "share_ratio", "target_ratio", "marginal_saving"]
            .map(|name| scraped.get(&format!("pool_{name}"), &[]).unwrap());
    assert_eq!([capacity, share, target], [800.0, 0.25, 0.25]);
    // The 200th key of this traffic has this share of the requests.
    let marginal = (200.0_f64 / 5000.0).powf(0.25) / 4.0 / 200.0;
    assert!((0.7..1.4).contains(&(saving / marginal)), "{saving} for {marginal}");
}
