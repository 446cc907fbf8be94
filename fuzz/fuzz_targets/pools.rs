//! Any pool, and any calls on it and its members, keep the promises that the reference checks.
#![no_main]

#[path = "../../tests/pools/reference.rs"]
mod reference;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((&setup, calls)) = bytes.split_first() {
        reference::check(setup.into(), calls.as_chunks::<3>().0.iter().map(|&call| call.into()));
    }
});
