//! The stored form of a response's header.

use bytes::Bytes;
use pingora_cache::CacheMeta;
use pingora_error::{ErrorType, OkOrErr, Result};

/// A response's header and freshness, in Pingora's two serialised parts after the first's length.
#[derive(Clone)]
pub struct Head(pub(super) Bytes);

impl Head {
    pub fn of(meta: &CacheMeta) -> Result<Self> {
        let (freshness, header) = meta.serialize()?;
        Ok(Self([&(freshness.len() as u32).to_le_bytes()[..], &freshness, &header].concat().into()))
    }

    pub(super) fn meta(&self) -> Result<CacheMeta> {
        let parts = self
            .0
            .split_first_chunk()
            .and_then(|(length, rest)| rest.split_at_checked(u32::from_le_bytes(*length) as usize));
        let (freshness, header) = parts.or_err(ErrorType::InternalError, "a head is too short")?;
        CacheMeta::deserialize(freshness, header)
    }
}
