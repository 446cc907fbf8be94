//! Any bytes under any flags give requests or a message, and skipping changes no sound trace.
//!
//! The last five bytes pick the flags, so a trace file is a useful seed as it stands.
#![no_main]

use checache::trace::Request;
use checache::trace::read::{Format, Options, ReadError, Reader, Times};

/// A few bytes of an archive or a .lis row can stand for millions.
const MAX_REQUESTS: usize = 10_000;

fn options([a, b, c, d, e]: [u8; 5]) -> Options {
    use Format::*;
    let formats = [
        Keys,
        Csv,
        Tsv,
        Jsonl,
        AccessLog,
        Lis,
        OracleGeneral,
        Twitter,
        W3c,
        AwsAlb,
        AwsS3,
        Haproxy,
        Squid,
        Envoy,
        RedisMonitor,
        Logfmt,
        Ltsv,
    ];
    let column =
        |pick: u8| ["1", "2", "0", "key", "a.b"].get(usize::from(pick)).map(|&name| name.into());
    let encodings = [encoding_rs::UTF_8, encoding_rs::UTF_16BE, encoding_rs::SHIFT_JIS];
    Options {
        format: formats.get(usize::from(a & 31)).copied(),
        delimiter: b",\t ;".get(usize::from(a >> 5)).copied(),
        key_column: column(b & 15),
        size_column: column(b >> 4),
        weighted: c & 1 != 0,
        header: [false, true].get(usize::from(c >> 1 & 3)).copied(),
        encoding: encodings.get(usize::from(c >> 3 & 7)).copied(),
        skip_lines: [0, 0, 1, u64::MAX][usize::from(c >> 6)],
        skip_bad_rows: false,
        log_format: None,
        host_column: column(d & 15),
        time_column: column(d >> 4),
        method_column: column(e & 7),
        no_host: e & 8 != 0,
        all_rows: e >> 4 & 3 == 1,
        reads: (e >> 4 & 3 == 2).then(|| "post".into()).into_iter().collect(),
        times: [Times::Skipped, Times::IfAny, Times::Required, Times::Required]
            [usize::from(e >> 6)],
        time_unit: (e >> 6 == 3).then_some(std::time::Duration::from_secs(1)),
        keep_text: true,
        progress: None,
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
    check(bytes, Options { times: Times::IfAny, ..Options::default() });
    // A first line that may be a format string is tried as one.
    if let Some(end) = bytes.iter().position(|&byte| byte == b'\n')
        && let Ok(format) = str::from_utf8(&bytes[..end])
        && format.contains(['$', '%'])
    {
        check(&bytes[end..], Options { log_format: Some(format.into()), ..Options::default() });
    }
    if let Some((bytes, &flags)) = bytes.split_last_chunk() {
        check(bytes, options(flags));
    }
});
