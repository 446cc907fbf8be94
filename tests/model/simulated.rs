//! The model against the exact simulators, where there are no reference values.

use checache::model::{Gaps, Network};
use checache::trace::simulate::{self, Measured, Run};
use checache::trace::synthetic::Pattern;

use super::networks::{check_reference, graph};
use super::{MILLION, POLICIES, REPLICATIONS, assert_near, hit_ratio, laws, number, refined, zipf};

/// Zipf requests of exponent 0.8.
fn keys(catalogue: u64, gaps: Gaps, requests: usize) -> Vec<u64> {
    Pattern::Zipf { exponent: 0.8, catalogue, gaps }.keys(1).unwrap().take(requests).collect()
}

fn run(keys: &[u64]) -> Run {
    Run { requests: keys.len() as u64, seed: 1 }
}

fn simulate_network(network: &Network, replication: &str, keys: &[u64]) -> Measured {
    simulate::network(network, number(replication), keys.iter().copied(), run(keys)).unwrap()
}

/// Checks every formula but the recursion, under every law, to 2% of its simulation.
fn check_policies(catalogue: u64, capacity: u64, requests: usize) {
    for gaps in laws() {
        let (keys, traffic) =
            (keys(catalogue, gaps, requests), zipf(0.8, catalogue).with_gaps(gaps));
        for policy in POLICIES.into_iter().filter(|policy| !policy.contains("recursion")) {
            let simulated =
                simulate::cache(number(policy), capacity, keys.iter().copied(), run(&keys));
            let ratio = hit_ratio(&traffic, policy, capacity) / simulated.unwrap();
            println!("{gaps:?} {policy} {capacity}: {:+.2}%", 100.0 * (ratio - 1.0));
            assert_near(ratio, 1.0, 0.02, (gaps, policy));
        }
    }
}

#[test]
fn every_policy_under_every_law_is_within_two_percent() {
    check_policies(20_000, 500, 600_000);
}

#[test]
#[ignore = "simulates 430 million requests"]
fn so_it_is_for_a_million_keys() {
    check_policies(MILLION, 10_000, 16_000_000);
}

#[test]
#[ignore = "simulates 350 million requests"]
fn every_reference_network_is_simulated_within_three_tenths_of_a_point() {
    let keys = keys(MILLION, Gaps::independent(), 16_000_000);
    check_reference(|_, network, replication| {
        let measured = simulate_network(network, replication, &keys);
        [measured.first_cache_hit_ratio, measured.hit_ratio]
    });
}

#[test]
fn irregular_networks_are_within_a_point() {
    let tiers = graph(&[(200, 3.0, &[(2, 1.0)]), (100, 1.0, &[(2, 0.8)]), (1_000, 0.5, &[])]);
    let siblings = graph(&[(200, 1.0, &[(1, 1.0)]), (300, 2.0, &[(0, 0.7)])]);
    let up = &[(3, 1.0)][..];
    let diamond = graph(&[
        (200, 1.0, &[(1, 0.5), (2, 0.5)]),
        (200, 0.0, up),
        (200, 0.0, up),
        (400, 0.0, &[]),
    ]);
    let (keys, traffic) = (keys(20_000, Gaps::independent(), 600_000), zipf(0.8, 20_000));
    for network in [tiers, siblings, diamond, Network::ring(4, 4, 200).unwrap()] {
        for replication in REPLICATIONS {
            let model = refined(&traffic, &network, replication);
            let measured = simulate_network(&network, replication, &keys);
            let case = (&network, replication);
            assert_near(model.hit_ratio(), measured.hit_ratio, 0.01, case);
            assert_near(model.first_cache_hit_ratio(), measured.first_cache_hit_ratio, 0.01, case);
            for (node, measured) in model.nodes().iter().zip(measured.cache_hit_ratios) {
                assert_near(node.hit_ratio(), measured, 0.015, case);
            }
        }
    }
}

#[test]
fn the_simulators_count_exactly() {
    // 1 is requested every other time, so LRU keeps it and FIFO keeps losing it.
    let keys: Vec<u64> = (2..42).flat_map(|other| [1, other]).collect();
    let single = |policy| simulate::cache(number(policy), 2, keys.iter().copied(), run(&keys));
    assert_eq!([single("lru"), single("fifo"), single("k-lru:2")], [Ok(0.5), Ok(0.25), Ok(0.5)]);
    let tandem = graph(&[(1, 1.0, &[(1, 1.0)]), (2, 0.0, &[])]);
    let expected =
        Measured { hit_ratio: 0.5, first_cache_hit_ratio: 0.0, cache_hit_ratios: vec![0.0, 0.5] };
    assert_eq!(simulate_network(&tandem, "lce", &keys), expected);
    assert_eq!(simulate_network(&tandem, "lcd", &keys).first_cache_hit_ratio, 0.5);
}
