//! The prefixes that have been purged. `docs/files.md` has the format of their file.
//!
//! An object is stored under a hash, so no search can find those under a prefix. IDs only rise,
//! however, so a purge notes its prefix with the next ID. Each lookup has its URL, and drops an
//! object that is older than a purge which covers that URL.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use bytes::{Buf, BufMut};
use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64;

use super::super::alarm;
use super::file::{FILE_MODE, create_private, keep_private};

const FILE: &str = "checache.purges";
const DRAFT: &str = "checache.purges.draft";
const MAGIC: &[u8; 8] = b"chepurge";
const VERSION: u32 = 1;
/// Bounds the file, which each purge writes whole. Beyond it, the older half becomes a flush.
const MOST_PREFIXES: usize = 4096;

#[derive(Default)]
struct List {
    /// Every object with a lower ID has been purged.
    floor: u64,
    /// The first ID that is valid under each prefix.
    prefixes: HashMap<Box<[u8]>, u64>,
    /// The lengths of the prefixes, which are all that a lookup has to try.
    lengths: BTreeSet<usize>,
}

impl List {
    fn tidy(&mut self) {
        if self.prefixes.len() > MOST_PREFIXES {
            let mut ids: Vec<_> = self.prefixes.values().copied().collect();
            self.floor = *ids.select_nth_unstable(MOST_PREFIXES / 2).1;
        }
        self.prefixes.retain(|_, id| *id > self.floor);
        self.lengths = self.prefixes.keys().map(|prefix| prefix.len()).collect();
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32_le(VERSION);
        out.put_u64_le(self.floor);
        for (prefix, &id) in &self.prefixes {
            out.put_u64_le(id);
            out.put_u32_le(prefix.len() as u32);
            out.put_slice(prefix);
        }
        out.put_u64_le(xxh3_64(&out));
        out
    }

    /// Reads what stands between the version and the checksum.
    fn decode(mut rest: &[u8]) -> Option<Self> {
        let mut list = Self { floor: rest.try_get_u64_le().ok()?, ..Self::default() };
        while !rest.is_empty() {
            let (id, length) = (rest.try_get_u64_le().ok()?, rest.try_get_u32_le().ok()?);
            list.prefixes.insert(rest.split_off(..length as usize)?.into(), id);
        }
        list.tidy();
        Some(list)
    }
}

/// The version of a file and what follows it, unless the file is damaged.
fn checked(file: &[u8]) -> Option<(u32, &[u8])> {
    let (content, checksum) = file.split_last_chunk()?;
    let mut rest =
        content.strip_prefix(MAGIC).filter(|_| xxh3_64(content).to_le_bytes() == *checksum)?;
    Some((rest.try_get_u32_le().ok()?, rest))
}

#[derive(Default)]
pub(super) struct Purges {
    list: RwLock<List>,
    saving: Mutex<()>,
}

impl Purges {
    /// Reads the purges of earlier runs. If their file is damaged, any object may have been purged,
    /// so all below `next_id` are.
    pub fn open(root: &Path, next_id: u64) -> Result<Self> {
        let path = root.join(FILE);
        let file = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            read => read.with_context(|| format!("cannot read {FILE}"))?,
        };
        if let Err(cause) = fs::metadata(&path).and_then(|it| keep_private(&path, &it, FILE_MODE)) {
            alarm::warn(format_args!("other users can read {}: {cause}", path.display()));
        }
        let list = match checked(&file) {
            Some((VERSION, rest)) => List::decode(rest),
            Some((version, _)) => {
                bail!("{FILE} is of version {version}, and this build reads version {VERSION}")
            }
            None => None,
        };
        if let Some(list) = list {
            return Ok(Self { list: list.into(), ..Self::default() });
        }
        alarm::warn(format_args!("{} is damaged, so every object is purged", path.display()));
        let purges = Self::default();
        purges.list.write().floor = next_id;
        purges.save(root).unwrap_or_else(|error| alarm::warn(format_args!("{error:#}")));
        Ok(purges)
    }

    /// Every object with a lower ID has been purged.
    pub fn floor(&self) -> u64 {
        self.list.read().floor
    }

    /// The first ID that no purge covers.
    pub fn latest(&self) -> u64 {
        let list = self.list.read();
        list.prefixes.values().copied().fold(list.floor, u64::max)
    }

    /// The lowest ID that an object may have under this key, which is a host, a newline and a target.
    pub fn first_valid_id(&self, key: &[u8]) -> u64 {
        let list = self.list.read();
        if list.prefixes.is_empty() {
            return list.floor;
        }
        let target = key.split(|&byte| byte == b'\n').nth(1).unwrap_or_default();
        let lengths = list.lengths.range(..=target.len());
        lengths
            .filter_map(|&it| list.prefixes.get(&target[..it]))
            .copied()
            .fold(list.floor, u64::max)
    }

    /// Notes a purge. `next_id` is called while no lookup can read the list.
    pub fn add(&self, prefix: Box<[u8]>, next_id: impl FnOnce() -> u64) {
        let mut list = self.list.write();
        let id = next_id();
        if b"/".starts_with(&prefix) {
            list.floor = id;
        } else {
            list.prefixes.retain(|known, _| !known.starts_with(&prefix));
            list.prefixes.insert(prefix, id);
        }
        list.tidy();
    }

    /// Leaves the old file or the new one, wherever it is interrupted. It blocks.
    pub fn save(&self, root: &Path) -> Result<()> {
        let (_saving, draft) = (self.saving.lock(), root.join(DRAFT));
        let content = self.list.read().encode();
        let replace = || {
            let mut file = create_private(&draft)?;
            file.write_all(&content)?;
            file.sync_all()?;
            fs::rename(&draft, root.join(FILE))?;
            File::open(root)?.sync_all()
        };
        replace().with_context(|| format!("cannot save {}", root.join(FILE).display()))
    }
}
