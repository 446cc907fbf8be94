//! The file that carries a manager's objects across a restart. `docs/proxy.md` has the format.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use bytes::{Buf, BufMut, TryGetError};
use pingora_cache::key::CompactCacheKey;
use pingora_cache::{CacheEntryId, CacheEntryKey};
use pingora_error::{ErrorType, OrErr, Result};

use super::Key;

const FILE: &str = "checache.state";
const MAGIC: &[u8; 8] = b"checache";
const VERSION: u32 = 1;
/// Which optional fields an object has.
const HAS_VARIANCE: u8 = 0b01;
const HAS_ID: u8 = 0b10;

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("it is not a checache state file")]
    Foreign,
    #[error("its format is version {0}, and this build reads version {VERSION}")]
    Version(u32),
    #[error("it is damaged: its checksum does not match")]
    Checksum,
    #[error("it is damaged: it ends too early")]
    Short(#[from] TryGetError),
    #[error("it is damaged: an object's record is malformed")]
    Record,
}

pub(super) fn save(directory: &Path, objects: &[(Key, u64)]) -> Result<()> {
    replace(directory, &encode(objects)).or_err_with(ErrorType::FileWriteError, || {
        format!("cannot save {}", directory.join(FILE).display())
    })
}

pub(super) fn load(directory: &Path) -> Result<Vec<(Key, u64)>> {
    let path = directory.join(FILE);
    let context = || format!("cannot load {}", path.display());
    match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        read => decode(&read.or_err_with(ErrorType::FileReadError, context)?)
            .or_err_with(ErrorType::FileReadError, context),
    }
}

/// Leaves the old file or the new one, wherever it is interrupted.
fn replace(directory: &Path, bytes: &[u8]) -> io::Result<()> {
    let directory = if directory.as_os_str().is_empty() { Path::new(".") } else { directory };
    fs::create_dir_all(directory)?;
    let mut draft = tempfile::Builder::new().prefix(".checache").tempfile_in(directory)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    draft.persist(directory.join(FILE))?;
    if cfg!(unix) { File::open(directory)?.sync_all() } else { Ok(()) }
}

fn encode(objects: &[(Key, u64)]) -> Vec<u8> {
    let mut out = MAGIC.to_vec();
    out.put_u32_le(VERSION);
    for (Key(entry), size) in objects {
        let (CompactCacheKey { primary, variance, user_tag }, id) = (entry.key(), entry.entry_id());
        out.put_u8(variance.as_ref().map_or(0, |_| HAS_VARIANCE) | id.map_or(0, |_| HAS_ID));
        out.put_u64_le(*size);
        out.put_slice(primary);
        variance.iter().for_each(|variance| out.put_slice(&**variance));
        id.iter().for_each(|id| out.put_u64_le(id.get()));
        out.put_u32_le(user_tag.len() as u32);
        out.put_slice(user_tag.as_bytes());
    }
    out.put_u32_le(crc32fast::hash(&out));
    out
}

fn decode(file: &[u8]) -> Result<Vec<(Key, u64)>, Fault> {
    let mut rest = file.strip_prefix(MAGIC).ok_or(Fault::Foreign)?;
    match rest.try_get_u32_le()? {
        VERSION => {}
        other => return Err(Fault::Version(other)),
    }
    let (mut records, checksum) = rest.split_last_chunk().ok_or(Fault::Checksum)?;
    if crc32fast::hash(&file[..file.len() - checksum.len()]) != u32::from_le_bytes(*checksum) {
        return Err(Fault::Checksum);
    }
    std::iter::from_fn(|| records.has_remaining().then(|| decode_object(&mut records))).collect()
}

fn decode_object(rest: &mut &[u8]) -> Result<(Key, u64), Fault> {
    let (flags, size) = (rest.try_get_u8()?, rest.try_get_u64_le()?);
    if flags & !(HAS_VARIANCE | HAS_ID) != 0 {
        return Err(Fault::Record);
    }
    let primary = rest.try_get_u128()?.to_be_bytes();
    let variance = (flags & HAS_VARIANCE != 0).then(|| rest.try_get_u128()).transpose()?;
    let id = (flags & HAS_ID != 0).then(|| rest.try_get_u64_le()).transpose()?;
    let length = rest.try_get_u32_le()? as usize;
    let tag = rest.split_off(..length).and_then(|tag| str::from_utf8(tag).ok());
    let key = CompactCacheKey {
        primary,
        variance: variance.map(|variance| Box::new(variance.to_be_bytes())),
        user_tag: tag.ok_or(Fault::Record)?.into(),
    };
    Ok((Key(CacheEntryKey::from_entry_id(key, id.map(CacheEntryId::new))), size))
}
