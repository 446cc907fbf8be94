//! Reads a stored body, block by block.

use std::any::Any;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use pingora_cache::storage::HandleHit;
use pingora_cache::trace::SpanHandle;
use pingora_cache::{CacheKey, HitHandler, Storage};
use pingora_error::{Error, ErrorType, Result};

use super::file::{BLOCK, Blocks, ObjectFile};
use super::index::Memory;
use super::name::Found;
use super::objects::{Store, off_the_runtime};

/// The blocks of a range that are checked ahead. Players ask for all the rest, and read little.
const CHECKED_AHEAD: usize = 16;

pub(super) struct Open {
    pub store: &'static Store,
    pub found: Found,
    pub file: Arc<ObjectFile>,
    pub blocks: Blocks,
}

impl Open {
    /// Drops the object if the work on it fails.
    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let open = self.clone();
        let give_up = |it: &Self, error: &_| it.store.give_up(it.found, it.file.path(), error);
        off_the_runtime(move || work(&open).inspect_err(|error| give_up(&open, error))).await
    }
}

pub(super) enum Body {
    /// A file's only block.
    Whole(Bytes),
    Memory(Arc<Memory>),
    Open(Arc<Open>),
}

impl Body {
    pub fn len(&self) -> usize {
        match self {
            Self::Whole(body) => body.len(),
            Self::Memory(body) => body.length,
            Self::Open(open) => open.blocks.length,
        }
    }
}

pub(super) struct Reader {
    body: Body,
    unread: Range<usize>,
}

impl Reader {
    pub fn new(body: Body) -> Self {
        Self { unread: 0..body.len(), body }
    }
}

/// Checks what a hit is about to send, since damage must show before the header if it is to be a
/// miss. `ranges` gives those of the body, or `None` for the whole.
pub async fn is_intact(
    hit: &HitHandler,
    ranges: impl FnOnce() -> Option<Vec<Range<usize>>>,
) -> bool {
    let open = match hit.as_any().downcast_ref() {
        Some(Reader { body: Body::Open(open), .. }) if !open.blocks.are_checked => open,
        _ => return true,
    };
    let Some(ranges) = ranges() else {
        return open.read(|open| open.file.check(&open.blocks)).await.is_ok();
    };
    let blocks = ranges.iter().flat_map(|range| range.start / BLOCK..range.end.div_ceil(BLOCK));
    let mut ahead: Vec<_> = blocks.take(CHECKED_AHEAD).collect();
    ahead.dedup();
    let check = move |open: &Open| ahead.iter().try_for_each(|&at| open.blocks.block(at).map(drop));
    open.read(check).await.is_ok()
}

#[async_trait]
impl HandleHit for Reader {
    /// Pingora may drop this future, so nothing moves until the read is done.
    async fn read_body(&mut self) -> Result<Option<Bytes>> {
        let Range { start, end } = self.unread;
        let block = match &self.body {
            _ if start == end => return Ok(None),
            Body::Whole(body) => body.clone(),
            Body::Memory(body) => body.blocks[start / BLOCK].clone(),
            Body::Open(open) => {
                let read = open.read(move |open| open.blocks.block(start / BLOCK)).await;
                read.map_err(|error| {
                    Error::because(ErrorType::FileReadError, "cannot read", error)
                })?
            }
        };
        let part = block.slice(start % BLOCK..block.len().min(start % BLOCK + end - start));
        self.unread.start += part.len();
        Ok(Some(part))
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
        let end = end.unwrap_or(usize::MAX).min(self.body.len());
        self.unread = start.min(end)..end;
        Ok(())
    }

    fn as_any(&self) -> &(dyn Any + Send + Sync) {
        self
    }

    fn as_any_mut(&mut self) -> &mut (dyn Any + Send + Sync) {
        self
    }
}
