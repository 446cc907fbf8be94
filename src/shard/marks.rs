//! What the meta-caches remember of a key, whether or not the shard holds its value.
//!
//! A *stage* is one meta-cache of k-LRU. A key's marks are in its entry if it has one, and
//! otherwise in its *pointer*, its record in the index.
//!
//! ```text
//!      15      14             8 7              0
//! +-----------+----------------+----------------+
//! | QUALIFIED |    stages:7    |    stamp:8     |
//! +-----------+----------------+----------------+
//! ```
//!
//! The *stamp* is the epoch of the key's last request. A stage evicts keys without clearing their
//! bits, so `Ages::held` must be asked which of the stages still hold a key.

/// An entry does not keep this many low bits of its hash. The eight bits above them choose its
/// shard.
pub(crate) const DROPPED_BITS: u32 = 24;

/// The stage bits of the marks' high byte. Bit i stands for stage i + 1.
pub(super) const STAGES: u8 = 0x7f;
/// Set in the high byte of a pointer's marks if the key's last request qualified it for the main
/// part of the cache.
pub(super) const QUALIFIED: u8 = 0x80;

/// The stages that a key has entered, and the epoch of its last request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Marks(u16);

impl Marks {
    #[inline]
    pub(super) fn new(stages: u8, stamp: u8) -> Self {
        Self(u16::from(stages) << u8::BITS | u16::from(stamp))
    }

    /// The high byte: the stage bits, and [`QUALIFIED`] if that is set.
    #[inline]
    pub(super) fn stages(self) -> u8 {
        (self.0 >> u8::BITS) as u8
    }

    #[inline]
    pub(super) fn stamp(self) -> u8 {
        self.0 as u8
    }

    /// These marks with the same stamp, and only those bits of the high byte that are set in
    /// `stages`.
    #[inline]
    pub(super) fn within(self, stages: u8) -> Self {
        Self(self.0 & Self::new(stages, u8::MAX).0)
    }

    /// These marks after one more request, under a setting whose stage bits are a count in unary.
    /// The count rises by one, up to the stages in `settled`, and the stamp becomes that of
    /// `settled`.
    #[inline]
    pub(super) fn counted(self, settled: Self) -> Self {
        Self(settled.0 & (self.0 << 1 | Self::new(1, u8::MAX).0))
    }

    #[inline]
    pub(super) fn from_bits(bits: u16) -> Self {
        Self(bits)
    }

    /// The marks as a number, which is greater for a later stage and then for a more recent stamp.
    #[inline]
    pub(super) fn bits(self) -> u16 {
        self.0
    }
}
