//! Random calls against the reference. `PROPTEST_CASES` asks for more of them.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::reference::{Call, Setup, check};

fn calls() -> impl Strategy<Value = Vec<Call>> {
    vec(any::<[u8; 3]>().prop_map_into(), 0..300)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_cache_keeps_its_promises(
        setup in any::<[u8; 8]>().prop_map_into::<Setup>(),
        calls in calls(),
    ) {
        check(setup, calls);
    }

    #[test]
    fn loads_keep_them_whatever_comes_in_between(
        setup in (any::<[u8; 8]>(), 4..7_u8).prop_map(|([a, _, c, d, e, f, g, h], capacity)| {
            Setup::from([a, capacity, c, d, e % 3 + 3, f, g, h])
        }),
        // Half of them begin or end a load, and the others go to the same few keys.
        calls in vec((prop_oneof![12..48_u8, 0..185_u8, 12..48_u8, 195..245_u8], 0..48_u8, any::<u8>()), 0..200),
    ) {
        check(setup, calls.into_iter().map(|(kind, first, second)| Call::from([kind, first, second])));
    }

    #[test]
    fn one_small_shard_evicts_in_exact_lru_or_fifo_order(
        setup in (0..2_u8, 0..8_u8, any::<[u8; 5]>()).prop_map(|(policy, capacity, rest)| {
            let [a, b, c, d, e] = rest;
            Setup::from([policy, capacity, 0, a, b, c, d, e])
        }),
        calls in calls(),
    ) {
        let keeps_order = |call: &Call| !matches!(call, Call::SetPolicy(_) | Call::SetCapacity(91..));
        check(setup, calls.into_iter().filter(keeps_order));
    }
}
