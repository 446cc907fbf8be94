//! Networks of LRU caches under independent requests.

mod anderson;
mod approximation;
mod graph;
mod overlap;
mod paths;
mod plan;
pub(crate) mod replication;
mod solve;
mod stream;
mod timer;

pub use approximation::Approximation;
pub use graph::{Network, Node};
pub use replication::Replication;

use super::error::ModelError;
use super::root::published;
use super::traffic::{Shape, Traffic};
use plan::Plan;
use solve::Solver;

const MAX_SWEEPS: u32 = 500;

/// What the model expects of a [`Network`] in its steady state.
#[derive(Clone, Debug)]
pub struct NetworkPrediction {
    hit_ratio: f64,
    first_cache_hit_ratio: f64,
    nodes: Vec<NodePrediction>,
}

/// What the model expects of one cache in a [`Network`].
#[derive(Clone, Copy, Debug)]
pub struct NodePrediction {
    request_share: f64,
    hit_ratio: f64,
    characteristic_time: f64,
}

/// Predicts a network of LRU caches. Every cache's outside requests have the same popularities.
///
/// It goes by the keys' rates and leaves out any measured gaps, such as those of
/// [`Cache::traffic`](crate::Cache::traffic). So it is too low for traffic that comes in bursts.
///
/// ```
/// use checache::model::{Approximation, Network, Replication, Traffic, predict_network};
///
/// let (traffic, tree) = (Traffic::zipf(0.8, 1_000_000)?, Network::tree(4, 3, 10_000)?);
/// let predict = |copies| predict_network(&traffic, &tree, copies, Approximation::Refined);
/// let (down, everywhere) = (predict(Replication::down())?, predict(Replication::everywhere())?);
/// assert!(down.hit_ratio() > everywhere.hit_ratio());
/// assert_eq!(down.nodes().len(), 21);
/// # Ok::<(), checache::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If the law of gaps is not the independent one, the network has more than a million paths or one of more
/// than 100 caches, LCD leaves a cache without any copies, or the fixed point does not converge.
pub fn predict_network(
    traffic: &Traffic,
    network: &Network,
    replication: Replication,
    approximation: Approximation,
) -> Result<NetworkPrediction, ModelError> {
    if !matches!(traffic.law(), Shape::Exponential) {
        return Err(ModelError("the model of networks needs independent requests".into()));
    }
    let (plan, groups) = (Plan::new(network)?, traffic.groups());
    let mut solver = Solver::new(&plan, groups, replication.0, approximation)?;
    solver.converge(MAX_SWEEPS)?;
    if let Some(cache) = plan.kinds.iter().position(|&kind| solver.is_starved(kind)) {
        return Err(ModelError(format!(
            "cache {cache} has no steady state: under lcd its copies come from hits in the next \
             cache, which never hits"
        )));
    }

    let (mut hit_ratio, mut first_cache_hit_ratio, mut kinds) = (0.0, 0.0, Vec::new());
    for (cache, &time) in plan.caches.iter().zip(&solver.times) {
        let (mut requests, mut hits) = (0.0, 0.0);
        for &index in &cache.inputs {
            let link = &plan.links[index];
            for (group, flow) in groups.iter().zip(&solver.flows[index]) {
                let rate = link.count * group.keys * flow.rate;
                (requests, hits) = (requests + rate, hits + rate * flow.hit.below);
                first_cache_hit_ratio +=
                    if link.from.is_none() { rate * flow.hit.below } else { 0.0 };
            }
        }
        hit_ratio += hits;
        kinds.push(NodePrediction {
            request_share: (requests / cache.count).min(1.0),
            hit_ratio: if requests > 1e-100 { (hits / requests).min(1.0) } else { 0.0 },
            characteristic_time: published(time),
        });
    }
    Ok(NetworkPrediction {
        hit_ratio: hit_ratio.min(1.0),
        first_cache_hit_ratio: first_cache_hit_ratio.min(1.0),
        nodes: plan.kinds.iter().map(|&kind| kinds[kind]).collect(),
    })
}

impl NetworkPrediction {
    /// The share of requests that some cache answers.
    pub fn hit_ratio(&self) -> f64 {
        self.hit_ratio
    }

    /// The share of requests that the first cache they try answers.
    pub fn first_cache_hit_ratio(&self) -> f64 {
        self.first_cache_hit_ratio
    }

    /// Each cache, in the network's order.
    pub fn nodes(&self) -> &[NodePrediction] {
        &self.nodes
    }
}

impl NodePrediction {
    /// The share of the whole network's requests that reach this cache.
    pub fn request_share(&self) -> f64 {
        self.request_share
    }

    /// The share of those that hit, or 0 if there are none.
    pub fn hit_ratio(&self) -> f64 {
        self.hit_ratio
    }

    /// How long the cache keeps a key after its last request there, counted in the whole
    /// network's requests. It is infinite for a cache that never fills.
    pub fn characteristic_time(&self) -> f64 {
        self.characteristic_time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_point_that_is_not_reached_is_an_error() {
        let traffic = Traffic::zipf(0.8, 10_000).unwrap();
        let plan = Plan::new(&Network::chain(4, 100).unwrap()).unwrap();
        let rule = Replication::down().0;
        let mut solver =
            Solver::new(&plan, traffic.groups(), rule, Approximation::Refined).unwrap();
        let error = solver.converge(2).unwrap_err().to_string();
        assert!(error.contains("did not converge: after 2 sweeps"), "{error}");
        assert_eq!(solver.converge(MAX_SWEEPS), Ok(()));
    }
}
