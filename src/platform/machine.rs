//! What the operating system allows this process.

use std::path::Path;

/// `None` is a limit that does not exist or cannot be read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Machine {
    pub open_files: Option<u64>,
    pub memory_bytes: Option<u64>,
}

impl Machine {
    /// Raises the limit on open files as far as it goes, since systemd and containerd 2 start a process at 1,024.
    pub fn claim() -> Self {
        let open_files = rlimit::increase_nofile_limit(u64::MAX)
            .inspect_err(|error| tracing::warn!(%error, "the limit on open files cannot be raised"));
        Self {
            open_files: open_files.ok().or_else(soft_open_files),
            memory_bytes: memory_limit(Path::new("/")),
        }
    }
}

fn soft_open_files() -> Option<u64> {
    #[cfg(unix)]
    return rlimit::Resource::NOFILE.get_soft().ok();
    #[cfg(not(unix))]
    None
}

/// The memory that this process holds and the kernel cannot take back.
pub fn resident_bytes() -> Option<u64> {
    bytes_in(Path::new("/proc/self/status"), "RssAnon:")
}

/// The least of the machine's memory and the limits of this process's cgroup and its ancestors.
fn memory_limit(root: &Path) -> Option<u64> {
    let mut limits = Vec::from_iter(bytes_in(&root.join("proc/meminfo"), "MemTotal:"));
    for line in std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default().lines() {
        // cgroups(7): "hierarchy:controllers:path", with no controllers for version 2.
        let (mount, files, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => ("sys/fs/cgroup", &["memory.max", "memory.high"][..], path),
            [_, controllers, path] if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..], path)
            }
            _ => continue,
        };
        // A container may have its own group mounted as the root, which is the last ancestor.
        for group in Path::new(path.trim_start_matches('/')).ancestors() {
            let folder = root.join(mount).join(group);
            let read = |file| std::fs::read_to_string(folder.join(file)).ok()?.trim().parse::<u64>().ok();
            limits.extend(files.iter().filter_map(read));
        }
    }
    limits.into_iter().min()
}

/// Reads a line such as `MemTotal: 1024 kB`.
fn bytes_in(file: &Path, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(label))?;
    value.trim().strip_suffix(" kB")?.parse::<u64>().ok()?.checked_mul(1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(cgroup: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::TempDir::new().unwrap();
        let write = |path: String, text: &str| {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{text}\n")).unwrap();
        };
        write("proc/meminfo".into(), "MemTotal:           8 kB\nMemFree:            1 kB");
        write("proc/self/cgroup".into(), cgroup);
        for (path, text) in files {
            write(format!("sys/fs/cgroup/{path}"), text);
        }
        memory_limit(root.path())
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn memory_that_is_written_to_counts_as_resident() {
        let held = std::hint::black_box(vec![1u8; 32 << 20]);
        let resident = resident_bytes().unwrap();
        assert!((held.len() as u64..memory_limit(Path::new("/")).unwrap()).contains(&resident), "{resident}");
    }

    #[test]
    fn the_memory_limit_is_the_least_that_applies() {
        assert_eq!(limit_with("0::/", &[("memory.max", "max")]), Some(8192));
        assert_eq!(limit_with("0::/", &[("memory.max", "4096"), ("memory.high", "max")]), Some(4096));
        let slice = [("a.slice/memory.max", "2048"), ("a.slice/b/memory.max", "max"), ("c/memory.max", "1")];
        assert_eq!(limit_with("0::/a.slice/b", &slice), Some(2048));
        let version_1 = "5:cpu:/\n4:memory:/docker/abc\n0::/";
        assert_eq!(limit_with(version_1, &[("memory/memory.limit_in_bytes", "1024")]), Some(1024));
        assert_eq!(
            limit_with(version_1, &[("memory/memory.limit_in_bytes", "9223372036854771712")]),
            Some(8192)
        );
        assert_eq!(memory_limit(Path::new("/nonexistent")), None);
    }
}
