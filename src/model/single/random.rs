//! The chain over RANDOM stages.
//!
//! Each stage drops a key after an exponential time of its own, so any set of stages can survive
//! a gap, and the chain needs all 2^(k-1) states. Stage 1 always holds the key after a request.

use super::lru::TINY;
use crate::model::table::Table;
use crate::model::traffic::{Key, Shape, Split};

/// The step of the table of [`tabulate`], in the logarithm of the rate.
pub(super) const STEP: f64 = 0.4;

/// The probability that the last stage holds the key just after a request.
pub(super) fn held(key: Key, times: &[f64]) -> f64 {
    if times.len() == 1 {
        return 1.0;
    }
    let states = 1 << (times.len() - 1);
    let mut moves = vec![0.0; states * states];
    // Differences are taken between whichever of L and 1 - L are smaller, and so more precise.
    let popular = survival(key, times, 2 * states - 1).below > 0.5;
    let chances = (0..2 * states).map(|set| survival(key, times, set));
    let mut table: Vec<f64> =
        chances.map(|split| if popular { -split.above } else { split.below }).collect();
    table.resize(4 * states, 0.0);
    fates(&mut table, times.len(), 0, 0, &mut |kept, lost, chance| {
        if (kept | lost) & 1 == 1 {
            let chance = if popular && lost == 0 { 1.0 + chance } else { chance };
            let after = (kept | kept << 1) & (2 * states - 1);
            moves[((kept | lost) >> 1) * states + (after >> 1)] += chance.max(0.0);
        }
    });
    stationary(&mut moves, states)[states / 2..].iter().sum::<f64>().min(1.0)
}

/// The logit of [`held`] against the logarithm of the rate, for all keys of one shape.
pub(super) fn tabulate(shape: &Shape, log_rates: (f64, f64), times: &[f64]) -> Table {
    Table::new(log_rates.0, log_rates.1, STEP, |log_rate| {
        let held = held(Key { rate: log_rate.exp(), shape }, times);
        ((held + TINY) / (1.0 - held + 1e-12)).ln()
    })
}

/// Whether all stages of a set keep the key through a gap.
fn survival(key: Key, times: &[f64], set: usize) -> Split {
    let members = times.iter().enumerate().filter(|(stage, _)| set >> stage & 1 == 1);
    let drop_rate: f64 = members.map(|(_, time)| time.recip()).sum();
    if set == 0 { Split::ALL } else { Split::from_odds(key.odds(drop_rate.recip())) }
}

/// Reports the chance of every pair of sets: stages that keep the key, and stages that lose it.
///
/// The table starts with that chance for each set of the first `open` stages that keep it too.
/// The rest of the table is scratch space.
fn fates(
    table: &mut [f64],
    open: usize,
    kept: usize,
    lost: usize,
    report: &mut impl FnMut(usize, usize, f64),
) {
    let Some(stage) = open.checked_sub(1) else { return report(kept, lost, table[0]) };
    let bit = 1 << stage;
    let (known, scratch) = table.split_at_mut(2 * bit);
    let (unsure, keeps) = known.split_at(bit);
    scratch[..bit].copy_from_slice(unsure);
    fates(scratch, stage, kept, lost, report);
    scratch[..bit].copy_from_slice(keeps);
    fates(scratch, stage, kept | bit, lost, report);
    (0..bit).for_each(|set| scratch[set] = unsure[set] - keeps[set]);
    fates(scratch, stage, kept, lost | bit, report);
}

/// The stationary law of a chain, by state reduction (GTH), which never subtracts.
fn stationary(moves: &mut [f64], states: usize) -> Vec<f64> {
    let mut exits = vec![0.0; states];
    for state in (1..states).rev() {
        let (lower, rest) = moves.split_at_mut(state * states);
        let row = &mut rest[..state];
        let exit = row.iter().sum::<f64>() + TINY;
        row.iter_mut().for_each(|chance| *chance /= exit);
        exits[state] = exit;
        for other in lower.chunks_exact_mut(states).filter(|other| other[state] > 0.0) {
            let through = other[state];
            other.iter_mut().zip(&*row).for_each(|(to, onward)| *to += through * onward);
        }
    }
    let mut law = vec![1.0];
    for (state, exit) in exits.into_iter().enumerate().skip(1) {
        let inflow: f64 = (0..state).map(|from| law[from] * moves[from * states + state]).sum();
        law.iter_mut().for_each(|chance| *chance *= exit / (exit + inflow));
        law.push(inflow / (exit + inflow));
    }
    law
}
