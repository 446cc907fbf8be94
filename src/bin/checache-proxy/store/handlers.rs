//! The store as Pingora's `Storage`.

use std::any::Any;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use http::StatusCode;
use http::header::CONTENT_LENGTH;
use pingora_cache::key::CacheHashKey;
use pingora_cache::storage::{PurgeOutcome, PurgeTarget};
use pingora_cache::trace::SpanHandle;
use pingora_cache::{CacheKey, CacheMeta, HitHandler, MissHandler, PurgeType, Storage};
use pingora_error::{ErrorType, OkOrErr, Result};

use super::super::meters::METERS;
use super::file::{BLOCK, ObjectFile};
use super::head::Head;
use super::index::{Gone, Object, Slot};
use super::name::{Alternatives, Found, Name};
use super::objects::{Store, delete, off_the_runtime, write_error};
use super::reader::{Body, Open, Reader};
use super::writer::Writer;

impl Store {
    /// With no variance, any variant will do: Pingora then works out which one it wants.
    fn find(&self, key: &CacheKey) -> Option<(Found, Object)> {
        let (index, url) = (self.index.read(), key.primary_bin());
        let complete = |name, slot: &Slot| Some((Found(name, slot.id), slot.object.clone()?));
        let stored = |name| complete(name, index.get(name)?);
        let Some(own) = key.variance_bin() else {
            return index.variants(url).find_map(|(name, slot)| complete(name, slot));
        };
        let others = key.extensions.get().map_or(&[][..], |Alternatives(all)| all);
        [own].iter().chain(others).find_map(|&it| stored(Name { url, variance: Some(it) }))
    }

    /// Like [`Self::find`], but it drops the objects that a purge by prefix has covered.
    async fn find_valid(&self, key: &CacheKey) -> Option<(Found, Object)> {
        loop {
            let (found @ Found(_, id), object) = self.find(key)?;
            if id >= self.purges.first_valid_id(key.primary_key()) {
                return Some((found, object));
            }
            drop(object);
            self.delete(self.take(found)).await;
        }
    }

    /// It blocks.
    fn read(&'static self, found: Found, file: Arc<ObjectFile>) -> Option<(Head, Body)> {
        let read = file.open().and_then(|(head, blocks)| match blocks.length {
            ..=BLOCK => Ok((head, Body::Whole(blocks.block(0)?))),
            _ => Ok((
                head,
                Body::Open(Arc::new(Open { store: self, found, file: file.clone(), blocks })),
            )),
        });
        read.inspect_err(|error| self.give_up(found, file.path(), error)).ok()
    }

    /// It blocks if the object is a file.
    fn replace_head(&self, found: Found, object: Object, head: Head) -> io::Result<()> {
        let (Found(name, id), mut gone) = (found, Gone::new());
        let size = match object {
            Object::File(file) => {
                file.replace_head(&head).inspect_err(|_| delete(self.take(found)))?
            }
            Object::Memory(_, body) => {
                let size = self.size_of(&head, body.length);
                METERS.written_bytes.increment(head.0.len() as u64);
                if let Some(slot) = self.index.write().generation(name, id) {
                    slot.object = Some(Object::Memory(head, body));
                }
                size
            }
        };
        self.index.write().grow(name, id, size, &mut gone);
        delete(gone);
        Ok(())
    }
}

#[async_trait]
impl Storage for Store {
    async fn lookup(
        &'static self,
        key: &CacheKey,
        _: &SpanHandle,
    ) -> Result<Option<(CacheMeta, HitHandler)>> {
        let Some((found, object)) = self.find_valid(key).await else { return Ok(None) };
        let read = match object {
            Object::Memory(head, body) => Some((head, Body::Memory(body))),
            Object::File(file) => off_the_runtime(move || self.read(found, file)).await,
        };
        let Some((head, body)) = read else { return Ok(None) };
        let mut meta = head.meta()?;
        meta.extensions_mut().insert(found);
        // Pingora takes only the variance that it asked for, and not an alternative.
        key.variance_bin()
            .or(found.name().variance)
            .into_iter()
            .for_each(|it| meta.set_variance(it));
        // Pingora lets nothing stand in for the origin without such a grace, however fresh it is.
        if meta.stale_if_error_sec() == 0 && meta.is_fresh(SystemTime::now()) {
            meta.update_freshness(meta.fresh_until(), meta.stale_while_revalidate_sec(), 1);
        }
        // It came in chunks, but ranges need a length.
        let header = meta.response_header_mut();
        if !header.headers.contains_key(CONTENT_LENGTH) && header.status != StatusCode::NO_CONTENT {
            header.set_content_length(body.len())?;
        }
        Ok(Some((meta, Box::new(Reader::new(body)))))
    }

    async fn get_miss_handler(
        &'static self,
        _: &CacheKey,
        meta: &CacheMeta,
        _: &SpanHandle,
    ) -> Result<MissHandler> {
        let given = meta.extensions().get().cloned().zip(meta.extensions().get().cloned());
        let (claim, head) = given.or_err(ErrorType::InternalError, "a write needs a claim")?;
        Ok(Box::new(Writer::new(claim, head)))
    }

    async fn purge(
        &'static self,
        target: PurgeTarget<'_>,
        _: PurgeType,
        _: &SpanHandle,
    ) -> Result<PurgeOutcome> {
        let was_stored = self.remove_url(target.key().primary).await;
        Ok(if was_stored { PurgeOutcome::Purged(None) } else { PurgeOutcome::NotFound })
    }

    /// Stores the [`Head`] that the meta carries. With none, the update was for one client only.
    async fn update_meta(
        &'static self,
        _: &CacheKey,
        meta: &CacheMeta,
        _: &SpanHandle,
    ) -> Result<bool> {
        let given = meta.extensions().get::<Found>().zip(meta.extensions().get::<Head>().cloned());
        let Some((&found, head)) = given else { return Ok(false) };
        let object = self
            .index
            .read()
            .get(found.0)
            .filter(|it| it.id == found.1)
            .map(|it| it.object.clone());
        let replaced = match object.flatten() {
            None => return Ok(false),
            Some(object @ Object::Memory(..)) => self.replace_head(found, object, head),
            Some(object) => off_the_runtime(move || self.replace_head(found, object, head)).await,
        };
        replaced.map(|()| true).map_err(write_error)
    }

    fn as_any(&self) -> &(dyn Any + Send + Sync + 'static) {
        self
    }
}
