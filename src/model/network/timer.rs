//! One key in one cache, which merges independent streams and holds it for a fixed time.

use super::stream::{Gap, Look, Stream};
use crate::model::traffic::Split;

const TINY: f64 = 1e-300;

/// Equal streams, and how many of them reach the cache.
pub(super) type Input = (Stream, f64);

pub(super) struct Timer<'a> {
    pub inputs: &'a [Input],
    /// The probability that a miss leaves a copy here.
    pub admits: f64,
    /// Whether the sender keeps a copy exactly when the request hits here, as under LCD.
    pub copies_down: bool,
}

pub(super) struct Outcome {
    /// The share of time that the key is held.
    pub presence: f64,
    /// The gap from a miss to the next request.
    pub after_miss: Gap,
}

/// The weights of the gaps that end within the timer, and of those that outlast it.
#[derive(Clone, Copy, Default)]
struct Tally {
    ends: f64,
    outlasts: f64,
}

impl Tally {
    fn add(&mut self, weight: f64, hazard: f64) {
        let split = Split::exponential(hazard);
        self.ends += weight * split.below;
        self.outlasts += weight * split.above;
    }

    fn merged(self, other: Self) -> Self {
        Self { ends: self.ends + other.ends, outlasts: self.outlasts + other.outlasts }
    }

    fn split(self) -> Split {
        let total = self.ends + self.outlasts + TINY;
        Split { below: self.ends / total, above: self.outlasts / total }
    }

    fn gap(self) -> Gap {
        Gap::exponential((self.ends / (self.outlasts + TINY)).ln_1p())
    }
}

impl Timer<'_> {
    /// Treats the merged requests as a renewal process, with one law of gaps after a hit and one
    /// after a miss. `hits` gets each input's chances of a hit (below) and a miss (above).
    pub fn run(&self, time: f64, looks: &mut Vec<(Look, f64)>, hits: &mut Vec<Split>) -> Outcome {
        looks.clear();
        looks.extend(self.inputs.iter().map(|(stream, count)| {
            let look = stream.look(time);
            let has_siblings = self.copies_down && (*count > 1.0 || self.inputs.len() > 1);
            (look, if has_siblings { stream.any_during_stay(time, look) } else { look.any })
        }));
        let inputs = || self.inputs.iter().zip(looks.iter());
        let any: f64 = inputs().map(|((_, count), (look, _))| count * look.any).sum();
        let staying: f64 = inputs().map(|((_, count), (_, stay))| count * stay).sum();
        let rate: f64 = self.inputs.iter().map(|(stream, count)| count * stream.rates.mean).sum();
        let (mut open, mut kept) = (Tally::default(), Tally::default());
        hits.clear();
        for (&(stream, count), (look, stay)) in inputs() {
            let (others, share) = ((any - look.any).max(0.0), count * stream.rates.mean / rate);
            let (mut own_open, mut own_kept) = (Tally::default(), Tally::default());
            own_open.add(share * (1.0 - stream.kept).max(1e-100), others + look.open);
            own_kept.add(share * stream.kept.max(1e-100), (staying - stay).max(0.0) + look.kept);
            hits.push(own_open.merged(own_kept).split());
            (open, kept) = (open.merged(own_open), kept.merged(own_kept));
        }
        let both = open.merged(kept);
        let (after_miss, after_hit) = if self.copies_down { (open, kept) } else { (both, both) };

        // Stays begin as often as they end.
        let begins = self.admits * after_miss.split().below;
        let ends = after_hit.split().above + TINY;
        let (hit, miss) = (begins / (begins + ends), ends / (begins + ends));

        // Hits fall on the requests that follow another in time.
        let all = both.split();
        for input in hits {
            let Split { below, above } = *input;
            let surplus = if hit < 0.5 { all.below - hit } else { miss - all.above };
            *input = if surplus >= 0.0 {
                let below = below / (all.below + TINY);
                Split { below: below * hit, above: above + below * surplus }
            } else {
                let above = above / (all.above + TINY);
                Split { below: below - above * surplus, above: above * miss }
            };
        }

        // The key is held for part of the time that lies within `time` of a request.
        let covered = -(-any).exp_m1();
        let (after_miss, after_hit) = (after_miss.gap(), after_hit.gap());
        let (missed, found) = (miss * after_miss.span, hit * after_hit.span);
        let presence = covered * (self.admits * missed + found) / (missed + found);
        let span = after_miss.span * covered / ((missed + found) * rate * time + TINY);
        let span = span.clamp((-after_miss.hazard).exp(), 1.0);
        Outcome { presence, after_miss: Gap { span, ..after_miss } }
    }
}
