//! The findings of Martina, Garetto and Leonardi.

use checache::model::Network;

use super::{MILLION, REPLICATIONS, assert_near, hit_ratio, laws, refined, zipf};

#[test]
fn fifo_equals_random_under_independent_requests_only() {
    let (steady, bursty) = (zipf(0.8, MILLION), zipf(0.8, MILLION).with_gaps(laws()[1]));
    for capacity in [100, 10_000, 500_000] {
        let lead =
            |traffic| hit_ratio(traffic, "fifo", capacity) - hit_ratio(traffic, "random", capacity);
        assert_near(lead(&steady), 0.0, 1e-9, capacity);
        assert!(lead(&bursty) > 1e-4, "{capacity}");
    }
}

/// How far each policy is from LFU.
fn distances<const N: usize>(law: usize, policies: [&str; N]) -> [f64; N] {
    let traffic = zipf(0.7, MILLION).with_gaps(laws()[law]);
    let lfu = hit_ratio(&traffic, "lfu", 10_000);
    policies.map(|policy| (hit_ratio(&traffic, policy, 10_000) - lfu).abs())
}

#[test]
fn q_towards_zero_approaches_lfu_unless_gaps_are_pareto() {
    let policies = ["q-lru:1e-3", "q-lru:1e-6", "q-lru:1e-12", "q-lru:1e-30"];
    for law in [0, 1] {
        let distances = distances(law, policies);
        assert!(distances.is_sorted_by(|a, b| a > b) && distances[3] < 2e-4, "{distances:?}");
    }
    let [.., near, nearer] = distances(2, policies);
    assert!(nearer > 0.01 && (near - nearer).abs() < 1e-4, "{near} {nearer}");
}

#[test]
fn growing_k_approaches_lfu() {
    let exact = distances(0, ["lru", "k-lru:2", "k-lru:3", "k-lru:8", "k-lru:32", "k-lru:256"]);
    assert!(exact.is_sorted_by(|a, b| *a > 1.4 * b) && exact[5] < 0.0015, "{exact:?}");
}

#[test]
fn the_recursion_stops_short_of_lfu() {
    // Its hit probabilities tend to 2 - 1/F(T) at a finite T, and not to 0 or 1.
    let [far, farther] = distances(0, ["k-lru-recursion:64", "k-lru-recursion:256"]);
    assert!(farther > 0.008 && far - farther < 1e-4, "{far} {farther}");
}

#[test]
fn the_recursion_is_close_when_steady_and_too_high_in_bursts() {
    let excess = |law: usize| {
        let traffic = zipf(0.7, MILLION).with_gaps(laws()[law]);
        hit_ratio(&traffic, "k-lru-recursion:3", 10_000) - hit_ratio(&traffic, "k-lru:3", 10_000)
    };
    assert_near(excess(0), 0.0, 0.003, "independent");
    assert!(excess(1) > 0.02);
}

#[test]
fn lru_beats_lfu_in_bursts_only() {
    let (steady, bursty) = (zipf(1.0, MILLION), zipf(1.0, MILLION).with_gaps(laws()[1]));
    for capacity in [1_000, 10_000, 100_000] {
        assert!(hit_ratio(&bursty, "lru", capacity) > hit_ratio(&bursty, "lfu", capacity));
        assert!(hit_ratio(&steady, "lru", capacity) < hit_ratio(&steady, "lfu", capacity));
    }
}

#[test]
fn on_the_chain_lcd_beats_lcp_which_beats_lce() {
    for capacity in [100, 1_000, 10_000] {
        let (traffic, chain) = (zipf(0.8, MILLION), Network::chain(6, capacity).unwrap());
        let [lce, lcp, lcd] = REPLICATIONS.map(|each| refined(&traffic, &chain, each).hit_ratio());
        assert!(lcd > lcp + 0.01 && lcp > lce + 0.01, "{capacity}: {lce} {lcp} {lcd}");
    }
}
