//! The objects, in memory or on disk.
//!
//! Unlike Pingora's own scheme, it finds each variant of a URL without the first, and asks the
//! evictor before it writes. So a refused object costs no write. A large object evicts nothing
//! until it is complete, since its fetch may never end.

mod allowance;
mod directory;
mod evictor;
mod file;
mod fills;
mod handlers;
mod index;
mod reader;
mod writer;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use anyhow::Context;
use bytes::Bytes;
use http::HeaderName;
use parking_lot::RwLock;
use pingora_cache::key::{CacheHashKey, HashBinary};
use pingora_cache::predictor::Predictor;
use pingora_cache::{CacheKey, CacheMeta};
use pingora_error::{Error, ErrorType, OkOrErr, Result};

use super::limits::{Limit, Limits};
use super::meters::METERS;
use super::{alarm, forever};
use directory::Directory;
pub use evictor::Evictor;
pub use fills::Fill;
use fills::Fills;
pub use index::Name;
use index::{Gone, Index, Object, Slot};
pub use reader::is_intact;

/// Each of the predictor's 32 shards remembers this many URLs.
const UNSHAREABLE_PER_SHARD: usize = 2048;
/// Keeps the state file's writes under about 300 bytes for each request.
const OBJECTS_SAVED_PER_REQUEST: u64 = 8;
/// A body this short is no more than a connection's buffers. It takes its room at once if its
/// length is known, and never counts as in flight, so that large ones cannot keep it out.
const SMALL: usize = 64 << 10;
/// A full disk costs one part in this many of the store at a time.
const SHED_SHARE: usize = 32;

/// A response's header and freshness, in Pingora's two serialised parts after the first's length.
#[derive(Clone)]
pub struct Head(Bytes);

impl Head {
    pub fn of(meta: &CacheMeta) -> Result<Self> {
        let (freshness, header) = meta.serialize()?;
        Ok(Self([&(freshness.len() as u32).to_le_bytes()[..], &freshness, &header].concat().into()))
    }

    fn meta(&self) -> Result<CacheMeta> {
        let parts = self
            .0
            .split_first_chunk()
            .and_then(|(length, rest)| rest.split_at_checked(u32::from_le_bytes(*length) as usize));
        let (freshness, header) = parts.or_err(ErrorType::InternalError, "a head is too short")?;
        CacheMeta::deserialize(freshness, header)
    }
}

/// Which object a lookup found. It travels in the `CacheMeta`'s extensions.
#[derive(Clone, Copy)]
struct Found(Name, u64);

/// A request's standing with the store.
#[derive(Default)]
pub struct Ticket {
    pub name: Name,
    is_uncounted: bool,
    /// Its URL's count of invalidations when it began. A response from before one is not stored.
    era: u32,
}

/// The right to write one object. Dropping it gives back the room that it has not used.
pub struct Claim {
    store: &'static Store,
    name: Name,
    id: u64,
    vary: Box<[HeaderName]>,
    era: u32,
    /// Of the body, if it is known.
    length: Option<usize>,
    /// Whether the last attempt to store the object has just failed.
    has_failed: bool,
    is_uncounted: AtomicBool,
}

pub struct Store {
    capacity: usize,
    limits: &'static Limits,
    fills: Fills,
    evictor: &'static Evictor,
    index: RwLock<Index>,
    directory: Option<Directory>,
    next_id: AtomicU64,
    /// Invalidations, by the first two bytes of the URL's hash.
    eras: Box<[AtomicU32]>,
    /// The count of requests at the last save.
    saved: AtomicU64,
    /// The URLs whose last response was of no use to a second request.
    pub unshareable: Predictor<32>,
}

impl Store {
    pub fn open(
        capacity: usize,
        limits: &'static Limits,
        evictor: Evictor,
        root: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let evictor = forever(evictor);
        let (mut index, mut gone, mut next_id) = (Index::new(evictor), Gone::new(), 0);
        let mut directory = None;
        if let Some(root) = root {
            let context = || format!("cannot use --store {}", root.display());
            let opened = directory.insert(Directory::open(root).with_context(context)?);
            let mut held = Vec::new();
            for (name, slot) in opened.scan().with_context(context)? {
                next_id = slot.id + 1;
                held.push((name, slot.id));
                index.put(name, slot, &mut gone);
            }
            let sized =
                |(name, id): (Name, u64)| Some((name.key(), index.generation(name, id)?.size));
            let held: Vec<_> = held.into_iter().filter_map(sized).collect();
            index.evict(&evictor.restore(root, &held), &mut gone);
        }
        index.evict(&[], &mut gone);
        delete(gone);
        Ok(Self {
            capacity,
            limits,
            fills: Fills::default(),
            evictor,
            index: RwLock::new(index),
            directory,
            next_id: AtomicU64::new(next_id),
            eras: (0..=u16::MAX).map(|_| AtomicU32::new(0)).collect(),
            saved: AtomicU64::new(0),
            unshareable: Predictor::new(UNSHAREABLE_PER_SHARD, None),
        })
    }

    /// The longest body to store.
    pub fn largest(&self) -> usize {
        self.limits.max_object_size.map_or(usize::MAX, |it| it.as_u64() as usize).min(self.capacity)
    }

    fn most_in_flight(&self) -> usize {
        self.limits.max_in_flight.map_or(self.capacity, |it| it.as_u64() as usize)
    }

    /// Writes the order of the objects and the tuned setting.
    pub fn save(&self) -> anyhow::Result<()> {
        self.saved.store(self.evictor.progress().0, Relaxed);
        self.directory.iter().try_for_each(|directory| self.evictor.save(directory.root()))
    }

    /// Does the chores, and saves once enough requests have come to be worth the bytes.
    pub fn maintain(&self) {
        self.fills.forget_old_failures();
        let (requests, objects) = self.evictor.progress();
        let is_due = requests - self.saved.load(Relaxed) > objects / OBJECTS_SAVED_PER_REQUEST;
        if let Some(Err(error)) = is_due.then(|| self.save()) {
            alarm::STORE_WRITE.raise(format_args!("{error:#}"));
        }
    }

    pub fn varies_by(&self, url: HashBinary) -> Box<[HeaderName]> {
        self.index
            .read()
            .variants(url)
            .next()
            .map(|(_, slot)| slot.vary.clone())
            .unwrap_or_default()
    }

    /// Whether it is stored, or being written.
    pub fn has(&self, name: Name) -> bool {
        self.index.read().get(name).is_some()
    }

    pub fn fill(&self, name: Name) -> Option<Fill> {
        self.fills.get(name)
    }

    /// Evicts because the disk is full, unless even an empty store would lack `needed` bytes.
    /// Returns whether it did. It blocks.
    fn make_room(&self, needed: usize, cause: &io::Error) -> bool {
        alarm::STORE_WRITE.raise(format_args!(
            "cannot write to the store: {cause}; it evicts to make room, below --capacity"
        ));
        let (mut index, mut gone) = (self.index.write(), Gone::new());
        if needed <= index.bytes() {
            let bytes = (index.bytes() / SHED_SHARE).max(file::BLOCK.min(index.bytes() / 4));
            index.evict(&self.evictor.shed(bytes, self.capacity), &mut gone);
        }
        drop(index);
        let has_evicted = !gone.is_empty();
        delete(gone);
        has_evicted
    }

    /// Whether a body of this length has a chance, under the limits and on the disk.
    fn could_take(&self, head: &Head, length: usize) -> bool {
        let leased = length.saturating_sub(SMALL);
        if leased > self.most_in_flight().saturating_sub(allowance::in_flight()) {
            Limit::InFlight.hit();
            return false;
        }
        self.directory.iter().all(|directory| {
            let held = self.index.read().bytes();
            directory.could_hold(self.size_of(head, length), held).map_err(write_error).is_ok()
        })
    }

    fn era(&self, url: HashBinary) -> &AtomicU32 {
        &self.eras[usize::from(u16::from_le_bytes([url[0], url[1]]))]
    }

    /// `counts` is false for a fetch that no client asked for.
    pub fn ticket(&self, name: Name, counts: bool) -> Ticket {
        Ticket { name, is_uncounted: counts, era: self.era(name.url).load(Relaxed) }
    }

    /// Counts a request, the first time that it is called for it.
    pub fn count(&self, ticket: &mut Ticket, is_hit: bool) {
        if std::mem::take(&mut ticket.is_uncounted) {
            self.index.read().count(ticket.name, is_hit);
        }
    }

    /// The bytes that an object is charged.
    fn size_of(&self, head: &Head, length: usize) -> usize {
        match self.directory {
            Some(_) => file::size_of(head, length),
            None => head.0.len() + length,
        }
    }

    /// Asks to store a response, and counts its request. `None` is a refusal.
    ///
    /// A new object of a known length is put to the policy now, and a small one gets its room. All
    /// else happens when the object is complete.
    pub async fn claim(
        &'static self,
        ticket: &mut Ticket,
        vary: Vec<HeaderName>,
        head: &Head,
        length: Option<usize>,
    ) -> Option<Arc<Claim>> {
        let (name, era, id) = (ticket.name, ticket.era, self.next_id.fetch_add(1, Relaxed));
        let (vary, mut gone) = (vary.into_boxed_slice(), Gone::new());
        let has_failed = self.fill(name) == Some(Fill::Failed);
        if length.is_some_and(|length| !self.could_take(head, length))
            || !self.fills.begin(name, id, self.limits.lock_timeout)
        {
            return None;
        }
        let mut is_uncounted = std::mem::take(&mut ticket.is_uncounted);
        let is_granted = {
            let mut index = self.index.write();
            match length.map(|length| self.size_of(head, length)) {
                _ if index.get(name).is_some() => {
                    if std::mem::take(&mut is_uncounted) {
                        index.count(name, false);
                    }
                    true
                }
                Some(size) if length > Some(SMALL) => {
                    !std::mem::take(&mut is_uncounted) || self.evictor.ask(&name.key(), size)
                }
                Some(size) => {
                    let slot = Slot { id, size, vary: vary.clone(), object: None };
                    index.offer(name, slot, std::mem::take(&mut is_uncounted), &mut gone)
                }
                None => true,
            }
        };
        let is_uncounted = AtomicBool::new(is_uncounted);
        let claim = Claim { store: self, name, id, vary, era, length, has_failed, is_uncounted };
        self.delete(gone).await;
        is_granted.then(|| Arc::new(claim))
    }

    /// Drops every variant of a URL, and returns whether there was one.
    pub async fn invalidate(&self, key: &CacheKey) -> bool {
        self.remove_url(key.primary_bin()).await
    }

    async fn remove_url(&self, url: HashBinary) -> bool {
        let mut gone = Gone::new();
        {
            let mut index = self.index.write();
            self.era(url).fetch_add(1, Relaxed);
            index.remove_url(url, &mut gone);
        }
        let was_stored = !gone.is_empty();
        self.delete(gone).await;
        was_stored
    }

    /// Drops the object that a lookup found, unless it has been replaced since.
    pub async fn discard(&self, found: &CacheMeta) {
        if let Some(&found) = found.extensions().get() {
            self.delete(self.take(found)).await;
        }
    }

    fn take(&self, Found(name, id): Found) -> Gone {
        let (mut index, mut gone) = (self.index.write(), Gone::new());
        if index.generation(name, id).is_some() {
            index.remove(name, &mut gone);
        }
        gone
    }

    async fn delete(&self, gone: Gone) {
        if self.directory.is_some() && !gone.is_empty() {
            off_the_runtime(|| delete(gone)).await;
        }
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
    fn fulfil(&self, object: Object, size: usize) -> Gone {
        let Self { store, name, id, .. } = *self;
        let (mut index, mut gone) = (store.index.write(), Gone::new());
        let is_outdated = store.era(name.url).load(Relaxed) != self.era
            || index.get(name).is_some_and(|slot| slot.id > id);
        match index.generation(name, id) {
            _ if is_outdated => gone.push(object),
            Some(slot) if slot.size == size => slot.object = Some(object),
            _ => {
                let slot = Slot { id, size, vary: self.vary.clone(), object: Some(object) };
                index.offer(name, slot, self.is_uncounted.swap(false, Relaxed), &mut gone);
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
            index.count(name, false);
        }
        let is_unused = index.get(name).is_some_and(|it| it.id == self.id && it.object.is_none());
        drop(index);
        self.store.fills.end(name, self.id);
        if is_unused {
            self.store.take(Found(name, self.id));
        }
    }
}

fn write_error(error: io::Error) -> Box<Error> {
    METERS.write_errors.increment(1);
    alarm::STORE_WRITE.raise(format_args!("cannot write to the store: {error}"));
    Error::because(ErrorType::FileWriteError, "cannot write to the store", error)
}

fn delete(gone: Gone) {
    for object in gone {
        if let Object::File(file) = object {
            file.delete();
        }
    }
}

/// Runs file work on Tokio's blocking threads. It completes even if its request is dropped.
async fn off_the_runtime<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.expect("file work neither panics nor is cancelled")
}
