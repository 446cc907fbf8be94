//! Every path that a request may take.

use super::graph::Network;
use crate::model::error::ModelError;

/// These bound memory and time: a dense mesh has exponentially many paths.
const MAX_PATHS: usize = 1_000_000;
const MAX_HOPS: usize = 100;

/// A way into a cache: from another, or from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Hop {
    pub from: Option<usize>,
    pub to: usize,
}

/// The end of one path.
pub(super) struct Visit {
    pub hop: Hop,
    /// The visit before.
    pub parent: Option<usize>,
    /// The number of caches on the path.
    pub depth: usize,
    /// The share of all requests that would come this way if nothing ever hit.
    pub reach: f64,
}

impl Visit {
    /// The visits before this one, the latest first.
    pub fn earlier<'a>(&self, visits: &'a [Self]) -> impl Iterator<Item = &'a Self> + use<'a> {
        let visit = |number: Option<usize>| number.map(|number| &visits[number]);
        std::iter::successors(visit(self.parent), move |later| visit(later.parent))
    }
}

/// Every visit, the shorter paths first.
pub(super) fn visits(network: &Network) -> Result<Vec<Visit>, ModelError> {
    let mut visits = Vec::new();
    for (to, node) in network.nodes.iter().enumerate().filter(|(_, node)| node.arrivals > 0.0) {
        let hop = Hop { from: None, to };
        visits.push(Visit { hop, parent: None, depth: 1, reach: node.arrivals });
    }
    let mut done = 0;
    while let Some(&Visit { hop: Hop { to: from, .. }, depth, reach, .. }) = visits.get(done) {
        let routes = if depth < network.max_hops { &network.nodes[from].routes[..] } else { &[] };
        for &(to, share) in routes {
            let (hop, reach) = (Hop { from: Some(from), to }, reach * share);
            if reach > 0.0 && visits[done].earlier(&visits).all(|visit| visit.hop.to != to) {
                visits.push(Visit { hop, parent: Some(done), depth: depth + 1, reach });
            }
        }
        if visits.len() > MAX_PATHS || depth > MAX_HOPS {
            return Err(ModelError(format!(
                "the model follows at most {MAX_PATHS} paths of at most {MAX_HOPS} caches, and \
                 this network has more or longer ones; limit the hops"
            )));
        }
        done += 1;
    }
    Ok(visits)
}
