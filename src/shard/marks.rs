//! What the meta-caches remember of a key, whether or not the shard holds its value.

/// The low bits of a hash choose the shard, and are not kept.
pub(crate) const SHARD_BITS: u32 = 24;

/// Bit i is the meta-cache of stage i + 1.
pub(super) const STAGES: u8 = 0x7f;
/// Beside a pointer's stages: the key's last request qualified it.
pub(super) const QUALIFIED: u8 = 0x80;

/// The stages that a key has entered, and the epoch of its last request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Marks {
    pub(super) stages: u8,
    pub(super) stamp: u8,
}

impl Marks {
    #[inline]
    pub(super) fn from_bits(bits: u16) -> Self {
        let [stamp, stages] = bits.to_le_bytes();
        Self { stages, stamp }
    }

    /// Ordered by worth: later stages first, then age.
    #[inline]
    pub(super) fn bits(self) -> u16 {
        u16::from_le_bytes([self.stamp, self.stages])
    }
}
