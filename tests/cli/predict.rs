use super::*;

#[test]
fn every_kind_of_policy_is_predicted_as_it_replays() {
    let trace = zipf(20_000, 100_000);
    let policies = "lru,fifo,random,q-lru:0.3,k-lru:3,k-random:2,k-lru:2:window=0.1:history=2";
    let flags = format!("--capacity 0,1000,1000000000000 --policy {policies}");
    let predicted = json(&format!("predict --trace - {flags}"), &trace);
    let replayed = json(&format!("replay - {flags}"), &trace);
    assert_eq!(predicted.len(), 21);
    for (model, real) in predicted.iter().zip(&replayed) {
        assert_eq!((&model["policy"], &model["capacity"]), (&real["policy"], &real["capacity"]));
        let error = number(model, "hit_ratio") - number(real, "hit_ratio");
        assert!(error.abs() < 0.01, "{model} against {real}");
    }
}

#[test]
fn a_policy_that_tunes_gets_its_best_candidate() {
    let trace = zipf(20_000, 100_000);
    let predict =
        |policy| json(&format!("predict --trace - --capacity 500 --policy {policy}"), &trace);
    let rows = predict("lru,auto,auto:k,auto:q");
    for (row, kind) in rows[1..].iter().zip(["window=", "k-lru:", "q-lru:"]) {
        let setting = row["setting"].as_str().unwrap();
        assert!(setting.contains(kind), "{row}");
        assert!(number(row, "hit_ratio") > number(&rows[0], "hit_ratio") + 0.02, "{row}");
        assert_eq!(row["hit_ratio"], predict(setting)[0]["hit_ratio"]);
    }
}

#[test]
fn flags_that_do_not_apply_are_refused() {
    for (args, words) in [
        ("--trace keys.txt --capacity 9 --policy lfu", ["lfu", "k-lru:K"]),
        ("--trace keys.txt --capacity 9 --zipf 1 --catalogue 9", ["--trace", "--zipf"]),
        ("--trace keys.txt --capacity 9 --hyper 10", ["--trace", "--hyper"]),
        ("--trace keys.txt --capacity 9 --simulate", ["--trace", "--simulate"]),
        ("--trace keys.txt --target-hit-ratio 0.5", ["--trace", "--target-hit-ratio"]),
        ("--zipf 1 --catalogue 9 --capacity 9 --weighted", ["--weighted", "--zipf"]),
        ("--capacity 9", ["--trace", "--zipf"]),
        ("--trace - --capacity 9", ["empty", "one key a line"]),
    ] {
        refused(&mut command(&format!("predict {args}")), "", &words);
    }
}
