//! What the store holds. Every change goes through here, and keeps the evictor in step.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderName;
use pingora_cache::CacheEntryKey;
use pingora_cache::key::{CompactCacheKey, HashBinary};

use super::allowance::Lease;
use super::evictor::Evictor;
use super::file::ObjectFile;
use super::{Head, METERS};

/// One variant of one URL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name {
    pub url: HashBinary,
    pub variance: Option<HashBinary>,
}

impl Name {
    pub(super) fn key(self) -> CacheEntryKey {
        let (primary, variance) = (self.url, self.variance.map(Box::new));
        CacheEntryKey::key_only(CompactCacheKey { primary, variance, user_tag: "".into() })
    }

    fn of(key: &CacheEntryKey) -> Self {
        Self { url: key.key().primary, variance: key.key().variance.as_deref().copied() }
    }

    fn all_of(url: HashBinary) -> RangeInclusive<Self> {
        Self { url, variance: None }..=Self { url, variance: Some([u8::MAX; 16]) }
    }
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

    pub fn count(&self, name: Name, is_hit: bool) {
        match self.get(name).map(|slot| slot.size) {
            Some(size) if is_hit => self.evictor.hit(&name.key(), size),
            held => self.evictor.pass(&name.key(), held),
        }
    }

    /// Puts a slot in, unless the evictor refuses it. Only the object of a miss that is still to be
    /// counted, and that replaces nothing, is put to the policy.
    pub fn offer(&mut self, name: Name, slot: Slot, is_uncounted: bool, gone: &mut Gone) -> bool {
        if self.variants(name.url).next().is_some_and(|(_, other)| other.vary != slot.vary) {
            self.remove_url(name.url, gone);
        }
        let victims = if is_uncounted && self.get(name).is_none() {
            self.evictor.request(name.key(), slot.size)
        } else {
            if is_uncounted {
                self.count(name, false);
            }
            self.evictor.admit(name.key(), slot.size)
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
