//! One size for each object, though a log gives many.
//!
//! A 304 has no body, a 206 only a part, and an error page is not the object. A cache that stored an
//! object at such a size would seem to hold it for nothing.

use ahash::AHashMap;
use checache::trace::Request;

/// Keys are remembered in two generations of this many, which take 9 MB each.
const GENERATION: usize = 450_000;
const OK: u16 = 200;
const NOT_MODIFIED: u16 = 304;

#[derive(Default)]
pub struct Sizes {
    /// The newer first.
    known: [AHashMap<u64, u64>; 2],
    /// The number and the total size of the objects.
    objects: (u64, u128),
}

impl Sizes {
    fn get(&mut self, key: u64) -> Option<u64> {
        let newer = self.known[0].get(&key).copied();
        newer.or_else(|| self.known[1].get(&key).copied().inspect(|&size| self.set(key, size)))
    }

    fn set(&mut self, key: u64, size: u64) {
        if self.known[0].len() == GENERATION {
            self.known.swap(0, 1);
            self.known[0].clear();
        }
        self.known[0].insert(key, size);
    }

    /// Gives each request the size of its key's first whole response, even if that comes later among
    /// these. Until there is one, the key stands for another object, of the size that it was first
    /// logged with or, for a 304, of the mean size.
    pub fn settle(&mut self, requests: &mut [Request], statuses: &[Option<u16>]) {
        for (&Request { key, size }, status) in requests.iter().zip(statuses) {
            if size > 0 && status.is_none_or(|it| it == OK) && self.get(key).is_none() {
                self.set(key, size);
                self.objects = (self.objects.0 + 1, self.objects.1 + u128::from(size));
            }
        }
        let mean = (self.objects.1 / u128::from(self.objects.0.max(1))) as u64;
        for (request, &status) in requests.iter_mut().zip(statuses) {
            if let Some(size) = self.get(request.key) {
                request.size = size;
                continue;
            }
            let key = !request.key.rotate_left(u64::BITS / 2);
            let first = if status == Some(NOT_MODIFIED) { mean } else { request.size };
            let size = self.get(key).unwrap_or(first);
            self.set(key, size);
            *request = Request { key, size };
        }
    }
}
