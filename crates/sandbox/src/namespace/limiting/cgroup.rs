//! The cgroup v2 of one run.
//!
//! The limits are on one cgroup and the command is in another below it. A nested namespace can mount the cgroup that it
//! is in and change its files, but sees nothing above that.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::delegation;
use crate::limits::Limits;

const PREFIX: &str = "crackbox-run-";
const COMMAND: &str = "command";

/// The supervisor's hold on it. It is removed when this is dropped.
pub(in crate::namespace) struct Cgroup(PathBuf);

/// Init's hold on it, which lasts after `/sys` has become read-only.
pub(super) struct OpenCgroup {
    /// A process joins by writing to this.
    pub(super) entrance: File,
    memory_events: File,
    pids_events: File,
}

impl Cgroup {
    /// `None` if no limit needs one, or if this user can have none. `gateway` must have no child yet.
    pub(in crate::namespace) fn make(limits: &Limits, gateway: u32) -> Option<Self> {
        if limits.memory.is_none() && limits.pids.is_none() {
            return None;
        }
        let parent = delegation::find(gateway)?;
        remove_abandoned(&parent);
        let folder = parent.join(format!("{PREFIX}{gateway}"));
        fs::create_dir(&folder).ok()?;
        let cgroup = Self(folder);
        cgroup.set(limits).ok()?;
        Some(cgroup)
    }

    pub(in crate::namespace) fn folder(&self) -> &Path {
        &self.0
    }

    fn set(&self, limits: &Limits) -> io::Result<()> {
        let write = |name: &str, value: &str| fs::write(self.0.join(name), value);
        write("cgroup.max.descendants", "1")?;
        write("cgroup.subtree_control", "+memory")?;
        fs::create_dir(self.0.join(COMMAND))?;
        if let Some(bytes) = limits.memory {
            write("memory.max", &bytes.to_string())?;
            // Java and others size their heaps by this copy.
            write(&format!("{COMMAND}/memory.max"), &bytes.to_string())?;
            // A leak would else go on into swap. A kernel that does not count swap has no such file.
            if self.0.join("memory.swap.max").exists() {
                write("memory.swap.max", "0")?;
            }
        }
        if let Some(count) = limits.pids {
            write("pids.max", &count.to_string())?;
        }
        Ok(())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

impl OpenCgroup {
    pub(super) fn at(folder: &Path) -> io::Result<Self> {
        Ok(Self {
            entrance: File::options()
                .write(true)
                .open(folder.join(COMMAND).join("cgroup.procs"))?,
            memory_events: File::open(folder.join("memory.events"))?,
            pids_events: File::open(folder.join("pids.events"))?,
        })
    }

    /// A kill for the whole machine's lack of memory counts under `oom_kill` too, but not under `oom`.
    pub(super) fn has_killed_for_memory(&self) -> bool {
        has_counted(&self.memory_events, "oom") && has_counted(&self.memory_events, "oom_kill")
    }

    pub(super) fn has_refused_a_process(&self) -> bool {
        has_counted(&self.pids_events, "max")
    }
}

fn has_counted(events: &File, event: &str) -> bool {
    let mut buffer = [0; 512];
    let length = events.read_at(&mut buffer, 0).unwrap_or(0);
    let text = String::from_utf8_lossy(&buffer[..length]);
    let mut counts = text.lines().filter_map(|line| line.split_once(' '));
    counts.any(|(name, count)| name == event && count != "0")
}

/// A run that was killed leaves its cgroup, where systemd does not look after the one above.
fn remove_abandoned(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        if let Some(gateway) = entry.file_name().to_str().and_then(|name| name.strip_prefix(PREFIX))
            && !Path::new("/proc").join(gateway).exists()
        {
            remove(&entry.path());
        }
    }
}

/// The kernel refuses while a process is in it.
fn remove(folder: &Path) {
    let _ = fs::remove_dir(folder.join(COMMAND));
    let _ = fs::remove_dir(folder);
}
