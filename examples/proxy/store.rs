//! The bodies, in memory. It keeps whatever it is given until it is told to purge it.

use std::any::Any;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use metrics::{Gauge, describe_gauge, gauge};
use parking_lot::RwLock;
use pingora_cache::key::CompactCacheKey;
use pingora_cache::storage::{HandleHit, HandleMiss, MissFinishType, PurgeOutcome, PurgeTarget};
use pingora_cache::trace::SpanHandle;
use pingora_cache::{CacheKey, CacheMeta, HitHandler, MissHandler, PurgeType, Storage};
use pingora_error::{Error, ErrorType, Result};

#[derive(Clone)]
struct Object {
    meta: Arc<(Vec<u8>, Vec<u8>)>,
    body: Bytes,
    /// The body and the headers, when it was written.
    size: usize,
}

#[derive(Default)]
struct Contents {
    objects: HashMap<CompactCacheKey, Object>,
    size: usize,
    peak: usize,
}

pub struct Store {
    contents: RwLock<Contents>,
    /// A longer body is passed on but not kept.
    largest: usize,
    size: Gauge,
    peak: Gauge,
}

impl Store {
    /// The recorder must be installed already.
    pub fn new(largest: usize) -> Self {
        describe_gauge!("proxy_store_bytes", "Bodies and headers in the store, by its own count.");
        describe_gauge!("proxy_store_peak_bytes", "The most that the store has held.");
        let (size, peak) = (gauge!("proxy_store_bytes"), gauge!("proxy_store_peak_bytes"));
        Self { contents: RwLock::default(), largest, size, peak }
    }

    pub fn remove(&self, key: &CompactCacheKey) -> bool {
        self.replace(key, None).is_some()
    }

    fn replace(&self, key: &CompactCacheKey, new: Option<Object>) -> Option<Object> {
        let mut contents = self.contents.write();
        contents.size += new.as_ref().map_or(0, |new| new.size);
        let old = match new {
            Some(new) => contents.objects.insert(key.clone(), new),
            None => contents.objects.remove(key),
        };
        contents.size -= old.as_ref().map_or(0, |old| old.size);
        contents.peak = contents.peak.max(contents.size);
        self.size.set(contents.size as f64);
        self.peak.set(contents.peak as f64);
        old
    }
}

#[async_trait]
impl Storage for Store {
    async fn lookup(
        &'static self,
        key: &CacheKey,
        _: &SpanHandle,
    ) -> Result<Option<(CacheMeta, HitHandler)>> {
        let key = key.to_compact();
        let Some(object) = self.contents.read().objects.get(&key).cloned() else { return Ok(None) };
        let meta = CacheMeta::deserialize(&object.meta.0, &object.meta.1)?;
        Ok(Some((meta, Box::new(Reader { unread: Some(0..object.body.len()), object }))))
    }

    async fn get_miss_handler(
        &'static self,
        key: &CacheKey,
        meta: &CacheMeta,
        _: &SpanHandle,
    ) -> Result<MissHandler> {
        let (key, meta) = (key.to_compact(), meta.serialize()?);
        Ok(Box::new(Writer { store: self, key, meta, body: Some(Vec::new()) }))
    }

    async fn purge(
        &'static self,
        target: PurgeTarget<'_>,
        _: PurgeType,
        _: &SpanHandle,
    ) -> Result<PurgeOutcome> {
        Ok(if self.remove(target.key()) {
            PurgeOutcome::Purged(None)
        } else {
            PurgeOutcome::NotFound
        })
    }

    async fn update_meta(
        &'static self,
        key: &CacheKey,
        meta: &CacheMeta,
        _: &SpanHandle,
    ) -> Result<bool> {
        let (key, meta) = (key.to_compact(), Arc::new(meta.serialize()?));
        Ok(self.contents.write().objects.get_mut(&key).map(|object| object.meta = meta).is_some())
    }

    fn as_any(&self) -> &(dyn Any + Send + Sync + 'static) {
        self
    }
}

struct Reader {
    object: Object,
    unread: Option<Range<usize>>,
}

#[async_trait]
impl HandleHit for Reader {
    async fn read_body(&mut self) -> Result<Option<Bytes>> {
        Ok(self.unread.take().map(|range| self.object.body.slice(range)))
    }

    async fn finish(
        self: Box<Self>,
        _: &'static (dyn Storage + Sync),
        _: &CacheKey,
        _: &SpanHandle,
    ) -> Result<()> {
        Ok(())
    }

    fn can_seek(&self) -> bool {
        true
    }

    fn seek(&mut self, start: usize, end: Option<usize>) -> Result<()> {
        let end = end.unwrap_or(usize::MAX).min(self.object.body.len());
        self.unread = Some(start.min(end)..end);
        Ok(())
    }

    fn get_eviction_weight(&self) -> usize {
        self.object.size
    }

    fn as_any(&self) -> &(dyn Any + Send + Sync) {
        self
    }

    fn as_any_mut(&mut self) -> &mut (dyn Any + Send + Sync) {
        self
    }
}

struct Writer {
    store: &'static Store,
    key: CompactCacheKey,
    meta: (Vec<u8>, Vec<u8>),
    /// `None` once it has grown too long. An error at that point would cut the client off.
    body: Option<Vec<u8>>,
}

#[async_trait]
impl HandleMiss for Writer {
    async fn write_body(&mut self, data: Bytes, _eof: bool) -> Result<()> {
        self.body.take_if(|body| body.len() + data.len() > self.store.largest);
        self.body.iter_mut().for_each(|body| body.extend_from_slice(&data));
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<MissFinishType> {
        let Self { store, key, meta, body } = *self;
        let Some(body) = body else {
            return Error::e_explain(ErrorType::InternalError, "the body is larger than the store");
        };
        let size = body.len() + meta.0.len() + meta.1.len();
        let body = body.into_boxed_slice().into();
        store.replace(&key, Some(Object { meta: Arc::new(meta), body, size }));
        Ok(MissFinishType::Created(size))
    }
}
