use super::*;

#[test]
fn hits_are_those_of_the_policy() {
    // At the 4, LRU gives up the 2 and FIFO the 1.
    let rows = json("replay - --capacity 3,0 --policy lru,fifo", "1\n2\n3\n1\n4\n1\n");
    let seen: Vec<_> = rows
        .iter()
        .map(|row| (row["policy"].as_str().unwrap(), number(row, "capacity"), number(row, "hits")))
        .collect();
    assert_eq!(seen, [("lru", 3., 2.), ("lru", 0., 0.), ("fifo", 3., 1.), ("fifo", 0., 0.)]);
    assert_eq!(rows[0]["requests"], 6);
    assert_eq!(rows[0]["hit_ratio"], 2.0 / 6.0);
    assert_eq!(rows[0]["predicted_requests"], 0);
    assert_eq!(rows[0].get("predicted_hit_ratio"), Some(&Value::Null));
    assert_eq!(rows[0].get("byte_hit_ratio"), None);
}

#[test]
fn auto_switches_and_its_prediction_comes_true() {
    let rows = json("replay - --capacity 500 --policy auto,lru", &zipf(50_000, 200_000));
    let (auto, lru) = (&rows[0], &rows[1]);
    assert!(number(auto, "hit_ratio") > number(lru, "hit_ratio") + 0.05, "{rows:?}");
    assert!(number(auto, "switches") > 0.0 && auto["setting"] != "lru", "{auto}");
    for row in &rows {
        assert!(number(row, "predicted_requests") > 150_000.0, "{row}");
        let error = number(row, "predicted_hit_ratio") - number(row, "achieved_hit_ratio");
        assert!(error.abs() < 0.02, "{row}");
    }
}

#[test]
fn the_seed_alone_decides_the_result() {
    let trace = zipf(20_000, 100_000);
    let replay = |flags| json(&format!("replay - --capacity 1000 {flags}"), &trace);
    let together = replay("--policy auto,random");
    assert_eq!(together, [replay("--seed 0"), replay("--policy random")].concat());
    assert_ne!(together, replay("--policy auto,random --seed 1"));
}

#[test]
fn sizes_fill_the_capacity_and_give_the_byte_hit_ratio() {
    let trace = "key,size\na,60\nb,10\nb,10\na,60\nhuge,200\nhuge,200\nc,60\nb,10\n";
    let row = &json("replay - --weighted --capacity 100 --policy lru", trace)[0];
    assert_eq!(row["hits"], 2);
    assert_eq!(row["byte_hit_ratio"], 70.0 / 610.0);
    assert_eq!(json("replay - --capacity 100 --policy lru", trace)[0]["hits"], 4);

    let most = format!("key,size\na,{0}\na,{0}\n", u64::MAX);
    let row = &json(&format!("replay - --weighted --capacity {}", u64::MAX), &most)[0];
    assert_eq!(row["byte_hit_ratio"], 0.5);
    let row = &json("replay - --weighted --capacity 9", "key,size\na,0\na,0\n")[0];
    assert_eq!(row.get("byte_hit_ratio"), Some(&Value::Null));
}

#[test]
fn the_table_has_a_row_for_each_cache() {
    let table = printed(&mut command("replay - --capacity 1,2 --policy lru"), "1\n2\n1\n2\n");
    let rows: Vec<Vec<_>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows[2], ["lru", "2", "4", "50.00%", "-", "-", "0", "lru"], "{table}");
}

#[test]
fn bad_input_names_the_cause_and_what_is_accepted() {
    for (args, words) in [
        ("keys.txt --capacity 9 --policy arc", ["\"arc\"", "k-lru:K"]),
        ("keys.txt --capacity 9 --policy lru,", ["unknown policy", "k-lru:K"]),
        ("keys.txt --capacity 9 --policy lfu", ["only the model", "k-lru:K"]),
        ("keys.txt --capacity 9 --policy q-lru:0", ["not 0", "(0, 1]"]),
        ("keys.txt --capacity 9 --policy q-lru:1.5", ["not 1.5", "(0, 1]"]),
        ("keys.txt --capacity 9 --policy q-lru:nan", ["NaN", "(0, 1]"]),
        ("keys.txt --capacity 9 --policy k-lru:0", ["not 0", "1 to 8"]),
        ("keys.txt --capacity 9 --shards 0", ["0 shards", "1 to 4096"]),
        ("keys.txt --capacity -1", ["-1", "whole number"]),
        ("keys.txt --capacity 10,000", ["commas separate", "10000"]),
        ("keys.txt --capacity 9 --weighted", ["keys.txt", "size"]),
        ("keys.txt", ["required", "--capacity"]),
        ("nowhere.txt --capacity 9", ["nowhere.txt: cannot be opened", "one key a line"]),
        ("- --capacity 9", ["empty", "one key a line"]),
    ] {
        refused(&mut command(&format!("replay {args}")), "", &words);
    }
}

#[test]
fn a_bad_row_gives_no_result_unless_it_may_be_skipped() {
    let trace = format!("key,size\n{}oops\n", "1,1\n".repeat(100_000));
    refused(&mut command("replay - --capacity 9"), &trace, &["line 100002", "--skip-bad-rows"]);
    let output = run(&mut command("replay - --capacity 9 --skip-bad-rows"), &trace);
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("skipped 1 bad row"), "{output:?}");
}
