//! Writes an object that has a claim, within the limits and the room on the disk.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use pingora_cache::storage::{HandleMiss, MissFinishType};
use pingora_error::{Error, ErrorType, Result};

use super::super::limits::Limit;
use super::super::meters::METERS;
use super::allowance::Lease;
use super::claim::{Claim, SMALL};
use super::file::{BLOCK, Draft};
use super::head::Head;
use super::index::{Memory, Object};
use super::objects::{delete, off_the_runtime, write_error};

/// Evictions for one write. Other writers may take the room that one has made.
const ATTEMPTS: usize = 4;

/// After an error from here, Pingora drops the writer and serves the client on.
pub(super) struct Writer {
    claim: Arc<Claim>,
    head: Head,
    began: Instant,
    length: usize,
    lease: Lease,
    /// The body so far is these blocks or that draft, and then what is pending.
    blocks: Vec<Bytes>,
    draft: Option<Draft>,
    pending: Vec<u8>,
}

impl Writer {
    pub fn new(claim: Arc<Claim>, head: Head) -> Self {
        Self {
            pending: Vec::with_capacity(claim.length.unwrap_or(0).min(BLOCK)),
            claim,
            head,
            began: Instant::now(),
            length: 0,
            lease: Lease::default(),
            blocks: Vec::new(),
            draft: None,
        }
    }

    /// Accounts for more of the body, and returns the limit that this breaks.
    fn take_on(&mut self, bytes: usize) -> Option<Limit> {
        let store = self.claim.store;
        let allowed = store.limits.origin_timeout + store.limits.time_for(self.length);
        self.length += bytes;
        let leased = bytes.min(self.length.saturating_sub(SMALL));
        if self.length > store.largest() {
            Some(Limit::ObjectSize)
        } else if self.began.elapsed() > allowed {
            Some(Limit::MinRate)
        } else if leased > 0 && !self.lease.grow(leased, store.most_in_flight()) {
            Some(Limit::InFlight)
        } else {
            None
        }
    }

    async fn put_block(&mut self) -> Result<()> {
        let block = std::mem::replace(&mut self.pending, Vec::with_capacity(BLOCK));
        if self.claim.store.directory.is_none() {
            self.blocks.push(block.into_boxed_slice().into());
            return Ok(());
        }
        let (claim, begun, length) = (self.claim.clone(), self.draft.take(), self.length);
        let written = off_the_runtime(move || append(&claim, length, begun, &block, None));
        self.draft = Some(written.await?);
        Ok(())
    }
}

/// Does file work for a body that has `length` bytes so far, and evicts if the disk is full.
/// It blocks.
fn with_room<T>(
    claim: &Claim,
    length: usize,
    mut work: impl FnMut() -> io::Result<T>,
) -> Result<T> {
    let is_full = |error: &io::Error| {
        matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
    };
    // An object that never fits must not evict for each request.
    let mut attempts = if claim.has_failed { ATTEMPTS } else { 0 };
    loop {
        match work() {
            Ok(done) => return Ok(done),
            // A body of an unknown length is taken to be half done.
            Err(error)
                if is_full(&error)
                    && attempts < ATTEMPTS
                    && claim.store.make_room(
                        claim.length.map_or(length, |whole| whole.saturating_sub(length)),
                        &error,
                    ) =>
            {
                attempts += 1;
            }
            Err(error) => {
                claim.give_up();
                return Err(write_error(error));
            }
        }
    }
}

/// It blocks.
fn append(
    claim: &Claim,
    length: usize,
    begun: Option<Draft>,
    body: &[u8],
    head: Option<&Head>,
) -> Result<Draft> {
    let directory = claim.store.directory.as_ref().expect("only a store on disk has drafts");
    let create = || Draft::create(&directory.path(claim.name, claim.id));
    let mut draft = begun.map_or_else(|| with_room(claim, length, create), Ok)?;
    with_room(claim, length, || draft.append(body, head)).map(|()| draft)
}

#[async_trait]
impl HandleMiss for Writer {
    async fn write_body(&mut self, data: Bytes, _eof: bool) -> Result<()> {
        if let Some(limit) = self.take_on(data.len()) {
            self.claim.give_up();
            return Error::e_explain(ErrorType::InternalError, limit.hit());
        }
        let mut rest = &data[..];
        while !rest.is_empty() {
            if self.pending.len() == BLOCK {
                self.put_block().await?;
            }
            let (part, later) = rest.split_at(rest.len().min(BLOCK - self.pending.len()));
            self.pending.extend_from_slice(part);
            rest = later;
        }
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<MissFinishType> {
        let Self { claim, head, length, lease: _lease, mut blocks, draft, pending, .. } = *self;
        let size = claim.store.size_of(&head, length);
        if claim.store.directory.is_none() {
            METERS.written_bytes.increment(size as u64);
            blocks.push(pending.into_boxed_slice().into());
            let body = Memory { blocks: blocks.into(), length, lease: Lease::default() };
            claim.fulfil(Object::Memory(head, Arc::new(body)), size);
            return Ok(MissFinishType::Created(size));
        }
        let written = off_the_runtime(move || {
            let mut draft = append(&claim, length, draft, &pending, Some(&head))?;
            let file = with_room(&claim, length, || draft.publish())?;
            delete(claim.fulfil(Object::File(Arc::new(file)), size));
            Ok(MissFinishType::Created(size))
        });
        written.await
    }
}
