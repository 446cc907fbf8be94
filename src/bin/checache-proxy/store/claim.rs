//! The right to write an object: how it is granted, and what becomes of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use http::HeaderName;

use super::super::alarm;
use super::super::limits::Limit;
use super::allowance;
use super::fills::Fill;
use super::index::{Answer, Gone, Object, Slot};
use super::name::{Found, Name};
use super::objects::{Store, Ticket, write_error};

/// A body this short is no more than a connection's buffers. It takes its room at once if its
/// length is known, and never counts as in flight, so that large ones cannot keep it out.
pub(super) const SMALL: usize = 64 << 10;

/// A response that may be stored.
pub struct Offer {
    /// The primary part of its cache key.
    pub key: Box<[u8]>,
    pub vary: Box<[HeaderName]>,
    /// Of the body, if it is known.
    pub length: Option<usize>,
    /// What the object would be charged, as far as that is known.
    pub size: usize,
    pub usable_until: SystemTime,
}

/// The right to write one object. Dropping it gives back the room that it has not used.
pub struct Claim {
    pub(super) store: &'static Store,
    pub(super) name: Name,
    pub(super) id: u64,
    vary: Box<[HeaderName]>,
    era: u32,
    /// Of the body, if it is known.
    pub(super) length: Option<usize>,
    usable_until: SystemTime,
    /// Whether the last attempt to store the object has just failed.
    pub(super) has_failed: bool,
    is_uncounted: AtomicBool,
}

impl Store {
    /// Whether a body of this length has a chance, under the limits and on the disk.
    fn could_take(&self, size: usize, length: usize) -> bool {
        let leased = length.saturating_sub(SMALL);
        if leased > self.most_in_flight().saturating_sub(allowance::in_flight()) {
            Limit::InFlight.hit();
            return false;
        }
        self.directory.iter().all(|directory| {
            let held = self.index.read().bytes();
            directory.could_hold(size, held).map_err(write_error).is_ok()
        })
    }

    /// Asks to store a response, and takes over the counting of its request. `None` is a refusal.
    ///
    /// A new object of a known length is put to the policy now, and a small one gets its room. All
    /// else happens when the object is complete.
    pub async fn claim(&'static self, ticket: &mut Ticket, offer: Offer) -> Option<Arc<Claim>> {
        let Offer { key, vary, length, size, usable_until } = offer;
        // The ID comes first, so that a purge either covers it or is seen below.
        let (name, era, id) = (ticket.name, ticket.era, self.next_id.fetch_add(1, Relaxed));
        let has_failed = self.fill(name) == Some(Fill::Failed);
        if ticket.since < self.purges.first_valid_id(&key)
            || length.is_some_and(|length| !self.could_take(size, length))
            || !self.fills.begin(name, id, self.limits.lock_timeout)
        {
            return None;
        }
        let (mut is_uncounted, mut gone) = (std::mem::take(&mut ticket.is_uncounted), Gone::new());
        let is_granted = {
            let mut index = self.index.write();
            match length.filter(|_| index.get(name).is_none()) {
                Some(..=SMALL) => {
                    let slot = Slot { id, size, vary: vary.clone(), object: None };
                    index.offer(
                        name,
                        slot,
                        usable_until,
                        std::mem::take(&mut is_uncounted),
                        &mut gone,
                    )
                }
                Some(_) => {
                    !std::mem::take(&mut is_uncounted)
                        || self.evictor.ask(&name.key(), size, usable_until)
                }
                None => true,
            }
        };
        let is_uncounted = AtomicBool::new(is_uncounted);
        let claim = Claim {
            store: self,
            name,
            id,
            vary,
            era,
            length,
            usable_until,
            has_failed,
            is_uncounted,
        };
        self.delete(gone).await;
        is_granted.then(|| Arc::new(claim))
    }
}

impl Claim {
    pub fn name(&self) -> Name {
        self.name
    }

    /// Whether the object can be expected to reach the store.
    pub fn is_likely(&self) -> bool {
        !self.has_failed && (self.length.is_some() || !alarm::STORE_WRITE.is_raised())
    }

    /// Notes that the object could not be stored, unless it has been.
    pub fn give_up(&self) {
        self.store.fills.fail(self.name, self.id);
    }

    /// Hands the written object over, and returns what left the store: itself, if it was not taken.
    pub(super) fn fulfil(&self, object: Object, size: usize) -> Gone {
        let Self { store, name, id, .. } = *self;
        let (mut index, mut gone) = (store.index.write(), Gone::new());
        let is_outdated = store.era(name.url).load(Relaxed) != self.era
            || id < store.purges.floor()
            || index.get(name).is_some_and(|slot| slot.id > id);
        match index.generation(name, id) {
            _ if is_outdated => gone.push(object),
            Some(slot) if slot.size == size => slot.object = Some(object),
            _ => {
                let slot = Slot { id, size, vary: self.vary.clone(), object: Some(object) };
                index.offer(
                    name,
                    slot,
                    self.usable_until,
                    self.is_uncounted.swap(false, Relaxed),
                    &mut gone,
                );
            }
        }
        store.fills.end(name, id);
        gone
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (name, index) = (self.name, self.store.index.read());
        if *self.is_uncounted.get_mut() {
            index.count(name, Answer::Miss { bytes: self.length.unwrap_or(0) });
        }
        let is_unused = index.get(name).is_some_and(|it| it.id == self.id && it.object.is_none());
        drop(index);
        self.store.fills.end(name, self.id);
        if is_unused {
            self.store.take(Found(name, self.id));
        }
    }
}
