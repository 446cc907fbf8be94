//! Each format but tables, and telling them apart.

use super::*;

#[test]
fn every_format_gives_the_same_requests_whatever_its_name() {
    let text = std::fs::read_to_string(fixture("keys.txt")).unwrap();
    let expected = keys_of(&text.lines().collect::<Vec<_>>());
    let expected_sizes = [512, 20480, 1337, 1048576, 512, 4096, 20480, 77, 512, 4096, 65000, 512];
    for (name, format, other_rows) in [
        ("keys.txt", Format::Keys, 0),
        ("column.csv", Format::Keys, 0),
        ("requests.csv", Format::Csv, 0),
        ("requests.tsv", Format::Tsv, 0),
        ("requests.jsonl", Format::Jsonl, 0),
        ("access.log", Format::AccessLog, 2),
        ("twitter.csv", Format::Twitter, 2),
    ] {
        let bytes = std::fs::read(fixture(name)).unwrap();
        assert_eq!(keys(&bytes), expected, "{name}");
        let mut reader = Reader::open(fixture(name), &no_flags()).unwrap();
        assert!(reader.by_ref().all(|request| request.unwrap().size == 1));
        assert_eq!((reader.format(), reader.rows_ignored()), (format, other_rows), "{name}");
        assert_eq!(reader.bytes_consumed(), bytes.len() as u64);
        assert_eq!(reader.bytes_total(), Some(bytes.len() as u64));
        match format {
            Format::Keys => refused(&bytes, &weighted(), &["--weighted needs sizes"]),
            _ => assert_eq!(sizes(&bytes), expected_sizes, "{name}"),
        }
    }
}

#[test]
fn only_a_canonical_decimal_is_its_own_key() {
    assert_eq!(keys("0\n7\n18446744073709551615"), [0, 7, u64::MAX]);
    let mut all = keys("7\n007\n+7\n-7\n7.0\n0\n00\n18446744073709551616\n18446744073709551623");
    all.sort_unstable();
    all.dedup();
    assert_eq!(all.len(), 9);
    // The published XXH3 of "a".
    assert_eq!(keys("a"), [0xe6c6_32b6_1e96_4e1f]);
}

#[test]
fn keys_may_hold_what_other_formats_are_made_of() {
    for list in [
        &["/a?ids=1,2", "/b", "/c,d", "/e;v=1,2"][..],
        &["https://example.com/a b", "https://example.com/c d"],
        &["/w_1,h_2/a.jpg", "/w_1,h_2,q_3/b.jpg", "/w_1,h_2,q_3,r_4/c.jpg"],
        &["{user1}:cart", "{user2}:cart"],
        &["red shoes", "car key", "cheap flights"],
        &["apple", "key", "pear"],
        &["/id", "/path", "/key"],
        &["#rust", "#cache"],
        &["<script>", "[1]", "\"a\" b"],
        &["home", "1", "2", "home"],
    ] {
        assert_eq!(keys(list.join("\n")), keys_of(list), "{list:?}");
    }
}

#[test]
fn a_single_column_may_have_a_header_a_title_and_quotes() {
    for text in [
        "key\n1\n2\n",
        "\"Object ID\"\n\"1\"\n\"\"\n\"2\"\n",
        "Requests in March\n\nLBN\n1\n2\n",
        "Report\n\"\"\nid\n1\n2\n",
        "sep=,\nid\n1\n2\n",
        "# made by hand\n1\n# more\n2\n",
        "id\n1\n\u{feff}id\n2\n",
    ] {
        assert_eq!(keys(text), [1, 2], "{text}");
    }
    assert_eq!(keys("sep=,\n\"\"\nkey\nx\ny\n"), keys_of(&["x", "y"]));
    assert_eq!(keys("url\n/a,1\n/b,2\n"), keys_of(&["/a,1", "/b,2"]));
    assert_eq!(keys_with("sku\nx\ny\n", &key_column("SKU")), keys_of(&["x", "y"]));
    refused("key\n1\n", &key_column("sku"), &["--key-column `sku`", "`key`"]);
}

#[test]
fn an_unknown_word_above_the_keys_is_not_guessed_at() {
    let text = "product\n1\n2\n";
    refused(text, &no_flags(), &["line 1", "`product`", "--header", "--no-header"]);
    assert_eq!(keys_with(text, &Options { header: Some(true), ..no_flags() }), [1, 2]);
    assert_eq!(keys_with(text, &Options { header: Some(false), ..no_flags() }).len(), 3);
    assert_eq!(Reader::new(text.as_bytes(), "a.csv", &no_flags()).unwrap().count(), 2);

    let titled = "Sales of 2024\n\nproduct\n1\n2\n";
    refused(titled, &no_flags(), &["--skip-lines 3"]);
    assert_eq!(keys_with(titled, &Options { skip_lines: 3, ..no_flags() }), [1, 2]);
    refused("product name\nred shoes\nblue hat\n", &no_flags(), &["--header", "--no-header"]);
    refused("key\nlock\nkey\n", &no_flags(), &["--no-header"]);
}

#[test]
fn format_keys_takes_lines_as_they_stand() {
    let lines = ["key", "a,1", "\"b\"", "# c", "1.23457E+11"];
    assert_eq!(keys_with(lines.join("\n"), &format(Format::Keys)), keys_of(&lines));
}

#[test]
fn a_lis_row_is_a_run_of_blocks() {
    let text = std::fs::read(fixture("blocks.lis")).unwrap();
    assert_eq!(keys(&text), [900, 901, 902, 17, 901, 902, 4000, 4001]);
    refused(&text, &weighted(), &["--weighted needs sizes"]);

    let lis = format(Format::Lis);
    assert_eq!(keys_with("5 0 0 0\n18446744073709551615 1 0 1", &lis), [u64::MAX]);
    refused("1 1 0 0\n18446744073709551615 2 0 1", &lis, &["line 2", "largest block"]);
    refused("1 99999999999999 0 0", &lis, &["line 1", "limit of 16777216"]);
    refused("1 1 0 0\n7 8", &lis, &["line 2", "four whole numbers"]);
}

#[test]
fn not_every_four_numbers_are_lis() {
    let text = "1 5 512 9\n2 6 512 4\n3 5 512 7\n";
    refused(text, &no_flags(), &["--key-column", "--format lis"]);
    refused("1 5 0 0\n2 6 0 0\n3 5 0 0\n", &no_flags(), &["--format lis"]);
    assert_eq!(keys_with(text, &key_column("2")), [5, 6, 5]);
    assert_eq!(Reader::new(text.as_bytes(), "a.lis", &no_flags()).unwrap().count(), 16);
    assert_eq!(keys("time id size op\n9 5 0 0\n2 6 0 0\n"), [5, 6]);
}

fn log(entries: &[&str]) -> String {
    let line = |entry| format!("::1 - - [01/Mar/2024:12:00:00 +0000] {entry}\n");
    entries.iter().map(line).collect()
}

#[test]
fn access_logs_give_the_targets_of_get_requests() {
    let text = log(&[
        r#""GET /a\"b\\ HTTP/1.1" 200 5"#,
        r#""GET /a\x22b\x5C HTTP/2.0" 304 - "-" "x\" 200 7 ""#,
        r#""GET /old" 200 6"#,
        r#""GET /raw"quote HTTP/1.0" 404 7"#,
        r#""GET /x\" 200 1 HTTP/1.1" 400 8"#,
        r#""HEAD /a HTTP/1.1" 200 0"#,
        r#""-" 408 -"#,
    ]);
    assert_eq!(keys(&text), keys_of(&["/a\"b\\", "/a\"b\\", "/old", "/raw\"quote", "/x\" 200 1"]));
    assert_eq!(sizes(&text), [5, 0, 6, 7, 8]);
    refused(text.clone() + &log(&["\"GET /cut"]), &no_flags(), &["line 8", "--skip-bad-rows"]);
    refused(&text, &key_column("2"), &["--key-column does not apply"]);
    refused(log(&[r#""POST /a HTTP/1.1" 200 1"#]), &no_flags(), &["no requests", "only GET"]);
}

#[test]
fn twitter_traces_count_only_reads() {
    let text = "time,key,ksize,vsize,client,op,ttl\n0,1,4,6,1,get,0\n0,2,4,6,1,set,9\n";
    assert_eq!(read(text, &weighted()).unwrap(), [Request { key: 1, size: 10 }]);
    refused(text.to_owned() + "0,2,4,6,1,fetch,0", &no_flags(), &["line 4"]);
    refused("0,2,4,6,1,set,9", &no_flags(), &["only get and gets"]);
    assert_eq!(keys_with(text, &Options { all_rows: true, ..format(Format::Csv) }), [1, 2]);
}

#[test]
fn twitter_traces_survive_a_spreadsheet() {
    let expected = [Request { key: keys_of(&["a,\"b"])[0], size: 10 }];
    for text in [
        "0,a,\"b,4,6,1,get,0",
        "0,\"a,\"\"b\",4,6,1,get,0,\n,,,,,,,",
        "sep=;\n0;a,\"b;4;6;1;get;0",
        "0\ta,\"b\t4\t6\t1\tget\t0",
        r#""0","a,""b","4","6","1","get","0""#,
    ] {
        assert_eq!(read(text, &weighted()).unwrap(), expected, "{text}");
    }
}

#[test]
fn json_keys_are_strings_or_numbers_at_any_depth() {
    assert_eq!(keys("{\"key\":7}\n{ \"id\":1, \"key\":\"7\"}\n{\"key\":\"\\u0037\"}"), [7, 7, 7]);
    let odd = r#"{"a":{"key":[1,{"}":"]\\"}]}, "k\u0065y" : 7 ,"b":{}}"#;
    assert_eq!(keys(format!("{{\"key\":7}}\n{odd}\n{odd}\n{{\"a\":1,\"key\":7}}")), [7; 4]);
    assert_eq!(
        keys("{\"key\":1,\"t\":NaN}\n{\"key\":2,\"t\":0}\n{\"t\":Infinity,\"key\":3}"),
        [1, 2, 3]
    );
    let big = keys("{\"id\":100000000000000000000001}\n{\"id\":100000000000000000000002}");
    assert_ne!(big[0], big[1]);

    let two = r#"{"id":1,"request":{"uri":2},"a.b":3}"#;
    refused(two, &no_flags(), &["`id`, `request.uri`", "--key-column"]);
    assert_eq!(keys_with(two, &key_column("request.uri")), [2]);
    assert_eq!(keys_with(two, &key_column("a.b")), [3]);
    for (bad, cause) in [
        (r#"{"key":null}"#, "not a string or a number"),
        (r#"{"other":1}"#, "`key` is missing"),
        (r#"{"key":1"#, "not a whole JSON object"),
        (r#"{"key":1}{"key":2}"#, "not a JSON object"),
    ] {
        refused(format!("{{\"key\":1}}\n{bad}"), &no_flags(), &["line 2", cause]);
    }
    for document in ["[{\"key\":1},{\"key\":2}]", "[\n{\"key\":1}\n]", "[1, 2]", "{\n\"key\":1\n}"]
    {
        refused(document, &no_flags(), &["jq -c"]);
    }
}

#[test]
fn a_json_key_that_is_an_array_is_a_request_for_each_element() {
    let prompts = r#"{"timestamp": 0, "input_length": 70, "hash_ids": [0, 1, 2]}
        {"timestamp": 5, "input_length": 70, "hash_ids": []}
        {"timestamp": 9, "input_length": 30, "hash_ids": [0, "\u0037"]}
        {"timestamp": 9, "input_length": 10, "hash_ids": 8}"#;
    refused(prompts, &no_flags(), &["such as --key-column hash_ids", "`[0, 1, 2]`"]);
    assert_eq!(keys_with(prompts, &key_column("hash_ids")), [0, 1, 2, 0, 7, 8]);
    let sized = Options {
        weighted: true,
        size_column: Some("input_length".into()),
        ..key_column("hash_ids")
    };
    refused(prompts, &sized, &["is an array", "--weighted"]);

    let calls = r#"{"op":"get","keys":["a","b"]}
        {"op":"set","keys":["c"]}
        {"op":"get","keys":["d",null]}
        {"op":"get","keys":["e"]}"#;
    refused(calls, &no_flags(), &["line 3", "holds `null`"]);
    assert_eq!(keys_with(calls, &skipping()), keys_of(&["a", "b", "e"]));
    refused(
        r#"{"keys":[1,,2]}"#.to_owned() + "\n" + r#"{"keys":[1]}"#,
        &no_flags(),
        &["line 1", "not a JSON array"],
    );
}

#[test]
fn oracle_general_is_known_by_its_records() {
    // The first time starts with the bytes of a byte-order mark.
    let request = |index: u32| Request { key: u64::MAX - u64::from(index), size: index.into() };
    let mut bytes = Vec::new();
    for index in 0..5000u32 {
        bytes.extend((0xfeff + index).to_le_bytes());
        bytes.extend(request(index).key.to_le_bytes());
        bytes.extend(index.to_le_bytes());
        bytes.extend((if index % 2 == 0 { -1 } else { i64::from(index) + 2 }).to_le_bytes());
    }
    assert_eq!(read(&bytes, &weighted()).unwrap(), (0..5000).map(request).collect::<Vec<_>>());
    assert_eq!(read(&bytes[..24], &format(Format::OracleGeneral)).unwrap()[0].size, 1);
    refused(&bytes[..bytes.len() - 1], &skipping(), &["record 5000", "23 of its 24", "truncated"]);
    refused("12345\n".repeat(8), &format(Format::OracleGeneral), &["not oracleGeneral"]);

    let bare_keys: Vec<_> = (1..600u64).flat_map(u64::to_le_bytes).collect();
    refused(bare_keys, &no_flags(), &["binary data"]);
}

#[test]
fn cache2k_keys_are_four_bytes_each() {
    let bytes = |keys: &[u32]| Vec::from_iter(keys.iter().flat_map(|key| key.to_be_bytes()));
    assert_eq!(keys(bytes(&[0, 1, 2, 0, 70_000])), [0, 1, 2, 0, 70_000]);
    let (large, asked) = (bytes(&[u32::MAX, 3]), format(Format::Cache2k));
    assert_eq!(keys_with(&large, &asked), [u32::MAX.into(), 3]);
    refused(&large[..7], &asked, &["fewer than 4 bytes"]);
    refused(bytes(&[0, 1, 2]), &weighted(), &["cache2k has none"]);
}
