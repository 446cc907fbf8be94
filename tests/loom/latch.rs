//! The shards' mutex alone. The other tests put loom's in its place.

use std::sync::Arc;

use loom::cell::Cell;

use crate::sync::latch::Latch;
use crate::{model, start};

/// loom fails any two uses of the cell that the latch leaves unordered.
struct Counter(Latch, Cell<u32>);

#[allow(unsafe_code)]
// SAFETY: the cell is used only under the latch, which is what these tests check.
unsafe impl Sync for Counter {}

fn count(threads: u32, each: u32) {
    let counter = Arc::new(Counter(Latch::new(), Cell::new(0)));
    let add = |counter: Arc<Counter>| {
        start(move || {
            for _ in 0..each {
                let _held = counter.0.lock();
                counter.1.set(counter.1.get() + 1);
            }
        })
    };
    let handles: Vec<_> = (0..threads).map(|_| add(Arc::clone(&counter))).collect();
    handles.into_iter().for_each(|handle| handle.join().unwrap());
    assert_eq!(counter.1.get(), threads * each);
}

#[test]
fn two_threads_take_turns() {
    model(3, || count(2, 2));
}
