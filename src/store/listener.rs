//! Gives entries that have left the cache to the listener, or drops them, using a bounded amount of
//! stack.
//!
//! A listener or a destructor may write to the cache, which may evict an entry and so call the
//! listener again. The first few levels of such nesting are plain calls. Deeper down, entries join
//! a queue for their thread, which the deepest level works off in a loop.

use std::cell::Cell;
use std::collections::VecDeque;

use crate::sync::{Finally, Mutex, per_thread};
use crate::telemetry::Cause;

/// The levels of nesting that are plain calls.
const DEEPEST: u32 = 8;

/// An entry that has left the cache, and why it left.
pub(crate) type Departure<K, V> = (K, V, Cause);
pub(crate) type OnEvict<K, V> = Box<dyn Fn(K, V, Cause) + Send + Sync>;

per_thread! {
    /// How many calls of listeners, of any cache, this thread is inside. The address of this
    /// variable also identifies the thread.
    static DEPTH: Cell<u32> = Cell::new(0);
}

/// Whether a listener or a destructor made this call.
pub(super) fn is_nested() -> bool {
    DEPTH.with(Cell::get) > 0
}

/// A thread's identity (see `DEPTH`), and the entries that wait for that thread's deepest listener
/// to return.
type ThreadQueue<K, V> = (usize, VecDeque<Departure<K, V>>);

pub(crate) struct Listener<K, V> {
    on_evict: Option<OnEvict<K, V>>,
    /// Clones a key. Present if the listener also gets the values that were not stored. An update
    /// that must run again keeps its key, so the listener needs a copy.
    copy_key: Option<fn(&K) -> K>,
    queues: Mutex<Vec<ThreadQueue<K, V>>>,
}

impl<K, V> Listener<K, V> {
    pub(super) fn new(on_evict: Option<OnEvict<K, V>>, copy_key: Option<fn(&K) -> K>) -> Self {
        let copy_key = copy_key.filter(|_| on_evict.is_some());
        Self { on_evict, copy_key, queues: Mutex::new(Vec::new()) }
    }

    /// Whether the listener also gets the values that were not stored.
    #[inline]
    pub(crate) fn hears_refusals(&self) -> bool {
        self.copy_key.is_some()
    }

    /// A copy of a key, if the listener hears of refusals.
    pub(crate) fn copy_key(&self, key: &K) -> Option<K> {
        self.copy_key.map(|copy| copy(key))
    }

    /// Drops a pair that was given to the cache and never written, or gives it to a listener that
    /// wants refused values. The caller holds no lock.
    pub(crate) fn refuse(&self, key: K, value: V) {
        if self.hears_refusals() {
            self.tell((key, value, Cause::Refused));
        }
    }

    #[inline]
    pub(super) fn exists(&self) -> bool {
        self.on_evict.is_some()
    }

    /// Gives an entry to the listener, or drops it if there is none. The caller holds no lock.
    #[inline]
    pub(crate) fn tell(&self, departure: Departure<K, V>) {
        let depth = DEPTH.with(|depth| depth.replace(depth.get() + 1));
        let _leave = Finally(depth, |&mut depth| DEPTH.with(|it| it.set(depth)));
        if depth < DEEPEST { self.call(departure) } else { self.queue(departure) }
    }

    #[inline]
    fn call(&self, (key, value, cause): Departure<K, V>) {
        if let Some(on_evict) = &self.on_evict {
            on_evict(key, value, cause);
        }
    }

    /// Adds an entry to this thread's queue. If the thread has no queue yet, this call makes one
    /// and works it off.
    #[cold]
    fn queue(&self, departure: Departure<K, V>) {
        let thread = DEPTH.with(|depth| std::ptr::from_ref(depth).addr());
        let mine = |queues: &[ThreadQueue<K, V>]| queues.iter().position(|queue| queue.0 == thread);
        let mut queues = self.queues.lock();
        if let Some(at) = mine(&queues) {
            return queues[at].1.push_back(departure);
        }
        queues.push((thread, VecDeque::from([departure])));
        drop(queues);
        let _close = Finally((), |()| {
            let mut queues = self.queues.lock();
            let left = mine(&queues).map(|at| queues.swap_remove(at));
            drop((queues, left));
        });
        let next = || {
            let mut queues = self.queues.lock();
            mine(&queues).and_then(|at| queues[at].1.pop_front())
        };
        std::iter::from_fn(next).for_each(|departure| self.call(departure));
    }
}
