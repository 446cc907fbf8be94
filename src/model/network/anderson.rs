//! Anderson's acceleration of a fixed-point iteration.
//!
//! Under LCD a cache's admissions follow the next one's hits, which follow its misses, and plain
//! iteration circles its goal for hundreds of sweeps. This steps to the blend of the last few
//! results whose residuals cancel best.

use std::collections::VecDeque;

const MEMORY: usize = 8;
/// Keeps the least-squares problem solvable when residuals repeat.
const RIDGE: f64 = 1e-8;

#[derive(Default)]
pub(super) struct Anderson {
    /// Each recent result, and its weighted residual.
    past: VecDeque<(Vec<f64>, Vec<f64>)>,
}

impl Anderson {
    /// The point to try next, given the latest `result` and its `residual`.
    pub fn next(&mut self, mut result: Vec<f64>, residual: Vec<f64>) -> Vec<f64> {
        let changes: Vec<Vec<f64>> = (self.past.iter())
            .map(|(_, earlier)| residual.iter().zip(earlier).map(|(a, b)| a - b).collect())
            .collect();
        let weights = least_squares(&changes, &residual);
        let latest = result.clone();
        for ((earlier, _), weight) in self.past.iter().zip(weights) {
            for (next, (latest, earlier)) in result.iter_mut().zip(latest.iter().zip(earlier)) {
                *next -= weight * (latest - earlier);
            }
        }
        self.past.truncate(MEMORY - 1);
        self.past.push_front((latest, residual));
        result
    }
}

/// The weights with which the `columns` sum nearest to the `target`, by the normal equations.
fn least_squares(columns: &[Vec<f64>], target: &[f64]) -> Vec<f64> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let count = columns.len();
    let mut rows: Vec<Vec<f64>> = (columns.iter())
        .map(|a| columns.iter().map(|b| dot(a, b)).chain([dot(a, target)]).collect())
        .collect();
    (0..count).for_each(|at| rows[at][at] += RIDGE * rows[at][at] + f64::MIN_POSITIVE);
    for at in 0..count {
        let pivot: Vec<f64> = rows[at].iter().map(|value| value / rows[at][at]).collect();
        for row in &mut rows {
            let factor = row[at];
            row.iter_mut().zip(&pivot).for_each(|(value, pivot)| *value -= factor * pivot);
        }
        rows[at] = pivot;
    }
    rows.into_iter().map(|row| row[count]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_centre_of_a_spiral_that_plain_iteration_leaves() {
        let (mut anderson, mut point) = (Anderson::default(), vec![0.0, 0.0]);
        for _ in 0..6 {
            let result = vec![3.0 - 1.1 * (point[1] - 2.0), 2.0 + 1.1 * (point[0] - 3.0)];
            let residual = vec![result[0] - point[0], result[1] - point[1]];
            point = anderson.next(result, residual);
        }
        assert!((point[0] - 3.0).hypot(point[1] - 2.0) < 1e-6, "{point:?}");
    }
}
