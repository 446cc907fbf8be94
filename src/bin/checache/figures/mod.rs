//! `checache figures`: the paper's experiments, redone as SVG plots.

mod lab;
mod plot;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use checache::Setting;
use checache::model::{Approximation, Gaps, ModelError, Network, Policy, Replication};
use checache::trace::simulate::Run;
use clap::value_parser;

use crate::generate::ZipfArgs;
use lab::Lab;
use plot::Series;

const CAPACITY: &str = "capacity (entries)";
const EACH_CAPACITY: &str = "capacity of each cache (entries)";
const REPLICATIONS: [&str; 3] = ["lcd", "lcp:0.25", "lce"];

/// Redo the experiments of Martina, Garetto and Leonardi as SVG plots
///
/// Lines are the model and circles are simulations. A circle is left out where half the requests
/// are too few to warm the caches up. The defaults take a few minutes; each file's name is printed
/// as it is written.
#[derive(clap::Args)]
pub struct Args {
    /// Directory for the plots
    #[arg(long, value_name = "DIR", default_value = "figures")]
    out: PathBuf,
    /// Number of keys
    #[arg(long, value_name = "M", default_value_t = 1_000_000)]
    #[arg(value_parser = value_parser!(u64).range(10_000..=50_000_000))]
    catalogue: u64,
    /// Requests in each simulation; 0 draws the model alone
    #[arg(long, value_name = "N", default_value_t = 16_000_000)]
    #[arg(value_parser = value_parser!(u64).range(..=250_000_000))]
    requests: u64,
    /// Seed of the simulations
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

pub fn run(args: Args) -> Result<()> {
    fs::create_dir_all(&args.out).with_context(|| format!("cannot create {:?}", args.out))?;
    args.policies()?;
    args.bursts()?;
    args.small_q()?;
    args.networks()?;
    args.large_tree()
}

fn policies(lab: &Lab, names: &[&str]) -> Result<Vec<Series>, ModelError> {
    names.iter().map(|name| lab.by_capacity(name, name)).collect()
}

/// The total and the first cache of a network, under each replication.
fn replications(
    lab: &Lab,
    network: fn(u64) -> Result<Network, ModelError>,
    names: [&str; 3],
) -> Result<(Vec<Series>, Vec<Series>), ModelError> {
    let solve = |name: &str| lab.network(network, name.parse()?, Approximation::Refined);
    names.into_iter().map(|name| solve(name).map(|[total, first, _]| (total, first))).collect()
}

impl Args {
    fn lab(&self, zipf: f64, gaps: Gaps, simulated: bool) -> Result<Lab, ModelError> {
        let run = Run { requests: if simulated { self.requests } else { 0 }, seed: self.seed };
        Lab::new(ZipfArgs { zipf, catalogue: self.catalogue }, gaps, run)
    }

    fn save(&self, name: &str, title: &str, x_label: &str, series: &[Series]) -> Result<()> {
        let path = self.out.join(format!("{name}.svg"));
        let svg = plot::draw(title, x_label, series)?;
        fs::write(&path, svg).with_context(|| format!("cannot write {path:?}"))?;
        Ok(writeln!(io::stdout(), "{}", path.display())?)
    }

    fn policies(&self) -> Result<()> {
        let names = [
            "lfu",
            "lru",
            "k-lru:2",
            "q-lru:0.1",
            "q-lru:0.01",
            "k-lru:3",
            "k-random:2",
            "fifo",
            "random",
        ];
        let series = policies(&self.lab(0.8, Gaps::independent(), true)?, &names)?;
        self.save("policies", "Policies under independent requests, Zipf 0.8", CAPACITY, &series)?;
        for zipf in [0.7, 1.0] {
            let series = policies(&self.lab(zipf, Gaps::hyper(10.0)?, true)?, &names[..5])?;
            let title = format!("Policies under hyper-10 bursts, Zipf {zipf:.1}");
            self.save(&format!("policies-hyper-zipf-{zipf:.1}"), &title, CAPACITY, &series)?;
        }
        Ok(())
    }

    fn bursts(&self) -> Result<()> {
        let mut series = policies(&self.lab(0.8, Gaps::independent(), true)?, &["lfu", "lru"])?;
        for z in [2.0, 5.0, 10.0, 20.0] {
            let lab = self.lab(0.8, Gaps::hyper(z)?, true)?;
            series.push(lab.by_capacity(&format!("lru, hyper-{z}"), "lru")?);
        }
        self.save("lru-hyper", "LRU as requests get burstier, Zipf 0.8", CAPACITY, &series)
    }

    fn small_q(&self) -> Result<()> {
        let lfu = self.lab(0.7, Gaps::independent(), false)?.by_q("lfu", |_| Ok(Policy::lfu()))?;
        let mut series = vec![lfu];
        for (name, gaps) in [
            ("independent", Gaps::independent()),
            ("hyper-10", Gaps::hyper(10.0)?),
            ("Pareto 2", Gaps::pareto(2.0)?),
        ] {
            series.push(self.lab(0.7, gaps, true)?.by_q(name, |q| Ok(Setting::q_lru(q)?.into()))?);
        }
        let title = format!("q-LRU as q goes to 0, Zipf 0.7, {} entries", self.catalogue / 100);
        self.save("small-q", &title, "q", &series)
    }

    fn networks(&self) -> Result<()> {
        let lab = self.lab(0.8, Gaps::independent(), true)?;
        let mut series = Vec::new();
        for (name, approximation) in
            [("refined", Approximation::Refined), ("Poisson", Approximation::Poisson)]
        {
            let tandem = |capacity| Network::chain(2, capacity);
            let [total, _, second] =
                lab.network(tandem, Replication::everywhere(), approximation)?;
            series.push(Series { label: format!("total, {name}"), ..total });
            series.push(Series { label: format!("second, {name}"), ..second });
        }
        self.save("tandem", "Two caches in a row under LCE, Zipf 0.8", EACH_CAPACITY, &series)?;

        let (total, first) =
            replications(&lab, |capacity| Network::chain(6, capacity), REPLICATIONS)?;
        self.save("chain", "A chain of 6 caches, Zipf 0.8", EACH_CAPACITY, &total)?;
        self.save(
            "chain-first",
            "The first of a chain of 6 caches, Zipf 0.8",
            EACH_CAPACITY,
            &first,
        )?;

        let names = ["lcp:0.25", "lcp:0.5", "lce"];
        let (total, _) = replications(&lab, |capacity| Network::ring(9, 4, capacity), names)?;
        self.save("ring", "A ring of 9 caches, 4 hops, Zipf 0.8", EACH_CAPACITY, &total)
    }

    fn large_tree(&self) -> Result<()> {
        for zipf in [0.7, 1.0] {
            let lab = self.lab(zipf, Gaps::independent(), false)?;
            let (total, _) =
                replications(&lab, |capacity| Network::tree(4, 6, capacity), REPLICATIONS)?;
            let title = format!("A tree of 1,365 caches, Zipf {zipf:.1}");
            self.save(&format!("tree-zipf-{zipf:.1}"), &title, EACH_CAPACITY, &total)?;
        }
        Ok(())
    }
}
