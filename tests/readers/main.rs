//! The trace readers, on files as people save them.
#![cfg(feature = "cli")]

mod bytes;
mod command;
mod containers;
mod files;
mod formats;
mod logs;
mod public_traces;
mod tables;

use std::path::{Path, PathBuf};

use checache::trace::Request;
use checache::trace::read::{Format, Options, ReadError, Reader};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn read(bytes: impl AsRef<[u8]>, options: &Options) -> Result<Vec<Request>, ReadError> {
    Reader::new(bytes.as_ref(), "trace", options)?.collect()
}

#[track_caller]
fn keys_with(bytes: impl AsRef<[u8]>, options: &Options) -> Vec<u64> {
    let requests = read(&bytes, options)
        .unwrap_or_else(|error| panic!("{error}\nin {}", bytes.as_ref().escape_ascii()));
    requests.iter().map(|request| request.key).collect()
}

#[track_caller]
fn keys(bytes: impl AsRef<[u8]>) -> Vec<u64> {
    keys_with(bytes, &Options::default())
}

/// The keys that these texts stand for.
fn keys_of(texts: &[&str]) -> Vec<u64> {
    let key = |text: &&str| text.parse().unwrap_or(xxhash_rust::xxh3::xxh3_64(text.as_bytes()));
    texts.iter().map(key).collect()
}

#[track_caller]
fn sizes(bytes: impl AsRef<[u8]>) -> Vec<u64> {
    read(bytes, &weighted()).unwrap().iter().map(|request| request.size).collect()
}

/// Checks that the trace is refused, with all of these words.
#[track_caller]
fn refused(bytes: impl AsRef<[u8]>, options: &Options, words: &[&str]) {
    let Err(error) = read(&bytes, options) else {
        panic!("accepted {}", bytes.as_ref().escape_ascii())
    };
    for word in words {
        assert!(error.to_string().contains(word), "no {word:?} in: {error}");
    }
}

fn no_flags() -> Options {
    Options::default()
}

fn weighted() -> Options {
    Options { weighted: true, ..no_flags() }
}

fn skipping() -> Options {
    Options { skip_bad_rows: true, ..no_flags() }
}

fn format(format: Format) -> Options {
    Options { format: Some(format), ..no_flags() }
}

fn key_column(column: &str) -> Options {
    Options { key_column: Some(column.into()), ..no_flags() }
}
