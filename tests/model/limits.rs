//! The edges of every range.

use checache::model::{Class, Network, Node, Traffic, predict};

use super::{MILLION, POLICIES, REPLICATIONS, assert_near, hit_ratio, laws, number, refined, zipf};

#[test]
fn no_capacity_never_hits_and_room_for_all_always_does() {
    for gaps in laws() {
        let traffic = zipf(0.8, 1_000).with_gaps(gaps);
        for policy in POLICIES {
            for (capacity, expected, time) in
                [(0, 0.0, 0.0), (1_000, 1.0, f64::INFINITY), (u64::MAX, 1.0, f64::INFINITY)]
            {
                let prediction = predict(&traffic, number(policy), capacity).unwrap();
                assert_eq!(prediction.hit_ratio(), expected, "{policy} {capacity}");
                assert_eq!(prediction.presence(999), Some(expected), "{policy} {capacity}");
                assert!(prediction.characteristic_times().iter().all(|&each| each == time));
            }
            assert!((0.999..1.0).contains(&hit_ratio(&traffic, policy, 999)), "{policy} {gaps:?}");
        }
    }
}

#[test]
fn equal_popularities_hit_in_proportion_to_the_capacity() {
    for policy in POLICIES.into_iter().chain(["q-lru:0.000001"]) {
        assert_near(hit_ratio(&zipf(0.0, MILLION), policy, 250_000), 0.25, 1e-6, policy);
    }
    for replication in REPLICATIONS {
        let model =
            refined(&zipf(0.0, MILLION), &Network::tree(2, 2, 250_000).unwrap(), replication);
        assert_near(model.first_cache_hit_ratio(), 0.25, 1e-6, replication);
    }
}

#[test]
fn one_admission_in_a_million_is_just_below_lfu() {
    let traffic = zipf(0.8, MILLION);
    let loss = hit_ratio(&traffic, "lfu", 10_000) - hit_ratio(&traffic, "q-lru:0.000001", 10_000);
    assert!((0.0..0.003).contains(&loss), "{loss}");
}

#[test]
fn a_window_that_no_key_needs_changes_nothing() {
    let traffic = zipf(0.8, MILLION).with_gaps(laws()[1]);
    let plain = hit_ratio(&traffic, "lru", 1_000);
    assert_eq!(hit_ratio(&traffic, "lru:window=0.5:merge-bursts", 1_000), plain);
}

#[test]
fn keys_that_are_too_large_or_never_requested_take_no_room() {
    let large = Class::new(1, 30.0).unwrap().with_size(11.0).unwrap();
    let classes = [Class::new(10, 1.0).unwrap(), large, Class::new(MILLION, 0.0).unwrap()];
    let traffic = Traffic::from_classes(classes).unwrap();
    for policy in POLICIES {
        assert_near(hit_ratio(&traffic, policy, 10), 0.25, 1e-12, policy);
    }
    let chain = Network::new([
        Node::new(10).with_arrivals(1.0).unwrap().with_route(1, 1.0).unwrap(),
        Node::new(21),
    ]);
    let model = refined(&traffic, &chain.unwrap(), "lce");
    assert_near(model.first_cache_hit_ratio(), 0.25, 1e-9, "first");
    assert_near(model.hit_ratio(), 1.0, 1e-9, "total");
}

#[test]
fn networks_have_the_same_limits() {
    let traffic = zipf(0.8, 1_000);
    for (capacity, expected) in [(0, 0.0), (1_000, 1.0), (u64::MAX, 1.0)] {
        for network in [Network::tree(2, 3, capacity), Network::ring(5, 3, capacity)] {
            for replication in REPLICATIONS {
                let model = refined(&traffic, network.as_ref().unwrap(), replication);
                assert_near(model.hit_ratio(), expected, 1e-9, (capacity, replication));
                assert_near(model.first_cache_hit_ratio(), expected, 1e-9, (capacity, replication));
            }
        }
    }
}

#[test]
fn a_vanishing_window_or_history_is_the_limit_of_a_small_one() {
    let traffic = zipf(0.8, MILLION);
    for option in ["window", "history"] {
        let [small, vanishing] = ["1e-9", "2e-314"]
            .map(|x| hit_ratio(&traffic, &format!("k-lru:2:{option}={x}"), 1_000));
        assert_near(vanishing, small, 1e-4, option);
    }
}

#[test]
fn one_entry_for_a_vast_catalogue_with_a_sliver_of_a_window() {
    let policy = "k-lru:6:q=5.3947966093944364e-6:window=5.3947966093944364e-6:merge-bursts";
    let keys = 146_509_924_401_152;
    assert_near(hit_ratio(&zipf(0.0, keys), policy, 1) * keys as f64, 1.0, 1e-3, policy);
}
