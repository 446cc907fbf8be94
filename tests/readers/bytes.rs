//! Compression, encodings, line ends and limits.

use std::io::{self, Read, Write};

use checache::trace::read::MAX_LINE;

use super::*;

fn compress(kind: &str, bytes: &[u8]) -> Vec<u8> {
    match kind {
        "gzip" => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        }
        "zstd" => zstd::encode_all(bytes, 1).unwrap(),
        _ => liblzma::encode_all(bytes, 0).unwrap(),
    }
}

#[test]
fn archives_are_read_through_all_their_members() {
    for kind in ["gzip", "zstd", "xz"] {
        let joined =
            [compress(kind, b"1\n2"), compress(kind, b""), compress(kind, b"3\n4")].concat();
        assert_eq!(keys(&joined), [1, 23, 4], "{kind}");
        assert_eq!(keys(compress("gzip", &joined)), [1, 23, 4], "{kind}");
        let reader = Reader::new(&joined[..], "misnamed.txt", &no_flags()).unwrap();
        assert_eq!(reader.layout().compression, Some(kind));
    }
    let skippable_frame = b"\x50\x2a\x4d\x18\x02\0\0\0ab";
    assert_eq!(keys([&skippable_frame[..], &compress("zstd", b"5")].concat()), [5]);
}

#[test]
fn an_archive_cut_anywhere_is_an_error() {
    let long: String = (0..60_000).map(|key| format!("{key}\n")).collect();
    for kind in ["gzip", "zstd", "xz"] {
        let (first, last) = (compress(kind, long.as_bytes()), compress(kind, b"1\n2\n3\n"));
        for length in 2..last.len() {
            refused(&last[..length], &skipping(), &[kind, "truncated"]);
        }
        for length in [1, last.len() / 2, last.len() - 1] {
            refused([&first, &last[..length]].concat(), &skipping(), &[kind, "truncated"]);
        }
        refused(&first[..first.len() - 1], &skipping(), &[kind, "truncated"]);
    }
}

#[test]
fn every_text_format_survives_marks_utf16_code_pages_and_line_ends() {
    let tables = ["column.csv", "requests.csv", "requests.tsv", "twitter.csv"];
    for name in ["keys.txt", "requests.jsonl", "access.log", "blocks.lis"].iter().chain(&tables) {
        let path = fixture(name);
        let text = std::fs::read_to_string(&path).unwrap();
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for variant in [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&text, u16::to_le_bytes),
            compress("gzip", &utf16(&text, u16::to_be_bytes)),
            encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            text.replace('\n', " \n\n").into_bytes(),
            text.trim_end().into(),
        ] {
            assert_eq!(keys(variant), keys(&text), "{path:?}");
        }
    }
}

#[test]
fn other_code_pages_keep_keys_apart_and_can_be_named() {
    let text = "東京\n大阪\n東京\n";
    let bytes = encoding_rs::SHIFT_JIS.encode(text).0;
    let unnamed = keys(&bytes);
    assert!(unnamed[0] == unnamed[2] && unnamed[0] != unnamed[1]);
    let named = Options { encoding: Some(encoding_rs::SHIFT_JIS), ..no_flags() };
    assert_eq!(keys_with(&bytes, &named), keys(text));
    refused(b"a\n\x81\n", &named, &["line 2", "--encoding"]);
    refused(b"\xff\xfe1\0\n\x002", &no_flags(), &["line 2", "--encoding"]);
}

#[test]
fn what_is_no_trace_is_named() {
    for (bytes, cause) in [
        (&b""[..], "empty"),
        (b"\xef\xbb\xbf \r\n\n", "empty"),
        (&compress("zstd", b""), "empty"),
        (b"# only a comment\n", "no requests"),
        (b"PK\x03\x04\x14\0", "zip"),
        (b"BZh91AY&SY", "bzcat"),
        (b"\xff\xfe\0\x001\0\0\0", "UTF-32"),
        (b"<!DOCTYPE html>\n<p>Not found", "HTML"),
        (&[0; 100], "binary"),
    ] {
        refused(bytes, &no_flags(), &[cause, "a trace is one key a line"]);
    }
}

#[test]
fn the_line_limit_is_exact() {
    let line = "x".repeat(MAX_LINE);
    assert_eq!(keys(format!("a\r\n{line}\r\nb")).len(), 3);
    refused(format!("a\r\n{line}x\r\nb"), &skipping(), &["line 2", "1 MiB"]);
}

#[test]
fn an_endless_line_is_refused_once_it_passes_the_limit() {
    let start = "1\n".repeat(1000);
    let endless = start.as_bytes().chain(io::repeat(b'x'));
    let mut reader = Reader::new(endless, "trace", &skipping()).unwrap();
    assert_eq!(reader.find_map(Result::err).unwrap().line(), Some(1001));
    assert!(reader.bytes_consumed() < MAX_LINE as u64 * 9 / 8);
    assert!(reader.next().is_none());
}

/// Gives a few bytes at a time, with interruptions, as a pipe may.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 += 1;
        match self.1 % 8 {
            0 => Err(io::ErrorKind::Interrupted.into()),
            count => self.0.by_ref().take(count as u64).read(buffer),
        }
    }
}

#[test]
fn lines_keep_their_numbers_across_reads_of_any_size() {
    // Three bytes a line put a buffer's end between CR and LF sooner or later.
    let text = "7\r\n".repeat(100_000) + "\0";
    for bytes in [text.clone().into_bytes(), compress("gzip", text.as_bytes())] {
        let reader = Reader::new(Trickle(&bytes, 0), "trace", &no_flags()).unwrap();
        let mut requests: Vec<_> = reader.collect();
        assert_eq!(requests.pop().unwrap().unwrap_err().line(), Some(100_001));
        assert_eq!(requests.iter().flatten().filter(|request| request.key == 7).count(), 100_000);
    }
}
