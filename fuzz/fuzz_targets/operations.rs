//! Any cache, and any calls on it, keep the promises that the reference checks.
#![no_main]

#[path = "../../tests/cache/reference.rs"]
mod reference;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((&setup, calls)) = bytes.split_first_chunk::<8>() {
        reference::check(setup.into(), calls.as_chunks::<3>().0.iter().map(|&call| call.into()));
    }
});
