//! One record for each sampled key, in a table of fixed size.

use wide::u32x16;

const WAYS: usize = 16;

/// The stages that hold a key, as bits. See `wiring`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Holders {
    pub(super) meta: u64,
    pub(super) main: u64,
    pub(super) window: u64,
}

impl Holders {
    /// Those that are also in `other`.
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            meta: self.meta & other.meta,
            main: self.main & other.main,
            window: self.window & other.window,
        }
    }

    pub(super) fn from_bytes(bytes: &[u8; 24]) -> Self {
        let word = |at: usize| u64::from_le_bytes(bytes.as_chunks().0[at]);
        Self { meta: word(0), main: word(1), window: word(2) }
    }

    pub(super) fn is_empty(self) -> bool {
        self.meta | self.main | self.window == 0
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    /// A lane in both `main` and `window` holds nothing: the key qualified there, and waits for
    /// its insert.
    bits: Holders,
    pub(super) units: u32,
    /// The epoch of the last request.
    pub(super) stamp: u8,
}

impl Record {
    pub(super) fn new(held: Holders, waiting: u64, units: u32, stamp: u8) -> Self {
        let bits = Holders { main: held.main | waiting, window: held.window | waiting, ..held };
        Self { bits, units, stamp }
    }

    pub(super) fn waiting(&self) -> u64 {
        self.bits.main & self.bits.window
    }

    /// The stages that hold the key, given those that keep its stamp.
    pub(super) fn held(&self, alive: &[u8; 24]) -> Holders {
        let stored = !self.waiting();
        let stored = Holders { meta: u64::MAX, main: stored, window: stored };
        self.bits.and(stored).and(Holders::from_bytes(alive))
    }
}

pub(super) struct Records {
    /// 0 marks a free record.
    tags: Vec<[u32; WAYS]>,
    pub(super) records: Vec<Record>,
    /// When each key's value expires. Empty until one does.
    dues: Vec<u64>,
}

impl Records {
    pub(super) fn new(records: usize) -> Self {
        let sets = records.div_ceil(WAYS);
        let records = vec![Record::default(); sets * WAYS];
        Self { tags: vec![[0; WAYS]; sets], records, dues: Vec::new() }
    }

    fn locate(&self, key: u64) -> (usize, u32) {
        ((((key >> 32) * self.tags.len() as u64) >> 32) as usize, key as u32 | 1)
    }

    fn position(&self, set: usize, tag: u32) -> Option<usize> {
        let ways = u32x16::from_array(self.tags[set]).simd_eq(u32x16::splat(tag)).to_bitmask();
        (ways != 0).then(|| set * WAYS + ways.trailing_zeros() as usize)
    }

    pub(super) fn find(&self, key: u64) -> Option<usize> {
        let (set, tag) = self.locate(key);
        self.position(set, tag)
    }

    /// Gives a key a place: a free one, or else that of the record with the least `worth`, which
    /// the caller must write off. Records of no worth are freed on the way.
    pub(super) fn claim(&mut self, key: u64, worth: impl Fn(&Record) -> u32) -> usize {
        let (set, tag) = self.locate(key);
        let at = self.position(set, 0).unwrap_or_else(|| {
            let mut least = u32::MAX;
            let ways = self.tags[set].iter_mut().zip(&self.records[set * WAYS..]);
            for (way, (tag, record)) in (0..).zip(ways) {
                let worth = worth(record);
                *tag = std::hint::select_unpredictable(worth == 0, 0, *tag);
                least = least.min(worth * WAYS as u32 + way);
            }
            set * WAYS + least as usize % WAYS
        });
        self.tags[set][at % WAYS] = tag;
        self.set_due(at, u64::MAX);
        at
    }

    pub(super) fn due(&self, at: usize) -> u64 {
        self.dues.get(at).copied().unwrap_or(u64::MAX)
    }

    pub(super) fn set_due(&mut self, at: usize, due: u64) {
        if due != self.due(at) {
            self.dues.resize(self.records.len(), u64::MAX);
            self.dues[at] = due;
        }
    }
}
