//! Any topology is refused with a message, or predicted and simulated with ratios that add up.
#![no_main]

use std::fmt::Write;

use arbitrary::Arbitrary;
use checache::model::{Approximation, Replication, Traffic, predict_network};
use checache::trace::simulate::{self, Run};
use checache::trace::topology::Topology;

/// One cache's two numbers, and its two routes.
type Cache = (u8, u8, [(u8, u8); 2]);

#[derive(Arbitrary, Debug)]
struct Case<'a> {
    /// LCP's q, of 255; 0 is LCD.
    copies: u8,
    poisson: bool,
    exponent: u8,
    catalogue: u8,
    hops: u8,
    /// Each cache's capacity, arrivals and routes. Text stands in if there are none.
    caches: [Option<Cache>; 5],
    text: &'a str,
}

fn document(case: &Case) -> Result<String, std::fmt::Error> {
    let count = case.caches.iter().flatten().count();
    let mut text = format!("max_hops = {}\n", case.hops % 6);
    for (at, (capacity, arrivals, routes)) in case.caches.iter().flatten().enumerate() {
        writeln!(text, "[[cache]]\nname = '{at}'\ncapacity = {capacity}\narrivals = {arrivals}")?;
        for &(to, share) in routes.iter().filter(|(_, share)| share % 9 > 0) {
            writeln!(text, "routes.{} = {}", usize::from(to) % count, f64::from(share % 9) / 8.0)?;
        }
    }
    Ok(if count == 0 { case.text.into() } else { text })
}

libfuzzer_sys::fuzz_target!(|case: Case| {
    let text = document(&case).unwrap();
    let shape = Topology::from_shape(&text, Some(5)).transpose();
    let Ok(Topology { network, names }) =
        shape.unwrap_or_else(|| Topology::from_toml(&text, Some(5)))
    else {
        return;
    };
    if names.len() > 12 {
        return;
    }
    let replication = Replication::probabilistically(f64::from(case.copies) / 255.0);
    let replication = replication.unwrap_or(Replication::down());
    let keys = (0..60).map(|request| request * request % 17);
    let measured =
        simulate::network(&network, replication, keys, Run { requests: 60, seed: 0 }).unwrap();
    assert!(measured.first_cache_hit_ratio <= measured.hit_ratio && measured.hit_ratio <= 1.0);

    let traffic =
        Traffic::zipf(f64::from(case.exponent) / 128.0, 1 + u64::from(case.catalogue)).unwrap();
    let approximation = if case.poisson { Approximation::Poisson } else { Approximation::Refined };
    let model = match predict_network(&traffic, &network, replication, approximation) {
        Ok(model) => model,
        Err(error) if error.to_string().contains("no steady state") => return,
        Err(error) => return assert!(error.to_string().contains("did not converge"), "{error}"),
    };
    let hits: f64 = model.nodes().iter().map(|node| node.request_share() * node.hit_ratio()).sum();
    assert!((hits - model.hit_ratio()).abs() < 1e-3, "{hits} and {model:?}");
    assert!((0.0..=model.hit_ratio() + 1e-9).contains(&model.first_cache_hit_ratio()), "{model:?}");
    assert!(model.nodes().iter().all(|node| node.characteristic_time() >= 0.0), "{model:?}");
});
