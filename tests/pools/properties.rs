//! Random calls against the reference. `PROPTEST_CASES` asks for more of them.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::reference::{Call, check};
use crate::watched;

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_pool_keeps_its_promises(
        setup in any::<u8>(),
        options in any::<[(u8, u8); 3]>(),
        calls in vec(any::<[u8; 3]>(), 0..120),
    ) {
        // Three members join first, so that few calls name an empty place.
        let joins = (0..).zip(options).map(|(place, (first, second))| [0, first & !3 | place, second]);
        let calls: Vec<_> = joins.chain(calls).map(Call::from).collect();
        watched(move || check(setup.into(), calls));
    }
}
