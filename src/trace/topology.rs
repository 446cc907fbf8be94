//! Networks as text: `chain:N`, `tree:FANxLEVELS`, `ring:NxHOPS`, or a TOML document.

use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;

use crate::model::{ModelError, Network, Node};

/// A network, and what its caches are called.
#[derive(Clone, Debug)]
pub struct Topology {
    /// The caches and their routes.
    pub network: Network,
    /// Each cache's name: its own, or its number.
    pub names: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    max_hops: Option<usize>,
    cache: Vec<Cache>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cache {
    name: String,
    capacity: Option<u64>,
    #[serde(default)]
    arrivals: f64,
    #[serde(default)]
    routes: BTreeMap<String, f64>,
}

impl Topology {
    /// A regular network of equal caches, or `None` if the text starts with no shape's name.
    pub fn from_shape(text: &str, capacity: Option<u64>) -> Result<Option<Self>, ModelError> {
        let lower = text.trim().to_ascii_lowercase();
        let (shape, sizes) = lower.split_once(':').unwrap_or((&lower, ""));
        let form = match shape {
            "chain" => "chain:N",
            "tree" => "tree:FANxLEVELS",
            "ring" => "ring:NxHOPS",
            _ => return Ok(None),
        };
        let capacity = capacity.ok_or_else(|| ModelError(format!("a {shape} needs a capacity")))?;
        let sizes: Option<Vec<usize>> = sizes.split('x').map(|n| n.trim().parse().ok()).collect();
        let network = match (shape, sizes.as_deref()) {
            ("chain", Some(&[caches])) => Network::chain(caches, capacity),
            ("tree", Some(&[fan, levels])) => Network::tree(fan, levels, capacity),
            ("ring", Some(&[caches, hops])) => Network::ring(caches, hops, capacity),
            _ => Err(ModelError(format!("expected {form} with whole numbers, not {text:?}"))),
        }?;
        let names = (0..network.nodes.len()).map(|number| number.to_string()).collect();
        Ok(Some(Self { network, names }))
    }

    /// Any network. `capacity` is for the caches that give none.
    pub fn from_toml(text: &str, capacity: Option<u64>) -> Result<Self, ModelError> {
        let Document { max_hops, cache: caches } = toml::from_str(text)
            .map_err(|error| ModelError(error.to_string().trim_end().into()))?;
        let mut numbers = HashMap::new();
        for (number, Cache { name, .. }) in caches.iter().enumerate() {
            if numbers.insert(name.as_str(), number).is_some() {
                return Err(ModelError(format!("two caches are named {name:?}")));
            }
        }
        let nodes = caches.iter().map(|cache| {
            let named = |error| ModelError(format!("cache {:?}: {error}", cache.name));
            cache.node(capacity, &numbers).map_err(named)
        });
        let network = Network::new(nodes.collect::<Result<Vec<_>, _>>()?)?;
        Ok(Self {
            network: network.with_max_hops(max_hops.unwrap_or(usize::MAX))?,
            names: caches.into_iter().map(|cache| cache.name).collect(),
        })
    }

    /// Each cache's capacity.
    pub fn capacities(&self) -> impl Iterator<Item = u64> {
        self.network.nodes.iter().map(|node| node.capacity)
    }
}

impl Cache {
    fn node(
        &self,
        default: Option<u64>,
        numbers: &HashMap<&str, usize>,
    ) -> Result<Node, ModelError> {
        let missing = || ModelError("it has no capacity, and no default is given".into());
        let node = Node::new(self.capacity.or(default).ok_or_else(missing)?);
        self.routes.iter().try_fold(node.with_arrivals(self.arrivals)?, |node, (to, &share)| {
            match numbers.get(to.as_str()) {
                Some(&number) if *to != self.name => node.with_route(number, share),
                _ => Err(ModelError(format!("it routes to {to:?}, which names no other cache"))),
            }
        })
    }
}
