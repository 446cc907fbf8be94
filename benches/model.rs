//! The time that the model takes, from the description of the traffic to the hit ratio.
//!
//! `cargo bench --bench model`

use std::hint::black_box;
use std::time::Instant;

use checache::model::{
    Approximation, Gaps, ModelError, Network, Node, Traffic, predict, predict_network,
};

const RUNS: usize = 9;
const POLICIES: [&str; 8] = [
    "lru",
    "fifo",
    "q-lru:0.01",
    "k-lru:2",
    "k-lru:8",
    "k-lru:2:window=0.15:history=3",
    "k-random:3",
    "k-random:8",
];

/// The fastest run in milliseconds: noise only ever slows one down.
fn time<T>(runs: usize, run: impl Fn() -> Result<T, ModelError>) -> Result<f64, ModelError> {
    let mut best = f64::INFINITY;
    for _ in 0..runs {
        let start = Instant::now();
        black_box(run()?);
        best = best.min(start.elapsed().as_secs_f64() * 1e3);
    }
    Ok(best)
}

/// The 4-ary tree of 6 levels with no two caches alike, so that nothing can be folded.
fn uneven_tree() -> Result<Network, ModelError> {
    let node = |at: usize| {
        let node = Node::new(1_000 + at as u64).with_arrivals(f64::from(at >= 341))?;
        if at == 0 { Ok(node) } else { node.with_route((at - 1) / 4, 1.0) }
    };
    Network::new((0..1_365).map(node).collect::<Result<Vec<_>, _>>()?)
}

fn main() -> Result<(), ModelError> {
    println!("One cache of 1% of the keys, Zipf 0.8: ms for a million and a billion keys");
    println!("{:30}{:>18}{:>18}{:>18}", "", "independent", "hyper-10", "Pareto 2");
    for policy in POLICIES {
        print!("{policy:30}");
        for gaps in [Gaps::independent(), Gaps::hyper(10.0)?, Gaps::pareto(2.0)?] {
            for keys in [1_000_000, 1_000_000_000] {
                let traffic =
                    || Ok::<_, ModelError>(Traffic::zipf(0.8, black_box(keys))?.with_gaps(gaps));
                print!("{:9.2}", time(RUNS, || predict(&traffic()?, policy.parse()?, keys / 100))?);
            }
        }
        println!();
    }
    println!(
        "\nNetworks of caches of about 1,000 entries, a million keys: ms for lce, lcp:0.25, lcd"
    );
    let all = ["lce", "lcp:0.25", "lcd"];
    for (name, network, runs, replications) in [
        ("chain:6", Network::chain(6, 1_000)?, RUNS, &all[..]),
        ("ring:9x4", Network::ring(9, 4, 1_000)?, RUNS, &all[..]),
        ("tree:4x6", Network::tree(4, 6, 1_000)?, RUNS, &all[..]),
        // LCD takes dozens of sweeps, each as long as the whole of LCE.
        ("tree:4x6, no two alike", uneven_tree()?, 1, &all[..2]),
    ] {
        print!("{name:30}");
        for replication in replications {
            let (traffic, replication) = (Traffic::zipf(0.8, 1_000_000)?, replication.parse()?);
            let run = || predict_network(&traffic, &network, replication, Approximation::Refined);
            print!("{:9.1}", time(runs, run)?);
        }
        println!();
    }
    Ok(())
}
