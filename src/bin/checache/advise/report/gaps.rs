//! The distribution of gaps between requests for a key, in bounded memory.
//!
//! It samples requests, not keys: whether a hot key fell in a sample of keys would skew it.

use ahash::AHashMap;
use checache::trace::Request;

/// Half this many requests give each share to within 0.3 points.
const MAX_SAMPLE: usize = 50_000;

/// Sampled requests, each with a random level. Those of the lowest level go when there are too many.
pub struct Gaps {
    /// By key: the level and the time of a request that waits for the next.
    open: AHashMap<u64, (u32, u64)>,
    /// The level and the gap.
    closed: Vec<(u32, u64)>,
    lowest: u32,
    now: u64,
    random: fastrand::Rng,
}

impl Gaps {
    pub fn new() -> Self {
        let random = fastrand::Rng::with_seed(0);
        Self { open: AHashMap::new(), closed: Vec::new(), lowest: 0, now: 0, random }
    }

    pub fn feed(&mut self, requests: &[Request]) {
        for request in requests {
            self.now += 1;
            if let Some((level, time)) = self.open.remove(&request.key) {
                self.closed.push((level, self.now - time));
            }
            let level = self.random.u64(..).leading_zeros();
            if level >= self.lowest {
                self.open.insert(request.key, (level, self.now));
                if self.open.len() + self.closed.len() > MAX_SAMPLE {
                    self.lowest += 1;
                    self.open.retain(|_, &mut (level, _)| level >= self.lowest);
                    self.closed.retain(|&(level, _)| level >= self.lowest);
                }
            }
        }
    }

    /// At index i, the share of requests whose key is next requested 2^i to 2^(i+1) requests later.
    pub fn shares(&self) -> Vec<f64> {
        let mut counts = vec![0u32; self.now.max(1).ilog2() as usize + 1];
        self.closed.iter().for_each(|&(_, gap)| counts[gap.ilog2() as usize] += 1);
        let sampled = (self.open.len() + self.closed.len()).max(1) as f64;
        counts.into_iter().map(|count| f64::from(count) / sampled).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_keeps_its_share_in_a_bounded_sample() {
        // Every other request is for key 0, and the rest loop over 100,000 keys five times.
        let key = |time: u64| if time.is_multiple_of(2) { 0 } else { time % 200_000 };
        let requests: Vec<_> = (0..1_000_000).map(|at| Request { key: key(at), size: 1 }).collect();
        let mut gaps = Gaps::new();
        gaps.feed(&requests);
        assert!(gaps.open.len() + gaps.closed.len() <= MAX_SAMPLE);
        for (bin, share) in gaps.shares().into_iter().enumerate() {
            let exact = [(1, 0.5), (17, 0.4)].iter().find(|it| it.0 == bin).map_or(0.0, |it| it.1);
            assert!((share - exact).abs() < 0.01, "bin {bin} has {share}");
        }
    }
}
