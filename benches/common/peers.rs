//! The caches under comparison, each at its defaults, behind one interface.

use std::hash::Hash;

pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {}
impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}

pub type Ours<K> = checache::Cache<K, u64>;
pub type Quick<K> = quick_cache::sync::Cache<K, u64>;
pub type Moka<K> = moka::sync::Cache<K, u64>;
pub type Ufo<K> = tinyufo::TinyUfo<K, u64>;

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
    ($cache:ident, |$capacity:ident| $new:expr, |$this:ident, $key:ident, $value:ident| $store:expr $(, $more:item)?) => {
        impl<K: Key> Peer<K> for $cache<K> {
            fn with_capacity($capacity: u64) -> Self {
                $new
            }

            #[inline]
            fn lookup(&self, key: &K) -> Option<u64> {
                self.get(key)
            }

            #[inline]
            fn store(&self, $key: K, $value: u64) {
                let $this = self;
                $store;
            }

            $($more)?
        }
    };
}

peer!(Ours, |capacity| Self::new(capacity), |cache, key, value| cache.insert(key, value));
peer!(Quick, |capacity| Self::new(capacity as usize), |cache, key, value| cache.insert(key, value));
peer!(
    Moka,
    |capacity| Self::new(capacity),
    |cache, key, value| cache.insert(key, value),
    fn catch_up(&self) {
        self.run_pending_tasks();
    }
);
peer!(Ufo, |capacity| Self::new(capacity as usize, capacity as usize), |cache, key, value| cache
    .put(key, value, 1));
