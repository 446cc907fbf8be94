//! What a call collects under the locks, to deal with once it has let go of them.
//!
//! It is made before any guard, so that on a panic too it is dropped after them.

use super::listener::Departure;
use super::loan::Chore;
use super::signal::{Outcome, Queue};
use super::status::Status;
use crate::estimator::Event;

struct Lists<K, V> {
    /// Callers that are to look their key up again.
    wakeups: Vec<Queue<V>>,
    chores: Vec<Chore>,
    events: Vec<Event>,
    departures: Vec<Departure<K, V>>,
    /// Keys and values that are only to be dropped.
    leftovers: Vec<(Option<K>, Option<V>)>,
}

/// Most calls have nothing to put in it.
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
            let (wakeups, chores, events, departures, leftovers) = Default::default();
            Box::new(Lists { wakeups, chores, events, departures, leftovers })
        })
    }

    pub(crate) fn departures(&mut self) -> &mut Vec<Departure<K, V>> {
        &mut self.lists().departures
    }

    pub(super) fn chores(&mut self) -> &mut Vec<Chore> {
        &mut self.lists().chores
    }

    pub(super) fn wake(&mut self, waiters: Queue<V>) {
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
        if let Some(Lists { wakeups, chores, events, departures, leftovers }) =
            later.0.map(|lists| *lists)
        {
            let own = self.lists();
            own.wakeups.extend(wakeups);
            own.chores.extend(chores);
            own.events.extend(events);
            own.departures.extend(departures);
            own.leftovers.extend(leftovers);
        }
    }

    /// Wakes the waiters, and then hands over the events and the entries, each in order.
    pub(crate) fn finish(self, status: &Status, receive: impl FnMut(Departure<K, V>)) {
        if let Some(Lists { wakeups, chores, events, departures, .. }) = self.0.map(|lists| *lists)
        {
            for mut waiters in wakeups {
                waiters.tell_all(|| Outcome::Retry(Queue::default()));
            }
            chores.into_iter().for_each(|chore| chore());
            events.into_iter().for_each(|event| status.report(event));
            departures.into_iter().for_each(receive);
        }
    }
}
