//! The key of a request that may have to load. The caller either owns the key, or has a borrowed
//! form and a function that makes the owned key. That function runs only if the caller starts a
//! load or queues a refresh, so a plain hit copies no key.

use equivalent::Equivalent;

/// A key that can be compared as it is, and turned into a `K` if its caller is the one to load.
pub trait FetchKey<K>: Equivalent<K> {
    /// Makes the key that the cache stores. This runs under a shard's lock.
    fn into_owned(self) -> K;
}

/// The key of [`Cache::fetch`](crate::Cache::fetch).
#[derive(Debug)]
pub struct OwnedKey<K>(pub(crate) K);

impl<K: Eq> Equivalent<K> for OwnedKey<K> {
    #[inline]
    fn equivalent(&self, key: &K) -> bool {
        self.0 == *key
    }
}

impl<K: Eq> FetchKey<K> for OwnedKey<K> {
    #[inline]
    fn into_owned(self) -> K {
        self.0
    }
}

/// The key of [`Cache::fetch_equivalent`](crate::Cache::fetch_equivalent), with the function that
/// makes an owned key from it.
#[derive(Debug)]
pub struct BorrowedKey<'a, Q: ?Sized, F> {
    pub(crate) key: &'a Q,
    pub(crate) own: F,
}

impl<K, Q: Equivalent<K> + ?Sized, F> Equivalent<K> for BorrowedKey<'_, Q, F> {
    #[inline]
    fn equivalent(&self, key: &K) -> bool {
        self.key.equivalent(key)
    }
}

impl<'a, K, Q: Equivalent<K> + ?Sized, F: FnOnce(&'a Q) -> K> FetchKey<K>
    for BorrowedKey<'a, Q, F>
{
    #[inline]
    fn into_owned(self) -> K {
        (self.own)(self.key)
    }
}
