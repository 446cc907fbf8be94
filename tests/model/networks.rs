//! Networks: the reference values, and what must hold on any graph.

use checache::model::{Approximation, Network, Node, Replication, Traffic, predict_network};

use super::{MILLION, REPLICATIONS, assert_near, hit_ratio, number, refined, rows, zipf};

/// A cache's capacity, arrivals and routes.
pub type Cache<'a> = (u64, f64, &'a [(usize, f64)]);

pub fn graph(caches: &[Cache]) -> Network {
    let nodes = caches.iter().map(|&(capacity, arrivals, routes)| {
        let node = Node::new(capacity).with_arrivals(arrivals).unwrap();
        routes.iter().fold(node, |node, &(to, share)| node.with_route(to, share).unwrap())
    });
    Network::new(nodes).unwrap()
}

/// Checks the first-cache and total hit ratios of every reference row to 0.3 points.
pub fn check_reference(ratios: impl Fn(&Traffic, &Network, &str) -> [f64; 2]) {
    let mut errors = Vec::new();
    for row in rows(include_str!("../fixtures/networks.csv")) {
        let [catalogue, exponent, capacity, topology, replication, first, total] = row;
        let network = match topology.split([':', 'x']).collect::<Vec<_>>()[..] {
            ["chain", caches] => Network::chain(number(caches), number(capacity)),
            ["tree", fan, levels] => Network::tree(number(fan), number(levels), number(capacity)),
            ["ring", caches, hops] => Network::ring(number(caches), number(hops), number(capacity)),
            _ => panic!("{topology}"),
        };
        let found =
            ratios(&zipf(number(exponent), number(catalogue)), &network.unwrap(), replication);
        for (found, expected) in found.into_iter().zip([number(first), number(total)]) {
            assert_near(found, expected, 0.003, row);
            errors.push((found - expected).abs());
        }
    }
    assert_eq!(errors.len(), 44);
    println!("worst error {:.2} points", 100.0 * errors.into_iter().fold(0.0, f64::max));
}

#[test]
fn every_reference_row_is_predicted_within_three_tenths_of_a_point() {
    check_reference(|traffic, network, replication| {
        let model = refined(traffic, network, replication);
        [model.first_cache_hit_ratio(), model.hit_ratio()]
    });
}

#[test]
fn the_poisson_approximation_is_each_cache_alone_on_the_misses_before_it() {
    let (traffic, chain) = (zipf(0.8, 5_000), Network::chain(2, 100).unwrap());
    let first = checache::model::predict(&traffic, number("lru"), 100).unwrap();
    let missed = |key: u32| {
        f64::from(key + 1).powf(-0.8) * (1.0 - first.hit_probability(key.into()).unwrap())
    };
    let misses = Traffic::from_popularities((0..5_000).map(missed)).unwrap();
    let poisson =
        predict_network(&traffic, &chain, Replication::everywhere(), Approximation::Poisson);
    let second = poisson.unwrap().nodes()[1].hit_ratio();
    assert_near(second, hit_ratio(&misses, "lru", 100), 1e-4, "second cache");
    assert!(second > 5.0 * refined(&traffic, &chain, "lce").nodes()[1].hit_ratio());
}

#[test]
fn a_network_of_one_is_a_single_cache() {
    let (traffic, alone) = (zipf(0.8, MILLION), Network::chain(1, 1_000).unwrap());
    for (replication, policy) in
        [("lce", "lru"), ("lcd", "lru"), ("lcp:0.000001", "q-lru:0.000001")]
    {
        let expected = hit_ratio(&traffic, policy, 1_000);
        assert_near(
            refined(&traffic, &alone, replication).hit_ratio(),
            expected,
            1e-8,
            replication,
        );
    }
}

#[test]
fn the_caches_of_the_large_tree_add_up() {
    for replication in REPLICATIONS {
        let model = refined(&zipf(0.8, MILLION), &Network::tree(4, 6, 1_000).unwrap(), replication);
        let nodes = model.nodes();
        assert_eq!(nodes.len(), 1_365);
        let hits = nodes.iter().map(|node| node.request_share() * node.hit_ratio());
        assert_near(hits.sum(), model.hit_ratio(), 1e-9, replication);
        let misses = nodes[1_364].request_share() * (1.0 - nodes[1_364].hit_ratio());
        assert_near(misses, 1.0 - model.hit_ratio(), 1e-5, replication);
    }
}

#[test]
fn breaking_a_symmetry_slightly_changes_the_answer_slightly() {
    let traffic = zipf(0.8, 100_000);
    let uneven = |next: fn(usize) -> Option<usize>, entrances: usize| {
        let node = |at: usize| {
            let node = Node::new(1_000).with_arrivals(if at < entrances {
                1.0 + at as f64 * 1e-5
            } else {
                0.0
            })?;
            next(at).into_iter().try_fold(node, |node, to| node.with_route(to, 1.0))
        };
        Network::new((0..7).map(|at| node(at).unwrap()))?.with_max_hops(3)
    };
    let tree = (Network::tree(2, 3, 1_000), uneven(|at| (at < 6).then_some(4 + at / 2), 4));
    let ring = (Network::ring(7, 3, 1_000), uneven(|at| Some((at + 1) % 7), 7));
    for (even, uneven) in [tree, ring] {
        for replication in REPLICATIONS {
            let [even, uneven] = [&even, &uneven].map(|network| {
                refined(&traffic, network.as_ref().unwrap(), replication).hit_ratio()
            });
            assert_near(uneven, even, 2e-5, replication);
        }
    }
}

/// Every hit probability is 0 or 1 after one sweep, while the longer paths' rates still lag.
#[test]
fn no_request_passes_a_cache_that_holds_every_key() {
    let mesh = graph(&[
        (50, 1.0, &[(1, 0.375), (3, 0.375)]),
        (0, 1.0, &[(0, 1.0)]),
        (50, 2.0, &[(1, 0.375), (3, 0.375)]),
        (1, 0.0, &[(0, 0.375), (1, 0.375)]),
    ]);
    for replication in REPLICATIONS {
        let model = refined(&zipf(1.4, 10), &mesh, replication);
        for (node, expected) in model.nodes().iter().zip([0.5, 0.25, 0.5, 0.0]) {
            assert_near(node.request_share(), expected, 1e-9, replication);
        }
    }
}
