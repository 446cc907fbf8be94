//! One object in one file. `docs/files.md` has the format.
//!
//! Nothing is synced: every byte is under a checksum, so whatever a crash tears is a miss. The
//! checksums are seeded with the file's name, so a file under another's name is one too. The head
//! comes last, where a revalidation can replace it without touching the body.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::super::alarm;
use super::super::meters::METERS;
use super::allowance::Lease;
use super::head::Head;

/// The modes of files and folders. Objects may be meant for a site's users only.
pub(super) const FILE_MODE: u32 = 0o600;
pub(super) const FOLDER_MODE: u32 = 0o700;
/// The extension of a file until it is complete.
pub(super) const DRAFT: &str = "draft";
/// The bytes of the body under one checksum.
pub(super) const BLOCK: usize = 256 << 10;
const VERSION: u32 = 1;
const CHECKSUM: usize = 8;
/// The lengths of the body and the head, the version, and a checksum.
const TRAILER: usize = 8 + 4 + 4 + CHECKSUM;
/// Above any head that Pingora accepts. It keeps a damaged length from taking all memory.
const LONGEST_TAIL: usize = 4 << 20;
/// A hit reads a file of up to this many bytes in one system call, where the trailer, the head and
/// the body would take three. For a larger file the calls matter little beside the copying.
const SHORT_FILE: u64 = 64 << 10;
/// A file's times move in ticks. One changed more recently could change again unnoticed.
const TICK: Duration = Duration::from_millis(100);

pub(super) fn size_of(head: &Head, length: usize) -> usize {
    end_of_body(length) + head.0.len() + TRAILER
}

fn end_of_body(length: usize) -> usize {
    length.saturating_add(length.div_ceil(BLOCK) * CHECKSUM)
}

fn seed_of(path: &Path) -> u64 {
    xxh3_64(path.file_name().unwrap_or_default().as_bytes())
}

/// The seed is the file's, plus where these bytes start.
fn checksum(bytes: &[u8], seed: u64, offset: usize) -> [u8; CHECKSUM] {
    xxh3_64_with_seed(bytes, seed.wrapping_add(offset as u64)).to_le_bytes()
}

/// Appends the head, as much padding as brings it to `room` bytes, and the trailer.
fn put_tail(out: &mut Vec<u8>, head: &Head, room: usize, length: usize, seed: u64) {
    let start = out.len();
    out.put_slice(&head.0);
    out.put_bytes(0, room.saturating_sub(head.0.len()));
    out.put_u64_le(length as u64);
    out.put_u32_le(head.0.len() as u32);
    out.put_u32_le(VERSION);
    out.put_slice(&checksum(&out[start..], seed, end_of_body(length)));
}

pub(super) fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(FILE_MODE).open(path)
}

/// Takes away the access of other users, which an earlier release or an operator gave.
pub(super) fn keep_private(path: &Path, metadata: &Metadata, mode: u32) -> io::Result<()> {
    match metadata.permissions().mode() & 0o077 {
        0 => Ok(()),
        _ => fs::set_permissions(path, Permissions::from_mode(mode)),
    }
}

fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "it is damaged, or of another version")
}

/// A file that is being written. Dropping it deletes it.
pub(super) struct Draft {
    file: File,
    path: PathBuf,
    seed: u64,
    /// The bytes of the body so far: whole blocks, until the end.
    length: usize,
}

impl Draft {
    pub fn create(path: &Path) -> io::Result<Self> {
        let (seed, path) = (seed_of(path), path.with_extension(DRAFT));
        let file = create_private(&path).or_else(|_| {
            let folder = path.parent().unwrap_or(&path);
            DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(folder)?;
            create_private(&path)
        })?;
        Ok(Self { file, path, seed, length: 0 })
    }

    /// Writes whole blocks or, with the head, the rest of the body and the tail. After an error, it
    /// can be tried again.
    pub fn append(&mut self, body: &[u8], head: Option<&Head>) -> io::Result<()> {
        let mut out =
            Vec::with_capacity(head.map_or(end_of_body(body.len()), |it| size_of(it, body.len())));
        let mut length = self.length;
        for block in body.chunks(BLOCK) {
            out.put_slice(block);
            out.put_slice(&checksum(block, self.seed, end_of_body(length)));
            length += block.len();
        }
        head.into_iter().for_each(|head| put_tail(&mut out, head, 0, length, self.seed));
        self.file.write_all_at(&out, end_of_body(self.length) as u64)?;
        self.length = length;
        METERS.written_bytes.increment(out.len() as u64);
        Ok(())
    }

    pub fn publish(&mut self) -> io::Result<ObjectFile> {
        let path = self.path.with_extension("");
        fs::rename(&self.path, &path)?;
        self.path.clear();
        Ok(ObjectFile::new(path))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.path.as_os_str().is_empty() {
            _ = fs::remove_file(&self.path);
        }
    }
}

/// Changes with any write to a file, whatever is done to its time of modification.
#[derive(Clone, Copy, PartialEq)]
struct Stamp([u64; 4]);

impl Stamp {
    fn of(file: &Metadata) -> Self {
        Self([file.ino(), file.len(), file.ctime() as u64, file.ctime_nsec() as u64])
    }
}

pub(super) struct ObjectFile {
    path: Box<Path>,
    /// The file as it was when all its blocks were last checked. The lock also guards the tail.
    checked: Mutex<Option<Stamp>>,
    /// Held during such a check, so that requests share one.
    checking: Mutex<()>,
    pub lease: Lease,
}

/// An open file, and its whole content if that has been read ahead.
struct Source {
    file: File,
    content: Option<Bytes>,
}

impl Source {
    fn read(&self, offset: usize, length: usize) -> io::Result<Bytes> {
        let Some(content) = &self.content else {
            let mut bytes = vec![0; length];
            self.file.read_exact_at(&mut bytes, offset as u64)?;
            return Ok(bytes.into());
        };
        let part = content.get(offset..offset + length).ok_or_else(damaged)?;
        Ok(content.slice_ref(part))
    }
}

/// An open file's body. It outlives the file's deletion.
pub(super) struct Blocks {
    source: Source,
    seed: u64,
    pub length: usize,
    /// Whether the file is as it was at the last check of them all.
    pub are_checked: bool,
}

impl Blocks {
    /// Reads bytes and the checksum after them.
    fn read(&self, offset: usize, length: usize) -> io::Result<Bytes> {
        let mut bytes = self.source.read(offset, length + CHECKSUM)?;
        let stored = bytes.split_off(length);
        (stored[..] == checksum(&bytes, self.seed, offset)).then_some(bytes).ok_or_else(damaged)
    }

    pub fn block(&self, index: usize) -> io::Result<Bytes> {
        match (self.length - index * BLOCK).min(BLOCK) {
            0 => Ok(Bytes::new()),
            length => self.read(end_of_body(index * BLOCK), length),
        }
    }
}

impl ObjectFile {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path: path.into(),
            checked: Mutex::new(None),
            checking: Mutex::new(()),
            lease: Lease::default(),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads the head and finds the body. If the caller `wants_body`, a short file is read whole.
    fn read_tail(&self, file: File, wants_body: bool) -> io::Result<(Head, Blocks, Metadata)> {
        let (metadata, mut source) = (file.metadata()?, Source { file, content: None });
        let start = metadata.len().checked_sub(TRAILER as u64).ok_or_else(damaged)?;
        if wants_body && metadata.len() <= SHORT_FILE {
            source.content = Some(source.read(0, metadata.len() as usize)?);
        }
        let mut fields = source.read(start as usize, TRAILER)?;
        let (length, head) = (fields.get_u64_le() as usize, fields.get_u32_le() as usize);
        let room = (start as usize).checked_sub(end_of_body(length));
        let room = room.filter(|room| (head..LONGEST_TAIL).contains(room));
        let room = room.filter(|_| fields.get_u32_le() == VERSION).ok_or_else(damaged)?;
        let blocks = Blocks { source, seed: seed_of(&self.path), length, are_checked: false };
        let tail = blocks.read(end_of_body(length), room + TRAILER - CHECKSUM)?;
        Ok((Head(tail.slice(..head)), blocks, metadata))
    }

    pub fn head(&self) -> io::Result<Head> {
        Ok(self.read_tail(File::open(&self.path)?, false)?.0)
    }

    pub fn open(&self) -> io::Result<(Head, Blocks)> {
        let checked = self.checked.lock();
        let (head, blocks, metadata) = self.read_tail(File::open(&self.path)?, true)?;
        Ok((head, Blocks { are_checked: *checked == Some(Stamp::of(&metadata)), ..blocks }))
    }

    /// Checks the whole body, unless the file is as it was at the last check.
    pub fn check(&self, blocks: &Blocks) -> io::Result<()> {
        let (_checking, metadata) = (self.checking.lock(), blocks.source.file.metadata()?);
        if *self.checked.lock() != Some(Stamp::of(&metadata)) {
            let is_settled = !metadata.modified()?.elapsed().is_ok_and(|age| age < TICK);
            (0..blocks.length.div_ceil(BLOCK))
                .try_for_each(|index| blocks.block(index).map(drop))?;
            *self.checked.lock() = is_settled.then(|| Stamp::of(&metadata));
        }
        Ok(())
    }

    /// Returns the file's size, which never shrinks.
    pub fn replace_head(&self, head: &Head) -> io::Result<usize> {
        let mut checked = self.checked.lock();
        let file = File::options().read(true).write(true).open(&self.path)?;
        let (_, blocks, before) = self.read_tail(file, false)?;
        let Blocks { source: Source { file, .. }, seed, length, .. } = blocks;
        let (start, mut tail) = (end_of_body(length), Vec::new());
        put_tail(&mut tail, head, before.len() as usize - start - TRAILER, length, seed);
        file.write_all_at(&tail, start as u64)?;
        METERS.written_bytes.increment(tail.len() as u64);
        // Our own write is no reason to read a large body again.
        if *checked == Some(Stamp::of(&before)) {
            *checked = Some(Stamp::of(&file.metadata()?));
        }
        Ok(start + tail.len())
    }

    pub fn delete(&self) {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                METERS.write_errors.increment(1);
                alarm::STORE_WRITE
                    .raise(format_args!("cannot delete {}: {error}", self.path.display()));
            }
            _ => {}
        }
    }
}
