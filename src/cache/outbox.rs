//! What a call collects under the locks, to deal with once it has let go of them.
//!
//! An outbox is made before any guard, so that on a panic too it is dropped after them.

use super::flight::Wakeup;
use crate::estimator::Event;
use crate::telemetry::Cause;

struct Rest<K, V> {
    departed: Vec<(K, V, Cause)>,
    wakeups: Vec<Wakeup<V>>,
    events: Vec<Event>,
}

pub(super) struct Outbox<K, V> {
    /// Most calls displace one entry at most, and allocate nothing for it.
    first: Option<(K, V, Cause)>,
    rest: Option<Box<Rest<K, V>>>,
}

impl<K, V> Outbox<K, V> {
    #[inline]
    pub(super) fn new() -> Self {
        Self { first: None, rest: None }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none() && self.rest.is_none()
    }

    #[cold]
    fn rest(&mut self) -> &mut Rest<K, V> {
        let empty = || Rest { departed: Vec::new(), wakeups: Vec::new(), events: Vec::new() };
        self.rest.get_or_insert_with(|| Box::new(empty()))
    }

    #[inline]
    pub(super) fn depart(&mut self, key: K, value: V, cause: Cause) {
        if self.first.is_none() {
            self.first = Some((key, value, cause));
        } else {
            self.rest().departed.push((key, value, cause));
        }
    }

    pub(super) fn wake(&mut self, wakeup: Wakeup<V>) {
        self.rest().wakeups.push(wakeup);
    }

    pub(super) fn report(&mut self, event: Event) {
        self.rest().events.push(event);
    }

    /// Wakes the waiters, and then hands over the events and the entries, each in order.
    #[inline(always)]
    pub(super) fn empty(self, report: impl FnMut(Event), mut receive: impl FnMut(K, V, Cause)) {
        let mut departed = None;
        if let Some(rest) = self.rest {
            drop(rest.wakeups);
            rest.events.into_iter().for_each(report);
            departed = Some(rest.departed);
        }
        if let Some((key, value, cause)) = self.first {
            receive(key, value, cause);
        }
        if let Some(departed) = departed {
            departed.into_iter().for_each(|(key, value, cause)| receive(key, value, cause));
        }
    }
}
