//! Any text is either refused with a message or a policy whose spelling parses back.
#![no_main]

use checache::Policy;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<Policy>() {
        Ok(policy) => assert_eq!(policy.to_string().parse(), Ok(policy)),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});
