//! The caches under comparison, each at its defaults, behind one interface.

use std::hash::Hash;

pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {}
impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}

pub type Ours<K> = checache::Cache<K, u64>;
pub type Quick<K> = quick_cache::sync::Cache<K, u64>;
pub type Moka<K> = moka::sync::Cache<K, u64>;
pub type Ufo<K> = tinyufo::TinyUfo<K, u64>;

/// With the hasher that the others have, in place of its slower default.
pub type Scc<K, V = u64> = scc::HashCache<K, V, ahash::RandomState>;
pub type Foyer<K, V = u64> = foyer_memory::Cache<K, V>;

/// It rounds its capacity up to a power of two.
pub fn scc<K: Key, V>(capacity: u64) -> Scc<K, V> {
    Scc::with_capacity_and_hasher(0, capacity as usize, ahash::RandomState::new())
}

pub const NAMES: [&str; 4] = ["checache", "quick_cache", "moka", "TinyUFO"];

pub trait Peer<K: Key>: Sync + Sized {
    fn with_capacity(capacity: u64) -> Self;
    fn lookup(&self, key: &K) -> Option<u64>;
    fn store(&self, key: K, value: u64);
    /// Does the work that the cache puts off, so that it holds no more than its capacity.
    fn catch_up(&self) {}

    /// Gets, and inserts on a miss. Returns whether it was a hit.
    #[inline]
    fn request(&self, key: &K) -> bool {
        let hit = std::hint::black_box(self.lookup(key)).is_some();
        if !hit {
            self.store(key.clone(), 1);
        }
        hit
    }
}

macro_rules! peer {
    ($cache:ident, $new:expr, $get:expr, $insert:expr $(, $more:item)?) => {
        impl<K: Key> Peer<K> for $cache<K> {
            fn with_capacity(capacity: u64) -> Self {
                $new(capacity as _)
            }

            #[inline]
            fn lookup(&self, key: &K) -> Option<u64> {
                $get(self, key)
            }

            #[inline]
            fn store(&self, key: K, value: u64) {
                $insert(self, key, value);
            }

            $($more)?
        }
    };
}

peer!(Ours, Self::new, Self::get, Self::insert);
peer!(Quick, Self::new, Self::get, Self::insert);
peer!(
    Moka,
    Self::new,
    Self::get,
    Self::insert,
    fn catch_up(&self) {
        self.run_pending_tasks();
    }
);
peer!(Ufo, |it| Self::new(it, it), Self::get, |cache: &Self, key, value| cache.put(key, value, 1));
peer!(Scc, scc, |cache: &Self, key| cache.get_sync(key).map(|entry| *entry.get()), scc_put);
peer!(
    Foyer,
    |capacity| Self::builder(capacity).build(),
    |cache: &Self, key| cache.get(key).map(|entry| *entry.value()),
    Self::insert
);

/// Inserts or replaces.
#[inline]
pub fn scc_put<K: Key, V>(cache: &Scc<K, V>, key: K, value: V) {
    cache.entry_sync(key).put_entry(value);
}
