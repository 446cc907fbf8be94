//! `generate`, `predict`, `network` and `figures`, as a user runs them.

use std::fs;
use std::path::Path;
use std::process::Command;

use checache::trace::topology::Topology;
use serde_json::Value;

use super::assert_near;
use super::errors::refused;

const TIERS: &str = r#"
[[cache]]
name = "edge\u001b[2J"
arrivals = 1
routes = { shield = 1 }

[[cache]]
name = "shield"
capacity = 400
"#;

/// Standard output, or standard error if the command fails.
fn run_in(directory: &Path, line: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_checache"));
    let output = command.args(line.split(' ')).current_dir(directory).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn run(line: &str) -> Result<String, String> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("tiers.toml"), TIERS).unwrap();
    run_in(directory.path(), line)
}

fn objects(line: &str) -> Vec<Value> {
    let out = run(&format!("{line} --zipf 0.8 --catalogue 10000 --json")).unwrap();
    out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
fn assert_simulated(object: &Value, field: &str) {
    let [model, simulated] =
        [field, &format!("simulated_{field}")].map(|f| object[f].as_f64().unwrap());
    assert!(model != simulated);
    assert_near(model, simulated, 0.01, object);
}

#[test]
fn generate_repeats_itself_for_one_seed() {
    let keys = |seed| {
        run(&format!("generate --zipf 1 --catalogue 50 --hyper 4 --requests 99 --seed {seed}"))
    };
    assert_eq!(keys(1).unwrap().lines().count(), 99);
    assert_eq!(keys(1), keys(1));
    assert_ne!(keys(1), keys(2));
}

#[test]
fn predict_answers_for_each_policy_and_capacity() {
    let rows = objects(
        "predict --hyper 10 --policy lfu,k-lru:2 --capacity 100,300 --simulate --requests 300000",
    );
    let cases: Vec<_> =
        rows.iter().map(|row| format!("{} {}", row["policy"], row["capacity"])).collect();
    assert_eq!(cases, [r#""lfu" 100"#, r#""lfu" 300"#, r#""k-lru:2" 100"#, r#""k-lru:2" 300"#]);
    rows.iter().for_each(|row| assert_simulated(row, "hit_ratio"));
    assert_eq!(rows[3]["characteristic_times"].as_array().unwrap().len(), 2);
    let table = run("predict --zipf 0 --catalogue 1000 --target-hit-ratio 0.2495").unwrap();
    assert_eq!(
        table.lines().nth(1).unwrap().split_whitespace().collect::<Vec<_>>(),
        ["lru", "250", "25.00%", "288"]
    );
}

#[test]
fn network_reports_each_cache_and_the_total() {
    let rows = objects(
        "network --topology tiers.toml --capacity 100 --replication lce,lcd --simulate --requests 300000",
    );
    assert_eq!(rows.len(), 2);
    for row in &rows {
        assert_simulated(row, "hit_ratio");
        assert_simulated(row, "first_cache_hit_ratio");
        assert_simulated(&row["caches"][1], "hit_ratio");
        assert_eq!([&row["caches"][0]["capacity"], &row["caches"][1]["capacity"]], [100, 400]);
    }
    let poisson = objects("network --topology tiers.toml --capacity 100 --poisson");
    assert!(poisson[0]["hit_ratio"].as_f64() > rows[0]["hit_ratio"].as_f64());
    let table = |topology| {
        run(&format!("network --zipf 1 --catalogue 999 --capacity 9 --topology {topology}"))
            .unwrap()
    };
    assert!(table("tree:4x3").contains(" 16 to 19 "));
    assert!(table("tiers.toml").contains(r"edge\u{1b}[2J"));
}

#[test]
fn bad_flags_are_named() {
    for (line, words) in [
        ("predict --capacity 1 --pareto 1", "above 1"),
        ("predict --capacity 1 --hyper nan", "not NaN"),
        ("predict --capacity 1 --policy auto", "fixed ones"),
        ("predict --capacity 1 --simulate --requests 0", "number of requests"),
        ("network --capacity 1 --topology tree:4", "tree:FANxLEVELS"),
        ("network --capacity 1 --topology star:4", "or a readable file"),
        ("network --topology chain:2", "needs a capacity"),
        ("network --topology tiers.toml", "has no capacity"),
    ] {
        let message = run(&format!("{line} --zipf 1 --catalogue 10")).unwrap_err();
        assert!(message.contains(words), "{line}: {message}");
    }
}

#[test]
fn a_bad_topology_file_names_the_cache() {
    let edited = |from, to| Topology::from_toml(&TIERS.replace(from, to), Some(1));
    refused(edited("shield = 1", "shield = 1.5"), "routes must be at most 1");
    refused(edited("shield = 1", "sheild = 1"), "\"sheild\", which names no other cache");
    refused(edited("capacity = 400", "arrivals = nan"), "cache \"shield\": an arrival rate");
    refused(edited("capacity", "size"), "unknown field `size`");
    refused(edited(r"edge\u001b[2J", "shield"), "two caches are named");
}

#[test]
fn figures_draws_every_experiment() {
    let directory = tempfile::tempdir().unwrap();
    let out =
        run_in(directory.path(), "figures --out plots --catalogue 10000 --requests 4000").unwrap();
    assert_eq!(out.lines().count(), 11);
    for path in out.lines() {
        let svg = fs::read_to_string(directory.path().join(path)).unwrap();
        assert!(svg.contains("<polyline") && !svg.contains("NaN"), "{path}");
        assert_eq!(svg.contains("<circle"), !path.contains("tree"), "{path}");
    }
}
