//! The memory limit that Linux puts on this process: a container's, or systemd's `MemoryMax`.
//!
//! A process belongs to one control group, and is bound by the limits of that group and of all above it.

use std::fs;
use std::path::Path;

/// Where one version of cgroups keeps its figures.
struct Version {
    /// As it is named in `/proc/self/cgroup`, and as a folder under `/sys/fs/cgroup`.
    controller: &'static str,
    limit_file: &'static str,
    /// The line of `memory.stat` that leaves out cached files, which the kernel would drop.
    used_line: &'static str,
}

const VERSIONS: [Version; 2] = [
    Version { controller: "", limit_file: "memory.max", used_line: "anon " },
    Version { controller: "memory", limit_file: "memory.limit_in_bytes", used_line: "total_rss " },
];

/// The lowest limit, and the least memory that is left under any limit. `None` if there is no limit.
/// `root` is `/`, except in a test.
pub fn memory(root: &Path) -> Option<(u64, u64)> {
    let groups = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let is_named = |it: &&Version| controllers.split(',').any(|name| name == it.controller);
        let version = VERSIONS.iter().find(is_named)?;
        let mount = root.join("sys/fs/cgroup").join(version.controller);
        // A container may have its own group mounted as the top one. Only the last ancestor exists then.
        let ancestors = Path::new(group.trim_start_matches('/')).ancestors();
        Some(ancestors.filter_map(move |group| read_group(&mount.join(group), version)))
    });
    limits.flatten().reduce(|one, other| (one.0.min(other.0), one.1.min(other.1)))
}

/// One group's limit, and what is left of it. A group with no limit says `max`, or a huge number.
fn read_group(folder: &Path, version: &Version) -> Option<(u64, u64)> {
    let read = |file| fs::read_to_string(folder.join(file)).ok();
    let limit: u64 = read(version.limit_file)?.trim().parse().ok()?;
    let stat = read("memory.stat")?;
    let used: u64 = stat.lines().find_map(|it| it.strip_prefix(version.used_line))?.parse().ok()?;
    Some((limit, limit.saturating_sub(used)))
}
