//! CSV and its relatives.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[test]
fn tables_as_people_save_them_read_like_the_clean_one() {
    for text in [
        "key,size\n1,10\n2,2000\n",
        "key;size\r\n1;10\r\n2;2 000",
        "key|size\r1|10\r2|2000\r",
        "key\tsize\n1\t10.0\n2\t2000.0\n",
        "  time   key  size\n  0.5  1   10\n  0.7  2\t2000\n",
        "# time key size\n0 1 10\n# later\n1 2 2000\n",
        "# key,size\n1,10\n2,2000\n",
        "\" Cache Key \", \"SIZE (bytes)\"\n\"1\", \"10\"\n 2\u{a0} , \"2,000\" \n",
        "\n\nkey,size\n\n1,10\n,\n \n2,2000\n,,\n\u{1a}",
        "sep=;\nkey;size\n1;10\n2;2000\n",
        "Requests, by time,,\nExported,2024,\n,,\nop,key,size\nr,1,10\nr,2,2000\n",
        "Report of March, 2024 edition\nkey,size\n1,10\n2,2000\n",
        "key,size,\n1,10,\n2,2000\n",
        "key,size\n1,10,\n2,2000,\n",
        ",id,key,bytes\n0,8,1,10\n1,9,2,2000\n",
        "key,size\n1,10\n\u{feff}key,size\n2,2000\n",
        "note,key,size\n\"two\n\nlines, \"\"quoted\"\"\",1,10\n5\" disk,2,2000\n",
        "note\tkey\tsize\n\"a\" b\t1\t10\n\t2\t2000\n",
        "time;key;size\n0,5;1;10\n0,7;2;2000\n",
    ] {
        assert_eq!(keys(text), [1, 2], "{text}");
        assert_eq!(sizes(text), [10, 2000], "{text}");
    }
}

#[test]
fn columns_are_picked_by_name_or_number() {
    let text = "when,who,cost\n1,20,300\n2,21,301\n";
    refused(text, &no_flags(), &["`when`, `who`, `cost`", "--key-column"]);
    assert_eq!(keys_with(text, &key_column("WHO")), [20, 21]);
    assert_eq!(keys_with(text, &key_column("2")), [20, 21]);
    assert_eq!(keys_with("1,20,300\n2,21,301\n", &key_column("2")), [20, 21]);
    refused(text, &key_column("whom"), &["`whom`", "`who`"]);
    refused(text, &key_column("0"), &["columns 1 to 3"]);
    refused(text, &key_column("4"), &["columns 1 to 3"]);

    let mut options = Options { weighted: true, ..key_column("who") };
    refused(text, &options, &["--size-column"]);
    options.size_column = Some("3".into());
    assert_eq!(read(text, &options).unwrap()[1], Request { key: 21, size: 301 });
}

#[test]
fn what_is_ambiguous_names_the_flag_that_settles_it() {
    refused("id,url\n1,/a\n", &no_flags(), &["`id`, `url`", "--key-column"]);
    refused("key,key\n1,2\n", &no_flags(), &["--key-column"]);
    for text in ["1,20\n2,21\n", "/a,512\n/b,77\n", "3 20 5\n2 21 5\n", "a\tb\nc\td", "1,2\nx\n3,4"]
    {
        refused(text, &no_flags(), &["line 1", "--key-column NUMBER", "--format keys"]);
    }

    let words = "fruit,colour\napple,red\n";
    refused(words, &key_column("1"), &["--header or --no-header"]);
    assert_eq!(keys_with(words, &Options { header: Some(true), ..key_column("1") }).len(), 1);
    assert_eq!(keys_with(words, &Options { header: Some(false), ..key_column("1") }).len(), 2);

    let both = "0,5;1\n0,7;2\n";
    refused(both, &key_column("2"), &["--delimiter"]);
    assert_eq!(keys_with(both, &Options { delimiter: Some(b';'), ..key_column("2") }), [1, 2]);

    let late = "7,1\nkey,size\n8,1\n";
    refused(late, &no_flags(), &["line 1", "--skip-lines 1"]);
    assert_eq!(keys_with(late, &Options { skip_lines: 1, ..no_flags() }), [8]);
}

#[test]
fn a_bad_row_stops_at_its_line_or_is_skipped_and_counted() {
    for (bad, cause) in [
        ("5", "1 column where the table has 2"),
        ("5,6,7", "3 columns"),
        (",6", "key is empty"),
        ("5,", "size ``"),
        ("5,-1", "size `-1`"),
        ("5,1.5", "size `1.5`"),
        ("5,1.000", "size `1.000`"),
        ("5,99999999999999999999", "size `9999"),
        ("\"5,6", "quote opens"),
        ("\"5\"x,6", "after a closing quote"),
        ("1.23457E+11,6", "rounded"),
        ("5\0,6", "NUL"),
        ("NULL,6", "key is missing"),
        ("#DIV/0!,6", "key is missing"),
        ("Total,6", "row of totals"),
    ] {
        let text = format!("key,size\r\n1,1\r\n\r\n{bad}\r\n2,1\r\n\"3\",1\r\n");
        refused(&text, &weighted(), &["line 4", cause, "--skip-bad-rows"]);
        let options = Options { weighted: true, ..skipping() };
        let mut reader = Reader::new(text.as_bytes(), "trace", &options).unwrap();
        let keys: Vec<_> = reader.by_ref().map(|request| request.unwrap().key).collect();
        assert_eq!((keys, reader.rows_skipped()), (vec![1, 2, 3], 1), "{bad}");
        assert!(reader.first_skipped().unwrap().starts_with("line 4"));
    }
}

#[test]
fn missing_values_and_totals_are_keys_only_among_words() {
    refused("time,key\n1,7\n2,8\nTotal,15\n", &no_flags(), &["line 4", "row of totals"]);
    refused("url\n/a\nn/a\n/b\n", &no_flags(), &["line 3", "key is missing"]);
    assert_eq!(keys("key,size\nnull,1\ntotal,1\n"), keys_of(&["null", "total"]));
    assert_eq!(keys("1\nnull\n2\n"), keys_of(&["1", "null", "2"]));
}

#[test]
fn two_stray_quotes_do_not_swallow_the_rows_between() {
    let text = "key,size\n\"1,1\n2,1\n3\",1\n";
    refused(text, &no_flags(), &["line 2"]);
    assert_eq!(keys_with(text, &skipping()), keys_of(&["2", "3\""]));
}

#[test]
fn a_table_with_no_sound_row_is_an_error() {
    refused("key,size\n", &no_flags(), &["no requests"]);
    refused("key,size\n1\n2\n3\n", &no_flags(), &["line 2"]);
    refused("key,size\n1\n2\n3\n", &skipping(), &["no requests", "skipped: 3"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn whatever_the_csv_crate_writes_reads_back(
        rows in prop::collection::vec(("[a-z,;\t|\" \n]{0,6}", "x[a-zé,;\t|\" ]{0,6}x", any::<u64>()), 1..20),
        delimiter in prop::sample::select(&b",;\t|"[..]),
    ) {
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        writer.write_record(["note", "key", "size"]).unwrap();
        rows.iter().for_each(|row| writer.serialize(row).unwrap());
        let expected: Vec<_> =
            rows.iter().map(|(_, key, size)| Request { key: keys_of(&[key])[0], size: *size }).collect();
        prop_assert_eq!(read(writer.into_inner().unwrap(), &weighted()).unwrap(), expected);
    }
}

#[test]
fn an_offset_is_part_of_the_key_of_a_block_but_not_of_a_message() {
    let is_repeat = |header: &str| {
        let keys = keys(format!("{header},size\n7,0,512\n7,4096,512\n7,0,512\n"));
        [keys[1] == keys[0], keys[2] == keys[0]]
    };
    for header in
        ["block_id,io_offset", "block_id,offset", "object_id,Byte Offset", "file_id,file_offset"]
    {
        assert_eq!(is_repeat(header), [false, true], "{header}");
    }
    assert_eq!(is_repeat("key,offset"), [true, true]);
}

#[test]
fn three_numbers_are_time_key_and_size_if_the_first_rises() {
    for trace in ["1 7 68\n2 8 745\n2 7 68\n", "0.5,7,68\n1.25,8,745\n3.0,7,68\n"] {
        assert_eq!((keys(trace), sizes(trace)), (vec![7, 8, 7], vec![68, 745, 68]));
        let reader = Reader::new(trace.as_bytes(), "trace", &no_flags()).unwrap();
        assert!(reader.layout().notes[0].contains("time, key and size"));
    }
    refused("9 7 68\n2 8 745\n5 7 68\n", &no_flags(), &["--key-column"]);
}
