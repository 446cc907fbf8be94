//! Capacities with units, and settings with timers by count.

use std::process::Command;

use serde_json::Value;

/// The first JSON object that a command prints for a small trace with sizes.
#[track_caller]
fn first_object(args: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("input"), "key,size\n/a,10\n/b,10\n/a,10\n").unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_checache"));
    let output = command.args(args.split(' ')).arg("--json").current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_str(String::from_utf8(output.stdout).unwrap().lines().next().unwrap()).unwrap()
}

#[test]
fn a_capacity_may_have_a_unit() {
    for command in ["replay", "advise", "predict --trace"] {
        for (text, bytes) in [("500MB", 500_000_000_u64), ("2GiB", 2 << 30)] {
            let object = first_object(&format!("{command} input --weighted --capacity {text}"));
            assert_eq!(object["capacity"], bytes, "{command}");
        }
    }
}

#[test]
fn a_policy_may_have_timers_by_count() {
    let policy = "lru:history=3:by-count=2.5";
    let object = first_object(&format!("replay input --capacity 10 --policy {policy}"));
    assert_eq!(object["policy"], policy);
}
