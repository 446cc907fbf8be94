//! The file that carries a manager's setting and objects across a restart. `docs/files.md` has the format.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::Path;

use bytes::{Buf, BufMut, TryGetError};
use parking_lot::Mutex;
use pingora_cache::key::CompactCacheKey;
use pingora_cache::{CacheEntryId, CacheEntryKey};
use pingora_error::{ErrorType, OrErr, Result};

use super::key::Key;
use crate::policy::{Policy, Setting};

const FILE: &str = "checache.state";
const MAGIC: &[u8; 8] = b"checache";
const VERSION: u32 = 2;
/// A draft is named this, and six letters or digits.
const DRAFT: &str = ".checache";
/// Which optional fields an object has.
const HAS_VARIANCE: u8 = 0b01;
const HAS_ID: u8 = 0b10;

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("it is not a checache state file")]
    Foreign,
    #[error("its format is version {0}, and this build reads versions 1 to {VERSION}")]
    Version(u32),
    #[error("it is damaged: its checksum does not match")]
    Checksum,
    #[error("it is damaged: it ends too early")]
    Short(#[from] TryGetError),
    #[error("it is damaged: a record is malformed")]
    Record,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` in version 1, and for a setting that this build does not know.
    pub(super) setting: Option<Setting>,
    /// With their sizes, the next victim first.
    pub(super) objects: Vec<(Key, u64)>,
}

pub(super) fn save(directory: &Path, state: &State) -> Result<()> {
    replace(directory, &encode(state)).or_err_with(ErrorType::FileWriteError, || {
        format!("cannot save {}", directory.join(FILE).display())
    })
}

pub(super) fn load(directory: &Path) -> Result<State> {
    remove_drafts(or_here(directory));
    let path = directory.join(FILE);
    let context = || format!("cannot load {}", path.display());
    match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(State::default()),
        read => decode(&read.or_err_with(ErrorType::FileReadError, context)?)
            .or_err_with(ErrorType::FileReadError, context),
    }
}

fn or_here(directory: &Path) -> &Path {
    if directory.as_os_str().is_empty() { Path::new(".") } else { directory }
}

/// Removes what saves left behind when they were killed. One that is under way holds a lock.
fn remove_drafts(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let is_draft =
            name.to_str().and_then(|name| name.strip_prefix(DRAFT)).is_some_and(|rest| {
                rest.len() == 6 && rest.bytes().all(|byte| byte.is_ascii_alphanumeric())
            });
        let is_in_use = |file: File| matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        if is_draft && !File::open(entry.path()).is_ok_and(is_in_use) {
            // A draft that stays does no harm, so it is no reason to fail.
            _ = fs::remove_file(entry.path());
        }
    }
}

/// Leaves the old file or the new one, wherever it is interrupted.
fn replace(directory: &Path, bytes: &[u8]) -> io::Result<()> {
    // Between two saves of one process, this closes the moment in which a draft has no lock yet.
    static SAVING: Mutex<()> = Mutex::new(());
    let (directory, _saving) = (or_here(directory), SAVING.lock());
    fs::create_dir_all(directory)?;
    remove_drafts(directory);
    let mut draft = tempfile::Builder::new().prefix(DRAFT).tempfile_in(directory)?;
    // Not every file system has locks.
    _ = draft.as_file().try_lock();
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    draft.persist(directory.join(FILE))?;
    if cfg!(unix) { File::open(directory)?.sync_all() } else { Ok(()) }
}

fn encode(State { setting, objects }: &State) -> Vec<u8> {
    let mut out = MAGIC.to_vec();
    out.put_u32_le(VERSION);
    put_text(&mut out, &setting.map_or_else(String::new, |setting| setting.to_string()));
    for (Key(entry), size) in objects {
        let (CompactCacheKey { primary, variance, user_tag }, id) = (entry.key(), entry.entry_id());
        out.put_u8(variance.as_ref().map_or(0, |_| HAS_VARIANCE) | id.map_or(0, |_| HAS_ID));
        out.put_u64_le(*size);
        out.put_slice(primary);
        variance.iter().for_each(|variance| out.put_slice(&**variance));
        id.iter().for_each(|id| out.put_u64_le(id.get()));
        put_text(&mut out, user_tag);
    }
    out.put_u32_le(crc32fast::hash(&out));
    out
}

fn put_text(out: &mut Vec<u8>, text: &str) {
    out.put_u32_le(text.len() as u32);
    out.put_slice(text.as_bytes());
}

fn get_text<'a>(rest: &mut &'a [u8]) -> Result<&'a str, Fault> {
    let length = rest.try_get_u32_le()? as usize;
    rest.split_off(..length).and_then(|text| str::from_utf8(text).ok()).ok_or(Fault::Record)
}

fn decode(file: &[u8]) -> Result<State, Fault> {
    let mut rest = file.strip_prefix(MAGIC).ok_or(Fault::Foreign)?;
    let version = rest.try_get_u32_le()?;
    if !(1..=VERSION).contains(&version) {
        return Err(Fault::Version(version));
    }
    let (mut records, checksum) = rest.split_last_chunk().ok_or(Fault::Checksum)?;
    if crc32fast::hash(&file[..file.len() - checksum.len()]) != u32::from_le_bytes(*checksum) {
        return Err(Fault::Checksum);
    }
    let setting = if version == 1 { "" } else { get_text(&mut records)? };
    let setting = setting.parse().ok().and_then(|policy: Policy| policy.setting());
    let objects = std::iter::from_fn(|| (!records.is_empty()).then(|| decode_object(&mut records)));
    Ok(State { setting, objects: objects.collect::<Result<_, _>>()? })
}

fn decode_object(rest: &mut &[u8]) -> Result<(Key, u64), Fault> {
    let (flags, size) = (rest.try_get_u8()?, rest.try_get_u64_le()?);
    if flags & !(HAS_VARIANCE | HAS_ID) != 0 {
        return Err(Fault::Record);
    }
    let primary = rest.try_get_u128()?.to_be_bytes();
    let variance = (flags & HAS_VARIANCE != 0).then(|| rest.try_get_u128()).transpose()?;
    let id = (flags & HAS_ID != 0).then(|| rest.try_get_u64_le()).transpose()?;
    let key = CompactCacheKey {
        primary,
        variance: variance.map(|variance| Box::new(variance.to_be_bytes())),
        user_tag: get_text(rest)?.into(),
    };
    Ok((Key(CacheEntryKey::from_entry_id(key, id.map(CacheEntryId::new))), size))
}
