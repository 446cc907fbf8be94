//! A pool's setup and the calls on it, decoded from arbitrary bytes.

/// The most members that a pool has at one time. Calls name a member by its place.
pub const PLACES: usize = 4;

/// Room is exact in the pools below 1,024. In the larger ones, members keep scraps.
const CAPACITIES: [u64; 8] = [3, 10, 60, 250, 1000, 1000, 6000, 1 << 20];
const POLICIES: [&str; 4] = ["lru", "auto", "fifo", "k-lru:2"];

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub capacity: u64,
    pub weighted: bool,
}

impl From<u8> for Setup {
    fn from(byte: u8) -> Self {
        let capacity = CAPACITIES[usize::from(byte) % CAPACITIES.len()];
        Self { capacity, weighted: byte & 8 != 0 || capacity == 1 << 20 }
    }
}

/// An amount of room, in 128ths of the capacity that the pool began with.
#[derive(Clone, Copy, Debug)]
pub struct Part(u8);

impl Part {
    pub fn of(self, setup: Setup) -> u64 {
        setup.capacity * u64::from(self.0) / 128
    }
}

/// Which of a member's entries are pinned, while pins hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pins {
    None,
    EveryThird,
    NineInTen,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub policy: &'static str,
    pub shards: usize,
    pub floor: Part,
    pub pins: Pins,
    /// Whether entries live for one tick of the clock.
    pub expires: bool,
}

/// An entry's weight, in a pool with weights.
#[derive(Clone, Copy, Debug)]
pub enum Weight {
    Light(u8),
    Heavy(Part),
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    /// Builds a member, after dropping the member that had its place.
    Join(usize, Options),
    Leave(usize),
    Insert {
        member: usize,
        key: u8,
        weight: Weight,
    },
    /// Requests a run of keys, and inserts those that miss.
    Request {
        member: usize,
        first: u32,
        count: u32,
        weight: Weight,
    },
    Remove {
        member: usize,
        key: u8,
    },
    Clear(usize),
    Maintain(usize),
    SetCeiling(usize, Part),
    Resize(Part),
    Restore {
        member: usize,
        count: u8,
    },
    /// A `retain` that drops the odd keys, and whose test writes to another member.
    Move {
        from: usize,
        to: usize,
    },
    /// The next listener that runs writes to this member.
    ArmRelay(usize),
    /// This member's listener or test for pins panics, the next time that the pool runs it.
    ArmPanic(usize),
    TogglePins,
    Tick,
}

impl From<[u8; 3]> for Call {
    fn from([kind, first, second]: [u8; 3]) -> Self {
        let (member, rest) = (usize::from(first) % PLACES, first / PLACES as u8);
        let weight = match rest % 8 {
            0 => Weight::Heavy(Part(second % 130)),
            1 => Weight::Heavy(Part(1 + second % 8)),
            _ => Weight::Light(rest % 4),
        };
        match kind {
            0..24 => Self::Join(member, options(rest, second)),
            24..28 => Self::Leave(member),
            28..90 => Self::Insert { member, key: second, weight },
            90..160 => {
                let first = u32::from(kind % 8) * 200;
                Self::Request { member, first, count: second.into(), weight }
            }
            160..168 => Self::Remove { member, key: second },
            168..172 => Self::Clear(member),
            172..184 => Self::Maintain(member),
            184..196 => Self::SetCeiling(member, Part(second)),
            196..212 => Self::Resize(Part(second)),
            212..220 => Self::Restore { member, count: second },
            220..226 => Self::Move { from: member, to: usize::from(second) % PLACES },
            226..236 => Self::ArmRelay(member),
            236..242 => Self::ArmPanic(member),
            242..247 => Self::TogglePins,
            247.. => Self::Tick,
        }
    }
}

fn options(first: u8, second: u8) -> Options {
    Options {
        policy: POLICIES[usize::from(first % 4)],
        shards: [1, 3][usize::from(first / 4 % 2)],
        floor: Part([0, 0, 16, 64][usize::from(second % 4)]),
        pins: [Pins::None, Pins::None, Pins::EveryThird, Pins::NineInTen]
            [usize::from(second / 4 % 4)],
        expires: second / 16 % 4 == 0,
    }
}
