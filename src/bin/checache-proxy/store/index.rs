//! What the store holds. Every change goes through here, and keeps the evictor in step.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::HeaderName;
use pingora_cache::CacheEntryKey;
use pingora_cache::key::HashBinary;

use super::super::meters::METERS;
use super::allowance::Lease;
use super::evictor::Evictor;
use super::file::ObjectFile;
use super::head::Head;
use super::name::Name;

/// How a request was answered that changes no object.
#[derive(Clone, Copy)]
pub enum Answer {
    Hit { usable_until: SystemTime },
    Miss { bytes: usize },
}

/// A body in blocks of one size, which an allocator can reuse.
pub(super) struct Memory {
    pub blocks: Box<[Bytes]>,
    pub length: usize,
    pub lease: Lease,
}

#[derive(Clone)]
pub(super) enum Object {
    Memory(Head, Arc<Memory>),
    File(Arc<ObjectFile>),
}

impl Object {
    /// Counts it as in flight for as long as clients still read it.
    fn retire(&self, size: usize) {
        match self {
            Self::Memory(_, body) if Arc::strong_count(body) > 1 => {
                body.lease.grow(size, usize::MAX)
            }
            Self::File(file) if Arc::strong_count(file) > 1 => file.lease.grow(size, usize::MAX),
            _ => return,
        };
    }
}

pub(super) struct Slot {
    /// Tells the generations of a name apart. A later one has a larger ID.
    pub id: u64,
    pub size: usize,
    /// The same for all variants of a URL.
    pub vary: Box<[HeaderName]>,
    /// `None` while it is being written.
    pub object: Option<Object>,
}

/// The objects that a change put out. Their files are deleted outside the lock.
pub(super) type Gone = Vec<Object>;

pub(super) struct Index {
    evictor: &'static Evictor,
    slots: BTreeMap<Name, Slot>,
    bytes: usize,
    peak: usize,
}

impl Index {
    pub fn new(evictor: &'static Evictor) -> Self {
        Self { evictor, slots: BTreeMap::new(), bytes: 0, peak: 0 }
    }

    pub fn get(&self, name: Name) -> Option<&Slot> {
        self.slots.get(&name)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn generation(&mut self, name: Name, id: u64) -> Option<&mut Slot> {
        self.slots.get_mut(&name).filter(|slot| slot.id == id)
    }

    pub fn variants(&self, url: HashBinary) -> impl Iterator<Item = (Name, &Slot)> {
        self.slots.range(Name::all_of(url)).map(|(name, slot)| (*name, slot))
    }

    pub fn count(&self, name: Name, answer: Answer) {
        match (answer, self.get(name).map(|slot| slot.size)) {
            (Answer::Hit { usable_until }, Some(size)) => {
                self.evictor.hit(&name.key(), size, usable_until)
            }
            // Its object has been evicted since the lookup.
            (Answer::Hit { .. }, None) => self.evictor.pass(&name.key(), 0, None),
            (Answer::Miss { bytes }, held) => self.evictor.pass(&name.key(), bytes, held),
        }
    }

    pub fn count_validated(&mut self, name: Name, usable_until: SystemTime, gone: &mut Gone) {
        match self.get(name).map(|slot| slot.size) {
            Some(size) => self.evict(&self.evictor.request(name.key(), size, usable_until), gone),
            None => self.count(name, Answer::Miss { bytes: 0 }),
        }
    }

    /// Puts a slot in, unless the evictor refuses it. Only the object of a miss that is still to be
    /// counted, and that replaces nothing, is put to the policy.
    pub fn offer(
        &mut self,
        name: Name,
        slot: Slot,
        usable_until: SystemTime,
        is_uncounted: bool,
        gone: &mut Gone,
    ) -> bool {
        if self.variants(name.url).next().is_some_and(|(_, other)| other.vary != slot.vary) {
            self.remove_url(name.url, gone);
        }
        let victims = match is_uncounted {
            true => self.evictor.request(name.key(), slot.size, usable_until),
            false => self.evictor.admit(name.key(), slot.size, usable_until),
        };
        self.put(name, slot, gone);
        self.evict(&victims, gone);
        self.get(name).is_some()
    }

    /// Puts a slot in behind the evictor's back. [`Self::evict`] must follow.
    pub fn put(&mut self, name: Name, slot: Slot, gone: &mut Gone) {
        self.take(name, gone);
        self.bytes += slot.size;
        self.slots.insert(name, slot);
    }

    /// Charges a slot at least this much.
    pub fn grow(&mut self, name: Name, id: u64, size: usize, gone: &mut Gone) {
        if let Some(slot) = self.generation(name, id).filter(|slot| slot.size < size) {
            let by = size - std::mem::replace(&mut slot.size, size);
            self.bytes += by;
            self.evict(&self.evictor.grow(&name.key(), by), gone);
        }
    }

    pub fn remove(&mut self, name: Name, gone: &mut Gone) {
        self.evictor.remove(&name.key());
        self.evict(&[name.key()], gone);
    }

    /// Removes every object whose ID is below this.
    pub fn remove_older(&mut self, id: u64, gone: &mut Gone) {
        let older = self.slots.iter().filter(|(_, slot)| slot.id < id).map(|(&name, _)| name);
        older.collect::<Vec<_>>().into_iter().for_each(|name| self.remove(name, gone));
    }

    pub fn remove_url(&mut self, url: HashBinary, gone: &mut Gone) {
        let names: Vec<_> = self.variants(url).map(|(name, _)| name).collect();
        // With nothing stored, the model must still learn that no other setting would hit now.
        for name in names.into_iter().chain([Name { url, variance: None }]) {
            self.remove(name, gone);
        }
    }

    pub fn evict(&mut self, victims: &[CacheEntryKey], gone: &mut Gone) {
        victims.iter().for_each(|victim| self.take(Name::of(victim), gone));
        self.peak = self.peak.max(self.bytes);
        METERS.store_bytes.set(self.bytes as f64);
        METERS.store_peak_bytes.set(self.peak as f64);
        METERS.store_objects.set(self.slots.len() as f64);
    }

    fn take(&mut self, name: Name, gone: &mut Gone) {
        if let Some(slot) = self.slots.remove(&name) {
            self.bytes -= slot.size;
            gone.extend(slot.object.inspect(|object| object.retire(slot.size)));
        }
    }
}
