//! The store's state, and all that reads or changes it but the writing of an object.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use anyhow::Context;
use http::HeaderName;
use http::header::COOKIE;
use parking_lot::RwLock;
use pingora_cache::key::{CacheHashKey, HashBinary};
use pingora_cache::predictor::Predictor;
use pingora_cache::{CacheKey, CacheMeta};
use pingora_error::{Error, ErrorType};
use pingora_http::RequestHeader;

use super::super::alarm;
use super::super::limits::Limits;
use super::super::meters::METERS;
use super::directory::Directory;
use super::evictor::Evictor;
use super::file;
use super::fills::{Fill, Fills};
use super::head::Head;
use super::index::{Answer, Gone, Index, Object};
use super::name::{Found, Name};
use super::purges::Purges;

/// Each of the predictor's 32 shards remembers this many URLs.
const UNSHAREABLE_PER_SHARD: usize = 2048;
/// Keeps the state file's writes under about 300 bytes for each request.
const OBJECTS_SAVED_PER_REQUEST: u64 = 8;
/// A full disk costs one part in this many of the store at a time.
const SHED_SHARE: usize = 32;

/// A request's standing with the store.
#[derive(Default)]
pub struct Ticket {
    pub name: Name,
    pub(super) is_uncounted: bool,
    /// Its URL's count of invalidations when it began. A response from before one is not stored.
    pub(super) era: u32,
    /// The next ID when it began, which places it among the purges.
    pub(super) since: u64,
}

pub struct Store {
    capacity: usize,
    pub(super) limits: &'static Limits,
    pub(super) fills: Fills,
    pub(super) evictor: &'static Evictor,
    pub(super) index: RwLock<Index>,
    pub(super) directory: Option<Directory>,
    pub(super) next_id: AtomicU64,
    pub(super) purges: Purges,
    /// Invalidations, by the first two bytes of the URL's hash.
    eras: Box<[AtomicU32]>,
    /// The count of requests at the last save.
    saved: AtomicU64,
    /// For requests with no cookie, and for those with one.
    unshareable: [Predictor<32>; 2],
}

impl Store {
    pub fn open(
        capacity: usize,
        limits: &'static Limits,
        evictor: &'static Evictor,
        root: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let (mut index, mut gone, mut next_id) = (Index::new(evictor), Gone::new(), 0);
        let (mut directory, mut purges) = (None, Purges::default());
        if let Some(root) = root {
            let context = || format!("cannot use --store {}", root.display());
            let opened = directory.insert(Directory::open(root).with_context(context)?);
            let mut held = Vec::new();
            let found = opened.scan().with_context(context)?;
            next_id = found.last().map_or(0, |(_, slot)| slot.id + 1);
            purges = Purges::open(root, next_id).with_context(context)?;
            next_id = next_id.max(purges.latest());
            for (name, slot) in found {
                if slot.id < purges.floor() {
                    gone.extend(slot.object);
                    continue;
                }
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
            purges,
            eras: (0..=u16::MAX).map(|_| AtomicU32::new(0)).collect(),
            saved: AtomicU64::new(0),
            unshareable: std::array::from_fn(|_| Predictor::new(UNSHAREABLE_PER_SHARD, None)),
        })
    }

    /// The URLs whose last response to such a request was of no use to a second one. A page that is private to
    /// those who are logged in may well be the same for all who are not.
    pub fn unshareable(&self, request: &RequestHeader) -> &Predictor<32> {
        &self.unshareable[usize::from(request.headers.contains_key(COOKIE))]
    }

    /// The longest body to store.
    pub fn largest(&self) -> usize {
        self.limits.max_object_size.map_or(usize::MAX, |it| it.as_u64() as usize).min(self.capacity)
    }

    pub(super) fn most_in_flight(&self) -> usize {
        self.limits.max_in_flight.map_or(self.capacity, |it| it.as_u64() as usize)
    }

    /// Writes the order of the objects and the tuned setting.
    pub fn save(&self) -> anyhow::Result<()> {
        self.saved.store(self.evictor.progress().0, Relaxed);
        self.directory.iter().try_for_each(|directory| self.evictor.save(directory.root()))
    }

    /// Forgets old failures, and saves once enough requests have come to be worth the bytes.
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

    pub fn is_complete(&self, name: Name) -> bool {
        self.index.read().get(name).is_some_and(|slot| slot.object.is_some())
    }

    pub fn fill(&self, name: Name) -> Option<Fill> {
        self.fills.get(name)
    }

    /// Evicts because the disk is full, unless even an empty store would lack `needed` bytes.
    /// Returns whether it did. It blocks.
    pub(super) fn make_room(&self, needed: usize, cause: &io::Error) -> bool {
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

    pub(super) fn era(&self, url: HashBinary) -> &AtomicU32 {
        &self.eras[usize::from(u16::from_le_bytes([url[0], url[1]]))]
    }

    /// `counts` is false for a fetch that no client asked for.
    pub fn ticket(&self, name: Name, counts: bool) -> Ticket {
        let (era, since) = (self.era(name.url).load(Relaxed), self.next_id.load(Relaxed));
        Ticket { name, is_uncounted: counts, era, since }
    }

    /// Counts a request, the first time that it is called for it.
    pub fn count(&self, ticket: &mut Ticket, answer: Answer) {
        if std::mem::take(&mut ticket.is_uncounted) {
            self.index.read().count(ticket.name, answer);
        }
    }

    /// Counts a request as a miss that gave its object a new lifetime.
    pub async fn count_validated(&self, ticket: &mut Ticket, usable_until: SystemTime) {
        let mut gone = Gone::new();
        if std::mem::take(&mut ticket.is_uncounted) {
            self.index.write().count_validated(ticket.name, usable_until, &mut gone);
        }
        self.delete(gone).await;
    }

    /// The bytes that an object is charged.
    pub fn size_of(&self, head: &Head, length: usize) -> usize {
        match self.directory {
            Some(_) => file::size_of(head, length),
            None => head.0.len() + length,
        }
    }

    /// Drops every variant of a URL, and returns whether there was one.
    pub async fn invalidate(&self, key: &CacheKey) -> bool {
        self.remove_url(key.primary_bin()).await
    }

    pub(super) async fn remove_url(&self, url: HashBinary) -> bool {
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

    /// Purges every URL whose target starts with this. After an error the purge holds, but may not
    /// outlast the process.
    pub async fn purge_prefix(&'static self, prefix: Box<[u8]>) -> anyhow::Result<()> {
        off_the_runtime(move || {
            let old_floor = self.purges.floor();
            self.purges.add(prefix, || self.next_id.fetch_add(1, Relaxed) + 1);
            let saved = self.directory.iter().try_for_each(|it| self.purges.save(it.root()));
            let (floor, mut gone) = (self.purges.floor(), Gone::new());
            if floor > old_floor {
                self.index.write().remove_older(floor, &mut gone);
            }
            delete(gone);
            saved
        })
        .await
    }

    /// Drops the object that a lookup found, unless it has been replaced since.
    pub async fn discard(&self, found: &CacheMeta) {
        if let Some(found) = Found::of(found) {
            self.delete(self.take(found)).await;
        }
    }

    /// Drops an object that could not be read. It blocks.
    pub(super) fn give_up(&self, found: Found, path: &Path, error: &io::Error) {
        // A lack of descriptors or memory says nothing about the file.
        const OUT_OF_RESOURCES: [i32; 3] = [12, 23, 24];
        let is_lost = !error.raw_os_error().is_some_and(|code| OUT_OF_RESOURCES.contains(&code));
        let gone = if is_lost { self.take(found) } else { Gone::new() };
        // If it is no longer in the index, it was merely evicted since the lookup.
        if !is_lost || !gone.is_empty() {
            METERS.read_errors.increment(1);
            alarm::STORE_READ.raise(format_args!("cannot read {}: {error}", path.display()));
        }
        delete(gone);
    }

    pub(super) fn take(&self, Found(name, id): Found) -> Gone {
        let (mut index, mut gone) = (self.index.write(), Gone::new());
        if index.generation(name, id).is_some() {
            index.remove(name, &mut gone);
        }
        gone
    }

    pub(super) async fn delete(&self, gone: Gone) {
        if self.directory.is_some() && !gone.is_empty() {
            off_the_runtime(|| delete(gone)).await;
        }
    }
}

pub(super) fn write_error(error: io::Error) -> Box<Error> {
    METERS.write_errors.increment(1);
    alarm::STORE_WRITE.raise(format_args!("cannot write to the store: {error}"));
    Error::because(ErrorType::FileWriteError, "cannot write to the store", error)
}

pub(super) fn delete(gone: Gone) {
    for object in gone {
        if let Object::File(file) = object {
            file.delete();
        }
    }
}

/// Runs file work on Tokio's blocking threads. It completes even if its request is dropped.
pub(super) async fn off_the_runtime<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    tokio::task::spawn_blocking(work).await.expect("file work neither panics nor is cancelled")
}
