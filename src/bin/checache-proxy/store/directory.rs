//! The directory of a store: its lock, the names of its files, and what an earlier run left there.

use std::fs::{self, DirBuilder, File, Metadata, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use checache::pingora::rules;
use pingora_cache::key::str2hex;
use rustix::fs::{Access, access, fstatvfs};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::super::alarm;
use super::file::{DRAFT, FILE_MODE, FOLDER_MODE, ObjectFile, keep_private};
use super::index::{Object, Slot};
use super::name::Name;

const OBJECTS: &str = "objects";

pub(super) struct Directory {
    root: PathBuf,
    /// The system releases its lock however the process ends.
    handle: File,
    largest_file: u64,
}

impl Directory {
    pub fn open(root: &Path) -> Result<Self> {
        let objects = root.join(OBJECTS);
        DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(&objects)?;
        let lock = File::open(root)?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!("another proxy is using it");
        }
        let writable = [root, &objects].into_iter().try_for_each(|it| access(it, Access::WRITE_OK));
        if let Err(cause) = writable {
            alarm::warn(format_args!(
                "--store {} is read-only ({cause}): the proxy serves what is there, and can neither \
                 store nor delete",
                root.display()
            ));
        }
        if let Err(cause) = keep_private(&objects, &fs::metadata(&objects)?, FOLDER_MODE) {
            alarm::warn(format_args!("other users can read {}: {cause}", objects.display()));
        }
        let largest_file = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
        Ok(Self { root: root.into(), handle: lock, largest_file })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Fails as the write of a file would, if it could not fit even once `held` bytes were evicted.
    pub fn could_hold(&self, size: usize, held: usize) -> io::Result<()> {
        let free = || {
            fstatvfs(&self.handle).map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize))
        };
        if size as u64 > self.largest_file {
            Err(Errno::FBIG.into())
        } else if size > held && (size - held) as u64 > free() {
            Err(Errno::NOSPC.into())
        } else {
            Ok(())
        }
    }

    /// `objects/ab/URL-ID` or `objects/ab/URL-VARIANCE-ID`, all in hexadecimal.
    pub fn path(&self, name: Name, id: u64) -> PathBuf {
        let hex = |hash| format!("{:032x}-", u128::from_be_bytes(hash));
        let (url, variance) = (hex(name.url), name.variance.map(hex).unwrap_or_default());
        self.root.join(format!("{OBJECTS}/{}/{url}{variance}{id:x}", &url[..2]))
    }

    /// What a path stands for, if it is exactly one that [`Self::path`] gives.
    fn parse(&self, path: &Path) -> Option<(Name, u64)> {
        let (hashes, id) = path.file_name()?.to_str()?.rsplit_once('-')?;
        let mut hashes = hashes.split('-').map(str2hex);
        let name = Name { url: hashes.next()??, variance: hashes.next().flatten() };
        let id = i64::from_str_radix(id, 16).ok()? as u64;
        (self.path(name, id) == path).then_some((name, id))
    }

    /// The objects, oldest first. Drafts are deleted, and files with foreign names left alone.
    pub fn scan(&self) -> io::Result<Vec<(Name, Slot)>> {
        let mut found = Vec::new();
        for folder in fs::read_dir(self.root.join(OBJECTS))? {
            let folder = folder?.path();
            if let Some(metadata) = fs::metadata(&folder).ok().filter(Metadata::is_dir) {
                _ = keep_private(&folder, &metadata, FOLDER_MODE);
                for entry in fs::read_dir(folder)? {
                    found.extend(self.adopt(entry?.path()));
                }
            }
        }
        found.sort_unstable_by_key(|(_, slot)| slot.id);
        Ok(found)
    }

    fn adopt(&self, path: PathBuf) -> Option<(Name, Slot)> {
        let is_draft = path.extension().is_some_and(|extension| extension == DRAFT);
        let (name, id) =
            self.parse(&if is_draft { path.with_extension("") } else { path.clone() })?;
        // If a file's mode cannot be changed, that of `objects` still guards it.
        let metadata = fs::metadata(&path).inspect(|it| _ = keep_private(&path, it, FILE_MODE));
        let size = metadata.map(|file| file.len() as usize);
        let file = ObjectFile::new(path);
        // Only a variant is opened now, to learn what its URL varies by.
        let vary = match name.variance {
            None => Some(Vec::new()),
            Some(_) => file.head().ok().and_then(|head| {
                head.meta().ok().map(|meta| rules::varies_by(meta.response_header()))
            }),
        };
        let (false, Ok(size), Some(vary)) = (is_draft, size, vary) else {
            file.delete();
            return None;
        };
        Some((
            name,
            Slot { id, size, vary: vary.into(), object: Some(Object::File(Arc::new(file))) },
        ))
    }
}
