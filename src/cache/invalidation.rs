//! The public calls that remove many entries.

use std::any::Any;

use super::Cache;
use crate::store::{invalidation, removal};

impl<K, V, S> Cache<K, V, S> {
    /// Removes the entries of one of the groups of [`group_by`](crate::Builder::group_by). No load of that group
    /// that is already running is cached, and all other loads are. It reads two bytes for each entry of the
    /// cache, so it is much faster than [`retain_keys`](Self::retain_keys).
    ///
    /// ```
    /// let pages = checache::Cache::builder().capacity(100).group_by(|key: &(u32, &str)| key.0).build()?;
    /// pages.insert((1, "/"), "one");
    /// pages.insert((2, "/"), "two");
    /// pages.remove_group(&1_u32);
    /// assert_eq!((pages.get(&(1, "/")), pages.get(&(2, "/"))), (None, Some("two")));
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// If the cache has no `group_by`, or if `group` is not of the type that it returns. A `str` will do for a
    /// `String` and a slice for a `Vec`, but a group that is an `Arc<str>` must be given as one. An invalidation that silently matched nothing would be worse.
    pub fn remove_group<G: ToOwned<Owned: Any> + ?Sized>(&self, group: &G) {
        invalidation::remove_group(&self.store, &group.to_owned());
    }

    /// Removes the entries whose keys fail `keep`. No load of such a key that is already running is cached, and
    /// all other loads are.
    ///
    /// `keep` runs under a lock and must not use the cache. It may see a key more than once.
    ///
    /// ```
    /// let files = checache::Cache::new(100);
    /// files.insert("/old/a", 1);
    /// files.insert("/new/a", 2);
    /// files.retain_keys(|path| !path.starts_with("/old/"));
    /// assert_eq!(files.len(), 1);
    /// ```
    pub fn retain_keys(&self, keep: impl FnMut(&K) -> bool) {
        invalidation::retain_keys(&self.store, keep);
    }

    /// Removes the entries for which `keep` is false.
    ///
    /// A value that is still loading cannot be tested, so no load that is already running is cached, whatever its
    /// key. If the key is enough to judge by, [`retain_keys`](Self::retain_keys) and
    /// [`remove_group`](Self::remove_group) spare the other loads.
    ///
    /// `keep` runs under a lock, so that it judges exactly the value that goes. It must not use
    /// the cache.
    ///
    /// ```
    /// let cache = checache::Cache::new(100);
    /// (0..10).for_each(|n| _ = cache.insert(n, n * n));
    /// cache.retain(|_, square| square % 2 == 0);
    /// assert_eq!(cache.len(), 5);
    /// ```
    #[doc(alias = "invalidate_entries_if")]
    pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        invalidation::retain(&self.store, keep);
    }

    /// Removes every entry, and forgets the traffic. No load that is already running is cached.
    #[doc(alias = "invalidate_all", alias = "drain")]
    pub fn clear(&self) {
        removal::clear(&self.store);
    }
}
