//! The caches and the calls that bytes stand for.

use checache::Change;

pub const POLICIES: [&str; 14] = [
    "lru",
    "fifo",
    "auto",
    "auto:k",
    "auto:q",
    "random",
    "q-lru:0.3",
    "k-lru:2",
    "k-lru:8",
    "k-random:2",
    "k-lru:2:window=0.15:history=3:merge-bursts",
    "k-lru:3:q=0.5:window=0.9:history=0.1",
    "lru:gamma=1.5:boost=2",
    "lru:history=3:gamma=1.5:boost=3:counted",
];
const CAPACITIES: [u64; 12] = [5, 0, 1, 2, 12, 30, 60, 90, 150, 1000, 1 << 63, u64::MAX];
const WEIGHTS: [u64; 12] = [1, 0, 1, 2, 2, 3, 5, 10, 60, 900, 1 << 63, u64::MAX];

pub fn pick<T: Copy>(choices: &[T], byte: u8) -> T {
    choices[usize::from(byte) % choices.len()]
}

pub fn group_of(key: u8) -> u8 {
    key % 3
}

/// How a cache is built. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub policy: &'static str,
    pub capacity: u64,
    /// Up to 4 it is the number of shards. Above that it is the most, and the number follows the capacity.
    pub shards: usize,
    pub weighted: bool,
    pub to_live: Option<u64>,
    pub to_idle: Option<u64>,
    pub to_refresh: Option<u64>,
    pub pins: bool,
    pub costs: bool,
    /// Whether keys are in groups, by [`group_of`].
    pub groups: bool,
    /// Whether lives have a jitter, which is so small that each still ends in the same second.
    pub jitter: bool,
    pub reports_refusals: bool,
    pub load_timeout: Option<u64>,
    /// The bits of a key that its hash depends on.
    pub hashed: u8,
    pub seed: u8,
}

impl From<[u8; 8]> for Setup {
    fn from(bytes: [u8; 8]) -> Self {
        Self {
            policy: pick(&POLICIES, bytes[0]),
            capacity: pick(&CAPACITIES, bytes[1]),
            shards: pick(&[1, 1, 2, 4, 7, 7], bytes[2] / 32 + bytes[2] % 4),
            weighted: pick(&[false, true], bytes[3]),
            to_live: pick(&[None, None, Some(6)], bytes[4]),
            to_idle: pick(&[None, None, Some(3)], bytes[5]),
            to_refresh: pick(&[None, Some(2)], bytes[4] / 3),
            pins: pick(&[false, false, false, true], bytes[3] / 2),
            costs: pick(&[false, false, true], bytes[5] / 3),
            groups: pick(&[false, true], bytes[2] / 4),
            jitter: pick(&[false, true], bytes[2] / 8),
            reports_refusals: pick(&[false, true], bytes[2] / 16),
            load_timeout: pick(&[None, Some(2)], bytes[6] / 4),
            hashed: pick(&[u8::MAX, u8::MAX, 3, 0], bytes[6]),
            seed: bytes[7],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Plain,
    Shared,
    Optional,
    Guard,
    Spawning,
    /// With its number of keys.
    Many(u8),
    /// `fetch`, with a borrowed key and a life of [`FETCH_LIFE`].
    FetchLoad,
    FetchFind,
    FetchSpawning,
}

/// In seconds.
pub const FETCH_LIFE: u64 = 4;

impl Form {
    pub fn spawns(self) -> bool {
        matches!(self, Self::Spawning | Self::FetchSpawning)
    }

    pub fn shares_errors(self) -> bool {
        matches!(self, Self::Shared | Self::FetchLoad | Self::FetchFind | Self::FetchSpawning)
    }

    /// Whether its loader, for one key, may find nothing.
    pub fn is_optional(self) -> bool {
        self.spawns() || matches!(self, Self::Optional | Self::FetchFind)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The loader finds the keys that have these bits, by their place. It fails if it must find its key.
    Find(u8),
    Fail,
    Cancel,
}

/// A call. Writes have a key and a weight.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Get(u8),
    Peek(u8),
    Insert(u8, u64),
    InsertWithTtl(u8, u64, u64),
    ForceInsert(u8, u64),
    Load(u8, Option<u64>),
    /// Fills the guard, or drops it.
    Entry(u8, Option<u64>),
    /// Asks for this many keys at once. The loader finds only the first that it is given.
    Many(u8, u8, u64),
    /// Takes a snapshot, clears the cache and restores it.
    Restart,
    /// Restores an entry with this life, and whether its insert chose that.
    Import(u8, Option<u64>, bool),
    /// Starts an async call, whose loader waits for an `End`.
    Begin(Form, u8),
    /// Ends the loader of one of the calls that are under way. Its values have this weight.
    End(u8, Ending, u64),
    /// Loads this many keys in a row.
    Scan(u8, u8),
    Update(u8, Option<u64>),
    Compute(u8, Change<u64>),
    SetTtl(u8, u64),
    Remove(u8),
    /// Removes the keys below this, by `retain_keys`.
    RetainKeys(u8),
    RemoveGroup(u8),
    /// Removes the keys below this.
    Retain(u8),
    Clear,
    Advance(u64),
    Maintain,
    SetCapacity(u64),
    SetPolicy(&'static str),
}

impl From<[u8; 3]> for Call {
    fn from([kind, first, second]: [u8; 3]) -> Self {
        // Half of the calls go to a few keys.
        let key = if first < 128 { first % 8 } else { first - 128 };
        let weight = pick(&WEIGHTS, second);
        match kind {
            0..12 => Self::Get(key),
            12..32 => {
                use Form::*;
                let forms = [
                    Plain,
                    Shared,
                    Optional,
                    Guard,
                    Spawning,
                    Many(1),
                    Many(2),
                    Many(4),
                    FetchLoad,
                    FetchFind,
                    FetchSpawning,
                ];
                Self::Begin(pick(&forms, second), first % 6)
            }
            32..48 => {
                use Ending::*;
                Self::End(
                    first,
                    pick(&[Find(!0), Find(!0), Find(second), Fail, Cancel], first / 8),
                    weight,
                )
            }
            48..50 => Self::Import(key, pick(&[None, Some(2), Some(30)], second), second >= 128),
            50..55 => Self::Peek(key),
            55..100 => Self::Insert(key, weight),
            100..110 => Self::InsertWithTtl(key, weight, u64::from(second / 32)),
            110..125 => Self::ForceInsert(key, weight),
            125..135 => Self::Entry(key, (second < 200).then_some(weight)),
            135..143 => Self::Many(key, second / 32, weight),
            143..145 => Self::Restart,
            145..160 => Self::Get(key),
            160..185 => Self::Load(key, (second < 240).then_some(weight)),
            185..195 => Self::Scan(first, second),
            195..203 => Self::Update(key, (second < 200).then_some(weight)),
            203..213 => {
                let changes =
                    [Change::Keep, Change::Put(weight), Change::Amend(weight), Change::Remove];
                Self::Compute(key, pick(&changes, second / 12))
            }
            213..216 => Self::SetTtl(key, u64::from(second / 32)),
            216..226 => Self::Remove(key),
            226..228 => Self::RetainKeys(first),
            228..230 => Self::RemoveGroup(group_of(first)),
            230..232 => Self::Retain(first),
            232 => Self::Clear,
            233..245 => Self::Advance(u64::from(first % 4)),
            245..248 => Self::Maintain,
            248..253 => Self::SetCapacity(pick(&CAPACITIES, first)),
            253.. => Self::SetPolicy(pick(&POLICIES, first)),
        }
    }
}
