//! Hands entries that have left to the listener, or drops them, on a bounded stack.
//!
//! A listener or a destructor may write to the cache, and so set off another. The first few levels
//! of that are plain calls. Deeper down, entries join a queue, which the deepest level works off.

use std::cell::Cell;
use std::collections::VecDeque;

use crate::sync::{Finally, Mutex, per_thread};
use crate::telemetry::Cause;

const DEEPEST: u32 = 8;

pub(crate) type Departure<K, V> = (K, V, Cause);
pub(crate) type OnEvict<K, V> = Box<dyn Fn(K, V, Cause) + Send + Sync>;

per_thread! {
    /// The listeners, of any cache, that this thread is in. Its address names the thread.
    static DEPTH: Cell<u32> = Cell::new(0);
}

/// Whether a listener or a destructor made this call.
pub(super) fn is_nested() -> bool {
    DEPTH.with(Cell::get) > 0
}

/// A thread, and the entries that wait for its deepest listener to return.
type Queue<K, V> = (usize, VecDeque<Departure<K, V>>);

pub(crate) struct Listener<K, V> {
    on_evict: Option<OnEvict<K, V>>,
    /// Present if the listener also gets the values that were not stored. An update that must run again
    /// keeps its key, so the listener needs a copy.
    copy_key: Option<fn(&K) -> K>,
    queues: Mutex<Vec<Queue<K, V>>>,
}

impl<K, V> Listener<K, V> {
    pub(super) fn new(on_evict: Option<OnEvict<K, V>>, copy_key: Option<fn(&K) -> K>) -> Self {
        let copy_key = copy_key.filter(|_| on_evict.is_some());
        Self { on_evict, copy_key, queues: Mutex::new(Vec::new()) }
    }

    #[inline]
    pub(crate) fn hears_refusals(&self) -> bool {
        self.copy_key.is_some()
    }

    /// A copy of a key, if the listener hears of refusals.
    pub(crate) fn copy_key(&self, key: &K) -> Option<K> {
        self.copy_key.map(|copy| copy(key))
    }

    /// Drops a pair that was given to the cache and never written, or gives it to a listener that hears of
    /// refusals. The caller holds no lock.
    pub(crate) fn refuse(&self, key: K, value: V) {
        if self.hears_refusals() {
            self.tell((key, value, Cause::Refused));
        }
    }

    #[inline]
    pub(super) fn exists(&self) -> bool {
        self.on_evict.is_some()
    }

    /// The caller holds no lock.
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

    #[cold]
    fn queue(&self, departure: Departure<K, V>) {
        let thread = DEPTH.with(|depth| std::ptr::from_ref(depth).addr());
        let mine = |queues: &[Queue<K, V>]| queues.iter().position(|queue| queue.0 == thread);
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
