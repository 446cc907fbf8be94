//! What the comparisons with other caches share.

#![allow(dead_code, reason = "each benchmark uses a part")]

pub mod peers;
pub mod plot;
pub mod race;
pub mod service;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Zipf};

/// A name, a Zipf exponent, and the catalogue as a multiple of the capacity.
pub const LOADS: [(&str, f64, f64); 3] =
    [("reads", 0.99, 0.5), ("mixed", 0.99, 10.0), ("misses", 0.8, 100.0)];

/// The key of a rank. Ranks are scattered, so that no hasher gains from small numbers.
pub fn scatter(rank: u64) -> u64 {
    rank.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Independent Zipf requests, each as its key's rank from 1.
fn zipf_ranks(exponent: f64, catalogue: u64) -> impl Iterator<Item = u64> {
    let ranks = Zipf::new(catalogue as f64, exponent).expect("a valid law");
    ranks.sample_iter(Xoshiro256PlusPlus::seed_from_u64(1)).map(|rank| rank as u64)
}

/// Independent Zipf requests.
pub fn zipf(exponent: f64, catalogue: u64, requests: usize) -> Vec<u64> {
    zipf_ranks(exponent, catalogue).take(requests).map(scatter).collect()
}

/// A race's keys, from a catalogue of this multiple of the capacity.
pub fn draw(exponent: f64, multiple: f64, capacity: u64) -> Vec<u64> {
    zipf(exponent, (multiple * capacity as f64) as u64, race::REQUESTS)
}

pub fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The argument after this flag.
pub fn option(flag: &str) -> Option<String> {
    std::env::args().skip_while(|argument| argument != flag).nth(1)
}

pub fn has_flag(flag: &str) -> bool {
    std::env::args().any(|argument| argument == flag)
}
