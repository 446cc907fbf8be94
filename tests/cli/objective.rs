//! Traces with sizes: both hit ratios, and the choice between them.

use super::*;

const BOTH: &[&str] = &["hit_ratio", "byte_hit_ratio"];

/// Zipf traffic for objects of 1 to 128 kB, but for the one that is `huge`.
fn sized(huge: Option<u64>) -> String {
    let row = |key: &str| match key.parse::<u64>().unwrap() {
        key if Some(key) == huge => format!("{key},69000000\n"),
        key => format!("{key},{}\n", 1000 << fastrand::Rng::with_seed(key).u32(..8)),
    };
    "key,size\n".to_owned() + &zipf(20_000, 60_000).lines().map(row).collect::<String>()
}

/// Checks a row's hit ratios against the real cache.
#[track_caller]
fn comes_true(row: &Value, objective: &str, trace: &str, fields: &[&str]) {
    let (capacity, policy) = (&row["capacity"], row["policy"].as_str().unwrap());
    let replayed = &json(
        &format!(
            "replay - --weighted --capacity {capacity} --policy {policy} --objective {objective}"
        ),
        trace,
    )[0];
    for field in fields {
        assert!(
            (number(row, field) - number(replayed, field)).abs() < 0.02,
            "{row} against {replayed}"
        );
    }
}

#[test]
fn each_objective_wins_in_its_own_unit() {
    let trace = sized(None);
    for command in ["advise -", "predict --policy auto --trace -", "replay -"] {
        let [requests, bytes] = ["requests", "bytes"].map(|objective| {
            let args = format!("{command} --weighted --capacity 20000000 --objective {objective}");
            json(&args, &trace).remove(0)
        });
        assert!(number(&requests, "hit_ratio") > number(&bytes, "hit_ratio") + 0.02, "{command}");
        assert!(
            number(&bytes, "byte_hit_ratio") > number(&requests, "byte_hit_ratio"),
            "{command}"
        );
        if command == "advise -" {
            comes_true(&requests, "requests", &trace, BOTH);
            comes_true(&bytes, "bytes", &trace, BOTH);
        }
    }
}

#[test]
fn one_huge_object_swings_no_advice() {
    for huge in [40, 3000] {
        let trace = sized(Some(huge));
        assert!(trace.contains("69000000"));
        json("advise - --weighted", &trace)
            .iter()
            .for_each(|row| comes_true(row, "balanced", &trace, &["hit_ratio"]));
    }
}

#[test]
fn a_target_and_the_report_follow_the_objective() {
    let (trace, page) = (sized(None), tempfile::NamedTempFile::new().unwrap());
    let args = "advise - --weighted --objective bytes --target-hit-ratio 0.5 --html";
    let row = objects(command(args).arg(page.path()), &trace).pop().unwrap();
    assert_eq!(row["byte_hit_ratio"], 0.5);
    comes_true(&row, "bytes", &trace, BOTH);
    let page = std::fs::read_to_string(page).unwrap();
    for words in ["50.00% of the bytes (", "advised, requests", "Objective::Bytes"] {
        assert!(page.contains(words), "no {words}");
    }
}

#[test]
fn bytes_need_sizes() {
    for start in ["advise", "replay", "predict --trace"] {
        let args = format!("{start} requests.csv --capacity 9");
        assert_eq!(json(&args, "")[0].get("byte_hit_ratio"), None);
        let empty = json(&format!("{start} - --capacity 9 --weighted"), "key,size\na,0\na,0\n");
        assert_eq!(empty[0].get("byte_hit_ratio"), Some(&Value::Null));
        refused(&mut command(&format!("{args} --objective bytes")), "", &["add --weighted"]);
        refused(&mut command(&format!("{args} --objective load-time")), "", &["requests or bytes"]);
    }
}
