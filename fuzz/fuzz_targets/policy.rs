//! Any text is either refused with a message, or a policy that parses back and runs a cache.
#![no_main]

use checache::{Cache, Policy};

fn run(policy: Policy) {
    let cache = Cache::builder().seed(1).capacity(8).policy(policy).build().unwrap();
    for key in (0..300_u32).map(|step| step * step % 43) {
        assert_eq!(cache.get_or_insert_with(key, || !key), !key);
    }
    cache.maintain();
    cache.check_invariants();
    assert_eq!(cache.len(), 8);
    assert!(cache.advice().current().is_none_or(|it| (0.0..=1.0).contains(&it.hit_ratio())));
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<Policy>() {
        Ok(policy) => {
            assert_eq!(policy.to_string().parse(), Ok(policy));
            run(policy);
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});
