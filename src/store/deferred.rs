//! Work that a call collects under the locks, and does once it has released them.
//!
//! Waking a task, telling the listener and dropping a key or a value all run the user's code, which
//! may call the cache again. Reporting to the monitor and work on other members of a pool take
//! other locks.

use super::listener::Departure;
use super::loan::PoolWork;
use super::signal::{Outcome, WaitQueue};
use super::status::Status;
use crate::estimator::Event;

struct Lists<K, V> {
    /// Callers to wake, so that they look their key up again.
    wakeups: Vec<WaitQueue<V>>,
    pool_work: Vec<PoolWork>,
    /// Events for the monitor.
    events: Vec<Event>,
    /// Entries that have left, for the listener.
    departures: Vec<Departure<K, V>>,
    /// Keys and values that are only to be dropped.
    leftovers: Vec<(Option<K>, Option<V>)>,
}

/// The deferred work of one call. Most calls have none, so the lists are allocated on first use.
///
/// A caller must create it before taking any lock, so that even in a panic its contents are dropped
/// after the lock is released.
pub(crate) struct Deferred<K, V>(Option<Box<Lists<K, V>>>);

impl<K, V> Deferred<K, V> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self(None)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    fn lists(&mut self) -> &mut Lists<K, V> {
        self.0.get_or_insert_with(|| {
            let (wakeups, pool_work, events, departures, leftovers) = Default::default();
            Box::new(Lists { wakeups, pool_work, events, departures, leftovers })
        })
    }

    pub(crate) fn departures(&mut self) -> &mut Vec<Departure<K, V>> {
        &mut self.lists().departures
    }

    pub(super) fn pool_work(&mut self) -> &mut Vec<PoolWork> {
        &mut self.lists().pool_work
    }

    pub(super) fn wake(&mut self, waiters: WaitQueue<V>) {
        self.lists().wakeups.push(waiters);
    }

    pub(crate) fn drop_later(&mut self, key: Option<K>, value: Option<V>) {
        if std::mem::needs_drop::<(K, V)>() && (key.is_some() || value.is_some()) {
            self.lists().leftovers.push((key, value));
        }
    }

    pub(super) fn report(&mut self, event: Event) {
        self.lists().events.push(event);
    }

    pub(crate) fn append(&mut self, later: Self) {
        if let Some(Lists { wakeups, pool_work, events, departures, leftovers }) =
            later.0.map(|lists| *lists)
        {
            let own = self.lists();
            own.wakeups.extend(wakeups);
            own.pool_work.extend(pool_work);
            own.events.extend(events);
            own.departures.extend(departures);
            own.leftovers.extend(leftovers);
        }
    }

    /// Wakes the waiters, does the pool's work, reports the events, and then gives the entries that
    /// left to `receive`, each list in order. The caller holds no lock.
    pub(crate) fn finish(self, status: &Status, receive: impl FnMut(Departure<K, V>)) {
        if let Some(Lists { wakeups, pool_work, events, departures, .. }) =
            self.0.map(|lists| *lists)
        {
            for mut waiters in wakeups {
                waiters.tell_all(|| Outcome::Retry(WaitQueue::default()));
            }
            pool_work.into_iter().for_each(|work| work());
            events.into_iter().for_each(|event| status.report(event));
            departures.into_iter().for_each(receive);
        }
    }
}
