//! The new flags, formats and JSON fields.

use std::process::Command;

use serde_json::{Value, json};

/// Runs a command on a file with this text.
#[track_caller]
fn run(text: &str, args: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("input"), text).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_checache"));
    let output = command.args(args.split(' ')).current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_has(text: &str, args: &str, fields: Value) -> Value {
    let lines = run(text, &format!("{args} --json"));
    let object: Value = serde_json::from_str(lines.lines().next().unwrap()).unwrap();
    for (name, value) in fields.as_object().unwrap() {
        assert_eq!(object.get(name), Some(value), "{name} in {object}");
    }
    object
}

const TABLE: &str = "t,op,site,k,size\n0,read,x,/a,10\n2,write,x,/b,10\n10,read,y,/a,10\n";
const COLUMNS: &str = "--key-column k --time-column t --time-unit s --method-column op";

#[test]
fn flags_for_reading() {
    let counts =
        json!({"requests": 2, "rows_ignored": 1, "method_column": "op", "time_column": "t"});
    let summary = assert_has(TABLE, &format!("keys input {COLUMNS} --reads read"), counts);
    for field in ["key", "count_column", "notes", "left_out"] {
        assert!(summary.get(field).is_some(), "{field}");
    }
    assert_has(TABLE, "keys input --key-column k --all-rows --keep-order", json!({"requests": 3}));
    for command in ["replay", "advise", "predict --trace"] {
        let flags = "--reads read --capacity 100 --weighted --objective bytes";
        for (host, hits) in [("--no-host", 0.5), ("--host-column site", 0.0)] {
            let args = format!("{command} input {COLUMNS} {flags} {host}");
            assert_has(TABLE, &args, json!({"byte_hit_ratio": hits}));
        }
    }
    let args = "keys input --log-format $host|$request_uri";
    assert_has("x|/a\nx|/b\n", args, json!({"requests": 2}));
    let hashes = run("a\nb\n", "keys input --print --hashes");
    assert_eq!(hashes.lines().filter(|line| line.parse::<u64>().is_ok()).count(), 2);
}

#[test]
fn times() {
    let flags = format!("input {COLUMNS} --reads read --no-host --capacity 100");
    for (life, hits) in [("5", 0.0), ("500ms", 0.0), ("2h", 0.5)] {
        for command in ["replay", "advise"] {
            assert_has(
                TABLE,
                &format!("{command} {flags} --ttl {life}"),
                json!({"hit_ratio": hits}),
            );
        }
    }
    let fields = json!({"requests_per_second": 0.2, "lru_byte_hit_ratio": 0.5});
    assert_has(TABLE, &format!("advise {flags} --weighted"), fields);
    let rows: String = (0..5000).map(|at| format!("{at},{}\n", at * at % 499)).collect();
    let args =
        "advise input --no-header --key-column 2 --time-column 1 --time-unit s --capacity 50";
    assert!(assert_has(&rows, args, json!({}))["characteristic_seconds"].is_number());
}

#[test]
fn every_format_by_every_name() {
    let names = "w3c iis cloudfront aws-alb alb elb aws-s3 s3 haproxy squid envoy istio \
                 redis-monitor redis logfmt ltsv";
    for name in names.split(' ') {
        // The value is checked before help is given.
        assert!(run("", &format!("keys --format {name} --help")).contains("Usage"));
    }
    assert_has("key=a\nkey=b\n", "keys input --format logfmt", json!({"format": "logfmt"}));
}
