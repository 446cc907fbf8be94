//! The paths of a network, with all that is alike folded into one.
//!
//! A *step* is a request's visit to a cache by one particular path. Steps that come from the same
//! cache, or from outside, make a *link*. Caches, links and steps that play the same part have
//! the same equations, so each kind is solved once: a regular tree costs as much as a chain.
//! The kinds come from colour refinement, with a 64-bit hash for a colour.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use ahash::{AHashMap, AHashSet};

use super::graph::Network;
use super::overlap::{Overlap, overlaps};
use super::paths::{Hop, Visit, visits};
use crate::model::error::ModelError;

/// A kind of cache.
pub(super) struct Cache {
    pub capacity: f64,
    pub count: f64,
    pub inputs: Vec<usize>,
    pub outputs: Vec<usize>,
}

/// A kind of link.
pub(super) struct Link {
    pub from: Option<usize>,
    pub count: f64,
    pub steps: Vec<usize>,
    /// Each names a kind of cache.
    pub overlaps: Vec<Overlap>,
}

/// A kind of step.
pub(super) struct Step {
    pub parent: Option<usize>,
    pub link: usize,
    /// The share of all requests that would take such a step if nothing ever hit.
    pub reach: f64,
}

pub(super) struct Plan {
    /// Without cycles or a limit on hops, every cache comes after those that send to it.
    pub caches: Vec<Cache>,
    pub links: Vec<Link>,
    /// Every step comes after its parent.
    pub steps: Vec<Step>,
    /// The kind of each of the network's caches.
    pub kinds: Vec<usize>,
}

impl Plan {
    pub fn new(network: &Network) -> Result<Self, ModelError> {
        let visits = visits(network)?;
        let colours = Colours::new(network, &visits);
        let mut depths = vec![0; network.nodes.len()];
        visits.iter().for_each(|visit| depths[visit.hop.to] = visit.depth);
        let mut order: Vec<usize> = (0..depths.len()).collect();
        order.sort_by_key(|&cache| depths[cache]);

        let (mut caches, mut links, mut steps) = (Kinds::new(), Kinds::new(), Kinds::new());
        let mut kinds = vec![0; order.len()];
        for at in order {
            let capacity = network.nodes[at].capacity as f64;
            let new = Cache { capacity, count: 0.0, inputs: Vec::new(), outputs: Vec::new() };
            kinds[at] = caches.find(colours.caches[at], new).0;
            caches.all[kinds[at]].count += 1.0;
        }
        let overlaps = overlaps(&visits);
        let (mut counted, mut step_kinds) = (AHashSet::new(), Vec::new());
        for (visit, colour) in visits.iter().zip(colours.visits) {
            let from = visit.hop.from.map(|from| kinds[from]);
            let new = Link { from, count: 0.0, steps: Vec::new(), overlaps: Vec::new() };
            let (link, is_new) = links.find(colours.links[&visit.hop], new);
            if is_new {
                let folded = |each: &Overlap| Overlap { cache: kinds[each.cache], ..*each };
                links.all[link].overlaps.extend(overlaps[&visit.hop].iter().map(folded));
                caches.all[kinds[visit.hop.to]].inputs.push(link);
                from.into_iter().for_each(|from| caches.all[from].outputs.push(link));
            }
            links.all[link].count += f64::from(counted.insert(visit.hop));
            let parent = visit.parent.map(|parent| step_kinds[parent]);
            let (step, is_new) = steps.find(colour, Step { parent, link, reach: 0.0 });
            links.all[link].steps.extend(is_new.then_some(step));
            steps.all[step].reach += visit.reach;
            step_kinds.push(step);
        }
        Ok(Self { caches: caches.all, links: links.all, steps: steps.all, kinds })
    }
}

struct Colours {
    caches: Vec<u64>,
    links: AHashMap<Hop, u64>,
    visits: Vec<u64>,
}

impl Colours {
    /// Splits colours by their surroundings until no more caches can be told apart.
    fn new(network: &Network, visits: &[Visit]) -> Self {
        let mut caches: Vec<u64> = network.nodes.iter().map(|node| mix(node.capacity)).collect();
        loop {
            // A sum of hashes stands for a multiset.
            let mut colours = vec![0_u64; visits.len()];
            for (at, visit) in visits.iter().enumerate().rev() {
                colours[at] = mix((caches[visit.hop.to], visit.reach.to_bits(), colours[at]));
                if let Some(parent) = visit.parent {
                    colours[parent] = colours[parent].wrapping_add(colours[at]);
                }
            }
            let mut links = AHashMap::new();
            for (visit, &colour) in visits.iter().zip(&colours) {
                let link: &mut u64 = links.entry(visit.hop).or_default();
                *link = link.wrapping_add(colour);
            }
            let mut finer: Vec<u64> = caches.iter().map(mix).collect();
            for (&Hop { from, to }, colour) in &mut links {
                *colour = mix((*colour, from.map(|from| caches[from])));
                finer[to] = finer[to].wrapping_add(*colour);
            }
            for (at, visit) in visits.iter().enumerate() {
                let parent = visit.parent.map(|parent| colours[parent]);
                colours[at] = mix((colours[at], links[&visit.hop], parent));
                if let Some(from) = visit.hop.from {
                    finer[from] = finer[from].wrapping_add(colours[at]);
                }
            }
            if distinct(&finer) == distinct(&caches) {
                return Self { caches, links, visits: colours };
            }
            caches = finer;
        }
    }
}

fn mix(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

fn distinct(colours: &[u64]) -> usize {
    colours.iter().collect::<AHashSet<_>>().len()
}

/// One item for each colour, in the order of first sight.
struct Kinds<T> {
    all: Vec<T>,
    numbers: AHashMap<u64, usize>,
}

impl<T> Kinds<T> {
    fn new() -> Self {
        Self { all: Vec::new(), numbers: AHashMap::new() }
    }

    /// The number of the colour's item, and whether it is `new`.
    fn find(&mut self, colour: u64, new: T) -> (usize, bool) {
        let number = *self.numbers.entry(colour).or_insert(self.all.len());
        let is_new = number == self.all.len();
        self.all.extend(is_new.then_some(new));
        (number, is_new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kinds(network: Result<Network, ModelError>) -> (usize, usize, usize) {
        let plan = Plan::new(&network.unwrap()).unwrap();
        (plan.caches.len(), plan.links.len(), plan.steps.len())
    }

    #[test]
    fn what_is_alike_is_folded_and_nothing_else() {
        assert_eq!(kinds(Network::tree(4, 6, 10)), (6, 6, 6));
        assert_eq!(kinds(Network::ring(9, 4, 10)), (1, 2, 4));
        let mut ring = Network::ring(9, 4, 10).unwrap();
        ring.nodes[0].capacity = 11;
        assert_eq!(kinds(Ok(ring)), (9, 18, 36));
    }
}
