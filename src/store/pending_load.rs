//! The record that a shard keeps of one load, update or queued refresh, until that ends.
//!
//! A write or a removal makes a key's pending load *stale*: its value is not cached. Callers that
//! were already waiting still get that value, unless a write has left them a newer one. Later
//! callers wait for the stale load to end and then look again, so that the key never has two
//! loaders.
//!
//! A load that has run for longer than the cache's load timeout is *overdue*. Its value is not
//! cached either, and the next caller's load *supersedes* it and takes over its waiters.

use std::sync::Arc;

use equivalent::Equivalent;

use super::clock::Clock;
use super::running::{LoaderId, Ticket};
use super::signal::{Outcome, SharedError, WaitQueue};
use crate::shard::NEVER;

/// Why a key is pending.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// To supply a missing value.
    Load,
    /// To replace a value. Other callers get the old value meanwhile.
    Refresh,
    /// A refresh whose job has not started. No one waits for it, since the threads that are to run
    /// the job may need the key themselves. The record only keeps a second job from being queued.
    QueuedRefresh,
    /// To compute a key's new value from its old value, or from its absence. An update is not
    /// counted as a load, and its waiters look the key up again when it ends.
    Update { has_read_a_value: bool },
}

impl Purpose {
    #[inline]
    pub(crate) fn is_update(self) -> bool {
        matches!(self, Self::Update { .. })
    }
}

/// Whether a pending load may still store its value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Validity {
    Valid,
    Stale,
    /// Stale, because the load's own code wrote or removed the key.
    StaleByItself,
    /// Another load holds the key now.
    Superseded,
}

/// A pending load's key. Keys need not be `Clone`, so there is only one copy, which ends up in the
/// entry.
pub(super) enum LoadKey<K> {
    Owned(K),
    /// The loader has the other reference, so that it can run the cache's hooks under no lock.
    Shared(Arc<K>),
    /// The loader has taken the key to write its value. Until that write ends, the record matches
    /// every key with its hash.
    Taken,
}

/// The callers that wait for one load.
pub(crate) struct Waiters<V> {
    /// The callers that will get the load's value or error.
    pub(super) sharing: WaitQueue<V>,
    /// The callers that came after the load had become stale or had taken its key. They will look
    /// the key up again.
    pub(super) late: WaitQueue<V>,
}

impl<V> Waiters<V> {
    #[inline]
    pub(super) fn exist(&self) -> bool {
        !(self.sharing.is_empty() && self.late.is_empty())
    }

    pub(super) fn take_all(&mut self) -> WaitQueue<V> {
        let mut all = std::mem::take(&mut self.sharing);
        all.append(&mut self.late);
        all
    }

    /// Gives the value to the `sharing` waiters. The `late` ones are woken when their queue is
    /// dropped. The caller holds no lock.
    #[inline]
    pub(crate) fn share(mut self, value: &V)
    where
        V: Clone,
    {
        #[cold]
        fn wake<V: Clone>(sharing: &mut WaitQueue<V>, value: &V) {
            let value = Arc::new(value.clone());
            sharing.tell_all(|| Outcome::Value(Arc::clone(&value)));
        }
        if !self.sharing.is_empty() {
            wake(&mut self.sharing, value);
        }
    }
}

pub(crate) struct PendingLoad<K, V> {
    pub(super) hash: u64,
    /// The load's number in the shard where it started. No other record with the same hash has it.
    pub(super) number: u64,
    pub(super) loader: LoaderId,
    pub(super) key: LoadKey<K>,
    pub(super) purpose: Purpose,
    pub(super) validity: Validity,
    /// The time from which the load is overdue, or [`NEVER`].
    pub(super) overdue_at: u64,
    pub(super) waiters: Waiters<V>,
}

impl<K, V> PendingLoad<K, V> {
    /// Whether the load may still store its value, counting an overdue load as stale. An overdue
    /// update stays valid until it is superseded, because it would only run again and be as slow.
    #[inline]
    pub(crate) fn validity(&self, clock: &Clock) -> Validity {
        match self.validity {
            Validity::Valid if self.is_overdue(clock) && !self.purpose.is_update() => {
                Validity::Stale
            }
            validity => validity,
        }
    }

    #[inline]
    pub(super) fn has(&self, ticket: Ticket) -> bool {
        self.number == ticket.number && self.hash == ticket.hash
    }

    /// Whether nothing has happened to the key since the load started. Unlike [`Self::validity`],
    /// this ignores the timeout.
    pub(crate) fn is_current(&self) -> bool {
        self.validity == Validity::Valid
    }

    #[inline]
    pub(super) fn is_overdue(&self, clock: &Clock) -> bool {
        self.overdue_at != NEVER && self.overdue_at <= clock.now()
    }

    /// Whether a new load may take this one's place, which it may once this one is overdue. A load
    /// that has taken its key is exempt: it is about to end, and its waiters may be those of
    /// several keys with one hash.
    pub(super) fn may_be_superseded(&self, clock: &Clock) -> bool {
        self.key().is_some() && self.is_overdue(clock)
    }

    /// Whether other callers of the key wait for this load, as long as it is not overdue.
    #[inline]
    pub(super) fn holds_its_key(&self) -> bool {
        self.validity != Validity::Superseded && self.purpose != Purpose::QueuedRefresh
    }

    /// Whether this is a queued refresh that has not been cancelled, and so will start when its job
    /// is run.
    pub(super) fn is_queued(&self) -> bool {
        self.validity == Validity::Valid && self.purpose == Purpose::QueuedRefresh
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&K> {
        match &self.key {
            LoadKey::Owned(key) => Some(key),
            LoadKey::Shared(key) => Some(key),
            LoadKey::Taken => None,
        }
    }

    /// Moves the key out of the record, to store it. The loader must have dropped its reference to
    /// a shared key.
    #[inline]
    pub(crate) fn take_key(&mut self) -> Option<K> {
        match std::mem::replace(&mut self.key, LoadKey::Taken) {
            LoadKey::Owned(key) => Some(key),
            LoadKey::Shared(key) => Some(Arc::into_inner(key).expect("the loader has let go")),
            LoadKey::Taken => None,
        }
    }

    /// Undoes [`Self::take_key`], once the loader has run the hooks.
    pub(crate) fn return_key(&mut self, key: K) {
        self.key = LoadKey::Owned(key);
    }

    /// The waiters of a load that has ended. Its key must have been taken.
    #[inline]
    pub(crate) fn into_waiters(self) -> Waiters<V> {
        debug_assert!(self.key().is_none());
        self.waiters
    }

    /// Gives an error, if there is one, to the waiters that would have got the value. The caller
    /// holds no lock.
    pub(crate) fn share_error(&mut self, error: Option<SharedError>) {
        if let Some(error) = error {
            self.waiters.sharing.tell_all(|| Outcome::Error(Arc::clone(&error)));
        }
    }

    #[inline]
    pub(super) fn is_for(&self, hash: u64, key: &(impl Equivalent<K> + ?Sized)) -> bool {
        self.hash == hash && self.key().is_none_or(|own| key.equivalent(own))
    }

    /// Makes the load stale, unless it has been superseded.
    pub(super) fn outdate(&mut self) {
        if self.validity != Validity::Superseded {
            let by_itself = self.loader.is_running_here();
            self.validity = if by_itself { Validity::StaleByItself } else { Validity::Stale };
        }
    }
}
