//! What the meta-caches remember of a key, whether or not the shard holds its value.

/// An entry does not keep this many low bits of its hash. The eight bits above them choose its shard.
pub(crate) const DROPPED_BITS: u32 = 24;

/// Bit i is the meta-cache of stage i + 1.
pub(super) const STAGES: u8 = 0x7f;
/// Beside a pointer's stages: the key's last request qualified it.
pub(super) const QUALIFIED: u8 = 0x80;

/// The stages that a key has entered, and the epoch of its last request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Marks(u16);

impl Marks {
    #[inline]
    pub(super) fn new(stages: u8, stamp: u8) -> Self {
        Self(u16::from(stages) << u8::BITS | u16::from(stamp))
    }

    #[inline]
    pub(super) fn stages(self) -> u8 {
        (self.0 >> u8::BITS) as u8
    }

    #[inline]
    pub(super) fn stamp(self) -> u8 {
        self.0 as u8
    }

    /// With only those of its stages that are among these.
    #[inline]
    pub(super) fn within(self, stages: u8) -> Self {
        Self(self.0 & Self::new(stages, u8::MAX).0)
    }

    /// These marks after a request, where stages are a count: one stage more, as far as `settled` has any, and its stamp.
    #[inline]
    pub(super) fn counted(self, settled: Self) -> Self {
        Self(settled.0 & (self.0 << 1 | Self::new(1, u8::MAX).0))
    }

    #[inline]
    pub(super) fn from_bits(bits: u16) -> Self {
        Self(bits)
    }

    /// Ordered by worth: later stages first, then age.
    #[inline]
    pub(super) fn bits(self) -> u16 {
        self.0
    }
}
