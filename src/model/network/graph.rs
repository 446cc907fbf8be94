//! Caches and the routes between them.

use crate::model::error::{ModelError, require};

const MAX_CACHES: usize = 100_000;
/// Shares such as 0.1 do not add up exactly.
const ROUNDING: f64 = 1e-9;

/// One LRU cache of a [`Network`].
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub(crate) capacity: u64,
    pub(crate) arrivals: f64,
    pub(crate) routes: Vec<(usize, f64)>,
}

impl Node {
    /// A cache that gets no requests from outside and sends its misses to the origin.
    pub fn new(capacity: u64) -> Self {
        Self { capacity, arrivals: 0.0, routes: Vec::new() }
    }

    /// Lets requests arrive from outside at this rate. Only the proportions between caches matter.
    pub fn with_arrivals(self, rate: f64) -> Result<Self, ModelError> {
        require(rate >= 0.0 && rate.is_finite(), "an arrival rate", "finite and at least 0", rate)?;
        Ok(Self { arrivals: rate.abs(), ..self })
    }

    /// Sends this share of the misses, drawn at random, to the cache with number `to`.
    ///
    /// The shares sum to at most 1, and the rest goes to the origin.
    pub fn with_route(mut self, to: usize, share: f64) -> Result<Self, ModelError> {
        require(share >= 0.0, "a route's share", "from 0 to 1", share)?;
        let sum = share + self.routes.iter().map(|(_, share)| share).sum::<f64>();
        require(sum <= 1.0 + ROUNDING, "the sum of a cache's routes", "at most 1", sum)?;
        self.routes.push((to, share));
        Ok(self)
    }
}

/// LRU caches that pass their misses to one another. A `Network` that exists is valid.
///
/// A request follows routes until it hits. It goes to the origin when a cache routes it there,
/// when it has used up its hops, or when its route leads to a cache that it has already tried.
///
/// ```
/// use checache::model::{Network, Node};
///
/// // Two edges, one twice as busy as the other, in front of a shield.
/// let edge = |rate| Node::new(1_000).with_arrivals(rate)?.with_route(2, 1.0);
/// assert!(Network::new([edge(2.0)?, edge(1.0)?, Node::new(20_000)]).is_ok());
/// assert!(Network::new([edge(2.0)?, edge(1.0)?]).is_err());
/// # Ok::<(), checache::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Network {
    /// Their arrivals sum to 1.
    pub(crate) nodes: Vec<Node>,
    pub(crate) max_hops: usize,
}

impl Network {
    /// Any graph of up to 100,000 caches, numbered from 0 in this order. It may have cycles.
    pub fn new(nodes: impl IntoIterator<Item = Node>) -> Result<Self, ModelError> {
        let mut nodes: Vec<Node> = nodes.into_iter().take(MAX_CACHES + 1).collect();
        let count = nodes.len();
        if !(1..=MAX_CACHES).contains(&count) {
            return Err(ModelError(format!("a network must have from 1 to {MAX_CACHES} caches")));
        }
        let total: f64 = nodes.iter().map(|node| node.arrivals).sum();
        require(total.is_normal(), "the sum of all arrivals", "finite and above 0", total)?;
        for (from, node) in nodes.iter_mut().enumerate() {
            node.arrivals /= total;
            if let Some((to, _)) = node.routes.iter().find(|(to, _)| *to >= count || *to == from) {
                return Err(ModelError(format!(
                    "cache {from} has a route to {to}, which is not another of the {count} caches"
                )));
            }
        }
        Ok(Self { nodes, max_hops: usize::MAX })
    }

    /// Caches in a row. Requests arrive at cache 0.
    pub fn chain(caches: usize, capacity: u64) -> Result<Self, ModelError> {
        Self::tree(1, caches, capacity)
    }

    /// A tree in which each parent has `fan` children. Requests arrive evenly at the leaves.
    ///
    /// Caches are numbered level by level: the leaves first, the root last.
    pub fn tree(fan: usize, levels: usize, capacity: u64) -> Result<Self, ModelError> {
        require(fan > 0, "a tree's fan", "at least 1", fan)?;
        // From the root down, where each cache's parent has a simple number.
        let widths = std::iter::successors(Some(1_usize), |width| Some(width.saturating_mul(fan)));
        let widths = widths.take(levels.min(MAX_CACHES + 1));
        let (count, leaves) = widths.fold((0_usize, 0), |(sum, _), n| (sum.saturating_add(n), n));
        Self::new((0..count).rev().map(|from_root| Node {
            capacity,
            arrivals: if from_root >= count - leaves { 1.0 } else { 0.0 },
            routes:
                from_root.checked_sub(1).map(|n| (count - 1 - n / fan, 1.0)).into_iter().collect(),
        }))
    }

    /// Caches in a circle. Requests arrive evenly at all of them, and each tries `hops` in a row.
    pub fn ring(caches: usize, hops: usize, capacity: u64) -> Result<Self, ModelError> {
        let ring = Self::new((0..caches).map(|at| Node {
            capacity,
            arrivals: 1.0,
            routes: if caches > 1 { vec![((at + 1) % caches, 1.0)] } else { Vec::new() },
        }))?;
        require(hops <= caches, "a ring's hops", "at most its number of caches", hops)?;
        ring.with_max_hops(hops)
    }

    /// Lets a request try at most this many caches, at least 1.
    pub fn with_max_hops(self, max_hops: usize) -> Result<Self, ModelError> {
        require(max_hops > 0, "the number of hops", "at least 1", max_hops)?;
        Ok(Self { max_hops, ..self })
    }
}
