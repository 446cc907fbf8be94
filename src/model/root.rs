//! The one equation of the model: the time at which a cache's expected contents fill it.

use super::error::ModelError;

/// Stands in for a timer that never fires. Rates are at most 1, so products stay finite.
pub(super) const FOREVER: f64 = 1e290;
const SHORTEST: f64 = 1e-30;
/// The relative error at which the search stops.
const TOLERANCE: f64 = 1e-10;
/// The relative error beyond which a bracket that has closed is a jump and not a root.
const JUMP: f64 = 1e-4;

/// The time at which `contents`, continuous and rising from zero, reaches `size`.
///
/// It is [`FOREVER`] if the contents never get there. The last call of `contents` is at the time
/// returned. Contents grow like a power of time, so the search is by secants between logarithms,
/// kept inside a bracket.
pub(super) fn fill_time(
    size: f64,
    guess: f64,
    mut contents: impl FnMut(f64) -> Result<f64, ModelError>,
) -> Result<f64, ModelError> {
    if size < SHORTEST {
        return contents(0.0).map(|_| 0.0);
    }
    let (floor, ceiling) = (SHORTEST.ln(), FOREVER.ln());
    let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
    let mut at = guess.ln().clamp(floor, ceiling);
    let mut previous: Option<(f64, f64)> = None;
    let mut reach = 2.0;
    for _ in 0..400 {
        let time = if at < ceiling { at.exp() } else { FOREVER };
        let excess = (contents(time)? / size).ln();
        let closed = high - low < 1e-12;
        if excess.abs() < if closed { JUMP } else { TOLERANCE }
            || (at >= ceiling && excess < 0.0)
            || (at <= floor && excess > 0.0)
        {
            return Ok(time);
        } else if closed || excess.is_nan() {
            break;
        }
        *(if excess < 0.0 { &mut low } else { &mut high }) = at;
        let slope = previous.map_or(1.0, |(x, y)| (excess - y) / (at - x));
        let slow = previous.is_some_and(|(_, y)| excess.abs() > 0.7 * y.abs());
        previous = Some((at, excess));
        let secant = at - excess / slope;
        let usable = !slow && low < secant && secant < high;
        at = if (high - low).is_finite() {
            if usable { secant } else { low.midpoint(high) }
        } else {
            reach *= 2.0;
            let step = if usable { (secant - at).abs().min(reach) } else { reach };
            (at - step.copysign(excess)).clamp(floor, ceiling)
        };
    }
    Err(ModelError(format!(
        "the characteristic time did not converge: no time makes the expected contents {size:?}"
    )))
}

/// A time as results show it.
pub(super) fn published(time: f64) -> f64 {
    if time < FOREVER { time } else { f64::INFINITY }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_roots_far_from_the_guess() {
        for root in [1e-20, 1.0, 1e200] {
            let time = fill_time(0.5, 1.0, |time| Ok(time / (time + root))).unwrap();
            assert!((time / root - 1.0).abs() < 1e-8, "{time} for {root}");
        }
    }

    #[test]
    fn a_jump_over_the_size_is_an_error() {
        let error = fill_time(1.5, 1.0, |time| Ok(if time < 7.0 { 1.0 } else { 2.0 }));
        assert!(error.unwrap_err().to_string().contains("did not converge"));
    }
}
