//! Any bytes under any flags give requests or a message, and skipping changes no sound trace.
//!
//! The last three bytes pick the flags, so a trace file is a useful seed as it stands.
#![no_main]

use checache::trace::Request;
use checache::trace::read::{Format, Options, ReadError, Reader};

/// A few bytes of an archive or a .lis row can stand for millions.
const MAX_REQUESTS: usize = 10_000;

fn options([a, b, c]: [u8; 3]) -> Options {
    use Format::*;
    let formats = [Keys, Csv, Tsv, Jsonl, AccessLog, Lis, OracleGeneral, Twitter];
    let column =
        |pick: u8| ["1", "2", "0", "key", "a.b"].get(usize::from(pick)).map(|&name| name.into());
    let encodings = [encoding_rs::UTF_8, encoding_rs::UTF_16BE, encoding_rs::SHIFT_JIS];
    Options {
        format: formats.get(usize::from(a & 15)).copied(),
        delimiter: b",\t ;".get(usize::from(a >> 4)).copied(),
        key_column: column(b & 15),
        size_column: column(b >> 4),
        weighted: c & 1 != 0,
        header: [false, true].get(usize::from(c >> 1 & 3)).copied(),
        encoding: encodings.get(usize::from(c >> 3 & 7)).copied(),
        skip_lines: [0, 0, 1, u64::MAX][usize::from(c >> 6)],
        skip_bad_rows: false,
    }
}

fn read(bytes: &[u8], options: &Options) -> Result<(Vec<Request>, u64), ReadError> {
    let mut reader = Reader::new(bytes, "trace", options)?;
    let requests: Result<Vec<_>, _> = reader.by_ref().take(MAX_REQUESTS).collect();
    assert!(reader.bytes_consumed() <= bytes.len() as u64);
    assert!(requests.is_ok() || reader.next().is_none());
    Ok((requests?, reader.rows_skipped()))
}

fn check(bytes: &[u8], options: Options) {
    let strict = read(bytes, &options);
    let lenient = read(bytes, &Options { skip_bad_rows: true, ..options.clone() });
    match strict {
        Ok((requests, _)) => {
            assert!(!requests.is_empty());
            assert!(options.weighted || requests.iter().all(|request| request.size == 1));
            assert_eq!(lenient.unwrap(), (requests, 0));
        }
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control), "{error:?}");
            assert!(lenient.ok().is_none_or(|(_, skipped)| skipped > 0));
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes, Options::default());
    if let Some((bytes, &flags)) = bytes.split_last_chunk() {
        check(bytes, options(flags));
    }
});
