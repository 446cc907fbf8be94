//! The estimator and the shard follow the same rules.
//!
//! A cache of a few hundred entries has every key in its sample, so what is left between its predicted and its real
//! hits is a difference in the rules.

use crate::{cache, mixes, run, zipf};

#[test]
fn every_candidate_is_predicted_on_small_mixes() {
    let advised = cache(100, "auto");
    run(&advised, zipf(0.8, 2000, 1.0).take(5000));
    let advice = advised.advice();
    assert!(advice.candidates().len() > 20);

    let mut worst = (0.0_f64, 0.0_f64);
    for candidate in advice.candidates() {
        let policy = candidate.setting().to_string();
        let errors = [1, 2, 3, 4, 5, 6].map(|seed| mixes::run(seed, 400, &policy).prediction_error);
        println!("{errors:+.1?} for {policy}");
        let [mean, most] = [
            crate::mean(&errors.map(f64::abs)),
            errors.into_iter().fold(0.0, |most, it| it.abs().max(most)),
        ];
        worst = (worst.0.max(mean), worst.1.max(most));
    }
    // The worst are timers by count in caches of under a hundred entries, which the estimator trims by epochs.
    assert!(worst.0 <= 1.25 && worst.1 <= 4.5, "the worst mean and the worst error are {worst:?}");
}
