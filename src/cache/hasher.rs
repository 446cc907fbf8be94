//! The default hasher, and the mixing that any other's result goes through.

use std::any::type_name;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};

use crate::random::Random;

/// Builds the default hasher: aHash, with a random key for each cache.
#[derive(Clone)]
pub struct RandomState(ahash::RandomState);

impl RandomState {
    fn from_numbers(mut next: impl FnMut() -> u64) -> Self {
        Self(ahash::RandomState::with_seeds(next(), next(), next(), next()))
    }

    pub(super) fn with_seed(seed: u64) -> Self {
        let mut random = Random::with_seed(!seed);
        Self::from_numbers(|| random.u64())
    }
}

impl Default for RandomState {
    fn default() -> Self {
        Self::from_numbers(|| Random::new().u64())
    }
}

impl fmt::Debug for RandomState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("RandomState").finish_non_exhaustive()
    }
}

impl BuildHasher for RandomState {
    type Hasher = KeyHasher;

    #[inline]
    fn build_hasher(&self) -> KeyHasher {
        KeyHasher(self.0.build_hasher())
    }
}

/// Keeps aHash's types out of the public interface.
#[derive(Clone, Debug)]
pub struct KeyHasher(ahash::AHasher);

macro_rules! forward {
    ($($write:ident: $type:ty),*) => {$(
        #[inline]
        fn $write(&mut self, value: $type) {
            self.0.$write(value);
        }
    )*};
}

impl Hasher for KeyHasher {
    forward!(write: &[u8], write_u8: u8, write_u16: u16, write_u32: u32);
    forward!(write_u64: u64, write_u128: u128, write_usize: usize);

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

/// A key's hash. Shard, bucket and sample each take their own bits of it, so a user's hasher, which
/// may leave some weak, is mixed once more.
#[inline]
pub(super) fn hash<S: BuildHasher>(hasher: &S, key: &(impl Hash + ?Sized)) -> u64 {
    // The compiler settles this. Unlike a type's id, its name needs no `'static`.
    let is_ours = type_name::<S>() == type_name::<RandomState>();
    if is_ours { hasher.hash_one(key) } else { mix(hasher.hash_one(key)) }
}

#[inline]
fn mix(hash: u64) -> u64 {
    let product = u128::from(hash) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}
