//! How `examples/container.rs` finds its memory limit, in trees of files like the kernel's.

#[path = "../../examples/container/cgroup.rs"]
mod cgroup;

use std::fs;

fn memory(groups: &str, files: &[(&str, &str)]) -> Option<(u64, u64)> {
    let root = tempfile::tempdir().unwrap();
    let files = files.iter().map(|&(path, text)| (format!("sys/fs/cgroup/{path}"), text));
    for (path, text) in files.chain([("proc/self/cgroup".into(), groups)]) {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    cgroup::memory(root.path())
}

#[test]
fn a_service_is_bound_by_its_own_group_and_those_above() {
    let under = |slice_limit, service_limit| {
        let files = [
            ("system.slice/memory.max", slice_limit),
            ("system.slice/memory.stat", "anon 3900\nfile 50\n"),
            ("system.slice/app.service/memory.max", service_limit),
            ("system.slice/app.service/memory.stat", "anon 300\nfile 600\nanon_thp 0\n"),
        ];
        memory("0::/system.slice/app.service\n", &files)
    };
    assert_eq!(under("max\n", "1000\n"), Some((1000, 700)));
    assert_eq!(under("4000\n", "1000\n"), Some((1000, 100)));
    assert_eq!(under("4000\n", "max\n"), Some((4000, 100)));
    assert_eq!(under("max\n", "max\n"), None);
}

#[test]
fn a_container_has_its_group_at_the_top_in_either_version() {
    let second = [("memory.max", "1000\n"), ("memory.stat", "anon 300\n")];
    assert_eq!(memory("0::/\n", &second), Some((1000, 700)));
    let first = [
        ("memory/memory.limit_in_bytes", "1000\n"),
        ("memory/memory.stat", "rss 100\ntotal_rss 300\n"),
    ];
    assert_eq!(memory("5:cpu,cpuacct:/x\n4:memory:/docker/f00\n0::/\n", &first), Some((1000, 700)));
}
