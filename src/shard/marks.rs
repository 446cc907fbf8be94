//! What a shard remembers of a key, whether or not it holds the value.

/// The low bits of a hash choose the shard, and are not kept.
pub(crate) const SHARD_BITS: u32 = 21;

/// The lanes of the meta-caches: bit i is stage i + 1.
pub(super) const STAGES: u8 = 0x7f;
/// On an entry: it is in the main part. Its lane in the histogram holds the entries that were
/// moved to the front so recently that a hit need not move them again.
pub(super) const MAIN: u8 = 0x80;
pub(super) const FRESH_LANE: usize = 7;
/// On a pointer: the key's last lookup qualified it.
pub(super) const VERDICT: u8 = 0x80;

/// A key's lanes, and the coarse time of its last request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Marks {
    pub(super) lanes: u8,
    pub(super) stamp: u8,
}

impl Marks {
    #[inline]
    pub(super) fn from_bits(bits: u16) -> Self {
        let [stamp, lanes] = bits.to_le_bytes();
        Self { lanes, stamp }
    }

    /// Ordered by worth: later stages first, then age.
    #[inline]
    pub(super) fn bits(self) -> u16 {
        u16::from_le_bytes([self.stamp, self.lanes])
    }
}
