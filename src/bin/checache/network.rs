//! `checache network`: the model's hit ratios for a network of LRU caches.

use std::fs;
use std::io::{self, Write};

use anyhow::Context;
use checache::model::{Approximation, Gaps, NetworkPrediction, Replication, predict_network};
use checache::trace::simulate::{self, Measured};
use checache::trace::topology::Topology;
use serde::Serialize;

use crate::generate::ZipfArgs;
use crate::output::{self, Format, Row, percent};
use crate::predict::SimulateArgs;

const EXAMPLES: &str = r#"Examples:
  checache network --topology tree:4x3 --replication lce,lcd --zipf 0.8 --catalogue 1000000 --capacity 10000
  checache network --topology cdn.toml --replication lcp:0.25 --zipf 0.8 --catalogue 1000000 --simulate

A topology file:
  max_hops = 2              # optional
  [[cache]]
  name = "edge"
  capacity = 1000           # or --capacity
  arrivals = 1              # its rate of outside requests, beside the other caches'
  routes = { shield = 0.9 } # shares of its misses; the rest go to the origin
  [[cache]]
  name = "shield"
  capacity = 20000"#;

/// Predict the hit ratios in a network of LRU caches, under independent requests
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// chain:N, tree:FANxLEVELS, ring:NxHOPS or a TOML file
    #[arg(long, value_name = "T")]
    topology: String,
    /// Which caches keep a copy: lce (all), lcp:Q (each with probability Q) or lcd (the last to miss)
    #[arg(long, value_name = "R,..", value_delimiter = ',', default_value = "lce")]
    replication: Vec<Replication>,
    #[command(flatten)]
    zipf: ZipfArgs,
    /// Entries in each cache, unless the topology file gives its own
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    capacity: Vec<u64>,
    /// Treat misses as independent requests: the classic approximation, for comparison
    #[arg(long)]
    poisson: bool,
    #[command(flatten)]
    simulation: SimulateArgs,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Total {
    policy: &'static str,
    capacity: Option<u64>,
    replication: String,
    hit_ratio: f64,
    first_cache_hit_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    simulated_hit_ratio: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    simulated_first_cache_hit_ratio: Option<f64>,
    caches: Vec<Cache>,
}

#[derive(Serialize)]
struct Cache {
    name: String,
    capacity: u64,
    request_share: f64,
    hit_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    simulated_hit_ratio: Option<f64>,
    characteristic_time: f64,
}

/// Neighbours in the list that the model cannot tell apart, such as one level of a tree.
struct Tier<'a>(&'a Total, &'a [Cache]);

impl Row for Total {
    fn cells(&self) -> Vec<(&'static str, String)> {
        let capacity = self.caches.iter().map(|cache| u128::from(cache.capacity)).sum::<u128>();
        let mut cells = vec![
            ("replication", self.replication.clone()),
            ("total capacity", capacity.to_string()),
            ("hit ratio", percent(self.hit_ratio)),
        ];
        cells.extend(simulated(self.simulated_hit_ratio));
        cells.push(("in the first cache", percent(self.first_cache_hit_ratio)));
        cells.extend(simulated(self.simulated_first_cache_hit_ratio));
        cells
    }
}

fn simulated(ratio: Option<f64>) -> Option<(&'static str, String)> {
    ratio.map(|ratio| ("simulated", percent(ratio)))
}

impl Tier<'_> {
    fn cells(&self) -> Vec<(&'static str, String)> {
        let Self(total, caches) = self;
        // A name from a file must not move the terminal's cursor.
        let name = |cache: &Cache| cache.name.escape_debug().to_string();
        let names = match caches {
            [first, .., last] => format!("{} to {}", name(first), name(last)),
            _ => name(&caches[0]),
        };
        let mut cells = vec![
            ("replication", total.replication.clone()),
            ("cache", names),
            ("capacity", caches[0].capacity.to_string()),
            ("requests seen", percent(caches[0].request_share)),
            ("hit ratio", percent(caches[0].hit_ratio)),
        ];
        let sum: Option<f64> = caches.iter().map(|cache| cache.simulated_hit_ratio).sum();
        cells.extend(simulated(sum.map(|sum| sum / caches.len() as f64)));
        cells.push(("characteristic time", output::time(caches[0].characteristic_time)));
        cells
    }
}

fn caches(topology: &Topology, model: &NetworkPrediction, run: Option<&Measured>) -> Vec<Cache> {
    let caches = topology.capacities().zip(model.nodes()).enumerate();
    caches
        .map(|(at, (capacity, node))| Cache {
            name: topology.names[at].clone(),
            capacity,
            request_share: node.request_share(),
            hit_ratio: node.hit_ratio(),
            simulated_hit_ratio: run.map(|run| run.cache_hit_ratios[at]),
            characteristic_time: node.characteristic_time(),
        })
        .collect()
}

/// The topology at each capacity. A file is read once, since it may be a pipe.
fn topologies(text: &str, capacities: &[u64]) -> anyhow::Result<Vec<(Option<u64>, Topology)>> {
    let (mut topologies, mut file) = (Vec::new(), None);
    for at in 0..capacities.len().max(1) {
        let capacity = capacities.get(at).copied();
        let topology = match Topology::from_shape(text, capacity)? {
            Some(topology) => topology,
            None => {
                let toml = file.take().map_or_else(|| fs::read_to_string(text), Ok).with_context(|| {
                    format!("{text:?} is not chain:N, tree:FANxLEVELS, ring:NxHOPS or a readable file")
                })?;
                Topology::from_toml(file.insert(toml), capacity)
                    .with_context(|| format!("in {text:?}"))?
            }
        };
        topologies.push((capacity, topology));
    }
    Ok(topologies)
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let gaps = Gaps::independent();
    let traffic = args.zipf.traffic(gaps)?;
    let approximation = if args.poisson { Approximation::Poisson } else { Approximation::Refined };
    let mut totals = Vec::new();
    for (capacity, topology) in topologies(&args.topology, &args.capacity)? {
        for &replication in &args.replication {
            let model = predict_network(&traffic, &topology.network, replication, approximation)?;
            let measured = args.simulation.run(args.zipf, gaps, |keys, run| {
                simulate::network(&topology.network, replication, keys, run)
            })?;
            totals.push(Total {
                policy: "lru",
                capacity,
                replication: replication.to_string(),
                hit_ratio: model.hit_ratio(),
                first_cache_hit_ratio: model.first_cache_hit_ratio(),
                simulated_hit_ratio: measured.as_ref().map(|run| run.hit_ratio),
                simulated_first_cache_hit_ratio: measured
                    .as_ref()
                    .map(|run| run.first_cache_hit_ratio),
                caches: caches(&topology, &model, measured.as_ref()),
            });
        }
    }
    args.format.print(&totals)?;
    if !args.format.json {
        let key = |cache: &Cache| (cache.capacity, cache.request_share, cache.hit_ratio);
        let tiers = totals.iter().flat_map(|total| {
            total
                .caches
                .chunk_by(|a, b| key(a) == key(b))
                .map(move |tier| Tier(total, tier).cells())
        });
        writeln!(io::stdout(), "\n{}", output::table(tiers))?;
    }
    Ok(())
}
