//! Long runs, and what they do to the heap. `SOAK_MILLIONS` sets their length.

mod budgets;
#[cfg(unix)]
mod fork;
mod heap;
mod histories;
mod mixed;
mod pooled;

use std::alloc::System;
use std::sync::{Mutex, MutexGuard, PoisonError};

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// A run is measured after each of this many rounds.
const ROUNDS: u64 = 20;

fn operations() -> u64 {
    let millions = std::env::var("SOAK_MILLIONS").map_or(Ok(1), |text| text.parse::<u64>());
    millions.expect("SOAK_MILLIONS should be a whole number") * 1_000_000
}

/// The heap, which one test at a time may measure.
struct Heap {
    start: isize,
    _turn: MutexGuard<'static, ()>,
}

impl Heap {
    fn take() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let mut heap =
            Self { start: 0, _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner) };
        heap.start = heap.grown();
        heap
    }

    fn allocations(&self) -> usize {
        ALLOCATOR.stats().allocations
    }

    /// In bytes.
    fn grown(&self) -> isize {
        let stats = ALLOCATOR.stats();
        stats.bytes_allocated.wrapping_sub(stats.bytes_deallocated) as isize - self.start
    }
}

/// Fails if the heap's last quarter stands above its third.
fn assert_flat(name: &str, sizes: &[isize]) {
    println!("{name}: kB by round {:?}", Vec::from_iter(sizes.iter().map(|size| size / 1000)));
    let (third, last) = sizes[sizes.len() / 2..].split_at(sizes.len() / 4);
    let (before, after) = (third.iter().max().unwrap(), last.iter().min().unwrap());
    let peak = last.iter().max().unwrap();
    assert!(*after <= before + before / 8 && *peak <= before + before / 3, "{name} grows");
}
