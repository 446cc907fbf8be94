//! One cache: the reference values, and what a prediction says besides its hit ratio.

use checache::model::{
    Class, Gaps, Policy, Traffic, capacity_for, predict, small_cache_probability,
};

use super::{MILLION, POLICIES, assert_near, hit_ratio, laws, number, rows, zipf};

#[test]
fn every_reference_row_is_within_one_percent() {
    let errors: Vec<f64> = rows(include_str!("../fixtures/single-cache.csv"))
        .map(|row @ [catalogue, exponent, z, capacity, policy, expected]| {
            let gaps = Gaps::hyper(number(z)).unwrap();
            let traffic = zipf(number(exponent), number(catalogue)).with_gaps(gaps);
            let ratio = hit_ratio(&traffic, policy, number(capacity)) / number::<f64>(expected);
            assert_near(ratio, 1.0, 0.01, row);
            (ratio - 1.0).abs()
        })
        .collect();
    assert_eq!(errors.len(), 64);
    println!("worst relative error {:.2}%", 100.0 * errors.into_iter().fold(0.0, f64::max));
}

#[test]
fn the_keys_add_up_to_the_capacity_and_the_hit_ratio() {
    let rates = || (1..=2_000).map(|rank| f64::from(rank).powf(-0.8));
    for (gaps, policy) in laws().into_iter().flat_map(|gaps| POLICIES.map(|policy| (gaps, policy)))
    {
        let prediction = predict(&zipf(0.8, 2_000).with_gaps(gaps), number(policy), 100).unwrap();
        let contents: f64 = (0..2_000).map(|key| prediction.presence(key).unwrap()).sum();
        let hits =
            (0..).zip(rates()).map(|(key, rate)| rate * prediction.hit_probability(key).unwrap());
        assert_near(contents, 100.0, 0.1, (gaps, policy));
        assert_near(hits.sum::<f64>() / rates().sum::<f64>(), prediction.hit_ratio(), 3e-4, policy);
        assert_eq!(prediction.hit_probability(2_000), None);
    }
}

#[test]
fn a_list_of_popularities_in_any_order_gives_what_zipf_does() {
    let list = (1..=50_000).rev().map(|rank| 7.0 / f64::from(rank));
    let list = Traffic::from_popularities(list).unwrap();
    for policy in POLICIES {
        let expected = hit_ratio(&zipf(1.0, 50_000), policy, 500);
        assert_near(hit_ratio(&list, policy, 500), expected, 2e-4, policy);
    }
}

#[test]
fn sizes_count_against_the_capacity() {
    let sized = |size: fn(u32) -> f64| {
        let class = |rank| Class::new(1, 1.0 / f64::from(rank))?.with_size(size(rank));
        Traffic::from_classes((1..=5_000).map(|rank| class(rank).unwrap())).unwrap()
    };
    let (unit, tenfold, large_tail) =
        (sized(|_| 1.0), sized(|_| 10.0), sized(|r| f64::from(r).sqrt()));
    for policy in POLICIES {
        assert_near(
            hit_ratio(&tenfold, policy, 2_000),
            hit_ratio(&unit, policy, 200),
            1e-6,
            policy,
        );
        let prediction = predict(&large_tail, number(policy), 2_000).unwrap();
        let weight =
            |key: u32| f64::from(key + 1).sqrt() * prediction.presence(key.into()).unwrap();
        assert_near((0..5_000).map(weight).sum(), 2_000.0, 15.0, policy);
        assert!(prediction.byte_hit_ratio() < prediction.hit_ratio());
    }
}

#[test]
fn a_histogram_of_hyper_gaps_gives_what_their_formulas_do() {
    let classes = || (0..12).map(|octave| (1 << octave, 0.55_f64.powi(octave)));
    let class = |(keys, rate)| Class::new(keys, rate).unwrap();
    let measured = classes().map(|(keys, rate)| {
        let units = (0..2_000).map(|i| -((f64::from(i) + 0.5) / 2_000.0).ln() / rate);
        let gaps = units.flat_map(|unit| [(unit / 10.0, 10.0), (unit * 10.0, 1.0)]);
        class((keys, rate)).with_measured_gaps(gaps).unwrap()
    });
    let measured = Traffic::from_classes(measured).unwrap();
    let law = Traffic::from_classes(classes().map(class)).unwrap().with_gaps(laws()[1]);
    for policy in POLICIES {
        assert_near(hit_ratio(&measured, policy, 200), hit_ratio(&law, policy, 200), 0.004, policy);
    }
}

#[test]
fn the_capacity_for_a_target_is_the_least_that_reaches_it() {
    let traffic = zipf(0.9, MILLION).with_gaps(laws()[1]);
    for policy in POLICIES {
        let capacity = capacity_for(&traffic, number(policy), 0.6).unwrap();
        assert!(hit_ratio(&traffic, policy, capacity) >= 0.6, "{policy}");
        assert!(hit_ratio(&traffic, policy, capacity - 1) < 0.6, "{policy}");
    }
    assert_eq!(capacity_for(&traffic, Policy::lfu(), 0.0), Ok(0));
    assert_eq!(capacity_for(&zipf(0.0, 50), number("lru"), 1.0), Ok(50));
}

#[test]
fn the_small_cache_forms_are_right_to_their_order() {
    // For a key half as popular, the relative error falls by 2 for each term that a form has.
    let orders = [("lru", 4.0), ("fifo", 4.0), ("random", 4.0), ("q-lru:0.1", 4.0)];
    for (policy, fall) in orders.into_iter().chain([("k-lru:3", 2.0), ("k-random:2", 2.0)]) {
        let prediction = predict(&zipf(1.0, MILLION), number(policy), 10).unwrap();
        let total: f64 = (1..=MILLION).map(|rank| 1.0 / rank as f64).sum();
        let times = prediction.characteristic_times();
        let error = |rank: u64| {
            let short = small_cache_probability(number(policy), 1.0 / (total * rank as f64), times);
            short.unwrap() / prediction.hit_probability(rank - 1).unwrap() - 1.0
        };
        let rank = (3.0 * times[times.len() - 1]) as u64;
        assert_near(error(rank) / error(2 * rank), fall, 0.2, policy);
    }
}
