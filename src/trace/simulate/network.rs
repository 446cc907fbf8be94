//! A network of LRU caches, one request at a time.

use rand::RngExt;
use rand::distr::weighted::WeightedIndex;

use super::Run;
use super::store::Store;
use crate::model::network::replication::Rule;
use crate::model::{ModelError, Network, Node, Replication};
use crate::policy::Order;
use crate::trace::synthetic::Random;

/// What a simulated network did.
#[derive(Clone, Debug, PartialEq)]
pub struct Measured {
    /// The share of requests that some cache answered.
    pub hit_ratio: f64,
    /// The share of requests that the first cache they tried answered.
    pub first_cache_hit_ratio: f64,
    /// For each cache, the share of the requests reaching it that hit, or 0 if none did.
    pub cache_hit_ratios: Vec<f64>,
}

/// Sends each key into the network, at a cache drawn in proportion to the arrivals.
pub fn network(
    network: &Network,
    replication: Replication,
    keys: impl IntoIterator<Item = u64>,
    run: Run,
) -> Result<Measured, ModelError> {
    let nodes = &network.nodes;
    let entrances = WeightedIndex::new(nodes.iter().map(|node| node.arrivals))
        .map_err(|error| ModelError(error.to_string()))?;
    let mut stores: Vec<_> =
        nodes.iter().map(|node| Store::new(Order::Lru, node.capacity)).collect();
    let (mut requests, mut hits) = (vec![0_u64; nodes.len()], vec![0_u64; nodes.len()]);
    let (mut random, mut missed, mut first_hits) = (run.random(), Vec::new(), 0_u64);
    let counted = run.feed(keys, |key, counts| {
        missed.clear();
        let mut next = Some(random.sample(&entrances));
        while let Some(at) = next.filter(|at| !missed.contains(at)) {
            requests[at] += u64::from(counts);
            if stores[at].request(key) {
                hits[at] += u64::from(counts);
                first_hits += u64::from(counts && missed.is_empty());
                break;
            }
            missed.push(at);
            next = route(&nodes[at], &mut random).filter(|_| missed.len() < network.max_hops);
        }
        for (down, &at) in missed.iter().rev().enumerate() {
            let copies = match replication.0 {
                Rule::Chance(q) => random.random_bool(q),
                Rule::Down => down == 0,
            };
            if copies || stores[at].has_room() {
                stores[at].insert(key, &mut random);
            }
        }
    })?;
    let ratio = |(&hits, &requests): (&u64, &u64)| hits as f64 / requests.max(1) as f64;
    Ok(Measured {
        hit_ratio: hits.iter().sum::<u64>() as f64 / counted,
        first_cache_hit_ratio: first_hits as f64 / counted,
        cache_hit_ratios: hits.iter().zip(&requests).map(ratio).collect(),
    })
}

/// Where a miss goes, or `None` for the origin.
fn route(node: &Node, random: &mut Random) -> Option<usize> {
    let mut draw: f64 = random.random();
    node.routes.iter().find_map(|&(to, share)| {
        draw -= share;
        (draw < 0.0).then_some(to)
    })
}
