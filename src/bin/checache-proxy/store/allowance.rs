//! The bytes that the store has beside its capacity: bodies on their way in, and evicted ones that
//! a client is still reading.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::super::meters::METERS;

static IN_FLIGHT: AtomicUsize = AtomicUsize::new(0);

pub(super) fn in_flight() -> usize {
    IN_FLIGHT.load(Relaxed)
}

/// One body's part of them, which it gives back when it is dropped.
#[derive(Default)]
pub(super) struct Lease(AtomicUsize);

impl Lease {
    /// Takes more, unless the total would then be over `most`.
    pub fn grow(&self, bytes: usize, most: usize) -> bool {
        let grown = |total: usize| total.checked_add(bytes).filter(|&total| total <= most);
        let is_granted = IN_FLIGHT.fetch_update(Relaxed, Relaxed, grown).is_ok();
        if is_granted {
            self.0.fetch_add(bytes, Relaxed);
            METERS.in_flight_bytes.increment(bytes as f64);
        }
        is_granted
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let bytes = *self.0.get_mut();
        IN_FLIGHT.fetch_sub(bytes, Relaxed);
        METERS.in_flight_bytes.decrement(bytes as f64);
    }
}
