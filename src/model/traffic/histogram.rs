//! Measured gaps: four bins an octave, each with its gaps spread evenly, and a mass at infinity.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::split::Split;
use crate::model::error::{ModelError, require};

const BINS_PER_OCTAVE: f64 = 4.0;
/// Gaps are kept within this factor of the mean gap, which bounds the number of bins.
const RANGE: f64 = 1e30;

#[derive(Debug)]
struct Bin {
    start: f64,
    width: f64,
    share: f64,
}

/// Time is in units of one over the key's rate.
#[derive(Debug)]
pub(in crate::model) struct Histogram {
    bins: Vec<Bin>,
    infinite: f64,
    /// Points (time, value) of the renewal function.
    renewals: OnceLock<Vec<(f64, f64)>>,
}

impl Histogram {
    pub(super) fn new(
        rate: f64,
        gaps: impl IntoIterator<Item = (f64, f64)>,
    ) -> Result<Self, ModelError> {
        let (mut counts, mut infinite, mut total) = (BTreeMap::new(), 0.0, 0.0);
        for (gap, count) in gaps {
            require(gap > 0.0, "a measured gap", "above 0, or infinite", gap)?;
            require(count >= 0.0, "the count of a gap", "at least 0", count)?;
            total += count;
            if gap.is_infinite() {
                infinite += count;
            } else if count > 0.0 {
                let octaves = (gap * rate).clamp(RANGE.recip(), RANGE).log2();
                // Each count goes to the two nearest bins, so that the mean gap is kept.
                let below = (octaves * BINS_PER_OCTAVE).floor() as i32;
                let (low, high) = (centre(below), centre(below + 1));
                let upper = ((octaves.exp2() - low) / (high - low)).clamp(0.0, 1.0);
                *counts.entry(below).or_insert(0.0) += count * (1.0 - upper);
                *counts.entry(below + 1).or_insert(0.0) += count * upper;
            }
        }
        require(total.is_normal(), "the number of measured gaps", "finite and above 0", total)?;
        let bins = counts.into_iter().map(|(index, count)| {
            let width = (centre(index + 1) - centre(index - 1)) / 2.0;
            Bin { start: centre(index) - width / 2.0, width, share: count / total }
        });
        Ok(Self { bins: bins.collect(), infinite: infinite / total, renewals: OnceLock::new() })
    }

    pub(super) fn split(&self, x: f64) -> Split {
        let mut split = Split { below: 0.0, above: self.infinite };
        for bin in &self.bins {
            let part = bin.part_below(x);
            split.below += bin.share * part;
            split.above += bin.share * (1.0 - part);
        }
        split
    }

    /// E[min(R, x)].
    pub(super) fn age(&self, x: f64) -> f64 {
        let finite = self.bins.iter().map(|bin| {
            let part = bin.part_below(x);
            bin.share * (part * (bin.start + part * bin.width / 2.0) + (1.0 - part) * x)
        });
        finite.sum::<f64>() + self.infinite * x
    }

    /// The odds that a gap ends before an exponential time of mean `x`.
    pub(super) fn odds(&self, x: f64) -> f64 {
        let (mut ends, mut outlasts) = (0.0, self.infinite);
        for bin in &self.bins {
            let exponent = -(bin.start + bin.width / 2.0) / x;
            ends += bin.share * exponent.exp();
            outlasts -= bin.share * exponent.exp_m1();
        }
        ends / outlasts.max(1e-300)
    }

    /// The expected number of further requests within `x` of one.
    pub(super) fn renewals(&self, x: f64) -> f64 {
        let points = self.renewals.get_or_init(|| self.solve_renewals());
        interpolate(points, x).min((1.0 - self.infinite) / self.infinite)
    }

    /// Solves m(t) = F(t) + ∫ m(t - r) dF(r) for an m that is straight between its points.
    fn solve_renewals(&self) -> Vec<(f64, f64)> {
        let (Some(first), Some(last)) = (self.bins.first(), self.bins.last()) else {
            return vec![(0.0, 0.0), (1.0, 0.0)];
        };
        let mut points = vec![(0.0, 0.0), (first.start, 0.0)];
        let (mut before, mut value) = (first.start, 0.0);
        while before < 1e6 * last.start {
            let time = before * if before < 16.0 * last.start { 1.05 } else { 1.2 };
            // The equation for the rise since `before`: gain = loss × rise.
            let (mut gain, mut loss) = (-self.infinite * value, self.infinite);
            for bin in &self.bins {
                let part = bin.part_below(time);
                let gap = bin.start + part * bin.width / 2.0;
                let earlier = interpolate(&points, (time - gap).clamp(0.0, before));
                gain += bin.share * (part * (1.0 + (earlier - value)) - (1.0 - part) * value);
                loss += bin.share * (1.0 - part + part * (gap / (time - before)).min(1.0));
            }
            (before, value) = (time, value + (gain / loss).max(0.0));
            points.push((time, value));
        }
        points
    }
}

impl Bin {
    fn part_below(&self, x: f64) -> f64 {
        ((x - self.start) / self.width).clamp(0.0, 1.0)
    }
}

fn centre(index: i32) -> f64 {
    (f64::from(index) / BINS_PER_OCTAVE).exp2()
}

/// The line through the two nearest of at least two points.
fn interpolate(points: &[(f64, f64)], x: f64) -> f64 {
    let next = points.partition_point(|point| point.0 < x).clamp(1, points.len() - 1);
    let ((x0, y0), (x1, y1)) = (points[next - 1], points[next]);
    (y0 + (y1 - y0) / (x1 - x0) * (x - x0)).min(1e300)
}
