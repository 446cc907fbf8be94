//! A smooth function that is costly to evaluate, tabulated at equal steps.

#[derive(Clone, Debug)]
pub(super) struct Table {
    start: f64,
    step: f64,
    values: Vec<f64>,
}

impl Table {
    /// Tabulates `function` from `start` to `end`, and a step beyond each for the slopes.
    pub(super) fn new(start: f64, end: f64, step: f64, function: impl Fn(f64) -> f64) -> Self {
        let points = ((end - start) / step) as usize + 4;
        let start = start - step;
        Self {
            start,
            step,
            values: (0..points).map(|i| function(start + step * i as f64)).collect(),
        }
    }

    /// The cubic through the four nearest points; outside the table, a line of slope 1.
    pub(super) fn at(&self, x: f64) -> f64 {
        let last = self.values.len() - 2;
        let position = (x - self.start) / self.step;
        let inside = position.clamp(1.0, last as f64);
        let cell = (inside as usize).clamp(1, last - 1);
        let t = inside - cell as f64;
        let [a, b, c, d] = [cell - 1, cell, cell + 1, cell + 2].map(|i| self.values[i]);
        let bend = t * (t - 1.0) * ((a - 2.0 * b + c) * (2.0 - t) + (b - 2.0 * c + d) * (1.0 + t));
        b + (c - b) * t + bend / 6.0 + (position - inside) * self.step
    }
}
