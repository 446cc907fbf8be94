//! One key's requests on one link.
//!
//! Misses are not a Poisson process. If the cache that sent one kept a copy, the link is silent
//! for at least that cache's characteristic time. If it kept none, the next request misses too,
//! and comes sooner than the link's mean rate suggests. A stream has a law for the gap in each
//! case up to that time, its *knee*, and one exponential tail that makes the mean rate right.

/// Keeps logarithms and ratios finite.
const RAREST: f64 = 1e-300;
/// The least chance of a silent interval that survives its subtraction from 1.
const LEAST_VOID: f64 = 1e-13;

/// A gap R, as far as some time t.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Gap {
    /// -ln P(R > t).
    pub hazard: f64,
    /// E[min(R, t)] / t.
    pub span: f64,
}

impl Gap {
    /// A gap that is sure to be longer.
    pub const LONG: Self = Self { hazard: 0.0, span: 1.0 };

    pub fn exponential(hazard: f64) -> Self {
        Self { hazard, span: if hazard > 0.0 { -(-hazard).exp_m1() / hazard } else { 1.0 } }
    }

    /// P(R ≤ t).
    pub fn ends(self) -> f64 {
        -(-self.hazard).exp_m1()
    }

    /// The gap to the next request that takes a route with this `share` of the misses. A miss
    /// that goes elsewhere leaves a copy with probability `keeps`, and then none follows.
    pub fn thinned(self, share: f64, keeps: f64) -> Self {
        if share > 1.0 - 1e-9 {
            return self;
        }
        let decisive = (share + (1.0 - share) * keeps).max(RAREST);
        let (ours, first) = (share / decisive, Self::exponential(self.hazard * decisive));
        let ends = ours * first.ends();
        // How early in the interval a gap ends stays as it was, beside an exponential one.
        let earliness = (1.0 - self.span) / (1.0 - Self::exponential(self.hazard).span + RAREST);
        let lost = (ours * (1.0 - first.span) * earliness).clamp(0.0, ends);
        Self { hazard: hazard(ends), span: 1.0 - lost }
    }
}

/// -ln(1 - chance).
pub(super) fn hazard(chance: f64) -> f64 {
    -(-chance.min(1.0 - LEAST_VOID)).ln_1p()
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Stream {
    pub rate: f64,
    /// The probability that the sender kept a copy.
    pub kept: f64,
    knee: f64,
    /// The gap up to the knee if it kept none.
    open: Gap,
    /// The power that takes the open gap's survival down to the knee, to give it its span.
    power: f64,
    /// The hazard of [`Look::any`] at the knee, and its rate of growth from there.
    any: f64,
    tail: f64,
}

/// What a stream does within some time, each as -ln P(no request).
#[derive(Clone, Copy, Debug)]
pub(super) struct Look {
    /// From an arbitrary instant.
    pub any: f64,
    /// From a request of which the sender kept no copy.
    pub open: f64,
    /// From a request of which it kept one.
    pub kept: f64,
}

impl Stream {
    pub fn poisson(rate: f64, kept: f64) -> Self {
        Self { rate, kept, knee: 0.0, open: Gap::LONG, power: 1.0, any: 0.0, tail: rate }
    }

    pub fn misses(rate: f64, kept: f64, knee: f64, open: Gap) -> Self {
        let ends = open.ends();
        let power = ((open.span - (1.0 - ends)).max(RAREST).recip() * ends - 1.0).clamp(0.1, 1e15);
        let mut stream = Self { rate, kept, knee, open, power, any: 0.0, tail: 0.0 };
        stream.any = stream.any_within(knee, open.span);
        let survives = kept + (1.0 - kept) * (-open.hazard).exp();
        stream.tail = rate * survives * stream.any.exp();
        stream
    }

    /// The time for which the stream is sure to be silent after a request.
    pub fn silence(&self) -> f64 {
        if self.kept == 1.0 { self.knee } else { 0.0 }
    }

    /// The chance of a request within `time` is the rate times E[min(R, time)].
    fn any_within(&self, time: f64, open_span: f64) -> f64 {
        hazard(self.rate * time * (self.kept + (1.0 - self.kept) * open_span))
    }

    pub fn look(&self, time: f64) -> Look {
        if time >= self.knee {
            let beyond = self.tail * (time - self.knee);
            return Look { any: self.any + beyond, open: self.open.hazard + beyond, kept: beyond };
        }
        let (part, ends) = ((time / self.knee).max(RAREST), self.open.ends());
        let gone = |power: f64| -(power * (-part).ln_1p()).exp_m1();
        let span = 1.0 - ends + ends * gone(self.power + 1.0) / ((self.power + 1.0) * part);
        Look { any: self.any_within(time, span), open: hazard(ends * gone(self.power)), kept: 0.0 }
    }
}
