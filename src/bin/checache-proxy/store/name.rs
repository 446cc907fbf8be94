//! How the store's objects are told apart.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use pingora_cache::key::{CompactCacheKey, HashBinary};
use pingora_cache::{CacheEntryKey, CacheMeta};

/// One variant of one URL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Name {
    pub url: HashBinary,
    pub variance: Option<HashBinary>,
}

/// By URL and then by variance, so that a URL's variants are neighbours in the index. The hashes are
/// compared as numbers, because a derived order would call `memcmp` at each step of each search.
impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        let number = u128::from_be_bytes;
        let by_variance = || self.variance.map(number).cmp(&other.variance.map(number));
        number(self.url).cmp(&number(other.url)).then_with(by_variance)
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Name {
    pub(super) fn key(self) -> CacheEntryKey {
        let (primary, variance) = (self.url, self.variance.map(Box::new));
        CacheEntryKey::key_only(CompactCacheKey { primary, variance, user_tag: "".into() })
    }

    pub(super) fn of(key: &CacheEntryKey) -> Self {
        Self { url: key.key().primary, variance: key.key().variance.as_deref().copied() }
    }

    pub(super) fn all_of(url: HashBinary) -> RangeInclusive<Self> {
        Self { url, variance: None }..=Self { url, variance: Some([u8::MAX; 16]) }
    }
}

/// Which object a lookup found, with its ID. It travels in the `CacheMeta`'s extensions.
#[derive(Clone, Copy)]
pub struct Found(pub(super) Name, pub(super) u64);

impl Found {
    /// `None` if the meta did not come from the store.
    pub fn of(meta: &CacheMeta) -> Option<Self> {
        meta.extensions().get().copied()
    }

    pub fn name(self) -> Name {
        self.0
    }
}

/// Variances that will do for a lookup as well as its key's own. They travel in the key's extensions.
#[derive(Clone)]
pub struct Alternatives(pub Arc<[HashBinary]>);
