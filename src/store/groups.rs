//! The user's function from a key to its group, with the group's type erased.
//!
//! A shard stores a 16-bit *fingerprint* of each entry's group. `remove_group` scans the
//! fingerprints, and calls the user's function only for the entries that match.

use std::any::{Any, type_name};
use std::hash::Hash;
use std::marker::PhantomData;

/// A cache's way to put keys into groups.
pub(crate) trait Grouping<K>: Send + Sync {
    /// A short hash of the key's group.
    fn fingerprint(&self, key: &K) -> u16;

    /// The fingerprint of a group, or the name of the type that the group should have had.
    fn fingerprint_of_group(&self, group: &dyn Any) -> Result<u16, &'static str>;

    fn is_in(&self, key: &K, group: &dyn Any) -> bool;
}

/// The [`Grouping`] for a function `F` that returns groups of type `G`.
pub(crate) struct GroupBy<F, G>(F, PhantomData<fn() -> G>);

impl<F, G> GroupBy<F, G> {
    pub(crate) fn new(group_of: F) -> Self {
        Self(group_of, PhantomData)
    }
}

/// Hashes a group to 16 bits. The seed is fixed, since a collision does little harm: removing one
/// group then costs a comparison for each key of the other.
fn fingerprint(group: &impl Hash) -> u16 {
    (ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(group) >> 48) as u16
}

impl<K, G: Hash + Eq + 'static, F: Fn(&K) -> G + Send + Sync> Grouping<K> for GroupBy<F, G> {
    fn fingerprint(&self, key: &K) -> u16 {
        fingerprint(&self.0(key))
    }

    fn fingerprint_of_group(&self, group: &dyn Any) -> Result<u16, &'static str> {
        group.downcast_ref::<G>().map(fingerprint).ok_or(type_name::<G>())
    }

    fn is_in(&self, key: &K, group: &dyn Any) -> bool {
        group.downcast_ref() == Some(&self.0(key))
    }
}
