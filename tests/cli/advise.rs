use super::*;

fn recommended(rows: &[Value]) -> Vec<&Value> {
    rows.iter().filter(|row| row["recommended"] == true).collect()
}

/// The hit ratio of the real cache that follows a row of advice.
fn replayed(row: &Value, flags: &str, trace: &str) -> f64 {
    let (capacity, policy) = (&row["capacity"], row["policy"].as_str().unwrap());
    let args = format!("replay - --capacity {capacity} --policy {policy} {flags}");
    number(&json(&args, trace)[0], "hit_ratio")
}

#[test]
fn with_no_flags_it_spans_the_trace_and_every_row_comes_true() {
    let trace = zipf(20_000, 60_000);
    let rows = json("advise -", &trace);
    let keys = trace.lines().collect::<std::collections::HashSet<_>>().len() as f64;
    let [first, .., below, last] = &rows[..] else { panic!("{rows:?}") };
    assert!(number(first, "capacity") < keys / 20.0 && number(below, "capacity") < keys);
    assert_eq!(number(last, "hit_ratio"), (60_000.0 - keys) / 60_000.0);
    assert!(number(first, "hit_ratio") > number(first, "lru_hit_ratio") + 0.05, "{first}");
    for row in &rows {
        assert!((replayed(row, "", &trace) - number(row, "hit_ratio")).abs() < 0.01, "{row}");
    }
    let [knee] = recommended(&rows)[..] else { panic!("{rows:?}") };
    assert!((keys / 20.0..keys / 2.0).contains(&number(knee, "capacity")), "{knee}");
}

#[test]
fn a_loop_that_does_not_fit_calls_for_another_policy_than_lru() {
    let trace = lines((0..1300).cycle().take(50_000));
    let rows = json("advise - --capacity 1000,0,18446744073709551615", &trace);
    let [none, some, all] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!((number(none, "capacity"), number(none, "hit_ratio")), (0.0, 0.0));
    assert!(number(some, "lru_hit_ratio") < 0.01 && replayed(some, "", &trace) > 0.6, "{some}");
    assert_eq!((all["policy"].as_str(), number(all, "hit_ratio")), (Some("lru"), 0.974));
}

#[test]
fn the_capacity_for_a_target_reaches_it() {
    let trace = zipf(20_000, 60_000);
    for target in [0.2, 0.55, 0.74] {
        let rows = json(&format!("advise - --target-hit-ratio {target}"), &trace);
        let [row] = recommended(&rows)[..] else { panic!("{rows:?}") };
        assert_eq!(row["target_hit_ratio"], target);
        assert!((replayed(row, "", &trace) - target).abs() < 0.01, "{row}");
    }
}

#[test]
fn a_target_out_of_reach_is_an_error_that_gives_the_limit() {
    let output = run(&mut command("advise - --target-hit-ratio 0.6"), "1\n2\n1\n2\n");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("at most 0.5000"), "{output:?}");
}

#[test]
fn weighted_capacities_are_sizes() {
    let sized = |key: &str| format!("{key},{}\n", 1000 + key.parse::<u64>().unwrap() % 7 * 1000);
    let trace =
        "key,size\n".to_owned() + &zipf(20_000, 60_000).lines().map(sized).collect::<String>();
    let rows = json("advise - --weighted", &trace);
    let knee = recommended(&rows)[0];
    assert!(number(knee, "capacity") > 1e6, "{knee}");
    assert!((replayed(knee, "--weighted", &trace) - number(knee, "hit_ratio")).abs() < 0.01);
}

#[test]
fn a_stream_that_outgrows_its_start_gets_capacities_for_all_of_it() {
    let start = (0..1_100_000).map(|time| time / 20);
    let rows = json("advise -", &lines(start.chain(100_000..350_000)));
    let last = rows.last().unwrap();
    assert_eq!(last["capacity"], 500_000);
    assert!((number(last, "hit_ratio") - (1.0 - 305.0 / 1350.0)).abs() < 0.003, "{last}");
}

/// Compiles and runs a statement, and gives its text with no blanks.
macro_rules! pasted {
    ($cache:ident: $($statement:tt)*) => {{
        $($statement)*
        $cache.insert(1, vec![0; 3]);
        (stringify!($($statement)*).replace(char::is_whitespace, ""), $cache.weight())
    }};
}

#[test]
fn the_builder_line_compiles() -> Result<(), Box<dyn std::error::Error>> {
    let plain = pasted! { cache:
        let cache = checache::Cache::builder().capacity(9_000_000).build()?;
    };
    let weighted = pasted! { cache:
        let cache = checache::Cache::builder().capacity(9_000_000)
            .weigher(|_key, value: &Vec<u8>| value.len() as u64).build()?;
    };
    assert_eq!((plain.1, weighted.1), (1, 3));
    for (flag, line) in [("", plain.0), ("--weighted", weighted.0)] {
        let out =
            printed(&mut command(&format!("advise requests.csv --capacity 9000000 {flag}")), "");
        assert!(out.lines().any(|it| it.replace(' ', "") == line), "no {line} in:\n{out}");
    }
    Ok(())
}

#[test]
fn bad_input_names_the_cause_and_what_is_accepted() {
    for target in ["80", "0", "1", "-0.1", "nan"] {
        let args = format!("advise keys.txt --target-hit-ratio {target}");
        refused(&mut command(&args), "", &[target, "0.8 for 80%"]);
    }
    refused(&mut command("advise nowhere.txt"), "", &["cannot be opened", "one key a line"]);
    refused(&mut command("advise -"), "", &["empty", "one key a line"]);
}

#[test]
fn a_knee_is_named_and_marked_only_where_there_is_one() {
    let mut random = fastrand::Rng::with_seed(1);
    for (trace, words, is_marked) in [
        (zipf(20_000, 60_000), "The knee of the curve", true),
        (lines((0..60_000).map(|_| random.u64(..2000))), "Hits keep rising", false),
        (lines((0..20_000).map(|time| time / 10)), "the least tried, buys little", false),
        // Half the requests are for five keys, and each further entry adds as much as the last.
        (
            lines((0..60_000).map(|at| random.u64(..[5, 3000][at % 2]))),
            "hits rise more slowly",
            false,
        ),
        ("/a\n/a\n".into(), "too short", false),
    ] {
        let page = tempfile::NamedTempFile::new().unwrap();
        let out = printed(command("advise - --html").arg(page.path()), &trace);
        let page = std::fs::read_to_string(page).unwrap();
        assert!(out.contains(words) && page.contains(words), "{out}");
        assert_eq!([out.contains("knee"), page.contains("advised capacity")], [is_marked; 2]);
    }
    assert!(recommended(&json("advise -", "1\n1\n")).is_empty());
}

#[test]
fn the_reading_names_fields_as_fields() {
    let out = printed(&mut command("advise - --weighted --capacity 1kB"), "key,size\na,9\na,9\n");
    assert!(out.contains("The key is the field `key`. Sizes are from the field `size`."), "{out}");
}

#[test]
fn advise_and_replay_give_an_object_one_size_whatever_the_statuses() {
    let entry = |path: &str, status: u16, size: &str| {
        format!("::1 - - [01/Mar/2026:10:00:00 +0000] \"GET /{path} HTTP/1.1\" {status} {size}\n")
    };
    for (status, size) in [(304, "-"), (304, "90"), (206, "10"), (404, "50")] {
        let trace = entry("a", status, size) + &entry("a", 200, "5000").repeat(3);
        let rows = json("replay - --weighted --capacity 100,5kB", &trace);
        assert_eq!([&rows[0]["hits"], &rows[1]["hits"]], [0, 3], "{status}");
    }
    let mut random = fastrand::Rng::with_seed(1);
    let request = |key: &str| match (random.u8(..10), 200 + key.parse::<u64>().unwrap() % 50 * 900)
    {
        (0..3, _) => entry(key, 304, "-"),
        (3, size) => entry(key, 206, &(size / 20).to_string()),
        (_, size) => entry(key, 200, &size.to_string()),
    };
    let trace: String = zipf(20_000, 80_000).lines().map(request).collect();
    let row = &json("advise - --weighted --capacity 10MB", &trace)[0];
    assert!((replayed(row, "--weighted", &trace) - number(row, "hit_ratio")).abs() < 0.02, "{row}");
    assert!(
        printed(&mut command("advise - --weighted --capacity 1kB"), "key,size\na,9\na,9\n")
            .contains("1.0 kB")
    );
}
