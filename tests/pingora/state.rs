//! `save` and `load`.

use std::fs;
use std::path::Path;

use checache::pingora::Manager;
use checache::{Engine, Policy, Setting};
use futures_lite::future::block_on;
use pingora_cache::eviction::EvictionManager;
use pingora_cache::key::CompactCacheKey;
use pingora_cache::{CacheEntryId, CacheEntryKey};
use tempfile::tempdir;

use crate::{entry, fresh, manager, totals};

const FILE: &str = "checache.state";
/// Written from the description in `docs/files.md`. Every later version must still load them.
const VERSION_1: &[u8] = include_bytes!("version-1.state");
const VERSION_2: &[u8] = include_bytes!("version-2.state");

/// What the fixtures hold, from the oldest.
fn objects() -> [(CacheEntryKey, usize); 3] {
    let key = |byte, variance: Option<[u8; 16]>, tag: &str| CompactCacheKey {
        primary: std::array::from_fn(|at| byte + at as u8),
        variance: variance.map(Box::new),
        user_tag: tag.into(),
    };
    [
        (CacheEntryKey::key_only(key(0, None, "")), 100),
        (CacheEntryKey::key_only(key(16, Some(*b"0123456789abcdef"), "café")), 200),
        (CacheEntryKey::identified(key(32, None, "shop"), CacheEntryId::new(7)), 300),
    ]
}

fn sealed(bytes: &[u8]) -> Vec<u8> {
    [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat()
}

fn save(manager: &Manager, directory: &Path) -> Result<(), String> {
    block_on(manager.save(directory.to_str().unwrap())).map_err(|error| error.to_string())
}

fn load(manager: &Manager, directory: &Path) -> Result<(), String> {
    block_on(manager.load(directory.to_str().unwrap())).map_err(|error| error.to_string())
}

#[test]
fn version_2_is_written_and_both_are_read() {
    let (directory, saved) = (tempdir().unwrap(), manager(600, "lru"));
    let nested = directory.path().join("not/made/yet");
    objects().into_iter().for_each(|(key, size)| _ = saved.admit(key, size, fresh()));
    save(&saved, &nested).unwrap();
    assert_eq!(fs::read(nested.join(FILE)).unwrap(), VERSION_2);

    for version in [VERSION_1, VERSION_2] {
        let loaded = manager(600, "lru");
        fs::write(nested.join(FILE), version).unwrap();
        load(&loaded, &nested).unwrap();
        load(&loaded, &nested).unwrap();
        assert_eq!((totals(&loaded), loaded.stats().requests()), ((3, 600), 0));
        assert_eq!(loaded.admit(entry(1), 600, fresh()), objects().map(|(key, _)| key));
    }
}

#[test]
fn a_policy_that_tunes_resumes_its_setting() {
    let (directory, setting) = (tempdir().unwrap(), Setting::lru());
    assert_ne!(manager(3_000_000, "auto").stats().setting(), setting);
    save(&manager(3_000_000, "lru"), directory.path()).unwrap();

    let [loaded, restored, fixed] = ["auto", "auto", "fifo"].map(|it| manager(3_000_000, it));
    restored.restore(directory.path(), &[]).unwrap();
    [&loaded, &fixed].into_iter().for_each(|it| load(it, directory.path()).unwrap());
    let settings = [&loaded, &restored, &fixed].map(|it| it.stats().setting());
    assert_eq!(settings, [setting, setting, Setting::fifo()]);
    assert_eq!(loaded.stats().policy(), Policy::auto());
}

#[test]
fn a_setting_from_a_later_build_is_passed_over() {
    let (directory, manager) = (tempdir().unwrap(), manager(600, "auto"));
    let (mut file, first) = (VERSION_2[..VERSION_2.len() - 4].to_vec(), manager.stats().setting());
    file[16..19].copy_from_slice(b"new");
    fs::write(directory.path().join(FILE), sealed(&file)).unwrap();
    load(&manager, directory.path()).unwrap();
    assert_eq!((totals(&manager), manager.stats().setting()), ((3, 600), first));
}

#[test]
fn a_restore_takes_the_objects_from_the_storage_and_their_order_from_the_file() {
    let (directory, manager) = (tempdir().unwrap(), manager(600, "lru"));
    fs::write(directory.path().join(FILE), VERSION_2).unwrap();
    let [(oldest, _), _, (newest, _)] = objects();
    let held = [(entry(1), 250), (newest.clone(), 300), (oldest.clone(), 100)];
    assert_eq!(manager.restore(directory.path(), &held).unwrap(), [entry(1)]);
    assert_eq!(manager.admit(entry(2), 600, fresh()), [oldest, newest]);
}

#[test]
fn a_save_or_a_load_removes_the_drafts_that_nobody_is_writing() {
    let (directory, manager) = (tempdir().unwrap(), manager(600, "lru"));
    let paths = [".checacheAb12Cd", ".checacheEf34Gh", ".checache.toml"];
    let paths = paths.map(|name| directory.path().join(name));
    for clean in [save, load] {
        let files = paths.each_ref().map(|path| fs::File::create(path).unwrap());
        files[1].lock().unwrap();
        clean(&manager, directory.path()).unwrap();
        assert_eq!(paths.each_ref().map(|path| path.exists()), [false, true, true]);
    }
}

#[test]
fn a_smaller_manager_loses_track_of_nothing() {
    let (directory, small, large) = (tempdir().unwrap(), manager(250, "lru"), manager(600, "lru"));
    fs::write(directory.path().join(FILE), VERSION_1).unwrap();
    load(&small, directory.path()).unwrap();
    save(&small, directory.path()).unwrap();
    load(&large, directory.path()).unwrap();
    assert_eq!((totals(&small), totals(&large)), ((3, 600), (3, 600)));
    assert_eq!((small.admit(entry(1), 50, fresh()).len(), totals(&small)), (2, (2, 250)));
}

#[test]
fn the_order_survives_other_shards_and_a_runtime() {
    let directory = tempdir().unwrap();
    let builder = Engine::builder().capacity(4000).policy("lru".parse().unwrap());
    let (saved, loaded) =
        (Manager::new(builder.shards(4).seed(1).build().unwrap()), manager(4000, "lru"));
    (0..4000).for_each(|n| _ = saved.admit(entry(n), 1, fresh()));
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let path = directory.path().to_str().unwrap();
        saved.save(path).await.unwrap();
        loaded.load(path).await.unwrap();
    });
    loaded.admit(entry(9999), 2000, fresh());
    assert!((0..1700).all(|n| !loaded.peek(&entry(n))));
    assert!((2300..4000).all(|n| loaded.peek(&entry(n))));
}

#[test]
fn any_damage_is_an_error_that_changes_nothing() {
    let (directory, manager) = (tempdir().unwrap(), manager(600, "lru"));
    let path = directory.path().join(FILE);
    let cut = (0..VERSION_2.len()).map(|length| VERSION_2[..length].to_vec());
    let flipped = (0..VERSION_2.len()).map(|at| {
        let mut bytes = VERSION_2.to_vec();
        bytes[at] ^= 0x10;
        bytes
    });
    for damaged in cut.chain(flipped).chain([[VERSION_1, b"more"].concat()]) {
        fs::write(&path, &damaged).unwrap();
        let error = load(&manager, directory.path()).unwrap_err();
        assert!(error.contains(path.to_str().unwrap()), "{error}");
        assert_eq!((fs::read(&path).unwrap(), totals(&manager)), (damaged, (0, 0)));
    }
}

#[test]
fn errors_name_their_cause() {
    let (directory, manager) = (tempdir().unwrap(), manager(600, "lru"));
    for (bytes, cause) in [
        (b"something else".to_vec(), "not a checache state file"),
        (b"checache\x03\0\0\0".to_vec(), "version 3"),
        (VERSION_1[..60].to_vec(), "checksum"),
        (sealed(&VERSION_1[..20]), "ends too early"),
        (sealed(&VERSION_1[..VERSION_1.len() - 5]), "malformed"),
    ] {
        fs::write(directory.path().join(FILE), bytes).unwrap();
        let error = load(&manager, directory.path()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_first_start_loads_nothing() {
    let manager = manager(600, "lru");
    load(&manager, &tempdir().unwrap().path().join("absent")).unwrap();
    assert_eq!(totals(&manager), (0, 0));
}

#[test]
fn a_save_replaces_the_file_whole_and_leaves_no_draft() {
    let (directory, manager) = (tempdir().unwrap(), manager(600, "lru"));
    let (path, old) = (directory.path().join(FILE), directory.path().join("old"));
    fs::write(&old, VERSION_1).unwrap();
    fs::hard_link(&old, &path).unwrap();
    save(&manager, directory.path()).unwrap();
    assert_eq!(fs::read(&old).unwrap(), VERSION_1, "the old file was written into");
    assert_ne!(fs::read(&path).unwrap(), VERSION_1);

    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    assert!(save(&manager, directory.path()).unwrap_err().contains("cannot save"));
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 2);
}
