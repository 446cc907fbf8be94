//! One key's requests on one link.
//!
//! Misses are not a Poisson process. If the cache that sent one kept a copy, the link is silent
//! for at least that cache's characteristic time. If it kept none, the next request misses too,
//! and comes sooner than the link's mean rate suggests. A stream has a law for the gap in each
//! case up to that time, its *knee*, and one exponential tail that makes the mean rate right.

use crate::model::traffic::Split;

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
fn hazard(chance: f64) -> f64 {
    -(-chance.min(1.0 - LEAST_VOID)).ln_1p()
}

fn hazard_of(split: Split) -> f64 {
    if split.below < 0.5 { hazard(split.below) } else { -split.above.max(RAREST).ln() }
}

/// How fast one key's requests come on a link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rates {
    pub mean: f64,
    /// The rate while no cache on the way holds the key.
    pub peak: f64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Stream {
    pub rates: Rates,
    /// The probability that the sender kept a copy.
    pub kept: f64,
    knee: f64,
    /// The gap up to the knee if it kept none.
    open: Gap,
    /// The open gaps that end before the knee do so with a density that falls by e^-decay.
    decay: f64,
    /// [`Look::any`] at the knee.
    any: f64,
    tail: Tail,
}

/// What is left of a gap beyond the knee: an exponential wait for the next request, and before it
/// an exponential delay if hits prolonged the sender's copy.
#[derive(Clone, Copy, Debug)]
struct Tail {
    wait_rate: f64,
    delay_rate: f64,
    /// The delay's share of the mean.
    delay_share: f64,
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
    pub fn poisson(rates: Rates, kept: f64) -> Self {
        let tail = Tail { wait_rate: rates.mean, delay_rate: 0.0, delay_share: 0.0 };
        Self { rates, kept, knee: 0.0, open: Gap::LONG, decay: 1.0, any: 0.0, tail }
    }

    pub fn misses(rates: Rates, kept: f64, knee: f64, open: Gap) -> Self {
        // The decay that gives the open gap its span is an inverse Langevin function. This is
        // Kröger's approximation of it.
        let y = (2.0 * (1.0 - open.span) / (open.ends() + RAREST) - 1.0).clamp(1e-4, 1.0 - 1e-15);
        let y2 = y * y;
        let decay = 2.0 * y * (3.0 - y2 * (6.0 + y2 * (1.0 - 2.0 * y2)) / 5.0) / (1.0 - y2);
        // Any steeper, the survival would drop at the knee like a step.
        let open = Gap { hazard: open.hazard.min(decay + 12.0), ..open };
        let mut stream = Self { knee, open, decay, ..Self::poisson(rates, kept) };
        stream.any = if knee > 0.0 { stream.before_knee(knee).any } else { 0.0 };
        let overall = (rates.mean * stream.survives() * stream.any.exp()).clamp(RAREST, rates.peak);
        let wait_rate = (open.hazard / knee).max(overall).min(rates.peak);
        let delay_share = 1.0 - overall / wait_rate;
        let delay_rate = overall * stream.delayed().max(1e-9) / delay_share.max(1e-15);
        stream.tail = Tail { wait_rate, delay_rate, delay_share };
        stream
    }

    /// The probability that a gap outlasts the knee.
    fn survives(&self) -> f64 {
        self.kept + (1.0 - self.kept) * (-self.open.hazard).exp() + RAREST
    }

    /// The probability that such a gap is delayed.
    fn delayed(&self) -> f64 {
        self.kept * self.open.ends() / self.survives()
    }

    /// The time for which the stream is sure to be silent after a request.
    pub fn silence(&self) -> f64 {
        if self.kept == 1.0 { self.knee } else { 0.0 }
    }

    pub fn look(&self, time: f64) -> Look {
        if time < self.knee {
            return self.before_knee(time);
        }
        let Tail { wait_rate, delay_rate, delay_share } = self.tail;
        let [wait, delay] =
            [wait_rate, delay_rate].map(|rate| (rate * (time - self.knee)).min(1e300));
        // The chance that a delay makes the difference.
        let late = wait * (-wait.min(delay)).exp() * Gap::exponential((wait - delay).abs()).span;
        let waited = Split::exponential(wait);
        let rest = |delayed: f64| Split {
            below: (waited.below - delayed * late).max(0.0),
            above: waited.above + delayed * late,
        };
        let any = Split::exponential(delay).mix(delay_share, rest(self.delayed()));
        Look {
            any: self.any + hazard_of(any),
            open: self.open.hazard + wait,
            kept: hazard_of(rest(self.open.ends())),
        }
    }

    /// [`Look::any`] from a hit on another link, if hits leave a copy down. The receiver has held
    /// the key for about one open gap by then, and a request in that time silenced this link.
    pub fn any_during_stay(&self, time: f64, look: Look) -> f64 {
        let age = time * Gap::exponential(look.open).span;
        let [half, whole, half_on, whole_on] =
            [age / 2.0, age, age / 2.0 + time, age + time].map(|time| self.look(time));
        let served = Split::exponential((half_on.kept - half.kept).max(0.0));
        let unserved = Split::exponential((whole_on.any - whole.any).max(0.0));
        hazard_of(unserved.mix((-whole.any).exp(), served))
    }

    fn before_knee(&self, time: f64) -> Look {
        let part = Gap::exponential(self.decay * time / self.knee);
        let scale = self.open.ends() / Gap::exponential(self.decay).ends();
        let rest = Gap::exponential(self.decay * (1.0 - time / self.knee));
        let open = Split {
            below: scale * part.ends(),
            above: (-self.open.hazard).exp() + scale * (-part.hazard).exp() * rest.ends(),
        };
        // The chance of a request within a time is the rate times E[min(R, time)]. Near 1 that
        // says little about the chance of none, but no gap ends faster than at the peak rate.
        let Rates { mean, peak } = self.rates;
        let span = 1.0 - (1.0 - self.kept) * scale * (1.0 - part.span);
        let most = (peak / mean).ln().max(0.0) + hazard_of(Split::NONE.mix(self.kept, open));
        let any = hazard(mean * time * span).min(peak * time).min(most.max(1.0));
        Look { any, open: hazard_of(open), kept: 0.0 }
    }
}
