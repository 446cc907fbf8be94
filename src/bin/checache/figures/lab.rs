//! Runs the model and the simulators along an axis.

use checache::model::{
    Approximation, Gaps, ModelError, Network, Policy, Replication, Traffic, predict,
    predict_network,
};
use checache::trace::simulate::{self, Run};

use super::plot::Series;
use crate::generate::ZipfArgs;

/// The model is drawn at this many places in a decade, and simulated once.
const PER_DECADE: i32 = 6;
/// A simulation has settled once it has warmed up for this many characteristic times.
const WARM_UP: f64 = 5.0;

/// One kind of traffic, for the model and as requests.
pub struct Lab {
    catalogue: u64,
    traffic: Traffic,
    keys: Vec<u32>,
    run: Run,
}

/// Places from `first` over so many decades, and whether each is simulated.
fn axis(first: f64, decades: i32) -> impl Iterator<Item = (f64, bool)> {
    (0..=decades * PER_DECADE).map(move |step| {
        (first * 10_f64.powf(f64::from(step) / f64::from(PER_DECADE)), step % PER_DECADE == 0)
    })
}

impl Lab {
    /// The catalogue must fit in 32 bits. A run of no requests leaves the model alone.
    pub fn new(zipf: ZipfArgs, gaps: Gaps, run: Run) -> Result<Self, ModelError> {
        let keys = (0..run.requests).zip(zipf.keys(gaps, run.seed)?).map(|(_, key)| key as u32);
        Ok(Self {
            catalogue: zipf.catalogue,
            traffic: zipf.traffic(gaps)?,
            keys: keys.collect(),
            run,
        })
    }

    fn keys(&self) -> impl Iterator<Item = u64> {
        self.keys.iter().map(|&key| key.into())
    }

    /// From 0.01% to 10% of the catalogue.
    fn capacities(&self) -> impl Iterator<Item = (u64, bool)> {
        axis(self.catalogue as f64 / 1e4, 3).map(|(x, simulated)| (x.round() as u64, simulated))
    }

    fn settles(&self, mut times: impl Iterator<Item = f64>) -> bool {
        let warm_up = (self.run.requests / 2) as f64;
        warm_up > 0.0 && times.all(|time| WARM_UP * time < warm_up)
    }

    /// One cache at each place, which gives its x, policy and capacity.
    fn cache(
        &self,
        label: &str,
        places: impl Iterator<Item = Result<(f64, Policy, u64, bool), ModelError>>,
    ) -> Result<Series, ModelError> {
        let mut series = Series { label: label.into(), ..Series::default() };
        for place in places {
            let (x, policy, capacity, simulated) = place?;
            let model = predict(&self.traffic, policy, capacity)?;
            series.line.push((x, model.hit_ratio()));
            if simulated && self.settles(model.characteristic_times().iter().copied()) {
                series.points.push((x, simulate::cache(policy, capacity, self.keys(), self.run)?));
            }
        }
        Ok(series)
    }

    /// A policy against the capacity.
    pub fn by_capacity(&self, label: &str, policy: &str) -> Result<Series, ModelError> {
        let place =
            |(capacity, simulated)| Ok((capacity as f64, policy.parse()?, capacity, simulated));
        self.cache(label, self.capacities().map(place))
    }

    /// The policy for each q from 0.000001 to 1, in a cache of 1% of the catalogue.
    pub fn by_q(
        &self,
        label: &str,
        policy: impl Fn(f64) -> Result<Policy, ModelError>,
    ) -> Result<Series, ModelError> {
        let place = |(q, simulated): (f64, _)| {
            Ok((q, policy(q.min(1.0))?, self.catalogue / 100, simulated))
        };
        self.cache(label, axis(1e-6, 6).map(place))
    }

    /// A network against each cache's capacity: the total, the first cache, and the last.
    pub fn network(
        &self,
        network: impl Fn(u64) -> Result<Network, ModelError>,
        replication: Replication,
        approximation: Approximation,
    ) -> Result<[Series; 3], ModelError> {
        let mut all =
            [(); 3].map(|()| Series { label: replication.to_string(), ..Series::default() });
        for (capacity, simulated) in self.capacities() {
            let (x, network) = (capacity as f64, network(capacity)?);
            let model = predict_network(&self.traffic, &network, replication, approximation)?;
            let last = model.nodes().len() - 1;
            let ys =
                [model.hit_ratio(), model.first_cache_hit_ratio(), model.nodes()[last].hit_ratio()];
            all.iter_mut().zip(ys).for_each(|(series, y)| series.line.push((x, y)));
            let times = model.nodes().iter().map(|node| node.characteristic_time());
            if simulated && approximation == Approximation::Refined && self.settles(times) {
                let run = simulate::network(&network, replication, self.keys(), self.run)?;
                let ys = [run.hit_ratio, run.first_cache_hit_ratio, run.cache_hit_ratios[last]];
                all.iter_mut().zip(ys).for_each(|(series, y)| series.points.push((x, y)));
            }
        }
        Ok(all)
    }
}
