//! One key in one cache, which merges its streams and holds it for a fixed time.

use super::replication::Rule;
use super::stream::{Gap, Look, Stream};
use crate::model::traffic::Split;

const TINY: f64 = 1e-300;
/// A gap of a type that never occurs still has a law, and this weight keeps it.
const LEAST_WEIGHT: f64 = 1e-100;

/// The links of one kind into the cache.
pub(super) struct Input<'a> {
    pub stream: Stream,
    pub count: f64,
    /// Each overlap's shares before and after, and the characteristic time of its cache.
    pub overlaps: &'a [(f64, f64, f64)],
}

pub(super) struct Timer<'a> {
    pub inputs: &'a [Input<'a>],
    /// The probability that a miss leaves a copy here.
    pub admits: f64,
    pub rule: Rule,
}

pub(super) struct Outcome {
    /// The share of time that the key is held.
    pub presence: f64,
    /// The gap from a miss to the next request.
    pub after_miss: Gap,
}

/// Space that one run leaves to the next.
#[derive(Default)]
pub(super) struct Scratch {
    /// Each input's look, and the hazard that it adds after a hit on another.
    looks: Vec<(Look, f64)>,
    /// After a run, each input's chances of a hit (below) and a miss (above).
    pub hits: Vec<Split>,
}

/// The weights of the gaps that end within the timer, and of those that outlast it.
#[derive(Clone, Copy, Default)]
struct Tally {
    ends: f64,
    outlasts: f64,
}

impl Tally {
    fn new(weight: f64, hazard: f64) -> Self {
        let split = Split::exponential(hazard);
        Self { ends: weight * split.below, outlasts: weight * split.above }
    }

    fn merged(self, other: Self) -> Self {
        Self { ends: self.ends + other.ends, outlasts: self.outlasts + other.outlasts }
    }

    fn split(self) -> Split {
        let total = self.ends + self.outlasts;
        if total > 0.0 {
            Split { below: self.ends / total, above: self.outlasts / total }
        } else {
            Split::NONE
        }
    }

    fn gap(self) -> Gap {
        Gap::exponential((self.ends / (self.outlasts + TINY)).ln_1p())
    }
}

impl Timer<'_> {
    /// Treats the merged requests as a renewal process, with one law of gaps after a hit and one
    /// after a miss. They differ under LCD, where the sender keeps a copy exactly on a hit.
    pub fn run(&self, time: f64, Scratch { looks, hits }: &mut Scratch) -> Outcome {
        let down = self.rule == Rule::Down;
        let (mut rate, mut any, mut staying) = (0.0, 0.0, 0.0);
        looks.clear();
        for &Input { ref stream, count, .. } in self.inputs {
            let look = stream.look(time);
            let has_siblings = count > 1.0 || self.inputs.len() > 1;
            let stay =
                if down && has_siblings { stream.any_during_stay(time, look) } else { look.any };
            rate += count * stream.rates.mean;
            (any, staying) = (any + count * look.any, staying + count * stay);
            looks.push((look, stay));
        }
        let covered = Split::exponential(any);
        let (mut open, mut kept) = (Tally::default(), Tally::default());
        hits.clear();
        for (input, (look, stay)) in self.inputs.iter().zip(&*looks) {
            let Input { stream, count, .. } = input;
            let weight = |chance: f64| count * stream.rates.mean / rate * chance.max(LEAST_WEIGHT);
            let apart = self.apart(input, time, covered);
            let others = |all: f64, own: f64| apart * (all - own).max(0.0);
            let own_open = Tally::new(weight(1.0 - stream.kept), others(any, look.any) + look.open);
            let own_kept = Tally::new(weight(stream.kept), others(staying, *stay) + look.kept);
            hits.push(own_open.merged(own_kept).split());
            (open, kept) = (open.merged(own_open), kept.merged(own_kept));
        }
        let both = open.merged(kept);
        let (after_miss, after_hit) = if down { (open, kept) } else { (both, both) };

        // Stays begin as often as they end.
        let begins = self.admits * after_miss.split().below;
        let ends = after_hit.split().above + TINY;
        let hit = Split { below: begins / (begins + ends), above: ends / (begins + ends) };
        hits.iter_mut().for_each(|input| *input = share_out(hit, *input, both.split()));

        // The key is held for part of the time that lies within `time` of a request.
        let (after_miss, after_hit) = (after_miss.gap(), after_hit.gap());
        let (missed, found) = (hit.above * after_miss.span, hit.below * after_hit.span);
        let presence = covered.below * (self.admits * missed + found) / (missed + found);
        let span = after_miss.span * covered.below / ((missed + found) * rate * time + TINY);
        let span = span.clamp((-after_miss.hazard).exp(), 1.0);
        Outcome { presence, after_miss: Gap { span, ..after_miss } }
    }

    /// The share of the other inputs' requests that a request on this one does not rule out.
    fn apart(&self, input: &Input, time: f64, covered: Split) -> f64 {
        let Rule::Chance(q) = self.rule else { return 1.0 };
        let apart = |&(before, after, stay): &(f64, f64, f64)| {
            let lasts = if stay < time { stay / time } else { 1.0 };
            1.0 - q * lasts * (before + after * covered.above).min(1.0)
        };
        input.overlaps.iter().map(apart).product()
    }
}

/// One input's part of the `hits`. They fall on the requests that follow another in time, which
/// are `own` of its requests and `all` of the cache's.
fn share_out(hits: Split, own: Split, all: Split) -> Split {
    let surplus = if hits.below < 0.5 { all.below - hits.below } else { hits.above - all.above };
    if surplus >= 0.0 {
        let part = own.below / (all.below + TINY);
        Split { below: part * hits.below, above: own.above + part * surplus }
    } else {
        let part = own.above / (all.above + TINY);
        Split { below: own.below - part * surplus, above: part * hits.above }
    }
}
