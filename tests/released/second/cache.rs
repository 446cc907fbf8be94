//! What the new calls do, and the new series.

use std::time::Duration;

use checache::{Admission, Cache, Entry, ManualClock, Objective, Setting};

use crate::support::{block_on, skewed};

#[test]
fn guards_bulk_loads_refresh_and_snapshots() {
    let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    let cache = Cache::builder().capacity(10).refresh_after(minute).clock(&clock).build().unwrap();
    let Entry::Vacant(guard) = cache.entry(1) else { panic!("it is empty") };
    assert!(cache.entry_timeout(2, minute).is_some());
    assert_eq!(guard.insert(10), 10);
    assert!(matches!(block_on(cache.entry_async(1)), Entry::Occupied(10)));
    assert_eq!(cache.get_or_insert_many([1, 2, 3], |_| [(2, 20)]), [(1, 10), (2, 20)].into());
    assert_eq!(*cache.try_get_or_insert_shared(3, || Err("down")).unwrap_err(), "down");
    clock.advance(minute);
    assert_eq!(cache.try_get_or_insert_with(1, || Err(())), Ok(10));
    assert_eq!((cache.get_or_insert_with(2, || 21), cache.stats().refreshes()), (21, 2));

    let other = Cache::new(10);
    assert_eq!((other.restore(cache.snapshot()), other.get(&2)), (2, Some(21)));
}

#[test]
fn pins_and_borrowed_keys() {
    let text = String::from("key");
    let cache = Cache::builder().capacity(1).pinned(|_, &it| it).build_scoped().unwrap();
    assert_eq!(cache.insert(text.as_str(), true), Admission::Stored);
    assert_eq!(cache.insert("other", false), Admission::AllPinned);
}

#[test]
fn spellings() {
    let setting: Setting = "k-lru:2:gamma=1.5:boost=2".parse().unwrap();
    assert_eq!((setting.is_timely(), setting.gamma(), setting.boost()), (false, 1.5, 2.0));
    assert!("k-lru:2:timely".parse::<Setting>().unwrap().is_timely());
    assert_eq!(setting.to_string().parse::<Setting>().unwrap(), setting);
    for (text, objective) in [
        ("requests", Objective::Requests),
        ("bytes", Objective::Bytes),
        ("load-time", Objective::LoadTime),
    ] {
        assert_eq!(
            (text.parse::<Objective>().unwrap(), &*objective.to_string()),
            (objective, text)
        );
    }
}

#[test]
fn every_series_is_visited() {
    const ROLES: &[&str] = &["current", "recommended"];
    let builder = Cache::builder().capacity(1000).name("released").seed(1);
    let cache = builder.weigher(|key: &u64, _| 1 + key % 3).build().unwrap();
    skewed().for_each(|key| _ = cache.get_or_insert_with(key, || key));
    cache.maintain();
    let mut found = Vec::new();
    cache.visit_series(|it| found.push((it.name().to_owned(), it.is_counter(), it.labels())));
    for (name, label, values) in [
        ("bytes_total", "result", &["hit", "miss"][..]),
        ("written_bytes_total", "", &[""]),
        ("refusals_total", "reason", &["all_pinned"]),
        ("load_time_saved_seconds", "", &[""]),
        ("refreshes_total", "", &[""]),
        ("what_if_hits_total", "scenario", &["lru", "half_capacity", "double_capacity"]),
        ("predicted_bytes_total", "", &[""]),
        ("predicted_hit_bytes_total", "", &[""]),
        ("achieved_hit_bytes_total", "", &[""]),
        ("setting_timely", "role", ROLES),
        ("setting_gamma", "role", ROLES),
        ("setting_boost", "role", ROLES),
    ] {
        for value in values {
            let mut labels = vec![("cache", "released".to_owned()), (label, value.to_string())];
            labels.retain(|label| !label.0.is_empty());
            let series = (format!("checache_{name}"), name.ends_with("_total"), labels);
            assert!(found.contains(&series), "no {series:?}");
        }
    }
}
